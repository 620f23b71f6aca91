"""Converting times from one unit to another, such as from days to hours."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np
import pandas as pd

from masked_reliability.data.records import Data, time_sources
from masked_reliability.data.rows import DataError
from masked_reliability.data.validation import is_duration
from masked_reliability.io.tables.cells.numbers import DAY, in_days
from masked_reliability.io.tables.queries import Choice, Query
from masked_reliability.io.tables.vocabulary import UNITS

T = TypeVar("T")

_SIZES: list[Mapping[str, float]] = [
    {"seconds": 1, "minutes": 60, "hours": 3600, "days": DAY, "weeks": 7 * DAY}
    | {"months": 365.25 / 12 * DAY, "years": 365.25 * DAY},
    {"km": 1, "miles": 1.609344},
    {"cycles": 1, "kilocycles": 1000},
]


def in_one_unit(
    times: list[tuple[str, np.ndarray, np.ndarray]], wanted: str | None, where: str
) -> list[np.ndarray]:
    """Convert columns of times to the unit ``wanted``, or ask for one if theirs differ.

    Each column comes as its header, its values and its units: one, of shape (), or one for each
    row, and "" where none is stated. ``where`` names the columns that state them, for messages.
    """
    stated = {str(unit) for _, _, units in times for unit in np.unique(units)} - {""}
    if wanted is None and len(stated) < 2:
        return [values for _, values, _ in times]
    target = UNITS.get(str(wanted).casefold())
    if wanted is not None and target is None:
        raise DataError(f"time_unit={wanted!r} is not one of {sorted(set(UNITS.values()))}.")
    sizes = next((sizes for sizes in _SIZES if stated | ({target} - {None}) <= sizes.keys()), None)
    listed = " and ".join(sorted(stated | ({target} if target else set())))
    if sizes is None:
        raise DataError(f"By {where}, the times are in {listed}, which do not convert. Use one.")
    if target is None:
        raise Query(
            f"By {where}, the times are in {listed}, so they cannot be compared as they stand.",
            *(Choice(f"convert to {unit}", time_unit=unit) for unit in sorted(stated)),
        )
    converted = []
    for header, values, units in times:
        names, which = np.unique(np.broadcast_to(units, values.shape), return_inverse=True)
        size = np.array([sizes.get(name, np.nan) for name in names])[which]
        real = np.isfinite(values) & (values > 0)  # 0, -1 and gaps are the same in any unit.
        if (real & np.isnan(size)).any():
            raise DataError(
                f"The time {values[real & np.isnan(size)][0]:g} in column {header!r} has no unit "
                f"to convert from. Give it one, in the cell or as in '{header} (hours)'."
            )
        converted.append(np.where(real, values * size / sizes[target], values))
    return converted


def as_times(t: T, data: Data) -> T | np.ndarray:
    """Convert timedeltas to numbers in the data's unit of time. Anything else passes unchanged."""
    if not is_duration(t):
        return t
    unit = next((source.unit for source in time_sources(data) if source.unit), "")
    days = in_days(pd.Series(t if pd.api.types.is_list_like(t) else [t]))
    if unit not in _SIZES[0] or days is None:
        raise TypeError(
            "A time here is an age. A duration needs data that were read from durations or dates, "
            "or with time_unit=. Otherwise give plain numbers in the data's own unit, as in "
            "duration / pd.Timedelta(days=1)."
        )
    return days * (DAY / _SIZES[0][unit])
