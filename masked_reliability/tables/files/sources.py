"""A table from a frame, a text file or a workbook."""

import gzip
import io
import os
import warnings
import zipfile
import zlib
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from masked_reliability.data.rows import DataError
from masked_reliability.tables.files.delimited import read_delimited
from masked_reliability.tables.limits import MAX_BYTES, MAX_COLUMNS, check_bytes, check_shape
from masked_reliability.tables.table import HEADER_WITHIN, Table, build_table, find_header


def open_table(
    source: Any,
    named: Sequence[str],
    sheet: str | int | None,
    encoding: str | None,
    separator: str | None,
) -> Table:
    """Read a source by what it holds, whatever its name says."""
    raw = None if isinstance(source, pd.DataFrame) else _content(source)
    if raw is not None and raw.startswith(b"PK\x03\x04"):
        return _read_workbook(raw, named, sheet)
    if sheet is not None:
        raise DataError("sheet= applies to a workbook, and this is not one. Leave it out.")
    if raw is None:
        return build_table(list(source.columns), source, ["A DataFrame; rows go by its index."])
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(
            "This is an old .xls or a protected workbook. Save it as plain .xlsx or CSV."
        )
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise DataError(f"The gzip file is damaged ({error}). Pack it again.") from error
        check_bytes(len(raw))
    return read_delimited(raw, named, encoding, separator)


def _content(source: Any) -> bytes:
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        check_bytes(path.stat().st_size)
        with path.open("rb") as file:
            raw = file.read() if path.is_file() else file.read(MAX_BYTES + 1)
    elif hasattr(source, "read"):
        raw = source.read(MAX_BYTES + 1)
    else:
        raise TypeError(
            f"read_data takes a path, an open file or a DataFrame, not {type(source).__name__}."
        )
    check_bytes(len(raw))
    return raw.encode() if isinstance(raw, str) else raw


def _read_workbook(raw: bytes, named: Sequence[str], sheet: str | int | None) -> Table:
    try:
        import openpyxl
    except ImportError as error:
        raise ImportError(
            "Reading a workbook needs openpyxl. Install the extra masked-reliability[excel], "
            "or run: pip install openpyxl"
        ) from error
    try:
        check_bytes(sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(raw)).infolist()))
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # about styles
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            for page in book.worksheets:
                page.reset_dimensions()  # Some programs record a wrong size.
            page, position = _choose_sheet(book.worksheets, named, sheet)
            rows = [row[: MAX_COLUMNS + 1] for row in page.iter_rows(values_only=True)]
    except DataError:
        raise
    except Exception as error:  # A damaged archive surfaces as any of a dozen errors.
        raise DataError(
            f"The file is not a readable .xlsx workbook ({error}). Save it again."
        ) from error
    if not rows:
        raise DataError(f"Sheet {page.title!r} is empty. Choose another with sheet=.")
    header, width = rows[position], max(map(len, rows[position:]))
    check_shape(len(rows), width)
    cells = [(*row, *[None] * (width - len(row))) for row in rows[position + 1 :]]
    body = pd.DataFrame(cells, range(position + 2, len(rows) + 1), range(width), object)
    body = body.infer_objects()
    note = f"Sheet {page.title!r} of a workbook, with the header in row {position + 1}."
    return build_table(header, body, [note], "cells")


def _choose_sheet(
    pages: list[Any], named: Sequence[str], sheet: str | int | None
) -> tuple[Any, int]:
    titles = [page.title for page in pages]
    if sheet is not None:
        if sheet not in titles and sheet not in range(len(titles)):
            raise DataError(f"The workbook has no sheet {sheet!r}. Pass one of {titles} as sheet=.")
        pages = [pages[titles.index(sheet) if isinstance(sheet, str) else sheet]]
    found = [
        (*find_header(list(islice(page.iter_rows(values_only=True), HEADER_WITHIN)), named), page)
        for page in pages
    ]
    likely = [option for option in found if option[0] >= 1] or [
        max(found, key=lambda option: option[0])
    ]
    if len(likely) > 1:
        raise DataError(
            f"Sheets {[option[2].title for option in likely]} hold data. Choose one with sheet=."
        )
    return likely[0][2], likely[0][1]
