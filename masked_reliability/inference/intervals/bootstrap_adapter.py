"""The two bootstraps as interval methods."""

import jax
import numpy as np
from jax import Array

from masked_reliability.data.records import Data
from masked_reliability.data.validation import whole_number
from masked_reliability.fitting.coordinates import rescaled
from masked_reliability.fitting.fits import Fits
from masked_reliability.fitting.verdicts import CONVERGED, FAILED, NO_MAXIMUM
from masked_reliability.inference.estimands import Estimand, Units
from masked_reliability.inference.fitted import Fitted
from masked_reliability.inference.intervals import bootstrap
from masked_reliability.inference.intervals.records import Limits
from masked_reliability.inference.intervals.wald import at_estimates, is_estimable
from masked_reliability.likelihood.loglik import rowwise
from masked_reliability.models.system.system import System
from masked_reliability.numerics.lanes import take, with_jacobian
from masked_reliability.numerics.random import key_data
from masked_reliability.runtime.compiler import own_jit
from masked_reliability.simulation.sampling import Scheme


def bootstrap_limits(
    fits: Fits,
    estimand: Estimand,
    roots: np.ndarray,
    parametric: bool,
    *,
    reps: int = 2000,
    seed: int = 0,
    bca: bool = True,
    observe: Scheme | None = None,
) -> Limits:
    """Return percentile or BCa limits."""
    system, reps, linked = fits.system, whole_number("reps", reps), at_estimates(fits, estimand)
    limits, cautions = np.full((len(fits), len(roots), estimand.entries), np.nan), {}
    for i in np.flatnonzero(fits.estimate.status < NO_MAXIMUM):
        fitted, centre, slopes = Fitted.of(fits, i), linked.values[i], linked.slopes[i]
        found, (theta, data) = fitted.found, fitted.centred()
        inputs = fits.procedure, data, fits.constraints._replace(init=theta), key_data(seed), reps
        if parametric:
            rows, simulated_scores = bootstrap.simulated(*inputs, observe)
        else:
            rows = bootstrap.resampled(*inputs)
        thetas, status = rows[:, : system.size], rows[:, -1]
        if found.status == CONVERGED and (odd := int((status != CONVERGED).sum())) > 0.01 * reps:
            message = (
                f"{odd} of {reps} bootstrap refits did not converge. They count where they "
                f"stopped, except {int((status == FAILED).sum())} that failed, so the limits are "
                "rough. Prefer method='profile'."
            )
            cautions[message] = np.arange(len(fits)) == i
        units = take(Units.of(fits.estimate.coordinates), [i])
        standard = rescaled(system, thetas, -units.log_unit, 0 * units.centre)
        draws, acceleration = estimand.at_each(standard, units)[status != FAILED], None
        if bca and fits.procedure.criterion.is_likelihood and found.status == CONVERGED:
            if observe is None or observe.independent:
                # The skewness of each unit's influence, by the score in place of the jackknife.
                scores, weights = np.asarray(_row_scores(system, theta, data)), data.count
                scores = scores / np.where(weights > 0, weights, 1)[:, None]
            else:  # Units share their censoring, so only whole samples show the score's skewness.
                scores, weights = simulated_scores(), np.full(reps, 1 / reps)
                scores = scores - scores.mean(0)
            to_theta = with_jacobian(fitted.centred_theta, found.z[None])[1][0]
            influence = scores @ to_theta @ found.cov_z @ slopes.T
            acceleration = np.nan_to_num(
                (weights @ influence**3) / (6 * (weights @ influence**2) ** 1.5)
            )
        limits[i] = [bootstrap.percentile_limits(draws, centre, r, acceleration)[1] for r in roots]
    limits = np.where(is_estimable(fits, linked.slopes)[:, None], limits, np.nan)
    return Limits(estimand.link.natural(limits), cautions)


@own_jit
def _row_scores(system: System, theta: Array, data: Data) -> Array:
    by_cause = data.candidates is not None
    return jax.jacfwd(lambda theta: rowwise(system, theta, data, by_cause)[0])(theta)
