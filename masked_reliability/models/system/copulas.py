"""Archimedean copulas, C(u) = ψ(Σ ψ⁻¹(u_j)), which make the components' lives dependent.

The generator ψ is the Laplace transform of a positive frailty Z that a unit's components share
(Marshall and Olkin, 1988). A margin u is held as log h, where h = -log u: for a copula on the
survival functions, h is the cumulative hazard. Its *level* is x = ψ⁻¹(u), and given Z the margins
are independent with chances exp(-Z x). Every generator here is scaled to be exp(-s) at
independence, and every formula is smooth there, at ``kendall`` = 0.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from masked_reliability.models.system.structures import Parallel, Series, Structure
from masked_reliability.numerics import stable
from masked_reliability.numerics.logspace import (
    at_least,
    capped,
    capped_exp,
    epsilon,
    log_mean_decay,
    log_plus,
    log_range,
    log_sum,
    softplus,
)
from masked_reliability.runtime.elementary import exp, expm1, log, log1p, polynomial
from masked_reliability.wording import unknown

_SMALL = 0.02  # Below this, a quotient that tends to 0 / 0 is taken from its series.
_DEPTH = 32.0  # The frailty's density is followed until it has fallen by this many e-folds.


class Level(NamedTuple):
    """The inverse generator x = ψ⁻¹(u) at some marginal probabilities u = exp(-h)."""

    log_x: Array
    log_elasticity: Array  # log(d log x / d log h)


class Peak(NamedTuple):
    """Where the density of log Z lies, once it is multiplied by exp(-Z s) and a power of Z."""

    centre: Array
    spread: Array  # its standard deviation, if it were normal
    scale: Array  # the distance over which its steeper side falls as exp(-exp(u))
    low: Array  # the ends of the range that holds all its mass
    high: Array


@dataclass(frozen=True, repr=False)
class Copula(ABC):
    """A family of copulas, indexed by Kendall's tau. The functions of ``mr.copula`` build these.

    ``on`` says whether it joins the ``"survival"`` functions or the ``"cdf"``s. The methods work
    elementwise, at one value of ``kendall``.
    """

    on: str = "survival"
    name: ClassVar[str]

    def __post_init__(self) -> None:
        if self.on not in ("survival", "cdf"):
            raise ValueError(unknown("value of on=", self.on, ("survival", "cdf")))

    @property
    def joint_structure(self) -> type[Structure]:
        """`Series` if the copula gives P(all work), or `Parallel` if it gives P(all failed)."""
        return Series if self.on == "survival" else Parallel

    def __repr__(self) -> str:
        return f"{self.name}({'' if self.on == 'survival' else f'on={self.on!r}'})"

    @abstractmethod
    def level(self, log_h: Array, kendall: Array) -> Level:
        """Return log x and log(d log x / d log h) for the inverse generator x = ψ⁻¹(exp(-h))."""

    @abstractmethod
    def margin(self, log_x: Array, kendall: Array) -> Array:
        """Apply the generator: return log h = log(-log ψ(x))."""

    @abstractmethod
    def conditional(self, log_h: Array, log_given: Array, kendall: Array) -> Array:
        """Return log(-log ∂C(u, v) / ∂v), where ∂C / ∂v = P(U ≤ u | V = v).

        The arguments are log(-log u) and log(-log v).
        """

    @abstractmethod
    def excess(self, log_less: Array, log_more: Array, kendall: Array) -> Array:
        """Return log(C(u, v) / (u v)) / h, which is 0 if two components are independent.

        h is the lesser of -log u and -log v. The arguments are the logs of the lesser and greater.
        """

    @abstractmethod
    def log_frailty(self, log_z: Array, kendall: Array) -> Array:
        """Return the log density of the log frailty, up to a constant, for ``kendall`` > 0."""

    @abstractmethod
    def peak(self, log_s: Array, kendall: Array, m: int) -> Peak:
        """Return the centre, width and range of the log frailty, log Z, to place quadrature nodes.

        They cover its density times Z^k exp(-Z s), for every k ≤ m.
        """

    @abstractmethod
    def draw(self, log_h: Array, uniforms: Array, kendall: Array) -> Array:
        """Turn independent draws of log(-log U), (m, n), into draws whose U follow the copula.

        ``uniforms``, (2, n), supplies the further random numbers that a frailty needs.
        """


class Clayton(Copula):
    """ψ(s) = (1 + a s)^(-1/a) with a = 2τ / (1 - τ). The frailty is gamma, with variance a."""

    name = "clayton"

    def level(self, log_h: Array, kendall: Array) -> Level:
        rise = _variance(kendall) * capped_exp(log_h)
        log_mean = log_mean_decay(rise)
        return Level(capped(log_h) + (rise + log_mean), -log_mean)

    def margin(self, log_x: Array, kendall: Array) -> Array:
        return _log_scaled_log1p(log_x, _variance(kendall))

    def conditional(self, log_h: Array, log_given: Array, kendall: Array) -> Array:
        a = _variance(kendall)
        log_x = self.level(log_h, kendall).log_x - a * capped_exp(log_given)
        return jnp.log1p(a) + self.margin(log_x, kendall)

    def excess(self, log_less: Array, log_more: Array, kendall: Array) -> Array:
        # It is -log(1 - p q) / a, where p and q are 1 - exp(-a h) for the two margins.
        a = _variance(kendall)
        less, more = a * capped_exp(log_less), a * capped_exp(log_more)
        share, gentle = -expm1(-more), less < 1
        both = jnp.where(gentle, -expm1(-less) * share, 0)
        near = exp(log_mean_decay(less) + _log_log1p_ratio(-both)) * share
        far = 1 - log1p(-expm1(-less) * exp(less - more)) / jnp.where(gentle, 1, less)
        return jnp.where(gentle, near, far)

    def log_frailty(self, log_z: Array, kendall: Array) -> Array:
        return (log_z - expm1(capped(log_z))) / _variance(kendall)

    def peak(self, log_s: Array, kendall: Array, m: int) -> Peak:
        a = _variance(kendall)
        mean, body = -softplus(jnp.log(a) + log_s), jnp.sqrt(2 * _DEPTH * a)
        return Peak(
            centre=mean + jnp.log1p(a),
            spread=jnp.sqrt(a / (1 + a)),
            scale=jnp.ones_like(a),
            low=mean - body - _DEPTH * a,
            high=mean + jnp.log1p(body + (_DEPTH + 2 * m) * a),
        )

    def draw(self, log_h: Array, uniforms: Array, kendall: Array) -> Array:
        """Draw each margin given those before it, which needs no frailty."""
        a, before = _variance(kendall), jnp.arange(len(log_h), dtype=log_h.dtype)[:, None]
        log_gain = log_h - jnp.log1p(a * before)  # of -log ψ(x_1 + ... + x_j)
        gained = jnp.cumsum(exp(log_gain), 0) - exp(log_gain)
        return self.margin(a * gained + self.level(log_gain, kendall).log_x, kendall)


class Gumbel(Copula):
    """ψ(s) = exp(-s^α) with α = 1 - τ. The frailty is positive stable, with index α."""

    name = "gumbel"

    def level(self, log_h: Array, kendall: Array) -> Level:
        log_x = log_h + kendall / (1 - kendall) * _tamed(log_h)
        return Level(log_x, jnp.broadcast_to(-jnp.log1p(-kendall), log_x.shape))

    def margin(self, log_x: Array, kendall: Array) -> Array:
        return log_x - kendall * _tamed(log_x)

    def conditional(self, log_h: Array, log_given: Array, kendall: Array) -> Array:
        # With g = log(1 + x / x_given), it is g τ + h_joint (1 - exp(-α g)).
        alpha, log_given = 1 - kendall, _tamed(log_given)
        own, given = (self.level(a, kendall).log_x for a in (log_h, log_given))
        log_gap = _log_scaled_log1p(own - given, jnp.ones_like(kendall))
        log_joint = alpha * log_sum(jnp.stack(jnp.broadcast_arrays(own, given)))
        log_rate = log_joint + jnp.log1p(-kendall) + log_mean_decay(alpha * capped_exp(log_gap))
        return log_gap + log_plus(log_rate, kendall)

    def excess(self, log_less: Array, log_more: Array, kendall: Array) -> Array:
        # With r the ratio of the two h, it is (1 + r - (1 + r^(1/α))^α) / r. Each step below is a
        # multiple of τ, so that no digits are lost near independence.
        log_ratio = at_least(_tamed(log_less) - _tamed(log_more), -log_range(log_less) / 3)
        ratio, power = exp(log_ratio), kendall / (1 - kendall) * log_ratio
        shortfall = (1 - kendall) * log1p(ratio * expm1(power) / (1 + ratio))
        return -expm1(shortfall - kendall * log1p(ratio)) * (1 + exp(-log_ratio))

    def log_frailty(self, log_z: Array, kendall: Array) -> Array:
        return stable.log_density(log_z, kendall)

    def peak(self, log_s: Array, kendall: Array, m: int) -> Peak:
        alpha = 1 - kendall
        scale, tilt = kendall / alpha, kendall * capped_exp(alpha * log_s)
        centre = stable.log_variable(-jnp.log(jnp.maximum(tilt, 1)), kendall)
        spread = scale / jnp.sqrt(1 + tilt / alpha)
        low = centre - jnp.minimum(6.5 * scale, 16 * spread)
        return Peak(centre, spread, scale, low, jnp.maximum(centre, -log_s) + _DEPTH / alpha)

    def draw(self, log_h: Array, uniforms: Array, kendall: Array) -> Array:
        """Draw Z^α for the frailty Z by the method of Kanter (1975), and return log(h / Z^α)."""
        alpha, (angle, wait) = 1 - kendall, (jnp.pi * uniforms[0], -log(uniforms[1]))
        own = jnp.where(kendall > 0, jnp.sin(kendall * angle), 1) / wait
        log_power = alpha * log(jnp.sin(alpha * angle)) + kendall * log(own) - log(jnp.sin(angle))
        return alpha * log_h - log_power[None]


COPULAS: dict[str, type[Copula]] = {copula.name: copula for copula in (Clayton, Gumbel)}
"""Every copula by name. Saved files and the property tests read this table."""


def _variance(kendall: Array) -> Array:
    return 2 * kendall / (1 - kendall)


def _tamed(logs: Array) -> Array:
    """Bound logs from below, so that their products with Kendall's tau have finite derivatives."""
    return at_least(logs, -math.exp(log_range(logs) / 3))


def _log_log1p_ratio(y: Array) -> Array:
    """Return log(log(1 + y) / y) for y > -1."""
    small = abs(y) < _SMALL
    series = polynomial([(-1) ** i / (i + 1) for i in range(10)], jnp.where(small, y, 0))
    y = jnp.where(small, 1, y)
    return log(jnp.where(small, series, log1p(y) / y))


def _log_scaled_log1p(log_x: Array, a: Array) -> Array:
    """Return log(log(1 + a x) / a), where x may overflow and a may be 0."""
    log_a = jnp.log(jnp.where(a > 0, a, 1))
    vast = (a > 0) & (log_x + log_a > -math.log(epsilon(log_x)))
    near = log_x + _log_log1p_ratio(a * capped_exp(jnp.where(vast, 0, log_x)))
    return jnp.where(vast, log(jnp.where(vast, log_x + log_a, 1)) - log_a, near)
