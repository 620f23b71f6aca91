"""Plots that check a fit."""

from matplotlib.axes import Axes

from masked_reliability.inference.intervals.wald import critical_value
from masked_reliability.inference.nonparametric import nonparametric
from masked_reliability.inference.result import Fit
from masked_reliability.plots.style import axes_for, finish, look, mark
from masked_reliability.plots.ticks import log_ticks


def residuals(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Draw the cumulative hazard of the Cox–Snell residuals, which should follow the diagonal."""
    ax = axes_for(ax, fit, Fit)
    table = fit.residuals()
    x, y = mark(ax, nonparametric(table), "residuals")
    start = table["entry"].min() if "entry" in table else 0
    end = 1.05 * max(x.max(initial=start), start + y.max(initial=0)) or 1
    ax.plot([start, end], [0, end - start], label="a perfect fit", **look(0))
    ax.set(xlim=(0, end), ylim=(0, end))
    return finish(ax, "Cox–Snell residual", "its cumulative hazard")


def profile(
    fit: Fit, name: str, *, level: float = 0.95, side: str = "both", ax: Axes | None = None
) -> Axes:
    """Draw a parameter's profile log-likelihood, and the height that sets its limits."""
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
