"""Candidate sets, from named causes or from a flag column for each component."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from masked_reliability.data.rows import Faults
from masked_reliability.io.tables.doubts import Doubt, choice
from masked_reliability.io.tables.limits import MAX_COMPONENTS, check_size
from masked_reliability.io.tables.table import Table, distinct
from masked_reliability.io.tables.vocabulary import FALSE, MISSING, TRUE, UNKNOWN_CAUSE

_ALWAYS = ("|", ";")
_PERHAPS = (",", "+", "/", "&", " or ", " and ")  # These also occur within names, as in "I/O".
_FREE_TEXT = "If the column is free text, pass ignore= for it, or name the right one in cause=."


def read_flags(table: Table, headers: list[str], failed: np.ndarray, faults: Faults) -> np.ndarray:
    """Return the (n, m) flags. A running unit's may be blank."""
    check_size("components", len(headers), MAX_COMPONENTS, "Merge the rare ones.")
    flags = np.empty((len(headers), len(failed)), bool)
    for j, header in enumerate(headers):
        column = table.columns[header]
        if column.dtype == bool:
            flags[j] = column
            continue
        which, texts = distinct(column)
        keys = [re.sub(r"[.,]0+$", "", text.casefold()) for text in texts]
        true, false, blank = (
            np.array([k in words for k in keys])[which] for words in (TRUE | {"x"}, FALSE, MISSING)
        )
        ticked = "x" in keys and not false.any()  # A column of ticks leaves the rest blank.
        remedy = (
            "write true or false. If this column is not a candidate flag, list it in covariates=."
        )
        faults.add(~(true | false | blank & (ticked | ~failed)), header, column, remedy)
        flags[j] = true
    return flags.T


def read_causes(
    column: pd.Series,
    header: str,
    failed: np.ndarray,
    components: Sequence[str],
    separator: str | None,
    faults: Faults,
    *,
    of_states: bool = False,
) -> tuple[np.ndarray | None, tuple[str, ...]]:
    """Return the (n, m) flags and the components' names; None if no cause is named at all.

    In a list ``of_states``, no member may be unknown.
    """
    which, texts = distinct(column)
    used = np.bincount(which[failed], minlength=len(texts))
    cells = {
        i: re.sub(r"^(?:\{(.*)\}|\[(.*)\]|c?\((.*)\))$", r"\1\2\3", texts[i])
        for i in np.flatnonzero(used)
    }
    unknown = [i for i, cell in cells.items() if cell.casefold().rstrip(".") in UNKNOWN_CAUSE]
    known = {name.casefold(): name for name in components}
    cells = {
        i: cell
        for i, cell in cells.items()
        if cell.casefold() in known or cell.casefold() not in MISSING | UNKNOWN_CAUSE
    }
    marks = (
        [separator] if separator is not None else _separators(list(cells.values()), header, known)
    )
    members = {i: _split(cell, marks, known) for i, cell in cells.items()}

    if not components:
        spellings: Counter[str] = Counter()
        for i, names in members.items():
            spellings.update(dict.fromkeys(names, used[i]))
        for name, _ in spellings.most_common():
            if name.casefold() not in UNKNOWN_CAUSE:
                known.setdefault(name.casefold(), name)
        components = sorted(known.values(), key=alphabetical)
    check_size(
        f"different causes in column {header!r}", len(components), MAX_COMPONENTS, _FREE_TEXT
    )

    place = {name.casefold(): j for j, name in enumerate(components)}
    sets, strange = np.zeros((len(texts), max(len(place), 1)), bool), np.zeros(len(texts), bool)
    sets[[i for i in unknown if i not in members]] = True
    for i, names in members.items():
        for key in map(str.casefold, names):
            strange[i] |= key not in place and key not in UNKNOWN_CAUSE
            sets[i, place.get(key, slice(None))] = True
    if of_states:
        vague = [i for i, names in members.items() if UNKNOWN_CAUSE & set(map(str.casefold, names))]
        remedy = "a list names all the failed parts. Complete it, or give each part a column."
        faults.add(failed & np.isin(which, vague), header, column, remedy)
    remedy = f"this is not among components={list(components)}. Add it there, or correct it."
    faults.add(failed & strange[which], header, column, remedy)
    remedy = "a failure needs a cause. Write 'unknown' if any component may have been it."
    faults.add(failed & (sets.sum(1) == 0)[which], header, column, remedy)
    return sets[which] if components else None, tuple(components)


def alphabetical(name: str) -> list[str]:
    """Order names as people do, with 2 before 10."""
    return [
        part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name.casefold())
    ]


def _split(cell: str, marks: Sequence[str], known: dict[str, str]) -> list[str]:
    """Split at each mark in turn, but never within a known name."""
    if cell.casefold() in known:
        return [cell]
    if not marks or not marks[0]:
        return [cell.rstrip(".") or cell]  # A full stop ends an entry, and is no part of a name.
    parts = (
        part.strip(" '\"") for part in re.split(re.escape(marks[0]), cell, flags=re.IGNORECASE)
    )
    return [name for part in parts if part for name in _split(part, marks[1:], known)]


def _separators(cells: list[str], header: str, known: dict[str, str]) -> list[str]:
    """Return the marks that join causes: those whose parts also occur in other company."""
    if all(re.fullmatch(r"[\d ]+", cell) for cell in cells):
        return [" "]
    if known:
        return [*_ALWAYS, *_PERHAPS]
    check_size(f"different entries in column {header!r}", len(cells), 200_000, _FREE_TEXT)
    marks = [mark for mark in _ALWAYS if any(mark in cell for cell in cells)]
    doubtful = []
    for mark in _PERHAPS:
        pieces = {piece.casefold() for cell in cells for piece in _split(cell, marks, {})}
        if not any(mark in piece for piece in pieces):
            continue
        groups = {frozenset(_split(piece, [mark], {})) for piece in pieces}
        company = Counter(name for group in groups for name in group)
        if any(company[name] > 1 for group in groups if len(group) > 1 for name in group):
            marks.append(mark)
        elif any(len(group) > 1 for group in groups):
            doubtful.append((mark, min(piece for piece in pieces if mark in piece)))
    if doubtful and not marks:
        check_size(
            f"different causes in column {header!r}", len(set(cells)), MAX_COMPONENTS, _FREE_TEXT
        )
        mark, example = doubtful[0]
        raise Doubt(
            f"In column {header!r}, {example!r} may be one component or several.",
            [
                choice("it is several", cause_separator=mark),
                choice("it is one", cause_separator=""),
            ],
        )
    return marks
