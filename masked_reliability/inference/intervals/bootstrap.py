"""Bootstrap limits: percentiles of refits, plain or bias-corrected and accelerated (BCa).

The samples that are refitted are either resamples of the units, or simulated from the fit.
`percentile_limits`, `unit_influence`, `acceleration` and the samplers run under NumPy or inside a
JAX program.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
import scipy
from jax import Array

from masked_reliability.arrays import AnyArray
from masked_reliability.data.records import Data
from masked_reliability.data.validation import whole_number
from masked_reliability.fitting.coordinates import rescaled
from masked_reliability.fitting.estimate import Estimate
from masked_reliability.fitting.fits import Fits
from masked_reliability.fitting.replications import Inputs, Replications
from masked_reliability.fitting.verdicts import BOUNDARY, CONVERGED, FAILED, NO_MAXIMUM
from masked_reliability.inference.estimands import Estimand, Units
from masked_reliability.inference.fitted import Fitted
from masked_reliability.inference.intervals.records import Limits
from masked_reliability.inference.intervals.wald import at_estimates, is_estimable
from masked_reliability.likelihood.blocks import sample_cost
from masked_reliability.likelihood.loglik import in_blocks, loglik, rowwise
from masked_reliability.models.system.system import System
from masked_reliability.numerics.lanes import namespace, take, with_jacobian
from masked_reliability.numerics.random import key_data
from masked_reliability.runtime.compiler import own_jit
from masked_reliability.runtime.jobs import replicate
from masked_reliability.simulation.design import Design, checked_scheme
from masked_reliability.simulation.samplers import Simulated, resampling, simulation_like
from masked_reliability.simulation.sampling import Scheme

_KEPT = 4  # The sets of refits that a batch of fits remembers: the most recently used.
_MATERIAL = 0.1  # A limit has changed if it moves by this share of its interval's width.
MOST_FAILED = 0.01  # Leaving out a greater share of the refits may change any limit.

_UNSETTLED = (
    "Some bootstrap refits did not converge, or lost a component, and the limits depend on where "
    "their searches stopped. Prefer method='profile'."
)
_NO_WIDTH = (
    "Nearly every bootstrap refit gives the same value, as when an estimate is on a bound that no "
    "resample can leave. Limits of no width do not mean that it is known: use method='profile'."
)


class Refits(NamedTuple):
    """The refits of one fit's bootstrap samples, in the samples' order."""

    theta: np.ndarray  # (reps, p) for covariates that are measured from their means
    status: np.ndarray  # (reps,)
    complete: np.ndarray  # (reps,) whether every component is still in the model


@dataclass(frozen=True)
class _Refitting:
    """A `Task` whose rows hold the fields of `Refits`."""

    replications: Replications

    def capacity(self) -> int:
        return self.replications.capacity()

    def __call__(self, inputs: Inputs, width: int, job: range) -> np.ndarray:
        found = (fits.estimate for fits in self.replications.batches(inputs, width, job))
        return np.vstack([np.column_stack([e.theta, e.status, ~e.dropped.any(1)]) for e in found])


class Bootstrap:
    """The bootstrap samples of one fit, and what is worked out from them. Use it `on_host`.

    Sample i is ``sampler(inputs, i)``. If ``parametric``, it is simulated from the fit under the
    scheme ``observe``, or else under the censoring that the data show.
    """

    def __init__(
        self, fitted: Fitted, key: np.ndarray, reps: int, parametric: bool, observe: Scheme | None
    ) -> None:
        self.fitted, self.reps, self.system = fitted, reps, fitted.procedure.system
        self.theta, self.data = fitted.centred()
        self._independent = observe is None or observe.independent
        self.sampler, source = (
            simulation_like(self.system, self.theta, self.data, observe)
            if parametric
            else resampling(self.system, self.data, fitted.procedure.criterion.function is not None)
        )
        self.inputs = key, source

    @cached_property
    def refits(self) -> Refits:
        """Each sample's fit by the original procedure, with a first search from the estimate."""
        cost = sample_cost(self.system, self.sampler.n, self.sampler.windows)
        task = _Refitting(Replications(self.fitted.procedure, self.sampler, cost))
        inputs = Inputs(self.inputs, self.fitted.constraints._replace(init=self.theta), self.theta)
        rows = replicate(task, inputs, self.reps, "Bootstrap")
        return Refits(rows[:, :-2], rows[:, -2].astype(np.int8), rows[:, -1] == 1)

    @cached_property
    def influence(self) -> "Influence":
        """The influence on the estimate of each unit, or else of each simulated sample."""
        if self._independent:
            return unit_influence(self.system, self.fitted.found, self.theta, self.data)
        # Units that share a stopping rule are not independent, but whole samples are.
        scores = np.asarray(_sample_scores(self.sampler, *self.inputs, np.arange(self.reps)))
        each = np.full(self.reps, 1 / self.reps)
        return Influence.of(self.system, self.fitted.found, scores - scores.mean(0), each)


def bootstraps_of(
    fits: Fits, parametric: bool, reps: int, seed: int | AnyArray, observe: Scheme | None
) -> dict[int, Bootstrap]:
    """Return the bootstrap of each fit that has a maximum, by its position in the batch.

    ``seed`` is one seed, or the two words of a key for each fit, (fits, 2). Calls with the same
    arguments share their refits.
    """
    reps, observe = whole_number("reps", reps), checked_scheme(observe)
    each = isinstance(seed, np.ndarray) and seed.shape == (len(fits), 2)
    keys = np.broadcast_to(np.asarray(seed if each else key_data(seed), np.uint32), (len(fits), 2))
    recent: dict[object, dict[int, Bootstrap]] = fits.kept("bootstraps", dict)
    name = parametric, reps, keys.tobytes(), observe
    recent[name] = recent.pop(name, None) or {
        i: Bootstrap(Fitted.of(fits, i), keys[i].copy(), reps, parametric, observe)
        for i in np.flatnonzero(fits.estimate.status < NO_MAXIMUM).tolist()
    }
    if len(recent) > _KEPT:
        del recent[next(iter(recent))]
    return recent[name]


def bootstrap_limits(
    fits: Fits,
    estimand: Estimand,
    roots: np.ndarray,
    parametric: bool,
    *,
    reps: int = 2000,
    seed: int | AnyArray = 0,
    bca: bool = True,
    observe: Scheme | None = None,
) -> Limits:
    """Return BCa or percentile limits for each fit, as an `IntervalMethod` does.

    The acceleration needs a regular maximum of the likelihood. Elsewhere it is taken as 0, and BCa
    corrects the bias alone.
    """
    system, found, linked = fits.system, fits.estimate, at_estimates(fits, estimand)
    estimable = is_estimable(fits, linked.slopes)
    limits = np.full((len(fits), len(roots), estimand.entries), np.nan)
    unsettled, no_width = np.zeros((2, len(fits), estimand.entries), bool)
    both = np.abs(roots).max() * np.array([-1, 1])
    for i, bootstrap in bootstraps_of(fits, parametric, reps, seed, observe).items():
        refits, units = bootstrap.refits, take(Units.of(found.coordinates), [i])
        if not (usable := refits.status != FAILED).any():
            unsettled[i] = True
            continue
        theta, status, complete = take(refits, usable)
        draws = estimand.at_each(rescaled(system, theta, -units.log_unit, 0 * units.centre), units)
        skew = np.zeros(estimand.entries) if bca else None
        if bca and fits.procedure.criterion.is_likelihood and found.status[i] == CONVERGED:
            skew = acceleration(bootstrap.influence, linked.slopes[i])
        ends = percentile_limits(draws, linked.values[i], np.append(both, roots), skew)
        limits[i], no_width[i] = ends[2:], ends[0] == ends[1]
        settled = complete & (status <= max(found.status[i], BOUNDARY))
        if not settled.all():
            others = percentile_limits(_settled_only(draws, settled), linked.values[i], roots, skew)
            width = np.nan_to_num(ends[1] - ends[0], posinf=0)
            unsettled[i] = ~np.isclose(
                others, limits[i], 1e-6, _MATERIAL * width, equal_nan=True
            ).all(0)
        unsettled[i] |= 1 - usable.mean() > MOST_FAILED
    if no_width.any():
        no_width &= _can_vary(fits, estimand, linked.values)
    cautions = {_UNSETTLED: unsettled, _NO_WIDTH: no_width}
    return Limits(
        estimand.link.natural(np.where(estimable[:, None], limits, np.nan)),
        {message: (applies & estimable).any(1) for message, applies in cautions.items()},
    )


def _settled_only(draws: np.ndarray, settled: np.ndarray) -> np.ndarray:
    """Return draws, (reps, k), without the values at which unsettled searches happened to stop.

    One that ran past all the settled draws still counts on that side, as the most extreme of them.
    Any other becomes NaN.
    """
    known = np.where(settled[:, None], draws, np.nan)
    low, high = np.fmin.reduce(known), np.fmax.reduce(known)
    return np.where(draws < low, low, np.where(draws > high, high, known))


def _can_vary(fits: Fits, estimand: Estimand, values: np.ndarray) -> np.ndarray:
    """Say which entries, (fits, entries), a free parameter can change, unlike survival at age 0."""
    z, box = fits.estimate.z, fits.estimate.coordinates
    moved = (np.clip(np.clip(z, -5, 5) + step, box.lower, box.upper) for step in (-1, 1))
    same = [np.isclose(at_estimates(fits, estimand, z).values, values, 1e-9, 0) for z in moved]
    return ~np.all(same, 0)


def percentile_limits(
    draws: AnyArray, estimates: AnyArray, roots: AnyArray, acceleration: AnyArray | None
) -> AnyArray:
    """Return a limit for each normal quantile r in ``roots``, (roots, k), from draws, (reps, k).

    The percentile limit is the draws' quantile at Φ(r). With an ``acceleration`` a, (k,), it is the
    BCa limit, at Φ(b + (b + r) / (1 - a (b + r))), where Φ(b) is the share of draws below the
    estimate (Efron, 1987). The quantile at q is the order statistic (reps + 1) q, interpolated, and
    at most the most extreme draw. Draws that are NaN are left out.
    """
    xp = namespace(draws)
    special = (scipy if xp is np else jax.scipy).special
    count, roots = (~xp.isnan(draws)).sum(0, keepdims=True), roots[:, None]
    if acceleration is not None:
        below = ((draws < estimates[None]) + (draws == estimates[None]) / 2).sum(0, keepdims=True)
        bias = special.ndtri((below + 0.5) / (count + 1))
        roots = bias + (bias + roots) / xp.maximum(1 - acceleration[None] * (bias + roots), 1e-9)
    place = xp.clip(special.ndtr(roots) * (count + 1) - 1, 0, xp.maximum(count - 1, 0))
    ordered = xp.sort(draws, axis=0)
    low, high = (xp.take_along_axis(ordered, f(place).astype(int), 0) for f in (xp.floor, xp.ceil))
    between = low + (place - xp.floor(place)) * (high - low)
    return xp.where(xp.isinf(high), high, xp.where(xp.isinf(low), low, between))


class Influence(NamedTuple):
    """How far each of some independent observations moves the estimate of z, to first order."""

    moves: AnyArray  # (observations, p)
    weights: AnyArray  # (observations,) how many times each occurs

    @classmethod
    def of(
        cls, system: System, found: Estimate, scores: AnyArray, weights: AnyArray
    ) -> "Influence":
        """Return the covariance of z times each score, given in the theta of centred covariates."""
        box = found.coordinates

        def centred_theta(z: AnyArray) -> AnyArray:
            return rescaled(system, box.standard(system, z), box.log_unit, 0 * box.centre)

        on_host = namespace(found.z) is np
        slopes = with_jacobian(centred_theta, found.z[None] if on_host else found.z)[1]
        return cls(scores @ (slopes[0] if on_host else slopes) @ found.cov_z, weights)


def unit_influence(system: System, found: Estimate, theta: AnyArray, data: Data) -> Influence:
    """Return the influence of one unit of each row, which its score gives without any refit.

    ``theta`` and ``data`` are those of the fit, with covariates measured from their means.
    """
    xp = namespace(found.z)
    scores = xp.asarray(_row_scores(system, theta, data))
    each = scores / xp.where(data.count > 0, data.count, 1)[:, None]
    return Influence.of(system, found, each, data.count)


def acceleration(influence: Influence, slopes: AnyArray) -> AnyArray:
    """Return the BCa acceleration a = Σ u³ / (6 (Σ u²)^1.5) of k quantities (Efron, 1987).

    u is an observation's influence on a quantity. ``slopes``, (k, p), are their gradients in z.
    """
    u, weights = influence.moves @ slopes.T, influence.weights
    return namespace(u).nan_to_num((weights @ u**3) / (6 * (weights @ u**2) ** 1.5))


@own_jit
def _row_scores(system: System, theta: Array, data: Data) -> Array:
    by_cause = data.candidates is not None
    return jax.jacfwd(lambda theta: rowwise(system, theta, data, by_cause)[0])(theta)


@own_jit
def _sample_scores(sampler: Simulated, key: Array, design: Design, indices: Array) -> Array:
    def score(index: Array) -> Array:
        rows = in_blocks(sampler.fitted, sampler((key, design), index))
        return jax.grad(loglik, 1)(sampler.fitted, design.theta, rows)

    return jax.lax.map(score, indices)
