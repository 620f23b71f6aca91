"""Each solver alone, on objectives that have nothing to do with lifetimes."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from masked_reliability.likelihood.fast.jets import expand
from masked_reliability.solvers.base import IterativeSolver
from masked_reliability.solvers.methods import least_squares, minimise, newton
from masked_reliability.solvers.nelder_mead import NelderMead
from masked_reliability.solvers.steihaug import LeastSquares
from masked_reliability.solvers.trust_region import TrustRegion


def residuals(z):
    return jnp.stack([10 * (z[1] - z[0] ** 2), 1 - z[0]])


def rosenbrock(z):
    return (residuals(z) ** 2).sum()


SOLVERS = {
    "trust-region": lambda z, *box: newton(partial(expand, rosenbrock), z, box)[0],
    "least squares": partial(least_squares, residuals),
    **{name: partial(minimise, name, rosenbrock) for name in ("lbfgsb", "bfgs", "nelder-mead")},
    "optax": partial(minimise, optax.adam(0.02), rosenbrock),
}


@pytest.mark.parametrize("name", SOLVERS)
def test_batched_with_and_without_an_active_bound(name):
    solve = jax.vmap(partial(SOLVERS[name], jnp.array([-1.2, 1.0]), jnp.full(2, -2.0)))
    found = jax.jit(solve)(jnp.array([[2.0, 2.0], [0.5, 2.0]]))
    np.testing.assert_allclose(found, [[1, 1], [0.5, 0.25]], atol=1e-4)


def test_trust_region_leaves_a_saddle():
    saddle = partial(expand, lambda z: z[0] ** 2 + (z[1] ** 2 - 1) ** 2)
    z, state = newton(saddle, jnp.zeros(2), (jnp.full(2, -5.0), jnp.full(2, 5.0)))
    assert state.converged
    np.testing.assert_allclose(np.abs(z), [0, 1], atol=1e-8)


def test_trust_region_does_not_call_nan_converged():
    broken = partial(expand, lambda z: jnp.log(-1 - z[0] ** 2))
    assert not newton(broken, jnp.zeros(1), (-jnp.ones(1), jnp.ones(1)))[1].stationary


def moved(z, shift):
    return rosenbrock(z - shift)


@pytest.mark.parametrize(
    ("solver", "fun"),
    [
        pytest.param(
            TrustRegion,
            lambda z, shift: expand(partial(moved, shift=shift), z),
            marks=pytest.mark.slow,
        ),
        (NelderMead, moved),
        (LeastSquares, lambda z, shift: residuals(z - shift)),
    ],
)
def test_solvers_honour_the_iterative_solver_of_jaxopt(solver, fun):
    assert solver.run is IterativeSolver.run
    start, bounds = jnp.array([-1.2, 1.0]), (jnp.full(2, -3.0), jnp.full(2, 3.0))
    params, state = solver(fun).run(start, bounds, 0.5)
    np.testing.assert_allclose(params, 1.5, atol=1e-6)
    assert state.error <= solver(fun).tol
    assert np.abs(solver(fun).optimality_fun(params, bounds, 0.5)).max() < 1e-4

    brief = solver(fun, maxiter=3)
    step = start, brief.init_state(start, bounds, 0.5)
    for _ in range(3):
        step = brief.update(*step, bounds, 0.5)
    np.testing.assert_allclose(brief.run(start, bounds, 0.5).params, step.params)
    assert step.state.iter_num == 3

    implicit = solver(fun, implicit_diff=True)
    slope = jax.grad(lambda shift: implicit.run(start, bounds, shift).params[0])(0.5)
    assert slope == pytest.approx(1, abs=1e-3)


def test_numpy_lanes_take_the_steps_of_the_traced_solver():
    starts = np.random.default_rng(0).uniform(-2, 2, (5, 2))
    box, fun = (np.full((5, 2), -2.0), np.tile([0.5, 2.0], (5, 1))), partial(expand, rosenbrock)
    traced = jax.jit(jax.vmap(partial(newton, fun)))(starts, box)
    compiled = jax.jit(jax.vmap(fun))

    def on_host(z):
        return [np.asarray(part)[: len(z)] for part in compiled(np.resize(z, (5, 2)))]

    with np.errstate(all="ignore"):
        z, state = newton(on_host, starts, box)
    np.testing.assert_allclose(z, traced[0], rtol=1e-10)
    np.testing.assert_array_equal(state.iter_num, traced[1].iter_num)
