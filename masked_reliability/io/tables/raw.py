"""A table as its source gives it, and the role of each column: time, status, cause and so on."""

from __future__ import annotations

from collections.abc import Callable, Container
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from masked_reliability.data.rows import DataError, Faults
from masked_reliability.io.tables.cells.dates import looks_like_dates
from masked_reliability.io.tables.cells.numbers import in_days, parse_numbers, without_marks
from masked_reliability.io.tables.cells.text import all_text, clean, code_key, distinct, phrase
from masked_reliability.io.tables.headings import Heading
from masked_reliability.io.tables.queries import Choice, Options, Query
from masked_reliability.io.tables.vocabulary import MISSING, TICKS, UNIT_NAMES, YES_OR_NO

# The options of `read_data` that name one column.
ENDS = ("lower", "time", "upper")
TRUNCATIONS = ("entry", "right_truncation")
COUNTED = ("failures", "survivors", "on_test")
NUMERIC = (*ENDS, "count", *TRUNCATIONS, *COUNTED)
ROLES = ("status", "cause", "diagnosis", *NUMERIC)

OTHER_PARTS = ""  # Stands for every part that has no column of its own.
_MOST_LEVELS = 200


class RawColumn(Heading):
    """One column of the user's table: its header, its cells, and cached facts about the cells.

    The index of ``cells`` holds the source's own row numbers.
    """

    def __init__(self, header: str, cells: pd.Series) -> None:
        super().__init__(header)
        self.cells, self.is_text = cells, cells.dtype.kind == "O"

    def with_cells(self, cells: np.ndarray | pd.Series) -> RawColumn:
        """Return a column of other cells, for the same rows and under the same header."""
        return RawColumn(self.header, pd.Series(np.asarray(cells), self.cells.index))

    @cached_property
    def distinct(self) -> tuple[np.ndarray, list[str]]:
        """Each cell's position among the distinct texts, and those texts."""
        return distinct(self.cells)

    def each(self, function: Callable[[str], object]) -> np.ndarray:
        """Apply a function to the text of every cell, calling it once for each distinct one."""
        which, texts = self.distinct
        return np.array([function(text) for text in texts]).take(which)

    def holds(self, keys: Container[str]) -> np.ndarray:
        """Mark the cells, (n,), whose text is among ``keys`` once `code_key` has normalised it."""
        return self.each(lambda text: code_key(text) in keys)

    @cached_property
    def blank(self) -> np.ndarray:
        """Which cells, (n,), are empty or stand for a missing value, as "n/a" does."""
        return self.holds(MISSING)

    @cached_property
    def keys(self) -> frozenset[str]:
        """The distinct cells, normalised by `code_key`; empty if they are too many to be codes."""
        if len(set(map(str, self.cells.head(999).tolist()))) > _MOST_LEVELS:
            return frozenset()
        texts = self.distinct[1]
        return frozenset(map(code_key, texts) if len(texts) <= _MOST_LEVELS else ())

    @property
    def levels(self) -> frozenset[str]:
        """The distinct normalised cells (`keys`), apart from missing values such as "n/a"."""
        return self.keys - MISSING

    @property
    def phrases(self) -> set[str]:
        """The distinct cells that are not missing, as lower-case words without punctuation."""
        return set(map(phrase, self.levels))

    @cached_property
    def wordings(self) -> set[str]:
        """The distinct texts with digits removed, so that all serial numbers count as one text."""
        if not self.is_text:
            return set()
        text = "\0".join(self.distinct[1]) if self.keys else all_text(self.cells)
        bare = set(text.encode(errors="replace").translate(None, b"0123456789").split(b"\0"))
        return {cell.decode() for cell in bare if cell}

    @property
    def is_flag(self) -> bool:
        """Whether the column is an indicator: every cell is a yes, a no, a tick, -1 or missing."""
        marks = self.levels or self.keys & TICKS
        return bool(marks) and marks <= YES_OR_NO | TICKS | {"-1"}

    @cached_property
    def is_dates(self) -> bool:
        """Whether the cells are dates."""
        return looks_like_dates(self.cells)

    @cached_property
    def days(self) -> np.ndarray | None:
        """The cells as numbers of days if they are durations or times of day; else None."""
        return in_days(self.cells)

    @property
    def is_durations(self) -> bool:
        """Whether the cells are durations, and cannot be times of day."""
        return self.days is not None and (not self.is_text or np.nanmax(self.days) >= 1)

    @cached_property
    def values(self) -> np.ndarray:
        """The cells as numbers, NaN where missing; all NaN unless most filled cells are numbers.

        An unreadable cell counts as missing here, so that a typo cannot hide a numeric column.
        """
        if self.cells.dtype.kind in "fiub":
            return self.cells.to_numpy(float, na_value=np.nan)
        head = without_marks(self.cells.head(50))[0]
        samples = {mark: parse_numbers(head, mark) for mark in ".,"}
        # Beside whole numbers, 1.040 is likelier a thousand than a fraction.
        wholes = self.is_text and any(map(str.isdigit, distinct(head)[1]))
        fractions = {
            mark: wholes and (np.floor(x.values) < x.values).any() for mark, x in samples.items()
        }
        mark = min(samples, key=lambda mark: (samples[mark].bad.sum(), fractions[mark]))
        if self.is_dates or samples[mark].bad.sum() > (~np.isnan(samples[mark].values)).sum():
            return np.full(len(self.cells), np.nan)
        return parse_numbers(without_marks(self.cells)[0], mark).values

    @cached_property
    def filled(self) -> np.ndarray:
        """The column's numbers, with the missing and unreadable cells left out."""
        return self.values[~np.isnan(self.values)]

    @cached_property
    def variety(self) -> int:
        """How many different numbers the column holds."""
        return len(pd.unique(self.filled))

    @property
    def is_amounts(self) -> bool:
        """Whether the cells are numbers, none of them negative."""
        return bool(self.filled.size and self.filled.min() >= 0)

    @property
    def is_counts(self) -> bool:
        """Whether the cells are whole numbers, none of them negative."""
        whole = self.is_amounts and (self.filled == np.floor(self.filled)).all()
        return bool(whole and self.days is None and np.isfinite(self.filled).all())

    @property
    def numbers_rows(self) -> bool:
        """Whether the cells are consecutive whole numbers, in any order."""
        n = len(self.cells)
        return n > 2 and self.is_counts and self.variety == n == np.ptp(self.filled) + 1


class PartColumn(NamedTuple):
    """A column about one component, whose ``field`` is that of `Data` which it fills.

    ``down`` is whether the component had failed, and it failed between ages ``after`` and ``by``.
    """

    field: str
    part: int | str  # its number from 1, or its name
    column: RawColumn
    derived: bool = True  # The cells were worked out from the table's column of that header.


@dataclass
class RawTable:
    """The columns of a file or frame, and what one attempt to interpret them has found so far.

    A copy by `dataclasses.replace` starts afresh, with no roles given and no bad cells recorded.
    """

    columns: list[RawColumn]
    notes: list[str]  # what was assumed, as the sentences of ``Data.reading``
    separator: str = ""
    title: list[str] = field(default_factory=list)  # the text above the header, and comments
    queries: list[Query] = field(default_factory=list)
    options: Options = field(default_factory=dict)
    saved_names: tuple[str, ...] = ()  # of the components, as `Data.to_frame` stored them
    model_names: tuple[str, ...] = ()  # of the components, in the model that is to be fitted

    def __post_init__(self) -> None:
        self.rows: pd.Index = self.columns[0].cells.index  # the source's number for each row
        self.faults = Faults(self.rows)
        self.roles: dict[str, RawColumn] = {}
        self.spare = list(self.columns)  # the columns that have no role yet
        self.parts: list[PartColumn] = []
        self.flags: list[RawColumn] = []  # a candidate flag for each component
        self.dates: list[RawColumn] = []  # start, end, and perhaps ``as_of``
        self.lists_times = False  # The columns of failures and survivors hold times, not counts.
        # Once the times and statuses are read: each row's first time, and if it is right-censored.
        self.t, self.running = np.zeros(0), np.zeros(0, bool)

    @property
    def is_canonical(self) -> bool:
        """Whether the table has the headers ``t`` and ``omega``, as `Data.to_frame` writes them."""
        return {"t", "omega"} <= {column.header for column in self.columns}

    @property
    def names_units(self) -> bool:
        """Whether a header is like "serial number", which suggests that each row is one unit."""
        return any(column.name in UNIT_NAMES for column in self.columns)

    @property
    def has_causes(self) -> bool:
        """Whether a column of causes, or a flag for each component, gives the candidate sets."""
        return self.has("cause") or bool(self.flags)

    @property
    def has_status(self) -> bool:
        """Whether anything that has been read tells the survivors from the failures."""
        return self.has("status", "survivors", "on_test") or bool(self.running.any())

    def has(self, *roles: str) -> bool:
        """Say whether any of these roles has a column."""
        return any(role in self.roles for role in roles)

    def is_given(self, *options: str) -> bool:
        """Say whether the caller passed any of these options to `read_data`."""
        return any(option in self.options for option in options)

    def reserve(self, *columns: RawColumn) -> None:
        """Mark columns as used, by removing them from ``spare``, the list of unused columns."""
        self.spare = [column for column in self.spare if column not in columns]

    def assign(self, **roles: RawColumn) -> None:
        """Record which column has each role, such as "time" or "status", and mark them as used."""
        self.roles |= roles
        self.reserve(*roles.values())

    def find(self, header: str, option: str) -> RawColumn:
        """Return the column that an option names, in any letter case."""
        for fold in (str, str.casefold, phrase):
            found = [c for c in self.columns if fold(c.header) == fold(clean(header))]
            if len(found) == 1:
                return found[0]
        raise DataError(
            f"{option}={header!r} is not a column. The columns are {self.columns[:30]}."
        )

    def given(self, option: str) -> list[RawColumn]:
        """Return the columns that an option lists; none if it is not set."""
        return [self.find(header, option) for header in self.options.get(option, ())]

    def take(self, positions: np.ndarray) -> RawTable:
        """Return the rows at ``positions``, as a table that shares this one's notes and queries."""
        columns = [RawColumn(c.header, c.cells.iloc[positions]) for c in self.columns]
        return replace(self, columns=columns)

    def ask(self, text: str, *choices: Choice) -> None:
        """Record a question about an ambiguity, for a warning to the user. Reading goes on."""
        self.queries.append(Query(text, *choices))

    def refuse(self, bad: np.ndarray, column: RawColumn, remedy: str) -> None:
        """Record the cells where ``bad`` holds as errors, which ``faults.check()`` raises later."""
        self.faults.add(bad, column.header, column.cells, remedy)
