"""Arithmetic on logarithms that keeps values and derivatives finite in both tails.

The logarithm of zero is held as `floor`, a huge finite number, since ``-inf`` turns derivatives
into NaN as soon as it meets a zero. `to_minus_infinity` undoes that on the way out.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def _log_max(like: Any) -> float:
    return math.log(float(jnp.finfo(jnp.result_type(like)).max))


def epsilon(like: Any) -> float:
    """Return the rounding unit of ``like``'s type."""
    return float(jnp.finfo(jnp.result_type(like)).eps)


def floor(like: Any) -> float:
    """Return the stand-in for log 0, which leaves room to add thousands of its kind."""
    return -math.exp(0.9 * _log_max(like))


def log_range(like: Any) -> float:
    """Return the largest |log t| at which both t and 1/t are normal numbers."""
    return 0.97 * _log_max(like)


def to_minus_infinity(x: Array) -> Array:
    """Turn the stand-in for log 0 into the real thing."""
    return jnp.where(x < 1e-3 * floor(x), -jnp.inf, x)


def capped_exp(x: Array) -> Array:
    """Return exp(x), held below the square root of the largest number."""
    cap = 0.45 * _log_max(x)
    return jnp.exp(jnp.where(x > cap, cap, x))


def safe_log(x: Array) -> Array:
    """Return log(x), with `floor` at zero. A negative or NaN argument still gives NaN."""
    zero = x == 0
    return jnp.where(zero, floor(x), jnp.log(jnp.where(zero, 1, x)))


@jax.custom_jvp
def quick_log(x: Array) -> Array:
    """Return log(x) to within a few roundings, by arithmetic that vectorises.

    XLA's float64 logarithm on a CPU is a library call for each number, and several times slower.
    """
    if x.dtype != jnp.float64:
        return jnp.log(x)
    # x = 2^e m, with m between 1/√2 and √2, and log m = 2 artanh((m - 1) / (m + 1)).
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), x.dtype)
    square = ((mantissa - 1) / (mantissa + 1)) ** 2
    even = odd = jnp.zeros_like(x)
    for power in range(21, 1, -4):  # Two short chains of products run side by side.
        even, odd = even * square**2 + 2 / power, odd * square**2 + 2 / (power - 2)
    series = 2 + square * (odd + square * even)
    whole = exponent.astype(jnp.int32).astype(x.dtype) * math.log(2)
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    top = jnp.where(
        (x > 0) & (x < jnp.inf), whole * (mantissa + 1) + (mantissa - 1) * series, special
    )
    # XLA stores the result of a division, where it would redo cheaper steps for every use.
    return top / (mantissa + 1)


quick_log.defjvps(lambda tangent, _, x: tangent / x)


def log_sum(x: Array, axis: int = 0) -> Array:
    """Return log(sum(exp(x))) along an axis."""
    top = jax.lax.stop_gradient(x.max(axis, keepdims=True))
    return jnp.squeeze(top, axis) + jnp.log(jnp.exp(x - top).sum(axis))


def log_failure(log_cumulative: Array) -> Array:
    """Return log F = log(1 - exp(-H)) from log H."""
    small = math.log(epsilon(log_cumulative)) / 3
    tiny = jnp.exp(jnp.minimum(log_cumulative, small + 1))
    series = log_cumulative - tiny / 2 + tiny * tiny / 24
    direct = jnp.log(-jnp.expm1(-capped_exp(jnp.maximum(log_cumulative, small - 1))))
    return jnp.where(log_cumulative < small, series, direct)


def log_cumulative(log_survival: Array, log_failed: Array) -> Array:
    """Return log H, each half of the law taken from the tail that is accurate there."""
    early = log_failed < -math.log(2)
    least = math.log(epsilon(log_failed))
    failed = jnp.exp(jnp.where(early, jnp.maximum(log_failed, least), -1))
    # -log(1 - F) / F by its series where the quotient would spoil second derivatives.
    series = failed * (1 / 2 + failed * (5 / 24 + failed / 8))
    excess = jnp.where(
        log_failed < least / 4, series, jnp.log(-jnp.log1p(-failed)) - jnp.log(failed)
    )
    return jnp.where(early, log_failed + excess, jnp.log(-jnp.where(early, -1, log_survival)))
