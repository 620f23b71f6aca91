"""Whatever a user's function holds, the fitter's route gives the plain likelihood, or says so."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import integrate, optimize

import masked_reliability as mr
from masked_reliability.fitting import objective
from masked_reliability.likelihood.fast.curvature import expand_rows
from masked_reliability.likelihood.packing import pack
from masked_reliability.models.model import match_data, system_of

BREAKS = (1.0, 3.0)


def stage(t):
    return (t >= BREAKS[0]).astype(np.int32) + (t >= BREAKS[1])


# Each makes a positive function of t from three others, f, g and h. A select whose first and last
# cases are one array is the kind that a rewriting pass once mistook for that array.
BRANCHES = {
    "where": lambda t, f, g, h: jnp.where(t < 1, f(t), jnp.where(t < 3, g(t), h(t))),
    "select": lambda t, f, g, h: jnp.select([t < 1, t < 3], [f(t), g(t)], g(t)) + h(t),
    "select_n": lambda t, f, g, h: lax.select_n(stage(t), *(2 * [f(t), g(t)])[:3]) + h(t),
    "piecewise": lambda t, f, g, h: jnp.piecewise(t, [t < 1, t >= 3], [f, g, h]),
    "cond": lambda t, f, g, h: lax.cond(t < 3, f, g, t) + h(t),
    "switch": lambda t, f, g, h: lax.switch(stage(t), [f, g, f], t) * h(t),
    "interp": lambda t, f, g, h: jnp.interp(t, jnp.array(BREAKS), jnp.stack([f(t), g(t)])) + h(t),
    "clip": lambda t, f, g, h: f(jnp.clip(t, *BREAKS)) * g(t) + h(jnp.minimum(t, 3.0)),
}
LEAVES = [
    lambda t, a, k: a * t ** (k - 1),
    lambda t, a, k: k / 5 * (t / 5) ** (k - 1),
    lambda t, a, k: a * (-1 - t) ** 2.0 / 9,
    lambda t, a, k: a - (-t / 4) ** 3.0,
    lambda t, a, k: k ** (t / 4) / 3,
    lambda t, a, k: jnp.exp(k * jnp.log(t) / 3) * a + 0 * t**0.0,
    lambda t, a, k: jnp.log1p(k * t) - jnp.expm1(-a * t),
    lambda t, a, k: a + 0 * t,
]


def generated(seed):
    """Return a hazard that nests two kinds of branch over random leaves. Four seeds use all."""
    rng, kinds = np.random.default_rng(seed), list(BRANCHES.values())
    outer, inner = kinds[seed % 8], kinds[(seed + 4 + seed // 8) % 8]
    chosen = rng.permutation(len(LEAVES))[:5]

    def hazard(t, a, k):
        f, g, h, *rest = (lambda t, i=i: LEAVES[i](t, a, k) for i in chosen)
        return outer(t, lambda t: inner(t, f, g, h), *rest) + a * k / 10

    return hazard


def by_scipy(hazard, theta, t, failed):
    """Return the log-likelihood, with nothing of the library's."""
    rate = jax.jit(hazard)
    edges = np.union1d([0, *BREAKS], t)
    parts = [
        integrate.quad(lambda u: float(rate(u, *theta)), *pair, epsabs=1e-12, epsrel=1e-12)[0]
        for pair in itertools.pairwise(edges)
    ]
    cum = np.interp(t, edges, np.append(0, np.cumsum(parts)))
    return sum(np.log(rate(u, *theta)) for u in t[failed]) - cum.sum()


SEEDS = [pytest.param(seed, marks=[pytest.mark.slow] * (seed != 2)) for seed in range(4)]


@pytest.mark.parametrize("seed", SEEDS)
def test_the_fast_route_gives_the_likelihood_of_a_generated_hazard(seed):
    rng, hazard = np.random.default_rng(seed), generated(seed)
    t, theta = rng.uniform(0.1, 6, 16), np.array([rng.uniform(0.1, 0.4), rng.uniform(1.1, 2)])
    model = mr.single(mr.family("made", ["a", "k"], hazard=hazard, breaks=BREAKS, init=theta))
    data, system = mr.Data.from_arrays(t), system_of(model)
    rows = pack(system, match_data(model, data).data).exact
    fast = jax.jit(lambda theta: expand_rows(system, system.table(theta), rows))
    value, score, hessian = fast(theta)
    np.testing.assert_allclose(value, by_scipy(hazard, theta, t, t > 0), rtol=1e-8)
    moves = 1e-5 * np.eye(2)
    slopes = [(model.loglik(theta + h, data) - model.loglik(theta - h, data)) / 2e-5 for h in moves]
    np.testing.assert_allclose(score, slopes, rtol=1e-6, atol=1e-6)
    bends = [(fast(theta + h)[1] - fast(theta - h)[1]) / 2e-5 for h in moves]
    np.testing.assert_allclose(hessian, bends, rtol=1e-6, atol=1e-6)


def stepped(t, a, k):
    return a * t ** (k - 1) * jnp.select([t < 1, t < 3], [3.0, 1.0], 1.0)


@pytest.mark.slow
def test_a_hazard_written_with_select_is_fitted_and_simulated_as_itself():
    def cumulative(t, a, k):
        return a / k * (t**k + 2 * np.minimum(t, 1) ** k)

    def loss(p):
        return -(np.log(p[0] * t ** (p[1] - 1) * np.where(t < 1, 3, 1)) - cumulative(t, *p)).sum()

    model = mr.single(mr.family("stepped", ["a", "k"], hazard=stepped, breaks=BREAKS))
    data = mr.simulate(model, [0.2, 1.5], 4000, seed=0)
    t, fit = data.t, mr.fit(model, data)
    best = optimize.minimize(loss, [0.2, 1.5], method="Nelder-Mead", tol=1e-9)
    assert fit.converged
    np.testing.assert_allclose([*fit.params, fit.loglik], [*best.x, -best.fun], rtol=1e-6)
    np.testing.assert_allclose(fit.params, [0.2, 1.5], rtol=0.05)


SAMPLE = mr.Data.from_arrays(np.random.default_rng(0).exponential(2, 40))


def steady():
    return mr.single(mr.family("steady", ["a"], cumulative_hazard=lambda t, a: a * t, init=[1.0]))


def test_a_fast_route_that_gives_another_score_is_caught(monkeypatch):
    def tilted(system, table, rows):
        """The value is right where the false score vanishes, a tenth above the maximum."""
        point = [table[0] / 1.1]
        value, score, hessian = expand_rows(system, point, rows)
        return value + rows.weight.sum() * (np.log(1.1) - 0.1), score / 1.1, hessian / 1.21

    monkeypatch.setattr(objective, "expand_rows", tilted)
    with pytest.warns(mr.FitWarning, match=r"model\.loglik has a slope"):
        assert mr.fit(steady(), SAMPLE).status == "failed"


def test_a_fast_route_that_gives_another_value_is_caught(monkeypatch):
    def distorted(system, table, rows):
        return expand_rows(system, table, rows._replace(y=rows.y + 0.1))

    monkeypatch.setattr(objective, "expand_rows", distorted)
    model = steady()
    with pytest.warns(mr.FitWarning, match=r"model\.loglik gives"):
        assert mr.fit(model, SAMPLE).status == "failed"
    with pytest.warns(mr.FitWarning, match="This study cannot be trusted"):
        mr.monte_carlo(model, [0.5], 40, 2, seed=0)
