"""Plots of what fails and how often: incidence, forecasts and importance."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from masked_reliability.data.rows import LEFT
from masked_reliability.data.truncation import is_right_truncated
from masked_reliability.inference import incidence as without_model
from masked_reliability.inference.predictions import MEASURES, Covariates
from masked_reliability.inference.result import Fit, fits_of
from masked_reliability.io.tables.captions import stated
from masked_reliability.io.tables.cells.durations import as_times
from masked_reliability.models.binding import plain_values
from masked_reliability.models.model import system_of
from masked_reliability.plots.lives import axes_over_time, estimates, last_time
from masked_reliability.plots.style import (
    INK,
    PLAIN,
    axes_for,
    band,
    finish,
    limits_title,
    look,
    shown_limits,
    subtitle,
    timed,
)
from masked_reliability.reports import printable
from masked_reliability.wording import unknown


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
    ax, t = axes_over_time(ax, fit, t, covariates)
    tables = [
        fit.incidence(t, name, level=level, side=side, covariates=covariates)
        for name in fit.components
    ]
    for j, (name, table) in enumerate(zip(fit.components, tables, strict=True)):
        band(ax, t, table, name if fit.model.m > 1 else "fit", j, side)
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
    return finish(ax, timed("time", fit), "failed by the cause", limits_title(level, tables, side))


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
    ax, end = axes_for(ax, fit, Fit), np.max(as_times(horizon, fit.data))
    if not 0 < end < np.inf:
        raise ValueError(f"horizon must be positive and finite to be drawn, not {end:g}.")
    t, m = end * np.linspace(0, 1, 25) ** 2, fit.model.m  # The curves bend most at first.
    table = fit.forecast(t, ages=ages, counts=counts, level=level, side=side, covariates=covariates)
    table = table.rename(columns={"expected": "estimate"})
    names = [*fit.components, "system"] if m > 1 else ["expected"]
    for j, name in enumerate(names):
        band(ax, t, table.iloc[j :: m + 1], name, j if j < m else None, side)
    if covariates is not None:
        given = plain_values(system_of(fit.model), covariates)
        subtitle(ax, stated({name: x for name, x in given.items() if np.size(x) == 1}))
    ax.set(xlim=(0, end), ylim=(0, max(ax.get_ylim()[1], 1.05)))
    ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    title = limits_title(level, [table], side, "{} prediction limits")
    return finish(ax, timed("time from now", fit), "failures to come", title)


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
    ax, t = axes_over_time(ax, fit, t, covariates)
    table = fit.importance(t, level=level, side=side, covariates=covariates)
    table = table.filter(like=measure).set_axis(["estimate", "lower", "upper"], axis=1)
    label, title = f"{measure.capitalize()} importance", limits_title(level, [table], side)
    if len(t) > 1:
        for j, name in enumerate(fit.components):
            band(ax, t, table.iloc[j :: fit.model.m], name, j, side)
        ax.set_ylim(0, 1.02)
        return finish(ax, timed("time", fit), label, title)
    table = table.sort_values("estimate", ascending=False, kind="stable")
    rows, colour = np.arange(len(table)), look(0)["color"]
    ax.hlines(rows, *shown_limits(table, side), color=colour)
    ax.plot(table["estimate"], rows, "o", color=colour, clip_on=False, label="estimate")
    ax.set_yticks(rows, map(printable, table.index.get_level_values(-1)), **PLAIN)
    ax.set(xlim=(0, 1), ylim=(len(table) - 0.5, -1.2))
    return finish(ax, timed(f"{label} at {t[0]:g}", fit), "", title)
