"""Fits with masking laws, diagnoses and component states."""

import json
import pickle
import warnings
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from oracles import differences
from scipy import optimize, stats

import masked_reliability as mr

SETS = [[0, 1], [0, 1, 2]]
FREE = mr.series("exponential", m=3, masking=mr.masking.by_set(SETS))
SYMMETRIC = mr.series("exponential", m=3, masking=mr.masking.by_set(SETS, symmetric=True))
MARKS = [[1, 0, 0], [0, 1, 0], [0, 0, 1], *[[1, 1, 0]] * 3, *[[1, 1, 1]] * 4]
DIAGNOSES = [0, 0, 0, 0, 1, 2, 0, 1, 2, 3]
COUNTS = [30, 12, 20, 16, 9, 3, 24, 2, 4, 6]


def returns(count=COUNTS, t=2.0):
    """Failures alone, then with {1, 2} and {1, 2, 3}: unresolved, and by diagnosis."""
    return mr.Data.from_arrays(t + np.zeros(10), candidates=MARKS, diagnosis=DIAGNOSES, count=count)


def closed_form(count):
    """Each set's failures are shared out as its diagnoses are (Flehinger, Reiser and Yashchin)."""
    count = np.array(count, float)
    pair, triple = np.append(count[4:6], 0), count[7:]
    pair, triple = pair * count[3:6].sum() / pair.sum(), triple * count[6:].sum() / triple.sum()
    caused = count[:3] + pair + triple
    return np.concatenate([caused / (2 * count.sum()), (pair / caused)[:2], triple / caused])


def quietly(*args, **options):
    with warnings.catch_warnings(action="ignore", category=mr.FitWarning):
        return mr.fit(*args, **options)


@pytest.mark.parametrize(
    "name",
    [
        "two_stage",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in (
                *("two_stage_symmetric", "two_stage_ignorable", "known_masking"),
                *("estimated_masking", "autopsy", "inspected_parts"),
            )
        ),
    ],
)
def test_reference_optimum(shared, name):
    case = json.loads((shared / "diagnosis" / "expected.json").read_text())[name]
    model, data = eval(case["model"]), mr.read_data(shared / "diagnosis" / case["file"])
    fit = mr.fit(model, data)
    assert fit.loglik == pytest.approx(case["loglik_max"], abs=1e-8)
    np.testing.assert_allclose(fit.params, case["mle"], rtol=1e-7)
    np.testing.assert_allclose(fit.se, case["se"], rtol=1e-5)
    assert float(model.loglik(case["at"], data)) == pytest.approx(case["loglik_at"], abs=1e-8)


def test_two_stage_fit_in_closed_form(tmp_path):
    fit = mr.fit(FREE, returns())
    np.testing.assert_allclose(fit.params, closed_form(COUNTS), rtol=1e-9)
    blame = fit.attribution().to_numpy()
    np.testing.assert_allclose(blame[[3, 5, 6]], [[0.75, 0.25, 0], [0, 1, 0], [1 / 6, 1 / 3, 0.5]])
    fit.save(tmp_path / "fit.json")
    for copy in (mr.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert copy.model == FREE
        assert copy.confint(method="profile").equals(fit.confint(method="profile"))
    z = np.random.default_rng(0).normal(0, 3, 8)
    np.testing.assert_allclose(FREE.unconstrain(FREE.constrain(z)), z, rtol=1e-9)


@pytest.mark.parametrize(
    ("empty", "bound", "words"),
    [
        ([5], ["mask_1_2"], "mask_1_2 (component 2) on its bound, at 0"),
        ([2], ["mask_2_3"], "mask_2_3 (component 3) on its bound, at 1"),
        pytest.param([0], [], "mask_1_1 + mask_2_1 on its bound, at 1", marks=pytest.mark.slow),
        pytest.param([0, 7], ["mask_1_1", "mask_2_1"], "bound, at 1", marks=pytest.mark.slow),
    ],
)
def test_chances_on_their_bounds(empty, bound, words):
    count = np.where(np.isin(range(10), empty), 0, COUNTS)
    with pytest.warns(mr.FitWarning, match="^boundary"):
        fit = mr.fit(FREE, returns(count))
    assert words in fit.message
    np.testing.assert_allclose(fit.params, closed_form(count), rtol=1e-6)
    assert list(fit.se.index[fit.se.isna()]) == bound
    assert fit.loglik == pytest.approx(float(FREE.loglik(fit.params, fit.data)), abs=1e-9)
    # A profile's limit is where a fit with that chance held has lost the due amount.
    for name, ends in fit.confint(method="profile")[3:].iterrows():
        assert ends["lower"] <= fit.params[name] <= ends["upper"]
        assert ends["lower"] < ends["upper"]
        for end in ends[(ends > 1e-9) & (ends < 1 - 1e-9)]:
            loss = fit.loglik - quietly(FREE, fit.data, fixed={name: end}).loglik
            assert loss == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, abs=1e-5)


def test_bounds_and_fixed_values_share_a_causes_room():
    count = [0, *COUNTS[1:]]
    options = {"fixed": {"mask_2_1": 0.4}, "bounds": {"mask_1_2": (0.3, 0.5)}}
    assert quietly(FREE, returns(count), **options).params[3:6].tolist() == pytest.approx(
        [0.6, 0.3, 0.4]
    )
    with pytest.raises(ValueError, match=r"mask_1_1 \+ mask_2_1 exceeds 1"):
        mr.fit(FREE, returns(), fixed={"mask_1_1": 0.7, "mask_2_1": 0.4})


def test_condition_c2():
    symmetric, free = mr.fit(SYMMETRIC, returns()), mr.fit(FREE, returns())
    default = mr.fit(mr.series("exponential", m=3), returns())
    np.testing.assert_allclose(symmetric.params[:3], default.params, rtol=1e-8)
    assert mr.lr_test(symmetric, free).df == 3
    for refuse in (lambda: mr.lr_test(default, free), lambda: mr.compare([default, symmetric])):
        with pytest.raises(ValueError, match="Give every model a masking law"):
            refuse()

    unresolved = replace(returns(), diagnosis=None)
    with pytest.warns(mr.FitWarning, match="^not_identified.*column diagnosis"):
        blind = mr.fit(FREE, unresolved)
    with pytest.warns(mr.FitWarning, match="No masked failure has a diagnosis"):
        mr.lr_test(mr.fit(SYMMETRIC, unresolved), blind)
    with pytest.raises(ValueError, match="different data"):
        mr.compare([blind, free])


def test_sensitivity():
    data = replace(returns(), diagnosis=None)
    fit = mr.fit(mr.series("exponential", names=["a", "b", "c"]), data)
    table = fit.sensitivity("b", [0.25, 1, 3])
    assert table.loc[1].tolist() == fit.params.tolist()
    for odds in (0.25, 3):
        weights = np.where(np.sum(MARKS, 1)[:, None] > 1, [1, odds, 1], 1) * MARKS
        score = lambda rates: (COUNTS / (weights @ rates)) @ weights - 2 * sum(COUNTS)  # noqa: B023, E731
        np.testing.assert_allclose(table.loc[odds], optimize.fsolve(score, fit.params), rtol=1e-7)
    with pytest.raises(ValueError, match="odds must be positive"):
        fit.sensitivity(0, [0, 1])
    with pytest.warns(mr.FitWarning, match="already estimates"):
        mr.fit(FREE, returns()).sensitivity(0, 1)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: mr.series("weibull", m=2, masking=0.3), "takes a law"),
        (lambda: mr.series("weibull", m=3, masking=mr.masking.bernoulli(np.eye(2))), "2 rows"),
        (lambda: mr.masking.bernoulli([[1, 2], [0, 1]]), "square matrix of plain probabilities"),
        (lambda: mr.masking.bernoulli(pd.DataFrame(np.eye(2), columns=["a", "b"])), "labels"),
        (lambda: mr.masking.by_set([0, 1]), "list of sets"),
        (lambda: mr.series("weibull", m=2, masking=mr.masking.by_set([[1, 2]])), "holds 2"),
        (lambda: mr.series("weibull", m=2, masking=mr.masking.by_set([[1]])), "two or more"),
        (lambda: mr.fit(FREE, mr.Data.from_arrays([1, 2])), "the data have none"),
        (lambda: mr.fit(FREE, returns(), estimator="mps"), "a masking law"),
        (
            lambda: mr.fit(FREE, mr.Data.from_arrays([1, 2], candidates=[[1, 0, 0], [0, 1, 1]])),
            r"row 1.*\{2, 3\}.*List it in by_set",
        ),
        (
            lambda: mr.fit(mr.mixture("weibull", m=2), mr.Data.from_arrays([1], down=[[1, 0]])),
            "kinds of unit",
        ),
    ],
)
def test_refusals(build, words):
    with pytest.raises((ValueError, TypeError), match=words):
        build()


@pytest.mark.slow
def test_solve_with_a_masking_law_is_traceable_and_differentiable():
    def theta(count):
        return mr.solve(FREE, replace(returns(), count=count)).theta

    counts = np.array([COUNTS, [0, *COUNTS[1:]]], float)
    np.testing.assert_allclose(jax.vmap(theta)(counts), list(map(closed_form, counts)), rtol=1e-6)
    wanted = differences(closed_form, counts[0])
    np.testing.assert_allclose(jax.jacfwd(theta)(counts[0]), wanted, atol=1e-9)


@pytest.mark.parametrize(
    "build",
    [mr.parallel, pytest.param(lambda *a: mr.k_out_of_n(*a, needs=2), marks=pytest.mark.slow)],
)
def test_monitoring_every_component_equals_separate_fits(build):
    rates, model = np.array([0.5, 1, 2]), build("exponential", 3)
    lives = np.random.default_rng(1).exponential(1 / rates, (40, 3))
    lives = lives if build is mr.parallel else np.ceil(4 * lives) / 4  # Some fail at once.
    t = np.sort(lives)[:, -1 if build is mr.parallel else 1]
    fit = mr.fit(model, mr.Data.from_arrays(t, after=lives, by=lives))
    np.testing.assert_allclose(fit.params, 1 / lives.mean(0), rtol=1e-9)
    np.testing.assert_allclose(fit.se, fit.params / np.sqrt(40), rtol=1e-6)
    assert fit.loglik == pytest.approx(-40 * (np.log(lives.mean(0)) + 1).sum(), abs=1e-9)
    assert (lives[range(40), fit.attribution().to_numpy().argmax(1)] == t).all()


@pytest.mark.slow
def test_parts_found_down_in_running_units_inform_a_fit():
    down = np.array([[1, 0], [0, 1], [0, 0]])
    data = mr.Data.from_arrays([1.0] * 3, "right", down=down, count=[20, 10, 70])
    fit = mr.fit(mr.parallel("exponential", m=2), data)
    np.testing.assert_allclose(fit.params, -np.log([0.8, 0.9]), rtol=1e-8)
    assert np.isfinite(fit.confint()).all(axis=None)


@pytest.mark.slow
def test_a_forecast_knows_which_parts_of_a_running_unit_are_down():
    down = np.array([[1, 0], [0, 1], [0, 0]])
    data = mr.Data.from_arrays([1.0] * 3, "right", down=down, count=[20, 10, 70])
    table = mr.fit(mr.parallel("exponential", m=2), data).forecast(1)
    a, b = -np.log([0.8, 0.9])  # In one more unit of time 20% and 10% of the parts fail.
    last = 0.2 - a / (a + b) * (1 - 0.8 * 0.9)
    expected = [10 * 0.2 + 70 * last, 20 * 0.1 + 70 * (0.02 - last), 2 + 2 + 70 * 0.02]
    np.testing.assert_allclose(table["expected"], expected, rtol=1e-7)
    assert ((table["lower"] <= expected) & (expected < table["upper"])).all()
    assert table.loc["system", "upper"] < 14
