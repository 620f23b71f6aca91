"""The headline figures of the manual, as ratios within one run, each beside its target.

It takes about six minutes on two quiet cores. Name some of the functions to run only those.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Threads only slow the baselines down.

from collections.abc import Callable
from functools import cache, partial
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
import paper_study
import scipy_baseline as baseline
import study_suite
from scipy.stats import gmean
from timing import DESIGN, MODEL, fresh, race, run, sample, seconds, study

import masked_reliability as mr
from masked_reliability.runtime.compiler import Program, float64

THESIS = partial(mr.monte_carlo, mr.series("weibull", 5), paper_study.THETA, seed=1)
THESIS_DESIGN = {
    "observe": mr.observe.right_censor(paper_study.TAU),
    "masking": paper_study.MASKING,
}


def report(work: str, ratio: float, target: str, detail: str) -> None:
    """Print one row. A target is a comparison, such as ">= 25"."""
    sign, bound = target.split()
    met = ratio >= float(bound) if sign == ">=" else ratio <= float(bound)
    print(
        f"{work:66} {ratio:6.2f} {target:>6} {'met' if met else 'MISSED':6}  {detail}", flush=True
    )


@cache
def refit_seconds(n: int) -> float:
    return paper_study.our_seconds(n, reps=60 if n == 100 else 24)


def refits() -> None:
    for n, target in ((100, ">= 15"), (500, ">= 25")):
        ours, theirs = refit_seconds(n), paper_study.baseline_seconds(n)
        detail = f"{1e3 * ours:.3f} ms against {1e3 * theirs:.2f}"
        report(
            f"Speed of a refit of the thesis, n = {n}, over SciPy's", theirs / ours, target, detail
        )


def small_samples() -> None:
    designs = {
        "the thesis": (100, partial(THESIS, **THESIS_DESIGN)),
        "the reference": (100, partial(mr.monte_carlo, MODEL, baseline.THETA, seed=0, **DESIGN)),
        "a masked series": (
            60,
            partial(mr.monte_carlo, MODEL, baseline.THETA, seed=0, masking=0.4),
        ),
        "a heavily masked series": (
            100,
            partial(mr.monte_carlo, MODEL, baseline.THETA, seed=0, masking=0.8),
        ),
        "a black box": (
            60,
            partial(mr.monte_carlo, mr.parallel("exponential", 3), [2, 3, 5], seed=0, masking=1),
        ),
    }
    for name, (n, work) in designs.items():
        small, large = race(partial(work, n, 1024), partial(work, 10 * n, 1024), rounds=3) / 1024
        detail = f"{1e3 * small:.3f} ms against {1e3 * large:.3f}"
        report(
            f"Time of a replication of {name}, n = {n} over {10 * n}",
            small / large,
            "<= 1.5",
            detail,
        )
    small, large = refit_seconds(100), refit_seconds(1000)
    detail = f"{1e3 * small:.3f} ms against {1e3 * large:.3f}"
    report("Time of a refit of the thesis, n = 100 over 1000", small / large, "<= 0.7", detail)


def reference_study() -> None:
    works = partial(study, 8192), partial(baseline.seconds_per_replication, 200)
    ours, theirs = race(*works, rounds=3) / [8192, 200]
    detail = f"{1e3 * ours:.3f} ms against {1e3 * theirs:.2f}"
    report("Speed of the reference study over SciPy's", theirs / ours, ">= 25", detail)


def suite() -> None:
    ratios = {}
    for name, case in study_suite.STUDIES.items():
        first, ours, _ = study_suite.our_seconds(case, seconds=1.5)
        theirs = study_suite.baseline_seconds(case, seconds=1.0)
        ratios[name] = theirs / ours
        detail = f"{1e3 * ours:.3f} ms against {1e3 * theirs:.2f}; first run {first:.1f} s"
        report(f"  {name}", ratios[name], ">= 8", detail)
    report(
        "Speed of the suite over SciPy's: geometric mean", gmean([*ratios.values()]), ">= 25", ""
    )
    report("The same: the least", min(ratios.values()), ">= 8", min(ratios, key=ratios.get))


def device_driver() -> None:
    designs = {"the reference": study, "the thesis, n = 100": partial(THESIS, 100, **THESIS_DESIGN)}
    for name, work in designs.items():
        first = seconds(partial(work, 1, driver="device"))
        ours, host = race(*(partial(work, 4096, driver=d) for d in ("device", "host")), rounds=3)
        detail = (
            f"{1e3 * ours / 4096:.3f} ms against {1e3 * host / 4096:.3f}; first run {first:.0f} s"
        )
        report(f"Time of the device driver over the host's, {name}", ours / host, "<= 1.2", detail)

    # With the program's answer ready at once, what is left of the time is the host's.
    answers, call = [], Program.__call__

    def at_once(program: Program, *arguments: object) -> object:
        if not answers:
            answers.append(call(program, *arguments))
        return answers[0]

    with patch.object(Program, "__call__", at_once):
        each = race(partial(study, 2**18, driver="device"), rounds=3)[0] / 2**18
    report("Microseconds of the host's in each replication", 1e6 * each, "<= 1", "")


def _thesis_cell(driver: str | None, reps: int) -> float:
    return seconds(partial(paper_study.our_study, 100, reps, 1000, driver=driver))


def memory() -> None:
    """The device driver's peak comes while it compiles, so a few replications show it."""
    for driver, reps in ((None, 1000), ("device", 20)):
        took, peak = fresh(_thesis_cell, driver, reps)
        work = f"Peak MB, {reps} replications of 1000 resamples, driver={driver}"
        report(work, peak, "<= 600", f"{took:.0f} s")


def in_a_loop(loglik: Callable, theta: np.ndarray, steps: int) -> Callable[[], object]:
    """Return a call that takes so many gradients in one program, as a sampler does."""

    def step(_: int, now: tuple) -> tuple:
        value, gradient = jax.value_and_grad(loglik)(now[0])
        return now[0] + 1e-12 * gradient, now[1] + value

    loop = jax.jit(lambda theta: jax.lax.fori_loop(0, steps, step, (theta, 0.0)))
    return lambda: jax.block_until_ready(loop(theta))


def by_hand(theta: jax.Array, log_t: np.ndarray, candidates: np.ndarray) -> jax.Array:
    """Return the reference design's log-likelihood, less Σ log t. Theta may have a row a unit."""
    theta = theta.T if theta.ndim == 2 else theta[:, None]
    cum = jnp.exp(theta[0::2] * (log_t - jnp.log(theta[1::2])))
    return jnp.log((candidates * theta[0::2] * cum).sum(0) + ~candidates.any(0)).sum() - cum.sum()


def gradients() -> None:
    for n in (100, 1000):
        data, (t, sets) = sample(n)
        theirs, steps = partial(by_hand, log_t=np.log(t), candidates=sets), 2_000_000 // n
        cases = {
            "one theta": (partial(MODEL.loglik, data=data), baseline.THETA),
            "a theta a row": (
                lambda theta, data=data: MODEL.pointwise_loglik(theta, data).sum(),
                np.tile(baseline.THETA, (n, 1)),
            ),
        }
        for name, (ours, theta) in cases.items():
            with float64():
                own, hand = race(*(in_a_loop(f, theta, steps) for f in (ours, theirs))) / steps
            detail = f"{1e6 * own:.1f} µs against {1e6 * hand:.1f}"
            report(
                f"Time of a gradient over one by hand, n = {n}, {name}",
                own / hand,
                "<= 1.5",
                detail,
            )


if __name__ == "__main__":
    run(suite, reference_study, refits, small_samples, device_driver, gradients, memory)
