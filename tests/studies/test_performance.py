"""The measures of a summary, on made-up replications whose law is known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from masked_reliability.studies.performance import COLUMNS, Outcomes, dominant_outliers, measures


def t_intervals(rng, reps, n=12):
    """Student's limits for a normal mean of 5, from estimates with a bias of 0.1."""
    x = rng.normal(5.1, 2, (reps, n))
    mean, se = x.mean(1), stats.sem(x, 1)
    return Outcomes(mean, se, *stats.t.interval(0.9, n - 1, mean, se))


def test_measures_approach_their_exact_values():
    row, sd = measures(t_intervals(np.random.default_rng(0), 200_000), 5.0, "both"), 2 / 12**0.5
    t, statistic = stats.t.ppf(0.95, 11), stats.nct(11, 0.1 / sd)
    s = stats.chi(11, scale=sd / 11**0.5)
    exact = {
        **{"mean": 5.1, "median": 5.1, "bias": 0.1, "relative_bias": 0.02, "se_error": 0},
        **{"variance": sd**2, "mse": sd**2 + 0.01, "rmse": np.hypot(sd, 0.1)},
        **{"empirical_se": sd, "model_se": sd, "mean_se": s.mean()},
        **{"mean_width": 2 * t * s.mean(), "median_width": 2 * t * s.median()},
        **{"below": statistic.sf(t), "above": statistic.cdf(-t)},
        "coverage": statistic.cdf(t) - statistic.cdf(-t),
    }
    assert {f"{name}_mcse" for name in exact} == {c for c in COLUMNS if c.endswith("_mcse")}
    for name, value in exact.items():
        assert abs(row[name] - value) < 3.5 * row[f"{name}_mcse"], name


def test_each_monte_carlo_error_is_the_spread_between_studies():
    rng = np.random.default_rng(1)
    rows = pd.DataFrame([measures(t_intervals(rng, 400), 5.0, "both") for _ in range(600)])
    for column in rows.filter(like="_mcse"):
        spread = rows[column.removesuffix("_mcse")].std()
        assert rows[column].mean() == pytest.approx(spread, rel=0.1), column


def test_the_errors_of_the_standard_errors_follow_their_formulas():
    found = t_intervals(np.random.default_rng(2), 50)
    row, v = measures(found, 5.0, "both"), np.var(found.se**2, ddof=1)
    emp, mod = found.estimate.std(ddof=1), np.sqrt(np.mean(found.se**2))
    assert row["empirical_se_mcse"] == pytest.approx(emp / np.sqrt(98))
    assert row["model_se_mcse"] == pytest.approx(np.sqrt(v / (200 * mod**2)))
    assert row["se_error_mcse"] == pytest.approx(mod / emp * np.sqrt(v / (200 * mod**4) + 1 / 98))


def test_missing_and_open_limits():
    lower, upper = np.array([[0, 2, np.nan, 0, -3], [2, 3, np.nan, np.inf, 0]])
    row = measures(Outcomes(np.ones(5), np.ones(5), lower, upper), 1.0, "both")
    assert [row[k] for k in ("coverage", "below", "above")] == [0.4, 0.2, 0.2]
    assert [row[k] for k in ("used", "with_limits", "median_width")] == [5, 4, 2.5]
    assert row["mean_width"] == np.inf
    assert (
        measures(Outcomes(np.ones(5), np.ones(5), lower, upper), 1.0, "lower")["mean_width"] == 1.25
    )


@pytest.mark.parametrize("reps", [0, 1])
def test_too_few_replications_give_nan_without_a_warning(reps):
    row = measures(Outcomes(*np.ones((4, reps))), 1.0, "both")
    assert np.isnan([row["variance"], row["median_mcse"], row["se_error"]]).all()


def test_outliers_are_counted_only_where_they_decide_a_mean():
    rng = np.random.default_rng(3)
    for reps in (20, 300, 3000):
        assert not any(dominant_outliers(x, True) for x in rng.lognormal(6.8, 0.3, (200, reps)))
    scales = np.append(rng.lognormal(6.8, 0.3, 313), 3.7e7)
    assert dominant_outliers(scales, True) == dominant_outliers(scales, False) == 1
