"""The pure core of a fit: starts, searches, the verdict, and the result in natural units."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.core.curvature import Expansion
from masked_reliability.core.likelihood import loglik
from masked_reliability.core.packing import Packed, as_type
from masked_reliability.core.system import System
from masked_reliability.estimation import labels
from masked_reliability.estimation.chart import (
    Chart,
    Limits,
    standard_units,
    transform_of,
    with_box,
)
from masked_reliability.estimation.objectives import objective, scale_of
from masked_reliability.estimation.starts import most_starts, needed_starts, starting_values
from masked_reliability.estimation.tally import Tally, first_failures, tally
from masked_reliability.estimation.verdicts import NO_MAXIMUM, Verdict, judge
from masked_reliability.solvers.methods import minimise, newton
from masked_reliability.solvers.state import State, Tolerances

# What the verdict says of one parameter of theta.
ESTIMATED, FIXED, ON_BOUND, UNDETERMINED, RUNAWAY = range(5)


@dataclass(frozen=True)
class Plan:
    """The choices that a fit is compiled for."""

    system: System
    estimator: str = "mle"
    method: Any = "trust-region"
    starts: int | None = None
    hasty: bool = False  # Standard errors to about five digits in place of six, for less work.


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
    outdone: Array  # whether another start rose higher without finding a maximum
    chart: Chart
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
        outdone=zeros((), bool),
        chart=Chart(
            zeros(()), zeros(len(system.covariates)), zeros(p), zeros(p), zeros(p), zeros(m, int)
        ),
        z=zeros(p),
        cov_z=zeros((p, p)),
        unknown=zeros((p, p)),
    )


@partial(jax.jit, static_argnums=0)
def estimate(plan: Plan, packed: Packed, limits: Limits, target: Array | None = None) -> Estimate:
    """Fit packed data, in the precision of ``limits``.

    Interchangeable components come in ascending order, or as near to ``target`` as they can.
    """
    system = plan.system
    packed = as_type(packed, limits.lower.dtype)
    counts = tally(system, packed)
    chart, starts = prepare(plan, packed, counts, limits)
    function = objective(system, plan.estimator, chart, packed, scale_of(counts.failures))

    # A start of the user's goes first, and is enough if it converges.
    given = ~jnp.isnan(limits.init).all()
    tried = jnp.concatenate([given_start(system, chart, starts[0], limits)[None], starts])
    needed = (
        jnp.where(given, 1, needed_starts(system, counts)) if plan.starts is None else plan.starts
    )
    first = jnp.where(given, 0, 1)
    last = len(tried) if plan.starts is None else first + plan.starts
    z, state, outdone = _best(plan, function, chart, tried, first, first + needed, last)

    found = conclude(plan, chart, counts, limits, starts[0], z, state, target)
    if plan.estimator != "mle":
        found = found._replace(loglik=loglik(system, found.theta, packed))
    return found._replace(outdone=outdone)


def given_start(system: System, chart: Chart, default: Array, limits: Limits) -> Array:
    """Return the user's start, completed from the default one."""
    theta = jnp.where(jnp.isnan(limits.init), chart.theta(system, default), limits.init)
    return chart.z(system, theta)


def conclude(
    plan: Plan,
    chart: Chart,
    counts: Tally,
    limits: Limits,
    start: Array,
    z: Array,
    state: State,
    target: Array | None,
) -> Estimate:
    """Judge where a search ended, order the components, and return to natural units."""
    system, size = plan.system, scale_of(counts.failures)
    verdict = judge(system, chart, counts, start, z, state)
    same = labels.alike(system, counts.together, limits)
    if system.m > 1:
        found = chart.theta(system, z)
        order = labels.ascending(system, found, same)
        if target is not None:
            order = labels.nearest(system, found, target, same, order)
        chart = chart._replace(order=order.astype(chart.order.dtype))
    verdict = verdict._replace(inverse=verdict.inverse / size)
    theta, se, cov, roles = in_natural_units(plan, chart, z, verdict, limits)
    return Estimate(
        theta=theta,
        se=se,
        cov=cov,
        loglik=-size * state.value - counts.exact * chart.log_unit,
        status=verdict.status,
        roles=roles,
        dropped=verdict.dropped[chart.order],
        interchangeable=labels.interchangeable(system, same),
        failures=counts.failures,
        steps=state.iter_num,
        outdone=jnp.array(False),
        chart=chart,
        z=z,
        cov_z=jnp.where(_has_errors(plan, verdict), verdict.inverse, jnp.nan),
        unknown=verdict.unknown,
    )


def prepare(
    plan: Plan, packed: Packed, counts: Tally, limits: Limits, *, is_sample: bool = True
) -> tuple[Chart, Array]:
    """Return the chart, and starting points in it. Only a real sample limits a location."""
    system = plan.system
    chart = standard_units(system, counts, limits)
    latest, first = jnp.full_like(counts.pinned, jnp.inf), counts.middle
    if any(family.origin is not None for family in system.families):
        own, first = first_failures(system, packed)
        latest = own if is_sample else latest
    count = plan.starts or most_starts(system)
    log_scale = counts.log_scale - chart.log_unit
    starts = starting_values(system, counts.log_shape, log_scale, first - chart.log_unit, count)
    chart = with_box(system, chart, counts, starts[0], limits, latest - chart.log_unit)
    if system.is_mixture:  # Weights that are not fixed share what the fixed ones leave.
        held = jnp.where(limits.lower == limits.upper, limits.lower, 0)[system.first_weight :]
        starts = starts.at[:, system.first_weight :].multiply(1 - held.sum())
    z = transform_of(system).unconstrain(starts) / chart.typical[None]
    return chart, jnp.clip(jnp.nan_to_num(z), chart.lower[None], chart.upper[None])


def _best(
    plan: Plan,
    function: Callable[[Array], Expansion],
    chart: Chart,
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
        if plan.method != "trust-region":
            start = jnp.clip(start, chart.lower, chart.upper)
            start = minimise(plan.method, _value_of(function), start, chart.lower, chart.upper)
        found = newton(function, start, chart.lower, chart.upper, hasty=plan.hasty)
        old, new = best[1], found[1]
        # Of two that tie, the one that converged has the better account of its point.
        margin = 100 * tol.gain * jnp.where(new.converged & ~old.converged, -1, 1)
        lower = (new.value < old.value - margin) | (i == first)
        better = jnp.where(new.stationary == old.stationary, lower, new.stationary)
        best = jax.tree.map(partial(jnp.where, better), found, best)
        return i + 1, best, jnp.fmin(lowest, new.value)

    blank = starts[0], State.before(starts[0], chart.lower == chart.upper)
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


def _has_errors(plan: Plan, verdict: Verdict) -> Array:
    return (verdict.status < NO_MAXIMUM) & (plan.estimator == "mle")


def in_natural_units(
    plan: Plan, chart: Chart, z: Array, verdict: Verdict, limits: Limits
) -> tuple[Array, Array, Array, Array]:
    """Return theta, its standard errors and covariance by the delta method, and its roles."""
    fixed = limits.lower == limits.upper
    slopes, theta = jax.jacfwd(lambda z: (chart.theta(plan.system, z),) * 2, has_aux=True)(z)
    # With the rows scaled, an error stays finite where its square would overflow.
    size = jax.lax.stop_gradient(jnp.abs(slopes).max(1))
    slopes /= jnp.where(size > 0, size, 1)[:, None]
    scaled = jnp.matmul(
        jnp.matmul(slopes, verdict.inverse, precision="highest"), slopes.T, precision="highest"
    )

    depends = slopes != 0
    moving = depends & ~(verdict.on_bound | (chart.lower == chart.upper))[None]
    overlap = jnp.abs((slopes[:, None] * verdict.unknown[None]).sum(2)).max(1)
    roles = jnp.where(overlap > Tolerances.of(z).gradient, UNDETERMINED, ESTIMATED)
    roles = jnp.where(moving.any(1), roles, ON_BOUND)
    roles = jnp.where((depends & verdict.runaway[None]).any(1), RUNAWAY, roles)
    roles = jnp.where(fixed, FIXED, roles).astype(np.int32)

    valid = (roles == ESTIMATED) & _has_errors(plan, verdict)
    se = jnp.where(valid, size * jnp.sqrt(jnp.where(valid, jnp.diag(scaled), 1)), jnp.nan)
    cov = jnp.where(valid[:, None] & valid[None], size[:, None] * scaled * size[None], jnp.nan)
    # Rounding in the chart must not move a value off its bound.
    for bound in limits[:2]:
        near = jnp.abs(theta - bound) <= Tolerances.of(z).noise * 64 * jnp.abs(theta)
        theta = jnp.where(fixed | (roles == ON_BOUND) & near, bound, theta)
    return theta, jnp.where(fixed, 0, se), jnp.where(fixed[:, None] | fixed[None], 0, cov), roles
