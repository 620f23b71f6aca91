"""The chance of failing by each cause, with no model: Aalen–Johansen, and bounds under masking."""

import numpy as np
import pandas as pd

from masked_reliability.data.records import as_data, candidates_of, filled
from masked_reliability.data.rows import EXACT, LEFT, DataError
from masked_reliability.data.truncation import is_right_truncated
from masked_reliability.data.validation import is_traced, numbered
from masked_reliability.inference.intervals.wald import Errors
from masked_reliability.inference.nonparametric import warn_of_empty_risk_set
from masked_reliability.quantities.links import COMPLEMENTARY_LOG_LOG


def incidence(data: object, *, level: float = 0.95, side: str = "both") -> pd.DataFrame:
    """Return the nonparametric chance of having failed by each cause, at each time of failure.

    ``least`` is the Aalen–Johansen estimate that counts only the failures known to be the
    component's, and ``most`` counts all that may be. They assume only that the cause is among the
    candidates. A diagnosis narrows a row's candidates to one. Where the two agree they are the
    ``estimate``, with Greenwood-type limits in log(-log(1 - estimate)); elsewhere those are NaN.
    With late entry, all are conditional on reaching the earliest entry.

    Returns
    -------
    DataFrame
        Columns ``t``, ``component``, ``estimate``, ``lower``, ``upper``, ``least`` and ``most``.

    Raises
    ------
    DataError
        If some failure's time is not exact, or the data are right-truncated.

    Examples
    --------
    >>> import masked_reliability as mr
    >>> sets = [[1, 0], [1, 1], [0, 1], [0, 0]]
    >>> data = mr.Data.from_arrays([1, 2, 3, 4], [1, 1, 1, 0], candidates=sets)
    >>> mr.incidence(data)[["least", "most"]].tail(2).values.tolist()
    [[0.25, 0.5], [0.25, 0.5]]
    """
    data = as_data(data)
    if is_traced(data) or np.ndim(data.t) != 1:
        raise TypeError("mr.incidence takes one data set, outside jit and vmap.")
    if is_right_truncated(data):
        raise DataError(
            "Incidence with no model needs the units at risk, which right-truncated data leave "
            "out. Fit a model and use fit.incidence, or use mr.nonparametric for the system alone."
        )
    t, entry, count = (np.asarray(filled(data, name), float) for name in ("t", "entry", "count"))
    omega = np.asarray(data.omega)
    if vague := count[omega >= LEFT].sum():
        raise DataError(
            f"Incidence with no model needs exact failure times, but {vague:g} of these failures "
            "are left- or interval-censored. Fit a model and use fit.incidence, or use "
            "mr.nonparametric for the system alone."
        )
    failed = (omega == EXACT) & (count > 0)
    times, step = np.unique(t[failed], return_inverse=True)
    if not data.components and np.any(data.diagnosis):
        raise DataError("The data have diagnoses but do not list the components. Pass components=.")
    names = data.components or numbered(1)
    sets = candidates_of(data, len(names))[failed]

    def tally(blamed: np.ndarray) -> np.ndarray:
        return np.stack([np.bincount(step, count[failed] * one, len(times)) for one in blamed.T], 1)

    def reaching(ages: np.ndarray) -> np.ndarray:
        passed = np.bincount(np.searchsorted(times, ages, "right"), count, len(times) + 1)
        return np.cumsum(passed[::-1])[::-1][1:, None]

    # A unit is at risk in (entry, t], and one that fails as it enters is at risk for that instant.
    entry = np.minimum(entry, np.where(failed, np.nextafter(t, 0), t))
    at_risk = reaching(t) - reaching(entry)
    failures = np.bincount(step, count[failed], len(times))[:, None]
    at_risk = np.where(at_risk > failures * (1 + 1e-12), at_risk, failures)
    emptied = times[(at_risk == failures)[:, 0]]
    if len(emptied) and entry[count > 0].max() >= emptied[0]:
        warn_of_empty_risk_set(emptied[0])
    before = np.cumprod(np.vstack([[1], 1 - failures / at_risk]), 0)[:-1]
    known, possible = tally(sets & (sets.sum(1) == 1)[:, None]), tally(sets)
    least, most = (np.minimum(np.cumsum(before * d / at_risk, 0), 1) for d in (known, possible))

    estimate = np.where(np.cumsum(before * (possible - known), 0) == 0, least, np.nan)
    with np.errstate(all="ignore"):
        se = np.sqrt(_variance(least, known, failures, at_risk, before))
    # At 0 or 1 the variance is zero, which says nothing of how sure the estimate is.
    se = np.where((estimate > 0) & (estimate < 1 - 1e-12), se, np.nan)
    lower, upper = Errors.of(estimate, se, COMPLEMENTARY_LOG_LOG).interval("log-wald", level, side)
    columns = {"estimate": estimate, "lower": lower, "upper": upper, "least": least, "most": most}
    keys = {"t": np.repeat(times, len(names)), "component": np.tile(names, len(times))}
    return pd.DataFrame(keys | {name: column.ravel() for name, column in columns.items()})


def _variance(
    total: np.ndarray,
    own: np.ndarray,
    failures: np.ndarray,
    at_risk: np.ndarray,
    before: np.ndarray,
) -> np.ndarray:
    """Return the Greenwood-type variance of the Aalen–Johansen estimate ``total``, (times, m).

    At each time of failure there are n ``at_risk`` and d ``failures``, of which dⱼ are the
    component's ``own``, and S is the survival just ``before``. With g the rise in ``total`` since
    that time, the variance sums g² d / (n (n - d)) + S² dⱼ (n - dⱼ) / n³ - 2 g S dⱼ / n². Expanding
    g turns that into running sums.
    """
    greenwood = np.where(at_risk > failures, failures / (at_risk * (at_risk - failures)), 0)
    cross = before * own / at_risk**2
    square = np.cumsum(greenwood, 0)
    linear = np.cumsum(greenwood * total + cross, 0)
    alone = before * cross * (at_risk - own) / at_risk
    constant = np.cumsum(greenwood * total**2 + 2 * cross * total + alone, 0)
    return np.maximum(square * total**2 - 2 * linear * total + constant, 0)
