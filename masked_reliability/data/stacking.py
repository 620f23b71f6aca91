"""One column of several data sets, padded to one length and stacked."""

from collections.abc import Sequence

import numpy as np

from masked_reliability.arrays import AnyArray
from masked_reliability.data.categories import Categories
from masked_reliability.data.rows import DataError
from masked_reliability.data.validation import array_module


def stacked(columns: Sequence[AnyArray]) -> AnyArray:
    """Stack columns along a new first axis, padding shorter ones with copies of their last row.

    A real row, unlike zeros, keeps the padding's terms in the log-likelihood finite.
    """
    xp, rows = array_module(columns), np.arange(max(map(len, columns)))
    return xp.stack([xp.asarray(column)[np.minimum(rows, len(column) - 1)] for column in columns])


def stacked_categories(columns: Sequence[Categories]) -> Categories:
    """Stack categorical columns under the union of their levels."""
    levels = list(dict.fromkeys(level for column in columns for level in column.levels))
    if all(list(column.levels) == sorted(column.levels) for column in columns):
        levels.sort()
    return Categories(stacked([column.recoded(levels).codes for column in columns]), tuple(levels))


def stacked_covariate(name: str, columns: Sequence[AnyArray | Categories]) -> AnyArray | Categories:
    """Stack a covariate that holds numbers in every data set, or categories in every one."""
    numbers = [column for column in columns if not isinstance(column, Categories)]
    coded = [column for column in columns if isinstance(column, Categories)]
    if numbers and coded:
        raise DataError(f"{name!r} holds numbers in one data set and categories in another.")
    return stacked_categories(coded) if coded else stacked(numbers)
