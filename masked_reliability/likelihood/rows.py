"""The types of row that the likelihood takes. Every field has the rows on its last axis.

A field that the data do not need is None, and then costs nothing.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from masked_reliability.data.validation import is_traced
from masked_reliability.numerics.lanes import namespace

MARKS = ("candidates", "sets")
"""The fields that are boolean."""


class Exact(NamedTuple):
    """Failures at known times."""

    y: Any  # (n,) log time
    weight: Any  # (n,)
    x: Any  # (q, n)
    candidates: Any = None  # (m, n) the causes that count
    sets: Any = None  # (m, n) the recorded sets, under a masking law
    log_odds: Any = None  # (m, n) a known factor on each cause
    states: Any = None  # (4, m, n) stacked `States`


class Running(NamedTuple):
    """Right-censored rows. A late entry is one of negative weight."""

    y: Any
    weight: Any
    x: Any
    states: Any = None


class Windows(NamedTuple):
    """Left- and interval-censored rows: for each window, counts in k cells by candidate set.

    Holding the span, and not the start, keeps a narrow window's width exact.
    """

    y: Any  # (w,) the log time of its end
    span: Any  # (w,) log(end / start), infinite if it starts at zero
    weight: Any  # (k, w)
    x: Any  # (q, w)
    candidates: Any = None  # (m, k, w), as are the next two
    sets: Any = None
    log_odds: Any = None
    states: Any = None  # (4, m, pieces, w)
    pieces: Any = None  # (2, pieces, w) the log of each one's end over the window's, and its span


class Packed(NamedTuple):
    """The rows of each type, or None if there can be none."""

    exact: Exact | None
    running: Running | None
    windows: Windows | None
    entries: Running | None = None  # Known ones join the running rows.

    def present(self) -> list[Any]:
        """Return the types of which there can be rows."""
        return [rows for rows in self if rows is not None]


def array_module(tree: Any) -> Any:
    """Return NumPy if every value is known, which spares a compilation, and JAX otherwise."""
    return jnp if is_traced(tree) else np


def as_exact(rows: Windows) -> Exact:
    """Treat each cell of some windows as a failure at its window's end, without states."""
    xp, depth = namespace(rows.y), len(rows.weight)
    cells = (rows.candidates, rows.sets, rows.log_odds)
    flat = (None if a is None else a.reshape(len(a), -1) for a in cells)
    return Exact(xp.tile(rows.y, depth), rows.weight.ravel(), xp.tile(rows.x, (1, depth)), *flat)


def select(rows: Any, which: Any) -> Any:
    """Index the last axis of every field."""
    return rows._make(None if field is None else field[..., which] for field in rows)


def as_type(tree: Any, dtype: Any) -> Any:
    """Give the real-valued arrays this type."""
    return jax.tree.map(
        lambda a: jnp.asarray(a, dtype) if jnp.issubdtype(jnp.result_type(a), jnp.floating) else a,
        tree,
    )
