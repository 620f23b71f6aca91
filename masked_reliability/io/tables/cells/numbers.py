"""Numbers as people write them: decimal commas, grouped thousands, units, and durations."""

import datetime
import re
from collections.abc import Iterable
from itertools import takewhile
from typing import NamedTuple

import numpy as np
import pandas as pd

from masked_reliability.data.rows import EXACT, LEFT, RIGHT, DataError
from masked_reliability.io.tables.cells.text import all_text, distinct
from masked_reliability.io.tables.queries import Choice, Query
from masked_reliability.io.tables.vocabulary import MISSING, UNITS

_NUMBER = re.compile(r"([+-]?[\d.,]*\d[.,]?)([eE][+-]?\d+)?\s?([^\W\d]*)")
_SPACED = re.compile(r"(?<=\d)[\s'\u2019_](?=\d{3}(?!\d))")
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:\{mark}\d{{2,3}})*\{mark}\d{{3}}") for mark in ".,"
}
_BOUND = re.compile(r"\s*(?:([<>])=?|([≤≥]))\s*(.*\d.*)|(.*\d.*?)\s*\+\s*([^\W\d]*)\s*")
_OTHER = {".": ",", ",": "."}
_ENDLESS = {"inf": np.inf, "+inf": np.inf, "infinity": np.inf, "\u221e": np.inf, "-inf": -np.inf}
_CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
DAY = 86400  # seconds


class Numbers(NamedTuple):
    """A column's cells parsed as numbers, with their units of time and which were unreadable."""

    values: np.ndarray  # shape (n,); NaN for a gap or a bad cell
    bad: np.ndarray  # shape (n,); the cells that are neither numbers nor gaps
    units: np.ndarray = np.array("")  # the unit in the cells, or shape (n,) if they have several
    partly_named: bool = False  # Only some of the cells state the one unit.


def decimal_mark(columns: Iterable[tuple[str, pd.Series]], separator: str) -> str:
    """Return the decimal mark, "." or ",", of some (header, cells) pairs; ask if it is ambiguous.

    ``separator`` is the mark between the file's cells, which helps to decide a case like 1.234.
    """
    shown: dict[str, str] = {}
    unclear: dict[str, str] = {}
    doubtful: dict[str, str] = {}  # the text of each column that has an unclear mark
    for header, column in columns:
        if column.dtype.kind in "fiubm":
            if separator == "," and column.dtype.kind == "f" and (np.floor(column) < column).any():
                shown.setdefault(".", f"column {header!r}")
            continue
        text = all_text(column)
        marks = [mark for mark in ".," if mark in text]
        for row, cell in column.items() if marks else ():
            written = cell.strip(" \t\xa0'\"=") if isinstance(cell, str) else ""
            found = _NUMBER.fullmatch(_SPACED.sub("", written))
            if found and (used := re.findall("[.,]", found[1])):
                mark, place = used[-1], f"row {row}, column {header!r}, value {cell!r}"
                if not _GROUPED[mark].fullmatch(found[1]) or found[2]:
                    shown.setdefault(mark, place)
                elif len(used) > 1:
                    shown.setdefault(_OTHER[mark], place)
                else:
                    unclear.setdefault(mark, place)
                    doubtful[header] = text
            if shown and len(marks) == 1:
                break
    if len(shown) == 2:
        raise DataError(
            f"The numbers mix decimal points ({shown['.']}) with decimal commas "
            f"({shown[',']}). Write them one way, or pass decimal='.' or decimal=','."
        )
    if shown or not unclear:
        return next(iter(shown), ".")
    mark = "," if "," in unclear else "."
    ungrouped = any(re.search(r"(^|\0)\s*\d{4,}\s*(\0|$)", text) for text in doubtful.values())
    # Where commas separate the cells, a decimal comma is too rare to be assumed.
    is_usual = mark == "." and separator != ";"
    if len(unclear) == 1 and (is_usual or (ungrouped and mark != separator)):
        return mark
    raise Query(
        f"In {unclear[mark]}, the {mark!r} may mark decimals or group thousands.",
        Choice(f"the {mark!r} groups thousands", decimal=_OTHER[mark]),
        Choice(f"the {mark!r} marks decimals", decimal=mark),
    )


def parse_numbers(cells: pd.Series, decimal: str) -> Numbers:
    """Read a column with this decimal mark. Durations are read in days."""
    none = np.zeros(len(cells), bool)
    if (days := in_days(cells)) is not None:
        return Numbers(days, none, np.array("days"))
    if cells.dtype.kind in "fiub":
        return Numbers(cells.to_numpy(float, na_value=np.nan), none)
    if cells.dtype == object and pd.api.types.infer_dtype(cells) != "string":
        cells = cells.map(lambda c: repr(c).replace(".", decimal) if type(c) is float else c)
    if (plain := _plain_numbers(cells, decimal)) is not None:
        return Numbers(plain, none)
    which, texts = distinct(cells)
    found, units = zip(*(_number(text, decimal) for text in texts), strict=True)
    values, bad = np.array(found, float), np.array([value is None for value in found])
    if len(named := set(units) - {""}) > 1:
        return Numbers(values[which], bad[which], np.array(units)[which])
    partly = bool(named) and not np.isnan(values[np.array(units) == ""]).all()
    return Numbers(values[which], bad[which], np.array(max(units)), partly)


def _number(text: str, decimal: str) -> tuple[float | None, str]:
    """Return a cell's value, which is None if it is not a number, and its unit."""
    if text.casefold() in MISSING or text.casefold() in _ENDLESS:
        return _ENDLESS.get(text.casefold(), np.nan), ""
    found = _NUMBER.fullmatch(_SPACED.sub("", text))
    if not found or found[3].casefold() not in {*UNITS, ""}:
        return None, ""
    whole, _, fraction = found[1].partition(decimal)
    group = _OTHER[decimal]
    if (group in whole and not _GROUPED[group].fullmatch(whole)) or not f"0{fraction}".isdigit():
        return None, ""
    value = float(f"{whole.replace(group, '')}.{fraction}{found[2] or ''}")
    return value, UNITS.get(found[3].casefold(), "")


def _plain_numbers(cells: pd.Series, decimal: str) -> np.ndarray | None:
    """Convert a column of ordinary numbers all at once, which is much faster."""
    try:
        text = "\n".join(cells.to_numpy(object, na_value="nan"))
        if _OTHER[decimal] in text or "_" in text:
            return None
        values = np.array(text.replace(",", ".").split("\n"), float)
    except (TypeError, ValueError):
        return None
    return values if len(values) == len(cells) else None


def without_marks(cells: pd.Series) -> tuple[pd.Series, np.ndarray]:
    """Strip the censoring marks from times such as 200+, >200 and <200.

    Return the bare cells and each one's row type: right-censored, left-censored or exact.
    """
    types, text = np.full(len(cells), EXACT), all_text(cells) if cells.dtype.kind == "O" else ""
    if not any(mark in text for mark in "<>≤≥+"):
        return cells, types
    bare = cells.to_numpy(object, copy=True)
    for i, cell in enumerate(bare):
        if isinstance(cell, str) and (found := _BOUND.fullmatch(cell.lstrip("'"))):
            bare[i] = found[3] or f"{found[4]} {found[5]}".strip()
            types[i] = LEFT if (found[1] or found[2]) in ("<", "≤") else RIGHT
    return pd.Series(bare, cells.index, object), types


def in_days(column: pd.Series) -> np.ndarray | None:
    """Return a column of durations, such as timedeltas or 130:45, in days; None for any other."""
    if column.dtype.kind == "m":
        return (column / pd.Timedelta(days=1)).to_numpy(float, na_value=np.nan)
    if column.dtype.kind != "O" or None in map(_seconds, column.head(20)):
        return None
    days = np.array(list(takewhile(lambda x: x is not None, map(_seconds, column))), float) / DAY
    return None if len(days) < len(column) or np.isnan(days).all() else days


def _seconds(cell: object) -> float | None:
    if isinstance(cell, datetime.timedelta):
        return cell.total_seconds()
    text = str(cell).strip()
    if found := _CLOCK.fullmatch(text):
        return float(np.dot([float(part or 0) for part in found.groups()], [DAY, 3600, 60, 1]))
    return np.nan if text.casefold() in MISSING else None
