"""What a column holds, whatever its header says."""

from functools import cached_property

import numpy as np
import pandas as pd

from masked_reliability.io.tables.cells.dates import looks_like_dates
from masked_reliability.io.tables.cells.durations import in_days
from masked_reliability.io.tables.cells.numbers import (
    Numbers,
    is_worded,
    plain_numbers,
    without_bounds,
)
from masked_reliability.io.tables.table import Table, all_text, distinct
from masked_reliability.io.tables.vocabulary import MISSING, TICKS, YES_OR_NO, code_key

_MOST_LEVELS = 200


class Contents:
    """Facts about one column, each worked out when it is first needed."""

    def __init__(self, column: pd.Series) -> None:
        self.column = column

    @cached_property
    def keys(self) -> frozenset[str]:
        """The distinct cells as status codes; none if they are too many to be codes."""
        if self.column.dtype == bool:
            flags = self.column.to_numpy()
            return frozenset("1" * bool(flags.any()) + "0" * (not flags.all()))
        try:
            if len(self.column) > 9999 and self.column.head(999).nunique() > _MOST_LEVELS:
                return frozenset()
            cells = self.column.drop_duplicates()
        except TypeError:  # Sets and lists.
            return frozenset()
        return frozenset(map(code_key, distinct(cells)[1]) if len(cells) <= _MOST_LEVELS else ())

    @property
    def levels(self) -> frozenset[str]:
        """The `keys` that are not gaps."""
        return self.keys - MISSING

    @property
    def is_flag(self) -> bool:
        """Whether every cell is a yes, a no, a tick or a gap."""
        marks = self.levels or self.keys & TICKS
        return bool(marks) and marks <= YES_OR_NO | TICKS | {"-1"}

    @cached_property
    def is_dates(self) -> bool:
        """Whether the cells are dates."""
        return looks_like_dates(self.column)

    @cached_property
    def days(self) -> np.ndarray | None:
        """The cells in days, if they are durations."""
        return in_days(self.column)

    @property
    def is_durations(self) -> bool:
        """Whether the cells are durations, and cannot be times of day."""
        return self.days is not None and (
            self.column.dtype.kind == "m" or np.nanmax(self.days) >= 1
        )

    @cached_property
    def values(self) -> np.ndarray:
        """The cells as numbers, NaN for a gap; all NaN unless most filled cells are numbers.

        A spoilt cell must not hide a column from the checks, so it counts as a gap here.
        """
        column, none = self.column, np.full(len(self.column), np.nan)
        if self.days is not None:
            return self.days
        if column.dtype.kind in "fiub":
            return column.to_numpy(float, na_value=np.nan)
        if column.dtype.kind != "O" or is_worded(column) or self.is_dates:
            return none
        for mark in ".,":
            if (found := plain_numbers(column, mark)) is not None:
                return found

        def read(cells: pd.Series, mark: str) -> tuple[np.ndarray, np.ndarray]:
            return Numbers(Table({"": without_bounds(cells)[0]}), [], mark).read("")

        samples = {mark: read(column.head(50), mark) for mark in ".,"}
        mark = min(samples, key=lambda mark: samples[mark][1].sum())
        values, bad = samples[mark]
        return none if bad.sum() > (~np.isnan(values)).sum() else read(column, mark)[0]

    @cached_property
    def filled(self) -> np.ndarray:
        """The `values` without the gaps."""
        return self.values[~np.isnan(self.values)]

    @property
    def is_amounts(self) -> bool:
        """Whether the cells are numbers, none of them negative."""
        return bool(len(self.filled)) and bool(self.filled.min() >= 0)

    @property
    def is_counts(self) -> bool:
        """Whether the cells are whole numbers, none of them negative."""
        whole = self.is_amounts and (self.filled == np.floor(self.filled)).all()
        return bool(whole and self.days is None and np.isfinite(self.filled).all())

    @cached_property
    def variety(self) -> int:
        """How many different numbers there are."""
        return len(pd.unique(self.filled))

    @cached_property
    def kinds(self) -> int:
        """How many different cells there are, as they stand."""
        try:
            return len(pd.unique(self.column))
        except TypeError:  # Sets and lists.
            return len(self.column)

    @property
    def numbers_rows(self) -> bool:
        """Whether the cells are consecutive whole numbers, in any order."""
        n = len(self.column)
        return n > 2 and self.is_counts and self.variety == n == np.ptp(self.filled) + 1

    @cached_property
    def wordings(self) -> set[str]:
        """The distinct texts without their digits, which makes a million serial numbers one."""
        if self.column.dtype.kind != "O":
            return set()
        text = all_text(self.column).encode(errors="replace").translate(None, b"0123456789")
        return {cell.decode() for cell in set(text.split(b"\0")) if cell}


def contents(table: Table, header: str) -> Contents:
    """Return the facts about a column, which every reading of the table shares."""
    if header not in table.known:
        table.known[header] = Contents(table.columns[header])
    return table.known[header]
