"""Which column carries what. Between two readings, the caller is asked."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from masked_reliability.data.rows import DataError
from masked_reliability.io.tables import headers as says
from masked_reliability.io.tables import vocabulary as v
from masked_reliability.io.tables.cells.legends import read_legend
from masked_reliability.io.tables.cells.statuses import may_mean_survival
from masked_reliability.io.tables.doubts import Doubt, Options, choice
from masked_reliability.io.tables.layout.contents import contents
from masked_reliability.io.tables.layout.parts import PartColumn, find_diagnosis, find_parts
from masked_reliability.io.tables.layout.tallies import (
    TALLIES,
    check_tallies,
    find_tallies,
    lists_times,
    names_units,
)
from masked_reliability.io.tables.layout.times import ENDS, check_ends, likeliest_time, settle_times
from masked_reliability.io.tables.table import Table
from masked_reliability.io.tables.vocabulary import clean, phrase

# The options that name one column. All but those of times and tallies are found by `HEADERS`.
WORDED = ("status", "cause", "diagnosis")
NUMERIC = (*ENDS, "count", "entry", *TALLIES)
_BY_HEADER = ("status", "cause", "count", "entry")


class Roles(NamedTuple):
    """Headers by role, those of the candidate flags, the rest, and the columns of parts' states."""

    named: dict[str, str]
    flags: list[str]
    others: list[str]
    parts: list[PartColumn]

    @property
    def canonical(self) -> bool:
        """Whether the table is in this library's own layout, which leaves nothing to infer."""
        return (self.named.get("time"), self.named.get("status")) == ("t", "omega")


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
    given: dict[str, str],
    reserved: Sequence[str],
    parts: list[PartColumn],
    options: Options,
) -> Roles:
    """Complete the roles and ``parts`` that the caller gave. ``reserved`` headers take none."""
    named, reserved = dict(given), [*reserved, *(column.header for column in parts)]
    if len(set(named.values())) < len(named):
        raise DataError(f"One column cannot have two roles: {named}. Name each once.")
    free = [header for header in table.columns if header not in (*named.values(), *reserved)]
    flags = [] if "cause" in named else _flag_columns(free, options.get("components", ()))
    free = [header for header in free if header not in flags]
    parts = parts + find_parts(table, free, max(len(flags), len(options.get("components", ()))))
    find_diagnosis(table, named, free, bool(flags or parts))

    find_tallies(table, named, free, options)
    tallied = bool(named.keys() & TALLIES)
    if tallied and "status" in named:
        raise DataError(
            "failures= and survivors= take the place of status=. Pass one or the other."
        )
    unsettled = [role for role in _BY_HEADER if role not in named]
    unsettled = [role for role in unsettled if role != "status" or not tallied]
    for role in unsettled:
        _by_header(table, role, named, free, flags)
    if "dates" not in options and not lists_times(table, named, options):
        settle_times(table, named, free, options)
    check_tallies(table, named, options)
    if "status" in unsettled and phrase(named.get("status")) != "omega":
        _find_status(table, named, free, "codes" in options)
    check_ends(table, named, free, options)
    for role in unsettled:
        if (
            role != "status"
            and not (role == "cause" and flags)
            and not (role == "count" and tallied)
        ):
            _follow_hints(table, role, named, free)
    return Roles(named, flags, free, parts)


def _by_header(
    table: Table, role: str, named: dict[str, str], free: list[str], flags: list[str]
) -> None:
    matches = [header for header in free if phrase(header) in v.HEADERS[role]]
    if role == "count":  # A number of units has no unit of its own.
        matches = [h for h in matches if not says.is_measured(h)]
    if role == "status":
        matches = [h for h in matches if phrase(h) == "omega"] or matches
        matches = [h for h in matches if not says.unit_of(h) or contents(table, h).is_flag]
        matches = [h for h in matches if not contents(table, h).is_dates]
    if role == "cause" and flags and matches:
        raise Doubt(
            f"Both {matches[0]!r} and the columns {flags[0]}, ... give causes.",
            [
                choice(f"{matches[0]!r} gives them", cause=matches[0]),
                choice("the flags give them", ignore=matches),
            ],
        )
    if len(matches) > 1:
        matches.sort(key=lambda h: role == "status" and not contents(table, h).is_flag)
        choices = [choice(f"{h!r} is the {role}", **{role: h}) for h in matches]
        raise Doubt(f"Columns {matches} could each be the {role}.", choices)
    if matches:
        named[role] = free.pop(free.index(matches[0]))


def _flag_columns(free: list[str], components: Sequence[str]) -> list[str]:
    if components and set(components) <= set(free):
        return list(components)
    found = sorted(
        (int(m[1]), h) for h in free if (m := re.fullmatch(r"x ?([0-9]{1,6})", phrase(h)))
    )
    headers = [header for _, header in found]
    if [number for number, _ in found] != list(range(1, len(found) + 1)):
        raise Doubt(
            f"The candidate columns {headers[:12]} must run from x1 without a gap. If they are "
            "flags, add the missing one.",
            [choice("they are not candidate flags", ignore=headers)],
        )
    return headers


def _is_hinted(header: str, role: str) -> bool:
    words = set(phrase(header).split())
    return bool(words & v.HINTS[role]) and not words & v.NOT_DATA


def _find_status(table: Table, named: dict[str, str], free: list[str], has_codes: bool) -> None:
    """Adopt the column that plainly gives the status, or ask about all that may."""
    plain, suspects = [], []
    for header in free:
        found, hinted = contents(table, header), _is_hinted(header, "status")
        if ("status" in named and not hinted) or found.is_dates:
            continue
        if header.startswith("(column ") and len(found.keys) == len(table.rows):
            continue
        if (found.filled != np.floor(found.filled)).any():
            continue
        texts, words = found.levels, {phrase(text) for text in found.levels}
        worded = bool(texts) and words <= v.STATUS_WORDS.keys()
        partly = any(len(w) > 3 and w in v.STATUS_WORDS for w in words - {"runout", "run out"})
        coded = bool(texts) and texts <= v.TRUE | v.FALSE | {"-1", "2", "3"}
        binary = coded and len(texts) > 1 and not texts & {"2", "3"}
        lettered = phrase(header) in ("c", "e", "d", "s")
        explained = read_legend(says.remark(header), set(found.keys), says.sense(header))
        if (
            (worded and (hinted or partly or texts <= {"f", "s"}))
            or ((hinted or lettered) and (coded or partly))
            or (found.is_flag and says.sense(header) is not None)
            or (explained and len(found.keys) <= 4)
        ):
            plain.append(header)
        elif (
            not hinted
            and not binary
            and any(map(may_mean_survival, texts))
            and (len(texts) > 4 or v.FAILED not in map(v.STATUS_WORDS.get, words))
        ):
            continue  # These are remarks, which are checked row by row.
        elif binary or partly or worded or (hinted and "status" not in named):
            suspects.append(header)
    if plain and "status" not in named:
        named["status"] = free.pop(free.index(plain.pop(0)))
        suspects = [header for header in suspects if _is_hinted(header, "status")]
        plain = [header for header in plain if _is_hinted(header, "status")]
    if not (suspects := plain + suspects):
        return
    if "status" in named:
        both = [named["status"], *suspects]
        choices = [choice(f"{h!r} is the status", status=h) for h in both]
        raise Doubt(f"Columns {both} could each be the status.", choices)
    # A status mostly stands just after its time.
    order = list(table.columns)
    time = order.index(likeliest_time(table, named, free) or order[0])
    suspects.sort(
        key=lambda h: (
            not re.search("stat|cens|fail|event|dea[dt]", phrase(h)),
            says.claim(h) == says.SIDE,
            abs(order.index(h) - time - 0.4),
        )
    )
    choices = [choice(f"{h!r} is the status", status=h) for h in suspects[:11]]
    spoken = {v.STATUS_WORDS.get(k) for k in contents(table, suspects[0]).levels if len(k) > 1}
    if not (has_codes or v.FAILED in spoken or says.group_of(suspects[0]) == "failures"):
        choices.append(choice("every row is a failure", ignore=suspects))
    text = f"Column {' or '.join(map(repr, suspects))} may say which units failed."
    raise Doubt(f"{text} Pass status= for the one that does, or ignore= for all.", choices)


def _follow_hints(table: Table, role: str, named: dict[str, str], free: list[str]) -> None:
    """Adopt or query each column whose header suggests this role."""
    for header in list(free):
        found, words = contents(table, header), set(phrase(header).split())
        suspect = _is_hinted(header, role)
        if role == "count":
            suspect = (suspect or words == {"number"}) and role not in named and found.is_counts
            suspect = suspect and not says.is_measured(header)
        elif role == "entry":
            suspect = suspect and found.is_amounts
        elif suspect and words & {"cause", "causes", "failure"} and role not in named:
            named[role] = free.pop(free.index(header))
            continue
        if suspect:
            grouped = role == "count" and found.filled.min() <= 1 and not names_units(table)
            raise unused_column(header, role, likely=role != "count" or grouped)


def unused_column(header: str, role: str, *, likely: bool = True) -> Doubt:
    """Return the doubt about a column that may carry a role."""
    choices = [choice("it does", **{role: header}), choice("it does not", ignore=[header])]
    text = f"Column {header!r} looks as if it gives the {role}."
    return Doubt(text, choices if likely else choices[::-1])
