"""Giving columns their roles (time, status, cause, ...), by the caller's options and then headers.

A column whose cells suit a role, but whose header does not name it, is always asked about.
"""

import numpy as np
import pandas as pd

from masked_reliability.data.rows import DataError
from masked_reliability.io.tables import vocabulary as v
from masked_reliability.io.tables.cells.text import clean
from masked_reliability.io.tables.lives import counts, dates, status, times, truncation
from masked_reliability.io.tables.parts.detection import check_shape_of_parts
from masked_reliability.io.tables.queries import Choice, Query, taking, unused_column, which_column
from masked_reliability.io.tables.raw import (
    COUNTED,
    ROLES,
    TRUNCATIONS,
    PartColumn,
    RawColumn,
    RawTable,
)


def assign_roles(table: RawTable) -> None:
    """Decide which columns hold the times, statuses, causes and so on, and record it in ``table``.

    Columns that the caller named are assigned first, and the rest by their headers and cells.
    """
    _assign_given(table)
    check_shape_of_parts(table)
    _find_flags(table)
    _find_parts(table)
    _find_diagnosis(table)
    counts.find_counts(table)
    if table.has(*COUNTED) and table.has("status"):
        raise DataError("failures= and survivors= take the place of status=. Pass one only.")
    truncation.find_truncation(table)
    for role in ("status", "cause", "count", *TRUNCATIONS):
        if not table.has(role) and not (role == "status" and table.has(*COUNTED)):
            _find_by_header(table, role)
    times.find_times(table)
    truncation.check_side_of_truncation(table)
    counts.check_counts(table)
    if not (table.has(*COUNTED) or table.is_given("status") or table.is_canonical):
        status.find_status(table)
    times.check_ends(table)
    _follow_hints(table)


def _assign_given(table: RawTable) -> None:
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


def _find_by_header(table: RawTable, role: str) -> None:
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
            Choice(f"{matches[0]!r} gives them", cause=matches[0]),
            Choice("the flags give them", ignore=matches),
        )
    if len(matches) > 1:
        raise which_column(role, matches)
    if matches:
        table.assign(**{role: matches[0]})


def _follow_hints(table: RawTable) -> None:
    """Adopt or ask about each unused column whose header hints at causes or at counts."""
    for column in table.spare if not (table.is_given("cause") or table.flags) else ():
        if not column.suggests("cause"):
            continue
        if table.has("cause") or not column.words & {"cause", "causes", "failure"}:
            raise unused_column(column, "cause")
        table.assign(cause=column)
    for column in table.spare if not table.has("count", *COUNTED) else ():
        hinted = column.suggests("count") or column.name == "number"
        if hinted and column.is_counts and not column.is_measured:
            grouped = column.filled.min() <= 1 and not table.names_units
            raise unused_column(column, "count", likely=grouped)


def _find_flags(table: RawTable) -> None:
    """Find the candidate sets' indicator columns: x1 to xm, or headed by components' names."""
    if table.has("cause"):
        return
    names, spare = table.options.get("components", ()), {c.header: c for c in table.spare}
    if names and spare.keys() >= set(names):
        table.flags = [spare[name] for name in names]
    else:
        numbers = {c: number for c in table.spare if (number := c.flag_number) is not None}
        table.flags = sorted(numbers, key=numbers.__getitem__)
        if sorted(numbers.values()) != list(range(1, len(numbers) + 1)):
            raise Query(
                f"The candidate columns {table.flags[:12]} must run from x1 without a gap. If they "
                "are flags, add the missing one.",
                Choice("they are not candidate flags", ignore=table.flags),
            )
    table.reserve(*table.flags)


def _find_parts(table: RawTable) -> None:
    """Add columns on one component, headed like ``down1`` or ``by[seal]``, to ``table.parts``.

    One whose cells are not states or ages is left out, with a question for the user.
    """
    found = [
        PartColumn(*said, column, derived=False)
        for column in table.spare
        if len(table.columns) > 1 and (said := column.finding)
    ]
    m = max(len(table.flags), len(table.options.get("components", ())))
    if odd := [part.column for part in found if _is_something_else(part, m)]:
        table.ask(
            f"Columns {odd} were not read as the states of components, since they do not fit: "
            "'down' holds 1, 0 or blanks, 'after' and 'by' hold ages, and the number is a part's.",
            Choice("they play no part", ignore=odd),
        )
    found = [part for part in found if part.column not in odd]
    columns = [part.column for part in found]
    if any(part.part == 0 for part in found):
        text = f"Columns {columns} were not read as the states of components, which count from 1."
        return table.ask(f"{text} Renumber them, or pass ignore={columns}.")
    if len({(part.field, part.part) for part in found}) < len(found):
        raise DataError(f"Two of the columns {columns} say the same thing. Remove one.")
    table.parts += found
    table.reserve(*columns)


def _is_something_else(part: PartColumn, m: int) -> bool:
    """Say whether a column headed like ``down1``, ``after1`` or ``by1`` holds something else.

    It does if too many of its cells are not a component's states or ages to be typing errors.
    ``m`` is the number of components, or 0 if that is not known.
    """
    column, values = part.column, part.column.filled
    if column.keys and not column.levels:
        return False
    if not values.size:
        states = part.field == "down" and column.phrases & v.PART_STATES.keys()
        return len(column.levels) != 1 and not states
    if isinstance(part.part, int) and part.part > m > 0 and len(values) == len(column.cells):
        return True
    fit = {"down": np.isin(values, (0, 1)), "after": values >= 0, "by": values > 0}[part.field]
    return bool((~fit).sum() > max(1, len(values) / 10))


def _find_diagnosis(table: RawTable) -> None:
    """Find the column of confirmed causes by its header, if other columns describe components."""
    usual = [column for column in table.spare if column.name in v.DIAGNOSES and not column.is_dates]
    if table.has("diagnosis") or not usual:
        return
    causes = v.HEADERS["cause"] | v.HINTS["cause"]
    suspects = any(causes & {*c.name.split(), c.name} for c in table.spare if c not in usual)
    if not (table.has_causes or table.parts or suspects):
        roots = [c for c in usual if "cause" in c.name][:1]  # It is then the column of causes.
        own = table.is_canonical and all(map(str.isdigit, usual[0].levels))
        ours = [c for c in usual if own and c.header == "diagnosis"]
        usual = [c for c in usual if c not in roots] if roots else ours
    if len(usual) > 1:
        text = f"Columns {usual} could each be the diagnosis, and none was read as it."
        table.ask(text, *taking("diagnosis", usual), Choice("none is", ignore=usual))
    elif usual:
        table.assign(diagnosis=usual[0])


def check_roles(table: RawTable, has_exact: bool) -> None:
    """Ask about each column that may change what the rows mean, now that they have been read.

    That is an unused column, or one that was chosen by its header as the time, count or cause.
    ``has_exact`` says whether any row was read as an exact failure.
    """
    roles = table.roles
    if table.has("count") and not table.is_given("count"):
        counts.check_count_column(table)
    if table.is_canonical:
        return
    if table.has("time") and not (table.has("lower", "upper") or table.is_given("time")):
        times.check_time(table)
    inspected = table.has("time") and "inspect" in roles["time"].name and has_exact
    if inspected and not (table.is_given("inspection") or table.has("failures", "survivors")):
        table.ask(
            f"Failures were read as exactly at {roles['time']!r}, but may be earlier.",
            Choice("they were only found then", inspection="once"),
            Choice("they happened then", inspection="continuous"),
        )
    if table.has("cause") and (query := status.query_survival_words(table, roles["cause"])):
        table.queries.append(query)
    for column in table.spare:
        if query := next(filter(None, (check(table, column) for check in _SPARE_CHECKS)), None):
            table.queries.append(query)


def _query_repeated_units(table: RawTable, column: RawColumn) -> Query | None:
    """Ask about a unit's identifier that is on several rows, which may not be separate lives."""
    if column.name not in v.UNIT_NAMES or table.has("entry", "count", "failures"):
        return None
    names = column.cells.dropna()
    again = map(clean, pd.unique(names[names.duplicated()])[:20])
    if name := next((name for name in again if name.casefold() not in v.MISSING), None):
        return Query(
            f"Each row was read as a life of its own, but {column!r} repeats {name!r}. If rows "
            "are visits or repairs of one unit, keep one, or give each its start in entry=.",
            Choice("each row is a life from new", ignore=[column]),
        )
    return None


# Each tests a spare column for one meaning. Only the first question about a column is asked.
_SPARE_CHECKS = (
    status.query_survival_words,
    status.query_second_status,
    counts.query_survivor_times,
    counts.query_counted_groups,
    counts.query_row_counts,
    status.query_status_codes,
    truncation.query_truncation_ages,
    dates.query_end_dates,
    _query_repeated_units,
)
