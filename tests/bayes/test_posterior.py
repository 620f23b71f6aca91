"""Draws from posteriors, against closed forms, quadrature and simulation-based calibration."""

import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy
from click.testing import CliRunner
from matplotlib import pyplot

import masked_reliability as mr
from masked_reliability.bayes import chains, importance, posterior, summaries
from masked_reliability.cli import main

WEIBULL, EXPONENTIAL = mr.single("weibull"), mr.single("exponential")
SERIES, RATES = mr.series("weibull", 2), mr.series("exponential", 2)
SHAPE, B10 = {"shape": mr.between(1.5, 3)}, mr.quantity.quantile(0.1)
FEW = mr.Data.from_arrays([31.0, 48, 77, 90], ["exact"] * 3 + ["right"], count=[1, 1, 1, 40])
EXPOSURE = 31 + 48 + 77 + 90 * 40
GAMMA, CONJUGATE = (
    {"rate": dist.Gamma(2.0, 500.0)},
    scipy.stats.gamma(5, scale=1 / (500 + EXPOSURE)),
)
TAILS = np.array([0.5, 0.025, 0.975])


def assert_quantiles(probabilities, draws=3000):
    """Hold the true probabilities below a median and its limits to four Monte Carlo errors."""
    errors = (np.ravel(probabilities) - TAILS) / np.sqrt(TAILS * (1 - TAILS) / draws)
    assert np.abs(errors).max() < 4, probabilities


@pytest.fixture(scope="module")
def conjugate():
    return mr.fit(EXPONENTIAL, FEW, prior=GAMMA)


@pytest.fixture
def only_chains(monkeypatch):
    monkeypatch.setattr(posterior, "importance_sample", lambda *arguments: None)


def test_every_summary_of_a_conjugate_posterior(conjugate):
    fit, rates = conjugate, conjugate.draws["rate"]
    assert (fit.status, len(rates), fit.confint().attrs["method"]) == (
        "converged",
        4000,
        "credible",
    )
    assert_quantiles(CONJUGATE.cdf(fit.summary().drop(columns="se")))
    assert_quantiles(CONJUGATE.sf(1 / fit.mean()))
    assert fit.se["rate"] == pytest.approx(CONJUGATE.std(), rel=0.06)
    assert fit.params["rate"] == pytest.approx(rates.median())
    np.testing.assert_allclose(fit.survival(200).iloc[0], np.quantile(np.exp(-200 * rates), TAILS))
    np.testing.assert_allclose(fit.derive(jnp.log).iloc[0], np.quantile(np.log(rates), TAILS))
    one_sided = fit.confint(0.9, "hpd", side="upper").loc["rate"]
    assert one_sided.tolist() == pytest.approx([0, rates.quantile(0.9)])

    shortest = scipy.optimize.minimize_scalar(
        lambda a: CONJUGATE.ppf(a + 0.95) - CONJUGATE.ppf(a), bounds=(0, 0.05)
    )
    lower, upper = fit.confint(method="hpd").loc["rate"]
    assert upper - lower == pytest.approx(shortest.fun, rel=0.05)
    assert CONJUGATE.cdf(lower) == pytest.approx(shortest.x, abs=0.008)

    by_mean = mr.fit(EXPONENTIAL, FEW, prior=GAMMA, estimator="posterior-mean")
    assert by_mean.params["rate"] == pytest.approx(rates.mean())
    assert by_mean.mean().iloc[0, 0] == pytest.approx((1 / rates).mean())


def test_a_forecast_is_the_posterior_predictive(conjugate):
    chances = -np.expm1(-300 * CONJUGATE.ppf((np.arange(2000) + 0.5) / 2000))
    law = scipy.stats.binom.cdf(np.arange(41)[:, None], 40, chances).mean(1)
    found = conjugate.forecast(300).loc["system"]
    assert found["expected"] == pytest.approx(40 * chances.mean(), rel=0.02)
    np.testing.assert_allclose(found[1:], np.searchsorted(law, TAILS[1:]), atol=1)


def test_without_failures_a_prior_still_gives_two_limits():
    fit = mr.fit(EXPONENTIAL, mr.Data.from_arrays([900.0], "right"), prior=GAMMA)
    assert_quantiles(scipy.stats.gamma.cdf(fit.hazard(1), 2, scale=1 / 1400))


def test_moments_that_do_not_exist_are_warned_of():
    data = mr.Data.from_arrays([5.0, 7, 9, 9], ["exact"] * 2 + ["right"] * 2)
    fit = mr.fit(WEIBULL, data, prior={})
    assert np.isfinite(fit.confint()).all(axis=None)
    with pytest.warns(mr.FitWarning, match="standard deviation of scale"):
        fit.summary()
    with pytest.warns(mr.FitWarning, match="decide the posterior mean of scale"):
        mr.fit(WEIBULL, data, prior={}, estimator="posterior-mean")


@pytest.mark.parametrize("by_chains", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_funnel_of_a_weibull_law_with_few_failures(by_chains, request):
    if by_chains:
        request.getfixturevalue("only_chains")
    # Given the shape k, scale^-k is gamma with the number of failures as shape and rate Σ t^k.
    shapes = np.exp(np.linspace(-9, 3, 3000))
    sums = FEW.count @ FEW.t[:, None] ** shapes
    logs = np.log(shapes**2 / sums**3) + shapes * np.log(31 * 48 * 77)
    # Under a flat prior, chains reach scales that overflow, and rightly report divergences.
    prior, draws = ({"shape": mr.between(0.2, 5)}, 4000) if by_chains else ({}, 16_000)
    mass = scipy.special.softmax(logs - by_chains * (2.5758 * np.log(shapes) / np.log(5)) ** 2 / 2)
    fit = mr.fit(WEIBULL, FEW, prior=prior, draws=draws)
    assert ("NUTS" in fit.message) == by_chains
    shape, scale = fit.draws.quantile(TAILS).to_numpy().T
    assert_quantiles(np.interp(shape, shapes, mass.cumsum()), draws / 2)
    assert_quantiles(scipy.special.gammaincc(3, sums / scale[:, None] ** shapes) @ mass, draws / 2)


def test_the_bearing_cage_by_quadrature(shared):
    data = mr.read_data(shared / "reference/field/bearing_cage.csv")
    fit = mr.fit(WEIBULL, data, prior=SHAPE, draws=100_000)
    np.testing.assert_allclose(fit.draws["shape"].quantile(TAILS), [2.074, 1.624, 2.641], 0.005)
    np.testing.assert_allclose(fit.quantile(0.1).iloc[0], [3915, 2546, 7366], 0.015)
    np.testing.assert_allclose(fit.survival(8000).iloc[0], [0.630, 0.162, 0.886], atol=0.006)
    fit = mr.fit(WEIBULL, data, prior=SHAPE | {B10: mr.between(1000, 5000)}, draws=100_000)
    np.testing.assert_allclose(fit.draws["shape"].quantile(TAILS), [2.223, 1.786, 2.770], 0.005)
    np.testing.assert_allclose(fit.quantile(0.1).iloc[0], [3172, 2344, 4591], 0.008)


def test_a_seed_gives_its_draws_in_any_unit_of_time():
    first, again, other = (mr.fit(WEIBULL, FEW, prior=SHAPE, draws=501, seed=s) for s in (1, 1, 2))
    pd.testing.assert_frame_equal(first.draws, again.draws, check_exact=True)
    assert not np.isin(first.draws, other.draws).any()
    seconds = mr.Data.from_arrays(3600 * FEW.t, FEW.omega, count=FEW.count)
    scaled = mr.fit(WEIBULL, seconds, prior=SHAPE, draws=501, seed=1)
    np.testing.assert_allclose(scaled.draws, first.draws * [1, 3600], 1e-5)


@pytest.mark.slow
def test_a_bounded_support_and_a_fixed_parameter():
    fit = mr.fit(WEIBULL, FEW, prior={"scale": dist.Uniform(900.0, 2000.0)}, fixed={"shape": 1})
    law = scipy.stats.invgamma(2, scale=EXPOSURE)
    below = law.cdf(fit.draws["scale"].quantile(TAILS))
    assert_quantiles((below - law.cdf(900)) / (law.cdf(2000) - law.cdf(900)))
    assert fit.summary().loc["shape"].tolist() == [1, 0, 1, 1]
    assert list(fit.to_arviz().posterior.data_vars) == ["scale"]


class TwoPeaks:
    def log_prob(self, rate):
        centres = np.log([3e-4, 3e-3])
        return jax.nn.logsumexp(-((jnp.log(rate) - centres) ** 2) / 2e-3) - jnp.log(rate)


@pytest.mark.slow
def test_two_modes_get_their_shares():
    rates = np.exp(np.linspace(-9, -5, 20_000))
    mass = np.exp(jax.vmap(TwoPeaks().log_prob)(rates) + 4 * np.log(rates) - EXPOSURE * rates)
    fit = mr.fit(EXPONENTIAL, FEW, prior={"rate": TwoPeaks()})
    share = mass[rates > 1e-3].sum() / mass.sum()
    assert 0.02 < share < 0.98
    assert (fit.draws["rate"] > 1e-3).mean() == pytest.approx(share, abs=0.012)


@pytest.mark.slow
def test_chains_that_cannot_cross_between_modes_fail(only_chains):
    with pytest.warns(mr.FitWarning, match="failed: .*mix poorly in rate.*second mode"):
        fit = mr.fit(EXPONENTIAL, FEW, prior={"rate": TwoPeaks()})
    with pytest.warns(mr.FitWarning, match="failed their diagnostics"):
        fit.confint()


@pytest.mark.slow
def test_divergences_fail(only_chains, monkeypatch):
    monkeypatch.setattr(chains, "_ATTEMPTS", [(0.8, 1)])
    with pytest.warns(mr.FitWarning, match="failed: .*were divergent"):
        mr.fit(EXPONENTIAL, FEW, prior={B10: dist.Uniform(100.0, 140.0)})


def test_masked_rates_and_their_causes():
    # The total rate is gamma, and the first component's share of it is independently beta.
    sets = [[True, False], [False, True], [True, True]]
    data = mr.Data.from_arrays([2.0, 3, 5], candidates=sets, count=[4, 1, 6])
    fit = mr.fit(RATES, data, prior={})
    assert_quantiles(scipy.stats.beta.cdf(fit.cause_probability(1.0).iloc[0], 4, 1))
    assert_quantiles(scipy.stats.gamma.cdf(fit.hazard(1), 11, scale=1 / 41))
    np.testing.assert_allclose(fit.attribution(), [[1, 0], [0, 1], [0.8, 0.2]], atol=0.01)
    terms = fit.to_arviz().log_likelihood["life"]
    assert terms.shape == (4, 1000, 3)
    rates = fit.draws.to_numpy()
    np.testing.assert_allclose(
        np.reshape(terms.values, (-1, 3))[:, 0], 4 * (np.log(rates[:, 0]) - 2 * rates.sum(1))
    )


@pytest.mark.parametrize("by_chains", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_interchangeable_components_ascend_unless_the_prior_names_them(by_chains, request):
    if by_chains:
        request.getfixturevalue("only_chains")
    data, law = mr.Data.from_arrays([2.0, 3, 5], count=[4, 1, 6]), dist.Gamma(2.0, 9.0)
    fit = mr.fit(RATES, data, prior={"rate_1": law, "rate_2": law})
    assert "interchangeable" in fit.message
    share = fit.draws["rate_1"] / fit.draws.sum(axis=1)
    assert_quantiles(2 * scipy.stats.beta.cdf(share.quantile(TAILS), 2, 2), 1500)
    if not by_chains:
        fit = mr.fit(RATES, data, prior={"rate_1": dist.Gamma(5.0, 9.0), "rate_2": law})
        share = fit.draws["rate_1"] / fit.draws.sum(axis=1)
        assert_quantiles(scipy.stats.beta.cdf(share.quantile(TAILS), 5, 2))


@pytest.mark.slow
def test_masking_chances_are_uniform_over_their_simplex():
    # With every cause diagnosed, each cause's chances of its sets have a Dirichlet posterior.
    model = mr.series("exponential", 3, masking=mr.masking.by_set([[0, 1], [0, 1, 2]]))
    sets = np.array([[1, 0, 0], [1, 1, 0], [1, 1, 1], [0, 1, 0], [0, 0, 1]], bool)
    data = mr.Data.from_arrays(
        np.ones(5), candidates=sets, diagnosis=[1, 1, 1, 2, 3], count=[3, 5, 1, 2, 2]
    )
    draws = mr.fit(model, data, prior={}).draws.quantile(TAILS)
    for name, a, b in (("1_1", 6, 6), ("2_1", 2, 10), ("1_2", 1, 4), ("2_3", 1, 3)):
        assert_quantiles(scipy.stats.beta.cdf(draws[f"mask_{name}"], a, b), 2000)


@pytest.mark.slow
def test_a_flat_rate_of_growth_with_a_covariate():
    # Gompertz's b is flat on its own scale at x = 0, wherever the search centres x.
    rng, x = np.random.default_rng(0), np.repeat([1.0, 2.0], 6)
    data = mr.Data.from_arrays(t := 40 * rng.weibull(2, 12), covariates={"x": x})
    b, beta = np.meshgrid(np.linspace(1e-6, 1.5, 3000), np.linspace(-1, 1, 201))
    speed = np.exp(-beta[..., None] * x)
    growth = b[..., None] * speed * t
    logs = (growth + np.log(speed)).sum(-1) - 12 * np.log(
        np.expm1(np.minimum(growth, 700)).sum(-1) / b
    )
    logs = np.where(growth.max(-1) < 700, logs, -np.inf) - (2.5758 * beta / 0.6) ** 2 / 2
    model = mr.single("gompertz", covariates=["x"])
    fit = mr.fit(model, data, prior={"beta_x": mr.between(-0.6, 0.6)})
    mass = scipy.special.softmax(logs).sum(0).cumsum()
    assert_quantiles(np.interp(fit.draws["b"].quantile(TAILS), b[0], mass))


@pytest.mark.slow
def test_simulation_based_calibration_of_a_masked_series():
    """If theta is drawn from the prior, its rank among the posterior's draws is uniform."""
    ranges = np.array([[0.6, 3], [10, 60], [1, 5], [15, 90]])
    keys = "shape_1", mr.quantity.quantile(0.1, 0), "shape_2", mr.quantity.quantile(0.1, 1)
    prior = {key: mr.between(*ends) for key, ends in zip(keys, ranges, strict=True)}
    rng, ranks = np.random.default_rng(0), []
    for seed in range(80):
        spread = np.diff(np.log(ranges))[:, 0] / (2 * scipy.stats.norm.ppf(0.995))
        shape, life = np.exp(rng.normal(np.log(ranges).mean(1), spread)).reshape(2, 2).T
        scale = life / (-np.log(0.9)) ** (1 / shape)
        lives = scale * rng.weibull(shape, (16, 2))
        t, failed = np.minimum(lives.min(1), 100), lives.min(1) < 100
        sets = ((lives == t[:, None]) | (rng.random((16, 2)) < 0.7)) & failed[:, None]
        data = mr.Data.from_arrays(t, failed, candidates=sets)
        fit = mr.fit(SERIES, data, prior=prior, draws=200, seed=seed)
        ranks.append((fit.draws < np.column_stack([shape, scale]).ravel()).mean())
    assert scipy.stats.kstest(ranks, "uniform").pvalue.min() > 0.01


def test_what_makes_no_sense_names_the_alternative(conjugate):
    for call, words in (
        (lambda: mr.lr_test(conjugate, conjugate), "arviz"),
        (lambda: mr.compare([conjugate]), "arviz"),
        (lambda: conjugate.profile("rate"), "fit.draws"),
        (lambda: conjugate.confint(method="profile"), "'credible'"),
        (lambda: conjugate.quantile(0.1, method="bootstrap"), "'credible'"),
        (lambda: mr.fit(EXPONENTIAL, FEW).to_arviz(), "prior="),
        (lambda: mr.plots.posterior(mr.fit(EXPONENTIAL, FEW)), "prior="),
    ):
        with pytest.raises(ValueError, match=words):
            call()


def test_a_posterior_is_saved_whole_and_needs_no_extra(conjugate, tmp_path, monkeypatch):
    assert repr(pickle.loads(pickle.dumps(conjugate))) == repr(conjugate)
    for module in ("numpyro", "arviz"):
        monkeypatch.setitem(sys.modules, module, None)
    for fit in (conjugate, mr.fit(WEIBULL, FEW, prior=SHAPE | {B10: mr.between(1000, 5000)})):
        fit.save(tmp_path / "fit.json")
        loaded = mr.load(tmp_path / "fit.json")
        assert repr(loaded) == repr(fit)
        pd.testing.assert_frame_equal(loaded.draws, fit.draws, check_exact=True)
        pd.testing.assert_frame_equal(loaded.survival(50), fit.survival(50), check_exact=True)
    with pytest.raises(ImportError, match=r"masked-reliability\[bayes\]"):
        loaded.to_arviz()


def test_the_plot_shows_both_densities_of_the_logarithm(conjugate):
    (ax,) = mr.plots.posterior(conjugate)
    for line, law in zip(ax.lines, (CONJUGATE, scipy.stats.gamma(2, scale=1 / 500)), strict=True):
        x, y = line.get_data()
        exact = x * law.pdf(x)
        assert np.abs(y - exact).mean() < (0.08 if law is CONJUGATE else 1e-3) * exact.max()
    pyplot.close("all")


def test_the_command_line_takes_ranges(tmp_path):
    FEW.to_frame().to_csv(path := tmp_path / "few.csv", index=False)
    words = ["fit", str(path), "--prior", "shape=1.5..3,B10=1000..5000", "--seed", "4", "--save"]
    assert CliRunner().invoke(main, [*words, str(tmp_path / "fit.json")]).exit_code == 0
    own = mr.fit(WEIBULL, FEW, prior=SHAPE | {B10: mr.between(1000, 5000)}, seed=4)
    np.testing.assert_allclose(mr.load(tmp_path / "fit.json").draws, own.draws)
    refused = CliRunner().invoke(main, ["fit", str(path), "--prior", "shape=1...3"])
    assert (refused.exit_code, "LOW..HIGH" in refused.stderr) == (2, True)


@pytest.mark.slow
def test_a_study_has_the_limits_of_each_replication_s_own_posterior():
    study = mr.monte_carlo(EXPONENTIAL, [0.004], 8, 3, seed=0, prior=GAMMA)
    limits = study.to_frame()[["estimate", "lower", "upper"]]
    for i, row in limits.iterrows():
        key = jax.random.fold_in(jax.random.key(0), i)
        exposure = mr.simulate(EXPONENTIAL, [0.004], 8, seed=key).t.sum()
        assert_quantiles(scipy.stats.gamma.cdf(row, 10, scale=1 / (500 + exposure)))
    widths = [study.summary(method=method)["mean_width"].item() for method in ("hpd", "credible")]
    assert widths[0] < widths[1]


def test_pareto_k_and_the_summaries():
    rng = np.random.default_rng(0)
    for k in (0.2, 0.9):
        weights = scipy.stats.genpareto.rvs(k, size=200_000, random_state=rng)
        assert importance.pareto_k(weights) == pytest.approx(k, abs=0.12)
    draws = rng.lognormal(size=(1001, 1))
    arviz = chains.from_extra("arviz", "This test")
    hdi = arviz.hdi(draws[:, 0], **{"hdi_prob" if arviz.__version__ < "1" else "prob": 0.9})
    np.testing.assert_allclose(summaries.shortest_interval(draws, 0.9)[:, 0], hdi)
    endless = np.array([[1.0], [2], [np.inf], [np.inf]])
    assert summaries.quantiles(endless, np.array([1 / 6, 0.5, 1])).ravel().tolist() == [
        1.5,
        np.inf,
        np.inf,
    ]
