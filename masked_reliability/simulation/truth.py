"""The true values of a fitted model's parameters."""

import numpy as np

from masked_reliability.estimation import labels
from masked_reliability.estimation.coordinates import Limits, relabel
from masked_reliability.laws.built_in import EXPONENTIAL, WEIBULL
from masked_reliability.simulation.records import Design
from masked_reliability.systems.system import System


def true_parameters(truth: System, fitted: System, design: Design, limits: Limits) -> np.ndarray:
    """Return theta in the fitted model's terms: all NaN unless that model holds the true one.

    Where masking hides every cause, interchangeable components come in ascending order.
    """
    theta = _translated(truth, fitted, np.asarray(design.theta))
    if fitted.m == 1 or np.isnan(theta).any() or not (design.masking == 1).all():
        return theta
    same = labels.alike(fitted, np.ones((fitted.m, fitted.m)), limits)
    return relabel(fitted, theta, labels.ascending(fitted, theta, same))


def _translated(truth: System, fitted: System, theta: np.ndarray) -> np.ndarray:
    values, unknown = np.full(fitted.size, np.nan), np.full(fitted.size, np.nan)
    if (truth.structure, truth.covariates, truth.effect) != (
        fitted.structure,
        fitted.covariates,
        fitted.effect,
    ):
        return unknown
    values[fitted.first_weight :] = theta[truth.first_weight :]
    for j, (real, assumed) in enumerate(zip(truth.families, fitted.families, strict=True)):
        source, places = (system.layout.index[:, j] for system in (truth, fitted))
        own, places = list(theta[source[source >= 0]]), places[places >= 0]
        if (real, assumed) == (EXPONENTIAL, WEIBULL):
            own[:1] = [1.0, 1 / own[0]]
        elif real != assumed:
            return unknown
        if (values[places] != own)[~np.isnan(values[places])].any():
            return unknown  # A shared parameter differs between the true components.
        values[places] = own
    return values
