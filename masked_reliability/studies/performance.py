"""The performance measures of a simulation study, each with its Monte Carlo standard error.

Every function takes the R replications of one parameter or quantity, as arrays of shape (R,).
NaN marks a standard error or a limit that a replication lacks.
"""

from typing import NamedTuple

import numpy as np

# The order of a summary's columns. Later additions go last, since programs read these tables.
COLUMNS = [
    *("true", "mean", "bias", "variance", "mse", "rmse", "mean_se", "coverage", "mean_width"),
    *("relative_bias", "bias_mcse", "rmse_mcse", "coverage_mcse", "converged"),
    *("median", "median_width", "below", "above", "empirical_se", "model_se", "se_error"),
    *("median_mcse", "median_width_mcse", "below_mcse", "above_mcse", "empirical_se_mcse"),
    *("model_se_mcse", "se_error_mcse", "mean_mcse", "variance_mcse", "mse_mcse"),
    *("mean_se_mcse", "mean_width_mcse", "relative_bias_mcse", "used", "with_limits"),
]
# The measures that depend on the interval method.
OF_LIMITS = ("coverage", "below", "above", "mean_width", "median_width", "with_limits")
_FAR_OUT = 10  # Robust standard deviations from the median, beyond which a value is an outlier.
_FEWEST_JUDGED = 10  # Fewer replications than this have no spread to judge an outlier by.

_NAN = np.float64(np.nan)


class Measure(NamedTuple):
    """A figure from a study, and its Monte Carlo standard error."""

    value: float = _NAN
    mcse: float = _NAN


class Outcomes(NamedTuple):
    """The estimates, standard errors and confidence limits of one parameter or quantity."""

    estimate: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def has_limits(self) -> np.ndarray:
        """Which replications have a confidence interval."""
        return np.asarray(~np.isnan(self.lower) & ~np.isnan(self.upper))

    def widths(self, side: str) -> np.ndarray:
        """Return the width of each interval that exists; if one-sided, from limit to estimate."""
        top = self.estimate if side == "lower" else self.upper
        bottom = self.estimate if side == "upper" else self.lower
        with np.errstate(invalid="ignore"):  # Both may be infinite.
            return np.where(top == bottom, 0, top - bottom)[self.has_limits]


def measures(outcomes: Outcomes, true: float, side: str) -> dict[str, float]:
    """Return an estimand's bias, coverage and so on, with Monte Carlo errors as ``*_mcse``."""
    se, widths = outcomes.se[~np.isnan(outcomes.se)], outcomes.widths(side)
    with np.errstate(all="ignore"):  # Estimates and limits may be infinite.
        found = _of_estimates(outcomes.estimate, true) | _of_limits(outcomes, true)
        found |= {"mean_se": mean(se), "mean_width": mean(widths), "median_width": median(widths)}
        found["model_se"] = model = _root(mean(se**2))
        empirical = found["empirical_se"]
        ratio = model.value / empirical.value
        relative = np.hypot(model.mcse / model.value, empirical.mcse / empirical.value)
        found["se_error"] = Measure(ratio - 1, ratio * relative)
    row = {name: measure.value for name, measure in found.items()}
    row |= {f"{name}_mcse": measure.mcse for name, measure in found.items()}
    return row | {"true": true, "used": len(outcomes.estimate), "with_limits": len(widths)}


def _of_estimates(estimates: np.ndarray, true: float) -> dict[str, Measure]:
    """Return the measures of the point estimates: their bias, variance and so on."""
    centre, count = mean(estimates), len(estimates)
    variance = _variance(estimates)
    bias = Measure(centre.value - true, centre.mcse)
    mse = Measure(bias.value**2 + variance, mean((estimates - true) ** 2).mcse)
    size = abs(true) or _NAN
    # The variance's error is that of a mean of squares, which holds for any distribution.
    # The empirical standard error takes the usual one for normal estimates, s / √(2 (R - 1)).
    squares = mean((estimates - centre.value) ** 2 * count / max(count - 1, 1))
    return {
        "mean": centre,
        "median": median(estimates),
        "bias": bias,
        "relative_bias": Measure(bias.value / size, bias.mcse / size),
        "variance": Measure(variance, squares.mcse),
        "empirical_se": Measure(np.sqrt(variance), np.sqrt(variance / (2 * (count - 1)))),
        "mse": mse,
        "rmse": _root(mse),
    }


def _of_limits(outcomes: Outcomes, true: float) -> dict[str, Measure]:
    """Return the coverage probability, and the shares of intervals that miss on each side.

    A replication without limits does not cover, and misses on neither side.
    """
    events = {
        "coverage": (outcomes.lower <= true) & (true <= outcomes.upper),
        "below": outcomes.has_limits & (true < outcomes.lower),
        "above": outcomes.has_limits & (true > outcomes.upper),
    }
    judged = outcomes.has_limits.any() and not np.isnan(true)
    return {name: share(event) if judged else Measure() for name, event in events.items()}


def _variance(values: np.ndarray) -> float:
    return values.var(ddof=1) if len(values) > 1 else _NAN


def _root(square: Measure) -> Measure:
    """Return the square root of a measure, with its error by the delta method."""
    root = np.sqrt(square.value)
    return Measure(root, square.mcse / (2 * root))


def mean(values: np.ndarray) -> Measure:
    """Return the mean, with the error s / √R."""
    if not len(values):
        return Measure()
    return Measure(values.mean(), np.sqrt(_variance(values) / len(values)))


def share(events: np.ndarray) -> Measure:
    """Return the share p of replications with an event, and the binomial error √(p (1 - p) / R)."""
    if not len(events):
        return Measure()
    p = events.mean()
    return Measure(p, np.sqrt(p * (1 - p) / len(events)))


def median(values: np.ndarray) -> Measure:
    """Return the median, with an error from order statistics that assumes no distribution.

    The ranks R/2 ± z √R / 2 bound a confidence interval for the median. With z = 1.96, the error
    is that interval's length divided by 2z.
    """
    if len(values) < 2:
        return Measure(values[0]) if len(values) else Measure()
    reach = min(1.96 / (2 * np.sqrt(len(values))), 0.5)
    low, high = np.quantile(values, [0.5 - reach, 0.5 + reach], method="inverted_cdf")
    return Measure(np.median(values), (high - low) / (4 * reach * np.sqrt(len(values))))


def dominant_outliers(values: np.ndarray, squared: bool) -> int:
    """Return the number of outliers if they dominate the mean of ``values``, and otherwise 0.

    They dominate if they supply over three quarters of the sum of the values, or with ``squared``
    of the sum of squared deviations from the median. An outlier lies over `_FAR_OUT` robust
    standard deviations (1.4826 times the median absolute deviation) from the median.
    """
    if len(values) < _FEWEST_JUDGED:
        return 0
    with np.errstate(all="ignore"):
        deviations = abs(values - np.median(values))
        spread = 1.4826 * np.median(deviations)
        far, terms = deviations > _FAR_OUT * spread, deviations**2 if squared else values
        return int(far.sum()) if spread > 0 and terms[far].sum() > 3 * terms[~far].sum() else 0
