"""Parsing the columns of times and counts as numbers, with every age in one unit of time."""

from typing import NamedTuple

import numpy as np

from masked_reliability.data.rows import EXACT, RIGHT
from masked_reliability.io.tables.cells.durations import in_one_unit
from masked_reliability.io.tables.cells.numbers import (
    Numbers,
    decimal_mark,
    parse_numbers,
    without_marks,
)
from masked_reliability.io.tables.cells.text import phrase
from masked_reliability.io.tables.headings import Claim
from masked_reliability.io.tables.lives.dates import ages_from_dates, as_ages
from masked_reliability.io.tables.queries import Choice
from masked_reliability.io.tables.raw import COUNTED, NUMERIC, PartColumn, RawColumn, RawTable
from masked_reliability.io.tables.vocabulary import UNITS

Key = str | PartColumn  # a role such as "time", or a component's ``after`` or ``by`` column


class Amounts(NamedTuple):
    """The numbers in the columns of times and counts, by role ("time") or `PartColumn`."""

    values: dict[Key, np.ndarray]  # each of shape (n,), with NaN for a gap
    marks: np.ndarray | None  # row types that the times themselves give, as 200+ does
    decimal: str
    unit: str | None  # the unit of the ages, if they were converted to it


def read_numbers(table: RawTable, column: RawColumn, decimal: str) -> Numbers:
    """Return a column that must hold numbers, and record the cells that do not."""
    numbers = parse_numbers(column.cells, decimal)
    remedy = (
        f"write a plain number, with {decimal!r} as its decimal mark. For a unit that outlasted a "
        "time, write it as in 200+; for a range, use two columns."
    )
    table.refuse(numbers.bad, column, remedy)
    return numbers


def read_amounts(table: RawTable, covariates: list[RawColumn]) -> Amounts:
    """Parse the columns of times and counts, and convert all ages to one unit of time.

    The numeric ``covariates`` serve only as evidence of which decimal mark the table uses.
    """
    columns: dict[Key, RawColumn] = {role: table.roles[role] for role in NUMERIC if table.has(role)}
    columns |= {part: as_ages(table, part.column) for part in table.parts if part.field != "down"}
    marks = None
    if table.has("time") and not table.has("lower", "upper"):
        cells, types = without_marks(columns["time"].cells)
        if (types != EXACT).any():
            columns["time"], marks = columns["time"].with_cells(cells), types
    shown = [(column.header, column.cells) for column in (*columns.values(), *covariates)]
    decimal = table.options.get("decimal") or decimal_mark(shown, table.separator)
    table.notes += ["Numbers have a decimal comma."] * (decimal == ",")
    numbers = {key: read_numbers(table, column, decimal) for key, column in columns.items()}
    if table.dates:
        days, unended = ages_from_dates(table)
        columns["time"] = table.dates[1]
        numbers["time"] = Numbers(days, np.isnan(days), np.array("days"))
        marks = np.where(unended, RIGHT, EXACT) if table.is_given("as_of") else None

    counts = ("count", "on_test") if table.lists_times else ("count", *COUNTED)
    ages = {key: column for key, column in columns.items() if key not in counts}
    values = {key: found.values for key, found in numbers.items()}
    values |= _in_one_unit(table, ages, numbers)
    if unit := table.options.get("time_unit"):
        return Amounts(values, marks, decimal, UNITS[unit.casefold()])
    durations = dict.fromkeys(repr(column) for column in ages.values() if column.days is not None)
    table.notes += [f"Durations in {header} are read in days." for header in durations]
    return Amounts(values, marks, decimal, "days" if durations else None)


def _in_one_unit(
    table: RawTable, ages: dict[Key, RawColumn], numbers: dict[Key, Numbers]
) -> dict[Key, np.ndarray]:
    """Bring all ages to one unit, whether cells, headers or a column of units state theirs."""
    wanted, units = table.options.get("time_unit"), {}
    for key, column in ages.items():
        usual = column.unit or ("days" if table.dates and isinstance(key, PartColumn) else "")
        units[key] = numbers[key].units if (numbers[key].units != "").any() else np.array(usual)
        if numbers[key].partly_named and units[key] == "seconds" and not wanted:
            text = f"Only some times in {column!r} end in a letter, which was read as seconds. "
            text += "If S marks a survivor, write + in its place."
            table.ask(text, Choice("it is seconds", time_unit="seconds"))
    bare = [key for key in ages if (units[key] == "").all()]
    where = " and ".join(dict.fromkeys(repr(ages[key]) for key in ages if key not in bare))
    in_cells = any((found.units != "").any() for found in numbers.values())
    if not in_cells and (stating := _column_of_units(table, [ages[key] for key in bare])):
        units |= dict.fromkeys(bare or ages, stating.each(lambda text: UNITS.get(phrase(text), "")))
        where = f"column {stating!r}"
    times = [(column.header, numbers[key].values, units[key]) for key, column in ages.items()]
    return dict(zip(ages, in_one_unit(times, wanted, where), strict=True))


def _column_of_units(table: RawTable, bare: list[RawColumn]) -> RawColumn | None:
    """Return the unused column that says if each row's time is in hours, days and so on, or None.

    ``bare`` are the columns of ages that state no unit of time themselves.
    """
    wanted = table.is_given("time_unit")
    for column in (c for c in table.spare if c.is_text):
        spelt = {UNITS.get(level) for level in column.phrases}
        if not spelt or (None in spelt and len(spelt) < 3) or (len(spelt) < 2 and not wanted):
            continue
        about = column.words - {"unit", "units", "uom", "of", "measure", "time"}
        if about and not bare:  # The times have a unit, and these are another column's.
            continue
        if wanted or (bare and about <= bare[0].words):
            return column
        if not about or (column.claim != Claim.OTHER and max(map(len, column.levels)) > 1):
            table.ask(
                f"The times were read as they stand, but column {column!r} may give their units.",
                Choice("it does; convert them", time_unit=min(filter(None, spelt))),
                Choice("it does not", ignore=[column]),
            )
    return None
