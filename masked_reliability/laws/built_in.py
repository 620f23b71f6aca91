"""The built-in lifetime laws, as functions of y = log t. `family.Family` gives the conventions."""

import math

import jax.numpy as jnp
from jax import Array
from jax.nn import softplus
from jax.scipy.special import log_ndtr, ndtri

from masked_reliability.laws.family import Family, Law, Parameter
from masked_reliability.laws.gamma import log_gamma_law
from masked_reliability.numerics.logspace import (
    capped_exp,
    epsilon,
    floor,
    log_cumulative,
    log_failure,
)

Params = tuple[Array, ...]
_SHAPE, _SCALE = Parameter("shape"), Parameter("scale", timed=True)


def _stretch_scale(log_factor: Array, shape: Array, *lengths: Array) -> Params:
    return shape, *(length * jnp.exp(log_factor) for length in lengths)


def _amplify_first(log_factor: Array, a: Array, *others: Array) -> Params:
    return a * jnp.exp(log_factor), *others


def _exponential(y: Array, rate: Array) -> Law:
    return y + jnp.log(rate), jnp.zeros_like(rate)


EXPONENTIAL = Family(
    "exponential",
    (Parameter("rate", timed=True),),
    _exponential,
    start=lambda shape, scale, origin: (1 / scale,),
    inverse=lambda log_cum, rate: log_cum - jnp.log(rate),
    stretch=lambda log_factor, rate: (rate * jnp.exp(-log_factor),),
    amplify=_amplify_first,
    power_law=True,
    unimodal=True,
)


def _weibull(y: Array, shape: Array, scale: Array) -> Law:
    return shape * (y - jnp.log(scale)), jnp.log(shape)


def _weibull_inverse(log_cum: Array, shape: Array, scale: Array) -> Array:
    return jnp.log(scale) + log_cum / shape


def _weibull_amplify(log_factor: Array, shape: Array, scale: Array, *others: Array) -> Params:
    return shape, scale * jnp.exp(-log_factor / shape), *others


WEIBULL = Family(
    "weibull",
    (_SHAPE, _SCALE),
    _weibull,
    start=lambda shape, scale, origin: (shape, scale),
    inverse=_weibull_inverse,
    stretch=_stretch_scale,
    amplify=_weibull_amplify,
    power_law=True,
    unimodal=True,
    order=1,
)


def _weibull3(y: Array, shape: Array, scale: Array, location: Array) -> Law:
    remaining = 1 - location * capped_exp(-y)  # (t - location) / t
    started = remaining > 0
    log_remaining = jnp.log(jnp.where(started, remaining, 1))
    log_cum, log_slope = _weibull(y + log_remaining, shape, scale)
    return jnp.where(started, log_cum, floor(y)), log_slope - log_remaining


def _weibull3_start(shape: Array, scale: Array, origin: Array) -> Params:
    location = jnp.minimum(origin, 0.99 * scale)
    return jnp.maximum(shape * (1 - location / scale), 1.2), scale - location, location


WEIBULL3 = Family(
    "weibull3",
    # Below shape 1 the likelihood is unbounded, as the location meets the first failure.
    (Parameter("shape", least=1.0), _SCALE, Parameter("location", closed=True, timed=True)),
    _weibull3,
    start=_weibull3_start,
    inverse=lambda log_cum, shape, scale, location: jnp.log(
        location + jnp.exp(_weibull_inverse(log_cum, shape, scale))
    ),
    stretch=_stretch_scale,
    amplify=_weibull_amplify,
    origin=2,
    order=1,
    cost=2,
)


def _modified_weibull(y: Array, a: Array, b: Array, lam: Array) -> Law:
    growth = lam * capped_exp(y)
    return jnp.log(a) + b * y + growth, jnp.log(b + growth)


def _modified_weibull_start(shape: Array, scale: Array, origin: Array) -> Params:
    b, growth = 0.8 * shape, jnp.minimum(0.2 * shape, 1)
    return jnp.exp(-b * jnp.log(scale) - growth), b, growth / scale


MODIFIED_WEIBULL = Family(
    "modified_weibull",
    (Parameter("a", timed=True), Parameter("b"), Parameter("lam", closed=True, timed=True)),
    _modified_weibull,
    start=_modified_weibull_start,
    stretch=lambda log_factor, a, b, lam: (
        a * jnp.exp(-b * log_factor),
        b,
        lam * jnp.exp(-log_factor),
    ),
    amplify=_amplify_first,
    unimodal=True,
    cost=2,
)


def _gompertz(y: Array, a: Array, b: Array) -> Law:
    growth = b * capped_exp(y)
    # log((1 - exp(-x)) / x), by its series near 0, where b = 0 is the exponential law.
    small = jnp.abs(growth) < epsilon(y) ** (1 / 8)
    x, wide = jnp.where(small, growth, 0), jnp.where(small, 1, growth)
    series = x * (-1 / 2 + x * (1 / 24 + x * x * (-1 / 2880 + x * x / 181440)))
    damping = jnp.where(small, series, jnp.log(-jnp.expm1(-wide) / wide))
    return jnp.log(a) + y + growth + damping, -damping


def _gompertz_start(shape: Array, scale: Array, origin: Array) -> Params:
    growth = jnp.clip(shape - 1 / shape, 0.1, 50)
    return growth / jnp.expm1(growth) / scale, growth / scale


GOMPERTZ = Family(
    "gompertz",
    (Parameter("a", timed=True), Parameter("b", closed=True, timed=True)),
    _gompertz,
    start=_gompertz_start,
    stretch=lambda log_factor, a, b: (a * jnp.exp(-log_factor), b * jnp.exp(-log_factor)),
    amplify=_amplify_first,
    unimodal=True,
    cost=2,
)


def _loglogistic(y: Array, shape: Array, scale: Array) -> Law:
    log_odds = shape * (y - jnp.log(scale))
    log_failed = -softplus(-log_odds)
    log_cum = log_cumulative(-softplus(log_odds), log_failed)
    return log_cum, jnp.log(shape) + log_failed - log_cum


LOGLOGISTIC = Family(
    "loglogistic",
    (_SHAPE, _SCALE),
    _loglogistic,
    start=lambda shape, scale, origin: (1.2 * shape, scale * jnp.exp(-0.3 / shape)),
    inverse=lambda log_cum, shape, scale: (
        jnp.log(scale) + (jnp.exp(log_cum) + log_failure(log_cum)) / shape
    ),
    stretch=_stretch_scale,
    unimodal=True,
    order=1,
    cost=2,
)


def _lognormal(y: Array, mu: Array, sigma: Array) -> Law:
    z = (y - mu) / sigma
    # Each tail is read only on its own side of the median, so one evaluation serves both.
    tail = log_ndtr(jnp.where(z < 0, z, -z))
    log_cum = log_cumulative(tail, jnp.where(z < 0, tail, 0))
    log_density = -z * z / 2 - math.log(2 * math.pi) / 2 - jnp.log(sigma)
    return log_cum, log_density + jnp.exp(log_cum) - log_cum


def _lognormal_inverse(log_cum: Array, mu: Array, sigma: Array) -> Array:
    cum = jnp.exp(log_cum)
    early = cum < math.log(2)
    z = ndtri(jnp.where(early, -jnp.expm1(-cum), jnp.exp(-cum)))
    return mu + sigma * jnp.where(early, z, -z)


LOGNORMAL = Family(
    "lognormal",
    (Parameter("mu", lower=-math.inf, timed=True), Parameter("sigma")),
    _lognormal,
    start=lambda shape, scale, origin: (jnp.log(scale) - 0.4 / shape, 1.4 / shape),
    inverse=_lognormal_inverse,
    stretch=lambda log_factor, mu, sigma: (mu + log_factor, sigma),
    unimodal=True,
    cost=4,
)


def _gamma_start(shape: Array, scale: Array, origin: Array) -> Params:
    matched = shape * jnp.maximum(0.3 + 0.7 * shape, 0.9)
    return matched, scale / matched


GAMMA = Family(
    "gamma",
    (_SHAPE, _SCALE),
    lambda y, shape, scale: log_gamma_law(shape, y - jnp.log(scale)),
    start=_gamma_start,
    stretch=_stretch_scale,
    unimodal=True,
    order=1,
    cost=32,
)

BUILT_IN = {
    family.name: family
    for family in (
        EXPONENTIAL,
        WEIBULL,
        WEIBULL3,
        MODIFIED_WEIBULL,
        GOMPERTZ,
        LOGLOGISTIC,
        LOGNORMAL,
        GAMMA,
    )
}
