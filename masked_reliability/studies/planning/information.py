"""The Fisher information of one unit, by quadrature.

It is the sum, over every record that a unit can leave, of ∇P ∇Pᵀ / P, where P is that record's
probability or density. This module integrates over the ages at which a record can end. `outcomes`
sums over the components' states, and `set_information` over candidate sets and diagnoses.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from masked_reliability.arrays import AnyArray
from masked_reliability.data.validation import is_traced
from masked_reliability.likelihood.windows import log_window
from masked_reliability.models.binding import plain_values
from masked_reliability.models.model import Model, Theta, system_of, with_levels
from masked_reliability.models.system.components import Components
from masked_reliability.models.system.integrals import Rule, window_rule
from masked_reliability.models.system.masking import Bernoulli
from masked_reliability.models.system.system import System
from masked_reliability.numerics.inversion import invert
from masked_reliability.numerics.logspace import at_most, log_range
from masked_reliability.runtime.compiler import on_host, own_jit
from masked_reliability.simulation.design import Design, Masking, design_of, options_in
from masked_reliability.simulation.observe import (
    FailureCensored,
    Inspected,
    Mixed,
    RandomlyCensored,
    visits_until,
)
from masked_reliability.simulation.scheme import Retention, Scheme
from masked_reliability.studies.planning.outcomes import Spell
from masked_reliability.studies.planning.set_information import MOST_ENUMERATED, of_failures
from masked_reliability.wording import warn

_SPENT = 45.0  # Past this cumulative hazard, too few units survive to add any information.
_MAX_VISITS = 4096  # The most inspections, if their number is not known when compiling.
_NEGLIGIBLE = 1e-7  # The share of units that may outlast those inspections.
_MAX_SETS = 4096  # The most candidate sets of a masking law that are summed over.


def expected_information(
    model: Model,
    theta: Theta,
    *,
    observe: Scheme | None = None,
    masking: Masking = None,
    covariates: Mapping[str, object] | None = None,
    diagnose: ArrayLike = 0.0,
    autopsy: ArrayLike = 0.0,
    inspect: ArrayLike | None = None,
    n: int | None = None,
) -> AnyArray:
    """Return the information E[score scoreᵀ] of one unit, (p, p), without simulation.

    The covariance of the estimates from n units is about its inverse over n. The result is
    differentiable in theta, the chances and the times of the design, and is float64 unless one of
    them is traced.

    Parameters
    ----------
    model, theta
        The true model, whose components must be independent, and its parameters.
    observe, masking, diagnose, autopsy, inspect
        As in `simulate`. With ``autopsy`` or ``inspect``, the model may have up to 6 components.
    covariates : mapping, optional
        One value for each of the model's covariates.
    n : int, optional
        The number of units on test. Under ``observe.first_failures``, the information from each
        unit depends on it.

    Examples
    --------
    >>> import masked_reliability as mr
    >>> print(mr.expected_information(mr.single("exponential"), [2.0]).round(6))
    [[0.25]]
    """
    units = observe.units(n) if isinstance(observe, FailureCensored) else 1
    model = with_levels(model, covariates)
    system = system_of(model)
    if any(np.size(value) > 1 for value in plain_values(system, covariates).values()):
        raise ValueError("Give each covariate one value, and add up the results for several.")
    design = design_of(model, theta, units, **options_in(locals()))
    _check_summable(system, design)
    if design.masking is not None and not is_traced(design.masking):
        _check_masking(np.asarray(design.masking))
    if is_traced(design) or any(family.traced for family in model.families):
        information, complete = _information(system, units, design)
        return jnp.where(complete, information, jnp.nan)
    _check_regular(system, design.theta)
    design.refuse_obstacles(system)
    with on_host():
        information, complete = _information(system, units, design)
    if not complete:
        raise ValueError(
            f"Units would be inspected more than {_MAX_VISITS} times. Inspect less often, or end "
            "the test sooner with the tau of observe=."
        )
    return np.asarray(information)


def _check_summable(system: System, design: Design) -> None:
    """Refuse a model or design whose outcomes cannot be summed."""
    if system.copula is not None:
        raise ValueError(
            "A plan takes the components to be independent, so it cannot take a copula. Use "
            "mr.monte_carlo or mr.sweep, with a list of values of n."
        )
    if not is_traced(design.inspect) and design.inspect == 0:
        raise ValueError(
            "A plan adds up the spells between inspections, so it cannot take inspect=0. A "
            "hundredth of a typical life gives nearly the same information; or use mr.monte_carlo."
        )
    if design.has_states and system.m > MOST_ENUMERATED:
        raise ValueError(
            f"The states of more than {MOST_ENUMERATED} components are too many to sum over. "
            "Use mr.monte_carlo."
        )
    if isinstance(system.masking, Bernoulli) and 2**system.m > _MAX_SETS:
        raise ValueError("This masking law has too many sets to sum over. Use mr.monte_carlo.")


def _check_regular(system: System, theta: AnyArray) -> None:
    """Refuse a theta at which the information is not finite."""
    for j, family in enumerate(system.families):
        if family.origin is not None and theta[system.layout.index[0, j]] <= 2:
            raise ValueError(
                f"With a shape of 2 or less, the information on a {family.name} location is not "
                "finite. Use mr.monte_carlo."
            )
    if law := system.estimated_masking:
        given = theta[system.chances]
        here, inside = (law.chances(law.table(p), law.sets) for p in (given, 0 * given + 1e-3))
        if ((here < 1e-15 * inside) & (inside > 0)).any():
            raise ValueError(
                "A masking chance is at the end of its range, where the information is not finite. "
                "Move it inside, as from 0 to 0.01, or use mr.monte_carlo."
            )


def _check_masking(chances: np.ndarray) -> None:
    """Check a matrix of masking probabilities, (m, m), against the likelihood's conditions.

    Condition C1 is that a candidate set holds the cause. C2 is that a set is equally likely
    whichever of its members was the cause.
    """
    m = len(chances)
    outside = ~np.eye(m, dtype=bool)
    differ = (chances[:, None] != chances[None]) & outside[:, None] & outside[None]
    if (np.diag(chances) < 1).any():
        raise ValueError("Masking that can leave out the cause breaks C1. Use mr.monte_carlo.")
    if (chances != chances.T).any() or (differ.any(2) & (chances > 0)).any():
        warn(
            "This masking breaks C2, so the estimates are biased, and the information says nothing "
            "of that. Use mr.monte_carlo to see the bias."
        )


@partial(own_jit, static=2)
def _information(system: System, n: int, design: Design) -> tuple[Array, Array]:
    """Return one unit's Fisher information, (p, p), and whether its sum covers the whole test."""
    dtype = design.theta.dtype
    x = None if design.x is None else jnp.asarray(design.x[:, 0], dtype)
    autopsy = None if design.autopsy is None else jnp.asarray(design.autopsy, dtype)
    first = Spell(system, jnp.asarray(design.theta), x, autopsy, design.inspect is not None)

    def under(scheme: Scheme) -> tuple[Array, Array]:
        if not isinstance(scheme, Mixed):
            return _over_time(first, replace(design, scheme=scheme), n)
        parts, complete = zip(*map(under, scheme.schemes), strict=True)
        total = sum(weight * part for part, weight in zip(parts, scheme.weights, strict=True))
        return jnp.asarray(total / sum(scheme.weights)), jnp.stack(complete).all()

    return under(design.scheme)


class _Schedule(NamedTuple):
    """The intervals of age ("pieces") between successive inspections.

    A "visit" inspects whole systems (``observe=``), and a "check" their components (``inspect=``).
    """

    ends: Array  # (pieces,) in ascending order
    is_visit: Array  # (pieces,) whether the systems are inspected at that end
    is_check: Array  # (pieces,) whether the components are, or the test stops
    longest: Array  # An age by which practically every unit has failed or been censored.
    complete: Array  # Whether the pieces cover the test, or all but a negligible share of units.


def _over_time(first: Spell, design: Design, n: int) -> tuple[Array, Array]:
    """Return the information under one observation scheme, and whether it covers the whole test.

    It is summed over the intervals between inspections, of which ``first`` starts at age 0.
    """
    scheme, schedule = design.scheme, _schedule(first.truth.frozen(), design, n)
    dtype = schedule.ends.dtype
    nothing = jnp.zeros((first.system.size,) * 2, dtype)
    kept = scheme.retention(first.truth, n)

    def piece(state: tuple[Array, ...], edge: tuple[Array, ...]) -> tuple[tuple[Array, ...], None]:
        # The piece is (start, end]. Systems were last inspected at `visit`, components at `since`.
        (total, start, visit, since), (end, is_visit, is_check) = state, edge
        spell, top = replace(first, since=since), jnp.log(end)

        def add_if(needed: Array, part: Callable[[], Array]) -> Array:
            return jax.lax.cond(needed, part, lambda: nothing)

        def failures() -> Array:
            span = jnp.where(start > 0, top - jnp.log(jnp.where(start > 0, start, 1)), jnp.inf)
            if isinstance(scheme, Inspected):
                return _found_later(spell, design, top, span)
            return _seen_at_once(spell, design, top, span, kept)

        def survivors() -> Array:
            return spell.running(top[None], kept(top[None]) if kept else jnp.ones(1, top.dtype))

        total += add_if((end > start) & (start < schedule.longest), failures)
        total += add_if(is_check & (end > since), survivors)
        if first.inspected and isinstance(scheme, Inspected):
            outliving = partial(spell.outliving, visit, start, end)
            total += add_if((end > start) & (start > visit), outliving)
        return (total, end, jnp.where(is_visit, end, visit), jnp.where(is_check, end, since)), None

    start = (nothing, *[jnp.zeros((), dtype)] * 3)
    edges = schedule.ends, schedule.is_visit, schedule.is_check
    (total, *_), _ = jax.lax.scan(jax.checkpoint(piece), start, edges)
    return total, schedule.complete


def _schedule(laws: Components, design: Design, n: int) -> _Schedule:
    """Cut the ages from 0 to the end of a test of n units at every inspection."""
    scheme = design.scheme
    dtype, levels = design.theta.dtype, np.array([_SPENT])
    if isinstance(scheme, FailureCensored):
        # Order statistics have equal spread in arcsin √F, so even cuts on that scale resolve the
        # sudden withdrawals at each failure.
        angles = np.linspace(0, np.pi / 2, math.ceil(math.sqrt(n) / 2) + 2)[1:-1]
        levels = np.append(-2 * np.log(np.cos(angles)), levels)
    y = invert(laws.system_law, jnp.log(levels.astype(dtype)))
    if isinstance(scheme, RandomlyCensored):
        y = jnp.minimum(y, invert(scheme.laws(dtype).system_law, jnp.log(levels.astype(dtype))))
    ages = jax.lax.stop_gradient(jnp.exp(jnp.minimum(y, log_range(y) / 2)))
    tau = jnp.asarray(scheme.ends[0], dtype)
    stop, visits, checks, complete = at_most(tau, ages[-1]), ages[:0], ages[:0], jnp.asarray(True)

    def suffices(times: Array) -> Array:
        rare = laws.log_survival(jnp.log(at_most(times[-1], stop))) < math.log(_NEGLIGIBLE)
        return (times[-1] >= stop) | rare

    if isinstance(scheme, Inspected):
        delta = jnp.asarray(scheme.delta, dtype)
        numbers = jnp.arange(1, (scheme.visits or _MAX_VISITS) + 1, dtype=dtype)
        visits = jnp.where(numbers >= visits_until(delta, tau), tau, numbers * delta)
        stop = at_most(tau, delta * jnp.ceil(ages[-1] / delta))
        complete &= suffices(visits)
    if design.inspect is not None:
        delta = at_most(jnp.asarray(design.inspect, dtype), 2 * stop)
        checks = delta * jnp.arange(1, _MAX_VISITS + 1, dtype=dtype)
        complete &= checks[-1] >= stop if len(visits) else suffices(checks)
    parts = visits, ages[:-1], checks, stop[None]
    ends = at_most(jnp.concatenate(parts), stop)
    order = jnp.argsort(ends)
    kinds = jnp.asarray(np.repeat(np.arange(4), list(map(len, parts))))[order]
    return _Schedule(ends[order], kinds == 0, kinds >= 2, ages[-1], complete)


def _over_panels(rule: Rule, function: Callable[[Array, Array], Array]) -> Array:
    """Sum ``function(nodes, weights)`` over the subintervals that a quadrature rule uses."""
    part = jax.jit(lambda panel: function(*rule.nodes(panel, 1)))
    panels = jnp.arange(rule.panels.starts.shape[-1], dtype=np.int32)
    shape = part.eval_shape(panels[0])
    zero = jnp.zeros(shape.shape, shape.dtype)

    def add(total: Array, panel: Array) -> tuple[Array, None]:
        return total + jax.lax.cond(panel < rule.panels.used, part, lambda _: zero, panel), None

    return jax.lax.scan(jax.checkpoint(add), zero, panels)[0]


def _seen_at_once(
    spell: Spell, design: Design, top: Array, span: Array, kept: Retention | None
) -> Array:
    """Return the information from exact failures and withdrawals within one interval of age.

    The interval has the length ``span`` in log time, and ends at the log time ``top``. ``kept``
    gives the chance that a survivor is still on test at a log time, if any can be withdrawn.
    """
    system = spell.system

    def density(laws: Components, y: Array) -> Array:
        # The floor keeps the rule from refining where hardly any unit is still on test.
        on_test = jax.lax.stop_gradient(jnp.log(kept(y) + 1e-9))[None] if kept else 0
        if not isinstance(design.scheme, RandomlyCensored):
            return laws.causes(y) + on_test
        # Units may be censored at ages at which none fails, so the nodes must follow those too.
        leaving = design.scheme.laws(y.dtype).frozen().causes(y) + laws.log_survival(y)[None]
        return jnp.concatenate([laws.causes(y) + on_test, leaving])

    def at_nodes(y: Array, weights: Array) -> Array:
        withdrawn: ArrayLike = 0
        if kept:
            chance, slope = jax.jvp(kept, (y,), (jnp.ones_like(y),))
            withdrawn, weights = spell.running(y, -slope * weights), chance * weights
        mass, slopes = spell.with_slopes(
            lambda laws: (spell.failures(laws, y) * weights[None, None]).mT.reshape(-1, system.m)
        )
        return of_failures(system, design, mass, slopes) + withdrawn

    return _over_panels(window_rule(spell.truth, density, top, span), at_nodes)


def _found_later(spell: Spell, design: Design, top: Array, span: Array) -> Array:
    """Return the information from interval-censored failures in log time (top - span, top]."""

    def masses(laws: Components) -> Array:
        if not spell.has_states:
            return jnp.exp(log_window(laws, top, span))[None]
        return _over_panels(
            window_rule(laws, Components.causes, top, span),
            lambda y, weights: (spell.failures(laws, y, top) * weights[None, None]).sum(-1),
        )

    return of_failures(spell.system, design, *spell.with_slopes(masses))
