"""The library's own elementary and special functions, against NumPy's and SciPy's."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from masked_reliability.numerics.linalg import definite_inverse
from masked_reliability.numerics.logspace import log_failure, softplus
from masked_reliability.numerics.special import log_mills_ratio
from masked_reliability.runtime import elementary
from masked_reliability.runtime.compiler import compiler_options
from masked_reliability.runtime.sums import sums

X = np.concatenate(
    [
        np.geomspace(1e-300, 700, 3000),
        -np.geomspace(1e-300, 0.999, 1000),
        [0, -1, -2, np.inf, np.nan],
    ]
)


@pytest.mark.parametrize("name", ["exp", "log", "log1p", "expm1"])
def test_elementary_functions(name):
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(X)
    np.testing.assert_allclose(jax.jit(getattr(elementary, name))(X), expected, rtol=1e-15)


def test_tails_keep_their_accuracy_under_the_librarys_own_compiler_options():
    """The other tests turn the optimiser off, and it is the optimiser that reorders arithmetic."""

    def tails(x, log_cum):
        plain = [getattr(elementary, name)(x) for name in ("exp", "log", "log1p", "expm1")]
        return plain, log_failure(log_cum), softplus(log_cum), sums([plain[0][:3000], x[:3000]])

    options = compiler_options("cpu") | {"xla_backend_optimization_level": 3}
    x, log_cum = np.append(X, [-np.inf, 710, *np.linspace(-708, 0, 99)]), np.linspace(-700, 5, 999)
    plain, failed, soft, totals = jax.jit(tails, compiler_options=options)(x, log_cum)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(plain, [np.exp(x), np.log(x), np.log1p(x), np.expm1(x)], 1e-15)
    expected = np.log(-np.expm1(-np.exp(log_cum)))
    np.testing.assert_allclose(failed, expected, rtol=1e-15, atol=1e-15)
    np.testing.assert_allclose(soft, np.logaddexp(0, log_cum), rtol=2e-15)
    np.testing.assert_allclose(totals, [math.fsum(np.exp(x[:3000])), math.fsum(x[:3000])], 1e-14)


def test_second_derivatives_survive_a_loop():
    def total(scale):
        return jax.lax.map(lambda row: elementary.log(scale * row).sum(), np.ones((2, 50))).sum()

    assert jax.hessian(total)(2.0) == pytest.approx(-25)


def test_a_users_powers_keep_their_values_and_derivatives():
    bases = [0, 1e-200, 1e-9, 0.3, 1, 1 + 1e-12, 7, 1e100, np.inf, -1, -2.5, np.nan]
    x, k = (a.ravel() for a in np.meshgrid(bases, [0, 0.5, 1, 2, 3, -1, -1.5, 17.25]))

    def plain(x, k):
        return jnp.power(x, k) + 0 * jnp.log1p(jnp.abs(k))

    def ours(x, k):
        return elementary.call_vectorised(plain, x, k)

    assert "vectorised_pow" in str(jax.make_jaxpr(ours)(1.0, 2.0))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(jax.vmap(ours))(x, k), x**k, rtol=2e-13)
    for derivative in (jax.jacrev, jax.hessian):
        found, expected = (jax.jit(jax.vmap(derivative(f, (0, 1))))(x, k) for f in (ours, plain))
        np.testing.assert_allclose(found, expected, rtol=2e-13)


def test_mills_ratio():
    x = np.append(0, np.geomspace(1e-5, 1e8, 500))
    expected = np.log(special.erfcx(x / 2**0.5) * (np.pi / 2) ** 0.5)
    np.testing.assert_allclose(log_mills_ratio(x), expected, rtol=0, atol=1e-14)


def test_inverses_in_lanes_and_traced():
    roots = np.random.default_rng(0).normal(size=(20, 4, 4))
    matrices = roots @ roots.mT - 0.1 * np.eye(4)
    expected = np.linalg.eigvalsh(matrices)[:, 0] > 0
    assert 3 < expected.sum() < 17
    for inverse, definite in (
        definite_inverse(matrices),
        jax.jit(jax.vmap(definite_inverse))(matrices),
    ):
        np.testing.assert_array_equal(definite, expected)
        np.testing.assert_allclose(inverse[expected], np.linalg.inv(matrices[expected]), rtol=1e-9)
