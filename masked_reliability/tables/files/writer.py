"""Frames as CSV that a spreadsheet cannot take for formulas."""

from typing import Any

import numpy as np
import pandas as pd

from masked_reliability.data.records import Data


def with_named_causes(data: Data) -> pd.DataFrame:
    """Return the records with one column of named causes in place of the candidate flags."""
    if any(mark in name for name in data.components for mark in "|;"):
        raise ValueError("A name cannot hold '|' or ';', which join causes in a file. Change it.")
    sets, which = np.unique(data.candidates, axis=0, return_inverse=True)
    cells = np.array(["|".join(np.array(data.components)[members]) for members in sets])
    flags = [f"x{j + 1}" for j in range(len(data.components))]
    return data.to_frame().drop(columns=flags).assign(cause=cells[which.ravel()])


def _as_text(value: Any) -> Any:
    risky = isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@")
    return "'" + value if risky else value


def to_csv(frame: pd.DataFrame) -> str:
    """Return the frame without its index. An apostrophe marks text that looks like a formula."""
    safe = frame.apply(lambda c: c if pd.api.types.is_numeric_dtype(c) else c.map(_as_text))
    return safe.rename(columns=_as_text).to_csv(index=False, lineterminator="\n")
