"""Bounded least squares: a trust region with Coleman–Li scaling and Steihaug–Toint steps.

Each variable is scaled by the root of its distance v to the bound that it is heading for, so the
search slows as it nears one and stays strictly inside. In those variables the model's curvature
is √v JᵀJ √v + diag(|g|), the last term only where that bound is finite.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from masked_reliability.solvers.base import Bounds, BoxSolver, OptStep

_Iterate = tuple[Array, Array, Array, Array, Array]
_NEAR = 1.0  # A bound further off than this is treated as absent.


class Region(NamedTuple):
    """The state of a `LeastSquares` search.

    ``error`` is the decrease that the last step promised, over eps times the objective.
    """

    iter_num: Array
    error: Array
    radius: Array


@dataclass(eq=False)
class LeastSquares(BoxSolver):
    """Minimise ½ Σ fun(z)² within bounds, until a step promises a relative gain below tol · eps."""

    maxiter: int = 300
    tol: float = 16.0

    def init_state(self, init_params: Array, bounds: Bounds, *args: object) -> Region:
        """Return the state before the first step."""
        one = jnp.ones((), init_params.dtype)
        return Region(jnp.asarray(0), one * jnp.inf, one / 2)

    def update(self, params: Array, state: Region, bounds: Bounds, *args: object) -> OptStep:
        """Take one step, if it lowers the sum of squares."""
        lower, upper = bounds
        margin = jnp.minimum(1e-3, (upper - lower) / 4)  # The first step starts just inside.
        params = jnp.where(
            state.iter_num == 0, jnp.clip(params, lower + margin, upper - margin), params
        )
        jacobian, misses = jax.jacfwd(lambda z: (self.fun(z, *args),) * 2, has_aux=True)(params)
        cost, gradient = misses @ misses / 2, jacobian.T @ misses
        distance = jnp.where(gradient < 0, upper - params, params - lower)
        scale = jnp.sqrt(jnp.minimum(distance, _NEAR))
        scaled = jacobian * scale[None]
        curvature = scaled.T @ scaled + jnp.diag(jnp.where(distance < _NEAR, jnp.abs(gradient), 0))
        step = scale * steihaug_toint(curvature, scale * gradient, state.radius)
        step = jnp.clip(step, 0.995 * (lower - params), 0.995 * (upper - params))

        promised = -(gradient @ step) - ((jacobian @ step) ** 2).sum() / 2
        gained = cost - self.objective(params + step, *args)
        ratio = jnp.where((promised > 0) & jnp.isfinite(gained), gained / promised, -1)
        length = jnp.linalg.norm(step / jnp.where(scale > 0, scale, 1))
        radius = jnp.where(ratio > 0.75, jnp.maximum(state.radius, 2 * length), state.radius)
        radius = jnp.where(ratio < 0.25, length / 4, radius)
        return OptStep(
            jnp.where(ratio > 0, params + step, params),
            Region(
                state.iter_num + 1,
                jnp.where(cost > 0, jnp.abs(promised) / cost, 0) / jnp.finfo(cost.dtype).eps,
                radius,
            ),
        )

    def objective(self, params: Array, *args: object) -> Array:
        """Return half the sum of squares."""
        return (self.fun(params, *args) ** 2).sum() / 2


def steihaug_toint(curvature: Array, slope: Array, radius: Array) -> Array:
    """Minimise slope·s + ½ s·curvature·s by conjugate gradients, stopping at the region's edge."""
    small = jnp.finfo(slope.dtype).eps * (slope @ slope)

    def advance(state: _Iterate) -> _Iterate:
        step, residual, direction, _, count = state
        pushed = curvature @ direction
        bend, size, outward = direction @ pushed, direction @ direction, step @ direction
        to_edge = (jnp.sqrt(outward**2 + size * (radius**2 - step @ step)) - outward) / size
        length = residual @ residual / bend
        edge = (bend <= 0) | (length >= to_edge)
        length = jnp.where(edge, to_edge, length)
        after = residual + length * pushed
        turned = (after @ after) / (residual @ residual) * direction - after
        return step + length * direction, after, turned, edge, count + 1

    return jax.lax.while_loop(
        lambda s: ~s[3] & (s[1] @ s[1] > small) & (s[4] < 3 * len(slope)),
        advance,
        (jnp.zeros_like(slope), slope, -slope, jnp.array(False), jnp.asarray(0)),
    )[0]
