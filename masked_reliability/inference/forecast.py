"""How many of the units in service will fail, by each cause.

The limits on the expected count, at every level, are read as a distribution for it. The count's
own law is averaged over that distribution by a fixed rule, so nothing is left to a seed. With
credible limits that distribution is the posterior, and the result is the posterior predictive.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from masked_reliability.arrays import AnyArray
from masked_reliability.fitting.fits import Fits
from masked_reliability.inference.counts import count_limits
from masked_reliability.inference.draws import at_draws
from masked_reliability.inference.estimands import Estimand, Linked, Prediction, Units
from masked_reliability.inference.intervals.methods import METHODS
from masked_reliability.inference.intervals.profile.limits import (
    depth_without_failures,
    only_lower_limits,
    profile_limits,
)
from masked_reliability.inference.intervals.records import Limits, one_sided
from masked_reliability.inference.intervals.request import Request, warn_of
from masked_reliability.inference.known_states import FatesGivenStates
from masked_reliability.models.system.system import System
from masked_reliability.numerics.lanes import only_where, take
from masked_reliability.quantities.links import COMPLEMENTARY_LOG_LOG, LOG
from masked_reliability.runtime.compiler import on_host

_NODES = 400  # In the quadrature over the uncertainty in the expected count.
_AGES = 256  # So many ages stand for a larger fleet when the parameters are varied.
_KNOTS = 8  # The confidence levels at which a profile is followed; others are interpolated.
_AT_ONCE = 1 << 16  # Evaluations at a time, which bounds the memory.


class Fleet(NamedTuple):
    """The units in service: ``counts`` of them at each of ``ages``, both of shape (ages,).

    ``x`` has a row for each age. It holds the covariates and then, if components' states were
    recorded, the m lower and the m upper bounds on the components' failure times.
    """

    ages: np.ndarray
    counts: np.ndarray
    x: np.ndarray

    def merged(self) -> "Fleet":
        """Return the fleet sorted, with units of equal age and ``x`` counted together."""
        if (self.counts != np.round(self.counts)).any():
            raise ValueError(
                "A forecast counts whole units, but some counts are fractions. Pass ages= and "
                "whole counts=."
            )
        some = take(self, self.counts > 0)
        some = take(some, np.lexsort([some.ages, *some.x.T]))
        is_new = np.ones(len(some.ages), bool)
        is_new[1:] = (some.ages[1:] != some.ages[:-1]) | (some.x[1:] != some.x[:-1]).any(1)
        first = np.flatnonzero(is_new)
        return take(some, first)._replace(counts=np.add.reduceat(some.counts, first))


class _Windows(NamedTuple):
    """Forecast intervals of age (start, end], with a row of covariates and states in ``x``."""

    start: np.ndarray
    end: np.ndarray
    x: np.ndarray


class _Fates(Estimand):
    """The probabilities that a unit fails by each cause in an age interval, or survives it.

    Theta must refer to the unit of time and the covariate origin in ``units``. A fixed quadrature
    rule is tried first, and an adaptive one is used where that is inaccurate.
    """

    def __init__(self, system: System, units: Units, windows: _Windows) -> None:
        (start, end, x), self._units, self._windows = windows, units, windows
        self.system, self.link, self.points, self.outputs = system, LOG, len(start), system.m + 1
        self._quick: Estimand = Prediction(system, "fates if smooth", None, end, start, x.T)
        self._full: Estimand = Prediction(system, "fates", None, end, start, x.T)
        if x.shape[1] > len(system.covariates):
            self._quick = self._full = FatesGivenStates(system, units, start, end, x.T)

    def linked(self, standard: AnyArray, units: Units, point: np.ndarray, slopes: bool) -> Linked:
        found = self._quick.linked(standard, units, point, slopes)
        in_full = partial(self._full.linked, slopes=slopes)
        return only_where(np.isnan(found.values[:, 0]), in_full, (standard, units, point), found)

    def at_one(self, standard: AnyArray) -> np.ndarray:
        """Return log P(each cause) and log P(survival) at one theta, (intervals, m + 1).

        If many intervals need adaptive quadrature, they share the work through `_chained`.
        """

        def directly(windows: _Windows) -> np.ndarray:
            fates = _Fates(self.system, self._units, windows)
            return fates.at_each(standard, self._units).reshape(-1, self.outputs)

        logs = self._quick.at_each(standard, self._units).reshape(-1, self.outputs)
        rough = np.isnan(logs[:, 0])
        route = partial(_chained, directly) if rough.sum() > _AGES else directly
        return only_where(rough, route, (self._windows,), logs)


def _chained(log_fates: Callable[[_Windows], np.ndarray], windows: _Windows) -> np.ndarray:
    """Return the log probabilities of each cause and of survival in many intervals of age.

    ``log_fates`` gives them for the gaps between all the intervals' ends, and these are combined.
    The gaps are short, so nearly all have smooth hazards, and overlapping intervals share them.
    """
    points = np.column_stack([np.tile(windows.x, (2, 1)), np.append(windows.start, windows.end)])
    points, places = np.unique(points, axis=0, return_inverse=True)
    (first, last), ages, x = places.reshape(2, -1), points[:, -1], points[:, :-1]
    gaps = np.flatnonzero((x[1:] == x[:-1]).all(1))
    in_gaps = log_fates(_Windows(ages[gaps], ages[gaps + 1], x[gaps]))
    fates = np.full((len(ages), in_gaps.shape[1]), -np.inf)
    fates[:, -1], fates[gaps] = 0, in_gaps
    reached = np.append(0, np.cumsum(np.maximum(fates[:-1, -1], -50)))[:, None]
    later = np.exp(np.logaddexp.accumulate((reached + fates[:, :-1])[::-1])[::-1] - reached)
    working = reached[last] - reached[first]
    failed = np.maximum(later[first] - np.exp(working) * later[last], 1e-300)
    return np.hstack([np.log(failed), working])


class _Expected(Estimand):
    """The expected fraction of the units in service that fails by each cause, and by any.

    Limits are formed in log(-log(1 - fraction)). Log odds grow as the cumulative hazard does, so
    their Wald limits would widen to the whole range just as failure becomes certain.
    """

    def __init__(self, fates: _Fates, counts: np.ndarray) -> None:
        self.system, self.link, self.outputs = fates.system, COMPLEMENTARY_LOG_LOG, fates.outputs
        self._fates, self._counts, self.offset = fates, counts, np.zeros(self.outputs)

    def linked(self, standard: AnyArray, units: Units, point: np.ndarray, slopes: bool) -> Linked:
        links, step = [], _AT_ONCE // len(self._counts)
        for first in range(0, len(standard), step):
            piece = take((standard, units), slice(first, first + step))
            logs, gradients = self._fates.evaluate(*piece, slopes)
            fates = np.dstack([logs, gradients])
            fates = fates.reshape(len(logs), len(self._counts), self.outputs, -1)
            links.append(_links(fates, self._counts))
        found = np.vstack(links)
        return Linked(found[..., 0] + self.offset, found[..., 1:])


def _links(fates: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return log(-log(1 - p)) for the fraction p of units that fails by each cause, and by any.

    ``fates``, (thetas, ages, m + 1, 1), holds each age's log probabilities of each cause and of
    survival, which ``counts`` average. Any gradient follows each value on the last axis.
    """
    weighted = fates.copy()
    weighted[..., 0] += np.log(counts)[:, None]
    totals = _log_total(weighted, 1)
    others = [_log_total(np.delete(totals, j, 1), 1) for j in range(totals.shape[1])]
    odds = totals - np.stack(others, 1)
    odds[:, -1] *= -1  # The last outcome is survival, but the last output is failure by any cause.
    value = np.where(np.abs(odds[..., :1]) > 1e100, odds[..., :1] * np.inf, odds[..., :1])
    rare, cumulative = value < -36, np.logaddexp(0, value)
    slope = np.where(rare, 1, scipy.special.expit(value) / cumulative)
    return np.concatenate([np.where(rare, value, np.log(cumulative)), slope * odds[..., 1:]], -1)


def _log_total(terms: np.ndarray, axis: int) -> np.ndarray:
    """Return the log-sum-exp over ``axis``. The last axis holds a value and then its gradient."""
    top = terms[..., :1].max(axis, keepdims=True)
    sizes = np.exp(terms[..., :1] - top)
    total, slopes = sizes.sum(axis), np.where(sizes > 0, sizes * terms[..., 1:], 0).sum(axis)
    return np.concatenate([top.squeeze(axis) + np.log(total), slopes / total], -1)


def _thinned(fleet: Fleet, chances: np.ndarray, most: int) -> Fleet:
    """Return a weighted systematic sample of at most ``most`` ages of the units in service.

    An age's chance of selection grows with its share of the units, and of the expected failures by
    each cause. ``chances``, (ages, causes), holds the probabilities of failing.
    """
    if len(fleet.ages) <= most:
        return fleet
    parts = np.column_stack([chances, np.ones(len(chances))]) * fleet.counts[:, None]
    stakes = np.nan_to_num(parts / parts.sum(0)).sum(1)
    stakes /= stakes.sum()
    places = np.searchsorted(np.cumsum(stakes), (np.arange(most) + 0.5) / most)
    rows, hits = np.unique(places, return_counts=True)
    return Fleet(fleet.ages[rows], (fleet.counts / stakes)[rows] * hits / most, fleet.x[rows])


def forecast(fits: Fits, fleet: Fleet, horizon: float, request: Request) -> tuple[np.ndarray, str]:
    """Return the expected count and its prediction limits, and the method that gave them.

    The array has shape (3, m + 1), with a column for each cause and then one for all.
    """
    system, found, reach = fits.system, take(fits.estimate, 0), max(request.checked(fits), 2) + 2.5
    if request.method == "hpd":
        raise ValueError("A forecast's limits have equal tails. Leave out method='hpd'.")
    if not len(fleet.ages) or horizon == 0:
        usual = "log-wald" if fits.draws is None else "credible"
        return np.zeros((3, system.m + 1)), request.method or usual

    def fates_of(some: Fleet) -> _Fates:
        windows = _Windows(some.ages, some.ages + horizon, some.x)
        return _Fates(system, Units.of(found.coordinates), windows)

    with on_host():
        standard = found.coordinates.standard(system, found.z)
        fates = fates_of(fleet).at_one(standard)
        chances = np.exp(fates[:, :-1])
        chances = np.column_stack([chances, chances.sum(1)])

        def expected_share(most_ages: int) -> _Expected:
            """Return the expected fraction that fails, as a function of theta.

            It is exact at the estimate. Its change from there uses at most ``most_ages`` of the
            ages.
            """
            few = _thinned(fleet, chances, most_ages)
            share = _Expected(fates_of(few), few.counts)
            if few is not fleet:
                exact = _links(fates[None, ..., None], fleet.counts)[0, :, 0]
                miss = exact - share.at_each(standard, Units.of(found.coordinates))
                share.offset = np.where(np.isfinite(miss), miss, 0)
            return share

        share = expected_share(_AGES)
        method = request.method_for(fits, share)
        if not METHODS[method].uses_delta_method:  # Then it is evaluated far more often.
            share = expected_share(_AGES // 4)
        z = np.linspace(-reach, reach, _NODES)
        if method == "profile":
            (shares,), cautions = _interpolated_profile(fits, share, z)
        else:
            (shares,), cautions = METHODS[method].limits(fits, share, z, **request.options)
        warn_of(cautions)

        units, weights = fleet.counts.sum(), scipy.special.softmax(-(z**2) / 2)
        has_draws = fits.draws is not None
        expected = units * at_draws(fits, share)[0].mean(0) if has_draws else fleet.counts @ chances
        tail = (1 - request.level) / (2 if request.side == "both" else 1)
        limits = np.full((system.m + 1, 2), np.nan)
        for j in np.flatnonzero(~np.isnan(shares).any(0) & ~np.isnan(chances).any(0)):
            means, tails = units * shares[:, j], [tail, 1 - tail]
            if j == 1 == system.m:  # One law's only cause is the system's.
                limits[1] = limits[0]
            else:
                limits[j] = count_limits(chances[:, j], fleet.counts, means, weights, tails)
    lower, upper = limits[:, 0] * ~only_lower_limits(fits), limits[:, 1]
    return np.vstack([expected, *one_sided(lower, upper, request.side, (0, units))]), method


def _interpolated_profile(fits: Fits, share: _Expected, z: np.ndarray) -> Limits:
    """Return profile limits on the expected fraction failing, at many normal quantiles z.

    They are computed at a few quantiles and interpolated monotonically in log(-log(1 - fraction)).
    Beyond those, where there is little probability, they are extrapolated linearly.
    """
    knots = np.linspace(-1, 1, _KNOTS) * (z.max() - 1.2)
    if (no_failures := only_lower_limits(fits))[0]:
        depths = depth_without_failures(scipy.special.ndtr(-knots))
        at_knots, cautions = profile_limits(fits, share, depths, no_failures)
    else:
        at_knots, cautions = profile_limits(fits, share, knots)
    links, inner = np.clip(share.link.linked(at_knots[0]), -50, 4), np.clip(z, *knots[[0, -1]])
    curve = scipy.interpolate.PchipInterpolator(knots, np.nan_to_num(links))
    shares = share.link.natural(curve(inner) + (z - inner)[:, None] * curve(inner, 1))
    return Limits(np.where(np.isnan(links).any(0), np.nan, shares)[None], cautions)
