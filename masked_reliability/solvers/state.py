"""The state of a trust-region search, from which a caller judges its result."""

from functools import cache
from typing import NamedTuple

import numpy as np

from masked_reliability.arrays import AnyArray
from masked_reliability.numerics.lanes import namespace

Pair = tuple[AnyArray, AnyArray]

# How a search ended: at a strict minimum; with no more to gain; lost; or cut short, because it was
# bound for a minimum that is already known, or because it could not pass that minimum.
RUNNING, AT_MINIMUM, STALLED, ABANDONED, REDUNDANT, OUTDONE = range(6)


class Tolerances(NamedTuple):
    """A search's numerical thresholds for one float type; the comments give those for float64."""

    noise: float  # 4e-15: the relative rounding error of the objective
    step: float  # 2e-5: a last Newton step, which leaves an error near its square
    gain: float  # 1e-11: a decrease too small to go on for
    progress: float  # 1e-6: a decrease large enough to count as progress
    flat: float  # 1e-8: a curvature too small to tell from none
    gradient: float  # 1e-4: a slope too large for a stationary point

    @classmethod
    def of(cls, like: AnyArray) -> "Tolerances":
        return _tolerances(like.dtype)


@cache
def _tolerances(dtype: np.dtype) -> Tolerances:
    eps = float(np.finfo(dtype).eps)
    return Tolerances(16 * eps, eps**0.3, eps**0.7, eps**0.38, eps**0.5, eps**0.25)


class Known(NamedTuple):
    """A minimum found from an earlier start. A later search that cannot beat it is cut short."""

    value: AnyArray  # infinite if there is none
    reach: AnyArray  # the greatest decrease over which the objective is taken to be quadratic


class State(NamedTuple):
    """A trust-region search's value and derivatives at its best point, next step and history."""

    iter_num: AnyArray
    outcome: AnyArray
    value: AnyArray
    gradient: AnyArray  # (p,)
    hessian: AnyArray  # (p, p)
    held: AnyArray  # (p,) the variables on a bound
    inverse: AnyArray  # (p, p) of the Hessian in the other variables; valid once converged
    slope: AnyArray  # the largest scaled slope in the other variables
    step: AnyArray  # (p,) the next to try
    length: AnyArray  # of that step, in the scaled variables
    predicted: AnyArray  # the decrease that it promises
    radius: AnyArray  # of the trust region
    idle: AnyArray  # successive steps that promised next to nothing
    anchor: AnyArray  # (p,) the last point reached with real progress
    stiffness: AnyArray  # the largest curvature at the start

    @property
    def error(self) -> AnyArray:
        """What jaxopt's loop compares with ``tol``: the slope, or -1 once the search has ended."""
        return namespace(self.slope).where(self.outcome == RUNNING, self.slope, -1)

    @property
    def converged(self) -> AnyArray:
        """Whether Newton's method closed in on a strict minimum."""
        return self.outcome == AT_MINIMUM

    @property
    def stationary(self) -> AnyArray:
        """Whether the search ended where the slope is zero."""
        level = self.slope < Tolerances.of(self.slope).gradient
        return self.converged | (self.outcome == STALLED) & level

    @classmethod
    def before(cls, start: AnyArray) -> "State":
        """Return the state before anything is known. Its step of length 0 evaluates the start."""
        xp, shape = namespace(start), start.shape
        vector, count = xp.zeros(shape, start.dtype), xp.zeros(shape[:-1], np.int32)
        matrix, zero = xp.zeros((*shape, shape[-1]), start.dtype), vector[..., 0]
        return cls(
            iter_num=count,
            outcome=count,
            value=zero + np.inf,
            gradient=vector,
            hessian=matrix,
            held=vector > 0,
            inverse=matrix,
            slope=zero + np.inf,
            step=vector,
            length=zero,
            predicted=zero + 1,
            radius=zero + 1.5,
            idle=count,
            anchor=start,
            stiffness=zero,
        )
