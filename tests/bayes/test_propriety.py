"""Improper posteriors, each of which is known from its integral over the flat scales."""

import numpy as np
import pytest

import masked_reliability as mr
from masked_reliability.fitting.estimate import RUNAWAY
from masked_reliability.inference.result import fits_of

pytestmark = pytest.mark.filterwarnings("ignore::masked_reliability.FitWarning")
WEIBULL, SERIES = mr.single("weibull"), mr.series("weibull", 2)
SHAPE, LIFE = {"shape": mr.between(1, 3)}, {mr.quantity.quantile(0.1): mr.between(1, 30)}
SHAPES = {"shape_1": mr.between(1, 3), "shape_2": mr.between(1, 3)}


def blamed(model, data, prior, **options):
    fit = mr.fit(model, data, prior=prior, draws=50, **options)
    names = np.array(model.param_names)[fits_of(fit).estimate.roles[0] == RUNAWAY].tolist()
    assert fit.status == ("no_maximum" if names else "converged")
    assert all(name in fit.message for name in names)
    return names


def failures(count, times=(5.0, 7, 8, 9), **columns):
    return mr.Data.from_arrays(times, ["exact"] * count + ["right"] * (4 - count), **columns)


@pytest.mark.parametrize(
    ("data", "prior", "names"),
    [
        (failures(0), SHAPE, ["scale"]),
        (failures(0), LIFE, ["shape"]),
        (failures(0), SHAPE | LIFE, []),
        # With a flat log scale, the shape's density is k^(r - 2) near 0, for r failures.
        (failures(1), {}, ["shape"]),
        (failures(2), {}, []),
        (failures(1), SHAPE, []),
        (failures(1), LIFE, []),
        (failures(3, (5.0, 5, 5, 2)), {}, ["shape"]),
        # Under late entry alone, the likelihood tends to that of a Pareto law.
        (failures(3, entry=[2.0] * 4), {}, ["shape"]),
        (failures(3, entry=[2.0] * 4), SHAPE, []),
        pytest.param(
            failures(4, right_truncation=[30.0] * 4), SHAPE, ["scale"], marks=pytest.mark.slow
        ),
        pytest.param(
            mr.Data.from_arrays([3.0, 5, 7, 9], ["right", "left"] * 2),
            LIFE,
            ["shape"],
            marks=pytest.mark.slow,
        ),
    ],
)
def test_one_law(data, prior, names):
    assert blamed(WEIBULL, data, prior) == names


@pytest.mark.slow
def test_a_generalised_gamma_law_needs_a_prior_on_q():
    data = mr.Data.from_arrays(np.random.default_rng(0).weibull(2, 16))
    assert blamed(mr.single("gengamma"), data, {}) == ["q"]


def test_bounds_make_a_flat_prior_proper():
    assert blamed(WEIBULL, failures(0), SHAPE, bounds={"scale": (None, 500)}) == []


def test_a_component_without_a_sure_failure_needs_a_prior_on_its_life():
    sets = [[True, False], [True, True], [True, True], [True, True]]
    data = failures(4, candidates=sets)
    assert blamed(SERIES, data, SHAPES) == ["scale_2"]
    assert blamed(SERIES, data, SHAPES | {mr.quantity.quantile(0.1, 1): mr.between(1, 30)}) == []
    fit = mr.fit(SERIES, data, prior=SHAPES)
    assert "No failure is surely due to component 2" in fit.message
    assert fit.draws.empty
    with pytest.raises(ValueError, match="improper"):
        fit.residuals()
    assert fit.summary().isna().all(axis=None)
    assert fit.quantile(0.1).isna().all(axis=None)
    assert mr.fit(SERIES, data, prior=SHAPES, estimator="map").status == "no_maximum"


@pytest.mark.slow
def test_a_diagnosed_failure_is_surely_its_cause_s():
    data = failures(4, candidates=[[True, True]] * 4, diagnosis=[1, 1, 2, 0])
    message = mr.fit(SERIES, data, prior={"shape_1": mr.between(1, 3)}).message
    assert "as shape_2 runs off. The rows alone" in message


@pytest.mark.slow
def test_the_life_of_a_series_does_not_confine_a_component():
    data = failures(4, candidates=[[True, False]] + [[True, True]] * 3)
    assert blamed(SERIES, data, SHAPES | LIFE) == ["scale_2"]


@pytest.mark.slow
def test_a_level_without_failures_needs_a_prior_on_its_coefficient():
    model, data = (
        mr.single("weibull", covariates=["x"]),
        failures(2, covariates={"x": [1, 1, 1, 0]}),
    )
    assert "beta_x" in blamed(model, data, SHAPE)
    assert blamed(model, data, SHAPE | {"beta_x": mr.between(-2, 2)}) == []
