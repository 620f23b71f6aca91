"""Families defined by the user's own hazard or cumulative hazard."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.laws.family import Family, Law, Parameter
from masked_reliability.laws.registry import unknown
from masked_reliability.numerics.logspace import floor, log_range, safe_log
from masked_reliability.numerics.quadrature import PANEL_NODES, panel_rule
from masked_reliability.numerics.transforms import Transform

Curve = Callable[..., Any]

# Panels in log(t / u) for ∫ h(u) du. They widen away from t, where a hazard varies less.
_EDGES = (0, 0.1, 0.3, 0.7, 1.3, 2.1, 3.2, 4.7, 7, 11, 18, 32)


@dataclass(frozen=True)
class UserLaw:
    """The `Law` of the user's functions. ``refine`` splits each quadrature panel, to check it."""

    hazard: Curve | None
    cumulative_hazard: Curve | None
    refine: int = 1

    def __call__(self, y: Array, *params: Array) -> Law:
        # Mapped over scalars, the functions may index, sum or branch as they please.
        arrays = jnp.broadcast_arrays(y, *params)
        law = jax.vmap(self._at)(*(array.ravel() for array in arrays))
        return law[0].reshape(arrays[0].shape), law[1].reshape(arrays[0].shape)

    def rates(self, y: Array, *params: Array) -> tuple[Array, Array]:
        """Return H and t h(t) at one log time."""

        def call(curve: Any, y: Array) -> Array:
            return jnp.asarray(curve(jnp.exp(y), *params), y.dtype).reshape(())

        if self.hazard is None:
            return jax.jvp(lambda y: call(self.cumulative_hazard, y), (y,), (jnp.ones_like(y),))
        if self.cumulative_hazard is not None:
            return call(self.cumulative_hazard, y), jnp.exp(y) * call(self.hazard, y)
        steps = np.arange((len(_EDGES) - 1) * self.refine + 1) / self.refine
        edges = jnp.asarray(np.interp(steps, np.arange(len(_EDGES)), _EDGES), y.dtype)
        depths, weights = panel_rule(edges[:-1], jnp.diff(edges))
        depths = jnp.concatenate([depths, jnp.asarray([0, _EDGES[-1] - 1, _EDGES[-1]], y.dtype)])
        values = jax.vmap(lambda y: jnp.exp(y) * call(self.hazard, y))(y - depths)
        body, (here, near, far) = weights @ values[:-3], values[-3:]
        # Below the last panel t h(t) is taken as a power of t, which covers a singular hazard.
        power = (near > far) & (far > jnp.finfo(y.dtype).eps * 1e-3 * body)
        slope = jnp.log(jnp.where(power, near, 2)) - jnp.log(jnp.where(power, far, 1))
        return body + jnp.where(power, far / slope, 0), here

    def _at(self, y: Array, *params: Array) -> Law:
        y = jnp.clip(y, -log_range(y) / 2, log_range(y) / 2)
        # Where the user's formula overflows or vanishes, its derivatives are NaN. They are cut
        # off on the way in, for reverse mode, and on the way out, for forward mode.
        cum, rate = jax.lax.stop_gradient(self.rates(y, *params))
        huge = math.exp(log_range(y) / 3)
        wild = (
            (jnp.abs(cum) < 1 / huge) | (cum > huge) | (jnp.isnan(cum) & (y > 0) & jnp.isinf(rate))
        )
        held = [jnp.where(wild, jax.lax.stop_gradient(a), a) for a in (y, *params)]
        live = self.rates(*held)
        cum = jnp.where(wild, jnp.nan_to_num(cum, nan=huge, posinf=huge * huge), live[0])
        rate = jnp.where(wild, jnp.nan_to_num(rate, nan=huge, posinf=huge * huge), live[1])
        log_cum = safe_log(cum)
        return log_cum, jnp.where(log_cum > floor(y), safe_log(rate) - log_cum, 0)


@dataclass(frozen=True)
class GivenStart:
    """Starting values that the user chose."""

    values: tuple[float, ...]

    def __call__(self, shape: Array, scale: Array, origin: Array) -> tuple[Array, ...]:
        return tuple(jnp.full_like(scale, value) for value in self.values)


def family(
    name: str,
    params: Sequence[str],
    *,
    hazard: Curve | None = None,
    cumulative_hazard: Curve | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    init: Mapping[str, float] | Sequence[float] | None = None,
) -> Family:
    """Define a lifetime law by its hazard, its cumulative hazard, or both.

    Parameters
    ----------
    name : str
    params : sequence of str
        The parameters' names, in the order in which the functions take them.
    hazard, cumulative_hazard : callable
        ``f(t, *params)``, written with ``jax.numpy``. A missing hazard comes from autodiff. A
        missing cumulative hazard comes from quadrature, which needs a smooth hazard; it may be
        singular at 0.
    bounds : mapping, optional
        The open domain ``(lower, upper)`` of any parameter that is not simply positive. None
        leaves an end free.
    init : mapping or sequence, optional
        Starting values. Without them, fits find their own.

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
    start = None
    if values:
        for p in parameters:
            if not p.lower < values.get(p.name, math.nan) < p.upper:
                raise ValueError(f"init must give {p.name} a value in ({p.lower:g}, {p.upper:g}).")
        start = GivenStart(tuple(float(values[n]) for n in names))
    law = UserLaw(hazard, cumulative_hazard)
    for label, curve in (("hazard", hazard), ("cumulative_hazard", cumulative_hazard)):
        if curve is not None:
            _check_traceable(f"The {label} of {name!r}", curve, names)
    order = next((names.index(key) for key in ("rate", "scale") if key in names), 0)
    cost = 4 if cumulative_hazard else (len(_EDGES) - 1) * PANEL_NODES // 2
    made = Family(name, parameters, law, start=start, order=order, cost=cost)
    _check_somewhere_valid(made)
    return made


def _by_name(names: tuple[str, ...], given: Any, what: str) -> dict[str, Any]:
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


def _check_traceable(what: str, curve: Curve, names: tuple[str, ...]) -> None:
    try:
        inspect.signature(curve).bind(0, *names)
    except TypeError as error:
        raise TypeError(f"{what} must be a function f(t, {', '.join(names)}): {error}.") from error
    try:
        with jax.enable_x64(True):
            scalar = jax.ShapeDtypeStruct((), np.float64)
            result = jax.eval_shape(lambda *a: jnp.asarray(curve(*a)), *[scalar] * (1 + len(names)))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError, TypeError) as error:
        raise TypeError(
            f"{what} is not traceable by JAX. Write it with jax.numpy in place of numpy, math or "
            f"scipy, and jnp.where in place of if. ({str(error).splitlines()[0]})"
        ) from error
    if result.size != 1:
        raise TypeError(f"{what} must give one value for one time, not shape {result.shape}.")


def _check_somewhere_valid(made: Family) -> None:
    """Refuse a hazard that is negative for every trial value; fits check the values they reach."""
    with jax.enable_x64(True), jax.core.eval_context():
        size = len(made.parameters)
        z = np.random.default_rng(0).normal(size=(63, size)) * np.linspace(0, 6, 63)[:, None]
        trials = np.asarray(Transform.of(made.parameters).constrain(jnp.asarray(z)))
        if isinstance(made.start, GivenStart):
            trials = np.array([made.start.values])
        times = np.geomspace(1e-2, 1, 8)
        if all(law_fault(made, trial, times) for trial in trials):
            raise ValueError(law_fault(made, trials[0], times))


def law_fault(made: Family, params: np.ndarray, times: np.ndarray) -> str | None:
    """Say what is wrong with a custom family at these parameters and times, if anything."""
    if not isinstance(made.law, UserLaw):
        return None
    cum, rate, check = (np.asarray(a) for a in _probe(made.law, np.log(times), params))
    where = ", ".join(f"{n} = {v:.6g}" for n, v in zip(made.params, params, strict=True))
    for values, what in ((rate, "hazard"), (cum, "cumulative hazard")):
        if (values < 0).any():
            return (
                f"The family {made.name!r} gives a negative {what} at t = "
                f"{times[np.argmax(values < 0)]:.6g} with {where}. Correct the formula, or set "
                "bounds= so that the hazard cannot be negative."
            )
    with np.errstate(invalid="ignore"):
        wrong = np.abs(check) > 1e-6 * np.maximum(cum, rate) + 1e-300
    if wrong.any() and made.law.cumulative_hazard is not None:
        return (
            f"The hazard of {made.name!r} is not the derivative of its cumulative hazard at t = "
            f"{times[np.argmax(wrong)]:.6g} with {where}. Correct one, or give only the other."
        )
    return None


def quadrature_error(made: Family, params: np.ndarray, times: np.ndarray) -> float:
    """Estimate the largest error in H at these times, for a family given by its hazard alone."""
    if not isinstance(made.law, UserLaw) or made.law.cumulative_hazard is not None:
        return 0.0
    cum, _, check = (np.asarray(a) for a in _probe(made.law, np.log(times), params))
    return float(np.max(np.abs(check) / np.maximum(cum, 1e-3)))


@jax.jit(static_argnums=0)
def _probe(law: UserLaw, y: Array, params: Array) -> tuple[Array, Array, Array]:
    """Return H, t h(t), and how far a second route to one of them differs."""
    other = UserLaw(None if law.cumulative_hazard else law.hazard, law.cumulative_hazard, refine=3)
    (cum, rate), (cum_2, rate_2) = (
        jax.vmap(lambda y, f=f: f.rates(y, *params))(y) for f in (law, other)
    )
    return cum, rate, (cum - cum_2) + (rate - rate_2)
