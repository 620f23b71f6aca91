"""The profile log-likelihood of one parameter, as a curve."""

import numpy as np
import pandas as pd

from masked_reliability.data.validation import whole_number
from masked_reliability.fitting.estimate import FIXED
from masked_reliability.fitting.fits import Fits
from masked_reliability.fitting.verdicts import NO_MAXIMUM
from masked_reliability.inference.estimands import Parameters
from masked_reliability.inference.intervals.profile.branches import Ends, Profile, follow
from masked_reliability.inference.intervals.profile.limits import (
    IN_PIECES,
    is_regular,
    profile_limits,
)
from masked_reliability.inference.intervals.profile.region import Region, extent
from masked_reliability.inference.intervals.profile.surface import STIFFNESS
from masked_reliability.inference.intervals.records import critical_value
from masked_reliability.inference.intervals.request import warn_of
from masked_reliability.numerics.lanes import take
from masked_reliability.numerics.linalg import norm
from masked_reliability.runtime.compiler import on_host
from masked_reliability.wording import unknown

_OTHER_STARTS = 8
_RESPACINGS = 2
_OPEN_SPAN = 6.0  # How far an open side is drawn, in unit steps of the search: a factor of 400.


def profile_curve(fits: Fits, name: str, level: float, points: int, side: str) -> pd.DataFrame:
    """Return points on a parameter's profile log-likelihood, out to its limits at ``level``."""
    system, found = fits.system, take(fits.estimate, 0)
    names = [parameter.name for parameter in system.layout.parameters]
    if name not in names:
        raise ValueError(unknown("parameter", name, names))
    if fits.procedure.criterion.penalty:
        raise ValueError(
            "A fit with a prior has no profile likelihood. Use fit.draws, or mr.plots.posterior."
        )
    i, has_maximum = names.index(name), found.status < NO_MAXIMUM
    if not (fits.procedure.criterion.is_likelihood and has_maximum) or found.roles[i] == FIXED:
        raise ValueError(
            f"{name} has no profile: that needs a free parameter and a likelihood maximum."
        )
    signs = {"lower": [-1], "upper": [1]}.get(side, [-1, 1])
    steps = (whole_number("points", points) - (side != "both")) // len(signs)
    roots = np.outer(signs, np.linspace(0, critical_value(level, side), steps + 1)[1:]).ravel()
    with on_host():
        profile = Profile.of(fits, Parameters(system))
        trace = _one_hill if is_regular(fits)[0] or not steps else _whole_region
        linked, deviance = trace(profile, i, roots)
        values = profile.estimand.link.natural(np.tile(linked[:, None], len(names)))[:, i]
    logliks = found.loglik - np.append(deviance, 0) / 2
    curve = pd.DataFrame({"value": np.append(values, found.theta[i]), "loglik": logliks})
    return curve.sort_values("value").drop_duplicates("value", ignore_index=True)


def _one_hill(profile: Profile, i: int, roots: np.ndarray) -> np.ndarray:
    """Return values of parameter i, on its link scale, and the profile deviance at each.

    The likelihood must have a single maximum. The values are those at which the signed square root
    of the deviance equals each of ``roots``.
    """
    zero = np.zeros(len(roots), int)
    ends = Ends(zero, zero, zero + i, np.sign(roots), np.abs(roots))
    reach = follow(profile, ends, np.asarray(profile.surface.fits.estimate.z)[zero], 0.0 * zero)
    # Beyond a bound or an open end, the profile has no point at that depth.
    reached = np.isfinite(reach.height) & np.isclose(reach.deviance, roots**2, 1e-4)
    return np.array([ends.sign * reach.height, roots**2])[:, reached]


def _whole_region(profile: Profile, i: int, roots: np.ndarray) -> np.ndarray:
    """Return values of parameter i, on its link scale, and the least deviance found at each.

    The likelihood may have several maxima. The values span the confidence interval, with one below
    the estimate for each negative normal quantile in ``roots``, and one above for each positive.
    """
    both = np.abs(roots).max() * np.array([-1, 1])
    cautions = profile_limits(profile.surface.fits, profile.estimand, both).cautions
    warn_of({message: which for message, which in cautions.items() if message != IN_PIECES})
    (limits,), _, region = extent(profile, both, np.array([0]))
    sides = [
        _one_side(profile, region, i, sign, limit, count)
        for sign, limit in zip((-1, 1), limits[:, i], strict=True)
        if (count := int((sign * roots > 0).sum()))
    ]
    return np.hstack(sides)


def _one_side(
    profile: Profile, region: Region, i: int, sign: int, limit: float, count: int
) -> np.ndarray:
    """Return values of parameter i and their deviances, (2, count), from its estimate to a limit.

    At each value the deviance is minimised from every known point of the likelihood region, so the
    curve can pass between local maxima. The values are on the link scale, as is ``limit``, which is
    the confidence limit times ``sign``: -1 for a lower limit and 1 for an upper.
    """
    known = region.points.z
    starts = np.vstack([known, *region.starts[~profile.surface.has_spike, :_OTHER_STARTS]])
    zero = np.zeros(count * len(starts), int)
    ends = Ends(zero, zero, zero + i, zero + sign, zero + np.nan)
    at_known = profile.heights(known, take(ends, slice(len(known))))
    origin, step = at_known.values[0], norm(at_known.slopes).max()
    span = _OPEN_SPAN * step if limit == np.inf else limit - origin
    if not span > 1e-6 * step:  # The estimate is on a bound.
        return np.empty((2, 0))

    def least_deviance(target: np.ndarray) -> np.ndarray:
        target, scale = np.repeat(target, len(starts)), zero + min(step, span) / 20
        found, (height, _) = profile.pulled(np.tile(starts, (count, 1)), ends, target, scale)
        energy = found.deviance + STIFFNESS * ((height - target) / scale) ** 2
        energy = np.where(found.on_spike | np.isnan(energy), np.inf, energy)
        best = energy.reshape(count, -1).argmin(1) + len(starts) * np.arange(count)
        return np.array([height, found.deviance])[:, best[np.isfinite(energy[best])]]

    # Most of a long span may be level, so the values are moved to where the deviance changes.
    fractions = np.arange(1, count + 1) / count
    curve = least_deviance(origin + span * fractions)
    for _ in range(_RESPACINGS):
        height, deviance = np.hstack([[[origin], [0]], curve[:, curve[0].argsort()]])
        changes = np.abs(np.diff(np.sqrt(np.clip(deviance, 0, 16)))) + np.diff(height) / span
        length = np.append(0, np.cumsum(changes))
        curve = least_deviance(np.interp(fractions * length[-1], length, height))
    if limit < np.inf:  # Then the last point is known exactly.
        farthest = at_known.values.argmax()
        end = [at_known.values[farthest], region.points.deviance[farthest]]
        curve = np.column_stack([curve[:, :-1], end])
    return curve * [[sign], [1]]
