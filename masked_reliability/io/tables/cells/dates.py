"""Ages in days, from two columns of dates."""

import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from masked_reliability.data.rows import DataError, Faults
from masked_reliability.io.tables.cells.durations import in_days
from masked_reliability.io.tables.doubts import Blank, Doubt, Options, choice
from masked_reliability.io.tables.table import Table, distinct
from masked_reliability.io.tables.vocabulary import MISSING, clean

_NUMERIC = re.compile(r"(\d{1,2})[./-] ?(\d{1,2})[./-] ?(\d{4}|\d{2})(?!\d)(.*)")
_WHOLE = re.compile(r"\d{4}\D+\d{1,2}\D+\d|\d{8}|\d.*[^\W\d]{3}.*\d\d|[^\W\d]{3}.*\d\D+\d\d")
_SERIAL = re.compile(r"\d{5}([.,]\d+)?")
_PLAIN = re.compile(r"[\d ]*([.,]\d*)?([eE][+-]?\d+)?( ?[^\W\d]+)?")  # such as 1234.5e+10 h
_SERIAL_OF_1970 = 25569
# Databases write these, or a date far ahead, for a date that they do not have.
_NO_DATES = np.array(
    ["0001-01-01", "1753-01-01", "1899-12-30", "1899-12-31", "1900-01-01", "1970-01-01"], "M8[s]"
).astype(float)
_FAR_AHEAD = np.datetime64("2099-01-01", "s").astype(float)
_APART = 25 * 365.25 * 86400


def looks_like_dates(column: pd.Series) -> bool:
    """Say whether a column's first cells are dates."""
    if column.dtype.kind in "fiubm" or in_days(column.head(20)) is not None:
        return False
    texts = [text for text in distinct(column.dropna().head(20))[1] if _is_filled(text)]
    return bool(texts) and all(
        _NUMERIC.match(text) or (_WHOLE.match(text) and not _PLAIN.fullmatch(text))
        for text in texts
    )


def are_compact_dates(values: np.ndarray) -> bool:
    """Say whether numbers all read as dates such as 20240331."""
    if not len(values) or not 19500101 <= values.min() <= values.max() <= 20991231:
        return False
    month, day = values // 100 % 100, values % 100
    return bool(((values % 1 == 0) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all())


def _is_filled(text: str) -> bool:
    return text.casefold() not in MISSING


def ages(
    table: Table, headers: list[str], options: Options, faults: Faults
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the days from the first column to the second, and which rows ran on to ``as_of``.

    A third header is the column that ``as_of`` names.
    """
    columns = [distinct(table.columns[header]) for header in headers]
    order = _order(table, columns, options)
    start, end, *seen = (_seconds(texts, order)[codes] for codes, texts in columns)
    blank = ~np.array([_is_filled(text) for text in columns[1][1]])[columns[1][0]]
    no_start, no_end = _placeholders(np.stack([start, end]))
    if no_end.any():
        shown = clean(table.columns[headers[1]][no_end].iloc[0])
        table.notes.append(f"In {headers[1]!r}, {shown} stands for no date.")
        blank, end = blank | no_end, np.where(no_end, np.nan, end)
    if no_start.any():
        rows, shown = table.rows[no_start].tolist(), table.columns[headers[0]][no_start].iloc[0]
        text = f"Row {rows[0]} was read as starting on {clean(shown)}, which may stand for no date."
        leave = choice("leave out units of unknown age", ignore_rows=rows)
        table.doubts.append(Doubt(f"{text} If so, correct it.", [leave] * (len(rows) <= 20)))
    as_of = options.get("as_of")
    if as_of is None and blank.any():
        _ask_for_the_end(table, headers, blank, np.nanmax([0, *start, *end]))
    if as_of is not None:
        last = seen[0] if seen else _one_date(as_of, order)
        if not seen:
            remedy = f"this is after as_of={as_of!r}. Correct one of the two."
            for header, dates in zip(headers, (start, end), strict=True):
                faults.add(dates >= last + 86400, header, table.columns[header], remedy)
        end = np.where(blank, last, end)
    remedy = "write a whole date, such as 2024-03-31. For a running unit, when it was seen."
    for header, bad in zip(headers, (np.isnan(start), np.isnan(end)), strict=False):
        faults.add(bad, header, table.columns[header], remedy)
    remedy = f"this is before the date in {headers[0]!r}. Correct it, or swap the two in dates=."
    faults.add(end < start, headers[1], table.columns[headers[1]], remedy)
    return (end - start) / 86400, None if as_of is None else blank


def _placeholders(seconds: np.ndarray) -> np.ndarray:
    """Say which dates are the usual stand-ins for a gap, and lie decades from all the others."""
    usual = np.isin(seconds, _NO_DATES) | (seconds >= _FAR_AHEAD)
    real = seconds[~usual & np.isfinite(seconds)]
    if not len(real):
        return np.zeros_like(usual)
    return usual & ((seconds < real.min() - _APART) | (seconds > real.max() + _APART))


def ages_at(table: Table, dated: list[str], header: str, options: Options) -> pd.Series:
    """Return a column of dates as days from the start. Any other cell stays as it is."""
    columns = [distinct(table.columns[h]) for h in (*dated[:2], header)]
    order = _order(replace(table, notes=[], doubts=[]), columns, options)
    start, _, then = (_seconds(texts, order)[codes] for codes, texts in columns)
    cells = table.columns[header].astype(object)
    return cells.where(np.isnan(then - start), (then - start) / 86400).infer_objects()


def _ask_for_the_end(table: Table, headers: list[str], blank: np.ndarray, latest: float) -> None:
    choices = [
        choice(f"they were last seen running on {header!r}", as_of=header)
        for header, column in table.columns.items()
        if header not in headers and looks_like_dates(column) and column[blank].notna().all()
    ]
    date = Blank("'YYYY-MM-DD'", str(np.datetime64(int(latest), "s")))
    raise Doubt(
        f"In row {table.rows[blank][0]}, column {headers[1]!r} has no date ({blank.sum()} such "
        "rows in all). If these units had not failed, say when the records end.",
        [*choices, choice("they were still running on that date", as_of=date)],
    )


def _one_date(date: Any, order: str) -> float:
    text = clean(date)
    found = _NUMERIC.match(text)
    if found and not order:  # The table's own dates do not say which part comes first.
        order = "dmy" if int(found[1]) > 12 else "mdy" if int(found[2]) > 12 else ""
    seconds = np.nan if found and not order else _seconds([text], order)[0]
    if np.isnan(seconds):
        raise DataError(f"as_of={date!r} is not a date such as '2024-03-31', nor a column.")
    return float(seconds)


def _order(table: Table, columns: list[tuple[np.ndarray, list[str]]], options: Options) -> str:
    """Return the order of the parts of dates such as 01/02/03: dmy, mdy, ymd, or none at all."""
    if options.get("yearfirst"):
        return "ymd"
    if "dayfirst" in options:
        return "dmy" if options["dayfirst"] else "mdy"
    texts = [text for _, texts in columns for text in texts]
    found = [match for match in map(_NUMERIC.match, texts) if match]
    if not found:
        return ""

    def misfits(order: str) -> int:
        start, end = (_seconds(texts, order)[codes] for codes, texts in columns[:2])
        return int(np.isnan(start).sum() + np.isnan(end).sum() + (end < start).sum())

    choices = {
        "dmy": choice("the day is first", dayfirst=True),
        "mdy": choice("the month is first", dayfirst=False),
        "ymd": choice("the year is first", yearfirst=True),
    }
    orders = _day_or_month(found, table)
    text = f"A date such as {found[0][0]} may put the day or the month first."
    if "yearfirst" not in options and all(len(m[1]) == len(m[3]) == 2 for m in found):
        usual, other = min(map(misfits, orders)), misfits("ymd")
        if other <= usual:
            # A fleet's dates span few years, so the part that varies less is likelier the year.
            first, last = (np.ptp([int(match[i]) for match in found]) for i in (1, 3))
            ranked = ["ymd", *orders] if other < usual or first < last else [*orders, "ymd"]
            text = f"A date such as {found[0][0]} may put the year first or last."
            doubt = Doubt(text, [choices[order] for order in ranked])
            if len(orders) > 1 or other < usual:
                raise doubt
            table.doubts.append(Doubt(f"{text} It was read as last.", doubt.choices))
    if len(orders) > 1:
        raise Doubt(text, [choices[order] for order in sorted(orders, key=misfits)])
    return orders[0]


def _day_or_month(found: list[re.Match[str]], table: Table) -> list[str]:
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


def _seconds(texts: list[str], order: str) -> np.ndarray:
    """Return seconds since 1970, or NaN. A partial date is refused, not completed with today's."""

    def standard(text: str) -> str | None:
        if found := _NUMERIC.match(text):
            day, month, short = (found[1 + order.index(part)] for part in "dmy")
            year = int(short) + (len(short) <= 2) * (1900 if int(short) > 68 else 2000)
            return f"{year}-{month:0>2}-{day:0>2}{found[4]}" if int(month) <= 12 else None
        return (
            re.sub("[\u5e74\u6708]", "-", text).replace("\u65e5", "")
            if _WHOLE.search(text)
            else None
        )

    written = pd.Series(
        [None if _SERIAL.fullmatch(text) else standard(text) for text in texts], dtype=object
    )
    with warnings.catch_warnings(action="ignore"):
        stamps = pd.to_datetime(written, format="mixed", errors="coerce", utc=True)
    seconds = (
        (stamps - pd.Timestamp(0, tz="UTC").as_unit("s"))
        .dt.total_seconds()
        .to_numpy(float, na_value=np.nan)
    )
    serials = [
        float(text.replace(",", ".")) if _SERIAL.fullmatch(text) else np.nan for text in texts
    ]
    return np.where(np.isnan(serials), seconds, (np.array(serials) - _SERIAL_OF_1970) * 86400)
