"""A bounded trust-region Newton method that also reports how its search ended.

The objective and its variables should be of order 1. Each step is the Newton step if that is
trustworthy, and otherwise minimises the quadratic model, with its curvatures made positive, within
the region. Variables held on a bound by their gradient stay out of the step.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from masked_reliability.solvers.base import IterativeSolver, OptStep
from masked_reliability.solvers.state import (
    ABANDONED,
    CONVERGED,
    RUNNING,
    STALLED,
    State,
    Tolerances,
    restricted,
)

_PATIENCE = 10  # Steps with no real gain. A weak maximum on a curved ridge can take several.


@dataclass(eq=False)
class TrustRegion(IterativeSolver):
    """Minimise within a box. ``fun(z)`` returns the value, gradient and Hessian.

    The Hessian is reported from before the last step. ``rough_errors`` allows that step to be longer.
    """

    fun: Callable[[Array], tuple[Array, Array, Array]]
    rough_errors: bool = False
    maxiter: int = 200
    jit: bool = True
    unroll: bool = False

    def init_state(self, init_params: Array, lower: Array, upper: Array) -> State:
        """Return a state whose first step, of length zero, evaluates the start."""
        return State.before(init_params, lower == upper)

    def update(self, params: Array, state: State, lower: Array, upper: Array) -> OptStep:
        """Try the pending step, resize the region, and propose the next."""
        tol = Tolerances.of(params)
        trial = _move(params, state.step, lower, upper)
        value, gradient, hessian = self.fun(trial)
        finite = jnp.isfinite(value + gradient.sum() + hessian.sum())
        noise = tol.noise * (1 + jnp.abs(value))
        gain = state.value - value
        ratio = jnp.where(finite, (gain + noise) / (jnp.abs(state.predicted) + noise), -1)
        accept = ratio > 1e-4
        radius = jnp.where(ratio > 0.75, jnp.maximum(state.radius, 2 * state.length), state.radius)
        params, value, gradient, hessian = (
            jnp.where(accept, new, old)
            for new, old in zip(
                (trial, value, gradient, hessian),
                (params, state.value, state.gradient, state.hessian),
                strict=True,
            )
        )
        stiffness = jnp.maximum(jnp.abs(jnp.diag(hessian)).max(), 1)
        state = state._replace(
            iter_num=state.iter_num + 1,
            value=value,
            gradient=gradient,
            hessian=hessian,
            radius=jnp.where(ratio < 0.25, state.length / 4, radius),
            idle=jnp.where(jnp.abs(state.predicted) < tol.gain, state.idle + 1, 0),
            anchor=jnp.where(accept & (gain > tol.progress), params, state.anchor),
            stiffness=jnp.where(state.iter_num == 0, stiffness, state.stiffness),
        )
        state, converged = _propose(
            params, state, lower, upper, tol.step / (1 if self.rough_errors else 20)
        )
        # Curvature that has grown this much means a spike that rounding can no longer resolve.
        lost = ~jnp.isfinite(value) | (stiffness * tol.gain > state.stiffness)
        outcome = jnp.where(lost | (state.iter_num >= self.maxiter), ABANDONED, RUNNING)
        outcome = jnp.where(state.idle >= _PATIENCE, STALLED, outcome)
        outcome = jnp.where(converged & jnp.isfinite(value), CONVERGED, outcome)
        return OptStep(params, state._replace(outcome=outcome.astype(jnp.int32)))

    def run(self, init_params: Array, lower: Array, upper: Array) -> OptStep:
        """Iterate to an outcome. Unlike the base class's loop, this traces ``fun`` only once."""
        start = jnp.clip(init_params, lower, upper)
        params, state = jax.lax.while_loop(
            lambda now: now.state.outcome == RUNNING,
            lambda now: self.update(now.params, now.state, lower, upper),
            OptStep(start, self.init_state(start, lower, upper)),
        )
        # The last Newton step is too small to need checking.
        done = state.outcome == CONVERGED
        return OptStep(
            jnp.where(done, _move(params, state.step, lower, upper), params),
            state._replace(value=state.value - jnp.where(done, state.predicted, 0)),
        )

    def optimality_fun(self, params: Array, lower: Array, upper: Array) -> Array:
        """Return the projected gradient, which is zero at a solution."""
        return params - jnp.clip(params - self.fun(params)[1], lower, upper)


def _move(params: Array, step: Array, lower: Array, upper: Array) -> Array:
    """Add a step, landing exactly on a bound that it reaches but for rounding."""
    moved, slack = params + step, Tolerances.of(params).noise * jnp.abs(step)
    return jnp.where(moved <= lower + slack, lower, jnp.where(moved >= upper - slack, upper, moved))


def _times(matrix: Array, vector: Array) -> Array:
    return (matrix * vector[None]).sum(1)


def _norm(vector: Array) -> Array:
    return jnp.sqrt((vector * vector).sum())


def _propose(
    params: Array, state: State, lower: Array, upper: Array, last_step: float
) -> tuple[State, Array]:
    tol = Tolerances.of(params)
    held = ((params <= lower) & (state.gradient >= 0)) | ((params >= upper) & (state.gradient <= 0))
    # Stiff variables are shrunk, but slack ones never stretched: a step in them would be a leap.
    level = jnp.maximum(jnp.abs(state.value) / 50, 1)
    scale = jnp.sqrt(jnp.maximum(jnp.abs(jnp.diag(state.hessian)) / level, 1))
    units = level * scale[:, None] * scale[None]
    curvature = restricted(state.hessian / units, ~held)
    slope = jnp.where(held, 0, state.gradient / (level * scale))

    factor = jax.lax.linalg.cholesky(curvature, symmetrize_input=False)
    inverse = jax.scipy.linalg.cho_solve((factor, True), jnp.eye(len(params), dtype=params.dtype))
    newton = -_times(inverse, slope)
    size = _norm(newton)
    margin = 1 / (jnp.diag(inverse) * jnp.diag(curvature)).max()  # 1 / variance inflation
    trusted = (margin > tol.gain) & (size <= state.radius)
    # Near a curved flat ridge the least curvature is as small as the step, and then means nothing.
    converged = trusted & (size < last_step) & (margin > tol.flat + 20 * size)
    converged &= jnp.diag(curvature).min() > tol.noise

    # A loop, since under vmap a cond would run the eigendecomposition for every step.
    step, _ = jax.lax.while_loop(
        lambda now: ~now[1],
        lambda _: (_damped_step(curvature, slope, state.radius), jnp.array(True)),
        (newton, trusted),
    )
    step = jnp.where(held, 0, step / scale)

    def decrease(step: Array) -> Array:
        return -(step * (state.gradient + _times(state.hessian, step) / 2)).sum()

    # A step that leaves the box is either projected onto it or stopped at its first wall.
    projected = jnp.clip(step, lower - params, upper - params)
    fractions = jnp.where((projected != step) & (projected != 0), projected / step, 1)
    stopped = jnp.where(projected == 0, 0, step) * fractions.min()
    gains: Any = decrease(projected), decrease(stopped)
    return state._replace(
        held=held,
        inverse=inverse / units,
        error=jnp.abs(slope).max(),
        step=jnp.where(gains[0] >= gains[1], projected, stopped),
        length=_norm(step * scale),
        predicted=jnp.maximum(*gains),
    ), converged & (projected == step).all()


def _damped_step(curvature: Array, slope: Array, radius: Array) -> Array:
    tol = Tolerances.of(slope)
    values, vectors = jnp.linalg.eigh(jnp.where(jnp.isfinite(curvature), curvature, 0))
    along, bend = _times(vectors.T, slope), jnp.abs(values) + tol.gain

    def tighten(_: int, damping: Array) -> Array:
        step = along / (bend + damping)
        size = _norm(step)
        change = (size / radius - 1) * size**2 / (step**2 / (bend + damping)).sum()
        return jnp.where(size > radius, damping + change, damping)

    damping = jax.lax.fori_loop(0, 6, tighten, jnp.max(jnp.abs(along) / radius - bend, initial=0))
    step = -along / (bend + damping)
    # On a saddle the slope shows no way down, but the curvature does.
    saddle = values[0] < -(0.1 * jnp.sqrt(_norm(slope)) + tol.flat)
    escape = jnp.where(along[0] > 0, -1, 1) * jnp.maximum(jnp.abs(step[0]), radius / 2)
    return _times(vectors, step.at[0].set(jnp.where(saddle, escape, step[0])))
