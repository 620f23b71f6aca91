"""The state of a trust-region search, from which a caller judges its result."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

RUNNING, CONVERGED, STALLED, ABANDONED = range(4)


class Tolerances(NamedTuple):
    """Thresholds for one precision; the comments give their float64 values."""

    noise: float  # 4e-15: the relative rounding error of the objective
    step: float  # 2e-5: a last Newton step, which leaves an error near its square
    gain: float  # 1e-11: a decrease too small to go on for
    progress: float  # 1e-6: a decrease large enough to count as progress
    flat: float  # 1e-8: a curvature too small to tell from none
    gradient: float  # 1e-4: a slope too large for a stationary point

    @classmethod
    def of(cls, like: Array) -> "Tolerances":
        eps = float(jnp.finfo(like.dtype).eps)
        return cls(16 * eps, eps**0.3, eps**0.7, eps**0.38, eps**0.5, eps**0.25)


class State(NamedTuple):
    """The best point's expansion, the next step, and the history that a verdict needs."""

    iter_num: Array
    outcome: Array
    value: Array
    gradient: Array
    hessian: Array
    held: Array  # the variables on a bound
    inverse: Array  # of the Hessian in the other variables; valid once converged
    error: Array  # the largest scaled slope in the other variables
    step: Array
    length: Array
    predicted: Array
    radius: Array
    idle: Array  # successive steps that promised next to nothing
    anchor: Array  # the last point reached with real progress
    stiffness: Array  # the largest curvature at the start

    @property
    def converged(self) -> Array:
        """Whether Newton's method closed in on a strict minimum."""
        return self.outcome == CONVERGED

    @property
    def stationary(self) -> Array:
        """Whether the search ended where the slope is zero."""
        level = self.error < Tolerances.of(self.error).gradient
        return self.converged | (self.outcome == STALLED) & level

    @classmethod
    def before(cls, start: Array, held: Array) -> "State":
        """Return the state before anything is known."""
        vector, count = jnp.zeros_like(start), jnp.zeros((), jnp.int32)
        matrix, zero = jnp.diag(vector), vector.sum()
        return cls(
            iter_num=count,
            outcome=count + RUNNING,
            value=zero + jnp.inf,
            gradient=vector,
            hessian=matrix,
            held=held,
            inverse=matrix,
            error=zero + jnp.inf,
            step=vector,
            length=zero,
            predicted=zero + 1,
            radius=zero + 1.5,
            idle=count,
            anchor=start,
            stiffness=zero,
        )


def restricted(matrix: Array, free: Array) -> Array:
    """Replace the rows and columns of the other variables by those of the identity."""
    return jnp.where(free[:, None] & free[None], matrix, jnp.eye(len(free), dtype=matrix.dtype))
