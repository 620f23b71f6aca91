"""Covariates that hold names, and not numbers."""

import numpy as np
import pandas as pd

from masked_reliability.data.categories import Categories
from masked_reliability.io.tables.table import distinct
from masked_reliability.io.tables.vocabulary import MISSING

_GAPS = MISSING - {"none", "nil"}  # A coating may well be "none".


def read_levels(column: pd.Series) -> Categories:
    """Return a column's levels, sorted or in a categorical's own order."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return Categories.of(column)
    which, texts = distinct(column)
    levels = sorted({text for text in texts if text.casefold() not in _GAPS})
    return Categories(np.asarray(which), tuple(texts)).recoded(levels)
