"""The steps that turn a table's cells into `Data`, under one set of options of `read_data`."""

import jax
import numpy as np

from masked_reliability.data.categories import Categories
from masked_reliability.data.records import Data, build_data, reordered
from masked_reliability.data.rows import EXACT, RIGHT, DataError, Faults
from masked_reliability.data.validation import checked_columns
from masked_reliability.io.tables.assignment import assign_roles, check_roles
from masked_reliability.io.tables.covariates import holds_levels, named_covariates, read_covariates
from masked_reliability.io.tables.lives.amounts import read_amounts
from masked_reliability.io.tables.lives.records import read_records, split_counts
from masked_reliability.io.tables.names import without_name_columns
from masked_reliability.io.tables.parts.components import read_components
from masked_reliability.io.tables.parts.detection import check_against_lives
from masked_reliability.io.tables.parts.long import from_long
from masked_reliability.io.tables.parts.states import from_wide
from masked_reliability.io.tables.raw import ENDS, TRUNCATIONS, RawTable
from masked_reliability.io.tables.summary_rows import check_summary_rows


def assemble(table: RawTable) -> Data:
    """Return the table as `Data`. Questions that only warrant a warning go in ``table.queries``."""
    order = tuple(table.options.get("components", ()))
    table = without_name_columns(_without_ignored_rows(table))
    check_summary_rows(table)
    data = _read(from_long(table) if table.is_given("long") else from_wide(table))
    return reordered(data, order or data.components)


def _without_ignored_rows(table: RawTable) -> RawTable:
    if not (labels := table.options.get("ignore_rows")):
        return table
    if absent := [label for label in labels if label not in table.rows]:
        raise DataError(f"ignore_rows= names {absent}, but the table has no such rows of data.")
    keep = np.flatnonzero(~table.rows.isin(labels))
    if len(table.rows) - len(keep) > len(set(labels)):
        raise DataError("Several rows share a label in ignore_rows=. Use reset_index(drop=True).")
    if not len(keep):
        raise DataError("ignore_rows= leaves no rows. Keep at least one.")
    table.notes.append(f"Rows {labels} are left out.")
    return table.take(keep)


def _read(table: RawTable) -> Data:
    named = named_covariates(table)
    table.reserve(*named)
    assign_roles(table)
    table.faults.columns |= _headers(table)
    amounts = read_amounts(table, [column for column in named if not holds_levels(column)])
    records = read_records(table, amounts)
    if not table.lists_times:
        table.t, table.running = records.t, ~records.failed
        check_against_lives(table, records.omega == EXACT)
        check_roles(table, EXACT in records.omega)
    records = split_counts(table, records, amounts)
    if records.source is not None and table.parts:
        raise DataError(
            "The states of parts cannot describe both the failures and the survivors of one row. "
            "Give them rows of their own, with a status and a count."
        )

    # From here on, a row of the table may stand for two records: its failures and its survivors.
    rows, failed = slice(None) if records.source is None else records.source, records.failed
    if records.source is not None:
        failed = np.isin(np.arange(len(table.rows)), records.source[failed])
    components = read_components(table, amounts, failed)
    covariates = read_covariates(table, named, amounts.decimal)
    columns = components.columns | {r: amounts.values[r] for r in TRUNCATIONS if table.has(r)}
    faults = table.faults
    if records.source is not None:
        faults.check()
        faults = Faults(table.rows[rows], faults.columns)
        columns, covariates = (
            {name: jax.tree.map(lambda cells: cells[rows], x) for name, x in group.items()}
            for group in (columns, covariates)
        )
        if "diagnosis" in columns:
            columns["diagnosis"] *= records.omega != RIGHT

    if records.units is not None and (np.nan_to_num(records.units) % 1).any():
        table.notes.append("Some counts are fractions, and act as weights.")
    if not isinstance(limit := table.options.get("right_truncation", ""), str):
        if column := table.roles.get("right_truncation"):
            raise DataError(f"Both right_truncation={limit} and {column!r} give it. Drop one.")
        table.notes.append(f"Every row is right-truncated at {limit}.")
        columns["right_truncation"] = np.full(len(records.t), limit, float)
    # Unused categories are kept apart until a model names them.
    spare = {column.header: covariates.get(column.header) for column in table.spare}
    factors = {name: x for name, x in spare.items() if isinstance(x, Categories)}
    covariates = {name: x for name, x in covariates.items() if name not in factors}
    lives = {"t": records.t, "omega": records.omega, "t_upper": records.t_upper}
    given = lives | {"count": records.units} | columns
    return build_data(
        **checked_columns(given, covariates, components.names, faults),
        reading=_describe(table, amounts.unit, components.names, [*covariates, *factors]),
        labels=table.rows[rows],
        open_ended=components.open_ended,
        spare=factors,
    )


def _headers(table: RawTable) -> dict[str, str]:
    """Map the names of the columns of `Data` to the user's own headers, for error messages."""
    headers = {role: column.header for role, column in table.roles.items()}
    times = [headers[role] for role in ENDS if role in headers]
    if not times and table.dates:
        times = [table.dates[1].header]
    times = times or [f"{headers['failures']} or {headers['survivors']}"]
    return headers | dict(zip(("t", "t_upper"), times, strict=False))


def _describe(table: RawTable, unit: str | None, names: tuple[str, ...], kept: list[str]) -> str:
    """Return ``Data.reading``, the text that tells the user how the table was interpreted.

    `time_sources` parses its phrases about the times, such as "time in hours from 'Age'".
    """
    words = {role: role for role in ENDS}
    if table.lists_times:
        words = {"failures": "failure times", "survivors": "survivor times"}
    words = {role: f"{word} in {unit}" if unit else word for role, word in words.items()}
    roles = sorted(table.roles, key=lambda role: role not in ENDS)
    sources = [f"{words.get(role, role)} from {table.roles[role]!r}" for role in roles]
    if table.dates:
        sources.append(f"age in {unit or 'days'} from {table.dates[0]!r} to {table.dates[1]!r}")
    for what, columns in (("candidates", table.flags), ("states", [p.column for p in table.parts])):
        if columns:
            sources.append(f"{what} from {', '.join(dict.fromkeys(c.header for c in columns))}")
    unused = [c.header for c in (*table.spare, *table.given("ignore")) if c.header not in kept]
    lists = {"Components": names, "Kept as possible covariates": kept, "Not used": unused}
    lines = [table.notes[0], f"Read {'; '.join(sources)}.", *table.notes[1:]]
    lines += [f"{what}: {', '.join(listed)}." for what, listed in lists.items() if listed]
    return "\n".join(lines + [f"In doubt: {query}" for query in table.queries])
