"""Quantities and confidence limits inside a study, and the tables that report them."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import masked_reliability as mr
from masked_reliability.studies import analysis

WEIBULL, EXPONENTIAL, THETA = mr.single("weibull"), mr.single("exponential"), [1.5, 100]
WATCH = mr.observe.right_censor(120)
QUANTITIES = {"B10": mr.quantity.quantile(0.1), "ratio": lambda theta: theta[1] / theta[0]}
METHODS = ["profile", "log-wald", "bootstrap", "parametric-percentile"]
OPTIONS = {"seed": 0, "observe": WATCH, "quantities": QUANTITIES, "level": 0.9, "resamples": 60}


def key_of(i):
    return jax.random.fold_in(jax.random.key(0), i)


@pytest.fixture(scope="module")
def study():
    return mr.monte_carlo(WEIBULL, THETA, 20, 12, intervals=METHODS, **OPTIONS)


@pytest.mark.filterwarnings("ignore::masked_reliability.FitWarning")
def test_a_replication_holds_the_limits_of_its_own_fit(study):
    fit = mr.fit(WEIBULL, mr.simulate(WEIBULL, THETA, 20, seed=key_of(7), observe=WATCH))
    rows = study.to_frame().query("replication == 7").set_index(["interval", "name"])
    for method in METHODS:
        options = {"level": 0.9, "method": method}
        if method in METHODS[2:]:
            options |= {"reps": 60, "seed": jax.random.fold_in(key_of(7), 2**31 - 1)}
        own = [fit.summary(**options), fit.quantile(0.1, **options)]
        own.append(fit.derive(QUANTITIES["ratio"], **options))
        expected = pd.concat(own)[["estimate", "lower", "upper"]]
        np.testing.assert_allclose(rows.loc[method][expected.columns], expected, 1e-4)


def test_the_frame_and_the_summary_agree(study):
    frame = study.to_frame()
    assert list(frame) == [
        "replication",
        "name",
        "true",
        "estimate",
        "se",
        "status",
        "interval",
        "lower",
        "upper",
    ]
    assert len(frame) == 12 * 4 * len(METHODS)
    frame["covers"] = frame["true"].between(frame["lower"], frame["upper"])
    for method, rows in frame.groupby("interval"):
        table, by_name = study.summary(method=method), rows.groupby("name", sort=False)
        assert (table.attrs["method"], table.attrs["level"]) == (method, 0.9)
        np.testing.assert_allclose(table["coverage"], by_name["covers"].mean())
        np.testing.assert_allclose(table["median"], by_name["estimate"].median())
    np.testing.assert_allclose(table["true"], [1.5, 100, 100 * (-np.log(0.9)) ** (2 / 3), 200 / 3])
    assert study.summary().attrs["method"] == "profile"
    assert "90% profile, log-Wald, bootstrap and" in " ".join(repr(study).split())


def test_other_limits_are_given_or_said_to_need_a_new_run(study):
    rows = study.to_frame(0.8, "log-wald", side="lower")
    expected = rows["estimate"] * np.exp(-stats.norm.ppf(0.8) * rows["se"] / rows["estimate"])
    np.testing.assert_allclose(rows["lower"], expected)
    with pytest.raises(ValueError, match=r"holds 90% profile limits, and 95% .* need a new run"):
        study.summary(0.95)
    with pytest.raises(ValueError, match=r"intervals=\['percentile'\]"):
        study.summary(method="percentile")
    with pytest.raises(ValueError, match="Did you mean 'all'"):
        study.summary(over="al")


def test_a_study_is_saved_whole_even_with_a_function(study, tmp_path):
    study.save(tmp_path / "study.json")
    for other in (mr.load(tmp_path / "study.json"), pickle.loads(pickle.dumps(study))):
        pd.testing.assert_frame_equal(other.to_frame(), study.to_frame(), check_exact=True)
        pd.testing.assert_frame_equal(
            other.summary(0.5, "log-wald"), study.summary(0.5, "log-wald")
        )


@pytest.mark.slow
def test_batches_stay_small_and_do_not_change_the_limits(study, monkeypatch, tmp_path):
    def interval(fits, *args, interval=analysis.interval, **options):
        sizes.append(len(fits))
        return interval(fits, *args, **options)

    def run(reps, **options):
        options |= OPTIONS | {"intervals": METHODS, "checkpoint": tmp_path}
        return mr.monte_carlo(WEIBULL, THETA, 20, reps, **options).to_frame()

    sizes = []
    monkeypatch.setattr(analysis, "interval", interval)
    monkeypatch.setattr(analysis, "_REFITS", 2 * 60)
    with ThreadPoolExecutor(1) as pool:
        run(3, executor=pool)
    pd.testing.assert_frame_equal(run(12), study.to_frame(), rtol=1e-6)
    assert max(sizes) == 2
    assert sum(sizes) == 12 * 3 * len(METHODS)


def test_true_values_come_from_the_true_model_under_a_wrong_one():
    quantities = {"mean": mr.quantity.mean(), "rate": None, "twice": lambda theta: 2 * theta[0]}
    options = {"seed": 0, "fit_model": EXPONENTIAL, "quantities": quantities}
    with pytest.raises(TypeError, match="quantities maps labels"):
        mr.monte_carlo(WEIBULL, THETA, 20, 400, **options)
    del quantities["rate"]
    table = mr.monte_carlo(WEIBULL, THETA, 20, 400, **options).summary()
    assert table["true"].isna().tolist() == [True, False, True]
    # The exponential fit's mean life is the sample mean, which is unbiased under any law.
    mean = table.loc["mean"]
    assert mean["true"] == pytest.approx(100 * special.gamma(1 + 1 / 1.5))
    assert abs(mean["bias"]) < 3 * mean["bias_mcse"]
    cv = np.sqrt(special.gamma(1 + 2 / 1.5) / special.gamma(1 + 1 / 1.5) ** 2 - 1)
    assert abs(mean["se_error"] - (1 / cv - 1)) < 3 * mean["se_error_mcse"]


def test_all_replications_can_be_counted():
    """With bounds, a fit to a complete sample is on the boundary if the mean life exceeds 1.2."""
    options = {"seed": 0, "bounds": {"rate": (1 / 1.2, None)}}
    study = mr.monte_carlo(EXPONENTIAL, [1.0], 20, 2000, **options)
    inside, every = (study.summary(over=over).loc["rate"] for over in ("converged", "all"))
    assert (every["used"], every["converged"]) == (2000, inside["used"])
    assert inside["used"] / 2000 == pytest.approx(stats.gamma.cdf(24, 20), abs=0.025)
    assert every["coverage"] == pytest.approx(inside["coverage"] * inside["used"] / 2000)
    assert every["mean"] == pytest.approx(study.estimates.mean())


def test_a_wild_estimate_is_remarked_on():
    def generate(key, n):
        lives = jax.random.exponential(key, (n,))
        wild = (jax.random.key_data(key) == jax.random.key_data(key_of(5))).all()
        return mr.Data.from_arrays(jnp.where(wild, 1e-4, 1) * lives)

    study = mr.monte_carlo(EXPONENTIAL, [1.0], 20, 50, seed=0, generate=generate)
    with pytest.warns(mr.FitWarning, match=r"decide the means for rate \(1\)"):
        row = study.summary().loc["rate"]
    assert row["mean"] > 100 > 1.2 > row["median"]
    assert "outlying replications" in repr(study)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"intervals": ["profil"]}, "Did you mean 'profile'"),
        ({"intervals": ["profile"], "estimator": "lse"}, "needs estimator='mle'"),
        ({"intervals": "credible"}, "prior"),
        ({"quantities": {"shape": mr.quantity.mean()}}, "no parameter or other quantity"),
        ({"quantities": {"both": lambda theta: theta}}, "gives 2 numbers"),
        ({"quantities": {"B10": mr.quantity.quantile(0.1, "seal")}}, "Unknown component"),
        ({"quantities": [mr.quantity.mean(covariates={"load": 1})]}, "no covariates"),
        ({"level": 95}, "between 0 and 1"),
        ({"resamples": 0}, "resamples"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(ValueError, match=message):
        mr.monte_carlo(WEIBULL, THETA, 20, 5, seed=0, **options)
