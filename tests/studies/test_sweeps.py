import jax.numpy as jnp
import numpy as np
import pytest

import masked_reliability as mr
from masked_reliability.studies.analysis import Analysis
from masked_reliability.studies.grids import design_axes, estimators_with_priors

EXPONENTIAL = mr.single("exponential")
RELEASED = """theta n observe masking fit_model parameter true mean bias variance mse rmse mean_se
coverage mean_width relative_bias bias_mcse rmse_mcse coverage_mcse converged boundary
not_identified no_maximum failed lr_power"""


def shrunk(by):
    """Return a criterion whose minimum is the usual estimate of a rate, times ``by``."""
    return lambda model, theta, data: theta[0] * data.t.sum() - by * len(data.t) * jnp.log(theta[0])


def test_estimators_see_the_same_samples():
    estimators, methods = ["mle", shrunk(0.95), shrunk(0.5)], ["wald", "profile"]
    table = mr.sweep(EXPONENTIAL, [2.0], 20, 40, seed=0, estimator=estimators, intervals=methods)
    assert list(table)[:28] == [*RELEASED.split(), "estimator", "prior", "interval"]
    assert table["estimator"].nunique() == 3
    assert table["interval"].tolist() == 3 * methods
    np.testing.assert_allclose(table["mean"] / table["mean"][0], np.repeat([1, 0.95, 0.5], 2))
    assert table["coverage"].isna().tolist() == 2 * [False] + 4 * [True]


def test_a_list_may_hold_only_an_options_default():
    plain = mr.sweep(EXPONENTIAL, [2.0], 20, 5, seed=0)
    assert mr.sweep(EXPONENTIAL, [2.0], 20, 5, seed=0, diagnose=[0], inspect=[None]).equals(plain)
    # A label that equals the default does not hide another value.
    assert design_axes(EXPONENTIAL, {"diagnose": {0: 0.5}})["diagnose"] == {0: 0.5}


def test_a_list_may_hold_parameters_by_name():
    table = mr.sweep(EXPONENTIAL, [{"rate": 1}, {"rate": 2}], 20, 5, seed=0)
    assert table[["theta", "true"]].to_numpy().tolist() == [["rate=1", 1], ["rate=2", 2]]


def test_a_prior_pairs_with_the_bayes_estimators():
    def labels(estimator, prior):
        return [tuple(cell.labels.values()) for cell in estimators_with_priors(estimator, prior)]

    one = {"rate": mr.between(1, 3)}
    assert labels(None, None) == [("mle", "none")]
    assert labels(None, {}) == labels(None, one) == [("posterior-median", "prior 1")]
    assert labels(None, {"no": None, "flat": {}}) == [("mle", "no"), ("posterior-median", "flat")]
    assert labels(["lse", "map"], [one, {}]) == [
        ("lse", "none"),
        ("map", "prior 1"),
        ("map", "prior 2"),
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": [20, 0]}, "n must"),
        ({"estimator": ["mle", "mel"]}, "Unknown estimator"),
        ({"estimator": ["mle", "map"]}, "needs a prior"),
        ({"estimator": ["mle", lambda model, theta, data: data.t]}, "one real number"),
        ({"estimator": "lse", "observe": [None, mr.observe.left_censor(1)]}, "no rank"),
        ({"estimator": ["mle", "lse"], "prior": {}}, "No estimator in this sweep uses a prior"),
        ({"estimator": ["lse", "mps"], "intervals": ["profile"]}, "needs estimator='mle'"),
        ({"fit_model": [EXPONENTIAL, mr.single("weibull")], "fixed": {"rate": 1}}, "Unknown par"),
        ({"fit_model": [EXPONENTIAL, "weibull"]}, "Expected a model"),
        ({"n": [20, 10], "observe": mr.observe.first_failures(15)}, "15"),
        ({"resample": 10}, "Did you mean 'resamples'"),
    ],
)
def test_a_mistake_in_the_last_cell_is_refused_before_the_first_runs(options, message, monkeypatch):
    monkeypatch.setattr(Analysis, "__call__", lambda *_: pytest.fail("A cell ran."))
    with pytest.raises((ValueError, TypeError), match=message):
        mr.sweep(EXPONENTIAL, [2.0], reps=5, seed=0, **{"n": 20} | options)


def test_a_changed_cell_of_a_checkpoint_is_refused_before_any_runs(tmp_path, monkeypatch):
    first = mr.sweep(EXPONENTIAL, {"a": [1.0]}, 20, 5, seed=0, checkpoint=tmp_path)
    monkeypatch.setattr(Analysis, "__call__", lambda *_: pytest.fail("A cell ran."))
    assert mr.sweep(EXPONENTIAL, {"a": [1.0]}, 20, 5, seed=0, checkpoint=tmp_path).equals(first)
    with pytest.raises(ValueError, match="theta changed"):
        mr.sweep(EXPONENTIAL, {"new": [3.0], "a": [2.0]}, 20, 5, seed=0, checkpoint=tmp_path)
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.slow
def test_masking_laws_that_are_not_nested_have_no_power():
    symmetric = mr.masking.by_set([[0, 1], [0, 2], [1, 2], [0, 1, 2]], symmetric=True)
    models = [
        mr.series("exponential", 3, masking=law) for law in (symmetric, mr.masking.bernoulli())
    ]
    truth, options = mr.series("exponential", 3), {"masking": 0.3, "diagnose": 0.5}
    table = mr.sweep(truth, [1, 2, 3], 200, 6, seed=0, fit_model=models, **options)
    assert table["converged"].all()
    assert table["lr_power"].isna().all()


def test_cells_share_compiled_code_and_give_the_power_of_a_test(compilations):
    weibull, exponential = mr.single("weibull"), mr.single("exponential")

    def run(thetas, deltas):
        schemes = [mr.observe.periodic(delta, 2) for delta in deltas]
        return mr.sweep(
            weibull, thetas, 100, 1000, seed=0, observe=schemes, fit_model=[exponential, weibull]
        )

    run([1.2, 2], [0.25])
    compilations.clear()
    table = run([[1, 1], [1.6, 1]], [0.25, 0.5])
    assert not compilations
    assert len(table) == 2 * 2 * 3
    null = table[table["parameter"] == "rate"]
    assert null["lr_power"].iloc[:2].between(0.03, 0.075).all()
    assert (null["lr_power"].iloc[2:] > 0.9).all()
    assert null["true"].iloc[2:].isna().all()
