"""Credible limits, from a quantity's values at the draws from a posterior."""

from weakref import WeakKeyDictionary

import numpy as np
import scipy

from masked_reliability.bayes.summaries import quantiles, rests_on_few, shortest_interval
from masked_reliability.fitting.coordinates import rescaled
from masked_reliability.fitting.fits import Fits
from masked_reliability.fitting.verdicts import FAILED
from masked_reliability.inference.estimands import Estimand, Parameters, Units
from masked_reliability.inference.intervals.records import Cautions, Limits
from masked_reliability.numerics.lanes import take

_AT_ONCE = 1 << 17  # Evaluations at a time, which bounds the memory.


def at_draws(fits: Fits, estimand: Estimand) -> np.ndarray:
    """Return every entry at each draw, (fits, draws, entries); NaN without a posterior."""
    assert fits.draws is not None
    if isinstance(estimand, Parameters):
        return fits.draws
    known: WeakKeyDictionary[Estimand, np.ndarray] = fits.kept("at draws", WeakKeyDictionary)
    if estimand not in known:
        values = np.full((*fits.draws.shape[:2], estimand.entries), np.nan)
        for i in np.flatnonzero(~np.isnan(fits.draws).any((1, 2))):
            units = take(Units.of(fits.estimate.coordinates), [i])
            standard = rescaled(fits.system, fits.draws[i], -units.log_unit, -units.centre)
            pieces = np.array_split(standard, 1 + len(standard) * estimand.points // _AT_ONCE)
            linked = [estimand.at_each(piece, units) for piece in pieces if len(piece)]
            values[i] = estimand.link.natural(np.vstack(linked))
        known[estimand] = values
    return known[estimand]


def credible_limits(fits: Fits, estimand: Estimand, roots: np.ndarray) -> Limits:
    """Return the posterior quantiles at Φ(root), which make an interval with equal tails."""
    values = at_draws(fits, estimand)
    return Limits(quantiles(values, scipy.special.ndtr(roots)), _cautions(fits, values))


def hpd_limits(fits: Fits, estimand: Estimand, roots: np.ndarray) -> Limits:
    """Return the shortest interval on the natural scale. One limit alone is a quantile."""
    if len(roots) == 1:
        return credible_limits(fits, estimand, roots)
    values, (below, above) = at_draws(fits, estimand), scipy.special.ndtr(roots)
    return Limits(shortest_interval(values, above - below), _cautions(fits, values))


def _cautions(fits: Fits, values: np.ndarray) -> Cautions:
    cautions = {
        "These limits rest on draws that failed their diagnostics; fit.message says how.": (
            np.asarray(fits.estimate.status == FAILED) & ~np.isnan(values).all((1, 2))
        )
    }
    if fits.procedure.estimator == "posterior-mean":
        cautions[
            "A few extreme draws decide a posterior mean, which may not exist when failures are "
            "few. Use estimator='posterior-median', or a narrower prior. The limits hold."
        ] = rests_on_few(values, 1).any(1)
    return cautions
