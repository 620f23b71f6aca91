"""One reading of a table, under one set of options: from its cells to `Data`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from masked_reliability.data.records import Data
from masked_reliability.data.rows import RIGHT, DataError, Faults
from masked_reliability.data.validation import checked_columns, numbered
from masked_reliability.tables.cells.causes import read_causes, read_flags
from masked_reliability.tables.cells.numbers import Numbers, numbers_in, without_bounds
from masked_reliability.tables.doubts import Options
from masked_reliability.tables.layout.contents import contents
from masked_reliability.tables.layout.leftovers import check_leftovers
from masked_reliability.tables.layout.roles import (
    NUMERIC,
    WORDED,
    Roles,
    assign_roles,
    find_column,
    unused_column,
)
from masked_reliability.tables.layout.summaries import check_summaries
from masked_reliability.tables.layout.tallies import from_counts, lists_times
from masked_reliability.tables.lives import read_lives, read_numbers
from masked_reliability.tables.table import Table, distinct
from masked_reliability.tables.vocabulary import MISSING, NOT_DATA, clean, phrase


def named_columns(options: Options) -> dict[str, str]:
    """Return the header that the caller gave for each role."""
    given = {role: options[role] for role in (*WORDED, *NUMERIC) if role in options}
    return {
        role: name for role, name in given.items() if role != "on_test" or isinstance(name, str)
    }


def assemble(table: Table, options: Options, saved_names: tuple[str, ...]) -> Data:
    """Return the table's records. ``saved_names`` are the components of `Data.to_frame`."""
    table = _without_rows(table, options.get("ignore_rows", []))
    given = {role: find_column(table, name, role) for role, name in named_columns(options).items()}
    dated, kept, ignored = (
        [find_column(table, name, option) for name in options.get(option, ())]
        for option in ("dates", "covariates", "ignore")
    )
    if isinstance(as_of := options.get("as_of"), str):
        dated += [h for h in table.columns if h.casefold() == clean(as_of).casefold()][:1]
    check_summaries(table, ignored)
    roles = assign_roles(table, given, [*dated, *kept, *ignored], options)
    named, bounds = roles.named, None
    if "time" in named and not named.keys() & {"lower", "upper"}:
        times, bounds = without_bounds(table.columns[named["time"]])
        table = replace(table, columns=table.columns | {named["time"]: times})

    numeric = {role: named[role] for role in NUMERIC if role in named}
    numbers = Numbers(table, [*numeric.values(), *kept], options.get("decimal"))
    faults = Faults(table.rows, _headers(named, dated))
    values = {role: read_numbers(numbers, header, faults) for role, header in numeric.items()}
    extra = {header: read_numbers(numbers, header, faults, one_unit=True) for header in kept}
    listed = lists_times(table, named, options)
    records, unit = read_lives(numbers, roles, values, dated, bounds, options, faults)
    if not listed:
        check_leftovers(table, roles, options, records)
        if named.keys() & {"failures", "survivors"} or _spans_rows(options):
            if "status" in named:
                raise DataError(
                    "on_test= and inspection='repeated' are for counts of failures, in place of a "
                    "status. Name their column in failures=."
                )
            records = from_counts(records, values, named, options, faults)
    decimal = numbers.given or ("," if numbers.decimal == "," else None)
    for header in roles.others:
        if not header.startswith("(column "):
            found = numbers_in(table, header, decimal)
            extra |= {} if found is None else {header: found}
    t, omega, t_upper, count, source = records
    entry = values.get("entry")
    if source is not None:
        faults.check()
        table, entry = table.take(source), None if entry is None else entry[source]
        extra = {header: column[source] for header, column in extra.items()}
        faults = Faults(table.rows, faults.columns)

    failed = (omega != RIGHT) & (t_upper != np.inf if t_upper is not None else True)
    names = options.get("components", [])
    names = names or (list(saved_names) if len(saved_names) == len(roles.flags) else [])
    sets, labels = _candidates(table, roles, failed, names, options.get("cause_separator"), faults)
    if count is not None and (np.isfinite(count) & (count != np.round(count))).any():
        table.notes.append("Some counts are fractions, and act as weights.")
    fields = checked_columns(t, omega, t_upper, sets, count, entry, extra, labels, faults)

    parts = _sources(roles, dated, listed, unit)
    unused = [header for header in roles.others if header not in extra] + ignored
    lists = {"Components": labels, "Kept as possible covariates": extra, "Not used": unused}
    lines = [table.notes[0], f"Read {'; '.join(parts)}.", *table.notes[1:]]
    lines += [f"{what}: {', '.join(names)}." for what, names in lists.items() if names]
    lines += [f"In doubt: {doubt}" for doubt in table.doubts]
    return Data(**fields, reading="\n".join(lines), _rows=table.rows)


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
    return parts + ([f"candidates from {', '.join(roles.flags)}"] if roles.flags else [])


def _candidates(
    table: Table,
    roles: Roles,
    failed: np.ndarray,
    names: list[str],
    separator: str | None,
    faults: Faults,
) -> tuple[np.ndarray | None, tuple[str, ...]]:
    if "cause" in roles.named:
        header = roles.named["cause"]
        if (~failed & _filled(table.columns[header])).any() and "status" in roles.named:
            table.notes.append(f"What {header!r} says of running units plays no part.")
        return read_causes(table.columns[header], header, failed, names, separator, faults)
    if roles.flags:
        if names and len(names) < len(roles.flags):
            raise DataError(
                f"components has {len(names)} names for {len(roles.flags)} candidate columns."
            )
        flags = read_flags(table, roles.flags, failed, faults)
        table.notes += ["Candidates marked on running units play no part."] * bool(
            flags[~failed].any()
        )
        labels = tuple(names) or numbered(len(roles.flags))
        return np.pad(flags, [(0, 0), (0, len(labels) - len(roles.flags))]), labels
    for header in roles.others if 0 < failed.sum() < len(failed) else ():
        column = table.columns[header]
        worded = column.dtype.kind not in "fiubMm" and not NOT_DATA.intersection(
            phrase(header).split()
        )
        worded = worded and not contents(table, header).is_dates
        if worded and (_filled(column) == failed).all() and not contents(table, header).filled.size:
            raise unused_column(header, "cause")
    if names:
        raise DataError("components= was given, but no cause column was found. Name it in cause=.")
    return None, ()


def _filled(column: pd.Series) -> np.ndarray:
    which, texts = distinct(column)
    return np.array([text.casefold() not in MISSING for text in texts])[which]
