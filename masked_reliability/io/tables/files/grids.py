"""From a grid of cells, of any source, to a table with a header."""

import re
from collections.abc import Iterable, Sequence
from itertools import islice

import numpy as np
import pandas as pd

from masked_reliability.data.rows import DataError
from masked_reliability.io.tables.cells.text import clean, distinct, phrase
from masked_reliability.io.tables.headings import Heading
from masked_reliability.io.tables.max_sizes import check_shape
from masked_reliability.io.tables.raw import RawColumn, RawTable
from masked_reliability.io.tables.vocabulary import HEADERS, HINTS

HEADER_WITHIN = 100  # The rows searched for a header.
_USUAL = frozenset().union(*HEADERS.values())
_DIGIT = re.compile("[0-9]")


def _header_score(texts: list[str], wanted: set[str]) -> float:
    """Return how much a row looks like a header: a point for each column that it identifies."""
    score = 0.0
    for text in set(texts) - {""}:
        words = phrase(text)
        is_timely = len(words.split()) <= 4 and HINTS["time"].intersection(words.split())
        if text.casefold() in wanted or words in _USUAL or re.fullmatch(r"x ?\d+", words):
            score += 1
        elif is_timely or (len(texts) > 1 and " " in words and Heading(text).group):
            score += 0.5
        elif not text[0].isdigit():
            score += 0.01
    return score


def find_header(rows: Iterable[Sequence[object]], named: Iterable[str]) -> tuple[float, int]:
    """Return the score and position of the row that looks most like a header.

    The score is about the number of cells that are usual headers, or are ``named`` by the caller.
    """
    texts = [list(map(clean, row)) for row in islice(rows, HEADER_WITHIN)]
    sizes = [sum(map(bool, row)) for row in texts]
    numeric = [any(x.replace(".", "").replace(",", "").isdigit() for x in row) for row in texts]
    filled, wanted = [i for i, size in enumerate(sizes) if size], set(map(str.casefold, named))
    best, position = 0.0, min(filled, default=0)
    for i, following in zip(filled, filled[1:] or filled, strict=False):
        # Data begin at the first of two rows in a row that hold numbers; no header lies below it.
        # Under unfamiliar headers, a cell such as "Failed" must not make its row the header.
        if best > 0 and numeric[i] and numeric[following]:
            if best >= 1:
                break
            if sizes[i] <= sizes[position]:
                continue
        if (score := _header_score(texts[i], wanted)) > best:
            best, position = score, i
    return best, position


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
    blanks, every = [""] * len(names), np.ones(len(body), bool)
    lone = _rows_matching(columns[1:], blanks, every)  # These have at most a first cell.
    keep = ~_rows_matching(columns[:1], blanks, lone)
    title = [", ".join(filter(None, map(clean, row))) for row in above]
    if separator:
        repeats, remarks = _rows_matching(columns, names, keep), lone & keep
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
            if (empty := _rows_matching([column], blanks, keep[keep])).all():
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


def _rows_matching(columns: list[pd.Series], texts: list[str], among: np.ndarray) -> np.ndarray:
    """Mark those of the rows ``among``, (n,), whose cells equal ``texts``.

    Cleaning each serial number would be slow, so numbers, codes and digits rule rows out first.
    """
    rows, pairs = among.copy(), list(zip(columns, texts, strict=False))
    pairs.sort(key=lambda pair: (pair[0].dtype.kind == "O", pair[0].dtype != "category"))
    for column, text in pairs:
        if not rows.any():
            break
        if column.dtype.kind in "fiub":
            rows &= column.isna().to_numpy() & (not text)
            continue
        if column.dtype != "category" and not _DIGIT.search(text):
            cells = column[rows].tolist()
            rows[rows] = [not (isinstance(cell, str) and _DIGIT.search(cell)) for cell in cells]
        which, values = distinct(column[rows])
        rows[rows] = np.array([value == text for value in values], bool)[which]
    return rows
