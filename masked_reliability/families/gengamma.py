"""The generalised gamma law, in the form of Prentice (1974).

W = (log T - mu) / sigma is log(q² G) / q, where G is gamma with shape 1 / q². Its density is

    log f(w) = -log √(2π) - δ(1 / q²) - w² φ(q w),        φ(x) = (exp(x) - 1 - x) / x²,

where δ is the remainder of Stirling's formula. Both δ and φ are smooth through q = 0, which is the
normal law. The tails are integrals of this density, so they are too. The usual route through the
incomplete gamma function is not: its shape and its argument both become infinite there.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.arrays import AnyArray
from masked_reliability.families.family import Family, Law, Parameter, Params
from masked_reliability.numerics.lanes import namespace
from masked_reliability.numerics.logspace import capped, log_cumulative
from masked_reliability.numerics.quadrature import legendre
from masked_reliability.runtime.elementary import expm1, log, polynomial
from masked_reliability.runtime.sums import stored, sums

_NODES = 32
_DEPTH = 36.0  # A tail is followed until the density has fallen by this many e-folds.
_SHIFT = 15
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)


Table = dict[tuple[int, int], Array]
"""A function of z and p with its derivatives: entry (i, j) is ∂^(i+j) / ∂z^i ∂p^j of it."""

Tables = Callable[[int, Array, Array], list[Table]]
T = TypeVar("T")
U = TypeVar("U")

_PAIRS = {(2, 0): ((1, 0), (1, 0)), (1, 1): ((1, 0), (0, 1)), (0, 2): ((0, 1), (0, 1))}
_KEYS = ((0, 0), (1, 0), (0, 1), *_PAIRS)


def _log_peak(q: Array) -> Array:
    """Return log f(0) = -log √(2π) - δ(1 / q²).

    Stirling's series needs a shape a = 1 / q² of at least `_SHIFT`. A smaller one is first raised
    by that, through Γ(a + 1) = a Γ(a), which compiles much faster than the gamma function.
    """
    near = q * q < 1 / _SHIFT
    square = jnp.where(near, 1, q * q)
    steps = np.arange(_SHIFT, dtype=q.dtype).reshape((1,) * q.ndim + (-1,))
    change = (1 / square + _SHIFT - 0.5) * jnp.log1p(_SHIFT * square) - _SHIFT
    change -= jnp.log1p(steps * square[..., None]).sum(-1)
    small = jnp.where(near, q * q, 1 / (1 / square + _SHIFT))
    remainder = small * polynomial(_STIRLING, small * small) + jnp.where(near, 0, change)
    return -math.log(2 * math.pi) / 2 - remainder


def _standardised(y: Array, mu: Array, sigma: Array, q: Array) -> Array:
    """Return w = (y - mu) / sigma, capped where exp(q w) would soon overflow."""
    w = (y - mu) * (1 / sigma)
    held = capped(q * w)
    return jnp.where(q * w > held + 1, held / jnp.where(q * w > held + 1, q, 1), w)


def _fall(order: int, z: Array, p: Array) -> Table:
    """Return g = log f(0) - log f(z) = z² φ(p z), for the density f at q = p, with derivatives.

    Those are ∂g / ∂z and g, each up to ``order`` times in p, and ∂²g / ∂z² = exp(x), where x = p z.
    With m_k = ∫ t^k exp(x t) dt over (0, 1), the k-th derivative of φ is m_k - m_(k+1). The
    recurrence x m_k = exp(x) - k m_(k-1) is run in whichever direction is stable.
    """
    x = p * z
    near, growth = jnp.abs(x) < 1, jnp.exp(x)
    small, inverse = jnp.where(near, x, 0), 1 / jnp.where(near, 1, x)
    down = [polynomial([1 / (math.factorial(j) * (j + order + 2)) for j in range(18)], small)]
    up = [(growth - 1) * inverse]
    for k in range(1, order + 2):
        down.insert(0, (growth - small * down[0]) * (1 / (order + 2 - k)))
        up.append((growth - k * up[-1]) * inverse)
    m = [jnp.where(near, *both) for both in zip(down, up, strict=True)]
    table = {(0, k): z ** (k + 2) * (m[k] - m[k + 1]) for k in range(order + 1)}
    return table | {(1, k): z ** (k + 1) * m[k] for k in range(order + 1)} | {(2, 0): growth}


def _nodes(slope: Array, bend: Array, p: Array) -> tuple[Array, Array]:
    """Return Gauss–Legendre nodes v > 0 and weights, (..., nodes), for ∫ f(z + v) / f(z) dv.

    ``slope`` and ``bend`` are the first two derivatives of -log f at z, for the shape q = p.
    """
    # The integrand has fallen by `_DEPTH` at the root of a quadratic, since φ(x) ≥ 1 / 2 for x ≥ 0
    # and φ(x) ≥ 1 / (2 - x) for x < 0. For p > 0, its double exponential may get there sooner.
    r, rate = jnp.maximum(-p, 0), jnp.maximum(p, 1e-6)
    a, b = slope * r + bend, 2 * slope - _DEPTH * r
    gap = jnp.abs(b) + jnp.hypot(b, jnp.sqrt(8 * _DEPTH * a))
    root = jnp.where(b > 0, 4 * _DEPTH / gap, gap / (2 * a))
    cliff = jnp.log1p(rate * (_DEPTH * rate + root) / bend) / rate
    reach = jnp.where(p > 0, jnp.minimum(root, cliff), root)
    # For p < 0 the tail is long but bends within -1 / p, so the nodes are spaced geometrically.
    growth = jnp.log1p(1e-3 + r * reach / 4)
    unit, growth = stored((reach / jnp.expm1(growth), growth))
    nodes, weights = (a.reshape((1,) * p.ndim + (-1,)) for a in legendre(_NODES, p.dtype))
    v = unit[..., None] * expm1(growth[..., None] * nodes)
    return v, weights * growth[..., None] * (v + unit[..., None])


def _tail_ratio(order: int, z: Array, p: Array, own: Table) -> Table:
    """Return log(P(W > z) / f(z)) for z ≥ 0, where q = p.

    The ratio is ∫ exp(-A) dv over v > 0, where A = g(z + v) - g(z) = g'(z) v + exp(p z) g(v). The
    derivatives of its log are means and covariances of those of A, which do not cancel in a tail.
    ``own`` holds g(z) = log f(0) - log f(z) and its derivatives.
    """
    v, weights = _nodes(*jax.lax.stop_gradient((own[1, 0], own[2, 0], p)))
    g, z, p = {key: a[..., None] for key, a in own.items()}, z[..., None], p[..., None]
    h, c = _fall(order, v, p), g[2, 0]
    terms = [weights * jnp.exp(-g[1, 0] * v - c * h[0, 0])]
    if order > 0:
        by_z, by_p = c * h[1, 0], g[1, 1] * v + c * (z * h[0, 0] + h[0, 1])
        terms += [-terms[0] * by_z, -terms[0] * by_p]
    if order > 1:
        by_pp = g[1, 2] * v + c * (z * (z * h[0, 0] + 2 * h[0, 1]) + h[0, 2])
        by_zp = z * by_z + c * h[1, 1]
        seconds = by_z * (by_z - p), by_z * by_p - by_zp, by_p * by_p - by_pp
        terms += [terms[0] * second for second in seconds]
    # `sums` cannot be differentiated, and inside a loop JAX may differentiate a first-order table.
    total, *rest = sums(terms) if order == 2 else [term.sum(-1) for term in terms]
    table = dict(zip(_KEYS[1:], (a / total for a in rest), strict=False))
    for key, (a, b) in _PAIRS.items() if order > 1 else ():
        table[key] -= table[a] * table[b]
    return table | {(0, 0): log(total)}


def _expanded(function: Callable[[Array], T], x: Array) -> tuple[T, T, T]:
    """Return the value and the first two derivatives of an elementwise function at x."""

    def along(function: Callable[[Array], U]) -> Callable[[Array], tuple[U, U]]:
        return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))

    (value, first), (_, second) = along(along(function))(x)
    return value, first, second


def _less_peak(order: int, fall: Table, q: Array) -> Table:
    """Return the log density log f(w) = log f(0) - g(w) with derivatives, from g's in ``fall``."""
    peak = stored(_expanded(_log_peak, q)[: order + 1])
    return {(i, j): (0 if i else peak[j]) - fall[i, j] for i, j in _KEYS if i + j <= order}


def _density_tables(order: int, w: Array, q: Array) -> list[Table]:
    return [_less_peak(order, _fall(order, w, q), q)]


def _law_tables(order: int, w: Array, q: Array) -> list[Table]:
    """Return log H and log(d log H / dw), each with its derivatives in w and q up to ``order``."""
    # Only the tail away from the mode at 0 is integrated. -W is the same law with -q for q.
    early, fall = w < 0, stored(_fall(order, w, q))
    sign = jnp.where(early, -1, 1).astype(w.dtype)

    def mirrored(table: Table) -> Table:
        return {key: sign * a if sum(key) % 2 else a for key, a in table.items()}

    ratio = mirrored(_tail_ratio(order, sign * w, sign * q, mirrored(fall)))
    density = _less_peak(order, fall, q)
    tail = stored({key: density[key] + a for key, a in ratio.items()})

    def of_tail(tail: Array) -> tuple[Array, Array]:
        other = log(-expm1(tail))
        log_cum = log_cumulative(jnp.where(early, other, tail), jnp.where(early, tail, other))
        # In an early tail log F and log H may be huge and equal, so their difference comes first.
        return log_cum, jnp.where(early, (tail - log_cum) - other, -log_cum)

    def chained(value: Array, first: Array, second: Array) -> Table:
        table = {key: first * a for key, a in tail.items()} | {(0, 0): value}
        for key, (a, b) in _PAIRS.items() if order > 1 else ():
            table[key] += second * tail[a] * tail[b]
        return table

    log_cum, rest = (
        chained(*own) for own in zip(*stored(_expanded(of_tail, tail[0, 0])), strict=True)
    )
    return [log_cum, {key: rest[key] - a for key, a in ratio.items()}]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
@partial(jax.jit, static_argnums=(0, 1))
def _tabled(tables: Tables, order: int, w: Array, q: Array) -> list[Table]:
    """Call ``tables``, which gives functions of (w, q) with their derivatives up to ``order``.

    JAX differentiates the result by calling it at the next order, since differentiating the steps
    of the quadrature would take several times longer to compile.
    """
    return tables(order, w, q)


@_tabled.defjvp
def _tabled_jvp(tables: Tables, order: int, at: Law, by: Law) -> tuple[list[Table], list[Table]]:
    if order == 2:  # The tables stop here. Order 3 asks for steps that JAX can differentiate.
        return jax.jvp(partial(tables, 3), at, by)
    higher, keys = _tabled(tables, order + 1, *at), [key for key in _KEYS if sum(key) <= order]
    changes = [{(i, j): by[0] * t[i + 1, j] + by[1] * t[i, j + 1] for i, j in keys} for t in higher]
    return [{key: table[key] for key in keys} for table in higher], changes


def _law(y: Array, mu: Array, sigma: Array, q: Array) -> Law:
    log_cum, log_slope = _tabled(_law_tables, 0, _standardised(y, mu, sigma, q), q)
    return log_cum[0, 0], log_slope[0, 0] - jnp.log(sigma)


def _log_density(y: Array, mu: Array, sigma: Array, q: Array) -> Array:
    (log_density,) = _tabled(_density_tables, 0, _standardised(y, mu, sigma, q), q)
    return log_density[0, 0] - jnp.log(sigma)


def _start(shape: AnyArray, scale: AnyArray, origin: AnyArray) -> Params:
    """Return a law midway between the Weibull law, which has q = 1, and its nearest lognormal."""
    xp = namespace(scale)
    return xp.log(scale) - 0.2 / shape, 1.2 / shape, xp.full_like(scale, 0.5)


# Beyond |q| = 30 the law is all but its limit, in which log T has a sharp edge.
_Q = Parameter("q", -math.inf, wall=30.0)

GENGAMMA = Family(
    "gengamma",
    (Parameter("mu", lower=-math.inf, timed=True), Parameter("sigma"), _Q),
    _law,
    start=_start,
    step=lambda t, mu, sigma, q: (sigma, 1 + 0 * q),
    log_density=_log_density,
    stretch=lambda log_factor, mu, sigma, q: (mu + log_factor, sigma, q),
    analytic=True,
    cost=48,
)
