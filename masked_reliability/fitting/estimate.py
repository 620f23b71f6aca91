"""Turning the end of a search into an estimate, with its status, covariance and component order."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from masked_reliability.arrays import AnyArray
from masked_reliability.fitting import chances, labels
from masked_reliability.fitting.coordinates import Constraints, Coordinates, relabel, with_chances
from masked_reliability.fitting.objective import Frame, Objective
from masked_reliability.fitting.summary import Summary
from masked_reliability.fitting.verdicts import CONVERGED, NO_MAXIMUM, Verdict, judge
from masked_reliability.models.system.parameters import MaskingBlock
from masked_reliability.models.system.system import System
from masked_reliability.numerics.lanes import (
    choose,
    namespace,
    only_where,
    take_along,
    times,
    with_jacobian,
)
from masked_reliability.numerics.linalg import diagonal, matvec, outer
from masked_reliability.numerics.logspace import log_range
from masked_reliability.runtime.sums import matmul
from masked_reliability.solvers.state import State, Tolerances

# What the verdict says of one parameter of theta.
ESTIMATED, FIXED, ON_BOUND, UNDETERMINED, RUNAWAY = range(5)


class Estimate(NamedTuple):
    """Everything that a search found, for a model of m components and p parameters."""

    theta: AnyArray  # (p,)
    se: AnyArray  # (p,) NaN where it is not valid
    cov: AnyArray  # (p, p)
    loglik: AnyArray
    status: AnyArray  # a position in `STATUSES`
    roles: AnyArray  # (p,) ESTIMATED, FIXED, ...
    dropped: AnyArray  # (m,) components that have left the model
    interchangeable: AnyArray  # (m, m) pairs of components that can swap labels
    failures: AnyArray
    steps: AnyArray  # of the trust-region method, from the best start
    higher_elsewhere: AnyArray  # whether another start rose higher without finding a maximum
    coordinates: Coordinates
    z: AnyArray  # (p,) theta in those coordinates
    cov_z: AnyArray  # (p, p) valid for functions whose gradient is orthogonal to `unknown`
    unknown: AnyArray  # (p, p) rows that span the directions of z that the data leave open

    def without_errors(self) -> "Estimate":
        """Return the estimate with NaN for its standard errors and covariances."""
        se, cov = np.full_like(self.se, np.nan), np.full_like(self.cov, np.nan)
        return self._replace(se=se, cov=cov, cov_z=cov)


def conclude(
    objective: Objective,
    frame: Frame,
    summary: Summary,
    constraints: Constraints,
    start: AnyArray,
    z: AnyArray,
    state: State,
    target: AnyArray | None,
) -> Estimate:
    """Judge the end z of a search, order its components, and return it in natural units.

    The caller fills in ``loglik`` and ``higher_elsewhere``, which need more than this one search.
    """
    system, criterion, coordinates = objective.system, objective.criterion, frame.coordinates
    xp = namespace(z)
    ended: AnyArray = np.zeros(z.shape, bool)
    if (law := system.estimated_masking) and coordinates.ends is not None:
        reached, moved = chances.on_ends(law, z[..., system.chances], coordinates.ends)
        z, ended = with_chances(system, z, moved), with_chances(system, z != z, reached)
    verdict = judge(system, coordinates, summary, start, z, state, ended)
    same = labels.alike(system, summary.together, constraints)

    def in_order(coordinates: Coordinates, z: AnyArray, same: AnyArray) -> AnyArray:
        theta = coordinates.theta(system, z)
        order = labels.ascending(system, theta, same)
        order = order if target is None else labels.nearest(system, theta, target, same, order)
        return order.astype(coordinates.order.dtype)

    if system.m > 1:
        any_alike = same.sum((-1, -2)) > system.m
        order = only_where(any_alike, in_order, (coordinates, z, same), coordinates.order)
        if not (criterion.is_sum or criterion.symmetric):
            facts = frame, z, state.value, same, order
            free = only_where(any_alike, partial(_ignores_labels, objective), facts, any_alike)
            same, order = choose(
                free, (same, order), (same & np.eye(system.m, dtype=bool), coordinates.order)
            )
        coordinates = coordinates._replace(order=order)
    valid = ((verdict.status < NO_MAXIMUM) & criterion.has_errors)[..., None, None]
    cov_z = xp.where(valid, verdict.inverse / frame.size[..., None, None], np.nan)
    theta, se, cov, roles = _in_natural_units(system, coordinates, z, cov_z, verdict, constraints)
    return Estimate(
        theta=theta,
        se=se,
        cov=cov,
        loglik=state.value,
        status=verdict.status,
        roles=roles,
        dropped=take_along(verdict.dropped, coordinates.order),
        interchangeable=labels.interchangeable(system, same),
        failures=summary.failures,
        steps=state.iter_num,
        higher_elsewhere=state.value < -np.inf,
        coordinates=coordinates,
        z=z,
        cov_z=cov_z,
        unknown=verdict.unknown,
    )


def _ignores_labels(
    objective: Objective,
    frame: Frame,
    z: AnyArray,
    value: AnyArray,
    same: AnyArray,
    order: AnyArray,
) -> AnyArray:
    """Say whether the criterion still equals ``value`` when like components are relabelled.

    The relabellings tried are ``order``, and the ascending and descending orders. A user's function
    or a prior may tell apart components that the records do not.
    """
    system, coordinates, xp = objective.system, frame.coordinates, namespace(z)
    theta, margin = coordinates.theta(system, z), 100 * Tolerances.of(z).gain * (1 + xp.abs(value))
    orders = xp.stack([order, *(labels.ascending(system, t, same) for t in (theta, -theta))])

    def check(now: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
        kept, left = now
        moved = objective(coordinates.z(system, relabel(system, theta, left[0])), frame)[0]
        return kept & (xp.abs(moved - value) <= margin), xp.roll(left, 1, 0)

    return times(3, check, (value == value, orders))[0]


def out_of_range(system: System, theta: AnyArray) -> AnyArray:
    """Mark the entries of theta, (..., p), that have overflowed, or underflowed towards 0."""
    size, huge = namespace(theta).abs(theta), math.exp(log_range(theta))
    return ~(size < huge) | (size < 1 / huge) & (system.transform.lower == 0)


def _in_natural_units(
    system: System,
    coordinates: Coordinates,
    z: AnyArray,
    cov_z: AnyArray,
    verdict: Verdict,
    constraints: Constraints,
) -> tuple[AnyArray, ...]:
    """Return theta, its standard errors and covariance by the delta method, and its roles.

    A parameter's role is one of ESTIMATED, FIXED, ON_BOUND, UNDETERMINED and RUNAWAY.
    """
    xp, tol, fixed = namespace(z), Tolerances.of(z), constraints.lower == constraints.upper
    is_chance = system.marks(MaskingBlock)
    theta, slopes = with_jacobian(lambda z: coordinates.theta(system, z), z)
    # With the rows scaled, an error stays finite where its square would overflow.
    size = xp.abs(slopes).max(-1)
    slopes /= xp.where(size > 0, size, 1)[..., None]
    scaled = matmul(matmul(slopes, cov_z), slopes.mT)

    def irregular(
        theta: AnyArray, slopes: AnyArray, verdict: Verdict, boxed_in: AnyArray
    ) -> tuple[AnyArray, AnyArray]:
        depends = slopes != 0
        moving = depends & ~(verdict.on_bound | boxed_in)[..., None, :]
        overlap = xp.abs(matmul(slopes, verdict.unknown.mT)).max(-1)
        roles = xp.where(overlap > tol.gradient, UNDETERMINED, ESTIMATED)
        roles = xp.where(moving.any(-1), roles, ON_BOUND)
        # Runaway coordinates can cancel in a parameter, as in the scale at a covariate's zero.
        cancels = xp.abs(matvec(slopes, verdict.drift)) < 0.01 * matvec(
            xp.abs(slopes), xp.abs(verdict.drift)
        )
        runs = (depends & verdict.runaway[..., None, :]).any(-1) & ~cancels
        roles = xp.where(runs, RUNAWAY, roles)
        # Rounding in the coordinates must not move a value off its bound.
        for bound in (constraints.lower, constraints.upper):
            near = xp.abs(theta - bound) <= tol.noise * 64 * xp.maximum(xp.abs(theta), is_chance)
            theta = xp.where(fixed | (roles == ON_BOUND) & near, bound, theta)
        return theta, xp.where(fixed, FIXED, roles).astype(np.int32)

    boxed_in = coordinates.lower == coordinates.upper
    odd = (verdict.status != CONVERGED) | boxed_in.any(-1)
    regular = theta, xp.zeros(z.shape, np.int32)
    theta, roles = only_where(odd, irregular, (theta, slopes, verdict, boxed_in), regular)
    size = xp.where((roles == ESTIMATED) & ~out_of_range(system, theta), size, np.nan)
    se, cov = size * xp.sqrt(diagonal(scaled)), size[..., None] * scaled * size[..., None, :]
    return theta, xp.where(fixed, 0, se), xp.where(outer(~fixed, ~fixed), cov, 0), roles
