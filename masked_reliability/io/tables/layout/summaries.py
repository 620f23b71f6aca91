"""Rows that sum up other rows, and are not units."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from masked_reliability.io.tables.doubts import Doubt, choice
from masked_reliability.io.tables.headers import is_timed
from masked_reliability.io.tables.layout.contents import contents
from masked_reliability.io.tables.table import Table, distinct
from masked_reliability.io.tables.vocabulary import MEAN, SUMMARY, TOTAL, clean, phrase

_MOST = 200


def check_summaries(table: Table, ignored: list[str]) -> None:
    """Refuse rows that are surely totals or averages, and query those that may be.

    A label alone proves little, since an operator may be called Max and a loss may be total.
    """
    n = len(table.rows)
    texts = [h for h in table.columns if table.columns[h].dtype.kind == "O"]
    for header in texts:
        if not any(SUMMARY.fullmatch(phrase(text)) for text in contents(table, header).wordings):
            continue
        which, cells = distinct(table.columns[header])
        labelled = np.array([bool(SUMMARY.fullmatch(phrase(cell))) for cell in cells])[which]
        rows = np.flatnonzero(labelled)
        if len(rows) > _MOST or len(rows) == n:
            continue
        others, label = [cells[i] for i in which[~labelled]], cells[which[rows[0]]]
        names_rows = all(re.search(r"\d|^.?$", cell) for cell in set(others))
        names_rows |= header == next(iter(table.columns)) and 2 * len(set(others)) > len(others)
        at_foot, total = rows[0] == n - len(rows), bool(TOTAL.search(phrase(label)))
        at_head = rows[-1] == 0 and " " not in phrase(label)
        kinds = [np.sum if total else np.mean] if total or MEAN.search(phrase(label)) else []
        adds_up = any(_sums_up(table, row, labelled, kinds) for row in rows.tolist())
        adds_up = adds_up and (rows[0] > 1 or at_head)
        sure = names_rows and (adds_up or (at_foot and phrase(label) in ("total", "grand total")))
        sure = sure or (adds_up and total and (at_foot or header == next(iter(table.columns))))
        likely = (adds_up or names_rows) and (at_foot or (at_head and total))
        if sure or (likely and header not in ignored):
            _report(table, rows, f"column {header!r} says {label!r}", header, sure)
            return
    # In any language, the last row may add up the rest, under a label unlike theirs.
    for header in table.columns if n > 2 else ():
        shapes = [_shape(cell) for cell in table.columns[header].iloc[-20:]]
        odd = len(set(shapes[:-1])) == 1 and shapes[-1] != shapes[0] and shapes[0] != ""
        odd = odd and header not in ignored and (shapes[0] != "aa" or n > 3)
        if table.columns[header].dtype.kind != "O":  # Only numbers that name the rows are labels.
            odd = odd and header == next(iter(table.columns)) and not is_timed(header)
        odd = odd and len(set(distinct(table.columns[header])[1])) == n
        if odd and _sums_up(table, n - 1, np.arange(n) == n - 1, [np.sum, np.mean]):
            _report(table, np.array([n - 1]), "its numbers sum up those above", header, False)
            return


def _shape(cell: object) -> str:
    """Return a label with 0 for each number, a for each lone letter and aa for each word."""
    text = re.sub(r"[^\W\d]+", lambda word: "aa"[: len(word[0])], clean(cell))
    return re.sub(r"[\d.,]+", "0", text)


def _sums_up(
    table: Table, row: int, summaries: np.ndarray, kinds: Sequence[Callable[..., Any]]
) -> bool:
    """Say whether a number in this row is the sum or mean of its column, or of its group above."""
    above = np.flatnonzero(~summaries[:row])
    breaks = np.flatnonzero(np.diff(above) > 1)
    group = above[breaks[-1] + 1 :] if len(breaks) else above
    for header in table.columns:
        values = contents(table, header).values
        for rows in (~summaries, group):
            part = values[rows][np.isfinite(values[rows])]
            if len(part) < 2 or np.ptp(part) == 0 or contents(table, header).numbers_rows:
                continue
            digits = len(f"{values[row]:.10g}".partition(".")[2])
            rounding = min(0.5 * 10.0**-digits, 0.01 * abs(values[row]))
            if values[row] > 1 and any(abs(values[row] - f(part)) <= rounding for f in kinds):
                return True
    return False


def _report(table: Table, rows: np.ndarray, why: str, header: str, sure: bool) -> None:
    labels = table.rows[rows].tolist()
    leave = choice("leave out what is not a unit", ignore_rows=labels)
    if sure:
        raise Doubt(
            f"In row {labels[0]}, {why}: it sums up other rows, and is not a unit.", [leave]
        )
    text = f"A unit was read from row {labels[0]}, but {why}."
    table.doubts.append(Doubt(text, [leave, choice("it is a unit", ignore=[header])]))
