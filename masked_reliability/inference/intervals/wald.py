"""Wald limits: the estimate plus a multiple of its standard error, by the delta method."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from masked_reliability.arrays import AnyArray
from masked_reliability.fitting.estimate import Estimate
from masked_reliability.fitting.fits import Fits
from masked_reliability.fitting.verdicts import NO_MAXIMUM
from masked_reliability.inference.draws import estimates_and_errors
from masked_reliability.inference.estimands import Estimand, Parameters
from masked_reliability.inference.intervals.records import Limits, one_sided, roots_of
from masked_reliability.numerics.lanes import namespace
from masked_reliability.quantities.links import Link
from masked_reliability.runtime.compiler import on_host
from masked_reliability.runtime.sums import matmul
from masked_reliability.wording import unknown


class Errors(NamedTuple):
    """Estimates and standard errors of some quantities, each of shape (fits, quantities).

    ``centre`` and ``linked_se`` are the same two on the scale of ``link``, such as the logarithm.
    """

    estimate: np.ndarray
    se: np.ndarray
    centre: np.ndarray
    linked_se: np.ndarray
    link: Link

    @classmethod
    def of(cls, estimate: np.ndarray, se: np.ndarray, link: Link) -> "Errors":
        """Take natural-scale estimates and errors, and add the link scale's by the delta method."""
        with np.errstate(all="ignore"):
            centre = np.asarray(link.linked(estimate))
            return cls(estimate, se, centre, np.where(se == 0, 0, se / link.slope(centre)), link)

    def limits(self, roots: np.ndarray, linked: bool) -> np.ndarray:
        """Return Wald limits, estimate + z · se, at each standard normal quantile z in ``roots``.

        If ``linked``, they are formed on the scale of the link function, such as the logarithm,
        and transformed back. The shape is (fits, quantiles, estimated quantities).
        """
        estimate, se, centre, linked_se = (
            a[:, None] for a in (self.estimate, self.se, self.centre, self.linked_se)
        )
        with np.errstate(all="ignore"):
            if linked:
                limits = self.link.natural(centre + roots[:, None] * linked_se)
                return np.where(linked_se == 0, estimate, limits)
            limits = estimate + roots[:, None] * se
        return (
            np.clip(limits, *self.link.range(se.shape[-1])) if self.link.confines_wald else limits
        )

    def interval(self, method: str, level: float, side: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper limits of the ``"wald"`` or ``"log-wald"`` interval."""
        if method not in ("wald", "log-wald"):
            raise ValueError(unknown("interval method", method, ("log-wald", "wald")))
        limits = self.limits(roots_of(level, side), method == "log-wald")
        return one_sided(limits[:, 0], limits[:, -1], side, self.link.range(self.se.shape[-1]))


def is_estimable(found: Estimate, slopes: AnyArray) -> AnyArray:
    """Say which quantities are identified, given their gradients ``slopes``, (..., k, p).

    A gradient must be orthogonal to every direction in which the fit's likelihood is flat.
    """
    xp = namespace(slopes)
    return xp.abs(slopes @ found.unknown).max(-1) <= 1e-4 * xp.abs(slopes).max(-1)


def standard_errors(fits: Fits, estimand: Estimand) -> Errors:
    """Return the estimates and their standard errors √(∇gᵀ V ∇g); NaN where one is not valid.

    For draws from a posterior they are its median or mean, and its standard deviation.
    """
    found = fits.estimate
    if isinstance(estimand, Parameters):
        return Errors.of(np.asarray(found.theta), np.asarray(found.se), estimand.wald_link)
    if fits.draws is not None:
        return Errors.of(*estimates_and_errors(fits, estimand), estimand.link)
    known: WeakKeyDictionary[Estimand, Errors] = fits.kept("errors", WeakKeyDictionary)
    if estimand not in known:
        with on_host():
            known[estimand] = by_delta_method(found, estimand)
    return known[estimand]


def by_delta_method(found: Estimate, estimand: Estimand) -> Errors:
    """Return delta-method errors for a batch of estimates, or for one inside a JAX program."""
    xp, link = namespace(found.z), estimand.link
    centre, slopes = estimand.linearised(found.coordinates, found.z)
    linked_se = xp.sqrt(xp.maximum((matmul(slopes, found.cov_z) * slopes).sum(-1), 0))
    valid = is_estimable(found, slopes) & (found.status < NO_MAXIMUM)[..., None]
    linked_se = xp.where(valid, linked_se, np.nan)
    se = xp.where(linked_se == 0, 0, linked_se * link.slope(centre))
    return Errors(link.natural(centre), se, centre, linked_se, link)  # type: ignore[arg-type]


def delta_limits(fits: Fits, estimand: Estimand, roots: np.ndarray, linked: bool) -> Limits:
    """Return Wald limits at the normal quantiles ``roots``, on the link scale if ``linked``.

    Either way, the limits are reported on the natural scale.
    """
    return Limits(standard_errors(fits, estimand).limits(roots, linked), {})
