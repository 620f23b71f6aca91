"""The columns of `Data`, each declared once with the check on its entries.

Validation, the pytree, stacking, frames, saved files, residuals, the comparison of data sets and
the merging of like rows all loop over `COLUMNS`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from masked_reliability.arrays import AnyArray
from masked_reliability.data.rows import EXACT, LEFT, RIGHT, Faults

Columns = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Column:
    """A field of `Data` that has an entry for each row.

    Attributes
    ----------
    name
        The attribute of `Data`, the argument of `Data.from_arrays` and the header in a frame.
    dtype
        The type of its entries.
    blank
        The entry that says nothing, or a function that gives it from the other columns. A column
        that has a blank may be None in `Data`, which means that every entry is blank.
    has_gaps
        Whether NaN stands for the blank, in what a user gives and in a frame.
    check
        Adds to `Faults` the rows that no model could accept, given all the columns and the names of
        the components.
    is_age
        Whether its entries are ages, which change with the unit of time.
    components
        ``"each"`` if it has shape (n, m), so that its columns follow the order of the components.
        ``"number"`` if an entry is a component's number, from 1. None if it is about the unit.
    truncation
        What messages call the column, if it says on what condition a unit is in the data at all.
    """

    name: str
    dtype: type = float
    blank: float | Callable[[Mapping[str, AnyArray]], AnyArray] | None = None
    has_gaps: bool = False
    check: Callable[[Columns, Sequence[str], Faults], None] | None = None
    is_age: bool = False
    components: Literal["each", "number"] | None = None
    truncation: str = ""

    def blank_beside(self, columns: Mapping[str, AnyArray]) -> AnyArray | float | None:
        """Return the entry that means "not recorded", which may depend on the other columns."""
        return self.blank(columns) if callable(self.blank) else self.blank


def _check_times(columns: Columns, names: Sequence[str], faults: Faults) -> None:
    """Require a finite age, which for a failure is positive."""
    t = columns["t"]
    remedy = "every row needs a finite time. Fill it in, or remove the row."
    faults.add(~np.isfinite(t), "t", t, remedy)
    faults.add(t < 0, "t", t, "a time cannot be negative. Give the unit's age.")
    remedy = (
        "nothing can fail at exactly 0. Record it as left-censored at the first time that it "
        "could have been noticed."
    )
    faults.add((t == 0) & (columns["omega"] != RIGHT), "t", t, remedy)


def _check_counts(columns: Columns, names: Sequence[str], faults: Faults) -> None:
    """Require a finite number of units."""
    count, remedy = columns["count"], "give a number of units, 0 or more."
    faults.add(~(np.isfinite(count) & (count >= 0)), "count", count, remedy)


def _check_candidates(columns: Columns, names: Sequence[str], faults: Faults) -> None:
    """Require a candidate for every failure."""
    sets = columns["candidates"]
    remedy = (
        "a failure needs at least one candidate. For an unknown cause, mark every component "
        "true, or write 'unknown' in a cause column."
    )
    faults.columns.setdefault("candidates", f"x1..x{sets.shape[1]}")
    faults.add((columns["omega"] != RIGHT) & ~sets.any(1), "candidates", "empty set", remedy)


def _check_entries(columns: Columns, names: Sequence[str], faults: Faults) -> None:
    """Require that a unit came under observation before its record ends."""
    entry, end = columns["entry"], columns.get("t_upper", columns["t"])
    remedy = "give the age at entry, or 0 for a unit seen from new."
    faults.add(~(entry >= 0), "entry", entry, remedy)
    late = np.where(columns["omega"] >= LEFT, entry >= end, entry > end)
    faults.add(
        late, "entry", entry, "a unit must enter before its row ends. Correct one of the two."
    )


def _check_truncations(columns: Columns, names: Sequence[str], faults: Faults) -> None:
    """Require that a right-truncated unit can have failed by its age of truncation."""
    name, t, omega = "right_truncation", columns["t"], columns["omega"]
    u = columns[name]
    remedy = "give the age by which the unit had to fail to be recorded, or leave it blank."
    faults.add(u <= 0, name, u, remedy)
    remedy = "a unit must enter before the age by which it had to fail. Correct one of the two."
    faults.add(u <= columns.get("entry", 0), name, u, remedy)
    remedy = (
        "only units that failed by this age are recorded, but the row says that this one outlived "
        "it. Correct one of the two, or leave it blank if the unit would be recorded anyway."
    )
    faults.add(np.where(omega == EXACT, t > u, (omega != LEFT) & (t >= u)), name, u, remedy)


def _check_diagnoses(columns: Columns, names: Sequence[str], faults: Faults) -> None:
    """Require that a diagnosis is of a failure, and is among its candidates."""
    diagnosis = columns["diagnosis"]
    shown = np.array(["", *names], object)[diagnosis] if names else diagnosis
    remedy = "a unit that has not failed has no cause. Clear it, or correct the row's type."
    faults.add((diagnosis > 0) & (columns["omega"] == RIGHT), "diagnosis", shown, remedy)
    if "candidates" in columns:
        listed = columns["candidates"][np.arange(len(diagnosis)), diagnosis - 1]
        remedy = "it is not among the row's candidates. Add it to them, or correct it."
        faults.add((diagnosis > 0) & ~listed, "diagnosis", shown, remedy)


def _check_windows(columns: Columns, names: Sequence[str], faults: Faults) -> None:
    """Require that the ages (after, by] between which a component failed fit its state, down."""
    t, down = columns["t"], columns.get("down")
    # The unit's record ends at some time from ``first`` to ``last``.
    first, last = np.where(columns["omega"] == LEFT, 0, t), columns.get("t_upper", t)
    for j, (name, a, b) in enumerate(zip(names, columns["after"].T, columns["by"].T, strict=True)):
        remedy = f"give an age at which part {name} still worked, or leave it blank."
        faults.add(~(np.isfinite(a) & (a >= 0)), f"after{j + 1}", a, remedy)
        remedy = f"part {name} must fail after age 0 and after it last worked. Correct it."
        remedy += " For a part that has not failed, leave it blank."
        faults.add((b < a) | (b <= 0), f"by{j + 1}", b, remedy)
        if down is not None:
            remedy = f"part {name} is marked down, yet outlived the unit's record. Correct one."
            outlived = (a > last) | (a == last) & (b > a)
            faults.add((down[:, j] == 1) & outlived, f"after{j + 1}", a, remedy)
            remedy = f"part {name} is marked working, yet had failed by then. Correct one."
            faults.add((down[:, j] == 0) & (b <= first), f"by{j + 1}", b, remedy)


_DECLARED = (
    Column("t", check=_check_times, is_age=True),
    Column("omega", np.int8),
    Column("t_upper", blank=lambda columns: columns["t"], is_age=True),
    Column(
        "candidates",
        bool,
        blank=lambda columns: (columns["omega"] != RIGHT)[:, None],
        check=_check_candidates,
        components="each",
    ),
    Column("diagnosis", np.int32, 0, has_gaps=True, check=_check_diagnoses, components="number"),
    Column("down", np.int8, -1, has_gaps=True, components="each"),
    Column("after", blank=0.0, has_gaps=True, is_age=True, components="each"),
    Column("by", blank=np.inf, has_gaps=True, check=_check_windows, is_age=True, components="each"),
    Column("count", check=_check_counts),
    Column("entry", blank=0.0, check=_check_entries, is_age=True, truncation="late entry"),
    Column(
        "right_truncation",
        blank=np.inf,
        has_gaps=True,
        check=_check_truncations,
        is_age=True,
        truncation="right truncation",
    ),
)

COLUMNS = {column.name: column for column in _DECLARED}
"""Every column by name, in the order in which a frame has them."""

BY_COMPONENT = tuple(column.name for column in _DECLARED if column.components == "each")
"""The names of the columns of shape (n, m)."""

TRUNCATIONS = {column.name: column.truncation for column in _DECLARED if column.truncation}
"""The names of the columns that truncate the sample, and what messages call each."""

BLANKS = {
    column.name: column.blank
    for column in _DECLARED
    if column.components and isinstance(column.blank, int | float)
}
"""The blank of each *finding*: what a later examination showed of a unit's components."""
