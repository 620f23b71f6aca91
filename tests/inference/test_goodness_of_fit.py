"""Goodness of fit, against SciPy and against its integrals by quadrature."""

import itertools

import numpy as np
import pytest
from scipy import integrate, stats

import masked_reliability as mr
from masked_reliability.inference import goodness_of_fit

WEIBULL, EXPONENTIAL = mr.single("weibull"), mr.single("exponential")


def by_quadrature(statistic, n, knots, estimate):
    """Integrate from one knot of F to the next, given G as a function of F."""

    def integrand(f):
        return (estimate(f) - f) ** 2 / (f * (1 - f) if statistic == "ad" else 1)

    return n * sum(integrate.quad(integrand, *ends)[0] for ends in itertools.pairwise(knots))


def test_complete_data_agree_with_scipy():
    t = np.random.default_rng(3).weibull(1.25, 40)
    fit = mr.fit(EXPONENTIAL, mr.Data.from_arrays(t))
    for statistic in ("ad", "cvm", "ks"):
        found = fit.goodness_of_fit(statistic, reps=4000)
        rival = stats.goodness_of_fit(
            stats.expon, t, known_params={"loc": 0}, statistic=statistic, rng=0
        )
        assert found.statistic == pytest.approx(rival.statistic, rel=1e-6)
        assert found.p_value == pytest.approx(rival.pvalue, abs=0.03)
    with pytest.raises(ValueError, match="ad, cvm, ks"):
        fit.goodness_of_fit("chi2")


@pytest.mark.parametrize("statistic", ["ad", "cvm"])
def test_censored_distances_stop_at_the_last_time(statistic):
    t, failed = np.arange(1.0, 9), np.array([1, 0, 1, 1, 0, 1, 0, 0], bool)
    data = mr.Data.from_arrays(t, failed)
    knots = -np.expm1(-4 / t.sum() * np.append(0, t))
    rival = stats.ecdf(stats.CensoredData.right_censored(knots[1:], ~failed)).cdf.evaluate
    found = mr.fit(EXPONENTIAL, data).goodness_of_fit(statistic, reps=9).statistic
    assert found == pytest.approx(by_quadrature(statistic, 8, knots, rival), rel=1e-6)


@pytest.mark.parametrize("statistic", ["ad", "cvm", "ks"])
def test_the_closed_form_for_simulated_samples_is_the_general_one(statistic):
    rng = np.random.default_rng(0)
    sets = [
        mr.Data.from_arrays(np.ceil(rng.exponential(5, 12)) / 5, rng.random(12) < p)
        for p in np.linspace(0, 1, 9)
    ]
    found = goodness_of_fit._distances(statistic, mr.Data.stack(sets), 9)
    with np.errstate(all="ignore"):
        expected = [goodness_of_fit._distance(statistic, data) for data in sets]
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.slow
def test_inspection_data_are_compared_at_the_visits_and_in_proportion_between():
    scheme = mr.observe.periodic(1, 3)
    data = mr.simulate(WEIBULL, [2.0, 2.0], 60, seed=0, observe=scheme)
    fit = mr.fit(EXPONENTIAL, data)
    with pytest.raises(ValueError, match="observe="):
        fit.goodness_of_fit()
    knots = -np.expm1(-fit.params.iloc[0] * np.arange(4))
    shares = [((data.t_upper <= visit) & (data.omega != 0)).mean() for visit in range(4)]
    for statistic in ("ad", "cvm", "ks"):
        expected = by_quadrature(statistic, 60, knots, lambda f: np.interp(f, knots, shares))
        expected = np.abs(knots - shares).max() if statistic == "ks" else expected
        found = fit.goodness_of_fit(statistic, reps=99, observe=scheme)
        assert found == (pytest.approx(expected, rel=1e-5), pytest.approx(0.01, abs=0.025))


@pytest.mark.slow
def test_p_values_are_uniform_with_covariates_late_entry_and_masking():
    model = mr.series("exponential", 2, covariates=["x"])
    design = {"covariates": {"x": np.arange(80) % 2}, "entry": 0.2, "masking": 0.3}
    scheme, p_values = mr.observe.right_censor(1.2), []
    for seed in range(30):
        data = mr.simulate(model, [1, 1, 0.5, 0], 80, seed=seed, observe=scheme, **design)
        p_values.append(mr.fit(model, data).goodness_of_fit(reps=29, seed=100 + seed).p_value)
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_rounded_times_and_fits_without_a_maximum_warn():
    t = np.ceil(np.random.default_rng(0).exponential(3, 40))
    with pytest.warns(mr.FitWarning, match="rounded"):
        mr.fit(EXPONENTIAL, mr.Data.from_arrays(t)).goodness_of_fit(reps=9)
    with pytest.warns(mr.FitWarning, match="no_maximum"):
        fit = mr.fit(EXPONENTIAL, mr.Data.from_arrays(t, "right"))
    with pytest.warns(mr.FitWarning, match="no fitted law"):
        assert np.isnan(fit.goodness_of_fit()).all()
