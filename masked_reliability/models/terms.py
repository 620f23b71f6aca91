"""Covariate terms: plain columns, functions of one, and the levels of a categorical one.

`System.covariates` names the terms, such as ``log(volts)`` and ``maker[B]``. `System.levels` holds
each categorical column's levels, baseline first. An empty tuple of levels marks a numeric column
whose name only looks like a function. A column that already has a term's name is that term.
"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from masked_reliability.arrays import AnyArray
from masked_reliability.data.categories import Categories, is_categorical, label
from masked_reliability.data.rows import DataError, DataWarning
from masked_reliability.data.validation import is_traced, refuse_durations
from masked_reliability.models.system.system import System
from masked_reliability.wording import warn

Levels = tuple[tuple[str, tuple[str, ...]], ...]
# Takes the rows that are bad, the column's name, its values and a remedy, as `Faults.add` does.
Complain = Callable[[np.ndarray, str, np.ndarray, str], None]
Columns = Mapping[str, Any]  # Numbers, text or categories: whatever a user's table holds.

_KELVIN_PER_EV, _ABSOLUTE_ZERO = 11604.518, -273.15
_CALL = re.compile(r"(\w+)\((.+)\)")
_NOT_CELSIUS = re.compile(r"kelvin|fahrenheit|[(\[_ °](deg ?)?[kf][)\]]?$", re.IGNORECASE)


class _Function(NamedTuple):
    formula: Callable[[ModuleType, AnyArray], AnyArray]  # of the array module and the values
    above: float
    remedy: str


_FUNCTIONS = {
    "log": _Function(lambda xp, x: xp.log(x), 0.0, "only a positive value has a logarithm."),
    "arrhenius": _Function(
        lambda xp, celsius: _KELVIN_PER_EV / (celsius - _ABSOLUTE_ZERO),
        _ABSOLUTE_ZERO,
        f"give a temperature in °C, above absolute zero ({_ABSOLUTE_ZERO}).",
    ),
}


def argument(term: str) -> str:
    """Return ``volts`` for ``log(volts)``, and any other name as it is."""
    call = _CALL.fullmatch(term)
    return call[2].strip() if call and call[1] in _FUNCTIONS else term


def is_call(name: str) -> bool:
    """Say whether a name has the form of a function of a column."""
    return bool(_CALL.fullmatch(name))


def _indicators(column: str, levels: Sequence[str]) -> list[str]:
    """Return a name like ``maker[B]`` for each level but the first, or else the column's name."""
    return [f"{column}[{level}]" for level in levels[1:]] or [column]


def parse(covariates: str | Iterable[Any] | None) -> tuple[tuple[str, ...], Levels]:
    """Return the terms and the levels that a constructor's ``covariates=`` gives."""
    alone = isinstance(covariates, str | Mapping)
    terms: list[Any] = []  # The constructor checks that they are strings.
    known = {}
    for item in [covariates] if alone else () if covariates is None else covariates:
        if not isinstance(item, Mapping):
            terms.append(item)
            continue
        for column, given in item.items():
            # A mapping may hold whole columns, as `simulate` takes them.
            if item is covariates and not _lists_names(given):
                terms.append(column)
                continue
            listed = isinstance(given, Iterable) and not isinstance(given, str)
            levels = tuple(map(label, given)) if listed else ("",)
            numeric = not levels and argument(column) != column
            if not numeric and ("" in levels or not 2 <= len(set(levels)) == len(levels)):
                raise ValueError(
                    f"List two or more distinct levels of {column!r}, the baseline first, as in "
                    f"covariates=[{{{column!r}: ['A', 'B']}}], not {given!r}."
                )
            known[column] = levels
            terms += _indicators(column, levels)
    return tuple(terms), tuple(known.items())


def _lists_names(given: object) -> bool:
    cells = list(given) if isinstance(given, Iterable) and np.iterable(given) else [None]
    return all(isinstance(cell, str) for cell in cells) and len(set(cells)) == len(cells)


def written(system: System) -> tuple[str | dict[str, list[str]], ...]:
    """Return the ``covariates=`` argument that would rebuild a system's covariates and levels."""
    known = dict(system.levels)
    return tuple({name: list(known[name])} if name in known else name for name in inputs(system))


def inputs(system: System) -> tuple[str, ...]:
    """Return the covariate terms, with ``maker`` in place of ``maker[B]``, ``maker[C]``, etc."""
    owner = {term: name for name, levels in system.levels for term in _indicators(name, levels)}
    return tuple(dict.fromkeys(owner.get(term, term) for term in system.covariates))


def plain_columns(system: System, given: Iterable[str] = ()) -> tuple[str, ...]:
    """Return the data columns that the terms need, such as ``volts`` for ``log(volts)``.

    A column in ``given`` that already has a term's name is used as it is.
    """
    given, known = set(given), dict(system.levels)
    columns = []
    for name in inputs(system):
        own = _indicators(name, known.get(name, ()))
        ready = name not in given and given.issuperset(own)
        columns += own if ready else [name if name in given or name in known else argument(name)]
    return tuple(dict.fromkeys(columns))


def each_level(shared: Iterable[str], levels: Levels) -> tuple[str, ...]:
    """Replace a name such as ``beta_maker`` by the coefficients of that column's levels."""
    known = {f"beta_{column}": own for column, own in levels}
    return tuple(each for name in shared for each in _indicators(name, known.get(name, ())))


def as_columns(covariates: Any) -> Columns | None:
    """Return ``covariates=`` as a mapping of columns. It may be a list of one mapping a row."""
    if covariates is None or hasattr(covariates, "keys"):
        return covariates
    cases = list(covariates) if isinstance(covariates, list | tuple) else []
    if not cases or not all(isinstance(c, Mapping) and c.keys() == cases[0].keys() for c in cases):
        raise TypeError(
            "covariates= maps each name to its values, as in {'load': [1, 2]}, or lists mappings "
            f"that have the same names, as in [{{'load': 1}}, {{'load': 2}}]; not {covariates!r}."
        )
    return {name: [case[name] for case in cases] for name in cases[0]}


def resolve(system: System, columns: Columns, unseen: bool = False) -> System:
    """Return the system with the levels of its categorical covariates filled in from the data.

    Levels that the model lists are kept. ``unseen`` adds those that are declared but unused.
    """
    known = dict(system.levels)
    for name in inputs(system):
        if name in known or name not in columns:
            continue
        if is_categorical(columns[name]):
            column = Categories.of(columns[name])
            known[name] = column.levels if unseen else column.seen()
            if len(known[name]) < 2:
                raise DataError(
                    f"The covariate {name!r} has only the level {', '.join(known[name])}, so there "
                    f"is nothing to compare. Leave it out, or list its levels in the model, as in "
                    f"covariates=[{{{name!r}: ['A', 'B']}}]."
                )
            _check_spellings(name, known[name])
        elif argument(name) != name:
            known[name] = ()
    if len(known) == len(system.levels):
        return system
    terms, levels = parse([{c: known[c]} if c in known else c for c in inputs(system)])
    return replace(
        system, covariates=terms, levels=levels, shared=each_level(system.shared, levels)
    )


def _check_spellings(name: str, levels: tuple[str, ...]) -> None:
    keys = [level.casefold().rstrip(".") for level in levels]
    if alike := [level for level, key in zip(levels, keys, strict=True) if keys.count(key) > 1]:
        warn(
            f"The levels {alike} of {name!r} each get a coefficient. If they are one, spell it one "
            f"way. If not, list them, as in covariates=[{{{name!r}: {list(levels)}}}].",
            DataWarning,
        )


def term_values(system: System, columns: Columns, complain: Complain) -> dict[str, AnyArray]:
    """Compute each covariate term, such as ``log(volts)``, from the data's ``columns``."""
    known = dict(system.levels)
    values: dict[str, AnyArray] = {}
    for name in inputs(system):
        if levels := known.get(name):
            terms = _indicators(name, levels)
            if name in columns:
                coded = _coded(name, columns[name], levels, complain)
                rows = np.eye(len(levels))[1:]
                values |= {t: coded.lookup(row, np.nan) for t, row in zip(terms, rows, strict=True)}
            else:
                values |= {term: columns[term] for term in terms}
        elif name not in columns:
            values[name] = _applied(name, columns[argument(name)], complain)
        elif is_categorical(columns[name]):
            seen = list(Categories.of(columns[name]).seen())
            raise DataError(
                f"The covariate {name!r} is not numeric, and this model has no levels for it. Use "
                f"fit.model, or list them all, the baseline first: covariates=[{{{name!r}: "
                f"{seen if seen[1:] else [*seen, '...']}}}]."
            )
        else:
            values[name] = columns[name]
    return values


def _coded(name: str, given: object, levels: tuple[str, ...], complain: Complain) -> Categories:
    """Recode a categorical column to the model's ``levels``, and report rows with any other."""
    if is_traced(given) and not isinstance(given, Categories):
        raise TypeError(f"The levels of {name!r} are names, which cannot be traced as numbers.")
    column = Categories.of(given)
    coded = column.recoded(levels)
    if not is_traced(coded) and (coded.codes < 0).any():
        remedy = f"the model knows only the levels {', '.join(levels)}. Use one of them."
        complain(np.asarray(coded.codes < 0), name, np.asarray(column), remedy)
    return coded


def _applied(term: str, given: Any, complain: Complain) -> AnyArray:
    """Return the values of a term such as ``log(volts)``, from those of its column."""
    name, function = argument(term), _FUNCTIONS[term.partition("(")[0]]
    if term.startswith("arrhenius") and _NOT_CELSIUS.search(name):
        raise DataError(f"{term} needs °C, but {name!r} names another unit. Convert and rename it.")
    refuse_durations(given)
    if is_categorical(given):
        column = Categories.of(given)
        try:
            given = column.lookup([float(level) for level in column.levels], np.nan)
        except ValueError:
            raise DataError(
                f"{term} needs numbers, but {name!r} holds text such as {column.levels[0]!r}."
            ) from None
    xp: ModuleType = jnp if is_traced(given) else np
    x = jnp.asarray(given) if xp is jnp else np.asarray(given, float)
    if xp is np:
        complain(~(np.isfinite(x) & (x > function.above)), name, np.asarray(x), function.remedy)
    return function.formula(xp, xp.where(x > function.above, x, np.nan))


def missing_column(name: str, available: Iterable[str]) -> DataError:
    """Word the error for a covariate that the data lack."""
    advice = "Check the name, and list it in read_data(covariates=[...])."
    if is_call(name):
        advice = (
            f"The functions of a column are {' and '.join(_FUNCTIONS)}; add any other yourself."
        )
    return DataError(
        f"The model needs the covariate {name!r}, but the data's columns are "
        f"{list(available)}. {advice}"
    )
