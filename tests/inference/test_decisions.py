"""Incidence, remaining life, importance, one-sided limits and forecasts of a fit."""

import gc
import weakref

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import masked_reliability as mr
from masked_reliability.inference.counts import count_limits

MODEL = mr.series("exponential", names=["fan", "seal"])
SETS = [[1, 0], [0, 1], [0, 0], [0, 0]]
DATA = mr.Data.from_arrays([10, 20, 30, 50], [1, 1, 0, 0], candidates=SETS, count=[10, 30, 60, 50])
RATES = np.array([10, 30]) / 5000
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def fit():
    return mr.fit(MODEL, DATA)


def test_remaining_life_has_no_memory(fit):
    np.testing.assert_allclose(fit.survival([130, 90], given=100), fit.survival([30, 0]))
    life = fit.quantile(0.1, "seal", given=[0, 500])
    assert life.index.names == ["given", "p"]
    limits = -np.log(0.9) / RATES[1] * np.exp(stats.norm.ppf([0.5, 0.025, 0.975]) / np.sqrt(30))
    np.testing.assert_allclose(life, [limits, 500 + limits], rtol=1e-6)
    with pytest.raises(ValueError, match="given must be finite and not negative"):
        fit.mean(given=-1)


@slow
@pytest.mark.parametrize("method", ["log-wald", "wald", "profile", "bootstrap"])
def test_incidence_and_mean_by_every_method(fit, method):
    options = {"method": method} | ({"reps": 200, "bca": False} if method == "bootstrap" else {})
    np.testing.assert_allclose(fit.mean(given=40, **options), 40 + fit.mean(**options), rtol=1e-5)
    fan = fit.incidence([100, np.inf, 10], "fan", given=20, **options)
    np.testing.assert_allclose(fan["estimate"], [-np.expm1(-80 * RATES.sum()) / 4, 0.25, 0])
    if method == "profile":  # The share of 10 in 40 is binomial.
        deviance = 2 * np.diff(stats.binom.logpmf(10, 40, fan.iloc[1, [1, 0, 2]]))
        np.testing.assert_allclose(np.abs(deviance), stats.chi2.ppf(0.95, 1), rtol=1e-5)
    np.testing.assert_allclose(
        fit.incidence(80, **options), 1 - fit.survival(80, **options).iloc[:, [0, 2, 1]], rtol=1e-6
    )


@pytest.mark.parametrize(
    "method", ["log-wald", "wald", "profile", pytest.param("bootstrap", marks=slow)]
)
def test_one_side_at_95_is_an_end_of_the_interval_at_90(fit, method):
    for ask, ends in [
        (lambda **k: fit.confint(method=method, **k), (0, np.inf)),
        (lambda **k: fit.survival(30, method=method, **k), (0, 1)),
    ]:
        both = ask(level=0.9)
        pd.testing.assert_frame_equal(ask(side="lower"), both.assign(upper=float(ends[1])))
        pd.testing.assert_frame_equal(ask(side="upper"), both.assign(lower=float(ends[0])))


def test_sides(fit):
    both = mr.nonparametric(DATA, level=0.9)
    pd.testing.assert_frame_equal(mr.nonparametric(DATA, side="lower"), both.assign(upper=1.0))
    lower = [fit.confint(p, "profile", side="lower")["lower"] for p in (0.6, 0.5, 0.4)]
    np.testing.assert_allclose(lower[1], RATES)
    assert (np.diff(lower, axis=0) > 0).all()
    curve = fit.profile("rate_1", level=0.6, side="lower", points=3)["value"]
    np.testing.assert_allclose(curve.iloc[[0, 2]], [lower[0].iloc[0], RATES[0]], rtol=1e-5)
    with pytest.raises(ValueError, match="Did you mean 'lower'"):
        fit.confint(side="lowr")


def test_importance(fit):
    table, up = fit.importance(40), np.exp(-40 * RATES)
    assert table.index.tolist() == ["fan", "seal"]
    np.testing.assert_allclose(table["birnbaum"], up[::-1])
    np.testing.assert_allclose(table["criticality"], up[::-1] * (1 - up) / (1 - up.prod()))
    # The fan is critical while the seal works, whose log H has a variance of 1 / 30.
    limits = up[1] ** np.exp(stats.norm.ppf([0.975, 0.025]) / np.sqrt(30))
    np.testing.assert_allclose(table.iloc[0, 1:3], limits, rtol=1e-6)
    assert fit.importance([0, 40]).loc[40].equals(table)


def test_nonparametric_incidence_on_paper():
    data = mr.Data.from_arrays(
        [1, 2, 2, 2, 3, 4, 5],
        [1, 1, 1, 0, 1, 1, 0],
        candidates=[[1, 0], [1, 1], [1, 0], [0, 0], [1, 1], [0, 1], [0, 0]],
        count=[2, 1, 1, 1, 1, 1, 2],
        entry=[0, 0, 0, 0, 0, 2, 1],
        diagnosis=[0, 2, 0, 0, 0, 0, 0],
    )
    # At risk: 6, 6, 4 and 3, with survival 1, 2/3, 4/9 and 1/3 just before.
    table = mr.incidence(data).set_index(["component", "t"]).sort_index()
    np.testing.assert_allclose(9 * table["least"], [3, 4, 4, 4, 0, 1, 1, 2])
    np.testing.assert_allclose(9 * table["most"], [3, 4, 5, 5, 0, 1, 2, 3])
    assert table["estimate"].notna().tolist() == [True, True, False, False] * 2
    alone = mr.Data.from_arrays(data.t, data.omega, count=data.count, entry=data.entry)
    np.testing.assert_allclose(
        1 - mr.incidence(alone)[["estimate", "upper", "lower"]], mr.nonparametric(alone).iloc[:, 2:]
    )
    assert mr.incidence(data[[3, 6]]).empty
    with pytest.raises(mr.DataError, match="needs exact failure times"):
        mr.incidence(mr.Data.from_arrays([1, 2], ["left", "exact"]))


def test_incidence_matches_r(reference):
    table = mr.incidence(mr.read_data(reference["device_g"]["path"])).query("t <= 250").tail(2)
    cumulative = -np.log1p(-table[["estimate", "upper"]].to_numpy().T)
    spread = np.log(cumulative[1] / cumulative[0]) / stats.norm.ppf(0.975)
    np.testing.assert_allclose(table["estimate"], [0.466667, 0.133333], atol=1e-6)
    se = spread * cumulative[0] * (1 - table["estimate"])
    np.testing.assert_allclose(se, [0.091084, 0.062063], atol=1e-6)


@pytest.mark.parametrize("scale", [1, 40])
def test_count_limits_are_those_of_the_exact_law(scale):
    chances, counts = np.array([0.003, 0.2, 0.55, 0.98]), scale * np.array([400, 11, 3, 25])
    law = [1.0]
    for chance, count in zip(chances, counts, strict=True):
        law = np.convolve(law, stats.binom.pmf(np.arange(count + 1), count, chance))
    tails = [0.001, 0.025, 0.3, 0.975, 0.999]
    found = count_limits(chances, counts, np.array([chances @ counts]), np.ones(1), tails)
    assert found == np.searchsorted(np.cumsum(law), tails).tolist()


def test_forecast(fit):
    table, failing = fit.forecast(25), -np.expm1(-25 * RATES.sum())
    assert table.index.tolist() == ["fan", "seal", "system"]
    np.testing.assert_allclose(table["expected"], 110 * failing * np.array([0.25, 0.75, 1]))
    # The system's count is binomial, with a log H that is normal.
    k = np.arange(111)
    chance = lambda z: 1 - (1 - failing) ** np.exp(z / np.sqrt(40))  # noqa: E731
    law = integrate.quad_vec(
        lambda z: stats.binom.cdf(k, 110, chance(z)) * stats.norm.pdf(z), -8, 8
    )
    assert table.iloc[2, 1:].tolist() == np.searchsorted(law[0], [0.025, 0.975]).tolist()
    assert fit.forecast(25, side="upper").iloc[2, 1:].tolist() == [0, np.searchsorted(law[0], 0.95)]
    # With no memory, the ages do not matter, however many there are.
    ages = np.linspace(1, 300, 1100)
    pd.testing.assert_frame_equal(
        fit.forecast(25, ages=ages), fit.forecast(25, ages=7, counts=1100)
    )
    assert not fit.forecast([0, 25], ages=5, counts=0).any(axis=None)
    assert not fit.forecast(25, ages=[], counts=[]).any(axis=None)


@pytest.fixture(scope="module")
def few():
    times, sets = [410, 620, 780, 900, 1050, 1200, 1390, 1700], [[1, 0], [0, 1], [1, 0], [1, 0]] * 2
    return mr.fit(mr.series("weibull", 2), mr.Data.from_arrays(times, candidates=sets))


def test_limits_close_in_as_failure_becomes_certain(few):
    table = few.forecast([1000, 2000, 3000, 5000, 1e5, np.inf], ages=0, counts=100)
    lower = table["lower"].xs("system", level="component")
    assert lower.is_monotonic_increasing
    assert lower.iloc[-2:].tolist() == [100, 100]
    # A huge fleet leaves only the error in the parameters, which incidence gives too.
    many = few.forecast(2000, ages=0, counts=10**8).loc["system", ["lower", "upper"]] / 1e8
    np.testing.assert_allclose(many, few.incidence(2000).iloc[0, 1:], atol=2e-3)


def test_importance_far_into_the_tail(few):
    table = few.importance([3000, 1e12, np.inf])
    others = [few.survival(3000, j).iloc[0] for j in (1, 0)]
    np.testing.assert_allclose(table.loc[3000].filter(like="birnbaum"), others, rtol=1e-8)
    assert not table.loc[[1e12, np.inf], ["birnbaum", "criticality"]].any(axis=None)


@pytest.mark.parametrize("estimate", [mr.nonparametric, mr.incidence])
def test_an_emptied_risk_set_is_reported_if_units_enter_later(estimate):
    assert len(estimate(mr.Data.from_arrays([5, 20, 30], entry=[0, 4, 10]))) == 3
    with pytest.warns(mr.FitWarning, match="at risk at 5 failed"):
        estimate(mr.Data.from_arrays([5, 20, 30], entry=[0, 5, 10]))


def test_a_fit_does_not_keep_the_quantities_that_it_was_asked_for(fit):
    def ratio(theta):
        return theta[0] / theta[1]

    fit.derive(ratio)
    ratio = weakref.ref(ratio)
    gc.collect()
    assert ratio() is None


def test_other_tools_names_point_to_ours(fit):
    for name, words in {"b_life": "fit.quantile", "plot": "mr.plots", "zzz": "zzz"}.items():
        with pytest.raises(AttributeError, match=words):
            getattr(fit, name)
    with pytest.raises(TypeError, match="level="):
        fit.survival(1, alpha=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": -1}, "cannot be negative"),
        ({"counts": 5}, "Give both"),
        ({"ages": [1, 2], "counts": [1, 2, 3]}, "ages has 2, counts has 3"),
        ({"ages": [1, -2]}, "not negative"),
        ({"ages": 1, "counts": 0.5}, "whole units"),
        ({"covariates": {"load": 1}}, "no covariates"),
    ],
)
def test_forecast_refusals(fit, options, message):
    with pytest.raises(ValueError, match=message):
        fit.forecast(**{"horizon": 10} | options)


@slow
def test_forecast_of_the_bearing_cage(reference):
    fit = mr.fit(mr.single("weibull"), mr.read_data(reference["bearing_cage"]["path"]))
    assert fit.forecast(300).loc["system", "expected"] == pytest.approx(5.058, abs=5e-4)


@slow
def test_forecast_with_covariates_new_units_and_other_methods():
    model, load = mr.series("weibull", 2, covariates=["load"]), np.linspace(0, 1, 400)
    theta, scheme = [0.8, 300, -0.5, 3, 100, 0.3], mr.observe.right_censor(70)
    fit = mr.fit(
        model, mr.simulate(model, theta, 400, seed=1, observe=scheme, covariates={"load": load})
    )
    shapes, scales, betas = fit.params.to_numpy().reshape(2, 3).T[..., None]

    def expected(ages, x):
        lives = scales * np.exp(betas * x)

        def rates(wait):
            cum = ((ages + wait) / lives) ** shapes
            left = np.exp(((ages / lives) ** shapes - cum).sum(0))
            return (shapes * cum / (ages + wait) * left).sum(1)

        return integrate.quad_vec(rates, 0, 30, epsrel=1e-9)[0]

    running, table = fit.data[fit.data.omega == 0], fit.forecast(30)
    np.testing.assert_allclose(
        table["expected"][:2], expected(running.t, running.covariates["load"])
    )
    new = fit.forecast(30, ages=[0, 500], covariates={"load": [1, 0]})
    np.testing.assert_allclose(new["expected"][:2], expected(np.array([0, 500]), np.array([1, 0])))
    np.testing.assert_allclose(fit.forecast(30, method="profile"), table, atol=3)
    # No fixed rule spans a window in which all fail, so these take the other route.
    ages, x = np.linspace(900, 999, 300), np.arange(300) % 2
    old = fit.forecast(30, ages=ages, covariates={"load": x})
    np.testing.assert_allclose(old["expected"][:2], expected(ages, x))


@slow
def test_forecast_with_no_failures():
    """The rate is then exponential with mean 1 / exposure, so the count is nearly geometric."""
    with pytest.warns(mr.FitWarning):
        fit = mr.fit(mr.single("exponential"), mr.Data.from_arrays([1], "right", count=[1e5]))
    upper = stats.geom.ppf(0.975, 1 / 4) - 1
    np.testing.assert_allclose(fit.forecast(3).loc["system"], [0, 0, upper], atol=1e-3)


@slow
def test_a_limited_population(reference):
    data = mr.read_data(reference["integrated_circuits"]["path"])
    fit = mr.fit(mr.single(mr.limited("weibull")), data)
    shape, scale, fraction = fit.params
    up = 1 - fraction * stats.weibull_min(shape, scale=scale).cdf([5, 105, np.inf])
    expected = fit.forecast([100, np.inf], ages=5, counts=1000)["expected"][1::2]
    np.testing.assert_allclose(expected, 1000 * (1 - up[1:] / up[0]))
    # The fraction's limits are about 0.0047 and 0.0098, so only the last life is surely infinite.
    lives = fit.quantile([0.001, 0.006, 0.008, 0.02])
    assert np.isinf(lives).sum(axis=1).tolist() == [0, 1, 2, 3]
    assert lives.attrs["method"] == "profile"
    at_limit = fit.survival(lives["lower"].iloc[2], method="profile")
    assert at_limit["lower"].item() == pytest.approx(0.992, abs=1e-8)
    assert np.isinf(fit.mean(given=5)["estimate"]).all()
