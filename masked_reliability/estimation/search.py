"""The pure core of a fit: starts, searches, the verdict, and the result in natural units."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.estimation import labels
from masked_reliability.estimation.coordinates import (
    Coordinates,
    Limits,
    standard_units,
    transform_of,
    with_box,
)
from masked_reliability.estimation.objectives import objective, scale_of
from masked_reliability.estimation.starts import most_starts, needed_starts, starting_values
from masked_reliability.estimation.summary import Summary, first_failures, summarise
from masked_reliability.estimation.verdicts import NO_MAXIMUM, Verdict, judge
from masked_reliability.likelihood.curvature import Expansion
from masked_reliability.likelihood.loglik import loglik
from masked_reliability.likelihood.packing import Packed, as_type
from masked_reliability.solvers.methods import minimise, newton
from masked_reliability.solvers.state import State, Tolerances
from masked_reliability.systems.system import System

# What the verdict says of one parameter of theta.
ESTIMATED, FIXED, ON_BOUND, UNDETERMINED, RUNAWAY = range(5)


@dataclass(frozen=True)
class Procedure:
    """The choices that a fit is compiled for."""

    system: System
    estimator: str = "mle"
    method: Any = "trust-region"
    starts: int | None = None
    rough_errors: bool = (
        False  # Standard errors to about five digits in place of six, for less work.
    )


class Estimate(NamedTuple):
    """Everything that a search found."""

    theta: Array
    se: Array
    cov: Array
    loglik: Array
    status: Array
    roles: Array  # (p,) ESTIMATED, FIXED, ...
    dropped: Array  # (m,) components that have left the model
    interchangeable: Array  # (m, m)
    failures: Array
    steps: Array  # of the trust-region method, from the best start
    higher_elsewhere: Array  # whether another start rose higher without finding a maximum
    coordinates: Coordinates
    z: Array
    cov_z: Array  # valid for functions whose gradient in z is orthogonal to the rows of `unknown`
    unknown: Array


def blank_estimate(system: System) -> Estimate:
    """Return NumPy zeros with the shapes and types of a float64 `Estimate`."""
    p, m = system.size, system.m
    zeros: Any = np.zeros
    return Estimate(
        theta=zeros(p),
        se=zeros(p),
        cov=zeros((p, p)),
        loglik=zeros(()),
        status=zeros((), np.int32),
        roles=zeros(p, np.int32),
        dropped=zeros(m, bool),
        interchangeable=zeros((m, m), bool),
        failures=zeros(()),
        steps=zeros((), np.int32),
        higher_elsewhere=zeros((), bool),
        coordinates=Coordinates(
            zeros(()), zeros(len(system.covariates)), zeros(p), zeros(p), zeros(p), zeros(m, int)
        ),
        z=zeros(p),
        cov_z=zeros((p, p)),
        unknown=zeros((p, p)),
    )


@partial(jax.jit, static_argnums=0)
def estimate(
    procedure: Procedure, packed: Packed, limits: Limits, target: Array | None = None
) -> Estimate:
    """Fit packed data, in the precision of ``limits``.

    Interchangeable components come in ascending order, or as near to ``target`` as they can.
    """
    system = procedure.system
    packed = as_type(packed, limits.lower.dtype)
    counts = summarise(system, packed)
    coordinates, starts = prepare(procedure, packed, counts, limits)
    function = objective(
        system, procedure.estimator, coordinates, packed, scale_of(counts.failures)
    )

    # A start of the user's goes first, and is enough if it converges.
    given = ~jnp.isnan(limits.init).all()
    tried = jnp.concatenate([given_start(system, coordinates, starts[0], limits)[None], starts])
    needed = (
        jnp.where(given, 1, needed_starts(system, counts))
        if procedure.starts is None
        else procedure.starts
    )
    first = jnp.where(given, 0, 1)
    last = len(tried) if procedure.starts is None else first + procedure.starts
    z, state, higher_elsewhere = _best(
        procedure, function, coordinates, tried, first, first + needed, last
    )

    found = conclude(procedure, coordinates, counts, limits, starts[0], z, state, target)
    if procedure.estimator != "mle":
        found = found._replace(loglik=loglik(system, found.theta, packed))
    return found._replace(higher_elsewhere=higher_elsewhere)


def given_start(system: System, coordinates: Coordinates, default: Array, limits: Limits) -> Array:
    """Return the user's start, completed from the default one."""
    theta = jnp.where(jnp.isnan(limits.init), coordinates.theta(system, default), limits.init)
    return coordinates.z(system, theta)


def conclude(
    procedure: Procedure,
    coordinates: Coordinates,
    counts: Summary,
    limits: Limits,
    start: Array,
    z: Array,
    state: State,
    target: Array | None,
) -> Estimate:
    """Judge where a search ended, order the components, and return to natural units."""
    system, size = procedure.system, scale_of(counts.failures)
    verdict = judge(system, coordinates, counts, start, z, state)
    same = labels.alike(system, counts.together, limits)
    if system.m > 1:
        found = coordinates.theta(system, z)
        order = labels.ascending(system, found, same)
        if target is not None:
            order = labels.nearest(system, found, target, same, order)
        coordinates = coordinates._replace(order=order.astype(coordinates.order.dtype))
    verdict = verdict._replace(inverse=verdict.inverse / size)
    theta, se, cov, roles = in_natural_units(procedure, coordinates, z, verdict, limits)
    return Estimate(
        theta=theta,
        se=se,
        cov=cov,
        loglik=-size * state.value - counts.exact * coordinates.log_unit,
        status=verdict.status,
        roles=roles,
        dropped=verdict.dropped[coordinates.order],
        interchangeable=labels.interchangeable(system, same),
        failures=counts.failures,
        steps=state.iter_num,
        higher_elsewhere=jnp.array(False),
        coordinates=coordinates,
        z=z,
        cov_z=jnp.where(_has_errors(procedure, verdict), verdict.inverse, jnp.nan),
        unknown=verdict.unknown,
    )


def prepare(
    procedure: Procedure, packed: Packed, counts: Summary, limits: Limits, *, is_sample: bool = True
) -> tuple[Coordinates, Array]:
    """Return the coordinates, and starting points in it. Only a real sample limits a location."""
    system = procedure.system
    coordinates = standard_units(system, counts, limits)
    latest, first = jnp.full_like(counts.pinned, jnp.inf), counts.middle
    if any(family.origin is not None for family in system.families):
        own, first = first_failures(system, packed)
        latest = own if is_sample else latest
    count = procedure.starts or most_starts(system)
    log_scale = counts.log_scale - coordinates.log_unit
    starts = starting_values(
        system, counts.log_shape, log_scale, first - coordinates.log_unit, count
    )
    coordinates = with_box(
        system, coordinates, counts, starts[0], limits, latest - coordinates.log_unit
    )
    if system.is_mixture:  # Weights that are not fixed share what the fixed ones leave.
        held = jnp.where(limits.lower == limits.upper, limits.lower, 0)[system.first_weight :]
        starts = starts.at[:, system.first_weight :].multiply(1 - held.sum())
    z = transform_of(system).unconstrain(starts) / coordinates.typical[None]
    return coordinates, jnp.clip(
        jnp.nan_to_num(z), coordinates.lower[None], coordinates.upper[None]
    )


def _best(
    procedure: Procedure,
    function: Callable[[Array], Expansion],
    coordinates: Coordinates,
    starts: Array,
    first: Any,
    needed: Any,
    last: Any,
) -> tuple[Array, State, Array]:
    """Search from starts ``first`` to ``needed``, and on to ``last`` until one converges.

    A stationary point beats any other, since a likelihood may have spikes of infinite height.
    """
    tol = Tolerances.of(starts)

    def search(now: tuple[Any, ...]) -> tuple[Any, ...]:
        i, best, lowest = now
        start = starts[i]
        if procedure.method != "trust-region":
            start = jnp.clip(start, coordinates.lower, coordinates.upper)
            start = minimise(
                procedure.method, _value_of(function), start, coordinates.lower, coordinates.upper
            )
        found = newton(
            function,
            start,
            coordinates.lower,
            coordinates.upper,
            rough_errors=procedure.rough_errors,
        )
        old, new = best[1], found[1]
        # Of two that tie, the one that converged has the better account of its point.
        margin = 100 * tol.gain * jnp.where(new.converged & ~old.converged, -1, 1)
        lower = (new.value < old.value - margin) | (i == first)
        better = jnp.where(new.stationary == old.stationary, lower, new.stationary)
        best = jax.tree.map(partial(jnp.where, better), found, best)
        return i + 1, best, jnp.fmin(lowest, new.value)

    blank = starts[0], State.before(starts[0], coordinates.lower == coordinates.upper)
    _, (z, state), lowest = jax.lax.while_loop(
        lambda now: (now[0] < needed) | (now[0] < last) & ~now[1][1].converged,
        search,
        (first, blank, blank[1].value),
    )
    return z, state, lowest < state.value - tol.progress


def _value_of(function: Callable[[Array], Expansion]) -> Callable[[Array], Array]:
    """Return the value with its gradient attached: reverse mode cannot enter the row loop."""

    def value(z: Array) -> Array:
        here = jax.lax.stop_gradient(z)
        result, gradient, _ = function(here)
        return result + (jnp.nan_to_num(gradient) * (z - here)).sum()

    return value


def _has_errors(procedure: Procedure, verdict: Verdict) -> Array:
    return (verdict.status < NO_MAXIMUM) & (procedure.estimator == "mle")


def in_natural_units(
    procedure: Procedure, coordinates: Coordinates, z: Array, verdict: Verdict, limits: Limits
) -> tuple[Array, Array, Array, Array]:
    """Return theta, its standard errors and covariance by the delta method, and its roles."""
    fixed = limits.lower == limits.upper
    slopes, theta = jax.jacfwd(
        lambda z: (coordinates.theta(procedure.system, z),) * 2, has_aux=True
    )(z)
    # With the rows scaled, an error stays finite where its square would overflow.
    size = jax.lax.stop_gradient(jnp.abs(slopes).max(1))
    slopes /= jnp.where(size > 0, size, 1)[:, None]
    scaled = jnp.matmul(
        jnp.matmul(slopes, verdict.inverse, precision="highest"), slopes.T, precision="highest"
    )

    depends = slopes != 0
    moving = depends & ~(verdict.on_bound | (coordinates.lower == coordinates.upper))[None]
    overlap = jnp.abs((slopes[:, None] * verdict.unknown[None]).sum(2)).max(1)
    roles = jnp.where(overlap > Tolerances.of(z).gradient, UNDETERMINED, ESTIMATED)
    roles = jnp.where(moving.any(1), roles, ON_BOUND)
    roles = jnp.where((depends & verdict.runaway[None]).any(1), RUNAWAY, roles)
    roles = jnp.where(fixed, FIXED, roles).astype(np.int32)

    valid = (roles == ESTIMATED) & _has_errors(procedure, verdict)
    se = jnp.where(valid, size * jnp.sqrt(jnp.where(valid, jnp.diag(scaled), 1)), jnp.nan)
    cov = jnp.where(valid[:, None] & valid[None], size[:, None] * scaled * size[None], jnp.nan)
    # Rounding in the coordinates must not move a value off its bound.
    for bound in limits[:2]:
        near = jnp.abs(theta - bound) <= Tolerances.of(z).noise * 64 * jnp.abs(theta)
        theta = jnp.where(fixed | (roles == ON_BOUND) & near, bound, theta)
    return theta, jnp.where(fixed, 0, se), jnp.where(fixed[:, None] | fixed[None], 0, cov), roles
