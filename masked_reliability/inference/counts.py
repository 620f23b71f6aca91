"""The distribution of the number of failures among independent units with unequal probabilities.

That is the Poisson binomial distribution. It is found exactly from its characteristic function
where its variance is small, and otherwise by a normal approximation with a term for skewness.
"""

from bisect import bisect_left

import numpy as np
import scipy

_GROUPS = 96  # Into which units are pooled by their probabilities of failing.
_SPAN = 128  # The number of counts about the mean whose exact probabilities are found.
_MOST_VARIANCE = 36.0  # Up to this, that span holds ten standard deviations on either side.


def count_limits(
    chances: np.ndarray,
    counts: np.ndarray,
    means: np.ndarray,
    weights: np.ndarray,
    tails: list[float],
) -> list[int]:
    """Return prediction limits: quantiles of the number of failures, whose mean is uncertain.

    Parameters
    ----------
    chances, counts : (ages,)
        The estimated probability that a unit of each age fails, and the number of such units.
    means, weights : (nodes,)
        A discrete distribution for the expected number, in rising order. To reach each mean,
        all the units' odds of failing are multiplied by one factor.
    tails
        The cumulative probabilities at which quantiles are wanted.
    """
    chances, counts = _grouped(chances, counts)
    chances, weights = _pooled(_tilted(chances, counts, means), counts, weights)
    spreads = chances * (1 - chances)
    means, variances = chances @ counts, spreads @ counts
    exact = variances <= _MOST_VARIANCE
    first = np.maximum(np.round(means[exact]) - _SPAN // 2, 0)
    table = _cumulative(chances[exact], counts, first)
    deviations = np.sqrt(variances[~exact])
    skews = ((spreads * (1 - 2 * chances)) @ counts)[~exact] / deviations**3

    def at_most(k: float) -> float:
        near = table[np.arange(len(first)), np.clip(k - first + 1, 0, _SPAN).astype(int)]
        z = (k + 0.5 - means[~exact]) / deviations
        far = scipy.special.ndtr(z) + skews * (1 - z**2) * np.exp(-(z**2) / 2) / np.sqrt(72 * np.pi)
        return float(weights[exact] @ near + weights[~exact] @ far)

    return [bisect_left(range(int(counts.sum())), tail, key=at_most) for tail in tails]


def _grouped(chances: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pool units with nearly equal probabilities, and return the groups' probabilities and sizes.

    The count keeps its mean, and its variance grows by about one part in 10,000.
    """
    group = (np.arcsin(np.sqrt(np.minimum(chances, 1))) * (2 * _GROUPS / np.pi)).astype(int)
    sizes, sums = np.bincount(group, counts), np.bincount(group, counts * chances)
    return sums[sizes > 0] / sizes[sizes > 0], sizes[sizes > 0]


def _tilted(chances: np.ndarray, counts: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Return failure probabilities, (means, groups), whose expected counts are the ``means``.

    For each mean, the odds of all the ``chances`` are multiplied by one factor.
    """
    odds = scipy.special.logit(np.clip(chances, 1e-300, 1 - 1e-16))
    # The fleet's log odds are nearly linear in the shift, and exactly so if the chances are equal.
    shifts = np.sinh(np.linspace(-7.3, 7.3, 801))
    failing, working = (scipy.special.expit(s * (odds + shifts[:, None])) @ counts for s in (1, -1))
    reached = np.log(np.maximum(failing, 1e-300)) - np.log(np.maximum(working, 1e-300))
    wanted = np.clip(scipy.special.logit(np.clip(means / counts.sum(), 0, 1)), -600, 600)
    return scipy.special.expit(odds + np.interp(wanted, reached, shifts)[:, None])


def _pooled(
    chances: np.ndarray, counts: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Merge neighbouring rows of failure probabilities, and add up their quadrature ``weights``.

    Rows merge if their expected counts differ by under a tenth of the count's standard deviation.
    """
    deviations = np.sqrt((chances * (1 - chances)) @ counts)
    steps = np.abs(np.diff(chances @ counts)) / (deviations[1:] + deviations[:-1] + 1e-9) * 2
    first = np.unique(np.append(0, np.cumsum(steps)) // 0.1, return_index=True)[1]
    totals = np.add.reduceat(weights, first)
    pooled = np.add.reduceat(weights[:, None] * chances, first) / totals[:, None]
    return np.minimum(pooled, 1), totals


def _cumulative(chances: np.ndarray, counts: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Return P(N < first + i) for i = 0, ..., `_SPAN`, where N is a sum of binomial counts.

    Each row of ``chances`` gives one N, whose characteristic function is inverted by FFT.
    """
    angles, p = 2 * np.pi * np.arange(_SPAN // 2 + 1) / _SPAN, chances[..., None]
    drop = p * (1 - np.cos(angles))
    sizes = counts @ np.log1p(-np.minimum(2 * drop * (1 - p), 1 - 1e-16)) / 2
    phases = angles * (first % _SPAN)[:, None] - counts @ np.arctan2(p * np.sin(angles), 1 - drop)
    law = np.fft.irfft(np.exp(sizes + 1j * phases), _SPAN)
    return np.pad(np.cumsum(law, 1), ((0, 0), (1, 0)))
