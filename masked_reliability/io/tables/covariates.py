"""Reading covariates: the columns named in ``covariates=``, and unused ones a model may want."""

import numpy as np
import pandas as pd

from masked_reliability.data.categories import Categories, is_categorical
from masked_reliability.data.rows import DataError
from masked_reliability.io.tables import vocabulary as v
from masked_reliability.io.tables.cells.numbers import decimal_mark, parse_numbers
from masked_reliability.io.tables.lives.amounts import read_numbers
from masked_reliability.io.tables.raw import RawColumn, RawTable
from masked_reliability.models.terms import argument, is_call, missing_column

_GAPS = v.MISSING - {"none", "nil"}  # A coating may well be "none".
_MOST_LEVELS = 50


def named_covariates(table: RawTable) -> list[RawColumn]:
    """Return the columns that ``covariates=`` needs, such as ``volts`` for ``log(volts)``."""
    headers = [column.header for column in table.columns]
    folded = {header.casefold().replace(" ", "") for header in headers}
    found = []
    for term in table.options.get("covariates", ()):
        own = term.casefold().replace(" ", "") in folded
        if not own and is_call(term) and argument(term) == term:
            raise missing_column(term, headers)
        found.append(table.find(term if own else argument(term), "covariates"))
    return list(dict.fromkeys(found))


def holds_levels(column: RawColumn) -> bool:
    """Say whether a column is categorical, or text. Numbers with a few typos are neither."""
    if isinstance(column.cells.dtype, pd.CategoricalDtype):
        return is_categorical(column.cells)
    return column.is_text and not (column.is_dates or column.filled.size)


def read_covariates(
    table: RawTable, named: list[RawColumn], decimal: str
) -> dict[str, np.ndarray | Categories]:
    """Return, by header, the ``named`` covariates and then the unused columns that could be some.

    Those hold numbers, or at most 50 categories. Text such as serials and remarks is left out.
    """
    found: dict[str, np.ndarray | Categories] = {}
    for column in named:
        if holds_levels(column):
            found[column.header] = _levels(column)
            continue
        numbers = read_numbers(table, column, decimal)
        if numbers.units.ndim:
            table.refuse(numbers.units != "", column, "give the whole column in one unit.")
        found[column.header] = numbers.values
    for column in (c for c in table.spare if not c.is_unheaded):
        label = column.words & v.NOT_DATA - {"id"} or column.name in v.UNIT_NAMES
        if not label and holds_levels(column) and 0 < len(column.levels) <= _MOST_LEVELS:
            found[column.header] = _levels(column)
        elif (values := _only_numbers(table, column, decimal)) is not None:
            found[column.header] = values
    return found


def _levels(column: RawColumn) -> Categories:
    """Return a column's levels, sorted or in a categorical's own order."""
    if isinstance(column.cells.dtype, pd.CategoricalDtype):
        return Categories.of(column.cells)
    which, texts = column.distinct
    levels = sorted({text for text in texts if text.casefold() not in _GAPS})
    return Categories(np.asarray(which), tuple(texts)).recoded(levels)


def _only_numbers(table: RawTable, column: RawColumn, decimal: str) -> np.ndarray | None:
    """Return a column's values if every cell is a number or missing, and otherwise None.

    Unless the table's decimal mark is given or is a comma, the column's own cells decide it.
    """
    if not column.filled.size or column.days is not None:
        return None
    if not column.is_text:
        return column.values
    try:
        if decimal == "." and not table.is_given("decimal"):
            decimal = decimal_mark([(column.header, column.cells)], table.separator)
    except DataError:
        return None  # It is listed as unused, and naming it in covariates= reports why.
    numbers = parse_numbers(column.cells, decimal)
    return None if numbers.units.ndim or numbers.bad.any() else numbers.values
