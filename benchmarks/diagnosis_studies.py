"""Studies of masking laws, diagnoses and component states, on simulated data.

Name some of the functions below to run only those. `costs` needs a quiet machine.
"""

import numpy as np
import pandas as pd
import scipy_baseline as baseline
from timing import DESIGN, MODEL, race, run, study

import masked_reliability as mr

SETS, N, REPS = [[0, 1], [0, 1, 2]], baseline.N, 2000
FREE = mr.series("weibull", 3, masking=mr.masking.by_set(SETS))
SYMMETRIC = mr.series("weibull", 3, masking=mr.masking.by_set(SETS, symmetric=True))
# The first component is far likelier than the second to be reported as "one of the first two".
BREACH = [*baseline.THETA, 0.5, 0.1, 0.2, 0.3, 0.4]
TWO_STAGES = {"observe": DESIGN["observe"], "diagnose": 0.3}
PARALLEL, VOTING = mr.parallel("weibull", 3), mr.k_out_of_n("weibull", 3, needs=2)
REDUNDANT = {"observe": mr.observe.right_censor(300), "masking": 1}


def show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.to_string(float_format='{:.3f}'.format)}")


def bias_and_its_cure() -> None:
    """Fit the same samples with and without the law that masked them."""
    fitted = {"default model": MODEL, "fitted law": FREE}
    table = mr.sweep(FREE, BREACH, N, REPS, seed=0, fit_model=fitted, **TWO_STAGES)
    shown = table.set_index(["fit_model", "parameter"])[["relative_bias", "coverage", "converged"]]
    show(f"C2 fails, 30% diagnosed: n = {N}, {REPS} replications", shown)


def symmetry_test() -> None:
    """Count how often the likelihood-ratio test at 5% rejects C2."""
    thetas = {"C2 holds": [*baseline.THETA, 0.3, 0.3, 0.2, 0.2, 0.2], "C2 fails": BREACH}
    table = mr.sweep(FREE, thetas, N, REPS, seed=0, fit_model=[SYMMETRIC, FREE], **TWO_STAGES)
    rates = table.groupby("theta", sort=False)[["lr_power", "lr_power_mcse"]].first()
    show(f"Rejections of the symmetric law: n = {N}, {REPS} replications", rates)


def coverage_with_states() -> None:
    """Hide every cause, and record the components' states instead."""
    # An autopsy of a failed parallel system finds every part down, so half its causes are named.
    evidence = {"autopsy": {"autopsy": 0.8, "masking": 0.5}, "inspection": {"inspect": 50}}
    rows = {}
    for system, model in {"parallel": PARALLEL, "2 out of 3": VOTING}.items():
        for kind, options in evidence.items():
            design = REDUNDANT | options
            found = mr.monte_carlo(model, baseline.THETA, 400, REPS, seed=0, **design)
            table, information = (
                found.summary(),
                mr.expected_information(model, found.true, **design),
            )
            spread = np.sqrt(table["variance"] / np.diag(np.linalg.inv(400 * information)))
            rows[system, kind] = {
                "converged": found.converged.mean(),
                "least coverage": table["coverage"].min(),
                "most coverage": table["coverage"].max(),
                "least sd / planned": spread.min(),
                "most sd / planned": spread.max(),
            }
    show(f"95% Wald limits with states: n = 400, {REPS} replications", pd.DataFrame(rows).T)


def costs() -> None:
    """Time one replication of each against one of the reference study."""
    reference, two_stages, inspected = race(
        lambda: study(REPS),
        lambda: mr.monte_carlo(FREE, BREACH, N, REPS, seed=0, **TWO_STAGES),
        lambda: mr.monte_carlo(PARALLEL, baseline.THETA, N, REPS, seed=0, inspect=50, **REDUNDANT),
        rounds=5,
    )
    print(
        f"\nIn reference replications ({1e3 * reference / REPS:.3f} ms, n = {N}): "
        f"two stages {two_stages / reference:.1f} (target: at most 5), "
        f"an inspected parallel system {inspected / reference:.1f} (target: at most 10)"
    )


if __name__ == "__main__":
    run(bias_and_its_cure, symmetry_test, coverage_with_states, costs)
