"""The density of the positive stable law, whose Laplace transform is exp(-s^α), for 0 < α < 1.

Write κ = 1 - α. The law has no closed form, and as κ falls to 0 it shrinks to a spike at 1 with a
long tail of mass κ. Both are tame in the standard variable λ = (α / κ) log(Z / α) - log κ, whose
log density is r(λ, κ) - exp(-λ) - κ λ with a smooth remainder r. That remainder is tabulated once,
in NumPy, as polynomials in asinh(λ / 3) and logit κ, which are right to about 1e-11.
"""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from masked_reliability.numerics.logspace import at_least, at_most, capped_exp
from masked_reliability.runtime.elementary import log
from masked_reliability.runtime.sums import matmul

_LOGITS, _TERMS = (-12.5, 7.5), 128  # The range of logit κ, and the Chebyshev terms that span it.
_FIRST, _WIDTH, _PIECES, _DEGREE = -2.0, 0.4, 44, 11  # The pieces of asinh(λ / 3).


def log_variable(standard: Array, kappa: Array) -> Array:
    """Return log Z of a positive stable Z, given λ = (α / κ) log(Z / α) - log κ and κ = 1 - α."""
    return kappa / (1 - kappa) * (standard + jnp.log(kappa)) + jnp.log1p(-kappa)


def log_density(log_z: Array, kappa: Array) -> Array:
    """Return the log density of λ = (α / κ) log(Z / α) - log κ, for a positive stable Z, at log Z.

    ``kappa`` is 1 - α, one number from 4e-6 to 0.9994.
    """
    standard = (log_z - jnp.log1p(-kappa)) * ((1 - kappa) / kappa) - jnp.log(kappa)
    (low, high), logit = _LOGITS, jnp.log(kappa) - jnp.log1p(-kappa)
    angle = jnp.arccos(at_most((2 * logit - low - high) / (high - low), 1 - 1e-6))
    basis = jnp.cos(angle * jnp.arange(_TERMS, dtype=log_z.dtype))
    coefficients = matmul(jnp.asarray(_table(), log_z.dtype), basis)

    size = jnp.where(standard < 0, -standard, standard) / 3
    stretched = jnp.where(standard < 0, -1, 1) * log(size + jnp.sqrt(1 + size * size))
    place = at_most(at_least((stretched - _FIRST) / _WIDTH, 0), _PIECES)
    piece = jnp.clip(place, 0, _PIECES - 1).astype(np.int32)
    offset, remainder = 2 * (place - piece.astype(place.dtype)) - 1, jnp.zeros_like(place)
    for row in coefficients[::-1]:
        remainder = remainder * offset + row[piece]
    return remainder - capped_exp(-standard) - kappa * standard


@cache
def _table() -> np.ndarray:
    """Tabulate the log density's smooth part r(λ, κ), as (powers, pieces, Chebyshev terms)."""
    across, within = chebyshev.chebpts1(_TERMS), chebyshev.chebpts1(_DEGREE + 1)
    kappas = 1 / (1 + np.exp(-np.interp(across, [-1, 1], _LOGITS)))
    standard = 3 * np.sinh(_FIRST + _WIDTH * (np.arange(_PIECES) + (1 + within[:, None]) / 2))
    values, body = np.empty((_TERMS, *standard.shape)), standard < 2
    for row, kappa in zip(values, kappas, strict=True):
        row[body], row[~body] = _in_body(standard[body], kappa), _in_tail(standard[~body], kappa)
    in_kappa = np.linalg.solve(chebyshev.chebvander(across, _TERMS - 1), values.reshape(_TERMS, -1))
    powers = np.vander(within, increasing=True)
    return np.linalg.solve(powers, in_kappa.T.reshape(len(powers), -1)).reshape(*standard.shape, -1)


def _log_kanter(angle: np.ndarray, kappa: float) -> np.ndarray:
    """Return log(A(θ) / A(0)), for Kanter's A^κ = sin(αθ)^α sin(κθ)^κ / sin θ."""
    less = min(kappa, 1 - kappa)
    # sin((1 - c) θ) / sin θ - 1, in a form that keeps its digits for a small c.
    change = -2 * np.sin(less * angle / 2) ** 2 - np.sin(less * angle) / np.tan(angle)
    other = np.log(np.sin(less * angle) / (less * np.sin(angle)))
    return ((1 - less) * (np.log1p(change) - np.log1p(-less)) + less * other) / kappa


def _in_body(standard: np.ndarray, kappa: float, nodes: int = 96) -> np.ndarray:
    """Return the smooth part r(λ, κ) of the stable log density, for small λ.

    It uses Zolotarev's integral of t e^-t over θ, with t = e^-λ A(θ) / A(0) and Kanter's A.
    """
    least, grid = np.exp(-standard), np.geomspace(1e-3, 9, 200)
    # With θ = π tanh v the integrand is even in v and dies quickly, as the midpoint rule needs.
    end = np.interp(np.log1p(45 / least), _log_kanter(np.pi * np.tanh(grid), kappa), grid)
    v = end[:, None] * (np.arange(nodes) + 0.5) / nodes
    rise = _log_kanter(np.pi * np.tanh(v), kappa)
    integrand = np.exp(rise - least[:, None] * np.expm1(rise)) / np.cosh(v) ** 2
    return np.log(end * integrand.mean(1)) - (1 - kappa) * standard


def _in_tail(standard: np.ndarray, kappa: float, step: float = 0.1) -> np.ndarray:
    """Return the smooth part r(λ, κ) of the stable log density, for large λ.

    The density of log Z is Pollard's ∫ exp(-y + q cos πκ) sin(q sin πκ) dy / π, with q = (y / Z)^α.
    """
    alpha, w = 1 - kappa, np.arange(-3.4, 4.5, step)
    log_start = kappa * np.log(kappa) + alpha * np.log1p(-kappa)  # of A(0)^κ
    # A double-exponential rule, on the scale over which the integrand decays.
    log_y = w - np.exp(-w) - np.log(-np.expm1(-kappa * (standard[:, None] + 1)))
    y, log_ratio = np.exp(log_y), -kappa * (standard[:, None] + log_y) - log_start
    q, sine = y * np.exp(log_ratio), np.sin(np.pi * min(kappa, alpha))
    exponent = y * np.expm1(log_ratio) - 2 * np.sin(np.pi * kappa / 2) ** 2 * q
    integrand = np.exp(exponent + (1 + alpha) * log_y) * np.sinc(q * sine / np.pi)
    integral = step * integrand @ (1 + np.exp(-w))
    return np.log(integral * sine * kappa / (np.pi * alpha)) - log_start + np.exp(-standard)
