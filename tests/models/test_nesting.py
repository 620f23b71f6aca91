"""Special cases: the restated model must be the same model."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy

import masked_reliability as mr
from masked_reliability.families.special_cases import SPECIAL_CASES
from masked_reliability.models.model import system_of
from masked_reliability.models.nesting import Nesting, embedded, nesting

SETS = [[0, 1], [0, 1, 2]]


def three(masking, **options):
    return mr.series("exponential", 3, masking=masking, **options)


def two(masking):
    return mr.series("exponential", 2, masking=masking)


def with_load(family, effect="aft", **options):
    return mr.series(family, 2, covariates="load", effect=effect, **options)


EVEN, EACH = mr.masking.by_set(SETS, symmetric=True), mr.masking.bernoulli()


@pytest.mark.parametrize(
    ("small", "large", "expected"),
    [
        (mr.single("exponential"), mr.single("gamma"), "INSIDE"),
        (mr.single("exponential"), mr.single("weibull3"), "BOUNDARY"),
        (mr.single("exponential"), mr.single("limited_weibull"), "BOUNDARY"),
        (mr.single("weibull"), mr.single("gamma"), "NO"),
        (mr.single("weibull"), mr.series("weibull", 2), "BOUNDARY"),
        (mr.series("weibull", 2), mr.parallel("weibull", 2), "NO"),
        (mr.series("weibull", 2, shared="shape"), mr.series("weibull", 2), "INSIDE"),
        (mr.series("exponential", 2), mr.series("weibull", 2, shared="shape"), "INSIDE"),
        (mr.series("exponential", 2), mr.series("weibull", 2, shared="scale"), "NO"),
        (mr.series("weibull", 2), with_load("weibull"), "INSIDE"),
        (with_load("exponential"), with_load("weibull", "ph"), "INSIDE"),
        (with_load("lognormal", shared="sigma"), with_load("lognormal", "ph"), "NO"),
        (three(EVEN), three(mr.masking.by_set(SETS)), "INSIDE"),
        (three(mr.masking.by_set(SETS[:1])), three(mr.masking.by_set(SETS)), "BOUNDARY"),
        (three(EVEN), three(EACH), "NO"),
        (two(mr.masking.by_set([[0, 1]], symmetric=True)), two(EACH), "INSIDE"),
        (two(mr.masking.bernoulli([[1, 0.2], [0.4, 1]])), two(EACH), "INSIDE"),
        (two(mr.masking.bernoulli([[1, 0], [0.4, 1]])), two(EACH), "BOUNDARY"),
        (two(mr.masking.bernoulli([[0.9, 0.2], [0.4, 1]])), two(EACH), "NO"),
        (three(None), three(EACH), "NO"),
    ],
    ids=str,
)
def test_nesting(small, large, expected):
    assert nesting(system_of(small), system_of(large)) is Nesting[expected]


@pytest.mark.parametrize("pair", SPECIAL_CASES, ids="-".join)
def test_a_special_case_is_the_same_law(pair):
    small, large = map(mr.single, pair)
    theta, t = np.linspace(1.3, 0.7, len(small.param_names)), np.array([0.1, 0.9, 2.5])
    restated = embedded(system_of(small), system_of(large), theta)["families"]
    np.testing.assert_allclose(large.survival(restated, t), small.survival(theta, t), 1e-5)


def test_a_change_of_effect_is_the_same_law():
    small, large = with_load("weibull"), with_load("weibull", "ph")
    theta, at = np.array([1.5, 2, 0.3, 0.7, 3, -0.4]), {"covariates": {"load": 1.7}}
    restated = embedded(system_of(small), system_of(large), theta)["families"]
    np.testing.assert_allclose(large.cdf(restated, 1.0, **at), small.cdf(theta, 1.0, **at), 1e-5)


def test_recoded_covariates_are_nested():
    rng, temp = np.random.default_rng(0), np.repeat([40.0, 60.0, 80.0], 15)
    frame = pd.DataFrame({"time": rng.weibull(2, 45) * np.exp(-temp / 30), "temp": temp})
    frame["oven"], frame["noise"] = np.repeat(list("ABC"), 15), rng.normal(size=45)

    def fit(*terms):
        return mr.fit(mr.single("weibull", covariates=terms), frame)

    line, levels = fit("arrhenius(temp)"), fit({"temp": ["40", "60", "80"]})
    with warnings.catch_warnings(action="error"):
        test = mr.lr_test(line, levels)
        mr.lr_test(fit({"oven": list("ABC")}), fit({"oven": list("CAB")}, "noise"))
    assert test.p_value == pytest.approx(scipy.stats.chi2.sf(2 * (levels.loglik - line.loglik), 1))
    with pytest.warns(mr.FitWarning, match="special case"):
        mr.lr_test(fit("noise"), levels)
    with pytest.raises(TypeError, match="list of fits"):
        mr.compare(line)
