"""Time JAX's default device against a study written by hand, and check it against the CPU.

First the reference study runs by the device driver, and as `jax_by_hand` writes it, each at several
widths. Then, for each study of the suite or those named, the device driver on that device and
the host driver on the CPU compute the same replications, and both devices a score, a fit and a
`solve`. The exit code is 1 if they disagree. The name "speed" runs the first part alone.
"""

import os
import sys
import time
from functools import partial
from typing import Any

import jax
import jax_by_hand
import numpy as np
import timing
from study_suite import STUDIES, Study

import masked_reliability as mr

LANES = 16  # With no accelerator, the device driver still runs under vmap, as it would on one.
# Where two maxima nearly tie or none exists, rounding decides the result of a few replications.
SHARE_ALIKE = 0.99


def against_by_hand(on_cpu: bool) -> None:
    """Print the replications a second of the reference study, on one device, once compiled."""
    reps, best = (1024 if on_cpu else 1 << 17), {}
    print("The reference study on one device, in replications a second")
    with jax.default_device(jax.devices()[0]):
        for width in (1, 8, 64) if on_cpu else (256, 2048, 16384):
            speed = 1 / jax_by_hand.seconds_per_replication(reps=reps, width=width)
            best["by hand"] = max(speed, best.get("by hand", 0))
            print(
                f"  by hand, from the truth and unchecked, width {width:<7} {speed:9.0f}",
                flush=True,
            )
        for width in (None,) if on_cpu else (None, 256, 16384):
            work = partial(timing.study, reps, driver="device", chunk_size=width)
            first, speed = timing.seconds(work), reps / timing.seconds(work)
            best["ours"] = max(speed, best.get("ours", 0))
            label = f"the device driver, chunk_size={width}"
            print(f"  {label:52} {speed:9.0f}   first run {first:.0f} s", flush=True)
    print(
        f"At its best, ours runs at {best['ours'] / best['by hand']:.2f} times the speed by hand."
    )


def answers(study: Study, reps: int, **driving: Any) -> tuple[dict[str, Any], mr.Study, float]:
    """Return results for one sample, a study, and its replications a second once compiled."""
    model, design = study.model(mr), study.options(mr)
    fitting = {"estimator": design.pop("estimator", "mle")}
    data = mr.simulate(model, study.theta, study.n, seed=0, **design)
    single = {
        "score": model.score(study.theta, data),
        "fit": mr.fit(model, data, **fitting).params,
        "solve": mr.solve(model, data, **fitting).theta,
    }
    options = {"seed": 1} | driving | design | fitting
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
    if unknown := set(sys.argv[1:]) - {"speed", *STUDIES}:
        sys.exit(f"Unknown studies {sorted(unknown)}. Choose from: {', '.join(STUDIES)}.")
    jax.config.update("jax_enable_x64", True)
    device, cpu = jax.devices()[0], jax.devices("cpu")[0]
    if device == cpu:
        reps, width = 128, LANES
        print(f"JAX finds no accelerator. The CPU stands in for one, in {LANES} lanes.")
    else:
        reps, width = 8192, None
        print(f"{jax.local_device_count()} x {device.device_kind} against {os.cpu_count()} cores.")
    names, failed = sys.argv[1:] or ["speed", *STUDIES], []
    print(f"JAX {jax.__version__}")
    if "speed" in names:
        against_by_hand(device == cpu)
    for name in filter(STUDIES.get, names):
        ours, our_study, our_speed = answers(STUDIES[name], reps, driver="device", chunk_size=width)
        with jax.default_device(cpu):
            theirs, their_study, their_speed = answers(STUDIES[name], reps, driver="host")
        alike = share_alike(our_study, their_study)
        faults = [key for key in ours if not np.allclose(ours[key], theirs[key], 1e-6, 1e-9)]
        faults += ["study"] * (alike < SHARE_ALIKE)
        failed += [f"{name} ({fault})" for fault in faults]
        print(
            f"{name:12} {'DIFFERS' if faults else 'agrees':7} {alike:6.1%} of replications alike; "
            f"{our_speed:7.0f} a second, {our_speed / their_speed:.2f}x the host driver",
            flush=True,
        )
    if failed:
        sys.exit(f"The devices disagree on: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
