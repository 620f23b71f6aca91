"""What a prior states, what is refused, and the posterior's mode."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy

import masked_reliability as mr

WEIBULL, EXPONENTIAL = mr.single("weibull"), mr.single("exponential")
TIMES = np.array([31.0, 48, 77, 90, 90, 90, 90])
DATA = mr.Data.from_arrays(TIMES, ["exact"] * 3 + ["right"] * 4)
B10, RANGE = mr.quantity.quantile(0.1), mr.between(1, 3)


def test_the_mode_and_its_errors_are_those_on_the_flat_scales():
    def loss(logs):
        shape, scale = np.exp(logs)
        law, z = scipy.stats.weibull_min(shape, scale=scale), scipy.stats.norm.ppf(0.995)
        total = law.logpdf(TIMES[:3]).sum() + law.logsf(TIMES[3:]).sum()
        for value, low, high in ((shape, 1, 3), (law.ppf(0.1), 10, 40)):
            centre, sd = np.log(low * high) / 2, np.log(high / low) / (2 * z)
            total += scipy.stats.norm.logpdf(np.log(value), centre, sd)
        return -total

    best = scipy.optimize.minimize(loss, [0.5, 4.5], method="Nelder-Mead", tol=1e-12).x
    steps = 1e-4 * np.eye(2)
    hessian = [
        [sum(a * b * loss(best + a * u + b * v) for a in (1, -1) for b in (1, -1)) for u in steps]
        for v in steps
    ]
    se = np.sqrt(np.diag(np.linalg.inv(np.array(hessian) / 4e-8)))
    fit = mr.fit(WEIBULL, DATA, prior={"shape": RANGE, B10: mr.between(10, 40)}, estimator="map")
    np.testing.assert_allclose(fit.params, np.exp(best), 1e-6)
    limits = np.exp(best[:, None] + se[:, None] * scipy.stats.norm.ppf([0.025, 0.975]))
    np.testing.assert_allclose(fit.confint(), limits, 1e-4)
    np.testing.assert_allclose(fit.confint(method="credible"), limits, 1e-4)
    lower, upper = fit.confint(method="hpd").loc["scale"]
    laplace = scipy.stats.lognorm(se[1], scale=np.exp(best[1]))
    assert laplace.pdf(lower) == pytest.approx(laplace.pdf(upper), rel=0.02)
    assert not hasattr(fit, "draws")


@pytest.mark.parametrize(
    "prior", [{"rate": dist.Gamma(2.0, 50.0)}, lambda theta: jnp.log(theta[0]) - 50 * theta[0]]
)
def test_a_density_of_natural_values_gets_its_jacobian(prior):
    fit = mr.fit(EXPONENTIAL, DATA, prior=prior, estimator="map")
    assert fit.params["rate"] == pytest.approx((2 + 3) / (50 + TIMES.sum()), rel=1e-7)


def test_a_flat_prior_has_the_maximum_likelihood_estimate_as_its_mode():
    fit = mr.fit(WEIBULL, DATA, prior={}, estimator="map")
    np.testing.assert_allclose(fit.summary(), mr.fit(WEIBULL, DATA).summary(), 1e-5)
    assert mr.fit(WEIBULL, DATA, prior={}, draws=100).estimator == "posterior-median"


@pytest.mark.slow
def test_solve_finds_the_mode_and_follows_the_data():
    def rate(t):
        prior = {"rate": dist.Gamma(2.0, 50.0)}
        return mr.solve(EXPONENTIAL, mr.Data.from_arrays(t), prior=prior, estimator="map").theta[0]

    times = jnp.array([10.0, 40.0])
    value, slopes = jax.value_and_grad(rate)(times)
    np.testing.assert_allclose([value, *slopes], [4 / 100, -4 / 100**2, -4 / 100**2], 1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"prior": {"shap": RANGE}}, "Did you mean 'shape'"),
        ({"prior": {"shape": mr.between(0, 3)}}, "outside the range of shape"),
        ({"prior": {"shape": dist.Uniform(-2.0, -1.0)}}, "outside the range of shape"),
        ({"prior": {"shape": RANGE}, "bounds": {"shape": (4, 5)}}, "4 to 5 in this fit"),
        ({"prior": {"shape": RANGE}, "fixed": {"shape": 2}}, "shape is fixed"),
        ({"prior": {B10: RANGE}, "fixed": {"shape": 2, "scale": 9}}, "is fixed"),
        ({"prior": {B10: mr.between(-1, 3)}}, "it is positive"),
        ({"prior": {mr.quantity.mean(): RANGE}}, "a parameter's name or a B-life"),
        ({"prior": {mr.quantity.quantile(0.1, "seal"): RANGE}}, "Unknown component"),
        ({"prior": {"shape": (1, 3)}}, "must be mr.between"),
        ({"prior": {"shape": scipy.stats.gamma(2)}}, "log_prob"),
        ({"prior": {"shape": dist.Normal(jnp.zeros(2))}}, "one real number"),
        ({"prior": RANGE}, "prior maps names to laws"),
        ({"prior": lambda theta: -theta}, "one real number"),
        ({"prior": lambda theta: 0.0 if theta[0] > 1 else -1.0}, "JAX cannot trace"),
        ({"prior": {}, "estimator": "mle"}, "takes no prior"),
        ({"prior": {}, "draws": 3}, "too few"),
        ({"estimator": "map"}, "needs a prior"),
        ({"draws": 100}, "needs a prior"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        mr.fit(WEIBULL, DATA, **options)


def test_other_refusals():
    for ends in ((3, 1), (1, 1), (1, np.inf), ("1", 2), (None, 2)):
        with pytest.raises(ValueError, match="two finite numbers"):
            mr.between(*ends)
    with pytest.raises(ValueError, match="estimator='map'"):
        mr.solve(WEIBULL, DATA, prior={})
    with pytest.raises(ValueError, match="Fit with prior="):
        mr.fit(WEIBULL, DATA).confint(method="hpd")
