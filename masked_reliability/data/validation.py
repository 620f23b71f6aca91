"""Checks on the columns of `Data`, and their normal form."""

import datetime
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from masked_reliability.data.categories import Categories, is_categorical
from masked_reliability.data.findings import (
    BY_COMPONENT,
    check_findings,
    diagnosis_numbers,
    state_columns,
)
from masked_reliability.data.rows import (
    EXACT,
    INTERVAL,
    LEFT,
    RIGHT,
    ROW_TYPES,
    DataError,
    Faults,
)


def is_traced(tree: Any) -> bool:
    """Say whether any leaf is a tracer, whose value cannot be looked at."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_duration(values: Any) -> bool:
    """Say whether values are durations or dates, which would be read as counts of some tick."""
    if isinstance(values, list | tuple):
        return any(map(is_duration, values))
    kind = getattr(getattr(values, "dtype", None), "kind", "")
    if kind == "O":
        return is_duration(np.ravel(values).tolist())
    return kind in ("m", "M") or isinstance(values, datetime.timedelta | datetime.date)


def refuse_durations(values: Any) -> None:
    """Raise if a plain number was needed."""
    if is_duration(values):
        raise TypeError(
            "Durations and dates have no meaning here, since the unit of time is not known. Give "
            "plain numbers in the data's unit, as in duration / pd.Timedelta(days=1)."
        )


def unmasked(values: Any) -> Any:
    """Return a NumPy masked array with NaN for its masked cells, whose values mean nothing."""
    if not isinstance(values, np.ma.MaskedArray) or values.dtype.names or not values.mask.any():
        return values
    return np.ma.filled(values.astype(float if values.dtype.kind in "fiub" else object), np.nan)


def numbered(m: int) -> tuple[str, ...]:
    """Return the names of components that have none."""
    return tuple(str(j + 1) for j in range(m))


def checked_columns(
    t: Any,
    omega: Any,
    t_upper: Any,
    candidates: Any,
    count: Any,
    entry: Any,
    covariates: Mapping[str, Any] | None,
    components: Sequence[str] | None,
    faults: Faults,
    **findings: Any,
) -> dict[str, Any]:
    """Return the fields of `Data`. Values are checked unless a column that matters is traced.

    ``findings`` may hold ``diagnosis``, ``down``, ``after`` and ``by``.
    """
    t = _reals("t", t, None)
    n = len(t)
    columns = {
        "t": t,
        "omega": _row_types(unmasked(omega), n, faults),
        "t_upper": _reals("t_upper", t_upper, n),
        "candidates": _sets(unmasked(candidates), n, faults),
        "count": _reals("count", 1 if count is None else count, n),
        "entry": _reals("entry", entry, n),
    }
    if not is_traced(columns):
        _normalise(columns, faults)
        _check_rows(faults, **columns)
    faults.check()

    if is_traced(columns["omega"]):
        kinds = {RIGHT, EXACT, LEFT} | ({INTERVAL} if t_upper is not None else set())
    else:
        kinds = set(np.flatnonzero(np.bincount(columns["omega"])).tolist())
    if INTERVAL in kinds and t_upper is None:
        raise DataError("Interval rows need t_upper, the end of each interval.")
    if INTERVAL not in kinds:
        columns["t_upper"] = None
    findings = {name: unmasked(values) for name, values in findings.items()}
    columns |= state_columns(findings, n, faults)
    names = _names(columns, components, findings.get("diagnosis") is not None)
    columns["diagnosis"] = diagnosis_numbers(findings.get("diagnosis"), n, names, faults)
    if not is_traced(columns):
        check_findings(columns, names, faults)
    faults.check()
    extra = {name: covariate_column(name, values, n) for name, values in (covariates or {}).items()}
    return columns | {"covariates": extra, "components": names, "row_types": frozenset(kinds)}


def _names(columns: dict[str, Any], components: Any, diagnosed: bool) -> tuple[str, ...]:
    widths = {name: columns[name].shape[1] for name in BY_COMPONENT if columns[name] is not None}
    if len(set(widths.values())) > 1:
        listed = ", ".join(f"{name} has {width}" for name, width in widths.items())
        raise DataError(f"Give each of these one column for every component: {listed}.")
    names = None if components is None else tuple(map(str, components))
    m = max(widths.values(), default=len(names or ()) * diagnosed)
    if names is not None and (len(set(names)) != m or len(names) != m):
        raise DataError(
            f"components must name each of the {m} candidate columns once, not {names}."
        )
    return names or numbered(m)


def _shaped(name: str, array: Any, n: int | None) -> Any:
    if n is None and (array.ndim != 1 or not len(array)):
        raise DataError(f"t must be one column of at least one row, but has shape {array.shape}.")
    if n is not None and array.shape not in ((), (n,)):
        raise DataError(
            f"{name} has shape {array.shape}, but t has {n} rows. Give one value, or {n}."
        )
    return array if array.ndim else (jnp if is_traced(array) else np).full(n, array)


def _reals(name: str, values: Any, n: int | None) -> Any:
    if values is None and n is not None:
        return None
    if not isinstance(values, np.ndarray) and is_traced(values):
        return _shaped(name, jnp.asarray(values) * 1.0, n)
    try:
        if np.asarray(values).dtype.kind in "mMc":
            raise TypeError("dates and durations must first be turned into ages")
        array = np.array(unmasked(values), float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must hold numbers ({error}). mr.read_data reads text.") from error
    return _shaped(name, array, n)


def covariate_column(name: str, values: Any, n: int) -> Any:
    """Return ``n`` numbers, or `Categories`."""
    if not is_categorical(values):
        return _reals(name, values, n)
    column = Categories.of(unmasked(values))
    return Categories(_shaped(name, column.codes, n), column.levels)


def _row_types(omega: Any, n: int, faults: Faults) -> Any:
    if not isinstance(omega, np.ndarray) and is_traced(omega):
        return _shaped("omega", jnp.asarray(omega).astype(np.int8), n)
    given = _shaped("omega", np.asarray(omega), n)
    codes = np.full(n, -1, np.int8)
    for code, word in enumerate(ROW_TYPES):
        codes[given == code if given.dtype.kind in "biuf" else given.astype(str) == word] = code
    faults.add(codes < 0, "omega", given, "write exact, right, left or interval.")
    return np.where(codes < 0, np.int8(RIGHT), codes)


def _sets(candidates: Any, n: int, faults: Faults) -> Any:
    if candidates is None:
        return None
    traced = not isinstance(candidates, np.ndarray) and is_traced(candidates)
    sets: Any = jnp.asarray(candidates) if traced else np.asarray(candidates)
    if sets.ndim != 2 or len(sets) != n or not sets.shape[1]:
        raise DataError(
            f"candidates has shape {sets.shape}. Give it {n} rows and a column for each component."
        )
    if not traced and sets.dtype != bool:
        faults.add(((sets != 0) & (sets != 1)).any(1), "candidates", sets, "write true or false.")
    return sets == 1


def _normalise(columns: dict[str, Any], faults: Faults) -> None:
    """Rewrite intervals with an open or empty side as the simpler rows that they are."""
    t, omega, upper = columns["t"], columns["omega"], columns["t_upper"]
    interval = omega == INTERVAL
    if upper is None:
        faults.add(interval, "t_upper", np.nan, "an interval row needs its end.")
    else:
        stray = (
            ~interval & ~np.isnan(upper) & (upper != t) & ~((omega == RIGHT) & (upper == np.inf))
        )
        from_zero = (t == 0) & (upper > 0) & np.isfinite(upper) & (omega >= LEFT)
        remedy = "only an interval row has an end. Clear it, or mark the row interval."
        faults.add(stray & ~from_zero, "t_upper", upper, remedy)
        remedy = "an interval needs an end that is not before its start."
        faults.add(interval & ~(upper >= t) & ~np.isnan(t), "t_upper", upper.copy(), remedy)
        omega[interval & (upper == t)] = EXACT
        omega[interval & (upper == np.inf)] = RIGHT
        omega[from_zero], t[from_zero] = LEFT, upper[from_zero]
        columns["t_upper"] = np.where(omega == INTERVAL, upper, t)
    if columns["candidates"] is not None:
        columns["candidates"] &= (omega != RIGHT)[:, None]


def _check_rows(
    faults: Faults, t: Any, omega: Any, t_upper: Any, candidates: Any, count: Any, entry: Any
) -> None:
    failed = omega != RIGHT
    faults.add(
        ~np.isfinite(t), "t", t, "every row needs a finite time. Fill it in, or remove the row."
    )
    faults.add(t < 0, "t", t, "a time cannot be negative. Give the unit's age.")
    remedy = (
        "nothing can fail at exactly 0. Record it as left-censored at the first time that it "
        "could have been noticed."
    )
    faults.add((t == 0) & failed, "t", t, remedy)
    faults.add(
        ~(np.isfinite(count) & (count >= 0)), "count", count, "give a number of units, 0 or more."
    )
    if candidates is not None:
        remedy = (
            "a failure needs at least one candidate. For an unknown cause, mark every component "
            "true, or write 'unknown' in a cause column."
        )
        faults.columns.setdefault("candidates", f"x1..x{candidates.shape[1]}")
        faults.add(failed & ~candidates.any(1), "candidates", "empty set", remedy)
    if entry is not None:
        faults.add(
            ~(entry >= 0), "entry", entry, "give the age at entry, or 0 for a unit seen from new."
        )
        end = t if t_upper is None else t_upper
        late = np.where(omega >= LEFT, entry >= end, entry > end)
        faults.add(
            late, "entry", entry, "a unit must enter before its row ends. Correct one of the two."
        )
    faults.check()
    if not count.any():
        raise DataError("Every count is 0, so the data hold no units. Give at least one.")


def whole_number(name: str, value: Any) -> int:
    """Check a count of units or replications."""
    if not isinstance(value, Integral) or isinstance(value, bool) or value < 1:
        raise ValueError(f"{name} must be a whole number from 1 up, not {value!r}.")
    return int(value)
