"""Bootstrap limits: percentiles of refits, plain or bias-corrected and accelerated (BCa).

The samples that are refitted are either resamples of the units, or simulated from the fit. A
`Bootstrap` runs under NumPy, or inside a JAX program, in which case its caller does the refits.
Throughout, z is the parameter vector in the optimiser's coordinates.
"""

from dataclasses import dataclass, replace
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
from masked_reliability.fitting.fits import Fits
from masked_reliability.fitting.replications import Inputs, Replications
from masked_reliability.fitting.verdicts import BOUNDARY, CONVERGED, FAILED, NO_MAXIMUM
from masked_reliability.inference.estimands import Estimand, Units
from masked_reliability.inference.fitted import Fitted
from masked_reliability.inference.intervals.records import Limits
from masked_reliability.inference.intervals.wald import is_estimable
from masked_reliability.likelihood.blocks import sample_cost
from masked_reliability.likelihood.loglik import in_blocks, loglik, rowwise
from masked_reliability.models.system.system import System
from masked_reliability.numerics.lanes import namespace, with_jacobian
from masked_reliability.numerics.random import key_data
from masked_reliability.runtime.compiler import own_jit
from masked_reliability.runtime.jobs import replicate
from masked_reliability.simulation.design import Design, checked_scheme
from masked_reliability.simulation.samplers import Resampled, Simulated, resampling, simulation_like
from masked_reliability.simulation.scheme import Scheme

_KEPT = 4  # The sets of refits that a batch of fits remembers: the most recently used.
_TIED = 1e-8  # A refit that is so near the estimate, relatively, is equal to it.
# A limit has changed if it moves by this share of its interval's width.
_MATERIAL = 0.25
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
    """The estimate from each bootstrap sample, and whether its fit converged."""

    theta: AnyArray  # (reps, p) for covariates that are measured from their means
    status: AnyArray  # (reps,)
    complete: AnyArray  # (reps,) whether every component is still in the model


@dataclass(frozen=True)
class _Refitting:
    """The job of fitting bootstrap samples. Each gives a row: theta, status and ``complete``."""

    replications: Replications

    def capacity(self) -> int:
        return self.replications.capacity()

    def __call__(self, inputs: Inputs, width: int, job: range) -> np.ndarray:
        found = (fits.estimate for fits in self.replications.batches(inputs, width, job))
        return np.vstack([np.column_stack([e.theta, e.status, ~e.dropped.any(1)]) for e in found])


class BootstrapLimits(NamedTuple):
    """One fit's bootstrap confidence limits, and flags for two reasons to distrust them."""

    values: AnyArray  # (limits per quantity, quantities)
    unsettled: AnyArray  # whether refits that did not converge may have changed some limit
    no_width: AnyArray  # whether some interval is one point, although its quantity can vary


class Bootstrap:
    """The bootstrap samples of one fit, and what is worked out from them.

    Sample i is ``sampler(inputs, i)``. If ``parametric``, it is simulated from the fit under the
    scheme ``observe``, or else under the censoring that the data show. Use it `on_host`, or with a
    traced fit whose data have one unit in each row.
    """

    def __init__(
        self, fitted: Fitted, key: AnyArray, reps: int, parametric: bool, observe: Scheme | None
    ) -> None:
        self.fitted, self.reps, self.system = fitted, reps, fitted.procedure.system
        self.theta, self.data = fitted.centred()
        self._independent = observe is None or observe.independent
        self.sampler: Simulated | Resampled
        self.sampler, source = (
            simulation_like(self.system, self.theta, self.data, observe)
            if parametric
            else resampling(self.system, self.data, fitted.procedure.criterion.function is not None)
        )
        self.inputs = key, source
        self._refits: Refits | None = None
        self.obstacles = source.obstacles(self.system) if isinstance(source, Design) else {}

    @property
    def refits(self) -> Refits:
        """Each sample's fit by the original procedure, with a first search from the estimate."""
        # Before Python 3.12, a `cached_property` would let only one thread at a time refit.
        if self._refits is None:
            self._refits = self._refit()
        return self._refits

    def _refit(self) -> Refits:
        for message, applies in self.obstacles.items():
            if applies:
                raise ValueError(message)
        cost = sample_cost(self.system, self.sampler.n, self.sampler.windows)
        task = _Refitting(
            Replications(replace(self.fitted.procedure, is_refit=True), self.sampler, cost)
        )
        inputs = Inputs(self.inputs, self.fitted.constraints._replace(init=self.theta), self.theta)
        rows = replicate(task, inputs, self.reps, "Bootstrap")
        return Refits(rows[:, :-2], rows[:, -2].astype(np.int8), rows[:, -1] == 1)

    def limits(
        self, refits: Refits, estimand: Estimand, roots: np.ndarray, bca: bool
    ) -> BootstrapLimits:
        """Return BCa or percentile limits for the normal quantiles ``roots``.

        The acceleration needs a regular maximum of the likelihood. Elsewhere it is taken as 0, and
        BCa corrects the bias alone.
        """
        found = self.fitted.found
        xp, (centre, slopes) = namespace(found.z), estimand.linearised(found.coordinates, found.z)
        draws, skew = self._draws(refits, estimand), xp.zeros(len(centre)) if bca else None
        regular = found.status == CONVERGED
        if bca and self.fitted.procedure.criterion.is_likelihood and (xp is not np or regular):
            skew = xp.where(regular, acceleration(*self._influence, slopes), 0)
        both = np.abs(roots).max() * np.array([-1, 1])
        ends = percentile_limits(draws, centre, np.append(both, roots), skew)
        low, high, limits = ends[0], ends[1], ends[2:]

        settled = refits.complete & (refits.status <= xp.maximum(found.status, BOUNDARY))
        others = percentile_limits(_settled_only(draws, settled), centre, roots, skew)
        slack = _MATERIAL * xp.nan_to_num(high - low, posinf=0)[None]
        unsettled = ~xp.isclose(others, limits, 1e-6, slack, equal_nan=True).all(0)
        unsettled |= (refits.status == FAILED).mean() > MOST_FAILED
        no_width = low == high
        if xp is not np or no_width.any():
            no_width &= self._can_vary(estimand, centre)
        known = is_estimable(found, slopes) & (found.status < NO_MAXIMUM)
        known &= sum(self.obstacles.values()) == 0
        values = xp.stack([estimand.link.natural(xp.where(known, row, np.nan)) for row in limits])
        return BootstrapLimits(values, (unsettled & known).any(), (no_width & known).any())

    def _draws(self, refits: Refits, estimand: Estimand) -> AnyArray:
        """Return the quantities on their link scale at each refit, (reps, k); NaN if it failed."""
        box, failed = self.fitted.found.coordinates, (refits.status == FAILED)[:, None]
        xp = namespace(box.log_unit)
        theta = xp.where(failed, self.theta[None], refits.theta)
        standard = rescaled(self.system, theta, -box.log_unit[None], 0 * box.centre[None])
        return xp.where(failed, np.nan, estimand.at_each(standard, Units.of(box)))

    def _can_vary(self, estimand: Estimand, centre: AnyArray) -> AnyArray:
        """Say which quantities depend on a free parameter. Survival at age 0, say, does not."""
        z, box = self.fitted.found.z, self.fitted.found.coordinates
        xp, moved = namespace(z), [(z.clip(-5, 5) + s).clip(box.lower, box.upper) for s in (-1, 1)]
        below, above = (estimand.linearised(box, z).values for z in moved)
        return ~(xp.isclose(below, centre, 1e-9, 0) & xp.isclose(above, centre, 1e-9, 0))

    @cached_property
    def _influence(self) -> tuple[AnyArray, AnyArray]:
        """Each observation's influence on the estimate, (observations, p), and its frequency.

        The estimate is in the optimiser's coordinates z. To first order the influence is the
        covariance times the observation's score, so no jackknife is needed.
        """
        found, xp = self.fitted.found, namespace(self.fitted.found.z)
        if self._independent:
            weights = self.data.count
            scores = xp.asarray(_row_scores(self.system, self.theta, self.data))
            scores = scores / xp.where(weights > 0, weights, 1)[:, None]
        else:  # Units that share a stopping rule are not independent, but whole samples are.
            weights = np.full(self.reps, 1 / self.reps)
            scores = xp.asarray(_sample_scores(self.sampler, *self.inputs, np.arange(self.reps)))
            scores = scores - scores.mean(0, keepdims=True)
        to_theta = with_jacobian(self.fitted.centred_theta, found.z[None] if xp is np else found.z)
        return scores @ to_theta[1].reshape(found.cov_z.shape) @ found.cov_z, weights


def bootstraps_of(
    fits: Fits, parametric: bool, reps: int, seed: int | AnyArray, observe: Scheme | None
) -> dict[int, Bootstrap]:
    """Return the bootstrap of each fit that has a maximum, by its position in the batch.

    ``seed`` is one seed, or the two words of a key for each fit, (fits, 2). Calls with the same
    arguments share their refits. With a key for each, as in a study, a fit from which nothing can
    be simulated is left out; otherwise its `Bootstrap.refits` raise an error that says why.
    """
    reps, observe = whole_number("reps", reps), checked_scheme(observe)
    each = isinstance(seed, np.ndarray) and seed.shape == (len(fits), 2)
    keys = np.broadcast_to(np.asarray(seed if each else key_data(seed), np.uint32), (len(fits), 2))
    recent: dict[object, dict[int, Bootstrap]] = fits.kept("bootstraps", dict)
    name = parametric, reps, keys.tobytes(), observe
    made = (
        (i, Bootstrap(Fitted.of(fits, i), keys[i].copy(), reps, parametric, observe))
        for i in np.flatnonzero(fits.estimate.status < NO_MAXIMUM).tolist()
    )
    recent[name] = recent.pop(name, {}) or {
        i: one for i, one in made if not (each and any(one.obstacles.values()))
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
    """Return each fit's BCa or percentile limits, at the standard normal quantiles ``roots``."""
    limits = np.full((len(fits), len(roots), estimand.entries), np.nan)
    unsettled, no_width = np.zeros((2, len(fits)), bool)
    for i, one in bootstraps_of(fits, parametric, reps, seed, observe).items():
        limits[i], unsettled[i], no_width[i] = one.limits(one.refits, estimand, roots, bca)
    return Limits(limits, {_UNSETTLED: unsettled, _NO_WIDTH: no_width})


def _settled_only(draws: AnyArray, settled: AnyArray) -> AnyArray:
    """Return bootstrap values, (reps, k), with NaN for refits that did not converge.

    ``settled`` marks those that did. An unconverged value beyond all of theirs is not dropped but
    replaced by the most extreme of them, so that it still counts on that side.
    """
    xp = namespace(draws)
    known = settled[:, None] & ~xp.isnan(draws)
    low = xp.where(known, draws, np.inf).min(0, keepdims=True)
    high = xp.where(known, draws, -np.inf).max(0, keepdims=True)
    beyond = ((draws < low) | (draws > high)) & (low <= high)
    return xp.where(known | beyond, draws.clip(low, high), np.nan)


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
        # With few failures many resamples repeat the sample, and tie with it but for rounding.
        gaps = draws - estimates[None]
        tied = (draws == estimates[None]) | (xp.abs(gaps) < _TIED * xp.abs(estimates[None]))
        below = xp.where(tied, 0.5, gaps < 0).sum(0, keepdims=True)
        bias = special.ndtri((below + 0.5) / (count + 1))
        roots = bias + (bias + roots) / xp.maximum(1 - acceleration[None] * (bias + roots), 1e-9)
    place = xp.clip(special.ndtr(roots) * (count + 1) - 1, 0, xp.maximum(count - 1, 0))
    ordered = xp.sort(draws, axis=0)
    low, high = (xp.take_along_axis(ordered, f(place).astype(int), 0) for f in (xp.floor, xp.ceil))
    between = low + (place - xp.floor(place)) * (high - low)
    return xp.where(xp.isinf(high), high, xp.where(xp.isinf(low), low, between))


def acceleration(influence: AnyArray, weights: AnyArray, slopes: AnyArray) -> AnyArray:
    """Return the BCa acceleration a = Σ u³ / (6 (Σ u²)^1.5) of k quantities (Efron, 1987).

    u is an observation's ``influence`` on z, (observations, p), times a quantity's gradient in z,
    which is a row of ``slopes``, (k, p). The sums count each observation by its weight.
    """
    u = influence @ slopes.T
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
