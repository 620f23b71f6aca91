"""What a user gives for the columns of `Data`, turned into checked arrays."""

import datetime
from collections.abc import Mapping, Sequence
from numbers import Integral
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from masked_reliability.arrays import AnyArray
from masked_reliability.data.categories import Categories, is_categorical
from masked_reliability.data.columns import BLANKS, BY_COMPONENT, COLUMNS, Column
from masked_reliability.data.rows import EXACT, INTERVAL, LEFT, RIGHT, ROW_TYPES, DataError, Faults

T = TypeVar("T")


def is_traced(tree: object) -> bool:
    """Say whether any leaf is a tracer, whose value cannot be looked at."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def array_module(tree: object) -> ModuleType:
    """Return ``jax.numpy`` if any array in ``tree`` is traced, else NumPy, to avoid compiling."""
    return jnp if is_traced(tree) else np


def is_duration(values: object) -> bool:
    """Say whether values are timedeltas or dates, whose unit would be lost in a cast to float."""
    if isinstance(values, list | tuple):
        return any(map(is_duration, values))
    kind = getattr(getattr(values, "dtype", None), "kind", "")
    if kind == "O":
        return is_duration(np.asarray(values).ravel().tolist())
    return kind in ("m", "M") or isinstance(values, datetime.timedelta | datetime.date)


def refuse_durations(values: object) -> None:
    """Raise `TypeError` for durations or dates, where plain numbers are needed."""
    if is_duration(values):
        raise TypeError(
            "Durations and dates have no meaning here, since the unit of time is not known. Give "
            "plain numbers in the data's unit, as in duration / pd.Timedelta(days=1)."
        )


def unmasked(values: T) -> T | np.ndarray:
    """Return a NumPy masked array with NaN for its masked cells, whose values mean nothing."""
    if not isinstance(values, np.ma.MaskedArray) or values.dtype.names or not values.mask.any():
        return values
    return np.ma.filled(values.astype(float if values.dtype.kind in "fiub" else object), np.nan)


def numbered(m: int) -> tuple[str, ...]:
    """Return the default names of ``m`` components: "1", "2" and so on."""
    return tuple(str(j + 1) for j in range(m))


def checked_columns(
    given: Mapping[str, object],
    covariates: Mapping[str, object] | None,
    components: Sequence[str] | None,
    faults: Faults,
) -> dict[str, Any]:
    """Validate the ``given`` columns of `Data`, and return the arguments of `records.build_data`.

    Values that JAX is tracing cannot be checked. If only ``diagnosis``, ``down``, ``after`` or
    ``by`` is traced, the other columns still are. Bad rows are added to ``faults`` and raised
    together.
    """
    given = {"count": 1} | {name: unmasked(a) for name, a in given.items() if a is not None}
    t = _numbers("t", given.get("t"))
    if t.ndim != 1 or not (n := len(t)):
        raise DataError(f"t must be one column of at least one row, but has shape {t.shape}.")
    columns: dict[str, Any] = {"t": t, "omega": _row_types(given.get("omega"), n, faults)}
    for name, column in COLUMNS.items():
        if name in given and name not in columns and name != "diagnosis":
            columns[name] = _read(column, given[name], n, faults)
    for name, other in (("after", "by"), ("by", "after")):
        if name not in columns and other in columns:
            columns[name] = np.full(columns[other].shape, BLANKS[name])
    names = _names(columns, components, "diagnosis" in given)
    if "diagnosis" in given:
        columns["diagnosis"] = _diagnosis_numbers(given["diagnosis"], n, names, faults)

    known = {name: a for name, a in columns.items() if name not in BLANKS or not is_traced(columns)}
    if not is_traced(known):
        _normalise(known, faults)
        for name, column in COLUMNS.items():
            if column.check and name in known:
                column.check(known, names, faults)
        columns |= known
    faults.check()
    if not (is_traced(known) or columns["count"].any()):
        raise DataError("Every count is 0, so the data hold no units. Give at least one.")

    if is_traced(columns["omega"]):
        types = {RIGHT, EXACT, LEFT} | ({INTERVAL} if "t_upper" in columns else set())
    else:
        types = set(np.flatnonzero(np.bincount(columns["omega"])).tolist())
    if INTERVAL not in types:
        columns.pop("t_upper", None)
    elif "t_upper" not in columns:
        raise DataError("Interval rows need t_upper, the end of each interval.")
    further = {name: covariate_column(name, x, n) for name, x in (covariates or {}).items()}
    others = {"covariates": further, "components": names, "row_types": frozenset(types)}
    return dict.fromkeys(COLUMNS) | columns | others


def _names(
    columns: Mapping[str, AnyArray], given: Sequence[str] | None, diagnosed: bool
) -> tuple[str, ...]:
    """Return the names of the components, which must be as many as the columns have."""
    widths = {name: columns[name].shape[1] for name in BY_COMPONENT if name in columns}
    if len(set(widths.values())) > 1:
        listed = ", ".join(f"{name} has {width}" for name, width in widths.items())
        raise DataError(f"Give each of these one column for every component: {listed}.")
    names = None if given is None else tuple(map(str, given))
    m = max(widths.values(), default=len(names or ()) * diagnosed)
    if names is not None and (len(set(names)) != m or len(names) != m):
        raise DataError(
            f"components must name each of the {m} candidate columns once, not {names}."
        )
    return names or numbered(m)


def _read(column: Column, values: object, n: int, faults: Faults) -> AnyArray:
    """Convert a user's values to a column, (n,) or (n, m), with its default for missing values."""
    name = column.name
    array = _numbers(name, values)
    if not column.components:
        array = _shaped(name, array, n)
    elif array.ndim != 2 or len(array) != n or not array.shape[1]:
        raise DataError(
            f"{name} has shape {array.shape}. Give it {n} rows and a column for each component."
        )
    if column.has_gaps:
        array = array_module(array).where(array != array, column.blank, array)
    if name == "candidates" and isinstance(array, np.ndarray):
        faults.add(((array != 0) & (array != 1)).any(1), name, values, "write true or false.")
    if name == "down" and isinstance(array, np.ndarray):
        for j, cells in enumerate(array.T):
            remedy = "write 1 for a part found down, 0 for one found working, or leave it blank."
            faults.add(~np.isin(cells, (-1, 0, 1)), f"down{j + 1}", cells, remedy)
        array = np.clip(array, -1, 1)
    return array if column.dtype is float else array.astype(column.dtype)


def _numbers(name: str, values: Any) -> AnyArray:
    """Return a user's values as a new array of floats, with NaN where they are missing."""
    if not isinstance(values, np.ndarray) and is_traced(values):
        return jnp.asarray(values) * 1.0
    try:
        if np.asarray(values).dtype.kind in "mMc":
            raise TypeError("dates and durations must first be turned into ages")
        if hasattr(values, "iloc") and np.asarray(values).dtype == object:  # It may hold pd.NA.
            values = values.astype(object).to_numpy(na_value=np.nan)
        return np.array(unmasked(values), float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must hold numbers ({error}). mr.read_data reads text.") from error


def _shaped(name: str, array: AnyArray, n: int) -> AnyArray:
    """Return an array of shape (n,), repeating a scalar."""
    if array.shape not in ((), (n,)):
        raise DataError(
            f"{name} has shape {array.shape}, but t has {n} rows. Give one value, or {n}."
        )
    return array if array.ndim else array_module(array).full(n, array)


def covariate_column(name: str, values: object, n: int) -> AnyArray | Categories:
    """Return a covariate as ``n`` numbers, or as `Categories` if it is text or categorical."""
    if not is_categorical(values):
        return _shaped(name, _numbers(name, values), n)
    column = Categories.of(unmasked(values))
    return Categories(_shaped(name, column.codes, n), column.levels)


def _row_types(omega: object, n: int, faults: Faults) -> AnyArray:
    """Return each row's code in `ROW_TYPES`, given words, codes or booleans."""
    if not isinstance(omega, np.ndarray) and is_traced(omega):
        return _shaped("omega", jnp.asarray(omega).astype(np.int8), n)
    given = _shaped("omega", np.asarray(omega), n)
    codes = np.full(n, -1, np.int8)
    for code, word in enumerate(ROW_TYPES):
        codes[given == code if given.dtype.kind in "biuf" else given.astype(str) == word] = code
    faults.add(codes < 0, "omega", given, "write exact, right, left or interval.")
    return np.where(codes < 0, np.int8(RIGHT), codes)


def _diagnosis_numbers(given: Any, n: int, names: Sequence[str], faults: Faults) -> AnyArray:
    """Return each row's diagnosis as a number from 1, or 0 if it has none."""
    if np.shape(given) != (n,):
        raise DataError(f"diagnosis has shape {np.shape(given)}. Give one value for each row.")
    if isinstance(given, Tracer):
        return jnp.nan_to_num(given).astype(np.int32)
    cells = np.asarray(given)
    if cells.dtype.kind not in "iuf":
        cells = np.array([_component_number(cell, names) for cell in np.asarray(given, object)])
    blank = np.isnan(cells)
    numbers = np.where(blank, 0, cells)
    # 0 means no diagnosis only if no cell is blank. Otherwise it may be a component's number.
    bad = ~blank & (numbers < blank.any()) | (numbers != np.floor(numbers))
    bad |= numbers > (len(names) or 2**15)
    choices = f" or one of {', '.join(names)}" if names and not names[0].isdigit() else ""
    remedy = f"give the cause's number, from 1 to {len(names) or 'm'}{choices}, or leave it blank."
    faults.add(bad, "diagnosis", np.asarray(given, object), remedy)
    return np.where(bad, 0, numbers).astype(np.int32)


def _component_number(cell: Any, names: Sequence[str]) -> float:
    """Return the number that a name or a numeral stands for: NaN for a blank, -1 for nonsense."""
    if str(cell) in names:
        return names.index(str(cell)) + 1
    if str(cell).strip() in ("", "None", "<NA>"):
        return np.nan
    try:
        return -1 if isinstance(cell, bool | np.bool_) else float(cell)
    except (TypeError, ValueError):
        return -1


def _normalise(columns: dict[str, np.ndarray], faults: Faults) -> None:
    """Rewrite intervals in place: (t, t] as exact, (t, inf) as right-, (0, t] as left-censored.

    Invalid upper ends are recorded in ``faults``, and survivors' candidate sets are emptied.
    """
    t, omega, upper = columns["t"], columns["omega"], columns.get("t_upper")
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
    if "candidates" in columns:
        columns["candidates"] &= (omega != RIGHT)[:, None]


def whole_number(name: str, value: object) -> int:
    """Return ``value`` as an int, or raise `ValueError` unless it is an integer of at least 1."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < 1:
        raise ValueError(f"{name} must be a whole number from 1 up, not {value!r}.")
    return int(value)
