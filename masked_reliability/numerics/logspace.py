"""Arithmetic on logarithms that keeps values and derivatives finite in both tails.

The logarithm of zero is held as `floor`, a huge finite number, since ``-inf`` turns derivatives
into NaN as soon as it meets a zero. `to_minus_infinity` undoes that on the way out.
"""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.arrays import AnyArray
from masked_reliability.numerics.lanes import namespace
from masked_reliability.runtime.elementary import exp, expm1, log, log1p
from masked_reliability.runtime.sums import sum_first


@cache
def _extremes(dtype: np.dtype) -> tuple[float, float]:
    """Return a type's rounding unit, and the logarithm of its largest number."""
    info = jnp.finfo(dtype)
    return float(info.eps), math.log(float(info.max))


def epsilon(like: AnyArray) -> float:
    """Return the machine epsilon of ``like``'s type."""
    return _extremes(like.dtype)[0]


def floor(like: AnyArray) -> float:
    """Return the huge negative number that stands for log 0. Thousands can be added safely."""
    return -math.exp(0.9 * _extremes(like.dtype)[1])


def log_range(like: AnyArray) -> float:
    """Return the largest |log t| at which both t and 1/t are normal numbers."""
    return 0.97 * _extremes(like.dtype)[1]


def to_minus_infinity(x: AnyArray) -> AnyArray:
    """Replace `floor`, the finite stand-in for log 0, and anything of its order by -inf."""
    return namespace(x).where(x < 1e-3 * floor(x), -math.inf, x)


def at_most(x: Array, limit: AnyArray | float) -> Array:
    """Return min(x, limit). ``jnp.minimum`` picks its derivative by a test that rounding upsets."""
    return jnp.where(x > limit, limit, x)


def at_least(x: Array, limit: AnyArray | float) -> Array:
    """Return max(x, limit). ``jnp.maximum`` picks its derivative by a test that rounding upsets."""
    return jnp.where(x < limit, limit, x)


def capped(x: Array) -> Array:
    """Cap x so that exp(x) can be squared without overflow."""
    return at_most(x, 0.45 * _extremes(x.dtype)[1])


def capped_exp(x: Array) -> Array:
    """Return exp(x), capped so that it can be squared without overflow."""
    return exp(capped(x))


def safe_log(x: Array) -> Array:
    """Return log(x), with a huge finite negative number at 0. A negative or NaN x gives NaN."""
    zero = x == 0
    return jnp.where(zero, floor(x), log(jnp.where(zero, 1, x)))


def shares(x: Array) -> tuple[Array, Array]:
    """Return log Σ exp(x) over the first axis, and each term's share of that sum."""
    top = jax.lax.stop_gradient(x).max(0)  # XLA would redo an unrolled maximum for each term.
    terms = exp(x - top[None])
    total = sum_first(terms)
    return top + log(total), terms * (1 / total)[None]


@jax.custom_jvp
def _log_sum_first(x: Array) -> Array:
    return shares(x)[0]


@_log_sum_first.defjvp
def _log_sum_first_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    total, parts = shares(*primals)
    return total, sum_first(parts * tangents[0])


def log_sum(x: Array, axis: int = 0) -> Array:
    """Return log Σ exp(x) along an axis."""
    if x.shape[axis] == 1:
        return x.squeeze(axis)
    if axis == 0:
        return _log_sum_first(x)
    top = jax.lax.stop_gradient(x).max(axis, keepdims=True)
    return top.squeeze(axis) + log(exp(x - top).sum(axis))


def log_plus(log_a: Array, b: Array) -> Array:
    """Return log(a + b) for b ≥ 0, with the right derivatives where b is 0."""
    top = jax.lax.stop_gradient(jnp.maximum(log_a, safe_log(at_least(b, 0))))
    return top + log(exp(log_a - top) + b * capped_exp(-top))


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """Return log(1 + exp(x))."""
    return jnp.where(x > 0, x, 0) + log1p(exp(jnp.where(x > 0, -x, x)))


softplus.defjvps(lambda dx, _, x: dx * exp(-softplus(-x)))


@jax.custom_jvp
def log_failure(log_cum: Array) -> Array:
    """Return the log probability of failure, log(1 - exp(-H)), from the log cumulative hazard."""
    tiny = log_cum < math.log(epsilon(log_cum))
    return jnp.where(tiny, log_cum, log(-expm1(-capped_exp(jnp.where(tiny, 0, log_cum)))))


log_failure.defjvps(lambda dx, result, x: dx * exp(capped(x) - result - capped_exp(x)))


def log_mean_decay(x: Array) -> Array:
    """Return log((1 - exp(-x)) / x), by its series near 0."""
    small = jnp.abs(x) < epsilon(x) ** (1 / 8)
    x, wide = jnp.where(small, x, 0), jnp.where(small, 1, x)
    series = x * (-1 / 2 + x * (1 / 24 + x * x * (-1 / 2880 + x * x / 181440)))
    return jnp.where(small, series, log(-expm1(-wide) / wide))


def log_cumulative(log_survival: Array, log_failed: Array) -> Array:
    """Return the log cumulative hazard from log S and log(1 - S), by whichever is more accurate."""
    early = log_failed < -math.log(2)
    least = math.log(epsilon(log_failed))
    failed = exp(jnp.where(early, at_least(log_failed, least), -1))
    # -log(1 - F) / F by its series where the quotient would spoil second derivatives.
    series = 1 + failed * (1 / 2 + failed * (1 / 3 + failed / 4))
    ratio = jnp.where(log_failed < least / 4, series, -log1p(-failed) / failed)
    return jnp.where(early, log_failed, 0) + log(jnp.where(early, ratio, -log_survival))
