"""The other estimators, the other solvers, and curves."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import integrate, optimize, stats

import masked_reliability as mr
from masked_reliability.fitting.distances import distance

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


def integrated(statistic, law, t, failed):
    """Integrate a distance numerically, between the steps of SciPy's Kaplan–Meier estimate."""
    steps = stats.ecdf(stats.CensoredData(t[failed], right=t[~failed])).cdf
    edges = [0, *law.cdf(steps.quantiles), *[1] * int(steps.probabilities[-1] == 1)]
    weight = (lambda u: 1 / (u * (1 - u))) if statistic == "ad" else (lambda u: 1)
    pieces = zip(edges, edges[1:], [0, *steps.probabilities], strict=False)
    return len(t) * sum(
        integrate.quad(lambda u, g=g: (g - u) ** 2 * weight(u), a, b)[0] for a, b, g in pieces
    )


@pytest.mark.parametrize("statistic", ["ad", "cvm"])
@pytest.mark.parametrize("rows", [9, 8], ids=["ends in a failure", "ends censored"])
def test_minimum_distance(statistic, rows):
    t, failed = (np.repeat(column[:rows], COUNT[:rows]) for column in (T, FAILED))

    def by_hand(z):
        return integrated(statistic, stats.weibull_min(np.exp(z[0]), scale=np.exp(z[1])), t, failed)

    best = optimize.minimize(by_hand, [0.5, 1.7], method="Nelder-Mead", tol=1e-8)
    data = mr.Data.from_arrays(T[:rows], FAILED[:rows], count=COUNT[:rows])
    # Some of many starts run off to F = 0, where a distance that stops at a censored time is 0.
    for starts in (None, 24):
        fit = mr.fit(WEIBULL, data, estimator=statistic, starts=starts)
        np.testing.assert_allclose(fit.params, np.exp(best.x), rtol=1e-6)
    steps = stats.ecdf(stats.CensoredData(t[failed], right=t[~failed])).cdf
    log_survival = -((steps.quantiles / fit.params["scale"]) ** fit.params["shape"])
    assert distance(statistic, log_survival, steps.probabilities, len(t)) == pytest.approx(best.fun)


@pytest.mark.parametrize("statistic", ["ad", "cvm", "ks"])
def test_distances_of_complete_data_are_scipys(statistic):
    t, known = np.sort(np.random.default_rng(0).exponential(2, 15)), {"loc": 0, "scale": 2}
    theirs = stats.goodness_of_fit(
        stats.expon, t, known_params=known, statistic=statistic, n_mc_samples=1
    )
    ours = distance(statistic, -t / 2, np.arange(1, 16) / 15, 15)
    assert ours == pytest.approx(theirs.statistic)


def log_moments(model, theta, data):
    """Match the mean and variance of log t. It ignores counts, and its size is far from 1."""
    y = jnp.log(data.t)
    mean, spread = jnp.log(theta[1]) - np.euler_gamma / theta[0], np.pi / 6**0.5 / theta[0]
    return 1e-14 * ((y.mean() - mean) ** 2 + (y.std() - spread) ** 2)


def by_log_moments(t):
    shape = np.pi / 6**0.5 / np.log(t).std()
    return shape, np.exp(np.log(t).mean() + np.euler_gamma / shape)


def test_a_users_criterion_is_fitted_saved_and_resampled_as_plain_rows(tmp_path):
    t = 3e4 * np.random.default_rng(0).weibull(1.5, 30)
    fit = mr.fit(WEIBULL, mr.Data.from_arrays(t), estimator=log_moments)
    np.testing.assert_allclose(fit.params, by_log_moments(t), rtol=1e-8)
    assert (fit.status, fit.estimator) == ("converged", "log_moments")
    assert fit.loglik == pytest.approx(float(WEIBULL.loglik(fit.params, fit.data)))
    # Had the resamples been the same rows with new counts, every refit would be the estimate.
    limits = fit.confint(method="bootstrap", reps=200, bca=False)
    shapes = [by_log_moments(s)[0] for s in np.random.default_rng(1).choice(t, (2000, 30))]
    np.testing.assert_allclose(
        limits.loc["shape", ["lower", "upper"]], np.quantile(shapes, [0.025, 0.975]), rtol=0.15
    )
    fit.save(tmp_path / "fit.json")
    loaded = mr.load(tmp_path / "fit.json")
    assert repr(loaded) == repr(fit)
    with pytest.raises(ValueError, match="a file cannot hold"):
        loaded.confint(method="bootstrap", reps=200)


@pytest.mark.slow
def test_a_users_criterion_under_solve_and_in_a_study():
    t = np.random.default_rng(0).weibull(1.5, 30)

    def shape(t):
        return mr.solve(WEIBULL, mr.Data.from_arrays(t), estimator=log_moments).theta[0]

    slopes = jax.grad(lambda t: np.pi / 6**0.5 / jnp.log(t).std())(t)
    np.testing.assert_allclose(jax.grad(shape)(t), slopes, rtol=1e-4)

    def negative(model, theta, data):
        return -model.loglik(theta, data)

    model, theta = mr.series("exponential", 2), [1.0, 2.0]
    options = {"seed": 0, "masking": 0.3, "observe": mr.observe.right_censor(0.5)}
    own = mr.monte_carlo(model, theta, 40, 8, estimator=negative, **options)
    np.testing.assert_allclose(own.loglik, mr.monte_carlo(model, theta, 40, 8, **options).loglik)


def test_a_criterion_follows_its_globals_and_keeps_the_labels_it_tells_apart():
    model, wanted = mr.series("exponential", 2), [3.0, 1.0]

    def near(model, theta, data):
        return (jnp.log(theta / jnp.array(wanted)) ** 2).sum()

    for wanted[0] in (3.0, 5.0):
        fit = mr.fit(model, mr.Data.from_arrays([1.0, 2.0]), estimator=near)
        np.testing.assert_allclose(fit.params, wanted)
        assert "interchangeable" not in fit.message


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda model, theta, data: np.sum(np.asarray(theta)), "jax.numpy"),
        (lambda model, theta, data: theta[0] * data.t, "one real number"),
        ("adr", "Did you mean 'ad'"),
    ],
)
def test_a_faulty_criterion_is_explained(function, words):
    with pytest.raises((TypeError, ValueError), match=words):
        mr.fit(WEIBULL, mr.Data.from_arrays(T), estimator=function)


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
