"""The tails of the normal and gamma laws, with derivatives of any order."""

import math
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.numerics.quadrature import legendre
from masked_reliability.runtime.elementary import exp, expm1, log, log1p, polynomial
from masked_reliability.runtime.sums import sums

_CENTRE = 5.0  # The x that the Mills ratio's variable maps to 0.
_NODES = 32
_DEPTH = 36.0  # The gamma integrand is followed until it has fallen by this many e-folds.
_LIFT = 4  # The terms of the power series that are summed before the lower tail is integrated.
_Moments = dict[tuple[int, int], Array]


@cache
def _mills_coefficients() -> list[float]:
    """Interpolate (1 + x) Φ(-x) / φ(x) in u = (x - c) / (x + c), where it is nearly flat."""

    def scaled(u: float) -> float:
        x = _CENTRE * (1 + u) / (1 - u)
        if x < 2:
            return (1 + x) * math.erfc(x / 2**0.5) * math.exp(x * x / 2) * (math.pi / 2) ** 0.5
        fraction = 0.0
        for k in range(200, 0, -1):
            fraction = k / (x + fraction)
        return (1 + x) / (x + fraction)

    chebyshev, u = np.polynomial.chebyshev, np.polynomial.chebyshev.chebpts1(48)
    return chebyshev.cheb2poly(chebyshev.chebfit(u, [scaled(v) for v in u], 23)).tolist()


@jax.jit
def log_mills_ratio(x: Array) -> Array:
    """Return log(Φ(-x) / φ(x)) for x ≥ 0."""
    return log(polynomial(_mills_coefficients(), (x - _CENTRE) / (x + _CENTRE)) / (1 + x))


def log_gamma_ratio(shape: Array, x: Array, lower: Array) -> Array:
    """Return log(γ(a, x) / (x^a exp(-x))) where ``lower``, and the same of Γ(a, x) elsewhere.

    γ and Γ are the lower and upper incomplete gamma functions, and a is ``shape``.

    With u = x exp(±v), the ratio is ∫ exp(±a v - x expm1(±v)) dv over v > 0. Ask for the lower
    tail only below x = a + 1 and the upper only above, where the integrand falls from 1.
    """
    # A small shape gives the lower integrand a long tail. The first terms of the power series
    # are summed instead, which leaves the integral of a larger shape.
    power = jnp.where(lower, shape + _LIFT, shape)
    reach = _reach(*jax.lax.stop_gradient((power, x)), lower)
    ratio = _moments(0, power, x, jnp.where(lower, -reach, reach))[0, 0]
    series, near = ratio, jnp.where(lower, x, 0)
    for step in reversed(range(_LIFT)):
        series = (1 + near * series) * (1 / (shape + step))
    return log(jnp.where(lower, series, ratio))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _moments(order: int, power: Array, x: Array, end: Array) -> _Moments:
    """Return |∫ exp(power · v - x expm1(v)) dv| from 0 to ``end``, and its partial derivatives.

    Entry (i, j) is differentiated i times in ``power`` and j times in x, for i + j ≤ ``order``.
    """
    nodes, weights = (a.reshape((1,) * end.ndim + (-1,)) for a in legendre(_NODES, end.dtype))
    v = end[..., None] * nodes
    fall = -expm1(v)
    height = weights * exp(power[..., None] * v + x[..., None] * fall)
    keys = [(i, j) for i in range(order + 1) for j in range(order + 1 - i)]
    terms = [height * v**i * fall**j for i, j in keys]
    # `sums` is slow to differentiate, and inside a loop JAX may differentiate the first order.
    totals = [term.sum(-1) for term in terms] if order == 1 else sums(terms)
    return {key: jnp.abs(end) * total for key, total in zip(keys, totals, strict=True)}


@_moments.defjvp
def _moments_jvp(
    order: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[_Moments, _Moments]:
    higher = _moments(order + 1, *primals)
    keys = [(i, j) for i, j in higher if i + j <= order]
    change = {
        (i, j): tangents[0] * higher[i + 1, j] + tangents[1] * higher[i, j + 1] for i, j in keys
    }
    return {key: higher[key] for key in keys}, change


def _reach(power: Array, x: Array, lower: Array) -> Array:
    """Return where to end an incomplete gamma integral, at most about twice as far as needed.

    The integrand has fallen to exp(-_DEPTH) by then.
    """
    slope = jnp.abs(power - x)
    parabola = 2 * _DEPTH / (slope + jnp.hypot(slope, jnp.sqrt(2 * _DEPTH * x)))
    above = jnp.minimum(parabola, log1p((_DEPTH + power * parabola) / x))
    # v - 1 + exp(-v) >= v² / (2 + v) turns the lower tail's condition into a quadratic.
    b = _DEPTH - 2 * slope
    return jnp.where(lower, (b + jnp.sqrt(b * b + 8 * _DEPTH * power)) / (2 * power), above)
