"""How often the default starts reach the best maximum, on small samples with hidden causes.

The best is the highest regular maximum that the default or 96 scattered starts reach. Name a file
to keep the log-likelihoods there; if it exists, they are those of another release to compare with.
"""

import sys
import warnings
from pathlib import Path

import numpy as np

import masked_reliability as mr

THREE = [0.8, 150, 1.5, 120, 2, 100]
BATHTUB = mr.family(
    "bathtub", ["a", "b", "c", "k"], cumulative_hazard=lambda t, a, b, c, k: a * t**b + c * t**k
)
DESIGNS = {
    "series, black box": (mr.series("weibull", 3), THREE, 1, (30, 400)),
    "series, masking 0.8": (mr.series("weibull", 3), THREE, 0.8, (15, 400)),
    "parallel, black box": (mr.parallel("exponential", 3), [0.2, 0.3, 0.5], 1, (30, 200)),
    "parallel, masking 0.9": (mr.parallel("weibull", 3), THREE, 0.9, (30, 600)),
    "2-of-3, black box": (mr.k_out_of_n("weibull", 3, fails_after=2), THREE, 1, (40, 400)),
    "mixture, black box": (mr.mixture("weibull", 2), [1.5, 20, 4, 100, 0.3], 1, (30, 300)),
    "close mixture, black box": (mr.mixture("weibull", 2), [1.5, 60, 3, 100, 0.5], 1, (60, 300)),
    "custom law": (mr.single(BATHTUB), [0.1, 0.5, 1e-3, 3], 0, (30, 300)),
}
# The design of A. Towell's thesis, "Reliability estimation in series systems". It is counted apart.
FIVE = [1.2576, 994.3661, 1.1635, 908.9458, 1.1308, 840.1141, 1.1802, 940.1342, 1.2034, 923.1631]
THESIS = {f"thesis, masking {p}": (mr.series("weibull", 5), FIVE, p, (100,)) for p in (0.215, 0.5)}
REPS = 100


def maxima(
    model: mr.Model, theta: list[float], masking: float, n: int, starts: int | None
) -> np.ndarray:
    """Return each sample's log-likelihood, or -inf where the fit found no maximum."""
    design = {
        "masking": masking,
        "observe": mr.observe.right_censor(377.7098) if theta is FIVE else None,
    }
    with warnings.catch_warnings(action="ignore"):
        study = mr.monte_carlo(model, theta, n, REPS, seed=n, starts=starts, **design)
    found = np.isin(study.status, ["converged", "boundary", "not_identified"])
    return np.where(found, study.loglik, -np.inf)


if __name__ == "__main__":
    path = Path(sys.argv[1]) if sys.argv[1:] else None
    earlier = dict(np.load(path)) if path and path.exists() else {}
    results, totals = {}, 0
    for name, (*design, sizes) in (DESIGNS | THESIS).items():
        for n in sizes:
            label = f"{name}, n = {n}"
            results[label] = maxima(*design, n, None)
            if path and not earlier:
                continue
            defaults = np.array([results[label], *([earlier[label]] if earlier else [])])
            best = np.maximum(defaults.max(0), maxima(*design, n, 96))
            hits = (defaults >= best - 1e-4).sum(1)
            totals += hits * (name in DESIGNS)
            print(f"{label:36} {hits} of {REPS}", flush=True)
    if path and not earlier:
        np.savez(path, **results)
    else:
        print(f"{'all but the thesis':36} {totals} of {REPS * (len(results) - len(THESIS))}")
