"""Row types, from a status column and from the ends of intervals."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from masked_reliability.data.rows import EXACT, INTERVAL, LEFT, RIGHT, DataError, Faults
from masked_reliability.tables.table import distinct
from masked_reliability.tables.vocabulary import (
    FAILED,
    FALSE,
    MARKS_FAILURE,
    MARKS_SURVIVOR,
    MISSING,
    STATUS_WORDS,
    TRUE,
    clean,
    phrase,
)


def _key(cell: Any) -> str:
    text = clean(cell).casefold()
    whole, mark, fraction = text.replace(",", ".").partition(".")
    text = whole if mark and whole.lstrip("-").isdigit() and not fraction.strip("0") else text
    return {"true": "1", "false": "0"}.get(text, text)


def _meanings(codes: Mapping[Any, str] | None) -> dict[str, int]:
    meanings = {}
    for code, word in (codes or {}).items():
        if phrase(word) not in STATUS_WORDS:
            raise DataError(f"codes maps {code!r} to {word!r}. Use exact, right, left or interval.")
        meaning = STATUS_WORDS[phrase(word)]
        meanings[_key(code)] = FAILED if meaning == EXACT else meaning
    return meanings


def read_status(
    column: pd.Series, header: str, codes: Mapping[Any, str] | None, faults: Faults
) -> np.ndarray:
    """Return each row's type, or `FAILED` for a failure whose times decide it."""
    which, texts = distinct(column)
    keys, meanings, name = [_key(text) for text in texts], _meanings(codes), phrase(header)
    seen = set(keys) - MISSING - set(meanings)
    # A lone F is a failure, except beside T or under a header that asks a question.
    asks = name in MARKS_FAILURE | MARKS_SURVIVOR
    flags = (seen & (TRUE | FALSE | {"-1"})) - (
        set() if "t" in seen or (name in MARKS_SURVIVOR) else {"f"}
    )
    if asks and seen == {"f"} and name in MARKS_FAILURE:
        flags, asks = {"f"}, False
    if flags and asks and not meanings:
        yes, no = (FAILED, RIGHT) if name in MARKS_FAILURE else (RIGHT, FAILED)
        meanings = {key: yes if key in TRUE else no for key in flags - {"-1"}}
        meanings |= {"-1": LEFT} if name in MARKS_FAILURE else {}
    elif not meanings and (flags or (seen and all(key.lstrip("-").isdigit() for key in seen))):
        shown = [key if key.lstrip("-").isdigit() else repr(key) for key in sorted(seen)]
        a, b = (
            shown[:2] if len(shown) > 1 else ("0", "1") if seen <= {"0", "1"} else (shown[0], "...")
        )
        raise DataError(
            f"Column {header!r} holds the codes {', '.join(shown[:6])}, and tools disagree on "
            f'which is a failure. Pass codes={{{a}: "exact", {b}: "right"}} or '
            f'codes={{{a}: "right", {b}: "exact"}}, whichever is true.'
        )
    types = np.array([meanings.get(key, STATUS_WORDS.get(phrase(key), -1)) for key in keys])[which]
    remedy = (
        "write exact, right, left, interval, failed or running, or say what it means in codes=."
    )
    faults.add(types < 0, header, column, remedy)
    return np.where(types < 0, RIGHT, types)


def status_from_causes(
    column: pd.Series, header: str, codes: Mapping[Any, str] | None, faults: Faults
) -> np.ndarray:
    """Return row types for a table whose cause column also marks the running units."""
    which, texts = distinct(column)
    meanings = _meanings(codes)

    def meaning(key: str) -> int:
        if key in meanings:
            return meanings[key]
        if key == "none" or (len(key) > 1 and STATUS_WORDS.get(phrase(key)) == RIGHT):
            return RIGHT
        return -1 if key in MISSING or key in ("0", "s") else FAILED

    types = np.array([meaning(_key(text)) for text in texts])[which]
    remedy = (
        "with no status column, this may be a running unit or a failure. Write 'running' or "
        "'unknown', or say which in codes=, as in codes={'': 'right'}."
    )
    faults.add(types < 0, header, column, remedy)
    return np.where(types < 0, RIGHT, types)


def from_ends(
    lower: np.ndarray, upper: np.ndarray, status: np.ndarray | None, main: str, faults: Faults
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return t, omega and t_upper from two ends, either of which may be open.

    ``main`` says which end is headed as the time, if one is: that end is filled on every row.
    """
    no_end = np.isnan(upper) | (upper == np.inf) | (upper == -1)
    no_start = np.isnan(lower) | (lower == -np.inf)
    faults.add(
        no_start & no_end, "t", lower, "the row has neither end. Fill one in, or remove the row."
    )
    t, end = np.where(no_start, 0, lower), np.where(no_end, np.inf, upper)
    omega = np.full(len(t), INTERVAL)
    if status is None:
        remedy = "with no status column, this row may be a failure or a running unit. Add one."
        faults.add(np.isnan(upper) & (main == "lower"), "t_upper", upper, remedy)
        return t, omega, end
    one_time = no_start | no_end | (lower == upper)
    only = np.where(no_end, lower, upper)
    single = {
        RIGHT: one_time | (main == "upper") | ((t == 0) & (main != "lower")),
        LEFT: one_time | (t == 0),
        EXACT: one_time,
        FAILED: (no_end & (main == "lower")) | (no_start & (main == "upper")),
    }
    for code, applies in single.items():
        rows = (status == code) & applies
        omega[rows], t[rows], end[rows] = EXACT if code == FAILED else code, only[rows], np.nan
    if main == "lower":
        faults.add(no_start, "t", lower, "every row needs a time. Fill it in, or remove the row.")
    clash = (omega == INTERVAL) & (
        (status < INTERVAL) | (no_end & ((status == FAILED) | np.isnan(upper)))
    )
    remedy = "this end does not suit the row's status. An interval has two ends, others one."
    faults.add(clash, "t_upper", upper, remedy)
    return t, omega, end
