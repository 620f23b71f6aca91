import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import differences

import masked_reliability as mr

BY_HAZARD = mr.family("by_hazard", ["k", "s"], hazard=lambda t, k, s: k / s * (t / s) ** (k - 1))
BY_CUMULATIVE = mr.family(
    "by_cumulative", ["k", "s"], cumulative_hazard=lambda t, k, s: (t / s) ** k
)
WEIBULL = mr.single("weibull")


@pytest.mark.parametrize(
    "law", [BY_HAZARD, pytest.param(BY_CUMULATIVE, marks=pytest.mark.slow)], ids=repr
)
def test_custom_weibull_gives_the_built_in_fit(law):
    for shape, scale in [(0.3, 50), (1, 1e-4), (2.5, 3e4), (9, 100)]:
        inspected = mr.observe.periodic(scale / 4, 1.5 * scale)
        scheme = mr.observe.mixture([mr.observe.right_censor(1.2 * scale), inspected], [2, 1])
        data = mr.simulate(WEIBULL, [shape, scale], 200, seed=0, observe=scheme)
        custom, built_in = mr.fit(mr.single(law), data), mr.fit(WEIBULL, data)
        np.testing.assert_allclose(custom.params, built_in.params, rtol=1e-6)
        np.testing.assert_allclose(custom.se, built_in.se, rtol=1e-4)
        assert custom.loglik == pytest.approx(built_in.loglik, abs=1e-6)


def test_inversion_is_differentiable():
    theta = np.array([0.6, 20.0])
    found, expected = (
        jax.value_and_grad(m.quantile)(theta, 0.1) for m in (mr.single(BY_HAZARD), WEIBULL)
    )
    np.testing.assert_allclose(np.hstack(found), np.hstack(expected), rtol=1e-8)


@pytest.mark.slow
def test_bathtub_needs_no_starting_values():
    law = mr.family(
        "bathtub", ["a", "b", "c", "k"], hazard=lambda t, a, b, c, k: a * jnp.exp(-b * t) + c * t**k
    )
    model, theta = mr.single(law), np.array([0.02, 0.1, 1e-8, 3.0])
    fit = mr.fit(model, mr.simulate(model, theta, 1000, seed=0))
    assert fit.converged
    assert (np.abs(np.log(fit.params / theta)) < 4 * fit.se / fit.params).all()


def test_hand_derived_derivative_is_used():
    calls = []

    @jax.custom_jvp
    def cumulative(t, a):
        return a * t**2

    @cumulative.defjvp
    def _(primals, tangents):
        calls.append(1)
        (t, a), (dt, da) = primals, tangents
        return cumulative(t, a), 2 * a * t * dt + t**2 * da

    t = np.array([1.0, 2.0, 4.0])
    law = mr.family("rayleigh", ["a"], cumulative_hazard=cumulative)
    calls.clear()
    fit = mr.fit(mr.single(law), mr.Data.from_arrays(t))
    assert calls
    assert fit.params["a"] == pytest.approx(3 / (t @ t))
    assert fit.se["a"] == pytest.approx(fit.params["a"] / math.sqrt(3))


def test_custom_family_in_a_masked_system():
    model, theta = mr.parallel([BY_CUMULATIVE, "exponential"]), np.array([2.0, 1.0, 1.5])
    data = mr.simulate(model, theta, 50, seed=0, masking=0.3, observe=mr.observe.periodic(0.5, 2))
    twin = mr.parallel(["weibull", "exponential"])
    slope = differences(lambda x: twin.loglik(x, data), theta)
    np.testing.assert_allclose(model.score(theta, data), slope, rtol=1e-6)
    assert pickle.loads(pickle.dumps(model)) == model


@pytest.mark.parametrize(
    ("hazard", "error", "message"),
    [
        (lambda t, a: a * np.exp(t), TypeError, "not traceable"),
        (lambda t, a: a * math.exp(t), TypeError, "not traceable"),
        (lambda t, a: a if t > 1 else 2 * a, TypeError, "not traceable"),
        (lambda t: t, TypeError, r"f\(t, a\)"),
        (lambda t, a: -a * t, ValueError, "negative hazard"),
    ],
)
def test_bad_hazards_are_refused(hazard, error, message):
    with pytest.raises(error, match=message):
        mr.family("bad", ["a"], hazard=hazard)


def test_hazard_that_turns_negative_within_the_data():
    law = mr.family("falling", ["a"], hazard=lambda t, a: a * (5 - t))
    with pytest.raises(ValueError, match="negative hazard"):
        mr.fit(mr.single(law), mr.Data.from_arrays([1, 2, 8], [1, 1, 0]))


def test_rough_hazard_is_not_reported_as_converged():
    law = mr.family("step", ["a", "b"], hazard=lambda t, a, b: jnp.where(t < 1, a, b))
    with pytest.warns(mr.FitWarning, match="too rough"):
        assert mr.fit(mr.single(law), mr.Data.from_arrays([0.2, 0.7, 1.4, 2, 3])).status == "failed"
