"""Wrappers that make jaxopt's solvers and optax's optimisers minimise within bounds."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from inspect import signature
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from masked_reliability.solvers.base import BFGS, LBFGSB, IterativeSolver, OptStep

Objective = Callable[[Array], Array]
_MAX_STEPS, _MAX_OPTAX_STEPS = 500, 5000


def _tolerance(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps) ** 0.45


def _iterate(solver: IterativeSolver, start: Array, *args: object) -> Array:
    """Run a jaxopt solver, keeping the last finite point: its own loop would return the NaN."""

    def step(now: OptStep) -> OptStep:
        z, state = solver.update(*now, *args)
        usable = jnp.isfinite(z).all() & (state.value < now.state.value)
        state = state._replace(error=jnp.where(usable, state.error, 0))
        return OptStep(jnp.where(usable, z, now.params), state)

    def going(now: OptStep) -> Array:
        return (now.state.error > _tolerance(start)) & (now.state.iter_num < _MAX_STEPS)

    # jaxopt broadcasts across ranks, which a caller's strict setting would forbid.
    with jax.numpy_rank_promotion("allow"):
        return jax.lax.while_loop(
            going, step, OptStep(start, solver.init_state(start, *args))
        ).params


def _finite(fun: Objective) -> Objective:
    return jax.jit(lambda z: jnp.nan_to_num(fun(z), nan=jnp.inf, posinf=jnp.inf))


def lbfgsb(fun: Objective, start: Array, lower: Array, upper: Array) -> Array:
    """Minimise by L-BFGS-B."""
    fixed = lower == upper
    # Its Cauchy step divides by the width of the box, so a fixed variable is hidden from it.
    free = _finite(lambda z: fun(jnp.where(fixed, lower, z)))
    box = jnp.where(fixed, lower - 1, lower), jnp.where(fixed, upper + 1, upper)
    solver = LBFGSB(free, linesearch="backtracking", implicit_diff=False, maxls=40)
    return jnp.clip(_iterate(solver, start, box), lower, upper)


def bfgs(fun: Objective, start: Array, lower: Array, upper: Array) -> Array:
    """Minimise by BFGS."""
    folded, finite = _folded(fun, lower, upper)
    return folded(_iterate(BFGS(finite, implicit_diff=False, maxls=40), start))


def with_jaxopt(
    solver: IterativeSolver, fun: Objective, start: Array, lower: Array, upper: Array
) -> Array:
    """Minimise by the ``run`` of a jaxopt solver: a class, a partial or an instance."""
    folded, finite = _folded(fun, lower, upper)
    with jax.numpy_rank_promotion("allow"):
        made = solver(finite) if isinstance(solver, type | partial) else replace(solver, fun=finite)
        if not isinstance(made, IterativeSolver):
            raise TypeError(f"method= must build one of jaxopt's iterative solvers, not {made!r}.")
        # The fold already keeps to the box, so a solver that asks for one gets the whole line.
        wide = jnp.full_like(start, 1e6)
        box = (
            {"bounds": (start - wide, start + wide)}
            if "bounds" in signature(made.init_state).parameters
            else {}
        )
        end = made.run(start, **box).params
    return jnp.where(finite(end) < finite(start), folded(end), start)


def _folded(fun: Objective, lower: Array, upper: Array) -> tuple[Objective, Objective]:
    """Return a map from all real u into the bounds, and ``fun`` as a function of u.

    The map is the identity but near a bound, where it turns back in a parabola. An optimum on a
    bound thus becomes a smooth, unconstrained one.
    """
    margin = jnp.minimum((upper - lower) / 4, 0.05)

    def folded(u: Array) -> Array:
        below, above = jnp.maximum(lower + margin - u, 0), jnp.maximum(u - upper + margin, 0)
        z = u + (below**2 - above**2) / jnp.where(margin > 0, 4 * margin, 1)
        return jnp.where(margin > 0, jnp.clip(z, lower, upper), lower)

    return folded, _finite(lambda u: fun(folded(u)))


class _Descent(NamedTuple):
    z: Array
    state: object  # the optimiser's own
    best: Array  # the z of the least value so far
    least: Array
    slope: Array  # the largest entry of the projected gradient
    steps: int


def with_optax(
    optimiser: object, fun: Objective, start: Array, lower: Array, upper: Array
) -> Array:
    """Minimise by an optax optimiser, projected onto the box. Returns the best point seen."""
    import optax

    rule, fun = optax.with_extra_args_support(optimiser), _finite(fun)

    def step(now: _Descent) -> _Descent:
        z, (value, slope) = now.z, jax.value_and_grad(fun)(now.z)
        slope = jnp.where((z <= lower) & (slope >= 0) | (z >= upper) & (slope <= 0), 0, slope)
        change, state = rule.update(slope, now.state, z, value=value, grad=slope, value_fn=fun)
        best, least = jnp.where(value < now.least, z, now.best), jnp.minimum(value, now.least)
        moved = jnp.clip(z + change, lower, upper)
        return _Descent(moved, state, best, least, jnp.abs(slope).max(), now.steps + 1)

    def going(now: _Descent) -> Array:
        return (now.slope > _tolerance(start)) & (now.steps < _MAX_OPTAX_STEPS)

    far = jnp.full((), jnp.inf, start.dtype)
    with jax.numpy_rank_promotion("allow"):
        first = _Descent(start, rule.init(start), start, far, far, 0)
        return jax.lax.while_loop(going, step, first).best
