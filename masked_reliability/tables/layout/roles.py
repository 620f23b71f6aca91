"""Which column carries what. Between two readings, the caller is asked."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from masked_reliability.data.rows import DataError
from masked_reliability.tables.cells.dates import looks_like_dates
from masked_reliability.tables.table import Table, distinct
from masked_reliability.tables.vocabulary import (
    FALSE,
    HEADERS,
    HINTS,
    MISSING,
    NOT_DATA,
    STATUS_WORDS,
    TRUE,
    clean,
    phrase,
)

_CANONICAL = {"time": "t", "status": "omega", "upper": "t upper"}
_TIMES = ("time", "lower", "upper")


class Roles(NamedTuple):
    """Headers by role, those of the candidate flags, and the rest."""

    named: dict[str, str]
    flags: list[str]
    others: list[str]


def find_column(table: Table, name: str, option: str) -> str:
    """Return the header that an option names, in any letter case."""
    if clean(name) in table.columns:
        return clean(name)
    for fold in (lambda text: clean(text).casefold(), phrase):
        if len(matches := [h for h in table.columns if fold(h) == fold(name)]) == 1:
            return matches[0]
    raise DataError(
        f"{option}={name!r} is not a column. The columns are {list(table.columns)[:30]}."
    )


def assign_roles(
    table: Table,
    given: Mapping[str, str],
    reserved: Sequence[str],
    components: Sequence[str],
    dated: bool,
) -> Roles:
    """Complete the roles that the caller gave. ``reserved`` headers take none."""
    named = dict(given)
    if len(set(named.values())) < len(named):
        raise DataError(f"One column cannot have two roles: {named}. Name each once.")
    free = [header for header in table.columns if header not in (*named.values(), *reserved)]
    flags = [] if "cause" in named else _flag_columns(free, components)
    free = [header for header in free if header not in flags]

    settled = set(named) | ({"cause"} if flags else set()) | (set(_TIMES) if dated else set())
    if "time" in named:
        settled.add("lower")
    if "lower" in named and "upper" in named:
        settled.add("time")
    for role, known in HEADERS.items():
        matches = [header for header in free if phrase(header) in known]
        if role in _TIMES:
            matches = [h for h in matches if not looks_like_dates(table.columns[h])]
        if role == "cause" and flags and matches:
            raise DataError(
                f"Both {matches[0]!r} and the columns {flags[0]}, ... give causes. Choose with "
                f"cause={matches[0]!r} or ignore=[{matches[0]!r}]."
            )
        if role not in settled and (header := _one_of(role, matches)):
            named[role] = header
            free.remove(header)
    _settle_times(table, named, given, free, dated)
    for role in ("status", "cause", "count", "entry"):
        if role not in settled and named.get(role) != _CANONICAL.get(role, ""):
            _follow_hints(table, role, named, free)
    return Roles(named, flags, free)


def _one_of(role: str, matches: list[str]) -> str | None:
    canonical = [header for header in matches if phrase(header) == _CANONICAL.get(role)]
    if len(canonical or matches) > 1:
        raise DataError(
            f"Columns {matches} could each be the {role}. Choose one, as in {role}={matches[0]!r}."
        )
    return next(iter(canonical or matches), None)


def _flag_columns(free: list[str], components: Sequence[str]) -> list[str]:
    if components and set(components) <= set(free):
        return list(components)
    found = sorted(
        (int(m[1]), h) for h in free if (m := re.fullmatch(r"x ?([0-9]{1,6})", phrase(h)))
    )
    if [number for number, _ in found] != list(range(1, len(found) + 1)):
        raise DataError(
            f"The candidate columns {[h for _, h in found][:12]} must run from x1 without a gap. "
            "Add the missing one, or if they are not flags, list them in covariates= or ignore=."
        )
    return [header for _, header in found]


def _settle_times(
    table: Table, named: dict[str, str], given: Mapping[str, str], free: list[str], dated: bool
) -> None:
    if dated:
        return
    ends = [named[role] for role in _TIMES if role in named]
    if len(ends) == 3:
        raise DataError(
            f"Columns {ends} all give times. Pass lower= and upper= for intervals, or time= with "
            "ignore= for the others."
        )
    # In R and lifelines, start, stop and a status mean late entry; elsewhere, an interval.
    starts = (
        "lower" in named
        and "lower" not in given
        and phrase(named["lower"]).split()[0] in ("start", "from")
    )
    if starts and "status" in named and len(ends) == 2:
        first, last = named["lower"], named.get("upper") or named["time"]
        raise DataError(
            f"With a status column, {first!r} may be the age at entry or the start of a failure's "
            f"interval. Pass entry={first!r}, time={last!r}; or lower={first!r}, upper={last!r}."
        )
    if len(ends) == 1 and "upper" in named and "entry" in named:
        named["time"] = named.pop("upper")
    if "time" in named or len(ends) == 2:
        return
    dates = [header for header in free if looks_like_dates(table.columns[header])]
    hinted = [h for h in free if HINTS["time"].intersection(phrase(h).split()) and h not in dates]
    if not ends and len(table.columns) == 1 and not dates and free and not free[0][0].isdigit():
        hinted = free[:1]
    if not ends and (header := _one_of("time", hinted)):
        named["time"] = header
        free.remove(header)
        return
    advice = (
        f"dates={tuple(dates[:2])} for ages from dates"
        if len(dates) > 1
        else "lower= and upper= for intervals"
    )
    raise DataError(
        f"No column of times was found among {list(table.columns)[:30]}. The first row must be a "
        f"header with a column such as t; or pass time=, or {advice}."
    )


def _follow_hints(table: Table, role: str, named: dict[str, str], free: list[str]) -> None:
    """Adopt or query each column that looks as if it carries this role."""
    for header in list(free):
        words = set(phrase(header).split())
        hinted = bool(words & HINTS[role]) and not words & NOT_DATA
        column = table.columns[header]
        if role == "status":
            if role in named and not hinted:
                continue
            if column.dtype.kind == "f" and (column % 1 > 0).any():
                continue
            texts = {text.casefold() for text in distinct(column.head(5000))[1]} - MISSING
            worded = bool(texts) and all(phrase(text) in STATUS_WORDS for text in texts)
            coded = bool(texts) and texts <= TRUE | FALSE | {"-1", "2", "3"}
            binary = coded and len(texts) > 1 and "2" not in texts and "3" not in texts
            partly = any(len(text) > 3 and phrase(text) in STATUS_WORDS for text in texts)
            lettered = phrase(header) in ("c", "e", "d", "s")
            plain = (worded and (hinted or partly or texts <= {"f", "s"})) or (
                (hinted or lettered) and (coded or partly)
            )
            suspect = plain or binary or partly or worded or (hinted and role not in named)
        elif role == "count":
            plain, suspect = False, (hinted or words == {"number"}) and role not in named
            suspect &= all(text.isdigit() for text in distinct(column.head(5000))[1] if text)
        else:
            plain, suspect = (
                hinted and role == "cause" and bool(words & {"cause", "causes", "failure"}),
                hinted,
            )
        if plain and role not in named:
            named[role] = header
            free.remove(header)
        elif suspect:
            raise DataError(unused_column(header, role))


def unused_column(header: str, role: str) -> str:
    """Word the query about a column that may carry a role."""
    return (
        f"Column {header!r} looks as if it gives the {role}. Pass {role}={header!r} if it does, "
        f"and otherwise ignore=[{header!r}] or covariates=[{header!r}]."
    )
