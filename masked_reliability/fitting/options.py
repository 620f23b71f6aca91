"""A caller's fitting options, checked and turned into a procedure and constraints."""

import warnings
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import TypeVar

import numpy as np
from jax.typing import ArrayLike

from masked_reliability.arrays import AnyArray
from masked_reliability.data.validation import is_traced, refuse_durations
from masked_reliability.fitting.coordinates import Constraints
from masked_reliability.fitting.criteria import CRITERIA, Criterion
from masked_reliability.fitting.search import Procedure
from masked_reliability.fitting.user_criteria import UserFunction, user_criterion
from masked_reliability.models.binding import check_domain
from masked_reliability.models.model import (
    Model,
    check_model,
    checked_theta,
    system_of,
)
from masked_reliability.models.system.system import System
from masked_reliability.runtime.compiler import make_room
from masked_reliability.solvers.methods import NEWTON, Method, method_name
from masked_reliability.wording import FitWarning, unknown

T = TypeVar("T")
Init = ArrayLike | Sequence[float] | Mapping[str, float] | None
Fixed = Mapping[str, float] | None
Bounds = Mapping[str, tuple[float | None, float | None]] | None
Estimator = str | UserFunction


def procedure_of(
    model: Model, estimator: Estimator, method: Method | None, starts: int | None
) -> Procedure:
    """Check a caller's estimator, solver and number of starts, and return them as a `Procedure`."""
    check_model(model)
    make_room()
    for family in model.families:
        if family.traced:
            raise TypeError(
                f"The family {family.name!r} closes over a traced value, so it cannot be fitted; "
                "only the model's own methods, such as loglik, can follow that value. Make it a "
                "parameter of the family, or define the family outside jit, vmap and grad."
            )
    criterion = criterion_of(model, estimator)
    method = NEWTON if method is None else method
    method_name(method)
    if starts is not None and (not isinstance(starts, Integral) or starts < 1):
        raise ValueError(
            f"starts is the number of starting points, 1 or more, not {starts!r}. "
            "Pass a particular point as init=."
        )
    return Procedure(system_of(model), criterion, method, None if starts is None else int(starts))


def criterion_of(model: Model, estimator: Estimator) -> Criterion:
    """Return the criterion of an estimator's name, or of a function of the user's."""
    if callable(estimator):
        return user_criterion(model, estimator)
    if not isinstance(estimator, str):
        raise ValueError(
            f"estimator is one name, or one function criterion(model, theta, data), not "
            f"{estimator!r}. Make a call for each."
        )
    if estimator not in CRITERIA:
        raise ValueError(unknown("estimator", estimator, CRITERIA))
    return CRITERIA[estimator]


def constraints_of(
    model: Model, init: Init = None, fixed: Fixed = None, bounds: Bounds = None
) -> Constraints:
    """Combine the parameters' domains with ``bounds`` and ``fixed``, and check ``init``."""
    system, names = system_of(model), model.param_names
    parameters = system.layout.parameters
    lower = np.array([max(p.lower, p.least) for p in parameters])
    upper = np.array([p.upper for p in parameters])
    if init is None and fixed is None and bounds is None:
        return Constraints(lower, upper, np.full_like(lower, np.nan))
    for name, ends in _named(names, bounds, "bounds").items():
        i = names.index(name)
        if np.array(ends, object).shape != (2,) or not all(
            end is None or isinstance(end, Real) for end in ends
        ):
            raise ValueError(
                f"bounds for {name} must be (lower, upper), each a number or None: {ends!r}."
            )
        _warn_if_wider(system, i, ends)
        lower[i] = lower[i] if ends[0] is None else np.maximum(ends[0], parameters[i].lower)
        upper[i] = upper[i] if ends[1] is None else np.minimum(ends[1], upper[i])
        if not lower[i] < upper[i]:
            raise ValueError(
                f"bounds {tuple(ends)} leave {name} no room: its range would be {lower[i]:g} to "
                f"{upper[i]:g}. Put the lower end first, or use fixed= for one value."
            )
    held = _vector(model, fixed, "fixed")
    if init is None or isinstance(init, Mapping):
        start: AnyArray = _vector(model, init, "init")
    else:
        start = checked_theta(model, init, "init")
    for what, values in (("fixed", held), ("init", start)):
        if is_traced(values):
            continue
        for name in bounds or ():
            i = names.index(name)
            if values[i] < lower[i] or values[i] > upper[i]:
                raise ValueError(
                    f"{what} gives {name} = {values[i]:g}, outside its bounds. Change one."
                )
    free = np.isnan(held)
    return Constraints(np.where(free, lower, held), np.where(free, upper, held), start)


def _warn_if_wider(system: System, i: int, ends: tuple[float | None, float | None]) -> None:
    """Warn if a finite bound on parameter i lies outside its domain, where it cannot apply."""
    p, (low, high) = system.layout.parameters[i], ends
    if low is not None and -np.inf < low < p.lower:
        need = f"{'≥' if p.closed else '>'} {p.lower:g}"
    elif high is not None and p.upper < high < np.inf:
        need = f"< {p.upper:g}"
    else:
        return
    advice = "For a wider range, define the law with mr.family and its bounds=."
    if p.closed and p.name.split("_")[0] in ("b", "lam"):
        advice += " For a falling hazard, 'weibull' with a shape below 1 may serve."
    warnings.warn(
        f"The family needs {p.name} {need}, so bounds {tuple(ends)} are cut back to that. {advice}",
        FitWarning,
        stacklevel=4,
    )


def _named(names: tuple[str, ...], given: Mapping[str, T] | None, what: str) -> dict[str, T]:
    if given is None:
        return {}
    if not hasattr(given, "keys"):
        raise TypeError(f"{what} maps parameter names to values, as in {{{names[0]!r}: ...}}.")
    for name in given.keys():  # noqa: SIM118
        if name not in names:
            raise ValueError(unknown(f"parameter in {what}:", name, names))
    return dict(given)


def _vector(model: Model, given: Fixed, what: str) -> np.ndarray:
    """Return the named values in theta's order, and NaN for the rest."""
    values = np.full(system_of(model).size, np.nan)
    for name, value in _named(model.param_names, given, what).items():
        refuse_durations(value)
        if is_traced(value) or np.ndim(value) or isinstance(value, str | None) or np.isnan(value):
            raise ValueError(f"{what} must give {name} a plain number, not {value!r}.")
        values[model.param_names.index(name)] = value
    if given is not None:
        check_domain(system_of(model), values, what)
    return values
