"""Right truncation in the likelihood, against SciPy's laws and closed forms."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from fitter import expansion
from oracles import LAWS, WORKS, System, differences

import masked_reliability as mr

PARAMS = LAWS["weibull"][1]
THETA, PARTS = np.ravel(PARAMS), [LAWS["weibull"][0](*own) for own in PARAMS]
INF = np.inf
# t, type, end, candidates as bits, entry, u, and the window in which the failure lies
ROWS = [
    (0.6, "exact", 0.6, 5, 0.0, 0.9, None),
    (0.9, "exact", 0.9, 2, 0.3, 0.9, None),
    (0.7, "exact", 0.7, 7, 0.2, INF, None),
    (0.5, "right", 0.5, 0, 0.2, 1.4, (0.5, 1.4)),
    (0.0, "right", 0.0, 0, 0.0, 1.4, (0.0, 1.4)),
    (0.8, "right", 0.8, 0, 0.0, INF, (0.8, 1e3)),
    (0.5, "left", 0.5, 3, 0.0, 1.1, (0.0, 0.5)),
    (1.5, "left", 1.5, 4, 0.3, 1.1, (0.3, 1.1)),
    (0.4, "interval", 0.8, 6, 0.0, 1.1, (0.4, 0.8)),
    (0.4, "interval", 2.0, 1, 0.1, 1.1, (0.4, 1.1)),
]
t, omega, upper, bits, entry, u, windows = zip(*ROWS, strict=True)
SETS = np.array(bits)[:, None] >> np.arange(3) & 1
COUNT = np.arange(1.0, 11)
DATA = mr.Data.from_arrays(
    t, omega, t_upper=upper, candidates=SETS, entry=entry, right_truncation=u, count=COUNT
)


def by_hand(truth, chance_of_set=lambda candidates: candidates):
    terms = []
    for (t, omega, _, _, entry, u, window), candidates in zip(ROWS, SETS, strict=True):
        by_cause = truth.window(*window) if window else truth.cause_density(t)
        seen = by_cause.sum() if omega == "right" else by_cause @ chance_of_set(candidates)
        terms.append(np.log(seen / (truth.sf(entry) - truth.sf(u))))
    return COUNT * terms


def assert_fitter_gives(expected, model, theta):
    value, score, hessian = expansion(model, theta, DATA)
    assert value == pytest.approx(expected.sum(), rel=1e-8)
    slopes = differences(lambda x: np.append(*expansion(model, x, DATA)[:2]), theta)
    np.testing.assert_allclose(np.vstack([score, hessian]), slopes, 1e-6, 1e-6)


@pytest.mark.parametrize(
    "structure", ["series", pytest.param("k_out_of_n", marks=pytest.mark.slow)]
)
def test_every_row_type_with_late_entry(structure):
    model = getattr(mr, structure)("weibull", 3, **{"fails_after": 2} if "k_" in structure else {})
    expected = by_hand(System(PARTS, WORKS[structure]))
    np.testing.assert_allclose(model.pointwise_loglik(THETA, DATA), expected, 1e-8, 1e-8)
    assert_fitter_gives(expected, model, THETA)


@pytest.mark.slow
def test_a_survivor_has_no_candidate_set_for_a_masking_law_to_explain():
    model, theta = (
        mr.series("weibull", 3, masking=mr.masking.bernoulli()),
        np.append(THETA, [0.3] * 6),
    )
    expected = by_hand(System(PARTS), lambda c: c * 0.3 ** (c.sum() - 1) * 0.7 ** (3 - c.sum()))
    assert jax.jit(model.loglik)(theta, DATA) == pytest.approx(expected.sum(), rel=1e-8)
    assert_fitter_gives(expected, model, theta)


@pytest.mark.slow
def test_states_of_a_survivor_are_those_at_its_censoring_time():
    data = mr.Data.from_arrays(
        [0.5, 0.5, 0.8],
        ["right", "right", "exact"],
        down=[[1, 0], [np.nan, 0], [1, 1]],
        right_truncation=1.3,
    )
    a, b = PARTS[:2]
    later = b.cdf(1.3) - b.cdf(0.5)
    seen = [
        a.cdf(0.5) * later,
        a.cdf(1.3) * later,
        a.pdf(0.8) * b.cdf(0.8) + a.cdf(0.8) * b.pdf(0.8),
    ]
    expected = np.log(seen) - np.log(a.cdf(1.3) * b.cdf(1.3))
    model = mr.parallel("weibull", 2)
    np.testing.assert_allclose(model.pointwise_loglik(THETA[:4], data), expected, 1e-8)


def test_the_divisor_is_accurate_where_failure_is_rare():
    """As the scale grows, the truncated law tends to the power law (t / u)^shape."""
    data, model = mr.Data.from_arrays([1.0, 2, 3], right_truncation=4), mr.single("weibull")
    expected = np.log(2 * data.t / 4**2).sum()
    for scale in (1e8, 1e100):
        assert model.loglik([2, scale], data) == pytest.approx(expected, rel=1e-11)
        assert expansion(model, np.array([2, scale]), data)[0] == pytest.approx(expected, rel=1e-11)


@pytest.mark.slow
def test_an_impossible_row_does_not_cancel_against_its_divisor():
    data, model = mr.Data.from_arrays([1.0, 6], right_truncation=[2, 9]), mr.single("weibull3")
    assert model.loglik([2, 1, 3], data) == -INF
    assert expansion(model, np.array([2.0, 1, 3]), data)[0] < -1e100


def test_a_traced_failure_after_the_truncation_spoils_the_likelihood():
    data = mr.Data.from_arrays([1.0, 2, 3], right_truncation=4)
    loglik = jax.jit(
        lambda u: mr.single("weibull").loglik([2, 3], replace(data, right_truncation=u))
    )
    assert np.isfinite(loglik(np.full(3, 3.0)))
    assert not np.isfinite(loglik(np.full(3, 2.5)))


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ({"t": [1, 5]}, "outlived"),
        ({"t": [1, 4], "omega": "right"}, "outlived"),
        ({"t": [1, 4], "omega": "interval", "t_upper": [2, 6]}, "outlived"),
        ({"t": [1, 5], "omega": "left", "entry": [0, 4]}, "must enter before"),
    ],
)
def test_a_row_that_outlives_its_truncation_is_named(row, words):
    with pytest.raises(mr.DataError, match=f"row 1, column 'right_truncation', value 4: .*{words}"):
        mr.Data.from_arrays(**row, right_truncation=4)


@pytest.mark.slow
def test_dependent_components():
    """Under Clayton's copula with kendall = 1/2, S = (S₁⁻² + S₂⁻² - 1)^(-1/2)."""
    model, (a, b) = mr.series("weibull", 2, copula=mr.copula.clayton()), PARTS[:2]
    data = mr.Data.from_arrays(
        [0.6, 0.5], [1, 0], candidates=[[1, 0]] * 2, entry=0.2, right_truncation=1.1
    )

    def survival(t):
        return (a.sf(t) ** -2 + b.sf(t) ** -2 - 1) ** -0.5

    seen = [a.pdf(0.6) * (survival(0.6) / a.sf(0.6)) ** 3, survival(0.5) - survival(1.1)]
    expected = np.log(seen) - np.log(survival(0.2) - survival(1.1))
    np.testing.assert_allclose(model.pointwise_loglik([*THETA[:4], 0.5], data), expected, 1e-8)


@pytest.mark.slow
def test_the_fraction_of_a_limited_population_cancels():
    for seed in range(5):
        u = np.linspace(1, 4, 80)
        data = mr.simulate(mr.single("weibull"), [2, 1.5], 80, seed=seed, right_truncation=u)
        with pytest.warns(mr.FitWarning, match="not_identified.*fraction"):
            fit = mr.fit(mr.single("limited_weibull"), data)
        np.testing.assert_allclose(fit.params[:2], mr.fit(mr.single("weibull"), data).params, 1e-5)


def test_transfusion_data(shared):
    table = pd.read_csv(shared / "reference/field/transfusion_aids.csv")
    children, adults = (
        mr.Data.from_arrays(rows["induct"], right_truncation=8 - rows["infect"])
        for _, rows in table.groupby("adult")
    )
    fit = mr.fit(mr.single("weibull"), children)
    np.testing.assert_allclose(fit.params, [1.41824, 3.61109], atol=5e-6)
    with pytest.warns(mr.FitWarning, match="scale"):
        assert mr.fit(mr.single("weibull"), adults).status == "no_maximum"
