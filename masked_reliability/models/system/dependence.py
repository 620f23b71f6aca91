"""The probabilities that a system works or has failed, when a copula joins its components.

The joint law gives the chance that every one of some components is on the copula's *near* side:
working for a copula on the survival functions, and failed for one on the distribution functions.
That settles a series on the first and a parallel system on the second, and any pair has a closed
form too. Inclusion–exclusion would give the other structures, but it cancels when failures are
rare. They are instead averaged over the frailty Z, given which the components are independent and
every term is positive.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from masked_reliability.families.family import Law
from masked_reliability.models.system.copulas import Copula
from masked_reliability.models.system.structures import Parallel, Series, Structure, Tails
from masked_reliability.numerics.logspace import (
    at_least,
    at_most,
    capped,
    capped_exp,
    epsilon,
    floor,
    log_cumulative,
    log_failure,
    log_mean_decay,
    log_plus,
    log_sum,
    safe_log,
)
from masked_reliability.numerics.quadrature import panel_rule
from masked_reliability.runtime.elementary import exp, expm1, log, log1p
from masked_reliability.runtime.sums import stored

T = TypeVar("T")

_NODES = 12  # Gauss–Legendre nodes on each panel of log Z.
_FARTHEST = 1e6  # The greatest |log Z| that the panels reach.
_SPACING = 1.125  # The ratio of the two small values of kendall at which `log_mean` interpolates.


def frailty_nodes(m: int, ages: int = 1) -> int:
    """Return the number of quadrature nodes over the frailty, for m components at ``ages`` ages."""
    return _NODES * (16 + (7 + ages) * m)


def has_closed_form(structure: Structure, copula: Copula) -> bool:
    """Say whether the system's survival can be found without integrating over the frailty."""
    return isinstance(structure, Series | Parallel if structure.m == 2 else copula.joint_structure)


def _staged(arrays: T) -> T:
    """Make XLA compute an intermediate result once, and not again for every derivative.

    Short arrays are left alone: they gain nothing, and XLA fails on the barrier in a tiny loop.
    """
    return stored(arrays) if jax.tree.leaves(arrays)[0].size >= 64 else arrays


def _other_tail(log_h: Array) -> Array:
    """Turn log(-log S) into log(-log F), or back."""
    return log_cumulative(log_failure(log_h), -capped_exp(log_h))


class Dependence(NamedTuple):
    """A copula at one value of Kendall's tau. Arrays have the components on their first axis."""

    copula: Copula
    kendall: Array

    def _oriented(self, log_cum: Array) -> Array:
        """Turn log H into log(-log u), or back, where the copula's argument u is S or F."""
        return log_cum if self.copula.on == "survival" else _other_tail(log_cum)

    def log_levels(self, log_cum: Array) -> Array:
        """Return log ψ⁻¹(u) from each component's log H; ψ is the generator, and u is S or F."""
        return self.copula.level(self._oriented(log_cum), self.kendall).log_x

    def draw(self, log_cum: Array, uniforms: Array) -> Array:
        """Make independent draws of log H_j(T_j), (m, n), dependent, with (2, n) more uniforms."""
        return self._oriented(self.copula.draw(self._oriented(log_cum), uniforms, self.kendall))

    def tails(self, structure: Structure, log_cum: Array) -> Tails:
        """Return log P(system works), log P(it has failed) and log P(component j is critical).

        ``log_cum``, (m, ...), holds each log H. The last is conditional on j failing just then.
        """
        log_h = self._oriented(log_cum)
        if isinstance(structure, self.copula.joint_structure):
            log_joint, log_slopes = self.joint(log_h)
            near, far = -capped_exp(log_joint), log_failure(log_joint)
            critical = (capped_exp(log_h) + near[None]) + (log_slopes - capped(log_h))
        elif has_closed_form(structure, self.copula):
            near, far, critical = self._either_of_pair(log_h)
        else:
            near, far, critical = self._averaged(structure, log_h)
        if self.copula.on == "survival":
            return Tails(near, far, critical)
        # A component that cannot yet have failed has an infinite h, which has been capped.
        vast = capped_exp(jnp.full((), jnp.inf, near.dtype)) / 2
        return Tails(far, *(jnp.where(a < -vast, floor(a), a) for a in (near, critical)))

    def joint(self, log_h: Array) -> tuple[Array, Array]:
        """Evaluate the copula: return log h for h = -log C(u), and each log(∂h / ∂ log h_j).

        ``log_h``, (m, ...), holds the logs of h_j = -log u_j.
        """
        levels = _staged(self.copula.level(_staged(log_h), self.kendall))
        log_total = _staged(log_sum(levels.log_x))
        log_joint = _staged(self.copula.margin(log_total, self.kendall))
        common = _staged(log_joint - self.copula.level(log_joint, self.kendall).log_elasticity)
        return log_joint, (levels.log_x - log_total[None]) + levels.log_elasticity + common[None]

    def log_working(self, log_cum: Array) -> Array:
        """Return log P(a works at t | b fails at t) for every pair, (m, m, ...), given log H(t)."""
        log_h = self._oriented(log_cum)
        conditional = self.copula.conditional(log_h[:, None], log_h[None], self.kendall)
        return -capped_exp(self._oriented(conditional))

    def _either_of_pair(self, log_h: Array) -> tuple[Array, Array, Array]:
        """Return log P(either of a pair works), log P(neither does) and log P(j is critical).

        If the copula joins distribution functions, read "has failed" for "works".
        """
        swap = log_h[0] > log_h[1]
        log_less, log_more = jnp.where(swap[None], log_h[::-1], log_h)
        less, more = capped_exp(log_less), capped_exp(log_more)
        # The copula is C = u v exp(gain), with u = exp(-less) ≥ v = exp(-more).
        excess = self.copula.excess(log_less, log_more, self.kendall)
        gain, log_far = excess * less, log_failure(log_less)
        either = -less + log1p(-exp(less - more) * expm1(gain - less))
        log_rest = gain - less - more + log_mean_decay(gain) + (capped(log_less) - log_far)
        neither = log_far + log_plus(log_failure(log_more), excess * capped_exp(log_rest))
        critical = log_failure(self.copula.conditional(log_h[::-1], log_h, self.kendall))
        return either, neither, critical

    def _averaged(self, structure: Structure, log_h: Array) -> tuple[Array, Array, Array]:
        """Return log P(system works), log P(it has failed) and log P(component j is critical).

        They are averaged over the copula's frailty Z by quadrature, with the weight Z exp(-Z
        ψ⁻¹(u_j)) given that j fails just then. The first two swap if the copula joins distribution
        functions.
        """
        log_x, m = self.copula.level(log_h, self.kendall).log_x, structure.m

        def given(log_z: Array) -> Array:
            log_cum = log_x[..., None] + log_z[None]
            near, far = -capped_exp(log_cum), log_failure(log_cum)
            if self.copula.on == "survival":
                works, fails, critical = structure.tails_of(near, far)
            else:
                fails, works, critical = structure.tails_of(far, near)
            weight = log_z[None] + near
            return jnp.concatenate([works[None], fails[None], weight + critical, weight])

        means = self.log_mean(given, log_x[None])
        return means[0], means[1], means[2 : 2 + m] - means[2 + m :]

    def given_frailty(self, law: Law, log_z: Array) -> Law:
        """Return each component's log H and log(d log H / d log t) given the shared frailty Z."""

        def conditioned(log_h: Array) -> tuple[Array, Array]:
            level = self.copula.level(log_h, self.kendall)
            return level.log_x + log_z[None], level.log_elasticity

        return self._mapped(law, conditioned)

    def given_other(self, law: Law, log_cum: Array) -> Law:
        """Return log H and log(d log H / d log t) for each of a pair, given when the other fails.

        ``law`` holds the marginal values, and ``log_cum``, (2, ...), each log H at its failure.
        """
        other = self._oriented(log_cum)[::-1]

        def conditioned(log_h: Array) -> tuple[Array, Array]:
            log_h = jnp.broadcast_to(log_h, other.shape)
            margin = partial(self.copula.conditional, log_given=other, kendall=self.kendall)
            value, elasticity = jax.jvp(margin, (log_h,), (jnp.ones_like(log_h),))
            return value, safe_log(at_least(elasticity, 0))

        return self._mapped(law, conditioned)

    def _mapped(self, law: Law, function: Callable[[Array], tuple[Array, Array]]) -> Law:
        """Return log H and log(d log H / d log t) after a change in each copula argument u.

        ``function`` maps log(-log u) to its new value and the log of that map's derivative.
        """

        def oriented(log_cum: Array, log_slope: Array) -> Law:
            if self.copula.on == "survival":
                return log_cum, log_slope
            other, held = _other_tail(log_cum), capped(log_cum)
            return other, log_slope + (-exp(held) - other) + (held - log_failure(log_cum))

        log_h, log_slope = _staged(oriented(*_staged(law)))
        log_h, log_elasticity = _staged(function(log_h))
        log_cum, log_slope = oriented(log_h, log_slope + log_elasticity)
        return _staged((jnp.where(law[0] < floor(log_cum) / 2, floor(log_cum), log_cum), log_slope))

    def log_mean(self, log_given: Callable[[Array], Array], log_x: Array) -> Array:
        """Return log E f(Z) for some functions f made of the factors exp(-Z x) and powers of Z.

        ``log_x``, (ages, m, ...), holds log x = log ψ⁻¹(u) for each margin. ``log_given`` maps
        log Z, (..., nodes), to log f, (functions, ..., nodes).

        At independence Z is 1 and has no density. So below a tiny ``kendall`` the mean is the
        quadratic in ``kendall`` through f(1) and two means just above, which keeps the value exact
        at 0 and the derivatives right.
        """
        least = epsilon(log_x) ** (1 / 3)
        near = self.kendall < least
        kendall = jnp.where(near, least, self.kendall)
        log_z, weights = _frailty_rule(self.copula, *jax.lax.stop_gradient((log_x, kendall)))
        logs = log_given(jnp.concatenate([jnp.zeros_like(log_z[..., :1]), log_z], -1))

        def mean(kendall: Array) -> Array:
            log_weights = self.copula.log_frailty(log_z, kendall) + log(weights)
            return log_sum(logs[..., 1:] + log_weights[None], -1) - log_sum(log_weights, -1)[None]

        first, second = mean(kendall), mean(jnp.full_like(kendall, _SPACING * least))
        second = at_most(second, first + 1.9 * math.log(_SPACING))  # The quadratic stays positive.
        q, r = jnp.where(near, self.kendall / least, 0.5), _SPACING
        top = jax.lax.stop_gradient(
            jnp.where(q > 0, jnp.maximum(logs[..., 0], first), logs[..., 0])
        )
        total = (
            (q - 1) * (q - r) / r * exp(logs[..., 0] - top)
            + q * (r - q) / (r - 1) * capped_exp(first - top)
            + q * (q - 1) / (r * (r - 1)) * capped_exp(second - top)
        )
        return jnp.where(near, top + log(total), first)


@partial(jax.jit, static_argnums=0)
def _frailty_rule(copula: Copula, log_x: Array, kendall: Array) -> tuple[Array, Array]:
    """Return quadrature nodes in the log frailty, log Z, and their weights, each (..., nodes).

    ``log_x``, (ages, m, ...), holds the log of the inverse generator x = ψ⁻¹(u) of each margin.

    The integrand changes quickly only where a factor exp(-Z x) falls from 1 to 0, and where such
    factors move the peak of the frailty's density. Panels are narrow at those places and widen
    geometrically between them, so they span the hundreds of e-folds that strong dependence gives.
    """
    ages, m, *shape = log_x.shape
    log_x = jnp.where(abs(log_x) < _FARTHEST, log_x, 0).reshape(ages * m, *shape)
    sums = jax.lax.cumlogsumexp(jnp.sort(log_x, 0), 0)[1:]
    tilts = jnp.concatenate([jnp.minimum(log_x.min(0, keepdims=True), 0) - 8, log_x, sums])
    peak, step = copula.peak(tilts, kendall, m), 1.9 / max(1, m / 6) ** 0.5
    centres = jnp.concatenate([peak.centre, 0.7 - log_x])
    narrow = jnp.minimum(4 * peak.spread, step * peak.scale) + jnp.zeros_like(tilts)
    widths = jnp.concatenate([narrow, jnp.full_like(log_x, step)])
    low, high, breadth = peak.low.min(0), peak.high.max(0), kendall / (1 - kendall)

    def advance(edge: Array, _: None) -> tuple[Array, Array]:
        ahead, behind = centres - 1.5 * widths - edge[None], edge[None] - centres - 1.5 * widths
        # Past such a place, the integrand varies only as fast as the frailty's density does.
        leaving = 1.3 * behind + breadth * jnp.minimum(behind / 2, 5)
        width = (widths + jnp.maximum(jnp.maximum(0.65 * ahead, leaving), 0)).min(0)
        return jnp.minimum(edge + width, high), edge

    # The edges that are needed are found first, and then spread over the fixed number of panels.
    panels = frailty_nodes(m, ages) // _NODES
    edges = jnp.concatenate([jax.lax.scan(advance, low, length=2 * panels + 24)[1], high[None]])
    needed = (edges < high[None]).sum(0).astype(low.dtype)
    place = jnp.linspace(0, needed, panels + 1, axis=-1, dtype=low.dtype)
    before = jnp.minimum(place.astype(jnp.int32), 2 * panels + 23)
    start, end = (jnp.take_along_axis(jnp.moveaxis(edges, 0, -1), before + i, -1) for i in (0, 1))
    edges = start + (place - before) * (end - start)
    nodes, weights = panel_rule(edges[..., :-1], jnp.diff(edges), _NODES)
    return nodes.reshape(*low.shape, -1), weights.reshape(*low.shape, -1)
