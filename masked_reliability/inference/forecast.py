"""How many of the units in service will fail, by each cause.

The limits on the expected count, at every level, are read as a distribution for it. The count's
own law is averaged over that distribution by a fixed rule, so nothing is left to a seed.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy

from masked_reliability.estimation.coordinates import Coordinates
from masked_reliability.inference.counts import count_limits
from masked_reliability.inference.evidence import Evidence
from masked_reliability.inference.limits import limits_at, only_lower_limits, root_without_failures
from masked_reliability.inference.lives import Life
from masked_reliability.inference.quantities import Quantity
from masked_reliability.inference.wald import critical_value, one_sided
from masked_reliability.runtime.compiler import on_host
from masked_reliability.systems.system import System

_NODES = 400
_KNOTS = 10  # Levels at which a profile is followed.
_AT_ONCE = 1 << 16  # Evaluations, which bounds the memory.


class Fleet(NamedTuple):
    """``counts`` units at each of ``ages``, with covariates ``x`` of shape (q, ages)."""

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
        first = np.flatnonzero(np.append(True, np.diff(keys).any(0))[: len(order)])
        counts = np.add.reduceat(self.counts[self.counts > 0][order], first)
        return Fleet(keys[0, first], counts, keys[1:, first])


class _Expected(Quantity):
    """The share of a fleet that fails by each cause, and by any, linked by its log odds."""

    def __init__(
        self, system: System, coordinates: Coordinates, fleet: Fleet, horizon: float
    ) -> None:
        super().__init__(system, coordinates)
        self._log_counts, self.offset = np.log(fleet.counts)[:, None], np.zeros(system.m + 1)
        self._quick, self._sure = (
            Life(system, coordinates, kind, None, fleet.ages + horizon, fleet.ages, fleet.x)
            for kind in ("fates if smooth", "fates")
        )

    def fates(self, standard: np.ndarray, slopes: bool) -> np.ndarray:
        """Return `log_fates`, (lanes, ages, m + 1, 1), with any slopes after each."""
        ages, parts = len(self._log_counts), []

        def by(life: Life, chosen: np.ndarray) -> np.ndarray:
            values, rates = life.linked(standard[chosen // ages], chosen % ages, slopes)
            return np.concatenate([values[..., None], *[rates] * slopes], -1)

        for first in range(0, len(standard) * ages, _AT_ONCE):
            chosen = np.arange(first, min(first + _AT_ONCE, len(standard) * ages))
            parts.append(part := by(self._quick, chosen))
            if (rough := np.isnan(part[:, 0, 0])).any():
                part[rough] = by(self._sure, chosen[rough])
        return np.concatenate(parts).reshape(len(standard), ages, self.system.m + 1, -1)

    def odds(self, fates: np.ndarray) -> np.ndarray:
        """Return the linked outputs from `fates`, (lanes, m + 1, 1), with any slopes after each."""
        weighted = fates.copy()
        weighted[..., 0] += self._log_counts
        totals = _log_total(weighted, 1)
        alone = np.eye(self.system.m + 1, dtype=bool)
        odds = np.stack(
            [totals[:, j] - _log_total(totals[:, ~own], 1) for j, own in enumerate(alone)], 1
        )
        odds[:, -1] *= -1  # The last fate is to work, and the last output is to fail.
        odds[..., 0] = np.where(np.abs(odds[..., 0]) > 1e100, odds[..., 0] * np.inf, odds[..., 0])
        return odds

    def linked(self, standard: np.ndarray, points: np.ndarray, slopes: bool) -> tuple[Any, Any]:
        pieces = np.array_split(
            standard, 1 + len(standard) * len(self._log_counts) // (8 * _AT_ONCE)
        )
        odds = np.concatenate([self.odds(self.fates(piece, slopes)) for piece in pieces])
        return odds[..., 0] + self.offset, odds[..., 1:]

    def natural(self, linked: np.ndarray) -> np.ndarray:
        return scipy.special.expit(linked)


def _log_total(terms: np.ndarray, axis: int) -> np.ndarray:
    """Add numbers held as logs, each followed on the last axis by the slopes of its log."""
    shares = scipy.special.softmax(terms[..., :1], axis)
    slopes = np.where(shares > 0, shares * terms[..., 1:], 0).sum(axis)
    return np.concatenate([scipy.special.logsumexp(terms[..., :1], axis), slopes], -1)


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
    evidence: Evidence,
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
    with on_host():
        whole = _Expected(system, found.coordinates, fleet, horizon)
        fates = whole.fates(found.coordinates.standard(system, found.z[None]), False)
        chances = np.exp(fates[0, :, :-1, 0])
        chances = np.column_stack([chances, chances.sum(1)])

        # Every unit counts in the estimate. A few show well enough how it moves with theta.
        no_failures = only_lower_limits(found, evidence.procedure)
        few = _thinned(fleet, chances, 1024 if "wald" in method and not no_failures else 64)
        quantity = _Expected(system, found.coordinates, few, horizon)
        if few is not fleet:
            miss = (
                whole.odds(fates)[0, :, 0] - quantity.linearised(found.z[None], np.zeros(1))[0][0]
            )
            quantity.offset = np.where(np.isfinite(miss), miss, 0)

        z = np.linspace(-reach, reach, _NODES)
        if no_failures or method == "profile":
            knots = np.linspace(-reach, reach, _KNOTS)
            roots = root_without_failures(scipy.special.ndtr(-knots)) if no_failures else knots
            shares = _between(z, knots, limits_at(evidence, quantity, roots, method, **options)[1:])
        else:
            shares = limits_at(evidence, quantity, z, method, **options)[1:]

        units, weights = fleet.counts.sum(), scipy.special.softmax(-(z**2) / 2)
        tail = (1 - level) / (2 if side == "both" else 1)
        limits = np.full((2, system.m + 1), np.nan)
        for j in np.flatnonzero(~np.isnan(shares).any(0) & ~np.isnan(chances).any(0)):
            means = units * shares[:, j]
            limits[:, j] = count_limits(
                chances[:, j], fleet.counts, means, weights, [tail, 1 - tail]
            )
    lower, upper = one_sided(limits[0] * (not no_failures), limits[1], side, (0, units))
    return np.vstack([fleet.counts @ chances, lower, upper])


def _between(z: np.ndarray, knots: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Interpolate rising shares in their log odds."""
    odds = np.clip(scipy.special.logit(shares), -50, 50)
    curves = scipy.interpolate.PchipInterpolator(knots, np.nan_to_num(odds))(z)
    return np.where(np.isnan(odds).any(0), np.nan, scipy.special.expit(curves))
