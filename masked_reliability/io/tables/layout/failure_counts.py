"""Finding a column of failures and a column of survivors, which stand in place of a status.

Beside a time, those columns count units. Without one, they list the units' times.
"""

import re

import numpy as np

from masked_reliability.data.rows import DataError
from masked_reliability.io.tables import vocabulary as v
from masked_reliability.io.tables.headings import Claim
from masked_reliability.io.tables.layout.roles import COUNTED, ENDS, Layout
from masked_reliability.io.tables.queries import Blank, Choice, Query, choice
from masked_reliability.io.tables.raw import RawColumn

_SURVIVING = "susp|cens|surviv|running|run ?out|failed"


def find_counts(table: Layout) -> None:
    """Find the columns that count failures, survivors and units on test, and assign those roles.

    If the first two hold times and not counts, set ``table.lists_times``.
    """
    totals = ("units", "total", "total units", "items")
    groups = {c: "on_test" if c.name in totals else c.group for c in table.spare}
    groups = {column: group for column, group in groups.items() if group and column.is_amounts}
    has_status = any(c.name in v.HEADERS["status"] and c not in groups for c in table.spare)
    if has_status or table.is_given("status", "codes"):
        groups = {}

    def only(group: str, timed: bool) -> RawColumn | None:
        found = [c for c in groups if groups[c] == group and c.is_timed == timed]
        return table.roles.get(group) or (found[0] if len(found) == 1 else None)

    for timed in (True, False):
        failures, survivors = only("failures", timed), only("survivors", timed)
        if failures and survivors and _are_lists(table, failures, survivors):
            table.lists_times = True
            return table.assign(failures=failures, survivors=survivors)
    found = {group: c for group in COUNTED if (c := only(group, False))}
    found = {group: c for group, c in found.items() if table.has(group) or c.is_counts}
    if table.has("failures") or ("failures" in found and not _is_status(table, found)):
        table.assign(**found)


def _are_lists(table: Layout, failures: RawColumn, survivors: RawColumn) -> bool:
    """Say whether the columns of failures and survivors hold times, and not counts."""
    named = table.is_given("failures") and table.is_given("survivors")
    if table.is_given(*ENDS, "dates") or (not named and (failures.is_flag or survivors.is_flag)):
        return False
    rest = [c for c in table.columns if c not in (failures, survivors, *table.given("ignore"))]
    unknown = [c for c in rest if c.claim == Claim.UNKNOWN and c.is_amounts and not c.is_unheaded]
    no_time = not unknown and all(column.claim <= Claim.UNKNOWN for column in rest)
    return no_time or (failures.is_timed and survivors.is_timed)


def _is_status(table: Layout, found: dict[str, RawColumn]) -> bool:
    """Say whether a column headed like "failures" is not a count of the units that failed.

    It may hold status codes, or the number of past failures of each row's one unit.
    """
    failures, survivors = found["failures"], found.get("survivors")
    if survivors and not survivors.is_flag and re.search(_SURVIVING, survivors.name):
        return False
    if failures.remark and "=" in failures.header:
        return True
    if failures.name not in v.HEADERS["status"]:  # A named unit's failures are its history.
        flag = failures.is_flag and not failures.words & v.COUNTING
        return not survivors and (table.names_units or flag)
    most = 9 if failures.name in ("event", "death") else 3 if len(table.rows) > 30 else 1
    return bool(failures.filled.max() <= most)


def inspections(
    failures: RawColumn, on_test: RawColumn | None, has_survivors: bool
) -> list[Choice]:
    """Return the inspection schemes that could have given these counts, as answers to a query.

    Units were inspected once (left censoring), repeatedly (interval censoring) or continuously.
    """
    counts = np.nan_to_num(failures.values)
    units = on_test or (None if has_survivors else Blank("N", float(counts.sum())))

    def found_by(inspection: str, meaning: str, units: object) -> Choice:
        return choice(meaning, failures=failures, on_test=units, inspection=inspection)

    who = "N units in all" if isinstance(units, Blank) else "the same units"
    once = found_by("once", "each row is other units, inspected once at that age", on_test)
    again = f"{who} were inspected each time, and these had failed since the last"
    repeated = found_by("repeated", again, units)
    exact = found_by("continuous", "they failed at exactly that time", on_test)
    if not on_test:
        return [once, repeated, exact] if has_survivors else [repeated, exact]
    if not (on_test.values[1:] <= (on_test.values - counts)[:-1]).all():
        return [once]
    return [exact, repeated] if "risk" in on_test.words else [once, repeated, exact]


def check_counts(table: Layout) -> None:
    """Ask how counted failures were observed, unless they plainly happened at each row's time."""
    if not table.has("failures"):
        return
    if table.lists_times:
        return _check_lists(table)
    total = table.roles.pop("count", None)  # Beside failures, it counts the units they are among.
    if total and not (table.has("on_test") or table.is_given("on_test")):
        table.assign(on_test=total)
    if table.is_given("inspection", "on_test"):
        return
    failures, survivors, on_test = table.roles["failures"], *map(table.roles.get, COUNTED[1:])
    counts = np.nan_to_num(failures.values)
    dwindling = survivors and (np.diff(survivors.values) == -counts[1:]).all()
    if survivors and dwindling and len(counts) > 2 and counts[1:].any():
        same = {"failures": failures, "on_test": int(survivors.values[0] + counts[0])}
        same["ignore"] = [survivors]
        raise Query(
            f"Column {survivors!r} may count the same units again and again.",
            choice("the failures happened since the row before", **same, inspection="repeated"),
            choice("they failed at exactly that time", **same, inspection="continuous"),
            choice("they were taken out then", inspection="continuous"),
        )
    about = filter(None, [table.roles.get("time"), on_test])
    inspected = any(re.search("inspect|readout", column.name) for column in about)
    if survivors:
        plain = not inspected and not survivors.words & v.FOUND_GOOD
    else:
        bare = failures.name in v.HEADERS["status"] or failures.is_cumulative
        plain = not (on_test or inspected or bare or (counts == 0).any())
    if plain or (table.is_given("failures") and not on_test):
        return
    choices = inspections(failures, None if survivors else on_test, bool(survivors))
    if table.has("lower"):
        choices = [c for c in choices if c.options["inspection"] == "repeated"] or choices
    if failures.filled.max() <= 3 and not (survivors or on_test):
        choices.append(choice("they are status codes", status=failures))
    raise Query(f"Column {failures!r} counts failures, but not how they were found.", *choices)


def _check_lists(table: Layout) -> None:
    failures, survivors = table.roles["failures"], table.roles["survivors"]
    if table.has("count"):
        raise DataError(f"{table.roles['count']!r} cannot count both lists. Give each a status.")
    both = ~np.isnan(failures.values + survivors.values)
    if both.any() and len(table.columns) > 2 and not table.is_given("failures"):
        table.ask(
            f"Row {table.rows[both][0]} has a time in both {failures!r} and {survivors!r}. They "
            "were read as two units.",
            choice("each time is a unit of its own", failures=failures, survivors=survivors),
            choice("each row is one failure", time=failures, ignore=[survivors]),
        )
