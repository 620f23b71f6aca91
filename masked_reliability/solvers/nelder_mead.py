"""The Nelder–Mead simplex method within bounds, written so that it runs under ``vmap``."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from masked_reliability.solvers.base import Bounds, BoxSolver, OptStep

_EDGE = 0.3  # Of a fresh simplex, for variables of order 1.


class Simplex(NamedTuple):
    """Vertices from best to worst, and the best value when the simplex was last rebuilt."""

    iter_num: Array
    error: Array
    vertices: Array
    values: Array
    rebuilt_at: Array


@dataclass(eq=False)
class NelderMead(BoxSolver):
    """Minimise ``fun`` without derivatives. Points that leave the box are clipped to it.

    It ends when rebuilding the simplex gains less than ``tol``, in units of what rounding allows.
    """

    maxiter: int = 5000
    tol: float = 1.0

    def init_state(self, init_params: Array, bounds: Bounds, *args: object) -> Simplex:
        """Return a simplex with every vertex at the start, which the first update spreads out."""
        vertices = jnp.tile(jnp.clip(init_params, *bounds), (len(init_params) + 1, 1))
        values = jnp.full(len(vertices), jnp.inf, vertices.dtype)
        return Simplex(jnp.asarray(0), values[0], vertices, values, values[0])

    def update(self, params: Array, state: Simplex, bounds: Bounds, *args: object) -> OptStep:
        """Reflect the worst vertex; then expand, contract or shrink."""
        (lower, upper), vertices, values = bounds, state.vertices, state.values
        value_at = jax.jit(
            lambda z: jnp.nan_to_num(self.fun(z, *args), nan=jnp.inf, posinf=jnp.inf)
        )
        centroid, tolerance = vertices[:-1].mean(0), jnp.finfo(params.dtype).eps ** 0.45

        def along(distance: Array | float) -> tuple[Array, Array]:
            point = jnp.clip(centroid + distance * (centroid - vertices[-1]), lower, upper)
            return point, value_at(point)

        reflected, first = along(1.0)
        other, second = along(
            jnp.where(first < values[0], 2, jnp.where(first < values[-1], 0.5, -0.5))
        )
        plain = (first >= values[0]) & (first < values[-2])
        better = ~plain & (second < jnp.minimum(first, values[-1]))
        shrink = (first >= values[-2]) & ~better
        moved = vertices.at[-1].set(jnp.where(better, other, reflected))
        scores = values.at[-1].set(jnp.where(better, second, first))

        # Clipping can flatten a simplex short of the minimum, so one that collapses is rebuilt.
        collapsed = jnp.abs(vertices - vertices[:1]).max() < tolerance
        reach = jnp.where(upper - vertices[0] >= vertices[0] - lower, _EDGE, -_EDGE)
        fresh = jnp.clip(vertices[:1] + jnp.diag(reach), lower[None], upper[None])
        redone = jnp.where(
            collapsed, jnp.vstack([vertices[:1], fresh]), (vertices + vertices[:1]) / 2
        )
        vertices, values = jax.lax.cond(
            shrink | collapsed,
            lambda: (redone, jax.lax.map(value_at, redone)),
            lambda: (moved, scores),
        )
        order = jnp.argsort(values)
        gained = jnp.where(state.iter_num > 0, state.rebuilt_at - values.min(), jnp.inf)
        return OptStep(
            vertices[order[0]],
            Simplex(
                iter_num=state.iter_num + 1,
                error=jnp.where(collapsed, gained / tolerance**1.5, jnp.inf),
                vertices=vertices[order],
                values=values[order],
                rebuilt_at=jnp.where(collapsed, values.min(), state.rebuilt_at),
            ),
        )
