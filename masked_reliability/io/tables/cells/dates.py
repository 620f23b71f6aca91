"""Dates as people and spreadsheets write them."""

import re
import warnings

import numpy as np
import pandas as pd

from masked_reliability.io.tables.cells.numbers import DAY, in_days
from masked_reliability.io.tables.cells.text import distinct
from masked_reliability.io.tables.vocabulary import MISSING

SHORT_DATE = re.compile(r"(\d{1,2})[./-] ?(\d{1,2})[./-] ?(\d{4}|\d{2})(?!\d)(.*)")
_WHOLE = re.compile(r"\d{4}\D+\d{1,2}\D+\d|\d{8}|\d.*[^\W\d]{3}.*\d\d|[^\W\d]{3}.*\d\D+\d\d")
_SERIAL = re.compile(r"\d{5}([.,]\d+)?")
_PLAIN = re.compile(r"[\d ]*([.,]\d*)?([eE][+-]?\d+)?( ?[^\W\d]+)?")  # such as 1234.5e+10 h
_SERIAL_OF_1970 = 25569


def looks_like_dates(column: pd.Series) -> bool:
    """Say whether a column's first cells are dates."""
    if column.dtype.kind in "fiubm" or in_days(column.head(20)) is not None:
        return False
    first = column.head(20)
    first = column.dropna().head(20) if first.hasnans else first
    texts = [text for text in distinct(first)[1] if text.casefold() not in MISSING]
    return bool(texts) and all(
        SHORT_DATE.match(text) or (_WHOLE.match(text) and not _PLAIN.fullmatch(text))
        for text in texts
    )


def are_compact_dates(values: np.ndarray) -> bool:
    """Say whether numbers all read as dates such as 20240331."""
    if not len(values) or not 19500101 <= values.min() <= values.max() <= 20991231:
        return False
    month, day = values // 100 % 100, values % 100
    return bool(((values % 1 == 0) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all())


def as_seconds(texts: list[str], order: str) -> np.ndarray:
    """Return dates as seconds since 1970, and NaN for what is not a whole date.

    ``order`` is "dmy", "mdy" or "ymd", for dates such as 01/02/03. A number of five digits is a
    spreadsheet's count of days.
    """

    def standard(text: str) -> str | None:
        if found := SHORT_DATE.match(text):
            day, month, short = (found[1 + order.index(part)] for part in "dmy")
            year = int(short) + (len(short) <= 2) * (1900 if int(short) > 68 else 2000)
            return f"{year}-{month:0>2}-{day:0>2}{found[4]}" if int(month) <= 12 else None
        whole = _WHOLE.search(text) and not _SERIAL.fullmatch(text)
        return re.sub("[年月]", "-", text).replace("日", "") if whole else None

    written = pd.Series(list(map(standard, texts)), dtype=object)
    with warnings.catch_warnings(action="ignore"):
        stamps = pd.to_datetime(written, format="mixed", errors="coerce", utc=True)
    elapsed = stamps - pd.Timestamp(0, tz="UTC").as_unit("s")
    seconds = elapsed.dt.total_seconds().to_numpy(float, copy=True, na_value=np.nan)
    for i in np.flatnonzero(np.isnan(seconds)):  # Before version 3, pandas lacks these years.
        if found := re.match("0001-01-01|9999-12-31|9999-01-01", str(written[i])):
            seconds[i] = np.datetime64(found[0], "s").astype(float)
    days = np.array([t.replace(",", ".") if _SERIAL.fullmatch(t) else "nan" for t in texts], float)
    return np.where(np.isnan(days), seconds, (days - _SERIAL_OF_1970) * DAY)
