"""The nonparametric maximum-likelihood estimate of the system's survival.

It is that of Kaplan and Meier for exact and right-censored rows, of Lynden-Bell under right
truncation, and of Turnbull (1976) in general.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from masked_reliability.data.records import Data, as_data, filled
from masked_reliability.data.rows import EXACT, INTERVAL, LEFT, RIGHT
from masked_reliability.data.truncation import cut_at_truncation
from masked_reliability.inference.intervals.records import critical_value, one_sided
from masked_reliability.wording import warn

_TOLERANCE = 1e-9  # On the relative imbalance of the score.
_MAX_STEPS = 5000
_CERTAIN = 50.0  # A hazard increment that leaves no survivor.


class _Rows(NamedTuple):
    """The data's rows, (n,), as ranges of steps: the ``size`` intervals that can hold probability.

    A unit failed in a step from ``survived`` to ``gone`` - 1. Under truncation, it is in the data
    because it failed in one from ``entered`` to ``closed`` - 1. ``units`` holds the rows' counts.
    """

    entered: np.ndarray
    survived: np.ndarray
    gone: np.ndarray
    closed: np.ndarray
    units: np.ndarray
    size: int

    def reversed(self) -> "_Rows":
        """Reverse time, which turns right truncation into left truncation."""
        ends = self.closed, self.gone, self.survived, self.entered
        return _Rows._make([*(self.size - end for end in ends), self.units, self.size])


class _Curve(NamedTuple):
    """A nonparametric survival curve with confidence limits; ``steps`` marks where it drops."""

    steps: np.ndarray
    survival: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def nonparametric(data: object, *, level: float = 0.95, side: str = "both") -> pd.DataFrame:
    """Return the nonparametric maximum-likelihood estimate of the system's survival.

    Each row is a step: the probability lies in (``start``, ``t``], or at ``t`` if the two are
    equal, and ``survival`` holds just after it. ``lower`` and ``upper`` are Greenwood's limits
    in log(-log S); they are NaN with left- or interval-censored rows, where those do not hold.
    ``side`` is that of `Fit.confint`.

    With late entry, the estimate is conditional on reaching the earliest entry. With right
    truncation, it is conditional on failing by the latest such age. Where some failures come after
    another unit's age of truncation, the limits are in log(-log F), and are NaN with right- or
    interval-censored rows, or with late entry.

    Examples
    --------
    >>> import masked_reliability as mr
    >>> data = mr.Data.from_arrays([1, 2, 3, 4], omega=["exact", "right", "exact", "right"])
    >>> mr.nonparametric(data)["survival"].round(3).tolist()
    [0.75, 0.375]
    """
    return pd.DataFrame(nonparametric_steps(as_data(data), level, side))


def nonparametric_steps(
    data: Data, level: float = 0.95, side: str = "both"
) -> dict[str, np.ndarray]:
    """Return the columns of `nonparametric` as arrays, which suits thousands of calls."""
    root = critical_value(level, side)
    data = cut_at_truncation(data[np.flatnonzero(data.count)])
    opening, closing, rows = _as_steps(data)
    omega = np.asarray(data.omega)
    if (rows.closed == rows.size).all():
        root = root if (omega < LEFT).all() else np.nan
        curve, emptied = _product_limit(rows, omega == RIGHT, root)
        if emptied is not None:
            warn_of_empty_risk_set(closing[emptied])
    elif rows.entered.any():
        curve = _doubly_truncated(rows)
    else:
        root = root if np.isin(omega, (EXACT, LEFT)).all() else np.nan
        back, emptied = _product_limit(rows.reversed(), omega == LEFT, root)
        if emptied is not None:
            warn(
                f"Of the units that could have been recorded at {closing[::-1][emptied]:g}, none "
                "failed earlier, so the estimate has no earlier failure, although the data do. "
                "Fit a model, or leave out the latest failures."
            )
        # The reversed survival just before a step is the chance of having failed just after it.
        survival, lower, upper = (
            1 - np.append(first, failed[:-1])[::-1]
            for first, failed in ((1, back.survival), (np.nan, back.upper), (np.nan, back.lower))
        )
        curve = _Curve(np.diff(survival, prepend=1) < 0, survival, lower, upper)
    lower, upper = one_sided(curve.lower, curve.upper, side, (0, 1))
    table = {
        "start": np.where(np.nextafter(opening, np.inf) == closing, closing, opening),
        "t": closing,
        "survival": curve.survival,
        "lower": lower,
        "upper": upper,
    }
    shown = curve.steps & (closing < np.inf)
    return {name: column[shown] for name, column in table.items()}


def truncation_window(data: Data) -> tuple[float, float]:
    """Return the ages between which `nonparametric` takes every unit to fail."""
    entry, u = (filled(data, name)[data.count > 0] for name in ("entry", "right_truncation"))
    return float(entry.min()), float(u.max())


def _as_steps(data: Data) -> tuple[np.ndarray, np.ndarray, _Rows]:
    """Return the ends of Turnbull's intervals, and the range of them that each data row covers."""
    t, upper, entry, u, count = (
        np.asarray(filled(data, name), float)
        for name in ("t", "t_upper", "entry", "right_truncation", "count")
    )
    omega = np.asarray(data.omega)
    end = np.select([omega == INTERVAL, omega == RIGHT], [upper, np.inf], t)
    # A unit is known to outlive `start`. For an exact failure that is the instant before it.
    start = np.where(
        omega == EXACT, np.nextafter(t, 0), np.maximum(np.where(omega == LEFT, 0, t), entry)
    )
    entry = np.minimum(entry, start)
    # Probability can lie only after a start or a truncation, and before the next end or entry.
    starts, ends = np.unique(np.append(start, u)), np.unique(np.append(end, entry))
    ends = ends[ends > starts[0]]
    opening, first = np.unique(starts[np.searchsorted(starts, ends) - 1], return_index=True)
    closing = ends[first]
    places = (np.searchsorted(closing, a, "right") for a in (entry, start, end, u))
    return opening, closing, _Rows._make([*places, count, len(closing)])


def _product_limit(rows: _Rows, running: np.ndarray, root: float) -> tuple[_Curve, int | None]:
    """Return the Kaplan–Meier or Turnbull survival curve, with limits at ``root`` standard errors.

    There must be no right truncation. ``running`` marks the right-censored rows. The second result
    is the index of a step that leaves no survivor although units enter later, or None.
    """
    at_risk = _covering(rows.entered, rows.survived, rows.units, rows.size)
    ends = np.stack([rows.survived, rows.gone])[:, ~running]
    windows, which = np.unique(ends, axis=1, return_inverse=True)
    failures = np.bincount(which.ravel(), rows.units[~running], windows.shape[1])
    hazard = _increments(at_risk, windows[0], windows[1], failures)
    steps, certain = hazard > 0, hazard >= _CERTAIN
    cumulative = np.cumsum(np.where(certain, np.inf, hazard))
    with np.errstate(all="ignore"):
        spread = np.sqrt(np.cumsum(np.where(steps, -np.expm1(-hazard) / at_risk, 0))) / cumulative
        low, high = (np.exp(-cumulative * np.exp(sign * root * spread)) for sign in (1, -1))
    emptied = np.flatnonzero(certain[: rows.entered.max()]).tolist()
    return _Curve(steps, np.exp(-cumulative), low, high), next(iter(emptied), None)


def _doubly_truncated(rows: _Rows) -> _Curve:
    """Return the estimate under both truncations, by the iteration of Efron and Petrosian (1999).

    Each pass multiplies a step's probability by the ratio of the two parts of its score: that of
    the failures which it may hold, and that of the units which would have been seen to fail there.
    """

    def pull(mass: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return _covering(low, high, rows.units / _within(low, high, mass), rows.size)

    mass = np.full(rows.size, 1 / rows.size)
    for _ in range(_MAX_STEPS):
        seen = pull(mass, rows.entered, rows.closed)
        ratio = pull(mass, rows.survived, rows.gone) / np.where(seen > 0, seen, 1)
        mass, change = mass * ratio / (mass @ ratio), mass @ np.abs(ratio - 1)
        if change < _TOLERANCE:
            break
    else:
        warn(
            "The estimate had not fully converged; read it as approximate. With both late entry "
            "and right truncation there is none if the units' windows overlap too little."
        )
    none, later = np.full(rows.size, np.nan), np.cumsum(mass[::-1])[::-1]
    return _Curve(mass > _TOLERANCE**0.75, np.append(later[1:], 0), none, none)


def warn_of_empty_risk_set(time: float) -> None:
    """Warn that units entered after a time at which all those at risk failed."""
    warn(
        f"Every unit at risk at {time:g} failed then, so the estimate has no survivor, and the "
        "units that entered later cannot change it. Fit a model, or keep only what was seen after "
        "an age at which more units were at risk."
    )


def _covering(low: np.ndarray, high: np.ndarray, weight: np.ndarray, size: int) -> np.ndarray:
    """Return, for each step k, the total weight of the ranges with low <= k < high."""
    inside = np.cumsum(np.bincount(low, minlength=size + 1) - np.bincount(high, minlength=size + 1))
    change = np.bincount(low, weight, size + 1) - np.bincount(high, weight, size + 1)
    return np.where(inside > 0, np.cumsum(change), 0)[:size]


def _within(low: np.ndarray, high: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return, for each range of steps low <= k < high, the sum of their ``values``."""
    total = np.append(0, np.cumsum(values))
    return np.where(high - low == 1, values[low], total[high] - total[low])


def _increments(
    at_risk: np.ndarray, low: np.ndarray, high: np.ndarray, count: np.ndarray
) -> np.ndarray:
    """Return the maximum-likelihood rise λ ≥ 0 of the cumulative hazard at each step.

    ``count`` units failed in each window of steps, ``low`` to ``high`` - 1. The log-likelihood,
    Σ count log(1 - exp(-Σ λ over the window)) - Σ at_risk λ, is concave. EM steps, which alone
    solve the Kaplan–Meier case, alternate with iterative convex minorant steps, which set to 0 the
    λ that EM would only shrink towards it.
    """
    size = len(at_risk)
    # A step that nobody is known to outlive ends every window around it.
    certain = (at_risk == 0) & (_covering(low, high, count, size) > 0)
    before = np.append(0, np.cumsum(certain))
    low, high, count = (a[before[high] == before[low]] for a in (low, high, count))
    risk = np.where(at_risk > 0, at_risk, 1)
    hazard = np.log1p(_covering(low, high, count / (high - low), size) / risk)
    over_windows = partial(_within, low, high)

    def loglik(hazard: np.ndarray) -> float:
        with np.errstate(divide="ignore"):
            return float(count @ np.log(-np.expm1(-over_windows(hazard))) - at_risk @ hazard)

    for _ in range(_MAX_STEPS):
        pull = _covering(low, high, count / np.expm1(over_windows(hazard)), size) / risk
        imbalance = np.where(hazard > 0, np.abs(pull - 1), pull - 1).max(initial=0)
        if imbalance < _TOLERANCE**0.75 or (high - low == 1).all():
            break
        hazard = np.log1p(np.expm1(hazard) * pull)
        odds = 1 / np.expm1(over_windows(hazard))
        score = _covering(low, high, count * odds, size) - at_risk
        bend = sum(np.bincount(side, count * odds * (1 + odds), size + 1) for side in (low, high))
        weight = np.maximum(bend[1:], _TOLERANCE * count.sum())  # type: ignore[index]
        goal = np.cumsum(hazard) + (score - np.append(score[1:], 0)) / weight
        rising = scipy.optimize.isotonic_regression(goal, weights=weight).x
        goal = np.diff(np.maximum(rising, 0), prepend=0)
        trials = (hazard + 0.5**k * (goal - hazard) for k in range(12))
        least = loglik(hazard)
        hazard = next((trial for trial in trials if loglik(trial) >= least), hazard)
    else:
        warn("Turnbull's estimate had not fully converged; read it as approximate.")
    return np.where(certain, _CERTAIN, hazard)
