"""Rows that are not units: totals, averages, and a second row of the header."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from masked_reliability.io.tables.cells.text import clean, phrase
from masked_reliability.io.tables.queries import Choice, Query
from masked_reliability.io.tables.raw import RawColumn, RawTable
from masked_reliability.io.tables.vocabulary import MEAN, MISSING, SUMMARY, TOTAL

_MOST = 200


def check_summary_rows(table: RawTable) -> None:
    """Refuse rows that are surely totals or averages, and ask about those that may be.

    A label alone proves little, since an operator may be called Max and a loss may be total.
    """
    n, ignored = len(table.rows), table.given("ignore")
    _check_second_header(table)
    for column in table.columns:
        if not any(SUMMARY.fullmatch(phrase(text)) for text in column.wordings):
            continue
        labelled = column.each(lambda text: bool(SUMMARY.fullmatch(phrase(text))))
        rows = np.flatnonzero(labelled)
        if not 0 < len(rows) <= min(_MOST, n - 1):
            continue
        which, texts = column.distinct
        others, label = {texts[i] for i in which[~labelled]}, texts[which[rows[0]]]
        first = column is table.columns[0]
        names_rows = all(re.search(r"\d|^.?$", cell) for cell in others)
        names_rows |= first and 2 * len(others) > n - len(rows)
        at_foot, total = rows[0] == n - len(rows), bool(TOTAL.search(phrase(label)))
        at_head = rows[-1] == 0 and " " not in phrase(label)
        kinds = [np.sum if total else np.mean] if total or MEAN.search(phrase(label)) else []
        tried = rows.tolist() if rows[0] > 1 or at_head else []
        adds_up = any(_sums_up(table, row, labelled, kinds) for row in tried)
        sure = names_rows and (adds_up or (at_foot and phrase(label) in ("total", "grand total")))
        sure = sure or (adds_up and total and (at_foot or first))
        likely = (adds_up or names_rows) and (at_foot or (at_head and total))
        if sure or (likely and column not in ignored):
            return _report(table, rows, f"column {column!r} says {label!r}", column, sure)
    # In any language, the last row may add up the rest, under a label unlike theirs.
    for column in table.columns if n > 2 else ():
        *above, last = map(_shape, column.cells.iloc[-20:])
        odd = len(set(above)) == 1 and above[0] not in (last, "") and (above[0] != "aa" or n > 3)
        labels = column.is_text or (column is table.columns[0] and not column.is_timed)
        odd = odd and labels and column not in ignored and len(set(column.distinct[1])) == n
        if odd and _sums_up(table, n - 1, np.arange(n) == n - 1, [np.sum, np.mean]):
            return _report(table, np.array([-1]), "its numbers sum up those above", column, False)


def _check_second_header(table: RawTable) -> None:
    """Refuse a first row that has words, such as units, above every column of numbers."""
    first = {column: clean(column.cells.iloc[0]) for column in table.columns}
    if len(first) == 1 or any(re.fullmatch(r"[\d.,]+", text) for text in first.values()):
        return
    for column, text in first.items():
        worded = re.fullmatch(r"\D+", text) and text.casefold() not in MISSING
        if worded and np.isnan(column.values[0]) and column.filled.size:
            raise Query(
                f"In row {table.rows[0]}, column {column!r}, {text!r} stands where a number "
                "belongs, and the row has none. Correct it, unless it is part of the header.",
                Choice("it is part of the header", ignore_rows=table.rows[:1].tolist()),
            )


def _shape(cell: object) -> str:
    """Return a cell's pattern, with 0 for a number, a for a letter and aa for a word: "aa 0"."""
    text = re.sub(r"[^\W\d]+", lambda word: "aa"[: len(word[0])], clean(cell))
    return re.sub(r"\d[\d., ]*", "0", text)


def _sums_up(
    table: RawTable, row: int, summaries: np.ndarray, kinds: Sequence[Callable[..., float]]
) -> bool:
    """Say whether a number in ``row`` is the sum or mean of its column, or of the group just above.

    ``summaries`` marks the rows to leave out, and ``kinds`` are the functions to try.
    """
    above = np.flatnonzero(~summaries[:row])
    breaks = np.flatnonzero(np.diff(above) > 1)
    group = above[breaks[-1] + 1 :] if len(breaks) else above
    for values in (column.values for column in table.columns if not column.numbers_rows):
        digits = len(f"{values[row]:.10g}".partition(".")[2])
        rounding = min(0.5 * 10.0**-digits, 0.01 * abs(values[row]))
        for rows in (~summaries, group):
            part = values[rows][np.isfinite(values[rows])]
            varied = len(part) > 1 and np.ptp(part) > 0 and values[row] > 1
            if varied and any(abs(values[row] - f(part)) <= rounding for f in kinds):
                return True
    return False


def _report(table: RawTable, rows: np.ndarray, why: str, column: RawColumn, sure: bool) -> None:
    labels = table.rows[rows].tolist()
    leave = Choice("leave out what is not a unit", ignore_rows=labels)
    if sure:
        raise Query(f"In row {labels[0]}, {why}: it sums up other rows, and is not a unit.", leave)
    text = f"A unit was read from row {labels[0]}, but {why}."
    table.ask(text, leave, Choice("it is a unit", ignore=[column]))
