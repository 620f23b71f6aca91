"""The interval methods by name, and the one call that gives confidence limits by any of them."""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from masked_reliability.fitting.estimate import ESTIMATED, FIXED, Estimate, out_of_range
from masked_reliability.fitting.fits import Fits
from masked_reliability.fitting.search import Procedure
from masked_reliability.inference.estimands import Estimand, Parameters
from masked_reliability.inference.intervals.bootstrap import bootstrap_limits
from masked_reliability.inference.intervals.credible import credible_limits, hpd_limits
from masked_reliability.inference.intervals.profile.limits import (
    depth_without_failures,
    only_lower_limits,
    profile_limits,
)
from masked_reliability.inference.intervals.records import (
    Cautions,
    IntervalMethod,
    one_sided,
    roots_of,
)
from masked_reliability.inference.intervals.wald import delta_limits, standard_errors
from masked_reliability.runtime.compiler import on_host
from masked_reliability.wording import unknown

METHODS = {
    "log-wald": IntervalMethod(partial(delta_limits, linked=True), uses_delta_method=True),
    "wald": IntervalMethod(partial(delta_limits, linked=False), uses_delta_method=True),
    "profile": IntervalMethod(profile_limits, needs_likelihood=True),
    "bootstrap": IntervalMethod(
        partial(bootstrap_limits, parametric=False), ("reps", "seed", "bca")
    ),
    "parametric-bootstrap": IntervalMethod(
        partial(bootstrap_limits, parametric=True), ("reps", "seed", "bca", "observe")
    ),
    "percentile": IntervalMethod(
        partial(bootstrap_limits, parametric=False, bca=False), ("reps", "seed")
    ),
    "parametric-percentile": IntervalMethod(
        partial(bootstrap_limits, parametric=True, bca=False), ("reps", "seed", "observe")
    ),
    "credible": IntervalMethod(credible_limits, needs_prior=True),
    "hpd": IntervalMethod(hpd_limits, needs_prior=True),
}


class Intervals(NamedTuple):
    """Estimates and confidence limits on the natural scale, each of shape (fits, quantities)."""

    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    cautions: Cautions


def check_method(method: str, procedure: Procedure, options: Iterable[str] = ()) -> None:
    """Refuse an unknown method, an option that it lacks, or an estimator that it does not suit."""
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(unknown("interval method", method, METHODS))
    if extra := sorted(set(options) - set(METHODS[method].options)):
        raise TypeError(
            f"method={method!r} takes no option {extra[0]!r}. Limits are set by level=, such as "
            "0.95, side= and method=. Bootstraps also take reps, seed and bca."
        )
    record = METHODS[method]
    if procedure.criterion.draws and not (record.needs_prior or record.uses_delta_method):
        raise ValueError(
            f"A posterior has no {method} limits. Use method='credible' or 'hpd', or else fit "
            "without prior=."
        )
    if record.needs_prior and procedure.criterion.penalty is None:
        raise ValueError(
            f"method={method!r} gives the limits of a posterior. Fit with prior=, or leave it out."
        )
    if record.needs_likelihood and not procedure.criterion.is_likelihood:
        raise ValueError(f"A {method} needs estimator='mle'. Use method='bootstrap' for this fit.")


def interval(
    fits: Fits, estimand: Estimand, method: str, level: float, side: str, **options: object
) -> Intervals:
    """Return every quantity's estimate and its confidence interval, for each fit of a batch.

    A fit to a sample without failures has its exact one-sided limits, whatever the method.
    """
    check_method(method, fits.procedure, options)
    roots, exact = roots_of(level, side), only_lower_limits(fits)
    with on_host():
        values, cautions = METHODS[method].limits(fits, estimand, roots, **options)
        if exact.any():  # One end is open, so the other takes the whole level.
            signs = np.sign(roots_of(0.95, side))
            depths = signs * depth_without_failures(1 - level)
            values[exact] = profile_limits(fits, estimand, depths, exact).values[exact]
    lower, upper = as_interval(fits.estimate, estimand, values, side)
    cautions = {message: which for message, which in cautions.items() if which.any()}
    return Intervals(standard_errors(fits, estimand).estimate, lower, upper, cautions)


def as_interval(
    found: Estimate, estimand: Estimand, limits: np.ndarray, side: str
) -> tuple[np.ndarray, np.ndarray]:
    """Turn a method's limits, (fits, 1 or 2, quantities), into lower and upper ends of intervals.

    The open end of a one-sided interval is that of the quantity's range. Both limits of a fixed
    parameter equal its value.
    """
    ends = estimand.link.range(estimand.entries)
    lower, upper = one_sided(limits[:, 0], limits[:, -1], side, ends)
    if isinstance(estimand, Parameters):
        lost = out_of_range(estimand.system, found.theta) & (found.roles == ESTIMATED)
        lower, upper = np.where(
            found.roles == FIXED, found.theta, np.where(lost, np.nan, [lower, upper])
        )
    return lower, upper
