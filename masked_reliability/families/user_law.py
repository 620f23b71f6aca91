"""Lifetime laws from a user's hazard or cumulative hazard, with the missing one derived."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from masked_reliability.families.family import Law
from masked_reliability.numerics.logspace import (
    at_least,
    at_most,
    epsilon,
    floor,
    log_range,
    safe_log,
)
from masked_reliability.numerics.quadrature import graded, legendre, panel_rule
from masked_reliability.runtime.elementary import call_vectorised
from masked_reliability.runtime.sums import matmul, stored

Curve = Callable[..., Array]
T = TypeVar("T")

# Panels in log(t / u) for ∫ h(u) du. They widen away from t, where a hazard varies less.
_DEPTHS = (0, 0.1, 0.3, 0.7, 1.3, 2.1, 3.2, 4.7, 7, 11, 18, 32)
_NODES = 12
# Fixed log times, up to which H is summed once for all t. A hump far below t is then not missed.
_ANCHORS = np.arange(-48.0, 49.0, 2.0)
# For many times at once: panels between the earliest and the latest, and the nodes of each.
_SHARED_PANELS, _SHARED_NODES = 96, 6
_KNEE = 12.0  # At least half of those panels lie within this much log time of the latest.


@dataclass(frozen=True)
class ByReverseMode:
    """A user's function that has a ``jax.custom_vjp``, given the forward mode that fits need."""

    curve: Curve

    def __call__(self, *args: Array) -> Array:
        return _with_forward_mode(lambda point: self.curve(*point))(jnp.stack(args))


def _with_forward_mode(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Define a function's JVP, to every order, by its reverse-mode Jacobian."""

    def rule(points: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        jacobian = _with_forward_mode(jax.jacrev(function))(*points)
        return wrapped(*points), jacobian @ tangents[0]

    wrapped = jax.custom_jvp(lambda point: function(point))
    wrapped.defjvp(rule)
    return wrapped


@dataclass(frozen=True)
class UserLaw:
    """A law given by the user's hazard or cumulative hazard, each a function f(t, *params).

    ``refine`` splits each quadrature panel into that many, to check the integral's accuracy.
    """

    hazard: Curve | None
    cumulative_hazard: Curve | None
    breaks: tuple[float, ...] = ()
    refine: int = 1

    def __call__(self, y: Array, *params: Array) -> Law:
        """Return log H and log(d log H / dy) at log times y, (1 or m, ...), for m components."""
        y, *aligned = jnp.broadcast_arrays(just_before(y), *params)
        return _law(*_at_each(self.rates, y, *aligned))

    def in_bulk(self, y: Array, *params: Array) -> Law:
        """Return log H and its log slope, integrating each component's hazard once for all y."""
        if y[0].size < 8:
            return self(y, *params)
        count, flat = len(params[0]), just_before(y).reshape(len(y), -1)
        times = jnp.broadcast_to(flat, (count, flat.shape[1]))
        each = jax.vmap(self.bulk_rates)(times, *(p.reshape(count) for p in params))
        return _law(*(rate.reshape(count, *y.shape[1:]) for rate in each))

    def log_given(self, y: Array, *params: Array) -> Array:
        """Return log H at log times of shape (n,), or log(t h) if only the hazard is given."""
        curve = self.cumulative_hazard
        given = self._rate if curve is None else lambda y, *params: _call(curve, y, params)
        return _log(_at_each(given, just_before(y), *params))

    def rates(self, y: Array, *params: Array) -> tuple[Array, Array]:
        """Return H and t h(t) at one log time."""
        if self.cumulative_hazard is None:
            return self._integral(y, *params), self._rate(y, *params)

        def cumulative(y: Array) -> Array:
            return _call(self.cumulative_hazard, y, params)

        if self.hazard is None:
            return jax.jvp(cumulative, (y,), (jnp.ones_like(y),))
        return cumulative(y), self._rate(y, *params)

    def bulk_rates(self, y: Array, *params: Array) -> tuple[Array, Array]:
        """Return H and t h(t) at n log times, by one pass of quadrature over the user's hazard.

        H is summed over a grid that is finest at the latest time, where a hazard is steepest. Each
        time then adds the integral from the grid point before it.
        """
        fixed = stop_gradient(y)
        top, count = fixed.max(), _SHARED_PANELS
        span = top - fixed.min() + epsilon(y)
        fractions = jnp.asarray(np.linspace(1, 0, count + 1).astype(y.dtype))
        edges = top - graded(fractions, span, _KNEE)[0]
        depth = top - fixed
        fraction = depth * (_KNEE + span) / (span * (_KNEE + depth))
        panel = jnp.clip(count * (1 - fraction), 0, count - 1).astype(np.int32)
        if self.breaks:
            breaks = jnp.clip(jnp.log(jnp.asarray(self.breaks, y.dtype)), edges[0], top)
            panel += (breaks[:, None] <= fixed[None]).sum(0, dtype=np.int32)
            edges, count = jnp.sort(jnp.append(edges, breaks)), count + len(breaks)

        starts, ends = jnp.append(edges[:-1], edges[panel]), jnp.append(edges[1:], y)
        nodes, weights = legendre(_SHARED_NODES, y.dtype)
        widths = ends - starts
        points = starts[None] + widths[None] * jnp.append(nodes, 1)[:, None]
        values = _at_each(self._rate, points, *params)
        parts = widths * reduce(jnp.add, weights[:, None] * values[:-1])
        parts = stored(parts)
        before = matmul(np.tri(count, k=-1, dtype=y.dtype), parts[:count])
        first = _guarded(partial(self._integral, anchored=False))(edges[0], *params)
        # Stored, the parts are worked out in a loop that vectorises, as one with a gather does not.
        up_to = stored(first + before)
        return stored((up_to[panel] + parts[count:], values[-1, count:]))

    def _rate(self, y: Array, *params: Array) -> Array:
        """Return t h(t), the hazard per unit of log time."""
        return jnp.exp(y) * _call(self.hazard, y, params)

    def _on_panels(self, edges: Array, params: tuple[Array, ...]) -> Array:
        """Return the integral of the hazard between each pair of successive log times."""
        steps = jnp.diff(edges)[:, None] / self.refine
        starts = edges[:-1, None] + steps * jnp.arange(self.refine, dtype=edges.dtype)[None]
        nodes, weights = panel_rule(starts, jnp.broadcast_to(steps, starts.shape), _NODES)
        return (weights * _at_each(self._rate, nodes, *params)).sum((1, 2))

    def _integral(self, y: Array, *params: Array, anchored: bool = True) -> Array:
        """Return H = ∫ t h(t) d log t up to one log time, by Gauss–Legendre panels.

        If ``anchored``, the part far below y is summed over fixed panels, which all y share.
        """
        low = bottom = y - _DEPTHS[-1]
        before: Array | float = 0.0
        breaks = np.log(self.breaks)
        if anchored:
            anchors = jnp.asarray(np.union1d(_ANCHORS, breaks), y.dtype)
            passed = (anchors[1:] < y - 4) & (low > anchors[0])
            before = jnp.where(passed, self._on_panels(anchors, params), 0).sum()
            low = jnp.where(passed[0], jnp.where(passed, anchors[1:], anchors[0]).max(), low)
            bottom = jnp.where(passed[0], anchors[0], low)
        edges = jnp.append(y - jnp.asarray(_DEPTHS[::-1], y.dtype), breaks.astype(y.dtype))
        edges = at_most(at_least(edges, low), y)
        edges = jnp.append(low, jnp.sort(edges) if self.breaks else edges)
        body = before + self._on_panels(edges, params).sum()
        # Below the last panel t h(t) is taken as a power of t, which covers a singular hazard.
        lowest = bottom + jnp.arange(2, dtype=y.dtype)
        far, near = jax.vmap(lambda y: self._rate(y, *params))(lowest)
        power = (near > far) & (far > epsilon(y) * 1e-3 * body)
        slope = jnp.log(jnp.where(power, near, 2)) - jnp.log(jnp.where(power, far, 1))
        return body + jnp.where(power, far / slope, 0)


def _at_each(function: Callable[..., T], y: Array, *params: Array) -> T:
    """Apply a scalar function at each log time in y, with zero derivatives where it overflows.

    Since it sees scalars, a user's function may index, sum or branch. The parameters are broadcast
    to y first, so that XLA can merge the two evaluations that `_guarded` makes.
    """
    mapped = _guarded(function)
    for _ in y.shape:
        mapped = jax.vmap(mapped)
    return mapped(y, *(jnp.broadcast_to(p, y.shape) for p in params))


def _call(curve: Curve | None, y: Array, params: tuple[Array, ...]) -> Array:
    assert curve is not None
    return jnp.asarray(call_vectorised(curve, jnp.exp(y), *params), y.dtype).reshape(())


def just_before(y: Array) -> Array:
    """Lower log times by a few rounding errors, so that a hazard is read just before any jump."""
    y = at_most(at_least(y, -log_range(y) / 2), log_range(y) / 2)
    return y - 8 * epsilon(y) * (1 + jnp.abs(stop_gradient(y)))


def _huge(like: Array) -> float:
    return math.exp(log_range(like) / 3)


def _guarded(function: Callable[..., T]) -> Callable[..., T]:
    """Wrap a scalar function so its derivatives are 0, not NaN, where it overflows or vanishes.

    Gradients are stopped at the arguments, for reverse mode, and at the results, for forward mode.
    If there are several results, the size of the first is tested.
    """

    def guarded(*args: Array) -> T:
        plain, huge = function(*stop_gradient(args)), _huge(args[0])
        first, last = jax.tree.leaves(plain)[0], jax.tree.leaves(plain)[-1]
        extreme = (jnp.abs(first) < 1 / huge) | (first > huge)
        extreme |= jnp.isnan(first) & (args[0] > 0) & jnp.isinf(last)
        # The second derivative of (t / s)^(k - 1) passes through t^(k - 3), which would overflow.
        extreme |= args[0] < -log_range(args[0]) / 3.5
        live = function(*(jnp.where(extreme, stop_gradient(a), a) for a in args))
        return jax.tree.map(
            lambda held, live: jnp.where(extreme, jnp.fmin(stop_gradient(held), huge * huge), live),
            plain,
            live,
        )

    return guarded


def _law(cum: Array, rate: Array) -> Law:
    """Return log H and log(d log H / d log t), given H and t h(t)."""
    log_cum = _log(cum)
    return log_cum, jnp.where(log_cum > floor(cum), _log(rate) - log_cum, 0)


@jax.custom_jvp
def _log(x: Array) -> Array:
    return safe_log(x)


@_log.defjvp
def _log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Drop the derivative of a number so small that its second would overflow."""
    tiny = jnp.abs(primals[0]) < 1 / _huge(primals[0])
    return _log(*primals), tangents[0] * jnp.where(tiny, 0, 1 / jnp.where(tiny, 1, primals[0]))
