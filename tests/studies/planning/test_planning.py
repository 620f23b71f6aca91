import itertools

import jax
import numpy as np
import pytest
from oracles import differences

import masked_reliability as mr

MODEL, RATES = mr.series("exponential", 3), np.array([0.5, 0.3, 0.2])


def by_enumeration(p, tau):
    """Return the information of an exponential series, summed over its candidate sets."""
    total = np.zeros((3, 3))
    for members in map(np.array, list(itertools.product([0, 1], repeat=3))[1:]):
        chance = p ** (members.sum() - 1) * (1 - p) ** (3 - members.sum())
        total += chance * np.outer(members, members) / (members @ RATES)
    return total * -np.expm1(-RATES.sum() * tau) / RATES.sum()


@pytest.mark.parametrize("p", [0, 0.3, 1])
def test_closed_form(p):
    found = mr.expected_information(MODEL, RATES, observe=mr.observe.right_censor(1.5), masking=p)
    np.testing.assert_allclose(found, by_enumeration(p, 1.5), atol=1e-9)


def test_derivatives_in_the_design():
    def precision(x):
        return mr.expected_information(
            MODEL, RATES, observe=mr.observe.right_censor(x[1]), masking=x[0]
        )[0, 0]

    expected = differences(lambda x: by_enumeration(*x)[0, 0], np.array([0.3, 1.5]))
    np.testing.assert_allclose(
        jax.jit(jax.grad(precision))(np.array([0.3, 1.5])), expected, rtol=1e-6
    )


@pytest.mark.slow
def test_inspections_of_a_parallel_system_against_its_likelihood():
    model, theta = mr.parallel(["weibull", "exponential"]), np.array([1.5, 1, 2])
    ends = [(0, 0.6), (0.6, 1.2), (1.2, 1.5)]
    cells = [(*window, sets) for window in ends for sets in ([1, 0], [0, 1], [1, 1])]
    t, upper, sets = zip(*cells, (1.5, np.inf, [1, 1]), strict=True)
    data = mr.Data.from_arrays(t, "interval", t_upper=upper, candidates=sets)
    chances = np.exp(model.pointwise_loglik(theta, data)) * np.array([0.7, 0.7, 0.3] * 3 + [1])
    scores = differences(lambda x: model.pointwise_loglik(x, data), theta)
    found = mr.expected_information(
        model, theta, observe=mr.observe.periodic(0.6, 1.5), masking=0.3
    )
    np.testing.assert_allclose(found, (scores.T * np.asarray(chances)[None]) @ scores, rtol=1e-6)


def test_sample_size():
    scheme = mr.observe.right_censor(1.5)
    table = mr.sample_size(
        MODEL, RATES, precision=0.1, of=["rate_1", "B10"], observe=scheme, masking=[0.3, 1]
    )
    variance = np.linalg.inv(by_enumeration(0.3, 1.5))[0, 0]
    life = np.ceil(19.59964**2 / -np.expm1(-1.5))  # Masking costs the system's own life nothing.
    assert table["n"].tolist() == [np.ceil(variance * (19.59964 / 0.5) ** 2), life, np.inf, life]


def test_sample_sizes_for_quantities_follow_the_delta_method():
    # Without masking, a unit's estimate of rate j has the variance rate_j · total, and total is 1.
    targets = {
        "S": mr.quantity.survival(2.0),
        "share": mr.quantity.cause_probability(0),
        "mean": mr.quantity.mean(1),
    }
    plan = mr.sample_size(MODEL, RATES, precision=0.1, of=targets).set_index("quantity")
    np.testing.assert_allclose(plan["value"], [np.exp(-2), 0.5, 1 / 0.3], rtol=1e-8)
    np.testing.assert_allclose(plan["unit_se"], [2 * np.exp(-2), 0.5, 0.3**-1.5], rtol=1e-6)
    one = mr.sample_size(MODEL, RATES, precision=0.1, of=targets["S"])
    assert one[["quantity", "n"]].to_numpy().tolist() == [[repr(targets["S"]), 1537]]
    with pytest.raises(TypeError, match="its own component"):
        mr.sample_size(MODEL, RATES, precision=0.1, of=targets["S"], component=0)


def test_a_plan_refuses_dependent_components():
    model = mr.parallel("exponential", 2, copula=mr.copula.clayton())
    with pytest.raises(ValueError, match="copula"):
        mr.sample_size(model, [1, 1, 0.3], precision=0.1)
