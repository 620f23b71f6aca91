"""Giving columns their roles (time, status, cause, ...), by the caller's options and then headers.

A column whose cells suit a role, but whose header does not name it, is always asked about.
"""

import re

import numpy as np

from masked_reliability.data.rows import DataError
from masked_reliability.io.tables import vocabulary as v
from masked_reliability.io.tables.cells.text import phrase
from masked_reliability.io.tables.layout.failure_counts import check_counts, find_counts
from masked_reliability.io.tables.layout.roles import (
    COUNTED,
    ROLES,
    TRUNCATIONS,
    Layout,
    unused_column,
    which_column,
)
from masked_reliability.io.tables.layout.status import find_status
from masked_reliability.io.tables.layout.times import check_ends, find_times
from masked_reliability.io.tables.parts.detection import check_shape_of_parts
from masked_reliability.io.tables.parts.numbered import find_diagnosis, find_flags, find_parts
from masked_reliability.io.tables.queries import Query, choice
from masked_reliability.io.tables.raw import RawColumn

# For left and right truncation: the words that name the side, and the age that means none.
_SIDES = {"entry": ({"left", "l"}, 0.0), "right_truncation": ({"right", "r"}, np.inf)}


def assign_roles(table: Layout) -> None:
    """Decide which columns hold the times, statuses, causes and so on, and record it in ``table``.

    Columns that the caller named are assigned first, and the rest by their headers and cells.
    """
    _assign_given(table)
    check_shape_of_parts(table)
    find_flags(table)
    find_parts(table)
    find_diagnosis(table)
    find_counts(table)
    if table.has(*COUNTED) and table.has("status"):
        raise DataError("failures= and survivors= take the place of status=. Pass one only.")
    _find_truncation(table)
    for role in ("status", "cause", "count", *TRUNCATIONS):
        if not table.has(role) and not (role == "status" and table.has(*COUNTED)):
            _find_by_header(table, role)
    find_times(table)
    _check_side_of_truncation(table)
    check_counts(table)
    if not (table.has(*COUNTED) or table.is_given("status") or table.is_canonical):
        find_status(table)
    check_ends(table)
    _follow_hints(table)


def _assign_given(table: Layout) -> None:
    options = table.options
    named = [role for role in ROLES if isinstance(options.get(role), str)]
    given = {role: table.find(options[role], role) for role in named}
    if given.get("status") is given.get("cause"):  # A column of causes can mark the survivors too.
        given.pop("status", None)
    if len(set(given.values())) < len(given):
        raise DataError(f"One column cannot have two roles: {given}. Name each once.")
    table.assign(**given)
    table.dates = table.given("dates")
    as_of = options.get("as_of", "").casefold()
    table.dates += [column for column in table.columns if column.header.casefold() == as_of][:1]
    table.reserve(*table.dates, *table.given("ignore"))


def _find_by_header(table: Layout, role: str) -> None:
    matches = [column for column in table.spare if column.name in v.HEADERS[role]]
    if role == "count":
        matches = [c for c in matches if not c.is_measured]
    if role == "status":
        matches = [c for c in matches if c.name == "omega"] or matches
        matches = [c for c in matches if not c.is_dates and (not c.unit or c.is_flag)]
        matches.sort(key=lambda column: not column.is_flag)
    if role == "cause":
        matches.sort(key=lambda column: len(column.levels) == 1)
    if role == "cause" and table.flags and matches:
        raise Query(
            f"Both {matches[0]!r} and the columns {table.flags[0].header}, ... give causes.",
            choice(f"{matches[0]!r} gives them", cause=matches[0]),
            choice("the flags give them", ignore=matches),
        )
    if len(matches) > 1:
        raise which_column(role, matches)
    if matches:
        table.assign(**{role: matches[0]})


def _find_truncation(table: Layout) -> None:
    """Find the columns of left- and right-truncation ages, and give them their roles.

    The side must be stated, in the header or in another column that says "left" or "right".
    """
    about = [column for column in table.spare if v.TRUNCATION.search(column.name)]
    ages = [column for column in about if column.is_amounts]
    sides = [column for column in about if column.phrases & {"left", "l", "right", "r", "interval"}]
    if len(ages) in (1, 2) and len(sides) == 1 and not table.has(*TRUNCATIONS):
        table.reserve(*ages, *sides)
        side, both = sides[0].each(phrase), ["interval"] * (len(ages) == 2)
        stated = np.isin(side, ["left", "l", "right", "r", *both, "exact", "no"])
        remedy = "write left or right, or nothing if the row is not truncated."
        table.refuse(~(stated | sides[0].holds(v.MISSING)), sides[0], remedy)
        for (role, (words, untruncated)), age in zip(
            _SIDES.items(), (ages[0], ages[-1]), strict=True
        ):
            if (rows := np.isin(side, [*words, *both])).any():
                cells = age.cells.astype(object).where(rows, untruncated)
                table.assign(**{role: age.with_cells(cells.infer_objects())})
        return
    for role, (words, _) in _SIDES.items():
        prefix = re.compile(rf"\b({'|'.join(words)}) ?trun")
        found = [c for c in ages if not c.is_flag and (c.words & words or prefix.search(c.name))]
        rivals = [c for c in table.spare if c.name in v.HEADERS[role]]
        if len(found) == 1 and not (table.has(role) or rivals):
            table.assign(**{role: found[0]})


def _check_side_of_truncation(table: Layout) -> None:
    """Stop reading a column headed "truncation" as entry ages if they all exceed the times."""
    entry, time = table.roles.get("entry"), table.roles.get("time")
    unstated = entry and v.TRUNCATION.search(entry.name) and not table.is_given("entry")
    if (
        entry
        and time
        and unstated
        and entry in table.columns
        and (entry.values > time.values).all()
    ):
        table.spare.append(table.roles.pop("entry"))


def _follow_hints(table: Layout) -> None:
    """Use or ask about each unused column with a word in its header for causes or counts."""
    for column in table.spare if not (table.is_given("cause") or table.flags) else ():
        if not column.suggests("cause"):
            continue
        if table.has("cause") or not column.words & {"cause", "causes", "failure"}:
            raise unused_column(column, "cause")
        table.assign(cause=column)
    for column in table.spare if not table.has("count", *COUNTED) else ():
        if _may_count(column):
            grouped = column.filled.min() <= 1 and not table.names_units
            raise unused_column(column, "count", likely=grouped)


def _may_count(column: RawColumn) -> bool:
    hinted = column.suggests("count") or column.name == "number"
    return hinted and column.is_counts and not column.is_measured
