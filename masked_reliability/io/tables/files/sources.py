"""Opening a file or a frame as a table. A file's format is recognised by content, not by name."""

import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from masked_reliability.data.rows import DataError
from masked_reliability.io.tables.files.delimited import read_delimited
from masked_reliability.io.tables.files.frames import as_frame, frame_table, read_columnar
from masked_reliability.io.tables.files.workbooks import read_workbook
from masked_reliability.io.tables.max_sizes import MAX_BYTES, check_bytes
from masked_reliability.io.tables.queries import Options
from masked_reliability.io.tables.raw import RawTable

_SAVE, _UNPACK = "Save it as plain .xlsx or CSV.", "Unpack it, and pass the table inside."
_LOAD = "Load it with {}, and pass the DataFrame."
# Formats that are not read, by their first bytes.
_FOREIGN = [
    (rb"\xd0\xcf\x11\xe0", "an old .xls or a protected workbook", _SAVE),
    (rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar", "an archive", _UNPACK),
    (rb"%PDF-", "a PDF document", "Copy its table to a spreadsheet, and save that as CSV."),
    (rb"\x89PNG|\xff\xd8\xff", "a picture", "Pass the table itself, as CSV or .xlsx."),
    (rb"RD[XA]\d\n|X\n\0\0\0", "an R data file (.rds or .RData)", "Export it with write.csv."),
    (rb"SQLite format 3", "an SQLite database", _LOAD.format("pandas.read_sql")),
    (rb"\x89HDF", "an HDF5 file", _LOAD.format("pandas.read_hdf")),
    (rb"MATLAB \d\.\d MAT", "a MATLAB file", "Export it with writetable."),
    (rb"\x93NUMPY", "a NumPy file", "Load it with numpy.load, and pass the array."),
    (rb"\x80[\x02-\x05]", "a Python pickle", "Export the table with to_csv."),
    (rb"<stata_dta>|[q-s][\x01\x02]\x01\0", "a Stata file", _LOAD.format("pandas.read_stata")),
    (rb"\$FL[23]@", "an SPSS file", _LOAD.format("pandas.read_spss")),
    (rb"\0{12}\xc2\xea\x81|HEADER RECORD\*", "a SAS file", _LOAD.format("pandas.read_sas")),
    (rb'\s*(\[\s*)?\{\s*"[^"]*"\s*:', "JSON", _LOAD.format("pandas.read_json")),
    (rb"(?i:\s*<(\?xml|!doctype|html|table))", "HTML or XML", _SAVE),
]
_ZIPPED = {
    "content.xml": ("an OpenDocument (.ods) file", _SAVE),
    "xl/workbook.bin": ("a binary .xlsb workbook", _SAVE),
    "Index/Document.iwa": ("an Apple Numbers file", _SAVE),
    "word/document.xml": ("a Word document", "Copy its table to a spreadsheet."),
}


def load(source: object) -> bytes | pd.DataFrame:
    """Return a file's unpacked bytes, or any other source as a frame."""
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        check_bytes(path.stat().st_size)
        with path.open("rb") as file:
            raw = file.read() if path.is_file() else file.read(MAX_BYTES + 1)
    elif callable(read := getattr(source, "read", None)):  # A frame may have a column "read".
        raw = read(MAX_BYTES + 1)
    else:
        return as_frame(source)
    check_bytes(len(raw))
    raw = raw.encode() if isinstance(raw, str) else raw
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise DataError(f"The gzip file is damaged ({error}). Pack it again.") from error
        check_bytes(len(raw))
    _refuse_foreign(raw)
    frame = read_columnar(raw)
    return raw if frame is None else frame


def open_table(content: bytes | pd.DataFrame, named: Sequence[str], options: Options) -> RawTable:
    """Parse a workbook, text or frame as a `RawTable`. ``named`` are headers to look for."""
    if isinstance(content, bytes) and content.startswith(b"PK\x03\x04"):
        return read_workbook(content, named, options.get("sheet"))
    if "sheet" in options:
        raise DataError("sheet= applies to a workbook, and this is not one. Leave it out.")
    if isinstance(content, bytes):
        return read_delimited(content, named, options)
    return frame_table(content, named)


def _refuse_foreign(raw: bytes) -> None:
    found = [rest for start, *rest in _FOREIGN if re.match(start, raw[:512], re.DOTALL)]
    if raw.startswith(b"PK\x03\x04"):
        try:
            members = zipfile.ZipFile(io.BytesIO(raw)).namelist()
        except (zipfile.BadZipFile, ValueError, NotImplementedError):
            return  # It is reported as a damaged workbook.
        found = [list(_ZIPPED[name]) for name in members if name in _ZIPPED]
        found += [["a zip archive", _UNPACK]] * ("[Content_Types].xml" not in members)
    if found:
        raise DataError("This is {}, which is not read. {}".format(*found[0]))
