"""The exponential, the logarithm and their kin, by arithmetic that vectorises well on a CPU.

There, XLA's float64 logarithms mostly call a library once for each number, which also stops the
loop around the call from vectorising, and its exponential takes twice as long as the one here.
These agree with the library's to a few roundings. Other devices and precisions use XLA's own.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

_LONG = 32  # Shorter arrays are left to the library, which takes less compiling.
# log 2 in two parts. The first has trailing zeros, so that its product with an exponent is exact.
_LOG_2_HEAD, _LOG_2_REST = 0.6931471803691238, 1.9082149292705877e-10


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


def _exp(x: Array) -> Array:
    """Return exp x = 2^k exp r, with |r| ≤ log(2) / 2 and exp r by its (6, 6) Padé approximant.

    The result is 0 below the least normal number, as XLA's is, and infinite above about 1.3e308.
    """
    x = jnp.where(x < -709.2, -709.2, jnp.where(x > 710, 710, x))
    k = lax.floor(x * (1 / math.log(2)) + 0.5)
    r = (x - k * _LOG_2_HEAD) - k * _LOG_2_REST
    square = r * r
    even = 1 + square * (5 / 44 + square * (1 / 792 + square * (1 / 665280)))
    odd = r * (1 / 2 + square * (1 / 66 + square * (1 / 15840)))
    # Adding 2^52 leaves the biased exponent in the lowest bits.
    bits = lax.shift_left(lax.bitcast_convert_type(k + (2.0**52 + 1023), np.int64), np.int64(52))
    return (even + odd) * lax.bitcast_convert_type(bits, x.dtype) / (even - odd)


def _expm1(x: Array) -> Array:
    series = x * polynomial([1 / math.factorial(power) for power in range(1, 15)], x)
    return lax.select(jnp.abs(x) < 0.4, series, _exp(x) - 1)


def _power(x: Array, k: Array) -> Array:
    """Return x^k = exp(k log |x|), with the sign or NaN that a negative x gives."""
    size = jnp.where((k == 0) | (jnp.abs(x) == 1), 1, _exp(k * _log(jnp.abs(x))))
    sign = jnp.where(lax.floor(k / 2) * 2 == k, 1, jnp.where(lax.floor(k) == k, -1, jnp.nan))
    return jnp.where(x < 0, sign * size, size)


def _vectorised(
    on_cpu: Callable[..., Array], native: Callable[..., Array], *tangents: Callable[..., Array]
) -> Primitive:
    """Return a primitive that is ``on_cpu`` for long float64 arrays on a CPU, and else ``native``.

    Its arguments must have one shape. ``tangent(change, result, *arguments)`` is the derivative
    rule of each. JAX would drop a ``custom_jvp`` from the second derivatives of a loop.
    """

    def cpu_lowering(*args: Array) -> Array:
        if args[0].dtype != np.float64 or args[0].size < _LONG:
            return native(*args)
        # A kernel whose result has its input's shape may overwrite it, and then does not vectorise.
        return on_cpu(*(x[None] for x in args))[0]

    def batched(args: Sequence[Array], axes: Sequence[int | None]) -> tuple[Array, int | None]:
        if len(args) > 1:
            args, axes = jax.vmap(lambda *args: args, tuple(axes))(*args), [0]
        return primitive.bind(*args), axes[0]

    primitive = Primitive(f"vectorised_{native.__name__}")
    primitive.def_impl(native)
    primitive.def_abstract_eval(lambda x, *_: x)
    ad.defjvp2(primitive, *tangents)
    batching.primitive_batchers[primitive] = batched
    mlir.register_lowering(primitive, mlir.lower_fun(native, multiple_results=False))
    mlir.register_lowering(primitive, mlir.lower_fun(cpu_lowering, multiple_results=False), "cpu")
    return primitive


_PRIMITIVES: dict[str, Primitive] = {
    "exp": _vectorised(_exp, lax.exp, lambda dx, result, _: dx * result),
    "log": _vectorised(_log, lax.log, lambda dx, _, x: dx / x),
    "log1p": _vectorised(lambda x: _log(1 + x, x), lax.log1p, lambda dx, _, x: dx / (1 + x)),
    "expm1": _vectorised(_expm1, lax.expm1, lambda dx, _, x: dx * exp(x)),
    "pow": _vectorised(
        _power,
        lax.pow,
        lambda dx, _, x, k: dx * (k * _pow(x, k - 1)),
        lambda dk, result, x, _: dk * (log(jnp.where(x == 0, 1, x)) * result),
    ),
}
exp: Callable[..., Array] = _PRIMITIVES["exp"].bind
log: Callable[..., Array] = _PRIMITIVES["log"].bind
log1p: Callable[..., Array] = _PRIMITIVES["log1p"].bind
expm1: Callable[..., Array] = _PRIMITIVES["expm1"].bind
_pow: Callable[..., Array] = _PRIMITIVES["pow"].bind


def call_vectorised(function: Callable[..., Array], *args: Array) -> Array:
    """Call a user's JAX function, with this module's versions of its powers and logarithms."""

    def rewritten(traced: ClosedJaxpr) -> ClosedJaxpr:
        return traced.replace(jaxpr=traced.jaxpr.replace(eqns=[*map(swapped, traced.jaxpr.eqns)]))

    def swapped(step: JaxprEqn) -> JaxprEqn:
        name, kinds = step.primitive.name, {v.aval.strip_weak_type() for v in step.invars}
        if name == "jit":
            return step.replace(params=step.params | {"jaxpr": rewritten(step.params["jaxpr"])})
        # XLA has quicker ways to raise to a constant power.
        is_slow = name in _PRIMITIVES and name != "exp" and not isinstance(step.invars[-1], Literal)
        if is_slow and len(kinds) == 1:
            return step.replace(primitive=_PRIMITIVES[name], params={})
        return step

    traced = jax.make_jaxpr(lambda *args: jnp.asarray(function(*args)))(*args)
    return jaxpr_as_fun(rewritten(traced))(*args)[0]
