"""Wald intervals, on the natural scale or on one that respects the parameter's domain."""

from numbers import Real
from statistics import NormalDist
from typing import Any

import numpy as np

from masked_reliability.models.system.system import System
from masked_reliability.wording import unknown

SIDES = ("both", "lower", "upper")


def critical_value(level: float, side: str = "both") -> float:
    """Return how many standard errors a limit at this level lies from the estimate."""
    if side not in SIDES:
        raise ValueError(unknown("side", side, SIDES))
    if not isinstance(level, Real) or not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return NormalDist().inv_cdf((1 + level) / 2 if side == "both" else level)


def one_sided(lower: Any, upper: Any, side: str, ends: Any) -> tuple[Any, Any]:
    """Move the limit that was not asked for to its end of the range, if the other is known."""
    if side == "upper":
        lower = np.where(np.isnan(upper), np.nan, ends[0])
    if side == "lower":
        upper = np.where(np.isnan(lower), np.nan, ends[1])
    return lower, upper


def domains(system: System) -> np.ndarray:
    """Return the ends of each parameter's range, (2, p)."""
    return np.array([[p.lower, p.upper] for p in system.layout.parameters]).T


def wald_limits(
    system: System, theta: Any, se: Any, level: float, method: str, side: str = "both"
) -> tuple[np.ndarray, np.ndarray]:
    """Return limits for parameters of shape (..., p).

    ``"log-wald"`` works in the log of a positive parameter and the logit of a weight.
    """
    if method not in ("wald", "log-wald"):
        raise ValueError(unknown("interval method", method, ("log-wald", "wald")))
    reach = critical_value(level, side) * np.stack([-se, se])
    limits = theta + reach
    if method == "log-wald":
        low, high = domains(system)
        above, below = theta - low, high - theta
        with np.errstate(all="ignore"):
            odds = below / above * np.exp(-reach * (1 / above + 1 / below))
            limits = np.select(
                [
                    reach == 0,
                    np.isfinite(low) & np.isfinite(high),
                    np.isfinite(low),
                    np.isfinite(high),
                ],
                [
                    limits,
                    low + (high - low) / (1 + odds),
                    low + above * np.exp(reach / above),
                    high - below * np.exp(-reach / below),
                ],
                limits,
            )
    lower, upper = one_sided(limits[0], limits[1], side, domains(system))
    return np.where(se == 0, theta, lower), np.where(se == 0, theta, upper)
