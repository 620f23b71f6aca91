"""The life of a unit that is known to have reached the age ``given``, and the cause that ends it.

Every time is the whole age. Nothing is divided by S(given), which underflows long before the
answers lose their meaning. Shapes are those of `lifetime`, but integrals take scalars only.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array

from masked_reliability.models.system import lifetime
from masked_reliability.models.system.components import Components
from masked_reliability.models.system.integrals import LogIntegrand, log_integrals_over_all_time
from masked_reliability.numerics.inversion import invert
from masked_reliability.numerics.logspace import (
    at_least,
    capped,
    capped_exp,
    epsilon,
    floor,
    log_failure,
    log_sum,
    safe_log,
    softplus,
)
from masked_reliability.numerics.quadrature import legendre, log_dot

_FIXED_NODES = 20


def _spent(then: Array) -> Array:
    """Say whether log H is so high that the rest of life is lost in the rounding of the age."""
    return then > -2 * math.log(epsilon(then))


def _log_gain(now: Array, then: Array, later: Array) -> Array:
    """Return log(H(t) - H(given)) from log H ``now`` and ``then``. ``later`` marks t > given."""
    flat = (then >= now) | (now < floor(now) / 2)
    gap = jnp.where(flat | jnp.isposinf(now), -1, then - now)
    gain = jnp.where(flat, floor(now), now + jnp.log(-jnp.expm1(gap)))
    return jnp.where(later & _spent(then), jnp.inf, gain)


def log_cumulative_hazard(components: Components, t: Array, given: Array) -> Array:
    """Return log(H(t) - H(given)) for the system."""
    now, then = (lifetime.log_cumulative_hazard(components, age) for age in (t, given))
    return _log_gain(now, then, t > given)


def component_log_cumulative_hazard(components: Components, t: Array, given: Array) -> Array:
    """Return log(H_j(t) - H_j(given)) for each component on its own."""
    now, then = (lifetime.component_log_cumulative_hazard(components, age) for age in (t, given))
    return _log_gain(now, then, (t > given)[None])


def survival(components: Components, t: Array, given: Array) -> Array:
    """Return S(t) / S(given), which is 1 before that age."""
    return jnp.exp(-capped_exp(log_cumulative_hazard(components, t, given)))


def _quantile(inverse: Callable[[Array], Array], p: Array, given: Array, then: Array) -> Array:
    """Solve H(t) = H(given) - log(1 - p) for t, where ``then`` is log H(given)."""
    t = lifetime.time_of_fraction(lambda log_cum: inverse(jnp.logaddexp(log_cum, then)), p)
    return jnp.where(_spent(then) & (p >= 0) & (p < 1), given, at_least(t, given))


def component_quantile(components: Components, p: Array, given: Array) -> Array:
    """Return `quantile` for each component on its own."""
    then = lifetime.component_log_cumulative_hazard(components, given)
    return _quantile(components.inverse, jnp.broadcast_to(p, then.shape), given[None], then)


def quantile(components: Components, p: Array, given: Array) -> Array:
    """Return the age by which a fraction p of the systems that reach ``given`` has failed."""
    if components.system.m == 1:
        return component_quantile(components, p, given)[0]
    then = lifetime.log_cumulative_hazard(components, given)
    return _quantile(lambda log_cum: invert(components.system_law, log_cum), p, given, then)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Since(Components):
    """The components, with the ages at which their hazards jump restated in a variable v.

    It is defined by 1 / (age - start) = 1 / v + 1 / length. As v runs over (0, ∞) the age crosses
    (start, start + length), so the integrator over all time serves every interval. That works in
    log v, and so resolves a life that ends almost at once.
    """

    start: Array = field(kw_only=True)
    length: Array = field(kw_only=True)

    def cuts(self, like: Array) -> Array:
        wait = super().cuts(like) - self.start
        inside = (wait > 0) & (wait < self.length)
        wait = jnp.where(inside, wait, 0)
        endless = jnp.isposinf(self.length)
        return wait / (1 - jnp.where(endless, 0, wait / jnp.where(endless, 1, self.length)))


def _log_integrals(
    components: Components, log_integrand: LogIntegrand, t: Array, given: Array
) -> Array:
    """Return the logs of the integrals of some functions over the ages in (given, t]."""
    given, frozen = at_least(given, 0), components.frozen()
    length = jnp.where(t <= given, 1, t - given)
    endless = jnp.isposinf(length)
    log_length = jnp.where(endless, -floor(t), jnp.log(jnp.where(endless, 1, length)))

    def on_clock(laws: Components, log_v: Array) -> Array:
        lag = softplus(log_v - log_length)
        log_wait = jnp.where(
            log_v > log_length, log_length - softplus(log_length - log_v), log_v - lag
        )
        y = jnp.logaddexp(safe_log(given), log_wait)
        return log_integrand(laws, y) + (log_wait - y - lag)[None]

    # The nodes gather at the median of those that fail in the window, which may be few.
    ends = jax.lax.stop_gradient((t, given))
    half = jnp.exp(log_failure(log_cumulative_hazard(frozen, *ends))) / 2
    wait = jnp.fmax(quantile(frozen, half, ends[1]) - ends[1], 1e3 * epsilon(t) * ends[1])
    middle = jax.lax.stop_gradient(jnp.fmin(jnp.where(wait > 0, wait, 1), length))
    since = _Since(**vars(components), start=given, length=length)
    return log_integrals_over_all_time(since, on_clock, middle)


def log_mean_wait(components: Components, given: Array, until: Array | None = None) -> Array:
    """Return the log of the mean remaining life, ∫ S(t) / S(given) dt over (given, until]."""
    then = lifetime.log_cumulative_hazard(components, given)

    def log_integrand(laws: Components, y: Array) -> Array:
        gain = _log_gain(laws.cause_hazards(y)[0], then, y > safe_log(given))
        return (y - capped_exp(gain))[None]

    return _log_wait(components, log_integrand, given, until)[0]


def component_log_mean_wait(
    components: Components, given: Array, until: Array | None = None
) -> Array:
    """Return the log of the mean remaining life of each component on its own, (m,)."""
    then = lifetime.component_log_cumulative_hazard(components, given)

    def log_integrand(laws: Components, y: Array) -> Array:
        later = (y > safe_log(given))[None]
        gain = _log_gain(laws.law(y)[0], then.reshape(-1, *[1] * y.ndim), later)
        return y[None] - capped_exp(gain)

    return _log_wait(components, log_integrand, given, until)


def _log_wait(
    components: Components, log_integrand: LogIntegrand, given: Array, until: Array | None
) -> Array:
    """Return the logs of integrals over (given, until], where None means no end."""
    until = jnp.full_like(given, jnp.inf) if until is None else until
    logs = _log_integrals(components, log_integrand, until, given)
    return jnp.where(until <= at_least(given, 0), floor(logs), logs)


def mean(components: Components, given: Array, until: Array | None = None) -> Array:
    """Return the mean of min(T, until) among the units that reach the age ``given``."""
    age = at_least(given, 0) + jnp.exp(log_mean_wait(components, given, until))
    return age if until is None else jnp.where(until <= at_least(given, 0), until, age)


def _causes_since(components: Components, given: Array) -> LogIntegrand:
    """Return the function from log t to log(t w_j(t) / S(given)), for each cause j."""
    then = lifetime.log_cumulative_hazard(components, given)

    def in_series(laws: Components, y: Array) -> Array:
        # Every cause has the same factor S(t) / S(given), so its rounding cannot alter shares.
        now, hazards = laws.cause_hazards(y)
        return capped(hazards) - capped_exp(_log_gain(now, then, y > safe_log(given)))[None]

    def otherwise(laws: Components, y: Array) -> Array:
        lost = then > -math.log(1e3 * epsilon(then))
        return laws.causes(y) + jnp.where(lost, jnp.nan, capped_exp(then))

    return in_series if components.system.is_series else otherwise


def log_fates(components: Components, t: Array, given: Array) -> Array:
    """Return the log probabilities of a unit's m + 1 outcomes at t, given the age it has reached.

    The first m are failure by each cause, ∫ w_j / S(given), and the last is that it still works.
    """
    gain = log_cumulative_hazard(components, t, given)
    working = -capped_exp(gain)[None]
    if components.system.m == 1:
        return jnp.concatenate([log_failure(capped(gain))[None], working])
    causes = _log_integrals(components, _causes_since(components, given), t, given)
    # An integrand that is zero throughout never decays, so the integrator calls it divergent.
    causes = jnp.where((t <= at_least(given, 0)) | jnp.isposinf(causes), floor(t), causes)
    fates = jnp.concatenate([causes, working])
    return fates - log_sum(fates)


def log_fates_if_smooth(components: Components, t: Array, given: Array) -> Array:
    """Return `log_fates` by one fixed Gauss–Legendre rule, which is much quicker.

    The causes must add up to the known probability of failing. If they do not, the integrand was
    too rough for that rule, and the result is NaN.
    """
    if components.system.m == 1:
        return log_fates(components, t, given)
    (low, high), gain = (
        lifetime.log_time(jnp.stack([given, t])),
        log_cumulative_hazard(components, t, given),
    )
    nodes, weights = legendre(_FIXED_NODES, t.dtype)
    logs = _causes_since(components, given)(components, low + (high - low) * nodes)
    causes = log_dot(logs, (high - low) * weights)
    failed = jnp.exp(log_failure(capped(gain)))
    rounding = 100 * epsilon(t) * jnp.minimum(lifetime.cumulative_hazard(components, given), 1e4)
    right = jnp.abs(jnp.exp(causes).sum() - failed) <= epsilon(t) ** 0.6 * failed + rounding
    return jnp.where(right, jnp.append(causes, -capped_exp(gain)), jnp.nan)


def incidence(components: Components, t: Array, given: Array) -> Array:
    """Return the cumulative incidence of each cause over (given, t], ∫ w_j / S(given), (m,)."""
    return jnp.exp(log_fates(components, t, given)[:-1])
