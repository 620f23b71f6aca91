"""Means and probabilities that are integrals over a system's life.

The notation, ``given`` and ``each`` are those of `lifetime`, but ages and covariates are scalars.
"""

import math
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
from jax import Array

from masked_reliability.models.system import lifetime
from masked_reliability.models.system.components import Components
from masked_reliability.models.system.integrals import LogIntegrand, log_integrals_over_all_time
from masked_reliability.models.system.structures import Series, leading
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


def _log_over_all_time(components: Components, log_integrand: LogIntegrand) -> Array:
    """Return log ∫ g(t) dt over (0, ∞), where ``log_integrand`` gives log(t g(t)) for some g."""
    # The nodes gather at the median of the units that ever fail.
    frozen, never = components.frozen(), jnp.asarray(jnp.inf, components.params[0].dtype)
    mortal = all(family.inverse and not family.base for family in components.system.groups)
    cum = never if mortal else lifetime.cumulative_hazard(frozen, never)
    median = lifetime.quantile(frozen, -jnp.expm1(-cum) / 2)
    return log_integrals_over_all_time(components, log_integrand, median)


def log_mean(components: Components, each: bool = False) -> Array:
    """Return the log of the mean life, ∫ S(t) dt, which is infinite if the tail is too heavy."""
    if each:
        return _log_over_all_time(components, lambda laws, y: y[None] - capped_exp(laws.law(y)[0]))
    return _log_over_all_time(components, lambda laws, y: (y + laws.log_survival(y))[None])[0]


def cause_probability(components: Components) -> Array:
    """Return the probability of each cause among the systems that ever fail, ∝ ∫ w_j, (m,)."""
    shares = jnp.exp(_log_over_all_time(components, Components.causes))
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
    simplest = system.copula.joint_structure(m) if system.copula else Series(m)
    components = replace(components, system=replace(system, structure=simplest))
    logs = _log_over_all_time(components, log_integrand).reshape(m, m)
    return jnp.where(jnp.isposinf(logs), floor(logs), logs)  # A zero integrand seems to diverge.


def outlives(components: Components) -> Array:
    """Return P(T_a > T_b) for every pair, flattened to (m · m,)."""
    return jnp.exp(log_outlives(components)).ravel()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Since(Components):
    """`Components` for integrating over the ages (start, start + length) in a new variable v.

    1 / (age - start) = 1 / v + 1 / length, so v runs over (0, ∞) and one integrator serves every
    interval. It works in log v, and so resolves a life that ends almost at once. Only `cuts`, the
    ages at which hazards jump, needs restating in v.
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
    """Return log ∫ g over the ages (given, t], for each g whose log(t g(t)) the integrand gives."""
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
    half = jnp.exp(log_failure(lifetime.log_cumulative_hazard(frozen, *ends))) / 2
    wait = jnp.fmax(lifetime.quantile(frozen, half, ends[1]) - ends[1], 1e3 * epsilon(t) * ends[1])
    middle = jax.lax.stop_gradient(jnp.fmin(jnp.where(wait > 0, wait, 1), length))
    since = _Since(**vars(components), start=given, length=length)
    logs = log_integrals_over_all_time(since, on_clock, middle)
    return jnp.where(t <= given, floor(logs), logs)


def log_mean_wait(
    components: Components, given: Array, until: Array | None = None, each: bool = False
) -> Array:
    """Return the log of the mean remaining life, ∫ S(t) / S(given) dt over (given, until]."""
    then = lifetime.log_cumulative_hazard(components, given, each=each)

    def log_integrand(laws: Components, y: Array) -> Array:
        now = laws.law(y)[0] if each else laws.cause_hazards(y)[0][None]
        return y[None] - capped_exp(lifetime.log_gain(now, leading(then, now), y > safe_log(given)))

    until = jnp.full_like(given, jnp.inf) if until is None else until
    return _log_integrals(components, log_integrand, until, given).reshape(then.shape)


def mean(components: Components, given: Array | None = None, until: Array | None = None) -> Array:
    """Return the mean of min(T, until) among the systems that reach the age ``given``."""
    if given is None:
        return jnp.exp(log_mean(components))
    age = at_least(given, 0) + jnp.exp(log_mean_wait(components, given, until))
    return age if until is None else jnp.where(until <= at_least(given, 0), until, age)


def _causes_since(components: Components, given: Array) -> LogIntegrand:
    """Return the function from log t to log(t w_j(t) / S(given)), for each cause j."""
    then = lifetime.log_cumulative_hazard(components, given)

    def in_series(laws: Components, y: Array) -> Array:
        # Every cause has the same factor S(t) / S(given), so its rounding cannot alter shares.
        now, hazards = laws.cause_hazards(y)
        return capped(hazards) - capped_exp(lifetime.log_gain(now, then, y > safe_log(given)))[None]

    def otherwise(laws: Components, y: Array) -> Array:
        lost = then > -math.log(1e3 * epsilon(then))
        return laws.causes(y) + jnp.where(lost, jnp.nan, capped_exp(then))

    return in_series if components.system.is_series else otherwise


def log_fates(components: Components, t: Array, given: Array) -> Array:
    """Return the log probabilities of a unit's m + 1 outcomes at t, given the age it has reached.

    The first m are failure by each cause, ∫ w_j / S(given), and the last is that it still works.
    """
    gain = lifetime.log_cumulative_hazard(components, t, given)
    working = -capped_exp(gain)[None]
    if components.system.m == 1:
        return jnp.concatenate([log_failure(capped(gain))[None], working])
    causes = _log_integrals(components, _causes_since(components, given), t, given)
    # An integrand that is zero throughout never decays, so the integrator calls it divergent.
    fates = jnp.concatenate([jnp.where(jnp.isposinf(causes), floor(t), causes), working])
    return fates - log_sum(fates)


def log_fates_if_smooth(components: Components, t: Array, given: Array) -> Array:
    """Return the log probabilities of failing by each cause and of surviving, by a fixed rule.

    One Gauss–Legendre rule is much quicker than `log_fates`. If the causes do not add up to the
    known probability of failing, the integrand was too rough for it, and the result is NaN.
    """
    if components.system.m == 1:
        return log_fates(components, t, given)
    low, high = lifetime.log_time(jnp.stack([given, t]))
    gain = lifetime.log_cumulative_hazard(components, t, given)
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


INTEGRALS = (mean, cause_probability, outlives, incidence)
"""Those of `Model`'s functions that need quadrature, and so take one point at a time."""
