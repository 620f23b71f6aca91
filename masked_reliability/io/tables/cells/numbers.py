"""Numbers as people write them: decimal commas, grouped thousands, a unit after each."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from masked_reliability.data.rows import EXACT, LEFT, RIGHT, DataError
from masked_reliability.io.tables.cells.durations import in_days
from masked_reliability.io.tables.doubts import Doubt, choice
from masked_reliability.io.tables.table import Table, all_text, distinct
from masked_reliability.io.tables.vocabulary import MISSING, UNITS

_NUMBER = re.compile(r"([+-]?[\d.,]*\d[.,]?)([eE][+-]?\d+)?\s?([^\W\d]*)")
_SPACED = re.compile(r"(?<=\d)[\s'\u2019_](?=\d{3}(?!\d))")
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:\{mark}\d{{2,3}})*\{mark}\d{{3}}") for mark in ".,"
}
_BOUND = re.compile(r"\s*(?:([<>])=?|([≤≥]))\s*(.*\d.*)|(.*\d.*?)\s*\+\s*([^\W\d]*)\s*")
_OTHER = {".": ",", ",": "."}
_ENDLESS = {"inf": np.inf, "+inf": np.inf, "infinity": np.inf, "\u221e": np.inf, "-inf": -np.inf}


class Numbers:
    """Reads a table's numeric columns with one decimal mark, given or shown by ``headers``."""

    def __init__(self, table: Table, headers: Iterable[str], decimal: str | None) -> None:
        if decimal not in (None, ".", ","):
            raise DataError(f"decimal must be '.' or ',', not {decimal!r}.")
        self.table, self.given = table, decimal
        self.units: dict[str, str | np.ndarray] = {}  # as the cells that were read state them
        self.partly_named: set[str] = set()  # columns in which only some cells do
        self.decimal = decimal or self._infer(list(headers))
        if self.decimal == ",":
            table.notes.append("Numbers have a decimal comma.")

    def _infer(self, headers: list[str]) -> str:
        shown: dict[str, str] = {}
        doubtful: dict[str, str] = {}
        texts = []
        for header in headers:
            column = self.table.columns[header]
            if column.dtype.kind in "fiubm":
                if (
                    self.table.separator == ","
                    and column.dtype.kind == "f"
                    and (column % 1 > 0).any()
                ):
                    shown.setdefault(".", f"column {header!r}")
                continue
            if column.dtype == object:  # A cell that is a number already says nothing of the text.
                column = column[[isinstance(cell, str) for cell in column]]
            cells = column.dropna().astype(str)
            texts.append(text := all_text(cells))
            marks = [mark for mark in ".," if mark in text]
            for row, cell in cells.items() if marks else ():
                found = _NUMBER.fullmatch(_SPACED.sub("", str(cell).strip(" \t\xa0'\"=")))
                if found and (used := re.findall("[.,]", found[1])):
                    mark, place = used[-1], f"row {row}, column {header!r}, value {cell!r}"
                    if not _GROUPED[mark].fullmatch(found[1]) or found[2]:
                        shown.setdefault(mark, place)
                    elif len(used) > 1:
                        shown.setdefault(_OTHER[mark], place)
                    else:
                        doubtful.setdefault(mark, place)
                if shown and len(marks) == 1:
                    break
        if len(shown) == 2:
            raise DataError(
                f"The numbers mix decimal points ({shown['.']}) with decimal commas "
                f"({shown[',']}). Write them one way, or pass decimal='.' or decimal=','."
            )
        if shown or not doubtful:
            return next(iter(shown), ".")
        mark = "," if "," in doubtful else "."
        ungrouped = any(re.search(r"(^|\0)\s*\d{4,}\s*(\0|$)", text) for text in texts)
        if len(doubtful) == 1 and (ungrouped or (mark == "." and self.table.separator != ";")):
            return mark
        raise Doubt(
            f"In {doubtful[mark]}, the {mark!r} may mark decimals or group thousands.",
            [
                choice(f"the {mark!r} groups thousands", decimal=_OTHER[mark]),
                choice(f"the {mark!r} marks decimals", decimal=mark),
            ],
        )

    def read(self, header: str) -> tuple[np.ndarray, np.ndarray]:
        """Return a column's values, NaN where it has none, and which cells are not numbers."""
        column = self.table.columns[header]
        none = np.zeros(len(column), bool)
        if (days := in_days(column)) is not None:
            self.units[header] = "days"
            return days, none
        if column.dtype.kind in "fiub":
            return column.to_numpy(float, na_value=np.nan), none
        if column.dtype == object:
            column = column.map(
                lambda cell: repr(cell).replace(".", self.decimal) if type(cell) is float else cell
            )
        if (plain := plain_numbers(column, self.decimal)) is not None:
            return plain, none
        codes, texts = distinct(column)
        values, units = zip(*map(self._value, texts), strict=True)
        bad = np.array([value is None for value in values])
        if len(named := set(units) - {""}) > 1:
            self.units[header] = np.array(units)[codes]
        elif named:
            self.units[header] = named.pop()
            if any(not unit and value == value for value, unit in zip(values, units, strict=True)):
                self.partly_named.add(header)
        return np.where(bad, np.nan, np.array(values, float))[codes], bad[codes]

    def _value(self, text: str) -> tuple[float | None, str]:
        if text.casefold() in MISSING or text.casefold() in _ENDLESS:
            return _ENDLESS.get(text.casefold(), np.nan), ""
        found = _NUMBER.fullmatch(_SPACED.sub("", text))
        if not found or found[3].casefold() not in {*UNITS, ""}:
            return None, ""
        whole, _, fraction = found[1].partition(self.decimal)
        group = _OTHER[self.decimal]
        if (group in whole and not _GROUPED[group].fullmatch(whole)) or not (
            fraction or "0"
        ).isdigit():
            return None, ""
        value = float(f"{whole.replace(group, '')}.{fraction}{found[2] or ''}")
        return value, UNITS.get(found[3].casefold(), "")


def plain_numbers(column: pd.Series, decimal: str) -> np.ndarray | None:
    """Convert a column of ordinary numbers all at once, which is much faster."""
    try:
        text = "\n".join(column.to_numpy(object, na_value="nan"))
        if _OTHER[decimal] in text or "_" in text:
            return None
        values = np.array(text.replace(",", ".").split("\n"), float)
    except (TypeError, ValueError):
        return None
    return values if len(values) == len(column) else None


def without_bounds(column: pd.Series) -> tuple[pd.Series, np.ndarray | None]:
    """Strip the marks from times such as 200+, >200 and <200, and return their row types."""
    if column.dtype.kind != "O":
        return column, None
    joined = all_text(column)
    if not any(mark in joined for mark in "<>≤≥+"):
        return column, None
    cells, types = column.to_numpy(object, copy=True), np.full(len(column), EXACT)
    for i, cell in enumerate(cells):
        if isinstance(cell, str) and (found := _BOUND.fullmatch(cell.lstrip("'"))):
            cells[i] = found[3] or f"{found[4]} {found[5]}".strip()
            types[i] = LEFT if (found[1] or found[2]) in ("<", "≤") else RIGHT
    return pd.Series(cells, column.index, object), types if (types != EXACT).any() else None


def is_worded(column: pd.Series) -> bool:
    """Say whether most of the first cells start with a word, which rules out numbers quickly."""
    cells = [cell.strip().casefold() for cell in column.array[:20] if isinstance(cell, str)]
    words = sum(c[:1].isalpha() and c not in MISSING and c not in _ENDLESS for c in cells)
    return 2 * words > min(len(column), 20)


def numbers_in(table: Table, header: str, decimal: str | None) -> np.ndarray | None:
    """Return a column that holds only numbers and gaps, read by the marks that it shows."""
    column = table.columns[header]
    if column.dtype.kind in "fiub":
        values = column.to_numpy(float, na_value=np.nan)
        return None if np.isnan(values).all() else values
    if column.dtype.kind in "Mmc" or is_worded(column) or in_days(column.head(50)) is not None:
        return None
    sample = Table({header: column.head(50)}, separator=table.separator)
    if all(Numbers(sample, [], mark).read(header)[1].any() for mark in ".,"):
        return None
    try:
        numbers = Numbers(Table({header: column}, separator=table.separator), [header], decimal)
    except DataError:
        return None  # It is listed as unused, and naming it in covariates= reports why.
    values, bad = numbers.read(header)
    mixed = isinstance(numbers.units.get(header), np.ndarray)
    return None if mixed or bad.any() or np.isnan(values).all() else values
