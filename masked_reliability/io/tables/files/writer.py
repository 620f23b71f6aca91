"""Frames as files, in which a spreadsheet cannot take text for a formula."""

import gzip
import io
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from masked_reliability.data.columns import BY_COMPONENT
from masked_reliability.data.records import Data
from masked_reliability.io.atomic import write_atomically
from masked_reliability.io.tables.files.frames import require
from masked_reliability.io.tables.names import COMPONENT_NAMES

_NEEDS = {".xlsx": "openpyxl", ".parquet": "pyarrow"}
_TEXT = ("", ".csv", ".tsv", ".tab", ".txt", ".text", ".dat", ".data", ".out", ".log", ".tmp")
_SHEET_ROWS = 1 << 20


def with_named_causes(data: Data) -> pd.DataFrame:
    """Return the records with the components' names in place of their numbers."""
    if any(mark in name for name in data.components for mark in "|;"):
        raise ValueError("A name cannot hold '|' or ';', which join causes in a file. Change it.")
    frame = data.to_frame().drop(columns=COMPONENT_NAMES, errors="ignore")
    names = list(enumerate(data.components, 1))
    headers = {f"{field}{j}": f"{field}[{name}]" for field in BY_COMPONENT[1:] for j, name in names}
    frame = frame.rename(columns={a: b for a, b in headers.items() if a not in data.covariates})
    if data.diagnosis is not None:
        frame["diagnosis"] = np.array(["", *data.components])[np.asarray(data.diagnosis)]
    if data.candidates is None:
        return frame
    sets, which = np.unique(data.candidates, axis=0, return_inverse=True)
    cells = np.array(["|".join(np.array(data.components)[members]) for members in sets])
    flags = [f"x{j + 1}" for j in range(len(data.components))]
    return frame.drop(columns=flags).assign(cause=cells[which.ravel()])


def _as_text(value: object) -> object:
    risky = isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@")
    return f"'{value}" if risky else value


def to_csv(frame: pd.DataFrame) -> str:
    """Return the frame without its index. An apostrophe marks text that looks like a formula."""
    safe = frame.apply(lambda c: c if pd.api.types.is_numeric_dtype(c) else c.map(_as_text))
    return safe.rename(columns=_as_text).to_csv(index=False, lineterminator="\n")


def check_format(path: Path) -> None:
    """Refuse, before any work, a name that promises a format which cannot be written."""
    ending = path.suffix.lower()
    if ending in _NEEDS:
        require(_NEEDS[ending], f"Writing {ending}")
        return
    if ending == ".gz":
        ending = Path(path.stem).suffix.lower()
    if ending not in _TEXT and not ending[1].isdigit():  # as in shape-1.5
        raise ValueError(
            f"Cannot write a table as {ending}. End the name in .csv, .csv.gz, .xlsx or .parquet."
        )


def write_table(frame: pd.DataFrame, path: Path) -> None:
    """Write the frame without its index, in the format that the name's ending promises."""
    ending = path.suffix.lower()
    if ending == ".xlsx":
        content = workbook({"Data": frame})
    elif ending == ".parquet":
        plain = frame.apply(lambda c: c.map(_plain) if c.dtype == object else c)
        content = plain.to_parquet(index=False)
    else:
        content = to_csv(frame).encode()
    write_atomically(path, gzip.compress(content, mtime=0) if ending == ".gz" else content)


def _plain(value: object) -> object:
    """Return a number, a boolean or None as it is, and any other object as text."""
    return value if value is None or isinstance(value, int | float) else str(value)


def workbook(sheets: Mapping[str, pd.DataFrame]) -> bytes:
    """Return a workbook with a sheet for each frame."""
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    if max(map(len, sheets.values())) >= _SHEET_ROWS:
        raise ValueError(f"A sheet holds {_SHEET_ROWS - 1:,} rows. Write .csv or .parquet.")
    book = openpyxl.Workbook(write_only=True)

    def cell(value: object) -> object:
        value = _plain(value)
        if isinstance(value, float) and not np.isfinite(value):
            return None if np.isnan(value) else str(value)
        if not isinstance(value, str):
            return value
        text = WriteOnlyCell(page, ILLEGAL_CHARACTERS_RE.sub(lambda c: ascii(c[0])[1:-1], value))
        text.data_type = "s"  # openpyxl makes a formula of text that starts with "=".
        return text

    for name, frame in sheets.items():
        page = book.create_sheet(name)
        for row in (frame.columns, *frame.itertuples(index=False)):
            page.append([cell(value) for value in row])
    book.save(file := io.BytesIO())
    return file.getvalue()
