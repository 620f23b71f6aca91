"""The Weibull probability plot, of log cumulative hazard against log time."""

from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.offsetbox import AnchoredText
from numpy.typing import ArrayLike

from masked_reliability.data.records import Data, candidates_of
from masked_reliability.data.rows import EXACT, LEFT, RIGHT
from masked_reliability.data.truncation import is_right_truncated
from masked_reliability.inference.predictions import Covariates
from masked_reliability.inference.result import Fit, fits_of
from masked_reliability.io.tables.captions import stated
from masked_reliability.io.tables.cells.durations import as_times
from masked_reliability.models.model import system_of
from masked_reliability.models.terms import plain_columns
from masked_reliability.plots.checks import residual_survival
from masked_reliability.plots.lives import (
    any_failed,
    estimate_name,
    estimates,
    in_view,
    last_time,
    observed,
    one_setting,
    points,
)
from masked_reliability.plots.style import (
    INK,
    PLAIN,
    axes_for,
    band,
    finish,
    has_room,
    limits_title,
    look,
    mark,
    timed,
)
from masked_reliability.plots.ticks import log_ticks, percent_ticks
from masked_reliability.reports import printable

_MOST_LEVELS, _MOST_LINES = 12, 16
_MARKERS = "s^Dv<>"
Setting = dict[str, ArrayLike]  # One value for each covariate.
Values = TypeVar("Values", np.ndarray, pd.DataFrame)


def stress_levels(fit: Fit) -> list[tuple[Setting, Data]]:
    """Return each distinct set of covariate values with its rows, or [] if there are over 12."""
    names = list(plain_columns(system_of(fit.model), fit.data.covariates))
    if not names:
        return []
    groups = pd.DataFrame({c: np.asarray(fit.data.covariates[c]) for c in names}).groupby(names)
    if groups.ngroups > _MOST_LEVELS:
        return []
    return [
        (dict(zip(names, key, strict=True)), fit.data[rows.index.to_numpy()])
        for key, rows in groups
        if fit.data.count[rows.index].any()
    ]


def weibull_probability(
    fit: Fit,
    t: ArrayLike | None = None,
    *,
    level: float = 0.95,
    side: str = "both",
    covariates: Covariates = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the data and the fit on Weibull paper, where a Weibull law is a straight line.

    Each component has a line; in a model with covariates each stress level has one instead, and
    ``covariates`` adds the use level. If the data hold over 12 levels, their points are carried to
    the use level by the fit. The axes reach the data, and the fitted line at any times ``t``.
    """
    ax = axes_for(ax, fit, Fit, (8, 4.4))
    levels = stress_levels(fit)
    if fit.model.covariates and not levels and covariates is None:
        raise ValueError(
            "The data hold too many sets of covariates for a line each. Pass covariates= to draw "
            "them all at one set, or use plots.residuals."
        )
    main = covariates is not None or not levels
    use = one_setting(fit, covariates) if main else {}
    x, y = _draw_points(ax, fit, levels, use)

    if t is None and use:
        t = in_view(fit, fit.quantile([0.01, 0.9], covariates=use))
    reach = np.ravel([] if t is None else as_times(t, fit.data)).astype(float)
    reach = reach[np.isfinite(reach) & (reach > 0)]
    x = np.concatenate([x, reach, [last_time(fit)]])
    if not any_failed(fit):  # There are no points, so the axes are set about the limit.
        reach = x = np.append(x, last_time(fit) / 4)
    if len(reach) and main:
        table = _cumulative(fit.survival(reach, level=level, covariates=use))
        y = np.append(y, np.clip(in_view(fit, table), 1e-8, 9))
    times = np.geomspace(x.min() / (1.5 if len(x) > 1 else 4.5), 1.2 * x.max(), points(fit))

    lines = [(stated(at), estimates(fit, "survival", times, None, at)) for at, _ in levels]
    if not fit.model.covariates and fit.model.m > 1:
        lines = [(name, estimates(fit, "survival", times, name)) for name in fit.components]
    for j, (name, survival) in enumerate(lines):
        ax.plot(times, _cumulative(survival), label=name, linewidth=1.1, **look(j))
    title = None
    if main:
        table = fit.survival(times, level=level, side=side, covariates=use)
        name = "system" if lines else "fit"
        if use:
            name = f"{'use level:' if levels else 'at'} {stated(use)}"
        band(ax, times, _cumulative(table), name, None if lines else 0, side)
        title = limits_title(
            level, [table], side, "pointwise {} limits" + " on life" * (side != "both")
        )

    y = y if len(y) else np.array([0.01, 1])
    ax.set(xscale="log", yscale="log", xlim=times[[0, -1]], ylim=(y.min() / 2.5, 2.5 * y.max()))
    log_ticks(ax.xaxis)
    percent_ticks(ax.yaxis)
    finish(ax, timed("time", fit), "failed, %", title, below=len(lines) > 4)
    _add_box(ax, _summary(fit))
    return ax


def _cumulative(survival: Values) -> Values:
    """Return the cumulative hazard -log S, kept finite and positive for a logarithmic axis."""
    return -np.log(survival.clip(1e-300, 1 - 1e-15))


def _draw_points(
    ax: Axes, fit: Fit, levels: list[tuple[Setting, Data]], use: Setting
) -> np.ndarray:
    """Mark the nonparametric estimates, and return all their times and cumulative hazards."""
    drawn, name = [], estimate_name(fit.data)
    if levels:
        each = [observed(fit, rows, covariates=at) for at, rows in levels]
    elif use:
        drawn, each = [mark(ax, _carried(fit, use), f"{name}, carried here")], []
    else:
        drawn = [mark(ax, observed(fit, fit.data), name)]
        each = [observed(fit, own, j) for j, own in enumerate(_own_records(fit))]
    for j, steps in enumerate(each):
        style = {"color": look(j)["color"], "marker": _MARKERS[j % len(_MARKERS)]}
        drawn.append(mark(ax, steps, "_nolegend_", **style))
    return np.hstack(drawn)


def _carried(fit: Fit, use: Setting) -> pd.DataFrame:
    """Return the nonparametric survival of all units, with ages converted to the use level.

    The use level is the covariate values ``use``. A unit is given the age at which the cumulative
    hazard there equals its Cox–Snell residual.
    """
    steps = residual_survival(fit)[0]
    if len(steps):
        for end in ("start", "t"):
            steps[end] = estimates(fit, "quantile", -np.expm1(-steps[end]), None, use)
    return steps[np.isfinite(steps["t"])]


def _own_records(fit: Fit) -> list[Data]:
    """Return each component's lives, censored by the others' failures, if all causes are known."""
    data = fits_of(fit).data(0)
    if fit.model.m == 1 or not system_of(fit.model).is_series or (data.omega >= LEFT).any():
        return []
    sets, failed = candidates_of(data, fit.model.m), data.omega == EXACT
    if (sets[failed].sum(1) != 1).any() or system_of(fit.model).masking is not None:
        return []
    if system_of(fit.model).copula:  # The others' failures then censor informatively.
        return []
    if is_right_truncated(data):  # The truncation is of the system's life, not a component's.
        return []
    plain = Data.from_arrays(data.t, data.omega, count=data.count, entry=data.entry)
    return [replace(plain, omega=np.where(failed & own, EXACT, RIGHT)) for own in sets.T]


def _add_box(ax: Axes, text: str) -> None:
    """Put the text clear of the lines, beside the axes, if the figure can make room."""
    beside = has_room(ax)
    box = AnchoredText(
        printable(text),
        "upper left" if beside else "lower right",
        prop={"fontsize": "small", "color": INK, **PLAIN},
        bbox_to_anchor=(1, 1) if beside else (1, 0),
        bbox_transform=ax.transAxes,
    )
    box.patch.set(edgecolor="0.8", alpha=0.9)
    ax.add_artist(box).set_clip_on(False)


def _summary(fit: Fit) -> str:
    """Return the families, the estimates and the counts, a line for each."""
    data, owners = fit.data, system_of(fit.model).layout.owner
    lines = []
    for j in (-1, *range(fit.model.m)):
        own = fit.params[owners == j]
        if j >= 0:
            lines.append(
                f"{fit.components[j]}: " * (fit.model.m > 1)
                + fit.model.families[j].name.split("([")[0]
            )
        suffix = f"_{j + 1}" if fit.model.m > 1 and j >= 0 else ""
        own = own.rename(lambda k, end=suffix: k if k.startswith("mask_") else k.removesuffix(end))
        lines += ["  " * (j >= 0) + f"{name} {value:.5g}" for name, value in own.items()]
    if len(lines) > _MOST_LINES:
        lines[_MOST_LINES - 1 :] = ["…"]
    running = data.omega == RIGHT
    counts = [f"failures {data.count[~running].sum():,.10g}"]
    if data.candidates is not None and fit.model.m > 1:
        masked = data.count[~running & (candidates_of(data, fit.model.m).sum(1) > 1)].sum()
        counts += [f"  masked {masked:,.10g}"] * bool(masked)
    return "\n".join([*lines, *counts, f"survivors {data.count[running].sum():,.10g}"])
