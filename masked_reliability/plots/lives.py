"""A fit's curves over time."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from masked_reliability.data.rows import LEFT
from masked_reliability.inference.nonparametric import nonparametric
from masked_reliability.inference.predictions import Covariates
from masked_reliability.inference.result import Fit
from masked_reliability.plots.style import INK, axes_for, band, finish, limits_title
from masked_reliability.tables.cells.durations import as_times


def last_time(fit: Fit) -> float:
    """Return the latest time in the data."""
    return float(np.max(fit.data.t if fit.data.t_upper is None else fit.data.t_upper)) or 1.0


def observed(fit: Fit) -> tuple[pd.DataFrame, str]:
    """Return the nonparametric estimate and its name, on the fit's scale if units enter late."""
    steps, data = nonparametric(fit.data), fit.data
    if data.entry is not None and (first := data.entry.min()) > 0 and not fit.model.covariates:
        steps["survival"] *= fit.survival(first)["estimate"].iloc[0]
    return steps, "Turnbull" if (data.omega >= LEFT).any() else "Kaplan–Meier"


def _times(fit: Fit, t: Any) -> np.ndarray:
    return (
        np.linspace(0.005, 1, 200) * last_time(fit)
        if t is None
        else np.sort(np.ravel(as_times(t, fit.data)))
    )


def hazard(
    fit: Fit,
    t: Any = None,
    *,
    level: float = 0.95,
    covariates: Covariates = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each component's hazard with its limits, at times ``t`` or across the data."""
    ax, t = axes_for(ax, fit, Fit), _times(fit, t)
    tables = [fit.hazard(t, j, level=level, covariates=covariates) for j in range(fit.model.m)]
    for j, (name, table) in enumerate(zip(fit.components, tables, strict=True)):
        band(ax, t, table, name if fit.model.m > 1 else "fit", j)
    # A hazard that is unbounded at 0 must not flatten the rest.
    top = np.nanmax(
        np.nan_to_num([table["estimate"].iloc[len(t) // 40 :] for table in tables], posinf=0)
    )
    ax.set(xlim=(0, t[-1]), ylim=(0, 1.35 * top or None))
    return finish(ax, "time", "hazard", limits_title(level, tables[0]))


def cause_probability(
    fit: Fit,
    t: Any = None,
    *,
    level: float = 0.95,
    covariates: Covariates = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the probability that each component caused a failure, against the failure's time."""
    ax, t = axes_for(ax, fit, Fit), _times(fit, t)
    table = fit.cause_probability(t, level=level, covariates=covariates)
    for j, name in enumerate(fit.components):
        band(ax, t, table.iloc[j :: fit.model.m], name, j)
    ax.set(xlim=(0, t[-1]), ylim=(0, 1.02))
    return finish(
        ax, "time of failure", "probability of being the cause", limits_title(level, table)
    )


def survival(
    fit: Fit,
    t: Any = None,
    *,
    level: float = 0.95,
    covariates: Covariates = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the system's survival and its limits over the nonparametric estimate.

    With covariates that estimate would mix different laws, so it is left out: see `residuals`.
    """
    ax, t = axes_for(ax, fit, Fit), _times(fit, t)
    table = fit.survival(t, level=level, covariates=covariates)
    if not fit.model.covariates:
        steps, name = observed(fit)
        # Within a step's interval the estimate is not determined, and is drawn as a slope.
        x = np.concatenate([[0], steps[["start", "t"]].to_numpy().ravel(), [last_time(fit)]])
        ax.plot(x, np.repeat([1, *steps["survival"]], 2), color=INK, linewidth=0.9, label=name)
    band(ax, t, table, "fit", 0)
    ax.set(xlim=(0, t[-1]), ylim=(0, 1.02))
    return finish(ax, "time", "survival", limits_title(level, table))
