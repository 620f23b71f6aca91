"""The look of every plot. Lines differ in dash as well as colour, so that none relies on colour."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.transforms import offset_copy
from numpy.typing import ArrayLike

from masked_reliability.reports import printable

# Okabe and Ito's palette for colour-blind readers, without its faint yellow.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
INK = "#333333"
SIZE = 5.5, 3.7  # of a new figure, in inches
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # A $ in a name is not math.


def look(j: int | None) -> dict[str, Any]:
    """Return the colour and dash of curve ``j``. None gives the system's, a heavier line."""
    if j is None:
        return {"color": INK, "linestyle": "-", "linewidth": 2}
    return {"color": _COLOURS[j % len(_COLOURS)], "linestyle": _DASHES[j % len(_DASHES)]}


def axes_for(
    ax: Axes | None, subject: object, kind: type, size: tuple[float, float] = SIZE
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
    return ax


def subtitle(ax: Axes, text: str) -> None:
    """Put a small title at the top left of the axes."""
    ax.set_title(printable(text), loc="left", fontsize="small", **PLAIN)


def shade(ax: Axes, x: ArrayLike, lower: ArrayLike, upper: ArrayLike, j: int | None) -> None:
    """Fill the band between two curves faintly, in the colour of curve ``j``."""
    ax.fill_between(x, lower, upper, color=look(j)["color"], alpha=0.16, lw=0)


def has_room(ax: Axes) -> bool:
    """Say whether the figure has a layout engine, which makes room for text outside the axes."""
    return ax.figure.figure.get_layout_engine() is not None


def finish(ax: Axes, x: str, y: str, title: str | None = None, below: bool = False) -> Axes:
    """Label the axes, and add a legend with this ``title``, inside the axes or ``below`` them."""
    ax.set_xlabel(printable(x), **PLAIN)
    ax.set_ylabel(printable(y), **PLAIN)
    # Matplotlib's own legend would skip a name that starts with an underscore.
    shown = [a for a in (*ax.lines, *ax.collections) if not str(a.get_label()).startswith("_child")]
    shown = [artist for artist in shown if artist.get_label() != "_nolegend_"]
    if not shown:
        return ax
    labels = [str(artist.get_label()) for artist in shown]
    style: dict[str, Any] = {"fontsize": "small", "title_fontsize": "small", "frameon": False}
    style |= {"alignment": "left", "ncols": 1 + (len(shown) - 1) // 8}
    if below and has_room(ax):
        under = offset_copy(ax.transAxes, ax.figure.figure, y=-32, units="points")
        style |= {"loc": "upper left", "bbox_to_anchor": (0, 0), "bbox_transform": under}
        # Three columns of long labels would run off the figure, and one would squash the axes.
        style["ncols"] = 3 if max(map(len, labels)) <= 16 else 2
    legend = ax.legend(shown, ["-"] * len(shown), title=title, **style)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=printable(label), **PLAIN)
    return ax
