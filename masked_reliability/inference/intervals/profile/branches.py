"""Following one branch of a profile outward, from a point inside the likelihood region.

A spring pulls the quantity g towards a target c, and Newton's method moves c until the root of
the deviance is the one wanted.
"""

from typing import NamedTuple

import numpy as np

from masked_reliability.fitting.coordinates import wall_of
from masked_reliability.inference.estimands import Estimand, Linked
from masked_reliability.inference.intervals.profile.surface import STIFFNESS, Stretch, Surface
from masked_reliability.numerics.lanes import repeat, take
from masked_reliability.numerics.linalg import norm

TOLERANCE = 1e-6  # On the root of the deviance.
_MAX_STEPS = 80


class Ends(NamedTuple):
    """Which confidence limit each lane seeks."""

    fit: np.ndarray
    point: np.ndarray
    output: np.ndarray
    sign: np.ndarray  # -1 for a lower limit, and 1 for an upper
    depth: np.ndarray  # the root of the deviance at the edge of the region


class Reach(NamedTuple):
    """How far a branch goes."""

    height: np.ndarray  # sign · g at its end: infinite if it has none, and NaN if it was lost
    z: np.ndarray  # its farthest point in the region
    deviance: np.ndarray  # at that point


class _Pull(NamedTuple):
    ends: Ends
    origin: np.ndarray  # the height at the start
    scale: np.ndarray  # about one standard error of g


class _Progress(NamedTuple):
    """Distances are outward from the start, in units of `_Pull.scale`."""

    z: np.ndarray  # where the next search starts
    target: np.ndarray
    inside: np.ndarray  # the farthest target that gave a point in the region
    outside: np.ndarray  # the nearest that did not
    farthest: Reach
    limit: np.ndarray  # NaN until it is known
    steps: np.ndarray


def ends_of(estimand: Estimand, roots: np.ndarray, chosen: np.ndarray) -> Ends:
    """Return a lane for each chosen fit, signed root and entry, in that order."""
    fit, root, entry = (
        a.ravel() for a in np.meshgrid(chosen, roots, np.arange(estimand.entries), indexing="ij")
    )
    return Ends(fit, *np.divmod(entry, estimand.outputs), np.where(root < 0, -1, 1), np.abs(root))


def heights(surface: Surface, estimand: Estimand, z: np.ndarray, ends: Ends) -> Linked:
    """Return sign · g at each lane's z, which is greater further out, and its gradient."""
    values, slopes = estimand.linearised(take(surface.coordinates, ends.fit), z, ends.point)
    own = np.arange(len(z)), ends.output
    return Linked(ends.sign * values[own], ends.sign[:, None] * slopes[own])


def scale_of(surface: Surface, slope: np.ndarray, fit: np.ndarray) -> np.ndarray:
    """Return the standard error of g, or its change over a unit step where that means nothing."""
    step, covariance = norm(slope), surface.fits.estimate.cov_z[fit]
    se = np.sqrt(np.einsum("ni,nij,nj->n", slope, covariance, slope))
    return np.where((se > 1e-3 * step / np.sqrt(surface.size[fit])) & (se < step), se, step)


def follow(
    surface: Surface, estimand: Estimand, ends: Ends, z: np.ndarray, deviance: np.ndarray
) -> Reach:
    """Follow each lane's branch from the point z, which has this deviance, to its end."""

    def bend_of_g(z: np.ndarray, ends: Ends) -> np.ndarray:
        """Differences of the gradient will do, since the Hessian only steers the search."""
        moves = 1e-6 * np.eye(z.shape[1] + 1, z.shape[1])
        each = take(ends, np.repeat(np.arange(len(z)), len(moves)))
        slopes = heights(
            surface, estimand, (z[:, None] + moves).reshape(-1, z.shape[1]), each
        ).slopes
        slopes = slopes.reshape(len(z), len(moves), -1)
        bend = np.nan_to_num(slopes[:, :-1] - slopes[:, -1:], posinf=0, neginf=0) / 1e-6
        return (bend + bend.mT) / 2

    def spring(z: np.ndarray, inputs: tuple[_Pull, np.ndarray, np.ndarray]) -> Stretch:
        (ends, origin, scale), target, bend = inputs
        height, slope = heights(surface, estimand, z, ends)
        return Stretch(
            (height - origin) / scale - target, slope / scale[:, None], bend / scale[:, None, None]
        )

    def step(now: _Progress, pull: _Pull) -> _Progress:
        ends, origin, scale = pull
        inputs = pull, now.target, bend_of_g(now.z, ends)
        z, deviance, stationary = surface.minimise(now.z, ends.fit, spring, inputs)
        height, slope = heights(surface, estimand, z, ends)
        reached, depth = (height - origin) / scale, np.sqrt(np.maximum(deviance, 0))
        within = depth < ends.depth
        inside = np.where(within, now.target, now.inside)
        outside = np.where(within, now.outside, now.target)

        force = STIFFNESS * (now.target - reached)  # Half the slope of the profile deviance.
        move = (ends.depth - depth) * depth / force
        guess = now.target + move * (1 + (force / depth) ** 2 / STIFFNESS)
        most = np.minimum(outside, 3 * inside + 2)
        fallback = np.where(np.isinf(outside), most, (inside + outside) / 2)

        crossed = (np.abs(ends.depth - depth) < TOLERANCE) & stationary
        better = crossed | within & (height > now.farthest.height)
        farthest = Reach(
            np.where(better, height, now.farthest.height),
            np.where(better[:, None], z, now.farthest.z),
            np.where(better, deviance, now.farthest.deviance),
        )
        # A spring this stretched is held by a bound, or by the end of the number line.
        held = within & (now.target - reached > 50) & (reached < 2 * now.target / 3)
        # The likelihood may also fall off a cliff, as where a location meets the first failure.
        cliff = outside - inside < 1e-8 * (1 + inside)
        limit = np.where(held | cliff, farthest.height, np.nan)
        limit = np.where(crossed, height + scale * np.nan_to_num(move), limit)
        endless = held & _still_rising(surface, z, slope, scale) | (reached > 1e12)
        endless |= _turns_infinite(surface, estimand, ends, z, slope)
        return _Progress(
            z=np.where((depth < ends.depth + 0.5)[:, None], z, farthest.z),
            target=np.where((guess > inside) & (guess < most), guess, fallback),
            inside=inside,
            outside=outside,
            farthest=farthest,
            limit=np.where(within & endless, np.inf, limit),
            steps=now.steps + 1,
        )

    def going(now: _Progress, _: _Pull) -> np.ndarray:
        return np.isnan(now.limit) & (now.steps < _MAX_STEPS)

    origin, slope = heights(surface, estimand, surface.off_ends(z, ends.fit), ends)
    scale, zero = scale_of(surface, slope, ends.fit), np.zeros(len(z))
    constant = ~(scale > 0) | (ends.depth == 0) | np.isinf(origin)
    start = _Progress(
        z=z,
        target=np.maximum(ends.depth - np.sqrt(np.maximum(deviance, 0)), 0.1),
        inside=zero,
        outside=zero + np.inf,
        farthest=Reach(origin, z, deviance),
        limit=np.where(constant, origin, np.nan),
        steps=np.where(np.isnan(origin), _MAX_STEPS, 0),
    )
    end = repeat(step, going, start, _Pull(ends, origin, scale))
    return end.farthest._replace(height=end.limit)


def _still_rising(
    surface: Surface, z: np.ndarray, slope: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """Say whether g is held back only by the wall at which a search stops to avoid overflow."""
    at_wall = np.abs(z) >= wall_of(surface.system, z)
    return (at_wall & (np.sign(z) * slope > 1e-4 * scale[:, None])).any(1)


def _turns_infinite(
    surface: Surface, estimand: Estimand, ends: Ends, z: np.ndarray, slope: np.ndarray
) -> np.ndarray:
    """Say whether g is infinite just beyond z, as the mean life is once a tail is too heavy."""
    box = surface.coordinates.lower[ends.fit], surface.coordinates.upper[ends.fit]
    beyond = np.clip(z + 1e-5 * np.nan_to_num(slope / norm(slope)[:, None]), *box)
    return heights(surface, estimand, beyond, ends).values == np.inf
