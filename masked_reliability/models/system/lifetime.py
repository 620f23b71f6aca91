"""The distribution of a system's life, and of its components' lives, as functions of time.

S is a survival function, H = -log S the cumulative hazard, and w_j(t) the density of "component j
fails at t and ends the system". Each function takes `Components` whose covariates, if any, have
shape (q, *t.shape). A result for the system has the shape of t. With ``each``, the result is for
each component on its own, and has that axis first, (m, *t.shape).

With ``given``, the unit is known to have reached that age, and t is still its whole age. Nothing is
divided by S(given), which underflows long before the answers lose their meaning.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from masked_reliability.models.system.components import Components
from masked_reliability.numerics.logspace import (
    at_least,
    at_most,
    capped_exp,
    epsilon,
    floor,
    log_failure,
    log_range,
    log_sum,
)


def log_time(t: Array) -> Array:
    """Return log t, with a very early time for t <= 0 and a very late one for infinity."""
    edge = log_range(t) / 3
    inner = jnp.log(jnp.where((t <= 0) | jnp.isposinf(t), 1, t))
    return jnp.where(t <= 0, -edge, jnp.where(jnp.isposinf(t), edge, inner))


def _is_spent(log_cum: Array) -> Array:
    """Say whether log H is so high that the rest of life is lost in the rounding of the age."""
    return log_cum > -2 * math.log(epsilon(log_cum))


def log_gain(now: Array, then: Array, later: Array) -> Array:
    """Return log(H(t) - H(s)) from ``now`` = log H(t), ``then`` = log H(s), ``later`` = t > s."""
    flat = (then >= now) | (now < floor(now) / 2)
    gap = jnp.where(flat | jnp.isposinf(now), -1, then - now)
    gain = jnp.where(flat, floor(now), now + jnp.log(-jnp.expm1(gap)))
    return jnp.where(jnp.broadcast_to(later, gain.shape) & _is_spent(then), jnp.inf, gain)


def log_cumulative_hazard(
    components: Components, t: Array, given: Array | None = None, each: bool = False
) -> Array:
    """Return the log cumulative hazard, log H(t) or log(H(t) - H(given)).

    It is the system's, or with ``each`` every component's. H(∞) is finite only if H levels off.
    """
    if given is not None:
        now, then = (log_cumulative_hazard(components, age, each=each) for age in (t, given))
        return log_gain(now, then, t > given)
    log_cum, log_slope = (components.law if each else components.system_law)(log_time(t))
    t = jnp.broadcast_to(t, log_cum.shape)
    endless = jnp.isposinf(t) & ((log_slope > math.log(epsilon(t)) / 2) | (log_cum > 10))
    return jnp.where(t <= 0, floor(t), jnp.where(endless, jnp.inf, log_cum))


def cumulative_hazard(
    components: Components, t: Array, given: Array | None = None, each: bool = False
) -> Array:
    """Return H(t), or H(t) - H(given)."""
    log_cum = log_cumulative_hazard(components, t, given, each)
    return jnp.where(jnp.isposinf(log_cum), jnp.inf, capped_exp(log_cum))


def survival(
    components: Components, t: Array, given: Array | None = None, each: bool = False
) -> Array:
    """Return S(t), or S(t) / S(given), which is 1 before that age."""
    return jnp.exp(-cumulative_hazard(components, t, given, each))


def cdf(components: Components, t: Array) -> Array:
    """Return the system's 1 - S(t), accurately even where it is tiny."""
    return -jnp.expm1(-cumulative_hazard(components, t))


def quantile(
    components: Components, p: Array, given: Array | None = None, each: bool = False
) -> Array:
    """Return the age by which a fraction p fails, which solves H(t) = H(given) - log(1 - p)."""
    inverse = components.inverse if each else components.system_inverse
    p = jnp.broadcast_to(p, (components.system.m, *p.shape)) if each else p
    inside = (p > 0) & (p < 1)
    level = jnp.log(-jnp.log1p(-jnp.where(inside, p, 0.5)))
    edge = jnp.where(p == 0, 0, jnp.where(p == 1, jnp.inf, jnp.nan))
    if given is None:
        return jnp.where(inside, jnp.exp(inverse(level)), edge)
    then = log_cumulative_hazard(components, given, each=each)
    t = jnp.where(inside, jnp.exp(inverse(jnp.logaddexp(level, then))), edge)
    given = jnp.broadcast_to(given, t.shape)
    return jnp.where(_is_spent(then) & (p >= 0) & (p < 1), given, at_least(t, given))


def _rate(log_rate: Callable[[Array], Array], t: Array) -> Array:
    """Turn a log rate per unit of log time into a rate per unit of time at t, (k, ...).

    At t = 0 and at infinity, the result is the limit.
    """
    y = log_time(t)
    # At those ends, a second time nearer the middle shows the trend.
    times = jnp.stack([y, jnp.where((t == 0) | jnp.isposinf(t), 0.99 * y, y)], -1)
    value, nearer = jnp.unstack(log_rate(times) - times[None], axis=-1)
    trend = jnp.where(value > floor(t) / 2, value - nearer, -1)
    at_end = ((t == 0) | jnp.isposinf(t))[None] & (jnp.abs(trend) > epsilon(t) ** 0.5)
    inner = jnp.exp(at_most(value, log_range(t) / 2))
    return jnp.where((t < 0)[None], 0, jnp.where(at_end, jnp.where(trend > 0, jnp.inf, 0), inner))


def hazard(components: Components, t: Array, each: bool = False) -> Array:
    """Return the hazard dH / dt, which for the system is Σ_j w_j(t) / S(t)."""
    if each:
        return _rate(lambda y: jnp.add(*components.law(y)), t)
    return _rate(lambda y: log_sum(components.cause_hazards(y)[1])[None], t)[0]


def density(components: Components, t: Array) -> Array:
    """Return the density of the system's life, Σ_j w_j(t)."""
    return cause_density(components, t).sum(0)


def cause_density(components: Components, t: Array) -> Array:
    """Return w_j(t), the density of the system failing at t by cause j, for each j."""
    return jnp.where(jnp.isposinf(t)[None], 0, _rate(components.causes, t))


def cause_probability_at(components: Components, t: Array) -> Array:
    """Return w_j(t) / Σ w(t), the probability of each cause given a failure at t."""
    return jax.nn.softmax(components.cause_hazards(log_time(t))[1], axis=0)


def log_importance(components: Components, t: Array) -> Array:
    """Return the logs of two measures of each component's importance, (2, m, ...).

    The first is Birnbaum's, B_j = ∂S / ∂S_j, and the second the criticality, B_j F_j / F.
    """
    log_cum = components.law(log_time(t))[0]
    tails = components.tails(log_cum)
    return jnp.stack([tails.critical, tails.critical + log_failure(log_cum) - tails.failure[None]])
