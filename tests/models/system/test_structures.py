import itertools
import math

import numpy as np
import pytest
from oracles import LAWS, System

import masked_reliability as mr

BRIDGE = [(0, 3), (1, 4), (0, 2, 4), (1, 2, 3)]


def test_exponential_parallel_equals_inclusion_exclusion():
    rates, start, end = np.array([0.5, 0.3, 0.2, 1.1]), 0.8, 2.5
    expected = [
        sum(
            (-1) ** size * rates[j] / total * (np.exp(-total * start) - np.exp(-total * end))
            for size in range(4)
            for others in itertools.combinations(np.delete(rates, j), size)
            for total in [rates[j] + sum(others)]
        )
        for j in range(4)
    ]
    data = mr.Data.from_arrays([start] * 4, "interval", t_upper=[end] * 4, candidates=np.eye(4))
    found = mr.parallel("exponential", 4).pointwise_loglik(rates, data)
    np.testing.assert_allclose(np.exp(found), expected, rtol=1e-10)


def test_ends_of_k_out_of_n():
    assert mr.k_out_of_n("weibull", 3, fails_after=1) == mr.series("weibull", 3)
    assert mr.k_out_of_n("weibull", 3, needs=1) == mr.parallel("weibull", 3)


@pytest.mark.parametrize("k", [2, 4])
def test_k_out_of_n_in_both_tails(k):
    model, t = mr.k_out_of_n("exponential", 5, fails_after=k), np.array([1e-30, 300.0])
    cumulative = model.cumulative_hazard(np.ones(5), t)
    early, late = math.comb(5, k) * t[0] ** k, (6 - k) * t[1] - math.log(math.comb(5, k - 1))
    np.testing.assert_allclose(cumulative, [early, late], rtol=1e-11)


def test_bridge_by_name():
    names = list("abcde")
    model = mr.coherent("exponential", names=names, paths=[[names[j] for j in p] for p in BRIDGE])
    rates, t = np.array([0.3, 0.5, 0.7, 1.1, 1.3]), np.array([1e-3, 1.0, 20.0])
    laws = [LAWS["exponential"][0](rate) for rate in rates]
    truth = System(laws, lambda up: any(all(up[j] for j in path) for path in BRIDGE))
    np.testing.assert_allclose(model.cause_density(rates, t), truth.cause_density(t), rtol=1e-10)


@pytest.mark.parametrize("fails_after", [pytest.param(8, marks=pytest.mark.slow), 20])
def test_twenty_components_fit(fails_after):
    model, rates = (
        mr.k_out_of_n("exponential", 20, fails_after=fails_after),
        np.linspace(1, 1.5, 20),
    )
    fit = mr.fit(model, mr.simulate(model, rates, 800, seed=0, masking=0.02))
    assert fit.converged
    assert (np.abs(fit.params - rates) < 4 * fit.se).all()


def test_rows_worked_out_on_paper():
    data = mr.Data.from_arrays(
        [1, 2, 1, 1],
        [1, 0, 2, 3],
        t_upper=[1, 2, 1, 2],
        candidates=[[1, 0]] * 4,
        count=[1, 2, 1, 3],
    )
    a, b, e = 1.0, 2.0, math.exp
    series = [a * e(-3), e(-6), (1 - e(-3)) / 3, (e(-3) - e(-6)) / 3]
    parallel = [
        e(-1) * (1 - e(-2)),
        e(-2) + e(-4) - e(-6),
        (1 - e(-1)) - series[2],
        (e(-1) - e(-2)) - series[3],
    ]
    for build, chances in ((mr.series, series), (mr.parallel, parallel)):
        found = build("exponential", 2).pointwise_loglik([a, b], data)
        np.testing.assert_allclose(found, np.log(chances) * [1, 2, 1, 3], rtol=1e-10)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mr.coherent("weibull", 13, paths=[range(13)]), "at most 12"),
        (lambda: mr.coherent("weibull", 3, paths=[[0, 1]]), "never matter"),
        (lambda: mr.coherent("weibull", 3, paths=[[1, 2, 3]]), "from 0 to 2"),
        (lambda: mr.k_out_of_n("weibull", 3), "exactly one"),
        (lambda: mr.k_out_of_n("weibull", 3, needs=2, fails_after=2), "exactly one"),
        (lambda: mr.k_out_of_n("weibull", 3, needs=4), "from 1 to 3"),
        (lambda: mr.series("weibul", 3), "Did you mean 'weibull'"),
        (lambda: mr.series("weibull"), "how many"),
        (lambda: mr.series(["weibull"] * 2, 3), "m gives 3"),
        (lambda: mr.series("weibull", 2, shared="rate"), "to share"),
        (lambda: mr.series("weibull", names=["a", "a"]), "distinct"),
        (lambda: mr.get_model("weibull_serie", 3), "Did you mean"),
        (lambda: mr.single("weibull").survival([1, 2, 3], 1), "takes 2 values"),
    ],
)
def test_bad_models_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_registry(monkeypatch):
    monkeypatch.setattr("masked_reliability.models.by_name._REGISTERED", {})
    assert mr.get_model("weibull") == mr.single("weibull")
    assert mr.get_model("gamma_series_homogeneous", 2) == mr.series("gamma", 2, shared="shape")
    assert {"exponential_parallel", "weibull_mixture"} <= set(mr.list_models())
    mr.register_model("two_pumps", lambda m: mr.parallel("gamma", m))
    assert mr.get_model("two_pumps", 2) == mr.parallel("gamma", 2)
    with pytest.raises(ValueError, match="replace=True"):
        mr.register_model("two_pumps", lambda m: mr.series("gamma", m))
