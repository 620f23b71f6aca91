"""Estimators that compare the system's distribution function F with the ordered failure times.

They take exact and right-censored rows, from NumPy or traced. Ranks do not depend on theta, so they
are worked out once, and each criterion is then a sum over rows, as the likelihood is.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.arrays import AnyArray
from masked_reliability.fitting.distances import antiderivative
from masked_reliability.likelihood.fast.curvature import by_autodiff
from masked_reliability.likelihood.fast.jets import Expansion
from masked_reliability.likelihood.fast.products import products_of, sum_at
from masked_reliability.likelihood.rows import Exact, Packed, Running, Windows
from masked_reliability.models.system.components import Components
from masked_reliability.models.system.system import System
from masked_reliability.numerics.lanes import namespace
from masked_reliability.runtime.sums import gram


def total(system: System, table: Sequence[Array], rows: "Squares | Steps") -> Array:
    """Return minus a rank-based criterion: the sum of ``rows.loss``, differentiably in all inputs.

    ``table`` holds the components' parameters, as `System.table` lays them out.
    """
    log_survival = Components.of(system, table, None).log_survival(jnp.asarray(rows.y))
    return -jnp.sum(rows.loss(log_survival))


def expansion(system: System, table: Sequence[Array], rows: "Squares | Steps") -> Expansion:
    """Return minus a rank-based criterion, with its gradient and Hessian in the parameters."""
    if (products := products_of(system, False)) is None:
        return by_autodiff(lambda table: total(system, table, rows), table)
    y, x = jnp.asarray(rows.y), jnp.asarray(rows.x)
    survival = sum_at(Components.of(system, table, None), products, y, x)

    def with_slope(function: Callable[[Array], object], at: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (at,), (jnp.ones_like(at),))

    (loss, slope), (_, bend) = with_slope(lambda at: with_slope(rows.loss, at), survival.log_value)
    (_, gradient, hessian), scores = survival.expansion(-slope)
    return -loss.sum(), gradient, hessian - gram(scores, bend)


class Squares(NamedTuple):
    """Rows that each add weight · (F(t) - position)² to what a fit minimises."""

    y: AnyArray  # (n,) log t
    weight: AnyArray  # (n,)
    position: AnyArray  # (n,)
    x: AnyArray  # (0, n), as there are no covariates
    states: None = None

    def loss(self, log_survival: Array) -> AnyArray:
        """Return each row's weight · (F - position)², given the system's log(1 - F) at its time."""
        return self.weight * (-jnp.expm1(log_survival) - self.position) ** 2


class Steps(NamedTuple):
    """Rows whose terms add up to the Cramér–von Mises distance from the Kaplan–Meier CDF G."""

    y: AnyArray  # (n,) log t
    weight: AnyArray  # (n,)
    before: AnyArray  # (n,) G just before t
    after: AnyArray  # (n,) G just after t; or -1 where the distance stops, at a censored time
    x: AnyArray  # (0, n)
    states: None = None

    def loss(self, log_survival: Array) -> AnyArray:
        """Return each row's term of the distance, given the system's log survival at its time."""
        ending, starting = (
            antiderivative(self.statistic(), log_survival, g) for g in (self.before, self.after)
        )
        return self.weight * (ending - jnp.where(self.after < 0, 0, starting))

    @staticmethod
    def statistic() -> str:
        """Return the name of the distance, one of `distances.STATISTICS`."""
        return "cvm"


class TailWeightedSteps(Steps):
    """Rows whose terms add up to the Anderson–Darling distance from the Kaplan–Meier CDF."""

    @staticmethod
    def statistic() -> str:
        return "ad"


Rows = Exact | Running | Windows | Squares | Steps


class Ordered(NamedTuple):
    """Rows in order of time, each (n,). Failures precede the units that are censored with them."""

    y: AnyArray
    units: AnyArray
    failures: AnyArray  # the units again, or 0 in a censored row

    @classmethod
    def of(cls, packed: Packed) -> "Ordered":
        """Sort a sample's exact and right-censored rows."""
        parts = [rows for rows in (packed.exact, packed.running) if rows]
        xp = namespace(parts[0].y)
        y = xp.concatenate([rows.y for rows in parts])
        order = xp.argsort(y, stable=True)
        units = xp.concatenate([rows.weight for rows in parts])[order]
        failed = order < (len(packed.exact.y) if packed.exact else 0)
        return cls(y[order], units, xp.where(failed, units, 0))

    @property
    def at_risk(self) -> AnyArray:
        """The number of units in each row and in all later ones."""
        return self.units.sum() - self.units.cumsum() + self.units

    def kaplan_meier(self) -> AnyArray:
        """Return the Kaplan–Meier estimate of the distribution function just after each row."""
        xp = namespace(self.y)
        # Summed from the end, the units at risk are exactly those that fail at a last failure.
        at_risk = self.units[::-1].cumsum()[::-1]
        return 1 - xp.cumprod(1 - self.failures / xp.where(at_risk > 0, at_risk, 1))


def least_squares(packed: Packed, size: AnyArray, weighted: bool = False) -> list[Rows]:
    """Return the rows of the least-squares criterion Σ (F(t) - position)² over the failures.

    The plotting positions are Benard's, (i - 0.3) / (n + 0.4), with Johnson's adjusted ranks i. A
    row of c units holds c successive ranks. Their squares sum, but for a constant, to one square
    with their total weight and their weighted mean position. The weights are scaled so that the
    criterion's curvature is of the order of ``size``.
    """
    rows = Ordered.of(packed)
    xp, n, count, at_risk = namespace(rows.y), rows.units.sum(), rows.failures, rows.at_risk
    shrink = xp.log1p(-count / (at_risk + 1))
    room = (n + 1) * xp.exp(xp.cumsum(shrink) - shrink)  # n + 1 minus the last rank given out
    step = room / (at_risk + 1)
    weight, rank = count, n + 1 - room + step * (count + 1) / 2
    if weighted:  # The weights are proportional to 1 / i + 1 / (n + 1 - i).
        import scipy.special

        digamma = (scipy if xp is np else jax.scipy).special.digamma
        done = xp.maximum(n + 1 - room, 0) / step
        early = (digamma(done + count + 1) - digamma(done + 1)) / step
        late = (digamma(at_risk + 1) - digamma(at_risk + 1 - count)) / step
        weight = xp.where(count > 0, early + late, 0)
        rank = (n + 1) * late / xp.where(count > 0, weight, 1)
    position = (rank - 0.3) / (n + 0.4)
    spread = (weight * xp.minimum(position, 1 - position) ** 2).sum()
    return [Squares(rows.y, weight * size / spread, position, rows.y[None][:0])]


def weighted_least_squares(packed: Packed, size: AnyArray) -> list[Rows]:
    """Return the rows of Σ (F(t_i) - position)² / (i (n - i + 1)), weighted as 1 / Var F(t_i)."""
    return least_squares(packed, size, weighted=True)


def cramer_von_mises(packed: Packed, size: AnyArray) -> list[Rows]:
    """Return the rows of ∫ (G - F)² dF, for the Kaplan–Meier G, with curvature about ``size``."""
    steps, reached = _steps(packed)
    return [steps._replace(weight=steps.weight * 10 * size / reached**3)]


def anderson_darling(packed: Packed, size: AnyArray) -> list[Rows]:
    """Return the rows of ∫ (G - F)² / (F (1 - F)) dF, for the Kaplan–Meier CDF G.

    They are scaled so that the criterion's curvature is about ``size``.
    """
    steps, reached = _steps(packed)
    return [TailWeightedSteps(*steps._replace(weight=steps.weight * size / reached**2))]


def _steps(packed: Packed) -> tuple[Steps, AnyArray]:
    """Return the Kaplan–Meier CDF's jumps as rows, and its final height (1 if that is 0).

    An extra last row ends the distance at the last time, if that is censored.
    """
    rows = Ordered.of(packed)
    xp, after = namespace(rows.y), rows.kaplan_meier()
    y = xp.append(rows.y, xp.where(rows.units > 0, rows.y, rows.y[0]).max())
    weight = xp.append(rows.failures > 0, after[-1] < 1).astype(y.dtype)
    steps = Steps(y, weight, xp.append(0, after), xp.append(after, -1), y[None][:0])
    return steps, xp.where(after[-1] > 0, after[-1], 1)


def spacings(packed: Packed, size: AnyArray) -> list[Rows]:
    """Rewrite the product of spacings Π (F(t_i) - F(t_i-1)) as a likelihood (Cheng and Amin, 1983).

    Each gap between successive failures becomes an interval-censored row, and the last spacing a
    unit right-censored at the last failure. A tie's empty gap gives way to the density, and a
    censored unit adds its survival.
    """
    rows = Ordered.of(packed)
    xp, failed = namespace(rows.y), rows.failures > 0
    y, x = xp.asarray(rows.y), xp.asarray(rows.y)[None][:0]
    latest = (np.maximum.accumulate if xp is np else jax.lax.cummax)(xp.where(failed, y, -np.inf))
    span = y - xp.append(-np.inf, latest[:-1])
    opens = failed & (span > 0)
    gaps = opens.astype(y.dtype)
    ends, counts = xp.where(failed.any(), latest[-1:], y[:1]), gaps.max(keepdims=True)
    if running := packed.running:
        ends, counts = xp.append(running.y, ends), xp.append(running.weight, counts)
    return [
        Exact(y, rows.failures - gaps, x),
        Running(ends, counts, ends[None][:0]),
        Windows(y, xp.where(opens, span, 1), gaps[None], x),
    ]
