"""The four row types (exact, and right-, left- or interval-censored), and errors for bad data."""

from collections.abc import Callable, Mapping

import numpy as np

from masked_reliability.arrays import AnyArray

# The codes are those of R's ``Surv(type="interval")``, so a 0/1 event flag means what it means
# in R and lifelines.
RIGHT, EXACT, LEFT, INTERVAL = range(4)
ROW_TYPES = ("right", "exact", "left", "interval")

_SHOWN = 8


class DataError(ValueError):
    """The data cannot be used. The message names the row, column, value and remedy."""


class DataWarning(UserWarning):
    """A table was read, but is ambiguous. The message names the option that settles it."""


class Faults:
    """Collects bad rows, so that one error can list several.

    ``rows`` holds each row's number in its source, and ``columns`` the source's own headers.
    """

    def __init__(
        self, rows: np.ndarray | None = None, columns: Mapping[str, str] | None = None
    ) -> None:
        self.rows, self.columns = rows, dict(columns or {})
        self._lines: dict[int, str] = {}
        self._bad = np.zeros((), bool)

    def add(self, bad: AnyArray, column: str, values: object, remedy: str) -> None:
        """Record the rows where ``bad`` holds. ``values`` holds a cell for each, or one for all."""
        if not bad.any():
            return
        cells, header = np.asarray(values), self.columns.get(column, column)

        def words(i: int) -> str:
            value = _shown(cells[i] if cells.ndim else cells[()])
            return f", column {header!r}, value {value}: {remedy}"

        self._record(bad, words)

    def add_rows(self, bad: AnyArray, explain: Callable[[int], str]) -> None:
        """Record rows in which no one cell is to blame. ``explain`` takes a row's position."""
        self._record(bad, lambda i: f": {explain(i)}")

    def _record(self, bad: AnyArray, words: Callable[[int], str]) -> None:
        for i in np.flatnonzero(bad & ~self._bad)[:_SHOWN]:
            self._lines[i] = f"row {i if self.rows is None else self.rows[i]}{words(i)}"
        self._bad = self._bad | np.asarray(bad)

    def check(self) -> None:
        """Raise `DataError` if any row is bad."""
        if not self._lines:
            return
        lines = [self._lines[i] for i in sorted(self._lines)[:_SHOWN]]
        count = int(np.sum(self._bad))
        if count == 1:
            raise DataError(f"Bad data in {lines[0]}")
        more = [f"and {count - len(lines)} more."] * (count > len(lines))
        raise DataError("\n  ".join([f"{count} rows cannot be used:", *lines, *more]))


def _shown(value: object) -> str:
    if isinstance(value, float | np.floating):
        return "(missing)" if np.isnan(value) else f"{value:.12g}"
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")
