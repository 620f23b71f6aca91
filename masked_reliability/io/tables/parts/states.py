"""What a table says of each part: that it was found down or working, or when it failed."""

import re
from collections.abc import Iterable, Mapping

import numpy as np

from masked_reliability.data.rows import LEFT, RIGHT, DataError
from masked_reliability.io.tables import vocabulary as v
from masked_reliability.io.tables.cells.numbers import without_marks
from masked_reliability.io.tables.cells.text import COLLECTIONS, code_key, phrase
from masked_reliability.io.tables.max_sizes import MAX_COMPONENTS
from masked_reliability.io.tables.parts.causes import read_sets
from masked_reliability.io.tables.raw import OTHER_PARTS, PartColumn, RawColumn, RawTable

_NOTHING_DOWN = {"none", "nil", "nothing", "no", "ok", "all ok", "all good", "all working", "nff"}
_NOTHING_DOWN |= {"no fault found", "none failed", "no failure", "no failures", "[]", "{}", "set()"}
_GAPS = v.MISSING | v.NOT_SEEN


def read_state(
    table: RawTable, column: RawColumn, beside: frozenset[str] = frozenset()
) -> np.ndarray:
    """Parse one component's column as 1 if it had failed, 0 if it was working, NaN if unknown.

    ``beside`` holds the distinct cells of all the components' columns, so that an F or a blank
    means the same in each.
    """
    yes = int(column.true_means_down is not False)
    meanings = dict.fromkeys(_GAPS, np.nan) | dict.fromkeys(v.TRUE | {"x"}, yes)
    meanings |= dict.fromkeys(v.FALSE, 1 - yes) | v.OWN_STATES
    if _are_ticks(beside):
        meanings[""] = 1 - yes
    if "t" in column.keys | beside:  # A lone F is a failure, except beside T.
        meanings["f"] = 1 - yes

    def state(text: str) -> float:
        key = code_key(text)
        return float(meanings.get(key, meanings.get(phrase(key), -1) if key[:1].isalpha() else -1))

    states = column.each(state)
    remedy = "write 'failed' for a part found down, 'ok' for one found working, or nothing."
    table.refuse(states < 0, column, remedy)
    return states


def _are_ticks(keys: frozenset[str]) -> bool:
    return keys - v.NOT_SEEN == {"x", ""}


def read_states(table: RawTable, columns: list[RawColumn]) -> list[np.ndarray]:
    """Return the states in each component's column: 1 if failed, 0 if working, NaN if unknown.

    The table's notes record how yes, no and blank were understood.
    """
    keys = frozenset().union(*(column.keys for column in columns))
    table.notes += ["Among ticks, a blank is the opposite of a tick."] * _are_ticks(keys)
    for sense, found in ((False, "working"), (None, "failed")):
        if flags := [repr(c) for c in columns if c.is_flag and c.true_means_down is sense]:
            table.notes.append(f"A yes in {' or '.join(flags)} is a part found {found}.")
    states = [read_state(table, column, keys) for column in columns]
    every = np.concatenate(states)
    one_sided = not (every == 0).any() and (every == 1).sum() >= 10 and np.isnan(every).any()
    if one_sided and not keys & v.NOT_SEEN:
        text = f"No part is marked working in {columns}, and blanks were read as not examined. "
        table.ask(f"{text}Write 'ok' or 'unknown' in them, as the case may be.")
    return states


def own_times(column: RawColumn, states: np.ndarray | None) -> dict[str, np.ndarray]:
    """Convert a column of one component's failure times to its ``after``, ``by`` and ``down``.

    The component failed in (after, by], so an exact time gives both ends, "200+" only ``after`` and
    "<200" only ``by``. Unless ``states`` gives its state (1 failed, 0 working) on each row, a blank
    means that it was working.
    """
    cells, marks = without_marks(column.cells)
    blank, unseen = column.blank, column.holds(v.NOT_SEEN)
    working = column.holds({word for word, down in v.PART_STATES.items() if not down})
    failed = column.holds({word for word, down in v.PART_STATES.items() if down})
    timed = ~(blank | unseen | working | failed)
    states = np.where(blank, 0, np.nan) if states is None else states
    return {
        "by": cells.where(timed & (marks != RIGHT) & (states != 0)).to_numpy(),
        "after": cells.where(timed & (marks != LEFT)).to_numpy(),
        "down": np.select([timed, working, failed], [np.nan, 0, 1], states),
    }


def read_lists(table: RawTable, column: RawColumn) -> dict[str, np.ndarray]:
    """Return each component's states (1 failed, 0 working, NaN) from cells that list failed ones.

    The key `OTHER_PARTS` holds the states of any component that no cell lists.
    """
    states = v.PART_STATES.keys() | v.YES_OR_NO | v.NOT_SEEN
    if len(column.phrases) > 1 and column.phrases <= states:
        raise DataError(
            f"down={column!r} is for a column that lists parts, but this one holds states. For a "
            f"column to each part, pass a list, as in down={[column]}. For a row to each part, "
            "name the columns of units and parts in long=."
        )
    if column.cells.dtype == object:  # An empty list in a frame is not a blank.
        empty = column.cells.map(lambda cell: isinstance(cell, COLLECTIONS) and not len(cell))
        column = column.with_cells(np.where(empty, "none", column.cells))
    none, every = column.holds(_NOTHING_DOWN), column.holds({"all", "both", "all failed"})
    blank = column.holds((_GAPS | v.UNRESOLVED | v.UNKNOWN_CAUSE) - {"all"}) & ~none
    listing, given = ~(none | every | blank), table.options.get("components", ())
    numbered = not column.each(lambda text: any(map(str.isalpha, text)))[listing].any()
    given = () if numbered and not any(map(str.isdigit, given)) else given
    if inferred := "cause_separator" not in table.options:
        joins = re.compile(r"\s*\n\s*" if given else r"\s*[\n,|]\s*")
        mark = " " if numbered else "|"
        joined = column.cells.map(lambda c: joins.sub(mark, c.strip()) if isinstance(c, str) else c)
        column = column.with_cells(joined)
    sets = read_sets(table, column, listing, given, exact=True)
    listed = dict(zip(sets.names, sets.members.T, strict=True))
    if "0" in listed and not given:
        remedy = "write 'none' if no part had failed, and number the parts from 1."
        table.refuse(listing & listed["0"], column, remedy)
    spelt = {name.casefold(): name for name in listed}
    for name in sets.names if inferred and not given else ():
        words = name.casefold().split()
        if len(words) > 1 and spelt.keys() >= set(words):  # Only spaces join these parts.
            together = listed.pop(name)
            listed |= {spelt[word]: listed[spelt[word]] | together for word in words}
    table.notes.append(
        f"A part that {column!r} does not list was working. Its {blank.sum()} blank or unknown "
        "cells say nothing."
    )
    rest = np.where(blank, np.nan, every)
    return {name: np.where(listing, x, rest) for name, x in listed.items()} | {OTHER_PARTS: rest}


def as_parts(table: RawTable, names: Iterable[str]) -> list[int | str]:
    """Return components' names, converted to integers if they are just numerals from 1 upwards."""
    names, given = list(names), table.options.get("components", ())
    numbers = [int(name) for name in names if name.isascii() and name.isdigit()]
    counted = len(numbers) == sum(map(bool, names)) > 0 and not set(names) - {""} <= set(given)
    if counted and min(numbers) > 0 and max(numbers) <= min(2 * len(numbers) + 4, MAX_COMPONENTS):
        return [name and int(name) for name in names]
    return list(names)


def from_wide(table: RawTable) -> RawTable:
    """Read the columns in ``down=`` and ``failed_at=`` into ``table.parts``, and return the table.

    This is for the wide layout, with a row for each unit. ``parts`` are the columns on components.
    """
    down, timed = table.options.get("down"), _by_part(table, "failed_at")
    if isinstance(down, str):
        if timed:
            raise DataError("With failed_at=, give down= a column for each part, or leave it out.")
        listed = read_lists(table, column := table.find(down, "down"))
        states = dict(zip(as_parts(table, listed), listed.values(), strict=True))
        columns = dict.fromkeys(states, column)
    else:
        columns = _by_part(table, "down")
        found = read_states(table, list(columns.values())) if columns else []
        states = dict(zip(columns, found, strict=True))
    table.parts = [
        PartColumn("down", part, column.with_cells(states[part]))
        for part, column in columns.items()
        if part not in timed
    ]
    table.parts += [
        PartColumn(field, part, column.with_cells(cells))
        for part, column in timed.items()
        for field, cells in own_times(column, states.get(part)).items()
    ]
    if timed.keys() - states.keys():
        table.notes.append("A part with no failure time was working when its unit's record ended.")
    table.faults.check()
    table.reserve(*columns.values(), *timed.values())
    return table


def _by_part(table: RawTable, option: str) -> dict[int | str, RawColumn]:
    given = table.options.get(option, [])
    given = [given] if isinstance(given, str) else given
    headers = given.values() if isinstance(given, Mapping) else given
    columns = [table.find(header, option) for header in headers]
    if len(set(columns)) < len(columns):
        raise DataError(f"{option}= names a column twice: {columns}. Give one for each part.")
    names, whole = [column.part for column in columns], [column.header for column in columns]
    if isinstance(given, Mapping):
        names = list(given)
    elif len(set(names)) < len(names) or set(table.options.get("components", ())) >= set(whole):
        names = whole
    return dict(zip(as_parts(table, names), columns, strict=True))
