"""From the search for a posterior's mode to its draws, their summary and the verdict on them."""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import jax
import numpy as np

from masked_reliability.arrays import AnyArray
from masked_reliability.bayes.chains import run_chains
from masked_reliability.bayes.density import LogPosterior
from masked_reliability.bayes.funnels import funnels_of
from masked_reliability.bayes.importance import importance_sample
from masked_reliability.bayes.modes import Modes, find_modes
from masked_reliability.bayes.priors import Density, Prior
from masked_reliability.bayes.propriety import improper_message, needing_a_prior
from masked_reliability.bayes.summaries import point_estimate
from masked_reliability.fitting import labels
from masked_reliability.fitting.coordinates import relabel
from masked_reliability.fitting.estimate import ESTIMATED, FIXED, RUNAWAY, Estimate
from masked_reliability.fitting.fits import Fits
from masked_reliability.fitting.search import pose, start_at
from masked_reliability.fitting.summary import Summary, summarise
from masked_reliability.fitting.verdicts import CONVERGED, FAILED, NO_MAXIMUM
from masked_reliability.likelihood.packing import pack
from masked_reliability.models.system.system import System
from masked_reliability.numerics.lanes import take
from masked_reliability.runtime import progress
from masked_reliability.runtime.compiler import on_host

_STREAM = 0x706F7374  # Joined to a key, so that the draws share no random numbers with the data.
_NOWHERE = (
    "The posterior density is zero or undefined at every start. Check that the prior, fixed= and "
    "bounds= allow the failures that were seen, or pass a point that they allow as init=."
)


class Posterior(NamedTuple):
    """The result of one fit with a prior: its summary and verdict, draws, and diagnostics."""

    estimate: Estimate
    draws: np.ndarray | None  # (draws, p): NaN if there is no posterior, and None for the mode
    message: str  # empty if the search's own message stands


def with_posterior(fits: Fits, keys: np.ndarray, target: np.ndarray | None = None) -> Fits:
    """Replace each fit's posterior mode by the posterior's summary, status and draws.

    ``keys`` has a random key for each fit. Fits without a prior are returned as they are.
    """
    if fits.procedure.criterion.penalty is None:
        return fits
    with on_host():
        found = [posterior_of(fits, i, key, target)[:2] for i, key in enumerate(keys)]
    estimate, draws = jax.tree.map(lambda *each: np.stack(each), *found)
    return replace(fits, estimate=estimate, draws=draws)


def posterior_of(
    fits: Fits, i: int, key: np.ndarray, target: np.ndarray | None = None
) -> Posterior:
    """Check that the posterior of fit i is proper, and draw from it if the estimator needs draws.

    ``key`` holds the two 32-bit words of a random key. Interchangeable components are put in
    ascending order in every draw, and then relabelled to best match the parameters ``target``, if
    given. Call it within `on_host`.
    """
    system, criterion = fits.system, fits.procedure.criterion
    prior, count = criterion.penalty, criterion.draws
    assert isinstance(prior, Prior)
    mode, data = take(fits.estimate, i), fits.data(i)
    if mode.status == CONVERGED and not (count or prior.entries or prior.joint):
        return Posterior(mode, None, "")  # The mode under a flat prior is the likelihood's maximum.
    packed, rng = pack(system, data), np.random.default_rng([*key.tolist(), _STREAM])
    posterior, summary = LogPosterior(prior, mode.coordinates, packed), summarise(system, packed)
    if not posterior.free:
        return Posterior(mode, np.tile(mode.theta, (count, 1)) if count else None, "")

    def without_draws(status: int, message: str, blamed: np.ndarray | bool = False) -> Posterior:
        draws = np.full((count, system.size), np.nan)
        found = _summarised(fits, posterior, mode, draws) if count else mode.without_errors()
        roles = np.where(blamed, RUNAWAY, found.roles).astype(np.int32)
        found = found._replace(status=np.array(status, np.int32), roles=roles)
        return Posterior(found, draws if count else None, message)

    starts = _starts(fits, posterior, summary, mode, rng)
    if not len(starts):
        return without_draws(FAILED, _NOWHERE)
    if (improper := needing_a_prior(posterior, starts[0], data, mode)).any():
        return without_draws(NO_MAXIMUM, improper_message(prior, improper, data), improper)
    if not count:
        return Posterior(mode, None, "")

    modes = find_modes(posterior, starts)
    same = _alike(posterior, labels.alike(system, summary.together, fits.constraints), modes, rng)
    interchangeable = labels.interchangeable(system, same)
    draws, message, passed = _draw(posterior, modes, same, count, rng)
    if target is not None and interchangeable.sum() > system.m:
        middle, order = np.median(draws, 0)[None], np.arange(system.m)[None]
        nearest = labels.nearest(system, middle, target, same[None], order)[0]
        draws = np.asarray(relabel(system, draws, nearest))
    status = np.array(CONVERGED if passed else FAILED, np.int32)
    found = _summarised(fits, posterior, mode, draws)
    return Posterior(found._replace(status=status, interchangeable=interchangeable), draws, message)


def _starts(
    fits: Fits, posterior: LogPosterior, summary: Summary, mode: Estimate, rng: np.random.Generator
) -> np.ndarray:
    """Return points of positive density, (k, d), from which to look for modes.

    They are the optimiser's own starts, its result, and that result with components of one family
    exchanged. Few are needed if every component has some failures that are known to be its own.
    """
    system = posterior.system
    few_will_do = summary.pinned.min() >= 3 and all(family.unimodal for family in system.groups)
    few_will_do = few_will_do and posterior.prior.joint is None
    count = fits.procedure.starts or (3 if few_will_do else 16)
    procedure, constraints = replace(fits.procedure, starts=count), fits.constraints
    repeated = jax.tree.map(lambda a: np.repeat(np.asarray(a)[None], count, 0), summary)
    problem = pose(procedure, repeated, constraints)
    z = start_at(procedure, problem, constraints._replace(init=None), np.arange(count))
    thetas = [problem.frame.coordinates.theta(system, z), mode.theta[None]]
    for j, k in () if few_will_do else combinations(range(system.m), 2):
        if system.families[j] == system.families[k]:
            thetas.append(_exchanged(system, mode.theta[None], j, k))
    starts = posterior.near(np.vstack(thetas))
    if any(isinstance(law, Density) for _, law in posterior.prior.entries):
        starts = np.vstack([starts, _prior_peaks(posterior, starts[count])])
    if not np.isfinite(heights := posterior(starts)[0]).any():  # The prior rules them all out.
        directions = rng.standard_normal((4096, len(posterior.free)))
        starts = starts[0] + directions * rng.exponential(2, (4096, 1))
        heights = posterior(starts)[0]
    return starts[np.isfinite(heights)][:64]


def _prior_peaks(posterior: LogPosterior, point: np.ndarray) -> np.ndarray:
    """Return the local maxima of a multimodal prior along the axes through ``point``, (d,)."""
    lines = point + np.eye(len(point))[:, None] * np.linspace(-5, 5, 101)[:, None]
    _, *terms = posterior.prior_terms(np.vstack(lines))
    rises = np.diff(np.reshape(sum(terms), lines.shape[:2]))
    peaks = (rises[:, :-1] > 1e-9) & (rises[:, 1:] < -1e-9)
    return np.asarray(lines[:, 1:-1][peaks & (peaks.sum(1) > 1)[:, None]])


def _exchanged(system: System, theta: AnyArray, j: int, k: int) -> AnyArray:
    """Return theta, (points, p), with components j and k exchanged."""
    order = np.arange(system.m)
    order[[j, k]] = k, j
    return relabel(system, theta, order)


def _alike(
    posterior: LogPosterior, in_data: AnyArray, modes: Modes, rng: np.random.Generator
) -> np.ndarray:
    """Say which pairs of components, (m, m), both the prior and the data treat alike.

    ``in_data`` marks those of the data. The prior is compared at some points about the mode, before
    and after exchanging the pair.
    """
    system, same = posterior.system, np.array(in_data)
    if same.sum() == system.m:
        return same
    points = modes.centre[0] + rng.standard_normal((16, len(posterior.free))) @ modes.root[0].T
    theta = posterior.prior_terms(points).theta
    for j, k in np.argwhere(np.triu(same, 1)):
        exchanged = _exchanged(system, theta, j, k)
        before, after = np.split(posterior.log_prior(np.vstack([theta, exchanged])), 2)
        same[j, k] = same[k, j] = np.allclose(before, after, 1e-9, 1e-9, equal_nan=True)
    return same


def _draw(
    posterior: LogPosterior, modes: Modes, same: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, str, bool]:
    """Draw theta by importance sampling or else NUTS; also return a message and a success flag."""
    system = posterior.system
    is_symmetric = labels.interchangeable(system, same).sum() > system.m

    def labelled(theta: np.ndarray) -> np.ndarray:
        if not is_symmetric:
            return theta
        return np.asarray(relabel(system, theta, labels.ascending(system, theta, same)))

    def straightened(v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        progress.step()
        u, log_jacobian = funnels.bent(v)
        values, theta = posterior(u)
        return np.where(np.isfinite(log_jacobian), values + log_jacobian, -np.inf), theta

    def in_order_only(v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the posterior restricted to one order of the interchangeable components."""
        values, theta = straightened(v)
        if is_symmetric:
            values[(labels.ascending(system, theta, same) != np.arange(system.m)).any(1)] = -np.inf
        return values, theta

    if is_symmetric:
        ordered = labelled(posterior.prior_terms(modes.centre).theta)
        modes = find_modes(posterior, posterior.near(ordered))
    funnels = funnels_of(posterior, modes)
    modes = find_modes(straightened, funnels.straightened(modes.centre), modes.root)
    if resampled := importance_sample(in_order_only, modes, count, rng):
        (draws, message), passed = resampled, True
    else:
        draws, message, passed = run_chains(posterior, funnels, modes, labelled, count, rng)
    if passed and (peaks := (modes.shares >= 0.05).sum()) > 1:
        message += f" The posterior has {peaks} modes, so look at the draws too."
    return draws, message, passed


def _summarised(fits: Fits, posterior: LogPosterior, mode: Estimate, draws: np.ndarray) -> Estimate:
    """Return the estimate whose parameters, errors and covariance are those of the draws."""
    system, fixed = posterior.system, mode.roles == FIXED
    draws[:, fixed] = mode.theta[fixed]  # Exactly, without the rounding of the coordinates.
    theta = point_estimate(draws, fits.procedure.estimator)
    gaps = np.where(fixed, 0, draws - draws.mean(0))
    cov = gaps.T @ gaps / (len(draws) - 1)
    coordinates = mode.coordinates._replace(order=np.sort(mode.coordinates.order))
    exists = np.isfinite(theta).all()
    return mode.without_errors()._replace(
        theta=theta,
        se=np.sqrt(np.diag(cov)),
        cov=cov,
        loglik=posterior.loglik(theta[None])[0] if exists else np.array(np.nan),
        roles=np.where(fixed, FIXED, ESTIMATED).astype(np.int32),
        dropped=np.zeros(system.m, bool),
        higher_elsewhere=np.array(False),
        coordinates=coordinates,
        z=coordinates.z(system, theta) if exists else mode.z,
        unknown=np.zeros_like(cov),
    )
