"""One censored Weibull law, against each other tool that is installed.

Every tool runs in a process of its own, on the same simulated data. "Cold" is its import and first
fit; "warm" is the median of later fits, each from plain arrays. This file must not import JAX.
"""

import importlib.util
import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

SURVREG = """
ends <- read.csv(commandArgs(TRUE)[1], header = FALSE)
ends[ends == 0 | ends == Inf] <- NA
now <- function() as.numeric(Sys.time())
fit <- function() {
  1 / survival::survreg(survival::Surv(ends$V1, ends$V2, type = "interval2") ~ 1)$scale
}
began <- now(); shape <- fit(); cold <- now() - began
warm <- replicate(if (nrow(ends) > 1000) 3 else 31, {began <- now(); fit(); now() - began})
cat(sprintf("[%g, %g, %.8g]", cold, median(warm), shape))
"""


def masked_reliability(lower: np.ndarray, upper: np.ndarray) -> float:
    import masked_reliability as mr

    data = mr.Data.from_arrays(lower, "interval", t_upper=upper)
    return mr.fit(mr.single("weibull"), data).params["shape"]


def scipy(lower: np.ndarray, upper: np.ndarray) -> float:
    from scipy import stats

    data = stats.CensoredData.interval_censored(np.where(lower > 0, lower, -np.inf), upper)
    return stats.weibull_min.fit(data, floc=0)[0]


def lifelines(lower: np.ndarray, upper: np.ndarray) -> float:
    from lifelines import WeibullFitter

    if ((lower == upper) | np.isinf(upper)).all():
        return WeibullFitter().fit(lower, lower == upper).rho_
    return WeibullFitter().fit_interval_censoring(lower, upper).rho_


def surpyval(lower: np.ndarray, upper: np.ndarray) -> float:
    from surpyval import Weibull

    if ((lower == upper) | np.isinf(upper)).all():
        return Weibull.fit(lower, np.isinf(upper).astype(int)).params[1]
    start, end = np.where(lower > 0, lower, upper), np.where(np.isinf(upper), lower, upper)
    codes = np.select([lower == 0, np.isinf(upper)], [-1, 1], 2)
    return Weibull.fit(np.column_stack([start, end]), codes).params[1]


TOOLS = {tool.__name__: tool for tool in (masked_reliability, scipy, lifelines, surpyval)}


def measure(name: str, path: str) -> None:
    """Print the cold time, the warm time and the fitted shape."""
    lower, upper = np.loadtxt(path, delimiter=",").T.copy()
    times = []
    for _ in range(4 if len(lower) > 1000 else 32):
        began = time.perf_counter()
        shape = TOOLS[name](lower, upper)
        times.append(time.perf_counter() - began)
    print(json.dumps([times[0], np.median(times[1:]), shape]))


def simulated(kind: str, n: int) -> np.ndarray:
    """Return both ends of each row. Every inspected unit has a schedule of its own."""
    rng = np.random.default_rng(0)
    t, gap = 100 * rng.weibull(1.5, n), rng.uniform(10, 30, n)
    lower, upper = (t, t) if kind == "right" else (t // gap * gap, (t // gap + 1) * gap)
    running = lower > 150
    return np.column_stack([np.minimum(lower, 150), np.where(running, np.inf, upper)])


def main() -> None:
    commands = {n: [sys.executable, __file__, n] for n in TOOLS if importlib.util.find_spec(n)}
    with tempfile.TemporaryDirectory() as folder:
        path, script = Path(folder, "ends.csv"), Path(folder, "fit.R")
        script.write_text(SURVREG)
        if shutil.which("Rscript"):
            commands["survreg"] = ["Rscript", str(script)]
        for kind in ("right", "interval"):
            for n in (100, 1000, 100_000):
                np.savetxt(path, simulated(kind, n), delimiter=",")
                ours = None
                for name, command in commands.items():
                    done = subprocess.run([*command, path], capture_output=True, text=True)
                    label = f"{kind:8} n = {n:<7} {name:18}"
                    if done.returncode:
                        print(label, "failed:", done.stderr.strip().splitlines()[-1])
                        continue
                    cold, warm, shape = json.loads(done.stdout.splitlines()[-1])
                    ours = ours or warm
                    print(
                        f"{label} cold {cold:5.1f} s, warm {1e3 * warm:8.2f} ms "
                        f"({warm / ours:5.1f}x ours), shape {shape:.5f}",
                        flush=True,
                    )


if __name__ == "__main__":
    measure(*sys.argv[1:]) if sys.argv[1:] else main()
