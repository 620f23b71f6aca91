"""The look of every plot. Lines differ in dash as well as colour, so that none relies on colour."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from masked_reliability.inference.result import Fit
from masked_reliability.tables.reports import printable

# Okabe and Ito's palette for colour-blind readers, without its faint yellow.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
INK = "#333333"


def look(j: int) -> dict[str, Any]:
    """Return the colour and dash of series ``j``."""
    return {"color": _COLOURS[j % len(_COLOURS)], "linestyle": _DASHES[j % len(_DASHES)]}


def axes_for(ax: Axes | None, subject: Any, kind: type) -> Axes:
    """Check what is to be drawn, and return the axes to draw it on."""
    if not isinstance(subject, kind):
        raise TypeError(f"This plot takes a {kind.__name__}, not {type(subject).__name__}.")
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(5.5, 3.7), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="0.92", linewidth=0.6)
    ax.set_axisbelow(True)
    if isinstance(subject, Fit) and not subject.converged:
        ax.set_title(f"verdict: {subject.status}", loc="right", fontsize="small")
    return ax


def band(ax: Axes, x: Any, table: pd.DataFrame, label: str, j: int) -> None:
    """Draw an estimate within its limits."""
    ax.fill_between(x, table["lower"], table["upper"], color=look(j)["color"], alpha=0.16, lw=0)
    ax.plot(x, table["estimate"], label=label, **look(j))


def finish(ax: Axes, x: str, y: str, title: str | None = None) -> Axes:
    """Label the axes and add a legend. Names stay text, whatever signs they hold."""
    plain: dict[str, Any] = {"parse_math": False, "usetex": False}
    ax.set_xlabel(printable(x), **plain)
    ax.set_ylabel(printable(y), **plain)
    # Matplotlib's own legend would skip a name that starts with an underscore.
    shown = [a for a in (*ax.lines, *ax.collections) if not str(a.get_label()).startswith("_child")]
    shown = [artist for artist in shown if artist.get_label() != "_nolegend_"]
    if shown:
        columns = 1 + (len(shown) - 1) // 8
        legend = ax.legend(
            shown,
            ["-"] * len(shown),
            title=title,
            ncols=columns,
            frameon=False,
            alignment="left",
            fontsize="small",
            title_fontsize="small",
        )
        for text, artist in zip(legend.get_texts(), shown, strict=True):
            text.set(text=printable(str(artist.get_label())), **plain)
    return ax


def limits_title(level: float, table: pd.DataFrame) -> str | None:
    """Say what the bands are, if there are any."""
    return f"with {100 * level:g}% pointwise limits" if table["lower"].notna().any() else None
