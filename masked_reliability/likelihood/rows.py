"""The types of row that the likelihood takes. Every field has the rows on its last axis.

There are n rows, m components and q covariates. A field that the data do not need is None, and
then costs nothing. Data are *known* if their values are at hand, and *traced* if they are JAX's
placeholders, as under ``jit``. Known rows hold NumPy arrays until they enter compiled code.
"""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from masked_reliability.arrays import AnyArray
from masked_reliability.numerics.lanes import namespace

MARKS = ("candidates", "sets")
"""The fields that are boolean."""


class Exact(NamedTuple):
    """Failures at known times."""

    y: Array  # (n,) the log time
    weight: Any  # (n,) the number of units
    x: Array  # (q, n) the covariates
    candidates: Any = None  # (m, n) the components that may have been the cause
    sets: Any = None  # (m, n) the recorded candidate sets, under a masking law
    log_odds: Any = None  # (m, n) log π(c | j), under a masking law that is fully known
    states: Any = None  # (4, m, n) what is known of each component: see `findings.States`


class Running(NamedTuple):
    """Right-censored rows, and left truncation as rows at the entry age with negative weight."""

    y: Array
    weight: Any
    x: Array
    states: Any = None


class Windows(NamedTuple):
    """Left- and interval-censored rows: failures within w intervals (*windows*), (start, end].

    Each window has k *cells*, each of which counts the failures that have one candidate set.
    Holding log(end / start), and not the start, keeps a narrow window's width exact.
    """

    y: Array  # (w,) the log time of its end
    span: Array  # (w,) log(end / start), infinite if it starts at zero
    weight: Any  # (k, w)
    x: Array  # (q, w)
    candidates: Any = None  # (m, k, w), as are the next two
    sets: Any = None
    log_odds: Any = None
    states: Any = None  # (4, m, pieces, w)
    pieces: Any = None  # (2, pieces, w) log(a piece's end / the window's end), and the piece's span


class Truncations(Windows):
    """The intervals (entry, u] of units right-truncated at age u, with negative weights.

    Such a unit's likelihood is divided by S(entry) - S(u), its chance of being in the data.
    """

    __slots__ = ()


T = TypeVar("T")


class Packed(NamedTuple):
    """A data set's rows grouped by type for the likelihood, with None for an absent type."""

    exact: Exact | None
    running: Running | None
    windows: Windows | None
    entries: Running | None = None  # Late entries. Where the data are known, they join `running`.
    truncations: Truncations | None = None

    def present(self) -> list[Any]:
        """Return the groups of rows (exact, right-censored and so on) that are not None."""
        return [rows for rows in self if rows is not None]

    def without_divisors(self) -> "Packed":
        """Return the rows without the terms for left and right truncation."""
        return self._replace(entries=None, truncations=None)


def as_exact(rows: Windows) -> Exact:
    """Treat censored failures as exact at their intervals' ends, a row for each candidate set.

    The components' states are dropped.
    """
    xp, depth = namespace(rows.y), len(rows.weight)
    cells = (rows.candidates, rows.sets, rows.log_odds)
    flat = (None if a is None else a.reshape(len(a), -1) for a in cells)
    return Exact(xp.tile(rows.y, depth), rows.weight.ravel(), xp.tile(rows.x, (1, depth)), *flat)


def select(rows: T, which: AnyArray | slice | None) -> T:
    """Return the rows that ``which`` picks, by indexing the last axis of every field."""
    return jax.tree.map(lambda field: field[..., which], rows)


def as_type(tree: T, dtype: DTypeLike) -> T:
    """Give the real-valued arrays of a pytree this type."""
    return jax.tree.map(
        lambda a: jnp.asarray(a, dtype) if jnp.issubdtype(jnp.result_type(a), jnp.floating) else a,
        tree,
    )
