"""`Layout`, the record of each column's role: time, status, cause, count and so on."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from masked_reliability.io.tables.queries import Choice, Query, choice
from masked_reliability.io.tables.raw import RawColumn, RawTable

# The options of `read_data` that name one column.
ENDS = ("lower", "time", "upper")
TRUNCATIONS = ("entry", "right_truncation")
COUNTED = ("failures", "survivors", "on_test")
NUMERIC = (*ENDS, "count", *TRUNCATIONS, *COUNTED)
ROLES = ("status", "cause", "diagnosis", *NUMERIC)

OTHER_PARTS = ""  # Stands for every part that has no column of its own.


class PartColumn(NamedTuple):
    """A column about one component, whose ``field`` is that of `Data` which it fills.

    ``down`` is whether the component had failed, and it failed between ages ``after`` and ``by``.
    """

    field: str
    part: int | str  # its number from 1, or its name
    column: RawColumn
    derived: bool = True  # The cells were worked out from the table's column of that header.


@dataclass
class Layout(RawTable):
    """A table with one row for each unit or group of units, whose columns are being given roles."""

    parts: list[PartColumn] = field(default_factory=list)
    roles: dict[str, RawColumn] = field(default_factory=dict)
    spare: list[RawColumn] = field(default_factory=list)  # the columns that have no role yet
    flags: list[RawColumn] = field(default_factory=list)  # a candidate flag for each component
    dates: list[RawColumn] = field(default_factory=list)  # start, end, and perhaps ``as_of``
    lists_times: bool = False  # The columns of failures and survivors hold times, and not counts.

    @classmethod
    def of(cls, table: RawTable, parts: list[PartColumn], used: Iterable[RawColumn]) -> Layout:
        """Return a layout of ``table`` in which every column but those ``used`` awaits a role."""
        shared = table.notes, table.separator, table.title, table.options, table.queries
        layout = cls(table.columns, *shared, parts=parts, spare=table.columns)
        layout.reserve(*used)
        return layout

    def has(self, *roles: str) -> bool:
        """Say whether any of these roles has a column."""
        return any(role in self.roles for role in roles)

    def is_given(self, *options: str) -> bool:
        """Say whether the caller has set any of these options."""
        return any(option in self.options for option in options)

    def reserve(self, *columns: RawColumn) -> None:
        """Remove columns from ``spare``, the list of those that can still be given a role."""
        self.spare = [column for column in self.spare if column not in columns]

    def assign(self, **roles: RawColumn) -> None:
        """Give some columns their roles, so that they are no longer spare."""
        self.roles |= roles
        self.reserve(*roles.values())

    @property
    def is_canonical(self) -> bool:
        """Whether the table has this library's own ``t`` and ``omega``."""
        return {"t", "omega"} <= {column.header for column in self.columns}


def taking(role: str, columns: Iterable[RawColumn]) -> list[Choice]:
    """Return one answer to a query for each column, which says that this column has the role."""
    noun = f"{role} end" if role in ("lower", "upper") else role.replace("_", " ")
    return [choice(f"{column!r} is the {noun}", **{role: column}) for column in columns]


def which_column(role: str, columns: list[RawColumn]) -> Query:
    """Return the query about several columns that have an equal claim to a role."""
    return Query(f"Columns {columns} could each be the {role}.", *taking(role, columns))


def unused_column(column: RawColumn, role: str, *, likely: bool = True) -> Query:
    """Return the query about a spare column that may have a role."""
    choices = [choice("it does", **{role: column}), choice("it does not", ignore=[column])]
    text = f"Column {column!r} looks as if it gives the {role.replace('_', ' ')}."
    return Query(text, *(choices if likely else choices[::-1]))
