"""Fits from default starts, against independently computed optima."""

import re

import numpy as np
import pytest

import masked_reliability as mr

WEIBULL = mr.single("weibull")
SERIES_2, SERIES_3 = mr.series("weibull", 2), mr.series("weibull", 3)
HOMOGENEOUS = mr.series("weibull", 3, shared="shape")
PARALLEL = mr.parallel("exponential", 3)
MODIFIED = mr.single("modified_weibull")
REPLICATES = [f"exponential_parallel_replicate{i}_n50" for i in (1, 2, 3)]

CASES = {
    "weibull_series_exact_n100": SERIES_3,
    "weibull_series_mixed_n100": SERIES_3,
    "weibull_series_n300": SERIES_3,
    "weibull_series_n800_heterogeneous": SERIES_3,
    "weibull_series_n800_homogeneous": HOMOGENEOUS,
    "weibull_series_mixed_n300": SERIES_3,
    "exponential_series_mixed_n300": mr.series("exponential", 3),
    "homogeneous_weibull_series_mixed_n300": HOMOGENEOUS,
    "exponential_parallel_n50_seed42": PARALLEL,
    "exponential_parallel_n50_seed123": PARALLEL,
    "exponential_parallel_right_tau5_n50": PARALLEL,
    "exponential_parallel_uncensored_n50_seed99": PARALLEL,
    "exponential_parallel_periodic_n50": PARALLEL,
    **dict.fromkeys(REPLICATES, PARALLEL),
    "modified_weibull_mle": MODIFIED,
    "weibull_n100": WEIBULL,
    "guo2013_series": SERIES_3,
    "guo2013_parallel": mr.parallel("weibull", 3),
    "usher_hodgson1988": mr.series("exponential", 3),
    "aarset": MODIFIED,
    "shock_absorber": SERIES_2,
    "shock_absorber/0": WEIBULL,
    "bearing_cage": WEIBULL,
    "turbine_wheel": mr.single("lognormal"),
    "turbine_wheel/0": WEIBULL,
    "voltage_bars": mr.mixture("weibull", 2),
    "power_transformers": WEIBULL,
    "power_transformers/0": mr.single("gompertz"),
    "power_transformers/1": mr.single("loglogistic"),
    "usher1996": SERIES_2,
    "prostate_trial": SERIES_3,
    "device_g": SERIES_2,
    "alloy_t7987": mr.single("weibull3"),
    "alloy_t7987/0": mr.single("lognormal"),
}


def assert_matches(case, loglik, estimates, errors):
    assert loglik == pytest.approx(case["loglik_max"], abs=1e-6, rel=0)
    assert np.abs((np.asarray(estimates) - case["mle"]) / case["se"]).max() < 1e-3
    np.testing.assert_allclose(errors, case["se"], rtol=1e-3)


# Each of these costs a compilation of its own.
SLOW = {"power_transformers/0", "power_transformers/1", "guo2013_parallel", "alloy_t7987/0"}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.slow if name in SLOW else ()) for name in CASES]
)
def test_fit_reaches_the_optimum(reference, name):
    case = reference[name]
    fit = mr.fit(CASES[name], mr.read_data(case["path"]))
    assert fit.converged
    assert_matches(case, fit.loglik, fit.params, fit.se)
    for criterion in {"aic", "bic"} & set(case):
        assert getattr(fit, criterion) == pytest.approx(case[criterion], abs=1e-5)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow if re.search("n300|periodic|mixed", name) else ())
        for name in list(CASES)[:18]
    ],
)
def test_likelihood_and_derivatives_at_given_points(reference, name):
    model, data = CASES[name], mr.read_data(reference[name]["path"])
    for point in reference[name]["loglik_at"]:
        assert model.loglik(point["params"], data) == pytest.approx(
            point["loglik"], abs=1e-7, rel=0
        )
        for derivative in {"score", "hessian"} & set(point):
            value = getattr(model, derivative)(point["params"], data)
            np.testing.assert_allclose(value, point[derivative], rtol=1e-6, atol=1e-9)


def test_arrhenius_regressions(reference):
    data = mr.read_data(reference["motorettes"]["path"])
    fit = mr.fit(mr.single("weibull", covariates=["inv_temp"]), data)
    (shape, scale, slope), se = fit.params, fit.se.to_numpy()
    errors = [se[1] / scale, se[2], se[0]]
    assert_matches(reference["motorettes"], fit.loglik, [np.log(scale), slope, shape], errors)
    fit = mr.fit(mr.single("lognormal", covariates=["inv_temp"]), data)
    order = [0, 2, 1]
    assert_matches(
        reference["motorettes/0"], fit.loglik, fit.params.iloc[order], fit.se.iloc[order]
    )


@pytest.mark.parametrize("estimator", ["lse", "wlse", "mps"])
def test_other_estimators(reference, estimator):
    case = reference[f"modified_weibull_{estimator}"]
    fit = mr.fit(MODIFIED, mr.read_data(case["path"]), estimator=estimator)
    np.testing.assert_allclose(fit.params, case["estimate"], rtol=1e-6)
    assert fit.converged
    assert fit.se.isna().all()


def test_likelihood_ratio(reference):
    data = mr.read_data(reference["weibull_series_n800_homogeneous"]["path"])
    test = mr.lr_test(mr.fit(HOMOGENEOUS, data), mr.fit(SERIES_3, data))
    check = reference["weibull_series_n800_likelihood_ratio"]
    assert test == pytest.approx(
        (check["statistic"], check["df"], check["p_value"]), rel=1e-7, abs=0
    )


def test_published_limits(reference):
    case = reference["usher1996"]
    limits = mr.fit(SERIES_2, mr.read_data(case["path"])).confint(0.9)
    np.testing.assert_allclose(limits, case["published"]["ci90_log_wald"], rtol=2e-3)


def test_checks(reference):
    check = reference["weibull_series_integrand"]
    causes = SERIES_3.cause_density(check["params"], check["t"])
    np.testing.assert_allclose(causes[:, :2].sum(1), check["value"], rtol=1e-12)
    check = reference["exponential_parallel_at_t2"]
    for name, value in check["value"].items():
        method = getattr(PARALLEL, "cause_density" if name == "w" else name)
        np.testing.assert_allclose(method(check["params"], check["t"]), value, rtol=1e-12)
    fits = [mr.fit(PARALLEL, mr.read_data(reference[name]["path"])) for name in REPLICATES]
    means = reference["exponential_parallel_replicate_means"]["value"]
    np.testing.assert_allclose(
        np.mean([fit.params for fit in fits], 0), means["estimate"], rtol=1e-6
    )
    np.testing.assert_allclose(np.mean([fit.se for fit in fits], 0), means["se"], rtol=1e-3)
