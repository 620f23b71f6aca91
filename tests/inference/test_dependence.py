"""What is built on the likelihood of dependent components, and stress against strength."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
import scipy
from click.testing import CliRunner
from matplotlib import pyplot

import masked_reliability as mr
from masked_reliability.cli import main
from masked_reliability.models.model import system_of
from masked_reliability.models.nesting import Nesting, nesting

SERIES = mr.series("exponential", names=["a", "b"], copula=mr.copula.gumbel())
ALONE = mr.series("exponential", names=["a", "b"])
RATES, KENDALL = np.array([1.0, 2.0]), 0.4
THETA = np.append(RATES, KENDALL)
# Under this copula the series is exponential too, and cause j has the share rate_j^a / Σ rate^a.
POWERS = RATES ** (1 / (1 - KENDALL))
RATE, SHARES = POWERS.sum() ** (1 - KENDALL), POWERS / POWERS.sum()


@pytest.fixture(scope="module")
def data():
    return mr.simulate(SERIES, THETA, 80, seed=0, masking=0.3)


@pytest.fixture(scope="module")
def fit(data):
    return mr.fit(SERIES, data, fixed={"kendall": KENDALL})


def test_the_fit_is_the_independent_one_in_other_terms(data, fit):
    alone = mr.fit(ALONE, data)
    rate, shares = alone.params.sum(), alone.params / alone.params.sum()
    assert fit.loglik == pytest.approx(alone.loglik, abs=1e-9)
    np.testing.assert_allclose(fit.params[:2], rate * shares ** (1 - KENDALL), 1e-7)
    np.testing.assert_allclose(fit.attribution(), alone.attribution(), 1e-7)
    np.testing.assert_allclose(fit.survival(0.3), alone.survival(0.3), 1e-6)
    assert fit.outlives("a", "b")["estimate"].item() == pytest.approx(shares.iloc[1])


@pytest.mark.slow
def test_limits_and_forecasts_are_the_independent_ones(data, fit):
    alone = mr.fit(ALONE, data)
    for ask in (
        lambda f: f.quantile(0.1, method="profile"),
        lambda f: f.survival(0.3, method="bootstrap", reps=200),
        lambda f: f.forecast(0.2, ages=[0.1], counts=[500]),
    ):
        np.testing.assert_allclose(ask(fit), ask(alone), 1e-4)
    assert fit.derive(mr.quantity.outlives("a", "b")).equals(fit.outlives("a", "b"))
    birnbaum = fit.importance(0.3)["birnbaum"]
    expected = (
        fit.model.cause_density(fit.params, 0.3)
        / (fit.params[:2] * np.exp(-0.3 * fit.params[:2])).to_numpy()
    )
    np.testing.assert_allclose(birnbaum, expected, 1e-9)


def test_curves_follow_the_closed_form():
    np.testing.assert_allclose(SERIES.hazard(THETA, [0, 0.5, 1e9]), RATE, 1e-9)
    assert SERIES.quantile(THETA, 0.5) == pytest.approx(np.log(2) / RATE)
    np.testing.assert_allclose(SERIES.component_survival(THETA, 0.5), np.exp(-0.5 * RATES))


def test_at_independence_a_seed_keeps_its_draws():
    ours, theirs = (
        mr.simulate(model, theta, 80, seed=0, masking=0.3)
        for model, theta in ((SERIES, [*RATES, 0.0]), (ALONE, RATES))
    )
    np.testing.assert_allclose(ours.t, theirs.t, 1e-10)
    assert (ours.candidates == theirs.candidates).all()


@pytest.mark.slow
def test_late_entry_and_truncation_with_states_are_drawn_conditionally():
    data = mr.simulate(SERIES, THETA, 3000, seed=2, entry=0.5, right_truncation=1.0, autopsy=1.0)
    law = scipy.stats.truncexpon(0.5 * RATE, 0.5, 1 / RATE)
    assert scipy.stats.kstest(data.t, law.cdf).pvalue > 1e-3
    np.testing.assert_allclose(data.down.mean(0), SHARES, atol=0.03)


def test_estimating_kendall_from_a_series_warns(data):
    with pytest.warns(mr.FitWarning, match="mr.plots.dependence"):
        assert mr.fit(SERIES, data, starts=1).status in ("not_identified", "boundary")


def test_the_plot_holds_the_refits(fit):
    ax = mr.plots.dependence(fit, [0, KENDALL, 0.8], p=0.5)
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    pyplot.close("all")
    assert lines["a"][1] == pytest.approx(np.log(2) / fit.params["rate_1"])
    assert lines["a"][0] > lines["a"][1] > lines["a"][2]
    np.testing.assert_allclose(lines["system"], lines["system"][0], 1e-6)
    assert "rejected by the data" not in lines


def test_saved_fits_and_the_command_line_keep_the_copula(data, fit, tmp_path):
    data.to_frame().to_csv(table := tmp_path / "units.csv", index=False)
    words = ["--family", "exponential", "--copula", "gumbel", "--fixed", f"kendall={KENDALL}"]
    result = CliRunner().invoke(main, ["fit", str(table), *words, "--save", str(tmp_path / "f")])
    assert result.exit_code == 0, result.output
    loaded = mr.load(tmp_path / "f")
    assert system_of(loaded.model) == system_of(SERIES)
    np.testing.assert_allclose(loaded.params, fit.params, 1e-7)


def test_independence_is_on_the_boundary_of_every_copula():
    other = mr.series("exponential", 2, copula=mr.copula.gumbel(on="cdf"))
    wider = mr.series("weibull", 2, copula=mr.copula.gumbel())
    pairs = [(ALONE, SERIES), (SERIES, wider), (SERIES, other), (SERIES, mr.series("weibull", 2))]
    found = [nesting(*map(system_of, pair)) for pair in pairs]
    assert found == [Nesting.BOUNDARY, Nesting.INSIDE, Nesting.NO, Nesting.NO]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: mr.series("weibull", 2, copula=mr.copula.clayton), "copula= takes"),
        (lambda: mr.series("weibull", 1, copula=mr.copula.clayton()), "two or more"),
        (lambda: mr.copula.gumbel(on="hazard"), "survival, cdf"),
        (lambda: mr.simulate(SERIES, [1, 1, 1], 5, seed=0), r"kendall = 1.*\[0, 1\)"),
        (lambda: mr.expected_information(SERIES, THETA), "copula"),
        (lambda: SERIES.outlives(THETA, "a", 0), "two different"),
        (lambda: mr.mixture("exponential", 2).outlives([1, 2, 0.5], 0, 1), "one life"),
        (lambda: mr.stress_strength([1, 2], [1], "gamma", copula=mr.copula.gumbel()), "pairs"),
        (lambda: mr.stress_strength([1, 2], [1, -1], "gamma"), "sample of stress"),
    ],
)
def test_refusals(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


def test_unpaired_samples_are_fitted_each_alone():
    strength = mr.Data.from_arrays([5, 7, 12, 10], ["exact"] * 3 + ["right"])
    fit = mr.stress_strength(strength, [1, 2, 2, 3, 2], "exponential")
    np.testing.assert_allclose(fit.params, [3 / 34, 5 / 10], 1e-8)
    assert fit.loglik == pytest.approx(3 * np.log(3 / 34) + 5 * np.log(0.5) - 8)
    # The log odds are the log ratio of the rates, whose variance is 1 / 3 + 1 / 5.
    odds = (
        np.log(0.5 * 34 / 3) + np.array([0, -1, 1]) * scipy.stats.norm.ppf(0.975) * (8 / 15) ** 0.5
    )
    np.testing.assert_allclose(
        fit.outlives("strength", "stress").iloc[0], scipy.special.expit(odds)
    )


@pytest.mark.slow
def test_both_figures_for_the_dams(shared):
    table = pd.read_csv(shared / "reference" / "field" / "istanbul_dams.csv").to_numpy().T
    options = {"family": "modified_weibull", "copula": mr.copula.clayton(on="cdf"), "starts": 1}
    joint = mr.stress_strength(*table, **options)
    assert joint.loglik == pytest.approx(85.35609, abs=1e-5)
    assert joint.params["kendall"] == pytest.approx(0.22708, abs=1e-5)
    assert joint.model.outlives(joint.params, 0, 1) == pytest.approx(0.5185, abs=1e-4)
    margins = mr.stress_strength(*table, **options, fixed={"kendall": 0}).params.drop("kendall")
    in_two_steps = mr.stress_strength(*table, **options, fixed=margins.to_dict()).params
    assert in_two_steps["kendall"] == pytest.approx(0.20176, abs=1e-5)
    assert joint.model.outlives(in_two_steps, 0, 1) == pytest.approx(0.50427, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("clayton_series", mr.series("weibull", 3, copula=mr.copula.clayton())),
        ("gumbel_parallel", mr.parallel(["weibull", "lognormal"], copula=mr.copula.gumbel())),
    ],
)
def test_reference_cases(shared, name, model):
    case = json.loads((shared / "copulas" / "expected.json").read_text())[name]
    data = mr.read_data(shared / "copulas" / f"{name}.csv")
    assert model.loglik(case["at"], data) == pytest.approx(case["loglik_at"], abs=1e-8)
    fit = mr.fit(model, data, fixed=case["fixed"], starts=1)
    assert fit.loglik == pytest.approx(case["loglik_max"], abs=1e-8)
    np.testing.assert_allclose(fit.params[:-1], case["mle"], 1e-7)
    np.testing.assert_allclose(fit.se[:-1], case["se"], 1e-5)


@pytest.mark.slow
def test_a_study_fits_what_a_single_fit_does():
    options = {"fixed": {"kendall": KENDALL}, "masking": 0.3}
    study = mr.monte_carlo(SERIES, THETA, 80, 4, seed=0, **options)
    sample = mr.simulate(
        SERIES, THETA, 80, seed=jax.random.fold_in(jax.random.key(0), 3), masking=0.3
    )
    single = mr.fit(SERIES, sample, fixed=options["fixed"])
    np.testing.assert_allclose(np.asarray(study.estimates)[3], single.params, 1e-7)
