"""The causes that a second look found, by name or by number."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from masked_reliability.io.tables.table import distinct
from masked_reliability.io.tables.vocabulary import MISSING, UNKNOWN_CAUSE, UNRESOLVED, code_key

STRANGE = -1  # A cell that names no component.


def _key(text: str) -> str:
    """Return a cell in one spelling, which is empty if it says nothing."""
    key = code_key(text).rstrip(".")
    return "" if key in MISSING | UNKNOWN_CAUSE | UNRESOLVED else key


def diagnosed_names(column: pd.Series) -> list[str]:
    """Return the names in a column; none if it holds only numbers."""
    names = {_key(text): text.rstrip(".") for text in reversed(distinct(column)[1]) if _key(text)}
    return [] if all(map(str.isdigit, names)) else list(names.values())


def read_diagnoses(column: pd.Series, names: Sequence[str], m: int, by_place: bool) -> np.ndarray:
    """Return each row's component as a number from 1 to ``m``, 0 for none, or `STRANGE`.

    Where names are digits, they come before places unless ``by_place``.
    """
    which, texts = distinct(column)
    places = {str(j + 1): j + 1 for j in range(m)}
    known = {code_key(name): j + 1 for j, name in enumerate(names)}
    if by_place or not any(map(str.isdigit, known)):
        known |= places
    # Beside true blanks, a 0 would be a component counted from 0.
    known = {"": 0} | ({"0": 0} if all(map(_key, texts)) else {}) | known
    return np.array([known.get(code_key(t), known.get(_key(t), STRANGE)) for t in texts])[which]
