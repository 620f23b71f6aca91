"""What a copula costs: a study of dependent components against the same study of independent ones.

Both have Weibull components, 100 units, censoring at 150 and masking 0.3. The figures are processor
time after compiling, so they do not depend on the number of cores.
"""

import time
import warnings

import timing

import masked_reliability as mr

THETA, KENDALL = [0.8, 150, 1.5, 120, 2.0, 100], 0.4


def _cost(model: mr.Model, theta: list[float], reps: int, **options: object) -> float:
    """Return the processor time of one replication, in milliseconds."""
    for _ in range(2):  # The first run compiles.
        began = time.process_time()
        with warnings.catch_warnings(action="ignore", category=mr.FitWarning):
            mr.monte_carlo(model, theta, 100, reps, seed=0, **timing.DESIGN | options)
    return 1e3 * (time.process_time() - began) / reps


def _compare(m: int, fails_after: int, reps: int, copulas: tuple[str, ...]) -> None:
    theta = THETA[: 2 * m]
    alone = _cost(mr.k_out_of_n("weibull", m, fails_after=fails_after), theta, 512)
    print(f"{m} components, failing after {fails_after}: independent {alone:.2f} ms")
    for name in copulas:
        copula = getattr(mr.copula, name)()
        model = mr.k_out_of_n("weibull", m, fails_after=fails_after, copula=copula)
        for label, fixed in (("fixed", {"kendall": KENDALL}), ("estimated", None)):
            cost = _cost(model, [*theta, KENDALL], reps, fixed=fixed)
            print(f"  {name}, kendall {label}: {cost:.2f} ms, {cost / alone:.1f} times", flush=True)


def series() -> None:
    """Three components in series, whose likelihood has a closed form."""
    _compare(3, 1, 128, ("clayton", "gumbel"))


def pair() -> None:
    """Two components in parallel, which has one too."""
    _compare(2, 2, 64, ("clayton",))


def two_of_three() -> None:
    """A system that needs the average over the frailty."""
    _compare(3, 2, 2, ("clayton",))


if __name__ == "__main__":
    timing.run(series, pair, two_of_three)
