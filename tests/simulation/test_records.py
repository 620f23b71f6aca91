import jax
import numpy as np
import pytest
from scipy import stats

import masked_reliability as mr

MODEL, RATES, N = mr.series("exponential", 3), np.array([0.5, 0.3, 0.2]), 20_000


def draw(**options):
    return mr.simulate(MODEL, RATES, N, seed=1, **options)


def test_lives_and_causes():
    data = draw()
    assert stats.kstest(data.t, "expon").pvalue > 0.01
    assert stats.chisquare(data.candidates.sum(0), N * RATES).pvalue > 0.01
    assert not np.array_equal(data.t, mr.simulate(MODEL, RATES, N, seed=2).t)
    np.testing.assert_array_equal(data.t, mr.simulate(MODEL, RATES, N, seed=jax.random.key(1)).t)


def test_schemes_observe_the_same_lives():
    t = draw().t
    censored = draw(observe=mr.observe.right_censor(1))
    np.testing.assert_allclose(censored.t, np.minimum(t, 1))
    assert censored.omega.tolist() == np.where(t > 1, 0, 1).tolist()
    once = draw(observe=mr.observe.left_censor(1))
    assert (set(once.t), once.omega.tolist()) == ({1}, np.where(t > 1, 0, 2).tolist())
    visits = draw(observe=mr.observe.periodic(0.4, 1))
    assert visits.omega.tolist() == np.select([t > 1, t > 0.4], [0, 3], 2).tolist()
    np.testing.assert_allclose(visits.t_upper, np.minimum(0.4 * np.ceil(t / 0.4), 1))
    np.testing.assert_allclose(
        visits.t[visits.omega == 3], 0.4 * np.floor(t / 0.4)[visits.omega == 3]
    )
    mixed = draw(
        observe=mr.observe.mixture([mr.observe.exact(), mr.observe.left_censor(1)], [3, 1])
    )
    assert stats.binomtest(int((mixed.omega == 1).sum()), N, 0.75).pvalue > 0.01


@pytest.mark.parametrize("masking", [0.3, 1, [[1, 0.9, 0], [0.1, 0.5, 1], [0, 0, 1]]], ids=str)
def test_masking(masking):
    cause, sets = draw().candidates.argmax(1), draw(masking=masking).candidates
    expected = masking if np.ndim(masking) else np.maximum(np.eye(3), masking)
    np.testing.assert_allclose([sets[cause == j].mean(0) for j in range(3)], expected, atol=0.025)


def test_late_entry_conditions_on_survival():
    assert stats.kstest(draw(entry=2).t - 2, "expon").pvalue > 0.01


def test_bad_settings():
    for call, message in [
        (lambda: draw(masking=1.5), "probability"),
        (lambda: draw(entry=2, observe=mr.observe.right_censor(1)), "before the scheme's tau"),
        (lambda: mr.simulate(MODEL, [1, 1], 5, seed=0), "3 numbers"),
        (lambda: mr.simulate(MODEL, [1, 1, -1], 5, seed=0), "rate_3 = -1"),
        (lambda: mr.simulate(MODEL, RATES, 0, seed=0), "whole number"),
        (lambda: mr.observe.periodic(0, 1), "positive"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
