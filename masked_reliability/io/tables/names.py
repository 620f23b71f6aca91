"""Extra columns in which `Data.to_frame` stores the names of components and covariates' levels.

Each holds one JSON text, repeated on every row so that it survives sorting and filtering.
``component_names`` lists the components in the order of their numbers. ``covariate_names`` maps
covariates to their levels, or to null for numbers. Neither is written unless it is needed.
"""

import json
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from masked_reliability.data.categories import Categories
from masked_reliability.data.rows import DataError
from masked_reliability.io.tables import vocabulary as v
from masked_reliability.io.tables.cells.text import clean, phrase
from masked_reliability.io.tables.headings import Heading
from masked_reliability.io.tables.raw import RawColumn, RawTable

COMPONENT_NAMES, COVARIATE_NAMES = "component_names", "covariate_names"


def name_columns(
    components: tuple[str, ...], covariates: Mapping[str, object], n: int
) -> dict[str, pd.Categorical]:
    """Return the columns that let a file of ``n`` records be read back with the same names."""
    declared = {
        name: x.levels if isinstance(x, Categories) else None
        for name, x in covariates.items()
        if isinstance(x, Categories) or _could_take_a_role(Heading(name))
    }
    named = any(name != str(j) for j, name in enumerate(components, 1))
    return {
        header: pd.Categorical.from_codes(np.zeros(n, int), [json.dumps(names, ensure_ascii=False)])
        for header, names in ((COMPONENT_NAMES, components * named), (COVARIATE_NAMES, declared))
        if names and header not in covariates
    }


def _could_take_a_role(heading: Heading) -> bool:
    """Say whether `read_data` might take a covariate so headed for a status, count or the like."""
    return bool(
        any(heading.name in usual for role, usual in v.HEADERS.items() if role != "time")
        or any(map(heading.suggests, ("cause", "count")))
        or heading.name in v.DIAGNOSES | {"number", "t"}
        or heading.is_truncation
        or heading.words & v.FAILURE_WORDS
        or heading.flag_number is not None
        or heading.finding
    )


def without_name_columns(table: RawTable) -> RawTable:
    """Remove the columns of stored names, and keep those of the components in ``saved_names``.

    The covariates that were stored get their levels back, and are added to ``covariates=``.
    """
    stored = {column: names for column in table.columns if (names := _stored(table, column))}
    if not stored:
        return table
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
    options, saved = table.options | {"covariates": covariates}, tuple(map(str, components))
    if saved and sorted(options.get("components", ())) == sorted(saved):
        options["components"] = saved  # The option only reorders them, which is done last.
    return replace(table, columns=columns, options=options, saved_names=saved or table.saved_names)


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
