"""The profile log-likelihood of one parameter, as a curve."""

import numpy as np
import pandas as pd

from masked_reliability.data.validation import whole_number
from masked_reliability.fitting.estimate import FIXED
from masked_reliability.fitting.fits import Fits
from masked_reliability.fitting.verdicts import NO_MAXIMUM
from masked_reliability.inference.estimands import Parameters
from masked_reliability.inference.intervals.default import warn_of
from masked_reliability.inference.intervals.profile.branches import (
    Ends,
    follow,
    heights,
    scale_of,
    stretch,
)
from masked_reliability.inference.intervals.profile.limits import (
    IN_PIECES,
    is_regular,
    profile_limits,
)
from masked_reliability.inference.intervals.profile.region import extent
from masked_reliability.inference.intervals.profile.surface import STIFFNESS, Surface
from masked_reliability.inference.intervals.records import critical_value
from masked_reliability.numerics.lanes import take
from masked_reliability.numerics.linalg import norm
from masked_reliability.runtime.compiler import on_host
from masked_reliability.wording import unknown

_OTHER_STARTS = 16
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
    i = names.index(name)
    if (
        not fits.procedure.criterion.is_likelihood
        or found.status >= NO_MAXIMUM
        or found.roles[i] == FIXED
    ):
        raise ValueError(
            f"{name} has no profile: that needs a free parameter and a likelihood maximum."
        )
    signs = {"lower": [-1], "upper": [1]}.get(side, [-1, 1])
    steps = (whole_number("points", points) - (side != "both")) // len(signs)
    roots = np.outer(signs, np.linspace(0, critical_value(level, side), steps + 1)[1:]).ravel()
    with on_host():
        trace = _one_hill if is_regular(fits)[0] else _whole_region
        linked, deviance = trace(fits, i, roots)
        values = Parameters(system).link.natural(np.tile(linked[:, None], len(names)))[:, i]
    curve = pd.DataFrame(
        {
            "value": np.append(values, found.theta[i]),
            "loglik": found.loglik - np.append(deviance, 0) / 2,
        }
    )
    return curve.sort_values("value").drop_duplicates("value", ignore_index=True)


def _one_hill(fits: Fits, i: int, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the linked values of parameter i at which the deviance is each root squared."""
    zero = np.zeros(len(roots), int)
    ends = Ends(zero, zero, zero + i, np.sign(roots), np.abs(roots))
    reach = follow(
        Surface.of(fits), Parameters(fits.system), ends, fits.estimate.z[zero], 0.0 * zero
    )
    # Beyond a bound or an open end, the profile has no point at that depth.
    reached = np.isfinite(reach.height) & np.isclose(reach.deviance, roots**2, 1e-4)
    return (ends.sign * reach.height)[reached], roots[reached] ** 2


def _whole_region(fits: Fits, i: int, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return linked values of parameter i that span its limits, and the least deviance at each.

    There is a value for each root, on that root's side of the estimate. Each is searched from
    every point that is known to lie in the region, so the curve passes from branch to branch.
    """
    surface, estimand, only = Surface.of(fits), Parameters(fits.system), np.array([0])
    depth, signs = np.abs(roots).max(), np.sign(roots)
    cautions = profile_limits(fits, estimand, np.array([-depth, depth])).cautions
    warn_of({message: which for message, which in cautions.items() if message != IN_PIECES})
    limits, _, region = extent(surface, estimand, np.array([-depth, depth]), only)
    limit = limits.reshape(2, -1)[(signs > 0).astype(int), i]
    starts = np.vstack([region.points.z[0], *region.starts[~surface.has_spike, :_OTHER_STARTS]])

    zero = np.zeros(len(roots), int)
    ends = Ends(zero, zero, zero + i, signs, np.abs(roots))
    origin, slope = heights(surface, estimand, surface.off_ends(fits.estimate.z[zero], zero), ends)
    scale = scale_of(surface, slope, zero)
    # The steps are even near the estimate and then grow, since a limit may be very far off.
    span = np.where(np.isinf(limit), _OPEN_SPAN * norm(slope), limit - origin)
    distance = scale * np.sinh(np.arcsinh(span / scale) * ends.depth / depth)

    lane = np.repeat(np.arange(len(roots)), len(starts))
    pull = take((ends, origin + distance, np.minimum(scale, span / 4) / 3), lane)
    landing = surface.minimise(
        np.tile(starts, (len(roots), 1)),
        zero[lane],
        lambda z, pull: stretch(surface, estimand, z, *pull),
        pull,
    )
    height = heights(surface, estimand, landing.z, pull[0]).values
    energy = landing.deviance + STIFFNESS * ((height - pull[1]) / pull[2]) ** 2
    energy = np.where(landing.on_spike | np.isnan(energy), np.inf, energy).reshape(len(roots), -1)
    best = energy.argmin(1) + len(starts) * np.arange(len(roots))
    linked, deviance = signs * height[best], landing.deviance[best]

    # A finite limit is the last point on its side, and is known exactly.
    known = estimand.linearised(
        take(surface.coordinates, 0 * np.arange(len(region.points.z[0]))), region.points.z[0], zero
    ).values[:, i]
    last, farthest = (ends.depth == depth) & np.isfinite(limit), np.outer(signs, known).argmax(1)
    linked = np.where(last, known[farthest], linked)
    deviance = np.where(last, region.points.deviance[0, farthest], deviance)
    kept = (span > 1e-6 * scale) & (last | np.isfinite(energy.min(1)))
    return linked[kept], deviance[kept]
