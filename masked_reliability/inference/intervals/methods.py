"""Confidence limits on a quantity of a fit, by any method."""

import warnings
from typing import Any

import jax
import numpy as np
from jax import Array

from masked_reliability.data.records import Data
from masked_reliability.data.validation import whole_number
from masked_reliability.fitting.coordinates import rescaled
from masked_reliability.fitting.estimate import FIXED, Estimate
from masked_reliability.fitting.search import Procedure
from masked_reliability.fitting.verdicts import CONVERGED, FAILED, NO_MAXIMUM
from masked_reliability.inference.fitted import Fitted
from masked_reliability.inference.intervals import bootstrap
from masked_reliability.inference.intervals.profile import profile_limits
from masked_reliability.inference.intervals.wald import critical_value, one_sided
from masked_reliability.inference.quantities import Quantity
from masked_reliability.likelihood.loglik import rowwise
from masked_reliability.models.system.system import System
from masked_reliability.numerics.lanes import with_jacobian
from masked_reliability.numerics.random import key_data
from masked_reliability.runtime.compiler import on_host, own_jit
from masked_reliability.wording import FitWarning, unknown

METHODS = ("log-wald", "wald", "profile", "bootstrap", "parametric-bootstrap")


def only_lower_limits(found: Estimate, procedure: Procedure) -> bool:
    """Say whether nothing failed and only scales are free, which allows one-sided limits."""
    layout, free = procedure.system.layout, found.roles != FIXED
    scales = all(p.timed for p, f in zip(layout.parameters, free, strict=True) if f)
    return bool(found.failures == 0 and scales and len(set(layout.owner[free])) == free.sum())


def root_without_failures(tail: Any) -> Any:
    """Return the root of the deviance at which the chance of seeing no failure is ``tail``."""
    return np.sqrt(-2 * np.log(tail))


def interval(
    evidence: Fitted, quantity: Quantity, level: float, method: str, side: str, **options: Any
) -> np.ndarray:
    """Return the estimate, lower and upper limits of a quantity, (3, k), on its own scale."""
    root = critical_value(level, side)
    if only_lower_limits(evidence.found, evidence.procedure):
        root = root_without_failures(1 - level)
    roots = {"both": [-root, root], "lower": [-root], "upper": [root]}[side]
    estimate, *limits = limits_at(evidence, quantity, np.array(roots), method, **options)
    with np.errstate(all="ignore"):
        ends = _ends(quantity, len(estimate))
    return np.vstack([estimate, *one_sided(limits[0], limits[-1], side, ends)])


def limits_at(
    evidence: Fitted, quantity: Quantity, roots: np.ndarray, method: str, **options: Any
) -> np.ndarray:
    """Return the estimate, and then a limit for each signed normal quantile, (1 + roots, k)."""
    procedure, _, _, found = evidence
    if method not in METHODS:
        raise ValueError(unknown("interval method", method, METHODS))
    allowed = {"bootstrap": {"reps", "seed", "bca"}}.get(method, set())
    allowed = {"reps", "seed", "bca", "observe"} if method == "parametric-bootstrap" else allowed
    if extra := sorted(set(options) - allowed):
        raise TypeError(
            f"method={method!r} takes no option {extra[0]!r}. Limits are set by level=, such as "
            "0.95, side= and method=. Bootstraps also take reps, seed and bca."
        )
    if method == "profile" and procedure.estimator != "mle":
        raise ValueError("A profile needs estimator='mle'. Use method='bootstrap' for this fit.")

    with on_host():
        centre, slopes = quantity.linearised(found.z[None], np.arange(quantity.count))
        centre, slopes = centre.ravel(), slopes.reshape(centre.size, -1)
        constant = np.isinf(centre)[:, None] | (found.coordinates.lower == found.coordinates.upper)
        slopes = np.where(constant, 0, slopes)
        limits = np.full((len(roots), len(centre)), np.nan)
        if only_lower_limits(found, procedure):
            limits = _profiled(evidence, quantity, len(centre), roots)
        elif found.status >= NO_MAXIMUM:
            pass
        elif method == "profile":
            limits = _profiled(evidence, quantity, len(centre), roots)
        elif method.endswith("bootstrap"):
            limits = _bootstrapped(evidence, quantity, centre, slopes, roots, method, **options)
            limits[:, ~_estimable(found, slopes)] = np.nan
        else:
            se = np.sqrt(np.maximum((slopes @ found.cov_z * slopes).sum(1), 0))
            se[~_estimable(found, slopes)] = np.nan
            limits = centre + roots[:, None] * se
            if method == "wald":
                return _symmetric(quantity, centre, roots[:, None] * se)
        return quantity.natural(np.vstack([centre, limits]))


def _estimable(found: Estimate, slopes: np.ndarray) -> np.ndarray:
    """Say which entries the data determine: those that no flat direction moves."""
    return np.abs(slopes @ found.unknown).max(1) <= 1e-4 * np.abs(slopes).max(1)


def _ends(quantity: Quantity, entries: int) -> np.ndarray:
    return quantity.natural(np.repeat([[-np.inf], [np.inf]], entries, 1))


def _symmetric(quantity: Quantity, centre: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Return plain Wald limits, cut off at the ends of the quantity's range."""
    ends = _ends(quantity, len(centre))
    value, below, above = quantity.natural(centre + np.array([0, -1e-5, 1e-5])[:, None])
    unlinked = np.isinf(ends).all(0) | (reach == 0)
    half = np.where(unlinked, reach, reach * (above - below) / 2e-5)
    return np.vstack([value, np.clip(value + half, *ends)])


def _profiled(evidence: Fitted, quantity: Quantity, entries: int, roots: np.ndarray) -> np.ndarray:
    points, outputs = np.divmod(np.tile(np.arange(entries), len(roots)), entries // quantity.count)
    limits = profile_limits(evidence, quantity, points, outputs, np.repeat(roots, entries))
    if np.isnan(limits).any():
        warnings.warn(
            "A profile could not be followed to its limit, which is NaN. Try method='bootstrap'.",
            FitWarning,
            stacklevel=5,
        )
    return limits.reshape(-1, entries)


def _bootstrapped(
    evidence: Fitted,
    quantity: Quantity,
    centre: np.ndarray,
    slopes: np.ndarray,
    roots: np.ndarray,
    method: str,
    *,
    reps: int = 2000,
    seed: Any = 0,
    bca: bool = True,
    observe: Any = None,
) -> np.ndarray:
    (procedure, _, limits, found), (theta, data) = evidence, evidence.centred()
    system, reps = procedure.system, whole_number("reps", reps)
    inputs = procedure, data, limits._replace(init=theta), key_data(seed), reps
    if method == "bootstrap":
        rows = bootstrap.resampled(*inputs)
    else:
        rows, simulated_scores = bootstrap.simulated(*inputs, observe)
    thetas, status = rows[:, : system.size], rows[:, -1]
    if found.status == CONVERGED and (odd := int((status != CONVERGED).sum())) > 0.01 * reps:
        warnings.warn(
            f"{odd} of {reps} bootstrap refits did not converge. They count where they stopped, "
            f"except {int((status == FAILED).sum())} that failed, so the limits are rough. "
            "Prefer method='profile'.",
            FitWarning,
            stacklevel=5,
        )
    log_unit, origin = found.coordinates[:2]
    draws = quantity.at_each(rescaled(system, thetas, -log_unit, 0 * origin))[status != FAILED]
    acceleration = None
    if bca and procedure.estimator == "mle" and found.status == CONVERGED:
        if observe is None or observe.independent:
            # The skewness of each unit's influence, by the score where others use the jackknife.
            scores, weights = np.asarray(_row_scores(system, theta, data)), data.count
            scores = scores / np.where(weights > 0, weights, 1)[:, None]
        else:  # Units share their censoring, so only whole samples show the score's skewness.
            scores, weights = simulated_scores(), np.full(reps, 1 / reps)
            scores = scores - scores.mean(0)
        to_theta = with_jacobian(evidence.centred_theta, found.z[None])[1][0]
        influence = scores @ to_theta @ found.cov_z @ slopes.T
        acceleration = np.nan_to_num(
            (weights @ influence**3) / (6 * (weights @ influence**2) ** 1.5)
        )
    return np.array([bootstrap.percentile_limits(draws, centre, r, acceleration)[1] for r in roots])


@own_jit
def _row_scores(system: System, theta: Array, data: Data) -> Array:
    return jax.jacfwd(lambda theta: rowwise(system, theta, data, data.candidates is not None)[0])(
        theta
    )
