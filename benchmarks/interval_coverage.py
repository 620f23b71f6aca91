"""Coverage of each 95% interval method in the reference design, with masking 0.3.

Every simulated data set counts. A parameter that gets no interval counts as a miss.
"""

import warnings

import scipy_baseline as baseline
from timing import DESIGN, MODEL, run

import masked_reliability as mr


def coverage(methods: list[str], sets: int, **options: int) -> None:
    warnings.filterwarnings("ignore", ".*outlying replications")  # Coverage is no mean of theirs.
    design = DESIGN | {"masking": 0.3, "intervals": methods, "over": "all"}
    table = mr.sweep(MODEL, baseline.THETA, [30, 100, 1000], sets, seed=0, **design, **options)
    table = table.assign(percent=100 * table["coverage"], missing=sets - table["with_limits"])
    measures = {"percent": ["mean", "min"], "missing": "max", "converged": "min"}
    print(table.groupby(["interval", "n"], sort=False).agg(measures).round(1))


def analytic() -> None:
    coverage(["wald", "log-wald", "profile"], 2000)


def bootstrap() -> None:
    coverage(["bootstrap", "parametric-bootstrap"], 300, resamples=500)


if __name__ == "__main__":
    run(analytic, bootstrap)
