"""The columns of several data sets, made alike and stacked."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from masked_reliability.data.categories import Categories
from masked_reliability.data.findings import BLANKS, BY_COMPONENT
from masked_reliability.data.rows import RIGHT, DataError
from masked_reliability.data.validation import is_traced


def stacked_columns(
    groups: Sequence[Any], spare: Sequence[dict[str, Categories]]
) -> dict[str, Any]:
    """Return the fields of `Data`, each with a first axis over the groups."""
    names = next((group.components for group in groups if group.components), ())
    xp, length = jnp if is_traced(groups) else np, max(map(len, groups))

    def stack(columns: Any) -> Any:
        """Pad each column with copies of its last row, at which every law is finite."""
        return xp.stack([xp.asarray(c)[np.minimum(np.arange(length), len(c) - 1)] for c in columns])

    def further(name: str, columns: list[Any]) -> Any:
        coded = {isinstance(column, Categories) for column in columns}
        if coded == {False}:
            return stack(columns)
        if len(coded) > 1:
            raise DataError(f"{name!r} holds numbers in one data set and categories in another.")
        levels = list(dict.fromkeys(level for column in columns for level in column.levels))
        if all(list(column.levels) == sorted(column.levels) for column in columns):
            levels.sort()
        return Categories(stack(c.recoded(levels).codes for c in columns), tuple(levels))

    def optional(name: str, default: Any) -> Any:
        given = [getattr(group, name) for group in groups]
        if all(column is None for column in given):
            return None
        return stack(default(g) if c is None else c for g, c in zip(groups, given, strict=True))

    def candidates(group: Any) -> Any:
        return xp.repeat((group.omega != RIGHT)[:, None], len(names), 1)

    def blanks(name: str, group: Any) -> Any:
        shape = (len(group), len(names))[: 1 + (name in BY_COMPONENT)]
        return np.full(shape, BLANKS[name], {"diagnosis": np.int32, "down": np.int8}.get(name))

    real = np.arange(length) < np.array([len(group) for group in groups])[:, None]
    return {
        "t": stack(group.t for group in groups),
        "omega": stack(group.omega for group in groups),
        "t_upper": optional("t_upper", lambda group: group.t),
        "candidates": optional("candidates", candidates),
        **{name: optional(name, partial(blanks, name)) for name in BLANKS},
        "count": xp.where(real, stack(group.count for group in groups), 0),
        "entry": optional("entry", lambda group: xp.zeros_like(group.t)),
        "covariates": {
            name: further(name, [g.covariates[name] for g in groups])
            for name in groups[0].covariates
        },
        "spare": {
            name: further(name, [each[name] for each in spare])
            for name in spare[0]
            if all(name in each for each in spare)
        },
        "components": names,
    }
