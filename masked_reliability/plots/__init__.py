"""Pictures of fits and studies. Each function draws on ``ax``, or on new axes, and returns them."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        "Plots need matplotlib. Install the extra masked-reliability[plot], "
        "or run: pip install matplotlib"
    ) from error

from masked_reliability.plots.checks import profile, residuals
from masked_reliability.plots.decisions import forecast, importance, incidence
from masked_reliability.plots.dependence import dependence
from masked_reliability.plots.lives import cause_probability, hazard, survival
from masked_reliability.plots.masking import sensitivity
from masked_reliability.plots.paper import weibull_probability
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
