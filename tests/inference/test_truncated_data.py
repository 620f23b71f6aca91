"""What is estimated, simulated and refused when the data are right-truncated."""

import numpy as np
import pytest
from oracles import LAWS, WORKS, System
from scipy import optimize, special, stats

import masked_reliability as mr

PARAMS = LAWS["weibull"][1]
WEIBULL = mr.single("weibull")


@pytest.fixture(scope="module")
def fit():
    u = np.linspace(1, 4, 60)
    return mr.fit(WEIBULL, mr.simulate(WEIBULL, [2, 1.5], 60, seed=0, right_truncation=u))


def test_lynden_bell_by_hand():
    """At 3, 2 and 1 there are 2, 3 and 1 units with t ≤ that age ≤ u."""
    data = mr.Data.from_arrays([1, 2, 2, 3], right_truncation=[5, 2, 2.5, 4])
    table = mr.nonparametric(data)
    np.testing.assert_allclose(table[["t", "survival"]], [[1, 5 / 6], [2, 1 / 2], [3, 0]])
    spread = stats.norm.isf(0.025) * np.sqrt(1 / 2) / np.log(2)
    np.testing.assert_allclose(
        table.loc[1, ["lower", "upper"]], 1 - 0.5 ** np.exp([-spread, spread])
    )


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_no_distribution_is_likelier_than_the_estimate(seed, late):
    rng, n = np.random.default_rng(seed), 40
    t = rng.integers(1, 8, n).astype(float)
    omega = rng.choice(["exact", "right", "left", "interval"], n, p=[0.55, 0.15, 0.15, 0.15])
    u = np.where(rng.random(n) < 0.2, np.inf, t + rng.integers(1, 5, n))
    entry = np.maximum(t - rng.integers(1, 7, n), 0) * late
    upper = np.where(omega == "interval", t + 2, t)
    data = mr.Data.from_arrays(t, omega, t_upper=upper, entry=entry, right_truncation=u)
    ages = np.arange(1, 30)[:, None] / 2
    seen = (ages > entry) & (ages <= u)
    kinds = [omega == kind for kind in ("exact", "right", "left")]
    possible = seen & np.select(
        kinds, [ages == t, ages > t, ages <= t], (ages > t) & (ages <= upper)
    )

    def loglik(mass):
        return np.log((mass @ possible) / (mass @ seen)).sum()

    table = mr.nonparametric(data)
    mass = np.zeros(len(ages))
    mass[(2 * table["t"]).astype(int) - 1] = -np.diff(table["survival"], prepend=1)
    mass[-1] = table["survival"].iloc[-1]
    best = optimize.minimize(lambda z: -loglik(special.softmax(z)), 0 * mass)
    assert loglik(mass) == pytest.approx(-best.fun, abs=2e-3)
    assert loglik(mass) > -best.fun - 1e-6


def test_a_gap_in_the_reversed_risk_set_is_reported():
    with pytest.warns(mr.FitWarning, match="recorded at 5, none failed earlier"):
        mr.nonparametric(mr.Data.from_arrays([1, 5], right_truncation=[2, 6]))


@pytest.mark.slow
def test_simulated_lives_causes_and_states_follow_the_truncated_law():
    model, n = mr.k_out_of_n("weibull", 3, fails_after=2), 20_000
    truth = System([LAWS["weibull"][0](*own) for own in PARAMS], WORKS["k_out_of_n"])
    u = np.where(np.arange(n) % 4, 0.6, np.inf)
    data = mr.simulate(model, np.ravel(PARAMS), n, seed=1, entry=0.2, right_truncation=u, autopsy=1)
    for end in (0.6, np.inf):
        chance = (truth.sf(0.2) - truth.sf(data.t[u == end])) / (truth.sf(0.2) - truth.sf(end))
        assert stats.kstest(chance, "uniform").pvalue > 0.001
    # Each failure has a cause j and one other part k that is down.
    rows, grid = data[u == 0.6], np.linspace(0.2, 0.6, 2001)
    pairs = [(j, k) for j in range(3) for k in range(3) if j != k]
    counts = [(rows.candidates[:, j] & (rows.down[:, k] == 1)).sum() for j, k in pairs]
    laws = truth.laws
    mass = [
        np.trapezoid(laws[j].pdf(grid) * laws[k].cdf(grid) * laws[3 - j - k].sf(grid))
        for j, k in pairs
    ]
    assert stats.chisquare(counts, len(rows) * np.array(mass) / sum(mass)).pvalue > 0.001


def test_residuals_keep_their_truncation(fit):
    shape, scale = fit.params
    expected = (fit.data.right_truncation / scale) ** shape
    np.testing.assert_allclose(fit.residuals()["right_truncation"], expected)


def test_a_saved_fit_keeps_the_column(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    again = mr.load(tmp_path / "fit.json")
    np.testing.assert_array_equal(again.data.right_truncation, fit.data.right_truncation)


def test_what_cannot_use_it_refuses(fit):
    with pytest.raises(mr.DataError, match="right truncation"):
        mr.fit(WEIBULL, fit.data, estimator="mps")
    with pytest.raises(mr.DataError, match="right truncation"):
        mr.monte_carlo(WEIBULL, [2, 1], 20, 5, seed=0, right_truncation=1, estimator="lse")
    with pytest.raises(mr.DataError, match="right-truncated"):
        mr.incidence(fit.data)
    with pytest.raises(ValueError, match="after the unit's entry"):
        mr.simulate(WEIBULL, [2, 1], 5, seed=0, entry=1, right_truncation=1)


@pytest.mark.slow
def test_a_study_and_both_bootstraps_are_centred_on_the_truth(fit):
    """A fit that ignored the truncation would put the scale near 1.35."""
    u = fit.data.right_truncation
    study = mr.monte_carlo(WEIBULL, [2, 1.5], 60, 400, seed=0, right_truncation=u)
    np.testing.assert_allclose(np.median(study.estimates, 0), [2, 1.5], rtol=0.025)
    assert study.summary()["coverage"].min() > 0.91
    profile = fit.confint(method="profile")
    for method in ("bootstrap", "parametric-bootstrap"):
        np.testing.assert_allclose(fit.confint(method=method, reps=999), profile, rtol=0.08)
