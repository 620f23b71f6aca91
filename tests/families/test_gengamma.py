"""The generalised gamma law, against mpmath. It is also among the families of every structure."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from oracles import differences

import masked_reliability as mr
from masked_reliability.families.gengamma import GENGAMMA
from masked_reliability.models.model import system_of
from masked_reliability.models.nesting import Nesting, embedded, nesting

MODEL = mr.single("gengamma")


def exact_law(w, q):
    """Return log H and log(t h) of the standard law, from the incomplete gamma function."""
    shape = 1 / q**2
    x = shape * mp.exp(q * w)
    ends = (0, x) if x < shape else (x, mp.inf)
    tail = mp.gammainc(shape, *ends, regularized=True)
    cumulative = -mp.log1p(-tail) if (x < shape) == (q > 0) else -mp.log(tail)
    log_density = mp.log(abs(q)) + shape * mp.log(x) - x - mp.loggamma(shape)
    return mp.log(cumulative), log_density + cumulative


def our_law(point):
    log_cum, log_slope = GENGAMMA.law(point[0], 0.0, 1.0, point[1])
    return jnp.stack([log_cum, log_cum + log_slope])


@jax.jit
def derivatives(point):
    return our_law(point), jax.jacfwd(our_law)(point), jax.jacfwd(jax.jacfwd(our_law))(point)


@pytest.mark.parametrize("q", [-6, -1.3, -0.26, 0.05, 0.25, 1, 2.5, 10])
def test_both_tails_and_their_derivatives(q):
    for w in (-30, -2, 0, 0.3, 4, 30):
        w = w if q * w < 40 else 40 / q
        with mp.workdps(60):
            points = mp.matrix([w, q]).T
            h, moves = mp.mpf("1e-10"), (-1, 0, 1)
            grid = np.array(
                [[exact_law(points[0] + i * h, points[1] + j * h) for j in moves] for i in moves]
            )
            first = np.array([grid[2, 1] - grid[0, 1], grid[1, 2] - grid[1, 0]]) / (2 * h)
            cross = (grid[2, 2] - grid[2, 0] - grid[0, 2] + grid[0, 0]) / 4
            own = grid[2, 1] + grid[0, 1] - 2 * grid[1, 1], grid[1, 2] + grid[1, 0] - 2 * grid[1, 1]
            second = np.array([[own[0], cross], [cross, own[1]]]) / h**2
        found = derivatives(np.array([w, q], float))
        for ours, theirs, error in zip(
            found, (grid[1, 1], first, second), (1e-12, 1e-10, 1e-9), strict=True
        ):
            np.testing.assert_allclose(ours, theirs.T.astype(float), error, error)


@pytest.mark.parametrize("w", [-6.0, -0.5, 0.0, 2.0])
def test_it_is_smooth_through_the_lognormal(w):
    middle = derivatives(np.array([w, 0.0]))
    assert float(middle[0][0]) == pytest.approx(float(mp.log(-mp.log1p(-mp.ncdf(w)))), rel=1e-13)
    for q in (1e-300, 1e-12, 1e-8, 1e-5):
        for side in (q, -q):
            near = derivatives(np.array([w, side]))
            for order in (0, 1):
                expected = middle[order] + side * middle[order + 1][..., 1]
                np.testing.assert_allclose(near[order], expected, 0, 1e3 * q * q + 1e-12)
            np.testing.assert_allclose(near[2], middle[2], 0, 1e3 * q + 1e-11)


@pytest.mark.parametrize("family", ["exponential", "weibull", "lognormal", "gamma"])
def test_it_holds_the_simpler_families(family):
    small, t = mr.single(family), np.array([0.01, 0.7, 9])
    theta = np.array([1.7, 0.6][: len(small.param_names)])
    assert nesting(system_of(small), system_of(MODEL)) is Nesting.INSIDE
    inside = embedded(system_of(small), system_of(MODEL), theta)["families"]
    np.testing.assert_allclose(MODEL.hazard(inside, t), small.hazard(theta, t), 1e-11)


@pytest.mark.slow
def test_breast_cancer_data(shared):
    table = pd.read_csv(shared / "reference/field/breast_cancer.csv")
    data = mr.Data.from_arrays(
        table["recyrs"], table["censrec"], covariates=table[["group"]].to_dict("list")
    )
    fit = mr.fit(mr.single("gengamma", covariates=["group"]), data)
    np.testing.assert_allclose([fit.loglik, fit.params["q"]], [-787.56834, -0.59282], atol=5e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_log_life_with_a_sharp_edge_has_no_maximum(sign):
    """As q runs away, the log life tends to an exponential law, or to its mirror image."""
    data = mr.Data.from_arrays(np.exp(-sign * np.random.default_rng(0).exponential(size=25) ** 1.3))
    with pytest.warns(mr.FitWarning, match="q"):
        fit = mr.fit(MODEL, data)
    assert fit.status == "no_maximum"
    assert sign * fit.params["q"] > 10


@pytest.mark.slow
@pytest.mark.parametrize(("family", "theta"), [("gamma", [2.0, 1]), ("gengamma", [0, 1, 0.3])])
def test_the_hessian_of_a_sample_that_takes_a_loop(family, theta):
    model, theta = mr.single(family), np.array(theta)
    data = mr.Data.from_arrays(np.linspace(0.1, 3, 3000), "right")
    expected = differences(lambda x: model.score(x, data), theta, 1e-4)
    np.testing.assert_allclose(jax.hessian(model.loglik)(theta, data), expected, 1e-6)
