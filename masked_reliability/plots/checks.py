"""Plots that check a fit."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, NullLocator

from masked_reliability.inference.nonparametric import nonparametric
from masked_reliability.inference.result import Fit
from masked_reliability.inference.wald import critical_value
from masked_reliability.plots.lives import last_time, observed
from masked_reliability.plots.style import INK, axes_for, band, finish, limits_title, look

_PERCENTS = np.array([1e-4, 1e-3, 0.01, 0.1, 0.3, 1, 3, 10, 30, 63.2, 90, 99.9])


def _points(ax: Axes, steps: pd.DataFrame, label: str) -> tuple[np.ndarray, np.ndarray]:
    """Mark a nonparametric cumulative hazard: halfway up a jump, or at the end of an interval."""
    after = steps["survival"].to_numpy()
    level = np.where(steps["start"] == steps["t"], (np.append(1, after[:-1]) + after) / 2, after)
    x, y = steps["t"].to_numpy()[level > 0], -np.log(level[level > 0])
    ax.plot(
        x,
        y,
        "o",
        color=INK,
        markersize=3,
        fillstyle="none",
        mew=0.7,
        label=label,
        rasterized=len(x) > 2000,
    )
    return x, y


def weibull_probability(fit: Fit, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Draw the data and the fit on Weibull paper, where a Weibull law is a straight line."""
    if isinstance(fit, Fit) and fit.model.covariates:
        raise ValueError("Units with different covariates share no line. Use plots.residuals.")
    ax = axes_for(ax, fit, Fit)
    x, y = _points(ax, *observed(fit))
    t = np.geomspace(x.min(initial=last_time(fit) / 3) / 1.5, 1.2 * last_time(fit), 200)
    with np.errstate(divide="ignore"):
        table = -np.log(fit.survival(t, level=level).clip(upper=1 - 1e-15))
    band(ax, t, table, "fit", 0)
    ax.set(xscale="log", yscale="log")
    ax.set_yticks(-np.log1p(-_PERCENTS / 100), [f"{percent:g}" for percent in _PERCENTS])
    ax.yaxis.set_minor_locator(NullLocator())
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.set(xlim=(t[0], t[-1]), ylim=(y.min(initial=0.1) / 2.5, 2.5 * y.max(initial=0.1)))
    return finish(ax, "time", "failed, %", limits_title(level, table))


def residuals(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Draw the cumulative hazard of the Cox–Snell residuals, which should follow the diagonal."""
    ax = axes_for(ax, fit, Fit)
    table = fit.residuals()
    x, y = _points(ax, nonparametric(table), "residuals")
    start = table["entry"].min() if "entry" in table else 0
    end = 1.05 * max(x.max(initial=start), start + y.max(initial=0)) or 1
    ax.plot([start, end], [0, end - start], label="a perfect fit", **look(0))
    ax.set(xlim=(0, end), ylim=(0, end))
    return finish(ax, "Cox–Snell residual", "its cumulative hazard")


def profile(fit: Fit, name: str, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Draw a parameter's profile log-likelihood, and the height that sets its limits."""
    ax = axes_for(ax, fit, Fit)
    cut = -(critical_value(level) ** 2) / 2
    curve = fit.profile(name, level=1 - (1 - level) / 10)
    ax.plot(curve["value"], curve["loglik"] - fit.loglik, label="profile", **look(0))
    ax.axhline(cut, linewidth=1, label=f"{100 * level:g}% limits", **look(1))
    if curve["value"].min() > 0 and curve["value"].max() > 30 * curve["value"].min():
        ax.set_xscale("log")
    return finish(ax, name, "log-likelihood below its maximum")
