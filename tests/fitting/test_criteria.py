"""The other estimators, the other solvers, and curves."""

import pickle

import numpy as np
import optax
import pytest
from scipy import optimize, stats

import masked_reliability as mr

WEIBULL = mr.single("weibull")
T = np.array([1.0, 2, 2, 3, 4, 4, 5, 7, 9])
FAILED = np.array([1, 1, 0, 1, 1, 0, 1, 0, 1], bool)
COUNT = np.array([1, 3, 2, 1, 2, 1, 1, 4, 1])


def criterion(estimator, z):
    """Write each criterion out unit by unit, with Johnson's ranks."""
    t, failed = np.repeat(T, COUNT), np.repeat(FAILED, COUNT)
    law, n = stats.weibull_min(np.exp(z[0]), scale=np.exp(z[1])), len(t)
    if estimator == "mps":
        gaps = np.diff([0, *law.cdf(t[failed]), 1])
        gaps[:-1] = np.where(gaps[:-1] > 0, gaps[:-1], law.pdf(t[failed]))
        return -np.log(gaps).sum() - law.logsf(t[~failed]).sum()
    ranks = [0]
    for position in np.flatnonzero(failed):
        ranks.append(ranks[-1] + (n + 1 - ranks[-1]) / (n + 1 - position))
    i = np.array(ranks[1:])
    weights = 1 if estimator == "lse" else 1 / (i * (n + 1 - i))
    return np.log(np.sum(weights * (law.cdf(t[failed]) - (i - 0.3) / (n + 0.4)) ** 2))


@pytest.mark.parametrize("estimator", ["lse", "wlse", "mps"])
def test_ties_counts_and_censoring(estimator):
    best = optimize.minimize(
        lambda z: criterion(estimator, z), [0, 1], method="Nelder-Mead", tol=1e-10
    )
    grouped = mr.Data.from_arrays(T, FAILED, count=COUNT)
    listed = mr.Data.from_arrays(np.repeat(T, COUNT)[::-1], np.repeat(FAILED, COUNT)[::-1])
    for data in (grouped, listed):
        fit = mr.fit(WEIBULL, data, estimator=estimator)
        np.testing.assert_allclose(fit.params, np.exp(best.x), rtol=1e-6)
        assert fit.se.isna().all()
        assert fit.loglik == pytest.approx(float(WEIBULL.loglik(fit.params, data)))


@pytest.mark.parametrize(
    ("model", "data", "reason"),
    [
        (WEIBULL, mr.Data.from_arrays([1, 2], ["exact", "left"]), "no rank"),
        (WEIBULL, mr.Data.from_arrays([1, 2], entry=[0, 1]), "late entry"),
        (mr.series("weibull", 2), mr.Data.from_arrays([1, 2], candidates=np.eye(2)), "candidate"),
    ],
)
def test_what_an_estimator_cannot_use_is_refused(model, data, reason):
    with pytest.raises(mr.DataError, match=reason):
        mr.fit(model, data, estimator="lse")


@pytest.mark.parametrize(
    "method",
    ["lbfgsb", pytest.param("bfgs", marks=pytest.mark.slow), "nelder-mead", optax.adam(0.05)],
    ids=lambda m: str(m)[:11],
)
def test_every_method_reaches_the_same_optimum(method):
    model = mr.series("weibull", 2)
    data = mr.simulate(model, [0.8, 150, 2, 100], 200, seed=0, masking=0.3)
    for options in ({}, {"fixed": {"shape_2": 2.5}}):
        fit = mr.fit(model, data, method=method, **options)
        np.testing.assert_allclose(fit.params, mr.fit(model, data, **options).params, rtol=1e-6)
        assert fit.converged
        assert "stopped short" not in fit.message
    assert repr(pickle.loads(pickle.dumps(fit))) == repr(fit)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::masked_reliability.FitWarning")
@pytest.mark.parametrize(
    "theta",
    [
        [2.0, 1.0, 0.5, 3.5, 1.5, 2.0, 0.4],
        [1.5, 200, 50, 5, 400, 300, 0.7],
        [3, 2, 0, 2, 1, 4, 0.5],
    ],
)
def test_two_weibull_histogram(theta):
    model = mr.mixture("weibull3", 2)
    heights, edges = np.histogram(mr.simulate(model, theta, 3000, seed=0).t, 40, density=True)
    x = (edges[1:] + edges[:-1]) / 2

    def misses(p):
        pdf = stats.weibull_min.pdf
        return p[6] * pdf(x, p[0], p[2], p[1]) + (1 - p[6]) * pdf(x, p[3], p[5], p[4]) - heights

    box = [1, 0, 0, 1, 0, 0, 0], [np.inf] * 6 + [1]
    rival = optimize.least_squares(misses, theta, bounds=box, x_scale="jac", gtol=1e-14)
    fitted = mr.fit_curve(model, x, heights)
    assert fitted.sse == pytest.approx((misses(fitted.params.to_numpy()) ** 2).sum())
    assert fitted.sse <= 2 * rival.cost * (1 + 1e-8)


@pytest.mark.parametrize(
    "curve",
    ["hazard", *(pytest.param(name, marks=pytest.mark.slow) for name in ("cdf", "survival"))],
)
def test_exact_curves_give_back_their_parameters(curve):
    x = np.linspace(10, 300, 12)
    fitted = mr.fit_curve(WEIBULL, x, getattr(WEIBULL, curve)([1.7, 120], x), curve=curve)
    np.testing.assert_allclose(fitted.params, [1.7, 120], rtol=1e-7)
    assert fitted.converged
