"""What the benchmarks share: the reference design, fair timing, and fresh processes."""

import json
import os
import platform
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy_baseline as baseline

import masked_reliability as mr

MODEL = mr.series("weibull", 3)
DESIGN = {"observe": mr.observe.right_censor(baseline.TAU), "masking": baseline.MASKING}


def seconds(work: Callable[[], Any]) -> float:
    """Time one call."""
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def race(*works: Callable[[], Any], rounds: int = 7) -> np.ndarray:
    """Return each one's median time. They take turns, so that a busy spell slows all alike."""
    for work in works:
        work()
    return np.median([[seconds(work) for work in works] for _ in range(rounds)], axis=0)


def study(reps: int, n: int = baseline.N, **options: Any) -> mr.Study:
    """Run the reference study."""
    return mr.monte_carlo(MODEL, baseline.THETA, n, reps, seed=0, **DESIGN | options)


def sample(n: int, seed: int = 0) -> tuple[mr.Data, tuple[np.ndarray, np.ndarray]]:
    """Return one data set of the reference design, for us and for the baseline."""
    t, sets = baseline.simulate(np.random.default_rng(seed), n=n)
    return mr.Data.from_arrays(t, sets.any(0), candidates=sets.T), (t, sets)


def wide(m: int, n: int) -> tuple[mr.Model, mr.Data]:
    """Return a series of m Weibull components, and data from it."""
    theta = np.column_stack([np.linspace(0.8, 2, m), np.full(m, 150.0)]).ravel()
    t, sets = baseline.simulate(np.random.default_rng(0), theta, n)
    return mr.series("weibull", m), mr.Data.from_arrays(t, sets.any(0), candidates=sets.T)


def fresh(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Call a benchmark's function in a new process; return its result and peak memory in MB."""
    module = Path(sys.modules[function.__module__].__file__ or "").stem
    code = f"import {module}, timing; timing.hand_back({module}.{function.__name__}(*{arguments}))"
    output = subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parent)
    return tuple(json.loads(output.splitlines()[-1]))


def hand_back(result: Any) -> None:
    """Print a result for `fresh`."""
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would include the parent's peak.
        peak = int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    else:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(json.dumps([result, peak]))


def run(*benchmarks: Callable[[], None]) -> None:
    """Print the machine, then run the benchmarks named on the command line, or all."""
    # A cache of compiled programs would spoil every time that includes compiling.
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    jax.config.update("jax_compilation_cache_dir", None)
    device = jax.devices()[0]
    print(
        f"{jax.device_count()} x {device.device_kind} ({device.platform}), {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, JAX {jax.__version__}"
    )
    by_name = {benchmark.__name__: benchmark for benchmark in benchmarks}
    if unknown := set(sys.argv[1:]) - set(by_name):
        sys.exit(f"Unknown benchmarks {sorted(unknown)}. Choose from: {', '.join(by_name)}.")
    for name in sys.argv[1:] or by_name:
        by_name[name]()
        sys.stdout.flush()
