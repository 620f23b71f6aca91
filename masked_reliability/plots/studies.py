"""Plots of a Monte Carlo study, and of the table that a sweep returns."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from masked_reliability.plots.style import INK, PLAIN, axes_for, finish, look, shade, subtitle
from masked_reliability.plots.ticks import log_scale
from masked_reliability.reports import printable
from masked_reliability.studies.performance import OF_LIMITS, share
from masked_reliability.studies.study import Judged, Study, check_over, summary_of
from masked_reliability.wording import unknown

_MOST_DRAWN = 2000  # Intervals, beyond which a zip plot is stored as an image and not as lines.
_UNBIASED = ("bias", "relative_bias", "se_error")  # The measures that should be 0.


def _replications(table: pd.DataFrame, name: str, over: str = "converged") -> pd.DataFrame:
    """Return the rows of ``study.to_frame()`` for one parameter and the first interval method.

    Only rows with an estimate are kept, and only converged ones unless ``over`` is "all".
    """
    if name not in (names := list(table["name"].unique())):
        raise ValueError(unknown("parameter or quantity", name, names))
    check_over(over)
    rows = table[(table["name"] == name) & (table["interval"] == table["interval"].iloc[0])]
    rows = rows[rows["estimate"].notna() & ((rows["status"] == "converged") | (over == "all"))]
    if rows.empty:
        raise ValueError("No replication converged, so there is nothing to draw.")
    return rows


def sampling_distribution(study: Study, name: str, *, ax: Axes | None = None) -> Axes:
    """Draw a histogram of the converged estimates of a parameter or quantity.

    Over it is the normal density about the true value, with the median standard error as its
    standard deviation.
    """
    ax = axes_for(ax, study, Study)
    rows = _replications(study.to_frame(), name)
    values, true = rows["estimate"].to_numpy(), rows["true"].iloc[0]
    finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    low, high = np.quantile(finite, [0.25, 0.75])
    ends = max(finite.min(), low - 5 * (high - low)), min(finite.max(), high + 5 * (high - low))
    counts, edges = np.histogram(values, int(np.clip(np.sqrt(len(values)), 8, 40)), ends)
    heights = counts / len(values) / np.diff(edges)
    ax.stairs(heights, edges, fill=True, color=look(0)["color"], alpha=0.4)
    if np.isfinite(true):
        ax.axvline(true, color=INK, linewidth=1, label="true value")
    se = rows["se"].median() if rows["se"].notna().any() else 0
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
    level: float | None = None,
    side: str | None = None,
    method: str | None = None,
    over: str = "converged",
    ax: Axes | None = None,
) -> Axes:
    """Draw the coverage probability of each estimand's intervals, ± 2 Monte Carlo errors."""
    ax = axes_for(ax, study, Study)
    table = summary_of(study, level, method, side, over)
    limits = Judged(*(table.attrs[name] for name in Judged._fields))
    rows, covered = np.arange(len(table)), table["coverage"].to_numpy()
    bars = np.minimum(2 * table["coverage_mcse"].to_numpy(), [covered, 1 - covered])
    ax.errorbar(covered, rows, xerr=bars, fmt="o", color=look(0)["color"], capsize=3)
    ax.axvline(limits.level, linewidth=1, label="nominal", **look(1))
    ax.set_yticks(rows, map(printable, table.index), **PLAIN)
    ax.set_ylim(len(table) - 0.5, -1)
    return finish(ax, f"coverage of {limits}", "")


def intervals(
    study: Study,
    name: str,
    *,
    method: str | None = None,
    level: float | None = None,
    side: str | None = None,
    over: str = "converged",
    ax: Axes | None = None,
) -> Axes:
    """Draw the zip plot: each replication's confidence interval for a parameter or quantity.

    The intervals are ranked by how near they come to missing the true value: by the estimate's
    error, as a fraction of its distance to the limit on the truth's side. So the misses are at the
    top, and should begin at the nominal level. If most lie on one side, the limits are off centre.
    Replications without limits count as misses, and leave a gap above them. The options are those
    of `Study.summary`.
    """
    ax = axes_for(ax, study, Study, (6, 4.6))
    table = study.to_frame(level, method, side=side)
    rows = _replications(table, name, over)
    limits = Judged(rows["interval"].iloc[0], table.attrs["level"], table.attrs["side"])
    true = rows["true"].iloc[0]
    estimate, lower, upper = rows[["estimate", "lower", "upper"]].to_numpy().T
    missing = np.isnan(lower) | np.isnan(upper)
    if not np.isfinite(true) or missing.all():
        lacking = f"{limits.method} limits" if missing.all() else "finite true value"
        raise ValueError(f"This study has no {lacking} for {name}, so there is nothing to judge.")
    covers = (lower <= true) & (true <= upper)
    with np.errstate(all="ignore"):
        reaches = {"lower": lower - estimate, "upper": upper - estimate}
        asked = [reach for end, reach in reaches.items() if limits.side in ("both", end)]
        nearness = np.max((true - estimate) / asked, 0)
    centile = 100 * (np.lexsort([nearness, ~covers, missing]).argsort() + 0.5) / len(rows)

    # The longest intervals, and open ends, run off the axes.
    ends = np.concatenate([lower, upper, estimate])
    left, right = np.quantile(np.append(ends[np.isfinite(ends)], true), [0.01, 0.99])
    left, right = min(left, true), max(right, true)
    on_log = left > 0 and right > 30 * left
    room = 0.05 * (right - left) or 1
    left, right = (left / 1.3, 1.3 * right) if on_log else (left - room, right + room)
    style = {"linewidth": np.clip(150 / len(rows), 0.3, 2), "rasterized": len(rows) > _MOST_DRAWN}
    for j, (label, chosen) in enumerate({"covers": covers, "misses": ~covers & ~missing}.items()):
        drawn = np.clip([lower[chosen], upper[chosen]], left, right)
        ax.hlines(centile[chosen], *drawn, color=look(j)["color"], **style)
        ax.plot([], [], color=look(j)["color"], label=f"{label} ({chosen.sum()})")
    if missing.any():
        ax.plot([], [], " ", label=f"no limits ({missing.sum()})")
    ax.axvline(true, color=INK, linewidth=1, label="true value")
    ax.axhline(100 * limits.level, color=INK, linewidth=1, linestyle="--", label="nominal")
    if on_log:
        log_scale(ax, "x")
    ax.set(xlim=(left, right), ylim=(0, 100))
    found = share(covers)
    title = f"{limits} cover {100 * found.value:.1f}% (Monte Carlo error {100 * found.mcse:.1f})"
    subtitle(ax, title)
    return finish(ax, name, "centile, by nearness to a miss", below=True)


def sweep(
    table: pd.DataFrame, measure: str, *, x: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a measure from the table of `mr.sweep` against the factor ``x``, such as ``"n"``.

    There is a line for each estimator, interval method, parameter and other setting that varies in
    the table, so select its rows first, as in ``table[table["parameter"] == "B10"]``. Bands reach
    two Monte Carlo standard errors either side. By default ``x`` is the first setting that varies.
    """
    ax = axes_for(ax, table, pd.DataFrame)
    if "parameter" not in table or table.empty:
        raise ValueError("This plot takes some rows of the table from mr.sweep, with its columns.")
    settings = [*table.columns[: list(table.columns).index("parameter")], "estimator", "prior"]
    factors = [name for name in settings if name in table and table[name].nunique(dropna=False) > 1]
    x = (factors or ["n"])[0] if x is None else x
    if measure not in (measures := table.select_dtypes("number").columns):
        raise ValueError(unknown("measure", measure, [m for m in measures if "_mcse" not in m]))
    if x not in table:
        raise ValueError(unknown("factor", x, factors))
    # A bias is the same for every interval method, and a test's power for every parameter too.
    within = ["parameter"] * (measure != "lr_power") + ["interval"] * (measure in OF_LIMITS)
    within = [name for name in within if name in table]
    # A setting that x determines, as the true value determines theta, gets no line of its own.
    at_each_x = table.groupby(x, dropna=False)
    varying = [name for name in factors + within if at_each_x[name].nunique(dropna=False).max() > 1]
    rows = table.drop_duplicates([*varying, x])
    numeric = pd.api.types.is_numeric_dtype(rows[x]) and rows[x].notna().all()
    places, levels = pd.factorize(rows[x], use_na_sentinel=False)
    rows = rows.assign(place=rows[x] if numeric else places).sort_values("place", kind="stable")
    lines = rows.groupby(varying or [0 * places], sort=False, dropna=False)
    for j, (key, line) in enumerate(each for each in lines if each[1][measure].notna().any()):
        reach = 2 * line.get(f"{measure}_mcse", 0)
        low, high = line[measure] - reach, line[measure] + reach
        if measure in ("coverage", "below", "above", "lr_power"):  # These are probabilities.
            low, high = low.clip(0, 1), high.clip(0, 1)
        shade(ax, line["place"], low, high, j)
        pairs = zip(varying, key, strict=False)
        label = ", ".join(v if isinstance(v, str) else f"{k} {v}" for k, v in pairs) or "_nolegend_"
        ax.plot(line["place"], line[measure], marker="o", markersize=3, label=label, **look(j))
    if measure == "coverage" and "level" in table.attrs:
        ax.axhline(table.attrs["level"], color=INK, linewidth=0.8, label="nominal")
    if measure in _UNBIASED:
        ax.axhline(0, color=INK, linewidth=0.8)
    if not numeric:
        ax.set_xticks(range(len(levels)), [printable(str(level)) for level in levels], **PLAIN)
    elif len(levels) > 2 and 0 < 10 * levels.min() <= levels.max():
        log_scale(ax, "x")
    same = [table[name].iloc[0] for name in within if table[name].nunique() == 1]
    subtitle(ax, ", ".join(same))
    return finish(ax, x, measure.replace("_", " "), below=len(ax.lines) > 5)
