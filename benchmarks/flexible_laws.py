"""How often a default fit of a flexible law reaches the best maximum, in small masked samples.

Two Weibull components in series give 50 units, of which a fifth are censored, with masking 0.5.
Each sample is fitted by default, and then from each of some random starts, scattered far more
widely. Run ``python benchmarks/flexible_laws.py [samples starts] [gengamma|spline1|spline2]``.
"""

import sys
import warnings
from collections import Counter

import numpy as np

import masked_reliability as mr

TRUTH, THETA = mr.series("weibull", 2), [1.3, 1.0, 2.2, 1.0]
FAMILIES = {
    "gengamma": "gengamma",
    "spline1": mr.spline([0.05, 0.5, 1]),
    "spline2": mr.spline([0.05, 0.35, 0.6, 1]),
}


def random_start(name, size, rng):
    shape, log_scale = np.exp(rng.normal(0.5, 0.9)), rng.normal(0, 0.6)
    if name == "gengamma":
        return [log_scale, 1 / shape, rng.uniform(-3, 3)]
    return [-shape * log_scale, shape, *shape * rng.uniform(-0.3, 0.05, size - 2)]


def measure(name, samples, starts):
    model, rng, tally = mr.series(FAMILIES[name], 2), np.random.default_rng(0), Counter()
    size, scheme = len(model.families[0].params), mr.observe.right_censor(quantile=0.8)
    for seed in range(samples):
        data = mr.simulate(TRUTH, THETA, 50, seed=seed, masking=0.5, observe=scheme)
        fit = mr.fit(model, data)
        inits = (np.ravel([random_start(name, size, rng) for _ in range(2)]) for _ in range(starts))
        others = [mr.fit(model, data, init=init, starts=1) for init in inits]
        maxima = [other.loglik for other in others if other.status in ("converged", "boundary")]
        tally[fit.status] += 1
        tally["missed a higher maximum"] += max(maxima, default=-np.inf) > fit.loglik + 1e-3
    print(name, dict(tally))


if __name__ == "__main__":
    warnings.simplefilter("ignore", mr.FitWarning)
    samples, starts = map(int, sys.argv[1:3] or (30, 10))
    for name in sys.argv[3:] or FAMILIES:
        measure(name, samples, starts)
