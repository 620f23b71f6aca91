"""A grid of cells with a header, from any source."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from masked_reliability.data.rows import DataError
from masked_reliability.io.tables.doubts import Doubt
from masked_reliability.io.tables.headers import group_of
from masked_reliability.io.tables.limits import check_shape
from masked_reliability.io.tables.vocabulary import HEADERS, HINTS, clean, phrase

_DIGITS = frozenset("0123456789")
HEADER_WITHIN = 100  # The rows searched for a header.


@dataclass
class Table:
    """Columns by header. The index of each holds the source's own row numbers."""

    columns: dict[str, pd.Series]
    notes: list[str] = field(default_factory=list)
    separator: str = ""
    doubts: list[Doubt] = field(default_factory=list)
    title: list[str] = field(default_factory=list)  # the text above the header, and comments
    known: dict[str, Any] = field(default_factory=dict)  # what each column was found to hold

    @property
    def rows(self) -> pd.Index:
        """The source's number for each row."""
        return next(iter(self.columns.values())).index

    def take(self, positions: np.ndarray) -> "Table":
        """Return these rows, as a table that shares this one's notes and doubts."""
        columns = {header: column.iloc[positions] for header, column in self.columns.items()}
        return replace(self, columns=columns, known={})


def distinct(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Return each cell's position among the column's distinct texts, and those texts."""
    try:
        codes, values = pd.factorize(column)
    except TypeError:  # Sets and lists, as a frame may hold for candidates.
        codes, values = pd.factorize(column.map(_joined))
    texts = [clean(_joined(value)) for value in values]
    if (codes < 0).any():
        return np.where(codes < 0, len(texts), codes), [*texts, ""]
    return codes, texts


def all_text(column: pd.Series) -> str:
    """Return the cells that are text, between NULs. One search of this beats a million."""
    coded = isinstance(column.dtype, pd.CategoricalDtype)
    cells = np.asarray((column.cat.categories if coded else column).array, object).tolist()
    try:
        return "\0".join(cells)
    except TypeError:
        return "\0".join([cell for cell in cells if isinstance(cell, str)])


def _joined(cell: Any) -> Any:
    many = isinstance(cell, list | tuple | set | frozenset | np.ndarray)
    return (
        "|".join(sorted(map(str, cell)))
        if many
        else cell
        if isinstance(cell, str | float)
        else str(cell)
    )


def header_score(cells: Sequence[Any], named: Iterable[str]) -> float:
    """Return how much a row looks like a header: a point for each column that it identifies."""
    texts = [clean(cell) for cell in cells]
    wanted = {clean(name).casefold() for name in named}
    score = 0.0
    for text in set(texts) - {""}:
        words = phrase(text)
        is_timely = len(words.split()) <= 4 and HINTS["time"].intersection(words.split())
        if (
            text.casefold() in wanted
            or any(words in known for known in HEADERS.values())
            or (words[:1] == "x" and words[1:].strip().isdigit())
        ):
            score += 1
        elif is_timely or (len(texts) > 1 and " " in words and group_of(text)):
            score += 0.5
        elif not text[0].isdigit():
            score += 0.01
    return score


def find_header(rows: Sequence[Sequence[Any]], named: Iterable[str]) -> tuple[float, int]:
    """Return the best header's score and position. It must have something below it."""
    filled = [i for i, row in enumerate(rows) if any(map(clean, row))]
    best, position = 0.0, filled[0] if filled else 0
    for i, following in zip(filled, filled[1:] or filled, strict=False):
        # Data begin at the first of two rows in a row that hold numbers; no header lies below it.
        if best >= 1 and _holds_number(rows[i]) and _holds_number(rows[following]):
            break
        if (score := header_score(rows[i], named)) > best:
            best, position = score, i
    return best, position


def _holds_number(row: Sequence[Any]) -> bool:
    return any(clean(cell).replace(".", "").replace(",", "").isdigit() for cell in row)


def build_table(
    header: Sequence[Any],
    body: pd.DataFrame,
    notes: list[str],
    separator: str = "",
    above: Sequence[Sequence[Any]] = (),
) -> Table:
    """Name the body's columns, and leave out rows that are empty or repeat the header."""
    check_shape(*body.shape)
    names = [clean(cell) for cell in header] + [""] * (body.shape[1] - len(header))
    columns = [body.iloc[:, i] for i in range(body.shape[1])]
    keep = ~_rows_matching(columns, [""] * len(names), len(body))
    title = [", ".join(filter(None, map(clean, row))) for row in above]
    if separator:
        repeats = _rows_matching(columns, names, len(body)) & keep
        remarks = _rows_matching(columns[1:], [""] * len(names), len(body)) & keep
        remarks[remarks] = [clean(cell).startswith("#") for cell in columns[0][remarks]]
        title += map(clean, columns[0][remarks])
        for skipped, what in ((repeats, "repeat the header"), (remarks, "are comments")):
            notes += [f"Rows {body.index[skipped][:8].tolist()} {what}."] * bool(skipped.any())
            keep &= ~skipped
    if not keep.any():
        raise DataError(
            "The table has no rows of data. Give a header and at least one row below it."
        )

    named: dict[str, pd.Series] = {}
    for i, (name, column) in enumerate(zip(names, columns, strict=True)):
        column = column if keep.all() else column[keep]
        if not name:
            empty = _rows_matching([column], [""], len(column))
            if any(names[i:]) or empty.all():
                name = "" if empty.all() else f"(column {i + 1})"
            else:
                raise DataError(
                    f"Row {column.index[~empty][0]} has more cells than the header, such as "
                    f"{clean(column[~empty].iloc[0])!r}. Quote a cell that holds the separator, "
                    "or give the column a header."
                )
        if name in named and not named[name].equals(column):
            raise DataError(f"Two columns are headed {name!r}. Rename or remove one.")
        if name:
            named[name] = column
    if not named:
        raise DataError("The table has no header. Name its columns, for example t and omega.")
    return Table(named, notes, separator, title=title)


def _rows_matching(columns: list[pd.Series], texts: list[str], n: int) -> np.ndarray:
    """Say which rows hold exactly these texts. Most are ruled out by the first number seen."""
    rows = np.arange(n)
    pairs = sorted(
        zip(columns, texts, strict=False), key=lambda pair: pair[0].dtype.kind not in "fiub"
    )
    for column, text in pairs:
        if not len(rows):
            break
        cells = column if len(rows) == n else column.iloc[rows]
        if cells.dtype.kind in "fiub":
            rows = rows[cells.isna().to_numpy() & (not text)]
        else:
            if isinstance(cells.dtype, pd.StringDtype) and not re.search("[0-9]", text):
                # A cell with a digit cannot match, and cleaning each serial number would be slow.
                plain = cells.to_numpy(object, na_value="").tolist()
                wordy = np.array([c[-1:] not in _DIGITS for c in plain], bool)
                wordy[wordy] = ~cells[wordy].str.contains("[0-9]", na=False).to_numpy(bool)
                rows, cells = rows[wordy], cells[wordy]
            codes, values = distinct(cells)
            rows = rows[np.array([value == text for value in values], bool)[codes]]
    return np.isin(np.arange(n), rows)
