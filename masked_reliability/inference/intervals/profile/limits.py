"""Profile-likelihood confidence limits for a batch of fits."""

import numpy as np

from masked_reliability.fitting.fits import Fits
from masked_reliability.fitting.verdicts import BOUNDARY, CONVERGED, NO_MAXIMUM
from masked_reliability.inference.estimands import Estimand
from masked_reliability.inference.intervals.profile.branches import Profile, follow
from masked_reliability.inference.intervals.profile.region import extent, in_pieces
from masked_reliability.inference.intervals.records import Limits
from masked_reliability.models.system.system import System
from masked_reliability.numerics.linalg import diagonal
from masked_reliability.runtime import progress

_AT_ONCE = 32  # Fits whose regions are searched together, which bounds the memory.

_CAUTIONS = _LOST, _UNSURE, IN_PIECES, _UNBOUNDED, _HIGHER = (
    "A profile could not be followed to its limit, which is NaN. Try method='bootstrap'.",
    "The search of the likelihood region did not settle, so some profile limits may be too narrow. "
    "Test a value in doubt by refitting with fixed=, or hold or bound a poorly known parameter.",
    "The likelihood region is in separate pieces, around different maxima. The profile limits span "
    "them all, so the data may rule out some values between the limits; fit.profile shows which.",
    "The likelihood rises without bound where a component collapses onto a single time of failure. "
    "That piece of the likelihood region is left out of the profile limits, which are approximate "
    "if it joins the rest. To remove it, give the shapes an upper limit with bounds=.",
    "The search for profile limits met a higher maximum than the fit's. The limits include it, and "
    "count the deviance from the fit's own. Refit with more starts=.",
)


def only_lower_limits(fits: Fits) -> np.ndarray:
    """Say which fits have no failure and only scales free, so that life has a lower limit alone."""
    layout, free = fits.system.layout, fits.constraints.lower < fits.constraints.upper
    scales = all(p.timed for p, is_free in zip(layout.parameters, free, strict=True) if is_free)
    one_each = len(set(layout.owner[free])) == free.sum()
    has_prior = fits.procedure.criterion.penalty is not None
    return np.asarray(fits.estimate.failures == 0) & (scales and one_each and not has_prior)


def depth_without_failures(tail: float | np.ndarray) -> np.ndarray:
    """Return √(-2 log ``tail``), the cut-off on √deviance for a sample without failures.

    At that deviance, the probability of seeing no failure is ``tail``.
    """
    return np.sqrt(-2 * np.log(tail))


def is_regular(fits: Fits) -> np.ndarray:
    """Say which fits can be taken to have a smooth likelihood with a single maximum.

    That holds in three cases. Every family has a unimodal likelihood, and there is one component or
    each is the known cause of many failures. Or the sample is large and all standard errors are
    small. Or there are no failures, and only scale parameters are estimated.
    """
    system, found, summary = fits.system, fits.estimate, fits.samples.summary
    masking_depends_on_cause = bool(system.masking and system.masking.may_depend_on_cause)
    unimodal = all(family.unimodal for family in system.groups)
    unimodal = unimodal and not (masking_depends_on_cause or system.copula)
    tied_down = unimodal & ((summary.pinned.min(-1) >= 20) | (system.m == 1))
    sharp = diagonal(found.cov_z).max(-1) < 0.25**2
    large = found.failures >= 50 * system.size
    converged = found.status == CONVERGED
    on_bound = (found.status == BOUNDARY) & ~found.dropped.any(-1) & (not has_ends(system))
    is_one_hill = converged & tied_down | (converged | on_bound) & sharp & large
    return np.asarray(is_one_hill) | only_lower_limits(fits)


def has_ends(system: System) -> bool:
    """Say whether some component has a location parameter, or a fraction that never fails."""
    return any(family.base or family.origin is not None for family in system.groups)


def profile_limits(
    fits: Fits, estimand: Estimand, roots: np.ndarray, which: np.ndarray | None = None
) -> Limits:
    """Return profile-likelihood limits, where the signed √deviance equals each of ``roots``.

    ``which``, (fits,), marks the fits to profile: by default, all that have a maximum.
    """
    found, shape = fits.estimate, (-1, len(roots), estimand.entries)
    which = np.asarray(found.status < NO_MAXIMUM) if which is None else which
    heights = np.full((len(fits), *shape[1:]), np.nan)
    cautions = {message: np.zeros(len(fits), bool) for message in _CAUTIONS}
    if not which.any():
        return Limits(heights, cautions)
    profile, depth = Profile.of(fits, estimand), np.abs(roots).max()
    with progress.bar("Profiling", "steps"):
        if len(regular := np.flatnonzero(which & is_regular(fits))):
            ends = profile.ends(roots, regular)
            reach = follow(profile, ends, np.asarray(found.z)[ends.fit], 0.0 * ends.fit)
            heights[regular] = reach.height.reshape(shape)
        # Search the whole region if the path from the estimate failed, or had no slope to follow.
        settled = ~np.isnan(heights) & ~(has_ends(fits.system) & np.isneginf(heights))
        doubtful = np.flatnonzero(which & ~settled.all((1, 2)) & ~only_lower_limits(fits))
        for first in range(0, len(doubtful), _AT_ONCE):
            chosen = doubtful[first : first + _AT_ONCE]
            heights[chosen], cautions[_UNSURE][chosen], region = extent(profile, roots, chosen)
            cautions[IN_PIECES][in_pieces(profile.surface, region.maxima, depth)] = True
            cautions[_UNBOUNDED][chosen] = profile.surface.has_spike[chosen]
            cautions[_HIGHER][region.maxima.owner[region.maxima.deviance < -1e-2]] = True
    cautions[_LOST] = which & np.isnan(heights).any((1, 2))
    signs = np.where(roots < 0, -1, 1)[:, None]
    return Limits(np.asarray(estimand.link.natural(signs * heights)), cautions)
