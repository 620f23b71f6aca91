"""Many fits inside one JAX program, with no return to Python between them.

One at a time, each fit is the whole traced search. Side by side under ``vmap``, the searches are
advanced a Newton step at a time, so that none waits for another to finish a start or a sample.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from masked_reliability.arrays import AnyArray
from masked_reliability.fitting.coordinates import Constraints
from masked_reliability.fitting.drivers import cut_drawn, fit_traced
from masked_reliability.fitting.estimate import Estimate
from masked_reliability.fitting.objective import TracedObjective
from masked_reliability.fitting.replications import Inputs, Sampler
from masked_reliability.fitting.search import Best, End, Problem, Procedure, Sample, Search
from masked_reliability.numerics.lanes import choose, only_where
from masked_reliability.runtime.pool import Iteration, each_item, in_lanes
from masked_reliability.solvers.state import RUNNING, STALLED, Known, State

T = TypeVar("T")


def fit_each(
    procedure: Procedure,
    sampler: Sampler,
    source: Callable[[Array], tuple[Inputs, Array]],
    keep: Callable[[Estimate], T],
    count: Array,
    capacity: int,
    width: int,
) -> T:
    """Fit samples 0 to ``count`` - 1 inside a JAX program, and stack ``keep(estimate)`` of each.

    ``source(i)`` gives fit i's `Inputs`, with None for no ``init``, and the number of its sample.
    The results have a first axis of length ``capacity``. ``width`` fits run under ``vmap``.
    """
    if procedure.criterion.function:
        inputs, number = source(jnp.zeros_like(count))
        procedure = procedure.for_records(jax.eval_shape(sampler.records, inputs.sampler, number))

    def draw(item: Array) -> tuple[Sample, Constraints, AnyArray | None]:
        inputs, number = source(item)
        records = sampler.records(inputs.sampler, number) if procedure.criterion.function else None
        sample = Sample.of(procedure, sampler(inputs.sampler, number), records, cut_drawn)
        return sample, inputs.constraints, inputs.target

    if width == 1:
        return each_item(lambda item: keep(fit_traced(procedure, *draw(item))), count, capacity, 1)
    iteration = Iteration(
        begin=lambda item: _begin(procedure, *draw(item)),
        running=lambda now: (now.state.outcome == RUNNING) | now.waiting.any(),
        step=lambda posed, now: _step(procedure, posed, now),
        finish=lambda posed, now: keep(_finish(procedure, posed, now)),
    )
    return in_lanes(iteration, count, capacity, width)


class _Posed(NamedTuple):
    """The sample, constraints and coordinates of one fit, which stay fixed during its search."""

    sample: Sample
    constraints: Constraints
    target: AnyArray | None
    problem: Problem


class _Progress(NamedTuple):
    """Where the `Search` of one sample stands between two Newton steps."""

    round: AnyArray
    waiting: AnyArray  # (slots,) the starts of this round that are yet to be tried
    earlier: Best  # of the rounds before this one
    best: Best  # of all the searches that have ended
    z: AnyArray  # the current search's point, its state, and the minimum that it has to pass
    state: State
    known: Known


def _begin(
    procedure: Procedure, sample: Sample, constraints: Constraints, target: AnyArray | None
) -> tuple[_Posed, _Progress]:
    search, objective = (
        Search(procedure, constraints),
        sample.objectives(procedure, TracedObjective),
    )
    problem = search.prepare(objective[0], sample.summary)
    pending, best = search.first_round(problem)
    ended = best.state._replace(outcome=jnp.full_like(best.state.outcome, STALLED))
    blank = Known(best.lowest, best.lowest)
    progress = _Progress(*search.this_round(pending), best, best, best.z, ended, blank)
    return _Posed(sample, constraints, target, problem), progress


def _step(procedure: Procedure, posed: _Posed, now: _Progress) -> _Progress:
    """Take one Newton step, from the next starting point if the last search has ended."""
    from masked_reliability.solvers.trust_region import TrustRegion

    search, problem = Search(procedure, posed.constraints), posed.problem
    objective, frame = posed.sample.objectives(procedure, TracedObjective)[0], problem.frame

    def launch(now: _Progress) -> _Progress:
        slot = jnp.argmax(now.waiting)
        z, known = search.launch(objective, problem, now.earlier, slot)
        waiting = now.waiting & (jnp.arange(len(now.waiting)) != slot)
        return now._replace(waiting=waiting, z=z, state=State.before(z), known=known)

    now = only_where((now.state.outcome != RUNNING) & now.waiting.any(), launch, (now,), now)
    solver = TrustRegion(objective, known=now.known, rough_errors=procedure.rough_errors)
    lower, upper = map(jnp.asarray, frame.box)
    z, state = solver.update(jnp.asarray(now.z), now.state, (lower, upper), frame)
    ended, now = state.outcome != RUNNING, now._replace(z=z, state=state)
    best = search.taken_in(now.best, End(z, state, problem.summary.failures))
    now = now._replace(best=choose(ended, best, now.best))
    following, waiting = search.this_round(search.next_round(problem, now.round, now.best))
    next_round = now._replace(round=following, waiting=waiting, earlier=now.best)
    return choose(ended & ~now.waiting.any(), next_round, now)


def _finish(procedure: Procedure, posed: _Posed, now: _Progress) -> Estimate:
    objectives = posed.sample.objectives(procedure, TracedObjective)
    search = Search(procedure, posed.constraints)
    return search.finish(*objectives, posed.problem, now.best, posed.target)
