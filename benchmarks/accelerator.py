"""Check JAX's default device against the CPU, and print the speed of both.

For each study of the suite, or those named, both devices compute a score, a fit, a `solve` and the
same replications. The exit code is 1 if they disagree.
"""

import os
import sys
import time
from typing import Any

import jax
import numpy as np
from study_suite import STUDIES, Study

import masked_reliability as mr

LANES = 64  # With no accelerator, one side still runs under vmap, as an accelerator would.
# Where two maxima nearly tie or none exists, rounding decides the result of a few replications.
SHARE_ALIKE = 0.99


def answers(study: Study, reps: int, width: int | None) -> tuple[dict[str, Any], mr.Study, float]:
    """Return results for one sample, a study, and its replications a second once compiled."""
    model, design = study.model(mr), study.options(mr)
    fitting = {"estimator": design.pop("estimator", "mle")}
    data = mr.simulate(model, study.theta, study.n, seed=0, **design)
    single = {
        "score": model.score(study.theta, data),
        "fit": mr.fit(model, data, **fitting).params,
        "solve": mr.solve(model, data, **fitting).theta,
    }
    options = {"seed": 1, "chunk_size": width} | design | fitting
    for _ in range(2):
        began = time.perf_counter()
        replications = mr.monte_carlo(model, study.theta, study.n, reps, **options)
    return single, replications, reps / (time.perf_counter() - began)


def share_alike(ours: mr.Study, theirs: mr.Study) -> float:
    """Return the share of replications with one verdict and, if converged, one estimate."""
    close = np.isclose(ours.estimates, theirs.estimates, 1e-5, 0).all(1)
    close &= np.isclose(ours.loglik, theirs.loglik, 1e-8, 1e-6)
    return float(np.mean((ours.status == theirs.status) & (close | ~theirs.converged)))


def main() -> None:
    if unknown := set(sys.argv[1:]) - set(STUDIES):
        sys.exit(f"Unknown studies {sorted(unknown)}. Choose from: {', '.join(STUDIES)}.")
    jax.config.update("jax_enable_x64", True)
    device, cpu = jax.devices()[0], jax.devices("cpu")[0]
    if device == cpu:
        reps, width = 256, LANES
        print(f"JAX finds no accelerator. This is the CPU in {LANES} lanes against the CPU.")
    else:
        reps, width = 8192, None
        print(f"{jax.local_device_count()} x {device.device_kind} against {os.cpu_count()} cores.")
    print(f"JAX {jax.__version__}, {reps} replications of each study")
    failed = []
    for name in sys.argv[1:] or STUDIES:
        ours, our_study, our_speed = answers(STUDIES[name], reps, width)
        with jax.default_device(cpu):
            theirs, their_study, their_speed = answers(STUDIES[name], reps, None)
        alike = share_alike(our_study, their_study)
        faults = [key for key in ours if not np.allclose(ours[key], theirs[key], 1e-6, 1e-9)]
        faults += ["study"] * (alike < SHARE_ALIKE)
        failed += [f"{name} ({fault})" for fault in faults]
        print(
            f"{name:12} {'DIFFERS' if faults else 'agrees':7} {alike:6.1%} of replications alike; "
            f"{our_speed:7.0f} a second, {our_speed / their_speed:.2f}x the CPU",
            flush=True,
        )
    if failed:
        sys.exit(f"The devices disagree on: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
