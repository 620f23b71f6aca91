"""Plots that check a fit: the Weibull probability plot, the residuals and a profile likelihood."""

from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.offsetbox import AnchoredText
from numpy.typing import ArrayLike

from masked_reliability.data.records import Data, as_data, candidates_of
from masked_reliability.data.rows import EXACT, LEFT, RIGHT
from masked_reliability.data.truncation import is_right_truncated
from masked_reliability.inference.intervals.records import critical_value
from masked_reliability.inference.nonparametric import truncation_window
from masked_reliability.inference.predictions import Covariates
from masked_reliability.inference.result import Fit, fits_of
from masked_reliability.io.tables.captions import stated
from masked_reliability.io.tables.cells.durations import as_times
from masked_reliability.models.model import system_of
from masked_reliability.models.terms import plain_columns
from masked_reliability.plots import fit_axes
from masked_reliability.plots.fit_axes import FitAxes, estimates, in_view, last_time, observed
from masked_reliability.plots.style import INK, PLAIN, has_room, look
from masked_reliability.plots.ticks import log_scale, percent_scale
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
    plot = FitAxes(fit, ax, level, side, size=(8, 4.4))
    ax, levels = plot.ax, stress_levels(fit)
    if fit.model.covariates and not levels and covariates is None:
        raise ValueError(
            "The data hold too many sets of covariates for a line each. Pass covariates= to draw "
            "them all at one set, or use plots.residuals."
        )
    main = covariates is not None or not levels
    use = fit_axes.one_setting(fit, covariates) if main else {}
    x, y = _draw_points(ax, fit, levels, use)

    if t is None and use:
        t = in_view(fit, fit.quantile([0.01, 0.9], covariates=use))
    reach = np.ravel([] if t is None else as_times(t, fit.data)).astype(float)
    reach = reach[np.isfinite(reach) & (reach > 0)]
    x = np.concatenate([x, reach, [last_time(fit)]])
    if not fit_axes.any_failed(fit):  # There are no points, so the axes are set about the limit.
        reach = x = np.append(x, last_time(fit) / 4)
    if len(reach) and main:
        table = _cumulative(fit.survival(reach, level=level, covariates=use))
        y = np.append(y, np.clip(in_view(fit, table), 1e-8, 9))
    first = x.min() / (1.5 if len(x) > 1 else 4.5)
    times = np.geomspace(first, 1.2 * x.max(), fit_axes.points(fit))

    lines = [(stated(at), estimates(fit, "survival", times, None, at)) for at, _ in levels]
    if not fit.model.covariates and fit.model.m > 1:
        lines = [(name, estimates(fit, "survival", times, name)) for name in fit.components]
    for j, (name, survival) in enumerate(lines):
        ax.plot(times, _cumulative(survival), label=name, linewidth=1.1, **look(j))
    if main:
        table = fit.survival(times, level=level, side=side, covariates=use)
        name = "system" if lines else "fit"
        if use:
            name = f"{'use level:' if levels else 'at'} {stated(use)}"
        plot.band(times, _cumulative(table), name, None if lines else 0)

    y = y if len(y) else np.array([0.01, 1])
    log_scale(ax, "x")
    percent_scale(ax)
    ax.set(xlim=times[[0, -1]], ylim=(y.min() / 2.5, 2.5 * y.max()))
    kind = "pointwise {} limits" + " on life" * (side != "both")
    plot.finish(plot.timed("time"), "failed, %", kind, below=len(lines) > 4)
    _add_box(ax, _summary(fit))
    return ax


def residuals(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Draw the cumulative hazard of the Cox–Snell residuals, which should follow the diagonal."""
    plot = FitAxes(fit, ax)
    ax, data = plot.ax, as_data(fit.residuals())
    start = truncation_window(data)[0]
    x, y = _mark(ax, observed(data, lambda r: np.exp(start - r)), "residuals")
    end = 1.05 * max(x.max(initial=start), start + y.max(initial=0)) or 1
    ax.plot([start, end], [0, end - start], label="a perfect fit", **look(0))
    ax.set(xlim=(0, end), ylim=(0, end))
    return plot.finish("Cox–Snell residual", "its cumulative hazard")


def profile(
    fit: Fit, name: str, *, level: float = 0.95, side: str = "both", ax: Axes | None = None
) -> Axes:
    """Draw a parameter's profile log-likelihood, and the cut-off for its confidence limits."""
    plot = FitAxes(fit, ax)
    ax, cut = plot.ax, -(critical_value(level, side) ** 2) / 2
    curve = fit.profile(name, level=1 - (1 - level) / 10, side=side)
    ax.plot(curve["value"], curve["loglik"] - fit.loglik, label="profile", **look(0))
    limits = "limits" if side == "both" else f"{side} limit"
    ax.axhline(cut, linewidth=1, label=f"{100 * level:g}% {limits}", **look(1))
    if curve["value"].min() > 0 and curve["value"].max() > 30 * curve["value"].min():
        log_scale(ax, "x")
    return plot.finish(name, "log-likelihood below its maximum")


def _mark(ax: Axes, steps: pd.DataFrame, label: str, **style: Any) -> np.ndarray:
    """Mark the cumulative hazard -log S of a nonparametric estimate, and return the points, (2, k).

    At an exact time, S is taken halfway up its jump. For an interval it is the value at the end.
    """
    after = steps["survival"].to_numpy()
    level = np.where(steps["start"] == steps["t"], (np.append(1, after[:-1]) + after) / 2, after)
    points = np.stack([steps["t"].to_numpy()[level > 0], -np.log(level[level > 0])])
    style = {"color": INK, "marker": "o", "markersize": 3, "fillstyle": "none", "mew": 0.7, **style}
    ax.plot(*points, linestyle="none", label=label, rasterized=len(level) > 2000, **style)
    return points


def _cumulative(survival: Values) -> Values:
    """Return the cumulative hazard -log S, kept finite and positive for a logarithmic axis."""
    return -np.log(survival.clip(1e-300, 1 - 1e-15))


def _draw_points(
    ax: Axes, fit: Fit, levels: list[tuple[Setting, Data]], use: Setting
) -> np.ndarray:
    """Mark the nonparametric estimates, and return all their times and cumulative hazards."""
    drawn, name = [], fit_axes.estimate_name(fit.data)
    survival = partial(estimates, fit, "survival")
    if levels:
        each = [observed(rows, partial(survival, covariates=at)) for at, rows in levels]
    elif use:
        drawn, each = [_mark(ax, _carried(fit, use), f"{name}, carried here")], []
    else:
        drawn = [_mark(ax, observed(fit.data, survival), name)]
        own = _own_records(fit)
        each = [observed(rows, partial(survival, component=j)) for j, rows in enumerate(own)]
    for j, steps in enumerate(each):
        style = {"color": look(j)["color"], "marker": _MARKERS[j % len(_MARKERS)]}
        drawn.append(_mark(ax, steps, "_nolegend_", **style))
    return np.hstack(drawn)


def _carried(fit: Fit, use: Setting) -> pd.DataFrame:
    """Return the nonparametric survival of all units, with ages converted to the use level.

    The use level is the covariate values ``use``. A unit is given the age at which the cumulative
    hazard there equals its Cox–Snell residual.
    """
    steps = observed(as_data(fit.residuals()), lambda r: np.exp(-r))
    if len(steps):
        for end in ("start", "t"):
            steps[end] = estimates(fit, "quantile", -np.expm1(-steps[end]), None, use)
    return steps[np.isfinite(steps["t"])]


def _own_records(fit: Fit) -> list[Data]:
    """Return each component's lives, censored by the others' failures, if all causes are known."""
    data, system = fits_of(fit).data(0), system_of(fit.model)
    sets, failed = candidates_of(data, system.m), data.omega == EXACT
    # Under a copula, the others' failures would censor informatively.
    competing = system.m > 1 and system.is_series and not (system.masking or system.copula)
    known = (data.omega < LEFT).all() and (sets[failed].sum(1) == 1).all()
    # Right truncation is of the system's life, not a component's.
    if not (competing and known) or is_right_truncated(data):
        return []
    plain = Data.from_arrays(data.t, data.omega, count=data.count, entry=data.entry)
    return [replace(plain, omega=np.where(failed & own, EXACT, RIGHT)) for own in sets.T]


def _add_box(ax: Axes, text: str) -> None:
    """Put a box of text beside the axes if the figure can make room, and else in a corner."""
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
    """Return the text of a probability plot's box: families, estimates and counts of units."""
    data, owners = fit.data, system_of(fit.model).layout.owner
    lines = [f"{name} {value:.5g}" for name, value in fit.params[owners == -1].items()]
    for j, family in enumerate(fit.model.families):
        whose, suffix = (f"{fit.components[j]}: ", f"_{j + 1}") if fit.model.m > 1 else ("", "")
        lines.append(whose + family.name.split("([")[0])  # A spline's knots are left out.
        for name, value in fit.params[owners == j].items():
            short = name if name.startswith("mask_") else name.removesuffix(suffix)
            lines.append(f"  {short} {value:.5g}")
    if len(lines) > _MOST_LINES:
        lines[_MOST_LINES - 1 :] = ["…"]
    running = data.omega == RIGHT
    counts = [f"failures {data.count[~running].sum():,.10g}"]
    if data.candidates is not None and fit.model.m > 1:
        masked = data.count[~running & (candidates_of(data, fit.model.m).sum(1) > 1)].sum()
        counts += [f"  masked {masked:,.10g}"] * bool(masked)
    return "\n".join([*lines, *counts, f"survivors {data.count[running].sum():,.10g}"])
