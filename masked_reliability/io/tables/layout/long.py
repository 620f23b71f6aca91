"""A table with a row for each unit and part, rewritten with one row for each unit."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from masked_reliability.data.rows import DataError, Faults
from masked_reliability.io.tables import headers as says
from masked_reliability.io.tables import vocabulary as v
from masked_reliability.io.tables.cells.causes import alphabetical
from masked_reliability.io.tables.cells.states import cells_in
from masked_reliability.io.tables.doubts import Doubt, Options, choice
from masked_reliability.io.tables.layout.contents import contents
from masked_reliability.io.tables.layout.named_parts import (
    Cells,
    as_parts,
    own_times,
    part_column,
    states_of,
    with_cells,
)
from masked_reliability.io.tables.layout.parts import PartColumn
from masked_reliability.io.tables.layout.roles import find_column
from masked_reliability.io.tables.limits import MAX_COMPONENTS, check_size
from masked_reliability.io.tables.table import Table, distinct
from masked_reliability.io.tables.vocabulary import code_key, phrase

_OF_THE_UNIT = ("time", "status", "cause", "diagnosis", "count", "entry", "lower", "upper")
_FIELDS = {
    "down": "state",
    "failed_at": "failure time",
    "after": "last age seen working",
    "by": "first age seen failed",
    "suspected": "being a candidate",
}


class Grid(NamedTuple):
    """Which unit and which part each row is about."""

    unit: np.ndarray  # for each row, numbered in order of appearance
    heads: np.ndarray  # for each unit, its row for the whole system, or else its first
    rows: dict[str, np.ndarray]  # for each part, each unit's row or -1
    whole: np.ndarray  # for each row, whether it is about the whole system

    def unlike_head(self, column: pd.Series) -> np.ndarray:
        """Say which cells differ from that in their unit's head row."""
        which, texts = distinct(column)
        keys = ["" if key in v.MISSING else key for key in map(code_key, texts)]
        codes = np.unique(keys, return_inverse=True)[1][which]
        return codes != codes[self.heads][self.unit]

    def agrees(self, column: pd.Series) -> bool:
        """Say whether each unit has one value, apart from blanks."""
        return not (self.unlike_head(column) & ~cells_in(column, v.MISSING)).any()


def grid_of(table: Table, unit: str, part: str) -> Grid:
    """Return the units and the parts. A blank unit is the one above, as under merged cells."""
    faults, n = Faults(table.rows), len(table.rows)
    ids, parts = table.columns[unit], table.columns[part]
    blank = cells_in(ids, {""})
    faults.add(blank & (np.arange(n) == 0), unit, ids, "name the row's unit.")
    faults.add(cells_in(parts, v.MISSING), part, parts, "name the row's part, or write 'system'.")
    faults.check()
    which, texts = distinct(ids)
    above = np.maximum.accumulate(np.where(blank, 0, np.arange(n)))
    serials = np.array([text.casefold().rstrip(".") for text in texts], object)
    units = pd.factorize(pd.factorize(serials)[0][which][above])[0]
    which, texts = distinct(parts)
    texts = [text.rstrip(".") for text in texts]
    check_size(
        f"parts in column {part!r}", len(texts), 4 * MAX_COMPONENTS, "Give long=(unit, part)."
    )
    spelt = {
        texts[i].casefold(): texts[i] for i in np.argsort(-np.bincount(which), kind="stable")[::-1]
    }
    keys = sorted(spelt, key=alphabetical)
    places = np.array([keys.index(text.casefold()) for text in texts])[which]
    remedy = f"this {unit!r} has that part already. Give each unit and part one row."
    faults.add(pd.Index(units * len(keys) + places).duplicated(), part, parts, remedy)
    faults.check()
    rows = np.full((len(keys), units.max() + 1), -1)
    rows[places, units] = np.arange(n)
    whole = np.array([phrase(key) in v.WHOLE_UNIT for key in keys])[places]
    heads = np.unique(units, return_index=True)[1]
    if whole.any():
        remedy = "other units have one row for the whole system, so this one needs just one too."
        faults.add((np.bincount(units, whole) != 1)[units], unit, ids, remedy)
        faults.check()
        heads[units[whole]] = np.flatnonzero(whole)
    named = {spelt[k]: r for k, r in zip(keys, rows, strict=True) if phrase(k) not in v.WHOLE_UNIT}
    return Grid(units, heads, named, whole)


def one_row_each(table: Table, options: Options) -> tuple[Table, list[PartColumn]]:
    """Return the table of units, and its columns for the parts."""
    unit, part = (find_column(table, name, "long") for name in options["long"])
    grid, faults = grid_of(table, unit, part), Faults(table.rows)
    given: dict[str, str] = {
        f: find_column(table, options[f], f) for f in ("down", "failed_at") if f in options
    }
    ignored = {find_column(table, name, "ignore") for name in options.get("ignore", ())}
    rest = [h for h in table.columns if h not in (unit, part, *ignored)]
    own = [h for h in rest if h in given.values() or _is_of_parts(table, grid, h, options, faults)]
    faults.check()
    fields = _fields(table, grid, [h for h in own if h not in given.values()], given)
    of_parts = table.take(np.flatnonzero(~grid.whole))
    cells, suspected = _cells(of_parts, fields)

    # A row for the whole system gives the unit's own time and status in the parts' columns.
    shared = [h for h in own if not cells_in(table.columns[h], v.MISSING)[grid.whole].all()]
    kept = [h for h in table.columns if h in ignored or h == unit or (h in rest and h not in own)]
    wide = replace(table, columns={h: table.columns[h] for h in kept + shared}).take(grid.heads)
    timed = [h for h in kept + shared if h != unit and h not in ignored]
    if not any(contents(wide, h).is_amounts or contents(wide, h).is_dates for h in timed):
        raise DataError(
            f"No column gives one time for each {unit!r}. Add the age at which the whole unit "
            f"failed or was last seen, as a column or in a row whose {part!r} is 'system'."
        )
    table.doubts += _absent_rows(grid, cells, options)
    place = np.append(np.cumsum(~grid.whole) - 1, -1)

    def spread(values: Any, name: str) -> np.ndarray:
        return pd.Series(values).reindex(place[grid.rows[name]]).to_numpy()

    columns: Cells = {
        part_column(field, number, source): spread(values, name)
        for name, number in zip(grid.rows, as_parts(grid.rows, options), strict=True)
        for (field, source), values in cells.items()
    }
    if suspected is not None:
        names = np.array(list(grid.rows))
        marks = np.column_stack([spread(suspected, name) == 1 for name in grid.rows])
        wide.columns["candidates"] = pd.Series(["|".join(names[row]) for row in marks], wide.rows)
    table.notes.append(
        f"Each {unit!r} is a unit, which messages call by its first row. For each {part!r}, "
        + "; ".join(f"{_FIELDS[field]} from {header!r}" for field, header in fields.items())
        + ". A part with no row says nothing."
    )
    if not columns:
        raise DataError(
            f"No column gives the state or the failure time of each {part!r}. Name it in down= or "
            "failed_at=, or head the ends of its window 'after' and 'by'."
        )
    return with_cells(wide, columns, ())


def _absent_rows(
    grid: Grid, cells: dict[tuple[str, str], Any], options: Options
) -> Iterator[Doubt]:
    """Find a pattern in the parts that have no row, which would then say something after all."""
    names = list(grid.rows)
    has = np.array([rows >= 0 for rows in grid.rows.values()], int).reshape(-1, len(grid.heads))
    apart = np.argwhere(has @ has.T == 0)
    if (
        len(apart)
        and np.median(has.sum(0)) >= max(2, len(names) - 1)
        and "components" not in options
    ):
        first, second = (names[j] for j in apart[0])
        text = f"No unit has both {first!r} and {second!r}. If they are one part, spell it one way."
        yield Doubt(text, [choice("they are two parts", components=names)])
    fields = {field: values for (field, _), values in cells.items()}
    failed = fields.get("down", 0) == 1
    if "by" in fields:
        failed = failed | ~cells_in(pd.Series(fields["by"]), v.MISSING)
    if np.all(failed) and (has == 0).sum() >= 10:
        yield Doubt(
            "Only failed parts have rows, and the others were read as not examined. If they were "
            "working, give them rows that say so; if not, give one a row that says 'unknown'."
        )


def _is_of_parts(table: Table, grid: Grid, header: str, options: Options, faults: Faults) -> bool:
    """Say whether a column describes parts. One that describes units must agree within each."""
    column, words, name = table.columns[header], says.words(header), phrase(header)
    blank, odd = cells_in(column, v.MISSING), grid.unlike_head(column)
    lone = blank[grid.heads].any() and words & v.FAILURE_WORDS  # as if only first parts failed
    odd &= bool(lone or _fills_lower_rows(grid, blank))
    named = [options.get(role) for role in _OF_THE_UNIT] + list(options.get("dates", ()))
    named += options.get("covariates", ())
    asked = name in {phrase(given) for given in named if given} and not grid.whole.any()
    asked |= bool(words & {"system", "unit"}) or name in ("t", "omega", "t upper", "diagnosis")
    if not asked and (name in ("down", "after", "by") or words & v.PART_WORDS - {"parts"}):
        return name not in v.HEADERS["cause"] or bool(odd.any())
    statuses = [h for h in table.columns if phrase(h) in ("omega", "status", "system status")]
    statuses = [h for h in statuses if grid.agrees(table.columns[h])]
    if not asked and statuses and header not in statuses and _field(table, header) == "down":
        return True  # The unit has its status, although its parts all fared alike.
    if not odd.any() or (grid.whole.any() and (not asked or name in ("t", "omega", "t upper"))):
        return bool(odd.any())
    # A slip in a few units must not turn the unit's time or status into its parts'.
    rivals = [h for h in table.columns if h != header and phrase(h) in v.HEADERS["status"]]
    only_status = name in v.HEADERS["status"] and not rivals
    slips = len(set(grid.unit[odd])) <= max(1, len(grid.heads) / 10) and not blank.any()
    if asked or (slips and (only_status or says.claim(header) == says.TIME)):
        remedy = "the unit's other rows differ, but this describes the whole unit. Correct it"
        remedy += "." if asked else ", or name the column in down= or failed_at=."
        faults.add(odd & ~blank, header, column, remedy)
        return False
    return True


def _fills_lower_rows(grid: Grid, blank: np.ndarray) -> bool:
    """Say whether a column holds more than one value for each unit, in its head row."""
    below = np.ones(len(blank), bool)
    below[grid.heads] = False
    return not blank[below].all()


def _field(table: Table, header: str) -> str | None:
    found, name, words = contents(table, header), says.part_phrase(header), says.words(header)
    if found.is_flag and words & v.HINTS["cause"]:
        return "suspected"
    states = set(map(phrase, found.levels)) & v.PART_STATES.keys()
    flagged = found.is_flag and (says.true_means_down(header) is not None or words & v.STATE_WORDS)
    if (states and not found.filled.size and not words & v.NOT_DATA) or flagged:
        return "down"
    if found.is_flag or not (found.filled.size or found.is_dates or name in ("after", "by")):
        return None
    for field, known in v.WINDOW_ENDS.items():
        if name in known:
            return field
    timed = says.claim(header) >= says.TIMELIKE or words & v.FAILURE_WORDS
    return "failed_at" if timed and not words & (v.STARTS | v.COUNTING - {"of"}) else None


def _fields(table: Table, grid: Grid, headers: list[str], given: dict[str, str]) -> dict[str, str]:
    """Return the header for each thing that is said of the parts."""
    of_parts, fields, unused = table.take(np.flatnonzero(~grid.whole)), dict(given), []
    kinds = {header: _field(of_parts, header) for header in headers}
    for field, meaning in _FIELDS.items():
        matches = [h for h in headers if kinds[h] == field and field not in given]
        if len(matches) > 1:
            choices = [
                choice(f"{h!r} gives it", ignore=[other for other in matches if other != h])
                for h in matches
            ]
            raise Doubt(f"Columns {matches} could each give a part's {meaning}.", choices)
        fields |= {field: matches[0]} if matches else {}
    if "down" in fields and "down" not in given:
        header, found = fields["down"], contents(of_parts, fields["down"])
        if found.is_flag and says.true_means_down(header) is None and found.levels - {"f"}:
            raise Doubt(
                f"Column {header!r} does not say whether 1 is a failed part. If 1 is a working "
                "one, head the column 'working'.",
                [choice("1 is a failed part", down=header)],
            )
    for header in (h for h in headers if h not in fields.values()):
        unused.append(header)
        found = contents(of_parts, header)
        if (found.filled.size or found.is_dates or found.is_flag) and says.claim(
            header
        ) > says.SIDE:
            text = f"Column {header!r} differs between a unit's parts, and was not used. For the "
            text += "ends of a part's window, use the headers 'after' and 'by'."
            choices = [choice("it plays no part", ignore=[header])]
            if (field := "down" if found.is_flag else "failed_at") not in fields:
                choices.append(choice(f"it is the part's {_FIELDS[field]}", **{field: header}))
            choices = choices if fields else choices[::-1]
            if not fields:
                raise Doubt(text, choices)
            table.doubts.append(Doubt(text, choices))
    table.notes += [f"These describe parts, and are not used: {', '.join(unused)}."] * bool(unused)
    return fields


def _cells(
    table: Table, fields: dict[str, str]
) -> tuple[dict[tuple[str, str], Any], np.ndarray | None]:
    """Return each row's cells by field and source, and whether its part is a candidate."""
    faults = Faults(table.rows)
    states, suspected = (
        states_of(table, [fields[field]], faults)[0] if field in fields else None
        for field in ("down", "suspected")
    )
    faults.check()
    cells: dict[str, tuple[str, Any]] = {} if states is None else {"down": (fields["down"], states)}
    ends = {end: table.columns[fields[end]].to_numpy() for end in ("after", "by") if end in fields}
    cells |= {end: (fields[end], values) for end, values in ends.items()}
    if header := fields.get("failed_at"):
        if states is None and ends:  # The window speaks for a part that has no exact time.
            states = np.full(len(table.rows), np.nan)
        if states is None:
            table.notes.append("A part with no time was working when its unit's record ended.")
        own = own_times(table.columns[header], states)
        for end, values in ends.items():
            both = ~pd.isna(own[end]) & ~cells_in(table.columns[fields[end]], v.MISSING)
            remedy = f"the part has a time in {header!r} too. Give a time or a window."
            faults.add(both, fields[end], values, remedy)
            own[end] = np.where(pd.isna(own[end]), values, own[end])
        faults.check()
        cells = {field: (fields.get(field, header), values) for field, values in own.items()}
    return {(field, source): values for field, (source, values) in cells.items()}, suspected
