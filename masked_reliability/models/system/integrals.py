"""Where to put quadrature nodes for functions of a system's laws, in windows or over all time.

A window ends at log time ``top`` and is ``span = log(end / start)`` long, infinite if it starts at
zero. Both have any shape, with which the components' covariates broadcast from the left.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from masked_reliability.models.system.components import Components
from masked_reliability.numerics.logspace import at_most, epsilon, floor, log_range, log_sum
from masked_reliability.numerics.quadrature import (
    Integrand,
    Panels,
    bisect,
    graded,
    integrate,
    log_dot,
)
from masked_reliability.runtime.elementary import log
from masked_reliability.runtime.sums import max_first

LogIntegrand = Callable[[Components, Array], Array]
"""From log times of any shape to the logs of some functions there, per unit of log time."""

Substitution = Callable[[Array], tuple[Array, Array]]
"""From fractions of shape (..., pieces, nodes) to log times and the map's slope."""

_DEPTH = 30.0  # The integrand is left out once it has fallen by a factor of exp(_DEPTH).
_KNEE = 3.0  # Half of the nodes start within this much log time of the window's end.


class Rule(NamedTuple):
    """A quadrature rule: panels on the unit interval, and the map from them to log time.

    A window is cut into pieces at the ages where some hazard is not smooth, and each piece has its
    own panels.
    """

    panels: Panels
    substitution: Substitution

    def nodes(self, first: Array | int = 0, count: int | None = None) -> tuple[Array, Array]:
        """Return quadrature nodes in log time and their weights, for ``count`` panels or all."""
        fractions, weights = self.panels.nodes(first, count)
        y, slope = self.substitution(fractions)
        shape = (*y.shape[:-2], -1)
        return y.reshape(shape), (weights * slope).reshape(shape)

    def log_integrals(self, components: Components, log_integrand: LogIntegrand) -> Array:
        """Return the log of each integrand's integral over each time interval, differentiably."""
        on_pieces = _on_unit_interval(components, log_integrand, self.substitution)
        return log_sum(integrate(on_pieces, self.panels), -1)


def window_rule(
    components: Components, log_integrand: LogIntegrand, top: Array, span: Array
) -> Rule:
    """Return an adaptive quadrature rule for each window of time.

    A window ends at log time ``top``, and ``span`` is log(end / start). The integrand must fall
    towards time 0 as a density in log time does.
    """
    span = at_most(span, _reach(components.frozen(), stop_gradient(top)))
    return _rule(components, log_integrand, _in_window, top, span)


def log_integrals_over_all_time(
    components: Components, log_integrand: LogIntegrand, middle: Array
) -> Array:
    """Return log ∫ g(t) dt over (0, ∞), or inf if it diverges, for each of several functions g.

    ``log_integrand`` gives log(t g(t)). The quadrature nodes are densest near the time ``middle``.
    The covariates must be scalars.
    """
    # The upper half starts past every age at which a hazard jumps or starts, so it is smooth.
    last = jnp.max(components.cuts(middle), initial=0)
    reach = jnp.full_like(middle, log_range(middle) / 2)
    middle = stop_gradient(jnp.clip(jnp.log(jnp.maximum(middle, 2 * last)), -reach / 2, reach / 2))
    y, weights = _rule(components, log_integrand, _on_both_sides, middle, reach).nodes()
    values = log_integrand(components, jnp.append(y, middle + reach - jnp.arange(2)))
    body, (edge, before) = log_dot(values[:, :-2], weights), values[:, -2:].T
    # What lies beyond is a power-law tail. It is summed in closed form, or found to diverge.
    matters = edge > body - 60
    decay = jnp.where(matters, before - edge, 1)
    diverges = decay < 1e3 * epsilon(middle)
    edge = jnp.where(matters & ~diverges, edge, floor(edge))
    tail = edge - jnp.log(jnp.where(diverges, 1, decay))
    return jnp.where(diverges, jnp.inf, log_sum(jnp.stack([body, tail])))


def _rule(
    components: Components,
    log_integrand: LogIntegrand,
    pieces: Callable[[Components, Array, Array], tuple[Substitution, int]],
    top: Array,
    span: Array,
) -> Rule:
    """Return an adaptive quadrature rule, by bisecting panels until its error is small.

    ``pieces(components, top, span)`` gives the map from (0, 1) to log time and its piece count.
    """
    system, frozen = components.system, components.frozen()
    substitution, count = pieces(frozen, *stop_gradient((top, span)))
    # The error estimate assumes smoothness. Where that is not known, it is asked for far more.
    tolerance = epsilon(top) ** (0.75 if all(f.analytic for f in system.groups) else 1.3)
    on_pieces = _on_unit_interval(frozen, log_integrand, substitution)
    like = jnp.repeat(stop_gradient(top)[..., None], count, -1)
    panels = bisect(on_pieces, like, most=min(20 + 4 * system.m, 48), tolerance=tolerance)
    return Rule(panels, pieces(components, top, span)[0])


def _on_unit_interval(
    components: Components, log_integrand: LogIntegrand, substitution: Substitution
) -> Integrand:
    """Return the function on (0, 1) that gives the log integrand and d log t / d fraction."""

    def on_pieces(fractions: Array) -> tuple[Array, Array]:
        y, slope = substitution(fractions)
        return log_integrand(components, y), slope

    return on_pieces


def _reach(components: Components, top: Array) -> Array | float:
    """Return the distance below the log time ``top`` past which a failure density is negligible."""
    deepest = log_range(top) / 2
    if components.system.copula or not all(family.analytic for family in components.system.groups):
        return deepest
    # A slope is least at one end, so log H falls at least that fast.
    log_cum, log_slope = components.law(jnp.stack([top, top - deepest], -1))
    e_fold = jnp.exp(-jnp.minimum(log_slope[..., 0], log_slope[..., -1]))
    reach = max_first(jnp.maximum(log_cum[..., 0], 0) * e_fold) + _DEPTH * max_first(e_fold)
    return jnp.fmin(reach, deepest**2)


def _in_window(components: Components, top: Array, span: Array) -> tuple[Substitution, int]:
    """Return a map from (0, 1) to the log times (top - span, top], and its number of pieces.

    A density is singular at its location parameter, so the interval is cut there. Each piece is
    integrated in log(t - location), with nodes that move with the location to keep derivatives
    right.
    """
    cuts, top, span = components.cuts(top), top[..., None], span[..., None]
    if not cuts.shape[-1]:

        def whole(fractions: Array) -> tuple[Array, Array]:
            depth, slope = graded(fractions, span[..., None], _KNEE)
            return top[..., None] - depth, slope

        return whole, 1

    cuts = jnp.sort(cuts * jnp.exp(-top), -1)  # Times are fractions of the window's end.
    origin = jnp.concatenate([jnp.zeros_like(top), cuts], -1)
    end = jnp.concatenate([jnp.where(cuts < 1, cuts, 1), jnp.ones_like(top)], -1)
    deepest = log_range(top) / 3
    span = at_most(span, deepest)
    inside = jnp.where(end < 1, end - jnp.exp(-span), -jnp.expm1(-span))
    empty = (inside <= 0) | (end <= origin)
    length = jnp.where(empty, 1, end - origin)
    complete = empty | (inside >= length)
    partial = -jnp.log1p(-jnp.where(complete, 0.5, inside / length))
    # Past a location, t - location is known only to the rounding of t.
    resolved = jnp.where(origin > 0, -math.log(epsilon(top)), deepest)

    def in_pieces(fractions: Array) -> tuple[Array, Array]:
        depth, slope = graded(fractions, jnp.where(complete, resolved, partial)[..., None], _KNEE)
        age = length[..., None] * jnp.exp(-depth)
        t = origin[..., None] + age
        return top[..., None] + log(t), jnp.where(empty[..., None], 0, slope * (age / t))

    return in_pieces, origin.shape[-1]


def _on_both_sides(components: Components, middle: Array, reach: Array) -> tuple[Substitution, int]:
    """Return a map from (0, 1) to the log times ``middle`` ± ``reach``, and its count of pieces."""
    below, count = _in_window(components, middle, reach)

    def both(fractions: Array) -> tuple[Array, Array]:
        (y, early), (height, late) = below(fractions[:-1]), graded(fractions[-1:], reach, _KNEE)
        return jnp.concatenate([y, middle + height]), jnp.concatenate([early, late])

    return both, count + 1
