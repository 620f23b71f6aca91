"""The law of a system's life, and of its components' lives, as functions of time.

Each function takes `Components` whose covariates, if any, have shape (q, *t.shape). Results for
each component have the component axis first.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from masked_reliability.likelihood.windows import adaptive_nodes
from masked_reliability.numerics.inversion import invert
from masked_reliability.numerics.logspace import capped_exp, epsilon, floor, log_range, log_sum
from masked_reliability.numerics.quadrature import adaptive_rule
from masked_reliability.systems.system import Components

_PANELS = 40


def log_time(t: Array) -> Array:
    """Return log t, with a very early time for t <= 0 and a very late one for infinity."""
    edge = log_range(t) / 3
    inner = jnp.log(jnp.where((t <= 0) | jnp.isposinf(t), 1, t))
    return jnp.where(t <= 0, -edge, jnp.where(jnp.isposinf(t), edge, inner))


def _cumulative(log_cum: Array, t: Array) -> Array:
    return jnp.where(t <= 0, 0, jnp.where(jnp.isposinf(t), jnp.inf, capped_exp(log_cum)))


def _rate(log_rate: Callable[[Array], Array], t: Array) -> Array:
    """Return exp(log_rate(y)) / t, with its limit at t = 0, for a result of shape (k, ...)."""
    value, trend = jax.jvp(lambda y: log_rate(y) - y[None], (log_time(t),), (jnp.ones_like(t),))
    t = jnp.broadcast_to(t, value.shape)
    vanishing = jnp.abs(trend) > epsilon(t) ** 0.5
    limit = jnp.where((trend < 0) & (value > floor(t) / 2), jnp.inf, 0)
    inner = jnp.exp(jnp.minimum(value, log_range(t) / 2))
    return jnp.where(t < 0, 0, jnp.where((t == 0) & vanishing, limit, inner))


def cumulative_hazard(components: Components, t: Array) -> Array:
    return _cumulative(components.cause_hazards(log_time(t))[0], t)


def survival(components: Components, t: Array) -> Array:
    return jnp.exp(-cumulative_hazard(components, t))


def cdf(components: Components, t: Array) -> Array:
    return -jnp.expm1(-cumulative_hazard(components, t))


def hazard(components: Components, t: Array) -> Array:
    return _rate(lambda y: log_sum(components.cause_hazards(y)[1])[None], t)[0]


def density(components: Components, t: Array) -> Array:
    return cause_density(components, t).sum(0)


def cause_density(components: Components, t: Array) -> Array:
    return jnp.where(jnp.isposinf(t)[None], 0, _rate(lambda y: components.causes(y)[1], t))


def component_hazard(components: Components, t: Array) -> Array:
    return _rate(lambda y: jnp.add(*components.law(y)), t)


def component_cumulative_hazard(components: Components, t: Array) -> Array:
    return _cumulative(components.law(log_time(t))[0], t[None])


def component_survival(components: Components, t: Array) -> Array:
    return jnp.exp(-component_cumulative_hazard(components, t))


def cause_probability_at(components: Components, t: Array) -> Array:
    return jax.nn.softmax(components.cause_hazards(log_time(t))[1], axis=0)


def _quantile(inverse: Callable[[Array], Array], p: Array) -> Array:
    inside = (p > 0) & (p < 1)
    y = inverse(jnp.log(-jnp.log1p(-jnp.where(inside, p, 0.5))))
    edge = jnp.where(p == 0, 0, jnp.where(p == 1, jnp.inf, jnp.nan))
    return jnp.where(inside, jnp.exp(y), edge)


def component_quantile(components: Components, p: Array) -> Array:
    return _quantile(components.inverse, jnp.broadcast_to(p, (components.system.m, *p.shape)))


def quantile(components: Components, p: Array) -> Array:
    if components.system.m == 1:
        return component_quantile(components, p)[0]
    return _quantile(lambda log_cum: invert(components.system_law, log_cum), p)


def _over_all_time(
    components: Components, log_integrand: Callable[[Array], Array], middle: Array
) -> Array:
    """Integrate in log time, outwards from ``middle`` and any locations, for scalar covariates."""
    last = jnp.max(components.origins(), initial=0)
    # The upper half starts clear of every location, so the singularities all lie in the lower.
    middle = jax.lax.stop_gradient(jnp.log(jnp.maximum(middle, 2 * last)))
    middle = jnp.clip(middle, -log_range(middle) / 4, log_range(middle) / 4)
    reach = jnp.full_like(middle, log_range(middle) / 2)
    early = adaptive_nodes(components, log_integrand, middle, jnp.full_like(middle, jnp.inf))
    late = adaptive_rule(lambda v: log_integrand(middle + v), reach, _PANELS)
    y, log_weights = jnp.append(early[0], middle + late[0]), jnp.append(early[1], late[1])
    body = log_sum(log_integrand(y) + log_weights[None], 1)
    # What lies beyond is a power-law tail. It is summed in closed form, or found to diverge.
    edge = log_integrand(middle + reach - jnp.asarray([1, 0], middle.dtype))
    matters = edge[:, 1] > body - 60
    decay = jnp.where(matters, edge[:, 0] - edge[:, 1], 1)
    diverges = decay < 1e3 * epsilon(middle)
    tail = jnp.exp(jnp.where(matters & ~diverges, edge[:, 1], -jnp.inf))
    tail /= jnp.where(diverges, 1, decay)
    return jnp.where(diverges, jnp.inf, jnp.exp(body) + tail)


def _median(components: Components) -> Array:
    frozen = components._replace(
        table=jax.lax.stop_gradient(components.table),
        log_weights=jax.lax.stop_gradient(components.log_weights),
    )
    return quantile(frozen, jnp.asarray(0.5, components.log_weights.dtype))


def mean(components: Components) -> Array:
    def log_integrand(y: Array) -> Array:
        return (y + components.causes(y)[0])[None]

    return _over_all_time(components, log_integrand, _median(components))[0]


def component_mean(components: Components) -> Array:
    def log_integrand(y: Array) -> Array:
        return y[None] - capped_exp(components.law(y)[0])

    return _over_all_time(components, log_integrand, _median(components))


def cause_probability(components: Components) -> Array:
    return _over_all_time(components, lambda y: components.causes(y)[1], _median(components))
