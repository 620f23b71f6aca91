"""The true values of a fitted model's parameters."""

import numpy as np

from masked_reliability.data.rows import DataError
from masked_reliability.families.built_in import EXPONENTIAL, WEIBULL
from masked_reliability.fitting import labels
from masked_reliability.fitting.coordinates import Constraints, relabel
from masked_reliability.models.system.masking import Bernoulli, BySet, MaskingLaw
from masked_reliability.models.system.system import System
from masked_reliability.simulation.design import Design

_MOST_COMPARED = 16  # Components, beyond which two laws' sets are too many to list.


def true_parameters(
    truth: System, fitted: System, design: Design, constraints: Constraints
) -> np.ndarray:
    """Return theta in the fitted model's terms: all NaN unless that model holds the true one.

    The lives keep their true values under a wrong masking law, so that its bias shows; only that
    law's own chances are then NaN. Where masking hides every cause, interchangeable components
    come in ascending order.
    """
    theta = _translated(truth, fitted, np.asarray(design.theta))
    if fitted.estimated_masking and not np.isnan(theta[: fitted.chances.start]).any():
        theta[fitted.chances] = _true_chances(truth, fitted.estimated_masking, design)
    if fitted.m == 1 or np.isnan(theta).any() or not design.is_black_box:
        return theta
    same = labels.alike(fitted, np.ones((fitted.m, fitted.m)), constraints)
    return relabel(fitted, theta, labels.ascending(fitted, theta, same))


def _translated(truth: System, fitted: System, theta: np.ndarray) -> np.ndarray:
    values, unknown = np.full(fitted.size, np.nan), np.full(fitted.size, np.nan)
    if (truth.structure, truth.covariates, truth.effect) != (
        fitted.structure,
        fitted.covariates,
        fitted.effect,
    ):
        return unknown
    values[fitted.weights] = theta[truth.weights]
    for j, (real, assumed) in enumerate(zip(truth.families, fitted.families, strict=True)):
        source, places = (system.layout.index[:, j] for system in (truth, fitted))
        own, places = list(theta[source[source >= 0]]), places[places >= 0]
        if (real, assumed) == (EXPONENTIAL, WEIBULL):
            own[:1] = [1.0, 1 / own[0]]
        elif assumed.base == real:
            own.insert(len(real.parameters), 1.0)
        elif real != assumed:
            return unknown
        if (values[places] != own)[~np.isnan(values[places])].any():
            return unknown  # A shared parameter differs between the true components.
        values[places] = own
    return values


def _true_law(truth: System, design: Design) -> tuple[MaskingLaw, np.ndarray]:
    """Return the law that draws the candidate sets, and its table."""
    if truth.masking is None:
        return Bernoulli(tuple(map(tuple, design.masking)), m=truth.m), design.masking.T
    return truth.masking, truth.masking.table(np.asarray(design.theta)[truth.chances])


def _true_chances(truth: System, assumed: MaskingLaw, design: Design) -> np.ndarray:
    """Return the parameters at which a law is the true one, or NaN if there are none."""
    if truth.masking == assumed:
        return np.asarray(design.theta)[truth.chances]
    law, table = _true_law(truth, design)
    unknown = np.full(len(assumed.parameters), np.nan)
    if truth.m > _MOST_COMPARED and not isinstance(law, BySet):
        return unknown
    chances = law.chances(table, law.sets)
    events = assumed.events(law.sets) @ chances.T
    params = np.array([events[cells[0]] for cells in assumed.parameters.values()])
    same = np.allclose(assumed.chances(assumed.table(params), law.sets), chances, 0, 1e-12)
    return params.round(14) if same else unknown


def refuse_impossible_sets(truth: System, fitted: System, design: Design) -> None:
    """Refuse a masking law to fit that cannot give every set that will be drawn."""
    if (assumed := fitted.masking) is None or fitted.m != truth.m or assumed == truth.masking:
        return
    law, table = _true_law(truth, design)
    if truth.m > _MOST_COMPARED and not isinstance(law, BySet):
        return
    inside = assumed.table(np.full(len(assumed.parameters), 1e-3))
    drawn, allowed = law.chances(table, law.sets) > 0, assumed.chances(inside, law.sets) > 0
    if (odd := drawn.any(0) & ~allowed.any(0)).any():
        members = np.flatnonzero(law.sets[:, odd.argmax()]).tolist()
        raise DataError(
            f"The simulation draws the candidate set {members}, which fit_model's masking "
            f"law, {assumed!r}, cannot give. Fit a law that can, or none."
        )
