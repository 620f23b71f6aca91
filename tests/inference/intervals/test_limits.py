import numpy as np
import pandas as pd
import pytest
from oracles import differences, weibull_series_loglik
from scipy import optimize, stats

import masked_reliability as mr

WEIBULL = mr.single("weibull")
SERIES = mr.series("weibull", names=["seal", "bearing"])
THETA = np.array([0.9, 150, 2.5, 100])
ROOT = stats.norm.ppf(0.975)


@pytest.fixture(scope="module")
def fit():
    scheme = mr.observe.right_censor(120)
    return mr.fit(SERIES, mr.simulate(SERIES, THETA, 60, seed=0, masking=0.3, observe=scheme))


def scipy_profile(fit, complete, index, centre):
    """Return limits on a value from which ``complete`` sets theta[index], given the others."""
    data, start = fit.data, np.log(np.delete(fit.params.to_numpy(), index))

    def excess(value):
        def cost(z):
            theta = np.insert(np.exp(z), index, np.nan)
            theta[index] = complete(value, theta)
            return -weibull_series_loglik(theta, data.t, data.candidates)

        return (
            2 * (fit.loglik + optimize.minimize(cost, start, method="SLSQP", tol=1e-13).fun)
            - ROOT**2
        )

    with np.errstate(all="ignore"):
        return [optimize.brentq(excess, centre, centre * far, rtol=1e-9) for far in (0.45, 2.6)]


def test_profile_of_parameters(fit):
    expected = [scipy_profile(fit, lambda v, _: v, i, value) for i, value in enumerate(fit.params)]
    np.testing.assert_allclose(fit.confint(method="profile"), expected, rtol=1e-5)
    curve = fit.profile("shape_2", level=0.95, points=5)
    np.testing.assert_allclose(curve["value"].iloc[[0, -1]], expected[2], rtol=1e-5)


def test_profile_of_a_life_and_a_survival(fit):
    life = fit.quantile(0.1, "bearing", method="profile").iloc[0]
    to_scale = lambda life, theta: life / (-np.log(0.9)) ** (1 / theta[2])  # noqa: E731
    np.testing.assert_allclose(
        life[1:], scipy_profile(fit, to_scale, 3, life["estimate"]), rtol=1e-5
    )
    # Profile limits are invariant: at a limit on the B10 life, a limit on survival is 0.9.
    system = fit.quantile(0.1, method="profile").iloc[0]
    bands = fit.survival(system[1:], method="profile")
    np.testing.assert_allclose([bands["lower"].iloc[0], bands["upper"].iloc[1]], 0.9, rtol=1e-6)


def test_open_ended_profile():
    weak = mr.fit(WEIBULL, mr.Data.from_arrays([1, 1, 9, 9], [2, 0, 2, 0], count=[2, 3, 3, 2]))
    limits = weak.confint(method="profile")
    assert limits.loc["shape", "lower"] == 0
    assert limits.loc["scale"].tolist() == [0, np.inf]
    assert np.isfinite(limits.loc["shape", "upper"])


def test_profile_with_a_fixed_parameter():
    t = np.array([3.0, 5, 8, 13])
    limits = mr.fit(WEIBULL, mr.Data.from_arrays(t), fixed={"shape": 1}).confint(method="profile")
    ratio = t.mean() / limits.loc["scale"]
    np.testing.assert_allclose(8 * (ratio - 1 - np.log(ratio)), ROOT**2, rtol=1e-6)
    assert limits.loc["shape"].tolist() == [1, 1]


def test_no_failures_give_a_one_sided_limit():
    t = np.array([100.0, 200, 250, 400])
    with pytest.warns(mr.FitWarning, match="no failures"):
        fit = mr.fit(WEIBULL, mr.Data.from_arrays(t, "right"), fixed={"shape": 2})
    scale = np.sqrt((t**2).sum() / -np.log(0.1))
    np.testing.assert_allclose(fit.confint(0.9).loc["scale"], [scale, np.inf], rtol=1e-6)
    life = fit.quantile(0.1, level=0.9).iloc[0]
    np.testing.assert_allclose(life[1:], [scale * np.sqrt(-np.log(0.9)), np.inf], rtol=1e-6)


@pytest.mark.parametrize(
    ("ask", "value", "link"),
    [
        (lambda f: f.survival(50), lambda x: SERIES.survival(x, 50), lambda s: -np.log(-np.log(s))),
        (lambda f: f.quantile(0.1, 1), lambda x: x[3] * (-np.log(0.9)) ** (1 / x[2]), np.log),
        (lambda f: f.hazard(50, "seal"), lambda x: SERIES.component_hazard(x, 50)[0], np.log),
        (lambda f: f.mean(), SERIES.mean, np.log),
        (lambda f: f.mean("seal"), lambda x: stats.weibull_min.mean(x[0], scale=x[1]), np.log),
        (
            lambda f: f.cause_probability(),
            lambda x: SERIES.cause_probability(x)[0],
            stats.logistic.ppf,
        ),
        (
            lambda f: f.cause_probability(9),
            lambda x: SERIES.cause_probability(x, 9)[0],
            stats.logistic.ppf,
        ),
        (lambda f: f.derive(lambda x: x[2] - x[0]), lambda x: x[2] - x[0], lambda v: v),
    ],
)
def test_delta_method(fit, ask, value, link):
    slope = differences(lambda x: link(value(x)), fit.params)
    reach = ROOT * np.sqrt(slope @ fit.cov @ slope) * np.array([0, -1, 1])
    expected = link(value(fit.params.to_numpy())) + reach
    np.testing.assert_allclose(link(ask(fit).iloc[0].to_numpy()), expected, rtol=1e-6)


def test_bootstraps_of_an_exponential_rate():
    t = np.random.default_rng(0).exponential(size=40)
    fit = mr.fit(mr.single("exponential"), mr.Data.from_arrays(t))
    exact = stats.gamma.ppf([0.025, 0.975], 40) / t.sum()
    np.testing.assert_allclose(
        fit.confint(method="parametric-bootstrap", reps=20_000).iloc[0], exact, rtol=0.02
    )
    for bca, name in ((True, "BCa"), (False, "percentile")):
        rival = stats.bootstrap(
            (t,), lambda t, axis: 1 / t.mean(axis), method=name, n_resamples=20_000, rng=0
        )
        limits = fit.confint(method="bootstrap", reps=20_000, bca=bca)
        np.testing.assert_allclose(limits.iloc[0], rival.confidence_interval, rtol=0.02)


@pytest.mark.parametrize(
    "method", ["bootstrap", pytest.param("parametric-bootstrap", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(
    "scheme",
    [
        mr.observe.right_censor(120),
        pytest.param(mr.observe.periodic(20, 120), marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_bootstraps_agree_with_wald_in_a_large_masked_sample(method, scheme):
    fit = mr.fit(SERIES, mr.simulate(SERIES, THETA, 2000, seed=0, masking=0.4, observe=scheme))
    needs_scheme = method != "bootstrap" and "periodic" in repr(scheme)
    if needs_scheme:
        with pytest.raises(ValueError, match="observe="):
            fit.confint(method=method)
    limits = fit.confint(method=method, reps=600, **({"observe": scheme} if needs_scheme else {}))
    assert ((limits - fit.confint()).abs().max(axis=1) < 0.5 * fit.se).all()


def test_attribution(fit):
    data, shares = fit.data, fit.attribution()
    hazards = (np.asarray(SERIES.component_hazard(fit.params, data.t)) * data.candidates)[
        shares.index
    ]
    np.testing.assert_allclose(shares, hazards / hazards.sum(1, keepdims=True), atol=1e-12)
    assert list(shares) == ["seal", "bearing"]


def test_residuals_sum_to_the_number_of_failures(fit):
    assert fit.residuals()["t"].sum() == pytest.approx((fit.data.omega == 1).sum())


def test_kaplan_meier(fit):
    data = fit.data
    rival = stats.ecdf(stats.CensoredData.right_censored(data.t, data.omega == 0)).sf
    found = mr.nonparametric(data)
    np.testing.assert_allclose(found["survival"], rival.evaluate(found["t"]))
    band = rival.confidence_interval(method="log-log")
    np.testing.assert_allclose(found["lower"], band.low.evaluate(found["t"]))


def test_kaplan_meier_with_late_entry():
    data = mr.Data.from_arrays([2, 3, 4, 5], [1, 1, 1, 0], entry=[0, 0, 2.5, 2.5])
    np.testing.assert_allclose(mr.nonparametric(data)["survival"], [1 / 2, 1 / 3, 1 / 6])


def test_turnbull_is_isotonic_regression_for_single_inspections():
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 3, 200))
    failed = rng.exponential(size=200) < t
    found = mr.nonparametric(mr.Data.from_arrays(t, 2 * failed))
    expected = np.interp(found["t"], t, 1 - optimize.isotonic_regression(failed * 1.0).x)
    np.testing.assert_allclose(found["survival"], expected, atol=1e-5)


def test_comparisons(fit):
    common = mr.fit(mr.series("weibull", 2, shared="shape"), fit.data)
    test = mr.lr_test(common, fit)
    assert test.p_value == pytest.approx(stats.chi2.sf(2 * (fit.loglik - common.loglik), 1))
    table = mr.compare({"common": common, "free": fit})
    assert table["aic"].tolist() == sorted([common.aic, fit.aic])
    with pytest.raises(ValueError, match="different data"):
        mr.lr_test(common, mr.fit(SERIES, fit.data[1:]))
    with pytest.raises(ValueError, match="different data"):
        mr.compare([fit, mr.fit(WEIBULL, fit.data)])
    with pytest.raises(ValueError, match="Swap"):
        mr.lr_test(fit, common)


def test_null_on_the_boundary_warns():
    data = mr.simulate(mr.single("gompertz"), [0.1, 1], 100, seed=0)
    fits = [mr.fit(mr.single(law), data) for law in ("exponential", "gompertz")]
    with pytest.warns(mr.FitWarning, match="boundary"):
        mr.lr_test(*fits)


@pytest.mark.parametrize(
    ("family", "effect", "theta"),
    [
        ("weibull", "ph", [1.5, 2, 0.5]),
        pytest.param("lognormal", "aft", [0.5, 0.8, 0.5], marks=pytest.mark.slow),
        pytest.param("loglogistic", "ph", [2, 2, 0.5], marks=pytest.mark.slow),
    ],
)
def test_covariates_in_any_units(family, effect, theta):
    model, x = mr.single(family, covariates=["x"], effect=effect), np.linspace(-1, 1, 300)
    frame = mr.simulate(model, theta, 300, seed=0, covariates={"x": x}, entry=0.3).to_frame()
    plain = mr.fit(model, frame)
    assert (np.abs(plain.params - theta) < 4 * plain.se).all()
    # A hazard factor can be absorbed, so that the origin is free, only by a Weibull scale.
    shift = 0 if family == "loglogistic" else 40
    moved = mr.fit(model, frame.assign(x=(x + shift) * 1e-7))
    assert moved.loglik == pytest.approx(plain.loglik, abs=1e-7)
    np.testing.assert_allclose(moved.se["beta_x"] * 1e-7, plain.se["beta_x"], rtol=1e-5)
    lives = [
        f.quantile(0.1, covariates={"x": at}) for f, at in ((plain, 1), (moved, (1 + shift) * 1e-7))
    ]
    np.testing.assert_allclose(*lives, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("effect", ["aft", "ph"])
def test_covariates_and_entry_with_intervals_in_a_k_out_of_n_system(effect):
    model = mr.k_out_of_n("weibull", 3, needs=2, shared="shape", covariates=["load"], effect=effect)
    theta, load = np.array([1.5, 1, 0.5, 1.5, -0.3, 2, 0]), np.tile([0.0, 1], 300)
    options = {"observe": mr.observe.periodic(0.5, 3), "masking": 0.2, "entry": 0.25}
    data = mr.simulate(model, theta, 600, seed=0, covariates={"load": load}, **options)
    fit = mr.fit(model, data)
    assert (np.abs(fit.params - theta) < 4 * fit.se).all()

    scales = theta[1::2] * np.exp(theta[2::2] * (1 if effect == "aft" else -1 / 1.5))
    bare, loaded = mr.k_out_of_n("weibull", 3, needs=2, shared="shape"), data[1::2].to_frame()
    starts = loaded["t"].where(loaded["omega"] != "left", 0.25)
    ends = loaded["t_upper"].where(loaded["omega"] != "left", loaded["t"])
    untruncated = loaded.drop(columns="entry").assign(
        t=starts, t_upper=ends, omega=loaded["omega"].replace("left", "interval")
    )
    expected = bare.loglik([1.5, *scales], untruncated) - 300 * np.log(
        bare.survival([1.5, *scales], 0.25)
    )
    assert model.loglik(theta, loaded) == pytest.approx(float(expected), rel=1e-10)


def test_a_frame_may_hold_a_covariate_named_like_a_role():
    frame = pd.DataFrame({"t": [1, 2, 3, 9], "weight": [0, 0, 1, 1]})
    model = mr.single("exponential", covariates=["weight"])
    assert model.loglik([1, 0], frame) == pytest.approx(-15)


def test_bad_questions(fit):
    for ask, message in [
        (lambda: fit.quantile(10), "B10 life is p=0.1"),
        (lambda: fit.survival(1, "pump"), "Unknown component"),
        (lambda: fit.survival(1, 2), "from 0 to 1"),
        (lambda: fit.confint(95), "such as 0.95"),
        (lambda: fit.confint(method="exact"), "Unknown interval"),
        (lambda: fit.survival(1, covariates=pd.Series({"x": 1})), "no covariates"),
    ]:
        with pytest.raises(ValueError, match=message):
            ask()
