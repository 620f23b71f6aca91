"""Small inputs that lifetime tools get wrong."""

import pickle

import numpy as np
import pandas as pd
import pytest
from oracles import differences
from scipy import stats

import masked_reliability as mr

WEIBULL, SERIES = mr.single("weibull"), mr.series("weibull", 3)
THETA = np.array([0.8, 150, 1.5, 120, 2, 100])
UNITS = [1e-9, 1, 1e9]


def rows(failed=(), running=(), unit=1):
    t = np.array([*failed, *running], float) * unit
    return mr.Data.from_arrays(t, np.arange(len(t)) < len(failed))


def warned(model, data, status, *words, **options):
    with pytest.warns(mr.FitWarning, match=status):
        fit = mr.fit(model, data, **options)
    assert fit.status == status
    assert not fit.converged
    assert all(word in fit.message for word in words), fit.message
    assert status in repr(fit)
    return fit


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize(
    ("failed", "running", "word"),
    [
        ([140], [70, 80, 120, 130], "shape"),
        ([], [1, 2, 3, 4, 5], "no failures"),
        ([5] * 5, [], "shape"),
    ],
)
def test_no_maximum(failed, running, word, unit):
    assert warned(WEIBULL, rows(failed, running, unit), "no_maximum", word).se.isna().all()


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize(
    ("failed", "running", "expected"),
    [
        ([2], [1, 3, 4, 5], (1.602032, 8.740695)),
        ([1, 2, 3, 4, 5], [6] * 100, (1.215545, 71.83222)),
        ([1, 2, 3, 4], [0], (2.453197, 2.828696)),
    ],
)
def test_weak_but_real_maxima(failed, running, expected, unit):
    fit = mr.fit(WEIBULL, rows(failed, running, unit))
    np.testing.assert_allclose(fit.params / [1, unit], expected, rtol=1e-6)


def test_wide_intervals():
    data = mr.Data.from_arrays([1, 10, 100], "interval", t_upper=[10, 100, 1000])
    np.testing.assert_allclose(mr.fit(WEIBULL, data).params, (0.653056, 73.3931), rtol=1e-6)


@pytest.mark.parametrize(
    ("t", "omega", "upper"),
    [
        ([1, 2, 3], "left", None),
        ([1, 2, 5, 6], [0, 0, 2, 2], None),
        ([1, 1, 1], "interval", [2, 2, 2]),
        ([1, 2, 5, 6], [2, 2, 0, 0], None),
    ],
)
def test_inspections_that_settle_nothing(t, omega, upper):
    with pytest.warns(mr.FitWarning):
        fit = mr.fit(WEIBULL, mr.Data.from_arrays(t, omega, t_upper=upper))
    assert fit.status == "no_maximum"


@pytest.mark.filterwarnings("ignore::masked_reliability.FitWarning")
@pytest.mark.parametrize("family", ["weibull", pytest.param("loglogistic", marks=pytest.mark.slow)])
@pytest.mark.parametrize("samples", [15, pytest.param(300, marks=pytest.mark.slow)])
def test_failures_in_two_adjacent_windows_never_converge(family, samples):
    """The likelihood rises for ever with the shape, but soon by less than rounding can show."""
    rng, model = np.random.default_rng(0), mr.single(family)
    for _ in range(samples):
        t, ratio = 10 ** rng.uniform(-3, 3), rng.choice([1.1, 1.5, 2, 3, 10])
        first = rng.integers(1, 10 ** rng.integers(1, 5))
        count = [first, first * rng.choice([1.05, 3, 0.1])]
        data = mr.Data.from_arrays(
            [t, t], ["left", "interval"], t_upper=[t, ratio * t], count=count
        )
        fit = mr.fit(model, data)
        assert fit.status in ("no_maximum", "not_identified")
        assert np.isnan(fit.se["shape"])


@pytest.mark.parametrize("shape", [0.5, 1, 2, 4])
def test_two_close_inspections_give_a_weak_but_real_maximum(shape):
    for exposure in (0.01, 0.1, 1, 3):
        t = np.array([1, 1.01])
        failed = -np.expm1(-exposure * t**shape)
        data = mr.Data.from_arrays([*t, *t], [2, 2, 0, 0], count=1000 * np.r_[failed, 1 - failed])
        expected = shape, exposure ** (-1 / shape)
        np.testing.assert_allclose(mr.fit(WEIBULL, data).params, expected, rtol=1e-5)


def test_one_inspection_cannot_give_two_parameters():
    data = mr.Data.from_arrays([5, 5], ["left", "right"], count=[30, 70])
    fit = warned(WEIBULL, data, "not_identified", "shape", "scale")
    band = fit.survival(5).iloc[0]
    assert band["estimate"] == pytest.approx(0.7)
    assert 0.59 < band["lower"] < 0.7 < band["upper"] < 0.79


def test_degenerate_intervals_are_simpler_rows():
    wide = mr.Data.from_arrays([0, 2, 3], "interval", t_upper=[1, np.inf, 3])
    plain = mr.Data.from_arrays([1, 2, 3], ["left", "right", "exact"])
    pd.testing.assert_frame_equal(wide.to_frame(), plain.to_frame())


def test_far_tail():
    data = rows(running=[7])
    assert WEIBULL.loglik([2, 1], data) == pytest.approx(-49)
    assert WEIBULL.score([2, 1], data)[1] == pytest.approx(98)


@pytest.mark.parametrize("method", ["log-wald", "wald", "profile"])
def test_extrapolated_band_stays_in_range(method):
    fit = mr.fit(WEIBULL, rows([20, 37, 46, 63, 63], [70] * 1800))
    estimate, lower, upper = fit.survival(720, method=method).iloc[0]
    assert 0 <= lower < estimate < upper <= 1


@pytest.mark.filterwarnings("ignore::masked_reliability.FitWarning")
@pytest.mark.parametrize("model", [mr.mixture("weibull", 2), mr.series("weibull", 2)], ids=repr)
def test_ties_get_a_verdict(model):
    data = mr.Data.from_arrays([2, 8, 9, 20, 20], [1, 1, 1, 1, 0], count=[1, 9, 5, 10, 75])
    fit = mr.fit(model, data)
    assert fit.loglik >= mr.fit(WEIBULL, data).loglik - 1e-6
    assert fit.status != "failed"


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(unit):
    scheme = mr.observe.mixture(
        [mr.observe.right_censor(150), mr.observe.periodic(30, 150)], [1, 1]
    )
    frame = mr.simulate(SERIES, THETA, 300, seed=0, masking=0.3, observe=scheme).to_frame()
    plain = mr.fit(SERIES, frame)
    scaled = mr.fit(SERIES, frame.assign(t=frame.t * unit, t_upper=frame.t_upper * unit))
    np.testing.assert_allclose(scaled.params / ([1, unit] * 3), plain.params, rtol=1e-7)
    np.testing.assert_allclose(scaled.se / ([1, unit] * 3), plain.se, rtol=1e-7)


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize(
    ("family", "theta"), [("weibull", THETA[:4]), ("exponential", [0.01, 0.02])]
)
def test_component_that_is_never_a_candidate(family, theta, unit):
    two = mr.series(family, 2)
    frame = mr.simulate(two, theta, 200, seed=0, masking=0.3).to_frame()
    frame["t"] *= unit
    three = mr.series(family, names=["a", "b", "gasket"])
    fit, smaller = warned(three, frame.assign(x3=False), "boundary", "gasket"), mr.fit(two, frame)
    np.testing.assert_allclose(fit.params[: len(theta)], smaller.params, rtol=1e-6)
    np.testing.assert_allclose(fit.se[: len(theta)], smaller.se, rtol=1e-5)
    assert fit.se[len(theta) :].isna().all()
    assert fit.loglik == pytest.approx(smaller.loglik, abs=1e-6)


@pytest.mark.parametrize("unit", UNITS)
def test_components_that_only_appear_together(unit):
    t, first = np.arange(1.0, 31) * unit, np.arange(30) % 3 > 0
    data = mr.Data.from_arrays(t, candidates=np.column_stack([first, first, ~first]))
    fit = warned(mr.series("exponential", 3), data, "not_identified", "rate_1", "rate_2")
    assert fit.params.iloc[:2].sum() == pytest.approx(20 / t.sum())
    assert fit.params["rate_3"] == pytest.approx(10 / t.sum())
    assert fit.se.iloc[:2].isna().all()
    assert fit.se["rate_3"] == pytest.approx(np.sqrt(10) / t.sum(), rel=1e-5)
    total = fit.derive(lambda theta: theta[0] + theta[1]).iloc[0]
    assert total["upper"] - total["estimate"] == pytest.approx(
        1.959964 * np.sqrt(20) / t.sum(), rel=1e-4
    )


def test_hidden_causes_give_both_modes_in_order():
    model, theta = mr.series("weibull", 2), np.array([4, 100, 0.5, 400])
    for seed in range(5):
        fit = mr.fit(model, mr.simulate(model, theta[[2, 3, 0, 1]], 1000, seed=seed, masking=1))
        assert (np.abs(fit.params - theta) < 4 * fit.se).all()
        assert "ascending order of scale" in fit.message


def test_symmetric_start_leaves_the_saddle():
    model = mr.series("weibull", 2)
    data = mr.simulate(model, [4, 100, 0.5, 400], 500, seed=0, masking=1)
    shape, scale = mr.fit(WEIBULL, data).params
    fit = mr.fit(model, data, init=[shape, scale * 2 ** (1 / shape)] * 2)
    assert fit.loglik == pytest.approx(mr.fit(model, data).loglik, abs=1e-6)


def test_censored_gamma_errors():
    model = mr.single("gamma")
    data = mr.simulate(model, [2.5, 10], 200, seed=0, observe=mr.observe.right_censor(25))
    fit = mr.fit(model, data)

    def loglik(theta):
        law = stats.gamma(theta[0], scale=theta[1])
        return np.where(data.omega == 1, law.logpdf(data.t), law.logsf(data.t)).sum()

    hessian = differences(lambda x: differences(loglik, x, 1e-4), fit.params, 1e-4)
    np.testing.assert_allclose(fit.cov, np.linalg.inv(-hessian), rtol=1e-4)


def test_pickle():
    fit = mr.fit(SERIES, mr.simulate(SERIES, THETA, 100, seed=0, masking=0.2))
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.model == SERIES
    assert hash(copy.model) == hash(SERIES)
    assert repr(copy) == repr(fit)


def test_bound_equals_fixing_there():
    data = mr.simulate(SERIES, THETA, 300, seed=0, masking=0.2)
    bounded = warned(SERIES, data, "boundary", "shape_1", bounds={"shape_1": (1, None)})
    fixed = mr.fit(SERIES, data, fixed={"shape_1": 1})
    assert bounded.params["shape_1"] == 1
    assert "treat shape_1 as known" in bounded.message
    np.testing.assert_allclose(bounded.params, fixed.params, rtol=1e-7)
    np.testing.assert_allclose(bounded.se[1:], fixed.se[1:], rtol=1e-4)
    assert np.isnan(bounded.se["shape_1"])
    assert fixed.se["shape_1"] == 0
    assert fixed.aic == pytest.approx(10 - 2 * fixed.loglik)


def test_optimum_on_the_edge_of_the_domain():
    data = mr.simulate(mr.single("lognormal"), [0, 1.0], 300, seed=0)
    fit = warned(mr.single("modified_weibull"), data, "boundary", "lam")
    assert fit.params["lam"] == 0
    assert fit.loglik == pytest.approx(mr.fit(WEIBULL, data).loglik, abs=1e-7)


def test_weibull3_stays_bounded():
    data = mr.Data.from_arrays(10 + mr.simulate(WEIBULL, [0.7, 5], 60, seed=0).t)
    fit = warned(mr.single("weibull3"), data, "boundary", "shape")
    np.testing.assert_allclose(
        fit.params, [1, data.t.mean() - data.t.min(), data.t.min()], rtol=1e-6
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"shap": 1}}, "Did you mean 'shape'"),
        ({"fixed": {"shape": -1}}, "must lie in"),
        ({"bounds": {"shape": (3, 2)}}, "no room"),
        ({"bounds": {"shape": (1, 2)}, "init": [3, 1]}, "outside its bounds"),
        ({"init": [1]}, "2 numbers"),
        ({"estimator": "mom"}, "Unknown estimator"),
        ({"method": "newton"}, "Unknown method"),
        ({"starts": 0}, "1 or more"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        mr.fit(WEIBULL, rows([1, 2, 3]), **options)


@pytest.mark.filterwarnings("ignore::masked_reliability.FitWarning")
@pytest.mark.parametrize("n", [20, 300])
@pytest.mark.parametrize(
    ("model", "sets"),
    [
        (mr.series("exponential", 3), [[1, 1, 0], [0, 0, 1]]),
        (mr.series("exponential", 3), [[1, 1, 1], [0, 0, 1]]),
        (mr.series("weibull", 3, shared="shape"), [[1, 1, 0], [0, 0, 1]]),
    ],
    ids=["a pair", "a pair within every set", "a shared shape"],
)
def test_what_the_data_cannot_identify_is_never_converged(model, sets, n):
    """Only the sum of the first two hazards enters the likelihood, whatever the times are."""
    candidates = np.repeat(np.array(sets, bool), [7 * n // 10, 3 * n // 10], 0)
    samples = (np.ceil(np.random.default_rng(seed).exponential(50, n)) for seed in range(15))
    fits = [mr.fit(model, mr.Data.from_arrays(t, candidates=candidates)) for t in samples]
    if sets[0][2]:  # Then the third component alone explains every failure best.
        assert not any(fit.converged for fit in fits)
    else:
        assert {fit.status for fit in fits} == {"not_identified"}


def test_a_component_on_a_chance_cluster_warns_although_the_fit_converged():
    t = np.r_[stats.expon.ppf(np.arange(0.5, 30) / 40), 1.52, 1.53, [1.55] * 8]
    sets = np.array([[1, 0]] * 15 + [[1, 1]] * 17 + [[0, 0]] * 8, bool)
    model, data = mr.series("weibull", 2), mr.Data.from_arrays(t, sets.any(1), candidates=sets)
    with pytest.warns(mr.FitWarning, match="Component 2 rests on very few failures.*fixed="):
        fit = mr.fit(model, data)
    assert fit.converged
    assert fit.params["shape_2"] > 10
    assert "very few" not in mr.fit(model, data, fixed={"shape_2": 30}).message


def test_few_failures_of_known_cause_that_lie_apart_are_no_cluster():
    second = np.isin(np.arange(20), [3, 15])
    data = mr.Data.from_arrays(np.arange(1.0, 21), candidates=np.c_[~second, second])
    assert "very few" not in mr.fit(mr.series("weibull", 2), data).message


@pytest.mark.filterwarnings("ignore::masked_reliability.FitWarning")
@pytest.mark.slow
def test_default_starts_reach_what_many_scattered_ones_do():
    """In samples this small, one search often ends below the highest maximum."""
    model, beaten = SERIES, 0
    for seed in range(10):
        data = mr.simulate(model, THETA, 30, seed=seed, masking=0.8)
        one, default, many = (mr.fit(model, data, starts=starts) for starts in (1, None, 64))
        if many.status != "no_maximum":
            assert default.status != "no_maximum"
            assert default.loglik > many.loglik - 1e-5
            beaten += one.loglik < many.loglik - 1e-3
    assert beaten
