"""The core of a fit: starts, searches, and the verdict on the best. It is written in `lanes`."""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from masked_reliability.fitting.coordinates import Constraints, Coordinates, boxed, standard_units
from masked_reliability.fitting.estimate import Estimate, conclude
from masked_reliability.fitting.objective import Frame, Objective
from masked_reliability.fitting.starts import starting_value
from masked_reliability.fitting.summary import Summary
from masked_reliability.models.system.system import System
from masked_reliability.numerics.lanes import choose, namespace, repeat, take
from masked_reliability.numerics.linalg import diagonal
from masked_reliability.solvers.methods import newton
from masked_reliability.solvers.state import REDUNDANT, State, Tolerances

_FEW = 4  # Starts that suffice where a few failures of known cause tie each label down.
_MANY = 24  # Starts that suffice for a large sample. A small one, which is cheap, gets twice that.
_AMPLE = 50  # Failures for each parameter, or that tell two components apart, in a large sample.
_SHARP = 0.25  # The largest standard error, in z, of a maximum that the data determine well.


@dataclass(frozen=True)
class Procedure:
    """The choices that say how to fit."""

    system: System
    estimator: str = "mle"
    method: Any = "trust-region"
    starts: int | None = None
    rough_errors: bool = False  # Standard errors to about five digits in place of six.

    @property
    def most_starts(self) -> int:
        """How many starts from the data a fit may try."""
        return self.starts or (_FEW if self.system.m == 1 else 2 * _MANY)


class Problem(NamedTuple):
    """All that a search knows of each lane's sample."""

    summary: Summary
    coordinates: Coordinates
    frame: Frame
    start: Any  # the point that the data suggest


class _Best(NamedTuple):
    number: Any  # of the next start; -1 is the user's own
    z: Any
    state: State
    lowest: Any  # of all values reached
    agreed: Any  # the value at which every search so far has converged, or else infinity


def size_of(failures: Any) -> Any:
    """Return the number by which a criterion is divided to make it of order 1."""
    return namespace(failures).where(failures > 0, failures, 1)


def estimate(
    procedure: Procedure,
    objective: Objective,
    summary: Summary,
    constraints: Constraints,
    target: Any = None,
) -> Estimate:
    """Fit each lane's sample. ``constraints.init`` is None if there is none.

    Interchangeable components come in ascending order, or as near to ``target`` as they can.
    """
    problem = pose(procedure, summary, constraints)
    best = _search(procedure, objective, problem, constraints)
    system, (summary, coordinates, frame, start) = procedure.system, problem
    has_errors = procedure.estimator == "mle"
    found = conclude(
        system, coordinates, summary, constraints, start, best.z, best.state, target, has_errors
    )
    higher = best.lowest < best.state.value - Tolerances.of(best.z).progress
    loglik = -frame.size * best.state.value - summary.exact * coordinates.log_unit
    return found._replace(loglik=loglik, higher_elsewhere=higher)


def pose(procedure: Procedure, summary: Summary, constraints: Constraints) -> Problem:
    """Choose the coordinates, and the first start in them."""
    system = procedure.system
    log_unit, centre = standard_units(system, summary, constraints)
    number = namespace(log_unit).zeros(log_unit.shape, np.int32)
    start = _standard_start(procedure, summary, constraints, log_unit, number)
    coordinates = boxed(system, summary, constraints, log_unit, centre, start)
    frame = Frame.of(coordinates, size_of(summary.failures))
    return Problem(summary, coordinates, frame, _in_box(system, coordinates, start))


def start_at(procedure: Procedure, problem: Problem, constraints: Constraints, number: Any) -> Any:
    """Return a start by its number. The user's own, -1, is completed from the first."""
    system, (summary, coordinates, _, first) = procedure.system, problem
    xp, traced = namespace(first), not isinstance(first, np.ndarray)
    z = first
    if traced or number.max() > 0:
        start = _standard_start(
            procedure, summary, constraints, coordinates.log_unit, xp.maximum(number, 0)
        )
        z = _in_box(system, coordinates, start)
    if constraints.init is not None and (traced or number.min() < 0):
        theta = xp.where(
            xp.isnan(constraints.init), coordinates.theta(system, first), constraints.init
        )
        z = choose(number < 0, coordinates.z(system, theta), z)
    return z


def _standard_start(
    procedure: Procedure, summary: Summary, constraints: Constraints, log_unit: Any, number: Any
) -> Any:
    return starting_value(
        procedure.system, summary, log_unit, constraints, number, procedure.most_starts
    )


def _in_box(system: System, coordinates: Coordinates, standard: Any) -> Any:
    xp, z = namespace(standard), coordinates.z_of_standard(system, standard)
    return xp.minimum(xp.maximum(xp.where(z == z, z, 0), coordinates.lower), coordinates.upper)


def _search(
    procedure: Procedure, objective: Objective, problem: Problem, constraints: Constraints
) -> _Best:
    """Search from one start after another, and pause after each round to see if that is enough.

    The host runs a whole round at once. The searches are independent, so the result is the same.
    """
    system, xp, first = procedure.system, namespace(problem.start), -(constraints.init is not None)
    rounds = [0, 1, _witnesses(system), _FEW, *([_MANY, 2 * _MANY] if system.m > 1 else [])]
    rounds = [first + procedure.starts] if procedure.starts else rounds

    def from_start(problem: Problem, number: Any, agreed: Any) -> tuple[Any, State]:
        z, bounds, frame = (
            start_at(procedure, problem, constraints, number),
            problem.coordinates[3:5],
            problem.frame,
        )
        if procedure.method != "trust-region":
            z = objective.descend(procedure.method, z, bounds, frame)
        # A witness need only come within half a unit of log-likelihood of the first maximum.
        witness = (
            (number < _witnesses(system)) & _is_large(system, problem) & (not procedure.starts)
        )
        known = xp.where(witness, agreed, np.inf), 0.5 / frame.size
        known = None if xp is np and number[0] == first else known  # type: ignore[assignment]
        return newton(objective, z, bounds, frame, known=known, rough_errors=procedure.rough_errors)

    def step(best: _Best, problem: Problem) -> _Best:
        lanes, next_up = np.size(best.number), best.number[0] if xp is np else None
        count = 1 if next_up is None else min(end for end in rounds if end > next_up) - next_up
        if count == 1:
            return _with(first, best, *from_start(problem, best.number, best.agreed))
        each = np.tile(np.arange(lanes), count)
        found = from_start(
            take(problem, each), np.repeat(next_up + np.arange(count), lanes), best.agreed[each]
        )
        for i in range(count):
            best = _with(first, best, *take(found, slice(i * lanes, (i + 1) * lanes)))
        return best

    def going(best: _Best, problem: Problem) -> Any:
        more = best.number < rounds[-1]
        if procedure.starts or (xp is np and best.number[0] == first):
            return more
        return more & ~(best.state.converged & _is_enough(system, best, problem))

    blank = State.before(problem.start)
    return repeat(
        step,
        going,
        _Best(blank.idle + first, problem.start, blank, blank.value, blank.value),
        problem,
    )


def _with(first: int, best: _Best, z: Any, new: State) -> _Best:
    """Take in one more search.

    A stationary point beats any other, since a likelihood may have spikes of infinite height.
    """
    xp, old, is_first = namespace(z), best.state, best.number == first
    # Of two that tie, the one that converged has the better account of its point.
    margin = 100 * Tolerances.of(z).gain * xp.where(new.converged & ~old.converged, -1, 1)
    lower, stationary = new.value < old.value - margin.astype(z.dtype), new.stationary
    better = is_first | xp.where(stationary == old.stationary, lower, stationary)
    again = new.converged & (abs(new.value - best.agreed) < Tolerances.of(z).progress)
    agreed = xp.where(again | (new.outcome == REDUNDANT), best.agreed, np.inf)
    agreed = xp.where(is_first & new.converged, new.value, agreed)
    z, state = choose(better, (z, new), (best.z, old))
    return _Best(best.number + 1, z, state, xp.fmin(best.lowest, new.value), agreed)


def _witnesses(system: System) -> int:
    """Return how many starts must reach one maximum of a large sample, to spare the rest."""
    return 2 if system.m == 1 else 3


def _is_large(system: System, problem: Problem) -> Any:
    return problem.summary.failures >= _AMPLE * system.size


def _is_enough(system: System, best: _Best, problem: Problem) -> Any:
    """Say whether a maximum that has been found after a round can be trusted to be the highest."""
    summary, tried = problem.summary, best.number
    unimodal = all(family.unimodal for family in system.groups)
    if unimodal and (system.m == 1 or _is_concave(system)):
        return tried <= 1
    # Failures of known cause tie each label down, and rule out most other maxima. So do failures
    # that one component may have caused and another not, if there are many for every pair.
    known = summary.pinned.min(-1)
    apart = diagonal(summary.together)[..., None] - summary.together
    apart = (apart + 10 * _AMPLE * np.eye(system.m, dtype=np.int32)).min((-1, -2))
    sharp = diagonal(best.state.inverse).max(-1) < _SHARP**2 * problem.frame.size
    if system.masking and system.masking.may_depend_on_cause:  # It may shift the masked failures.
        known, apart = known * sharp, apart * sharp
    tied_down = unimodal & ((known >= 10) | (apart >= _AMPLE) & sharp | (apart >= 10 * _AMPLE))
    # A component that the data barely need is free to settle on some chance cluster of failures,
    # which few starts find. That takes a shape as well as a scale.
    large = _is_large(system, problem)
    witnessed = (best.agreed < np.inf) & large & (sharp | (system.depth == 1))
    enough = (tried == 0) | (tried == 1) & tied_down | (tried == _FEW) & (known >= 3)
    return enough | (tried == _witnesses(system)) & witnessed | (tried == _MANY) & large


@cache
def _is_concave(system: System) -> bool:
    exponential = {family.name for family in system.families} == {"exponential"}
    return system.is_series and exponential and not (system.covariates or system.estimated_masking)
