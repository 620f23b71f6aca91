"""Masking laws, diagnoses and component states, against enumeration and SciPy's quadrature."""

import itertools
from functools import partial

import jax
import numpy as np
import pytest
from fitter import expansion
from oracles import LAWS, WORKS, System, differences
from scipy import integrate

import masked_reliability as mr
from masked_reliability.models.binding import match
from masked_reliability.models.model import system_of

BUILDERS = {
    "series": mr.series,
    "parallel": mr.parallel,
    "k_out_of_n": partial(mr.k_out_of_n, fails_after=2),
    "coherent": partial(mr.coherent, paths=[[0, 1], [0, 2]]),
    "mixture": mr.mixture,
}
MATRIX = np.array([[0.9, 0.1, 0.5], [0.6, 1.0, 0.0], [0.15, 0.4, 0.7]])
FREE = np.array([[1, 0.1, 0.5], [0.6, 1, 0.2], [0.15, 0.4, 1]])


def independent(matrix, members, j):
    chance = np.where(members, matrix[j], 1 - matrix[j]).prod()
    return chance + all(members) * (1 - matrix[j]).prod()


def listed(pair, triple, members, j):
    chances = {(1, 1, 0): pair[j], (1, 1, 1): triple[j]}
    return chances.get(tuple(members), members[j] * (1 - pair[j] - triple[j]))


SETS = [[0, 1], [0, 1, 2]]
MASKING = {  # The law, its parameters, and π(c | j).
    "none": (None, [], lambda members, j: members[j]),
    "known": (mr.masking.bernoulli(MATRIX), [], partial(independent, MATRIX)),
    "bernoulli": (mr.masking.bernoulli(), FREE[FREE < 1], partial(independent, FREE)),
    "by_set": (
        mr.masking.by_set(SETS),
        [0.4, 0.0, 0.1, 0.3, 1.0],
        partial(listed, [0.4, 0, 0], [0.1, 0.3, 1]),
    ),
    "symmetric": (
        mr.masking.by_set(SETS, symmetric=True),
        [0.3, 0.2],
        partial(listed, [0.3, 0.3, 0], [0.2] * 3),
    ),
}


def cases(quick, slow):
    return [*quick, *(pytest.param(*case, marks=pytest.mark.slow) for case in slow)]


def parts(family):
    return np.ravel(LAWS[family][1]), [LAWS[family][0](*p) for p in LAWS[family][1]]


def assert_fitter_agrees(model, theta, data, by_autodiff):
    """Hold the fitter to autodiff, or else to differences, which compile nothing more."""
    value, score, hessian = expansion(model, theta, data)
    assert value == pytest.approx(float(model.pointwise_loglik(theta, data).sum()), rel=1e-11)
    if by_autodiff:
        wanted = model.score(theta, data), model.hessian(theta, data)
    else:
        slope = differences(lambda x: model.pointwise_loglik(x, data).sum(), theta)
        wanted = slope, differences(lambda x: expansion(model, x, data)[1], theta)
    for ours, theirs in zip((score, hessian), wanted, strict=True):
        np.testing.assert_allclose(
            ours, theirs, 0, (1e-9 if by_autodiff else 1e-7) * abs(theirs).max()
        )


@pytest.mark.parametrize(
    ("law", "structure"),
    cases(
        [("known", "mixture")],
        [
            ("none", "series"),
            ("known", "series"),
            ("by_set", "mixture"),
            ("bernoulli", "k_out_of_n"),
            ("by_set", "series"),
            ("symmetric", "parallel"),
        ],
    ),
)
def test_masking_law_in_every_row_type(law, structure):
    (masking, chances, pi), (theta, laws) = MASKING[law], parts("weibull")
    weights = [0.3, 0.25, 0.45] if structure == "mixture" else None
    truth = System(laws, WORKS.get(structure), weights)
    model = BUILDERS[structure]("weibull", m=3, masking=masking)
    theta = np.concatenate([theta, (weights or [])[:2], chances])
    masses = {"exact": truth.cause_density(0.8), "left": truth.window(0, 0.8)}
    masses["interval"] = truth.window(0.8, 1.7)
    findings = [((1, 0, 0), 0), ((0, 1, 0), 2), ((1, 1, 0), 0), ((1, 1, 0), 1)]
    findings += [((1, 1, 1), 0), ((1, 1, 1), 3)]
    kinds, sets, diagnoses = zip(*((k, *f) for k in masses for f in findings), strict=True)
    expected = [
        sum(masses[kind][j] * pi(members, j) for j in range(3) if found in (0, j + 1))
        for kind, members, found in zip(kinds, sets, diagnoses, strict=True)
    ]
    data = mr.Data.from_arrays(
        [0.8] * 19,
        [*kinds, "right"],
        t_upper=[0.8] * 12 + [1.7] * 6 + [0.8],
        candidates=[*sets, (0, 0, 0)],
        diagnosis=[*diagnoses, 0],
        count=np.arange(1, 20),
    )
    expected = np.log([*expected, truth.sf(0.8)]) * data.count
    np.testing.assert_allclose(model.pointwise_loglik(theta, data), expected, rtol=1e-9)
    assert_fitter_agrees(model, theta, data, by_autodiff=law == "by_set")


def numbers(law, t, down, after, by, running):
    """Return working, failed and failing now, as the manual's table has them."""
    if after == by:
        three = law.pdf(by) * np.array([by > t, by < t or (running and by == t), by == t])
    else:
        now = np.clip(t, after, by)
        three = [law.sf(now) - law.sf(by), law.cdf(now) - law.cdf(after), 0]
        three[2] = law.pdf(t) * (after < t <= by)
    return np.array(three) * [down != 1, down != 0, down != 0]


def enumerated(laws, works, row, weights):
    kind, t, upper, *evidence = row

    def table(t):
        each = zip(laws, *evidence, strict=True)
        return np.array([numbers(law, t, *own, kind == "right") for law, *own in each])

    states = list(itertools.product([0, 1], repeat=3))
    if kind == "right":
        return sum(table(t)[range(3), 1 - np.array(up)].prod() for up in states if works(up))

    def density(t, among=range(3)):
        three, total = table(t), 0
        for up, j in itertools.product(states, among):
            if up[j] and works(up) and not works((*up[:j], 0, *up[j + 1 :])):
                roles = np.where(np.arange(3) == j, 2, 1 - np.array(up))
                total += weights[j] * three[range(3), roles].prod()
        return total

    if kind == "exact":
        return density(t)
    start, end = (0, t) if kind == "left" else (t, upper)
    exact = [j for j in range(3) if evidence[1][j] == evidence[2][j]]
    edges = np.unique(np.clip([start, end, *np.ravel(evidence[1:]), 0.2, 0.3, 0.45], start, end))
    smooth = partial(density, among=set(range(3)) - set(exact))
    total = sum(
        integrate.quad(smooth, a, b, epsabs=0, epsrel=1e-11)[0]
        for a, b in itertools.pairwise(edges)
    )
    return total + sum(density(evidence[2][j], [j]) for j in exact if start < evidence[2][j] <= end)


def random_rows(works, count, seed):
    """Yield true but patchy evidence on simulated units."""
    rng = np.random.default_rng(seed)
    for i in range(count):
        lives = rng.uniform(0.5, 2, 3)
        end = next(t for t in np.sort(lives) if not works(lives > t))
        kind = ("exact", "right", "left", "interval")[i % 4]
        t = end * {"exact": 1, "left": 1.2}.get(kind, 0.8)
        moment = t if kind == "right" else end
        down = np.where(rng.random(3) < 0.4, lives <= moment, -1)
        style = rng.integers(5, size=3)  # nothing, after, by, both, or the time itself
        after = np.choose(style, [0, lives * 0.85, 0, lives * 0.9, lives])
        by = np.choose(style, [np.inf, np.inf, lives * 1.15, lives * 1.05, lives])
        members = (lives == end) | (rng.random(3) < 0.6)
        yield (kind, t, end * 1.3 if kind == "interval" else t, down, after, by), members


def as_data(rows, **more):
    omega, t, upper, down, after, by = map(np.array, zip(*rows, strict=True))
    return mr.Data.from_arrays(t, omega, t_upper=upper, down=down, after=after, by=by, **more)


@pytest.mark.parametrize(
    ("family", "structure", "law"),
    cases(
        [],
        [
            ("weibull", "series", "none"),
            ("weibull", "parallel", "none"),
            ("exponential", "k_out_of_n", "bernoulli"),
            ("lognormal", "coherent", "none"),
            ("weibull3", "parallel", "none"),
        ],
    ),
)
def test_states_against_enumeration(family, structure, law):
    (masking, chances, pi), (theta, laws) = MASKING[law], parts(family)
    model, theta = BUILDERS[structure](family, m=3, masking=masking), np.append(theta, chances)
    rows, sets = zip(*random_rows(WORKS[structure], 16, len(structure)), strict=True)
    entry, count = np.arange(16) % 3 * 0.15, np.arange(1, 17)
    data = as_data(rows, candidates=sets, entry=entry, count=count)
    rows = [("interval", e, r[1], *r[3:]) if r[0] == "left" else r for r, e in zip(rows, entry)]  # noqa: B905
    expected = [
        enumerated(laws, WORKS[structure], row, [pi(members, j) for j in range(3)])
        for row, members in zip(rows, sets, strict=True)
    ]
    expected = count * np.log(expected / System(laws, WORKS[structure]).sf(entry))
    np.testing.assert_allclose(model.pointwise_loglik(theta, data), expected, rtol=1e-8)
    if family != "weibull3":  # Its windows take the Hessian by plain autodiff anyway.
        assert_fitter_agrees(model, theta, data, by_autodiff=structure == "series")
    if (family, structure) == ("weibull", "parallel"):
        traced = jax.jit(model.loglik)(theta, data)
        assert float(traced) == pytest.approx(expected.sum(), rel=1e-9)


@pytest.mark.parametrize("structure", WORKS)
def test_evidence_is_refused_just_when_it_is_impossible(structure):
    laws, rng = parts("weibull")[1], np.random.default_rng(0)
    system, refused = system_of(BUILDERS[structure]("weibull", m=3)), 0
    for i in range(40):
        after = rng.choice([0, 0, 0.5, 1, 1.5], 3)
        by = after + rng.choice([0.5, np.inf, np.inf], 3)
        row = (("exact", "right")[i % 2], 1.0, 1.0, rng.choice([-1, -1, 0, 1], 3), after, by)
        try:
            match(system, None, as_data([row]))
        except mr.DataError as error:
            refused += 1
            assert "row 0" in str(error) and "part" in str(error)  # noqa: PT017, PT018
            assert enumerated(laws, WORKS[structure], row, [1, 1, 1]) == 0
        else:
            assert enumerated(laws, WORKS[structure], row, [1, 1, 1]) > 0
    assert 5 < refused < 38


@pytest.mark.slow
def test_states_with_covariates_in_a_system_of_too_many_products():
    """With every time known, the likelihood is that of the components alone."""
    rng, model = np.random.default_rng(3), mr.k_out_of_n("exponential", 9, needs=5, covariates="x")
    x, rates, betas = rng.normal(size=6), rng.uniform(0.5, 2, 9), rng.normal(0, 0.3, 9)
    own = rates * np.exp(-np.outer(x, betas))
    lives = rng.exponential(1 / own)
    t = np.sort(lives)[:, 4] * [1, 1, 1, 1, 0.5, 0.5]
    data = mr.Data.from_arrays(t, [1, 1, 1, 1, 0, 0], after=lives, by=lives, covariates={"x": x})
    value, score, _ = expansion(model, np.column_stack([rates, betas]).ravel(), data)
    assert value == pytest.approx((np.log(own) - own * lives).sum(), rel=1e-12)
    slopes = 1 - own * lives
    np.testing.assert_allclose(score, np.ravel([slopes.sum(0) / rates, -x @ slopes], "F"))
