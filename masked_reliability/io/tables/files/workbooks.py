"""A table from a sheet of an .xlsx workbook."""

import io
import warnings
import zipfile
from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from masked_reliability.data.rows import DataError
from masked_reliability.io.tables.files.frames import require
from masked_reliability.io.tables.files.grids import build_table, find_header
from masked_reliability.io.tables.max_sizes import MAX_COLUMNS, check_bytes, check_shape
from masked_reliability.io.tables.queries import Choice, Query
from masked_reliability.io.tables.raw import RawTable

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet


def read_workbook(raw: bytes, named: Sequence[str], sheet: str | int | None) -> RawTable:
    """Return the cells of ``sheet``, or else of the one sheet that holds data."""
    openpyxl = require("openpyxl", "Reading a workbook")
    try:
        check_bytes(sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(raw)).infolist()))
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # about styles
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            for page in book.worksheets:
                page.reset_dimensions()  # Some programs record a wrong size.
            page = _choose_sheet(book.worksheets, named, sheet)
            rows = [row[: MAX_COLUMNS + 1] for row in page.iter_rows(values_only=True)]
    except DataError:
        raise
    except Exception as error:  # A damaged archive surfaces as any of a dozen errors.
        fault = f"The file is not a readable .xlsx workbook ({error}). Save it again."
        raise DataError(fault) from error
    if not rows:
        raise DataError(f"Sheet {page.title!r} is empty. Choose another with sheet=.")
    _, position = find_header(rows, named)
    header, width = rows[position], max(map(len, rows[position:]))
    check_shape(len(rows), width)
    cells = [(*row, *[None] * (width - len(row))) for row in rows[position + 1 :]]
    body = pd.DataFrame(cells, range(position + 2, len(rows) + 1), range(width), object)
    body = body.infer_objects()
    note = f"Sheet {page.title!r} of a workbook, with the header in row {position + 1}."
    return build_table(header, body, [note], "cells", rows[:position])


def _choose_sheet(
    pages: list["Worksheet"], named: Sequence[str], sheet: str | int | None
) -> "Worksheet":
    titles = [page.title for page in pages]
    if sheet is not None:
        if sheet not in titles and sheet not in range(len(titles)):
            raise DataError(f"The workbook has no sheet {sheet!r}. Pass one of {titles} as sheet=.")
        pages = [pages[titles.index(sheet) if isinstance(sheet, str) else sheet]]
    scores = [find_header(page.iter_rows(values_only=True), named)[0] for page in pages]
    titles = [page.title for page, score in zip(pages, scores, strict=True) if score >= 1]
    if len(titles) > 1:
        choices = [Choice(f"the records are in {title!r}", sheet=title) for title in titles]
        raise Query(f"Sheets {titles} hold data.", *choices)
    return pages[scores.index(max(scores))]
