"""The cost of a small sample against that of ten times as many units, in processor time.

Small samples can cost more than large ones, since they need more starts. Each line gives a
replication of a study, and a refit in a bootstrap of simulated samples, on the host.
"""

import sys
import time
import warnings
from collections.abc import Callable

import numpy as np
from best_maximum import FIVE, THREE

import masked_reliability as mr

CENSORED = {"observe": mr.observe.right_censor(377.7098), "masking": 0.215}
DESIGNS = {
    "thesis": (mr.series("weibull", 5), FIVE, 100, CENSORED),
    "series": (mr.series("weibull", 3), THREE, 60, {"masking": 0.4}),
    "parallel": (mr.parallel("weibull", 3), THREE, 80, {"masking": 0.3}),
    "hidden": (mr.series("weibull", 3), THREE, 100, {"masking": 0.8}),
    "mixture": (mr.mixture("weibull", 2), [1.5, 20, 4, 100, 0.3], 100, {"masking": 1}),
}
REPS, SAMPLES = 2000, 2


def microseconds(work: Callable[[int], object], count: int) -> float:
    """Return the processor time for each of ``count`` items, once a few have been compiled."""
    work(4)
    began = time.process_time()
    work(REPS)
    return 1e6 * (time.process_time() - began) / count


def costs(model: mr.Model, theta: list[float], n: int, design: dict) -> np.ndarray:
    """Return the time of a replication and that of a refit."""
    samples = (mr.simulate(model, theta, n, seed=seed, **design) for seed in range(SAMPLES))
    fits = [mr.fit(model, data) for data in samples]

    def study(reps: int) -> object:
        return mr.monte_carlo(model, theta, n, reps, seed=0, **design)

    def bootstraps(reps: int) -> object:
        return [fit.confint(method="percentile", reps=reps) for fit in fits]

    return np.array([microseconds(study, REPS), microseconds(bootstraps, REPS * SAMPLES)])


if __name__ == "__main__":
    warnings.simplefilter("ignore", mr.FitWarning)
    for name in sys.argv[1:] or DESIGNS:
        model, theta, n, design = DESIGNS[name]
        small, large = (costs(model, theta, size, design) for size in (n, 10 * n))
        print(
            f"{name:9} n = {n:3}: replication {small[0]:5.0f} µs, {small[0] / large[0]:.2f} times; "
            f"refit {small[1]:4.0f} µs, {small[1] / large[1]:.2f} times",
            flush=True,
        )
