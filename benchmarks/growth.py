"""Time and peak memory as the work grows. Each line comes from a process of its own."""

import tempfile
from pathlib import Path

from timing import MODEL, fresh, race, run, sample, seconds, study, wide

import masked_reliability as mr
from masked_reliability.io.tables.files.writer import with_named_causes


def time_fit(m: int, n: int) -> tuple[float, float]:
    model, data = (MODEL, sample(n)[0]) if m == 3 else wide(m, n)
    return seconds(lambda: mr.fit(model, data)), race(lambda: mr.fit(model, data), rounds=5)[0]


def time_study(reps: int) -> tuple[float, float]:
    return seconds(lambda: study(1)), seconds(lambda: study(reps))


def time_reading(path: str) -> tuple[float, float]:
    return seconds(lambda: mr.read_data(path)), seconds(lambda: mr.read_data(path))


def show(label: str, measured: tuple[tuple[float, float], float]) -> None:
    (first, warm), memory = measured
    print(f"{label:34} first {first:5.1f} s, then {1e3 * warm:9.1f} ms; peak {memory:4.0f} MB")


def rows() -> None:
    for n in (1000, 100_000, 1_000_000):
        show(f"fit, m = 3, n = {n:,}", fresh(time_fit, 3, n))


def components() -> None:
    for m in (3, 10, 20):
        show(f"fit, m = {m}, n = 10,000", fresh(time_fit, m, 10_000))


def replications() -> None:
    for reps in (1000, 10_000, 100_000):
        show(f"study, {reps:,} replications", fresh(time_study, reps))


def files() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "log.csv"))
        for n in (100_000, 1_000_000):
            with_named_causes(sample(n)[0]).to_csv(path, index=False, sep=";", decimal=",")
            show(f"log with causes, {n:,} rows", fresh(time_reading, path))


if __name__ == "__main__":
    run(rows, components, replications, files)
