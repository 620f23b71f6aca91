"""The built-in lifetime laws, as functions of y = log t. `family.Family` gives the conventions."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, ndtri

from masked_reliability.arrays import AnyArray
from masked_reliability.families.family import BUILT_IN, Family, Law, Parameter, Params
from masked_reliability.families.gengamma import GENGAMMA
from masked_reliability.numerics.lanes import namespace
from masked_reliability.numerics.logspace import (
    capped,
    capped_exp,
    floor,
    log_cumulative,
    log_failure,
    log_mean_decay,
    softplus,
)
from masked_reliability.numerics.special import log_gamma_ratio, log_mills_ratio
from masked_reliability.runtime.elementary import expm1, log

_SHAPE, _SCALE = Parameter("shape"), Parameter("scale", timed=True)


def _exp(x: AnyArray) -> AnyArray:
    return namespace(x).exp(x)


def _stretch_scale(log_factor: Array, shape: Array, *lengths: Array) -> Params:
    return shape, *(length * _exp(log_factor) for length in lengths)


def _amplify_first(log_factor: Array, a: Array, *others: Array) -> Params:
    return a * _exp(log_factor), *others


def _exponential(y: Array, rate: Array) -> Law:
    """H = rate · t."""
    return y + jnp.log(rate), jnp.zeros_like(rate)


BUILT_IN["exponential"] = Family(
    "exponential",
    (Parameter("rate", timed=True),),
    _exponential,
    start=lambda shape, scale, origin: (1 / scale,),
    inverse=lambda log_cum, rate: log_cum - jnp.log(rate),
    stretch=lambda log_factor, rate: (rate * _exp(-log_factor),),
    amplify=_amplify_first,
    power_law=True,
    analytic=True,
    unimodal=True,
)


def _weibull(y: Array, shape: Array, scale: Array) -> Law:
    """H = (t / scale)^shape."""
    return shape * (y - jnp.log(scale)), jnp.log(shape)


def _weibull_inverse(log_cum: Array, shape: Array, scale: Array) -> Array:
    return jnp.log(scale) + log_cum / shape


def _weibull_amplify(log_factor: Array, shape: Array, scale: Array, *others: Array) -> Params:
    return shape, scale * _exp(-log_factor / shape), *others


BUILT_IN["weibull"] = Family(
    "weibull",
    (_SHAPE, _SCALE),
    _weibull,
    start=lambda shape, scale, origin: (shape, scale),
    inverse=_weibull_inverse,
    stretch=_stretch_scale,
    amplify=_weibull_amplify,
    power_law=True,
    analytic=True,
    unimodal=True,
    order=1,
)


def _weibull3(y: Array, shape: Array, scale: Array, location: Array) -> Law:
    """H = ((t - location) / scale)^shape after ``location``, and 0 before it."""
    remaining = 1 - location * capped_exp(-y)  # (t - location) / t
    started = remaining > 0
    log_remaining = log(jnp.where(started, remaining, 1))
    log_cum, log_slope = _weibull(y + log_remaining, shape, scale)
    return jnp.where(started, log_cum, floor(y)), log_slope - log_remaining


def _weibull3_start(shape: Array, scale: Array, origin: Array) -> Params:
    xp = namespace(scale)
    location = xp.minimum(origin, 0.99 * scale)
    return xp.maximum(shape * (1 - location / scale), 1.2), scale - location, location


BUILT_IN["weibull3"] = Family(
    "weibull3",
    # Below shape 1 the likelihood is unbounded, as the location nears the first failure.
    (Parameter("shape", least=1.0), _SCALE, Parameter("location", closed=True, timed=True)),
    _weibull3,
    start=_weibull3_start,
    step=lambda t, shape, scale, location: (abs(t - location) / shape,),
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
    """H = a t^b exp(lam t) (Lai, Xie and Murthy, 2003)."""
    growth = lam * capped_exp(y)
    return jnp.log(a) + b * y + growth, log(b + growth)


def _modified_weibull_start(shape: Array, scale: Array, origin: Array) -> Params:
    xp = namespace(scale)
    b, growth = 0.8 * shape, xp.minimum(0.2 * shape, 1)
    return xp.exp(-b * xp.log(scale) - growth), b, growth / scale


BUILT_IN["modified_weibull"] = Family(
    "modified_weibull",
    (Parameter("a", timed=True), Parameter("b"), Parameter("lam", closed=True, timed=True)),
    _modified_weibull,
    start=_modified_weibull_start,
    step=lambda t, a, b, lam: (1 / t,),
    stretch=lambda log_factor, a, b, lam: (a * _exp(-b * log_factor), b, lam * _exp(-log_factor)),
    amplify=_amplify_first,
    analytic=True,
    unimodal=True,
    cost=2,
)


def _gompertz(y: Array, a: Array, b: Array) -> Law:
    """H = a (exp(b t) - 1) / b, whose hazard is a exp(b t). At b = 0 it is exponential."""
    growth = b * capped_exp(y)
    damping = log_mean_decay(growth)
    return jnp.log(a) + y + growth + damping, -damping


def _gompertz_start(shape: Array, scale: Array, origin: Array) -> Params:
    xp = namespace(scale)
    growth = xp.clip(shape - 1 / shape, 0.1, 50)
    return growth / xp.expm1(growth) / scale, growth / scale


BUILT_IN["gompertz"] = Family(
    "gompertz",
    (Parameter("a", timed=True), Parameter("b", closed=True, timed=True)),
    _gompertz,
    start=_gompertz_start,
    step=lambda t, a, b: ((2 + b * t) / (1 + b * t) / t,),
    stretch=lambda log_factor, a, b: (a * _exp(-log_factor), b * _exp(-log_factor)),
    amplify=_amplify_first,
    analytic=True,
    unimodal=True,
    cost=2,
)


def _loglogistic(y: Array, shape: Array, scale: Array) -> Law:
    """S = 1 / (1 + (t / scale)^shape)."""
    log_odds = shape * (y - jnp.log(scale))
    log_failed = -softplus(-log_odds)
    log_cum = log_cumulative(-softplus(log_odds), log_failed)
    return log_cum, jnp.log(shape) + log_failed - log_cum


BUILT_IN["loglogistic"] = Family(
    "loglogistic",
    (_SHAPE, _SCALE),
    _loglogistic,
    start=lambda shape, scale, origin: (1.2 * shape, scale * _exp(-0.3 / shape)),
    inverse=lambda log_cum, shape, scale: (
        jnp.log(scale) + (jnp.exp(log_cum) + log_failure(log_cum)) / shape
    ),
    stretch=_stretch_scale,
    analytic=True,
    unimodal=True,
    order=1,
    cost=2,
)


@jax.custom_jvp
def _standard_normal(z: Array) -> Law:
    """Return log H of the standard normal law, and the log of its slope in z."""
    # Each tail is read only on its own side of the median, so one evaluation serves both.
    log_density, log_ratio = -z * z / 2 - math.log(2 * math.pi) / 2, log_mills_ratio(jnp.abs(z))
    tail = log_density + log_ratio
    log_cum = log_cumulative(tail, jnp.where(z < 0, tail, 0))
    return log_cum, jnp.where(z < 0, log_density + jnp.exp(log_cum), -log_ratio) - log_cum


@_standard_normal.defjvp
def _standard_normal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Law, Law]:
    log_cum, log_slope = _standard_normal(*primals)
    slope, hazard = jnp.exp(log_slope), jnp.exp(log_cum + log_slope)
    return (log_cum, log_slope), (slope * tangents[0], (hazard - primals[0] - slope) * tangents[0])


def _lognormal(y: Array, mu: Array, sigma: Array) -> Law:
    """S = 1 - Φ((log t - mu) / sigma)."""
    log_cum, log_slope = _standard_normal((y - mu) * (1 / sigma))
    return log_cum, log_slope - jnp.log(sigma)


def _lognormal_inverse(log_cum: Array, mu: Array, sigma: Array) -> Array:
    cum = jnp.exp(log_cum)
    early = cum < math.log(2)
    z = ndtri(jnp.where(early, -jnp.expm1(-cum), jnp.exp(-cum)))
    return mu + sigma * jnp.where(early, z, -z)


BUILT_IN["lognormal"] = Family(
    "lognormal",
    (Parameter("mu", lower=-math.inf, timed=True), Parameter("sigma")),
    _lognormal,
    start=lambda shape, scale, origin: (namespace(scale).log(scale) - 0.4 / shape, 1.4 / shape),
    step=lambda t, mu, sigma: (sigma / 1.2,),
    inverse=_lognormal_inverse,
    stretch=lambda log_factor, mu, sigma: (mu + log_factor, sigma),
    analytic=True,
    unimodal=True,
    cost=4,
)


def _gamma_log_density(y: Array, shape: Array, scale: Array) -> Array:
    log_x = capped(y - jnp.log(scale))
    return shape * log_x - jnp.exp(log_x) - gammaln(shape)


def _gamma(y: Array, shape: Array, scale: Array) -> Law:
    """S = Q(shape, t / scale), the regularised upper incomplete gamma function.

    JAX's own has no second derivative in the shape, so it comes from `log_gamma_ratio`.
    """
    x, log_density = capped_exp(y - jnp.log(scale)), _gamma_log_density(y, shape, scale)
    early = x < shape + 1
    log_ratio = log_gamma_ratio(jnp.broadcast_to(shape, x.shape), x, early)
    tail = log_density + log_ratio
    other = log(-expm1(tail))
    log_cum = log_cumulative(jnp.where(early, other, tail), jnp.where(early, tail, other))
    return log_cum, jnp.where(early, log_density - other, -log_ratio) - log_cum


def _gamma_start(shape: Array, scale: Array, origin: Array) -> Params:
    matched = shape * namespace(shape).maximum(0.3 + 0.7 * shape, 0.9)
    return matched, scale / matched


BUILT_IN["gamma"] = Family(
    "gamma",
    (_SHAPE, _SCALE),
    _gamma,
    start=_gamma_start,
    log_density=_gamma_log_density,
    stretch=_stretch_scale,
    analytic=True,
    unimodal=True,
    order=1,
    cost=32,
)

BUILT_IN["gengamma"] = GENGAMMA
