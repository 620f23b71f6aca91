"""The columns of `Data`, each declared once.

Validation, the pytree, stacking, frames, saved files, residuals, the comparison of data sets and
the merging of like rows all loop over `COLUMNS`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from masked_reliability.arrays import AnyArray
from masked_reliability.data import checks
from masked_reliability.data.rows import RIGHT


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
        Records the rows whose entries are not valid.
    is_age
        Whether its entries are ages, which change with the unit of time.
    components
        ``"each"`` if it has shape (n, m), so that its columns follow the order of the components.
        ``"number"`` if an entry is a component's number, from 1. None if it is about the unit.
    """

    name: str
    dtype: type = float
    blank: float | Callable[[Mapping[str, AnyArray]], AnyArray] | None = None
    has_gaps: bool = False
    check: checks.Check | None = None
    is_age: bool = False
    components: Literal["each", "number"] | None = None


_DECLARED = (
    Column("t", check=checks.times, is_age=True),
    Column("omega", np.int8),
    Column("t_upper", blank=lambda columns: columns["t"], is_age=True),
    Column(
        "candidates",
        bool,
        blank=lambda columns: (columns["omega"] != RIGHT)[:, None],
        check=checks.candidates,
        components="each",
    ),
    Column("diagnosis", np.int32, 0, has_gaps=True, check=checks.diagnoses, components="number"),
    Column("down", np.int8, -1, has_gaps=True, components="each"),
    Column("after", blank=0.0, has_gaps=True, is_age=True, components="each"),
    Column("by", blank=np.inf, has_gaps=True, check=checks.windows, is_age=True, components="each"),
    Column("count", check=checks.counts),
    Column("entry", blank=0.0, check=checks.entries, is_age=True),
    Column("right_truncation", blank=np.inf, has_gaps=True, check=checks.truncations, is_age=True),
)

COLUMNS = {column.name: column for column in _DECLARED}
"""Every column by name, in the order in which a frame has them."""

BY_COMPONENT = tuple(column.name for column in _DECLARED if column.components == "each")
"""The names of the columns of shape (n, m)."""

BLANKS = {
    column.name: column.blank
    for column in _DECLARED
    if column.components and isinstance(column.blank, int | float)
}
"""The blank of each *finding*: what a later examination showed of a unit's components."""
