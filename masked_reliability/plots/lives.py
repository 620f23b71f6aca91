"""A fit's curves over time."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from masked_reliability.data.records import Data
from masked_reliability.data.rows import EXACT, LEFT, RIGHT
from masked_reliability.data.truncation import is_right_truncated
from masked_reliability.inference.estimands import Prediction
from masked_reliability.inference.intervals.wald import standard_errors
from masked_reliability.inference.nonparametric import nonparametric, truncation_window
from masked_reliability.inference.predictions import Component, Covariates
from masked_reliability.inference.result import Fit, fits_of
from masked_reliability.io.tables.captions import stated, time_unit
from masked_reliability.io.tables.cells.durations import as_times
from masked_reliability.models.binding import covariate_values, plain_values
from masked_reliability.models.model import system_of
from masked_reliability.plots.style import (
    INK,
    axes_for,
    band,
    finish,
    limits_title,
    subtitle,
    timed,
)
from masked_reliability.quantities.records import component_index


def last_time(fit: Fit) -> float:
    """Return the latest time in the data."""
    return float(np.max(fit.data.t if fit.data.t_upper is None else fit.data.t_upper)) or 1.0


def estimate_name(data: Data) -> str:
    """Return the name of the nonparametric estimate for these data."""
    if is_right_truncated(data):
        plain = (data.omega == EXACT).all() and not np.any(data.entry)
        return "Lynden-Bell" if plain else "Turnbull"
    return "Turnbull" if (data.omega >= LEFT).any() else "Kaplan–Meier"


def estimates(
    fit: Fit, kind: str, at: ArrayLike, component: Component = None, covariates: Covariates = None
) -> np.ndarray:
    """Return the estimates of ``fit.survival``, ``quantile`` or ``incidence``, without limits.

    ``kind`` is that method's name, and ``at`` its times or probabilities. The method itself may
    need a profile likelihood for its limits, which is far slower.
    """
    system, at = system_of(fit.model), np.ravel(at).astype(float)
    x = np.array(covariate_values(system, covariates), float).reshape(-1, 1).repeat(len(at), 1)
    output = component_index(component, fit.components)
    estimand = Prediction(system, kind, output, at, np.zeros(len(at)), x)
    return standard_errors(fits_of(fit), estimand).estimate[0]


def observed(
    fit: Fit, data: Data, component: Component = None, covariates: Covariates = None
) -> pd.DataFrame:
    """Return the nonparametric estimate of survival.

    Under truncation it is conditional on failing within a window of ages, so it is scaled to run
    between the fitted survival at the window's two ends.
    """

    def fitted(age: float) -> float:
        return estimates(fit, "survival", age, component, covariates).item()

    steps, (first, last) = nonparametric(data), truncation_window(data)
    top, bottom = fitted(first) if first > 0 else 1, fitted(last) if last < np.inf else 0
    steps["survival"] = bottom + (top - bottom) * steps["survival"]
    return steps


def one_setting(fit: Fit, covariates: Covariates) -> dict[str, Any]:
    """Return the one value of each covariate at which a plot is drawn."""
    given = plain_values(system_of(fit.model), covariates)
    if any(np.size(value) != 1 for value in given.values()):
        raise ValueError("A plot takes one value for each covariate. Draw others on the same ax=.")
    return dict(given)


def any_failed(fit: Fit) -> bool:
    """Say whether the data hold a failure, or a prior gives the fit an estimate without one."""
    failures = fit.data.count[fit.data.omega != RIGHT]
    return bool(failures.any() or fits_of(fit).procedure.criterion.penalty)


def in_view(fit: Fit, table: pd.DataFrame) -> list[float]:
    """Return the values of a table of lives or survival that a plot's axes should include.

    These are the estimates. With no failures an estimate is only where the optimiser stopped, so
    the lower confidence limits are used instead.
    """
    return [x for x in table["estimate" if any_failed(fit) else "lower"] if 0 < x < np.inf]


def span(fit: Fit, covariates: Covariates) -> float:
    """Return the last time to draw, which by default is the latest in the data.

    At given covariates it is the age by which 95% of the units that ever fail have failed.
    """
    if not (given := one_setting(fit, covariates)) or not any_failed(fit):
        return last_time(fit)
    ever = 1 - estimates(fit, "survival", np.inf, None, given).item()
    life = estimates(fit, "quantile", 0.95 * ever if ever > 0 else 0, None, given).item()
    return life if 0 < life < np.inf else last_time(fit)


def points(fit: Fit) -> int:
    """Return the number of points in a curve: fewer if each may need a profile likelihood."""
    return 200 if fit.converged else 50


def even_times(fit: Fit, end: float) -> np.ndarray:
    """Return the times at which to draw a curve, from just after 0 to ``end``."""
    return np.linspace(0.005, 1, points(fit)) * end


def axes_over_time(
    ax: Axes | None, fit: Fit, t: ArrayLike | None, covariates: Covariates
) -> tuple[Axes, np.ndarray]:
    """Return the axes for curves over time, titled with the covariates, and the sorted times."""
    ax = axes_for(ax, fit, Fit)
    subtitle(ax, stated(one_setting(fit, covariates)))
    t = even_times(fit, span(fit, covariates)) if t is None else as_times(t, fit.data)
    t = np.sort(np.ravel(t))
    ax.set_xlim(0, t[-1] or None)
    return ax, t


def hazard(
    fit: Fit,
    t: ArrayLike | None = None,
    *,
    level: float = 0.95,
    side: str = "both",
    covariates: Covariates = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each component's hazard with its limits, at times ``t`` or across the data."""
    ax, t = axes_over_time(ax, fit, t, covariates)
    tables = [
        fit.hazard(t, j, level=level, side=side, covariates=covariates) for j in range(fit.model.m)
    ]
    for j, (name, table) in enumerate(zip(fit.components, tables, strict=True)):
        band(ax, t, table, name if fit.model.m > 1 else "fit", j, side)
    # A hazard that is unbounded at 0 must not flatten the rest.
    # The upper limit must be in view if it alone was asked for, or if nothing failed.
    shown = ["estimate", *["upper"] * (side == "upper" or not any_failed(fit))]
    curves = [table[shown].iloc[len(t) // 40 :] for table in tables]
    ax.set_ylim(0, 1.35 * np.nan_to_num(curves, posinf=0).max() or None)
    unit = time_unit(fit.data)
    label = f"hazard (1 / {unit})" if unit else "hazard"
    return finish(ax, timed("time", fit), label, limits_title(level, tables, side))


def cause_probability(
    fit: Fit,
    t: ArrayLike | None = None,
    *,
    level: float = 0.95,
    side: str = "both",
    covariates: Covariates = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the probability that each component caused a failure, against the failure's time."""
    ax, t = axes_over_time(ax, fit, t, covariates)
    table = fit.cause_probability(t, level=level, side=side, covariates=covariates)
    for j, name in enumerate(fit.components):
        band(ax, t, table.iloc[j :: fit.model.m], name, j, side)
    ax.set_ylim(0, 1.02)
    title = limits_title(level, [table], side)
    return finish(ax, timed("time of failure", fit), "probability of being the cause", title)


def survival(
    fit: Fit,
    t: ArrayLike | None = None,
    *,
    level: float = 0.95,
    side: str = "both",
    covariates: Covariates = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the system's survival and its limits over the nonparametric estimate.

    With covariates that estimate would mix different laws, so it is left out: see `residuals`.
    """
    ax, t = axes_over_time(ax, fit, t, covariates)
    table = fit.survival(t, level=level, side=side, covariates=covariates)
    if not fit.model.covariates:
        steps, name = observed(fit, fit.data), estimate_name(fit.data)
        # Within a step's interval the estimate is not determined, and is drawn as a slope.
        x = np.concatenate([[0], steps[["start", "t"]].to_numpy().ravel(), [last_time(fit)]])
        ax.plot(x, np.repeat([1, *steps["survival"]], 2), color=INK, linewidth=0.9, label=name)
    band(ax, t, table, "fit", 0, side)
    # Where few units fail, the whole range would show only a flat line.
    low = ax.get_ylim()[0]
    low = max(1 - 1.3 * (1 - low), 0) if 0.5 < low < 1 else 0
    ax.set_ylim(low, 1 + 0.02 * (1 - low))
    ax.ticklabel_format(axis="y", useOffset=False)
    return finish(ax, timed("time", fit), "survival", limits_title(level, [table], side))
