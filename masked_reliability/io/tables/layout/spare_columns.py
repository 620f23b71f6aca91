"""Checks for unused ("spare") columns that may change what the rows mean, such as a missed status.

Each function in `_CHECKS` tests one column for one such meaning, and returns a question for the
user (a `Query`) or None.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from masked_reliability.data.rows import EXACT, LEFT, RIGHT
from masked_reliability.io.tables import vocabulary as v
from masked_reliability.io.tables.cells.numbers import without_marks
from masked_reliability.io.tables.cells.text import clean, code_key, phrase
from masked_reliability.io.tables.headings import Claim
from masked_reliability.io.tables.layout.failure_counts import inspections
from masked_reliability.io.tables.layout.roles import COUNTED, TRUNCATIONS, Layout, unused_column
from masked_reliability.io.tables.layout.status import as_causes
from masked_reliability.io.tables.layout.times import check_time
from masked_reliability.io.tables.lives.records import Records
from masked_reliability.io.tables.lives.statuses import (
    abbreviates_survival,
    code_readings,
    coding,
    given_meanings,
    may_mean_survival,
)
from masked_reliability.io.tables.queries import Query, choice, ignoring
from masked_reliability.io.tables.raw import RawColumn

_MOST_CODES = 6


class _Reading(NamedTuple):
    """The table as it has been read so far, with one time and one status for each of its rows."""

    table: Layout
    t: np.ndarray  # shape (n,); the start of an interval
    running: np.ndarray  # shape (n,)

    @property
    def has_status(self) -> bool:
        return self.table.has("status", "survivors", "on_test") or bool(self.running.any())


def check_spare_columns(table: Layout, records: Records) -> None:
    """Record a question for the user about each unused column that may change what the rows mean.

    Columns of times, counts and causes that were chosen by their headers are checked too.
    """
    reading, roles = _Reading(table, records.t, ~records.failed), table.roles
    if table.has("count") and not table.is_given("count"):
        _check_count(table)
    if table.is_canonical:
        return
    if table.has("time") and not (table.has("lower", "upper") or table.is_given("time")):
        check_time(table, reading.running)
    inspected = table.has("time") and "inspect" in roles["time"].name and EXACT in records.omega
    if inspected and not (table.is_given("inspection") or table.has("failures", "survivors")):
        table.ask(
            f"Failures were read as exactly at {roles['time']!r}, but may be earlier.",
            choice("they were only found then", inspection="once"),
            choice("they happened then", inspection="continuous"),
        )
    if table.has("cause") and (query := _survival_words(reading, roles["cause"])):
        table.queries.append(query)
    for column in table.spare:
        if query := next(filter(None, (check(reading, column) for check in _CHECKS)), None):
            table.queries.append(query)


def _needs_mending(column: RawColumn, text: str) -> Query:
    """Return a query about a column that calls for editing the table, so it offers no answers."""
    return Query(f"{text} If it plays no part, pass ignore={[column]}.")


def _check_count(table: Layout) -> None:
    """Query a column that has the header of a count, but may hold something else."""
    count, time = table.roles["count"], table.roles.get("time")
    if not count.is_amounts:
        return
    choices = [choice("it is not a count", ignore=[count]), choice("it is", count=count)]
    vague = count.name in ("n", "freq", "frequency")
    if count.numbers_rows and (vague or len(count.cells) > 7) and count.name != "count":
        why = "it may only number the rows"
    elif not set(phrase(count.remark).split()) <= v.COUNTING | v.FAILURE_WORDS | v.PIECES:
        why = f"its header says {count.remark!r}"
    elif count.name == "n" and count.filled.min() >= 100 and count.variety == len(count.cells):
        why = "it may be a number of cycles"
        choices = [choice("it is the time", time=count)] * (not table.is_given("time")) + choices
    elif "freq" in count.name and count.filled.min() > 1 and time and "cycles" in time.words:
        why = "it may be the rate of cycling"
    else:
        return
    table.ask(f"Column {count!r} was read as counts of units, but {why}.", *choices)


def _outlasting(reading: _Reading, column: RawColumn) -> str | None:
    """Return the value in ``column`` that seems to mark the survivors of a stopped test, or None.

    The table must have no status, and all the units with the greatest time must share the value.
    Also, no other unit has that value, or no other time is shared by so many units.
    """
    oldest = reading.t == reading.t.max()
    if reading.has_status or oldest.sum() < 2 or (~oldest).sum() < 2 or len(column.keys) < 2:
        return None
    which, texts = column.distinct
    same, ties = which == which[oldest][0], np.unique(reading.t, return_counts=True)[1]
    marked = (same == oldest).all() or (same[oldest].all() and ties[-1] > ties[:-1].max())
    return code_key(texts[which[oldest][0]]) if marked and len(ties) > len(texts) else None


def _short_for_survival(reading: _Reading, column: RawColumn) -> set[str]:
    """Return the column's codes that may mean "censored", such as C, Surv or a cause of -1.

    Where the codes include A, B and C they are likelier labels, so an abbreviation then counts only
    if it is the cause given for the oldest unit.
    """
    if reading.has_status:
        return set()
    codes = set(filter(abbreviates_survival, column.levels))
    if column is not reading.table.roles.get("cause"):
        return set() if column.levels >= {"a", "b", "c"} else codes
    if column.levels >= {"a", "b", "c"}:
        codes &= {code_key(column.cells.iloc[np.argmax(reading.t)])}
    return codes | column.levels & (
        {"-1", "99"} if column.levels & {"7", "8"} else {"-1", "9", "99"}
    )


def _survival_words(reading: _Reading, column: RawColumn) -> Query | None:
    """Ask about causes or remarks that may mean "still running", on rows read as failures."""
    table, is_cause = reading.table, column is reading.table.roles.get("cause")
    # Against a status, or in a person's name, a word within a longer text is no evidence.
    strict = not is_cause and (reading.has_status or bool(column.words & v.PEOPLE))

    def suggests(text: str) -> bool:
        return bool(v.SURVIVED.fullmatch(phrase(text))) if strict else may_mean_survival(text)

    odd = {_outlasting(reading, column), *_short_for_survival(reading, column)} if is_cause else ()
    if not any(odd) and not any(map(suggests, column.wordings)):
        return None
    settled = {*given_meanings(table), *map(code_key, table.options.get("components", ()))}
    if is_cause and table.has("status"):  # These two are also real causes of failure.
        settled |= {"suspension", "runout"}
    which, texts = column.distinct
    said = {code_key(texts[i]): texts[i] for i in pd.unique(which[~reading.running])}
    said = {
        k: text for k, text in said.items() if k not in settled and (k in odd or suggests(text))
    }
    if not said:
        return None
    shown = list(said.values())
    survivors, failures = (coding(dict.fromkeys(shown, kind)) for kind in (RIGHT, v.FAILED))
    return Query(
        f"Rows where {column!r} is {' or '.join(map(repr, shown[:8]))}, such as row "
        f"{table.rows[column.holds(said) & ~reading.running][0]}, were read as failures, but may "
        "be units that did not fail.",
        survivors,
        failures if is_cause else choice("they failed", ignore=[column]),
    )


def _second_status(reading: _Reading, column: RawColumn) -> Query | None:
    """Ask about a column that contradicts the status: a censoring flag, or values such as <0.5."""
    if not reading.has_status or reading.table.has("failures", "survivors"):
        return None
    censors = column.type_if_true in (RIGHT, LEFT) and column.is_flag
    if censors and column.holds(v.TRUE | v.TICKS)[~reading.running].any():
        text = f"Column {column!r} marks units that were read as exact failures."
        return Query(text, choice("it is the status", status=column), ignoring(column))
    bounded = reading.table.has("time") and any(text[:1] == "<" for text in column.wordings)
    if bounded and ((without_marks(column.cells)[1] == LEFT) == reading.running).all():
        text = f"Censored rows were read as survivors, but {column!r} shows upper limits there."
        return Query(text, choice("they are left-censored", time=column), ignoring(column))
    return None


def _status_codes(reading: _Reading, column: RawColumn) -> Query | None:
    """Ask whether a column with a few distinct codes is the status, in a table that has none."""
    table, n = reading.table, len(reading.t)
    if reading.has_status or table.has("failures") or not 2 <= len(column.keys) <= _MOST_CODES:
        return None
    other = column.claim == Claim.OTHER and not column.words & (v.NOT_DATA | v.KINDS)
    if other or column.is_timed or (column.is_unheaded and len(column.keys) == n):
        return None
    sizes, levels = np.bincount(column.distinct[0]), column.levels
    digits = all(re.fullmatch(r"-?\d|99", level) for level in levels) and levels & {"0", "1"}
    letters = _short_for_survival(reading, column) - ({"r"} if len(levels) > 2 else set())
    initials = (
        len(levels) == 2 and levels != {"a", "b"} and all(re.fullmatch("[a-z]", x) for x in levels)
    )
    repeated = len(sizes) < n or column.words & v.KINDS
    # Groups of one size are the levels of a designed factor.
    coded = (digits or letters or initials) and repeated and not sizes.min() == sizes.max() > 2
    split = len(column.keys) == 2 and (column.is_flag or column.keys == {"1", "2"})
    outlasting = _outlasting(reading, column)
    if not (split or coded or outlasting is not None) or v.TRUNCATION.search(column.name):
        return None
    choices = [*as_causes(table, [column]), *code_readings(table, column, reading.t, outlasting)][
        :10
    ]
    grades = digits and "0" not in levels and not (split or outlasting or "stat" in column.name)
    choices.insert(0 if grades else len(choices), ignoring(column))
    text = f"Every row was read as a failure, but column {column!r} may mark the survivors."
    return Query(text, *choices)


def _survivor_times(reading: _Reading, column: RawColumn) -> Query | None:
    """Ask whether an unused column lists the survivors' times, beside those of the failures."""
    table = reading.table
    if reading.has_status or column.group != "survivors" or not column.is_amounts:
        return None
    if not column.is_timed and np.median(column.filled) <= max(np.median(reading.t), 50):
        return None
    text = f"Column {column!r} was not used, but may list the times of survivors."
    if not table.has("time") or table.is_given("time") or table.has("failures"):
        return _needs_mending(column, f"{text} If so, give them rows of their own.")
    lists = choice("it does", failures=table.roles["time"], survivors=column)
    return None if column.has_other_unit else Query(text, lists, ignoring(column))


def _may_count(column: RawColumn) -> bool:
    """Say whether a column holds whole numbers, and no unit or row number explains them."""
    explained = column.has_other_unit or column.is_timed or column.is_unheaded
    return not explained and column.is_counts and bool(column.filled.any())


def _counted_groups(reading: _Reading, column: RawColumn) -> Query | None:
    """Ask about an unused column that may count failures, survivors or units inspected."""
    if not _may_count(column):
        return None
    table, status = reading.table, reading.table.roles.get("status")
    text = f"Column {column!r} was not used, but may count"
    by_cause = [c for c in table.columns if c.words & v.FAILURE_WORDS and _may_count(c)]
    counted = column.words & (v.FAILURE_WORDS | v.GROUPS["survivors"]) or column.words <= v.COUNTING
    if table.has("failures") and _sums(column, table.roles["failures"]):
        return None
    if counted and (table.has("failures", "survivors") or (by_cause[1:] and not status)):
        advice = "If so, give each cause and the survivors rows of their own, with a count column."
        return _needs_mending(column, f"{text} more units. {advice}")
    survivors = choice("it does", failures=status, survivors=column)
    if column.group == "survivors" and not column.is_flag:
        if status and status.group != "failures":
            return _needs_mending(column, f"{text} survivors. If so, give them rows of their own.")
        return Query(f"{text} survivors.", survivors, ignoring(column))
    inspected = column.group and column.words & {"inspected", "examined", "checked", "tested"}
    if status and status.group == "failures" and inspected and not column.is_flag:
        choices = inspections(status, column, has_survivors=False)
        return Query(f"{text} the units inspected.", *choices, ignoring(column))
    unsettled = not (table.has("survivors", "on_test") or table.is_given("failures", "on_test"))
    if (
        table.has("failures")
        and unsettled
        and column.claim == Claim.UNKNOWN
        and not column.numbers_rows
    ):
        return Query(f"{text} survivors.", survivors, ignoring(column))
    return None


def _sums(total: RawColumn, counts: RawColumn) -> bool:
    """Say whether one column is the running total of another."""
    return total is not counts and np.array_equal(total.values, np.cumsum(counts.values))


def _row_counts(reading: _Reading, column: RawColumn) -> Query | None:
    """Ask whether an unused column of whole numbers says how many units share each row."""
    table, t = reading.table, reading.t
    if table.has("count", *COUNTED[:2]) or not _may_count(column):
        return None
    if column.is_flag or column.numbers_rows or (reading.has_status and table.names_units):
        return None
    failures, survivors = column.values[~reading.running], column.values[reading.running]
    said = column.group == "failures" or column.header == "0"  # pandas's header for group sizes
    said |= column.words <= v.COUNTING | v.PIECES | {"population"} and column.words != {"no"}
    said |= not reading.has_status and bool(column.words & {"failures", "failed", "fails"})
    if not said and column.claim != Claim.UNKNOWN:
        return None
    if reading.has_status:  # Units fail one by one, and survive in batches.
        singly = len(failures) > 2 and (failures == 1).mean() > 0.6
        seen = singly and len(survivors) and survivors.mean() >= 5
    else:  # A grouped table has each time once and in order: at even steps, or with few units.
        steps = np.diff(t)
        few = column.filled.min() <= 1 and column.filled.max() > 2
        even = len(t) > 2 and np.ptp(steps) == 0
        seen = (steps > 0).all() and (few or even)
        seen = seen and not table.names_units and not any(_sums(column, c) for c in table.spare)
        if seen and (even or 0 in column.filled or any(_sums(c, column) for c in table.spare)):
            text = f"Each row was read as one failure, but {column!r} may count the failures."
            return Query(text, *inspections(column, None, has_survivors=False), ignoring(column))
    if (said or seen) and (survivors > 0).all():
        return unused_column(column, "count", likely=not table.names_units)
    if said and (failures > 1).any():  # count= would drop the survivors, which have 0.
        advice = "If so, count the survivors in it too, and name it in count=."
        return _needs_mending(column, f"Column {column!r} may count failures. {advice}")
    return None


def _truncation_ages(reading: _Reading, column: RawColumn) -> Query | None:
    """Ask whether an unused column holds truncation ages, being all below or all above the times.

    A header that does not suggest truncation needs evidence from the values: were the column
    unrelated to the times, many rows would lie on the other side.
    """
    table, t, ages = reading.table, reading.t, column.values
    said = bool(v.TRUNCATION.search(column.name))
    meter = column.unit and re.search(r"\b(install|fitted|fitment)", column.name)
    if meter and (ages <= t).all() and not table.has("entry", "lower", "failures"):
        text = f"Column {column!r} may be a meter's reading when each unit was new. If so, "
        return _needs_mending(column, f"{text}subtract it from the time. For an age, use entry=.")
    usable = column.is_amounts and not (column.is_flag or column.numbers_rows)
    if usable and (said or (column.claim != Claim.OTHER and not table.has("failures"))):
        starts = column.words & v.STARTS or column.name in v.HEADERS["lower"]
        displaced = table.has("lower") and column.claim >= Claim.TIME  # as T is in L, U, T
        starts = bool(starts or displaced or v.ENTRY.search(column.name))
        given = (t > 0) & ~(np.isnan(ages) & (said or starts))  # 0 starts a left-censored row.
        for role, sign, named in (
            ("entry", 1, starts),
            ("right_truncation", -1, column.name == "tr"),
        ):
            ours, times = sign * ages[given], sign * t[given]
            if table.has(role) or not given.any() or not (ours <= times).all():
                continue
            crossings = len(ours) - np.searchsorted(np.sort(ours), times, "right").mean()
            unlikely = crossings > max(7, len(t) / 20) and (sign > 0 or not reading.running.any())
            if said or (
                (named or unlikely) and (ours == times).mean() <= (0.9 if displaced else 0.2)
            ):
                return unused_column(column, role)
    if said and not table.has(*TRUNCATIONS) and column.keys - v.MISSING - v.FALSE:
        text = f"Column {column!r} speaks of truncation, but was not used. Name the ages in entry="
        return _needs_mending(column, f"{text} or right_truncation=.")
    return None


def _end_dates(reading: _Reading, column: RawColumn) -> Query | None:
    """Ask about unused dates that may say which units failed, or when survivors' records end."""
    table = reading.table
    if not column.is_dates:
        return None
    dated, ending = ~column.holds(v.MISSING), column.words & (v.FAILURE_WORDS | v.ENDED)
    if as_of := table.options.get("as_of"):
        seen = "last" not in ending or column.words & {"seen", "contact", "known", "observed"}
        if not (ending and seen and (dated := dated[reading.running]).any()):
            return None
        text = f"Units were read as running until {as_of}, but {dated.sum()} of them have a date "
        text += f"in {column!r}."
        if dated.all():
            same = choice("it plays no part", as_of=as_of, ignore=[column])
            return Query(text, choice("their records end then", as_of=column), same)
        remedy = "If their records end then, give the others a date there, and name it in as_of=."
        return _needs_mending(column, f"{text} {remedy}")
    if reading.has_status or table.has("failures", "upper") or dated.all():
        return None
    text = f"Every row was read as a failure, but only some have a date in {column!r}."
    if table.dates:
        only = choice("only those failed", dates=(table.dates[0], column), as_of=table.dates[1])
        return Query(text, only, ignoring(column))
    text += " If the others are running, add a status column."
    return _needs_mending(column, text) if ending - {"last"} else None


def _repeated_units(reading: _Reading, column: RawColumn) -> Query | None:
    """Ask about a unit's identifier that is on several rows, which may not be separate lives."""
    if column.name not in v.UNIT_NAMES or reading.table.has("entry", "count", "failures"):
        return None
    names = column.cells.dropna()
    again = map(clean, pd.unique(names[names.duplicated()])[:20])
    if name := next((name for name in again if name.casefold() not in v.MISSING), None):
        return Query(
            f"Each row was read as a life of its own, but {column!r} repeats {name!r}. If rows "
            "are visits or repairs of one unit, keep one, or give each its start in entry=.",
            choice("each row is a life from new", ignore=[column]),
        )
    return None


_CHECKS = (
    *(_survival_words, _second_status, _survivor_times, _counted_groups, _row_counts),
    *(_status_codes, _truncation_ages, _end_dates, _repeated_units),
)
