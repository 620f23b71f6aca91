"""Logarithms and their kin, by arithmetic that vectorises.

On a CPU, XLA's float64 versions call a library once for each number. That is several times slower,
and stops the loop around the call from vectorising. These agree with them to a few roundings.
"""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_LONG = 32  # Shorter arrays are left to the library, which takes less compiling.


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Return Σ c_i x^i. The even and odd powers form two chains, which run side by side."""
    square, number = lax.mul(x, x), x.dtype.type

    def chain(part: Sequence[float]) -> Array:
        total = lax.full_like(x, part[-1])
        for coefficient in part[-2::-1]:
            total = lax.add(lax.mul(total, square), number(coefficient))
        return total

    return lax.add(chain(coefficients[::2]), lax.mul(x, chain(coefficients[1::2])))


def _log(x: Array, excess: Array | None = None) -> Array:
    """Return log x. ``excess`` is x - 1 before it was rounded."""
    # x = 2^e m, with m between 1/√2 and √2, and log m = 2 artanh((m - 1) / (m + 1)).
    bits, shift = lax.bitcast_convert_type(x, np.int64), np.int64(52)
    exponent = lax.shift_right_arithmetic(lax.sub(bits, np.int64(0x3FE6A09E667F3BCD)), shift)
    mantissa = lax.bitcast_convert_type(lax.sub(bits, lax.shift_left(exponent, shift)), x.dtype)
    below, above = mantissa - 1, mantissa + 1
    if excess is not None:
        below = lax.select(exponent == 0, excess, below)
    series = polynomial([2 / power for power in range(1, 23, 2)], lax.square(below / above))
    whole = exponent.astype(np.int32).astype(x.dtype) * math.log(2)
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    # XLA stores the result of a division, where it would redo cheaper steps for every use.
    return lax.select((x > 0) & (x < jnp.inf), whole * above + below * series, special) / above


def _expm1(x: Array) -> Array:
    series = x * polynomial([1 / math.factorial(power) for power in range(1, 15)], x)
    return lax.select(jnp.abs(x) < 0.4, series, jnp.exp(x) - 1)


def _exp(x: Array) -> Array:
    return lax.select(x > 1e300, x, lax.exp(x))  # A second use of x keeps its reshape in place.


def _vectorised(
    on_cpu: Callable[[Array], Array],
    native: Callable[[Array], Array],
    tangent: Callable[..., Array],
) -> Callable[[Array], Array]:
    """Make a primitive, since JAX drops a ``custom_jvp`` from second derivatives of a loop."""

    def cpu_lowering(x: Array) -> Array:
        if x.dtype != np.float64 or x.size < _LONG:
            return native(x)
        # A kernel whose result has its input's shape may overwrite it, and then does not vectorise.
        return on_cpu(x[None])[0]

    primitive = Primitive(f"vectorised_{native.__name__}")
    primitive.def_impl(native)
    primitive.def_abstract_eval(lambda x: x)
    ad.defjvp2(primitive, tangent)
    batching.defvectorized(primitive)
    mlir.register_lowering(primitive, mlir.lower_fun(native, multiple_results=False))
    mlir.register_lowering(primitive, mlir.lower_fun(cpu_lowering, multiple_results=False), "cpu")
    return primitive.bind


exp = _vectorised(_exp, lax.exp, lambda dx, result, _: dx * result)
log = _vectorised(_log, lax.log, lambda dx, _, x: dx / x)
log1p = _vectorised(lambda x: _log(1 + x, x), lax.log1p, lambda dx, _, x: dx / (1 + x))
expm1 = _vectorised(_expm1, lax.expm1, lambda dx, _, x: dx * exp(x))
