"""A table from a sheet of an .xlsx workbook."""

import io
import warnings
import zipfile
from collections.abc import Sequence
from itertools import islice
from typing import Any

import pandas as pd

from masked_reliability.data.rows import DataError
from masked_reliability.io.tables.doubts import Doubt, choice
from masked_reliability.io.tables.limits import MAX_COLUMNS, check_bytes, check_shape
from masked_reliability.io.tables.table import HEADER_WITHIN, Table, build_table, find_header


def read_workbook(raw: bytes, named: Sequence[str], sheet: str | int | None) -> Table:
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
    return build_table(header, body, [note], "cells", rows[:position])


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
        titles = [option[2].title for option in likely]
        raise Doubt(
            f"Sheets {titles} hold data.",
            [choice(f"the records are in {title!r}", sheet=title) for title in titles],
        )
    return likely[0][2], likely[0][1]
