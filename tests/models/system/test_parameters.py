"""What every parameter block promises, on systems that hold each kind."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import masked_reliability as mr
from masked_reliability.fitting.coordinates import Coordinates, in_z, relabel, rescaled
from masked_reliability.models.model import system_of

MODELS = [
    mr.series(["weibull", "lognormal", "weibull"], shared="shape", covariates="load"),
    mr.mixture("weibull", 3, covariates="load", effect="ph"),
    mr.parallel("gompertz", 3, masking=mr.masking.by_set([[0, 1], [0, 1, 2]])),
]


def point(system):
    return np.random.default_rng(0).uniform(0.2, 0.7, system.size)


@pytest.mark.parametrize("closed", [False, True])
@pytest.mark.parametrize("model", MODELS, ids=str)
def test_the_map_has_an_inverse(model, closed):
    system = system_of(model)
    theta = system.constrain(point(system), closed)
    np.testing.assert_allclose(system.unconstrain(theta, closed), point(system), 1e-10)


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_the_chain_rule_is_that_of_autodiff(model):
    system = system_of(model)
    z, typical = point(system), np.where(system.transform.linear, 0.5, 1)
    typical[system.chances] = 1
    coordinates = Coordinates(None, None, typical, None, None, np.arange(system.m))
    table = coordinates.table(system, z[None])
    weights = np.linspace(1, 2, table.value.size)

    def total(z):
        return weights @ jnp.concatenate(system.table(system.constrain(z * typical, True))) ** 2 / 2

    _, gradient, hessian = in_z(table, 0, weights * table.value, np.diag(weights)[None])
    np.testing.assert_allclose(gradient[0], jax.jit(jax.grad(total))(z), 1e-10, 1e-12)
    expected = jax.jit(jax.hessian(total))(z)  # The chances' mixed derivatives are left out.
    np.testing.assert_allclose(np.diag(hessian[0]), np.diag(expected), 1e-10)


@pytest.mark.parametrize("model", MODELS[:2], ids=str)
def test_a_change_of_unit_and_order_keeps_the_law(model):
    system = system_of(model)
    theta = np.asarray(model.constrain(point(system)))
    moved = rescaled(system, theta, np.log(3), np.array([2.0]))
    moved = relabel(system, moved, np.array([2, 1, 0]))
    expected = model.cause_density(theta, 0.8, covariates={"load": 0.5})
    found = 3 * model.cause_density(moved, 2.4, covariates={"load": 2.5})
    np.testing.assert_allclose(found[::-1], expected, 1e-10)
