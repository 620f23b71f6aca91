"""Normalising the text of cells and headers, so that different spellings compare equal."""

import re
import unicodedata
from functools import lru_cache

import numpy as np
import pandas as pd

_INVISIBLE = re.compile("[\u200b-\u200f\ufeff\x1a]")
# Quotes round a whole cell, or the apostrophe with which a spreadsheet marks text.
_QUOTED = re.compile(r"""^(?:=?"([^"]*)"|'([^']*)'?|'(?!.*'$)(.*))$""")
COLLECTIONS = (list, tuple, set, frozenset, np.ndarray)


def clean(cell: object) -> str:
    """Return a cell as text, without padding, enclosing quotes or invisible marks."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    text = "" if cell is None or cell != cell else str(cell)
    if not text.isprintable() or not text.isascii():
        text = _INVISIBLE.sub("", unicodedata.normalize("NFKC", text)).replace("\u2212", "-")
    if '"' in text or "'" in text:
        text = _QUOTED.sub(r"\1\2\3", text.strip())
    return " ".join(text.split())


@lru_cache(4096)
def phrase(text: str) -> str:
    """Return text as lower-case words, without punctuation or final brackets: "run time"."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", clean(text))
    text = re.sub(r"(?<=\S)\s*[(\[][^()\[\]]*[)\]]$", "", text)
    return " ".join(re.findall(r"[^\W_]+", text.casefold()))


def code_key(cell: object) -> str:
    """Return a status code in one spelling, in which 1, 1.0 and True are the same."""
    text = clean(cell).casefold()
    whole, mark, fraction = text.replace(",", ".").partition(".")
    text = whole if mark and whole.lstrip("-").isdigit() and not fraction.strip("0") else text
    return {"true": "1", "false": "0"}.get(text, text)


def alphabetical(name: str) -> list[str]:
    """Return the key that sorts names as people do, with 2 before 10."""
    parts = re.split(r"(\d+)", name.casefold())
    return [part.zfill(20) if part.isdigit() else part for part in parts]


def distinct(cells: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Return each cell's position among the distinct texts of a column, and those texts."""
    if cells.dtype in (bool, int) and (cells.min(), cells.max()) == (0, 1):  # its own positions
        return cells.to_numpy(np.intp), ["False", "True"] if cells.dtype == bool else ["0", "1"]
    try:
        codes, values = pd.factorize(cells)
    except TypeError:  # Sets and lists, as a frame may hold for candidates.
        codes, values = pd.factorize(cells.map(_joined))
    texts = [clean(_joined(value)) for value in values]
    if (codes < 0).any():
        return np.where(codes < 0, len(texts), codes), [*texts, ""]
    return codes, texts


def all_text(cells: pd.Series) -> str:
    """Return the cells that are text, joined by NULs, so that one search covers them all."""
    coded = isinstance(cells.dtype, pd.CategoricalDtype)
    values = np.asarray((cells.cat.categories if coded else cells).array, object).tolist()
    try:
        return "\0".join(values)
    except TypeError:
        return "\0".join([cell for cell in values if isinstance(cell, str)])


def _joined(cell: object) -> str | float:
    if isinstance(cell, COLLECTIONS):
        return "|".join(sorted(map(str, cell)))
    if cell is None or cell is pd.NA:
        return np.nan
    return cell if isinstance(cell, str | float) else str(cell)
