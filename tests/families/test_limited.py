import pickle

import mpmath
import numpy as np
import pytest
from oracles import differences
from scipy import integrate, optimize, stats

import masked_reliability as mr

MODEL, THETA = mr.single(mr.limited("weibull")), np.array([1.5, 2.0, 0.3])
ENDED = mr.observe.right_censor(8)


@pytest.mark.parametrize("fraction", [1e-9, 0.3, 1 - 1e-12, 1.0])
def test_both_tails(fraction):
    t, theta = np.array([1e-60, 1e-5, 0.5, 2, 9, 25, 100]), np.array([1.5, 2, fraction])
    with mpmath.workdps(400):
        cum = [(mpmath.mpf(x) / 2) ** 1.5 for x in t]
        survival = [1 + fraction * mpmath.expm1(-h) for h in cum]
        expected = [
            [float(-mpmath.log(s)), float(fraction * 1.5 * h / x * mpmath.exp(-h) / s)]
            for x, h, s in zip(t, cum, survival, strict=True)
        ]
    found = [MODEL.cumulative_hazard(theta, t), MODEL.hazard(theta, t)]
    np.testing.assert_allclose(np.transpose(found), expected, rtol=1e-11)


def test_lives_beyond_the_fraction_are_infinite():
    p = np.array([1e-30, 0.1, 0.2999, 0.3001, 0.9])
    expected = np.append(stats.weibull_min(1.5, scale=2).ppf(p[:3] / 0.3), [np.inf] * 2)
    np.testing.assert_allclose(MODEL.quantile(THETA, p), expected, rtol=1e-10)
    np.testing.assert_allclose(MODEL.survival(THETA, np.full(7, np.inf)), 0.7)
    data = mr.simulate(MODEL, THETA, 5000, seed=0, observe=mr.observe.right_censor(1e6))
    assert stats.binomtest(int(data.omega.sum()), 5000, 0.3).pvalue > 0.01
    assert stats.kstest(data.t[data.omega == 1], "weibull_min", (1.5, 0, 2)).pvalue > 0.01
    for call in (
        lambda: mr.simulate(MODEL, THETA, 50, seed=0),
        lambda: mr.monte_carlo(MODEL, THETA, 50, 5, seed=0, observe=mr.observe.first_failures(5)),
        lambda: mr.expected_information(MODEL, THETA),
    ):
        with pytest.raises(ValueError, match="never fail"):
            call()


def test_names_and_pickles():
    assert mr.single("limited_weibull") == MODEL == pickle.loads(pickle.dumps(MODEL))
    assert mr.get_model("limited_weibull_series", 2) == mr.series(mr.limited("weibull"), 2)
    with pytest.raises(ValueError, match="only once"):
        mr.limited(mr.limited("weibull"))
    with pytest.raises(ValueError, match=r"\(0, 1\]"):
        mr.simulate(MODEL, [1, 1, 1.1], 5, seed=0, observe=ENDED)


def test_integrated_circuits(reference, tmp_path):
    case = reference["integrated_circuits"]
    fit = mr.fit(MODEL, mr.read_data(case["path"]))
    assert fit.status == "converged"
    assert fit.loglik == pytest.approx(case["loglik_max"], abs=1e-6)
    np.testing.assert_allclose(fit.params, case["mle"], rtol=1e-5)
    np.testing.assert_allclose(fit.se, case["se"], rtol=1e-4)
    fit.save(tmp_path / "fit.json")
    assert mr.load(tmp_path / "fit.json").model == MODEL


def test_a_fraction_of_one_is_a_boundary():
    t = stats.weibull_min(1.5, scale=2).rvs(80, random_state=0)
    with pytest.warns(mr.FitWarning, match="fraction on its bound"):
        fit = mr.fit(MODEL, mr.Data.from_arrays(t))
    shape, _, scale = stats.weibull_min.fit(t, floc=0)
    assert fit.status == "boundary"
    np.testing.assert_allclose(fit.params, [shape, scale, 1], rtol=1e-4)


@pytest.mark.slow
def test_a_window_long_after_the_last_failures():
    data = mr.Data.from_arrays([40.0, 1.0], "interval", t_upper=[50.0, 3.0])
    law = stats.weibull_min(1.5, scale=2)
    expected = np.log(0.3 * (law.sf(data.t) - law.sf(data.t_upper)))
    np.testing.assert_allclose(MODEL.pointwise_loglik(THETA, data), expected, rtol=1e-10)
    np.testing.assert_allclose(
        MODEL.score(THETA, data), differences(lambda x: MODEL.loglik(x, data), THETA), rtol=1e-6
    )


@pytest.mark.slow
def test_means_and_causes_of_systems():
    assert MODEL.mean(THETA) == np.inf
    both = mr.series([mr.limited("weibull"), mr.limited("exponential")])
    law = stats.weibull_min(1.5, scale=2)
    first = integrate.quad(lambda t: 0.3 * law.pdf(t) * (0.9 + 0.1 * np.exp(-t)), 0, np.inf)[0]
    found = both.cause_probability([*THETA, 1, 0.1])  # among the 37% that ever fail
    np.testing.assert_allclose(found, [first / 0.37, 1 - first / 0.37], rtol=1e-8)
    one = mr.series([mr.limited("weibull"), "exponential"])
    mean = integrate.quad(lambda t: (1 - 0.3 * law.cdf(t)) * np.exp(-t / 9), 0, np.inf)[0]
    assert one.mean([*THETA, 1 / 9]) == pytest.approx(mean, rel=1e-8)


@pytest.mark.slow
def test_a_limited_hazard_of_the_users_own(tmp_path):
    own = mr.family("rising_for_limited", ["a"], hazard=lambda t, a: a * t)
    model = mr.single(mr.limited(own))
    data = mr.simulate(model, [0.5, 0.3], 400, seed=0, observe=ENDED)
    failed = data.t[data.omega == 1]
    assert stats.kstest(failed, "rayleigh", (0, 2**0.5)).pvalue > 0.01

    def loss(x):
        density = np.log(x[1] * x[0] * failed) - x[0] * failed**2 / 2
        return -density.sum() - (400 - len(failed)) * np.log1p(x[1] * np.expm1(-32 * x[0]))

    best = optimize.minimize(loss, [0.5, 0.3], method="Nelder-Mead", tol=1e-11)
    fit = mr.fit(model, data)
    np.testing.assert_allclose(fit.params, best.x, rtol=1e-5)
    fit.save(tmp_path / "fit.json")
    with pytest.raises(ValueError, match="not registered"):
        mr.load(tmp_path / "fit.json")
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(mr.register_family.__globals__["FAMILIES"], own.name, own)
        assert mr.load(tmp_path / "fit.json").model == model == mr.single("limited_" + own.name)


@pytest.mark.slow
def test_a_study_of_early_defects_beside_wear():
    model, theta = mr.series([mr.limited("weibull"), "weibull"]), [0.8, 5, 0.1, 3, 200]
    design = {"observe": mr.observe.right_censor(200), "masking": 0.3}
    study = mr.monte_carlo(model, theta, 1000, 40, seed=0, **design)
    table = study.summary()
    assert study.converged.all()
    assert (table["bias"].abs() < 3.5 * table["bias_mcse"]).all()
    information = mr.expected_information(model, theta, **design)
    se = np.sqrt(np.diag(np.linalg.inv(1000 * information)))
    np.testing.assert_allclose(np.median(study.se, 0), se, rtol=0.05)
