"""Calls that are easy to get wrong give the answer, or else the cause and the remedy."""

import numpy as np
import pytest

import masked_reliability as mr

DATA = mr.Data.from_arrays([1.0, 3, 2, 6, 4, 12], covariates={"maker": list("AAABBB")})


@pytest.fixture(scope="module")
def fit():
    return mr.fit(mr.single("exponential", covariates=["maker"]), DATA)


def test_covariates_may_be_a_list_of_mappings(fit):
    means = fit.mean(covariates=[{"maker": "A"}, {"maker": "B"}])["estimate"]
    np.testing.assert_allclose(means, [2, 22 / 3], 1e-6)


def test_a_missing_level_is_named(fit):
    with pytest.raises(ValueError, match="maker") as caught:
        fit.mean(covariates={"maker": None})
    assert "must be a number" not in str(caught.value)


def test_compare_asks_for_a_list_and_gives_aicc(fit):
    with pytest.raises(TypeError, match="takes a list of fits"):
        mr.compare(fit)
    assert mr.compare([fit])["aicc"].item() == pytest.approx(fit.aic + 2 * 2 * 3 / (6 - 2 - 1))
