"""How often the 95% limits of `fit.forecast` hold the count that then occurs, in simulated fleets.

Units enter service evenly over time, so that their ages differ. The fit sees each up to its age
today, and the survivors then live on, 20 times over. Every fleet counts, and a missing limit is a
miss. Limits are whole numbers, so they hold more than 95% when few failures are expected. The
second figure allows for that, by counting half of a count that equals a limit other than 0.
"""

import warnings

import numpy as np
from timing import run

import masked_reliability as mr

FLEETS, FUTURES = 600, 20
# The Weibull shapes and scales of the parts, the masking chance, and the horizons. Ages reach 1.
DESIGNS = {
    "young fleet": ([2.0], [3.0], 0.0, [0.05, 0.5, 2.0]),
    "old fleet": ([3.0], [0.8], 0.0, [0.3]),
    "masked series": ([0.8, 2.5], [14.0, 2.0], 0.3, [0.5]),
}


def fleet(design: str, failures: int, rng: np.random.Generator) -> tuple[mr.Data, np.ndarray]:
    """Return records with so many failures on average, and the counts to come in each future."""
    shapes, scales, masking, horizons = map(np.array, DESIGNS[design])
    ages = np.linspace(0, 1, 1001)[1:, None]
    n = round(failures / np.mean(-np.expm1(-((ages / scales) ** shapes).sum(1))))
    ages, lives = (np.arange(n) + 0.5) / n, scales * rng.weibull(shapes, (n, len(shapes)))
    life, cause = lives.min(1), lives == lives.min(1, keepdims=True)
    failed = life <= ages
    sets = (cause | (rng.random(cause.shape) < masking)) & failed[:, None]
    data = mr.Data.from_arrays(np.minimum(life, ages), failed, candidates=sets)

    ages = ages[~failed, None]
    worn = (ages / scales) ** shapes
    waits = scales * (worn + rng.exponential(size=(FUTURES, *worn.shape))) ** (1 / shapes) - ages
    first = waits == waits.min(2, keepdims=True)
    counts = np.stack([(first & (waits <= horizon)).sum(1) for horizon in horizons], 1)
    return data, np.concatenate([counts, counts.sum(2, keepdims=True)], 2).reshape(FUTURES, -1)


def coverage(method: str, fleets: int) -> None:
    warnings.simplefilter("ignore", mr.FitWarning)
    for failures in (20, 100):
        print(f"{failures} failures, {method}, {fleets} fleets: covered % ± error (ties halved)")
        for design, (shapes, *_, horizons) in DESIGNS.items():
            model = mr.series("weibull", len(shapes)) if shapes[1:] else mr.single("weibull")
            rng, rows = np.random.default_rng(failures), []
            for _ in range(fleets):
                data, count = fleet(design, failures, rng)
                table = mr.fit(model, data).forecast(horizons, method=method)
                rows.append(np.broadcast_arrays(count, table["lower"], table["upper"]))
            count, lower, upper = np.array(rows).swapaxes(0, 1)
            covered = (lower <= count) & (count <= upper)
            halved = covered - ((count == upper) | (count == lower) & (lower > 0)) / 2
            shares = [covered, halved, count < lower, count > upper, np.isnan(upper)]
            shares = 100 * np.mean(shares, (1, 2))
            errors = 100 * covered.mean(1).std(0) / np.sqrt(fleets)
            for j, (horizon, part) in enumerate(table.index):
                if shapes[1:] or part == "system":
                    held, allowed, below, above, missing = shares[:, j]
                    print(
                        f"  {design:14} horizon {horizon:<4} {part:7} "
                        f"mean count {count[..., j].mean():5.1f}  {held:.1f} ± {errors[j]:.1f} "
                        f"({allowed:.1f})  below {below:.1f}, above {above:.1f}, "
                        f"no limits {missing:.1f}",
                        flush=True,
                    )


def default() -> None:
    coverage("log-wald", FLEETS)


if __name__ == "__main__":
    run(default)
