"""Lifetime laws and systems written independently of the package, with SciPy and brute force."""

import itertools

import numpy as np
from scipy import integrate, stats


class ModifiedWeibull:
    def __init__(self, a, b, lam):
        self.a, self.b, self.lam = a, b, lam

    def logsf(self, t):
        return -self.a * t**self.b * np.exp(self.lam * t)

    def sf(self, t):
        return np.exp(self.logsf(t))

    def cdf(self, t):
        return -np.expm1(self.logsf(t))

    def pdf(self, t):
        return -self.logsf(t) * (self.b / t + self.lam) * self.sf(t)


# For each family: its law, and parameters for three unlike components with lives near 1.
LAWS = {
    "exponential": (lambda rate: stats.expon(scale=1 / rate), [[0.4], [0.9], [1.6]]),
    "weibull": (lambda k, s: stats.weibull_min(k, scale=s), [[0.6, 2.0], [1.5, 1.2], [3.0, 1.4]]),
    "weibull3": (
        lambda k, s, c: stats.weibull_min(k, c, s),
        [[2.6, 1.4, 0.2], [3.0, 1.2, 0.3], [3.5, 1.1, 0.45]],
    ),
    "modified_weibull": (ModifiedWeibull, [[0.3, 0.6, 0.7], [0.4, 1.3, 0.5], [0.2, 0.9, 1.2]]),
    "gompertz": (
        lambda a, b: stats.gompertz(a / b, scale=1 / b),
        [[0.3, 0.8], [0.1, 2.0], [0.5, 0.6]],
    ),
    "loglogistic": (lambda k, s: stats.fisk(k, scale=s), [[2.5, 1.6], [3.0, 1.0], [5.0, 1.3]]),
    "lognormal": (
        lambda mu, s: stats.lognorm(s, scale=np.exp(mu)),
        [[0.4, 1.1], [-0.1, 0.6], [0.2, 0.3]],
    ),
    "gamma": (lambda k, s: stats.gamma(k, scale=s), [[0.6, 3.0], [2.0, 0.6], [7.0, 0.2]]),
    "gengamma": (
        lambda mu, s, q: stats.gengamma(q**-2, q / s, scale=np.exp(mu) * (q * q) ** (s / q)),
        [[0.6, 0.9, 1.6], [-0.1, 0.5, -0.3], [0.2, 0.4, 0.5]],
    ),
}

# For each structure of three components: whether it works, given which of them do.
WORKS = {
    "series": all,
    "parallel": any,
    "k_out_of_n": lambda up: sum(up) >= 2,
    "coherent": lambda up: up[0] and (up[1] or up[2]),
}


class System:
    """Sums over every state of the components. With ``weights``, it is a mixture."""

    def __init__(self, laws, works=all, weights=None):
        self.laws, self.works, self.weights = laws, works, weights
        self.states = list(itertools.product([False, True], repeat=len(laws)))

    def _chance(self, t, event, skip=None):
        tails = [(law.cdf(t), law.sf(t)) for law in self.laws]
        chances = (
            np.prod(
                [
                    pair[u] if j != skip else u + 0 * t
                    for j, (pair, u) in enumerate(zip(tails, up, strict=True))
                ],
                axis=0,
            )
            for up in self.states
            if event(up)
        )
        return sum(chances)

    def sf(self, t):
        if self.weights is not None:
            return sum(w * law.sf(t) for w, law in zip(self.weights, self.laws, strict=True))
        return self._chance(t, self.works)

    def cause_density(self, t):
        def critical(j):
            if self.weights is not None:
                return self.weights[j]
            return self._chance(
                t, lambda up: self.works(up) and not self.works((*up[:j], False, *up[j + 1 :])), j
            )

        return np.stack([law.pdf(t) * critical(j) for j, law in enumerate(self.laws)], -1)

    def window(self, start, end, breaks=()):
        """Return each cause's probability, by tanh-sinh quadrature between the breaks."""
        edges = np.array([start, *sorted(b for b in breaks if start < b < end), end], float)
        return np.array(
            [
                integrate.tanhsinh(
                    lambda t, j=j: self.cause_density(t)[..., j],
                    edges[:-1],
                    edges[1:],
                    rtol=1e-12,
                    atol=1e-300,
                ).integral.sum()
                for j in range(len(self.laws))
            ]
        )


def differences(function, x, step=1e-5):
    """Return the Jacobian by central differences, with the variable on the last axis."""
    x = np.asarray(x, float)
    moves = np.diag(step * np.maximum(np.abs(x), 1e-2))
    return np.stack(
        [
            (np.asarray(function(x + h)) - np.asarray(function(x - h))) / (2 * h.sum())
            for h in moves
        ],
        -1,
    )


def weibull_series_loglik(theta, t, candidates):
    """Return the log-likelihood of exact and right-censored rows; the latter have no candidate."""
    shape, scale = theta[0::2], theta[1::2]
    cumulative = (t[:, None] / scale) ** shape
    hazard = (candidates * cumulative * shape).sum(1) / t
    return np.log(hazard[candidates.any(1)]).sum() - cumulative.sum()
