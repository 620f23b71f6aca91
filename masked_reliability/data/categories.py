"""A column of text or categories, as a pytree: a code for each row, and the levels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from masked_reliability.arrays import AnyArray


def label(value: object) -> str:
    """Return a value as the name of a category: "2" for both 2 and 2.0, and "" if it is missing."""
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else str(int(value) if float(value).is_integer() else value)
    return "" if value is None or str(value) == "<NA>" else " ".join(str(value).split())


def is_categorical(values: Any) -> bool:
    """Say whether values have a categorical type, or are text that does not spell numbers."""
    if isinstance(values, Categories):
        return True
    if _has_own_levels(values):  # A column of 0 and 1 is already its own indicator.
        return list(getattr(values, "cat", values).categories) != [0, 1]
    if isinstance(values, jax.Array) or getattr(values, "dtype", None) in (float, int, bool):
        return False
    cells = jax.tree.leaves(values) if isinstance(values, list | tuple) else np.ravel(values)
    texts = {cell for cell in cells if isinstance(cell, str) and cell.strip()}
    return 2 * sum(map(_is_number, texts)) <= len(texts) > 0 and not any(
        isinstance(cell, int | float) and cell == cell for cell in cells
    )


def _has_own_levels(values: object) -> bool:
    return getattr(getattr(values, "dtype", None), "name", "") == "category"


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Categories:
    """A categorical column: ``codes`` holds each row's position in ``levels``, or -1 if missing.

    ``numpy.asarray`` gives the rows' text.
    """

    codes: AnyArray
    levels: tuple[str, ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, values: Any) -> Categories:
        """Encode values as `Categories`, with levels sorted or in a pandas categorical's order."""
        if isinstance(values, Categories):
            return values
        if _has_own_levels(values):
            own = getattr(values, "cat", values)
            names = tuple(map(label, own.categories))
            return cls(np.asarray(own.codes), names).recoded(
                list(dict.fromkeys(filter(None, names)))
            )
        cells = np.asarray(values, object)
        texts, codes = np.unique([label(cell) for cell in cells.flat], return_inverse=True)
        found = cls(codes.reshape(cells.shape), tuple(texts.tolist()))
        return found.recoded([name for name in found.levels if name])

    def lookup(self, values: Sequence[float], missing: float) -> AnyArray:
        """Return ``values[k]`` for each row at level k, and ``missing`` for a row with no level."""
        xp = jnp if isinstance(self.codes, Tracer) else np
        return xp.asarray(np.array([*values, missing]))[self.codes]

    def recoded(self, levels: Sequence[str]) -> Categories:
        """Return the same rows under other levels. A level that is not among them goes missing."""
        places = {level: i for i, level in enumerate(levels)}
        codes = self.lookup([places.get(level, -1) for level in self.levels], -1)
        return Categories(codes.astype(np.int32), tuple(levels))

    def seen(self) -> tuple[str, ...]:
        """Return the levels that some row has; all of them if JAX is tracing the codes."""
        if isinstance(self.codes, Tracer):
            return self.levels
        return tuple(self.levels[i] for i in np.unique(self.codes) if i >= 0)

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: int | slice | np.ndarray) -> np.ndarray:
        return np.asarray(self)[rows]

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(np.array([*self.levels, None], object)[self.codes], dtype or object)
