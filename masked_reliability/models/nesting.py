"""Whether one model is a special case of another, and where it then lies in the larger.

`embedded` restates a point of the smaller model as a point of the larger, block by block. Two
models are nested if that succeeds at a generic point, and on a boundary if the result lies on one.
"""

from enum import Enum, auto

import numpy as np

from masked_reliability.data.records import Data
from masked_reliability.families.built_in import BUILT_IN
from masked_reliability.families.special_cases import restated
from masked_reliability.models.system.masking import Bernoulli, MaskingLaw
from masked_reliability.models.system.system import System

Blocks = dict[str, np.ndarray | None]
Bounds = tuple[np.ndarray, np.ndarray]


class Nesting(Enum):
    """Whether one model is nested in another: in its interior, on its boundary, or not at all."""

    INSIDE = auto()
    BOUNDARY = auto()  # The likelihood ratio then has no chi-squared law (Self and Liang, 1987).
    NO = auto()


def nesting(
    small: System,
    large: System,
    bounds: tuple[Bounds, Bounds] | None = None,
    data: tuple[Data, Data] | None = None,
) -> Nesting:
    """Say whether one system is a special case of another. A custom family is taken on trust.

    ``bounds`` holds the lower and upper bounds on each one's theta, which are equal where it is
    fixed. ``data`` holds the same rows with each one's covariate terms, to show how they relate.
    """
    if (small.masking is None) != (large.masking is None):
        return Nesting.NO  # The two likelihoods describe different data.
    if small.m < large.m:  # The surplus components must vanish, which is always on a boundary.
        alike = small.m == 1 or small.structure.name == large.structure.name
        alike &= small.copula in (None, large.copula)
        return Nesting.BOUNDARY if alike and not small.masking else Nesting.NO
    own, (lower, upper) = bounds or (_ranges(small), _ranges(large))
    # Nesting is tested at one random point. Weights and masking probabilities are kept small, so
    # that their sums are valid.
    generic, first = np.random.default_rng(0).uniform(0.3, 0.9, small.size), small.family_block
    generic[first.place] = first.constrain(generic[first.place], False, None)
    generic[first.place.stop :] /= small.size
    blocks = embedded(small, large, np.where(own[0] == own[1], own[0], generic), data)
    if any(values is None for values in blocks.values()):
        return Nesting.NO
    theta = np.concatenate([blocks[block.name] for block in large.blocks])
    on_end = np.isclose(theta, lower, 1e-9, 0) | np.isclose(theta, upper, 1e-9, 0)
    if ((lower == upper) & ~on_end & ~np.isnan(theta)).any():
        return Nesting.NO
    return Nesting.BOUNDARY if (on_end & (lower < upper)).any() else Nesting.INSIDE


def _ranges(system: System) -> Bounds:
    parameters = system.layout.parameters
    return np.array([p.lower for p in parameters]), np.array([p.upper for p in parameters])


def embedded(
    small: System, large: System, theta: np.ndarray, data: tuple[Data, Data] | None = None
) -> Blocks:
    """Return the parameters at which the model ``large`` equals the model ``small`` at ``theta``.

    They are grouped under "families", "weights", "copula" and "masking". A group is None if no
    values make the models equal, so that they are not nested. An entry is NaN where a custom
    family keeps it from being worked out.
    """
    # Every copula holds independence, at kendall = 0.
    other_copula = small.copula != large.copula and theta[small.kendall].any()
    if small.structure != large.structure or other_copula:
        return {"families": None}
    blocks = {
        "families": _family_values(small, large, theta, data),
        "weights": theta[small.weights],
        "copula": theta[small.kendall] if small.copula else np.zeros(1),
    }
    if small.masking and large.masking:
        table = np.asarray(small.masking.table(theta[small.chances]))
        blocks["masking"] = embedded_chances(small.masking, table, large.masking)
    return blocks


def _family_values(
    small: System, large: System, theta: np.ndarray, data: tuple[Data, Data] | None
) -> np.ndarray | None:
    """Return the family parameters and coefficients that make ``large`` equal ``small``, if any."""
    if (recoding := _recoding(small, large, data)) is None:
        return None
    block, (origin, matrix) = small.family_block, recoding
    values, theta = np.full(large.family_block.place.stop, np.nan), theta[block.place]
    if not np.allclose(origin, 0, 0, 1e-9):
        if block.can_centre:
            theta = np.asarray(block.rescaled(theta, np.zeros(()), -origin))
        elif not all(f.is_custom or f.amplify or small.effect == "aft" for f in small.families):
            return None
        else:  # A change of baseline can be absorbed, but into values that are not known here.
            theta = np.where([p.timed for p in block.parameters], np.nan, theta)
    for j, (family, wider) in enumerate(zip(small.families, large.families, strict=True)):
        params = list(theta[block.index[: len(family.parameters), j]])
        coefficients = matrix @ theta[block.index[block.depth :, j]]
        if small.covariates and small.effect != large.effect:
            if not family.power_law:
                return None
            # With H ∝ t^shape, a life exp(β) times longer is a hazard exp(-shape β) times higher.
            shape = restated(family, BUILT_IN["weibull"], params)[0]  # type: ignore[index]
            coefficients = -coefficients * (shape if small.effect == "aft" else 1 / shape)
        if (widened := restated(family, wider, params)) is None:
            return None
        own, places = np.append(widened, coefficients), large.layout.index[:, j]
        places = places[places >= 0]
        if (abs(values[places] - own) > 1e-9 * abs(own) + 1e-300).any():
            return None  # The larger model shares a parameter that differs between components.
        values[places] = own
    return values


def _recoding(
    small: System, large: System, data: tuple[Data, Data] | None
) -> tuple[np.ndarray, np.ndarray] | None:
    """Write the smaller model's q covariate terms as c + Aᵀ x, in the larger's Q terms x.

    Return c, (q,), and A, (Q, q), or None if there are none.
    """
    if data is None or not small.covariates:
        same = [[term == other for term in small.covariates] for other in large.covariates]
        matrix = np.array(same, float).reshape(len(large.covariates), len(small.covariates))
        return (np.zeros(len(small.covariates)), matrix) if matrix.any(0).all() else None
    x, wide = (
        np.array([rows.covariates[name] for name in system.covariates]).reshape(-1, len(rows)).T
        for system, rows in zip((small, large), data, strict=True)
    )
    if len(x) == len(wide):
        spread, gaps = np.where(wide.std(0) > 0, wide.std(0), 1), x - x.mean(0)
        matrix = np.linalg.lstsq((wide - wide.mean(0)) / spread, gaps)[0]
        matrix = np.where(abs(matrix) > 1e-9 * x.std(0), matrix, 0) / spread[:, None]
        origin = x.mean(0) - wide.mean(0) @ matrix
        if (abs(origin + wide @ matrix - x) <= 1e-7 * x.std(0)).all():
            return np.where(abs(origin) > 1e-7 * x.std(0), origin, 0), matrix
    return _recoding(small, large, None)  # The fits may hold their rows in different orders.


def embedded_chances(law: MaskingLaw, table: np.ndarray, wider: MaskingLaw) -> np.ndarray | None:
    """Return the parameters at which the masking law ``wider`` equals ``law``, or None.

    ``table`` holds the probabilities of ``law``, as `MaskingLaw.table` gives them.
    """
    cells = [cells[0] for cells in wider.parameters.values()]
    if isinstance(law, Bernoulli) and isinstance(wider, Bernoulli):
        params = np.array([table[cell] for cell in cells])
        return params if np.allclose(wider.table(params), table, 0, 1e-12) else None
    # The law that lists its sets gives them all its chance, so no other set need be compared.
    sets = (wider if isinstance(law, Bernoulli) else law).sets
    chances = law.chances(table, sets)
    events = wider.events(sets) @ chances.T
    params = np.array([events[cell] for cell in cells])
    same = np.allclose(wider.chances(wider.table(params), sets), chances, 0, 1e-12)
    return params.round(14) if same and np.allclose(chances.sum(1), 1, 0, 1e-12) else None
