"""Following one branch of a profile likelihood outward, from a point in the likelihood region.

A *branch* is a path of local minima of the deviance as a quantity g varies. A quadratic penalty
pulls g towards a target c, and Newton's method moves c until √deviance equals the critical value,
or *depth*. g is on the scale of its link function. Its *height* is g for an upper limit and -g for
a lower one, so that every search maximises it. z is theta in the optimiser's coordinates.
"""

from typing import NamedTuple

import numpy as np

from masked_reliability.fitting.coordinates import wall_of
from masked_reliability.fitting.fits import Fits
from masked_reliability.inference.estimands import Estimand, Linked, Parameters
from masked_reliability.inference.intervals.profile.surface import (
    SPIKE,
    STIFFNESS,
    Minimum,
    Residual,
    Surface,
)
from masked_reliability.numerics.lanes import choose, repeat, take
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
    """How far each search took a quantity g while the deviance stayed below the cut-off."""

    height: np.ndarray  # sign · g at its end: infinite if it has none, and NaN if it was lost
    z: np.ndarray  # its farthest point in the region
    deviance: np.ndarray  # at that point


class _Progress(NamedTuple):
    """The state of each search for a profile limit on a quantity g.

    A *target* is a trial value of g, as a distance outward in standard errors.
    """

    z: np.ndarray  # where the next search starts
    target: np.ndarray
    inside: np.ndarray  # the farthest target that gave a point in the region
    outside: np.ndarray  # the nearest that did not
    farthest: Reach
    limit: np.ndarray  # NaN until it is known
    waits: np.ndarray  # how many searches in a row have run out of steps
    steps: np.ndarray


class Profile(NamedTuple):
    """The profile likelihood of some quantities, such as survival at given ages, in many fits."""

    surface: Surface
    estimand: Estimand

    @classmethod
    def of(cls, fits: Fits, estimand: Estimand) -> "Profile":
        """Return the profile of an estimand, reusing the fits' cached deviance function."""
        return cls(fits.kept("surface", lambda: Surface(fits)), estimand)

    def ends(self, roots: np.ndarray, chosen: np.ndarray) -> Ends:
        """List one search for each confidence limit: by fit, then normal quantile, then quantity.

        ``chosen`` holds the fits' positions in the batch, and ``roots`` the quantiles.
        """
        grids = np.meshgrid(chosen, roots, np.arange(self.estimand.entries), indexing="ij")
        fit, root, entry = map(np.ravel, grids)
        point, output = np.divmod(entry, self.estimand.outputs)
        return Ends(fit, point, output, np.where(root < 0, -1, 1), np.abs(root))

    def heights(self, z: np.ndarray, ends: Ends) -> Linked:
        """Return each search's *height* and its gradient at the optimiser's coordinates z.

        The height is the quantity on its link scale, negated if a lower limit is sought.
        """
        box, own = take(self.surface.coordinates, ends.fit), (np.arange(len(z)), ends.output)
        values, slopes = self.estimand.linearised(box, z, ends.point)
        return Linked(ends.sign * values[own], ends.sign[:, None] * slopes[own])

    def standard_error(self, slope: np.ndarray, fit: np.ndarray) -> np.ndarray:
        """Return the delta-method standard error of a quantity whose gradient in z is ``slope``.

        Where that is undefined or implausible, the norm of the gradient takes its place.
        """
        step, covariance = norm(slope), self.surface.fits.estimate.cov_z[fit]
        se = np.sqrt(np.einsum("ni,nij,nj->n", slope, covariance, slope))
        least = 1e-3 * step / np.sqrt(self.surface.size[fit])
        return np.where((least < se) & (se < step), se, step)

    def pulled(
        self,
        z: np.ndarray,
        ends: Ends,
        target: np.ndarray,
        scale: np.ndarray,
        may_pass: bool = False,
    ) -> tuple[Minimum, Linked]:
        """Minimise the deviance from z, with a penalty that pulls each quantity to ``target``.

        It is a multiple of ((g - target) / scale)², with g negated for a lower limit, and is waived
        beyond the target if ``may_pass``. Return the minima, and g with its gradient there.
        """
        # Differences of the gradient will do for the Hessian, which only steers the search.
        p = z.shape[1]
        moves = 1e-6 * np.eye(p + 1, p, -1)[: 1 if isinstance(self.estimand, Parameters) else None]

        def residual(z: np.ndarray, search: np.ndarray) -> Residual:
            each = take(ends, np.repeat(search, len(moves)))
            height, slope = self.heights((z[:, None] + moves).reshape(-1, p), each)
            slope = slope.reshape(len(z), -1, p) / scale[search, None, None]
            bend = np.nan_to_num(slope[:, 1:] - slope[:, :1], posinf=0, neginf=0) / 1e-6
            gap = (height[:: len(moves)] - target[search]) / scale[search]
            free = may_pass & (gap >= 0)
            gap, slope = np.where(free, 0, gap), np.where(free[:, None], 0, slope[:, 0])
            return Residual(gap, slope, (bend + bend.mT) / 2 if bend.size else 0.0)

        found = self.surface.minimise(z, ends.fit, residual)
        return found, self.heights(found.z, ends)


def follow(profile: Profile, ends: Ends, z: np.ndarray, deviance: np.ndarray) -> Reach:
    """Follow the profile of each quantity outward from z to its confidence limit in ``ends``.

    z, (searches, p), must lie in the likelihood region, and ``deviance`` is the deviance there.
    """

    def step(now: _Progress, ends: Ends, origin: np.ndarray, scale: np.ndarray) -> _Progress:
        found, (height, slope) = profile.pulled(now.z, ends, origin + scale * now.target, scale)
        # A search that runs up a spike of unbounded likelihood has left the region.
        z, deviance = found.z, np.where(found.on_spike, np.inf, found.deviance)
        waiting = found.unfinished & ~found.on_spike & (now.waits < _MAX_WAITS)
        reached, depth = (height - origin) / scale, np.sqrt(np.maximum(deviance, 0))
        within = depth < ends.depth
        inside = np.where(within, now.target, now.inside)
        outside = np.where(within | waiting, now.outside, now.target)

        force = STIFFNESS * (now.target - reached)  # Half the slope of the profile deviance.
        move = (ends.depth - depth) * depth / force
        guess = now.target + move * (1 + (force / depth) ** 2 / STIFFNESS)
        most = np.minimum(outside, np.where(np.abs(force) < 1e-4, 30, 3) * inside + 2)
        fallback = np.where(np.isinf(outside), most, (inside + outside) / 2)

        crossed = (np.abs(ends.depth - depth) < TOLERANCE) & ~found.unfinished
        better = crossed | within & (height > now.farthest.height)
        farthest = choose(better, Reach(height, z, deviance), now.farthest)
        # A quantity so far short of its target is held by a bound, or by floating-point range.
        held = within & ~waiting & (now.target - reached > 50) & (reached < 2 * now.target / 3)
        # The likelihood may also fall off a cliff, as where a location meets the first failure.
        cliff = outside - inside < np.where(found.on_spike, 3e-2, 1e-8) * (1 + inside)
        limit = np.where(held | cliff, farthest.height, np.nan)
        limit = np.where(crossed, height + scale * np.nan_to_num(move), limit)
        endless = (reached > 1e12) | _turns_infinite(profile, ends, z, slope)
        # The limit is open if only the bound on z that prevents overflow holds the quantity back.
        at_wall = np.abs(z) >= wall_of(profile.surface.system, z)
        endless |= held & (at_wall & (np.sign(z) * slope > 1e-4 * scale[:, None])).any(1)
        if isinstance(profile.estimand, Parameters):  # A lognormal's mu has no such bound.
            endless |= (np.abs(z) > 1e4).any(1) & (height - origin > 8 * norm(slope))
        # A limit that would move with the overflow bound on z is not set by the data, so it is
        # open. An example is the shape of a component whose scale can grow until it never fails.
        walled = found.wall_cost * scale > 0.6 * force * norm(slope)
        walled &= (crossed | within) & (found.wall_cost > 0.05)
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

    def going(now: _Progress, *_: object) -> np.ndarray:
        return np.isnan(now.limit) & (now.steps < _MAX_STEPS)

    origin, slope = profile.heights(profile.surface.off_ends(z, ends.fit), ends)
    scale, zero = profile.standard_error(slope, ends.fit), np.zeros(len(z))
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
    end = repeat(step, going, start, ends, origin, scale)
    return end.farthest._replace(height=end.limit)


def _turns_infinite(profile: Profile, ends: Ends, z: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Say which quantities become infinite one small step from z along their gradient ``slope``."""
    box = take(profile.surface.coordinates, ends.fit)
    beyond = np.clip(z + 1e-5 * np.nan_to_num(slope / norm(slope)[:, None]), box.lower, box.upper)
    return profile.heights(beyond, ends).values == np.inf
