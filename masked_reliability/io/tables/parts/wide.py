"""Tables with a row for each unit, and columns about components named in down= or failed_at=."""

from collections.abc import Iterable, Mapping

from masked_reliability.data.rows import DataError
from masked_reliability.io.tables.layout.roles import Layout, PartColumn
from masked_reliability.io.tables.max_sizes import MAX_COMPONENTS
from masked_reliability.io.tables.parts.states import own_times, read_lists, read_states
from masked_reliability.io.tables.raw import RawColumn, RawTable


def as_parts(table: RawTable, names: Iterable[str]) -> list[int | str]:
    """Return components' names, as integers if they just number the components from 1."""
    names, given = list(names), table.options.get("components", ())
    numbers = [int(name) for name in names if name.isascii() and name.isdigit()]
    counted = len(numbers) == sum(map(bool, names)) > 0 and not set(names) - {""} <= set(given)
    if counted and min(numbers) > 0 and max(numbers) <= min(2 * len(numbers) + 4, MAX_COMPONENTS):
        return [name and int(name) for name in names]
    return list(names)


def from_wide(table: RawTable) -> Layout:
    """Return a table's `Layout`, with any columns in ``down=`` and ``failed_at=`` parsed."""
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
    parts = [
        PartColumn("down", part, column.with_cells(states[part]))
        for part, column in columns.items()
        if part not in timed
    ]
    parts += [
        PartColumn(field, part, column.with_cells(cells))
        for part, column in timed.items()
        for field, cells in own_times(column, states.get(part)).items()
    ]
    if timed.keys() - states.keys():
        table.notes.append("A part with no failure time was working when its unit's record ended.")
    table.faults.check()
    return Layout.of(table, parts, [*columns.values(), *timed.values()])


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
