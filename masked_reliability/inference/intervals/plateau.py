"""Limits on a B-life when only some units can fail, so that the life may be infinite."""

from collections.abc import Callable

import numpy as np

_POINTS = 9

Ask = Callable[[str, np.ndarray, np.ndarray], np.ndarray]
"""From a kind of quantity, some rows and a point for each, to estimates and limits, (3, rows)."""


def with_plateau(table: np.ndarray, p: np.ndarray, ask: Ask) -> np.ndarray:
    """Mend limits that assumed the fraction ``p`` to be reached for certain, or never.

    The limits on survival decide. A life's upper limit is infinite unless they say that p is
    reached, and an infinite life has its lower limit where they first allow it.
    """
    table, rows = table.copy(), np.arange(len(p))
    ever, most, least = 1 - ask("survival", rows, np.full(len(p), np.inf))
    table[2, (least < p) & ~np.isnan(table[2])] = np.inf
    for row in rows[np.isposinf(table[1]) & (most > p)]:
        ends = ask("quantile", np.full(2, row), ever[row] * np.array([1e-9, 1 - 1e-9]))[0]
        table[1, row] = _first_time(ask, row, p[row], ends)
    return table


def _first_time(ask: Ask, row: int, p: float, ends: np.ndarray) -> float:
    if not 0 < ends[0] < ends[1] < np.inf:
        return np.nan
    for _ in range(5):
        times = np.geomspace(ends[0], ends[1], _POINTS)
        most = 1 - ask("survival", np.full(_POINTS, row), times)[1]
        if not (most >= p).any() or most[0] >= p:
            return np.nan
        after = int(np.argmax(most >= p))
        ends = times[after - 1 : after + 1]
    return float(np.interp(p, most[after - 1 : after + 1], ends))
