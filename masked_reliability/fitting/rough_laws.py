"""Approximate ("rough") Weibull fits in closed form, from which starting values are made.

They use a few moments of log time: the system's, or a component's own where autopsies record it.
"""

import operator
from functools import reduce
from typing import NamedTuple

import numpy as np

from masked_reliability.arrays import AnyArray
from masked_reliability.likelihood.findings import States
from masked_reliability.likelihood.rows import Exact, Packed, Running, Windows
from masked_reliability.numerics.lanes import namespace
from masked_reliability.runtime.sums import weighted_sums


def trial_shape(mean: AnyArray, variance: AnyArray, middle: AnyArray) -> AnyArray:
    """Return a first guess at the Weibull shape, about which to expand the score equation.

    A Weibull law's log time has a standard deviation of about 1.2 / shape. ``mean`` and
    ``variance`` are those of all log times, and ``middle`` is the mean log time of the failures,
    which lowers the shape where most failures come well before the censored times.
    """
    xp = namespace(mean)
    tilt = xp.where(variance > 1e-12, 1.2 / xp.sqrt(variance), 1)
    return xp.where(middle < mean, xp.minimum(tilt, 1 / (mean - middle)), tilt)


def rough_weibull(
    tilted: list[AnyArray], tilt: AnyArray, timing: AnyArray, early: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Approximate the Weibull maximum-likelihood shape k of each cause. Returns k and A(k).

    The score equation is rest / k + timing = A'(k), with A(k) = log Σ exp(k y) over the centred log
    times y of all units. ``timing`` is the mean y of the failures of each cause. ``early`` is the
    share of those that are left-censored, and ``rest`` that of the others. ``tilted`` holds Σ w, Σ
    w y and Σ w y² for w = exp(tilt · y). These give A' and its slope at the trial shape k =
    ``tilt``, and A' is taken to be linear in 1 / (k + tilt).
    """
    xp, mean = namespace(timing), tilted[1] / tilted[0]
    # An early failure found at time t has mean log time log t - 1 / k, not that of the midpoint.
    # Where most failures are left-censored they are not early, so the correction fades out.
    early = xp.minimum(early, 1 - early)
    timing, rest = timing + early * 0.693, 1 - early
    bend = 2 * tilt * xp.maximum(tilted[2] / tilted[0] - mean**2, 0)
    # A'(k) = mean + bend (k - tilt) / (k + tilt) makes the equation a quadratic in k.
    a = xp.maximum(mean + bend - timing, 0.02 / tilt)
    b = (mean - bend - timing) * tilt - rest
    shape = (xp.sqrt(b * b + 4 * a * tilt * rest) - b) / (2 * a)
    shape = xp.minimum(xp.maximum(shape, tilt / 10), tilt * 5)
    rise = (mean + bend) * (shape - tilt) - 2 * tilt * bend * xp.log((shape + tilt) / (2 * tilt))
    return shape, xp.log(tilted[0]) + rise


def _count(marks: AnyArray, weight: AnyArray) -> AnyArray:
    return weighted_sums([marks.astype(weight.dtype)], weight)[0]


class OwnLives(NamedTuple):
    """Bounds on each component's log lifetime in each row, (m, n), from its recorded states."""

    lower: AnyArray
    upper: AnyArray
    weight: AnyArray  # (n,)
    running: AnyArray  # (n,) whether the unit still ran
    differing: AnyArray  # (m, m) the units in which two components' states differ

    @classmethod
    def of(cls, packed: Packed) -> "OwnLives | None":
        """Return the bounds for a sample, or None if it records no states of components."""
        parts = [cls._of_rows(rows) for rows in packed.present() if rows.states is not None]
        if not parts:
            return None
        *by_row, differing = zip(*parts, strict=True)
        join = namespace(parts[0].weight).concatenate
        return cls._make([*(join(field, -1) for field in by_row), sum(differing)])

    @classmethod
    def _of_rows(cls, rows: Exact | Running | Windows) -> "OwnLives":
        xp, in_pieces = namespace(rows.y), isinstance(rows, Windows)
        weight = xp.maximum(rows.weight.sum(0) if in_pieces else rows.weight, 0)
        top = (rows.y[None] + rows.pieces[0] if isinstance(rows, Windows) else rows.y)[None]
        states = States.of(rows.states)
        spent = states.failed | states.failing
        lower = top + xp.where(spent, states.after, xp.maximum(states.after, 0))
        upper = top + xp.where(states.working, states.by, xp.minimum(states.by, 0))
        if in_pieces:
            real = states.failing.any(0)[None]
            lower, upper = (
                xp.where(real, lower, np.inf).min(1),
                xp.where(real, upper, -np.inf).max(1),
            )
        unlike = reduce(operator.or_, (field[:, None] != field[None] for field in rows.states))
        differing = _count(unlike.any(2) if in_pieces else unlike, weight)
        running = xp.full(len(weight), isinstance(rows, Running))
        counted = weight[None] > 0
        lower, upper = xp.where(counted, lower, -np.inf), xp.where(counted, upper, np.inf)
        return cls(lower, upper, weight, running, differing)

    @property
    def placed(self) -> AnyArray:
        """For each component, the units in which it is known to fail before or after another."""
        others = ~np.eye(len(self.upper), dtype=bool)[..., None]
        before = (self.upper[:, None] <= self.lower[None]) & others
        ordered = reduce(operator.or_, before | before.swapaxes(0, 1))
        return _count(ordered & (self.upper < np.inf), self.weight)

    @property
    def damaged(self) -> AnyArray:
        """The number of running units in which some component has failed."""
        return _count(self.running & reduce(operator.or_, self.upper < np.inf), self.weight)

    def rough_laws(self, origin: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        """Fit an approximate Weibull law to each component's own censored lifetimes.

        Returns whether the component has enough data for that, the log shape and the log scale,
        each (m,). ``origin`` is a typical log time, about which the moments are taken.
        """
        xp, failed, begun = namespace(self.weight), self.upper < np.inf, self.lower > -np.inf
        y = xp.log(xp.where(failed, (1 + xp.exp(self.lower - self.upper)) / 2, 1))
        y = xp.where(failed, y + self.upper, xp.where(begun, self.lower, origin)) - origin
        told, closed, failed = (a.astype(y.dtype) for a in (failed | begun, failed & begun, failed))
        units, total, square, failures, failed_total, closed = weighted_sums(
            [told, y, y * y, failed, failed * y, closed], self.weight
        )
        mean, middle = total / xp.maximum(units, 1), failed_total / xp.maximum(failures, 1)
        tilt = trial_shape(mean, square / xp.maximum(units, 1) - mean**2, middle)
        y = y - mean[:, None]
        risk = told * xp.exp(xp.minimum(tilt[:, None] * y, 30))
        tilted = weighted_sums([risk, risk * y, risk * y * y], self.weight)
        early = 1 - closed / xp.maximum(failures, 1)
        shape, log_exposure = rough_weibull(tilted, tilt, middle - mean, early)
        log_scale = origin + mean + (log_exposure - xp.log(failures)) / shape
        return (closed >= 3) & (2 * units > self.weight.sum()), xp.log(shape), log_scale
