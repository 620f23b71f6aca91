"""Limited failure populations: laws under which only a fraction of the units can ever fail."""

import math
from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array

from masked_reliability.arrays import AnyArray
from masked_reliability.families.family import Family, Law, Parameter, Params
from masked_reliability.numerics.lanes import namespace
from masked_reliability.numerics.logspace import capped, log_cumulative, log_failure, log_range
from masked_reliability.runtime.elementary import exp, log

PREFIX = "limited_"


def limited_family(base: Family) -> Family:
    """Return the family with S = 1 - fraction · F, where F is that of ``base``."""
    if "fraction" in base.params:
        raise ValueError(
            f"The family {base.name!r} already has a parameter named fraction. Limit a family only "
            "once, or give that parameter another name."
        )
    step, log_density, stretch = base.step, base.log_density, base.stretch
    # In each function, p holds the base's parameters and then the fraction.
    return Family(
        PREFIX + base.name,
        (*base.parameters, Parameter("fraction", upper=1.0, closed_above=True)),
        partial(_law, base.law),
        step=step and (lambda t, *p: step(t, *p[:-1])),
        log_density=log_density and (lambda y, *p: log_density(y, *p[:-1]) + jnp.log(p[-1])),
        bulk_law=base.bulk_law and partial(_law, base.bulk_law),
        inverse=partial(_inverse, base),
        stretch=stretch and (lambda log_factor, *p: (*stretch(log_factor, *p[:-1]), p[-1])),
        origin=base.origin,
        breaks=base.breaks,
        traced=base.traced,
        order=base.order,
        cost=base.cost + 2,
        base=base,
        recipe=(limited_family, base),
    )


def _law(law: Callable[..., Law], y: Array, *params: Array) -> Law:
    """Return log H and its log slope for S = S₀ + (1 - fraction) F₀, where ``law`` gives S₀."""
    (own_log_cum, own_log_slope), fraction = law(y, *params[:-1]), params[-1]
    held, own_log_failed = capped(own_log_cum), log_failure(own_log_cum)
    own_cum, log_failed = exp(held), own_log_failed + jnp.log(fraction)
    # Two positive terms, so nothing cancels. Only with a fraction of 1 can their sum vanish.
    survival = exp(-own_cum) + (1 - fraction) * exp(own_log_failed)
    spent = survival < math.exp(-log_range(y) / 3)
    log_survival = jnp.where(spent, -own_cum, log(jnp.where(spent, 1, survival)))
    log_cum = log_cumulative(log_survival, log_failed)
    # Each bracket holds two terms that may be huge and nearly equal.
    ratios = (held - own_log_failed) + (log_failed - log_cum) - (own_cum + log_survival)
    return log_cum, own_log_slope + ratios


def _inverse(base: Family, log_cum: Array, *params: Array) -> Array:
    """Return the log time at which log H reaches ``log_cum``, or infinity if it never does."""
    fraction = params[-1]
    cum, log_failed = jnp.exp(log_cum), log_failure(log_cum) - jnp.log(fraction)
    # The share still running of the units that can fail, by whichever difference loses less.
    left = jnp.where(
        fraction > 0.5, (jnp.exp(-cum) - (1 - fraction)) / fraction, -jnp.expm1(log_failed)
    )
    never = (left <= 0) & (fraction < 1)
    log_left = jnp.where(left > 0, jnp.log(jnp.where(left > 0, left, 1)), -cum)
    y = base.log_time_at(log_cumulative(log_left, log_failed), *params[:-1])
    return jnp.where(never, jnp.inf, y)


def mortal_part(shape: AnyArray, scale: AnyArray, typical: AnyArray, offset: AnyArray) -> Params:
    """Return starting values for a limited failure population: shape, scale and fraction.

    ``shape`` and ``scale`` are a rough Weibull fit to all units, and the results describe those
    that can fail. Both give the same chance of failing by the ``typical`` age at failure.
    ``offset``, in (-1, 1), varies how many are taken to fail later.
    """
    xp = namespace(scale)
    cum = xp.exp(xp.clip(shape * xp.log(typical / scale), -25, 0.5))
    fraction = xp.minimum(-xp.expm1(-cum * (1 + 1.5 * xp.exp(2 * offset))), 0.95)
    # Survivors that outlast the failures flatten the rough law.
    shape = 1.5 * shape
    return shape, typical * (-xp.log1p(xp.expm1(-cum) / fraction)) ** (-1 / shape), fraction
