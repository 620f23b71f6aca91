"""How often the 95% limits of `fit.forecast` hold the count that then occurs, in simulated fleets.

Units enter service evenly over time, so that their ages differ. The fit sees each up to its age
today, and the same units then live on through the horizon. Every fleet counts, and a missing limit
is a miss. Limits are whole numbers, so they hold more than 95% when few failures are expected. The
second figure allows for that, by counting half of a count that equals a limit above 0.
"""

import warnings

import numpy as np
from timing import run

import masked_reliability as mr

FLEETS = 2000
# The Weibull shapes and scales of the parts, the masking chance, and the horizon. Ages reach 1.
DESIGNS = {
    "young fleet": ([2.0], [4.0], 0.0, 0.5),
    "far horizon": ([2.0], [4.0], 0.0, 2.0),
    "short horizon": ([1.2], [5.0], 0.0, 0.1),
    "old fleet": ([3.0], [0.8], 0.0, 0.3),
    "masked series": ([0.8, 2.5], [14.0, 2.0], 0.3, 0.5),
}


def fleet(design: str, failures: int, rng: np.random.Generator) -> tuple[mr.Data, np.ndarray]:
    """Return records with so many failures on average, and the counts that are to come."""
    shapes, scales, masking, horizon = map(np.array, DESIGNS[design])
    ages = np.linspace(0, 1, 1001)[1:, None]
    n = round(failures / np.mean(-np.expm1(-((ages / scales) ** shapes).sum(1))))
    ages, lives = (np.arange(n) + 0.5) / n, scales * rng.weibull(shapes, (n, len(shapes)))
    life, cause = lives.min(1), lives == lives.min(1, keepdims=True)
    failed = life <= ages
    sets = (cause | (rng.random(cause.shape) < masking)) & failed[:, None]
    coming = cause[~failed & (life <= ages + horizon)].sum(0)
    data = mr.Data.from_arrays(np.minimum(life, ages), failed, candidates=sets)
    return data, np.append(coming, coming.sum())


def coverage(method: str, fleets: int) -> None:
    warnings.simplefilter("ignore", mr.FitWarning)
    for failures in (100, 20):
        print(f"{failures} failures, {method}, {fleets} fleets: covered % (with ties halved)")
        for design, (shapes, *_, horizon) in DESIGNS.items():
            model = mr.series("weibull", len(shapes)) if shapes[1:] else mr.single("weibull")
            rng, rows = np.random.default_rng(failures), []
            for _ in range(fleets):
                data, count = fleet(design, failures, rng)
                table = mr.fit(model, data).forecast(horizon, method=method)
                rows.append([count, table["lower"], table["upper"]])
            count, lower, upper = np.array(rows).swapaxes(0, 1)
            covered = (lower <= count) & (count <= upper)
            halved = covered - ((count == upper) | (count == lower) & (lower > 0)) / 2
            for j in range(0 if shapes[1:] else 1, len(table)):
                print(
                    f"  {design:14} {table.index[j]:7} mean count {count[:, j].mean():6.1f}  "
                    f"{100 * covered[:, j].mean():.1f} ({100 * halved[:, j].mean():.1f})  "
                    f"below {100 * (count < lower)[:, j].mean():.1f}, "
                    f"above {100 * (count > upper)[:, j].mean():.1f}, "
                    f"no limits {100 * np.isnan(upper[:, j]).mean():.1f}",
                    flush=True,
                )


def default() -> None:
    coverage("log-wald", FLEETS)


def profile() -> None:
    coverage("profile", FLEETS // 4)


if __name__ == "__main__":
    run(default, profile)
