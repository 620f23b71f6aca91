"""Credible limits, from a quantity's values at the draws from a posterior.

A fit of the posterior's mode has no draws. Its limits are those of Laplace's approximation, in
which each quantity is normal on the scale of its link function, such as the logarithm.
"""

import numpy as np
import scipy

from masked_reliability.bayes import summaries
from masked_reliability.fitting.fits import Fits
from masked_reliability.fitting.verdicts import FAILED
from masked_reliability.inference.draws import at_draws
from masked_reliability.inference.estimands import Estimand
from masked_reliability.inference.intervals.records import Cautions, Limits
from masked_reliability.inference.intervals.wald import delta_limits


def evenly_spaced(fits: Fits, estimand: Estimand) -> np.ndarray:
    """Return each quantity's posterior quantiles at 4000 even steps of probability."""
    roots = scipy.special.ndtri((np.arange(4000) + 0.5) / 4000)
    return credible_limits(fits, estimand, roots).values


def credible_limits(fits: Fits, estimand: Estimand, roots: np.ndarray) -> Limits:
    """Return equal-tailed credible limits: the posterior quantiles at Φ(r) for r in ``roots``."""
    if fits.draws is None:
        return delta_limits(fits, estimand, roots, linked=True)
    values = at_draws(fits, estimand)
    return Limits(summaries.quantiles(values, scipy.special.ndtr(roots)), _cautions(fits, values))


def hpd_limits(fits: Fits, estimand: Estimand, roots: np.ndarray) -> Limits:
    """Return highest posterior density (HPD) intervals: the shortest on the natural scale.

    ``roots`` are the normal quantiles that set the level. A one-sided limit is a posterior
    quantile.
    """
    if len(roots) == 1:
        return credible_limits(fits, estimand, roots)
    level = float(np.diff(scipy.special.ndtr(roots))[0])
    if fits.draws is None:
        return Limits(summaries.shortest_interval(evenly_spaced(fits, estimand), level), {})
    values = at_draws(fits, estimand)
    return Limits(summaries.shortest_interval(values, level), _cautions(fits, values))


def _cautions(fits: Fits, values: np.ndarray) -> Cautions:
    cautions = {
        "These limits rest on draws that failed their diagnostics; fit.message says how.": (
            np.asarray(fits.estimate.status == FAILED) & ~np.isnan(values).all((1, 2))
        )
    }
    if fits.procedure.estimator == "posterior-mean":
        few = summaries.rests_on_few(values, 1).any(1)
        cautions[summaries.FEW_DECIDE.format("a posterior mean")] = few
    return cautions
