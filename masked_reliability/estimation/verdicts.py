"""The verdict on where a search ended, from the curvature there and the way it arrived.

A search that runs away keeps taking long steps for ever smaller gains. One that reaches a flat
ridge stops moving. One that reaches a maximum, however weak, converges quadratically. All is
judged in the coordinates's coordinates, which have no units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.estimation.coordinates import Coordinates, transform_of, wall_of
from masked_reliability.estimation.summary import Summary
from masked_reliability.solvers.state import State, Tolerances, restricted
from masked_reliability.systems.system import System

STATUSES = ("converged", "boundary", "not_identified", "no_maximum", "failed")
CONVERGED, BOUNDARY, NOT_IDENTIFIED, NO_MAXIMUM, FAILED = range(5)

_CREEP = 0.1  # A move this long with no real gain is a runaway.
_FAR = 5.0  # A parameter this many e-folds from its start has left the data behind.
# A curvature this small counts only if Newton's method closed in. Where a search stalls on a ridge
# that rises by less than it can resolve, curvatures up to a fifth of this remain.
_SLACK = 2e-5


class Verdict(NamedTuple):
    """A status, and what it says of each coordinate of z."""

    status: Array
    inverse: Array  # of the curvature, over the directions that the data determine
    unknown: Array  # (p, p) rows that span the other directions; zero rows pad it
    on_bound: Array  # (p,)
    runaway: Array  # (p,)
    dropped: Array  # (m,)


def judge(
    system: System, coordinates: Coordinates, summary: Summary, start: Array, z: Array, state: State
) -> Verdict:
    """Judge the end ``z`` of a search. ``start`` is the start that the data suggest."""
    fixed = coordinates.lower == coordinates.upper
    free, none = ~state.held, jnp.zeros_like(fixed)
    clean = Verdict(
        status=jnp.asarray(CONVERGED, np.int32),
        inverse=jnp.where(free[:, None] & free[None], state.inverse, 0),
        unknown=jnp.zeros_like(state.inverse),
        on_bound=none,
        runaway=none,
        dropped=jnp.zeros(system.m, bool),
    )
    regular = state.converged & (state.held == fixed).all()
    return jax.lax.cond(
        regular, lambda: clean, lambda: _irregular(system, coordinates, summary, start, z, state)
    )


def _irregular(
    system: System, coordinates: Coordinates, summary: Summary, start: Array, z: Array, state: State
) -> Verdict:
    tol, transform = Tolerances.of(z), transform_of(system)
    fixed, stationary = coordinates.lower == coordinates.upper, state.stationary
    unsettled = ~state.converged
    walled = ~fixed & (jnp.abs(z) == wall_of(system, z))
    hessian = jnp.nan_to_num(state.hessian)
    curvature = jnp.abs(jnp.diag(hessian))
    # The objective no longer depends on an inert parameter at all.
    inert = ~fixed & (curvature + jnp.abs(state.gradient) < tol.flat) & (unsettled | state.held)
    free = ~state.held & ~inert

    scale = jnp.sqrt(jnp.where(free & (curvature > 0), curvature, 1))
    values, vectors = jnp.linalg.eigh(restricted(hessian / (scale[:, None] * scale[None]), free))
    null = (values < max(tol.flat, _SLACK)) & unsettled
    vectors = jnp.where(free[:, None], vectors, 0)
    directions = vectors / scale[:, None]
    inverse = (directions * jnp.where(null, 0, 1 / values)[None]) @ directions.T
    ridge = jnp.where(null[None], vectors, 0)
    flat = (ridge**2).sum(1) > tol.progress
    ridge = ridge / scale[:, None]
    ridge /= jnp.maximum(jnp.abs(ridge).max(0, keepdims=True), tol.noise)
    # A long step that was left untaken gains nothing, so the data do not settle where it leads.
    pending = unsettled & (jnp.abs(inverse @ state.gradient) > 0.01 * _CREEP)
    unknown = ridge @ ridge.T + jnp.diag((inert | pending).astype(z.dtype))

    owned = jnp.asarray(system.layout.owner[None] == np.arange(system.m)[:, None])
    owned &= (~fixed & (np.arange(system.size) < system.first_weight))[None]
    dropped = (inert[None] | state.held[None] | ~owned).all(1) & (inert[None] & owned).any(1)
    dropped &= (summary.pinned == 0) & (system.m > 1)
    gone = (owned & dropped[:, None]).any(0)
    # A parameter that tends to a finite end of its domain has its optimum on that bound.
    one_end = np.isfinite(transform.lower) ^ np.isfinite(transform.upper)
    at_end = inert & ~transform.linear & jnp.where(one_end, z < start - _FAR, jnp.abs(z) > 2 * _FAR)
    on_bound = (state.held & ~fixed & ~walled & ~inert) | (at_end & ~gone)

    doubtful = (inert | flat) & ~gone & ~at_end | pending
    crept = jnp.abs(z - state.anchor) > _CREEP
    far = jnp.abs(z - start) > _FAR
    runaway = (walled & ~gone & ~at_end) | (crept & doubtful) | (doubtful & inert & far)
    # With nothing left to inform any parameter, the fit is perfect only in a limit.
    exhausted = (inert.any() & ~(free | on_bound & ~inert).any()) | (
        summary.failures == 0
    ) & unsettled
    runaway = jnp.where(stationary, runaway | exhausted & ~fixed, far & ~fixed & ~inert)

    saddle = values[0] < -tol.gradient
    status = jnp.where((on_bound | gone).any(), BOUNDARY, CONVERGED)
    status = jnp.where(doubtful.any(), NOT_IDENTIFIED, status)
    status = jnp.where(~stationary | saddle, FAILED, status)
    status = jnp.where(runaway.any() & jnp.isfinite(state.value), NO_MAXIMUM, status)
    return Verdict(
        status.astype(np.int32), inverse, unknown, on_bound, runaway, dropped & stationary
    )
