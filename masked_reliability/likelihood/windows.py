"""The log probability that a system fails within a window of time, by cause.

A window ends at log time ``top`` and is ``span = log(end / start)`` long, infinite if it starts
at zero. Holding the span, and not the start, keeps a narrow window's width exact. Each function
takes one window.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from masked_reliability.laws.family import Law
from masked_reliability.numerics.logspace import (
    capped_exp,
    epsilon,
    floor,
    log_failure,
    log_range,
    log_sum,
    safe_log,
)
from masked_reliability.numerics.quadrature import PANEL_NODES, adaptive_rule, graded, legendre
from masked_reliability.systems.system import Components, System

# Either count holds 1e-9 for shapes from 0.2 to 10; the smaller only in a window that `is_mild`.
POWER_LAW_NODES, MILD_NODES = 192, 32
_DEPTH = 26.0  # Mass this many e-folds down is left out.


def window_rule(system: System, by_cause: bool) -> str:
    """Name the cheapest rule that is right for this system."""
    if system.m == 1 or system.is_mixture:
        return "separate"
    if not by_cause:
        return "whole"
    if system.is_series and all(family.power_law for family in system.families):
        shapes = {family.params[:-1] for family in system.families}
        common = len(shapes) == 1 and set(shapes.pop()) <= set(system.shared)
        return "proportional" if common else "power law"
    return "adaptive"


def window_nodes(system: System, by_cause: bool) -> int:
    """Return the number of times at which one window evaluates the components."""
    located = sum(family.origin is not None for family in system.families)
    adaptive = _panels(system) * PANEL_NODES * (1 + located)
    return {"power law": POWER_LAW_NODES, "adaptive": adaptive}.get(
        window_rule(system, by_cause), 1
    )


def log_window(components: Components, top: Array, span: Array, by_cause: bool) -> Array:
    """Return log ∫ w_j for each cause; or, if not ``by_cause``, terms that sum to the total."""
    system = components.system
    match window_rule(system, by_cause):
        case "separate":
            if all(family.power_law for family in system.families):
                mass = _log_power_mass(*components.law(top), span)
            else:
                mass = _log_mass(components.law, top, span)
            return mass + components.log_weights if system.is_mixture else mass
        case "whole":
            return _log_mass(components.system_law, top, span)[None]
        case "proportional":
            log_cum, log_slope = components.law(top)
            total = log_sum(log_cum)
            return log_cum - total + _log_power_mass(total, log_slope[0], span)
        case "power law":
            y, weights = power_law_nodes(components, top, span, POWER_LAW_NODES)
            log_weights = jnp.log(weights)
        case _:
            y, log_weights = adaptive_nodes(
                components, lambda y: components.causes(y)[1], top, span
            )
    return log_sum(components.causes(y)[1] + log_weights[None], 1)


def _finite(span: Array) -> Array:
    return jnp.where(jnp.isinf(span), 1, span)


def _between(log_start: Array, log_end: Array, gap: Array, span: Array) -> Array:
    """Return log(S(start) - S(end)), given log H at both ends and their accurate difference."""
    from_zero = jnp.isinf(span)
    log_rise = log_end + jnp.where(from_zero, 0, safe_log(-jnp.expm1(-gap)))
    return log_failure(log_rise) - jnp.where(from_zero, 0, capped_exp(log_start))


def _log_power_mass(log_cum: Array, log_slope: Array, span: Array) -> Array:
    gap = jnp.exp(log_slope) * _finite(span)
    return _between(log_cum - gap, log_cum, gap, span)


def _log_mass(law: Callable[[Array], Law], top: Array, span: Array) -> Array:
    width = _finite(span)
    log_cum, log_slope = law(top - width * jnp.asarray([0, 0.5, 1], top.dtype))
    log_end, log_start = log_cum[..., 0], log_cum[..., 2]
    log_slope = jnp.broadcast_to(log_slope, log_cum.shape)
    # In a narrow window the difference of log H cancels, and Simpson's rule on its slope is exact.
    limit = epsilon(top) ** 0.2
    narrow = (width < limit) & (jnp.ptp(log_slope, axis=-1) < 10 * limit)
    narrow &= log_start > floor(top) / 2
    slope = capped_exp(log_slope)
    simpson = width * (slope[..., 0] + 4 * slope[..., 1] + slope[..., 2]) / 6
    gap = jnp.where(narrow, simpson, jnp.maximum(log_end - log_start, 0))
    return _between(log_start, log_end, gap, span)


def is_mild(components: Components, top: Array, span: Array) -> Array:
    """Say whether `MILD_NODES` suffice: H rises little, for the spread of shapes or the width."""
    log_cum, log_slope = components.law(top)
    shape = jnp.exp(log_slope)
    rise, ratio = -(capped_exp(log_cum) * jnp.expm1(-shape * span)).sum(), shape.max() / shape.min()
    narrow = span * shape.max() < 30
    return (rise < 3) & (ratio < 20) | (rise < 10) & (ratio < 4) | (rise < 30) & narrow


def power_law_nodes(
    components: Components, top: Array, span: Array, count: int
) -> tuple[Array, Array]:
    """Return log times and weights for a series of components whose H are powers of t.

    The window is trimmed to where the mass is, and the nodes crowd towards its top, where the
    steepest component needs them.
    """
    log_cum, log_slope = jax.lax.stop_gradient(components.law(top))
    shape, width = jnp.exp(log_slope), _finite(span)
    at_start = jnp.where(jnp.isinf(span), floor(top), log_cum - shape * width)
    # A steep component's hazard keeps its integrand up long after the survival has fallen.
    spent = jnp.logaddexp(at_start, jnp.log(_DEPTH + 3 * shape.max() / shape.min()))
    drop = jax.lax.stop_gradient(jnp.maximum(((log_cum - spent) / shape).max(), 0))
    reach = jnp.maximum((log_cum / shape).max() - drop, 0) + _DEPTH / shape.min()
    span = jnp.clip(span - drop, jnp.where(drop > 0, epsilon(top), 0), reach)
    nodes, weights = legendre(count, top.dtype)
    depth, jacobian = graded(nodes, span, shape.max())
    return top - drop - depth, weights * jacobian


def _panels(system: System) -> int:
    return min(20 + 4 * system.m, 48)


def adaptive_nodes(
    components: Components, log_integrand: Callable[[Array], Array], top: Array, span: Array
) -> tuple[Array, Array]:
    """Return log times and log weights in a window, for an integrand of shape (k, nodes)."""
    panels, deepest = _panels(components.system), log_range(top) / 2
    origins = components.origins()
    if not len(origins):
        span = jnp.minimum(span, deepest)
        v, log_weights = adaptive_rule(lambda v: log_integrand(top - v), span, panels)
        return top - v, log_weights

    # A density is singular at its location. The window is cut there, and each piece integrated in
    # log(t - location), with nodes that move with the location so that derivatives stay right.
    # Times are fractions of the window's end.
    width = -jnp.expm1(-jnp.minimum(span, deepest))
    origins = jnp.sort(origins * jnp.exp(-top))
    ends = jnp.append(origins, 1)
    origins = jnp.concatenate([jnp.zeros(1, top.dtype), origins])

    def piece(origin: Array, end: Array) -> tuple[Array, Array]:
        end = jnp.where(end < 1, end, 1)
        inside = jnp.where(end < 1, end - jnp.exp(-jnp.minimum(span, deepest)), width)
        empty = (inside <= 0) | (end <= origin)
        length = jnp.where(empty, 1, end - origin)
        whole = empty | (inside >= length)
        cut = -jnp.log1p(-jnp.where(whole, 0.5, inside / length))
        # Past a location, t - location is known only to the rounding of t.
        resolved = jnp.where(origin > 0, -math.log(epsilon(top)), deepest)

        def place(v: Array) -> tuple[Array, Array]:
            log_age = jnp.log(length) - v
            log_t = jnp.log(origin + jnp.exp(log_age))
            return top + log_t, log_age - log_t

        def log_piece(v: Array) -> Array:
            y, log_jacobian = place(v)
            return log_integrand(y) + log_jacobian[None]

        v, log_weights = adaptive_rule(log_piece, jnp.where(whole, resolved, cut), panels)
        y, log_jacobian = place(v)
        return y, jnp.where(empty, floor(top), log_weights + log_jacobian)

    y, log_weights = jax.vmap(piece)(origins, ends)
    return y.ravel(), log_weights.ravel()
