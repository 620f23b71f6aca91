"""The survival of the system with no model: Kaplan–Meier, or Turnbull for censored windows."""

import warnings

import numpy as np
import pandas as pd
import scipy

from masked_reliability.data.records import as_data
from masked_reliability.data.rows import EXACT, INTERVAL, LEFT, RIGHT
from masked_reliability.inference.intervals.wald import critical_value, one_sided
from masked_reliability.wording import FitWarning

_TOLERANCE = 1e-9  # On the relative imbalance of the score.
_MAX_STEPS = 5000
_CERTAIN = 50.0  # A hazard increment that leaves no survivor.


def nonparametric(data: object, *, level: float = 0.95, side: str = "both") -> pd.DataFrame:
    """Return the nonparametric maximum-likelihood estimate of the system's survival.

    Each row is a step: the probability lies in (``start``, ``t``], or at ``t`` if the two are
    equal, and ``survival`` holds just after it. ``lower`` and ``upper`` are Greenwood's limits
    in log(-log S); they are NaN with left- or interval-censored rows, where those do not hold.
    With late entry, the estimate is conditional on reaching the earliest entry. ``side`` is
    that of `Fit.confint`.

    Examples
    --------
    >>> import masked_reliability as mr
    >>> data = mr.Data.from_arrays([1, 2, 3, 4], omega=["exact", "right", "exact", "right"])
    >>> mr.nonparametric(data)["survival"].round(3).tolist()
    [0.75, 0.375]
    """
    data, root = as_data(data), critical_value(level, side)
    data = data[np.flatnonzero(data.count)]
    t, omega, count = (
        np.asarray(data.t, float),
        np.asarray(data.omega),
        np.asarray(data.count, float),
    )
    entry = np.zeros_like(t) if data.entry is None else np.asarray(data.entry, float)
    end = t if data.t_upper is None else np.where(omega == INTERVAL, data.t_upper, t)
    failed = omega != RIGHT
    # A unit is known to outlive `start`. For an exact failure that is the instant before it.
    start = np.where(
        omega == EXACT, np.nextafter(t, 0), np.maximum(np.where(omega == LEFT, 0, t), entry)
    )
    entry = np.minimum(entry, start)

    # Probability can lie only between a start and the next end, or just before an entry.
    starts, ends = np.unique(start), np.unique(np.append(end[failed], entry[entry > 0]))
    ends = ends[ends > starts[0]]
    opening, first = np.unique(starts[np.searchsorted(starts, ends) - 1], return_index=True)
    closing = ends[first]
    entered, survived, gone = (np.searchsorted(closing, a, "right") for a in (entry, start, end))
    at_risk = _covering(entered, survived, count, len(closing))
    windows, which = np.unique(np.stack([survived, gone])[:, failed], axis=1, return_inverse=True)
    failures = np.bincount(which.ravel(), count[failed], windows.shape[1])
    hazard = _increments(at_risk, windows[0], windows[1], failures)

    warn_if_emptied(closing[hazard >= _CERTAIN], entry)
    steps = hazard > 0
    cumulative = np.cumsum(np.where(hazard >= _CERTAIN, np.inf, hazard))
    with np.errstate(all="ignore"):
        spread = np.sqrt(np.cumsum(np.where(steps, -np.expm1(-hazard) / at_risk, 0))) / cumulative
        spread = spread if (omega < LEFT).all() else np.nan * spread
        low, high = (np.exp(-cumulative * np.exp(sign * root * spread)) for sign in (1, -1))
        lower, upper = one_sided(low, high, side, (0, 1))
        table = {
            "start": np.where(np.nextafter(opening, np.inf) == closing, closing, opening),
            "t": closing,
            "survival": np.exp(-cumulative),
            "lower": lower,
            "upper": upper,
        }
    return pd.DataFrame({name: column[steps] for name, column in table.items()})


def warn_if_emptied(times: np.ndarray, entry: np.ndarray) -> None:
    """Warn if units entered after one of the ``times`` at which all those at risk failed."""
    if len(times) and (entry >= times[0]).any():
        warnings.warn(
            f"Every unit at risk at {times[0]:g} failed then, so the estimate has no survivor, and "
            "the units that entered later cannot change it. Fit a model, or keep only what was "
            "seen after an age at which more units were at risk.",
            FitWarning,
            stacklevel=3,
        )


def _covering(low: np.ndarray, high: np.ndarray, weight: np.ndarray, size: int) -> np.ndarray:
    """Return, for each step k, the total weight of the ranges with low <= k < high."""
    inside = np.cumsum(np.bincount(low, minlength=size + 1) - np.bincount(high, minlength=size + 1))
    change = np.bincount(low, weight, size + 1) - np.bincount(high, weight, size + 1)
    return np.where(inside > 0, np.cumsum(change), 0)[:size]


def _increments(
    at_risk: np.ndarray, low: np.ndarray, high: np.ndarray, count: np.ndarray
) -> np.ndarray:
    """Maximise Σ count log(1 - exp(-Σ λ over the window)) - Σ at_risk λ, over λ >= 0.

    That is concave. EM steps, which alone solve the Kaplan–Meier case, alternate with iterative
    convex minorant steps, which set to 0 the λ that EM would only shrink towards it.
    """
    size = len(at_risk)
    # A step that nobody is known to outlive ends every window around it.
    certain = (at_risk == 0) & (_covering(low, high, count, size) > 0)
    before = np.append(0, np.cumsum(certain))
    low, high, count = (a[before[high] == before[low]] for a in (low, high, count))
    risk = np.where(at_risk > 0, at_risk, 1)
    hazard = np.log1p(_covering(low, high, count / (high - low), size) / risk)

    def over_windows(hazard: np.ndarray) -> np.ndarray:
        total = np.append(0, np.cumsum(hazard))
        return np.where(high - low == 1, hazard[low], total[high] - total[low])

    def loglik(hazard: np.ndarray) -> float:
        with np.errstate(divide="ignore"):
            return float(count @ np.log(-np.expm1(-over_windows(hazard))) - at_risk @ hazard)

    for _ in range(_MAX_STEPS if (high - low > 1).any() else 0):
        pull = _covering(low, high, count / np.expm1(over_windows(hazard)), size) / risk
        if np.where(hazard > 0, np.abs(pull - 1), pull - 1).max() < _TOLERANCE**0.75:
            break
        hazard = np.log1p(np.expm1(hazard) * pull)
        odds = 1 / np.expm1(over_windows(hazard))
        score = _covering(low, high, count * odds, size) - at_risk
        bend = sum(np.bincount(side, count * odds * (1 + odds), size + 1) for side in (low, high))
        weight = np.maximum(bend[1:], _TOLERANCE * count.sum())  # type: ignore[index]
        goal = np.cumsum(hazard) + (score - np.append(score[1:], 0)) / weight
        goal = np.diff(
            np.maximum(scipy.optimize.isotonic_regression(goal, weights=weight).x, 0), prepend=0
        )
        trials = (hazard + 0.5**k * (goal - hazard) for k in range(12))
        least = loglik(hazard)
        hazard = next((trial for trial in trials if loglik(trial) >= least), hazard)
    else:
        if (high - low > 1).any():
            warnings.warn(
                "Turnbull's estimate had not fully converged; read it as approximate.",
                FitWarning,
                stacklevel=3,
            )
    return np.where(certain, _CERTAIN, hazard)
