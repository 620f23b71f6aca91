"""Tables with a column of failures and a column of survivors, in place of a status.

Beside a time, those columns count units. Without one, they list the units' times.
"""

import re
from typing import NamedTuple

import numpy as np

from masked_reliability.data.rows import EXACT, INTERVAL, LEFT, RIGHT, DataError, Faults
from masked_reliability.io.tables import headers as says
from masked_reliability.io.tables import vocabulary as v
from masked_reliability.io.tables.doubts import Blank, Choice, Doubt, Options, choice
from masked_reliability.io.tables.layout.contents import contents
from masked_reliability.io.tables.table import Table
from masked_reliability.io.tables.vocabulary import phrase

TALLIES = ("failures", "survivors", "on_test")
_SURVIVING = "susp|cens|surviv|running|run ?out|failed"


class Records(NamedTuple):
    """Rows of `Data`. ``source`` holds the table's row for each, unless they are the same rows."""

    t: np.ndarray
    omega: np.ndarray
    t_upper: np.ndarray | None = None
    units: np.ndarray | None = None
    source: np.ndarray | None = None


def find_tallies(table: Table, named: dict[str, str], free: list[str], options: Options) -> None:
    """Move the columns of failures, survivors and units on test from ``free`` to ``named``."""
    if "status" in named or "codes" in options:
        return
    totals = ("units", "total", "total units", "items")
    groups = {h: "on_test" if phrase(h) in totals else says.group_of(h) for h in free}
    groups = {h: g for h, g in groups.items() if g and contents(table, h).is_amounts}
    if any(phrase(h) in v.HEADERS["status"] and h not in groups for h in free):
        return

    def only(group: str, timed: bool) -> str | None:
        found = [h for h in groups if groups[h] == group and says.is_timed(h) == timed]
        return named.get(group) or (found[0] if len(found) == 1 else None)

    for timed in (True, False):
        pair = {group: only(group, timed) or "" for group in TALLIES[:2]}
        flags = all(pair.values()) and any(contents(table, h).is_flag for h in pair.values())
        if all(pair.values()) and not flags and lists_times(table, named | pair, options):
            _take(named, free, pair)
            return
    found = {group: h for group in TALLIES if (h := only(group, False))}
    found = {g: h for g, h in found.items() if g in named or contents(table, h).is_counts}
    if "failures" in found and ("failures" in named or not _is_status(table, found)):
        _take(named, free, found)


def names_units(table: Table) -> bool:
    """Say whether a column names each row's unit, so that a row is unlikely to be several."""
    return any(phrase(header) in v.UNIT_NAMES for header in table.columns)


def _take(named: dict[str, str], free: list[str], found: dict[str, str]) -> None:
    named |= found
    free[:] = [header for header in free if header not in found.values()]


def _is_status(table: Table, found: dict[str, str]) -> bool:
    """Say whether the column of failures holds codes or history, and not counts of units."""
    header, others = found["failures"], found.get("survivors")
    failures = contents(table, header)
    if others and not contents(table, others).is_flag and re.search(_SURVIVING, phrase(others)):
        return False
    if says.remark(header) and "=" in header:
        return True
    if phrase(header) not in v.HEADERS["status"]:
        if not others and names_units(table):
            return True  # A named unit's failures are its history.
        return failures.is_flag and not others and not says.words(header) & v.COUNTING
    few = failures.filled.max() <= (3 if len(table.rows) > 30 else 1)
    return few or (phrase(header) in ("event", "death") and failures.filled.max() <= 9)


def lists_times(table: Table, named: dict[str, str], options: Options) -> bool:
    """Say whether the columns of failures and survivors hold times, and not counts."""
    pair = [named.get("failures"), named.get("survivors")]
    if None in pair or options.keys() & {"time", "lower", "upper", "dates"}:
        return False
    rest = [h for h in table.columns if h not in pair and h not in options.get("ignore", ())]
    if all(says.is_timed(str(header)) for header in pair):
        return True
    if any(says.claim(header) > says.UNKNOWN for header in rest):
        return False
    return not any(
        contents(table, h).is_amounts
        and not h.startswith("(column ")
        and says.claim(h) != says.SIDE
        for h in rest
    )


def inspections(table: Table, failures: str, on_test: str | None, survivors: bool) -> list[Choice]:
    """Return the readings of counts of failures that inspections may have found."""
    counts = np.nan_to_num(contents(table, failures).values)
    units: Options = {"on_test": on_test} if on_test else {}
    once = choice(
        "each row is other units, inspected once at that age",
        **{"failures": failures, **units, "inspection": "once"},
    )
    if not on_test and not survivors:
        units = {"on_test": Blank("N", float(counts.sum()))}
    how_many = "the same units" if on_test or survivors else "N units in all"
    again = choice(
        f"{how_many} were inspected each time, and these had failed since the last",
        **{"failures": failures, **units, "inspection": "repeated"},
    )
    exact = choice("they failed at exactly that time", failures=failures, inspection="continuous")
    if not on_test:
        return [once, again, exact] if survivors else [again, exact]
    at_risk = contents(table, on_test).values
    exact.options["on_test"] = on_test
    dwindling = (at_risk[1:] <= (at_risk - counts)[:-1]).all()
    if dwindling and "risk" in says.words(on_test):
        return [exact, again]
    return [once, again, exact] if dwindling else [once]


def check_tallies(table: Table, named: dict[str, str], options: Options) -> None:
    """Ask what the counts mean, unless they are plainly failures and suspensions at each time."""
    if "failures" not in named:
        return
    header, others = named["failures"], named.get("survivors")
    failures = contents(table, header)
    if lists_times(table, named, options):
        both = ~np.isnan(failures.values + contents(table, str(others)).values)
        if "count" in named:
            raise DataError(f"{named['count']!r} cannot count both lists. Give each unit a status.")
        if both.any() and len(table.columns) > 2 and "failures" not in options:
            text = f"Row {table.rows[both][0]} has a time in both {header!r} and {others!r}."
            lists = choice("each time is a unit of its own", failures=header, survivors=others)
            one = choice("each row is one failure", time=header, ignore=[others])
            table.doubts.append(Doubt(f"{text} They were read as two units.", [lists, one]))
        return
    if (
        "count" in named
    ):  # Beside counts of failures, it is the number of units that they are among.
        total = named.pop("count")
        if "on_test" not in named and "on_test" not in options:
            named["on_test"] = total
    if "inspection" in options or "on_test" in options:
        return
    counts = np.nan_to_num(failures.values)
    if others and len(counts) > 2:
        left = contents(table, others).values
        if (left[1:] == left[:-1] - counts[1:]).all() and counts[1:].any():
            start = {"on_test": int(left[0] + counts[0]), "ignore": [others]}
            same = [
                c._replace(options=c.options | start)
                for c in inspections(table, header, None, False)
            ]
            same[0] = same[0]._replace(meaning="the failures happened since the row before")
            apart = choice("they were taken out then", inspection="continuous")
            raise Doubt(
                f"Column {others!r} may count the same units again and again.", [*same, apart]
            )
    inspected = any(
        "inspect" in phrase(named[role]) or "readout" in phrase(named[role])
        for role in ("time", "on_test")
        if role in named
    )
    if others:
        plain = not inspected and not says.words(others) & v.FOUND_GOOD
    else:
        bare = phrase(header) in v.HEADERS["status"] or says.is_cumulative(header)
        plain = not ("on_test" in named or inspected or bare or (counts == 0).any())
    if plain or ("failures" in options and "on_test" not in named):
        return
    choices = inspections(table, header, None if others else named.get("on_test"), bool(others))
    if "lower" in named:
        choices = [c for c in choices if c.options["inspection"] == "repeated"] or choices
    if failures.filled.max() <= 3 and not others and "on_test" not in named:
        choices.append(choice("they are status codes", status=header))
    raise Doubt(f"Column {header!r} counts failures, but not how they were found.", choices)


def from_lists(failures: np.ndarray, survivors: np.ndarray) -> Records:
    """Return a record for each time in the two columns."""
    times = np.column_stack([failures, survivors])
    source, side = np.nonzero(~np.isnan(times))
    return Records(times[source, side], np.where(side, RIGHT, EXACT), source=source)


def from_counts(
    records: Records,
    values: dict[str, np.ndarray],
    named: dict[str, str],
    options: Options,
    faults: Faults,
) -> Records:
    """Split each row into its failures and its survivors."""
    n, how = len(records.t), options.get("inspection")
    end = records.t if records.t_upper is None else records.t_upper
    end = np.where(np.isfinite(end), end, records.t)
    order = np.argsort(end, kind="stable")
    ones = np.ones(n) if records.units is None else records.units
    counts = {"failures": ones, "survivors": np.zeros(n)}
    for role in values.keys() & counts.keys():
        counts[role] = np.nan_to_num(values[role], posinf=-1)
        if says.is_cumulative(named[role]):
            counts[role][order] = np.diff(counts[role][order], prepend=0)
        faults.add(
            counts[role] < 0, named[role], values[role], "give a number of units, 0 or more."
        )
    failures, survivors = counts["failures"], counts["survivors"]
    if "on_test" in values:
        rest = values["on_test"] - failures
        summed = "survivors" in values and (rest == survivors).all()
        if how != "once" and not summed:
            rest[order[:-1]] -= values["on_test"][order[1:]]
        agree = "survivors" not in values or rest == survivors
        remedy = "this does not agree with the units that failed, left or went on. Correct it."
        faults.add(~((rest >= 0) & agree), named["on_test"], values["on_test"], remedy)
        survivors = rest
    elif "on_test" in options:
        left = options["on_test"] - failures.sum() - survivors.sum()
        if how == "once":
            raise DataError("With inspection='once', on_test= names the column of units inspected.")
        if not left >= 0:
            raise DataError(
                f"on_test={options['on_test']} is fewer than the {options['on_test'] - left:g} "
                "units in the table. Give the number that began the test."
            )
        survivors[order[-1]] += left
    elif how in ("once", "repeated") and "survivors" not in values:
        raise DataError(
            "Inspections need the units that had not failed. Pass on_test= with the number of "
            "units or its column, or name a column in survivors=."
        )
    faults.check()
    t, omega, upper = records.t, records.omega, records.t_upper
    if upper is None and how == "once":
        omega = np.full(n, LEFT)
    elif upper is None and how == "repeated":
        times, position = np.unique(end, return_inverse=True)
        if len(times) < n and "cause" not in named:
            raise DataError(
                "With inspection='repeated', each time has one row. For several groups of units, "
                "give the ends of each interval in lower= and upper=."
            )
        t, omega, upper = np.append(0, times)[position], np.full(n, INTERVAL), end
    units = np.column_stack([failures, survivors])
    source, running = np.nonzero(units)
    if not len(source):
        raise DataError("Every count is 0, so the data hold no units. Give at least one.")
    return Records(
        np.where(running, end[source], t[source]),
        np.where(running, RIGHT, omega[source]),
        None if upper is None else np.where(running, np.nan, upper[source]),
        units[source, running],
        source,
    )
