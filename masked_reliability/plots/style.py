"""The look of every plot. Lines differ in dash as well as colour, so that none relies on colour."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.transforms import offset_copy

from masked_reliability.inference.result import Fit
from masked_reliability.io.tables.captions import time_unit
from masked_reliability.reports import printable
from masked_reliability.wording import listed, method_in_words

# Okabe and Ito's palette for colour-blind readers, without its faint yellow.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
INK = "#333333"
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # A $ in a name is not math.


def look(j: int | None) -> dict[str, Any]:
    """Return the colour and dash of curve ``j``. None gives the system's, a heavier line."""
    if j is None:
        return {"color": INK, "linestyle": "-", "linewidth": 2}
    return {"color": _COLOURS[j % len(_COLOURS)], "linestyle": _DASHES[j % len(_DASHES)]}


def axes_for(
    ax: Axes | None, subject: object, kind: type, size: tuple[float, float] = (5.5, 3.7)
) -> Axes:
    """Check that ``subject`` is of the type ``kind``, and return ``ax``, or new axes, styled."""
    if not isinstance(subject, kind):
        raise TypeError(f"This plot takes a {kind.__name__}, not {type(subject).__name__}.")
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="0.92", linewidth=0.6)
    ax.set_axisbelow(True)
    if isinstance(subject, Fit) and not subject.converged:
        ax.set_title(f"verdict: {subject.status}", loc="right", fontsize="small")
    return ax


def subtitle(ax: Axes, covariates: str) -> None:
    """Title the axes with the covariate values at which the plot is drawn, if there are any."""
    if covariates:
        ax.set_title(printable(f"at {covariates}"), loc="left", fontsize="small", **PLAIN)


def shown_limits(table: pd.DataFrame, side: str) -> list[pd.Series]:
    """Return the ends of a band. A one-sided band runs from its limit to the estimate."""
    return [table[end if side in ("both", end) else "estimate"] for end in ("lower", "upper")]


def mark(ax: Axes, steps: pd.DataFrame, label: str, **style: Any) -> np.ndarray:
    """Mark the cumulative hazard -log S of a nonparametric estimate, and return the points, (2, k).

    At an exact time, S is taken halfway up its jump. For an interval it is the value at the end.
    """
    after = steps["survival"].to_numpy()
    level = np.where(steps["start"] == steps["t"], (np.append(1, after[:-1]) + after) / 2, after)
    points = np.stack([steps["t"].to_numpy()[level > 0], -np.log(level[level > 0])])
    style = {"color": INK, "marker": "o", "markersize": 3, "fillstyle": "none", "mew": 0.7, **style}
    ax.plot(*points, linestyle="none", label=label, rasterized=len(level) > 2000, **style)
    return points


def band(
    ax: Axes, x: np.ndarray, table: pd.DataFrame, label: str, j: int | None, side: str = "both"
) -> None:
    """Draw the ``estimate`` of a table in the look of curve ``j``, within its confidence band."""
    lower, upper = shown_limits(table, side)
    ax.fill_between(x, lower, upper, color=look(j)["color"], alpha=0.16, lw=0)
    ax.plot(x, table["estimate"], label=label, **look(j))


def has_room(ax: Axes) -> bool:
    """Say whether the figure has a layout engine, which makes room for text outside the axes."""
    return ax.figure.figure.get_layout_engine() is not None


def finish(ax: Axes, x: str, y: str, title: str | None = None, below: bool = False) -> Axes:
    """Label the axes and add a legend with this ``title``. No label is parsed as mathematics."""
    ax.set_xlabel(printable(x), **PLAIN)
    ax.set_ylabel(printable(y), **PLAIN)
    # Matplotlib's own legend would skip a name that starts with an underscore.
    shown = [a for a in (*ax.lines, *ax.collections) if not str(a.get_label()).startswith("_child")]
    shown = [artist for artist in shown if artist.get_label() != "_nolegend_"]
    if shown:
        place: dict[str, Any] = {"ncols": 1 + (len(shown) - 1) // 8}
        if below and has_room(ax):
            under = offset_copy(ax.transAxes, ax.figure.figure, y=-32, units="points")
            # Three columns of long labels would run off the figure, and one would squash the axes.
            longest = max(len(str(artist.get_label())) for artist in shown)
            columns = 3 if longest <= 16 else 2
            place = {"ncols": columns, "loc": "upper left", "bbox_to_anchor": (0, 0)}
            place["bbox_transform"] = under
        legend = ax.legend(
            shown,
            ["-"] * len(shown),
            title=title,
            frameon=False,
            alignment="left",
            fontsize="small",
            title_fontsize="small",
            **place,
        )
        for text, artist in zip(legend.get_texts(), shown, strict=True):
            text.set(text=printable(str(artist.get_label())), **PLAIN)
    return ax


def limits_title(
    level: float, tables: list[pd.DataFrame], side: str = "both", kind: str = "pointwise {} limits"
) -> str | None:
    """Return the title of a legend, which says what the bands are, or None if there are none.

    The names of the interval methods that made the tables fill the gap in ``kind``.
    """
    methods = dict.fromkeys(t.attrs["method"] for t in tables if t["lower"].notna().any())
    words = kind.format(method_in_words(listed(methods)))
    return f"with {100 * level:g}%{f' {side}' * (side != 'both')} {words}" if methods else None


def timed(label: str, fit: Fit) -> str:
    """Add the unit of time to the label of an axis."""
    unit = time_unit(fit.data)
    return f"{label} ({unit})" if unit else label
