"""Limits of small samples whose likelihood region is not one smooth hill.

The right values are from SciPy on an independent likelihood, or from closed forms.
"""

import warnings

import numpy as np
import pytest
from brute_force import CUT, KINDS, judge

import masked_reliability as mr

TWO_WEIBULLS = mr.series("weibull", 2)


def quietly(model, data, **options):
    with warnings.catch_warnings(action="ignore", category=mr.FitWarning):
        return mr.fit(model, data, **options)


def numbers(text):
    return np.array(text.split(), float)


def two_causes(times, digits):
    """Each digit is a unit: 0 running, 1 or 2 that cause, and 3 either."""
    codes = np.array(list(digits), int)
    candidates = np.column_stack([codes & 1, codes & 2]) > 0
    rows = np.where(codes == 0, "right", "exact")
    return quietly(TWO_WEIBULLS, mr.Data.from_arrays(numbers(times), rows, candidates=candidates))


def censored(t, end=np.inf):
    return mr.Data.from_arrays(np.minimum(t, end), np.where(t > end, "right", "exact"))


def test_limits_reach_along_another_branch_and_agree_with_each_other():
    fit = two_causes(
        "69 73 66 65 150 17 51 21 22 37 107 101 80 46 75 26 128 40 30 15 121 73 19 61 7 89 126 13 "
        "78 10 129 56 51 108 11 8 16 24 27 40",
        "3333033333313333333333333233333333333333",
    )
    assert fit.confint(method="profile").loc["shape_2", "upper"] == pytest.approx(9.99, abs=0.005)
    curve = fit.survival([20, 60, 100, 150, 250], 1, method="profile")
    assert (curve.diff().dropna() < 0).all(axis=None)
    b10 = fit.quantile(0.1, 1, method="profile").iloc[0]
    at_limits = fit.survival([b10["lower"], b10["upper"]], 1, method="profile")
    np.testing.assert_allclose([at_limits["lower"].iloc[0], at_limits["upper"].iloc[1]], 0.9, 1e-4)

    assert fit.profile("shape_2", points=1)["loglik"].tolist() == [fit.loglik]
    profile = fit.profile("shape_2", level=0.95, points=9)
    assert profile["value"].max() == pytest.approx(9.99, abs=0.005)
    assert 2 * (fit.loglik - profile["loglik"].iloc[-1]) == pytest.approx(CUT, abs=1e-4)
    for value, loglik in profile.to_numpy()[1:-1:2]:
        held = quietly(TWO_WEIBULLS, fit.data, fixed={"shape_2": value}, starts=48)
        assert loglik == pytest.approx(held.loglik, abs=1e-5)


def test_limits_span_a_second_maximum_and_say_that_the_region_is_in_pieces():
    fit = two_causes(
        "138 150 8 54 71 70 41 133 31 119 6 83 51 62 46 88 19 60 89 50 93 90 10 46 1 71 69 43 101 "
        "60 85 78 89 102 49 73 86 21 90 33",
        "3032313333313333133133333331333333333333",
    )
    with pytest.warns(mr.FitWarning, match="separate pieces"):
        assert fit.quantile(0.1, 0, method="profile")["lower"].item() == pytest.approx(9.6, 1e-3)


def test_a_component_that_has_dropped_out_can_come_back():
    fit = two_causes(
        "9 8 40 138 87 34 66 70 33 84 33 87 10 81 150 39 41 75 9 17", "33323333333332033333"
    )
    limits = fit.confint()
    assert limits.attrs["method"] == "profile"
    np.testing.assert_allclose(limits.iloc[:2], [[0, np.inf], [67.53, np.inf]], 1e-3)
    assert fit.quantile(0.1, 1)["upper"].item() == pytest.approx(66.6, 1e-3)


@pytest.mark.slow
def test_a_fraction_can_leave_its_bound():
    model = mr.single("limited_weibull")
    data = censored(80 * np.random.default_rng(0).weibull(1.5, 40), 70)
    fit = quietly(model, data)
    np.testing.assert_allclose(fit.survival([300, np.inf])["upper"], 0.5144, 1e-3)
    assert fit.survival(370, given=70)["upper"].item() == pytest.approx(0.861, 1e-3)
    mean = fit.mean().iloc[0]
    assert mean["estimate"] == pytest.approx(110.17, 1e-4)
    assert 60 < mean["lower"] < 110 < mean["upper"] == np.inf
    known = mr.fit(model, data, fixed={"fraction": 1}).mean()
    assert known["estimate"].item() == pytest.approx(110.17, 1e-4)


@pytest.mark.slow
def test_a_life_that_the_data_have_passed_has_a_finite_upper_limit():
    model = mr.single("limited_weibull")
    for seed in range(6):
        failures = 70 * np.random.default_rng(seed).beta(1.5, 1.5, 22)
        fit = quietly(model, censored(np.append(failures, [99] * 18), 70))
        assert fit.quantile(0.1)["upper"].item() < 70


def test_a_location_can_move_past_the_time_asked_about():
    fit = mr.fit(
        mr.single("weibull3"), censored(400 + 150 * np.random.default_rng(5).weibull(2.2, 40))
    )
    lower = [fit.survival(t)["lower"].item() for t in (330, 333, 420)]
    assert lower[0] == pytest.approx(0.9867, abs=1e-4)
    assert lower[0] > lower[1] > lower[2] > 0.85
    assert 110 < fit.forecast(330, ages=0, counts=10_000).loc["system", "upper"] < 160


def test_a_shape_can_leave_the_cliff_at_the_first_failure():
    times = numbers(
        "87.5 150.7 62.1 69.8 227.9 140.7 144.1 40.4 106.5 68.4 39.6 156.2 200.3 113.4 219.7 39.6 "
        "111.2 202.1 49.4 247.6 89.3 108.5 207.9 270.5 164.4"
    )
    fit = quietly(mr.single("weibull3"), censored(times))
    assert fit.confint().loc["shape", "upper"] == pytest.approx(2.43, abs=0.005)


def test_default_limits_do_not_take_a_parameter_on_its_bound_as_known():
    failures = numbers("1.7 8.0 9.1 15.9 17.9 25.2 30.8 40.5 44.2 49.7 64.6 73.0 75.5")
    data = censored(np.append(failures, [99] * 12), 80)
    fit = quietly(mr.single("gompertz"), data)
    hazard = fit.hazard(200)
    assert hazard.attrs["method"] == "profile"
    assert hazard["upper"].item() == pytest.approx(0.361, abs=5e-4)
    with pytest.warns(mr.FitWarning, match="takes b, estimated on a bound"):
        named = fit.hazard(200, method="log-wald")
    assert named.attrs["method"] == "log-wald"
    assert named["upper"].item() == pytest.approx(0.0158, abs=1e-4)

    bounded = quietly(mr.single("weibull"), data, bounds={"scale": (None, 100)}).survival(100)
    assert bounded["upper"].item() == pytest.approx(np.exp(-1))
    assert bounded["lower"].item() < 0.25
    assert mr.fit(mr.single("weibull"), data).survival(100).attrs["method"] == "log-wald"


QUICK = ("two Weibulls in series", "Gompertz")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow) for name in KINDS]
)
def test_profile_limits_are_the_extent_of_what_brute_force_accepts(name):
    faults, _ = judge(KINDS[name], seed=1)
    assert faults == []


@pytest.mark.slow
def test_a_profile_from_a_bound_has_its_points_where_it_falls():
    data = censored(80 * np.random.default_rng(0).weibull(1.5, 40), 70)
    curve = quietly(mr.single("limited_weibull"), data).profile("fraction", level=0.95, points=21)
    assert np.diff(curve["value"]).max() < 0.2
    assert curve["value"].min() == pytest.approx(1 - 0.5144, abs=2e-4)


@pytest.mark.slow
def test_a_lognormal_that_has_dropped_out_comes_back_and_has_open_ends():
    kind = KINDS["Weibull and lognormal in series"]
    observe = mr.observe.right_censor(kind.tau)
    data = mr.simulate(kind.model, kind.theta, kind.n, seed=2019, observe=observe, **kind.design)
    limits = quietly(kind.model, data).confint().loc[["mu_2", "sigma_2"]]
    np.testing.assert_allclose(limits, [[4.7206, np.inf], [0, np.inf]], 1e-4, 1e-30)
