"""The one search behind every fit: starts, Newton's method from each, and the verdict on the best.

The same code runs in NumPy, on a batch of samples, or is compiled whole by JAX; see `lanes`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from masked_reliability.arrays import AnyArray
from masked_reliability.data.records import Data
from masked_reliability.fitting import rounds
from masked_reliability.fitting.coordinates import Constraints, Coordinates, boxed, standard_units
from masked_reliability.fitting.criteria import LIKELIHOOD, Criterion, likelihood_rows
from masked_reliability.fitting.estimate import Estimate, conclude
from masked_reliability.fitting.objective import Frame, Objective
from masked_reliability.fitting.ranks import Rows
from masked_reliability.fitting.starts import Probe, starting_value
from masked_reliability.fitting.summary import Summary, size_of, summarise
from masked_reliability.fitting.user_criteria import traced_on
from masked_reliability.likelihood.blocks import Blocks
from masked_reliability.likelihood.rows import Packed
from masked_reliability.models.system.parameters import FamilyBlock, WeightBlock
from masked_reliability.models.system.system import System
from masked_reliability.numerics.lanes import (
    choose,
    constant,
    for_each,
    namespace,
    repeat,
    take_along,
)
from masked_reliability.numerics.linalg import diagonal
from masked_reliability.solvers.methods import NEWTON, Method
from masked_reliability.solvers.state import OUTDONE, REDUNDANT, Known, State, Tolerances

Kind = TypeVar("Kind", bound=Objective)

_NEARLY_AS_HIGH = 2.0  # The most that a rival's log-likelihood lies below the best.


@dataclass(frozen=True)
class Procedure:
    """How to fit a model: what to minimise, by which solver, and from how many starts."""

    system: System
    criterion: Criterion = LIKELIHOOD
    method: Method = NEWTON
    starts: int | None = None
    rough_errors: bool = False  # Standard errors to about five digits in place of six.
    is_refit: bool = False  # Whether ``init`` is the estimate from like data, as in a bootstrap.

    @property
    def estimator(self) -> str:
        """The criterion's name."""
        return self.criterion.name

    @property
    def most_starts(self) -> int:
        """The greatest number of starting points, derived from the data, that a fit may try."""
        return self.starts or (rounds.FEW_STARTS if self.system.m == 1 else rounds.MOST_STARTS)

    def for_records(self, data: Data) -> "Procedure":
        """Return the procedure with any user's criterion checked and traced on data like these."""
        criterion = traced_on(self.criterion, data)
        return self if criterion is self.criterion else replace(self, criterion=criterion)


class Sample(NamedTuple):
    """A sample prepared for a search. Under NumPy, every array has a first axis over samples."""

    summary: Summary
    rows: list[Blocks]  # the rows over which the criterion sums
    likelihood_rows: list[Blocks] | None  # the log-likelihood's, if they differ from those
    records: Data | None  # the plain records, if the criterion has a ``function`` that takes them

    @classmethod
    def of(
        cls,
        procedure: Procedure,
        packed: Packed,
        records: Data | None,
        cut: Callable[[System, Rows], list[Blocks]],
    ) -> "Sample":
        """Summarise one sample, and ``cut`` its rows into equal batches for the criterion."""
        system, criterion = procedure.system, procedure.criterion
        summary = summarise(system, packed)
        own, *others = (
            [
                blocks
                for part in rows(packed, size_of(summary.failures))
                for blocks in cut(system, part)
            ]
            for rows in dict.fromkeys([criterion.rows, likelihood_rows])
        )
        return cls(
            summary, own, others[0] if others else None, records if criterion.function else None
        )

    def objectives(self, procedure: Procedure, make: Callable[..., Kind]) -> tuple[Kind, Kind]:
        """Return the criterion and the negative log-likelihood, which may be one object."""
        objective = make(procedure.system, self.rows, procedure.criterion, self.records)
        if procedure.criterion.is_likelihood:
            return objective, objective
        rows = self.rows if self.likelihood_rows is None else self.likelihood_rows
        return objective, make(procedure.system, rows)


class Problem(NamedTuple):
    """A sample's summary, search coordinates and first start. NumPy adds an axis over samples."""

    summary: Summary
    frame: Frame
    start: AnyArray  # (p,) the z that the data suggest


class Best(NamedTuple):
    """The best point that a multi-start search has found so far, and whether it has a rival."""

    z: AnyArray
    state: State
    lowest: AnyArray  # of all values reached
    has_rival: AnyArray  # whether some search has ended elsewhere, and higher or nearly as high


class End(NamedTuple):
    """The point and state at which Newton's method ended, with the sample's number of failures."""

    z: AnyArray
    state: State
    failures: AnyArray


def estimate(
    procedure: Procedure,
    objective: Objective,
    likelihood: Objective,
    summary: Summary,
    constraints: Constraints,
    target: AnyArray | None = None,
) -> Estimate:
    """Fit each sample by minimising ``objective``, and report the log-likelihood at the result.

    Interchangeable components come in ascending order, or as near to ``target`` as they can.
    """
    search = Search(procedure, constraints.without_blank_init())
    problem = search.prepare(objective, summary)
    return search.finish(objective, likelihood, problem, search.run(objective, problem), target)


def pose(procedure: Procedure, summary: Summary, constraints: Constraints) -> Problem:
    """Choose a sample's unit-free coordinates z, and return them with the first start."""
    system = procedure.system
    log_unit, centre = standard_units(system, summary, constraints)
    if not procedure.criterion.is_sum:  # Refits move the covariates' origin to the centre.
        centre = 0 * centre
    number = namespace(log_unit).zeros(log_unit.shape, np.int32)
    start = starting_value(system, summary, log_unit, constraints, number, procedure.most_starts)
    coordinates = boxed(system, summary, constraints, log_unit, centre, start)
    frame = Frame.of(coordinates, size_of(summary.failures))
    return Problem(summary, frame, _in_box(system, coordinates, start))


def start_at(
    procedure: Procedure, problem: Problem, constraints: Constraints, number: AnyArray
) -> AnyArray:
    """Return the coordinates z, (..., p), of the starting point with this number.

    Start 0 is the one that the data suggest, and later ones are scattered about it. Start -1 is the
    user's ``init``, with start 0 for any parameter that it leaves out.
    """
    system, coordinates, z = procedure.system, problem.frame.coordinates, problem.start
    xp, traced = namespace(z), not isinstance(z, np.ndarray)
    if traced or number.max() > 0:
        own, count = xp.maximum(number, 0), procedure.most_starts
        start = starting_value(
            system, problem.summary, coordinates.log_unit, constraints, own, count
        )
        z = _in_box(system, coordinates, start)
    if constraints.init is not None and (traced or number.min() < 0):
        first = coordinates.theta(system, problem.start)
        theta = xp.where(xp.isnan(constraints.init), first, constraints.init)
        z = choose(number < 0, coordinates.z(system, theta), z)
    return z


def _in_box(system: System, coordinates: Coordinates, standard: AnyArray) -> AnyArray:
    xp, z = namespace(standard), coordinates.z_of_standard(system, standard)
    return xp.minimum(xp.maximum(xp.where(z == z, z, 0), coordinates.lower), coordinates.upper)


@dataclass(frozen=True, eq=False)
class Search:
    """A search from several starting points, which are tried in successive rounds.

    A *slot* is a position in `starts`, and ``pending``, (..., slots), marks those still wanted. The
    searches of a round depend only on the rounds before it, so they can run together. `run` takes
    the stages in order, and `in_program` interleaves those of many samples.
    """

    procedure: Procedure
    constraints: Constraints  # with None for a blank ``init``

    @property
    def starts(self) -> rounds.Starts:
        """All the starting points that the search may try."""
        has_init = self.constraints.init is not None
        return rounds.starts_of(self.procedure.system, self.procedure.starts, has_init)

    def prepare(self, objective: Objective, summary: Summary) -> Problem:
        """Choose a sample's coordinates and first start, and scale the criterion to be of order 1.

        A function of unknown size is divided by its largest slope or curvature at the first start.
        """
        problem = pose(self.procedure, summary, self.constraints)
        if not self.procedure.criterion.function:
            return problem
        xp, frame = namespace(problem.start), problem.frame
        _, gradient, hessian = objective(problem.start, frame)
        sizes = xp.maximum(xp.abs(gradient), xp.abs(diagonal(hessian)))
        size = xp.where(frame.coordinates.lower < frame.coordinates.upper, sizes, 0).max(-1)
        size = xp.where(xp.isfinite(size) & (size > 0), size, 1)
        return problem._replace(frame=frame._replace(size=frame.size * size))

    def first_round(self, problem: Problem) -> tuple[AnyArray, Best]:
        """Return a mask of the starting points to try first, and a blank best result so far."""
        blank = State.before(problem.start)
        pending = blank.converged[..., None] | (self.starts.round == self.starts.round[0])
        return pending, Best(problem.start, blank, blank.value, blank.converged)

    def this_round(self, pending: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Return the first round with a start still to try, and a mask of those starts in it."""
        this = namespace(pending).where(pending, self.starts.round, rounds.DONE).min(-1)
        return this, pending & (self.starts.round == this[..., None])

    def launch(
        self, objective: Objective, problem: Problem, best: Best, slot: AnyArray
    ) -> tuple[AnyArray, Known]:
        """Return the z at which Newton's method begins, and the known minimum that it must beat.

        ``slot`` is the start's position in `starts`, and ``best`` the result of the earlier rounds.
        """
        procedure, summary, z = self.procedure, problem.summary, self._start(problem, best, slot)
        if procedure.method != NEWTON:
            z = objective.descend(procedure.method, z, problem.frame)
        # The log-likelihood is less nearly quadratic if some component has no known failure.
        regular = (summary.pinned.min(-1) >= 1) | rounds.is_large(
            procedure.system, summary.failures
        )
        xp = namespace(z)
        reach = xp.where(regular, 0.5, 0.1) / size_of(summary.failures)
        value = xp.where(self._is_sound(best.state), best.state.value, np.inf)
        return xp.clip(z, *problem.frame.box), Known(value, reach.astype(z.dtype))

    def _start(self, problem: Problem, best: Best, slot: AnyArray) -> AnyArray:
        """Return start ``slot`` in z: scattered at random, or the best z with one law changed."""
        system, starts, xp = self.procedure.system, self.starts, namespace(best.z)
        number, weakness = (xp.asarray(column)[slot] for column in (starts.number, starts.weakness))
        z = start_at(self.procedure, problem, self.constraints, number)
        if (weakness if xp is np else starts.weakness).max() < 0:
            return z
        summary, coordinates = problem.summary, problem.frame.coordinates
        component = take_along(rounds.weakest_first(summary), xp.maximum(weakness, 0)[..., None])
        law = (constant(column, z)[slot] for column in (starts.steepness, starts.place))
        probe = Probe(component == np.arange(system.m), *law)
        standard = starting_value(
            system, summary, coordinates.log_unit, self.constraints, 0 * number, 1, probe
        )
        moved = (component == system.layout.owner) & system.marks(FamilyBlock)
        moved |= system.marks(WeightBlock)
        kept = choose(best.state.converged, best.z, problem.start)
        probed = xp.where(moved, _in_box(system, coordinates, standard), kept)
        return choose(weakness < 0, z, probed)

    def taken_in(self, best: Best, end: End) -> Best:
        """Return the best point so far, once the search from one more start has reached its end.

        If the criterion can be unbounded, as a likelihood is where a component collapses onto one
        time, a stationary point beats any point that is not.
        """
        (z, new, failures), old = end, best.state
        xp, tol, is_first = namespace(z), Tolerances.of(z), old.iter_num == 0
        # Of two that tie, the one that converged has the better account of its point.
        margin = 100 * tol.gain * xp.where(new.converged & ~old.converged, -1, 1)
        better = new.value < old.value - margin.astype(z.dtype)
        if self.procedure.criterion.has_spikes:
            was_sound, is_sound = self._is_sound(old), self._is_sound(new)
            better = xp.where(is_sound == was_sound, better, is_sound)
        better &= (new.outcome != REDUNDANT) & (new.outcome != OUTDONE)

        gap = new.value - old.value
        elsewhere = ~is_first & (new.outcome != REDUNDANT) & (xp.abs(gap) > tol.progress)
        is_close = gap * size_of(failures) < _NEARLY_AS_HIGH
        # In a large sample every other maximum is far below, and any is a sign of more.
        is_other = rounds.is_large(self.procedure.system, failures) & (new.outcome != OUTDONE)
        is_rival = elsewhere & (is_close | is_other)
        z, state = choose(is_first | better, (z, new), (best.z, old))
        return Best(z, state, xp.fmin(best.lowest, new.value), best.has_rival | is_rival)

    def _is_sound(self, state: State) -> AnyArray:
        """Say whether a search ended at a stationary point that may be an estimate."""
        least = self.procedure.criterion.degenerate_value + Tolerances.of(state.value).progress
        return state.converged | state.stationary & (state.value > least)

    def next_round(self, problem: Problem, this: AnyArray, best: Best) -> AnyArray:
        """Mark the starting points, (..., starts), still to be tried after round ``this``."""
        procedure, system, starts = self.procedure, self.procedure.system, self.starts
        later = starts.round > this[..., None]
        if procedure.starts:
            return later
        is_unimodal = all(family.unimodal for family in system.groups)
        wanted = rounds.wanted(
            system,
            starts,
            problem.summary,
            problem.frame.coordinates,
            best.state,
            best.has_rival,
            is_unimodal=is_unimodal and not procedure.criterion.function,
            is_refit=procedure.is_refit,
        )
        if procedure.is_refit:
            return wanted & later
        # If the search from ``init`` converges, its end is the result.
        after_init = ~best.state.converged[..., None] & (starts.round == rounds.FIRST)
        return choose(this == rounds.GIVEN, after_init, wanted & later)

    def run(self, objective: Objective, problem: Problem) -> Best:
        """Run Newton's method from each round's starts until none is wanted; return the best."""

        def from_start(slot: AnyArray, problem: Problem, best: Best) -> End:
            (z, known), frame = self.launch(objective, problem, best, slot), problem.frame
            z, state = objective.minimum(z, frame, known, self.procedure.rough_errors)
            return End(z, state, problem.summary.failures)

        def run_round(now: tuple[AnyArray, Best], problem: Problem) -> tuple[AnyArray, Best]:
            (this, chosen), best = self.this_round(now[0]), now[1]
            best = for_each(chosen, from_start, self.taken_in, best, problem, best)
            return self.next_round(problem, this, best), best

        first = self.first_round(problem)
        _, best = repeat(run_round, lambda now, _: now[0].any(-1), first, problem)
        return best

    def finish(
        self,
        objective: Objective,
        likelihood: Objective,
        problem: Problem,
        best: Best,
        target: AnyArray | None,
    ) -> Estimate:
        """Judge the best point, and return it as an estimate with its log-likelihood."""
        summary, frame, state = problem.summary, problem.frame, best.state
        found = conclude(
            objective, frame, summary, self.constraints, problem.start, best.z, state, target
        )
        value = state.value if likelihood is objective else likelihood(found.z, frame)[0]
        return found._replace(
            loglik=-frame.size * value - summary.exact * frame.coordinates.log_unit,
            higher_elsewhere=best.lowest < state.value - Tolerances.of(best.z).progress,
        )
