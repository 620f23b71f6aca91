"""The spline law, against flexsurv's basis written out in NumPy and a constrained SciPy fit."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize

import masked_reliability as mr
from masked_reliability.cli.options import split
from masked_reliability.families.spline import Spline
from masked_reliability.fitting.splines import with_knots
from masked_reliability.models.model import system_of
from masked_reliability.models.nesting import Nesting, embedded, nesting

rng = np.random.default_rng(0)
TWO_CLUSTERS = np.append(rng.weibull(6, 20), 30 * rng.weibull(6, 20))


def basis(knots, t):
    """Return the terms of log H and those of its slope, each (times, gammas)."""
    k, y = np.log(knots), np.log(np.atleast_1d(t))[:, None]
    share, gaps = (k[-1] - k[1:-1]) / (k[-1] - k[0]), np.maximum(y - k, 0)
    cubes, squares = (
        a[:, 1:-1] - share * a[:, :1] - (1 - share) * a[:, -1:] for a in (gaps**3, 3 * gaps**2)
    )
    return np.hstack([y**0, y, cubes]), np.hstack([0 * y, y**0, squares])


@pytest.fixture(scope="module")
def held():
    with pytest.warns(mr.FitWarning, match="hazard touches 0"):
        return mr.fit(mr.single(mr.spline(3)), mr.Data.from_arrays(TWO_CLUSTERS))


def test_the_law_has_flexsurvs_basis():
    knots, gammas, t = [1, 3, 5, 20], np.array([-4, 2, -0.3, 0.35]), np.geomspace(1e-3, 1e3, 25)
    model, (terms, slopes) = mr.single(mr.spline(knots)), basis(knots, t)
    np.testing.assert_allclose(
        model.hazard(gammas, t), np.exp(terms @ gammas) * (slopes @ gammas) / t, 1e-11
    )
    assert np.isnan(model.hazard([-4, 2, 0, 1], t)).all()


@pytest.mark.parametrize("inner", [1, 2, 3, 5])
def test_margins_give_just_the_laws_with_a_positive_hazard(inner):
    rng = np.random.default_rng(inner)
    knots = np.exp(np.cumsum(rng.uniform(0.2, 1.5, inner + 2)))
    law, slopes = Spline(inner, tuple(knots)), basis(knots, np.geomspace(*knots[[0, -1]], 4001))[1]
    margins = rng.lognormal(size=(inner + 2, 300))
    gammas = np.array(law.from_margins(*margins))
    assert (slopes @ gammas > 0).all()
    again = law.from_margins(*law.to_margins(*gammas))
    assert (np.abs(again - gammas) < 1e-10 * np.abs(gammas).max(0)).all()
    moved = gammas * rng.normal(1, 0.1, gammas.shape)
    least = (slopes @ moved).min(0)
    clear, positive = np.abs(least) > 1e-4, least > 0
    assert 0 < positive.sum() < 300
    np.testing.assert_array_equal(law.is_valid(moved)[clear], positive[clear])
    assert (np.array(law.to_margins(*moved[:, clear & positive]))[1:] > 0).all()


def test_a_fit_is_the_best_whose_hazard_is_not_negative(held):
    knots = held.model.families[0].knots
    np.testing.assert_allclose(
        np.log(knots), np.quantile(np.log(TWO_CLUSTERS), np.linspace(0, 1, 5)), 1e-13
    )
    (terms, slopes), grid = (
        basis(knots, TWO_CLUSTERS),
        basis(knots, np.geomspace(0.1, 100, 3000))[1],
    )

    def loss(gammas):
        density = np.log(np.maximum(slopes @ gammas, 1e-9) / TWO_CLUSTERS) + terms @ gammas
        return (np.exp(np.minimum(terms @ gammas, 20)) - density).sum()

    valid = {"type": "ineq", "fun": lambda gammas: grid @ gammas, "jac": lambda _: grid}
    best = optimize.minimize(loss, [-1.5, 0.6, 0, 0, 0], constraints=valid, tol=1e-10)
    assert held.status == "boundary"
    assert held.loglik == pytest.approx(-best.fun, abs=1e-3)
    assert held.loglik == pytest.approx(-loss(held.params.to_numpy()), abs=1e-9)
    assert (grid @ held.params > 0).all()


def test_a_fixed_coefficient_starts_where_the_hazard_is_positive(held):
    data = mr.Data.from_arrays(
        np.geomspace(0.5, 40, 40) * np.random.default_rng(1).lognormal(size=40)
    )
    free = mr.fit(held.model, data)
    again = mr.fit(held.model, data, fixed={free.params[2:].idxmax(): free.params[2:].max()})
    assert again.loglik == pytest.approx(free.loglik, abs=1e-7)


@pytest.mark.slow
def test_knots_are_saved_with_a_fit(held, tmp_path):
    held.save(tmp_path / "fit.json")
    again = mr.load(tmp_path / "fit.json")
    assert again.model == held.model == pickle.loads(pickle.dumps(held.model))
    pd.testing.assert_frame_equal(again.confint(), held.confint())


def test_knots_follow_each_components_own_failures_and_their_counts():
    data = mr.Data.from_arrays(
        [1, 2, 4, 8, 16, 32],
        ["exact"] * 5 + ["right"],
        candidates=[[1, 0], [1, 1], [1, 1], [0, 1], [1, 1], [0, 0]],
        diagnosis=[0, 0, 0, 0, 1, 0],
        count=[1, 1, 1, 2, 3, 9],
    )
    first, second = with_knots(mr.series([mr.spline(1), mr.limited(mr.spline(1))]), data).families
    np.testing.assert_allclose([first.knots, second.knots], [[1, 8, 16], [2, 32**0.5, 8]])
    assert second.params[-1] == "fraction"


def test_what_has_no_knots_or_bad_ones_is_refused():
    model, tied = mr.single(mr.spline(1)), mr.Data.from_arrays([1, 2, 3], count=[9, 1, 1])
    for call in (
        lambda: model.loglik([0, 1, 0], tied),
        lambda: mr.simulate(model, [0, 1, 0], 5, seed=0),
        lambda: mr.solve(model, tied),
    ):
        with pytest.raises(ValueError, match=r"no knots until mr\.fit places them"):
            call()
    with pytest.raises(mr.DataError, match="would coincide"):
        mr.fit(model, tied)
    for knots, words in ([1, 2, 2], "coincide"), ([-1, 0, 1], "not log times"), (-1, "0 or more"):
        with pytest.raises(ValueError, match=words):
            mr.spline(knots)


def test_it_holds_the_weibull_law_and_splines_with_fewer_knots():
    few, more, other = (mr.single(mr.spline(k)) for k in ([1, 4, 9], [1, 2, 4, 9], [1, 2, 5, 9]))
    t = np.array([0.3, 1.5, 6, 40])
    gammas = embedded(system_of(mr.single("weibull")), system_of(more), np.array([2.0, 3]))
    np.testing.assert_allclose(basis([1, 2, 4, 9], t)[0] @ gammas["families"], 2 * np.log(t / 3))
    gammas = embedded(system_of(few), system_of(more), theta := np.array([-2, 1.5, 0.1]))
    np.testing.assert_allclose(
        basis([1, 2, 4, 9], t)[0] @ gammas["families"], basis([1, 4, 9], t)[0] @ theta
    )
    assert nesting(system_of(few), system_of(other)) is Nesting.NO


def test_the_command_line_can_name_one():
    model = mr.series(split("weibull,spline([1, 2.5, 1e2]),limited_spline(2)"))
    assert model == mr.series(["weibull", mr.spline([1, 2.5, 100]), mr.limited(mr.spline(2))])


@pytest.mark.slow
def test_breast_cancer_data_in_any_unit(shared):
    table = pd.read_csv(shared / "reference/field/breast_cancer.csv")
    model, groups = (
        mr.single(mr.spline(1), covariates=["group"], effect="ph"),
        {"group": table["group"]},
    )
    years, seconds = (
        mr.fit(
            model, mr.Data.from_arrays(table["recyrs"] * unit, table["censrec"], covariates=groups)
        )
        for unit in (1, 3e7)
    )
    assert years.loglik == pytest.approx(-792.863798, abs=1e-6)
    assert seconds.loglik + table["censrec"].sum() * np.log(3e7) == pytest.approx(
        years.loglik, abs=1e-8
    )
    np.testing.assert_allclose(seconds.params[1:], years.params[1:], 1e-8)
    np.testing.assert_allclose(seconds.se[1:], years.se[1:], 1e-7)


@pytest.mark.slow
def test_a_window_by_cause_is_integrated_across_the_knots():
    knots, gammas = [1, 3, 5, 20], np.array([-4, 2, -0.3, 0.35])

    def density(t):
        cumulative, slope = np.exp(basis(knots, t)[0] @ gammas), basis(knots, t)[1] @ gammas
        return (cumulative * slope / t * np.exp(-cumulative - 0.05 * t)).item()

    data = mr.Data.from_arrays([25], "left", candidates=[[1, 0]])
    terms = mr.series([mr.spline(knots), "exponential"]).pointwise_loglik([*gammas, 0.05], data)
    expected = integrate.quad(density, 0, 25, points=knots, epsabs=1e-13)[0]
    assert np.exp(terms[0]) == pytest.approx(expected, rel=1e-8)


@pytest.mark.slow
def test_a_study_holds_one_set_of_knots():
    truth = mr.single("weibull")
    study = mr.monte_carlo(truth, [2, 3], 200, 30, seed=0, fit_model=mr.single(mr.spline(1)))
    np.testing.assert_allclose(study.true, [-2 * np.log(3), 2, 0])
    sample = mr.simulate(truth, [2, 3], 200, seed=jax.random.fold_in(jax.random.key(0), 7))
    np.testing.assert_allclose(
        mr.fit(study.model, sample).params, np.asarray(study.estimates)[7], 1e-5
    )
