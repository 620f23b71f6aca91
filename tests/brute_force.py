"""Profile limits of small simulated samples, judged by brute force.

The likelihood here is written in NumPy from the formulas, and shares no code with the package. A
population of random walkers explores its region, each walker leaning towards one end of one
quantity, and SciPy polishes the farthest points.
"""

import itertools
import warnings
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

import masked_reliability as mr
from masked_reliability.inference.estimands import Prediction
from masked_reliability.inference.intervals.profile.branches import Profile
from masked_reliability.inference.intervals.profile.region import extent
from masked_reliability.inference.intervals.records import roots_of
from masked_reliability.inference.result import fits_of
from masked_reliability.numerics.lanes import take

CUT = stats.chi2.ppf(0.95, 1)
MOST_SHAPE = 60  # A steeper component is a spike on one failure, which profile limits leave out.


def weibull(t, shape, scale, location=0.0):
    age = np.maximum(t - location, 0) / scale
    survival = np.exp(-(age**shape))
    return survival, np.where(age > 0, shape / scale * age ** (shape - 1) * survival, 0)


def limited_weibull(t, shape, scale, fraction):
    survival, density = weibull(t, shape, scale)
    return 1 - fraction + fraction * survival, fraction * density


def lognormal(t, mu, sigma):
    z = (np.log(t) - mu) / sigma
    return special.ndtr(-z), np.exp(-z * z / 2) / (t * sigma * np.sqrt(2 * np.pi))


def gompertz(t, a, b):
    survival = np.exp(-a * t * special.exprel(b * t))
    return survival, a * np.exp(b * t) * survival


SURVIVAL_AND_DENSITY = {
    "exponential": lambda t, rate: weibull(t, 1.0, 1 / rate),
    "weibull": weibull,
    "weibull3": weibull,
    "limited_weibull": limited_weibull,
    "lognormal": lognormal,
    "gompertz": gompertz,
}


class Kind(NamedTuple):
    """A kind of small sample. The system needs ``needs`` working components; 0 is a mixture."""

    model: mr.Model
    needs: int
    theta: list
    n: int
    tau: float
    design: dict


BY_SET = mr.masking.by_set([[0, 1]])
KINDS = {
    "two Weibulls in series": Kind(
        mr.series("weibull", 2), 2, [1.2, 130, 2, 100], 40, 150, {"masking": 0.9}
    ),
    "three Weibulls in series": Kind(
        mr.series("weibull", 3), 3, [0.8, 150, 1.5, 120, 2, 100], 30, 100, {"masking": 0.7}
    ),
    "Weibull with a location": Kind(mr.single("weibull3"), 1, [2.2, 100, 60], 25, 260, {}),
    "limited population": Kind(mr.single("limited_weibull"), 1, [1.5, 60, 0.8], 40, 80, {}),
    "Gompertz": Kind(mr.single("gompertz"), 1, [0.01, 0.005], 25, 80, {}),
    "Weibull and lognormal in series": Kind(
        mr.series(["weibull", "lognormal"]), 2, [2, 120, 4.8, 1], 30, 120, {"masking": 0.8}
    ),
    "parallel exponentials": Kind(
        mr.parallel("exponential", 2), 1, [0.01, 0.03], 30, 250, {"masking": 0.8}
    ),
    "two of three exponentials": Kind(
        mr.k_out_of_n("exponential", 3, needs=2), 2, [0.01, 0.02, 0.01], 25, 120, {"masking": 0.7}
    ),
    "exponential mixture": Kind(
        mr.mixture("exponential", 2), 0, [0.01, 0.1, 0.5], 50, 250, {"masking": 1.0}
    ),
    "uneven masking": Kind(
        mr.series("weibull", 2, masking=BY_SET),
        2,
        [1, 130, 2.5, 100, 0.7, 0.4],
        40,
        130,
        {"diagnose": 0.2},
    ),
}


def system(kind, theta, t):
    """Return S(t) and each cause's density, for parameters of shape (points, p)."""
    columns, parts = iter(theta.T[..., None]), []
    for family in kind.model.families:
        parts.append(SURVIVAL_AND_DENSITY[family.name](t, *(next(columns) for _ in family.params)))
    if kind.needs == 0:
        weight = next(columns)
        weighted = [(w * s, w * f) for w, (s, f) in zip((weight, 1 - weight), parts, strict=True)]
        return sum(s for s, _ in weighted), [f for _, f in weighted]
    survival, causes = 0, [0] * len(parts)
    for up in itertools.product([True, False], repeat=len(parts)):
        if sum(up) >= kind.needs:
            chances = [s if works else 1 - s for (s, _), works in zip(parts, up, strict=True)]
            survival += np.prod(chances, 0)
            for j in np.flatnonzero(np.array(up) & (sum(up) == kind.needs)):
                causes[j] += np.prod([parts[j][1], *chances[:j], *chances[j + 1 :]], 0)
    return survival, causes


def loglik(kind, theta, data):
    survival, causes = system(kind, theta, data.t)
    sets = np.ones((len(data), 1), bool) if data.candidates is None else data.candidates
    for j, density in enumerate(causes):
        if "diagnose" in kind.design:
            masked = theta[:, [j - 2]]
            density = density * np.where(sets.all(1), masked, 1 - masked)
            density = density * np.isin(data.diagnosis, (0, j + 1))
        causes[j] = density * sets[:, j]
    total = np.log(np.where(data.omega == 0, survival, sum(causes))).sum(1)
    return np.where(np.isnan(total) | (total == np.inf), -1e9, total)  # Those are overflows.


def parameters_at(kind, u, data):
    """Map any real numbers, (points, p), to parameters, reaching the closed ends of ranges."""
    theta, first = kind.theta * np.exp(u), data.t[data.omega == 1].min()
    for i, name in enumerate(kind.model.param_names):
        share = (1 + np.sin(u[:, i])) / 2
        if name.startswith(("fraction", "weight", "mask")):
            theta[:, i] = share
        elif name == "location":
            theta[:, i], theta[:, 0] = first * share * (1 - 1e-9), 1 + u[:, 0] ** 2
        elif name == "b":
            theta[:, i] = 0.01 * u[:, i] ** 2
        elif name.startswith("mu"):
            theta[:, i] = kind.theta[i] + u[:, i]
        elif name.startswith("shape"):
            theta[:, i] = np.minimum(theta[:, i], MOST_SHAPE)
        elif name.startswith("sigma"):
            theta[:, i] = np.maximum(theta[:, i], 1 / MOST_SHAPE)
    return theta


def is_labelled_as(fit, theta):
    """Say which points order the components as the fit does, if the data cannot tell them apart."""
    names, right = fit.model.param_names, np.ones(len(theta), bool)
    sets = fit.data.candidates
    for j, k in itertools.combinations(range(fit.model.m), 2):
        alike = fit.model.families[j] == fit.model.families[k] and "mask_1_1" not in names
        if alike and (sets[:, j] == sets[:, k]).all():
            key = "rate" if "rate_1" in names else "scale"
            right &= (
                theta[:, names.index(f"{key}_{j + 1}")] <= theta[:, names.index(f"{key}_{k + 1}")]
            )
    return right


def accepted_extents(kind, fit, times, rng):
    """Return the least and greatest accepted value of each parameter and each S(t), (k, 2)."""

    def measured(u):
        theta = parameters_at(kind, u, fit.data)
        deviance = 2 * (fit.loglik - loglik(kind, theta, fit.data))
        values = np.hstack([theta, system(kind, theta, times)[0]])
        return np.where(is_labelled_as(fit, theta), deviance, 1e9), values

    size = len(kind.theta)
    goals, walkers = 2 * (size + len(times)), 24
    which, sign = (
        np.arange(goals).repeat(walkers) // 2,
        np.tile([-1, 1], goals // 2).repeat(walkers),
    )

    def fitness(u):
        deviance, values = measured(u)
        value = sign * values[np.arange(len(u)), which]
        return np.where(deviance < CUT, np.arcsinh(100 * value) + 1e3, -deviance)

    u = rng.normal(size=(goals * walkers, size)) * rng.choice([0.5, 1.5], (goals * walkers, 1))
    score = fitness(u)
    for _ in range(300):  # Differential evolution, mostly among the walkers of one goal.
        mates = np.arange(len(u)) // walkers * walkers + rng.integers(walkers, size=(2, len(u)))
        mates = np.where(rng.random(len(u)) < 0.1, rng.integers(len(u), size=(2, len(u))), mates)
        trial = u + rng.choice([0.1, 0.5, 1], (len(u), 1)) * (u[mates[0]] - u[mates[1]])
        trial = np.clip(
            trial + 10 ** rng.uniform(-3, 0, (len(u), 1)) * rng.normal(size=u.shape), -25, 25
        )
        better = (new := fitness(trial)) > score
        u[better], score[better] = trial[better], new[better]

    best = score.reshape(goals, -1).argmax(1) + walkers * np.arange(goals)
    polished = [
        optimize.minimize(
            lambda u, i=i: -sign[i] * np.arcsinh(100 * measured(u[None])[1][0, which[i]]),
            u[i],
            method="SLSQP",
            constraints={"type": "ineq", "fun": lambda u: CUT - 1e-4 - measured(u[None])[0]},
            options={"maxiter": 8},
        ).x
        for i in best
    ]

    def on_spike(u):
        """Say whether the likelihood rises from u to a component that is as steep as allowed."""
        if is_unbounded(kind, fit.data):
            top = optimize.minimize(lambda u: measured(u[None])[0][0], u, method="L-BFGS-B").x
            deviance, values = measured(top[None])
            return deviance[0] < 0 and np.isin(values, [MOST_SHAPE, 1 / MOST_SHAPE]).any()
        return False

    deviance, values = measured(np.array([v for v in [*u[best], *polished] if not on_spike(v)]))
    inside = values[deviance < CUT]
    return np.column_stack([inside.min(0, initial=np.inf), inside.max(0, initial=-np.inf)])


def is_unbounded(kind, data):
    """Say whether the last time is a failure, onto which a part of a series can collapse."""
    return kind.needs == kind.model.m > 1 and data.omega[data.t.argmax()] == 1


def claimed_extents(kind, fit, times):
    """Return the extents of the points at which the package claims to reach its limits, (k, 2).

    Only those count that the likelihood here accepts.
    """
    fits, roots, only = fits_of(fit), roots_of(0.95, "both"), np.array([0])
    survival = Prediction(fits.system, "survival", None, times, None, np.empty((0, len(times))))
    z = extent(Profile.of(fits, survival), roots, only).region.points.z
    theta = take(fits.estimate.coordinates, np.zeros(len(z), int)).theta(fits.system, z)
    theta = theta[2 * (fit.loglik - loglik(kind, theta, fit.data)) < CUT + 1e-3]
    values = np.hstack([theta, system(kind, theta, times)[0]])
    return np.column_stack([values.min(0), values.max(0)])


def judge(kind, seed):
    """Return the faults in one sample's profile limits and the warnings that came with them.

    Return None if the sample has no maximum.
    """
    observe = mr.observe.right_censor(kind.tau)
    data = mr.simulate(kind.model, kind.theta, kind.n, seed=seed, observe=observe, **kind.design)
    times = kind.tau * np.array([0.2, 2.0])
    with warnings.catch_warnings(record=True, action="always") as caught, np.errstate(all="ignore"):
        fit = mr.fit(kind.model, data)
        if fit.status in ("no_maximum", "failed"):
            return None
        del caught[:]
        limits = fit.confint(method="profile")
        curve = fit.survival(times, method="profile")[["lower", "upper"]]
        cautions = sorted({str(warning.message) for warning in caught})
        accepted = accepted_extents(kind, fit, times, np.random.default_rng(seed))
        stated = np.vstack([limits, curve])
        is_reached = np.isclose(accepted, stated, 2e-3, 1e-6).all()
        claimed = accepted if is_reached else claimed_extents(kind, fit, times)
    names, faults = [*limits.index, *(f"S({t:g})" for t in times)], []
    for name, ours, theirs, shown in zip(names, stated, accepted, claimed, strict=True):
        slack = 2e-3 * abs(ours) + 1e-6
        if not (ours[0] - slack[0] <= theirs[0] and theirs[1] <= ours[1] + slack[1]):
            faults.append(f"{name} is given as {ours}, but {theirs} is accepted")
            continue
        # A limit must be reached by some accepted point, and an open end by one that is far out.
        reached = np.array([min(theirs[0], shown[0]), max(theirs[1], shown[1])])
        is_open = np.array([ours[0] <= 0, ours[1] == np.inf])
        far = np.array([reached[0] < 0.05, reached[1] > 50])
        if not np.where(is_open, far, np.isclose(reached, ours, 2e-3, 1e-6)).all():
            faults.append(f"{name} is given as {ours}, but only {reached} is reached")
    return faults, cautions
