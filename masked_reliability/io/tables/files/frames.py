"""Tables in memory, and the Parquet and Arrow files that hold them, as pandas frames."""

import io
from collections.abc import Mapping, Sequence
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from masked_reliability.data.rows import DataError
from masked_reliability.data.validation import unmasked
from masked_reliability.io.tables.cells.text import clean, phrase
from masked_reliability.io.tables.files.grids import build_table
from masked_reliability.io.tables.headings import Heading
from masked_reliability.io.tables.max_sizes import check_shape
from masked_reliability.io.tables.raw import RawTable
from masked_reliability.io.tables.vocabulary import HEADERS

_EXTRAS = {"openpyxl": "excel", "pyarrow": "parquet"}


@runtime_checkable
class ArrowStream(Protocol):
    """A table that offers the Arrow C stream interface, as those of polars and pyarrow do."""

    def __arrow_c_stream__(self, requested_schema: object = None) -> object: ...


def require(module: str, purpose: str) -> ModuleType:
    """Import an optional module, or say which extra of this package installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}. Install the extra masked-reliability[{_EXTRAS[package]}], "
            f"or run: pip install {package}"
        ) from error


def as_frame(source: object) -> pd.DataFrame:
    """Return a frame, a mapping of columns or a lone column of times as a pandas frame."""
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(source, pd.Series):
        by_time = any(Heading(clean(name)).is_timed for name in source.index.names)
        if source.name is None and source.dtype.kind in "iu" and by_time:  # groupby(...).size()
            return source.reset_index(name="count")
        return source.to_frame(source.name if isinstance(source.name, str) else "t")
    library = type(source).__module__.partition(".")[0]
    if library == "polars":
        return _from_polars(source)
    if isinstance(source, ArrowStream) and not hasattr(source, "type"):  # An array has a type.
        return require("pyarrow", "Reading an Arrow table").table(source).to_pandas()
    listed = isinstance(source, list | tuple)
    first = source[0] if isinstance(source, list | tuple) and source else None
    if isinstance(source, Mapping) or isinstance(first, Mapping):
        try:
            return pd.DataFrame(source)
        except ValueError as error:
            raise DataError(f"These are not columns of one length ({error}).") from error
    if listed or hasattr(source, "__array__"):
        array = np.asarray(unmasked(source), object if listed else None)
        if array.dtype.names:
            return pd.DataFrame(source if isinstance(source, np.ma.MaskedArray) else array)
        if array.ndim == 1 or array.shape[1:] == (1,):
            return pd.DataFrame({"t": array.ravel()}).infer_objects()
        raise DataError(
            f"An array of shape {array.shape} does not say what its columns are. Name them, as in "
            "pandas.DataFrame(array, columns=['t', 'failed']), or use mr.Data.from_arrays."
        )
    raise TypeError(
        "read_data takes a path, an open file, a pandas, polars or Arrow table, or a column of "
        f"times, not {type(source).__name__}."
    )


def _from_polars(source: Any) -> pd.DataFrame:
    """Convert a polars frame or series to pandas, without the pyarrow that ``to_pandas`` needs."""
    if hasattr(source, "collect"):
        source = source.collect()
    columns = source.get_columns() if hasattr(source, "get_columns") else [source]
    cells = {}
    for column in columns:
        values = column.to_list() if column.dtype.is_nested() else column.to_numpy()
        if type(column.dtype).__name__ == "Enum":
            values = pd.Categorical(values, column.dtype.categories.to_list())
        cells[column.name or "t"] = values
    return pd.DataFrame(cells)


def read_columnar(raw: bytes) -> pd.DataFrame | None:
    """Return the frame in a Parquet or an Arrow (Feather) file; None if it is neither."""
    parquet = raw.startswith(b"PAR1") and b"\0" in raw
    if not parquet and not raw.startswith(b"ARROW1\0\0"):
        return None
    name = "a Parquet file" if parquet else "an Arrow file"
    try:
        library = require("pyarrow.parquet" if parquet else "pyarrow.ipc", f"Reading {name}")
    except ImportError:
        if not find_spec("polars"):
            raise
        library = import_module("polars")
    file = io.BytesIO(raw)
    try:
        if library.__name__ == "polars":
            return _from_polars(library.read_parquet(file) if parquet else library.read_ipc(file))
        if not parquet:
            return library.open_file(file).read_pandas()
        opened = library.ParquetFile(file)
        check_shape(opened.metadata.num_rows, opened.metadata.num_columns)
        return opened.read(use_threads=False).to_pandas()
    except DataError:
        raise
    except Exception as error:  # Each library has errors of its own.
        raise DataError(f"This is {name}, but a damaged one ({error}). Write it again.") from error


def frame_table(frame: pd.DataFrame, named: Sequence[str]) -> RawTable:
    """Return a data frame as a `RawTable`.

    An index level becomes a column if it is among the headers ``named`` by the caller, or gives a
    time, status or cause that no column does.
    """
    headers = {phrase(clean(header)) for header in frame.columns}
    for level, name in enumerate(frame.index.names):
        roles = [HEADERS[role] for role in ("time", "status", "cause")]
        needed = any(phrase(clean(name)) in known and not headers & known for known in roles)
        values = frame.index.get_level_values(level)
        asked = name is not None and clean(name) in named and phrase(clean(name)) not in headers
        if asked or (needed and values.dtype.kind != "M"):
            frame = frame.assign(**{str(name): values})
    return build_table(list(frame.columns), frame, ["A DataFrame; rows go by its index."])
