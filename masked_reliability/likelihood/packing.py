"""Data rearranged for the likelihood: sorted by row type, with repeats merged."""

from dataclasses import replace
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.arrays import AnyArray
from masked_reliability.data.columns import COLUMNS
from masked_reliability.data.records import (
    Data,
    RowGroups,
    filled,
    row_groups,
    row_types,
    with_row_groups,
    without_components,
)
from masked_reliability.data.rows import EXACT, INTERVAL, LEFT, RIGHT
from masked_reliability.data.truncation import bound_to_fail, cut_at_truncation, is_right_truncated
from masked_reliability.data.validation import array_module, is_traced
from masked_reliability.likelihood.findings import (
    CauseFields,
    Findings,
    cause_fields,
    has_states,
    untied,
)
from masked_reliability.likelihood.rows import Exact, Packed, Running, Truncations, Windows, select
from masked_reliability.models.system.system import System
from masked_reliability.runtime.elementary import log

R = TypeVar("R", Exact, Running, Windows, Truncations)

_CELLS = 8  # Candidate sets held for each censoring interval. One with more is repeated.
_ENUMERATED = 96  # The most pairs of candidate set and diagnosis that `_in_cells` tabulates.
_BY_CELL = ("candidates", "sets", "log_odds")


def has_windows(data: Data) -> bool:
    """Say whether the data may have left- or interval-censored rows."""
    return bool(row_types(data) & {LEFT, INTERVAL})


def split_rows(system: System, data: Data) -> Packed:
    """Return a copy of all n rows for each possible row type, with weight 0 on other types' rows.

    No shape depends on the values, so this works on traced data, and keeps the order of the rows.
    """
    recorded = untied(data)
    data, truncated = cut_at_truncation(recorded), is_right_truncated(recorded)
    xp, kinds = array_module(data), set(row_types(data))
    t, omega, count = xp.asarray(data.t), xp.asarray(data.omega), xp.asarray(data.count)
    columns = [data.covariates[name] for name in system.covariates]
    x = xp.stack(columns) if columns else t[None][:0]
    sets = None if data.candidates is None else xp.asarray(data.candidates).T
    diagnosis = None if data.diagnosis is None else xp.asarray(data.diagnosis)
    unrecorded = bound_to_fail(recorded) if truncated and INTERVAL in kinds else None
    causes = cause_fields(system, sets, diagnosis, unrecorded)
    upper = t if data.t_upper is None else xp.where(omega == INTERVAL, data.t_upper, t)
    if INTERVAL in kinds:
        omega = xp.where(xp.isposinf(upper), RIGHT, omega)
        omega = xp.where((omega == INTERVAL) & (upper == t), EXACT, omega)
        kinds |= {EXACT, RIGHT}
    is_exact, is_running, states = omega == EXACT, (omega == RIGHT) & (t != 0), has_states(data)
    # A row that plays no part borrows a time from one that does, so that every law is finite there.
    stand_in = (t if data.t_upper is None else xp.where(xp.isfinite(upper), upper, t)).max()
    stand_in = xp.where(stand_in > 0, stand_in, 1)
    age = xp.where(is_exact | is_running, t, stand_in)
    y = (np.log if xp is np else log)(age)

    exact = running = windows = entries = truncations = None
    if EXACT in kinds:
        known = Findings.of(system, data, is_exact).when_failing(age) if states else None
        exact = Exact(y, xp.where(is_exact, count, 0), x, **causes, states=known)
    if RIGHT in kinds:
        known = Findings.of(system, data, is_running).when_running(age) if states else None
        running = Running(y, xp.where(is_running, count, 0), x, known)
    if truncated:
        truncations = _truncations(recorded, x, stand_in)
    if data.entry is not None:
        late = (data.entry != 0) & (truncations is None or truncations.weight[0] == 0)
        entries = Running(
            xp.log(xp.where(late, data.entry, stand_in)), xp.where(late, -count, 0), x
        )
    if has_windows(data):
        window = ~is_exact & (omega != RIGHT)
        end, start = xp.where(window, upper, stand_in), xp.where(omega == INTERVAL, t, 0)
        if data.entry is not None:
            start = xp.where(window & (data.entry > start), data.entry, start)
        fields = {name: a[:, None] for name, a in causes.items() if a is not None}
        fields |= Findings.of(system, data, window).in_windows(start, end) if states else {}
        weight = xp.where(window, count, 0)[None]
        windows = Windows(xp.log(end), _span(start, end), weight, x, **fields)
    return Packed(exact, running, windows, entries, truncations)


def _span(start: AnyArray, end: AnyArray) -> Array:
    """Return log(end / start), accurately for a narrow interval, and infinite if start is 0."""
    xp = array_module((start, end))
    return xp.where(start == 0, xp.inf, xp.log1p((end - start) / xp.where(start == 0, 1, start)))


def _truncations(data: Data, x: Array, stand_in: AnyArray) -> Truncations:
    """Return each row's term -log(S(entry) - S(u)) as an interval with a negative weight.

    u is the age of right truncation. The weight is 0 where it is infinite.
    """
    xp, u = array_module(data), data.right_truncation
    truncated = u != np.inf
    start, end = xp.where(truncated, filled(data, "entry"), 0), xp.where(truncated, u, stand_in)
    # A traced row cannot be refused, so one that outlived u must spoil the likelihood.
    weight = xp.where((data.t > u) & (data.omega != LEFT), np.nan, -data.count * truncated)
    return Truncations(xp.log(end), _span(start, end), weight[None], x)


def pack(system: System, data: Data) -> Packed:
    """Sort the data's rows by type: exact, right-censored and so on.

    Unless JAX is tracing the data, rows of zero weight are dropped, and identical censored rows are
    merged into one with their total count.
    """
    packed = split_rows(system, data)
    if not all(isinstance(rows.y, np.ndarray) for rows in packed if rows):
        return packed
    exact, running, windows, entries = packed.exact, packed.running, packed.windows, packed.entries
    if entries is not None and running is not None:
        if running.states is not None:
            blank = Findings.of(system, data, np.zeros(len(data), bool))
            entries = entries._replace(states=blank.when_running(np.exp(entries.y)))
        running = jax.tree.map(partial(np.append, axis=-1), running, entries)
    running = running or entries
    exact, running, windows = _counted(exact), _counted(running), _counted(windows)
    if not (exact or running or windows):  # A row of no weight gives every sum a term.
        xp = array_module(packed)
        running = Running(xp.zeros(1), xp.zeros(1), xp.zeros((len(system.covariates), 1)))
    windows, truncations = windows and _merged_windows(windows), _counted(packed.truncations)
    truncations = truncations and Truncations._make(_merged_windows(truncations))
    return Packed(exact, running and _merged_running(running), windows, None, truncations)


def pack_groups(system: System, data: Data, running_too: bool = False) -> Packed:
    """Group rows by type, and merge the censored rows marked as identical even if they are traced.

    A *group* is a set of rows with the same times and covariates, as from one inspection. Merging
    keeps the likelihood right, but not its derivatives in the data. ``running_too`` promises that
    every right-censored row has a group.
    """
    marked = row_groups(data)
    if marked is None or not is_traced(data) or has_states(data) or is_right_truncated(data):
        return pack(system, data)
    n, groups = len(data), marked.size
    group = jnp.where(marked.of_row < 0, groups, marked.of_row)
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

    causes: CauseFields = {}
    if not has_windows(data) or (data.candidates is None and data.diagnosis is None):
        weight = jnp.zeros((1, groups), count.dtype).at[0, group].add(count, mode="drop")
        weight = weight if member is None else jnp.where(member, count[None], 0).sum(1)[None]
    else:
        weight, causes = _in_cells(system, data, RowGroups(group, groups), count)
    merged = replace(without_components(data)[sample], count=weight.sum(0))
    censored = split_rows(replace(system, masking=None), merged)
    running, windows = censored.running, censored.windows
    if windows is not None:
        fields = {
            name: jnp.broadcast_to(a[..., None], (system.m, *weight.shape))
            for name, a in causes.items()
            if a is not None
        }
        windows = windows._replace(weight=jnp.where(windows.weight == 0, 0, weight), **fields)
    whole = pack(system, data)
    exact = whole.exact if EXACT in row_types(data) else None
    return Packed(exact, running if running_too else whole.running, windows, whole.entries)


def _in_cells(
    system: System, data: Data, groups: RowGroups, count: Array
) -> tuple[Array, CauseFields]:
    """Return the units in each cell and group of rows, (cells, groups), and each cell's causes.

    A cell is one combination of a candidate set and a diagnosis, and a group shares its times. If
    there are too many combinations, every row is a cell of its own. The data may be traced.
    """
    group = groups.of_row
    m, sets, diagnosis = system.m, data.candidates, data.diagnosis
    sets = None if sets is None else jnp.asarray(sets).T
    if not system.masking:
        sets, diagnosis = cause_fields(system, sets, diagnosis)["candidates"], None
    cells = (1 if diagnosis is None else m + 1) << m
    if cells > _ENUMERATED:
        weight = jnp.where(group[:, None] == jnp.arange(groups.size)[None], count[:, None], 0)
        return weight, cause_fields(system, sets, diagnosis)
    bits, codes = 1 << np.arange(m, dtype=np.int32), np.arange(cells, dtype=np.int32)
    code = sum(column * bit for column, bit in zip(sets, bits, strict=True))
    code += 0 if diagnosis is None else diagnosis << m
    weight = jnp.zeros((cells, groups.size), count.dtype).at[code, group].add(count, mode="drop")
    every = codes[None] & bits[:, None] > 0, None if diagnosis is None else codes >> m
    return weight, cause_fields(system, *every)


def with_groups(system: System, data: Data) -> tuple[Data, bool]:
    """Return the data with identical censored rows marked, and whether right-censored ones are.

    Marked rows can be merged by `pack_groups` even when JAX traces their counts, as in a bootstrap.
    Right-censored rows are marked only if few of them are distinct.
    """
    own = [
        filled(data, name) for name, c in COLUMNS.items() if not c.components and name != "count"
    ]
    # The order of the groups, and so of the sums over them, goes by row type first.
    keys = np.vstack([data.omega, *own, *data.covariates.values()])
    for running_too in () if has_states(data) else (True, False):
        rows = np.flatnonzero(data.omega != EXACT if running_too else data.omega >= LEFT)
        group = np.full(len(data), -1, np.int32)
        group[rows] = _distinct(keys[:, rows])[1] if len(rows) else 0
        if 4 * (groups := int(group.max()) + 1) < len(data):
            return with_row_groups(data, RowGroups(group, groups) if groups else None), running_too
    return with_row_groups(data, None), False


def _counted(rows: R | None) -> R | None:
    """Drop the rows whose weight (count) is 0, and return None if none is left."""
    if rows is None or rows.weight.all():
        return rows
    kept = np.flatnonzero(rows.weight)
    return jax.tree.map(lambda field: field.take(kept, -1), rows) if len(kept) else None


def _distinct(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the index of each distinct column of ``keys``, in sorted order, and the inverse.

    The inverse gives every column's position among the distinct ones, as in `numpy.unique`.
    """
    order = np.lexsort(keys[::-1])
    ordered = keys[:, order]
    new = np.append(True, (ordered[:, 1:] != ordered[:, :-1]).any(0))
    rank = np.empty(len(order), np.intp)
    rank[order] = np.cumsum(new) - 1
    return order[new], rank


def _state_keys(rows: Running | Windows) -> np.ndarray:
    """Return what is known of the components' states as a matrix with a column for each row."""
    fields = [getattr(rows, name, None) for name in ("states", "pieces")]
    return np.vstack([rows.x[:0], *(a.reshape(-1, len(rows.y)) for a in fields if a is not None)])


def _merged_running(rows: Running) -> Running:
    """Merge identical right-censored rows, adding their counts, if a sample shows many ties."""
    sample = rows.y[:: 1 + len(rows.y) // 256].tolist()
    if 2 * len(set(sample)) > len(sample):  # Sorting would cost more than it saves.
        return rows
    keys = np.vstack([rows.y, rows.weight > 0, rows.x, _state_keys(rows)])
    if (keys == keys[:, :1]).all():
        return select(rows, slice(1))._replace(weight=rows.weight.sum(keepdims=True))
    first, rank = _distinct(keys)
    return select(rows, first)._replace(weight=np.bincount(rank, rows.weight))


def _merged_windows(rows: Windows) -> Windows:
    """Merge rows with the same censoring interval, to integrate once for all its candidate sets."""
    # Windows that start at zero need the most quadrature nodes, so they are kept together.
    first, window = _distinct(np.vstack([rows.span, rows.y, rows.x, _state_keys(rows)]))
    if rows.candidates is None:
        return select(rows, first)._replace(weight=np.bincount(window, rows.weight[0])[None])
    marks = np.vstack([a[:, 0] for a in (rows.candidates, rows.sets) if a is not None])
    sample, cell = _distinct(np.vstack([window, np.packbits(marks, axis=0)]))
    depth = min(_CELLS, 2 ** len(rows.candidates) - 1)
    place = (np.arange(len(sample)) - np.searchsorted(window[sample], window[sample])) % depth
    column = np.cumsum(place == 0) - 1
    weight = np.zeros((depth, column[-1] + 1))
    weight[place, column] = np.bincount(cell, rows.weight[0])
    source = np.tile(sample[place == 0], (depth, 1))  # An empty cell copies its window's first.
    source[place, column] = sample
    cells = {name: a[:, 0, source] for name in _BY_CELL if (a := getattr(rows, name)) is not None}
    return select(rows, source[0])._replace(weight=weight, **cells)
