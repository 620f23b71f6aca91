"""Reading the columns in which `Data.to_frame` keeps names: see `tables.names`."""

import json
from dataclasses import replace
from typing import TypeVar

import pandas as pd

from masked_reliability.data.rows import DataError
from masked_reliability.io.tables.cells.text import clean
from masked_reliability.io.tables.names import COMPONENT_NAMES, COVARIATE_NAMES
from masked_reliability.io.tables.raw import RawColumn, RawTable

Names = TypeVar("Names")


def without_name_columns(table: RawTable) -> tuple[RawTable, tuple[str, ...]]:
    """Return the table with its covariates declared, and the names of its components."""
    components = _stored(table, COMPONENT_NAMES, list) or []
    levels = _stored(table, COVARIATE_NAMES, dict) or {}
    if not (components or levels):
        return table, ()
    stored = [COMPONENT_NAMES] * bool(components) + [COVARIATE_NAMES] * bool(levels)
    columns = [c for c in table.columns if c.header not in stored]
    columns = [_with_levels(c, levels[c.header]) if c.header in levels else c for c in columns]
    named = [value for value in table.options.values() if isinstance(value, str)]
    named += table.options.get("ignore", ())
    declared = [c.header for c in columns if c.header in levels and c.header not in named]
    options = table.options | {"covariates": [*table.options.get("covariates", ()), *declared]}
    return replace(table, columns=columns, options=options), tuple(map(str, components))


def _stored(table: RawTable, header: str, kind: type[Names]) -> Names | None:
    """Return what one of the two columns holds; None if it is absent or is the user's own."""
    cells = [c.cells.dropna().unique() for c in table.columns if c.header == header and c.is_text]
    try:
        found = [json.loads(cell) for column in cells for cell in column]
    except (ValueError, TypeError):
        return None
    if any(names != found[0] for names in found):
        raise DataError(
            f"The rows differ in {header!r}, as if tables with other names had been joined. Read "
            "each with the same components=, or drop that column."
        )
    return found[0] if found and isinstance(found[0], kind) else None


def _with_levels(column: RawColumn, levels: list[str] | None) -> RawColumn:
    """Return a column as a categorical of these levels, and then of any that were added since."""
    if not isinstance(levels, list):
        return column.with_cells(column.cells)  # Numbers, even if they were parsed as codes.
    known = {clean(level): str(level) for level in levels}
    known |= {text: text for text in column.distinct[1] if text and text not in known}
    cells = pd.Categorical(column.each(known.get), list(known.values()))
    return RawColumn(column.header, pd.Series(cells, column.cells.index))
