"""The columns of several data sets, made alike and stacked."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import jax.numpy as jnp
import numpy as np

from masked_reliability.data.categories import Categories
from masked_reliability.data.findings import BLANKS, BY_COMPONENT
from masked_reliability.data.rows import RIGHT, DataError
from masked_reliability.data.validation import is_traced


def stacked_columns(groups: Sequence[Any]) -> dict[str, Any]:
    """Return the fields of `Data`, each with a first axis over the groups."""
    if not groups or any(np.ndim(group.t) != 1 for group in groups):
        raise DataError("Data.stack takes a list of one or more data sets, none itself a stack.")
    m, open_ended = max(len(g.components) for g in groups), all(g._open_ended for g in groups)
    groups = [group._widened(m) for group in groups]
    declared = dict.fromkeys(
        name for g in groups for name, x in g.covariates.items() if isinstance(x, Categories)
    )
    groups = [reduce(lambda data, name: data._with_covariate(name), declared, g) for g in groups]
    names = next((group.components for group in groups if group.components), ())
    for i, group in enumerate(groups):
        if group.components and set(group.components) != set(names):
            raise DataError(
                f"Data set {i} has the components {', '.join(group.components)}, but an earlier "
                f"one has {', '.join(names)}. Read them all with the same components=[...]."
            )
        if odd := sorted(set(group.covariates) ^ set(groups[0].covariates)):
            raise DataError(
                f"Data sets 0 and {i} differ in the columns {odd}. Give every set the same "
                "covariates, or leave those out with read_data(ignore=[...])."
            )
    groups = [group._in_order(names) if group.components else group for group in groups]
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
        "_spare": {
            name: further(name, [g._spare[name] for g in groups])
            for name in groups[0]._spare
            if all(name in g._spare for g in groups)
        },
        "components": names,
        "_open_ended": open_ended,
        "_kinds": frozenset().union(*(group._kinds for group in groups)),
    }
