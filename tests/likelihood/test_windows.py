"""Window probabilities at the extremes, against independent integrals."""

import jax
import mpmath
import numpy as np
import pytest
from fitter import expansion
from oracles import differences
from scipy.special import logsumexp

import masked_reliability as mr


def log_window(shapes, scales, start, end, j):
    """Integrate by brute force: 40,000 nodes in log time, crowded towards both ends."""
    depth = np.log1p((end - start) / start) if start else 400
    near = np.geomspace(1e-9, 0.5, 1000)
    edges = depth * np.unique([*near, *(1 - near), *np.linspace(0, 1, 2000)])
    nodes, weights = np.polynomial.legendre.leggauss(10)
    half = np.diff(edges)[:, None] / 2
    below = (edges[:-1, None] + half * (1 + nodes)).ravel()
    log_cum = shapes[:, None] * (np.log(end / scales)[:, None] - below)
    return logsumexp(
        np.log(shapes[j]) + log_cum[j] - np.exp(log_cum).sum(0), b=(half * weights).ravel()
    )


def random_windows(count, seed):
    rng = np.random.default_rng(seed)
    for i in range(count):
        shapes = rng.choice([0.2, 10, *np.exp(rng.uniform(np.log(0.2), np.log(10), 4))], 3)
        end = 10 ** rng.uniform(-2, 3)
        scales = end / (10 ** rng.uniform(-6, 3, 3)) ** (1 / shapes)
        start = (
            end
            * [0, 10 ** rng.uniform(-8, 0), rng.uniform(), 1 - 10 ** rng.uniform(-10, -1)][i % 4]
        )
        yield shapes, scales, start, end, int(rng.integers(3))


@pytest.mark.slow
def test_weibull_series_windows():
    """The likelihood, the fitter's own route, and the general rule that a custom family takes."""
    law = mr.family("power", ["k", "s"], cumulative_hazard=lambda t, k, s: (t / s) ** k)
    general, model = mr.series(law, 3), mr.series("weibull", 3)
    for shapes, scales, start, end, j in random_windows(400, seed=0):
        row = mr.Data.from_arrays([start], "interval", t_upper=[end], candidates=np.eye(3)[[j]])
        theta = np.column_stack([shapes, scales]).ravel()
        found = [m.loglik(theta, row) for m in (model, general)]
        found.append(expansion(model, theta, row)[0])
        np.testing.assert_allclose(
            found, log_window(shapes, scales, start, end, j), rtol=0, atol=1e-8
        )


@pytest.mark.parametrize(
    ("model", "theta", "as_weibull"),
    [
        (mr.series("exponential", 3), [0.5, 0.25, 2], [1, 2, 1, 4, 1, 0.5]),
        (mr.series("weibull", 3, shared="shape"), [0.4, 2, 4, 0.5], [0.4, 2, 0.4, 4, 0.4, 0.5]),
    ],
)
def test_closed_forms_equal_quadrature(model, theta, as_weibull):
    data = mr.Data.from_arrays(
        [0, 1e-9, 3, 200], "interval", t_upper=[2, 5, 3 + 1e-9, 900], candidates=[[1, 0, 1]] * 4
    )
    expected = mr.series("weibull", 3).pointwise_loglik(as_weibull, data)
    np.testing.assert_allclose(model.pointwise_loglik(theta, data), expected, rtol=0, atol=1e-9)


@pytest.mark.slow
def test_derivative_in_the_ends_of_a_window():
    model, theta = mr.series("weibull", 3), np.array([0.5, 2, 1.5, 1, 4, 1.2])

    @jax.jit
    def loglik(ends):
        data = mr.Data.from_arrays(
            ends[:2], ["interval", "left"], t_upper=ends[[2, 1],], candidates=[[1, 0, 0], [0, 1, 1]]
        )
        return model.loglik(theta, data)

    ends = np.array([0.4, 0.8, 30.0])
    np.testing.assert_allclose(jax.grad(loglik)(ends), differences(loglik, ends), atol=1e-7)


@pytest.mark.parametrize("shape", [0.05, 0.7, 3.0, 40.0, 2000.0])
def test_gamma_tails(shape):
    x = shape * np.array([1e-6, 0.3, 0.95, 1.0, 1.1, 3.0, 200.0])
    data = mr.Data.from_arrays(np.tile(x, 2), ["left"] * 7 + ["right"] * 7)
    with mpmath.workdps(40):
        ends = [(0, v) for v in x] + [(v, mpmath.inf) for v in x]
        expected = [float(mpmath.log(mpmath.gammainc(shape, *e, regularized=True))) for e in ends]
    found = mr.single("gamma").pointwise_loglik([shape, 1.0], data)
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-10)
