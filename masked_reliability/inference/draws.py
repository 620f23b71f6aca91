"""What is computed at each draw from a posterior: quantities, and each row's log-likelihood."""

from collections.abc import Iterator
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np
import scipy

from masked_reliability.bayes.chains import CHAINS, from_extra
from masked_reliability.bayes.summaries import point_estimate
from masked_reliability.fitting.coordinates import rescaled
from masked_reliability.fitting.estimate import FIXED
from masked_reliability.fitting.fits import Fits
from masked_reliability.inference.estimands import Estimand, Parameters, Units
from masked_reliability.likelihood.loglik import rowwise
from masked_reliability.numerics.lanes import take
from masked_reliability.runtime.compiler import on_host

_AT_ONCE = 1 << 17  # Evaluations at a time, which bounds the memory.


def at_draws(fits: Fits, estimand: Estimand) -> np.ndarray:
    """Return the quantities at each posterior draw, (fits, draws, k); NaN without a posterior."""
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


def estimates_and_errors(fits: Fits, estimand: Estimand) -> tuple[np.ndarray, np.ndarray]:
    """Return each quantity's posterior median or mean, and its standard deviation, (fits, k)."""
    with on_host():
        values = at_draws(fits, estimand)
        return point_estimate(values, fits.procedure.estimator), values.std(1, ddof=1)


def _by_row(fits: Fits, by_cause: bool) -> Iterator[np.ndarray]:
    """Yield each data row's log-likelihood, (draws, n), for a few posterior draws at a time.

    With ``by_cause``, yield each cause's term of it instead.
    """
    assert fits.draws is not None
    draws, data = fits.draws[0], fits.data(0)
    size = int(np.clip((1 << 14) // len(data), 1, 256))
    each = jax.vmap(lambda theta: rowwise(fits.system, theta, data, by_cause)[by_cause])
    for first in range(0, len(draws), size):
        piece = draws[first : first + size]
        yield np.asarray(each(np.resize(piece, (size, draws.shape[1]))))[: len(piece)]


def mean_cause_shares(fits: Fits) -> np.ndarray:
    """Return the posterior probability of each cause in each row of one fit, (n, m).

    It is the mean, over the draws, of that cause's share of the row's likelihood.
    """
    assert fits.draws is not None
    with on_host():
        totals = sum(scipy.special.softmax(terms, -1).sum(0) for terms in _by_row(fits, True))
    return np.asarray(totals) / fits.draws.shape[1]


def for_arviz(fits: Fits) -> Any:
    """Return the draws of one fit's free parameters, and each row's log-likelihood at each."""
    assert fits.draws is not None
    arviz, draws = from_extra("arviz", "to_arviz"), fits.draws[0]
    shape = 1 if len(draws) % CHAINS else CHAINS, -1
    with on_host():
        logs = np.vstack(list(_by_row(fits, False)))
    columns = zip(fits.system.layout.parameters, draws.T, fits.estimate.roles[0], strict=True)
    groups = {
        "posterior": {p.name: x.reshape(shape).copy() for p, x, role in columns if role != FIXED},
        "log_likelihood": {"life": logs.reshape(*shape, logs.shape[1])},
    }
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, dims={"life": ["row"]})
    return arviz.from_dict(groups, dims={"life": ["row"]})
