"""Frames as CSV that a spreadsheet cannot take for formulas."""

from typing import Any

import pandas as pd


def _as_text(value: Any) -> Any:
    risky = isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@")
    return "'" + value if risky else value


def to_csv(frame: pd.DataFrame) -> str:
    """Return the frame without its index. A leading apostrophe marks text that looks like a formula."""
    safe = frame.apply(lambda c: c if pd.api.types.is_numeric_dtype(c) else c.map(_as_text))
    return safe.rename(columns=_as_text).to_csv(index=False, lineterminator="\n")
