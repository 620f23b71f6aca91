"""Speed as ratios within one run. Name some of the functions below to run only those."""

import itertools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
import scipy_baseline as baseline
from timing import MODEL, fresh, race, run, sample, seconds, wide

import masked_reliability as mr


def one_fit() -> None:
    for n, count, rounds in ((1000, 100, 9), (1_000_000, 1, 3)):
        sets = [sample(n, seed) for seed in range(count)]
        ours, theirs = race(
            lambda sets=sets: [mr.fit(MODEL, data) for data, _ in sets],
            lambda sets=sets: [baseline.fit(*arrays) for _, arrays in sets],
            rounds=rounds,
        )
        print(f"Warm fit, n = {n:,}: {theirs / ours:.1f}x ({1e3 * ours / count:.2f} ms)")


def inspection_fit() -> None:
    """Time two simulated files of 300 rows, or the two that BENCHMARK_FILES names."""
    observe, theta = mr.observe, [0.7, 200, 1, 150, 2, 100]
    schemes = [observe.right_censor(120), observe.left_censor(80), observe.periodic(20, 120)]
    sets = [mr.read_data(path) for path in os.environ.get("BENCHMARK_FILES", "").split()] or [
        mr.simulate(MODEL, theta, 300, seed=0, observe=scheme, masking=0.3)
        for scheme in (observe.mixture(schemes, [2, 1, 1]), schemes[0])
    ]
    mixed, plain = race(*(lambda data=data: mr.fit(MODEL, data) for data in sets), rounds=1001)
    print(f"All four row types: {mixed / plain:.2f} of the time of two ({1e3 * mixed:.2f} ms)")


def first_fit(m: int) -> float:
    mr.fit(mr.single("exponential"), mr.Data.from_arrays([1, 2]))  # Imports are not compiling.
    model, data = wide(m, 10_000)
    return seconds(lambda: mr.fit(model, data))


def compiling() -> None:
    many, few = (fresh(first_fit, m)[0] for m in (20, 3))
    print(f"First fit of 20 components: {many / few:.2f} of the time of 3 ({many:.1f} s)")


def bootstrap() -> None:
    data, arrays = sample(1000)
    fit, seeds = mr.fit(MODEL, data), itertools.count()  # A fit keeps each seed's refits.
    *ours, theirs = race(
        lambda: fit.confint(method="bootstrap", reps=2000, seed=next(seeds)),
        lambda: fit.confint(method="parametric-bootstrap", reps=2000, seed=next(seeds)),
        lambda: [baseline.fit(*arrays) for _ in range(100)],
    )
    for name, own in zip(("bootstrap", "parametric bootstrap"), ours, strict=True):
        print(f"2000 refits of the {name}: {20 * theirs / own:.1f}x the baseline ({own:.2f} s)")


def command_line() -> None:
    file = Path(__file__).parents[1] / "docs" / "examples" / "pump_station.csv"
    with tempfile.TemporaryDirectory() as cache:

        def python(*words: str) -> None:
            environment = os.environ | {"MASKED_RELIABILITY_CACHE": cache}
            subprocess.check_output([sys.executable, *words], env=environment)

        def fit() -> None:
            python("-m", "masked_reliability", "fit", str(file))

        cold = seconds(fit)
        ours, imports = race(fit, lambda: python("-c", "import jax, pandas"))
    print(
        f"Repeated command: {ours / imports:.2f} of the time to import JAX and pandas "
        f"({ours:.2f} s; the first took {cold:.1f} s)"
    )


def reading() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        for n in (100_000, 1_000_000):
            sample(n)[0].to_frame().to_csv(path, index=False)
            ours, theirs = race(lambda: mr.read_data(path), lambda: pd.read_csv(path), rounds=3)
            print(f"Reading {n:,} rows: {ours / theirs:.2f} of pandas's time ({ours:.2f} s)")


if __name__ == "__main__":
    run(one_fit, inspection_fit, compiling, bootstrap, command_line, reading)
