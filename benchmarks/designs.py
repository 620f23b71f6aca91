"""Speed across models, and of a first answer. Name some of the functions to run only those."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import first_answers
import jax
import numpy as np
from timing import DESIGN, MODEL, fresh, race, run, seconds, wide

import masked_reliability as mr
from masked_reliability.runtime.compiler import float64

WEIBULLS = [0.8, 150, 1.5, 120, 2, 100]
INSPECTED = {"observe": mr.observe.periodic(20, 200)}
BRIDGE = [(0, 3), (1, 4), (0, 2, 4), (1, 2, 3)]
OTHERS = {
    "lognormal series": (mr.series("lognormal", 3), [4.8, 1.2, 4.6, 0.8, 4.5, 0.5], {}),
    "log-logistic series": (mr.series("loglogistic", 3), [1.2, 150, 2, 120, 3, 100], {}),
    "gamma series": (mr.series("gamma", 3), [0.8, 200, 2, 60, 4, 25], {}),
    "mixed series": (
        mr.series(["weibull", "lognormal", "gompertz"]),
        [0.8, 150, 4.6, 0.8, 0.002, 0.02],
        {},
    ),
    "parallel": (mr.parallel("weibull", 3), WEIBULLS, {}),
    "bridge": (mr.coherent("weibull", 5, paths=BRIDGE), [*WEIBULLS, 3, 130, 1.2, 110], {}),
    "inspected 2-of-3": (mr.k_out_of_n("weibull", 3, fails_after=2), WEIBULLS, INSPECTED),
}


def other_designs() -> None:
    series = {"reference": (MODEL, WEIBULLS, {}), "inspected": (MODEL, WEIBULLS, INSPECTED)}
    for name, (model, theta, options) in (series | OTHERS).items():
        work = partial(mr.monte_carlo, model, theta, 1000, 512, seed=0, **DESIGN | options)
        print(f"A replication, {name:20} {1e3 * race(work, rounds=3)[0] / 512:6.2f} ms")


def gradients() -> None:
    """Time what a sampler such as NumPyro's pays for at every step."""
    series = {"reference": (MODEL, WEIBULLS, {}), "inspected": (MODEL, WEIBULLS, INSPECTED)}
    for name, (model, theta, options) in (series | OTHERS).items():
        data = mr.simulate(model, theta, 1000, seed=0, **DESIGN | options)
        with float64():
            gradient = jax.grad(lambda theta, model=model, data=data: model.loglik(theta, data))
            many = jax.jit(lambda points, gradient=gradient: jax.lax.map(gradient, points))
            points = np.tile(np.array(theta, float), (100, 1))
            each = race(lambda many=many, points=points: many(points).block_until_ready())[0] / 100
        print(f"jax.grad(loglik), {name:20} {1e6 * each:6.0f} µs")


def components() -> None:
    many, few = race(
        *(lambda case=case: mr.fit(*case) for case in (wide(20, 10_000), wide(10, 10_000)))
    )
    print(f"A warm fit of 20 components: {many / few:.1f} times that of 10 ({1e3 * many:.0f} ms)")


def _hazard_only_fit(path: str) -> float:
    law = mr.family("power", ["k", "s"], hazard=lambda t, k, s: k / s * (t / s) ** (k - 1))
    data = mr.read_data(path)
    return seconds(lambda: mr.fit(mr.series(law, 3), data))


def _write_samples(folder: Path) -> tuple[Path, Path, Path]:
    """Simulate files of exact and right-censored rows, of all types, and of many windows."""
    observe, theta = mr.observe, [0.7, 200, 1, 150, 2, 100]
    schemes = [observe.right_censor(120), observe.left_censor(80), observe.periodic(20, 120)]
    uneven = [observe.periodic(delta, 150) for delta in np.linspace(7, 31, 17)]
    designs = {
        "points": (300, schemes[0]),
        "inspections": (300, observe.mixture(schemes, [2, 1, 1])),
        "windows": (400, observe.mixture(uneven, [1] * 17)),
    }
    for name, (n, scheme) in designs.items():
        data = mr.simulate(MODEL, theta, n, seed=0, observe=scheme, masking=0.3)
        data.to_frame().to_csv(folder / f"{name}.csv", index=False)
    return tuple(folder / f"{name}.csv" for name in designs)


def first_steps() -> None:
    with tempfile.TemporaryDirectory() as name:
        points, inspections, windows = map(str, _write_samples(Path(name)))
        unit, ends = first_answers.measure(points, inspections)
        print(f"A first fit written by hand in JAX takes {unit:.2f} s")
        for step, end in ends.items():
            print(f"  {step:16} ends at {end * unit:4.1f} s")
        rows = mr.read_data(windows).to_frame().query("omega != 'right'")
        count = len(rows[["t", "omega", "t_upper"]].drop_duplicates())
        cost = fresh(_hazard_only_fit, windows)[0]
        print(f"Three hazard-only components and {count} windows: {cost:.1f} s")

        def python(*words: str) -> float:
            with tempfile.TemporaryDirectory() as cache:
                environment = os.environ | {"MASKED_RELIABILITY_CACHE": cache}
                command = [sys.executable, *words]
                return seconds(lambda: subprocess.check_output(command, env=environment))

        libraries = "import jax, pandas, matplotlib.pyplot"
        imports = np.median([python("-c", libraries) for _ in range(3)])
        for file in (points, inspections):
            plot = str(Path(file).with_suffix(".png"))
            beyond = python("-m", "masked_reliability", "fit", file, "--plot", plot) - imports
            print(f"fit --plot, {Path(file).stem}: {beyond:.1f} s beyond imports")


if __name__ == "__main__":
    run(other_designs, gradients, components, first_steps)
