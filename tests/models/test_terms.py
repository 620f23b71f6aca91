"""Covariates that are categories, or functions of a column."""

import io
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import masked_reliability as mr
from masked_reliability.models.binding import covariate_values, match
from masked_reliability.models.model import match_data, system_of

MODEL = mr.single("weibull", covariates=["maker", "log(volts)", "arrhenius(temp)"])
USE = {"maker": "C", "volts": 5.0, "temp": 40.0}


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    levels = {"maker": ["C", "A", "B"], "volts": [5.0, 10.0, 20.0], "temp": [60.0, 90.0, 120.0]}
    frame = pd.DataFrame({name: rng.choice(values, 120) for name, values in levels.items()})
    scale = np.exp(-5 + by_hand(frame).to_numpy() @ [0.5, -0.4, -1.0, 0.35])
    return frame.assign(t=scale * rng.weibull(2, 120), omega="exact")


@pytest.fixture(scope="module")
def fit(frame):
    return mr.fit(MODEL, frame)


def by_hand(frame):
    columns = {"b": frame.maker == "B", "c": frame.maker == "C", "v": np.log(frame.volts)}
    return pd.DataFrame(columns | {"e": 11604.518 / (frame.temp + 273.15)}).astype(float)


def test_terms_equal_columns_made_by_hand(frame, fit):
    assert list(fit.params.index[2:]) == [
        *("beta_maker[B]", "beta_maker[C]", "beta_log(volts)", "beta_arrhenius(temp)")
    ]
    twin = mr.fit(mr.single("weibull", covariates=list("bcve")), by_hand(frame).assign(t=frame.t))
    np.testing.assert_allclose(fit.params, twin.params, 1e-8)
    scales = fit.params["scale"] * np.exp(by_hand(frame).to_numpy() @ fit.params.iloc[2:])
    loglik = scipy.stats.weibull_min.logpdf(frame.t, fit.params["shape"], scale=scales).sum()
    assert fit.loglik == pytest.approx(loglik, 1e-10)
    at = by_hand(pd.DataFrame([USE])).iloc[0].to_dict()
    np.testing.assert_allclose(
        fit.quantile(0.1, covariates=USE), twin.quantile(0.1, covariates=at), 1e-7
    )
    assert list(fit.data.to_frame()["maker"]) == list(frame.maker)


@pytest.mark.slow
def test_activation_energy_of_the_motorettes(reference):
    model = mr.single("weibull", covariates="arrhenius(temp)")
    fit = mr.fit(model, reference["motorettes"]["path"])
    assert fit.params["beta_arrhenius(temp)"] == pytest.approx(0.83794, abs=5e-6)


def test_a_fit_with_terms_is_saved_and_pickled(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    for again in (mr.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert again.model == fit.model
        pd.testing.assert_frame_equal(again.data.to_frame(), fit.data.to_frame())
        pd.testing.assert_frame_equal(*(f.quantile(0.1, covariates=USE) for f in (again, fit)))


def test_categories_pass_through_jit_indexing_and_stacks(frame, fit):
    def terms(data):
        return list(match(system_of(fit.model), None, data).data.covariates.values())

    data, expected = mr.read_data(io.StringIO(frame.to_csv())), by_hand(frame).to_numpy().T
    np.testing.assert_allclose(jax.jit(terms)(data), expected, 1e-6)
    np.testing.assert_allclose(
        terms(match(system_of(fit.model), None, data[5:9]).data), expected[:, 5:9]
    )
    rows = [np.flatnonzero(frame.maker == "C")[:4], np.flatnonzero(frame.maker != "C")[:4]]
    stack = mr.Data.stack([mr.read_data(frame.iloc[some]) for some in rows])
    np.testing.assert_allclose(jax.vmap(terms)(stack), expected[:, rows], 1e-6)


def test_levels_follow_a_categorical_or_the_model(frame):
    own = frame.assign(maker=pd.Categorical(frame.maker, ["C", "unused", "B", "A"]))
    arrays = mr.Data.from_arrays(own.t, covariates={"maker": own.maker})
    model = mr.series("weibull", m=2, covariates="maker", shared="beta_maker")
    listed = mr.series("weibull", m=2, covariates={"maker": list("CBA")}, shared="beta_maker")
    assert listed.param_names[:2] == ("beta_maker[B]", "beta_maker[A]")
    for source in (own, mr.read_data(own), arrays):
        assert match_data(model, source)[0] == listed
    assert match_data(listed, frame)[0] is listed


def test_a_column_named_like_a_term_stays_that_column(frame):
    both = frame.assign(**{"log(volts)": np.log10(frame.volts)})
    model, data, _ = match_data(mr.single("weibull", covariates="log(volts)"), both)
    values = match(system_of(model), None, data).data.covariates["log(volts)"]
    np.testing.assert_array_equal(values, both["log(volts)"])
    with pytest.raises(ValueError, match=r"Pass covariates=\{'log\(volts\)'"):
        covariate_values(system_of(model), {"volts": 5})


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("maker", "D", "only the levels A, B, C"),
        ("volts", 0.0, "only a positive value"),
        ("temp", -274.0, "above absolute zero"),
    ],
)
def test_impossible_values_are_refused(frame, fit, column, value, message):
    with pytest.raises(ValueError, match=f"{column} = {value!r}: .*{message}"):
        fit.quantile(0.1, covariates=USE | {column: value})
    spoilt = frame.copy()
    spoilt.loc[7, column] = value
    with pytest.raises(mr.DataError, match=f"row 7, column '{column}'.*{message}"):
        fit.model.loglik(fit.params, spoilt)


@pytest.mark.parametrize(
    ("term", "cells", "message"),
    [
        ("x", ["A", None, "B"], "row 1, column 'x'.*missing"),
        ("x", ["A", "A", "A"], "only the level A"),
        ("x", ["1.5", "2.5", "3.O"], "row 2, column 'x'.*plain number"),
        ("log(x)", ["A", "B", "A"], "needs numbers"),
        ("exit(x)", [1, 2, 3], "functions of a column are log and arrhenius"),
    ],
)
def test_bad_terms_are_refused(term, cells, message):
    with pytest.raises(mr.DataError, match=message):
        mr.fit(mr.single("weibull", covariates=term), pd.DataFrame({"t": [1, 2, 3], "x": cells}))


def test_levels_that_differ_only_in_spelling_are_queried():
    frame = pd.DataFrame({"t": [1, 2, 3], "x": ["Acme", "acme.", "Bolt"]})
    with pytest.warns(mr.DataWarning, match=r"\['Acme', 'acme.'\] of 'x'") as caught:
        match_data(mr.single("weibull", covariates="x"), frame)
    assert caught[0].filename == __file__


def test_a_model_without_levels_says_what_to_write():
    with pytest.raises(ValueError, match=r"covariates=\[\{'maker': \['C', '...'\]\}\]"):
        MODEL.survival([1, 1, 0, 0, 0], 1.0, covariates=USE)


def test_a_categorical_of_0_and_1_keeps_its_plain_coefficient():
    frame = pd.DataFrame({"t": [1.0, 2, 4, 8], "coated": pd.Categorical([0, 0, 1, 1])})
    fit = mr.fit(mr.single("exponential", covariates="coated"), frame)
    assert fit.params["beta_coated"] == pytest.approx(np.log(4))


@pytest.mark.parametrize("rows", [[2, 4], [0, 2], [4]])
def test_a_batch_keeps_the_levels_of_its_table(rows):
    data = mr.read_data(pd.DataFrame({"t": np.arange(1.0, 7), "maker": list("AABBCC")}))
    model, rates = mr.single("exponential", covariates=["maker"]), np.exp([0, 0, -1, -1, -2, -2])
    expected = (np.log(rates) - rates * data.t)[rows]
    np.testing.assert_allclose(model.pointwise_loglik([1.0, 1, 2], data[rows]), expected)


def test_the_columns_that_simulate_takes_also_name_a_models_covariates():
    columns = {"load": np.array([1.0, 2, 3]), "maker": ["A", "B", "A"], "temp": 20}
    assert mr.single("weibull", covariates=columns) == mr.single("weibull", covariates=[*columns])


def test_covariates_as_a_list_of_mappings_and_without_a_level():
    model, theta = mr.single("exponential", covariates={"maker": ["A", "B"]}), [1.0, np.log(2)]
    found = model.survival(theta, 1.0, covariates=[{"maker": "A"}, {"maker": "B"}])
    np.testing.assert_allclose(found, np.exp([-1, -0.5]), 1e-6)
    with pytest.raises(TypeError, match="same names"):
        model.survival(theta, 1.0, covariates=[{"maker": "A"}, {"make": "B"}])
    for level in (None, ["A", None]):
        with pytest.raises(mr.DataError, match="Use one of A, B"):
            model.survival(theta, 1.0, covariates={"maker": level})
