"""A caller's fitting options, checked and turned into a procedure and limits."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import jax.numpy as jnp
import numpy as np

from masked_reliability.data.validation import is_traced
from masked_reliability.estimation.coordinates import Limits
from masked_reliability.estimation.objectives import ESTIMATORS
from masked_reliability.estimation.search import Procedure
from masked_reliability.laws.registry import unknown
from masked_reliability.models.binding import check_domain
from masked_reliability.models.model import Model, in_order
from masked_reliability.runtime.memory_maps import make_room
from masked_reliability.solvers.methods import check_method

Fixed = Mapping[str, float] | None
Bounds = Mapping[str, tuple[float | None, float | None]] | None


def check_model(model: Any) -> None:
    """Refuse anything but a model, with the call that makes one."""
    if not isinstance(model, Model):
        raise TypeError(
            f"Expected a model, not {type(model).__name__}. Build one with mr.single, mr.series "
            "or mr.get_model; it is the first argument."
        )


def procedure_of(model: Model, estimator: str, method: Any, starts: int | None) -> Procedure:
    """Check the choices that a fit is compiled for."""
    check_model(model)
    make_room()
    if estimator not in ESTIMATORS:
        raise ValueError(unknown("estimator", estimator, ESTIMATORS))
    method = "trust-region" if method is None else method
    check_method(method)
    if starts is not None and (not isinstance(starts, Integral) or starts < 1):
        raise ValueError(
            f"starts is the number of starting points, 1 or more, not {starts!r}. "
            "Pass a particular point as init=."
        )
    return Procedure(model._system, estimator, method, None if starts is None else int(starts))


def limits_of(model: Model, init: Any = None, fixed: Fixed = None, bounds: Bounds = None) -> Limits:
    """Combine the parameters' domains with ``bounds`` and ``fixed``, and check ``init``."""
    system, names = model._system, model.param_names
    parameters = system.layout.parameters
    lower = np.array([max(p.lower, p.least) for p in parameters])
    upper = np.array([p.upper for p in parameters])
    if init is None and fixed is None and bounds is None:
        return Limits(lower, upper, np.full_like(lower, np.nan))
    for name, ends in _named(names, bounds, "bounds").items():
        i = names.index(name)
        if np.shape(ends) != (2,) or not all(end is None or isinstance(end, Real) for end in ends):
            raise ValueError(
                f"bounds for {name} must be (lower, upper), each a number or None: {ends!r}."
            )
        lower[i] = lower[i] if ends[0] is None else np.maximum(ends[0], parameters[i].lower)
        upper[i] = upper[i] if ends[1] is None else np.minimum(ends[1], upper[i])
        if not lower[i] < upper[i]:
            raise ValueError(
                f"bounds {tuple(ends)} leave {name} no room: its range would be {lower[i]:g} to "
                f"{upper[i]:g}. Put the lower end first, or use fixed= for one value."
            )
    held = _vector(model, fixed, "fixed")
    start = _vector(model, init, "init") if isinstance(init, Mapping) or init is None else init
    if not is_traced(start) and init is not None and not isinstance(init, Mapping):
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
    start = model._theta(start) if is_traced(start) else start
    return Limits(np.where(free, lower, held), np.where(free, upper, held), start)


def checked_theta(model: Model, theta: Any, what: str = "theta") -> Any:
    """Return parameters as a float64 array, having checked them unless they are traced."""
    names = model.param_names
    theta = in_order(names, theta)
    if is_traced(theta):
        return model._theta(jnp.asarray(theta))
    values = np.array(theta, float)
    if values.shape != (len(names),) or np.isnan(values).any():
        raise ValueError(
            f"{what} must be {len(names)} numbers ({', '.join(names)}), not {theta!r}."
        )
    check_domain(model._system, values, what)
    return values


def _named(names: tuple[str, ...], given: Any, what: str) -> dict[str, Any]:
    if given is None:
        return {}
    if not hasattr(given, "keys"):
        raise TypeError(f"{what} maps parameter names to values, as in {{{names[0]!r}: ...}}.")
    for name in given.keys():  # noqa: SIM118
        if name not in names:
            raise ValueError(unknown(f"parameter in {what}:", name, names))
    return dict(given)


def _vector(model: Model, given: Any, what: str) -> np.ndarray:
    """Return the named values in theta's order, and NaN for the rest."""
    values = np.full(model._system.size, np.nan)
    for name, value in _named(model.param_names, given, what).items():
        if is_traced(value) or np.ndim(value) or isinstance(value, str | None) or np.isnan(value):
            raise ValueError(f"{what} must give {name} a plain number, not {value!r}.")
        values[model.param_names.index(name)] = value
    if given is not None:
        check_domain(model._system, values, what)
    return values
