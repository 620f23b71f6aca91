"""Each solver alone, on objectives that have nothing to do with lifetimes."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from masked_reliability.likelihood.jets import expand
from masked_reliability.solvers.methods import least_squares, minimise, newton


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
