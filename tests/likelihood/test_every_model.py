"""One suite for every family in every structure, against SciPy's laws and brute force."""

from functools import partial

import jax
import numpy as np
import pytest
from fitter import expansion
from oracles import LAWS, WORKS, System, differences

import masked_reliability as mr
from masked_reliability.families.built_in import BUILT_IN
from masked_reliability.runtime.compiler import float64

BUILDERS = {
    "series": mr.series,
    "parallel": mr.parallel,
    "k_out_of_n": partial(mr.k_out_of_n, fails_after=2),
    "coherent": partial(mr.coherent, paths=[[0, 1], [0, 2]]),
    "mixture": mr.mixture,
}
WINDOWS = [(0, 0.7), (0.7, 1.3), (1.3, 3.0), (0, 3.0), (1.0, 1.0 + 1e-7)]
LOCATIONS = [params[2] for params in LAWS["weibull3"][1]]
MIXED = ["weibull", "lognormal", "gompertz"]
CASES = [(f, s) for f in LAWS for s in BUILDERS] + [("mixed", "series"), ("mixed", "k_out_of_n")]


def build(family, structure):
    names = MIXED if family == "mixed" else [family] * 3
    params = [LAWS[name][1][j] for j, name in enumerate(names)]
    laws = [LAWS[name][0](*p) for name, p in zip(names, params, strict=True)]
    weights = [0.3, 0.25, 0.45] if structure == "mixture" else None
    theta = np.concatenate([*params, (weights or [])[:2]])
    return BUILDERS[structure](names), theta, System(laws, WORKS.get(structure), weights)


def test_every_built_in_family_is_in_the_table():
    assert set(LAWS) == set(BUILT_IN)


def mostly_slow(cases, *quick):
    return [pytest.param(*case, marks=() if case in quick else pytest.mark.slow) for case in cases]


@pytest.mark.parametrize(
    ("family", "structure"),
    mostly_slow(CASES, *(case for case in CASES if {"series", "weibull", "mixed"} & set(case))),
)
def test_law_of_a_system(family, structure):
    model, theta, truth = build(family, structure)
    t = np.array([0.5, 0.8, 1.3, 2.9])
    np.testing.assert_allclose(model.survival(theta, t), truth.sf(t), rtol=1e-10)
    np.testing.assert_allclose(model.cause_density(theta, t), truth.cause_density(t), rtol=1e-10)


@pytest.mark.parametrize(
    ("family", "structure"),
    mostly_slow(CASES, ("exponential", "coherent")),
)
def test_likelihood_and_recovery(family, structure):
    """The checks share a test so that they share compiled code."""
    model, theta, truth = build(family, structure)
    # Each window by cause, then all time by cause, a running unit and a masked failure.
    windows = np.repeat([*WINDOWS, (0, 1e4)], 3, axis=0)
    rows = mr.Data.from_arrays(
        [*windows[:, 0], 1.5, 0.9],
        ["interval"] * len(windows) + ["right", "exact"],
        t_upper=[*windows[:, 1], 1.5, 0.9],
        candidates=np.vstack([*[np.eye(3)] * 6, [0, 0, 0], [1, 0, 1]]),
    )
    terms = np.asarray(model.pointwise_loglik(theta, rows))
    by_cause = np.exp(terms[:-2]).reshape(-1, 3)
    expected = np.array([truth.window(*window, LOCATIONS) for window in WINDOWS])
    np.testing.assert_allclose(by_cause[:-1], expected, rtol=1e-7)
    np.testing.assert_allclose(by_cause[:3].sum(0), by_cause[3], rtol=1e-7)
    assert by_cause[-1].sum() == pytest.approx(1, abs=1e-7)
    assert terms[-2] == pytest.approx(np.log(truth.sf(1.5)), rel=1e-10)
    assert terms[-1] == pytest.approx(np.log(truth.cause_density(0.9)[[0, 2]].sum()), rel=1e-10)

    slope = differences(lambda x: model.pointwise_loglik(x, rows).sum(), theta)
    np.testing.assert_allclose(model.score(theta, rows), slope, rtol=1e-6, atol=1e-6)
    early = 0.45 + 1e-9 if family == "weibull3" else 1e-12
    extremes = mr.Data.from_arrays(
        [early, early, 1e-12, 60, 60, 60, 60, early],
        ["exact", "left", "right", "exact", "right", "left", "interval", "interval"],
        t_upper=[early, early, 1e-12, 60, 60, 60, 61, 60],
        candidates=[[1, 1, 0]] * 8,
    )
    assert np.isfinite(model.score(theta, extremes)).all()

    data = mr.simulate(model, theta, 3000, seed=1, masking=0.2, observe=mr.observe.right_censor(4))
    fit = mr.fit(model, data)
    assert fit.converged
    assert (np.abs(fit.params - theta) < 4 * fit.se).all()


@pytest.mark.parametrize(
    ("family", "structure"),
    mostly_slow(CASES, ("weibull", "series"), ("exponential", "k_out_of_n")),
)
def test_fitter_uses_the_hessian_of_the_likelihood(family, structure):
    """Each row is held to its own size, so that those in the tails cannot hide behind the rest."""
    model, theta, _ = build(family, structure)
    early = 0.46 if family == "weibull3" else 1e-9
    # The other row types stay, with next to no weight, so that all share compiled code.
    alone = [
        mr.Data.from_arrays(
            [t, 1, 1, 1],
            [kind, "exact", "right", "interval"],
            t_upper=[1.3 * t if kind == "interval" else t, 1, 1, 2],
            candidates=[[1, 0, 1]] * 4,
            count=[3] + [1e-40] * 3,
        )
        for t in (early, 0.9, 6.0)
        for kind in ("exact", "right", "left", "interval")
    ]
    together = mr.Data.from_arrays(
        [0.6, 1.1, 1.8, 2, 0.7, 0.7, 0.7, 1.4],
        ["exact"] * 3 + ["right", "left"] + ["interval"] * 3,
        t_upper=[0.6, 1.1, 1.8, 2, 0.7, 1.4, 1.4, 2],
        candidates=np.array([3, 4, 7, 0, 5, 2, 6, 1])[:, None] >> np.arange(3) & 1,
        count=[1, 1, 2, 3, 1, 2, 1, 1],
    )
    stack = mr.Data.stack([*alone, together])

    @jax.jit
    def by_autodiff(theta, i):
        """``jax.hessian``, which is jacfwd of grad, keeping the value and the score as well."""

        def score(theta):
            both = jax.value_and_grad(model.loglik)(theta, jax.tree.map(lambda a: a[i], traced))
            return both[1], both

        traced = jax.tree.map(jax.numpy.asarray, stack)
        hessian, both = jax.jacfwd(score, has_aux=True)(theta)
        return *both, hessian

    for i, rows in enumerate(alone):
        for ours, theirs in zip(expansion(model, theta, rows), by_autodiff(theta, i), strict=True):
            np.testing.assert_allclose(ours, theirs, 0, 1e-8 * np.abs(theirs).max() + 1e-11)

    value, score, hessian = expansion(model, theta, together)
    wanted = by_autodiff(theta, len(alone))
    assert value == pytest.approx(float(wanted[0]), rel=1e-11)
    np.testing.assert_allclose(score, wanted[1], rtol=1e-8, atol=1e-9)
    np.testing.assert_allclose(hessian, wanted[2], rtol=1e-8, atol=1e-11)
    bend = differences(lambda x: by_autodiff(x, len(alone))[1], theta)
    np.testing.assert_allclose(hessian, bend, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("family", mostly_slow(zip(LAWS), ("weibull",), ("lognormal",)))
def test_single_law(family):
    law, theta = LAWS[family][0](*LAWS[family][1][1]), np.array(LAWS[family][1][1])
    model, t, p = mr.single(family), np.array([0.35, 1.0, 2.5]), np.array([1e-9, 0.1, 0.999])
    np.testing.assert_allclose(model.cumulative_hazard(theta, t), -law.logsf(t), rtol=1e-10)
    np.testing.assert_allclose(model.hazard(theta, t), law.pdf(t) / law.sf(t), rtol=1e-10)
    np.testing.assert_allclose(law.cdf(np.asarray(model.quantile(theta, p))), p, rtol=1e-9)
    if hasattr(law, "mean"):
        assert model.mean(theta) == pytest.approx(law.mean(), rel=1e-8)
    edges = model.survival(theta, np.array([-1, 0, np.inf]))
    assert edges.tolist() == [1, 1, 0]

    data = mr.Data.from_arrays(
        [0.4, 1e-6, 0.5, 0.6, 20], [1, 0, 2, 3, 0], t_upper=[0.4, 1e-6, 0.5, 2, 20]
    )
    with float64(False):
        value, slope = jax.value_and_grad(model.loglik)(theta.astype(np.float32), data)
    assert value.dtype == np.float32
    assert np.isfinite(slope).all()
    assert value == pytest.approx(float(model.loglik(theta, data)), rel=1e-4)


@pytest.mark.parametrize("structure", mostly_slow(zip(BUILDERS), ("k_out_of_n",)))
def test_summaries_of_a_system(structure):
    model, theta, truth = build("weibull", structure)
    p = np.array([1e-6, 0.3, 0.99])
    np.testing.assert_allclose(truth.sf(np.asarray(model.quantile(theta, p))), 1 - p, rtol=1e-10)
    overall = truth.window(0, 2000, [1, 5, 30])
    np.testing.assert_allclose(model.cause_probability(theta), overall, rtol=1e-8)
    at = truth.cause_density(1.1)
    np.testing.assert_allclose(model.cause_probability(theta, 1.1), at / at.sum(), rtol=1e-10)
    np.testing.assert_allclose(model.constrain(model.unconstrain(theta)), theta, rtol=1e-12)
