"""Named quantities, the restricted mean and AICc, against closed forms."""

import json

import numpy as np
import pytest
from scipy import integrate

import masked_reliability as mr
from masked_reliability.inference.estimands import estimand_of
from masked_reliability.quantities.records import Quantity

q = mr.quantity
MODEL = mr.series("exponential", 2, names=["seal", "shaft"])


@pytest.fixture(scope="module")
def fit():
    """Six failures of the seal and three of the shaft in 300 hours: rates of 0.02 and 0.01."""
    causes = [[True, False], [False, True], [False, False]]
    rows = ["exact", "exact", "right"]
    return mr.fit(
        MODEL, mr.Data.from_arrays([20, 40, 60], rows, candidates=causes, count=[6, 3, 1])
    )


CLOSED_FORMS = {
    q.quantile(0.1): -np.log(0.9) / 0.03,
    q.quantile(0.1, "shaft", given=7): 7 - np.log(0.9) / 0.01,
    q.survival(10, 0): np.exp(-0.2),
    q.hazard(5): 0.03,
    q.mean("seal"): 50,
    q.mean(until=40): -np.expm1(-1.2) / 0.03,
    q.mean(given=10, until=40): 10 - np.expm1(-0.9) / 0.03,
    q.incidence(10, "shaft"): -np.expm1(-0.3) / 3,
    q.cause_probability("seal"): 2 / 3,
}


@pytest.mark.parametrize("quantity", CLOSED_FORMS, ids=repr)
def test_a_quantity_has_its_value_and_survives_saving(quantity):
    value = estimand_of(MODEL, quantity).at(np.array([0.02, 0.01]))
    assert value.item() == pytest.approx(CLOSED_FORMS[quantity], 1e-8)
    saved = json.loads(json.dumps(quantity.as_plain_data()))
    assert hash(Quantity.from_plain_data(saved)) == hash(quantity)
    assert eval(f"q.{quantity!r}") == quantity


def test_a_quantity_has_the_limits_of_the_method_of_its_name(fit):
    derived = fit.derive(q.mean("seal"))
    np.testing.assert_allclose(derived, [50 * np.exp(1.959963985 / 6**0.5 * np.r_[0, -1, 1])], 1e-6)
    np.testing.assert_allclose(derived, fit.mean("seal"), 1e-12)


def test_the_restricted_mean_is_finite_where_the_mean_is_not():
    model, theta = mr.single("loglogistic"), np.array([0.8, 30.0])
    expected = integrate.quad(lambda t: 1 / (1 + (t / 30) ** 0.8), 0, 100)[0]
    assert estimand_of(model, q.mean(until=100)).at(theta).item() == pytest.approx(expected, 1e-8)


def test_aicc_counts_units_and_free_parameters(fit):
    assert fit.aicc == pytest.approx(fit.aic + 2 * 2 * 3 / (10 - 2 - 1))
    assert mr.fit(mr.single("exponential"), mr.Data.from_arrays([1.0, 2.0])).aicc == np.inf


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: q.quantile(10), "B10 life is p=0.1"),
        (lambda: q.survival([1, 2]), "a quantity for each value"),
        (lambda: q.survival(np.nan), "one number"),
        (lambda: q.mean(given=5, until=5), "whole age"),
        (lambda: q.hazard(1, 0.5), "one name or one 0-based position"),
        (lambda: q.cause_probability(None), "Name the component"),
        (lambda: q.mean(covariates={"temp": [1, 2]}), "one finite value"),
        (lambda: estimand_of(MODEL, q.mean("seel")), "seal"),
    ],
)
def test_a_mistake_is_named(mistake, words):
    with pytest.raises(ValueError, match=words):
        mistake()
