"""The layouts of ``down=`` and ``failed_at=``, rewritten as columns of states and window ends."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from masked_reliability.data.rows import LEFT, RIGHT, DataError, Faults
from masked_reliability.io.tables import vocabulary as v
from masked_reliability.io.tables.cells.numbers import without_bounds
from masked_reliability.io.tables.cells.states import cells_in, read_lists, read_states
from masked_reliability.io.tables.doubts import Doubt, Options
from masked_reliability.io.tables.headers import part_name, true_means_down
from masked_reliability.io.tables.layout.contents import contents
from masked_reliability.io.tables.layout.parts import OTHERS, PartColumn
from masked_reliability.io.tables.layout.roles import find_column
from masked_reliability.io.tables.limits import MAX_COMPONENTS
from masked_reliability.io.tables.table import Table
from masked_reliability.io.tables.vocabulary import phrase

Cells = dict[PartColumn, Any]


def part_column(field: str, part: int | str, source: str) -> PartColumn:
    """Return the place for cells that are worked out from the table's column ``source``."""
    return PartColumn(field, part, f"{source}: {field} of {part or 'the rest'}", source)


def as_parts(names: Iterable[str], options: Options) -> list[int | str]:
    """Return names as they are, or as numbers if they count the components from 1."""
    names, given = list(names), options.get("components", ())
    numbers = [int(name) for name in names if name.isascii() and name.isdigit()]
    counted = len(numbers) == len(names) > 0 and not set(names) <= set(given)
    if counted and min(numbers) > 0 and max(numbers) <= min(2 * len(names) + 4, MAX_COMPONENTS):
        return list(numbers)
    return list(names)


def with_cells(table: Table, cells: Cells, used: Iterable[str]) -> tuple[Table, list[PartColumn]]:
    """Return the table with these cells in place of the ``used`` columns."""
    used = set(used)
    columns = {header: column for header, column in table.columns.items() if header not in used}
    columns |= {part.header: pd.Series(np.asarray(x), table.rows) for part, x in cells.items()}
    return replace(table, columns=columns, known=dict(table.known)), list(cells)


def own_times(column: pd.Series, states: np.ndarray | None) -> dict[str, np.ndarray]:
    """Return the fields that a part's own time gives. With no states, a blank means working."""
    cells, bounds = without_bounds(column)
    blank, unseen = cells_in(column, v.MISSING), cells_in(column, v.NOT_SEEN)
    working = cells_in(column, {word for word, down in v.PART_STATES.items() if not down})
    failed = cells_in(column, {word for word, down in v.PART_STATES.items() if down})
    timed = ~(blank | unseen | working | failed)
    outlasted = np.zeros(len(column), bool) if bounds is None else bounds == RIGHT
    if states is None:
        states = np.where(blank, 0, np.nan)
    outlasted |= states == 0
    earlier = np.zeros(len(column), bool) if bounds is None else bounds == LEFT
    return {
        "by": cells.where(timed & ~outlasted).to_numpy(),
        "after": cells.where(timed & ~earlier).to_numpy(),
        "down": np.select([timed, working, failed], [np.nan, 0, 1], states),
    }


def spread_parts(table: Table, options: Options) -> tuple[Table, list[PartColumn]]:
    """Return the table with the columns that ``down=`` and ``failed_at=`` name rewritten."""
    faults, cells, used = Faults(table.rows), Cells(), []
    down, timed = options.get("down", []), _by_part(table, options, "failed_at")
    states: dict[int | str, np.ndarray] = {}
    if isinstance(down, str):
        used.append(header := find_column(table, down, "down"))
        cells = _listed(table, header, options, faults)
        if timed:
            raise DataError("With failed_at=, give down= a column for each part, or leave it out.")
    elif down:
        headers = _by_part(table, options, "down")
        states = dict(zip(headers, states_of(table, list(headers.values()), faults), strict=True))
        cells = {part_column("down", p, h): states[p] for p, h in headers.items() if p not in timed}
        used += headers.values()
    for part, header in timed.items():
        fields = own_times(table.columns[header], states.get(part))
        cells |= {part_column(field, part, header): x for field, x in fields.items()}
    if timed.keys() - states.keys():
        table.notes.append("A part with no failure time was working when its unit's record ended.")
    faults.check()
    return with_cells(table, cells, [*used, *timed.values()]) if cells else (table, [])


def _by_part(table: Table, options: Options, option: str) -> dict[int | str, str]:
    given = options.get(option, [])
    given = [given] if isinstance(given, str) else given
    names = given.values() if isinstance(given, Mapping) else given
    headers = [find_column(table, name, option) for name in names]
    parts = list(given) if isinstance(given, Mapping) else list(map(part_name, headers))
    known = set(options.get("components", ()))
    if not isinstance(given, Mapping) and (len(set(parts)) < len(parts) or known >= set(headers)):
        parts = headers
    if len(set(headers)) < len(headers):
        raise DataError(f"{option}= names a column twice: {headers}. Give one for each part.")
    return dict(zip(as_parts(parts, options), headers, strict=True))


def states_of(table: Table, headers: list[str], faults: Faults) -> list[np.ndarray]:
    """Return the states in some columns, which are read alike."""
    keys = frozenset().union(*(contents(table, header).keys for header in headers))
    ticked = keys - v.NOT_SEEN == {"x", ""}
    table.notes += ["Among ticks, a blank is the opposite of a tick."] * ticked
    for header in headers:
        if true_means_down(header) is False and contents(table, header).is_flag:
            table.notes.append(f"By its header, a yes in {header!r} is a part found working.")
    if mute := [h for h in headers if true_means_down(h) is None and contents(table, h).is_flag]:
        table.notes.append(f"A yes in {' or '.join(map(repr, mute))} is a part found failed.")
    states = [read_states(table.columns[h], h, faults, ticked=ticked, beside=keys) for h in headers]
    every = np.concatenate(states)
    one_sided = not (every == 0).any() and (every == 1).sum() >= 10 and np.isnan(every).any()
    if one_sided and not keys & v.NOT_SEEN:
        text = f"No part is marked working in {headers}, and blanks were read as not examined. "
        table.doubts.append(Doubt(f"{text}Write 'ok' or 'unknown' in them, as the case may be."))
    return states


def _listed(table: Table, header: str, options: Options, faults: Faults) -> Cells:
    found = contents(table, header)
    said = {phrase(level) for level in found.levels}
    if len(said) > 1 and said <= v.PART_STATES.keys() | v.YES_OR_NO | v.NOT_SEEN:
        raise DataError(
            f"down={header!r} is for a column that lists parts, but this one holds states. For a "
            f"column to each part, pass a list, as in down={[header]}. For a row to each part, "
            "name the columns of units and parts in long=."
        )
    listed, rest = read_lists(found.column, header, options, faults)
    table.notes.append(
        f"A part that {header!r} does not list was working. Its {np.isnan(rest).sum()} blank or "
        "unknown cells say nothing."
    )
    states = dict(zip(as_parts(listed, options), listed.values(), strict=True)) | {OTHERS: rest}
    return {part_column("down", part, header): x for part, x in states.items()}
