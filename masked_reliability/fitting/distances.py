"""Distances between a model's distribution function F and a nonparametric estimate G of it.

    "ad"   Anderson–Darling     n ∫ (G - F)² / (F (1 - F)) dF
    "cvm"  Cramér–von Mises     n ∫ (G - F)² dF
    "ks"   Kolmogorov–Smirnov   max |G - F|

G is a step function, so each integral is a sum over its steps in closed form. If the last time is
censored, G is unknown beyond it, and the distance stops there. The code runs under NumPy or JAX.
"""

from masked_reliability.arrays import AnyArray
from masked_reliability.numerics.lanes import namespace
from masked_reliability.numerics.logspace import floor

STATISTICS = ("ad", "cvm", "ks")


def antiderivative(statistic: str, log_survival: AnyArray, level: AnyArray) -> AnyArray:
    """Return the antiderivative in F of the "ad" or "cvm" integrand, where G equals ``level``.

    F is 1 - exp(``log_survival``). The result is 0 where F and G are both 0 or both 1, so the two
    ends of the time axis add nothing to a sum over steps.
    """
    xp = namespace(log_survival)
    failed = -xp.expm1(log_survival)
    if statistic == "cvm":
        return (failed - level) ** 3 / 3
    log_failed = xp.where(failed > 0, xp.log(xp.where(failed > 0, failed, 1)), floor(failed))
    log_working = xp.maximum(log_survival, floor(failed))
    return level**2 * log_failed - (1 - level) ** 2 * log_working + level - failed


def distance(
    statistic: str, log_survival: AnyArray, estimate: AnyArray, units: AnyArray | float
) -> AnyArray:
    """Return the distance ``statistic`` between a model's CDF F and a step estimate G of it.

    ``log_survival`` is the model's log(1 - F), and ``estimate`` is G, at the same ascending times
    (..., k). Those include every time at which G jumps, where ``estimate`` is its value after the
    jump, and end with the last time on record. Times may repeat. ``units`` is the sample size n.
    """
    xp = namespace(log_survival)
    before = xp.concatenate([0 * estimate[..., :1], estimate[..., :-1]], -1)
    if statistic == "ks":
        failed = -xp.expm1(log_survival)
        return xp.maximum(estimate - failed, failed - before).max(-1)
    ending, starting = (antiderivative(statistic, log_survival, g) for g in (before, estimate))
    is_cut = estimate[..., -1] < 1
    return units * ((ending - starting).sum(-1) + xp.where(is_cut, starting[..., -1], 0))
