"""What an interval method is, and what it returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from masked_reliability.wording import unknown

SIDES = ("both", "lower", "upper")

Cautions = Mapping[str, np.ndarray]
"""Reasons not to take limits at face value, each with the fits to which it applies, (fits,)."""


class Limits(NamedTuple):
    """Confidence limits on the natural scale, and the warnings that go with them.

    ``values`` has shape (fits, limits per quantity, quantities), and is NaN where there is none.
    """

    values: np.ndarray
    cautions: Cautions


@dataclass(frozen=True)
class IntervalMethod:
    """A way to put confidence limits on the quantities of a batch of fits.

    Attributes
    ----------
    limits : ``(fits, estimand, roots, **options) -> Limits``
        ``roots`` are quantiles of the standard normal law, such as -1.96 and 1.96. The limit for
        the quantile r is meant to exceed the true value with probability Φ(r). The function must
        not warn, since studies call it for every replication; it returns cautions instead.
    options
        The names of the keyword arguments that ``limits`` takes.
    needs_likelihood
        Whether it applies only to fits by maximum likelihood.
    needs_prior
        Whether it applies only to fits with a prior.
    uses_delta_method
        Whether it takes the quantity to be linear, and the estimates normal, about the fit.
    """

    limits: Callable[..., Limits]
    options: tuple[str, ...] = ()
    needs_likelihood: bool = False
    needs_prior: bool = False
    uses_delta_method: bool = False


def critical_value(level: float, side: str = "both") -> float:
    """Return how many standard errors a Wald limit at this level lies from the estimate."""
    if side not in SIDES:
        raise ValueError(unknown("side", side, SIDES))
    if not isinstance(level, Real) or not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return NormalDist().inv_cdf((1 + level) / 2 if side == "both" else level)


def roots_of(level: float, side: str) -> np.ndarray:
    """Return the normal quantile of each limit that is asked for, the lower one first."""
    return critical_value(level, side) * np.array({"lower": [-1], "upper": [1]}.get(side, [-1, 1]))


def one_sided(
    lower: np.ndarray, upper: np.ndarray, side: str, ends: np.ndarray | tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """For a one-sided interval, set the other limit to its end of the range ``ends``.

    That limit is NaN if the one that was asked for is NaN.
    """
    if side == "upper":
        lower = np.where(np.isnan(upper), np.nan, ends[0])
    if side == "lower":
        upper = np.where(np.isnan(lower), np.nan, ends[1])
    return lower, upper
