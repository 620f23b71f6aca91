"""Delimited text in any usual encoding and separator."""

import codecs
import csv
import io
import itertools
import re
import warnings
from collections.abc import Sequence

import pandas as pd

from masked_reliability.data.rows import DataError
from masked_reliability.tables.limits import check_shape
from masked_reliability.tables.table import HEADER_WITHIN, Table, build_table, find_header
from masked_reliability.tables.vocabulary import HEADERS, clean, phrase

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE = 1 << 18


def _as_utf8(raw: bytes, encoding: str | None) -> tuple[bytes, str]:
    """Return the text as UTF-8, and words for the encoding that it had."""
    if encoding is None and raw.isascii() and b"\0" not in raw[:200]:
        return raw, "ASCII"
    words = encoding = encoding or next(
        (name for mark, name in _MARKS if raw.startswith(mark)), None
    )
    if encoding is None and 4 * raw[:200].count(0) > len(raw[:200]):
        words = encoding = (
            "utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
        )
    try:
        text = raw.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise DataError(
                f"The file is not {encoding} text ({error}). Pass its encoding=."
            ) from error
        _check_not_mixed(raw)
        encoding = _code_page(raw)
        words = f"{encoding} (inferred: pass encoding= if names look wrong)"
        text = raw.decode(encoding, "replace")
    return text.lstrip("\ufeff").encode(errors="replace"), words or "UTF-8"


def _check_not_mixed(raw: bytes) -> None:
    """Refuse UTF-8 with stray bytes: any one reading would spell some name in two ways."""
    text = raw.decode(errors="replace")
    stray = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) > 5 * stray:
        row = text.count("\n", 0, text.index("\ufffd")) + 1
        raise DataError(
            f"The file is UTF-8 except for stray bytes, first in row {row}. Retype that text, or "
            "pass encoding= if the whole file is in another one."
        )


def _code_page(raw: bytes) -> str:
    from charset_normalizer import from_bytes

    lines = dict.fromkeys(line for line in raw[: 16 * _SAMPLE].splitlines() if not line.isascii())
    sample = b"\n".join(itertools.islice(lines, 500)) or raw
    # An accent here and there is Western European; detection needs whole words in another script.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        return "cp1252"
    usual = [
        "cp1252",
        "cp1251",
        "cp1250",
        "cp1253",
        "cp932",
        "gb18030",
        "big5",
        "cp949",
        "mac_roman",
        "cp850",
    ]
    best = from_bytes(sample, cp_isolation=usual).best()
    if best is None:
        raise DataError(
            "The file is not text in a usual encoding. Pass encoding=, or save it as UTF-8."
        )
    return best.encoding


def _first_rows(text: str, separator: str) -> tuple[list[list[str]], list[int]]:
    """Return the first rows, and the number of lines that end with each."""
    lines = text.split("\n")[: 4 * HEADER_WITHIN]
    reader = csv.reader(
        [line.strip() if separator == " " else line for line in lines],
        delimiter=separator,
        skipinitialspace=True,
    )
    rows, ends = [], []
    try:
        for row in itertools.islice(reader, HEADER_WITHIN):
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error:
        pass  # The full parse reports it, if this separator is the right one.
    return rows, ends


def _choose_separator(
    text: str, separators: Sequence[str], named: Sequence[str]
) -> tuple[str, int]:
    """Return the separator that shows the best header above rows as wide, and the header's row."""
    options = []
    for rank, separator in enumerate(separators):
        rows, _ = _first_rows(text, separator)
        score, position = find_header(rows, named)
        widths = [len(row) for row in rows[position:] if any(row)] or [0]
        agree = sum(abs(width - widths[0]) <= (width > 1) for width in widths[1:]) / max(
            len(widths) - 1, 1
        )
        # Splitting at spaces turns any title into a fine header, so it is the last resort.
        merit = score * (0.1 + agree) * (0.3 if separator == " " else 1)
        options.append((merit, -rank, separator, position))
    return max(options)[2:]


def read_delimited(
    raw: bytes, named: Sequence[str], encoding: str | None, separator: str | None
) -> Table:
    """Parse text into a table. ``named`` are headers that the caller has asked for."""
    raw, words = _as_utf8(raw, encoding)
    if b"\r" in raw:
        raw = (
            re.sub(rb"\r+\n|\r", b"\n", raw)
            if b"\r\r" in raw
            else raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        )
    if b"\0" in (raw := raw.rstrip(b"\0\x1a")):
        raise DataError("The file is not text. Save it as CSV or .xlsx, or pass its encoding=.")
    if separator is not None and (
        len(separator) != 1 or separator in '"\n\r' or not separator.isascii()
    ):
        raise DataError(f"separator must be one character, such as ';', not {separator!r}.")
    text = raw[:_SAMPLE].decode(errors="ignore")
    if declared := re.match(r'"?sep=([^"\n])"?\n', text):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    separator, position = _choose_separator(text, separator or list(_SEPARATORS), named)
    rows, ends = _first_rows(text, separator)
    if not rows or not any(map(clean, rows[position])):
        raise DataError("The file is empty. Give a header and at least one row below it.")
    header, below = rows[position], [row for row in rows[position + 1 :] if any(row)]
    if below and all(len(row) == len(header) + 1 for row in below) and _are_row_names(below):
        header = ["", *header]  # R's write.table gives its row names no header.
    width = max(map(len, [header, *below]))
    check_shape(raw.count(b"\n") - ends[position], width)

    # Elsewhere than in plain CSV, a point may group thousands, so numbers are judged as text.
    worded = HEADERS["cause"] | HEADERS["status"]
    kinds: dict[int, str] = {
        i: "category" if phrase(name) in worded else "str"
        for i, name in enumerate(header)
        if separator != "," or phrase(name) in worded or clean(name) in named
    }
    body = io.BytesIO(raw)
    for _ in range(ends[position]):
        body.readline()
    frame = _parse(body, separator, width, kinds, position + 1)
    title = f"; the {position} rows above it are taken as a title" * bool(position)
    marks = _SEPARATORS.get(separator, repr(separator))
    note = f"{words} text separated by {marks}, with the header in row {position + 1}{title}."
    return build_table(header, frame, [note], separator)


def _are_row_names(rows: list[list[str]]) -> bool:
    firsts = [row[0] for row in rows]
    if len(set(firsts)) < len(firsts) or not any(row[-1].strip() for row in rows):
        return False
    # Whole numbers must rise, or these may be the halves of numbers split at a decimal comma.
    numbers = [
        int(first) for first in firsts if first.isascii() and first.isdigit() and len(first) < 18
    ]
    return numbers == sorted(numbers)


def _parse(
    body: io.BytesIO, separator: str, width: int, kinds: dict[int, str], above: int
) -> pd.DataFrame:
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            frame = pd.read_csv(
                body,
                sep=r"\s+" if separator == " " else separator,
                header=None,
                names=range(width),
                dtype=kinds,
                skip_blank_lines=False,
                skipinitialspace=True,
                keep_default_na=False,
                na_values=[""],
            )
    except (ValueError, OverflowError) as error:
        if found := re.search(r"line (\d+), saw", str(error)):
            fault = f"Row {int(found[1]) + above} has more cells than the header. "
            fault += "Quote a cell that holds the separator."
        elif found := re.search(r"string starting at row (\d+)", str(error)):
            fault = f"A quotation mark in row {int(found[1]) + above + 1} is never closed. "
            fault += "Close or remove it."
        else:
            fault = (
                f"The rows below the header cannot be read ({error}). Save the file again as CSV."
            )
        raise DataError(fault) from error
    return frame.set_axis(pd.RangeIndex(above + 1, above + 1 + len(frame)))
