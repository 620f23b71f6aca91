"""Candidate sets, from named causes or from a flag column for each component."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from masked_reliability.io.tables.cells.text import alphabetical
from masked_reliability.io.tables.max_sizes import MAX_COMPONENTS, check_size
from masked_reliability.io.tables.queries import Choice, Query
from masked_reliability.io.tables.raw import RawColumn, RawTable
from masked_reliability.io.tables.vocabulary import FALSE, MISSING, TRUE, UNKNOWN_CAUSE

_ALWAYS = ("|", ";")
_PERHAPS = (",", "+", "/", "&", " or ", " and ")  # These also occur within names, as in "I/O".
_BRACKETS = re.compile(r"^(?:\{(.*)\}|\[(.*)\]|c?\((.*)\))$")
_FREE_TEXT = "If the column is free text, pass ignore= for it, or name the right one in cause=."


class Sets(NamedTuple):
    """A set of components for each row, such as its candidate causes, as a boolean matrix."""

    names: tuple[str, ...]
    members: np.ndarray  # booleans of shape (n, len(names))


def read_flags(table: RawTable, failed: np.ndarray) -> np.ndarray:
    """Return the candidate sets, (n, m), from a true/false column for each component.

    A blank is an error on a row that ``failed``, unless the column holds only ticks and blanks.
    """
    check_size("components", len(table.flags), MAX_COMPONENTS, "Merge the rare ones.")
    remedy = "write true or false. If this column is not a candidate flag, list it in covariates=."
    flags = []
    for column in table.flags:
        if column.keys == {"0", "1"}:  # No cell can be bad.
            flags.append(column.holds({"1"}))
            continue
        true, false, blank = map(column.holds, (TRUE | {"x"}, FALSE, MISSING))
        ticked = "x" in column.keys and not false.any()  # A column of ticks leaves the rest blank.
        table.refuse(~(true | false | blank & (ticked | ~failed)), column, remedy)
        flags.append(true)
    return np.array(flags).T


def read_sets(
    table: RawTable,
    column: RawColumn,
    rows: np.ndarray,
    names: Sequence[str],
    *,
    exact: bool = False,
) -> Sets:
    """Parse cells such as "seal|pump" into a set of components for each row that ``rows`` marks.

    "Unknown" stands for every component, but is an error if ``exact``, as in a list of failed
    parts. Without ``names``, the components are those listed, in alphabetical order.
    """
    which, texts = column.distinct
    used = np.bincount(which[rows], minlength=len(texts))
    known = {name.casefold(): name for name in names}
    cells = {i: _BRACKETS.sub(r"\1\2\3", texts[i]) for i in np.flatnonzero(used)}
    named = {i: c for i, c in cells.items() if c.casefold() in known or c.casefold() not in MISSING}
    unknown = {i for i, cell in named.items() if cell.casefold() in UNKNOWN_CAUSE - known.keys()}
    separator = table.options.get("cause_separator")
    listing = [cell for i, cell in named.items() if i not in unknown]
    marks = _separators(listing, column, known) if separator is None else [separator]
    members = {i: _split(cell, [] if i in unknown else marks, known) for i, cell in named.items()}

    if not names:
        spellings: Counter[str] = Counter()
        for i, listed in members.items():
            spellings.update(dict.fromkeys(listed, used[i]))
        for name, _ in spellings.most_common():
            if name.casefold() not in UNKNOWN_CAUSE:
                known.setdefault(name.casefold(), name)
        names = sorted(known.values(), key=alphabetical)
    check_size(f"different causes in column {column!r}", len(names), MAX_COMPONENTS, _FREE_TEXT)

    place = {name.casefold(): j for j, name in enumerate(names)}
    sets = np.zeros((len(texts), len(names)), bool)
    strange, vague = np.zeros((2, len(texts)), bool)
    for i, listed in members.items():
        for key in map(str.casefold, listed):
            (vague if key in UNKNOWN_CAUSE else strange)[i] |= key not in place
            sets[i, place.get(key, slice(None))] = True
    remedy = "a list names all the failed parts. Complete it, or give each part a column."
    table.refuse(rows & vague[which] & exact, column, remedy)
    remedy = f"this is not among components={list(names)}. Add it there, or correct it."
    table.refuse(rows & strange[which], column, remedy)
    remedy = "a failure needs a cause. Write 'unknown' if any component may have been it."
    table.refuse(rows & ~(sets.any(1) | vague)[which], column, remedy)
    return Sets(tuple(names), sets.T.take(which, 1).T)  # Column order is quicker to check.


def _split(cell: str, marks: Sequence[str], known: dict[str, str]) -> list[str]:
    """Split a cell into names at each separator in ``marks``, but never within a ``known`` name."""
    if cell.casefold() in known:
        return [cell]
    if not marks or not marks[0]:
        return [cell.rstrip(".") or cell]  # A full stop ends an entry, and is no part of a name.
    parts = re.split(re.escape(marks[0]), cell, flags=re.IGNORECASE)
    parts = [re.sub(r"""^(['"])(.*)\1$""", r"\2", part.strip()) for part in parts]
    return [name for part in parts if part for name in _split(part, marks[1:], known)]


def are_mixed(groups: set[frozenset[str]]) -> bool:
    """Say whether some name in a set of several also occurs in another set.

    That is evidence that the cells are lists of components, and not single names such as "I/O".
    """
    company = Counter(name for group in groups for name in group)
    return any(company[name] > 1 for group in groups if len(group) > 1 for name in group)


def _separators(cells: list[str], column: RawColumn, known: dict[str, str]) -> list[str]:
    """Return the separators that join several causes in one cell; ask if that is unclear.

    "|" and ";" always do. One such as "/" does if the names that it joins also occur elsewhere.
    """
    if all(re.fullmatch(r"[\d ]+", cell) for cell in cells):
        return [" "]
    if known:
        return [*_ALWAYS, *_PERHAPS]
    check_size(f"different entries in column {column!r}", len(cells), 200_000, _FREE_TEXT)
    marks = [mark for mark in _ALWAYS if any(mark in cell for cell in cells)]
    unclear = {}
    for mark in _PERHAPS:
        pieces = {piece.casefold() for cell in cells for piece in _split(cell, marks, {})}
        groups = {frozenset(_split(piece, [mark], {})) for piece in pieces}
        if are_mixed(groups):
            marks.append(mark)
        elif any(len(group) > 1 for group in groups):
            unclear[mark] = min(piece for piece in pieces if mark in piece)
    if unclear and not marks:
        check_size(f"different causes in column {column!r}", len(cells), MAX_COMPONENTS, _FREE_TEXT)
        mark, example = next(iter(unclear.items()))
        raise Query(
            f"In column {column!r}, {example!r} may be one component or several.",
            Choice("it is several", cause_separator=mark),
            Choice("it is one", cause_separator=""),
        )
    return marks
