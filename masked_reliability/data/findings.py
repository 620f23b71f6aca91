"""Checks on what was found out about a unit's components: its diagnosis, and their states."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from masked_reliability.data.rows import LEFT, RIGHT, DataError, Faults

BY_COMPONENT = ("candidates", "down", "after", "by")
"""The fields of `Data` that have a column for each component."""

BLANKS = {"diagnosis": 0, "down": -1, "after": 0.0, "by": np.inf}
"""The value with which each finding says nothing."""


def state_columns(given: Mapping[str, Any], n: int, faults: Faults) -> dict[str, Any]:
    """Return ``down``, ``after`` and ``by``, with `BLANKS` in place of missing values."""
    found = {name: _matrix(name, given.get(name), n) for name in BY_COMPONENT[1:]}
    for name, other in (("after", "by"), ("by", "after")):
        if found[name] is None and found[other] is not None:
            found[name] = np.full(found[other].shape, BLANKS[name])
    if isinstance(down := found["down"], np.ndarray):
        for j, column in enumerate(down.T):
            remedy = "write 1 for a part found down, 0 for one found working, or leave it blank."
            faults.add(~np.isin(column, (-1, 0, 1)), f"down{j + 1}", column, remedy)
        down = np.clip(down, -1, 1)
    return found | {"down": None if down is None else down.astype(np.int8)}


def _matrix(name: str, values: Any, n: int) -> Any:
    if values is None:
        return None
    if isinstance(values, Tracer):
        matrix: Any = values * 1.0
    else:
        try:
            cells = values.to_numpy(na_value=np.nan) if hasattr(values, "iloc") else values
            if np.asarray(cells).dtype.kind in "mMc":
                raise TypeError("dates and durations must first be turned into ages")
            matrix = np.array(cells, float)
        except (TypeError, ValueError) as error:
            raise DataError(f"{name} must hold numbers, or NaN for a blank ({error}).") from error
    if matrix.ndim != 2 or len(matrix) != n or not matrix.shape[1]:
        raise DataError(
            f"{name} has shape {matrix.shape}. Give it {n} rows and a column for each component."
        )
    return (jnp if isinstance(matrix, Tracer) else np).where(matrix != matrix, BLANKS[name], matrix)


def diagnosis_numbers(given: Any, n: int, names: Sequence[str], faults: Faults) -> Any:
    """Return each row's diagnosis as a number from 1, or 0 if it has none."""
    if given is None:
        return None
    if np.shape(given) != (n,):
        raise DataError(f"diagnosis has shape {np.shape(given)}. Give one value for each row.")
    if isinstance(given, Tracer):
        return jnp.nan_to_num(given).astype(np.int32)
    cells = np.asarray(given)
    if cells.dtype.kind not in "iuf":
        cells = np.array([_number(cell, names) for cell in np.asarray(given, object)])
    blank = np.isnan(cells)
    numbers = np.where(blank, 0, cells)
    # Beside true blanks, a 0 would be a component counted from 0.
    bad = ~blank & (numbers < blank.any()) | (numbers != np.floor(numbers))
    bad |= numbers > (len(names) or 2**15)
    choices = f" or one of {', '.join(names)}" if names and not names[0].isdigit() else ""
    remedy = f"give the cause's number, from 1 to {len(names) or 'm'}{choices}, or leave it blank."
    faults.add(bad, "diagnosis", np.asarray(given, object), remedy)
    return np.where(bad, 0, numbers).astype(np.int32)


def _number(cell: Any, names: Sequence[str]) -> float:
    if str(cell) in names:
        return names.index(str(cell)) + 1
    if str(cell).strip() in ("", "None", "<NA>"):
        return np.nan
    try:
        return -1 if isinstance(cell, bool | np.bool_) else float(cell)
    except (TypeError, ValueError):
        return -1


def check_findings(columns: Mapping[str, Any], names: Sequence[str], faults: Faults) -> None:
    """Record the rows whose findings contradict each other, whatever the structure."""
    t, omega, sets = columns["t"], columns["omega"], columns["candidates"]
    diagnosis, down, after, by = (columns[name] for name in BLANKS)
    if diagnosis is not None:
        shown = np.array(["", *names], object)[diagnosis] if names else diagnosis
        remedy = "a unit that has not failed has no cause. Clear it, or correct the row's type."
        faults.add((diagnosis > 0) & (omega == RIGHT), "diagnosis", shown, remedy)
        if sets is not None:
            outside = (diagnosis > 0) & ~sets[np.arange(len(t)), diagnosis - 1]
            remedy = "it is not among the row's candidates. Add it to them, or correct it."
            faults.add(outside, "diagnosis", shown, remedy)
    if after is None:
        return
    # The unit's record ends at some time from ``first`` to ``last``.
    first, last = (
        np.where(omega == LEFT, 0, t),
        t if columns["t_upper"] is None else columns["t_upper"],
    )
    for j, (name, a, b) in enumerate(zip(names, after.T, by.T, strict=True)):
        remedy = f"give an age at which part {name} still worked, or leave it blank."
        faults.add(~(np.isfinite(a) & (a >= 0)), f"after{j + 1}", a, remedy)
        remedy = f"part {name} must fail after age 0 and after it last worked. Correct it."
        remedy += " For a part that has not failed, leave it blank."
        faults.add((b < a) | (b <= 0), f"by{j + 1}", b, remedy)
        if down is not None:
            remedy = f"part {name} is marked down, yet outlived the unit's record. Correct one."
            outlived = (a > last) | (a == last) & (b > a)
            faults.add((down[:, j] == 1) & outlived, f"after{j + 1}", a, remedy)
            remedy = f"part {name} is marked working, yet had failed by then. Correct one."
            faults.add((down[:, j] == 0) & (b <= first), f"by{j + 1}", b, remedy)
