"""Goodness of fit: how far the system's fitted law F lies from the nonparametric estimate G.

The p-value comes from the parametric bootstrap, which refits every simulated sample, and so allows
for the estimated parameters, the censoring and the masking.

All is worked out on the Cox–Snell residuals, in which each age t is replaced by the fitted
cumulative hazard H(t | x). F is then the standard exponential law, whatever the covariates. Without
covariates the distances are those on the scale of time, since no increasing map changes them.
"""

import warnings
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.arrays import AnyArray, PyTree
from masked_reliability.data.columns import COLUMNS
from masked_reliability.data.records import (
    Data,
    columns_of,
    has_truncation,
    row_types,
    with_only_covariates,
    with_row_groups,
    without_components,
)
from masked_reliability.data.rows import EXACT, RIGHT
from masked_reliability.fitting.distances import STATISTICS, antiderivative, distance
from masked_reliability.fitting.fits import Fits
from masked_reliability.fitting.verdicts import FAILED, STATUSES
from masked_reliability.inference.intervals.bootstrap import MOST_FAILED, bootstraps_of
from masked_reliability.inference.nonparametric import nonparametric_steps, truncation_window
from masked_reliability.models.system.components import Components
from masked_reliability.models.system.lifetime import cumulative_hazard
from masked_reliability.models.system.system import System
from masked_reliability.numerics.lanes import take
from masked_reliability.runtime.compiler import on_host, own_jit
from masked_reliability.simulation.design import Design
from masked_reliability.simulation.samplers import Simulated
from masked_reliability.simulation.scheme import Scheme
from masked_reliability.wording import FitWarning, unknown, warn

_UNITS_AT_ONCE = 1 << 17  # Simulated units whose residuals are held together.
_GAP = 1e-6  # A gap between F and G that a search's rounding can leave where the fit is perfect.
_TIES = 0.01  # What ties may add to the Cramér–von Mises distance, whose mean is about 0.06.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)


class GoodnessOfFit(NamedTuple):
    """The result of `Fit.goodness_of_fit`."""

    statistic: float
    p_value: float


def goodness_of_fit(
    fits: Fits, statistic: str, reps: int, seed: int | Array, observe: Scheme | None
) -> GoodnessOfFit:
    """Test one fit's distribution against the nonparametric estimate, by parametric bootstrap.

    The p-value is (1 + simulated samples whose distance is at least the data's) / (1 + samples).
    """
    if not isinstance(statistic, str) or statistic not in STATISTICS:
        raise ValueError(unknown("statistic", statistic, STATISTICS))
    if fits.draws is not None:
        raise ValueError(
            "This test refits simulated samples, which a posterior's draws do not allow. Fit with "
            "estimator='map' or without prior=; or compare the data with mr.simulate at fit.draws."
        )
    with on_host():
        bootstrap = bootstraps_of(fits, True, reps, seed, observe).get(0)
        if bootstrap is None:
            status = STATUSES[fits.estimate.status[0]]
            warn(f"The verdict on this fit is {status}, so there is no fitted law to test.")
            return GoodnessOfFit(np.nan, np.nan)
        data, refits = bootstrap.data[bootstrap.data.count > 0], bootstrap.refits
        residuals = residuals_of(fits.system, bootstrap.theta, data)
        observed, simulated = _distance(statistic, residuals), []
        size = min(max(_UNITS_AT_ONCE // bootstrap.sampler.n, 1), 128)
        for first in range(0, reps, size):
            chosen = np.minimum(np.arange(first, first + size), reps - 1)
            samples = _simulated(bootstrap.sampler, bootstrap.inputs, chosen, refits.theta[chosen])
            simulated.append(_distances(statistic, jax.tree.map(np.asarray, samples), reps - first))
    distances = np.concatenate(simulated)
    distances = distances[(refits.status != FAILED) & ~np.isnan(distances)]
    if (lost := reps - len(distances)) > MOST_FAILED * reps:
        warn(f"{lost} of {reps} simulated samples could not be fitted, so the p-value is rough.")
    _warn_of_ties(residuals)
    noise = _GAP * observed + (_GAP if statistic == "ks" else data.count.sum() * _GAP**2)
    as_far = (distances >= observed - noise).sum()
    return GoodnessOfFit(observed, float((1 + as_far) / (1 + len(distances))))


def residuals_of(system: System, theta: AnyArray, data: Data) -> Data:
    """Return the Cox–Snell residuals of the system's records, as NumPy arrays."""
    with on_host():
        return jax.tree.map(np.asarray, _residuals(system, theta, data))


@own_jit
def _residuals(system: System, theta: Array, data: Data) -> Data:
    """Return the system's records with each age replaced by its fitted cumulative hazard."""
    x = [data.covariates[name] for name in system.covariates]
    data = with_row_groups(with_only_covariates(without_components(data), {}), None)
    names = [name for name in columns_of(data) if COLUMNS[name].is_age]
    ages = jnp.concatenate([getattr(data, name) for name in names])
    laws = Components.at(system, theta, jnp.tile(jnp.stack(x), (1, len(names))) if x else None)
    # An infinite age means no limit, even where a limited population keeps H finite.
    hazards = jnp.where(jnp.isinf(ages), ages, cumulative_hazard(laws, ages))
    # Equal ages must stay equal, however the compiled loop rounds each of them.
    hazards = jax.lax.reduce_precision(hazards, 11, 44)
    columns: PyTree = dict(zip(names, jnp.split(hazards, len(names)), strict=True))
    return replace(data, **columns)


@own_jit
def _simulated(
    sampler: Simulated, inputs: tuple[Array, Design], indices: Array, thetas: Array
) -> Data:
    """Return the stacked Cox–Snell residuals of bootstrap samples, each at its own estimate."""

    def one(sample: tuple[Array, Array]) -> Data:
        return _residuals(sampler.fitted, sample[1], sampler.records(inputs, sample[0]))

    return jax.lax.map(one, (indices, thetas))


def _distances(statistic: str, samples: Data, most: int) -> np.ndarray:
    """Return the test statistic of the first ``most`` samples in a stack of Cox–Snell residuals.

    Every row must have a count of 1.
    """
    samples = take(samples, slice(most))
    if has_truncation(samples) or row_types(samples) - {EXACT, RIGHT}:
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            return np.array([_distance(statistic, take(samples, i)) for i in range(len(samples.t))])
    # Kaplan–Meier's estimate has a closed form, which takes all the samples at once.
    n, order = len(samples), np.lexsort([samples.omega == RIGHT, samples.t])
    t, omega = (np.take_along_axis(a, order, 1) for a in (samples.t, samples.omega))
    estimate = 1 - np.cumprod(1 - (omega == EXACT) / np.arange(n, 0, -1), 1)
    return np.asarray(distance(statistic, -t, estimate, n))


def _distance(statistic: str, residuals: Data) -> float:
    """Return the distance of the residuals' nonparametric estimate from the exponential law.

    Under truncation both are conditional on failing between the earliest entry and the latest age
    of right truncation. Turnbull's estimate leaves open where in an interval its probability lies,
    so G is taken to rise there in proportion to F.
    """
    if np.isnan(residuals.t).any():
        return np.nan
    steps, n = nonparametric_steps(residuals), residuals.count.sum()
    low, high = truncation_window(residuals)

    def log_survival(ages: np.ndarray) -> np.ndarray:
        ages = np.clip(ages, low, high)
        return low - ages + np.log(np.expm1(ages - high) / np.expm1(low - high))

    start, end, survival = (steps[name] for name in ("start", "t", "survival"))
    levels = np.append(0, np.where(survival < 1e-12, 1, 1 - survival))
    before, after = levels[:-1], levels[1:]
    opening, closing = log_survival(start), log_survival(end)
    last = log_survival(np.append(end, residuals.t).max(keepdims=True))
    if statistic == "ks":
        failed = -np.expm1(np.concatenate([opening, closing, last]))
        return float(np.abs(np.concatenate([before, after, levels[-1:]]) - failed).max())
    total = distance(statistic, np.append(closing, last), np.append(after, levels[-1]), n)
    # That sum holds G level across each interval. Replace those parts by Gauss–Legendre sums.
    opening, closing, before, after = take((opening, closing, before, after), opening > closing)
    level = antiderivative(statistic, closing, before) - antiderivative(statistic, opening, before)
    share, width = (_NODES[:, None] + 1) / 2, np.exp(opening) * -np.expm1(closing - opening)
    failed, working = share * width - np.expm1(opening), (1 - share) * width + np.exp(closing)
    squares = (before + share * (after - before) - failed) ** 2
    rising = _WEIGHTS @ (squares / (failed * working) if statistic == "ad" else squares) * width / 2
    return float(total + n * (rising - level).sum())


def _warn_of_ties(residuals: Data) -> None:
    """Warn if tied failures alone make the data look unlike the simulated samples, which have none.

    Among r failures, ties of sizes k add at least Σ (k³ - k) / (12 r²) to the distance "cvm".
    """
    exact = residuals.omega == EXACT
    which = np.unique(residuals.t[exact], return_inverse=True)[1]
    k = np.bincount(which, residuals.count[exact])
    failures = residuals.count[residuals.omega != RIGHT].sum()
    if (k**3 - k).sum() > 12 * _TIES * failures**2:
        warn(
            "Many failures share a time, as when times are rounded, and that alone lowers the "
            "p-value. Record them as intervals, and pass observe=mr.observe.periodic(delta, tau)."
        )
