import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fitter import expansion
from oracles import differences

import masked_reliability as mr

BY_HAZARD = mr.family("by_hazard", ["k", "s"], hazard=lambda t, k, s: k / s * (t / s) ** (k - 1))
BY_CUMULATIVE = mr.family(
    "by_cumulative", ["k", "s"], cumulative_hazard=lambda t, k, s: (t / s) ** k
)
WEIBULL = mr.single("weibull")


@pytest.mark.parametrize(
    "law", [BY_CUMULATIVE, pytest.param(BY_HAZARD, marks=pytest.mark.slow)], ids=repr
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


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_hazard_that_turns_negative_within_the_data():
    law = mr.family("falling", ["a"], hazard=lambda t, a: a * (5 - t))
    with pytest.raises(ValueError, match="negative hazard"):
        mr.fit(mr.single(law), mr.Data.from_arrays([1, 2, 8], [1, 1, 0]))


def test_rough_hazard_is_not_reported_as_converged():
    law = mr.family("step", ["a", "b"], hazard=lambda t, a, b: jnp.where(t < 1, a, b))
    with pytest.warns(mr.FitWarning, match="too rough"):
        assert mr.fit(mr.single(law), mr.Data.from_arrays([0.2, 0.7, 1.4, 2, 3])).status == "failed"


def stepped(t, a, b):
    return a * jnp.minimum(t, 5) + b * jnp.maximum(t - 5, 0)


def steps(t, a, b):
    return jnp.where(t <= 5, a, b)


@pytest.mark.parametrize(
    "given",
    [
        {"cumulative_hazard": stepped},
        pytest.param({"cumulative_hazard": stepped, "hazard": steps}, marks=pytest.mark.slow),
        pytest.param({"hazard": steps, "breaks": [5]}, marks=pytest.mark.slow),
    ],
    ids=" and ".join,
)
def test_the_hazard_at_a_step_is_its_value_just_before(given):
    data = mr.Data.from_arrays([1, 2, 5, 5, 5, 9, 14, 20, 30, 30], [1] * 8 + [0] * 2)
    fit = mr.fit(mr.single(mr.family("steps", ["a", "b"], **given)), data)
    np.testing.assert_allclose(fit.params, [5 / 43, 3 / 78], rtol=1e-9)
    np.testing.assert_allclose(fit.model.hazard([1.0, 2.0], [5, 5 + 1e-9]), [1, 2])


@pytest.mark.slow
def test_windows_are_cut_at_breaks():
    model = mr.series([mr.family("steps", ["a", "b"], hazard=steps, breaks=[5]), "exponential"])
    data = mr.Data.from_arrays([2.0], "interval", t_upper=[9.0], candidates=[[1, 0]])
    early, late = np.exp(-0.4 * 2) - np.exp(-0.4 * 5), np.exp(-0.4 * 5) * -np.expm1(-0.5 * 4)
    expected = np.log(early / 4 + late * 2 / 5)
    assert model.loglik([0.1, 0.2, 0.3], data) == pytest.approx(expected, rel=1e-10)
    assert expansion(model, np.array([0.1, 0.2, 0.3]), data)[0] == pytest.approx(
        expected, rel=1e-10
    )


def test_limits_at_zero_and_infinity():
    def single(**curve):
        return mr.single(mr.family("law", ["a", "b"], bounds={"b": (None, None)}, **curve))

    ends = np.array([0, 1e9, np.inf])
    np.testing.assert_allclose(
        single(cumulative_hazard=lambda t, a, b: a * t).hazard([3.0, 0], ends), 3
    )
    for dying in (
        single(cumulative_hazard=lambda t, a, b: a * jnp.expm1(b * t) / b),
        single(hazard=lambda t, a, b: a * jnp.exp(b * t)),
    ):
        np.testing.assert_allclose(
            dying.survival([0.07, -0.05], ends), np.exp([0, -1.4, -1.4]), 1e-8
        )
    hazards = [WEIBULL.hazard([shape, 2.0], ends[::2]) for shape in (0.99, 1, 1.01, 3)]
    np.testing.assert_allclose(hazards, [[np.inf, 0], [0.5, 0.5], [0, np.inf], [0, np.inf]])
    assert mr.parallel("exponential", 2).hazard([2.0, 1.0], np.inf) == pytest.approx(1)


@pytest.mark.parametrize("shape", [0.2, 1.0, 12.0])
def test_a_hazard_integrated_once_for_all_rows(shape):
    t = np.random.default_rng(0).weibull(shape, 200)
    data, theta = (
        mr.Data.from_arrays([*t, 1e-12 * t.min()], np.arange(201) % 2),
        np.array([shape, 1.1]),
    )
    for ours, exact in zip(
        *(expansion(m, theta, data) for m in (mr.single(BY_HAZARD), WEIBULL)), strict=True
    ):
        np.testing.assert_allclose(ours, exact, rtol=1e-8)


def test_a_hazard_may_close_over_a_traced_value():
    data = mr.Data.from_arrays([1.0, 3.0])

    def model(power):
        return mr.single(mr.family("held", ["a"], cumulative_hazard=lambda t, a: a * t**power))

    slope = jax.jit(jax.grad(lambda power: model(power).loglik([0.5], data)))(2.0)
    assert slope == pytest.approx(1 + np.log(3) - 4.5 * np.log(3))
    with pytest.raises(TypeError, match=r"closes over a traced value.*Make it a parameter"):
        jax.jit(lambda power: mr.solve(model(power), data).theta)(2.0)


@pytest.mark.slow
def test_a_falling_hazard_in_windows_from_zero():
    law = mr.family("power", ["k", "s"], hazard=lambda t, k, s: k / s * (t / s) ** (k - 1))
    data = mr.Data.from_arrays([20, 90], ["left", "left"], candidates=[[1, 0], [1, 1]])
    for shape in (0.2, 0.5, 0.7):
        theta = np.array([shape, 150, 2, 100])
        both = (expansion(mr.series(family, 2), theta, data) for family in (law, "weibull"))
        for ours, exact in zip(*both, strict=True):
            np.testing.assert_allclose(ours, exact, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("given", ["hazard", "cumulative_hazard"])
def test_a_curve_with_a_custom_vjp_fits_as_the_weibull_does(given):
    @jax.custom_vjp
    def exp(x):
        return jnp.exp(x)

    exp.defvjp(lambda x: (exp(x),) * 2, lambda value, cotangent: (value * cotangent,))

    def curve(t, shape, scale):
        return exp(shape * jnp.log(t / scale)) * (shape / t if given == "hazard" else 1)

    data = mr.Data.from_arrays([3, 5, 8, 9, 14, 20], [1, 1, 1, 1, 1, 0])
    fit = mr.fit(mr.single(mr.family("reverse", ["shape", "scale"], **{given: curve})), data)
    np.testing.assert_allclose(fit.summary(), mr.fit(mr.single("weibull"), data).summary(), 1e-6)
