"""Importance sampling from the posterior's modes, with the diagnostics that say if it has worked.

The proposal is a mixture of Student t laws, one at each mode to begin with. Trial samples refit it
to the posterior by weighted EM steps (population Monte Carlo; Cappé, Douc, Guillin, Marin and
Robert, 2008). A fresh sample from the final proposal is weighted and then resampled.
"""

from typing import NamedTuple

import numpy as np
import scipy

from masked_reliability.bayes.modes import LogDensity, Modes

# Each t law is itself a blend of two with these degrees of freedom and shares. The second keeps the
# proposal's tails heavier than the posterior's, which with few failures fall only as a power.
_DEGREES, _BLEND = np.array([10.0, 1.5]), np.array([0.85, 0.15])
_TRIALS = 8  # The most trial samples.
_GOOD = 0.5  # An efficiency, effective draws over all draws, at which one more refit is enough.
_LEAST = 0.04  # The efficiency below which Markov chains are the safer choice.
_MOST_PARETO_K = 0.7  # Beyond it, the weights' tail is too heavy for their averages to converge.


class Proposal(NamedTuple):
    """A mixture of k multivariate t laws: weights, (k,), centres, (k, d), and scatter matrices."""

    weight: np.ndarray
    centre: np.ndarray
    scatter: np.ndarray

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return independent draws from the mixture, (count, d)."""
        which = np.searchsorted(np.cumsum(self.weight)[:-1], rng.random(count))
        points = rng.standard_normal((count, self.centre.shape[1]))
        degrees = np.where(rng.random((count, 1)) < _BLEND[0], *_DEGREES)
        points *= np.sqrt(degrees / rng.chisquare(degrees))
        for k, root in enumerate(np.linalg.cholesky(self.scatter)):
            points[which == k] = self.centre[k] + points[which == k] @ root.T
        return points

    def densities(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each t law's weighted density up to a constant, and its mean precision factor.

        A t law is normal with a random factor on its precision, whose mean at a squared distance
        r² is (degrees + d) / (degrees + r²). Both results have shape (k, points).
        """
        root, d = np.linalg.cholesky(self.scatter), points.shape[1]
        standard = np.linalg.inv(root) @ (points.T - self.centre[..., None])
        degrees, power = _DEGREES[:, None, None], (_DEGREES[:, None, None] + d) / 2
        spread = degrees + np.einsum("kdn,kdn->kn", standard, standard)
        log_size = np.log(self.weight) - np.log(np.diagonal(root, axis1=1, axis2=2)).sum(1)
        log_gammas = scipy.special.gammaln(power) - scipy.special.gammaln(degrees / 2)
        log_factor = log_gammas + degrees / 2 * np.log(degrees) + np.log(_BLEND)[:, None, None]
        log_factor = log_factor + (log_size - log_size.max())[:, None]
        each = np.exp(log_factor - power * np.log(spread)) + 1e-300
        return each.sum(0), (each * 2 * power / spread).sum(0) / each.sum(0)

    def refitted(self, points: np.ndarray, weights: np.ndarray) -> "Proposal":
        """Refit the mixture to weighted draws, by adding one t law and taking three EM steps.

        The new law starts at the mean of the heaviest draws. ``weights`` must sum to 1.
        """
        d = points.shape[1]
        while (count := effective_size(weights)) < min(10 * d, np.count_nonzero(weights) / 2):
            weights = weights**0.7 / (weights**0.7).sum()  # Temper, or a few draws would dominate.
        heaviest = np.argsort(weights)[-len(weights) // 20 :]
        new = np.average(points[heaviest], 0, weights[heaviest])
        mixture = before = Proposal(
            np.append(0.8 * self.weight, 0.2),
            np.vstack([self.centre, new]),
            np.concatenate([self.scatter, self.scatter[[self.weight.argmax()]]]),
        )
        for _ in range(3):
            densities, precision = mixture.densities(points)
            shares = count * weights * densities / densities.sum(0)
            pulls = shares * precision
            # Each law keeps its former values with the weight of d + 2 draws, so none collapses.
            sizes = shares.sum(1) + d + 2
            centre = (pulls @ points + (d + 2) * before.centre) / (pulls.sum(1) + d + 2)[:, None]
            gaps = points.T - centre[..., None]
            scatter = (pulls[:, None] * gaps) @ gaps.mT + (d + 2) * before.scatter
            mixture = Proposal(sizes / sizes.sum(), centre, scatter / sizes[:, None, None])
        return mixture


def effective_size(weights: np.ndarray) -> float:
    """Return Kish's effective sample size, (Σ w)² / Σ w²."""
    return float(weights.sum() ** 2 / (weights @ weights))


def pareto_k(weights: np.ndarray) -> float:
    """Return the shape k of a generalised Pareto law fitted to the greatest weights.

    The weights have moments of order below 1 / k. The estimate is Zhang and Stephens's (2009), as
    Pareto-smoothed importance sampling uses it. It is here so that ArviZ need not be imported.
    """
    n = int(np.ceil(min(len(weights) / 5, 3 * np.sqrt(len(weights)))))
    tail = np.sort(weights)[-n - 1 :]
    excess, points = tail[1:] - tail[0], 30 + int(np.sqrt(n))
    spread = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    rates = 1 / excess[-1] + spread / (3 * excess[int(n / 4 + 0.5) - 1])
    shapes = np.log1p(-rates[:, None] * excess).mean(1)
    profile = n * (np.log(-rates / shapes) - shapes - 1)
    rate = np.average(rates, weights=np.exp(profile - profile.max()))
    return float((n * np.log1p(-rate * excess).mean() + 5) / (n + 10))


def importance_sample(
    log_density: LogDensity, modes: Modes, draws: int, rng: np.random.Generator
) -> tuple[np.ndarray, str] | None:
    """Return equally weighted draws of theta, (draws, p), and their diagnostics in words.

    The result is None if the weights' tail is too heavy, or their effective sample size too small.
    """
    d, shares = modes.centre.shape[1], modes.shares + 0.05
    proposal = Proposal(shares / shares.sum(), modes.centre, 1.2 * modes.root @ modes.root.mT)

    def weighted(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        points = proposal.draw(rng, count)
        logs, theta = log_density(points)
        logs -= np.log(proposal.densities(points)[0].sum(0))
        weights = np.exp(logs - logs.max())
        return points, theta, weights / weights.sum()

    previous, wanted = 0.0, max(draws, 1000)
    for trial in range(_TRIALS):
        points, _, weights = weighted(min(400 + 20 * d * d, 10_000))
        efficiency = effective_size(weights) / len(weights)
        if not np.isfinite(efficiency):
            return None
        proposal = proposal.refitted(points, weights)
        levelled_off = efficiency > _GOOD or 4 * _LEAST < efficiency < 1.3 * previous
        if levelled_off or (trial > 3 and efficiency > _LEAST):
            points, theta, weights = weighted(int(1.25 * wanted / efficiency))
            k = pareto_k(weights)
            if k < _MOST_PARETO_K and effective_size(weights) > 0.8 * wanted:
                # Systematic resampling repeats as few draws as the weights allow.
                marks = (np.arange(draws) + rng.random()) / draws
                chosen = np.searchsorted(np.cumsum(weights)[:-1], marks)
                return theta[chosen], (
                    f"The {draws} draws, by importance sampling, are worth about "
                    f"{effective_size(np.bincount(chosen)):.0f} independent ones (Pareto k "
                    f"{k:.2f}, which must be below {_MOST_PARETO_K})."
                )
            proposal = proposal.refitted(points, weights)
        previous = efficiency
    return None
