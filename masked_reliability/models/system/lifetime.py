"""The law of a system's life, and of its components' lives, as functions of time.

S is a survival function, H = -log S the cumulative hazard, and w_j(t) the density of "component j
fails at t and ends the system". Each function takes `Components` whose covariates, if any, have
shape (q, *t.shape). A result for the system has the shape of t, and one for each component has that
axis first, (m, *t.shape). The means and other integrals take scalar covariates.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from masked_reliability.families.family import Law
from masked_reliability.models.system.components import Components
from masked_reliability.models.system.integrals import LogIntegrand, log_integrals_over_all_time
from masked_reliability.models.system.structures import Parallel, Series
from masked_reliability.numerics.inversion import invert
from masked_reliability.numerics.logspace import (
    at_most,
    capped,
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


def _log_cumulative(law: Callable[[Array], Law], t: Array) -> Array:
    """Return log H, of shape (k, ...). At infinity it is finite only if it has levelled off."""
    log_cum, log_slope = law(log_time(t))
    endless = jnp.isposinf(t)[None] & ((log_slope > math.log(epsilon(t)) / 2) | (log_cum > 10))
    return jnp.where((t <= 0)[None], floor(t), jnp.where(endless, jnp.inf, log_cum))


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


def _exp(log_cum: Array) -> Array:
    """Return H from log H, keeping an infinite value infinite."""
    return jnp.where(jnp.isposinf(log_cum), jnp.inf, capped_exp(log_cum))


def log_cumulative_hazard(components: Components, t: Array) -> Array:
    """Return the system's log H(t)."""
    return _log_cumulative(lambda y: tuple(a[None] for a in components.system_law(y)), t)[0]  # type: ignore[arg-type, return-value]


def component_log_cumulative_hazard(components: Components, t: Array) -> Array:
    """Return each component's own log H_j(t)."""
    return _log_cumulative(components.law, t)


def cumulative_hazard(components: Components, t: Array) -> Array:
    """Return the system's H(t)."""
    return _exp(log_cumulative_hazard(components, t))


def survival(components: Components, t: Array) -> Array:
    """Return the system's S(t)."""
    return jnp.exp(-cumulative_hazard(components, t))


def cdf(components: Components, t: Array) -> Array:
    """Return the system's 1 - S(t), accurately even where it is tiny."""
    return -jnp.expm1(-cumulative_hazard(components, t))


def hazard(components: Components, t: Array) -> Array:
    """Return the system's hazard, Σ_j w_j(t) / S(t)."""
    return _rate(lambda y: log_sum(components.cause_hazards(y)[1])[None], t)[0]


def density(components: Components, t: Array) -> Array:
    """Return the density of the system's life, Σ_j w_j(t)."""
    return cause_density(components, t).sum(0)


def cause_density(components: Components, t: Array) -> Array:
    """Return w_j(t), the density of the system failing at t by cause j, for each j."""
    return jnp.where(jnp.isposinf(t)[None], 0, _rate(components.causes, t))


def component_hazard(components: Components, t: Array) -> Array:
    """Return each component's own hazard, dH_j / dt."""
    return _rate(lambda y: jnp.add(*components.law(y)), t)


def component_survival(components: Components, t: Array) -> Array:
    """Return each component's own S_j(t)."""
    return jnp.exp(-_exp(component_log_cumulative_hazard(components, t)))


def cause_probability_at(components: Components, t: Array) -> Array:
    """Return w_j(t) / Σ w(t), the probability of each cause given a failure at t."""
    return jax.nn.softmax(components.cause_hazards(log_time(t))[1], axis=0)


def time_of_fraction(inverse: Callable[[Array], Array], p: Array) -> Array:
    """Return the age by which a fraction p has failed, given the map from log H to log time."""
    inside = (p > 0) & (p < 1)
    y = inverse(jnp.log(-jnp.log1p(-jnp.where(inside, p, 0.5))))
    edge = jnp.where(p == 0, 0, jnp.where(p == 1, jnp.inf, jnp.nan))
    return jnp.where(inside, jnp.exp(y), edge)


def component_quantile(components: Components, p: Array) -> Array:
    """Return the age by which a fraction p of each component has failed."""
    return time_of_fraction(
        components.inverse, jnp.broadcast_to(p, (components.system.m, *p.shape))
    )


def quantile(components: Components, p: Array) -> Array:
    """Return the age by which a fraction p of systems has failed, by solving S(t) = 1 - p."""
    if components.system.m == 1:
        return component_quantile(components, p)[0]
    return time_of_fraction(lambda log_cum: invert(components.system_law, log_cum), p)


def _log_over_all_time(components: Components, log_integrand: LogIntegrand) -> Array:
    """Return log ∫ g(t) dt over (0, ∞) by quadrature, for integrands such as the survival function.

    ``log_integrand`` gives log(t g(t)) at log times, for one function g or several.
    """
    # The nodes gather at the median of the units that ever fail.
    frozen, never = components.frozen(), jnp.asarray(jnp.inf, components.params[0].dtype)
    mortal = all(family.inverse and not family.base for family in components.system.groups)
    median = quantile(frozen, jnp.full_like(never, 0.5) if mortal else cdf(frozen, never) / 2)
    return log_integrals_over_all_time(components, log_integrand, median)


def _over_all_time(components: Components, log_integrand: LogIntegrand) -> Array:
    return jnp.exp(_log_over_all_time(components, log_integrand))


def mean(components: Components) -> Array:
    """Return the system's mean life, ∫ S(t) dt, which is infinite if the tail is too heavy."""
    return _over_all_time(components, lambda laws, y: (y + laws.log_survival(y))[None])[0]


def component_mean(components: Components) -> Array:
    """Return each component's own mean life, (m,)."""
    return _over_all_time(components, lambda laws, y: y[None] - capped_exp(laws.law(y)[0]))


def cause_probability(components: Components) -> Array:
    """Return the probability of each cause among the systems that ever fail, ∝ ∫ w_j, (m,)."""
    shares = _over_all_time(components, Components.causes)
    return shares / shares.sum()


def log_outlives(components: Components) -> Array:
    """Return log P(T_a > T_b) for the lives of every pair of components, (m, m).

    It is the integral of b's density times the chance that a still works, given that b fails then.
    The system's structure plays no part. The diagonal means nothing.
    """
    system, m = components.system, components.system.m
    if system.is_mixture:
        raise ValueError(
            "A unit of a mixture is of one kind and has one life, so no component outlives another."
            " To compare independent lives of two kinds, use mr.stress_strength."
        )

    def log_integrand(laws: Components, y: Array) -> Array:
        log_cum, log_slope = laws.law(y)
        failing, working = capped(log_cum) + log_slope - capped_exp(log_cum), -capped_exp(log_cum)
        dependence = laws.dependence
        working = dependence.log_working(log_cum) if dependence else working[:, None]
        return (working + failing[None]).reshape(m * m, *y.shape)

    # The nodes gather at the median of whichever structure has the simplest law.
    simplest = Parallel(m) if system.copula and system.copula.on == "cdf" else Series(m)
    components = replace(components, system=replace(system, structure=simplest))
    logs = _log_over_all_time(components, log_integrand).reshape(m, m)
    return jnp.where(jnp.isposinf(logs), floor(logs), logs)  # A zero integrand seems to diverge.


def outlives(components: Components) -> Array:
    """Return P(T_a > T_b) for every pair, flattened to (m · m,)."""
    return jnp.exp(log_outlives(components)).ravel()


def log_importance(components: Components, t: Array) -> Array:
    """Return the logs of two measures of each component's importance, (2, m, ...).

    The first is Birnbaum's, B_j = ∂S / ∂S_j, and the second the criticality, B_j F_j / F.
    """
    log_cum = components.law(log_time(t))[0]
    tails = components.tails(log_cum)
    return jnp.stack([tails.critical, tails.critical + log_failure(log_cum) - tails.failure[None]])
