"""The search of the whole likelihood region, for likelihoods that may have several maxima.

A profile limit is the least or the greatest value of a quantity over all parameters whose deviance
is below the chi-squared critical value. With few failures or heavy masking that region has several
branches, or falls into pieces. So each limit (an *end*) is checked by searches from other starts,
which a penalty pulls to just beyond it, and any that finishes inside the region is followed outward
in turn. `branches` defines *height* and *depth*.
"""

from typing import NamedTuple

import numpy as np

from masked_reliability.inference.estimands import Estimand, Parameters, Units
from masked_reliability.inference.intervals.profile.branches import (
    TOLERANCE,
    Ends,
    ends_of,
    follow,
    heights,
    scale_of,
    stretch,
)
from masked_reliability.inference.intervals.profile.starts import starts_in_region
from masked_reliability.inference.intervals.profile.surface import STIFFNESS, Stretch, Surface
from masked_reliability.numerics.lanes import take
from masked_reliability.numerics.linalg import norm

_CHECKS = 24  # Searches that check one end in one round, unless there are very many ends.
_MOST_CHECKS = 1024  # In one round, over all the ends of one fit.
_MOST_POOLED = 64  # Ends of one round at which every entry is then evaluated.
_ROUNDS = 6
_BEYOND = np.array(
    [0, 0.08, 1, 0, 0.08, 2.5]
)  # How far past its end a check aims, in unit steps of z.


class Points(NamedTuple):
    """Parameter vectors of each fit and their deviances. Padding has an infinite deviance."""

    z: np.ndarray  # (fits, places, p)
    deviance: np.ndarray  # (fits, places)

    def joined(self, other: "Points") -> "Points":
        """Return these points followed by the others."""
        return Points(*(np.concatenate(pair, 1) for pair in zip(self, other, strict=True)))

    def compacted(self) -> "Points":
        """Return the points with as little padding as possible."""
        used = np.isfinite(self.deviance)
        kept = np.argsort(~used, 1, stable=True)[:, : max(used.sum(1).max(), 1)]
        rows = np.arange(len(kept))[:, None]
        return Points(self.z[rows, kept], self.deviance[rows, kept])


class Region(NamedTuple):
    """What has been learnt of the likelihood region of each chosen fit."""

    starts: np.ndarray  # (fits, starts, p) scattered points from which to search
    maxima: Points  # the local maxima in the region, the fit's own first
    points: Points  # all the points that are known to lie in it


class Extent(NamedTuple):
    """The profile limits of some quantities over each fit's whole likelihood region."""

    height: np.ndarray  # (fits, limits) on the link scale, with the lower limits negated
    unsure: np.ndarray  # (fits,) whether the checks were still finding more when they stopped
    region: Region


def extent(surface: Surface, estimand: Estimand, roots: np.ndarray, chosen: np.ndarray) -> Extent:
    """Return the profile limits of an estimand, over the whole likelihood region of chosen fits.

    ``roots`` are the limits' standard normal quantiles, and ``chosen`` the fits' positions.

    The parameters' own limits come first, and are kept: the points at which they are reached
    outline the region, and so give good starts for any other quantity.
    """
    system, both = surface.system, np.union1d(roots, -roots)

    def outline() -> Extent:
        region = _with_maxima(surface, chosen, np.abs(roots).max())
        return _extent(surface, Parameters(system), both, chosen, region)

    outlined = surface.fits.kept(("region", both.tobytes(), chosen.tobytes()), outline)
    if not isinstance(estimand, Parameters):
        return _extent(surface, estimand, roots, chosen, outlined.region)
    height = outlined.height.reshape(len(chosen), len(both), -1)[:, np.searchsorted(both, roots)]
    return outlined._replace(height=height.reshape(len(chosen), -1))


def _with_maxima(surface: Surface, chosen: np.ndarray, depth: float) -> Region:
    """Search from scattered starts for the likelihood's local maxima with deviance below depth²."""
    fits, starts = surface.fits, starts_in_region(surface, chosen)
    own = Points(np.asarray(fits.estimate.z)[chosen, None], np.zeros((len(chosen), 1)))
    region = Region(starts, own, own)
    return _climbed(surface, chosen, region, Points(starts, np.zeros(starts.shape[:2])), depth)[0]


def _climbed(
    surface: Surface, chosen: np.ndarray, region: Region, points: Points, depth: float
) -> tuple[Region, np.ndarray]:
    """Maximise the likelihood from ``points``, and add new maxima with deviance below depth².

    Return the enlarged ``region``, and which of the points led to an unbounded likelihood.
    """
    row, place = np.nonzero(np.isfinite(points.deviance))
    top = surface.minimise(points.z[row, place], chosen[row])
    on_spike, z = np.zeros(points.deviance.shape, bool), points.z.copy()
    on_spike[row, place] = top.on_spike
    deviance = np.full(on_spike.shape, np.inf)
    z[row, place] = top.z
    deviance[row, place] = np.where(
        top.stationary & (top.deviance < depth**2), top.deviance, np.inf
    )
    known = np.hstack([region.maxima.deviance, deviance])
    # Maxima of one height are taken to be one, as the points along a flat ridge are.
    repeats = np.tril(np.abs(known[:, :, None] - known[:, None]) < 1e-4, -1).any(2)
    new = Points(z, np.where(repeats[:, -z.shape[1] :], np.inf, deviance))
    maxima, inside = (old.joined(new).compacted() for old in (region.maxima, region.points))
    return Region(region.starts, maxima, inside), on_spike


def _extent(
    surface: Surface, estimand: Estimand, roots: np.ndarray, chosen: np.ndarray, region: Region
) -> Extent:
    """Follow profiles outward from the most extreme points known, until restarts go no further."""
    ends, rows = ends_of(estimand, roots, chosen), len(chosen)
    row = np.repeat(np.arange(rows), len(ends.fit) // rows)
    limit = np.full(len(row), -np.inf)
    lost, changed = np.zeros(len(row), bool), np.ones(rows, bool)

    # The first branches start at each maximum, and at the two most extreme of the other points.
    known = _heights_at(surface, estimand, ends, chosen, region.points)
    ranked = np.argsort(-np.where(np.isfinite(known), known, -np.inf), 1, stable=True)[:, :2]
    lane, place = np.nonzero(np.isfinite(known) & _first_or_among(ranked, known.shape[1]))
    seeds = _Seeds(
        lane, region.points.z[row[lane], place], region.points.deviance[row[lane], place]
    )
    limit = np.fmax(limit, known.max(1))
    z = region.points.z[row, known.argmax(1)]

    for number in range(_ROUNDS):
        before = limit.copy()
        seeds = take(seeds, limit[seeds.lane] < np.inf)
        if len(seeds.lane):
            reach = follow(surface, estimand, take(ends, seeds.lane), seeds.z, seeds.deviance)
            farthest = heights(surface, estimand, reach.z, take(ends, seeds.lane)).values
            height = np.where(np.isposinf(reach.height), np.inf, farthest)
            best = _best_of_each(seeds.lane, height)
            best = best[height[best] >= limit[seeds.lane[best]]]
            won = seeds.lane[best]
            limit[won], z[won], lost[won] = (
                height[best],
                reach.z[best],
                np.isnan(reach.height[best]),
            )
            new = _gathered(rows, row[won], reach.z[best], reach.deviance[best])
            region = region._replace(points=region.points.joined(new).compacted())
        else:
            new = Points(region.points.z[:, :1], np.zeros((rows, 1)))
        # A point found for one quantity may extend another's limit, so all are evaluated there.
        pooled = _heights_at(surface, estimand, ends, chosen, new)
        lane = np.flatnonzero(pooled.max(1) > limit)
        place, gained = pooled[lane].argmax(1), pooled[lane].max(1) - limit[lane]
        limit[lane], z[lane] = pooled[lane, place], new.z[row[lane], place]
        seeds = take(_Seeds(lane, z[lane], new.deviance[row[lane], place]), gained > 1e-5)

        moved = ~np.isclose(limit, before, 1e-4, 1e-4) | (number == 0)
        changed = moved.reshape(rows, -1).any(1)
        if not changed.any():
            break
        doubted = np.flatnonzero(changed[row] & np.isfinite(limit) & (moved | (number < 2)))
        if len(doubted):
            found = _beyond(surface, estimand, ends, row, doubted, limit, z, region, number)
            points = _gathered(rows, row[found.lane], found.z, found.deviance, None)
            region, on_spike = _climbed(surface, chosen, region, points, np.abs(roots).max())
            found = take(found, ~on_spike[np.isfinite(points.deviance)])
            seeds = _Seeds(*(np.concatenate(pair) for pair in zip(seeds, found, strict=True)))
    unsure = changed | lost.reshape(rows, -1).any(1)
    undefined = np.isnan(heights(surface, estimand, region.points.z[row, 0], ends).values)
    return Extent(np.where(undefined, np.nan, limit).reshape(rows, -1), unsure, region)


class _Seeds(NamedTuple):
    """Points of the likelihood region from which to seek the limits at the positions ``lane``."""

    lane: np.ndarray
    z: np.ndarray
    deviance: np.ndarray


def _beyond(
    surface: Surface,
    estimand: Estimand,
    ends: Ends,
    row: np.ndarray,
    doubted: np.ndarray,
    limit: np.ndarray,
    z: np.ndarray,
    region: Region,
    number: int,
) -> _Seeds:
    """Maximise the likelihood from other starts, with each ``doubted`` quantity past its limit.

    Return, for each limit, up to three points of the likelihood region that promise to extend it.
    """
    count = int(np.clip(_MOST_CHECKS * (row[-1] + 1) // len(row), 3, _CHECKS // surface.thinning))
    lane, trial = np.repeat(doubted, count), np.tile(np.arange(count), len(doubted))
    own, rows = take(ends, lane), row[lane]
    # Ends and rounds take different starts. Every third is a point known to be in the region.
    turn = trial + count * (number + lane % (len(row) // (row[-1] + 1)))
    known = np.isfinite(region.points.deviance).sum(1)[rows]
    start = np.where(
        (turn % 3 == 0)[:, None],
        region.points.z[rows, known - 1 - turn // 3 % known],
        region.starts[rows, (turn - turn // 3) % region.starts.shape[1]],
    )
    slope = heights(surface, estimand, z[doubted], take(ends, doubted)).slopes
    at_start = heights(
        surface, estimand, region.starts[row[doubted], 0], take(ends, doubted)
    ).slopes
    # Where g has levelled off, its slope at the data's own start shows its scale.
    step = np.repeat(np.fmax(norm(slope), norm(at_start)), count)
    scale = np.fmax(np.repeat(scale_of(surface, slope, ends.fit[doubted]), count), 0.05 * step)
    scale = np.where(scale > 0, np.minimum(scale, step / 2), 1)
    past = step * _BEYOND[turn // 3 % len(_BEYOND)]
    # The penalty must be stiff enough that a search cannot slide back to the end that it checks.
    target, scale = limit[lane] + past, np.where(past > 0, np.minimum(scale, 2 * past), scale)

    def short_of_target(z: np.ndarray, inputs: tuple[Ends, np.ndarray, np.ndarray]) -> Stretch:
        length, slope, bend = stretch(surface, estimand, z, *inputs)
        short = ~(length >= 0)
        return Stretch(np.where(short, length, 0), np.where(short[:, None], slope, 0), bend)

    landing = surface.minimise(start, own.fit, short_of_target, (own, target, scale))
    height = heights(surface, estimand, landing.z, own).values
    # The penalty's force is the slope of the profile, which predicts where this branch ends.
    room, force = (
        own.depth**2 - landing.deviance,
        STIFFNESS * np.maximum(target - height, 0) / scale,
    )
    gained = (height - limit[lane]) / scale
    promise = gained + np.minimum(room / (2 * force), room + 1)
    promise += 1e3 * (gained > 3e-3)  # A point that has passed the end outranks any prediction.
    promise = np.where((room > 0) & (promise > 1e-3), promise, -np.inf).reshape(-1, count)
    ranked = np.argsort(-promise, 1, stable=True)[:, :3] + count * np.arange(len(doubted))[:, None]
    kept = ranked[promise.ravel()[ranked] > 0]
    return _Seeds(lane[kept], landing.z[kept], landing.deviance[kept])


def _heights_at(
    surface: Surface, estimand: Estimand, ends: Ends, chosen: np.ndarray, points: Points
) -> np.ndarray:
    """Return each limit's quantity at its fit's points, (limits, points), negated for lower limits.

    It is on the link scale, and -inf at a point outside the likelihood region.
    """
    (rows, places), row = points.deviance.shape, np.searchsorted(chosen, ends.fit)
    coordinates = take(surface.coordinates, np.repeat(chosen, places))
    standard = coordinates.standard(surface.system, points.z.reshape(rows * places, -1))
    values = estimand.at_each(np.asarray(standard), Units.of(coordinates))
    values = values.reshape(rows, places, -1)
    values = ends.sign[:, None] * values[row, :, ends.point * estimand.outputs + ends.output]
    inside = points.deviance[row] <= (ends.depth[:, None] + TOLERANCE) ** 2
    return np.where(inside & ~np.isnan(values), values, -np.inf)


def _first_or_among(places: np.ndarray, count: int) -> np.ndarray:
    marks = (places[..., None] == np.arange(count)).any(1)
    return marks | (np.arange(count) == 0)


def _best_of_each(lane: np.ndarray, height: np.ndarray) -> np.ndarray:
    """Return the position of the greatest ``height`` within each group of equal ``lane``."""
    order = np.lexsort((-np.nan_to_num(height, nan=-np.inf), lane))
    return order[np.unique(lane[order], return_index=True)[1]]


def _gathered(
    rows: int, row: np.ndarray, z: np.ndarray, deviance: np.ndarray, most: int | None = _MOST_POOLED
) -> Points:
    """Sort points, which come in the order of their rows, into a row for each fit.

    A fit with more than ``most`` keeps an even selection of them.
    """
    counts = np.bincount(row, minlength=rows)
    place = np.arange(len(row)) - (np.cumsum(counts) - counts)[row]
    if most is not None:
        place = place * np.minimum(counts, most)[row] // counts[row]
    shape = rows, place.max(initial=0) + 1
    points = Points(np.zeros((*shape, z.shape[1])), np.full(shape, np.inf))
    points.z[row, place], points.deviance[row, place] = z, deviance
    return points


def in_pieces(surface: Surface, chosen: np.ndarray, maxima: Points, depth: float) -> np.ndarray:
    """Say which fits' likelihood regions, where the deviance is below depth², are disconnected.

    The deviance is minimised on planes that cross the way from the fit's own maximum to each other
    one. The region is in pieces if any of those minima exceeds depth².
    """
    row, place = np.nonzero(np.isfinite(maxima.deviance[:, 1:]))
    fractions = np.linspace(0, 1, 13)[1:-1]
    fraction = np.tile(fractions, len(row))[:, None]
    row, place = np.repeat(row, len(fractions)), np.repeat(place + 1, len(fractions))
    if not len(row):
        return np.zeros(len(chosen), bool)
    # On this scale a component that has dropped out is near enough not to take up all the steps.
    first, other = np.arcsinh(maxima.z[row, 0]), np.arcsinh(maxima.z[row, place])
    middle = first + fraction * (other - first)
    normal = (other - first) / np.cosh(middle) * (20 / norm(other - first) ** 2)[:, None]

    def off_plane(z: np.ndarray, plane: tuple[np.ndarray, np.ndarray]) -> Stretch:
        through, normal = plane
        return Stretch(((z - through) * normal).sum(1), normal)

    through = np.sinh(middle)
    landing = surface.minimise(through, chosen[row], off_plane, (through, normal))
    return np.bincount(row, landing.deviance > depth**2, len(chosen)) > 0
