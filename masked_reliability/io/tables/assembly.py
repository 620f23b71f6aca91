"""One reading of a table, under one set of options: from its cells to `Data`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from masked_reliability.data.categories import is_categorical
from masked_reliability.data.records import Data, build_data
from masked_reliability.data.rows import RIGHT, DataError, Faults
from masked_reliability.data.validation import checked_columns
from masked_reliability.io.tables.cells.dates import ages_at
from masked_reliability.io.tables.cells.levels import read_levels
from masked_reliability.io.tables.cells.numbers import Numbers, numbers_in, without_bounds
from masked_reliability.io.tables.cells.states import read_states
from masked_reliability.io.tables.components import Known, read_components
from masked_reliability.io.tables.doubts import Options
from masked_reliability.io.tables.headers import unit_of, words
from masked_reliability.io.tables.layout.contents import contents
from masked_reliability.io.tables.layout.leftovers import check_leftovers
from masked_reliability.io.tables.layout.long import one_row_each
from masked_reliability.io.tables.layout.named_parts import spread_parts
from masked_reliability.io.tables.layout.part_hints import check_against_lives, check_layout
from masked_reliability.io.tables.layout.parts import PartColumn
from masked_reliability.io.tables.layout.roles import (
    NUMERIC,
    WORDED,
    Roles,
    assign_roles,
    find_column,
)
from masked_reliability.io.tables.layout.summaries import check_summaries
from masked_reliability.io.tables.layout.tallies import from_counts, lists_times
from masked_reliability.io.tables.lives import read_lives, read_numbers
from masked_reliability.io.tables.table import Table
from masked_reliability.io.tables.vocabulary import NOT_DATA, UNIT_NAMES, clean, phrase
from masked_reliability.models.terms import argument, is_call, missing_column

_MOST_LEVELS = 50


def named_columns(options: Options) -> dict[str, str]:
    """Return the header that the caller gave for each role."""
    given = {role: options[role] for role in (*WORDED, *NUMERIC) if role in options}
    return {
        role: name for role, name in given.items() if role != "on_test" or isinstance(name, str)
    }


def assemble(table: Table, options: Options, known: Known) -> Data:
    """Return the table's records."""
    table = _without_rows(table, options.get("ignore_rows", []))
    if options.keys() & {"long", "down", "failed_at"}:
        check_summaries(table, [find_column(table, h, "ignore") for h in options.get("ignore", ())])
    table, parts = (one_row_each if "long" in options else spread_parts)(table, options)
    given = {role: find_column(table, name, role) for role, name in named_columns(options).items()}
    dated, ignored = (
        [find_column(table, name, option) for name in options.get(option, ())]
        for option in ("dates", "ignore")
    )
    kept = list(dict.fromkeys(_column_of(table, term) for term in options.get("covariates", ())))
    if isinstance(as_of := options.get("as_of"), str):
        dated += [h for h in table.columns if h.casefold() == clean(as_of).casefold()][:1]
    if not parts:
        check_layout(table, [*given.values(), *dated, *kept, *ignored], options)
        check_summaries(table, ignored)
    units = [find_column(table, name, "long") for name in options.get("long", ())[:1]]
    roles = assign_roles(table, given, [*dated, *kept, *ignored, *units], parts, options)
    for column in (c for c in roles.parts if dated and _holds_dates(table, c)):
        days = {column.header: ages_at(table, dated, column.header, options)}
        table = replace(table, columns=table.columns | days, known={})
    named, bounds = roles.named, None
    if "time" in named and not named.keys() & {"lower", "upper"}:
        times, bounds = without_bounds(table.columns[named["time"]])
        table = replace(table, columns=table.columns | {named["time"]: times})

    numeric = {role: named[role] for role in NUMERIC if role in named}
    numeric |= {f"part {c.header}": c.header for c in roles.parts if c.field != "down"}
    measured = [header for header in kept if not _holds_levels(table, header)]
    numbers = Numbers(table, [*numeric.values(), *measured], options.get("decimal"))
    faults = Faults(table.rows, _headers(named, dated))
    faults.columns |= {column.header: column.source for column in parts}
    values = {role: read_numbers(numbers, header, faults) for role, header in numeric.items()}
    extra: dict[str, Any] = {
        header: read_numbers(numbers, header, faults, one_unit=True) for header in measured
    }
    listed = lists_times(table, named, options)
    records, unit = read_lives(numbers, roles, values, dated, bounds, options, faults)
    if not listed:
        check_against_lives(table, roles, options, records)
        check_leftovers(table, roles, options, records)
        if named.keys() & {"failures", "survivors"} or _spans_rows(options):
            if "status" in named:
                raise DataError(
                    "on_test= and inspection='repeated' are for counts of failures, in place of a "
                    "status. Name their column in failures=."
                )
            records = from_counts(records, values, named, options, faults)
    states = {column: _states(table, column, values, faults) for column in roles.parts}
    t, omega, t_upper, count, source = records
    entry = values.get("entry")
    if source is not None:
        if states:
            raise DataError(
                "The states of parts cannot describe both the failures and the survivors of one "
                "row. Give them rows of their own, with a status and a count."
            )
        faults.check()
        table, entry = table.take(source), None if entry is None else entry[source]
        extra = {header: column[source] for header, column in extra.items()}
        faults = Faults(table.rows, faults.columns)

    failed = (omega != RIGHT) & (t_upper != np.inf if t_upper is not None else True)
    labels, sets, findings, open_ended = read_components(
        table, roles, states, failed, known, options, faults
    )
    decimal = numbers.given or ("," if numbers.decimal == "," else None)
    extra = {h: extra[h] if h in extra else read_levels(table.columns[h]) for h in kept}
    spare = {}
    for header in (h for h in roles.others if not h.startswith("(column ")):
        found = numbers_in(table, header, decimal)
        extra |= {} if found is None else {header: found}
        if _may_be_factor(table, header):
            spare[header] = read_levels(table.columns[header])
    if count is not None and (np.isfinite(count) & (count != np.round(count))).any():
        table.notes.append("Some counts are fractions, and act as weights.")
    columns = {"t": t, "omega": omega, "t_upper": t_upper, "count": count, "entry": entry}
    fields = checked_columns(columns | {"candidates": sets} | findings, extra, labels, faults)

    sources = _sources(roles, dated, listed, unit)
    unused = [header for header in roles.others if header not in extra | spare] + ignored
    lists = {"Components": labels, "Kept as possible covariates": extra | spare, "Not used": unused}
    lines = [table.notes[0], f"Read {'; '.join(sources)}.", *table.notes[1:]]
    lines += [f"{what}: {', '.join(names)}." for what, names in lists.items() if names]
    lines += [f"In doubt: {doubt}" for doubt in table.doubts]
    return build_data(
        **fields, reading="\n".join(lines), labels=table.rows, open_ended=open_ended, spare=spare
    )


def _holds_dates(table: Table, column: PartColumn) -> bool:
    """Say whether a part's times are dates, perhaps as a spreadsheet's serial numbers."""
    found = contents(table, column.header)
    serial = found.is_amounts and found.filled.min() >= 10_000 and not unit_of(column.header)
    return found.is_dates or serial


def _states(
    table: Table, column: PartColumn, values: dict[str, np.ndarray], faults: Faults
) -> np.ndarray:
    cells = table.columns[column.header]
    if column.field != "down":
        return values[f"part {column.header}"]
    return cells.to_numpy(float) if column.source else read_states(cells, column.header, faults)


def _column_of(table: Table, term: str) -> str:
    """Return the header that a covariate needs: its own, or ``volts`` for ``log(volts)``."""
    own = term.casefold().replace(" ", "") in (h.casefold().replace(" ", "") for h in table.columns)
    if not own and is_call(term) and argument(term) == term:
        raise missing_column(term, table.columns)
    return find_column(table, term if own else argument(term), "covariates")


def _holds_levels(table: Table, header: str) -> bool:
    """Say whether a column is categorical, or text. Numbers with a few slips are neither."""
    found = contents(table, header)
    if isinstance(found.column.dtype, pd.CategoricalDtype):
        return is_categorical(found.column)
    return found.column.dtype.kind == "O" and not (found.is_dates or found.filled.size)


def _may_be_factor(table: Table, header: str) -> bool:
    """Say whether a spare column is worth keeping, unlike serial numbers and remarks."""
    if table.columns[header].dtype.kind != "O" or words(header) & NOT_DATA - {"id"}:
        return False
    few = 0 < len(contents(table, header).levels) <= _MOST_LEVELS
    return few and phrase(header) not in UNIT_NAMES and _holds_levels(table, header)


def _spans_rows(options: Options) -> bool:
    return "on_test" in options or options.get("inspection") == "repeated"


def _without_rows(table: Table, labels: list[Any]) -> Table:
    if not labels:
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


def _headers(named: dict[str, str], dated: list[str]) -> dict[str, str]:
    """Return the table's own header for each canonical column."""
    times = [named[role] for role in ("lower", "time", "upper") if role in named] or dated[1:2]
    times = times or [f"{named['failures']} or {named['survivors']}"]
    return named | {"t": times[0]} | ({"t_upper": times[1]} if len(times) > 1 else {})


def _sources(roles: Roles, dated: list[str], listed: bool, unit: str | None) -> list[str]:
    """Say where each part came from. A printed fit quotes the parts that give times."""
    words = {"failures": "failure times", "survivors": "survivor times"} if listed else {}
    words |= {"time": f"time in {unit}"} if unit else {}
    named = sorted(roles.named.items(), key=lambda item: item[0] not in ("time", "lower", "upper"))
    parts = [f"{words.get(role, role)} from {header!r}" for role, header in named]
    parts += [f"age in {unit or 'days'} from {dated[0]!r} to {dated[1]!r}"] if dated else []
    groups = {
        "candidates": roles.flags,
        "states": dict.fromkeys(c.source or c.header for c in roles.parts),
    }
    return parts + [f"{what} from {', '.join(group)}" for what, group in groups.items() if group]
