"""Gauss–Legendre rules with a fixed number of nodes, for integrands held as logarithms.

Where the nodes go depends on the integrand, but carries no derivative: the integral does not
depend on it. An integrand maps points of shape (..., nodes) to the logs of some functions,
(functions, ..., nodes), and a plain factor that multiplies them all, (..., nodes). A *panel* is a
subinterval with a rule of its own.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from masked_reliability.arrays import AnyArray
from masked_reliability.numerics.logspace import floor, log_sum, safe_log
from masked_reliability.runtime import meshes
from masked_reliability.runtime.elementary import exp
from masked_reliability.runtime.sums import max_first, stored, sums

PANEL_NODES = 14  # With its two ends, a panel fills whole vector registers.
Integrand = Callable[[Array], tuple[Array, Array]]


@cache
def _unit_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def legendre(count: int, dtype: DTypeLike) -> tuple[Array, Array]:
    """Return the nodes and weights of the Gauss–Legendre rule on (0, 1)."""
    nodes, weights = _unit_rule(count)
    return jnp.asarray(nodes.astype(dtype)), jnp.asarray(weights.astype(dtype))


def _trailing(values: AnyArray, like: Array) -> AnyArray:
    """Give values leading axes of length 1, so that they line up with the last axes of ``like``."""
    return values.reshape((1,) * (like.ndim - values.ndim) + values.shape)


def panel_rule(starts: Array, widths: Array, count: int = PANEL_NODES) -> tuple[Array, Array]:
    """Return Gauss–Legendre nodes and weights, (..., panels, count), on each of some intervals."""
    nodes, weights = (_trailing(a, starts[..., None]) for a in legendre(count, starts.dtype))
    return starts[..., None] + widths[..., None] * nodes, widths[..., None] * weights


def graded(fractions: Array, span: Array, knee: Array | float) -> tuple[Array, Array]:
    """Map ``fractions`` in (0, 1) to (0, span), crowded towards 0; return the points and slopes.

    At least half of (0, 1) lands below ``knee``.
    """
    crowding = span / knee
    shrink = 1 / (1 + crowding * (1 - fractions))
    return span * fractions * shrink, span * (1 + crowding) * shrink * shrink


def log_dot(logs: Array, weights: Array) -> Array:
    """Return log Σ weights · exp(logs) over the last axis, for each function on the first."""
    logs = jnp.where(weights[None] > 0, logs, floor(logs))
    top = lax.stop_gradient(logs).max(-1)
    return top + safe_log((weights[None] * exp(logs - top[..., None])).sum(-1))


class Panels(NamedTuple):
    """Partitions of (0, 1) for quadrature, (..., panels). Past the first ``used``, widths are 0."""

    starts: Array
    widths: Array
    used: Array
    log_integrals: Array  # (functions, ...)

    def nodes(self, first: Array | int = 0, count: int | None = None) -> tuple[Array, Array]:
        """Return the nodes and weights, (..., nodes), of ``count`` subintervals, or of all."""
        count = count or self.starts.shape[-1]
        starts, widths = (lax.dynamic_slice_in_dim(a, first, count, -1) for a in self[:2])
        nodes, weights = (a.reshape(*a.shape[:-2], -1) for a in panel_rule(starts, widths))
        return nodes, weights


def bisect(log_integrand: Integrand, like: Array, most: int, tolerance: float) -> Panels:
    """Integrate over (0, 1) adaptively, and return the subintervals with the log integrals.

    The worst subinterval is halved until every relative error is below ``tolerance``, or ``most``
    exist. There is a partition for each entry of ``like``. Nothing here carries a derivative.
    """
    nodes, weights = _unit_rule(PANEL_NODES)
    # How far the interpolating polynomial misses the panel's ends measures its error, and also
    # reveals a cliff that hides between the last node and the end.
    basis, degree = np.polynomial.legendre.legvander, PANEL_NODES - 1
    to_ends = basis([-1.0, 1.0], degree) @ np.linalg.inv(basis(2 * nodes - 1, degree))
    functionals = np.vstack([np.append(weights, [0, 0]), np.hstack([to_ends, -np.eye(2)])])
    probes = np.append(nodes, [0, 1]) + np.arange(2)[:, None]
    functionals, probes = (a.astype(like.dtype) for a in (functionals, probes.ravel()))
    evaluate = jax.jit(lambda points: lax.stop_gradient(log_integrand(points)))

    def split(state: _Bisection) -> _Bisection:
        place = _trailing(jnp.arange(most, dtype=np.int32), state.starts)
        old = place == lax.argmax(state.relative, like.ndim, np.int32)[..., None]
        start, half = sums([jnp.where(old, state.starts, 0), jnp.where(old, state.widths / 2, 0)])
        start, half, new = start[..., None], half[..., None], place == state.used
        logs, factor = evaluate(start + half * _trailing(probes, start))
        logs, factor = stored((jnp.where(factor[None] > 0, logs, floor(logs)), factor * half))

        # Masses and errors are held relative to the largest value yet seen.
        top = jnp.maximum(state.top, logs.max(-1))
        values = stored(exp(logs - top[..., None]) * factor[None]).reshape(*top.shape, 2, -1)
        mass, *misses = sums([values * _trailing(row, values) for row in functionals])
        miss = jnp.abs(misses[0]) + jnp.abs(misses[1])
        # Gauss–Legendre has twice the order of the interpolant, so its error is the square.
        error = miss * (miss / (mass + miss + tiny))
        shrink = jnp.exp(state.top - top)[..., None]
        masses, errors = stored([
            jnp.where(old[None], pair[..., :1], jnp.where(new[None], pair[..., 1:], was * shrink))
            for pair, was in ((mass, state.masses), (error, state.errors))
        ])  # fmt: skip
        total, doubt = sums([masses, errors])
        scale = jnp.where(top > floor(top) / 2, 1 / (total + doubt + tiny), 0)
        starts = jnp.where(new, start + half, state.starts)
        widths = jnp.where(old | new, half, state.widths)
        relative = max_first(errors * scale[..., None])
        return _Bisection(starts, widths, masses, errors, top, total, relative, state.used + 1)

    def unsettled(state: _Bisection) -> Array:
        return (state.used < most) & (state.relative > tolerance).any()

    tiny, zeros = float(jnp.finfo(like.dtype).tiny), jnp.zeros_like(like, shape=(*like.shape, most))
    first = zeros + _trailing(jnp.arange(most) == 0, zeros)
    count = evaluate.eval_shape(jnp.zeros_like(like, shape=(*like.shape, len(probes))))[0].shape[0]
    none = jnp.broadcast_to(zeros, (count, *zeros.shape))
    start = (1 - first) / 2, first, none, none, none[..., 0] + floor(like), none[..., 0], first
    end = meshes.while_loop(unsettled, split, _Bisection(*start, jnp.ones((), np.int32)))
    return Panels(end.starts, end.widths, end.used, end.top + safe_log(end.total))


class _Bisection(NamedTuple):
    """The subintervals so far, with their integrals and errors in units of exp(``top``)."""

    starts: Array  # (..., panels)
    widths: Array
    masses: Array  # (functions, ..., panels)
    errors: Array
    top: Array  # (functions, ...)
    total: Array
    relative: Array  # (..., panels) the worst relative error over the functions
    used: Array


def integrate(log_integrand: Integrand, panels: Panels, group: int = 4) -> Array:
    """Return the log integrals, (functions, ...), on the subintervals ``panels``, differentiably.

    The subintervals are taken ``group`` at a time, and groups of unused ones are skipped.
    """

    def part(first: Array) -> Array:
        nodes, weights = panels.nodes(first, group)
        logs, factor = log_integrand(nodes)
        return log_dot(logs, weights * factor)

    @jax.checkpoint
    def if_used(first: Array) -> Array:
        return meshes.cond(first < panels.used, lambda: part(first), lambda: nothing)

    nothing = jnp.full_like(panels.log_integrals, floor(panels.starts))
    return log_sum(lax.map(if_used, jnp.arange(0, panels.starts.shape[-1], group)))
