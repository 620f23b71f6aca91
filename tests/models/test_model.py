"""A theta for each row, and the Jacobian of the map from free numbers."""

import jax
import numpy as np
import pytest

import masked_reliability as mr

MODEL = mr.series("exponential", m=2, covariates=["load"], shared="beta_load")
THETA = np.array([[0.5, 1.0, 3.0], [0.0, 2.0, 0.5], [-1.0, 0.1, 0.2]])
LOAD, T = np.array([1.0, 2.0, 0.5]), np.array([0.3, 0.4, 2.0])
RATES = THETA[:, 1:] * np.exp(-THETA[:, :1] * LOAD[:, None])


def test_curves_take_a_theta_for_each_row():
    x, total = {"load": LOAD}, RATES.sum(1)
    np.testing.assert_allclose(MODEL.survival(THETA, T, covariates=x), np.exp(-total * T))
    np.testing.assert_allclose(MODEL.component_hazard(THETA, T, covariates=x), RATES)
    np.testing.assert_allclose(MODEL.outlives(THETA, 0, 1, covariates=x), RATES[:, 1] / total)
    crossed = MODEL.cdf(THETA[:, None], T[:2], covariates={"load": LOAD[:, None]})
    np.testing.assert_allclose(crossed, 1 - np.exp(-np.outer(total, T[:2])))
    with pytest.raises(ValueError, match="do not broadcast"):
        MODEL.cdf(THETA, T[:2], covariates=x)


def test_the_likelihood_takes_a_theta_for_each_row():
    model, rates = mr.single("exponential"), RATES[:, :1]
    data = mr.Data.from_arrays(T)
    assert model.loglik(rates, data) == pytest.approx((np.log(rates[:, 0]) - rates[:, 0] * T).sum())
    np.testing.assert_allclose(model.score(rates, data), 1 / rates - T[:, None])
    np.testing.assert_allclose(model.hessian(rates, data), -1 / rates[..., None] ** 2)


def test_each_unit_is_simulated_at_its_own_theta():
    model = mr.parallel("exponential", 2, masking=mr.masking.bernoulli(), copula=mr.copula.gumbel())
    both, odd = np.array([[1, 2, 0.1, 0.9, 0.0], [5, 1, 0.8, 0.3, 0.7]]), np.arange(40) % 2
    mixed = mr.simulate(model, both[odd], 40, seed=3)
    for i, theta in enumerate(both):
        same = mr.simulate(model, theta, 40, seed=3)
        np.testing.assert_allclose(mixed.t[odd == i], same.t[odd == i], 1e-12)
        assert (mixed.candidates[odd == i] == same.candidates[odd == i]).all()
    with pytest.raises(ValueError, match="or 41 rows of them"):
        mr.simulate(model, both[odd], 41, seed=3)
    with pytest.raises(ValueError, match="rate_1 = -1"):
        mr.simulate(model, both * [[-1], [1]], 2, seed=3)


@pytest.mark.parametrize(
    "model",
    [
        mr.mixture(["limited_weibull", "lognormal", "weibull3"]),
        mr.series(
            "exponential",
            3,
            masking=mr.masking.by_set([[0, 1], [0, 1, 2]]),
            copula=mr.copula.clayton(),
        ),
    ],
    ids=repr,
)
def test_the_log_jacobian_is_that_of_constrain(model):
    z = np.random.default_rng(0).normal(size=(2, len(model.param_names)))
    jacobians = jax.jit(jax.vmap(jax.jacfwd(model.constrain)))(z)
    np.testing.assert_allclose(jax.jit(model.log_jacobian)(z), np.linalg.slogdet(jacobians)[1])
