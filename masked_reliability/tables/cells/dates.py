"""Ages in days, from two columns of dates."""

import re
import warnings

import numpy as np
import pandas as pd

from masked_reliability.data.rows import DataError, Faults
from masked_reliability.tables.table import Table, distinct

_NUMERIC = re.compile(r"(\d{1,2})[./-] ?(\d{1,2})[./-] ?(\d{4}|\d{2})(?!\d)(.*)")
_WHOLE = re.compile(r"\d{4}\D+\d{1,2}\D+\d|\d{8}|\d.*[^\W\d]{3}.*\d\d|[^\W\d]{3}.*\d\D+\d\d")
_SERIAL = re.compile(r"\d{5}([.,]\d+)?")
_PLAIN = re.compile(r"[\d ]*([.,]\d*)?([eE][+-]?\d+)?( ?[^\W\d]+)?")  # such as 1234.5e+10 h
_SERIAL_OF_1970 = 25569


def looks_like_dates(column: pd.Series) -> bool:
    """Say whether a column's first cells are dates."""
    texts = [text for text in distinct(column.head(20))[1] if text]
    return bool(texts) and all(
        _NUMERIC.match(text) or (_WHOLE.match(text) and not _PLAIN.fullmatch(text))
        for text in texts
    )


def ages(
    table: Table, headers: tuple[str, str], dayfirst: bool | None, faults: Faults
) -> np.ndarray:
    """Return the days from the first column to the second."""
    columns = [distinct(table.columns[header]) for header in headers]
    if dayfirst is None:
        dayfirst = _day_comes_first([text for _, texts in columns for text in texts], table)
    seconds = []
    for header, (codes, texts) in zip(headers, columns, strict=True):
        seconds.append(_seconds(texts, dayfirst)[codes])
        remedy = "write a whole date, such as 2024-03-31. For a running unit, when it was seen."
        faults.add(np.isnan(seconds[-1]), header, table.columns[header], remedy)
    remedy = f"this is before the date in {headers[0]!r}. Correct it, or swap the two in dates=."
    faults.add(seconds[1] < seconds[0], headers[1], table.columns[headers[1]], remedy)
    return (seconds[1] - seconds[0]) / 86400


def _day_comes_first(texts: list[str], table: Table) -> bool:
    found = [
        match for match in map(_NUMERIC.match, texts) if match and int(match[1]) != int(match[2])
    ]
    day_first, month_first = (next((m[0] for m in found if int(m[i]) > 12), None) for i in (1, 2))
    if day_first and month_first:
        raise DataError(
            f"The dates mix day-first ({day_first}) with month-first ({month_first}). Write them "
            "one way, or pass dayfirst= to see which rows disagree."
        )
    if found and not (day_first or month_first):
        raise DataError(
            f"A date such as {found[0][0]} may put the day or the month first. "
            "Pass dayfirst=True or dayfirst=False."
        )
    if found:
        part = "day" if day_first else "month"
        table.notes.append(f"Dates put the {part} first, as in {day_first or month_first}.")
    return bool(day_first)


def _seconds(texts: list[str], dayfirst: bool) -> np.ndarray:
    """Return seconds since 1970, or NaN. A partial date is refused, not completed with today's."""

    def standard(text: str) -> str | None:
        if found := _NUMERIC.match(text):
            day, month = (found[1], found[2]) if dayfirst else (found[2], found[1])
            year = int(found[3]) + (len(found[3]) == 2) * (1900 if int(found[3]) > 68 else 2000)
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
