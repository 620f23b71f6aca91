"""A table with a row for each unit and part, rewritten with one row for each unit."""

from dataclasses import replace

import numpy as np
import pandas as pd

from masked_reliability.data.rows import DataError
from masked_reliability.io.tables import vocabulary as v
from masked_reliability.io.tables.cells.text import alphabetical, code_key, phrase
from masked_reliability.io.tables.headings import Claim
from masked_reliability.io.tables.max_sizes import MAX_COMPONENTS, check_size
from masked_reliability.io.tables.parts.states import as_parts, own_times, read_states
from masked_reliability.io.tables.queries import Choice, Query, ignoring
from masked_reliability.io.tables.raw import ROLES, PartColumn, RawColumn, RawTable

# What a column can say of a part, and the words for it in messages.
_FIELDS = {
    "down": "state",
    "failed_at": "failure time",
    "after": "last age seen working",
    "by": "first age seen failed",
    "suspected": "being a candidate",
}


class Grid:
    """The index of a long table, which has one row for each unit and component (part).

    For each row, ``unit`` is its unit's number (a blank cell repeats the one above), and ``whole``
    says if it is about the whole system. ``heads`` is each unit's whole-system row, or else its
    first. ``rows`` maps a component to its row in each unit, or -1.
    """

    def __init__(self, table: RawTable, unit: RawColumn, part: RawColumn) -> None:
        table, n, blank = replace(table), len(table.rows), unit.holds({""})  # with its own faults
        table.refuse(blank & (np.arange(n) == 0), unit, "name the row's unit.")
        table.refuse(part.blank, part, "name the row's part, or write 'system'.")
        table.faults.check()
        above = np.maximum.accumulate(np.where(blank, 0, np.arange(n)))
        units = pd.factorize(unit.each(lambda text: text.casefold().rstrip("."))[above])[0]
        which, texts = part.distinct
        remedy = "Give long=(unit, part)."
        check_size(f"parts in column {part!r}", len(texts), 4 * MAX_COMPONENTS, remedy)
        texts = [text.rstrip(".") for text in texts]
        rarest_first = np.argsort(-np.bincount(which), kind="stable")[::-1]
        spelt = {
            texts[i].casefold(): texts[i] for i in rarest_first
        }  # The commonest spelling wins.
        keys = sorted(spelt, key=alphabetical)
        places = np.array([keys.index(text.casefold()) for text in texts])[which]
        remedy = f"this {unit!r} has that part already. Give each unit and part one row."
        table.refuse(pd.Index(units * len(keys) + places).duplicated(), part, remedy)
        whole = np.array([phrase(key) in v.WHOLE_UNIT for key in keys])[places]
        remedy = "other units have one row for the whole system, so this one needs just one too."
        table.refuse((np.bincount(units, whole) != 1)[units] & whole.any(), unit, remedy)
        table.faults.check()
        rows = np.full((len(keys), units.max() + 1), -1)
        rows[places, units] = np.arange(n)
        self.unit, self.whole, self.heads = units, whole, np.unique(units, return_index=True)[1]
        self.heads[units[whole]] = np.flatnonzero(whole)
        self.rows = {spelt[k]: rows[j] for j, k in enumerate(keys) if phrase(k) not in v.WHOLE_UNIT}

    def unlike_head(self, column: RawColumn) -> np.ndarray:
        """Mark the cells that differ from their unit's whole-system row, or else its first row."""
        keys = np.where(column.blank, "", column.each(code_key))
        return keys != keys[self.heads][self.unit]

    def agrees(self, column: RawColumn) -> bool:
        """Say whether a column is constant within each unit, apart from blanks."""
        return not (self.unlike_head(column) & ~column.blank).any()


def from_long(table: RawTable) -> RawTable:
    """Reshape a table with a row for each unit and component into one with a row for each unit."""
    unit, part = table.given("long")
    grid, ignored = Grid(table, unit, part), table.given("ignore")
    named = _named_fields(table).values()
    rest = [column for column in table.columns if column not in (unit, part, *ignored)]
    own = [column for column in rest if column in named or _is_of_parts(table, grid, column)]
    table.faults.check()
    of_parts = table.take(np.flatnonzero(~grid.whole))
    fields = _fields(of_parts, [of_parts.find(column.header, "long") for column in own])
    cells = _cells(of_parts, fields)

    # A row for the whole system gives the unit's own time and status in the parts' columns.
    kept = [c for c in rest if c not in own or not c.blank[grid.whole].all()]
    wide = replace(table, columns=[unit, *kept, *(c for c in ignored if c is not unit)])
    wide = wide.take(grid.heads)
    if not any(c.is_amounts or c.is_dates for c in wide.columns[1 : 1 + len(kept)]):
        raise DataError(
            f"No column gives one time for each {unit!r}. Add the age at which the whole unit "
            f"failed or was last seen, as a column or in a row whose {part!r} is 'system'."
        )
    if not cells.keys() - {"suspected"}:
        raise DataError(
            f"No column gives the state or the failure time of each {part!r}. Name it in down= or "
            "failed_at=, or head the ends of its window 'after' and 'by'."
        )
    _check_absent_rows(table, grid, cells)
    place = np.append(np.cumsum(~grid.whole) - 1, -1)

    def spread(column: RawColumn, name: str) -> RawColumn:
        values = pd.Series(column.cells.to_numpy()).reindex(place[grid.rows[name]])
        return RawColumn(column.header, values.set_axis(wide.rows))

    if suspected := cells.pop("suspected", None):
        marks = np.column_stack([spread(suspected, name).cells == 1 for name in grid.rows])
        lists = ["|".join(np.array(list(grid.rows))[row]) for row in marks]
        wide.columns.append(RawColumn("candidates", pd.Series(lists, wide.rows)))
    table.notes.append(
        f"Each {unit!r} is a unit, which messages call by its first row. For each {part!r}, "
        + "; ".join(f"{_FIELDS[field]} from {column!r}" for field, column in fields.items())
        + ". A part with no row says nothing."
    )
    wide.spare = wide.columns[1:]
    wide.parts = [
        PartColumn(field, number, spread(column, name))
        for name, number in zip(grid.rows, as_parts(table, grid.rows), strict=True)
        for field, column in cells.items()
    ]
    return wide


def _named_fields(table: RawTable) -> dict[str, RawColumn]:
    """Return the columns that the options ``down=`` and ``failed_at=`` name, by option."""
    named = [field for field in _FIELDS if field in table.options]
    return {field: table.find(table.options[field], field) for field in named}


def _check_absent_rows(table: RawTable, grid: Grid, cells: dict[str, RawColumn]) -> None:
    """Ask about a pattern in which components have no row, since those are read as not examined.

    Two names that no unit has together may be one component, and a table may list only failures.
    """
    names = list(grid.rows)
    has = np.array([rows >= 0 for rows in grid.rows.values()], int).reshape(-1, len(grid.heads))
    apart, full = np.argwhere(has @ has.T == 0), np.median(has.sum(0)) >= max(2, len(names) - 1)
    if len(apart) and full and "components" not in table.options:
        first, second = (names[j] for j in apart[0])
        text = f"No unit has both {first!r} and {second!r}. If they are one part, spell it one way."
        table.ask(text, Choice("they are two parts", components=names))
    down = "down" in cells and cells["down"].values == 1
    if np.all(down | ("by" in cells and ~cells["by"].blank)) and (has == 0).sum() >= 10:
        table.ask(
            "Only failed parts have rows, and the others were read as not examined. If they were "
            "working, give them rows that say so; if not, give one a row that says 'unknown'."
        )


def _is_of_parts(table: RawTable, grid: Grid, column: RawColumn) -> bool:
    """Say whether a long table's column describes components, and not whole units.

    A column about units must be constant within each, and cells that differ are recorded as errors.
    """
    options, words, name = table.options, column.words, column.name
    blank, odd = column.blank, grid.unlike_head(column)
    only_first_parts_failed = blank[grid.heads].any() and words & v.FAILURE_WORDS
    if np.delete(blank, grid.heads).all() and not only_first_parts_failed:
        odd[:] = False  # It is written once for each unit.
    named = [*map(options.get, ROLES), *options.get("dates", ()), *options.get("covariates", ())]
    of_unit = name in {phrase(header) for header in named if header} and not grid.whole.any()
    of_unit |= bool(words & {"system", "unit"}) or name in ("t", "omega", "t upper", "diagnosis")
    if not of_unit and (name in ("down", "after", "by") or words & v.PART_WORDS - {"parts"}):
        return name not in v.HEADERS["cause"] or bool(odd.any())
    statuses = [c for c in table.columns if c.name in ("omega", "status", "system status")]
    statuses = list(filter(grid.agrees, statuses))
    if not of_unit and statuses and column not in statuses and _field(column) == "down":
        return True  # The unit has its status, although its parts all fared alike.
    if not odd.any() or (grid.whole.any() and (not of_unit or name in ("t", "omega", "t upper"))):
        return bool(odd.any())
    # A typo in a few units must not turn the unit's time or status into its parts'.
    only_status = [c for c in table.columns if c.name in v.HEADERS["status"]] == [column]
    slips = len(set(grid.unit[odd])) <= max(1, len(grid.heads) / 10) and not blank.any()
    if of_unit or (slips and (only_status or column.claim == Claim.TIME)):
        remedy = "the unit's other rows differ, but this describes the whole unit. Correct it"
        remedy += "." if of_unit else ", or name the column in down= or failed_at=."
        table.refuse(odd & ~blank, column, remedy)
        return False
    return True


def _field(column: RawColumn) -> str | None:
    """Guess what a column says of each component: a key of `_FIELDS`, such as "down", or None."""
    name, words = " ".join(w for w in column.name.split() if w not in v.PART_WORDS), column.words
    if column.is_flag and words & v.HINTS["cause"]:
        return "suspected"
    other = column.filled.size or words & v.NOT_DATA
    worded = column.phrases & v.PART_STATES.keys() and not other
    if worded or (column.is_flag and (column.true_means_down is not None or words & v.STATE_WORDS)):
        return "down"
    if column.is_flag or not (column.filled.size or column.is_dates or name in ("after", "by")):
        return None
    for field, known in v.WINDOW_ENDS.items():
        if name in known:
            return field
    timed = column.claim >= Claim.TIMELIKE or words & v.FAILURE_WORDS
    return "failed_at" if timed and not words & (v.STARTS | v.COUNTING - {"of"}) else None


def _fields(table: RawTable, columns: list[RawColumn]) -> dict[str, RawColumn]:
    """Find a long table's columns of component state, failure time and so on, by field name."""
    given = _named_fields(table)
    fields, columns = dict(given), [column for column in columns if column not in given.values()]
    for field, meaning in _FIELDS.items():
        matches = [column for column in columns if _field(column) == field and field not in given]
        if len(matches) > 1:
            others = {c: [other for other in matches if other is not c] for c in matches}
            choices = [Choice(f"{c!r} gives it", ignore=others[c]) for c in matches]
            raise Query(f"Columns {matches} could each give a part's {meaning}.", *choices)
        fields |= {field: matches[0]} if matches else {}
    down = None if "down" in given else fields.get("down")
    if down and down.is_flag and down.true_means_down is None and down.levels - {"f"}:
        raise Query(
            f"Column {down!r} does not say whether 1 is a failed part. If 1 is a working one, "
            "head the column 'working'.",
            Choice("1 is a failed part", down=down),
        )
    unused = [column for column in columns if column not in fields.values()]
    for column in unused:
        usable = column.filled.size or column.is_dates or column.is_flag
        if usable and column.claim != Claim.OTHER:
            text = f"Column {column!r} differs between a unit's parts, and was not used. For the "
            text += "ends of a part's window, use the headers 'after' and 'by'."
            field = "down" if column.is_flag else "failed_at"
            use = Choice(f"it is the part's {_FIELDS[field]}", **{field: column})
            if not fields:
                raise Query(text, use, ignoring(column))
            table.ask(text, ignoring(column), *[use] * (field not in fields))
    if unused:
        headers = ", ".join(column.header for column in unused)
        table.notes.append(f"These describe parts, and are not used: {headers}.")
    return fields


def _cells(table: RawTable, fields: dict[str, RawColumn]) -> dict[str, RawColumn]:
    """Parse a long table's ``fields`` into columns ``down``, ``after``, ``by`` and ``suspected``.

    A component's failure time becomes the ends of the interval (after, by] in which it failed.
    """
    cells = dict(fields)
    for field in fields.keys() & {"down", "suspected"}:
        cells[field] = fields[field].with_cells(*read_states(table, [fields[field]]))
    if time := cells.pop("failed_at", None):
        ends = [end for end in ("after", "by") if end in fields]
        states = cells["down"].values if "down" in cells else None
        if states is None and ends:  # The window speaks for a part that has no exact time.
            states = np.full(len(table.rows), np.nan)
        if states is None:
            table.notes.append("A part with no time was working when its unit's record ended.")
        own = own_times(time, states)
        for end in ends:
            remedy = f"the part has a time in {time!r} too. Give a time or a window."
            table.refuse(~pd.isna(own[end]) & ~fields[end].blank, fields[end], remedy)
            own[end] = np.where(pd.isna(own[end]), fields[end].cells, own[end])
        cells |= {field: fields.get(field, time).with_cells(x) for field, x in own.items()}
    table.faults.check()
    return cells
