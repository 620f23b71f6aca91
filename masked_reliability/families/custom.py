"""Families defined by the user's own hazard or cumulative hazard."""

import inspect
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.data.validation import is_traced
from masked_reliability.families.family import Family, Parameter, ParameterList, transform_for
from masked_reliability.families.matching import closest_to_weibull, elementwise, step_sizes
from masked_reliability.families.user_law import ByReverseMode, Curve, UserLaw, just_before
from masked_reliability.runtime.compiler import Program, float64, on_host
from masked_reliability.wording import unknown

T = TypeVar("T")

PROBES = 64  # The number of times at which a custom family's hazard is checked.


def family(
    name: str,
    params: Sequence[str],
    *,
    hazard: Curve | None = None,
    cumulative_hazard: Curve | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    init: Mapping[str, float] | Sequence[float] | None = None,
    breaks: Sequence[float] = (),
) -> Family:
    """Define a lifetime law by its hazard, its cumulative hazard, or both.

    Parameters
    ----------
    name : str
    params : sequence of str
        The parameters' names, in the order in which the functions take them.
    hazard, cumulative_hazard : callable
        ``f(t, *params)``, written with ``jax.numpy``. A missing hazard comes from autodiff. A
        missing cumulative hazard comes from quadrature, which needs a hazard that is smooth
        between ``breaks``; it may be singular at 0.
    bounds : mapping, optional
        The open domain ``(lower, upper)`` of any parameter that is not simply positive. None
        leaves an end free.
    init : mapping or sequence, optional
        Starting values. Without them, fits find their own.
    breaks : sequence of float, optional
        Times at which the hazard jumps or bends. At a jump it takes its value just before.

    Examples
    --------
    >>> import masked_reliability as mr
    >>> linear = mr.family("linear", ["a", "b"], hazard=lambda t, a, b: a + b * t)
    >>> print(mr.single(linear).cumulative_hazard([1.0, 2.0], 3.0).round(6))
    12.0
    """
    names = (params,) if isinstance(params, str) else tuple(params)
    if not isinstance(name, str) or not name:
        raise ValueError(f"A family's name is a non-empty string, not {name!r}.")
    if not names or len(set(names)) < len(names) or not all(isinstance(n, str) for n in names):
        raise ValueError(f"params must name each parameter once, not {params!r}.")
    if hazard is None and cumulative_hazard is None:
        raise ValueError("Give hazard=, cumulative_hazard= or both, as f(t, *params).")
    ends, values = _by_name(names, bounds, "bounds"), _by_name(names, init, "init")
    parameters = tuple(_parameter(n, ends.get(n, (0, None))) for n in names)
    hazard, hazard_traced = _checked_curve(f"The hazard of {name!r}", hazard, names)
    cumulative_hazard, cumulative_traced = _checked_curve(
        f"The cumulative_hazard of {name!r}", cumulative_hazard, names
    )
    law = UserLaw(hazard, cumulative_hazard, _checked_breaks(breaks))
    for p in parameters if values else ():
        if not p.lower < values.get(p.name, math.nan) < p.upper:
            raise ValueError(f"init must give {p.name} a value in ({p.lower:g}, {p.upper:g}).")
    start = tuple(float(values[n]) for n in names if values)
    made = _family(name, parameters, law, start, hazard_traced or cumulative_traced)
    if not made.traced:
        _check_somewhere_valid(made)
    return made


def _family(
    name: str, parameters: ParameterList, law: UserLaw, init: tuple[float, ...], traced: bool
) -> Family:
    names = [parameter.name for parameter in parameters]
    matched = partial(elementwise, closest_to_weibull, law, parameters)
    return Family(
        name,
        parameters,
        law,
        start=lambda shape, scale, origin: matched(shape, scale),
        step=partial(elementwise, step_sizes, law, parameters),
        bulk_law=None if law.cumulative_hazard else law.in_bulk,
        breaks=law.breaks,
        traced=traced,
        order=next((names.index(key) for key in ("rate", "scale") if key in names), 0),
        cost=4 if law.cumulative_hazard else 32,
        init=init,
        is_custom=True,
        recipe=(_family, name, parameters, law, init, traced),
    )


def _checked_breaks(breaks: Sequence[float]) -> tuple[float, ...]:
    """Return positive, finite times in order and without repeats, or refuse."""
    times = np.atleast_1d(breaks)
    is_list = times.ndim == 1 and times.dtype.kind in "iuf"
    if not is_list or not ((times > 0) & (times < np.inf)).all():
        raise ValueError(f"breaks must be a list of positive, finite times, not {breaks!r}.")
    return tuple(np.unique(times).astype(float).tolist())


def _by_name(
    names: tuple[str, ...], given: Mapping[str, T] | Sequence[T] | None, what: str
) -> dict[str, T]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        if len(given) != len(names):
            raise ValueError(f"{what} needs one entry for each of {', '.join(names)}.")
        return dict(zip(names, given, strict=True))
    for key in given:
        if key not in names:
            raise ValueError(unknown(f"parameter in {what}:", key, names))
    return dict(given)


def _parameter(name: str, ends: tuple[float | None, float | None]) -> Parameter:
    lower = -math.inf if ends[0] is None else float(ends[0])
    upper = math.inf if ends[1] is None else float(ends[1])
    if not lower < upper:
        raise ValueError(f"The bounds of {name} must be (lower, upper) with lower < upper: {ends}.")
    return Parameter(name, lower, upper)


def _checked_curve(
    what: str, curve: Curve | None, names: tuple[str, ...]
) -> tuple[Curve | None, bool]:
    """Return a curve that JAX can trace and differentiate, and whether it closes over a tracer."""
    if curve is None:
        return None, False
    try:
        inspect.signature(curve).bind(0, *names)
    except TypeError as error:
        raise TypeError(f"{what} must be a function f(t, {', '.join(names)}): {error}.") from error
    scalars = [jax.ShapeDtypeStruct((), np.float64)] * (1 + len(names))
    try:
        with float64():
            program = jax.make_jaxpr(lambda *a: jnp.asarray(curve(*a)))(*scalars)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError, TypeError) as error:
        raise TypeError(
            f"{what} is not traceable by JAX. Write it with jax.numpy in place of numpy, math or "
            f"scipy, and jnp.where in place of if. ({str(error).splitlines()[0]})"
        ) from error
    if (result := program.out_avals[0]).size != 1:
        raise TypeError(f"{what} must give one value for one time, not shape {result.shape}.")
    forward = ByReverseMode(curve) if "custom_vjp" in str(program) else curve
    return forward, is_traced(program.consts)


def _check_somewhere_valid(made: Family) -> None:
    """Refuse a hazard that is negative for every trial value; fits check the values they reach."""
    size = len(made.parameters)
    z = np.random.default_rng(0).normal(size=(63, size)) * np.linspace(0, 6, 63)[:, None]
    trials = np.array([made.init] if made.init else transform_for(made.parameters).constrain(z))
    times = np.geomspace(1e-2, 1, PROBES)
    faults = []
    for trial in trials:
        try:
            check_law(made, trial, times)
        except ValueError as fault:
            faults.append(fault)
        else:
            return
    raise faults[0]


def check_law(made: Family, params: np.ndarray, times: np.ndarray) -> float:
    """Raise ValueError if a custom family's hazard is invalid at these parameters and times.

    Return an estimate of the largest relative error in H, if that comes from quadrature, or else 0.
    """
    if made.base is not None:
        return check_law(made.base, params[:-1], times)
    if not isinstance(made.law, UserLaw):
        return 0.0
    cum, rate, check = probe(made.law, times, params)
    where = ", ".join(f"{n} = {v:.6g}" for n, v in zip(made.params, params, strict=True))
    for values, what in ((rate, "hazard"), (cum, "cumulative hazard")):
        if (values < 0).any():
            raise ValueError(
                f"The family {made.name!r} gives a negative {what} at t = "
                f"{times[np.argmax(values < 0)]:.6g} with {where}. Correct the formula, or set "
                "bounds= so that the hazard cannot be negative."
            )
    with np.errstate(invalid="ignore"):
        if made.law.cumulative_hazard is None:
            return float(np.max(np.abs(check) / np.maximum(cum, 1e-3)))
        wrong = np.abs(check) > 1e-6 * np.maximum(cum, rate) + 1e-300
    if wrong.any():
        raise ValueError(
            f"The hazard of {made.name!r} is not the derivative of its cumulative hazard at t = "
            f"{times[np.argmax(wrong)]:.6g} with {where}. Correct one, or give only the other."
        )
    return 0.0


def probe(law: UserLaw, times: np.ndarray, params: np.ndarray) -> np.ndarray:
    """Return a custom law's H, t h(t) and an estimate of their error at each time, (3, times).

    The error is the difference from a finer quadrature if only the hazard was given, and otherwise
    that between the hazard and the derivative of H.
    """
    with on_host():
        return np.asarray(_prober(law)(np.log(times), params))


@lru_cache(256)
def _prober(law: UserLaw) -> Program:
    def both_ways(y: Array, params: Array) -> Array:
        y = just_before(y)

        def at_each(law: UserLaw) -> tuple[Array, Array]:
            return jax.vmap(lambda y: law.rates(y, *params))(y)

        if law.cumulative_hazard is None:
            (cum, rate), other = law.bulk_rates(y, *params), replace(law, refine=3)
        else:
            (cum, rate), other = at_each(law), replace(law, hazard=None)
        cum_2, rate_2 = at_each(other)
        return jnp.stack([cum, rate, (cum - cum_2) + (rate - rate_2)])

    return Program(both_ways, optimise=False)
