"""Each row's time and row type: exact, or right-, left- or interval-censored."""

from typing import NamedTuple

import numpy as np

from masked_reliability.data.rows import EXACT, INTERVAL, LEFT, RIGHT, DataError
from masked_reliability.io.tables.cells.text import code_key
from masked_reliability.io.tables.layout.roles import ENDS, Layout
from masked_reliability.io.tables.lives.amounts import Amounts
from masked_reliability.io.tables.lives.statuses import (
    given_meanings,
    may_mean_survival,
    types_from_causes,
    types_from_status,
)
from masked_reliability.io.tables.parts.causes import read_flags
from masked_reliability.io.tables.queries import choice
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


def read_records(table: Layout, amounts: Amounts) -> Records:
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


def _stated_types(table: Layout, ends: list[np.ndarray], amounts: Amounts) -> np.ndarray | None:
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
                choice("they are, and these mark the causes", components=table.flags),
                choice("every row is a failure, and these are covariates", covariates=table.flags),
            )
        return np.where(marked, FAILED, RIGHT)
    return None


def _with_remarks(table: Layout, types: np.ndarray | None) -> np.ndarray | None:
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


def _with_marks(table: Layout, types: np.ndarray | None, amounts: Amounts) -> np.ndarray | None:
    """Update the row types with censoring shown in the times: "200+", "<200" or no end date."""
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
    table: Layout, lower: np.ndarray, upper: np.ndarray, types: np.ndarray | None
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
