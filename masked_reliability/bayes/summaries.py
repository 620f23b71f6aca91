"""Summaries of posterior draws. The draws lie on the last axis but one, (..., draws, k)."""

import numpy as np

from masked_reliability.fitting.search import Procedure
from masked_reliability.wording import listed

FEW_DECIDE = (
    "A few extreme draws decide {}, which may not exist when failures are few. Read the posterior "
    "median and the credible limits instead, or give a narrower prior."
)
_FEW = 0.0025  # The share of the draws, the most extreme, that should not decide a moment.


def quantiles(draws: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Return quantiles, (..., probabilities, k), as NumPy does, but allowing infinite draws."""
    ordered, place = np.sort(draws, -2), np.asarray(probabilities) * (draws.shape[-2] - 1)
    below, above = (ordered[..., end(place).astype(int), :] for end in (np.floor, np.ceil))
    share = (place % 1)[:, None]
    with np.errstate(invalid="ignore"):
        values = np.where(below == above, below, (1 - share) * below + share * above)
    return np.where(np.isnan(ordered[..., -1:, :]), np.nan, values)


def shortest_interval(draws: np.ndarray, level: float) -> np.ndarray:
    """Return the shortest interval, (..., 2, k), that holds a share ``level`` of the draws.

    It estimates the highest posterior density (HPD) interval (Chen and Shao, 1999).
    """
    ordered, count = np.sort(draws, -2), draws.shape[-2]
    span = min(int(level * count + 1e-6), count - 1)
    lower, upper = ordered[..., : count - span, :], ordered[..., span:, :]
    with np.errstate(invalid="ignore"):
        first = np.where(lower == upper, 0, upper - lower).argmin(-2, keepdims=True)
    ends = np.take_along_axis(ordered, np.concatenate([first, first + span], -2), -2)
    return np.where(np.isnan(ordered[..., -1:, :]), np.nan, ends)


def point_estimate(draws: np.ndarray, estimator: str) -> np.ndarray:
    """Return the posterior mean or median, (..., k). Draws that are all equal give that value."""
    median = quantiles(draws, np.array([0.5]))[..., 0, :]
    if estimator == "posterior-median":
        return median
    return np.where((draws == median[..., None, :]).all(-2), median, draws.mean(-2))


def rests_on_few(draws: np.ndarray, order: int) -> np.ndarray:
    """Say which posterior means (``order`` 1) or variances (2) a few extreme draws dominate.

    That is so if the most extreme draws, one in 400, carry more than a fifth of Σ |x - median|, or
    more than half of Σ (x - median)². The moment may then not exist.
    """
    with np.errstate(all="ignore"):
        terms = np.sort(np.abs(draws - quantiles(draws, np.array([0.5]))) ** order, -2)
        few = terms[..., -max(round(_FEW * draws.shape[-2]), 1) :, :].sum(-2)
        return (few > (0.2, 0.5)[order - 1] * terms.sum(-2)) | np.isinf(few)


def moment_caveat(procedure: Procedure, draws: np.ndarray | None, order: int) -> str:
    """Warn in words of posterior means (``order`` 1) or variances (2) that few draws decide."""
    if draws is None or (order == 1 and procedure.estimator != "posterior-mean"):
        return ""
    few = np.flatnonzero(rests_on_few(draws, order))
    names = listed(procedure.system.layout.parameters[i].name for i in few)
    moment = "posterior mean" if order == 1 else "standard deviation"
    return names and FEW_DECIDE.format(f"the {moment} of {names}")
