"""From a grid of cells, of any source, to a table with a header."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from masked_reliability.data.rows import DataError
from masked_reliability.io.tables.cells.text import clean, distinct, phrase
from masked_reliability.io.tables.headings import Heading
from masked_reliability.io.tables.max_sizes import check_shape
from masked_reliability.io.tables.raw import RawColumn, RawTable
from masked_reliability.io.tables.vocabulary import HEADERS, HINTS

HEADER_WITHIN = 100  # The rows searched for a header.


def _header_score(cells: Sequence[object], named: Iterable[str]) -> float:
    """Return how much a row looks like a header: a point for each column that it identifies."""
    texts = [clean(cell) for cell in cells]
    wanted = {clean(name).casefold() for name in named}
    score = 0.0
    for text in set(texts) - {""}:
        words = phrase(text)
        is_timely = len(words.split()) <= 4 and HINTS["time"].intersection(words.split())
        known = any(words in usual for usual in HEADERS.values())
        if text.casefold() in wanted or known or re.fullmatch(r"x ?\d+", words):
            score += 1
        elif is_timely or (len(texts) > 1 and " " in words and Heading(text).group):
            score += 0.5
        elif not text[0].isdigit():
            score += 0.01
    return score


def find_header(rows: Sequence[Sequence[object]], named: Iterable[str]) -> tuple[float, int]:
    """Return the score and position of the row that looks most like a header.

    The score is about the number of cells that are usual headers, or are ``named`` by the caller.
    """
    filled = [i for i, row in enumerate(rows) if any(map(clean, row))]
    best, position = 0.0, filled[0] if filled else 0
    for i, following in zip(filled, filled[1:] or filled, strict=False):
        # Data begin at the first of two rows in a row that hold numbers; no header lies below it.
        if best > 0 and _holds_number(rows[i]) and _holds_number(rows[following]):
            if best >= 1:
                break
            # Under unfamiliar headers, a cell such as "Failed" must not make its row the header.
            if _filled_cells(rows[i]) <= _filled_cells(rows[position]):
                continue
        if (score := _header_score(rows[i], named)) > best:
            best, position = score, i
    return best, position


def _filled_cells(row: Sequence[object]) -> int:
    return sum(bool(clean(cell)) for cell in row)


def _holds_number(row: Sequence[object]) -> bool:
    return any(clean(cell).replace(".", "").replace(",", "").isdigit() for cell in row)


def build_table(
    header: Sequence[object],
    body: pd.DataFrame,
    notes: list[str],
    separator: str = "",
    above: Sequence[Sequence[object]] = (),
) -> RawTable:
    """Name the body's columns, and leave out rows that are empty or repeat the header."""
    check_shape(*body.shape)
    names = [clean(cell) for cell in header] + [""] * (body.shape[1] - len(header))
    columns = [body.iloc[:, i] for i in range(body.shape[1])]
    keep = ~_rows_matching(columns, [""] * len(names), len(body))
    title = [", ".join(filter(None, map(clean, row))) for row in above]
    if separator:
        repeats = _rows_matching(columns, names, len(body)) & keep
        remarks = _rows_matching(columns[1:], [""] * len(names), len(body)) & keep
        remarks[remarks] = [clean(cell).startswith(("#", "```")) for cell in columns[0][remarks]]
        title += map(clean, columns[0][remarks])
        for skipped, what in ((repeats, "repeat the header"), (remarks, "are comments")):
            notes += [f"Rows {body.index[skipped][:8].tolist()} {what}."] * bool(skipped.any())
            keep &= ~skipped
    if not keep.any():
        raise DataError("The table has no rows of data. Give a header and at least one row.")

    named: dict[str, pd.Series] = {}
    for i, (name, column) in enumerate(zip(names, columns, strict=True)):
        column = column if keep.all() else column[keep]
        if not name:
            if (empty := _rows_matching([column], [""], len(column))).all():
                continue
            if not any(names[i:]):
                raise DataError(
                    f"Row {column.index[~empty][0]} has more cells than the header, such as "
                    f"{clean(column[~empty].iloc[0])!r}. Quote a cell that holds the separator, "
                    "or give the column a header."
                )
            name = f"(column {i + 1})"
        if name in named and not named[name].equals(column):
            raise DataError(f"Two columns are headed {name!r}. Rename or remove one.")
        named[name] = column
    if not named:
        raise DataError("The table has no header. Name its columns, for example t and omega.")
    return RawTable([RawColumn(*item) for item in named.items()], notes, separator, title)


def _rows_matching(columns: list[pd.Series], texts: list[str], n: int) -> np.ndarray:
    """Mark the rows, (n,), whose cells equal ``texts``. Numeric columns go first, for speed."""
    rows = np.arange(n)
    pairs = zip(columns, texts, strict=False)
    for column, text in sorted(pairs, key=lambda pair: pair[0].dtype.kind not in "fiub"):
        cells = column if len(rows) == n else column.iloc[rows]
        if cells.dtype.kind in "fiub":
            rows = rows[cells.isna().to_numpy() & (not text)]
        else:
            if isinstance(cells.dtype, pd.StringDtype) and not re.search("[0-9]", text):
                # A cell with a digit cannot match, and cleaning each serial number would be slow.
                plain = cells.to_numpy(object, na_value="").tolist()
                wordy = np.array([not c[-1:].isdigit() for c in plain], bool)
                wordy[wordy] = ~cells[wordy].str.contains("[0-9]", na=False).to_numpy(bool)
                rows, cells = rows[wordy], cells[wordy]
            codes, values = distinct(cells)
            rows = rows[np.array([value == text for value in values], bool)[codes]]
    return np.isin(np.arange(n), rows)
