"""The one search behind every fit: starts, Newton's method from each, and the verdict on the best.

It is written in `lanes`, so that the host can drive it in NumPy and JAX can compile it whole.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from masked_reliability.arrays import AnyArray
from masked_reliability.data.records import Data
from masked_reliability.fitting.coordinates import Constraints, Coordinates, boxed, standard_units
from masked_reliability.fitting.criteria import LIKELIHOOD, Criterion, likelihood_rows
from masked_reliability.fitting.estimate import Estimate, conclude
from masked_reliability.fitting.objective import Frame, Objective
from masked_reliability.fitting.ranks import Rows
from masked_reliability.fitting.starts import starting_value
from masked_reliability.fitting.summary import Summary, size_of, summarise
from masked_reliability.fitting.user_criteria import traced_on
from masked_reliability.likelihood.blocks import Blocks
from masked_reliability.likelihood.rows import Packed
from masked_reliability.models.system.system import System
from masked_reliability.numerics.lanes import choose, namespace, repeat, take
from masked_reliability.numerics.linalg import diagonal
from masked_reliability.solvers.methods import NEWTON, Method, newton
from masked_reliability.solvers.state import REDUNDANT, State, Tolerances

Kind = TypeVar("Kind", bound=Objective)

_FEW = 4  # Starts that suffice where a few failures of known cause tie each label down.
_MANY = 24  # Starts that suffice for a large sample. A small one, which is cheap, gets twice that.
_AMPLE = 50  # Failures for each parameter, or that tell two components apart, in a large sample.
_SHARP = 0.25  # The largest standard error, in z, of a maximum that the data determine well.


@dataclass(frozen=True)
class Procedure:
    """The choices that say how to fit."""

    system: System
    criterion: Criterion = LIKELIHOOD
    method: Method = NEWTON
    starts: int | None = None
    rough_errors: bool = False  # Standard errors to about five digits in place of six.

    @property
    def estimator(self) -> str:
        """The criterion's name."""
        return self.criterion.name

    @property
    def most_starts(self) -> int:
        """How many starts from the data a fit may try."""
        return self.starts or (_FEW if self.system.m == 1 else 2 * _MANY)

    def for_records(self, data: Data) -> "Procedure":
        """Return the procedure for data of this shape, once any user's criterion is checked."""
        criterion = traced_on(self.criterion, data)
        return self if criterion is self.criterion else replace(self, criterion=criterion)


class Sample(NamedTuple):
    """A sample as a search takes it. For the host, every array has a first axis over samples."""

    summary: Summary
    rows: list[Blocks]  # the criterion's
    likelihood_rows: list[Blocks] | None  # if they are others
    records: Data | None  # if the criterion has a function of them

    @classmethod
    def of(
        cls,
        procedure: Procedure,
        packed: Packed,
        records: Data | None,
        cut: Callable[[System, Rows], list[Blocks]],
    ) -> "Sample":
        """Summarise one sample, and ``cut`` its rows into blocks."""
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
    """All that a search knows of each lane's sample."""

    summary: Summary
    frame: Frame
    start: AnyArray  # (p,) the z that the data suggest


class _Best(NamedTuple):
    """The best of the searches so far."""

    number: AnyArray  # of the next start; -1 is the user's own
    z: AnyArray
    state: State
    lowest: AnyArray  # of all values reached
    agreed: AnyArray  # the value at which every search so far has converged, or else infinity


def estimate(
    procedure: Procedure,
    objective: Objective,
    likelihood: Objective,
    summary: Summary,
    constraints: Constraints,
    target: AnyArray | None = None,
) -> Estimate:
    """Fit each lane's sample by ``objective``, and report the log-likelihood at the result.

    Interchangeable components come in ascending order, or as near to ``target`` as they can.
    """
    criterion, constraints = procedure.criterion, constraints.without_blank_init()
    problem = pose(procedure, summary, constraints)
    if criterion.function:
        problem = _of_order_one(objective, problem)
    best = _search(procedure, objective, problem, constraints)
    frame, state = problem.frame, best.state
    found = conclude(objective, frame, summary, constraints, problem.start, best.z, state, target)
    value = state.value if likelihood is objective else likelihood(found.z, frame)[0]
    return found._replace(
        loglik=-frame.size * value - summary.exact * frame.coordinates.log_unit,
        higher_elsewhere=best.lowest < state.value - Tolerances.of(best.z).progress,
    )


def pose(procedure: Procedure, summary: Summary, constraints: Constraints) -> Problem:
    """Choose the coordinates, and the first start in them."""
    system = procedure.system
    log_unit, centre = standard_units(system, summary, constraints)
    if not procedure.criterion.is_sum:  # Refits move the covariates' origin to the centre.
        centre = 0 * centre
    number = namespace(log_unit).zeros(log_unit.shape, np.int32)
    start = starting_value(system, summary, log_unit, constraints, number, procedure.most_starts)
    coordinates = boxed(system, summary, constraints, log_unit, centre, start)
    frame = Frame.of(coordinates, size_of(summary.failures))
    return Problem(summary, frame, _in_box(system, coordinates, start))


def _of_order_one(objective: Objective, problem: Problem) -> Problem:
    """Divide a function of unknown size by its largest slope or curvature at the first start."""
    xp, frame = namespace(problem.start), problem.frame
    _, gradient, hessian = objective(problem.start, frame)
    sizes = xp.maximum(xp.abs(gradient), xp.abs(diagonal(hessian)))
    size = xp.where(frame.coordinates.lower < frame.coordinates.upper, sizes, 0).max(-1)
    size = xp.where(xp.isfinite(size) & (size > 0), size, 1)
    return problem._replace(frame=frame._replace(size=frame.size * size))


def start_at(
    procedure: Procedure, problem: Problem, constraints: Constraints, number: AnyArray
) -> AnyArray:
    """Return a start by its number. The user's own, -1, is completed from the first."""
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


def _search(
    procedure: Procedure, objective: Objective, problem: Problem, constraints: Constraints
) -> _Best:
    """Search from one start after another, and pause after each round to see if that is enough.

    The host runs a whole round at once. The searches are independent, so the result is the same.
    """
    system, xp, first = procedure.system, namespace(problem.start), -(constraints.init is not None)
    rounds = [0, 1, _confirming(system), _FEW, *([_MANY, 2 * _MANY] if system.m > 1 else [])]
    rounds = [first + procedure.starts] if procedure.starts else rounds

    def from_start(problem: Problem, number: AnyArray, agreed: AnyArray) -> tuple[AnyArray, State]:
        z, frame = start_at(procedure, problem, constraints, number), problem.frame
        if procedure.method != NEWTON:
            z = objective.descend(procedure.method, z, frame)
        # To confirm the first maximum, a search need only come within 0.5 of its log-likelihood.
        confirms = (number < _confirming(system)) & _is_large(system, problem)
        known = (
            xp.where(confirms & (not procedure.starts), agreed, np.inf),
            0.5 / size_of(problem.summary.failures),
        )
        return newton(objective, z, frame.box, frame, known=known, rough=procedure.rough_errors)

    def step(best: _Best, problem: Problem) -> _Best:
        lanes, next_up = np.size(best.number), int(best.number[0]) if xp is np else 0
        count = min(end for end in rounds if end > next_up) - next_up if xp is np else 1
        if count == 1:
            return _with(procedure, first, best, *from_start(problem, best.number, best.agreed))
        each = np.tile(np.arange(lanes), count)
        numbers = np.repeat(next_up + np.arange(count), lanes)
        found = from_start(take(problem, each), numbers, best.agreed[each])
        for i in range(count):
            best = _with(procedure, first, best, *take(found, slice(i * lanes, (i + 1) * lanes)))
        return best

    def going(best: _Best, problem: Problem) -> AnyArray:
        more = best.number < rounds[-1]
        if procedure.starts or (xp is np and best.number[0] == first):
            return more
        return more & ~(best.state.converged & _is_enough(procedure, best, problem))

    blank = State.before(problem.start)
    best = _Best(blank.idle + first, problem.start, blank, blank.value, blank.value)
    return repeat(step, going, best, problem)


def _with(procedure: Procedure, first: int, best: _Best, z: AnyArray, new: State) -> _Best:
    """Take in one more search.

    A stationary point beats any other if the criterion, as a likelihood can, has infinite spikes.
    """
    xp, old, is_first = namespace(z), best.state, best.number == first
    # Of two that tie, the one that converged has the better account of its point.
    margin = 100 * Tolerances.of(z).gain * xp.where(new.converged & ~old.converged, -1, 1)
    better = new.value < old.value - margin.astype(z.dtype)
    if procedure.criterion.has_spikes:
        least = procedure.criterion.degenerate_value + Tolerances.of(z).progress
        was_sound, is_sound = (s.converged | s.stationary & (s.value > least) for s in (old, new))
        better = xp.where(is_sound == was_sound, better, is_sound)
    again = new.converged & (xp.abs(new.value - best.agreed) < Tolerances.of(z).progress)
    agreed = xp.where(again | (new.outcome == REDUNDANT), best.agreed, np.inf)
    agreed = xp.where(is_first & new.converged, new.value, agreed)
    z, state = choose(is_first | better, (z, new), (best.z, old))
    return _Best(best.number + 1, z, state, xp.fmin(best.lowest, new.value), agreed)


def _confirming(system: System) -> int:
    """Return how many starts must reach one maximum of a large sample, to spare the rest."""
    return 2 if system.m == 1 else 3


def _is_large(system: System, problem: Problem) -> AnyArray:
    return problem.summary.failures >= _AMPLE * system.size


def _is_enough(procedure: Procedure, best: _Best, problem: Problem) -> AnyArray:
    """Say whether a maximum that has been found after a round can be trusted to be the highest."""
    summary, tried = problem.summary, best.number
    system = procedure.system
    unimodal = all(f.unimodal for f in system.groups) and not procedure.criterion.function
    unimodal = unimodal and system.copula is None
    if unimodal and (system.m == 1 or _is_concave(system)):
        return tried <= 1
    # Failures of known cause tie each label down, and rule out most other maxima. So do failures
    # that one component may have caused and another not, if there are many for every pair.
    known = summary.pinned.min(-1)
    apart = diagonal(summary.together)[..., None] - summary.together
    apart = (apart + 10 * _AMPLE * np.eye(system.m, dtype=np.int32)).min((-1, -2))
    sharp = diagonal(best.state.inverse).max(-1) < _SHARP**2 * size_of(summary.failures)
    if system.masking and system.masking.may_depend_on_cause:  # It may shift the masked failures.
        known, apart = known * sharp, apart * sharp
    tied_down = unimodal & ((known >= 10) | (apart >= _AMPLE) & sharp | (apart >= 10 * _AMPLE))
    # A component that the data barely need is free to settle on some chance cluster of failures,
    # which few starts find. That takes a shape as well as a scale.
    large = _is_large(system, problem)
    confirmed = (best.agreed < np.inf) & large & (sharp | (system.depth == 1))
    enough = (tried == 0) | (tried == 1) & tied_down | (tried == _FEW) & (known >= 3)
    return enough | (tried == _confirming(system)) & confirmed | (tried == _MANY) & large


def _is_concave(system: System) -> bool:
    """Say whether the log-likelihood is concave in theta, as a plain exponential series' is."""
    exponential = {family.name for family in system.families} == {"exponential"}
    return system.is_series and exponential and not (system.covariates or system.estimated_masking)
