"""Data rearranged for the likelihood: by row type, with rows on the last axis and repeats merged."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.data.records import Data
from masked_reliability.data.rows import EXACT, INTERVAL, LEFT, RIGHT
from masked_reliability.data.validation import is_traced
from masked_reliability.runtime.elementary import log
from masked_reliability.systems.system import System

_CELLS = 8  # Candidate sets held for each window. A window with more is repeated.
_ENUMERATED = 6  # Up to this many components, traced rows are counted over all candidate sets.


class Exact(NamedTuple):
    """Failures at known times."""

    y: Array  # (n,) log time
    weight: Array  # (n,)
    candidates: Array | None  # (m, n)
    x: Array  # (q, n)


class Running(NamedTuple):
    """Right-censored rows. A late entry is one of negative weight."""

    y: Array
    weight: Array
    x: Array


class Windows(NamedTuple):
    """Left- and interval-censored rows: for each window, counts by candidate set.

    Holding the span, and not the start, keeps a narrow window's width exact.
    """

    y: Array  # (w,) the log time of its end
    span: Array  # (w,) log(end / start), infinite if it starts at zero
    weight: Array  # (k, w)
    candidates: Array | None  # (m, k, w)
    x: Array  # (q, w)


class Packed(NamedTuple):
    """The rows of each type, or None if there can be none."""

    exact: Exact | None
    running: Running | None
    windows: Windows | None
    entries: Running | None = None  # Known ones join the running rows.


def array_module(tree: Any) -> Any:
    """Return NumPy if every value is known, which spares a compilation, and JAX otherwise."""
    return jnp if is_traced(tree) else np


def has_windows(data: Data) -> bool:
    """Say whether left- or interval-censored rows may occur."""
    return bool(data._kinds & {LEFT, INTERVAL})


def split_rows(system: System, data: Data) -> Packed:
    """Return every row as each type and as an entry, with zero weight where it is not one."""
    xp, kinds = array_module(data), set(data._kinds)
    t, omega, count = xp.asarray(data.t), xp.asarray(data.omega), xp.asarray(data.count)
    columns = [data.covariates[name] for name in system.covariates]
    x = xp.stack(columns) if columns else t[None][:0]
    candidates = None if data.candidates is None else xp.asarray(data.candidates).T
    upper = t if data.t_upper is None else xp.where(omega == INTERVAL, data.t_upper, t)
    if INTERVAL in kinds:
        omega = xp.where(xp.isposinf(upper), RIGHT, omega)
        omega = xp.where((omega == INTERVAL) & (upper == t), EXACT, omega)
        kinds |= {EXACT, RIGHT}
    exact, running = omega == EXACT, (omega == RIGHT) & (t != 0)
    # A row that plays no part borrows a time from one that does, so that every law is finite there.
    spare = (t if data.t_upper is None else xp.where(xp.isfinite(upper), upper, t)).max()
    spare = xp.where(spare > 0, spare, 1)
    y = (np.log if xp is np else log)(xp.where(exact | running, t, spare))

    entries = windows = None
    if data.entry is not None:
        late = data.entry != 0
        entries = Running(xp.log(xp.where(late, data.entry, spare)), xp.where(late, -count, 0), x)
    if has_windows(data):
        window = ~exact & (omega != RIGHT)
        end, start = xp.where(window, upper, spare), xp.where(omega == INTERVAL, t, 0)
        if data.entry is not None:
            start = xp.where(window & (data.entry > start), data.entry, start)
        span = xp.log1p((end - start) / xp.where(start == 0, 1, start))
        cells = None if candidates is None else candidates[:, None]
        weight = xp.where(window, count, 0)[None]
        windows = Windows(xp.log(end), xp.where(start == 0, xp.inf, span), weight, cells, x)
    return Packed(
        Exact(y, xp.where(exact, count, 0), candidates, x) if EXACT in kinds else None,
        Running(y, xp.where(running, count, 0), x) if RIGHT in kinds else None,
        windows,
        entries,
    )


def pack(system: System, data: Data) -> Packed:
    """Sort rows by type. Known ones lose those of no weight, and like ones are merged."""
    exact, running, windows, entries = packed = split_rows(system, data)
    if not all(isinstance(rows.y, np.ndarray) for rows in packed if rows):
        return packed
    if entries is not None:
        running = (
            entries
            if running is None
            else jax.tree.map(partial(np.append, axis=-1), running, entries)
        )
    counted = Packed(*map(_counted, (exact, running, windows)))
    if not any(counted):  # One row of no weight gives every sum something to run over.
        return Packed(
            None, Running(np.zeros(1), np.zeros(1), np.zeros((len(system.covariates), 1))), None
        )
    exact, running, windows, _ = counted
    return Packed(exact, running and _merged_running(running), windows and _merged_windows(windows))


def pack_groups(system: System, data: Data, running_too: bool = False) -> Packed:
    """Pack traced rows, merging those that `Data` marks as a group.

    That keeps values right, but not derivatives in the data. ``running_too`` promises that every
    right-censored row has a group.
    """
    if not (data._groups and is_traced(data)):
        return pack(system, data)
    n, groups = len(data), data._groups
    group = jnp.where(data._group < 0, groups, data._group)
    # Counting a few groups by comparison is quicker than by scattering.
    member = group[None] == jnp.arange(groups)[:, None] if groups <= 16 else None
    if member is None:
        sample = (
            jnp.zeros(groups, np.int32).at[group].set(np.arange(n, dtype=np.int32), mode="drop")
        )
    else:
        sample = jnp.where(member, jnp.arange(n)[None], 0).max(1)
    # Rows that were edited after their groups were set must give no answer, not a wrong one.
    times = jnp.asarray(data.t if data.t_upper is None else data.t + data.t_upper)
    intact = running_too or ((group == groups) | (times[sample][group] == times)).all()
    count = jnp.where(intact, data.count, jnp.nan)

    weight, candidates = None, None
    if data.candidates is None or not has_windows(data):
        weight = jnp.zeros((1, groups), count.dtype).at[0, group].add(count, mode="drop")
        weight = weight if member is None else jnp.where(member, count[None], 0).sum(1)[None]
    elif system.m <= _ENUMERATED:
        bits = 1 << np.arange(system.m, dtype=np.int32)
        code = sum(column * bit for column, bit in zip(data.candidates.T, bits, strict=True))
        weight = jnp.zeros((1 << system.m, groups), count.dtype)
        weight = weight.at[code, group].add(count, mode="drop")
        candidates = jnp.asarray(np.arange(1 << system.m)[None] & bits[:, None] > 0)
    else:
        weight = jnp.where(group[:, None] == jnp.arange(groups)[None], count[:, None], 0)
        candidates = jnp.asarray(data.candidates).T
    merged = replace(replace(data, candidates=None)[sample], count=weight.sum(0))
    _, running, windows, _ = split_rows(system, merged)
    if windows is not None:
        if candidates is not None:
            candidates = jnp.broadcast_to(candidates[..., None], (system.m, *weight.shape))
        weight = jnp.where(windows.weight == 0, 0, weight)
        windows = windows._replace(weight=weight, candidates=candidates)
    whole = pack(system, data)
    exact = whole.exact if EXACT in data._kinds else None
    return Packed(exact, running if running_too else whole.running, windows, whole.entries)


def with_groups(system: System, data: Data) -> tuple[Data, bool]:
    """Mark known censored rows that are alike, so that traced counts can reweight them cheaply.

    Also says whether the right-censored ones were few enough in kind to be marked.
    """
    upper = data.t if data.t_upper is None else data.t_upper
    entry = 0 * data.t if data.entry is None else data.entry
    keys = np.vstack([data.omega, data.t, upper, entry, *data.covariates.values()])
    for running_too in (True, False):
        rows = np.flatnonzero(data.omega != EXACT if running_too else data.omega >= LEFT)
        group = np.full(len(data), -1, np.int32)
        group[rows] = _distinct(keys[:, rows])[1] if len(rows) else 0
        if 4 * (groups := int(group.max()) + 1) < len(data):
            return replace(data, _group=group, _groups=groups), running_too
    return replace(data, _group=None, _groups=0), False


def select(rows: Any, which: Any) -> Any:
    """Index the last axis of every field."""
    return rows._make(None if field is None else field[..., which] for field in rows)


def as_type(tree: Any, dtype: Any) -> Any:
    """Give the real-valued arrays this type."""
    return jax.tree.map(
        lambda a: jnp.asarray(a, dtype) if jnp.issubdtype(jnp.result_type(a), jnp.floating) else a,
        tree,
    )


def _counted(rows: Any) -> Any:
    if rows is None or rows.weight.all():
        return rows
    kept = np.flatnonzero(rows.weight)
    return rows._make(None if a is None else a.take(kept, -1) for a in rows) if len(kept) else None


def _distinct(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a position for each distinct column of ``keys``, sorted, and every column's rank."""
    order = np.lexsort(keys[::-1])
    ordered = keys[:, order]
    new = np.append(True, (ordered[:, 1:] != ordered[:, :-1]).any(0))
    rank = np.empty(len(order), np.intp)
    rank[order] = np.cumsum(new) - 1
    return order[new], rank


def _merged_running(rows: Any) -> Running:
    glimpse = rows.y[:: 1 + len(rows.y) // 256].tolist()
    if 2 * len(set(glimpse)) > len(glimpse):  # Sorting would cost more than it saves.
        return rows
    keys = np.vstack([rows.y, rows.weight > 0, rows.x])
    if (keys == keys[:, :1]).all():
        return Running(rows.y[:1], rows.weight.sum(keepdims=True), rows.x[:, :1])
    first, rank = _distinct(keys)
    return select(rows, first)._replace(weight=np.bincount(rank, rows.weight))


def _merged_windows(rows: Any) -> Windows:
    # Those that start at zero need the most nodes, so they are kept together.
    first, window = _distinct(np.vstack([rows.span, rows.y, rows.x]))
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
