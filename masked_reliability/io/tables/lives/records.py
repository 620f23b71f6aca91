"""Each record's time, count and row type: exact, or right-, left- or interval-censored."""

from typing import NamedTuple

import numpy as np

from masked_reliability.data.rows import EXACT, INTERVAL, LEFT, RIGHT, DataError
from masked_reliability.io.tables.cells.text import code_key
from masked_reliability.io.tables.lives.amounts import Amounts
from masked_reliability.io.tables.lives.codes import (
    given_meanings,
    may_mean_survival,
    types_from_causes,
    types_from_status,
)
from masked_reliability.io.tables.parts.causes import read_flags
from masked_reliability.io.tables.queries import Choice
from masked_reliability.io.tables.raw import ENDS, RawTable
from masked_reliability.io.tables.vocabulary import FAILED


class Records(NamedTuple):
    """The times, row types (``omega``) and counts that will go into `Data`, each of shape (n,)."""

    t: np.ndarray
    omega: np.ndarray
    t_upper: np.ndarray | None = None
    units: np.ndarray | None = None  # how many units share each row
    source: np.ndarray | None = None  # each record's row in the table; None if one to one

    @property
    def failed(self) -> np.ndarray:
        """Whether each row's units are known to have failed."""
        return (self.omega != RIGHT) & (self.t_upper != np.inf)


def read_records(table: RawTable, amounts: Amounts) -> Records:
    """Return the time and row type of each row of the table.

    If the table lists failure times and survivor times in two columns, each time is a record.
    """
    values = amounts.values
    if table.lists_times:
        times = np.column_stack([values["failures"], values["survivors"]])
        source, survived = np.nonzero(~np.isnan(times))
        return Records(times[source, survived], np.where(survived, RIGHT, EXACT), source=source)

    ends = [values[role] for role in ENDS if role in values]
    types = _with_marks(table, _with_remarks(table, _stated_types(table, ends, amounts)), amounts)
    if len(ends) == 2:
        return _from_ends(table, ends[0], ends[1], types)._replace(units=values.get("count"))
    if types is None:
        types = np.full(len(table.rows), EXACT)
        if not table.has("failures", "survivors"):
            table.notes.append("There is no status column, so every row is a failure.")
    failure = LEFT if table.options.get("inspection") == "once" else EXACT
    omega = np.where((types == FAILED) | (types == EXACT), failure, types)
    return Records(ends[0], omega, units=values.get("count"))


def _stated_types(table: RawTable, ends: list[np.ndarray], amounts: Amounts) -> np.ndarray | None:
    """Return row types from the status column, or else the causes; None if neither gives any."""
    if table.has("status"):
        return types_from_status(table, ends[-1])
    if len(ends) > 1 or table.has("failures", "survivors"):
        return None
    nobody = np.zeros(len(table.rows), bool)
    if table.has("cause"):
        return types_from_causes(table, nobody | (amounts.marks == RIGHT))
    only_flags = table.flags and amounts.marks is None
    if only_flags and not (marked := read_flags(table, nobody).any(1)).all():
        table.notes.append("There is no status column, so a row with no candidate is a survivor.")
        if not table.is_given("components"):
            table.ask(
                f"Rows with none of {table.flags} marked were read as survivors.",
                Choice("they are, and these mark the causes", components=table.flags),
                Choice("every row is a failure, and these are covariates", covariates=table.flags),
            )
        return np.where(marked, FAILED, RIGHT)
    return None


def _with_remarks(table: RawTable, types: np.ndarray | None) -> np.ndarray | None:
    """Apply the caller's codes for words such as "runout" in a column of causes or remarks."""
    meanings, cause = given_meanings(table), table.roles.get("cause")
    statuses = table.roles["status"].keys if table.has("status") else ()
    words = {k: kind for k, kind in meanings.items() if may_mean_survival(k) and k not in statuses}
    for column in filter(None, [*table.spare, cause] if words else []):
        said = column.each(lambda text: words.get(code_key(text), -1)) if column.is_text else None
        if said is not None and (said >= 0).any():
            types = np.full(len(said), FAILED) if types is None else types
            types = np.where((said >= 0) & (types != RIGHT), said, types)
            table.notes.append(f"The given codes apply to words in {column!r}.")
    if meanings and types is None:
        raise DataError("codes= was given, but no status column was found. Name it in status=.")
    return types


def _with_marks(table: RawTable, types: np.ndarray | None, amounts: Amounts) -> np.ndarray | None:
    """Mark as censored the rows whose time is written like "200+" or "<200", or has no end date."""
    if (marks := amounts.marks) is None:
        return types
    time, marked = table.roles.get("time") or table.dates[1], marks != EXACT
    table.notes.append(f"By {time!r} itself, {marked.sum()} rows are censored.")
    if types is None:
        return marks
    if status := table.roles.get("status"):
        # A flag for censoring does not say on which side, and "failed" suits a time such as <200.
        either = (marks == LEFT) & ((types == FAILED) | ("cens" in status.name))
        remedy = f"this contradicts column {time!r}, which is censored here. Correct one of them."
        table.refuse(marked & (types != marks) & ~either, status, remedy)
    return np.where(marked, marks, types)


def _from_ends(
    table: RawTable, lower: np.ndarray, upper: np.ndarray, types: np.ndarray | None
) -> Records:
    """Return records from the lower and upper ends of censoring intervals, which may be missing.

    ``types`` are the row types from the status, if any. If one end is the table's time column, as
    with ``t`` and ``t_upper``, it is also the time of the rows that are not intervals.
    """
    faults = table.faults
    lower_is_time, upper_is_time = not table.has("lower"), not table.has("upper")
    no_end = np.isnan(upper) | (upper == np.inf) | (upper == -1)
    no_start = np.isnan(lower) | (lower == -np.inf)
    faults.add(no_start & no_end, "t", lower, "the row has neither end. Fill one in.")
    t, end = np.where(no_start, 0, lower), np.where(no_end, np.inf, upper)
    omega = np.full(len(t), INTERVAL)
    if types is None:
        remedy = "with no status column, this row may be a failure or a running unit. Add one."
        faults.add(np.isnan(upper) & lower_is_time, "t_upper", upper, remedy)
        return Records(t, omega, end)
    one_time, only = no_start | no_end | (lower == upper), np.where(no_end, lower, upper)
    has_one_time = {
        RIGHT: one_time | upper_is_time | ((t == 0) & (not lower_is_time)),
        LEFT: one_time | (t == 0),
        EXACT: one_time,
        FAILED: (no_end & lower_is_time) | (no_start & upper_is_time),
    }
    for kind, applies in has_one_time.items():
        rows = (types == kind) & applies
        omega[rows], t[rows], end[rows] = EXACT if kind == FAILED else kind, only[rows], np.nan
    remedy = "every row needs a time. Fill it in, or remove the row."
    faults.add(no_start & lower_is_time, "t", lower, remedy)
    clash = (types < INTERVAL) | (no_end & ((types == FAILED) | np.isnan(upper)))
    remedy = "this end does not suit the row's status. An interval has two ends, others one."
    faults.add((omega == INTERVAL) & clash, "t_upper", upper, remedy)
    return Records(t, omega, end)


def split_counts(table: RawTable, records: Records, amounts: Amounts) -> Records:
    """Split each row into one of failures and one of survivors, if columns count the two."""
    how = table.options.get("inspection")
    counted = table.has("failures", "survivors") or table.is_given("on_test") or how == "repeated"
    if table.lists_times or not counted:
        return records
    if table.has("status"):
        raise DataError(
            "on_test= and inspection='repeated' are for counts of failures, in place of a status. "
            "Name their column in failures=."
        )
    t, omega, upper, n = records.t, records.omega, records.t_upper, len(records.t)
    end = t if upper is None else np.where(np.isfinite(upper), upper, t)
    units = _failures_and_survivors(table, amounts, np.argsort(end, kind="stable"))
    table.faults.check()
    if upper is None and how == "once":
        omega = np.full(n, LEFT)
    elif upper is None and how == "repeated":
        times, position = np.unique(end, return_inverse=True)
        if len(times) < n and not table.has("cause"):
            raise DataError(
                "With inspection='repeated', each time has one row. For several groups of units, "
                "give the ends of each interval in lower= and upper=."
            )
        t, omega, upper = np.append(0, times)[position], np.full(n, INTERVAL), end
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


def _failures_and_survivors(table: RawTable, amounts: Amounts, order: np.ndarray) -> np.ndarray:
    """Return the numbers of units that failed and were right-censored at each row, shape (n, 2).

    ``order`` sorts the rows by time. Units at risk that neither fail nor go on to the next row are
    censored.
    """
    values, how = amounts.values, table.options.get("inspection")
    counts = {
        "failures": values.get("count", np.ones(len(order))),
        "survivors": np.zeros(len(order)),
    }
    for role in filter(table.has, counts):
        counts[role] = np.nan_to_num(values[role], posinf=-1)
        if table.roles[role].is_cumulative:
            counts[role][order] = np.diff(counts[role][order], prepend=0)
        table.refuse(counts[role] < 0, table.roles[role], "give a number of units, 0 or more.")
    failures, survivors = counts.values()
    if table.has("on_test"):
        rest = values["on_test"] - failures
        if how != "once" and not (table.has("survivors") and (rest == survivors).all()):
            rest[order[:-1]] -= values["on_test"][order[1:]]
        agree = (rest >= 0) & (not table.has("survivors") or rest == survivors)
        remedy = "this does not agree with the units that failed, left or went on. Correct it."
        table.refuse(~agree, table.roles["on_test"], remedy)
        survivors = rest
    elif table.is_given("on_test"):
        total, listed = table.options["on_test"], failures.sum() + survivors.sum()
        if how == "once":
            raise DataError("With inspection='once', on_test= names the column of units inspected.")
        if not total >= listed:
            raise DataError(
                f"on_test={total} is fewer than the {listed:g} units in the table. Give the number "
                "that began the test."
            )
        survivors[order[-1]] += total - listed
    elif how in ("once", "repeated") and not table.has("survivors"):
        raise DataError(
            "Inspections need the units that had not failed. Pass on_test= with the number of "
            "units or its column, or name a column in survivors=."
        )
    return np.column_stack([failures, survivors])
