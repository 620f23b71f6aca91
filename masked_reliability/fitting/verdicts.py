"""The verdict on where a search ended, from the curvature there and the way it arrived.

A search that *runs away*, towards an optimum at infinity, keeps taking long steps for ever smaller
gains. One that reaches a flat ridge stops moving. One that reaches a maximum, however weak,
converges quadratically. All is judged in the search's coordinates z, which have no units.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from masked_reliability.arrays import AnyArray
from masked_reliability.fitting.coordinates import Coordinates, wall_of
from masked_reliability.fitting.summary import Summary
from masked_reliability.models.system.parameters import FamilyBlock, MaskingBlock
from masked_reliability.models.system.system import System
from masked_reliability.numerics.lanes import choose, namespace, only_where
from masked_reliability.numerics.linalg import (
    diagonal,
    diagonal_matrix,
    eigh,
    matvec,
    outer,
    restricted,
)
from masked_reliability.runtime.sums import matmul
from masked_reliability.solvers.state import State, Tolerances

STATUSES = ("converged", "boundary", "not_identified", "no_maximum", "failed")
CONVERGED, BOUNDARY, NOT_IDENTIFIED, NO_MAXIMUM, FAILED = range(5)

_CREEP = 0.1  # A move this long with no real gain is a runaway.
_FAR = 5.0  # A parameter this many e-folds from its start has left the data behind.
# A curvature this small counts only if Newton's method closed in. Where a search stalls on a ridge
# that rises by less than it can resolve, curvatures up to a fifth of this remain.
_SLACK = 2e-5


class Verdict(NamedTuple):
    """A fit's status, as a position in `STATUSES`, and which coordinates the data determine."""

    status: AnyArray
    inverse: AnyArray  # (p, p) of the curvature, over the directions that the data determine
    unknown: AnyArray  # (p, p) rows that span the other directions; zero rows pad it
    on_bound: AnyArray  # (p,) at an optimum on a bound
    runaway: AnyArray  # (p,) heading for infinity
    dropped: AnyArray  # (m,) components that no longer cause any failure
    drift: AnyArray  # (p,) the way in which a runaway was heading


def judge(
    system: System,
    coordinates: Coordinates,
    summary: Summary,
    start: AnyArray,
    z: AnyArray,
    state: State,
    ended: AnyArray,
) -> Verdict:
    """Classify the end ``z`` of a search as one of the `STATUSES`, and invert the Hessian there.

    ``start`` is the starting point that the data suggest. ``ended`` marks the masking probabilities
    that are at an end of their range.
    """
    xp, fixed = namespace(z), coordinates.lower == coordinates.upper
    state, ended = state._replace(held=state.held | ended), ended & ~fixed
    none = xp.zeros(z.shape, bool)
    clean = Verdict(
        status=xp.zeros(z.shape[:-1], np.int32),
        inverse=xp.where(outer(~state.held, ~state.held), state.inverse, 0),
        unknown=xp.zeros(state.inverse.shape, z.dtype),
        on_bound=none,
        runaway=none,
        dropped=xp.zeros(summary.pinned.shape, bool),
        drift=xp.zeros(z.shape, z.dtype),
    )
    regular = state.converged & (state.held == fixed).all(-1)
    facts = fixed, ended, summary, start, z, state
    return only_where(~regular, partial(_irregular, system), facts, clean)


def _irregular(
    system: System,
    fixed: AnyArray,
    ended: AnyArray,
    summary: Summary,
    start: AnyArray,
    z: AnyArray,
    state: State,
) -> Verdict:
    """Judge a search that ended on a bound, or did not close in on a strict minimum.

    The eigenvectors of the Hessian, scaled to a unit diagonal, give the directions that the data
    leave open. An open parameter that was still moving is a runaway, and otherwise not identified.
    """
    xp, tol, transform = namespace(z), Tolerances.of(z), system.transform
    stationary, unsettled = state.stationary, ~state.converged[..., None]
    walled = ~fixed & (xp.abs(z) == wall_of(system, z))
    hessian = xp.nan_to_num(state.hessian)
    curvature = xp.abs(diagonal(hessian))
    # The objective no longer depends on an inert parameter at all.
    inert = (
        ~fixed & ~ended & (curvature + xp.abs(state.gradient) < tol.flat) & (unsettled | state.held)
    )
    free = ~state.held & ~inert

    scale = xp.sqrt(xp.where(free & (curvature > 0), curvature, 1))
    values, vectors = eigh(restricted(hessian / outer(scale, scale), free))
    null = ((values < max(tol.flat, _SLACK)) & unsettled)[..., None, :]
    vectors = xp.where(free[..., None], vectors, 0)
    directions = vectors / scale[..., None]
    inverse = matmul(directions * xp.where(null, 0, 1 / values[..., None, :]), directions.mT)
    flat = (xp.where(null, vectors, 0) ** 2).sum(-1) > tol.progress
    ridge = xp.where(null, directions, 0)
    ridge /= xp.maximum(xp.abs(ridge).max(-2, keepdims=True), tol.noise)
    # A long step that was left untaken gains nothing, so the data do not settle where it leads.
    pending = unsettled & (xp.abs(matvec(inverse, state.gradient)) > 0.01 * _CREEP)
    unknown = matmul(ridge, ridge.mT) + diagonal_matrix((inert | pending).astype(z.dtype))

    owner = system.layout.owner == np.arange(system.m)[:, None]
    is_chance = system.marks(MaskingBlock)
    owned = owner & system.marks(FamilyBlock) & ~fixed[..., None, :]
    dropped = ((inert | state.held)[..., None, :] | ~owned).all(-1)
    dropped &= (inert[..., None, :] & owned).any(-1) & (summary.pinned == 0) & (system.m > 1)
    gone = ((owned | owner & is_chance) & dropped[..., None]).any(-2)
    # A parameter that tends to a finite end of its domain has its optimum on that bound.
    at_end = xp.where(transform.one_end, z < start - _FAR, xp.abs(z) > 2 * _FAR)
    at_end &= inert & ~transform.linear & ~is_chance
    if system.m == 1 and system.families[0].base:  # Right truncation cancels the fraction.
        at_end &= ~(summary.all_truncated[..., None] & transform.two_ends)
    on_bound = (state.held & ~fixed & ~walled & ~inert) | (at_end & ~gone)

    doubtful = (inert | flat) & ~gone & ~at_end | pending
    crept, far = (
        (xp.abs(z - state.anchor) > _CREEP) & ~is_chance,
        (xp.abs(z - start) > _FAR) & ~is_chance,
    )
    runaway = (walled & ~gone & ~at_end) | (crept & doubtful) | (doubtful & inert & far)
    # A parameter with two finite bounds and no effect wanders on rounding, but cannot run away.
    runaway &= ~(inert & transform.two_ends)
    # With nothing left to inform any parameter, the fit is perfect only in a limit.
    exhausted = inert.any(-1) & ~(free | on_bound & ~inert).any(-1)
    exhausted |= (summary.failures == 0) & ~state.converged
    runaway = choose(stationary, runaway | exhausted[..., None] & ~fixed, far & ~fixed & ~inert)

    saddle = values[..., 0] < -tol.gradient
    status = xp.where((on_bound | gone).any(-1), BOUNDARY, CONVERGED)
    status = xp.where(doubtful.any(-1), NOT_IDENTIFIED, status)
    status = xp.where(~stationary | saddle, FAILED, status)
    status = xp.where(runaway.any(-1) & xp.isfinite(state.value), NO_MAXIMUM, status)
    dropped &= stationary[..., None]
    drift = xp.where(crept & runaway, z - state.anchor, 0)
    return Verdict(status.astype(np.int32), inverse, unknown, on_bound, runaway, dropped, drift)
