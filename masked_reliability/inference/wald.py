"""Wald intervals, on the natural scale or on one that respects the parameter's domain."""

from numbers import Real
from statistics import NormalDist
from typing import Any

import numpy as np

from masked_reliability.laws.registry import unknown
from masked_reliability.systems.system import System


def critical_value(level: float) -> float:
    """Return the normal quantile for a two-sided interval of this level."""
    if not isinstance(level, Real) or not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return NormalDist().inv_cdf((1 + level) / 2)


def wald_limits(
    system: System, theta: Any, se: Any, level: float, method: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return limits for parameters of shape (..., p).

    ``"log-wald"`` works in the log of a positive parameter and the logit of a weight.
    """
    if method not in ("wald", "log-wald"):
        raise ValueError(unknown("interval method", method, ("log-wald", "wald")))
    reach = critical_value(level) * np.stack([-se, se])
    limits = theta + reach
    if method == "log-wald":
        low, high = np.array([[p.lower, p.upper] for p in system.layout.parameters]).T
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
    return limits[0], limits[1]
