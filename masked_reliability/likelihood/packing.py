"""Data rearranged for the likelihood: rows on the last axis, and each window only once."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.data.records import Data
from masked_reliability.data.rows import EXACT, INTERVAL, LEFT, RIGHT
from masked_reliability.data.validation import is_traced
from masked_reliability.numerics.logspace import quick_log
from masked_reliability.systems.system import System

_CELLS = 8  # Candidate sets held for each window. A window with more is repeated.
_ENUMERATED = 6  # Up to this many components, traced rows are tallied over all candidate sets.


class Points(NamedTuple):
    """Exact and right-censored rows. An entry is a right-censored row of negative weight."""

    y: Array  # (n,) log time
    weight: Array  # (n,)
    failed: Array  # (n,)
    candidates: Array | None  # (m, n)
    x: Array  # (q, n)


class Windows(NamedTuple):
    """Left- and interval-censored rows: for each window, counts by candidate set."""

    top: Array  # (w,)
    span: Array  # (w,)
    weight: Array  # (k, w)
    candidates: Array | None  # (m, k, w)
    x: Array  # (q, w)


class Packed(NamedTuple):
    """Both kinds of rows. ``used`` counts the real ones of each, where they are padded."""

    points: Points
    windows: Windows | None
    used: tuple[Any, Any] = (None, None)


def array_module(tree: Any) -> Any:
    """Return NumPy if every value is known, which spares a compilation, and JAX otherwise."""
    return jnp if is_traced(tree) else np


def has_windows(data: Data) -> bool:
    """Say whether left- or interval-censored rows may occur."""
    return bool(data._kinds & {LEFT, INTERVAL})


def split_rows(system: System, data: Data) -> tuple[Points, Windows, Points | None]:
    """Return every row as a point, a window and an entry, with zero weight where it is not one."""
    xp = array_module(data)
    t, omega, count = xp.asarray(data.t), xp.asarray(data.omega), xp.asarray(data.count)
    x = (
        xp.stack([data.covariates[c] for c in system.covariates])
        if system.covariates
        else t[None][:0]
    )
    candidates = None if data.candidates is None else xp.asarray(data.candidates).T
    upper = t if data.t_upper is None else xp.where(omega == INTERVAL, data.t_upper, t)
    if INTERVAL in data._kinds:
        omega = xp.where(xp.isposinf(upper), RIGHT, omega)
        omega = xp.where((omega == INTERVAL) & (upper == t), EXACT, omega)
    point = (omega == EXACT) | ((omega == RIGHT) & (t != 0))
    # A row that plays no part borrows a time from one that does, so that every law is finite there.
    spare = (t if data.t_upper is None else xp.where(xp.isfinite(upper), upper, t)).max()
    spare = xp.where(spare > 0, spare, 1)
    y = (np.log if xp is np else quick_log)(xp.where(point, t, spare))
    points = Points(y, xp.where(point, count, 0), omega == EXACT, candidates, x)

    entries = None
    if data.entry is not None:
        late = data.entry != 0
        y = xp.log(xp.where(late, data.entry, spare))
        entries = Points(y, xp.where(late, -count, 0), xp.zeros_like(late), candidates, x)
    if not has_windows(data):
        return points, Windows(y[:0], y[:0], y[None, :0], None, x[:, :0]), entries

    window = (omega != EXACT) & (omega != RIGHT)
    end = xp.where(window, upper, spare)
    start = xp.where(omega == INTERVAL, t, 0)
    if data.entry is not None:
        start = xp.where(window & (data.entry > start), data.entry, start)
    span = xp.where(start == 0, xp.inf, xp.log1p((end - start) / xp.where(start == 0, 1, start)))
    cells = None if candidates is None else candidates[:, None]
    return points, Windows(xp.log(end), span, xp.where(window, count, 0)[None], cells, x), entries


def pack(system: System, data: Data, *, use_slots: bool = False) -> Packed:
    """Pack rows. Known ones are merged and padded to a few sizes, so that new data seldom compile.

    ``use_slots`` merges traced rows too. That keeps values right but not derivatives in the data.
    """
    if use_slots and data._slots and is_traced(data):
        return _pack_slots(system, data)
    points, windows, entries = split_rows(system, data)
    xp = array_module(data)
    if entries is not None:
        points = jax.tree.map(lambda *pair: xp.concatenate(pair, -1), points, entries)
    if xp is jnp:
        return Packed(points, windows if has_windows(data) else None)
    if not points.weight.all():
        points = select(points, np.flatnonzero(points.weight) if points.weight.any() else [0])
    used = len(points.y)
    if not windows.weight.any():
        return Packed(padded(points, _capacity(used, 4096)), None, (used, None))
    windows = _merged(select(windows, np.flatnonzero(windows.weight[0])))
    return Packed(
        padded(points, _capacity(used, 4096)),
        padded(windows, _capacity(len(windows.top), 256)),
        (used, len(windows.top)),
    )


def trimmed(packed: Packed) -> Packed:
    """Cut known rows down to a power of two, since reverse mode needs a loop of fixed length."""
    kinds: list[Any] = [
        rows if used is None else select(rows, slice(1 << max(used - 1, 1).bit_length()))
        for rows, used in zip(packed[:2], packed.used, strict=True)
    ]
    return Packed(*kinds)


def select(rows: Any, which: Any) -> Any:
    """Index the last axis of every field."""
    return rows._make(None if field is None else field[..., which] for field in rows)


def as_type(packed: Any, dtype: Any) -> Any:
    """Give the real-valued fields this type."""
    return jax.tree.map(
        lambda a: jnp.asarray(a, dtype) if jnp.issubdtype(jnp.result_type(a), jnp.floating) else a,
        packed,
    )


def with_slots(system: System, data: Data) -> Data:
    """Mark the known rows that share a window, so that traced counts can reweight them cheaply."""
    windows = split_rows(system, data)[1]
    rows = np.flatnonzero(windows.weight[0])
    slot = np.full(len(data), -1, np.int32)
    if len(rows):
        slot[rows] = _distinct(np.vstack([windows.top, windows.span, windows.x])[:, rows])[1]
    slots = int(slot.max()) + 1
    kinds = data._kinds | {EXACT}  # Right-censored rows have no slot here, so they stay points.
    return replace(data, _slot=slot, _slots=slots if slots * 4 < len(data) else 0, _kinds=kinds)


def _capacity(rows: int, least: int) -> int:
    while least < rows:
        least *= 16 if least < 1 << 16 else 2
    return least


def padded(rows: Any, length: int) -> Any:
    """Lengthen with weightless copies of the first row."""
    have = rows[0].shape[-1]
    if length == have:
        return rows
    known = isinstance(rows.weight, np.ndarray) and not is_traced(rows)

    def extend(field: Any, weightless: bool) -> Any:
        if field is None:
            return None
        if not known:
            filler = jnp.zeros_like(field[..., :1]) if weightless else field[..., :1]
            return jnp.concatenate([field, jnp.repeat(filler, length - have, -1)], -1)
        longer = np.empty((*field.shape[:-1], length), field.dtype)
        longer[..., :have], longer[..., have:] = field, 0 if weightless else field[..., :1]
        return longer

    return rows._make(map(extend, rows, [name == "weight" for name in rows._fields]))


def _distinct(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a position for each distinct column of ``keys``, sorted, and every column's rank."""
    order = np.lexsort(keys[::-1])
    ordered = keys[:, order]
    new = np.append(True, (ordered[:, 1:] != ordered[:, :-1]).any(0))
    rank = np.empty(len(order), np.intp)
    rank[order] = np.cumsum(new) - 1
    return order[new], rank


def _merged(rows: Any) -> Windows:
    first, window = _distinct(np.vstack([rows.top, rows.span, rows.x]))
    if rows.candidates is None:
        return select(rows, first)._replace(weight=np.bincount(window, rows.weight[0])[None])
    sets = rows.candidates[:, 0]
    sample, cell = _distinct(np.vstack([window, np.packbits(sets, axis=0)]))
    depth = min(_CELLS, 2 ** len(sets) - 1)
    place = (np.arange(len(sample)) - np.searchsorted(window[sample], window[sample])) % depth
    column = np.cumsum(place == 0) - 1
    weight = np.zeros((depth, column[-1] + 1))
    weight[place, column] = np.bincount(cell, rows.weight[0])
    candidates = np.ones((len(sets), *weight.shape), bool)
    candidates[:, place, column] = sets[:, sample]
    return select(rows, sample[place == 0])._replace(weight=weight, candidates=candidates)


def _pack_slots(system: System, data: Data) -> Packed:
    n, slots = len(data), data._slots
    slot = jnp.where(data._slot < 0, slots, data._slot)
    sample = jnp.zeros(slots, np.int32).at[slot].set(jnp.arange(n, dtype=np.int32), mode="drop")
    # Rows that were edited after their slots were set must give no answer, not a wrong one.
    times = jnp.asarray(data.t if data.t_upper is None else data.t + data.t_upper)
    intact = ((slot == slots) | (times[sample][slot] == times)).all()
    count = jnp.where(intact, data.count, jnp.nan)

    bare = replace(data, candidates=None, count=count)
    merged = replace(bare[sample], count=jnp.zeros(slots, count.dtype))
    if data.candidates is None:
        weight, candidates = merged.count.at[slot].add(count, mode="drop")[None], None
    elif system.m <= _ENUMERATED:
        bits = 1 << np.arange(system.m, dtype=np.int32)
        code = sum(column * bit for column, bit in zip(data.candidates.T, bits, strict=True))
        weight = jnp.zeros((1 << system.m, slots), count.dtype)
        weight = weight.at[code, slot].add(count, mode="drop")
        candidates = jnp.asarray(np.arange(1 << system.m)[None] & bits[:, None] > 0)
    else:
        weight = jnp.where(slot[:, None] == jnp.arange(slots)[None], count[:, None], 0)
        candidates = jnp.asarray(data.candidates).T
    merged = replace(merged, count=weight.sum(0))
    if candidates is not None:
        merged = replace(merged, candidates=jnp.ones((slots, system.m), bool))
        candidates = jnp.broadcast_to(candidates[..., None], (system.m, *weight.shape))
    windows = split_rows(system, merged)[1]
    windows = windows._replace(
        weight=jnp.where(windows.weight == 0, 0, weight), candidates=candidates
    )
    points = pack(system, data if EXACT in data._kinds else merged).points
    return Packed(points, windows if has_windows(data) else None)
