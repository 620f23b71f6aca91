"""Plots that check a fit."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from masked_reliability.data.records import as_data
from masked_reliability.inference.intervals.records import critical_value
from masked_reliability.inference.nonparametric import nonparametric, truncation_window
from masked_reliability.inference.result import Fit
from masked_reliability.plots.style import axes_for, finish, look, mark
from masked_reliability.plots.ticks import log_ticks


def residual_survival(fit: Fit) -> tuple[pd.DataFrame, float]:
    """Return the nonparametric survival of the Cox–Snell residuals, and their least entry value.

    Under truncation the estimate is conditional on a range of residuals, so it is rescaled to equal
    exp(-r), the survival under a correct model, at both ends of that range.
    """
    data = as_data(fit.residuals())
    steps, (first, last) = nonparametric(data), truncation_window(data)
    steps["survival"] = np.exp(-last) + (np.exp(-first) - np.exp(-last)) * steps["survival"]
    return steps, first


def residuals(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Draw the cumulative hazard of the Cox–Snell residuals, which should follow the diagonal."""
    ax = axes_for(ax, fit, Fit)
    steps, start = residual_survival(fit)
    x, y = mark(ax, steps.assign(survival=steps["survival"] * np.exp(start)), "residuals")
    end = 1.05 * max(x.max(initial=start), start + y.max(initial=0)) or 1
    ax.plot([start, end], [0, end - start], label="a perfect fit", **look(0))
    ax.set(xlim=(0, end), ylim=(0, end))
    return finish(ax, "Cox–Snell residual", "its cumulative hazard")


def profile(
    fit: Fit, name: str, *, level: float = 0.95, side: str = "both", ax: Axes | None = None
) -> Axes:
    """Draw a parameter's profile log-likelihood, and the cut-off for its confidence limits."""
    ax = axes_for(ax, fit, Fit)
    cut = -(critical_value(level, side) ** 2) / 2
    curve = fit.profile(name, level=1 - (1 - level) / 10, side=side)
    ax.plot(curve["value"], curve["loglik"] - fit.loglik, label="profile", **look(0))
    limits = "limits" if side == "both" else f"{side} limit"
    ax.axhline(cut, linewidth=1, label=f"{100 * level:g}% {limits}", **look(1))
    if curve["value"].min() > 0 and curve["value"].max() > 30 * curve["value"].min():
        ax.set_xscale("log")
        log_ticks(ax.xaxis)
    return finish(ax, name, "log-likelihood below its maximum")
