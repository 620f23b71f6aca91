"""Masking laws, diagnoses, autopsies and inspections, in simulation and in planning."""

import jax
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from oracles import differences
from scipy import stats

import masked_reliability as mr
from masked_reliability.cli import main
from masked_reliability.fitting.options import constraints_of
from masked_reliability.models.model import system_of
from masked_reliability.simulation.design import design_of
from masked_reliability.simulation.like_data import Examinations
from masked_reliability.studies.truth import true_parameters

RATES, N = np.array([0.5, 0.3, 0.2]), 20_000
SERIES, VOTING = mr.series("exponential", 3), mr.k_out_of_n("exponential", 3, needs=2)
SETS, CHANCES = [[0, 1], [0, 1, 2]], [0.5, 0.1, 0.2, 0.3, 0.4]
BY_SET = mr.series("exponential", 3, masking=mr.masking.by_set(SETS))
ENDED = mr.observe.right_censor(2.5)


def test_sets_follow_the_models_law_and_a_share_is_resolved():
    cause = mr.simulate(SERIES, RATES, N, seed=1).candidates.argmax(1)
    data = mr.simulate(BY_SET, [*RATES, *CHANCES], N, seed=1, diagnose=0.3)
    size = data.candidates.sum(1)
    found = [np.bincount(size[cause == j], minlength=4)[1:] / (cause == j).sum() for j in range(3)]
    np.testing.assert_allclose(found, [[0.3, 0.5, 0.2], [0.6, 0.1, 0.3], [0.6, 0, 0.4]], atol=0.02)
    resolved = data.diagnosis > 0
    assert (data.diagnosis[resolved] == cause[resolved] + 1).all()
    assert not resolved[size == 1].any()
    assert stats.binomtest(int(resolved.sum()), int((size > 1).sum()), 0.3).pvalue > 0.01


def test_states_at_the_end_of_each_record():
    data = mr.simulate(VOTING, RATES, N, seed=1, observe=ENDED, autopsy=0.6, inspect=1)
    failed, down = data.omega == 1, np.isfinite(data.by)
    assert (down.sum(1)[failed] == 2).all()
    assert (down.sum(1)[~failed] <= 1).all()
    assert (data.by[data.candidates] == data.t[failed]).all()
    assert (data.after[~down] == np.tile(data.t, (3, 1)).T[~down]).all()
    assert (data.after[down] == np.ceil(data.by[down]) - 1).all()
    assert (data.down[data.down >= 0] == down[data.down >= 0]).all()
    assert stats.binomtest(int((data.down >= 0).sum()), 3 * N, 0.6).pvalue > 0.01
    # The first part is found down at age 1 unless the other two have ended the system before it.
    survival = np.exp(-RATES)
    alone = (1 - survival[0]) * survival[1] * survival[2]
    assert stats.binomtest(int(((data.by[:, 0] == 1) & (data.t > 1)).sum()), N, alone).pvalue > 0.01


def test_what_makes_no_sense_is_refused():
    theta, leaky = [*RATES, *CHANCES], [[0.9, 0, 0], [0, 1, 0], [0, 0, 1]]
    for model, values, options, message in [
        (BY_SET, theta, {"masking": 0.0}, "its own law"),
        (SERIES, RATES, {"diagnose": 1.5}, "one probability"),
        (SERIES, RATES, {"autopsy": [0.1, 0.2]}, "one probability"),
        (SERIES, RATES, {"inspect": -1}, "inspect"),
        (SERIES, RATES, {"masking": leaky, "diagnose": 0.5}, "within the set"),
        (mr.single("exponential"), [1], {"inspect": 1}, "single law"),
        (mr.mixture("exponential", 2), [1, 2, 0.5], {"autopsy": 1}, "no states"),
        (mr.mixture("exponential", 2), [1, 2, 0.5], {"inspect": 1}, "no states"),
    ]:
        with pytest.raises(ValueError, match=message):
            mr.simulate(model, values, 5, seed=0, **options)
    with pytest.raises(mr.DataError, match=r"candidate set \[0, 2\]"):
        mr.monte_carlo(SERIES, RATES, 5, 5, seed=0, masking=0.3, fit_model=BY_SET)
    with pytest.raises(ValueError, match="end of its range"):
        mr.expected_information(BY_SET, [*RATES, 0, *CHANCES[1:]])


def test_true_values_under_another_masking_law():
    def true(model, theta, fitted, masking=None):
        design = design_of(model, theta, 1, masking=masking)
        return true_parameters(system_of(model), system_of(fitted), design, constraints_of(fitted))

    even = mr.series("exponential", 3, masking=mr.masking.by_set(SETS, symmetric=True))
    each = mr.series("exponential", 3, masking=mr.masking.bernoulli())
    assert true(even, [*RATES, 0.3, 0.2], BY_SET).tolist() == [*RATES, 0.3, 0.3, 0.2, 0.2, 0.2]
    assert true(SERIES, RATES, each, masking=0.3).tolist() == [*RATES, *[0.3] * 6]
    np.testing.assert_array_equal(true(BY_SET, [*RATES, *CHANCES], even), [*RATES, np.nan, np.nan])


@pytest.mark.slow
def test_late_entry_keeps_the_systems_that_survive():
    options = {"seed": 2, "autopsy": 1, "inspect": 0.8}
    late = mr.simulate(VOTING, RATES, N, entry=2.0, **options)
    early = mr.simulate(VOTING, RATES, 3 * N, **options | {"seed": 3})
    early = early[early.t > 2]
    assert stats.ks_2samp(late.t, early.t).pvalue > 0.01
    for j in range(3):
        first = np.maximum(early.by[:, j], np.minimum(early.t, 0.8 * 3))
        assert stats.ks_2samp(late.by[:, j].clip(0, 99), first.clip(0, 99)).pvalue > 0.003
    assert not ((late.after > 0) & (late.after < 2)).any()


@pytest.mark.slow
def test_inspected_parts_of_an_unseen_system_inform_as_separate_tests():
    found = mr.expected_information(
        VOTING, RATES, observe=mr.observe.left_censor(2.5), masking=1, inspect=1
    )
    starts, widths = np.array([[0], [1], [2]]), np.array([[1], [1], [0.5]])
    each = np.exp(-starts * RATES[None]) * widths**2 / np.expm1(widths * RATES[None])
    np.testing.assert_allclose(found, np.diag(each.sum(0)), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "theta", "design"),
    [
        (BY_SET, [*RATES, *CHANCES], {"observe": ENDED, "diagnose": 0.3}),
        (VOTING, RATES, {"observe": mr.observe.first_failures(6), "masking": 1, "inspect": 0.7}),
    ],
    ids=["two stages", "inspected life test"],
)
def test_information_is_the_variance_of_the_score(model, theta, design):
    theta = np.array(theta)

    def score(key):
        return model.score(theta, mr.simulate(model, theta, 10, seed=key, **design))

    scores = np.asarray(jax.lax.map(score, jax.random.split(jax.random.key(0), 3000)))
    products = scores[:, :, None] * scores[:, None]
    found = 10 * mr.expected_information(model, theta, n=10, **design)
    assert (np.abs(scores.mean(0)) < 3.5 * stats.sem(scores)).all()
    assert (np.abs(found - products.mean(0)) < 3.5 * stats.sem(products)).all()


@pytest.mark.slow
def test_states_found_at_visits_against_every_possible_record():
    model, theta = mr.series("exponential", 2), np.array([0.7, 0.4])
    design = {"observe": mr.observe.periodic(1, 2), "masking": 0.5, "autopsy": 0.5, "inspect": 0.7}
    frame = mr.simulate(model, theta, 400_000, seed=0, **design).to_frame()
    frame = frame.value_counts(dropna=False).reset_index(name="seen")
    data = mr.read_data(frame.drop(columns="seen"))
    # Every choice of the design has even odds: two autopsies, and a failure's second candidate.
    chances = np.exp(model.pointwise_loglik(theta, data)) / np.where(data.omega == 0, 4, 8)
    assert chances.sum() == pytest.approx(1, abs=1e-9)
    assert stats.chisquare(frame["seen"], 400_000 * chances).pvalue > 0.01
    scores = differences(lambda x: model.pointwise_loglik(x, data), theta)
    found = mr.expected_information(model, theta, **design)
    np.testing.assert_allclose(found, (scores.T * chances[None]) @ scores, rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_a_study_file_sweeps_diagnoses_and_shows_the_bias(tmp_path):
    law = f"by_set({SETS})"
    (tmp_path / "study.toml").write_text(
        f"""family = "exponential"
        masking_law = "{law}"
        theta = {[*RATES.tolist(), *CHANCES]}
        n = 2000
        reps = 40
        diagnose = [0.2, 0.8]
        fit_model = ["exponential_series", {{ family = "exponential", masking_law = "{law}" }}]
        """
    )
    arguments = ["study", str(tmp_path / "study.toml"), "-o", str(tmp_path / "table.csv")]
    assert CliRunner().invoke(main, arguments, catch_exceptions=False).exit_code == 0
    table = pd.read_csv(tmp_path / "table.csv").query("parameter == 'rate_2'")
    assert table["diagnose"].tolist() == [0.2, 0.2, 0.8, 0.8]
    errors = (table["bias"] / table["bias_mcse"]).to_numpy()
    assert errors[0] > 5
    assert np.abs(errors[1::2]).max() < 3
    assert table["lr_power"].isna().all()
    plan = mr.sample_size(
        BY_SET, [*RATES, *CHANCES], precision=0.1, of="rate_2", diagnose=[0.2, 0.8]
    )
    np.testing.assert_allclose(plan["unit_se"] / 2000**0.5, table["mean_se"][1::2], rtol=0.03)


@pytest.mark.slow
def test_the_parametric_bootstrap_imitates_the_evidence():
    model = mr.parallel("exponential", 2)
    data = mr.simulate(model, [1, 0.6], 150, seed=0, masking=1, diagnose=0.3, inspect=1.5)
    fit = mr.fit(model, data)
    limits = fit.confint(method="parametric-bootstrap", reps=600, bca=False)
    np.testing.assert_allclose(np.diff(limits)[:, 0], 3.92 * fit.se, rtol=0.08)
    after = np.where(data.after == 1.5, 1.4, data.after)
    odd = mr.fit(model, mr.Data.from_arrays(data.t, after=after, by=data.by))
    with pytest.raises(ValueError, match="no one schedule"):
        odd.confint(method="parametric-bootstrap")


def test_the_spacing_of_inspections_is_found_after_late_entry():
    def spacing(entry, by):
        data = mr.Data.from_arrays([2, 2], entry=[0.7, entry], by=[[0.9, np.nan], [by, np.nan]])
        return Examinations.of(data).delta

    assert spacing(1, 1.2) == pytest.approx(0.3)
    assert np.isnan(spacing(1, 1.3))


@pytest.mark.slow
def test_a_replication_whose_spacing_is_not_shown_lacks_only_its_parametric_limits():
    model, theta, fixed = mr.parallel("exponential", 2), [1, 0.6], {"rate_2": 0.6}
    design = {"inspect": 0.3, "entry": [0.7, 1.3] * 2, "observe": mr.observe.right_censor(1.7)}
    options = {"intervals": ["parametric-percentile"], "resamples": 19, "driver": "host"}
    study = mr.monte_carlo(model, theta, 4, 8, seed=0, fixed=fixed, **design, **options)
    lacking = study.to_frame().query("name == 'rate_1'")["upper"].isna()
    assert study.converged.all()
    assert 0 < lacking.sum() < 8
    key = jax.random.fold_in(jax.random.key(0), lacking.argmax())
    fit = mr.fit(model, mr.simulate(model, theta, 4, seed=key, **design), fixed=fixed)
    with pytest.raises(ValueError, match="no one schedule"):
        fit.confint(method="parametric-percentile")
