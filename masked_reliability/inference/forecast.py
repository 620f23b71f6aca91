"""How many of the units in service will fail, by each cause.

The limits on the expected count, at every level, are read as a distribution for it. The count's
own law is averaged over that distribution by a fixed rule, so nothing is left to a seed.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy

from masked_reliability.fitting.coordinates import Coordinates
from masked_reliability.inference import known_states as degraded
from masked_reliability.inference.counts import count_limits
from masked_reliability.inference.fitted import Fitted
from masked_reliability.inference.intervals.methods import (
    limits_at,
    only_lower_limits,
    root_without_failures,
)
from masked_reliability.inference.intervals.wald import critical_value, one_sided
from masked_reliability.inference.lives import Life
from masked_reliability.inference.quantities import Quantity
from masked_reliability.models.system.system import System
from masked_reliability.runtime.compiler import on_host

_NODES = 400
_AGES = 256  # That stand for a larger fleet, when the parameters move.
_KNOTS = 8  # Levels at which a profile is followed.
_AT_ONCE = 1 << 16  # Evaluations, which bounds the memory.


class Fleet(NamedTuple):
    """``counts`` units at each of ``ages``, with a column of ``x`` for each age.

    That holds the covariates, and then any `degraded.own_windows`.
    """

    ages: np.ndarray
    counts: np.ndarray
    x: np.ndarray

    def merged(self) -> "Fleet":
        """Return one row for each kind of unit, in order."""
        if (self.counts != np.round(self.counts)).any():
            raise ValueError(
                "A forecast counts whole units, but some counts are fractions. Pass ages= and "
                "whole counts=."
            )
        keys = np.vstack([self.ages, self.x])[:, self.counts > 0]
        order = np.lexsort(keys)
        keys = keys[:, order]
        first = np.flatnonzero(np.append(True, (keys[:, 1:] != keys[:, :-1]).any(0))[: len(order)])
        counts = np.add.reduceat(self.counts[self.counts > 0][order], first)
        return Fleet(keys[0, first], counts, keys[1:, first])


class _Windows(NamedTuple):
    """Spans of age, (start, end], for units with the ``x`` of a `Fleet`."""

    system: System
    coordinates: Coordinates
    start: np.ndarray
    end: np.ndarray
    x: np.ndarray

    def fates(self, standard: np.ndarray, slopes: bool, *kinds: str) -> np.ndarray:
        """Return `log_fates`, (lanes, windows, m + 1, 1), with any slopes after each.

        Each of ``kinds`` takes the windows that the one before has left as NaN.
        """
        size, parameters = len(self.start), standard.shape[1]
        fates = np.full((len(standard) * size, self.system.m + 1, 1 + slopes * parameters), np.nan)
        for kind in kinds or ("fates if smooth", "fates"):
            linked = self._linked(kind)
            left = np.flatnonzero(np.isnan(fates[:, 0, 0]))
            for chosen in (left[i : i + _AT_ONCE] for i in range(0, len(left), _AT_ONCE)):
                values, rates = linked(standard[chosen // size], chosen % size, slopes)
                fates[chosen] = np.concatenate([values[..., None], *[rates] * slopes], -1)
        return fates.reshape(len(standard), size, *fates.shape[1:])

    def _linked(self, kind: str) -> Any:
        if len(self.x) > len(self.system.covariates):
            return degraded.log_fates(*self)
        return Life(self.system, self.coordinates, kind, None, self.end, self.start, self.x).linked

    def all_fates(self, standard: np.ndarray) -> np.ndarray:
        """Return `log_fates` at one set of parameters, (windows, m + 1), for very many windows."""
        fates = self.fates(standard, False, "fates if smooth")[0, ..., 0]
        if (rough := np.isnan(fates[:, 0])).any():
            rest = self._replace(start=self.start[rough], end=self.end[rough], x=self.x[:, rough])
            few = rough.sum() <= _AGES
            fates[rough] = (
                rest.fates(standard, False)[0, ..., 0] if few else rest._chained(standard)
            )
        return fates

    def _chained(self, standard: np.ndarray) -> np.ndarray:
        """Join the short steps between all the windows' ends, nearly all of which are smooth."""
        points = np.vstack([np.tile(self.x, 2), np.append(self.start, self.end)])
        points, places = np.unique(points, axis=1, return_inverse=True)
        (first, last), ages, x = places.reshape(2, -1), points[-1], points[:-1, 1:]
        alike = (x == points[:-1, :-1]).all(0)
        steps = self._replace(start=ages[:-1][alike], end=ages[1:][alike], x=x[:, alike])
        fates = np.tile(np.append(np.full(self.system.m, -np.inf), 0), (len(ages), 1))
        fates[:-1][alike] = steps.fates(standard, False)[0, ..., 0]
        reached = np.append(0, np.cumsum(np.maximum(fates[:-1, -1], -50)))[:, None]
        later = np.exp(np.logaddexp.accumulate((reached + fates[:, :-1])[::-1])[::-1] - reached)
        working = reached[last] - reached[first]
        failed = np.maximum(later[first] - np.exp(working) * later[last], 1e-300)
        return np.hstack([np.log(failed), working])


class _Expected(Quantity):
    """The share of a fleet that fails by each cause, and by any.

    Its link is that of incidence, log(-log(1 - share)). Log odds grow as H does, so their Wald
    limits would widen to the whole range just as failure becomes certain.
    """

    def __init__(self, windows: _Windows, counts: np.ndarray) -> None:
        super().__init__(windows.system, windows.coordinates)
        self._windows, self._counts, self.offset = windows, counts, np.zeros(windows.system.m + 1)

    def linked(self, standard: np.ndarray, points: np.ndarray, slopes: bool) -> tuple[Any, Any]:
        pieces = np.array_split(standard, 1 + len(standard) * len(self._counts) // _AT_ONCE)
        links = np.vstack([_links(self._windows.fates(p, slopes), self._counts) for p in pieces])
        return links[..., 0] + self.offset, links[..., 1:]

    def natural(self, linked: np.ndarray) -> np.ndarray:
        return -np.expm1(-np.exp(linked))


def _links(fates: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the outputs of `_Expected`, (lanes, m + 1, 1), with any slopes after each."""
    weighted = fates.copy()
    weighted[..., 0] += np.log(counts)[:, None]
    totals = _log_total(weighted, 1)
    others = [_log_total(np.delete(totals, j, 1), 1) for j in range(totals.shape[1])]
    odds = totals - np.stack(others, 1)
    odds[:, -1] *= -1  # The last fate is to work, and the last output is to fail.
    value = np.where(np.abs(odds[..., :1]) > 1e100, odds[..., :1] * np.inf, odds[..., :1])
    rare, cumulative = value < -36, np.logaddexp(0, value)
    slope = np.where(rare, 1, scipy.special.expit(value) / cumulative)
    return np.concatenate([np.where(rare, value, np.log(cumulative)), slope * odds[..., 1:]], -1)


def _log_total(terms: np.ndarray, axis: int) -> np.ndarray:
    """Add numbers held as logs, each followed on the last axis by the slopes of its log."""
    top = terms[..., :1].max(axis, keepdims=True)
    sizes = np.exp(terms[..., :1] - top)
    total, slopes = sizes.sum(axis), np.where(sizes > 0, sizes * terms[..., 1:], 0).sum(axis)
    return np.concatenate([top.squeeze(axis) + np.log(total), slopes / total], -1)


def _thinned(fleet: Fleet, chances: np.ndarray, most: int) -> Fleet:
    """Return at most so many ages that stand for the fleet, spaced by their part in any count."""
    if len(fleet.ages) <= most:
        return fleet
    parts = np.column_stack([chances, np.ones(len(chances))]) * fleet.counts[:, None]
    stakes = np.nan_to_num(parts / parts.sum(0)).sum(1)
    stakes /= stakes.sum()
    places = np.searchsorted(np.cumsum(stakes), (np.arange(most) + 0.5) / most)
    rows, hits = np.unique(places, return_counts=True)
    return Fleet(fleet.ages[rows], (fleet.counts / stakes)[rows] * hits / most, fleet.x[:, rows])


def forecast(
    evidence: Fitted,
    fleet: Fleet,
    horizon: float,
    level: float,
    method: str,
    side: str,
    **options: Any,
) -> np.ndarray:
    """Return the expected count and its limits, (3, m + 1), for each cause and then for all."""
    system, found = evidence.procedure.system, evidence.found
    reach = max(abs(critical_value(level, side)), 2) + 2.5
    if not len(fleet.ages) or horizon == 0:
        return np.zeros((3, system.m + 1))

    def windows(units: Fleet) -> _Windows:
        return _Windows(system, found.coordinates, units.ages, units.ages + horizon, units.x)

    with on_host():
        standard = found.coordinates.standard(system, found.z[None])
        fates = windows(fleet).all_fates(standard)
        chances = np.exp(fates[:, :-1])
        chances = np.column_stack([chances, chances.sum(1)])

        # Every unit counts in the estimate. A few show well enough how it moves with theta.
        no_failures = only_lower_limits(found, evidence.procedure)
        few = _thinned(fleet, chances, _AGES if "wald" in method else _AGES // 4)
        quantity = _Expected(windows(few), few.counts)
        if few is not fleet:
            exact = _links(fates[None, ..., None], fleet.counts)[0, :, 0]
            miss = exact - quantity.at_each(standard)[0]
            quantity.offset = np.where(np.isfinite(miss), miss, 0)

        z = np.linspace(-reach, reach, _NODES)
        if no_failures or method == "profile":
            knots = np.linspace(-1, 1, _KNOTS) * (reach - 1.2)  # Beyond, there is little weight.
            roots = root_without_failures(scipy.special.ndtr(-knots)) if no_failures else knots
            shares = _between(z, knots, limits_at(evidence, quantity, roots, method, **options)[1:])
        else:
            shares = limits_at(evidence, quantity, z, method, **options)[1:]

        units, weights = fleet.counts.sum(), scipy.special.softmax(-(z**2) / 2)
        tail = (1 - level) / (2 if side == "both" else 1)
        limits = np.full((2, system.m + 1), np.nan)
        for j in np.flatnonzero(~np.isnan(shares).any(0) & ~np.isnan(chances).any(0)):
            if j == 1 == system.m:  # One law's only cause is the system's.
                limits[:, 1] = limits[:, 0]
                continue
            means = units * shares[:, j]
            limits[:, j] = count_limits(
                chances[:, j], fleet.counts, means, weights, [tail, 1 - tail]
            )
    lower, upper = one_sided(limits[0] * (not no_failures), limits[1], side, (0, units))
    return np.vstack([fleet.counts @ chances, lower, upper])


def _between(z: np.ndarray, knots: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Interpolate rising shares on the scale of their link, with straight lines past the knots."""
    links, inner = np.clip(np.log(-np.log1p(-shares)), -50, 4), np.clip(z, *knots[[0, -1]])
    curve = scipy.interpolate.PchipInterpolator(knots, np.nan_to_num(links))
    curves = curve(inner) + (z - inner)[:, None] * curve(inner, 1)
    return np.where(np.isnan(links).any(0), np.nan, -np.expm1(-np.exp(curves)))
