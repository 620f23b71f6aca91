"""Plots of a Monte Carlo study."""

import numpy as np
from matplotlib.axes import Axes

from masked_reliability.plots.style import INK, axes_for, finish, look
from masked_reliability.studies.study import Study
from masked_reliability.wording import unknown


def sampling_distribution(study: Study, name: str, *, ax: Axes | None = None) -> Axes:
    """Draw a parameter's converged estimates, and the normal law that their errors claim."""
    ax = axes_for(ax, study, Study)
    if name not in study.model.param_names:
        raise ValueError(unknown("parameter", name, study.model.param_names))
    i = study.model.param_names.index(name)
    values, true = study.estimates[study.converged, i], study.true[i]
    if not len(values):
        raise ValueError("No replication converged, so there is nothing to draw.")
    low, high = np.quantile(values, [0.25, 0.75])
    ends = max(values.min(), low - 5 * (high - low)), min(values.max(), high + 5 * (high - low))
    counts, edges = np.histogram(values, int(np.clip(np.sqrt(len(values)), 8, 40)), ends)
    ax.stairs(
        counts / len(values) / np.diff(edges), edges, fill=True, color=look(0)["color"], alpha=0.4
    )
    if np.isfinite(true):
        ax.axvline(true, color=INK, linewidth=1, label="true value")
    se = np.median(study.se[study.converged, i])
    if np.isfinite(true) and se > 0:
        x = np.linspace(edges[0], edges[-1], 200)
        normal = np.exp(-(((x - true) / se) ** 2) / 2) / (se * np.sqrt(2 * np.pi))
        ax.plot(x, normal, label="normal, median se", **look(1))
    ax.margins(y=0.3)
    beyond = len(values) - counts.sum()
    return finish(ax, name + f" ({beyond} more lie beyond)" * bool(beyond), "density")


def coverage(
    study: Study,
    *,
    level: float = 0.95,
    side: str = "both",
    method: str = "wald",
    ax: Axes | None = None,
) -> Axes:
    """Draw each parameter's coverage, with bars of two Monte Carlo standard errors."""
    ax = axes_for(ax, study, Study)
    table = study.summary(level, method, side=side)
    rows = np.arange(len(table))
    ax.errorbar(
        table["coverage"],
        rows,
        xerr=2 * table["coverage_mcse"],
        fmt="o",
        color=look(0)["color"],
        capsize=3,
    )
    ax.axvline(level, linewidth=1, label="nominal", **look(1))
    ax.set_yticks(rows, table.index, parse_math=False)
    ax.set_ylim(len(table) - 0.5, -1)
    limits = "intervals" if side == "both" else f"{side} limits"
    return finish(ax, f"coverage of {100 * level:g}% {method} {limits}", "")
