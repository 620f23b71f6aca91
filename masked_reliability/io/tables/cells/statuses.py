"""Row types, from a status column and from the ends of intervals."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from masked_reliability.data.rows import EXACT, INTERVAL, LEFT, RIGHT, DataError, Faults
from masked_reliability.io.tables.cells.legends import read_legend, says_nothing
from masked_reliability.io.tables.doubts import Choice, Doubt, choice
from masked_reliability.io.tables.headers import remark, sense, words
from masked_reliability.io.tables.table import Table, distinct
from masked_reliability.io.tables.vocabulary import (
    FAILED,
    FALSE,
    MISSING,
    OWN_STATES,
    PERHAPS_SURVIVED,
    STATUS_WORDS,
    SURVIVED,
    TICKS,
    TRUE,
    code_key,
    phrase,
)

_WORDS = {FAILED: "exact", EXACT: "exact", RIGHT: "right", LEFT: "left", INTERVAL: "interval"}
_IN_PROSE = {"exact": "a failure", "right": "a survivor", "left": "left-censored"}
_MOST_CODES = 8


def given_meanings(codes: Mapping[Any, str] | None) -> dict[str, int]:
    """Return the row type of each of the caller's codes."""
    meanings = {}
    for code, word in (codes or {}).items():
        if phrase(word) not in STATUS_WORDS:
            raise DataError(f"codes maps {code!r} to {word!r}. Use exact, right, left or interval.")
        meaning = STATUS_WORDS[phrase(word)]
        meanings[code_key(code)] = FAILED if meaning == EXACT else meaning
    return meanings


def _is_whole(key: str) -> bool:
    return bool(re.fullmatch("-?[0-9]{1,18}", key))


def coding(meanings: Mapping[str, int]) -> Choice:
    """Return the choice that gives these cells these row types."""
    codes = {int(k) if _is_whole(k) else k: _WORDS[kind] for k, kind in meanings.items()}
    prose = [f"{code!r} is {_IN_PROSE.get(word, 'an interval')}" for code, word in codes.items()]
    return choice(", ".join(prose).replace("'' is", "a blank is"), codes=codes)


def may_mean_survival(text: str) -> bool:
    """Say whether a remark may mean that the unit did not fail."""
    return bool(SURVIVED.search(said := phrase(text)) or PERHAPS_SURVIVED.search(said))


def read_status(
    table: Table, header: str, codes: Mapping[Any, str] | None, t: np.ndarray, faults: Faults
) -> np.ndarray:
    """Return each row's type, or `FAILED` for a failure whose times decide it."""
    column = table.columns[header]
    which, texts = distinct(column)
    keys, given = [code_key(text) for text in texts], given_meanings(codes)
    meanings = {key: given[key] for key in keys if key in given}
    if not meanings.keys() - MISSING:
        meanings = _by_header(table, header, set(keys), bool(given)) | meanings
    else:
        meanings = read_legend(remark(header), set(keys), sense(header)) | meanings
    # A lone F is a failure, except beside T or under a header that asks a question.
    flagged = not meanings and "t" in keys
    kinds = {k: meanings.get(k, STATUS_WORDS.get(phrase(k), -1)) for k in keys}
    kinds |= {"f": -1} if flagged and "f" in keys else {}
    types = np.array([kinds[key] for key in keys])[which]
    for key in sorted(kinds.keys() - meanings.keys()):
        # The legend gives this letter a meaning that is not understood, or not the usual one.
        entry = re.search(rf"\b{re.escape(key)} ?[=:] ?\w+", remark(header))
        if entry and kinds[key] >= 0 and read_legend(entry[0], {key}, None) != {key: kinds[key]}:
            other = FAILED if kinds[key] == RIGHT else RIGHT
            choices = [coding({key: kinds[key]}), coding({key: other})]
            text = f"Column {header!r} was read as if {choices[0].meaning}; see its legend."
            table.doubts.append(Doubt(text, choices))
    unknown = sorted(key for key, kind in kinds.items() if kind < 0)
    coded = [key for key in unknown if key not in MISSING]
    only_codes = all(_is_whole(key) or key in TRUE | FALSE for key in kinds.keys() - MISSING)
    if coded and only_codes and not meanings and len(coded) == len(kinds.keys() - MISSING):
        last = which[t == t.max(initial=0, where=np.isfinite(t))]
        raise _which_codes(
            header, coded, keys[last[0]] if len(last) > 2 and len(set(last)) == 1 else None
        )
    if unknown and phrase(header) != "omega" and len(unknown) <= _MOST_CODES:
        survivors = {kind == RIGHT for kind in kinds.values() if kind >= 0}
        # A gap among both failures and survivors is an omission, and not a code.
        for key in coded or (unknown if len(survivors) == 1 else []):
            first = int(np.argmax(np.array(keys)[which] == key))
            good = may_mean_survival(key) or OWN_STATES.get(key) == 0
            running = good if coded else survivors == {False}
            raise Doubt(
                f"In row {column.index[first]}, column {header!r}, value {texts[which[first]]!r} "
                "is not a known status. Correct it, or say what it means.",
                [coding({key: kind}) for kind in ((RIGHT, FAILED) if running else (FAILED, RIGHT))],
            )
    remedy = (
        "write exact, right, left, interval, failed or running, or say what it means in codes=."
    )
    faults.add(types < 0, header, column, remedy)
    return np.where(types < 0, RIGHT, types)


def _by_header(table: Table, header: str, keys: set[str], settled: bool) -> dict[str, int]:
    """Return the meanings that a header gives to codes: by its legend, or else by its name."""
    yes, said = sense(header), remark(header)
    if legend := read_legend(said, keys, yes):
        table.notes.append(f"By the legend in {header!r}, {coding(legend).meaning}.")
        return legend
    no = RIGHT if yes == FAILED else FAILED
    if yes is not None and len(keys - {""}) == 1 and keys - {""} <= TICKS:
        return dict.fromkeys(keys, yes) | {"": no}
    flags = keys & (TRUE | FALSE) - ({"f"} if "t" not in keys and yes == FAILED else set())
    beyond = {key for key in keys if _is_whole(key)} - flags - ({"-1"} if yes == FAILED else set())
    if yes is None or beyond:
        return {}
    meanings = {key: yes if key in TRUE else no for key in sorted(flags)}
    meanings |= {"-1": LEFT} if "-1" in keys else {}
    if not meanings or settled:
        return meanings
    titled = [(line, read_legend(line, keys, yes, loosely=True)) for line in table.title]
    against = [(line, found) for line, found in titled if not found.items() <= meanings.items()]
    if against or not says_nothing(said, keys):
        swapped = {key: no if kind == yes else yes for key, kind in meanings.items()}
        line, other = against[0] if against else (said, swapped)
        choices = [coding(meanings), coding(meanings | other)]
        text = f"Column {header!r} was read as if {choices[0].meaning}; but it says {line!r}."
        table.doubts.append(Doubt(text, choices[::-1] if against else choices))
    return meanings


def _which_codes(header: str, codes: list[str], outlasts: str | None) -> Doubt:
    """Offer the usual conventions, each complete. ``outlasts`` is the code of the oldest units."""
    codes = sorted(codes, key=lambda key: int(key) if _is_whole(key) else key in TRUE)
    text = f"Column {header!r} holds the codes {', '.join(codes[:_MOST_CODES])}"
    if len(codes) > _MOST_CODES:
        return Doubt(
            f"{text} and more, which is too many for a status. If it counts failures, name it in "
            "failures=; if another column is the status, name that in status=."
        )
    if codes in (["0"], ["1"]):
        codes = ["0", "1"]

    def surviving(some: Iterable[str]) -> dict[str, int]:
        return {key: RIGHT if key in some else FAILED for key in codes}

    usual = [surviving(codes[:1]), surviving(codes[:-1]), surviving(codes[-1:])]
    if "-1" in codes:
        usual = [surviving([key]) | {"-1": LEFT} for key in "01"] + [surviving(["-1"])]
    elif len(codes) > 2:
        usual += [surviving(set(codes) - {"1"})]
        usual += [{key: int(key) for key in codes}] if set(codes) <= set("0123") else []
    if outlasts is None and words(header) & {"c", "censor", "censoring"}:
        outlasts = "1"
    usual.sort(key=lambda meanings: meanings.get(outlasts or "") != RIGHT)
    choices = {offer.meaning: offer for offer in map(coding, usual)}
    return Doubt(
        f"{text}, and tools disagree on which is a failure. A code can be exact, right, left or "
        "interval.",
        choices.values(),
    )


def status_from_causes(
    column: pd.Series,
    header: str,
    codes: Mapping[Any, str] | None,
    running: np.ndarray,
) -> np.ndarray:
    """Return row types for a table whose cause column also marks the running units.

    ``running`` holds the rows that their times show to be survivors.
    """
    which, texts = distinct(column)
    meanings = given_meanings(codes)
    if any(code_key(text) == "left" for text in texts):
        meanings = {"right": FAILED} | meanings  # These are two parts.

    def meaning(key: str) -> int:
        if key in meanings:
            return meanings[key]
        said = STATUS_WORDS.get(phrase(key)) == RIGHT and key != "runout"  # A shaft can have it.
        if key == "none" or (len(key) > 1 and said):
            return RIGHT
        return -1 if key in MISSING or key in ("0", "s") else FAILED

    types = np.where(running, RIGHT, np.array([meaning(code_key(text)) for text in texts])[which])
    if (types < 0).any():
        first = int(np.argmax(types < 0))
        key = code_key(texts[which[first]])
        raise Doubt(
            f"In row {column.index[first]}, column {header!r}, value {key!r} may be a running unit "
            "or a failure, as there is no status column. For a failure, write 'unknown'.",
            [coding({key: RIGHT})],
        )
    return types


def from_ends(
    lower: np.ndarray, upper: np.ndarray, status: np.ndarray | None, main: str, faults: Faults
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return t, omega and t_upper from two ends, either of which may be open.

    ``main`` says which end is headed as the time, if one is: that end is filled on every row.
    """
    no_end = np.isnan(upper) | (upper == np.inf) | (upper == -1)
    no_start = np.isnan(lower) | (lower == -np.inf)
    faults.add(no_start & no_end, "t", lower, "the row has neither end. Fill one in.")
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
