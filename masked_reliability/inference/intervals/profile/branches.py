"""Following one branch of a profile likelihood outward, from a point in the likelihood region.

A *branch* is a path of local minima of the deviance as a quantity g varies. A quadratic penalty (a
*spring*) pulls g towards a target c, and Newton's method moves c until √deviance equals the
critical value, or *depth*. g is on the scale of its link function. Its *height* is g for an upper
limit and -g for a lower one, so that every search maximises it. z holds the parameters in the
optimiser's coordinates.
"""

from typing import NamedTuple

import numpy as np

from masked_reliability.fitting.coordinates import wall_of
from masked_reliability.inference.estimands import Estimand, Linked, Parameters
from masked_reliability.inference.intervals.profile.surface import (
    SPIKE,
    STIFFNESS,
    Stretch,
    Surface,
)
from masked_reliability.numerics.lanes import repeat, take
from masked_reliability.numerics.linalg import norm

TOLERANCE = 1e-6  # On the square root of the deviance.
_MAX_STEPS = 80
_MAX_WAITS = 4


class Ends(NamedTuple):
    """The confidence limit that each search seeks: of which fit and quantity, and on which side."""

    fit: np.ndarray
    point: np.ndarray
    output: np.ndarray
    sign: np.ndarray  # -1 for a lower limit, and 1 for an upper
    depth: np.ndarray  # the square root of the deviance at the limit, such as 1.96


class Reach(NamedTuple):
    """How far each branch of a profile extends within the likelihood region."""

    height: np.ndarray  # sign · g at its end: infinite if it has none, and NaN if it was lost
    z: np.ndarray  # its farthest point in the region
    deviance: np.ndarray  # at that point


class _Pull(NamedTuple):
    ends: Ends
    origin: np.ndarray  # the height at the start
    scale: np.ndarray  # about one standard error of g


class _Progress(NamedTuple):
    """The state of each search in `follow`. Distances are outward, in units of `_Pull.scale`."""

    z: np.ndarray  # where the next search starts
    target: np.ndarray
    inside: np.ndarray  # the farthest target that gave a point in the region
    outside: np.ndarray  # the nearest that did not
    farthest: Reach
    limit: np.ndarray  # NaN until it is known
    waits: np.ndarray  # how many searches in a row have run out of steps
    steps: np.ndarray


def ends_of(estimand: Estimand, roots: np.ndarray, chosen: np.ndarray) -> Ends:
    """List the limits to find, by chosen fit, then normal quantile in ``roots``, then quantity."""
    fit, root, entry = (
        a.ravel() for a in np.meshgrid(chosen, roots, np.arange(estimand.entries), indexing="ij")
    )
    point, output = np.divmod(entry, estimand.outputs)
    return Ends(fit, point, output, np.where(root < 0, -1, 1), np.abs(root))


def heights(surface: Surface, estimand: Estimand, z: np.ndarray, ends: Ends) -> Linked:
    """Return each search's quantity g at z, negated for a lower limit, and its gradient in z."""
    values, slopes = estimand.linearised(take(surface.coordinates, ends.fit), z, ends.point)
    own = np.arange(len(z)), ends.output
    return Linked(ends.sign * values[own], ends.sign[:, None] * slopes[own])


def stretch(
    surface: Surface,
    estimand: Estimand,
    z: np.ndarray,
    ends: Ends,
    target: np.ndarray,
    scale: np.ndarray,
) -> Stretch:
    """Return (±g - target) / scale for each search's quantity g, with gradient and Hessian in z.

    Differences of the gradient will do for the Hessian, which only steers the search.
    """
    lanes, p = z.shape
    moves = 1e-6 * np.eye(p + 1, p, -1)[: 1 if isinstance(estimand, Parameters) else None]
    each = take(ends, np.repeat(np.arange(lanes), len(moves)))
    height, slope = heights(surface, estimand, (z[:, None] + moves).reshape(-1, p), each)
    slope = slope.reshape(lanes, -1, p) / scale[:, None, None]
    bend = np.nan_to_num(slope[:, 1:] - slope[:, :1], posinf=0, neginf=0) / 1e-6
    length = (height[:: len(moves)] - target) / scale
    return Stretch(length, slope[:, 0], (bend + bend.mT) / 2 if bend.size else 0.0)


def scale_of(surface: Surface, slope: np.ndarray, fit: np.ndarray) -> np.ndarray:
    """Return the delta-method standard error of a quantity whose gradient in z is ``slope``.

    Where that is undefined or implausible, the norm of the gradient takes its place.
    """
    step, covariance = norm(slope), surface.fits.estimate.cov_z[fit]
    se = np.sqrt(np.einsum("ni,nij,nj->n", slope, covariance, slope))
    return np.where((se > 1e-3 * step / np.sqrt(surface.size[fit])) & (se < step), se, step)


def follow(
    surface: Surface, estimand: Estimand, ends: Ends, z: np.ndarray, deviance: np.ndarray
) -> Reach:
    """Follow the profile of each quantity outward from z to its confidence limit in ``ends``.

    z, (searches, p), must lie in the likelihood region, and ``deviance`` is the deviance there.
    """

    def spring(z: np.ndarray, inputs: tuple[_Pull, np.ndarray]) -> Stretch:
        pull, target = inputs
        return stretch(
            surface, estimand, z, pull.ends, pull.origin + pull.scale * target, pull.scale
        )

    def step(now: _Progress, pull: _Pull) -> _Progress:
        ends, origin, scale = pull
        landing = surface.minimise(now.z, ends.fit, spring, (pull, now.target))
        # A search that runs up a spike of unbounded likelihood has left the region.
        on_spike = landing.on_spike
        z, deviance = landing.z, np.where(on_spike, np.inf, landing.deviance)
        waiting = landing.unfinished & ~on_spike & (now.waits < _MAX_WAITS)
        height, slope = heights(surface, estimand, z, ends)
        reached, depth = (height - origin) / scale, np.sqrt(np.maximum(deviance, 0))
        within = depth < ends.depth
        inside = np.where(within, now.target, now.inside)
        outside = np.where(within | waiting, now.outside, now.target)

        force = STIFFNESS * (now.target - reached)  # Half the slope of the profile deviance.
        move = (ends.depth - depth) * depth / force
        guess = now.target + move * (1 + (force / depth) ** 2 / STIFFNESS)
        most = np.minimum(outside, np.where(np.abs(force) < 1e-4, 30, 3) * inside + 2)
        fallback = np.where(np.isinf(outside), most, (inside + outside) / 2)

        crossed = (np.abs(ends.depth - depth) < TOLERANCE) & ~landing.unfinished
        better = crossed | within & (height > now.farthest.height)
        farthest = Reach(
            np.where(better, height, now.farthest.height),
            np.where(better[:, None], z, now.farthest.z),
            np.where(better, deviance, now.farthest.deviance),
        )
        # A quantity so far short of its target is held by a bound, or by floating-point range.
        held = within & ~waiting & (now.target - reached > 50) & (reached < 2 * now.target / 3)
        # The likelihood may also fall off a cliff, as where a location meets the first failure.
        cliff = outside - inside < np.where(on_spike, 3e-2, 1e-8) * (1 + inside)
        limit = np.where(held | cliff, farthest.height, np.nan)
        limit = np.where(crossed, height + scale * np.nan_to_num(move), limit)
        endless = held & _still_rising(surface, z, slope, scale) | (reached > 1e12)
        if isinstance(estimand, Parameters):  # A lognormal's mu has no wall, and drags sigma along.
            endless |= (np.abs(z) > 1e4).any(1) & (height - origin > 8 * norm(slope))
        endless |= _turns_infinite(surface, estimand, ends, z, slope)
        # A limit that would move with the overflow bound on z is not set by the data, so it is
        # open. An example is the shape of a component whose scale can grow until it never fails.
        walled = landing.wall_cost * scale > 0.6 * force * norm(slope)
        walled &= (crossed | within) & (landing.wall_cost > 0.05)
        # A branch that ends where the likelihood is unbounded never crosses the critical value.
        climbing = cliff & (farthest.deviance < -SPIKE)
        target = np.where((guess > inside) & (guess < most), guess, fallback)
        return _Progress(
            z=np.where(((depth < ends.depth + 0.5) | waiting)[:, None], z, farthest.z),
            target=np.where(waiting & ~within, now.target, target),
            inside=inside,
            outside=outside,
            farthest=farthest,
            limit=np.where(within & endless | walled | climbing, np.inf, limit),
            waits=(now.waits + 1) * waiting,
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
        waits=zero,
        steps=np.where(np.isnan(origin), _MAX_STEPS, 0),
    )
    end = repeat(step, going, start, _Pull(ends, origin, scale))
    return end.farthest._replace(height=end.limit)


def _still_rising(
    surface: Surface, z: np.ndarray, slope: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """Say which quantities would go further but for the bound on z that prevents overflow."""
    at_wall = np.abs(z) >= wall_of(surface.system, z)
    return (at_wall & (np.sign(z) * slope > 1e-4 * scale[:, None])).any(1)


def _turns_infinite(
    surface: Surface, estimand: Estimand, ends: Ends, z: np.ndarray, slope: np.ndarray
) -> np.ndarray:
    """Say which quantities are infinite just beyond z, as a mean life is if a tail is too heavy."""
    box = surface.coordinates.lower[ends.fit], surface.coordinates.upper[ends.fit]
    beyond = np.clip(z + 1e-5 * np.nan_to_num(slope / norm(slope)[:, None]), *box)
    return heights(surface, estimand, beyond, ends).values == np.inf
