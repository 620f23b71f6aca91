"""Pictures of fits and studies.

Each function takes a `Fit`, a `Study` or a sweep's table, and returns the Matplotlib axes on which
it drew. These options mean the same wherever they appear.

``ax``
    The axes to draw on. By default they are new.
``t``
    The times at which to draw a curve. By default they span the data.
``level``, ``side``
    The level and side of the confidence limits. A fit's limits are by its default interval method,
    which the legend names.
``covariates``
    One value for each of the model's covariates, at which the curves are drawn.
``method``, ``over``
    For a study, the interval method and the replications to use, as in `Study.summary`.
"""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        "Plots need matplotlib. Install the extra masked-reliability[plot], "
        "or run: pip install matplotlib"
    ) from error

from masked_reliability.plots.assumptions import dependence, sensitivity
from masked_reliability.plots.checks import profile, residuals, weibull_probability
from masked_reliability.plots.curves import (
    cause_probability,
    forecast,
    hazard,
    importance,
    incidence,
    survival,
)
from masked_reliability.plots.priors import posterior
from masked_reliability.plots.studies import coverage, intervals, sampling_distribution, sweep

__all__ = [
    "cause_probability",
    "coverage",
    "dependence",
    "forecast",
    "hazard",
    "importance",
    "incidence",
    "intervals",
    "posterior",
    "profile",
    "residuals",
    "sampling_distribution",
    "sensitivity",
    "survival",
    "sweep",
    "weibull_probability",
]


def __dir__() -> list[str]:
    return __all__
