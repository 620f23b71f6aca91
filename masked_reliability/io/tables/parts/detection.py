"""Detecting data on individual components in a table read without down=, failed_at= or long=."""

import re

import numpy as np

from masked_reliability.data.rows import DataError
from masked_reliability.io.tables import vocabulary as v
from masked_reliability.io.tables.cells.text import code_key, phrase
from masked_reliability.io.tables.headings import Claim
from masked_reliability.io.tables.max_sizes import MAX_COMPONENTS
from masked_reliability.io.tables.parts.causes import are_mixed
from masked_reliability.io.tables.parts.long import Grid
from masked_reliability.io.tables.queries import Choice, Query, ignoring
from masked_reliability.io.tables.raw import RawColumn, RawTable

_JOINS = re.compile(r"\s*(?:[|;,+&]| and )\s*")
_OF_UNITS = {"unit", "system", "serial", "asset", "machine", "id", "sn", "vehicle"}
_FOUND = v.FAILURE_WORDS | {"down", "found", "faulty", "bad", "replaced", "autopsy"}
_NOT_PARTS = v.WHOLE_UNIT | v.HEADERS["status"] | v.STATE_WORDS | v.NOT_DATA | {"outcome"}


def check_shape_of_parts(table: RawTable) -> None:
    """Suggest ``long=``, ``down=`` or ``failed_at=`` if the table seems to describe components.

    This looks only at headers and cells, and runs before the time and status are found.
    """
    if table.is_given("long", "down", "failed_at"):
        return
    names = table.options.get("components", ())
    spare = [c for c in table.spare if not c.finding and c.header not in names]
    own = list(filter(_is_of_one_part, spare))
    if query := _long(table) or _states(own) or _failure_times(table, own):
        table.queries.append(query)
    else:
        _check_lists(table, spare)


def _long(table: RawTable) -> Query | None:
    """Suggest ``long=`` if each unit seems to have a row for each component, and one lifetime."""
    ignored, n = table.given("ignore"), len(table.rows)
    columns = [column for column in table.columns if column not in ignored]
    ids = [c for c in columns if c.words & _OF_UNITS and not c.is_timed]
    parts = [c for c in columns if c.words & v.PART_WORDS]
    pairs = [(unit, part) for part in parts for unit in dict.fromkeys([*ids, columns[0]])]
    pairs += [(unit, c) for unit in ids for c in columns if c.is_text and c not in parts]
    for unit, part in pairs:
        m = len(part.levels)
        if unit is part or not 2 <= m <= min(MAX_COMPONENTS, n / 2):
            continue
        repeats = len(set(map(str, unit.cells.head(999).tolist()))) <= min(n, 999) / 1.5 + 1
        if part.phrases & v.PART_STATES.keys() or not repeats:
            continue
        try:
            grid = Grid(table, unit, part)
        except DataError:
            continue
        least = Claim.TIMELIKE if part in parts else Claim.TIME
        times = [c for c in columns if (c.claim >= least and c.is_amounts) or c.is_dates]
        times = [c for c in times if c not in (unit, part) and (part in parts or c.claim >= least)]
        if any(grid.whole.any() or grid.agrees(column) for column in times):
            return Query(
                f"Each {unit!r} has a row for each {part!r}, so the rows may be parts, not units.",
                Choice("they are parts", long=(unit, part)),
                Choice("each row is a unit", ignore=[unit]),
            )
    return None


def _is_of_one_part(column: RawColumn) -> bool:
    return phrase(column.part) not in _NOT_PARTS and column.name not in v.HEADERS["status"]


def _offer(columns: list[RawColumn], option: str, what: str) -> Query:
    choices = [Choice("they do", **{option: columns}), Choice("they do not", ignore=columns)]
    return Query(f"Columns {columns} may give the {what} of one part each.", *choices)


def _states(columns: list[RawColumn]) -> Query | None:
    """Suggest ``down=`` for columns of words like failed and ok, or flags like "pump failed"."""
    found, any_down = [], False
    for column in columns:
        said = set(map(phrase, column.levels - v.NOT_SEEN))
        worded = bool(said) and said <= v.OWN_STATES.keys()
        headed = column.part != column.header and column.true_means_down is not None
        if worded or (column.is_flag and headed):
            found.append(column)
            any_down |= not worded or any(map(v.OWN_STATES.get, said))
    return _offer(found, "down", "state") if len(found) > 1 and any_down else None


def _failure_times(table: RawTable, columns: list[RawColumn]) -> Query | None:
    """Suggest ``failed_at=`` if several columns are headed as in "pump failure time"."""
    found = [
        c
        for c in columns
        if c.words & v.FAILURE_WORDS
        and (c.is_timed or c.words & {"at", "date", "on"})
        and not c.words & (v.STARTS | v.COUNTING | {"first", "last", "lower", "upper"})
        and c.part != c.header
        and (c.is_amounts or c.is_dates)
    ]
    several = len(table.columns) > len({column.part for column in found}) == len(found) > 1
    return _offer(found, "failed_at", "failure time") if several else None


def _listed_names(column: RawColumn) -> tuple[set[str], bool]:
    """Return the names in a column's cells, and whether the cells look like lists of them."""
    groups = {frozenset(_JOINS.split(level)) for level in column.levels}
    names = set().union(*groups)
    return names, are_mixed(groups) and len(names) <= MAX_COMPONENTS


def _check_lists(table: RawTable, columns: list[RawColumn]) -> None:
    """Suggest ``down=`` for a column whose cells seem to list the components found failed."""
    causes = [c for c in columns if c.name in v.HEADERS["cause"] and not table.has("cause")]
    for column in columns:
        other = column.words & (v.HINTS["cause"] | v.NOT_DATA) or column.name in v.DIAGNOSES
        if other or column in causes or not column.is_text:
            continue
        names, lists = _listed_names(column)
        known = any(names <= _listed_names(cause)[0] for cause in causes)
        if lists and (column.words & _FOUND or known) and not column.is_dates:
            choices = [Choice("they were all found failed", down=column), ignoring(column)]
            if not (causes or table.has("cause")):
                choices.insert(1, Choice("one of them was the cause", cause=column))
            table.ask(f"Column {column!r} may list the parts that were found failed.", *choices)


def check_against_lives(table: RawTable, exact: np.ndarray) -> None:
    """Ask about columns whose agreement with the units' failures suggests they describe components.

    Examples are columns of times of which one equals each failure time, and indicators of which one
    is set at each failure. ``exact`` marks the rows that were read as exact failures.
    """
    failed, cause = ~table.running, table.roles.get("cause")
    if len(table.parts) == 1 and failed.all() and not table.has("status"):
        field, part, column, derived = table.parts[0]
        if (field, part, derived) == ("down", 1, False) and column.keys == {"0", "1"}:
            text = f"Column {column!r} was read as one part's state, but may be the unit's status. "
            text += "If it is the part's, add a status column."
            table.ask(text, Choice("it is the status", status=column))
    if table.parts or table.queries:
        return
    if cause and not table.is_given("cause") and cause.words & _FOUND - {"failure"}:
        names, lists = _listed_names(cause)
        if lists and set(cause.each(code_key)[~failed]) & names - v.STATUS_WORDS.keys():
            text = f"Column {cause!r} was read as candidates, but lists parts of running units too."
            choices = [Choice("all were found failed", down=cause), Choice("one was", cause=cause)]
            table.ask(text, *choices)
    own = filter(_is_of_one_part, table.spare)
    spare = [column for column in own if column.claim != Claim.OTHER and column.is_amounts]
    ends = {c: c.values[exact] == table.t[exact] for c in spare if not c.is_flag}
    ends = {column: same for column, same in ends.items() if same.any() and not same.all()}
    flags = [column for column in spare if column.is_flag]
    if len(ends) > 1 and exact.sum() > 3 and np.any(list(ends.values()), 0).all():
        table.queries.append(_offer(list(ends), "failed_at", "failure time"))
    elif len(flags) > 1 and failed.any() and not table.has_causes:
        marks = np.sum([column.values == 1 for column in flags], 0)
        # Were the flags unrelated, some failures would have as few marks as survivors do.
        chance = (marks >= marks[failed].min()).mean() ** failed.sum()
        just_failures = not failed.all() and ((marks > 0) == failed).all()
        if (chance < 0.01 and failed.sum() >= 10) or (just_failures and failed.sum() > 1):
            down = Choice("they give the parts' states", down=flags)
            causes = Choice("they mark candidate causes", components=flags)
            table.ask(
                f"Columns {flags} were read as covariates, but may each describe one part.",
                *([causes, down] if just_failures else [down, causes]),
                Choice("they are covariates", covariates=flags),
            )
