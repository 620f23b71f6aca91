"""The gamma law's tails by quadrature, since JAX's own have no second derivative in the shape."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from masked_reliability.laws.family import Law
from masked_reliability.numerics.logspace import capped_exp, log_cumulative
from masked_reliability.numerics.quadrature import legendre

_NODES = 32
_DEPTH = 36.0  # The integrand is followed until it has fallen by this many e-folds.
_LIFT = 4


def log_gamma_law(shape: Array, log_x: Array) -> Law:
    """Return the `Law` of a gamma variable of unit scale at x.

    With u = x exp(±v), either tail is x^a exp(-x) / Γ(a) times ∫ exp(±a v - x expm1(±v)) dv over
    v > 0. The smaller tail is integrated, whose integrand falls from 1.
    """
    x = capped_exp(log_x)
    early = x < shape + 1
    sign = jnp.where(early, -1, 1).astype(x.dtype)
    # A small shape gives the lower integrand a long tail. The first terms of the power series
    # are summed instead, which leaves the integral of a larger shape.
    power = jnp.where(early, shape + _LIFT, shape)
    reach = jax.lax.stop_gradient(_reach(power, x, early))
    nodes, weights = (a.reshape((-1,) + (1,) * reach.ndim) for a in legendre(_NODES, x.dtype))
    v = (sign * reach)[None] * nodes
    ratio = reach * (weights * jnp.exp(power[None] * v - x[None] * jnp.expm1(v))).sum(0)
    lower, near = ratio, jnp.where(early, x, 0)
    for step in reversed(range(_LIFT)):
        lower = (1 + near * lower) / (shape + step)
    log_ratio = jnp.log(jnp.where(early, lower, ratio))
    log_density = shape * jnp.minimum(log_x, jnp.log(jnp.maximum(x, 1)) + 1) - x - gammaln(shape)
    tail = log_density + log_ratio
    other = jnp.log(-jnp.expm1(tail))
    log_cum = log_cumulative(jnp.where(early, other, tail), jnp.where(early, tail, other))
    return log_cum, jnp.where(early, log_density - other, -log_ratio) - log_cum


def _reach(power: Array, x: Array, early: Array) -> Array:
    """Return a v, at most about twice too large, at which the integrand has fallen by `_DEPTH`."""
    slope = jnp.abs(power - x)
    parabola = 2 * _DEPTH / (slope + jnp.hypot(slope, jnp.sqrt(2 * _DEPTH * x)))
    upper = jnp.minimum(parabola, jnp.log1p((_DEPTH + power * parabola) / x))
    # v - 1 + exp(-v) >= v² / (2 + v) turns the lower tail's condition into a quadratic.
    b = _DEPTH - 2 * slope
    lower = (b + jnp.sqrt(b * b + 8 * _DEPTH * power)) / (2 * power)
    return jnp.where(early, lower, upper)
