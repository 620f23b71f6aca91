"""Records from a table that counts the failures and the survivors at each time."""

import numpy as np

from masked_reliability.data.rows import INTERVAL, LEFT, RIGHT, DataError
from masked_reliability.io.tables.layout.roles import Layout
from masked_reliability.io.tables.lives.amounts import Amounts
from masked_reliability.io.tables.lives.records import Records


def split_counts(table: Layout, records: Records, amounts: Amounts) -> Records:
    """Split each row into its failures and its survivors, if the table counts them."""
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


def _failures_and_survivors(table: Layout, amounts: Amounts, order: np.ndarray) -> np.ndarray:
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
