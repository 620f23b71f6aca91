"""The search of the whole likelihood region, for likelihoods that may have several maxima.

A profile limit is the least or the greatest value of a quantity over all parameters whose deviance
is below the chi-squared critical value. With few failures or heavy masking that region has several
branches, or falls into pieces. So each limit (an *end*) is checked by searches from other starts,
which a penalty pulls to just beyond it, and any that finishes inside the region is followed outward
in turn. `branches` defines *height* and *depth*.
"""

from typing import NamedTuple

import numpy as np

from masked_reliability.inference.estimands import Parameters, Units
from masked_reliability.inference.intervals.profile.branches import TOLERANCE, Profile, follow
from masked_reliability.inference.intervals.profile.starts import starts_in_region
from masked_reliability.inference.intervals.profile.surface import STIFFNESS, Residual, Surface
from masked_reliability.numerics.lanes import take
from masked_reliability.numerics.linalg import norm

_CHECKS = 24  # Searches that check one end in one round, unless there are very many ends.
_MOST_CHECKS = 1024  # In one round, over all the ends of one fit.
_MOST_POOLED = 64  # Ends of one round and one fit at which every quantity is then evaluated.
_ROUNDS = 6
_BEYOND = np.array([0, 0.08, 1, 0, 0.08, 2.5])  # How far past its end a check aims, in steps of z.


class Points(NamedTuple):
    """Parameter vectors z with their deviances, sorted by ``owner``: a fit, or a limit sought."""

    owner: np.ndarray  # (points,)
    z: np.ndarray  # (points, p)
    deviance: np.ndarray  # (points,)

    def joined(self, other: "Points") -> "Points":
        """Merge two sets of points, sorted by owner, with this set's first for each owner."""
        both = Points(*map(np.concatenate, zip(self, other, strict=True)))
        return take(both, np.argsort(both.owner, stable=True))


class Region(NamedTuple):
    """The known points of each fit's likelihood region, where the deviance is below a cut-off."""

    chosen: np.ndarray  # (fits,) their positions in the batch, in ascending order
    starts: np.ndarray  # (fits, starts, p) scattered points from which to search
    maxima: Points  # the local maxima in the region, each fit's own first
    points: Points  # all the points that are known to lie in it, likewise


class Extent(NamedTuple):
    """The extreme values of some quantities over each likelihood region: their profile limits."""

    height: np.ndarray  # (fits, roots, quantities) on the link scale, with lower limits negated
    unsure: np.ndarray  # (fits,) whether the checks were still finding more when they stopped
    region: Region


def extent(profile: Profile, roots: np.ndarray, chosen: np.ndarray) -> Extent:
    """Return profile limits as the extremes of each quantity over the whole likelihood region.

    ``roots`` are the limits' standard normal quantiles, and ``chosen`` the fits' positions. The
    parameters' limits are found first and cached, since the points at which they are reached are
    good starts for any other quantity.
    """
    surface, both = profile.surface, np.union1d(roots, -roots)

    def outline() -> Extent:
        starts = starts_in_region(surface, chosen)
        own = Points(chosen, np.asarray(surface.fits.estimate.z)[chosen], np.zeros(len(chosen)))
        region, fit = Region(chosen, starts, own, own), np.repeat(chosen, starts.shape[1])
        region = _climbed(surface, region, np.concatenate(starts), fit, both.max())[0]
        return _Search(Profile(surface, Parameters(surface.system)), both, region).run()

    outlined = surface.fits.kept(("region", both.tobytes(), chosen.tobytes()), outline)
    if isinstance(profile.estimand, Parameters):
        return outlined._replace(height=outlined.height[:, np.searchsorted(both, roots)])
    return _Search(profile, roots, outlined.region).run()


def _climbed(
    surface: Surface, region: Region, z: np.ndarray, fit: np.ndarray, depth: float
) -> tuple[Region, np.ndarray]:
    """Maximise the likelihood from each start z, and record new local maxima in ``region``.

    Only those with deviance below depth² count. Return the enlarged region, and which searches
    found the likelihood unbounded.
    """
    top, old = surface.minimise(z, fit), region.maxima
    new = take(Points(fit, top.z, top.deviance), top.stationary & (top.deviance < depth**2))
    # Maxima of one height are taken to be one, as the points along a flat ridge are.
    same = np.abs(new.deviance[:, None] - np.append(old.deviance, new.deviance)) < 1e-4
    same &= new.owner[:, None] == np.append(old.owner, new.owner)
    new = take(new, ~np.tril(same, len(old.owner) - 1).any(1))
    return region._replace(maxima=old.joined(new), points=region.points.joined(new)), top.on_spike


class _Search:
    """A multistart search for profile limits, which runs until new starts widen none of them.

    Each limit sought is an *end*. Its *height* is its quantity, negated for a lower limit.
    ``limit`` holds each end's greatest height so far, and ``z`` where that was reached. A *seed* is
    a point of the likelihood region from which to follow the profile towards one end.
    """

    def __init__(self, profile: Profile, roots: np.ndarray, region: Region) -> None:
        self.profile, self.region, self.ends = profile, region, profile.ends(roots, region.chosen)
        self.shape = len(region.chosen), len(roots), profile.estimand.entries
        self.known = self._heights_at(region.points)
        self.limit, self.z = self.known.max(1), region.points.z[self.known.argmax(1)]
        self.lost = np.zeros(len(self.limit), bool)

    def run(self) -> Extent:
        """Alternately push the limits outward and test them from new starts, until none moves."""
        # The first branches start at each fit's own maximum, and at the two most extreme points.
        points, ends = self.region.points, self.ends
        first = np.arange(len(points.owner)) == np.searchsorted(points.owner, ends.fit)[:, None]
        np.put_along_axis(first, np.argsort(-self.known, 1, stable=True)[:, :2], True, 1)
        end, place = np.nonzero(first & np.isfinite(self.known))
        seeds = take(points, place)._replace(owner=end)

        for number in range(_ROUNDS):
            before = self.limit.copy()
            seeds = take(seeds, self.limit[seeds.owner] < np.inf)
            if len(seeds.owner):
                seeds = self._pooled(self._followed(seeds))
            moved = ~np.isclose(self.limit, before, 1e-4, 1e-4) | (number == 0)
            changed = np.isin(ends.fit, ends.fit[moved])
            if not moved.any():
                break
            doubted = np.flatnonzero(np.isfinite(self.limit) & (changed if number < 2 else moved))
            if len(doubted):
                seeds = seeds.joined(self._checked(doubted, number))
        at_estimate = np.asarray(self.profile.surface.fits.estimate.z)[ends.fit]
        undefined = np.isnan(self.profile.heights(at_estimate, ends).values)
        unsure = np.isin(self.region.chosen, ends.fit[changed | self.lost])
        height = np.where(undefined, np.nan, self.limit).reshape(self.shape)
        return Extent(height, unsure, self.region)

    def _followed(self, seeds: Points) -> Points:
        """Trace the profile outward from each start, and return the points that widened a limit."""
        ends = take(self.ends, seeds.owner)
        reach = follow(self.profile, ends, seeds.z, seeds.deviance)
        farthest = self.profile.heights(reach.z, ends).values
        height = np.where(np.isposinf(reach.height), np.inf, farthest)
        order = np.lexsort((-np.nan_to_num(height, nan=-np.inf), seeds.owner))
        best = order[np.unique(seeds.owner, return_index=True)[1]]
        best = best[height[best] >= self.limit[seeds.owner[best]]]
        won = seeds.owner[best]
        self.limit[won], self.z[won] = height[best], reach.z[best]
        self.lost[won] = np.isnan(reach.height[best])
        return take(Points(ends.fit, reach.z, reach.deviance), best)

    def _pooled(self, new: Points) -> Points:
        """Record new points of the likelihood region, and widen any limit that they lie beyond.

        Return those that did, as new starts. Each fit adds at most `_MOST_POOLED` points.
        """
        rank = np.arange(len(new.owner)) - np.searchsorted(new.owner, new.owner)
        count = np.maximum(np.bincount(new.owner)[new.owner], _MOST_POOLED)
        new = take(new, (rank + 1) * _MOST_POOLED // count > rank * _MOST_POOLED // count)
        if not len(new.owner):
            return new
        self.region = self.region._replace(points=self.region.points.joined(new))
        heights = self._heights_at(new)
        end = np.flatnonzero(heights.max(1) > self.limit)
        seeds, height = take(new, heights[end].argmax(1))._replace(owner=end), heights[end].max(1)
        gained, self.limit[end], self.z[end] = height - self.limit[end], height, seeds.z
        return take(seeds, gained > 1e-5)

    def _heights_at(self, points: Points) -> np.ndarray:
        """Return each limit's quantity at each point, (limits, points), negated for a lower limit.

        It is -inf where the point lies outside the likelihood region that defines that limit.
        """
        (surface, estimand), ends = self.profile, self.ends
        box = take(surface.coordinates, points.owner)
        values = estimand.at_each(box.standard(surface.system, points.z), Units.of(box))
        values = ends.sign[:, None] * values.T[ends.point * estimand.outputs + ends.output]
        inside = points.deviance <= (ends.depth[:, None] + TOLERANCE) ** 2
        inside &= points.owner == ends.fit[:, None]
        return np.where(inside & ~np.isnan(values), values, -np.inf)

    def _checked(self, doubted: np.ndarray, number: int) -> Points:
        """Test the ``doubted`` limits, by maximising the likelihood beyond them from other starts.

        Return up to three points for each, from which the profile seems likely to widen it.
        ``number`` counts the rounds, so that each takes different starts.
        """
        profile, (chosen, starts, _, points) = self.profile, self.region
        per_fit = len(self.limit) // len(chosen)
        count = int(np.clip(_MOST_CHECKS // per_fit, 3, _CHECKS // profile.surface.thinning))
        end, trial = np.repeat(doubted, count), np.tile(np.arange(count), len(doubted))
        ends, limit, row = take(self.ends, end), self.limit[end], end // per_fit
        # Ends and rounds take different starts. Every third is a point known to be in the region.
        turn = trial + count * (number + end % per_fit)
        first, last = (np.searchsorted(points.owner, ends.fit, side) for side in ("left", "right"))
        known = points.z[last - 1 - turn // 3 % (last - first)]
        scattered = starts[row, (turn - turn // 3) % starts.shape[1]]
        start = np.where((turn % 3 == 0)[:, None], known, scattered)

        slope, at_start = (
            np.repeat(profile.heights(z, take(self.ends, doubted)).slopes, count, 0)
            for z in (self.z[doubted], starts[row[::count], 0])
        )
        # Where g has levelled off, its slope at the data's own start shows its scale.
        step = np.fmax(norm(slope), norm(at_start))
        scale = np.fmax(profile.standard_error(slope, ends.fit), 0.05 * step)
        scale = np.where(scale > 0, np.minimum(scale, step / 2), 1)
        past = step * _BEYOND[turn // 3 % len(_BEYOND)]
        # The penalty must be stiff enough that a search cannot slide back to the end in doubt.
        target, scale = limit + past, np.where(past > 0, np.minimum(scale, 2 * past), scale)
        found, (height, _) = profile.pulled(start, ends, target, scale, may_pass=True)

        # The penalty's slope is that of the profile, which predicts where this branch ends.
        force = STIFFNESS * np.maximum(target - height, 0) / scale
        room, gained = ends.depth**2 - found.deviance, (height - limit) / scale
        promise = gained + np.minimum(room / (2 * force), room + 1)
        promise += 1e3 * (gained > 3e-3)  # A point that has passed the end outranks any prediction.
        promise = np.where((room > 0) & (promise > 1e-3), promise, -np.inf)
        kept = np.lexsort((-promise, end))[trial < 3]
        seeds = take(Points(end, found.z, found.deviance), kept[promise[kept] > 0])
        if not len(seeds.owner):
            return seeds
        fit, depth = self.ends.fit[seeds.owner], self.ends.depth.max()
        self.region, on_spike = _climbed(profile.surface, self.region, seeds.z, fit, depth)
        return take(seeds, ~on_spike)


def in_pieces(surface: Surface, maxima: Points, depth: float) -> np.ndarray:
    """Return the fits whose likelihood regions, where the deviance is below depth², are in pieces.

    The deviance is minimised on planes that cross the way from the fit's own maximum to each other
    one. The region is disconnected if any of those minima exceeds depth².
    """
    fractions = np.linspace(0, 1, 13)[1:-1, None]
    others = np.flatnonzero(np.diff(maxima.owner) == 0) + 1
    if not len(others):
        return others
    fit, z, _ = take(maxima, np.repeat(others, len(fractions)))
    # On this scale a component that has dropped out is near enough not to take up all the steps.
    own, other = np.arcsinh(surface.fits.estimate.z[fit]), np.arcsinh(z)
    middle = own + np.tile(fractions, (len(others), 1)) * (other - own)
    normal = (other - own) / np.cosh(middle) * (20 / norm(other - own) ** 2)[:, None]
    through = np.sinh(middle)

    def off_plane(z: np.ndarray, search: np.ndarray) -> Residual:
        return Residual(((z - through[search]) * normal[search]).sum(1), normal[search])

    return fit[surface.minimise(through, fit, off_plane).deviance > depth**2]
