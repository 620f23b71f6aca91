"""A fit's curves over time: survival, hazards, causes, incidence, importance and forecasts."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from masked_reliability.data.rows import LEFT
from masked_reliability.data.truncation import is_right_truncated
from masked_reliability.inference import incidence as without_model
from masked_reliability.inference.predictions import MEASURES, Covariates
from masked_reliability.inference.result import Fit, fits_of
from masked_reliability.io.tables.captions import stated, time_unit
from masked_reliability.io.tables.cells.durations import as_times
from masked_reliability.models.binding import plain_values
from masked_reliability.models.model import system_of
from masked_reliability.plots import fit_axes
from masked_reliability.plots.fit_axes import FitAxes, estimates, last_time
from masked_reliability.plots.style import INK, PLAIN, look, subtitle
from masked_reliability.reports import printable
from masked_reliability.wording import unknown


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
    plot = FitAxes(fit, ax, level, side, covariates)
    ax, t = plot.ax, plot.over_time(t)
    if not fit.model.covariates:
        steps = fit_axes.observed(fit.data, partial(estimates, fit, "survival"))
        # Within a step's interval the estimate is not determined, and is drawn as a slope.
        x = np.concatenate([[0], steps[["start", "t"]].to_numpy().ravel(), [last_time(fit)]])
        y = np.repeat([1, *steps["survival"]], 2)
        ax.plot(x, y, color=INK, linewidth=0.9, label=fit_axes.estimate_name(fit.data))
    plot.band(t, fit.survival(t, **plot.options), "fit", 0)
    # Where few units fail, the whole range would show only a flat line.
    low = ax.get_ylim()[0]
    low = max(1 - 1.3 * (1 - low), 0) if 0.5 < low < 1 else 0
    ax.set_ylim(low, 1 + 0.02 * (1 - low))
    ax.ticklabel_format(axis="y", useOffset=False)
    return plot.finish(plot.timed("time"), "survival")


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
    plot = FitAxes(fit, ax, level, side, covariates)
    t = plot.over_time(t)
    tables = [fit.hazard(t, j, **plot.options) for j in range(fit.model.m)]
    plot.component_bands(t, tables)
    # The upper limit must be in view if it alone was asked for, or if nothing failed.
    shown = ["estimate", *["upper"] * (side == "upper" or not fit_axes.any_failed(fit))]
    # A hazard that is unbounded at 0 must not flatten the rest.
    curves = [table[shown].iloc[len(t) // 40 :] for table in tables]
    plot.ax.set_ylim(0, 1.35 * np.nan_to_num(curves, posinf=0).max() or None)
    unit = time_unit(fit.data)
    return plot.finish(plot.timed("time"), f"hazard (1 / {unit})" if unit else "hazard")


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
    plot = FitAxes(fit, ax, level, side, covariates)
    t = plot.over_time(t)
    table = fit.cause_probability(t, **plot.options)
    for j, name in enumerate(fit.components):
        plot.band(t, table.iloc[j :: fit.model.m], name, j)
    plot.ax.set_ylim(0, 1.02)
    return plot.finish(plot.timed("time of failure"), "probability of being the cause")


def incidence(
    fit: Fit,
    t: ArrayLike | None = None,
    *,
    level: float = 0.95,
    side: str = "both",
    covariates: Covariates = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the cumulative incidence of each cause, over its Aalen–Johansen estimate.

    Masked failures leave that estimate uncertain, so two thin lines give its least and greatest
    value. It is left out with covariates, right truncation, or failures at inexact times.
    """
    plot = FitAxes(fit, ax, level, side, covariates)
    ax, t = plot.ax, plot.over_time(t)
    plot.component_bands(t, [fit.incidence(t, name, **plot.options) for name in fit.components])
    data = fits_of(fit).data(0)
    if not fit.model.covariates and (data.omega < LEFT).all() and not is_right_truncated(data):
        steps = without_model.incidence(data)
        first = 0.0 if data.entry is None else data.entry.min()
        names = data.components or ("1",) * (fit.model.m == 1)
        for j, name in enumerate(names):
            own = steps[steps["component"] == name]
            bounds = np.pad(own[["least", "most"]], ((1, 0), (0, 0)))
            if first > 0:  # The estimate is conditional on survival to the earliest entry.
                bounds = bounds * estimates(fit, "survival", first)
                bounds += estimates(fit, "incidence", first, j)
            x, y = [first, *own["t"], last_time(fit)], np.vstack([bounds, bounds[-1]])
            ax.step(x, y, where="post", linewidth=0.6, **look(j))
        if names:
            bounded = steps["estimate"].isna().any()
            name = "least and most, with no model" if bounded else "Aalen–Johansen"
            ax.plot([], [], color=INK, linewidth=0.6, label=name)
    ax.set_ylim(0, min(1.25 * ax.get_ylim()[1], 1.02))
    return plot.finish(plot.timed("time"), "failed by the cause")


def importance(
    fit: Fit,
    t: ArrayLike | None = None,
    *,
    measure: str = "birnbaum",
    level: float = 0.95,
    side: str = "both",
    covariates: Covariates = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each component's ``"birnbaum"`` or ``"criticality"`` importance, with its limits.

    One time ``t`` ranks the components. Several, or none, give curves over time.
    """
    if measure not in MEASURES:
        raise ValueError(unknown("measure", measure, MEASURES))
    plot = FitAxes(fit, ax, level, side, covariates)
    ax, t, label = plot.ax, plot.over_time(t), f"{measure.capitalize()} importance"
    table = fit.importance(t, **plot.options).filter(like=measure)
    table = table.set_axis(["estimate", "lower", "upper"], axis=1)
    if len(t) > 1:
        for j, name in enumerate(fit.components):
            plot.band(t, table.iloc[j :: fit.model.m], name, j)
        ax.set_ylim(0, 1.02)
        return plot.finish(plot.timed("time"), label)
    table = table.sort_values("estimate", ascending=False, kind="stable")
    rows, colour = np.arange(len(table)), look(0)["color"]
    ax.hlines(rows, *plot.limits(table), color=colour)
    ax.plot(table["estimate"], rows, "o", color=colour, clip_on=False, label="estimate")
    ax.set_yticks(rows, map(printable, table.index.get_level_values(-1)), **PLAIN)
    ax.set(xlim=(0, 1), ylim=(len(table) - 0.5, -1.2))
    return plot.finish(plot.timed(f"{label} at {t[0]:g}"), "")


def forecast(
    fit: Fit,
    horizon: ArrayLike,
    *,
    ages: ArrayLike | None = None,
    counts: ArrayLike | None = None,
    level: float = 0.95,
    side: str = "both",
    covariates: Covariates = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the expected number of failures up to ``horizon``, with `Fit.forecast`'s limits."""
    plot = FitAxes(fit, ax, level, side, covariates)
    ax, end = plot.ax, np.max(as_times(horizon, fit.data))
    if not 0 < end < np.inf:
        raise ValueError(f"horizon must be positive and finite to be drawn, not {end:g}.")
    t, m = end * np.linspace(0, 1, 25) ** 2, fit.model.m  # The curves bend most at first.
    table = fit.forecast(t, ages=ages, counts=counts, **plot.options)
    table = table.rename(columns={"expected": "estimate"})
    for j, name in enumerate([*fit.components, "system"] if m > 1 else ["expected"]):
        plot.band(t, table.iloc[j :: m + 1], name, j if j < m else None)
    given = {} if covariates is None else plain_values(system_of(fit.model), covariates)
    if common := stated({name: x for name, x in given.items() if np.size(x) == 1}):
        subtitle(ax, f"at {common}")
    ax.set(xlim=(0, end), ylim=(0, max(ax.get_ylim()[1], 1.05)))
    ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    return plot.finish(plot.timed("time from now"), "failures to come", "{} prediction limits")
