"""Finding the columns that count units, and asking about others that may.

A column of failures and one of survivors stand in place of a status. Beside a time, they count
units. Without one, they list the units' times.
"""

import re

import numpy as np

from masked_reliability.data.rows import DataError
from masked_reliability.io.tables import vocabulary as v
from masked_reliability.io.tables.cells.text import phrase
from masked_reliability.io.tables.headings import Claim
from masked_reliability.io.tables.queries import (
    Blank,
    Choice,
    Query,
    ignoring,
    needs_mending,
    unused_column,
)
from masked_reliability.io.tables.raw import COUNTED, ENDS, RawColumn, RawTable

_SURVIVING = "susp|cens|surviv|running|run ?out|failed"


def find_counts(table: RawTable) -> None:
    """Find the columns that count failures, survivors and units on test, and record their roles.

    If the first two list times and not counts, set ``table.lists_times``.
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


def _are_lists(table: RawTable, failures: RawColumn, survivors: RawColumn) -> bool:
    """Say whether the columns headed as failures and survivors list their times, not counts."""
    named = table.is_given("failures") and table.is_given("survivors")
    if table.is_given(*ENDS, "dates") or (not named and (failures.is_flag or survivors.is_flag)):
        return False
    rest = [c for c in table.columns if c not in (failures, survivors, *table.given("ignore"))]
    unknown = [c for c in rest if c.claim == Claim.UNKNOWN and c.is_amounts and not c.is_unheaded]
    no_time = not unknown and all(column.claim <= Claim.UNKNOWN for column in rest)
    return no_time or (failures.is_timed and survivors.is_timed)


def _is_status(table: RawTable, found: dict[str, RawColumn]) -> bool:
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


def _inspections(
    failures: RawColumn, on_test: RawColumn | None, has_survivors: bool
) -> list[Choice]:
    """Return the inspection schemes that could have given these counts, as answers to a question.

    Units were inspected once (left censoring), repeatedly (interval censoring) or continuously.
    """
    counts = np.nan_to_num(failures.values)
    units = on_test or (None if has_survivors else Blank("N", float(counts.sum())))

    def found_by(inspection: str, meaning: str, units: object) -> Choice:
        return Choice(meaning, failures=failures, on_test=units, inspection=inspection)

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


def check_counts(table: RawTable) -> None:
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
            Choice("the failures happened since the row before", **same, inspection="repeated"),
            Choice("they failed at exactly that time", **same, inspection="continuous"),
            Choice("they were taken out then", inspection="continuous"),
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
    choices = _inspections(failures, None if survivors else on_test, bool(survivors))
    if table.has("lower"):
        choices = [c for c in choices if c.options["inspection"] == "repeated"] or choices
    if failures.filled.max() <= 3 and not (survivors or on_test):
        choices.append(Choice("they are status codes", status=failures))
    raise Query(f"Column {failures!r} counts failures, but not how they were found.", *choices)


def _check_lists(table: RawTable) -> None:
    failures, survivors = table.roles["failures"], table.roles["survivors"]
    if table.has("count"):
        raise DataError(f"{table.roles['count']!r} cannot count both lists. Give each a status.")
    both = ~np.isnan(failures.values + survivors.values)
    if both.any() and len(table.columns) > 2 and not table.is_given("failures"):
        table.ask(
            f"Row {table.rows[both][0]} has a time in both {failures!r} and {survivors!r}. They "
            "were read as two units.",
            Choice("each time is a unit of its own", failures=failures, survivors=survivors),
            Choice("each row is one failure", time=failures, ignore=[survivors]),
        )


def check_count_column(table: RawTable) -> None:
    """Ask about a column that has the header of a count, but may hold something else."""
    count, time = table.roles["count"], table.roles.get("time")
    if not count.is_amounts:
        return
    choices = [Choice("it is not a count", ignore=[count]), Choice("it is", count=count)]
    vague = count.name in ("n", "freq", "frequency")
    if count.numbers_rows and (vague or len(count.cells) > 7) and count.name != "count":
        why = "it may only number the rows"
    elif not set(phrase(count.remark).split()) <= v.COUNTING | v.FAILURE_WORDS | v.PIECES:
        why = f"its header says {count.remark!r}"
    elif count.name == "n" and count.filled.min() >= 100 and count.variety == len(count.cells):
        why = "it may be a number of cycles"
        choices = [Choice("it is the time", time=count)] * (not table.is_given("time")) + choices
    elif "freq" in count.name and count.filled.min() > 1 and time and "cycles" in time.words:
        why = "it may be the rate of cycling"
    else:
        return
    table.ask(f"Column {count!r} was read as counts of units, but {why}.", *choices)


def query_survivor_times(table: RawTable, column: RawColumn) -> Query | None:
    """Ask whether an unused column lists the survivors' times, beside those of the failures."""
    if table.has_status or column.group != "survivors" or not column.is_amounts:
        return None
    if not column.is_timed and np.median(column.filled) <= max(np.median(table.t), 50):
        return None
    text = f"Column {column!r} was not used, but may list the times of survivors."
    if not table.has("time") or table.is_given("time") or table.has("failures"):
        return needs_mending(column, f"{text} If so, give them rows of their own.")
    lists = Choice("it does", failures=table.roles["time"], survivors=column)
    return None if column.has_other_unit else Query(text, lists, ignoring(column))


def _is_bare_count(column: RawColumn) -> bool:
    """Say whether a column holds counts, not all 0, under a header that names no unit or time."""
    explained = column.has_other_unit or column.is_timed or column.is_unheaded
    return not explained and column.is_counts and bool(column.filled.any())


def query_counted_groups(table: RawTable, column: RawColumn) -> Query | None:
    """Ask about an unused column that may count failures, survivors or units inspected."""
    if not _is_bare_count(column):
        return None
    status = table.roles.get("status")
    text = f"Column {column!r} was not used, but may count"
    by_cause = [c for c in table.columns if c.words & v.FAILURE_WORDS and _is_bare_count(c)]
    counted = column.words & (v.FAILURE_WORDS | v.GROUPS["survivors"]) or column.words <= v.COUNTING
    if table.has("failures") and _sums(column, table.roles["failures"]):
        return None
    if counted and (table.has("failures", "survivors") or (by_cause[1:] and not status)):
        advice = "If so, give each cause and the survivors rows of their own, with a count column."
        return needs_mending(column, f"{text} more units. {advice}")
    survivors = Choice("it does", failures=status, survivors=column)
    if column.group == "survivors" and not column.is_flag:
        if status and status.group != "failures":
            return needs_mending(column, f"{text} survivors. If so, give them rows of their own.")
        return Query(f"{text} survivors.", survivors, ignoring(column))
    inspected = column.group and column.words & {"inspected", "examined", "checked", "tested"}
    if status and status.group == "failures" and inspected and not column.is_flag:
        choices = _inspections(status, column, has_survivors=False)
        return Query(f"{text} the units inspected.", *choices, ignoring(column))
    unsettled = not (table.has("survivors", "on_test") or table.is_given("failures", "on_test"))
    unnamed = column.claim == Claim.UNKNOWN and not column.numbers_rows
    if table.has("failures") and unsettled and unnamed:
        return Query(f"{text} survivors.", survivors, ignoring(column))
    return None


def _sums(total: RawColumn, counts: RawColumn) -> bool:
    """Say whether one column is the running total of another."""
    return total is not counts and np.array_equal(total.values, np.cumsum(counts.values))


def query_row_counts(table: RawTable, column: RawColumn) -> Query | None:
    """Ask whether an unused column of whole numbers says how many units share each row."""
    if table.has("count", "failures", "survivors") or not _is_bare_count(column):
        return None
    if column.is_flag or column.numbers_rows or (table.has_status and table.names_units):
        return None
    failures, survivors = column.values[~table.running], column.values[table.running]
    said = column.group == "failures" or column.header == "0"  # pandas's header for group sizes
    said |= column.words <= v.COUNTING | v.PIECES | {"population"} and column.words != {"no"}
    said |= not table.has_status and bool(column.words & {"failures", "failed", "fails"})
    if not said and column.claim != Claim.UNKNOWN:
        return None
    if table.has_status:  # Units fail one by one, and survive in batches.
        singly = len(failures) > 2 and (failures == 1).mean() > 0.6
        seen = singly and len(survivors) and survivors.mean() >= 5
    else:  # A grouped table has each time once and in order: at even steps, or with few units.
        steps = np.diff(table.t)
        few = column.filled.min() <= 1 and column.filled.max() > 2
        even = len(steps) > 1 and np.ptp(steps) == 0
        seen = (steps > 0).all() and (few or even)
        seen = seen and not table.names_units and not any(_sums(column, c) for c in table.spare)
        if seen and (even or 0 in column.filled or any(_sums(c, column) for c in table.spare)):
            text = f"Each row was read as one failure, but {column!r} may count the failures."
            return Query(text, *_inspections(column, None, has_survivors=False), ignoring(column))
    if (said or seen) and (survivors > 0).all():
        return unused_column(column, "count", likely=not table.names_units)
    if said and (failures > 1).any():  # count= would drop the survivors, which have 0.
        advice = "If so, count the survivors in it too, and name it in count=."
        return needs_mending(column, f"Column {column!r} may count failures. {advice}")
    return None
