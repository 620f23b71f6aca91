"""How many units a test needs, and what better diagnosis or inspection would save."""

import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TypeAlias, TypeVar

import numpy as np
import pandas as pd

from masked_reliability.inference.estimands import Units, estimand_of
from masked_reliability.inference.intervals.records import critical_value
from masked_reliability.models.binding import Component
from masked_reliability.models.model import Model, Theta, check_model, checked_theta
from masked_reliability.quantities import quantity
from masked_reliability.quantities.records import Quantity
from masked_reliability.runtime.compiler import on_host
from masked_reliability.simulation.design import Masking, options_in
from masked_reliability.simulation.scheme import Scheme
from masked_reliability.studies.grids import crossed, design_axes
from masked_reliability.studies.planning.information import expected_information
from masked_reliability.studies.questions import Target
from masked_reliability.wording import unknown

T = TypeVar("T")
OneOrMore: TypeAlias = T | Sequence[T] | Mapping[str, T]


def sample_size(
    model: Model,
    theta: Theta,
    *,
    precision: float,
    of: OneOrMore[str | Target] | None = None,
    component: Component = None,
    level: float = 0.95,
    side: str = "both",
    observe: OneOrMore[Scheme | None] = None,
    masking: OneOrMore[Masking] = None,
    diagnose: OneOrMore[float] = 0.0,
    autopsy: OneOrMore[float] = 0.0,
    inspect: OneOrMore[float | None] = None,
    n: int | None = None,
) -> pd.DataFrame:
    """Return the number of units needed for confidence limits of a given relative precision.

    Parameters
    ----------
    model, theta
        The true model, with independent components and no covariates, and its parameters.
    precision : float
        The distance of a Wald limit from the estimate, such as 0.1 for 10% of the true value.
    of : str, quantity or callable; or a list of them, or a mapping from labels
        A parameter's name, a B-life such as ``"B10"``, a quantity from ``mr.quantity``, or a scalar
        JAX function of theta. By default, every parameter.
    component : str or int, optional
        Whose B-life is meant by a name such as ``"B10"``, if not the system's.
    level, side
        The level and side of the confidence limits. With ``side="lower"`` or ``"upper"``, only
        that limit need be within ``precision``.
    observe, masking, diagnose, autopsy, inspect
        As in `simulate`; or lists or mappings of them, to compare designs.
    n : int, optional
        The number of units on test under ``observe.first_failures``. For that scheme and for
        ``observe.progressive``, the answer is the size of a test in the same proportions.

    Returns
    -------
    DataFrame
        A row for each design and quantity, with its ``value``, ``unit_se`` and ``n``. The standard
        error from n units is about ``unit_se / sqrt(n)``. Both are infinite if the design cannot
        determine the quantity.

    Examples
    --------
    >>> import masked_reliability as mr
    >>> mr.sample_size(mr.single("exponential"), [2.0], precision=0.1, of="B10")["n"].tolist()
    [385.0]
    """
    check_model(model)
    if model.covariates:
        raise ValueError(
            "A plan with covariates depends on how units are spread over them. Add up "
            "mr.expected_information(..., covariates=...) over the planned values."
        )
    if not isinstance(precision, Real) or not 0 < float(precision) < np.inf:
        raise ValueError(
            f"precision is a positive fraction, such as 0.1 for ±10%, not {precision!r}."
        )
    theta, root = checked_theta(model, theta), critical_value(level, side)
    if isinstance(of, str | Quantity) or callable(of):
        of = [of]
    if isinstance(of, Mapping):
        targets = list(of.items())
    else:
        listed = model.param_names if of is None else of
        targets = [(getattr(one, "__name__", str(one)), one) for one in listed]
    if component is not None and any(isinstance(one, Quantity) for _, one in targets):
        raise TypeError(
            "component= applies to names such as 'B10'. A quantity names its own component, as in "
            "mr.quantity.quantile(0.1, component)."
        )
    expansions = [_linearised(model, np.asarray(theta), one, component) for _, one in targets]
    rows = []
    axes = design_axes(model, options_in(locals()))
    for cell, design in crossed(axes):
        information = expected_information(model, theta, n=n, **design)
        for (name, _), (value, slope) in zip(targets, expansions, strict=True):
            se = _unit_error(information, slope) if np.isfinite([value, *slope]).all() else np.inf
            with np.errstate(divide="ignore", invalid="ignore"):
                units = np.ceil((root * se / (precision * np.abs(value))) ** 2)
            rows.append((*cell.values(), name, value, se, units if se < np.inf else se))
    return pd.DataFrame(rows, columns=[*axes, "quantity", "value", "unit_se", "n"])


def _linearised(
    model: Model, theta: np.ndarray, target: str | Target, component: Component
) -> tuple[float, np.ndarray]:
    """Return the value at theta of a parameter, B-life or quantity, and its gradient, (p,)."""
    if target in model.param_names:
        place = model.param_names.index(target)
        return float(theta[place]), np.eye(len(theta))[place]
    if not (isinstance(target, Quantity) or callable(target)):
        life = re.fullmatch(r"[Bb](\d+\.?\d*)", str(target))
        if not life or not 0 < float(life[1]) < 100:
            raise ValueError(unknown("quantity", target, [*model.param_names, "B10"]))
        target = quantity.quantile(float(life[1]) / 100, component)
    estimand, units = estimand_of(model, target), Units(np.zeros(1), np.zeros((1, 0)))
    if estimand.entries != 1:
        raise ValueError(f"A function in of= must give one number, not {estimand.entries}.")
    with on_host():
        linked, slopes = estimand.linked(theta[None], units, np.zeros(1, int), True)
        slope = estimand.link.slope(linked)[0] * slopes[0, 0]
        return estimand.link.natural(linked).item(), slope


def _unit_error(information: np.ndarray, slope: np.ndarray) -> float:
    """Return the standard error from one unit, √(gᵀ I⁻¹ g), for a quantity with the gradient g.

    This is the delta method. The error is infinite if g has a component in the null space of the
    Fisher information I, so that the design does not identify the quantity.
    """
    scale = np.sqrt(np.where(np.diag(information) > 0, np.diag(information), 1))
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    along, flat = vectors.T @ (slope / scale), values < 1e-9
    if (np.abs(along[flat]) > 1e-4 * np.abs(along).max()).any():
        return np.inf
    return float(np.sqrt((along[~flat] ** 2 / values[~flat]).sum()))
