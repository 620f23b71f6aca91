"""Tests that stop at a failure, against the exact laws of their order statistics."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import masked_reliability as mr

SINGLE, REMOVALS = mr.single("exponential"), [3, 0, 0, 5, 1, 0, 4]
ON_TEST = np.cumsum(np.add(REMOVALS, 1)[::-1])[::-1]  # before each failure
STAGED = mr.observe.progressive(REMOVALS)


def samples(scheme, reps=4000):
    keys = jax.random.split(jax.random.key(0), reps)

    def one(key):
        return mr.simulate(SINGLE, [2.0], 20, seed=key, observe=scheme)

    return jax.device_get(jax.jit(jax.vmap(one))(keys))


def test_progressive_spacings_are_independent_exponentials():
    data = samples(STAGED)
    times = np.sort(data.t[data.omega == 1].reshape(-1, 7))
    spacings = 2 * ON_TEST[None] * np.diff(times, prepend=0)
    assert min(stats.kstest(column, "expon").pvalue for column in spacings.T) > 0.002
    assert np.abs(np.corrcoef(spacings.T) - np.eye(7)).max() < 0.055
    withdrawn = ((data.t[:, None] == times[..., None]) & (data.omega == 0)[:, None]).sum(2)
    assert (withdrawn == np.array(REMOVALS)[None]).all()
    first_out = ((data.t == times[:, :1]) & (data.omega == 0)).sum(0)
    assert stats.chisquare(first_out).pvalue > 0.01


def test_first_failures_and_its_hybrid_cut_the_same_lives():
    t = mr.simulate(SINGLE, [2.0], 20, seed=3).t
    for tau in (1e3, np.sort(t)[3] * 1.001):
        scheme = mr.observe.first_failures(7, tau=tau)
        data, end = mr.simulate(SINGLE, [2.0], 20, seed=3, observe=scheme), min(np.sort(t)[6], tau)
        np.testing.assert_allclose(data.t, np.minimum(t, end), rtol=1e-14)
        assert data.omega.tolist() == (t <= end).tolist()


@pytest.mark.slow
def test_the_pivot_is_chi_square_and_the_information_exact():
    study = mr.monte_carlo(SINGLE, [2.0], 20, 3000, seed=0, observe=STAGED)
    assert stats.kstest(14 * 2.0 / study.estimates[:, 0], "chi2", (14,)).pvalue > 0.01
    assert "progressive([3, 0, 0, 5, 1, 0, 4])" in repr(study)
    found = mr.expected_information(SINGLE, [2.0], observe=STAGED)
    np.testing.assert_allclose(20 * found, [[7 / 4]], rtol=1e-9)


def test_what_makes_no_sense_is_refused():
    first = mr.observe.first_failures(5)
    for call, message in [
        (lambda: mr.observe.first_failures(0), "whole number"),
        (lambda: mr.observe.first_failures(5, tau=-1), "positive"),
        (lambda: mr.observe.progressive([1, -1]), "from 0 up"),
        (lambda: mr.observe.progressive([]), "from 0 up"),
        (lambda: mr.observe.progressive([0.5]), "from 0 up"),
        (lambda: mr.observe.mixture([first, mr.observe.exact()], [1, 1]), "whole test"),
        (lambda: mr.simulate(SINGLE, [1], 4, seed=0, observe=first), "cannot reach 5"),
        (lambda: mr.simulate(SINGLE, [1], 21, seed=0, observe=STAGED), "account for 20 units"),
        (lambda: mr.simulate(SINGLE, [1], 9, seed=0, observe=first, entry=1), "late entry"),
        (lambda: mr.expected_information(SINGLE, [1], observe=first), "Pass n="),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
@pytest.mark.parametrize(("n", "r"), [(10, 1), (10, 10), (2000, 700)])
def test_information_of_a_hybrid_test_counts_its_expected_failures(n, r):
    model, rates = mr.series("exponential", 2), np.array([1.5, 0.5])
    failures = stats.binom(n, -np.expm1(-2 * 0.215)).sf(np.arange(r)).sum()
    scheme = mr.observe.first_failures(r, tau=0.215)
    found = mr.expected_information(model, rates, observe=scheme, n=n)
    np.testing.assert_allclose(n * found, np.diag(failures / 2 / rates), rtol=1e-8, atol=1e-12)


@pytest.mark.slow
def test_weibull_information_from_the_order_statistics():
    def entry(power):
        def order_statistics(h):
            return stats.beta.pdf(-np.expm1(-h), np.arange(1, 7), 15 - np.arange(6)).sum()

        def term(h):
            return (1 + np.log(h)) ** power * order_statistics(h) * np.exp(-h)

        return integrate.quad(term, 0, 20, points=[0.1, 1], epsabs=1e-11, limit=200)[0]

    shape, scale = 1.7, 3.0
    cross = -entry(1) / scale
    expected = [[entry(2) / shape**2, cross], [cross, entry(0) * (shape / scale) ** 2]]
    scheme = mr.observe.first_failures(6)
    found = mr.expected_information(mr.single("weibull"), [shape, scale], observe=scheme, n=15)
    np.testing.assert_allclose(15 * found, expected, rtol=1e-7)


def test_bca_gives_the_exact_limits_of_a_test_that_stops_at_a_failure():
    scheme = mr.observe.first_failures(8)
    fit = mr.fit(SINGLE, mr.simulate(SINGLE, [2.0], 100, seed=0, observe=scheme))
    limits = fit.confint(0.9, "parametric-bootstrap", observe=scheme, reps=8000)
    exact = fit.params.iloc[0] * stats.chi2.ppf([0.05, 0.95], 16) / 16
    np.testing.assert_allclose(limits.iloc[0], exact, rtol=0.04)


def test_a_study_refuses_names_in_another_order():
    real, assumed = (mr.series("exponential", names=list(names)) for names in ("ab", "ba"))
    with pytest.raises(mr.DataError, match="same order"):
        mr.monte_carlo(real, [1, 2], 20, 5, seed=0, fit_model=assumed)


@pytest.mark.slow
def test_bootstrap_sweep_plan_and_checkpoint(tmp_path):
    data = mr.simulate(SINGLE, [2.0], 20, seed=1, observe=STAGED)
    fit = mr.fit(SINGLE, data)
    limits = fit.confint(method="parametric-bootstrap", observe=STAGED, bca=False, reps=6000)
    exact = fit.params.iloc[0] * 14 / stats.chi2.ppf([0.975, 0.025], 14)
    np.testing.assert_allclose(limits.iloc[0], exact, rtol=0.04)
    with pytest.raises(ValueError, match="account for"):
        fit.confint(method="parametric-bootstrap", observe=mr.observe.progressive([1, 1]))

    schemes = [mr.observe.first_failures(r) for r in (8, 16)]
    table = mr.sweep(SINGLE, [2.0], 20, 3000, seed=0, observe=schemes)
    np.testing.assert_allclose(table["mean"], [2 * 8 / 7, 2 * 16 / 15], rtol=0.02)
    plan = mr.sample_size(SINGLE, [2.0], precision=0.1, observe=STAGED, side="lower")
    assert plan["n"].tolist() == [np.ceil(16.448536**2 * 20 / 7)]

    path = tmp_path / "study.checkpoint"
    study = mr.monte_carlo(SINGLE, [2.0], 20, 10, seed=0, observe=STAGED, checkpoint=path)
    study.save(tmp_path / "study.json")
    assert repr(mr.load(tmp_path / "study.json")) == repr(study)
    other = mr.observe.progressive(REMOVALS[::-1])
    with pytest.raises(ValueError, match="observe changed"):
        mr.monte_carlo(SINGLE, [2.0], 20, 10, seed=0, observe=other, checkpoint=path)
