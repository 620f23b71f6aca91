"""The log probability that a system fails within windows of time, by each cause.

A window ends at the log time ``top``, and its ``span`` is log(end / start), which is infinite if it
starts at zero. The probability is a difference of survival functions wherever that is valid, and is
otherwise integrated.
"""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from masked_reliability.families.family import Law
from masked_reliability.models.system.components import Components
from masked_reliability.models.system.integrals import window_rule
from masked_reliability.models.system.structures import leading
from masked_reliability.models.system.system import System
from masked_reliability.numerics.logspace import (
    at_least,
    capped_exp,
    epsilon,
    floor,
    log_failure,
    log_sum,
    safe_log,
)
from masked_reliability.runtime.elementary import expm1


def is_separate(system: System) -> bool:
    """Say whether each cause's probability depends on its own component alone."""
    return system.m == 1 or system.is_mixture


def is_proportional(system: System) -> bool:
    """Say whether this is a series of independent hazards whose ratios do not change with age."""
    shapes = {family.params[:-1] for family in system.families}
    common = len(shapes) == 1 and set(shapes.pop()) <= set(system.shared)
    powers = all(family.power_law for family in system.families)
    return system.is_series and system.copula is None and common and powers


def log_window(components: Components, top: Array, span: Array, by_cause: bool = True) -> Array:
    """Return log P(failure by each cause within each censoring interval), (m, ...).

    An interval ends at log time ``top``, and ``span`` is log(end / start). If not ``by_cause``, the
    result may be a single term for all the causes together.
    """
    system = components.system
    if any(family.base for family in system.groups):
        # Differences of H cancel once a limited population's H has levelled off.
        if is_separate(system) and (components.effect is None or system.effect != "ph"):
            return _limited_window(components, top, span)
    elif is_separate(system):
        if all(family.power_law for family in system.families):
            return components.weighted(_log_power_mass(*components.law(top), span[None]))
        return components.weighted(_log_mass(components.law, top, span))
    elif not by_cause:
        return _log_mass(lambda y: tuple(a[None] for a in components.system_law(y)), top, span)  # type: ignore[arg-type, return-value]
    elif is_proportional(system):
        log_cum, log_slope = components.law(top)
        total = log_sum(log_cum)[None]
        return log_cum - total + _log_power_mass(total, log_slope[:1], span[None])
    rule = window_rule(components, Components.causes, top, span)
    return rule.log_integrals(components, Components.causes)


def _limited_window(components: Components, top: Array, span: Array) -> Array:
    """Return log P(failure by each cause in each interval), (m, ...), with a cured fraction.

    It is the fraction that can ever fail, times the probability for such a unit.
    """
    system = components.system
    mortal = replace(system, families=tuple(family.base or family for family in system.families))
    masses = log_window(replace(components, system=mortal), top, span)
    fractions = [
        components.params[len(family.parameters) - 1][j] if family.base else jnp.ones((), top.dtype)
        for j, family in enumerate(system.families)
    ]
    return masses + leading(jnp.log(jnp.stack(fractions)), masses)


def _finite(span: Array) -> Array:
    return jnp.where(jnp.isinf(span), 1, span)


def log_between(log_start: Array, log_end: Array, gap: Array, span: Array) -> Array:
    """Return log(S(start) - S(end)), given the log cumulative hazard log H at both times.

    ``gap`` is log H(end) - log H(start), which the caller can find more accurately than by
    subtracting. An infinite ``span``, log(end / start), means that start is 0.
    """
    log_survival, log_rise = _before_and_within(log_start, log_end, gap, span)
    return log_failure(log_rise) + log_survival


def _before_and_within(log_start: Array, log_end: Array, gap: Array, span: Array) -> list[Array]:
    """Return -H(start) and log(H(end) - H(start)), given log H at both and their difference."""
    from_zero = jnp.isinf(span)
    log_rise = log_end + jnp.where(from_zero, 0, safe_log(-expm1(-gap)))
    return [jnp.where(from_zero, 0, -capped_exp(log_start)), log_rise]


def hazard_in_window(law: Callable[[Array], Law], top: Array, span: Array) -> list[Array]:
    """Return -H(start) and log(H(end) - H(start)), (m, w), for m components and w intervals."""
    return _before_and_within(*_ends(law, top, span), span[None])


def _log_power_mass(log_cum: Array, log_slope: Array, span: Array) -> Array:
    """Return log(S(start) - S(end)) for H ∝ t^k, given log H(end), log k and log(end / start)."""
    gap = jnp.exp(log_slope) * _finite(span)
    return log_between(log_cum - gap, log_cum, gap, span)


def _log_mass(law: Callable[[Array], Law], top: Array, span: Array) -> Array:
    """Return log(S(start) - S(end)), (k, ...), for k lifetimes whose log H ``law`` gives."""
    return log_between(*_ends(law, top, span), span[None])


def _ends(law: Callable[[Array], Law], top: Array, span: Array) -> tuple[Array, Array, Array]:
    """Return log H at the start and end of each censoring interval, and their stable difference."""
    width = _finite(span)
    log_cum, log_slope = law(jnp.stack([top, top - width / 2, top - width], -1))
    log_end, _, log_start = jnp.unstack(log_cum, axis=-1)
    end, middle, start = jnp.unstack(jnp.broadcast_to(log_slope, log_cum.shape), axis=-1)
    # In a narrow window the difference of log H cancels, and Simpson's rule on its slope is exact.
    limit = epsilon(top) ** 0.2
    steady = jnp.abs(end - middle) + jnp.abs(middle - start) < 10 * limit
    narrow = (width < limit)[None] & steady & (log_start > floor(top) / 2)
    simpson = width[None] * (capped_exp(end) + 4 * capped_exp(middle) + capped_exp(start)) / 6
    gap = jnp.where(narrow, simpson, at_least(log_end - log_start, 0))
    return log_start, log_end, gap
