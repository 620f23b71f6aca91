"""Reading the columns in which `Data.to_frame` keeps names: see `tables.names`."""

import json
from dataclasses import replace

import pandas as pd

from masked_reliability.data.rows import DataError
from masked_reliability.io.tables.cells.text import clean, phrase
from masked_reliability.io.tables.names import COMPONENT_NAMES, COVARIATE_NAMES
from masked_reliability.io.tables.raw import RawColumn, RawTable


def without_name_columns(table: RawTable) -> tuple[RawTable, tuple[str, ...]]:
    """Remove the columns of stored names, and return the table and the components' names.

    The covariates that were stored get their levels back, and are added to ``covariates=``.
    """
    stored = {column: names for column in table.columns if (names := _stored(table, column))}
    if not stored:
        return table, ()
    components = next((names for names in stored.values() if isinstance(names, list)), [])
    declared = next((names for names in stored.values() if isinstance(names, dict)), {})
    named = [value for value in table.options.values() if isinstance(value, str)]
    named += table.options.get("ignore", ())
    columns, covariates = [], list(table.options.get("covariates", ()))
    for column in (c for c in table.columns if c not in stored):
        if column.header in declared and column.header not in named:
            column = _with_levels(column, declared[column.header])
            covariates.append(column.header)
        columns.append(column)
    options = table.options | {"covariates": covariates}
    return replace(table, columns=columns, options=options), tuple(map(str, components))


def _stored(table: RawTable, column: RawColumn) -> object:
    """Return the JSON value in a ``component_names`` or ``covariate_names`` column; else None."""
    ours = column.name in map(phrase, (COMPONENT_NAMES, COVARIATE_NAMES)) and column.is_text
    if not ours or column in table.given("ignore"):
        return None
    cells = {str(cell).replace("\xa0", " ").strip() for cell in column.cells.dropna().unique()}
    if not any(cell.startswith(('["', '{"')) for cell in cells):
        return None  # The column is the user's own.
    try:
        (cell,) = cells
        return json.loads(cell)
    except ValueError as error:
        raise DataError(
            f"The rows differ in {column!r}, or it is damaged, so the names are in doubt. Give "
            f"every row the same list, or pass ignore={[column]} and components=."
        ) from error


def _with_levels(column: RawColumn, levels: list[str] | None) -> RawColumn:
    """Return a column as a categorical of these levels, and then of any that were added since."""
    if not isinstance(levels, list):
        return column.with_cells(column.cells)  # Numbers, even if they were parsed as codes.
    known = {clean(level): str(level) for level in levels}
    known |= {text: text for text in column.distinct[1] if text and text not in known}
    cells = pd.Categorical(column.each(known.get), list(known.values()))
    return RawColumn(column.header, pd.Series(cells, column.cells.index))
