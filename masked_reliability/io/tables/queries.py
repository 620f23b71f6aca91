"""Questions to the user about an ambiguous table, and their possible answers.

Code that cannot choose an interpretation raises a `Query`, which ends in an error. Code that has a
usual interpretation records the query with `RawTable.ask`, which ends in a warning.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from masked_reliability.data.rows import DataError
from masked_reliability.io.tables.headings import Heading

Options = dict[str, Any]  # The keywords of `read_data` that are set.


@dataclass(frozen=True, repr=False)
class Blank:
    """A placeholder in a suggested call, for a value that only the user knows, such as a date.

    Messages show ``label``. ``stand_in`` is the value used to test that the call would work.
    """

    label: str
    stand_in: float | str

    def __repr__(self) -> str:
        return self.label


class Choice:
    """One answer to a `Query`: its meaning in words, and the `read_data` options that select it.

    A column among the options stands for its header, and an option that is None is left out.
    """

    def __init__(self, meaning: str, **options: object) -> None:
        self.meaning = meaning
        self.options: Options = {name: _headers(x) for name, x in options.items() if x is not None}


def _headers(value: object) -> object:
    if isinstance(value, list | tuple):
        return type(value)(map(_headers, value))
    return value.header if isinstance(value, Heading) else value


class Query(DataError):
    """A question about a table, with its answers from the likeliest down."""

    def __init__(self, text: str, *choices: Choice) -> None:
        super().__init__(text)
        self.choices = choices


def ignoring(column: Heading) -> Choice:
    """Return the answer that says to leave this column out, with ``ignore=``."""
    return Choice("it plays no part", ignore=[column])


def taking(role: str, columns: Iterable[Heading]) -> list[Choice]:
    """Return one answer for each column, which says that this column has the role."""
    noun = f"{role} end" if role in ("lower", "upper") else role.replace("_", " ")
    return [Choice(f"{column!r} is the {noun}", **{role: column}) for column in columns]


def which_column(role: str, columns: Sequence[Heading]) -> Query:
    """Return the question about several columns that have an equal claim to a role."""
    return Query(f"Columns {columns} could each be the {role}.", *taking(role, columns))


def unused_column(column: Heading, role: str, *, likely: bool = True) -> Query:
    """Return the question whether an unused column gives the ``role``, such as the cause."""
    choices = [Choice("it does", **{role: column}), Choice("it does not", ignore=[column])]
    text = f"Column {column!r} looks as if it gives the {role.replace('_', ' ')}."
    return Query(text, *(choices if likely else choices[::-1]))


def needs_mending(column: Heading, text: str) -> Query:
    """Return a question about a column that no option can answer: the table must be edited."""
    return Query(f"{text} If it plays no part, pass ignore={[column]}.")
