import jax
import numpy as np
import pytest
from scipy import stats

import masked_reliability as mr

SERIES, THETA = mr.series("weibull", 3), np.array([0.8, 150, 1.5, 120, 2, 100])
DESIGN = {"observe": mr.observe.right_censor(200), "masking": 0.2}


@pytest.fixture(scope="module")
def study():
    return mr.monte_carlo(SERIES, THETA, 1000, 4000, seed=0, **DESIGN)


def test_reference_study(study):
    table = study.summary()
    assert study.converged.mean() >= 0.999
    assert table["coverage"].between(0.93, 0.965).all()
    errors = study.estimates[study.converged] - THETA
    np.testing.assert_allclose(table["rmse"], np.sqrt((errors**2).mean(0)), rtol=1e-3)
    np.testing.assert_allclose(table["bias_mcse"], stats.sem(errors))
    assert study.verdicts.sum() == 4000
    assert "<table" in study._repr_html_()


def test_expected_information_predicts_the_study(study):
    se = np.sqrt(np.diag(np.linalg.inv(1000 * mr.expected_information(SERIES, THETA, **DESIGN))))
    np.testing.assert_allclose(se, study.estimates.std(0), rtol=0.05)


def test_a_replication_depends_only_on_the_seed_and_its_number(study):
    key = jax.random.fold_in(jax.random.key(0), 3210)
    fit = mr.fit(SERIES, mr.simulate(SERIES, THETA, 1000, seed=key, **DESIGN))
    np.testing.assert_allclose(study.estimates[3210], fit.params, rtol=1e-8)
    wide = mr.monte_carlo(SERIES, THETA, 1000, 23, seed=0, chunk_size=7, **DESIGN)
    np.testing.assert_allclose(wide.estimates, study.estimates[:23], rtol=1e-8)
    np.testing.assert_allclose(wide.se, study.se[:23], rtol=1e-8)


@pytest.mark.slow
def test_a_breach_of_the_masking_conditions_shows_as_bias():
    masking = [[1, 0.9, 0], [0, 1, 0], [0, 0, 1]]
    table = mr.monte_carlo(
        SERIES, THETA, 1000, 50, seed=0, **DESIGN | {"masking": masking}
    ).summary()
    assert table.loc["scale_1", "bias"] > 10 * table.loc["scale_1", "bias_mcse"]


@pytest.mark.slow
def test_labels_are_matched_before_summarising():
    model = mr.parallel("exponential", 2)
    study = mr.monte_carlo(model, [3, 0.3], 2000, 20, seed=0, masking=1)
    assert study.true.tolist() == [0.3, 3]
    np.testing.assert_allclose(study.summary()["mean"], [0.3, 3], rtol=0.2)


@pytest.mark.slow
def test_another_estimator_in_a_study():
    model = mr.single("weibull")
    study = mr.monte_carlo(model, [2, 1], 200, 100, seed=0, estimator="wlse")
    np.testing.assert_allclose(study.summary()["mean"], [2, 1], rtol=0.03)
    assert np.isnan(study.se).all()
    with pytest.raises(mr.DataError, match="no rank"):
        mr.monte_carlo(
            model, [2, 1], 9, 9, seed=0, estimator="lse", observe=mr.observe.left_censor(1)
        )
