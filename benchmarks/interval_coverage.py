"""Coverage of each 95% interval method in the reference design, with masking 0.3.

Every simulated data set counts. A parameter that gets no interval counts as a miss.
"""

import warnings
from functools import partial

import numpy as np
import scipy_baseline as baseline
from timing import DESIGN, MODEL, run

import masked_reliability as mr


def coverage(methods: list[str], sets: int, **options: int) -> None:
    warnings.simplefilter("ignore", mr.FitWarning)
    for n in (30, 100, 1000):
        draw = partial(mr.simulate, MODEL, baseline.THETA, n, **DESIGN | {"masking": 0.3})
        fits = [mr.fit(MODEL, draw(seed=seed)) for seed in range(sets)]
        print(f"n = {n}: {sum(fit.converged for fit in fits)} of {sets} fits converged")
        for method in methods:
            limits = np.array([fit.confint(method=method, **options) for fit in fits])
            covered = (limits[..., 0] <= baseline.THETA) & (limits[..., 1] >= baseline.THETA)
            each = " ".join(f"{100 * share:.1f}" for share in covered.mean(0))
            print(
                f"  {method:21} mean {100 * covered.mean():.1f}; by parameter {each}; "
                f"no interval {100 * np.isnan(limits).any(2).mean():.1f}",
                flush=True,
            )


def analytic() -> None:
    coverage(["wald", "log-wald", "profile"], 2000)


def bootstrap() -> None:
    coverage(["bootstrap", "parametric-bootstrap"], 300, reps=500)


if __name__ == "__main__":
    run(analytic, bootstrap)
