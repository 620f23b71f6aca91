"""`read_data`: from a table in any usual layout to validated `Data`."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from masked_reliability.data.records import Data, as_data
from masked_reliability.data.rows import EXACT, RIGHT, DataError, Faults
from masked_reliability.data.validation import checked_columns, numbered
from masked_reliability.tables.cells.causes import read_causes, read_flags
from masked_reliability.tables.cells.dates import ages
from masked_reliability.tables.cells.numbers import Numbers
from masked_reliability.tables.cells.statuses import from_ends, read_status, status_from_causes
from masked_reliability.tables.files.sources import open_table
from masked_reliability.tables.layout.roles import Roles, assign_roles, find_column, unused_column
from masked_reliability.tables.table import Table, distinct
from masked_reliability.tables.vocabulary import FAILED, MISSING, NOT_DATA, clean, phrase

Names = str | Sequence[str]
_NUMERIC_ROLES = ("time", "lower", "upper", "count", "entry")


def read_data(
    source: Any,
    *,
    time: str | None = None,
    status: str | None = None,
    cause: str | None = None,
    count: str | None = None,
    entry: str | None = None,
    lower: str | None = None,
    upper: str | None = None,
    dates: Sequence[str] | None = None,
    codes: Mapping[Any, str] | None = None,
    components: Sequence[str] | None = None,
    covariates: Names = (),
    ignore: Names = (),
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    cause_separator: str | None = None,
) -> Data:
    """Read and validate lifetime records. ``data.reading`` says how the table was understood.

    The canonical columns are ``t``, ``omega``, ``t_upper``, ``x1`` to ``xm``, ``count`` and
    ``entry``, and the usual other layouts are recognised. Options are needed only where a table
    has two readings, and then the error names the one to pass.

    Parameters
    ----------
    source : path, open file or DataFrame
        Delimited text, gzipped or not, or an .xlsx workbook.
    time, status, cause, count, entry, lower, upper : str, optional
        The header of the column with that role. ``lower`` and ``upper`` are an interval's ends.
    dates : (str, str), optional
        Two columns of dates; the age is the days from the first to the second.
    codes : mapping, optional
        What status codes mean, such as ``{0: "exact", 1: "right"}``.
    components : sequence of str, optional
        The components in order, including any that never failed. By default, alphabetical.
    covariates, ignore : sequence of str
        Columns that have no role, whatever they look like: to keep as numbers, or to leave out.
        Other numeric columns are kept as covariates anyway.
    sheet : str or int, optional
    encoding, separator, decimal : str, optional
    dayfirst : bool, optional
    cause_separator : str, optional
        What joins several candidates in one cell; ``""`` for nothing.

    Raises
    ------
    DataError
        Naming the row, column, value and remedy, for the first several bad rows.

    Examples
    --------
    >>> import pandas as pd, masked_reliability as mr
    >>> log = {"Hours": [9, 12, 30], "Status": list("FFS"), "Cause": ["seal", "seal|pump", ""]}
    >>> mr.read_data(pd.DataFrame(log))
    Data(3 rows, 3 units: 2 exact, 1 right; components pump, seal)
    """
    if isinstance(source, Data):
        source = source.to_frame()
    options = {"time": time, "status": status, "cause": cause, "count": count, "entry": entry}
    options |= {"lower": lower, "upper": upper}
    given = {role: name for role, name in options.items() if name is not None}
    dated, kept, ignored, names = map(_listed, (dates, covariates, ignore, components))
    if dates is not None and (len(dated) != 2 or given.keys() & {"time", "lower", "upper"}):
        raise DataError(
            "dates takes two headers, (start, end), in place of time=, lower= and upper=."
        )
    if len({name.casefold() for name in names if name}) < len(names):
        raise DataError(f"components must be distinct names, not {names}.")

    table = open_table(source, [*map(clean, given.values()), *dated], sheet, encoding, separator)
    given = {role: find_column(table, name, role) for role, name in given.items()}
    dated, kept, ignored = (
        [find_column(table, name, option) for name in listed]
        for option, listed in (("dates", dated), ("covariates", kept), ("ignore", ignored))
    )
    roles = assign_roles(table, given, [*dated, *kept, *ignored], names, bool(dated))
    named = roles.named
    numbers = Numbers(
        table, [named[role] for role in _NUMERIC_ROLES if role in named] + kept, decimal
    )
    faults = Faults(table.rows, _headers(named, dated))
    values = {
        role: _required(numbers, named[role], faults) for role in _NUMERIC_ROLES if role in named
    }
    if dated:
        values["time"] = ages(table, (dated[0], dated[1]), dayfirst, faults)
    t, omega, t_upper = _times(table, named, values, codes, faults)

    failed = (omega != RIGHT) & (t_upper != np.inf if t_upper is not None else True)
    saved = source.attrs.get("components", ()) if isinstance(source, pd.DataFrame) else ()
    names = names or (list(saved) if len(saved) == len(roles.flags) else [])
    sets, labels = _candidates(table, roles, failed, names, cause_separator, faults)
    extra = {header: _required(numbers, header, faults) for header in kept}
    extra |= _covariates(numbers, roles.others)
    if "count" in values:
        fraction = np.isfinite(values["count"]) & (values["count"] != np.round(values["count"]))
        table.notes += ["Some counts are fractions, and act as weights."] * bool(fraction.any())
    counts, entries = values.get("count"), values.get("entry")
    fields = checked_columns(t, omega, t_upper, sets, counts, entries, extra, labels, faults)
    return Data(**fields, reading=_reading(table, roles, dated, list(extra), ignored, labels))


def _listed(names: Names | None) -> list[str]:
    return [
        clean(name)
        for name in ([names] if isinstance(names, str) else () if names is None else names)
    ]


def _headers(named: dict[str, str], dated: list[str]) -> dict[str, str]:
    """Return the table's own header for each canonical column."""
    times = [named[role] for role in ("lower", "time", "upper") if role in named] or dated[1:]
    return named | {"t": times[0]} | ({"t_upper": times[1]} if len(times) > 1 else {})


def _required(numbers: Numbers, header: str, faults: Faults) -> np.ndarray:
    values, bad = numbers.read(header)
    remedy = (
        f"write a plain number, with {numbers.decimal!r} as its decimal mark; or remove the row."
    )
    faults.add(bad, header, numbers.table.columns[header], remedy)
    return values


def _times(
    table: Table,
    named: dict[str, str],
    values: dict[str, np.ndarray],
    codes: Mapping[Any, str] | None,
    faults: Faults,
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    ends = [values[role] for role in ("lower", "time", "upper") if role in values]
    types = None
    if "status" in named:
        types = read_status(table.columns[named["status"]], named["status"], codes, faults)
    elif "cause" in named and len(ends) == 1:
        types = status_from_causes(table.columns[named["cause"]], named["cause"], codes, faults)
    elif codes:
        raise DataError("codes= was given, but no status column was found. Name it in status=.")
    elif len(ends) == 1:
        table.notes.append("There is no status column, so every row is a failure.")
    if len(ends) == 2:
        main = "" if "time" not in values else "upper" if "lower" in values else "lower"
        return from_ends(ends[0], ends[1], types, main, faults)
    omega = (
        np.full(len(ends[0]), EXACT) if types is None else np.where(types == FAILED, EXACT, types)
    )
    return ends[0], omega, None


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
        if worded and (_filled(column) == failed).all():
            raise DataError(unused_column(header, "cause"))
    if names:
        raise DataError("components= was given, but no cause column was found. Name it in cause=.")
    return None, ()


def _filled(column: pd.Series) -> np.ndarray:
    which, texts = distinct(column)
    return np.array([text.casefold() not in MISSING for text in texts])[which]


def _covariates(numbers: Numbers, headers: list[str]) -> dict[str, np.ndarray]:
    """Return the further columns that hold only numbers, each read by the marks that it shows."""
    found = {}
    for header in headers:
        column = numbers.table.columns[header]
        if header.startswith("(column ") or column.dtype.kind in "Mmc":
            continue
        sample = Table({header: column.head(50)}, separator=numbers.table.separator)
        if all(Numbers(sample, [], mark).read(header)[1].any() for mark in ".,"):
            continue
        alone = Table({header: column}, separator=numbers.table.separator)
        try:
            values, bad = Numbers(
                alone, [header], numbers.given or ("," if numbers.decimal == "," else None)
            ).read(header)
        except DataError:
            continue  # It is listed as unused, and naming it in covariates= reports why.
        if not bad.any() and not np.isnan(values).all():
            found[header] = values
    return found


def _reading(
    table: Table,
    roles: Roles,
    dated: list[str],
    extra: list[str],
    ignored: list[str],
    labels: tuple[str, ...],
) -> str:
    parts = [f"{role} from {header!r}" for role, header in roles.named.items()]
    parts += [f"age in days from {dated[0]!r} to {dated[1]!r}"] if dated else []
    parts += [f"candidates from {', '.join(roles.flags)}"] if roles.flags else []
    lines = [table.notes[0], f"Read {'; '.join(parts)}.", *table.notes[1:]]
    unused = [header for header in roles.others if header not in extra] + ignored
    for what, listed in (
        ("Components", labels),
        ("Kept as possible covariates", extra),
        ("Not used", unused),
    ):
        lines += [f"{what}: {', '.join(listed)}."] if listed else []
    return "\n".join(lines)


for _source in (pd.DataFrame, str, os.PathLike):
    as_data.register(_source, read_data)
