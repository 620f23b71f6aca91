"""Incidence and remaining life, against SciPy's laws integrated by enumeration of states."""

import itertools

import jax
import mpmath
import numpy as np
import pytest
from scipy import optimize, special, stats

import masked_reliability as mr

NODES, WEIGHTS = special.roots_sh_legendre(20)
SERIES = mr.series("weibull", 2)
WEIBULLS = [stats.weibull_min(0.7, scale=150), stats.weibull_min(3, scale=100)]
MIXED = ["weibull3", "lognormal", "weibull"]
THETA = [1.4, 90, 30, 4.5, 0.6, 2, 50]
LAWS = [
    stats.weibull_min(1.4, 30, 90),
    stats.lognorm(0.6, scale=np.exp(4.5)),
    stats.weibull_min(2, scale=50),
]


def by_enumeration(laws, works):
    """Return S(t) and w(t) of the system that ``works`` in some states of its parts."""
    states = np.array(list(itertools.product([0, 1], repeat=len(laws))))
    up = np.array([works(state) for state in states], bool)
    flipped = [[works(state - one) for one in np.diag(state)] for state in states]
    critical = up[:, None] & ~np.array(flipped, bool)

    def chances(t):
        return np.where(
            states[..., None], [law.sf(t) for law in laws], [law.cdf(t) for law in laws]
        )

    def causes(t):
        each = chances(t)
        others = [np.delete(each, j, 1).prod(1) for j in range(len(laws))]
        return (critical.T[..., None] * others).sum(1) * [law.pdf(t) for law in laws]

    return lambda t: up @ chances(t).prod(1), causes


def integral(function, start, end):
    """Integrate by Gauss's rule, on panels that shrink towards 0 and the location at 30."""
    edges = np.append(np.geomspace(1e-20, 1e5, 150), 30 + np.geomspace(1e-10, 10, 30))
    parts = itertools.pairwise(np.unique(np.clip(edges, start, end)))
    t, weights = np.hstack([[a + (b - a) * NODES, (b - a) * WEIGHTS] for a, b in parts])
    return function(t) @ weights


slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("model", "theta", "truth"),
    [
        (SERIES, [0.7, 150, 3, 100], by_enumeration(WEIBULLS, all)),
        pytest.param(
            mr.k_out_of_n(MIXED, needs=2),
            THETA,
            by_enumeration(LAWS, lambda up: sum(up) >= 2),
            marks=slow,
        ),
        pytest.param(
            mr.mixture("weibull", 2),
            [0.7, 150, 3, 100, 0.25],
            (
                lambda t: np.dot([0.25, 0.75], [law.sf(t) for law in WEIBULLS]),
                lambda t: np.multiply([[0.25], [0.75]], [law.pdf(t) for law in WEIBULLS]),
            ),
            marks=slow,
        ),
    ],
    ids=["series", "two of three", "mixture"],
)
def test_against_integration(model, theta, truth):
    survival, causes = truth
    t, given = np.array([[50, 0], [80, 20], [np.inf, 60], [20, 60], [0, 0]]).T
    left = survival(given)
    incidence = [
        integral(causes, a, b) if a < b else [0] * model.m for a, b in zip(given, t, strict=True)
    ]
    found = model.incidence(theta, t, given=given)
    np.testing.assert_allclose(found, incidence / left[:, None], rtol=1e-8)
    np.testing.assert_allclose(model.survival(theta, t, given=given), 1 - found.sum(1), atol=1e-11)
    ages = given[:3]
    means = ages + [integral(survival, age, np.inf) for age in ages] / left[:3]
    np.testing.assert_allclose(model.mean(theta, given=ages), means, rtol=1e-8)
    lives = [optimize.brentq(lambda t, s=s: survival([t])[0] - 0.9 * s, 0, 1e3) for s in left[:3]]
    np.testing.assert_allclose(model.quantile(theta, 0.1, given=ages), lives, rtol=1e-9)


@slow
def test_far_in_the_tail():
    """S(given) is exp(-125,000) and less, and what remains is a part in 400,000 of the age."""
    theta, ages = np.array([3, 120, 3, 100.0]), np.array([5e3, 1e5, 1e60])
    rates = theta[1::2] ** -3
    with mpmath.workdps(40):
        cum = [mpmath.mpf(age) ** 3 * rates.sum() for age in ages[:2]]
        waits = [float(mpmath.exp(c) * mpmath.gammainc(1 / 3, c) / 3) for c in cum]
    waits = np.append(waits, 0) / rates.sum() ** (1 / 3)
    np.testing.assert_allclose(SERIES.mean(theta, given=ages), ages + waits, rtol=1e-13)
    medians = np.cbrt(ages**3 + np.log(2) / rates.sum())
    np.testing.assert_allclose(SERIES.quantile(theta, 0.5, given=ages), medians, rtol=1e-13)
    t, given = np.array([medians[0], 6e3, np.inf, np.inf, 2e60]), ages[[0, 0, 1, 2, 2]]
    failed = np.array([0.5, 1, 1, 1, 1])
    np.testing.assert_allclose(SERIES.survival(theta, t, given=given), 1 - failed, atol=1e-9)
    np.testing.assert_allclose(
        SERIES.incidence(theta, t[:3], given=given[:3]), np.outer(failed, rates / rates.sum())[:3]
    )


@slow
def test_gradients_with_covariates_and_a_location():
    model = mr.parallel(["weibull3", "weibull"], covariates=["load"])
    theta, x = np.array([1.5, 80, 30, 0.2, 2, 100, -0.3]), {"load": np.array([0.0, 1.0, 1.0])}

    def total(theta):
        t, given = np.array([90, np.inf, 10]), np.array([0, 50, 20])
        return model.incidence(theta, t, given=given, covariates=x)[:, 0].sum()

    steps = np.diag(1e-6 * theta)
    slopes = [(total(theta + step) - total(theta - step)) / (2 * step.sum()) for step in steps]
    np.testing.assert_allclose(jax.grad(total)(theta), slopes, rtol=1e-5)


def test_restricted_mean():
    model, until = mr.series("exponential", 2), np.array([0.1, 0.5, 2.0, np.inf])
    expected = np.where(until > 0.5, 0.5 - np.expm1(-4 * (until - 0.5)) / 4, until)
    np.testing.assert_allclose(model.mean([1.0, 3.0], given=0.5, until=until), expected, 1e-10)
    np.testing.assert_allclose(
        model.mean([1.0, 3.0], until=until), -np.expm1(-4 * until) / 4, 1e-10
    )
