"""Ages in days, from two columns of dates."""

import re
from dataclasses import replace

import numpy as np

from masked_reliability.data.rows import DataError
from masked_reliability.io.tables import vocabulary as v
from masked_reliability.io.tables.cells.dates import SHORT_DATE, as_seconds
from masked_reliability.io.tables.cells.numbers import DAY
from masked_reliability.io.tables.cells.text import clean
from masked_reliability.io.tables.queries import Blank, Choice, Query, ignoring, needs_mending
from masked_reliability.io.tables.raw import RawColumn, RawTable

# Databases write these, or a date far ahead, for a date that they do not have.
_NO_DATES = np.array(
    ["0001-01-01", "1753-01-01", "1899-12-30", "1899-12-31", "1900-01-01", "1970-01-01"], "M8[s]"
).astype(float)
_FAR_AHEAD = np.datetime64("2099-01-01", "s").astype(float)
_APART = 25 * 365.25 * DAY
_ORDERS = {
    "dmy": Choice("the day is first", dayfirst=True),
    "mdy": Choice("the month is first", dayfirst=False),
    "ymd": Choice("the year is first", yearfirst=True),
}


def _seconds(column: RawColumn, order: str) -> np.ndarray:
    which, texts = column.distinct
    return as_seconds(texts, order)[which]


def ages_from_dates(table: RawTable) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's age in days from its two dates, and whether its end date is missing.

    Both have shape (n,). A row with no end date runs to the date ``as_of``.
    """
    first, second, *_ = table.dates
    order = _order(table, table.dates)
    start, end, *seen = (_seconds(column, order) for column in table.dates)
    no_start, no_end = _placeholders(np.stack([start, end]))
    blank, end = second.blank | no_end, np.where(no_end, np.nan, end)
    if no_end.any():
        shown = clean(second.cells[no_end].iloc[0])
        table.notes.append(f"In {second!r}, {shown} stands for no date.")
    if no_start.any():
        rows, shown = table.rows[no_start].tolist(), clean(first.cells[no_start].iloc[0])
        text = f"Row {rows[0]} was read as starting on {shown}, which may stand for no date."
        leave = Choice("leave out units of unknown age", ignore_rows=rows)
        table.ask(f"{text} If so, correct it.", *[leave] * (len(rows) <= 20))
    if as_of := table.options.get("as_of"):
        last = seen[0] if seen else _one_date(as_of, order)
        for column, dates in ((first, start), (second, end)) if not seen else ():
            remedy = f"this is after as_of={as_of!r}. Correct one of the two."
            table.refuse(dates >= last + DAY, column, remedy)
        end = np.where(blank, last, end)
        table.notes.append(f"With no date in {second!r}, a unit ran to {as_of}.")
    elif blank.any():
        raise _when_records_end(table, blank, np.nanmax([0, *start, *end]))
    remedy = "write a whole date, such as 2024-03-31. For a running unit, when it was seen."
    table.refuse(np.isnan(start), first, remedy)
    table.refuse(np.isnan(end), second, remedy)
    remedy = f"this is before the date in {first!r}. Correct it, or swap the two in dates=."
    table.refuse(end < start, second, remedy)
    return (end - start) / DAY, blank


def as_ages(table: RawTable, column: RawColumn) -> RawColumn:
    """Convert a column of a component's dates to days since the unit's start date.

    Cells and columns that are not dates are returned unchanged.
    """
    serial = column.is_amounts and column.filled.min() >= 10_000 and not column.unit
    if not table.dates or not (column.is_dates or serial):
        return column
    order = _order(replace(table, notes=[], queries=[]), [*table.dates[:2], column])
    days = (_seconds(column, order) - _seconds(table.dates[0], order)) / DAY
    cells = column.cells.astype(object).where(np.isnan(days), days)
    return column.with_cells(cells.infer_objects())


def _placeholders(seconds: np.ndarray) -> np.ndarray:
    """Mark the dates, such as 1900-01-01, that stand for a missing value in a database.

    They count as missing only if they lie over 25 years from all the real dates.
    """
    usual = np.isin(seconds, _NO_DATES) | (seconds >= _FAR_AHEAD)
    real = seconds[~usual & np.isfinite(seconds)]
    if not len(real):
        return np.zeros_like(usual)
    return usual & ((seconds < real.min() - _APART) | (seconds > real.max() + _APART))


def _when_records_end(table: RawTable, blank: np.ndarray, latest: float) -> Query:
    others = [c for c in table.columns if c not in table.dates and c.is_dates]
    others = [column for column in others if column.cells[blank].notna().all()]
    date = Blank("'YYYY-MM-DD'", str(np.datetime64(int(latest), "s")))
    return Query(
        f"In row {table.rows[blank][0]}, column {table.dates[1]!r} has no date ({blank.sum()} such "
        "rows in all). If these units had not failed, say when the records end.",
        *(Choice(f"they were last seen running on {c!r}", as_of=c) for c in others),
        Choice("they were still running on that date", as_of=date),
    )


def _one_date(text: str, order: str) -> float:
    found = SHORT_DATE.match(text)
    if found and not order:  # The table's own dates do not say which part comes first.
        order = "dmy" if int(found[1]) > 12 else "mdy" if int(found[2]) > 12 else ""
    seconds = np.nan if found and not order else as_seconds([text], order)[0]
    if np.isnan(seconds):
        raise DataError(f"as_of={text!r} is not a date such as '2024-03-31', nor a column.")
    return float(seconds)


def _order(table: RawTable, columns: list[RawColumn]) -> str:
    """Return how to read dates such as 01/02/03: "dmy", "mdy", "ymd", or "" if there are none."""
    if table.options.get("yearfirst"):
        return "ymd"
    if table.is_given("dayfirst"):
        return "dmy" if table.options["dayfirst"] else "mdy"
    found = [m for column in columns for m in map(SHORT_DATE.match, column.distinct[1]) if m]
    if not found:
        return ""

    def misfits(order: str) -> int:
        start, end = (_seconds(column, order) for column in columns[:2])
        return int(np.isnan(start).sum() + np.isnan(end).sum() + (end < start).sum())

    orders = _day_or_month(table, found)
    if not table.is_given("yearfirst") and all(len(m[1]) == len(m[3]) == 2 for m in found):
        usual, other = min(map(misfits, orders)), misfits("ymd")
        if other <= usual:
            # A fleet's dates span few years, so the part that varies less is likelier the year.
            first, last = (np.ptp([int(match[i]) for match in found]) for i in (1, 3))
            ranked = ["ymd", *orders] if other < usual or first < last else [*orders, "ymd"]
            text = f"A date such as {found[0][0]} may put the year first or last."
            if len(orders) > 1 or other < usual:
                raise Query(text, *(_ORDERS[order] for order in ranked))
            table.ask(f"{text} It was read as last.", *(_ORDERS[order] for order in ranked))
    if len(orders) > 1:
        text = f"A date such as {found[0][0]} may put the day or the month first."
        raise Query(text, *(_ORDERS[order] for order in sorted(orders, key=misfits)))
    return orders[0]


def _day_or_month(table: RawTable, found: list[re.Match[str]]) -> list[str]:
    """Return the orders, of "dmy" and "mdy", that these dates allow."""
    found = [match for match in found if int(match[1]) != int(match[2])]
    day_first, month_first = (next((m[0] for m in found if int(m[i]) > 12), None) for i in (1, 2))
    if day_first and month_first:
        raise DataError(
            f"The dates mix day-first ({day_first}) with month-first ({month_first}). Write them "
            "one way, or pass dayfirst= to see which rows disagree."
        )
    if found and not (day_first or month_first):
        return ["dmy", "mdy"]
    if found:
        part = "day" if day_first else "month"
        table.notes.append(f"Dates put the {part} first, as in {day_first or month_first}.")
    return ["dmy" if day_first else "mdy"]


def query_end_dates(table: RawTable, column: RawColumn) -> Query | None:
    """Ask about unused dates that may say which units failed, or when survivors' records end."""
    if not column.is_dates:
        return None
    dated, ending = ~column.blank, column.words & (v.FAILURE_WORDS | v.ENDED)
    if as_of := table.options.get("as_of"):
        seen = "last" not in ending or column.words & {"seen", "contact", "known", "observed"}
        if not (ending and seen and (dated := dated[table.running]).any()):
            return None
        text = f"Units were read as running until {as_of}, but {dated.sum()} of them have a date "
        text += f"in {column!r}."
        if dated.all():
            same = Choice("it plays no part", as_of=as_of, ignore=[column])
            return Query(text, Choice("their records end then", as_of=column), same)
        remedy = "If their records end then, give the others a date there, and name it in as_of=."
        return needs_mending(column, f"{text} {remedy}")
    if table.has_status or table.has("failures", "upper") or dated.all():
        return None
    text = f"Every row was read as a failure, but only some have a date in {column!r}."
    if table.dates:
        only = Choice("only those failed", dates=(table.dates[0], column), as_of=table.dates[1])
        return Query(text, only, ignoring(column))
    text += " If the others are running, add a status column."
    return needs_mending(column, text) if ending - {"last"} else None
