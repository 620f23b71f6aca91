"""How often `fit.goodness_of_fit` rejects at the 5% level: its size, and its power.

Each simulated sample has 60 units and is tested with 99 refits, for which the nominal level is
exactly 5%. A sample whose fit has no maximum gives no test, and is counted apart.
"""

import warnings

import numpy as np
from timing import run

import masked_reliability as mr

UNITS, REFITS, STATISTICS = 60, 99, ("ad", "cvm", "ks")
TRUTHS = {  # Every fit takes its components to be Weibull.
    "size": {"single": ("weibull", [1.5, 100]), "series": ("weibull", [1, 200, 2, 120])},
    "power": {"single": ("lognormal", [4.3, 1]), "series": ("lognormal", [4.8, 1.2, 4.6, 1])},
}
DESIGNS = {
    "complete": ("single", mr.observe.exact()),
    "30% censored": ("single", mr.observe.right_censor(quantile=0.7)),
    "censored at random": ("single", mr.observe.random_censor("exponential", [0.004])),
    "inspected": ("single", mr.observe.periodic(30, 240)),
    "masking 0.4, 20% censored": ("series", mr.observe.right_censor(quantile=0.8)),
}


def rejections(truth: str, sets: int) -> None:
    warnings.simplefilter("ignore", mr.FitWarning)
    for name, (structure, scheme) in DESIGNS.items():
        family, theta = TRUTHS[truth][structure]
        true, fitted = (
            mr.single(law) if structure == "single" else mr.series(law, 2)
            for law in (family, "weibull")
        )
        design = {"observe": scheme} | ({"masking": 0.4} if structure == "series" else {})
        options = {"reps": REFITS, "observe": scheme if name == "inspected" else None}
        statistics = STATISTICS[:1] if name == "inspected" else STATISTICS  # Turnbull's is costly.
        p_values = np.empty((sets, len(statistics)))
        for seed in range(sets):
            fit = mr.fit(fitted, mr.simulate(true, theta, UNITS, seed=seed, **design))
            p_values[seed] = [
                fit.goodness_of_fit(each, seed=sets + seed, **options).p_value
                for each in statistics
            ]
        tested = p_values[~np.isnan(p_values[:, 0])]
        shares = zip(statistics, 100 * (tested <= 0.05).mean(0), strict=True)
        figures = ", ".join(f"{statistic} {share:.1f}" for statistic, share in shares)
        print(f"{truth}, {name}: {figures}; {len(tested)} of {sets} tested", flush=True)


def size() -> None:
    rejections("size", 400)


def power() -> None:
    rejections("power", 100)


if __name__ == "__main__":
    run(size, power)
