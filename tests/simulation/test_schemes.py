"""Random censoring, censoring at a quantile, adaptive withdrawals, monitoring and generators."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import masked_reliability as mr

SINGLE, PAIR, THETA = mr.single("exponential"), mr.series("weibull", 2), [1.5, 100.0, 0.8, 200.0]


def test_random_censoring_competes_with_failure_from_the_age_at_entry():
    scheme = mr.observe.random_censor("weibull", [2.0, 1.0])
    for entry in (None, 0.7):
        data, age = mr.simulate(SINGLE, [1], 20000, seed=1, observe=scheme, entry=entry), entry or 0

        def watched(t, age=age):
            return np.exp(-(t - age) - (t**2 - age**2))

        assert stats.kstest(data.t, lambda t: 1 - watched(t)).pvalue > 0.01
        failing = integrate.quad(watched, age, np.inf)[0]
        assert stats.binomtest(int(data.omega.sum()), 20000, failing).pvalue > 0.01


@pytest.mark.parametrize(("shape", "scale"), [(1, 0.5), (30, 0.4), (0.5, 1e-3)])
def test_the_information_under_random_censoring_is_the_chance_of_failing(shape, scale):
    scheme = mr.observe.random_censor("weibull", [shape, scale])
    lives = stats.weibull_min(shape, scale=scale)
    failing = lives.expect(lambda c: -np.expm1(-2 * c), ub=lives.isf(1e-15), epsabs=1e-13)
    found = mr.expected_information(SINGLE, [2.0], observe=scheme)
    np.testing.assert_allclose(found, [[failing / 4]], rtol=1e-6)


def test_censoring_at_a_quantile_stops_where_the_true_system_reaches_it():
    tau = optimize.brentq(lambda t: (t / 100) ** 1.5 + (t / 200) ** 0.8 + np.log(0.2), 1, 1e3)
    scheme = mr.observe.right_censor(quantile=0.8)
    data = mr.simulate(PAIR, THETA, 50, seed=0, observe=scheme)
    same = mr.simulate(PAIR, THETA, 50, seed=0, observe=mr.observe.right_censor(tau))
    np.testing.assert_allclose(data.t, same.t, rtol=1e-11)
    found = mr.expected_information(SINGLE, [2.0], observe=scheme)
    np.testing.assert_allclose(found, [[0.8 / 4]], rtol=1e-9)

    model, x = mr.single("exponential", covariates=["x"], effect="ph"), np.arange(50) % 2
    tau = mr.simulate(
        model, [1, np.log(3)], 50, seed=0, observe=scheme, covariates={"x": x}
    ).t.max()
    np.testing.assert_allclose((np.exp(-tau) + np.exp(-3 * tau)) / 2, 0.2, rtol=1e-10)
    with pytest.raises(ValueError, match=r"no 0\.8 quantile"):
        mr.simulate(mr.single("limited_weibull"), [1, 1, 0.5], 9, seed=0, observe=scheme)


def test_adaptive_withdrawals_stop_at_the_age_and_keep_exponential_spacings():
    removals = np.array([3, 0, 2, 4, 1, 0, 3])
    scheme = mr.observe.progressive(removals, adapt=0.1)
    draw = jax.vmap(lambda key: mr.simulate(SINGLE, [2.0], 20, seed=key, observe=scheme))
    data = jax.device_get(jax.jit(draw)(jax.random.split(jax.random.key(0), 3000)))
    times = np.sort(data.t[data.omega == 1].reshape(-1, 7))
    withdrawn = ((data.t[:, None] == times[..., None]) & (data.omega == 0)[:, None]).sum(2)
    assert (withdrawn[:, :-1] == removals[None, :-1] * (times[:, :-1] <= 0.1)).all()
    assert (withdrawn.sum(1) == 13).all()
    assert len(np.unique(withdrawn[:, -1])) > 3
    assert stats.kstest(2 * 2.0 * data.t.sum(1), "chi2", (14,)).pvalue > 0.01
    with pytest.raises(ValueError, match="monte_carlo"):
        mr.expected_information(SINGLE, [2.0], observe=scheme)


def test_monitored_components_give_their_own_lives():
    model = mr.parallel("exponential", 2)
    data = mr.simulate(model, [1.0, 3.0], 3000, seed=0, inspect=0)
    assert (data.after == data.by).all()
    assert (data.by.max(1) == data.t).all()
    assert stats.kstest((data.by * np.array([[1, 3]])).ravel(), "expon").pvalue > 0.01
    with pytest.raises(ValueError, match="inspect=0"):
        mr.expected_information(model, [1.0, 3.0], inspect=0)


def censored_lives(rate):
    def generate(key, n):
        t, end = jax.random.exponential(key, (2, n)) / rate
        return mr.Data.from_arrays(jnp.minimum(t, end), jnp.where(t < end, 1, 0))

    return generate


def test_a_study_fits_what_a_generator_draws_and_knows_it_again(tmp_path):
    def run(rate, reps):
        options = {"generate": censored_lives(rate), "checkpoint": tmp_path / "run"}
        return mr.monte_carlo(SINGLE, [2.0], 30, reps, seed=4, **options)

    run(2.0, 8).save(tmp_path / "study")
    study = mr.load(tmp_path / "study")
    with jax.enable_x64() if hasattr(jax, "enable_x64") else jax.experimental.enable_x64():
        data = jax.device_get(censored_lives(2.0)(jax.random.fold_in(jax.random.key(4), 7), 30))
    np.testing.assert_allclose(study.estimates[7], data.omega.sum() / data.t.sum(), rtol=1e-7)
    assert "generate" in repr(study)
    np.testing.assert_array_equal(run(2.0, 8).estimates, study.estimates)
    with pytest.raises(ValueError, match="generate changed"):
        run(2.001, 8)


def test_a_faulty_generator_is_refused_before_the_study():
    def lives(key, n):
        return jax.random.normal(key, (n,)) + 3

    for generate, error, message in [
        (lives, TypeError, "from_arrays"),
        (lambda key, n: mr.Data.from_arrays(lives(key, n)), mr.DataError, "invalid rows"),
        (lambda key, n: mr.Data.from_arrays(np.asarray(lives(key, n))), TypeError, "pure JAX"),
        (lambda key, n: mr.Data.from_arrays(np.ones(n)), ValueError, "same data for every key"),
    ]:
        with pytest.raises(error, match=message):
            mr.monte_carlo(SINGLE, [2.0], 30, 8, seed=0, generate=generate)
    with pytest.raises(ValueError, match="masking= would have no effect"):
        mr.monte_carlo(SINGLE, [2.0], 30, 8, seed=0, generate=lives, masking=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "design",
    [
        {"observe": mr.observe.random_censor("exponential", [0.5])},
        {"observe": mr.observe.right_censor(quantile=0.7), "inspect": 0},
        {"observe": mr.observe.progressive([2] * 20, adapt=0.3)},
    ],
    ids=["random", "monitored", "adaptive"],
)
def test_a_replication_is_the_fit_of_its_sample(design, tmp_path):
    model, options = mr.parallel("exponential", 2), {"seed": 2, "checkpoint": tmp_path / "run"}
    study = mr.monte_carlo(model, [1.0, 3.0], 60, 4, **options, **design)
    data = mr.simulate(
        model, [1.0, 3.0], 60, seed=jax.random.fold_in(jax.random.key(2), 3), **design
    )
    np.testing.assert_allclose(study.estimates[3], mr.fit(model, data).params, rtol=1e-6)
    again = mr.monte_carlo(model, [1.0, 3.0], 60, 4, **options, **design)
    np.testing.assert_array_equal(again.estimates, study.estimates)


def test_random_censoring_informs_on_units_that_never_fail():
    # With the censoring so late, a unit shows whether it can fail, and if so its life.
    scheme = mr.observe.random_censor("weibull", [8, 1e4])
    found = mr.expected_information(mr.single("limited_exponential"), [2.0, 0.3], observe=scheme)
    np.testing.assert_allclose(found, np.diag([0.3 / 4, 1 / (0.3 * 0.7)]), rtol=1e-6, atol=1e-8)
