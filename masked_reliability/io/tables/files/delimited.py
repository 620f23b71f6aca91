"""Delimited text with any usual separator."""

import csv
import io
import itertools
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from masked_reliability.data.rows import DataError
from masked_reliability.io.tables.cells.text import clean, phrase
from masked_reliability.io.tables.files.encodings import as_utf8
from masked_reliability.io.tables.files.grids import HEADER_WITHIN, build_table, find_header
from masked_reliability.io.tables.max_sizes import check_shape
from masked_reliability.io.tables.queries import Choice, Options, Query
from masked_reliability.io.tables.raw import RawTable
from masked_reliability.io.tables.vocabulary import HEADERS

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_SAMPLE = 1 << 18
# Before version 3.1, pandas's default parser can lose a number's last digits.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EVERY_DIGIT = {"float_precision": "round_trip"} if _OLD_PANDAS else {}


def _first_rows(text: str, separator: str) -> tuple[list[list[str]], list[int]]:
    """Return the text's first rows as lists of cells, and the line number at which each ends."""
    lines = text.split("\n", 4 * HEADER_WITHIN)[: 4 * HEADER_WITHIN]
    lines = [line.strip() for line in lines] if separator == " " else lines
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows, ends = [], []
    with suppress(csv.Error):  # The full parse reports it, if this separator is the right one.
        for row in itertools.islice(reader, HEADER_WITHIN):
            rows.append(row)
            ends.append(reader.line_num)
    return rows, ends


def _choose_separator(
    text: str, separators: Sequence[str], named: Sequence[str]
) -> tuple[str, int]:
    """Return the likeliest separator of cells, and the position of the header's row.

    It gives the most recognisable header, above rows with about as many cells as the header has.
    """
    options = []
    absent = [mark for mark in separators if mark not in text]  # All of these give one column.
    for rank, separator in enumerate(mark for mark in separators if mark not in absent[1:]):
        rows, _ = _first_rows(text, separator)
        score, position = find_header(rows, named)
        widths = [len(row) for row in rows[position:] if any(row)] or [0]
        agree = np.mean([abs(w - widths[0]) <= (w > 1) for w in widths[1:]] or [False])
        # Splitting at spaces turns any title into a fine header, so it is the last resort.
        merit = score * (0.33 * agree if separator == " " else 0.1 + agree)
        options.append((merit, -rank, separator, position))
    return max(options)[2:]


def read_delimited(raw: bytes, named: Sequence[str], options: Options) -> RawTable:
    """Parse text into a table. ``named`` are headers that the caller has asked for."""
    queries: list[Query] = []
    separator = options.get("separator")
    raw, words = as_utf8(raw, options.get("encoding"), queries)
    if b"\r" in raw:
        raw = re.sub(rb"\r+\n", b"\n", raw) if b"\r\r\n" in raw else raw.replace(b"\r\n", b"\n")
        raw = raw.replace(b"\r", b"\n")
    if b"\0" in (raw := raw.rstrip(b"\0\x1a")):
        raise DataError("The file is not text. Save it as CSV or .xlsx, or pass its encoding=.")
    if separator is not None and not re.fullmatch(r'(?!["\n\r])[\0-\x7f]', separator):
        raise DataError(f"separator must be one character, such as ';', not {separator!r}.")
    text = raw[:_SAMPLE].decode(errors="ignore")
    if declared := re.match(r'"?sep=([^"\n])"?\n', text):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    stated = separator is not None
    separator, position = _choose_separator(text, separator or list(_SEPARATORS), named)
    rows, ends = _first_rows(text, separator)
    if not rows or not any(map(clean, rows[position])):
        raise DataError("The file is empty. Give a header and at least one row below it.")
    header, below = rows[position], [row for row in rows[position + 1 :] if any(row)]
    if separator == "\t" and not stated and _is_lined_up(header, below, queries):
        merged = re.sub(rb"(?m)^\t+|(?<=\t)[ \t]+", b"", raw)
        table = read_delimited(merged, named, options | {"separator": "\t", "encoding": "utf-8"})
        table.notes[0] = table.notes[0].replace("utf-8", words).replace("tabs", "runs of tabs")
        return replace(table, queries=queries)
    numbered = _have_row_names(below, len(header))
    if separator == "," and not stated:
        lines = [line.strip() for line in text.split("\n", ends[-1])[ends[position] : ends[-1]]]
        if _commas_are_in_numbers(header, lines, numbered, options, queries):
            separator, numbered = ";", False
            below = [row[:1] for row in below]
    if numbered:
        header = ["", *header]  # R's write.table gives its row names no header.
    width = max(map(len, [header, *below]))
    check_shape(raw.count(b"\n") - ends[position], width)

    # Elsewhere than in plain CSV, a point may group thousands, so numbers are judged as text.
    worded = HEADERS["cause"] | HEADERS["status"]
    kinds: dict[int, str] = {
        i: "category" if phrase(name) in worded else "object"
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
    return replace(build_table(header, frame, [note], separator, rows[:position]), queries=queries)


def _is_lined_up(header: list[str], rows: list[list[str]], queries: list[Query]) -> bool:
    """Say whether tabs were doubled to line up the columns, so that cells lie under no header."""
    headed = {i for i, cell in enumerate(header) if cell.strip()}
    filled = [{i for i, cell in enumerate(row) if cell.strip()} for row in rows]
    if all(cells <= headed for cells in filled) or max(map(len, filled)) > len(headed):
        return False
    if min(map(len, filled)) < len(headed):
        text = "Runs of tabs were read as one, so a row with too few cells lacks its last ones. "
        text += "If it lacks others, write NA in them; if each tab counts, pass separator='\\t'."
        queries.append(Query(text))
    return True


def _commas_are_in_numbers(
    header: list[str], lines: list[str], numbered: bool, options: Options, queries: list[Query]
) -> bool:
    """Say whether the text is one column of numbers such as 12,5, and not two columns.

    ``numbered`` says that the first cells could be row names, which R writes with no header.
    """
    lines = [line for line in lines if line]
    lone = len(header) == 1 and all(re.fullmatch(r"[<>]?[\d., ]+[^,\"]*", line) for line in lines)
    lone = lone and any(re.search(r"\d,\d", line) for line in lines)
    count_up = all(line.startswith(f"{i + 1},") for i, line in enumerate(lines))
    if lone and (options.get("decimal") or not (numbered and count_up)):
        return True
    if not (numbered and all(re.match(r"\d+,\d+(,|$)", line) for line in lines)):
        return False
    names = Choice("the first number only names the row", separator=",")
    text = f"A row such as {lines[0]!r} was read as a row name and then values, but "
    if lone:
        whole = Choice("the comma is a decimal mark", decimal=",")
        grouped = Choice("the comma groups thousands", decimal=".")
        threes = all(re.fullmatch(r"\d+,\d{3}", line) for line in lines)
        choices = [whole, *[grouped] * threes, names]
        queries.append(Query(f"{text}it may be one number of {clean(header[0])!r}.", *choices))
    elif options.get("decimal") == "," or not count_up:
        text += "its first comma may lie within a number. If it does, quote such numbers."
        queries.append(Query(text, names))
    return False


def _have_row_names(rows: list[list[str]], headers: int) -> bool:
    """Say whether each row starts with a name of its own, beyond the cells that have a header."""
    firsts = [row[0] for row in rows if len(row) == headers + 1]
    if len(set(firsts)) < len(rows) or not any(row[-1].strip() for row in rows):
        return False
    # Whole numbers must rise, or these may be the halves of numbers split at a decimal comma.
    numbers = [int(first) for first in firsts if re.fullmatch("[0-9]{1,17}", first)]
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
                **_EVERY_DIGIT,
            )
    except (ValueError, OverflowError) as error:
        fault = f"The rows below the header cannot be read ({error}). Save it again as CSV."
        if found := re.search(r"line (\d+), saw", str(error)):
            fault = f"Row {int(found[1]) + above} has more cells than the header. "
            fault += "Quote a cell that holds the separator."
        elif found := re.search(r"string starting at row (\d+)", str(error)):
            fault = f"A quotation mark in row {int(found[1]) + above + 1} is never closed. "
            fault += "Close or remove it."
        raise DataError(fault) from error
    return frame.set_axis(pd.RangeIndex(above + 1, above + 1 + len(frame)))
