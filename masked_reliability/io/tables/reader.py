"""`read_data`: from a table in any usual layout to validated `Data`."""

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from masked_reliability.data.records import Data, as_data
from masked_reliability.data.rows import DataError
from masked_reliability.io.tables.attempts import read_table
from masked_reliability.io.tables.cells.text import clean
from masked_reliability.io.tables.files.frames import ArrowStream
from masked_reliability.io.tables.queries import Options
from masked_reliability.io.tables.raw import ROLES

Names = str | Sequence[str]


def read_data(
    source: object,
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
    failures: str | None = None,
    survivors: str | None = None,
    on_test: str | float | None = None,
    inspection: str | None = None,
    as_of: object = None,
    yearfirst: bool | None = None,
    time_unit: str | None = None,
    ignore_rows: Iterable[Hashable] = (),
    diagnosis: str | None = None,
    down: Names | Mapping[str, str] | None = None,
    failed_at: Names | Mapping[str, str] | None = None,
    long: Sequence[str] | None = None,
    right_truncation: str | float | None = None,
) -> Data:
    """Read and validate lifetime records. ``data.reading`` says how the table was understood.

    The canonical columns are ``t``, ``omega``, ``t_upper``, ``x1`` to ``xm``, ``count``,
    ``entry``, ``right_truncation``, ``diagnosis``, and ``down1``, ``after1``, ``by1`` and so on for
    each component. The usual other layouts are recognised. Options are needed only where a table
    has two readings, and then one message lists every question and the call that settles them.

    Parameters
    ----------
    source : path, open file, table or column
        Delimited text, gzipped or not; an .xlsx, Parquet or Arrow file; a pandas, polars or Arrow
        table; a mapping of columns; or a Series or array of failure times.
    time, status, cause, count, entry, lower, upper : str, optional
        The header of the column with that role. ``lower`` and ``upper`` are an interval's ends,
        and ``entry`` is the age at late entry (left truncation).
    right_truncation : str or number, optional
        The age by which a unit had to fail to be in the data: a column, or one age for all.
    dates : (str, str), optional
        Two columns of dates; the age is the days from the first to the second.
    codes : mapping, optional
        What status codes mean, such as ``{0: "exact", 1: "right"}``. It also takes words
        such as ``"runout"`` in a column of causes or remarks.
    components : sequence of str, optional
        The components in order, including any that never failed. By default, alphabetical.
    covariates, ignore : sequence of str
        Columns that have no role, whatever they look like: to keep, or to leave out. Other
        columns of numbers, or of a few names, are kept as possible covariates anyway.
    sheet : str or int, optional
        The workbook's sheet, by its name or its position from 0.
    encoding, separator, decimal : str, optional
        The text's encoding, the mark between its cells, and the decimal mark of its numbers.
    dayfirst, yearfirst : bool, optional
        How to read a date such as 01/02/03.
    cause_separator : str, optional
        What joins several candidates in one cell; ``""`` for nothing.
    failures, survivors : str, optional
        In place of a status, columns that count those units at each time. If the table has no
        other time, they list those units' times.
    on_test : str or number, optional
        The column of units that each row's failures are among, or the number that began the test.
    inspection : {"once", "repeated", "continuous"}, optional
        Whether a failure happened by its time, since the time before, or at exactly its time.
    as_of : date or str, optional
        With ``dates``, when the units with no second date were last running; or a column of that.
    time_unit : str, optional
        Convert to this unit, such as ``"hours"``, from those that the table states.
    ignore_rows : sequence, optional
        Rows to leave out, by the numbers or index labels that messages give them.
    diagnosis : str, optional
        The column of causes that a second look confirmed, each a name or a number from 1.
    down : str, or sequence or mapping of str, optional
        One header: its cells list the parts found failed. A part not listed was working, ``none``
        says that all were, and a blank says nothing. A list of headers, or a mapping from parts to
        headers: each column holds one part's state, in words, or as a flag that is true if down.
    failed_at : sequence or mapping of str, optional
        A column for each part, with its own failure time. A blank is a part that had not failed.
    long : (str, str), optional
        The columns that name the unit and the part, in a table with a row for each pair. ``down``
        and ``failed_at`` then take one header each, which is needed only if it is not recognised.

    Raises
    ------
    DataError
        Naming the row, column, value and remedy, for the first several bad rows; or listing the
        readings, if none is the usual one.

    Warns
    -----
    DataWarning
        If the table was read in the usual way, but has another plausible reading.

    Examples
    --------
    >>> import pandas as pd, masked_reliability as mr
    >>> log = {"Hours": [9, 12, 30], "Status": list("FFS"), "Cause": ["seal", "seal|pump", ""]}
    >>> mr.read_data(pd.DataFrame(log))
    Data(3 rows, 3 units: 2 exact, 1 right; components pump, seal)
    """
    given = {name: value for name, value in locals().items() if name != "source"}
    return read_table(source, _checked(given))


def _checked(given: Options) -> Options:
    """Validate the options of `read_data`, and return those that are set as plain Python values.

    Messages print them, as part of a call that the user can copy.
    """
    options = {name: value for name, value in given.items() if value is not None}
    for name in options.keys() & {"dates", "covariates", "ignore", "components"}:
        names = options[name]
        options[name] = list(map(clean, [names] if isinstance(names, str) else names))
    rows = options.get("ignore_rows", ())
    options["ignore_rows"] = [rows] if np.isscalar(rows) else pd.Index(list(rows)).tolist()
    if "codes" in options:
        codes = dict(options["codes"]).items()
        options["codes"] = {k.item() if isinstance(k, np.generic) else k: v for k, v in codes}
    if "dates" in options:
        options["dates"] = tuple(options["dates"])
        if len(options["dates"]) != 2 or options.keys() & {"time", "lower", "upper"}:
            raise DataError(
                "dates takes two headers, (start, end), in place of time=, lower= and upper=."
            )
    for name in options.keys() & {"down", "failed_at", "long"}:
        if isinstance(names := options[name], Mapping):
            options[name] = {clean(part): clean(header) for part, header in names.items()}
        else:
            options[name] = clean(names) if isinstance(names, str) else list(map(clean, names))
    if "long" in options:
        pair = options["long"]
        if not isinstance(pair, list) or not len(pair) == len(set(pair)) == 2:
            raise DataError("long takes two headers, (unit, part), as in long=('Serial', 'Part').")
        options["long"] = tuple(pair)
        if not all(isinstance(options.get(name, ""), str) for name in ("down", "failed_at")):
            raise DataError("With long=, down= and failed_at= take one header each.")
    if "as_of" in options:
        options["as_of"] = clean(options["as_of"])
        if "dates" not in options:
            raise DataError("as_of= ends the ages that dates= gives. Pass dates= too.")
    names = options.get("components", [])
    if len({name.casefold() for name in names if name}) < len(names):
        raise DataError(f"components must be distinct names, not {names}.")
    if options.get("inspection", "once") not in ("once", "repeated", "continuous"):
        raise DataError("inspection must be 'once', 'repeated' or 'continuous'.")
    if options.get("decimal", ".") not in (".", ","):
        raise DataError(f"decimal must be '.' or ',', not {options['decimal']!r}.")
    for name in ("on_test", "right_truncation"):
        if not isinstance(number := options.get(name, ""), str):
            if not isinstance(number, Real) or not np.isfinite(float(number)):
                raise DataError(f"{name} must be a header or a finite number, not {number!r}.")
            options[name] = np.asarray(number).item()
    for name in options.keys() & set(ROLES) - {"on_test", "right_truncation"}:
        options[name] = clean(options[name])  # A frame's headers may be numbers.
    return {k: v for k, v in options.items() if not isinstance(v, list | dict) or v}


def _read_for_model(
    source: object, covariates: Sequence[str] = (), names: Sequence[str] = ()
) -> Data:
    return as_data(read_table(source, _checked({"covariates": covariates}), names), covariates)


for _source in (pd.DataFrame, pd.Series, dict, list, np.ndarray, ArrowStream, str, os.PathLike):
    as_data.register(_source, _read_for_model)
