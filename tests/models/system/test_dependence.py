"""Dependent components against mpmath. Every copula in the table is enrolled."""

import inspect
import itertools

import copula_oracle as oracle
import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
import scipy

import masked_reliability as mr
from masked_reliability.models.system.coherent import Coherent
from masked_reliability.models.system.copulas import COPULAS
from masked_reliability.models.system.dependence import Dependence
from masked_reliability.models.system.structures import KOutOfN, Parallel, Series
from masked_reliability.numerics import stable

EVERY = [kind(on) for kind in COPULAS.values() for on in ("survival", "cdf")]
OPPOSITE = [mr.copula.clayton(on="cdf"), mr.copula.gumbel()]  # Both tie early failures together.
every_copula = pytest.mark.parametrize("copula", EVERY, ids=repr)
slow = pytest.mark.slow


def label(value):
    return value.__name__ if inspect.isfunction(value) else str(value)


def two_of_three(up):
    return sum(up) >= 2


def check_tails(copula, structure, works, kendalls, spreads):
    noise = np.random.default_rng(0).normal(size=(len(spreads), structure.m))
    log_cum = np.minimum([c + s * z for (c, s), z in zip(spreads, noise, strict=True)], 3.5)
    tails = jax.jit(lambda k: jnp.vstack(Dependence(copula, k).tails(structure, log_cum.T)).T)
    for kendall in kendalls:
        digits = 330 if kendall > 0.9 else 130
        right = np.array([oracle.tails(copula, kendall, works, row, digits) for row in log_cum])
        resolved = right > -150  # The oracle's own sums cancel below that.
        assert resolved.mean() > 0.6
        found = np.asarray(tails(float(kendall)))
        np.testing.assert_allclose(found[resolved], right[resolved], 0, 1e-8, err_msg=kendall)
        assert not (found[~resolved] > -149).any()


SPREADS = [(0, 1), (-8, 0.3), (-14, 4), (2.5, 0.4)]  # of log H: usual, early, uneven and late


@pytest.mark.parametrize(
    ("copula", "structure", "works"),
    [
        *((copula, *pair) for copula in EVERY for pair in ((Series(2), all), (Parallel(2), any))),
        *(pytest.param(c(), KOutOfN(3, 2), two_of_three, marks=slow) for c in COPULAS.values()),
    ],
    ids=label,
)
def test_tails_hold_from_independence_to_strong_dependence(copula, structure, works):
    check_tails(copula, structure, works, (0, 2e-6, 1e-3, 0.4, 0.95), SPREADS)


def test_early_failures_of_a_redundant_system():
    check_tails(mr.copula.gumbel(), KOutOfN(3, 2), two_of_three, (0, 1e-3, 0.95), SPREADS[1:3])


@slow
def test_a_bridge():
    paths = ((0, 2, 4), (0, 3), (1, 2, 3), (1, 4))

    def works(up):
        return any(all(up[j] for j in path) for path in paths)

    check_tails(mr.copula.clayton(), Coherent(5, paths), works, (0.5,), [(-6, 1)])


@pytest.mark.parametrize(
    "copula",
    [pytest.param(c, marks=slow) for c in OPPOSITE],
    ids=repr,
)
def test_many_like_components(copula):
    """With equal margins, inclusion–exclusion is a short alternating sum."""
    m, log_cum = 12, np.array([-9.0, -1.0, 1.0])
    structure = Parallel(m) if copula.on == "survival" else Series(m)
    tails = jax.jit(lambda k: Dependence(copula, k).tails(structure, np.tile(log_cum, (m, 1))))
    for kendall in (0.01, 0.5, 0.95):
        with mp.workdps(200):
            margins = [mp.exp(-mp.exp(a)) for a in log_cum]
            margins = margins if copula.on == "survival" else [1 - u for u in margins]
            terms = [
                [(-1) ** k * mp.binomial(m, k) * oracle.joint(copula.name, kendall, [1] + [u] * k)
                 for k in range(m + 1)]
                for u in margins
            ]  # fmt: skip
            right = [float(mp.log(mp.fsum(row))) for row in terms]
        found = tails(kendall)
        found = found.failure if copula.on == "survival" else found.survival
        np.testing.assert_allclose(found, right, 0, 1e-8)


@pytest.mark.parametrize("kappa", [1e-5, 0.1, 0.5, 0.97])
def test_the_stable_density_has_the_right_laplace_transform(kappa):
    v = np.linspace(-2.3, 16, 4001)
    log_z = stable.log_variable(3 * np.sinh(v), np.float64(kappa))
    mass = np.exp(jax.jit(stable.log_density)(log_z, kappa)) * 3 * np.cosh(v) * (v[1] - v[0])
    for s in (0.3, 2.0):
        found = mass @ np.exp(-s * np.exp(np.minimum(log_z, 600)))
        assert found == pytest.approx(np.exp(-(s ** (1 - kappa))), rel=1e-9)


SHAPES, SCALES = (0.8, 1.5, 2.5), (150, 120, 100)


def theta_of(m, kendall):
    return np.append(np.column_stack([SHAPES, SCALES])[:m], kendall)


def row_chance(copula, kendall, works, t, cause, windows):
    """The chance of running at t, or the density of failing then by ``cause``, with the windows."""
    step, m = mp.mpf(10) ** -20, len(windows)

    def ends(j, low, high):
        return [(mp.mpf(age) / SCALES[j]) ** mp.mpf(SHAPES[j]) for age in (low, high)]

    total = 0
    for up in itertools.product((0, 1), repeat=m):
        if not works(up) or (cause is not None and works((*up[:cause], 0, *up[cause + 1 :]))):
            continue
        boxes, scale = [], 1
        for j, (a, b) in enumerate(windows):
            if j == cause:
                a, b, possible = t, t, a == b == t or a < t <= b
            elif a == b:
                possible = (a > t) == up[j] and a != t
            else:
                a, b = (max(a, t), b) if up[j] else (a, min(b, t))
                possible = a < b
            scale *= possible / (step if a == b else 1)
            boxes.append(ends(j, a, a + step if a == b else b))
        total += scale and scale * oracle.box(copula, kendall, boxes)
    return total


ANY = (0, np.inf)
ROWS = {  # The time, whether the system failed then, and each component's own window.
    2: [
        (90, True, [(40, 40), (90, 90)]),
        (90, True, [(30, 60), ANY]),
        (0.5, True, [(0, 0.1), ANY]),
        (70, True, [(50, 50.000001), ANY]),
        (80, False, [(20, 20), (80, np.inf)]),
        (80, False, [(20, 50), (100, 130)]),
        (10, False, [(55, 55), (70, 70)]),
    ],
    3: [
        (90, True, [(40, 40), ANY, (120, np.inf)]),
        (2, True, [(0, 1), (1, 2), ANY]),
        (80, False, [(20, 50), ANY, (100, 130)]),
    ],
}


@pytest.mark.parametrize(
    ("copula", "m"),
    [
        (OPPOSITE[0], 2),
        pytest.param(OPPOSITE[1], 2, marks=slow),
        pytest.param(OPPOSITE[1], 3, marks=slow),
    ],
    ids=label,
)
def test_rows_with_component_states(copula, m):
    t, failed, windows = map(np.array, zip(*ROWS[m], strict=True))
    omega = np.where(failed, "exact", "right")
    data = mr.Data.from_arrays(t, omega, after=windows[..., 0], by=windows[..., 1])
    model = mr.k_out_of_n("weibull", m, fails_after=2, copula=copula)
    works = any if m == 2 else two_of_three
    for kendall in (0, 0.3, 0.95):
        with mp.workdps(250):
            chances = [
                sum(row_chance(copula, kendall, works, age, j, own) for j in causes)
                for age, ended, own in ROWS[m]
                for causes in [range(m) if ended else [None]]
            ]
            right = [float(mp.log(chance)) for chance in chances]
        found = model.pointwise_loglik(theta_of(m, kendall), data)
        np.testing.assert_allclose(found, right, 0, 1e-8, err_msg=kendall)


@slow
def test_windows_truncation_and_masking_together():
    copula, kendall, table = mr.copula.gumbel(on="cdf"), 0.6, [[1, 0.3], [0.6, 1]]
    model = mr.parallel("weibull", 2, copula=copula, masking=mr.masking.bernoulli(table))
    data = mr.Data.from_arrays(
        [30, 60, 70], ["left", "interval", "exact"], t_upper=[np.nan, 110, np.nan],
        candidates=[[1, 0], [1, 1], [1, 1]], entry=[0, 20, 10], diagnosis=[0, 0, 2],
        right_truncation=[np.inf, 200, np.inf],
    )  # fmt: skip

    def chance(t, cause):
        with mp.workdps(60):
            return float(row_chance(copula, kendall, any, mp.mpf(t), cause, [ANY] * 2))

    def mass(cause, low, high):
        return scipy.integrate.quad(chance, low, high, (cause,), epsabs=0, epsrel=1e-10)[0]

    right = [
        0.7 * mass(0, 0, 30),
        (0.3 * mass(0, 60, 110) + 0.6 * mass(1, 60, 110)) / (chance(20, None) - chance(200, None)),
        0.6 * chance(70, 1) / chance(10, None),
    ]
    found = model.pointwise_loglik(theta_of(2, kendall), data)
    np.testing.assert_allclose(found, np.log(right), 0, 1e-8)


@pytest.mark.parametrize(
    ("copula", "m"),
    [*((c, 2) for c in OPPOSITE), *(pytest.param(c(), 3, marks=slow) for c in COPULAS.values())],
    ids=label,
)
def test_derivatives_in_kendall_are_right_at_independence(copula, m):
    log_cum, structure = np.array([-2.0, -0.5, 0.3][:m]), Parallel(m)

    def tails(kendall):
        return jnp.hstack(Dependence(copula, kendall).tails(structure, log_cum))

    def slopes(function):
        return lambda k: jax.jvp(function, (k,), (1.0,))

    (_, first), (_, second) = jax.jit(slopes(slopes(tails)))(0.0)
    step = 1e-3 * np.arange(6)
    values = [oracle.tails(copula, kendall, any, log_cum, 80) for kendall in step]
    _, slope, half_bend, *_ = np.polynomial.polynomial.polyfit(step, values, 5)
    np.testing.assert_allclose(first, slope, 1e-6, 1e-7)
    np.testing.assert_allclose(second, 2 * half_bend, 1e-2, 1e-2)


@every_copula
def test_simulated_lives_have_the_copula_and_the_margins(copula):
    model, n = mr.parallel("weibull", 3, copula=copula), 4000
    for kendall in (0.0, 0.35, 0.9):
        lives = mr.simulate(model, theta_of(3, kendall), n, seed=1, inspect=0).by
        cum = (lives / np.array(SCALES)[None]) ** np.array(SHAPES)[None]
        for j in range(3):
            assert scipy.stats.kstest(cum[:, j], "expon").pvalue > 1e-3
            tau = scipy.stats.kendalltau(lives[:, j], lives[:, j - 1]).statistic
            assert tau == pytest.approx(kendall, abs=0.035)
        for level in (0.2, 1.5):  # Kendall's tau alone would not tell the copula from its mirror.
            chance = float(oracle.box(copula, kendall, [(0, level)] * 3))
            assert abs((cum < level).all(1).mean() - chance) < 4 * (chance / n) ** 0.5
