"""Bootstrap refits, by resampling units or by simulating from the fit."""

from collections.abc import Callable

import jax
import numpy as np
import scipy
from jax import Array

from masked_reliability.data.records import Data
from masked_reliability.fitting.coordinates import Constraints
from masked_reliability.fitting.replications import Replications
from masked_reliability.fitting.search import Procedure
from masked_reliability.likelihood.attribution import cause_shares as cause_shares
from masked_reliability.likelihood.blocks import sample_cost
from masked_reliability.likelihood.loglik import in_blocks, loglik
from masked_reliability.runtime.compiler import own_jit
from masked_reliability.runtime.jobs import replicate
from masked_reliability.simulation.design import Design
from masked_reliability.simulation.samplers import Resampled, Simulated, resampling, simulation_like
from masked_reliability.simulation.sampling import Scheme


def _refits(
    procedure: Procedure,
    sampler: Resampled | Simulated,
    inputs: object,
    constraints: Constraints,
    reps: int,
) -> np.ndarray:
    cost = sample_cost(procedure.system, sampler.n, sampler.windows)
    task = Replications(procedure, sampler, cost)
    return replicate(task, (inputs, constraints, constraints.init), reps, "Bootstrap")


def resampled(
    procedure: Procedure, data: Data, constraints: Constraints, key: np.ndarray, reps: int
) -> np.ndarray:
    """Refit resamples of the units, starting from ``constraints.init``."""
    sampler, units = resampling(procedure.system, data)
    return _refits(procedure, sampler, (key, units), constraints, reps)


def simulated(
    procedure: Procedure,
    data: Data,
    constraints: Constraints,
    key: np.ndarray,
    reps: int,
    scheme: Scheme | None,
) -> tuple[np.ndarray, Callable[[], np.ndarray]]:
    """Refit data simulated at ``constraints.init``, in a test like the one that gave the data.

    Also return a function that gives each sample's score at those parameters.
    """
    sampler, design = simulation_like(procedure.system, constraints.init, data, scheme)
    refits = _refits(procedure, sampler, (key, design), constraints, reps)
    return refits, lambda: np.asarray(_scores(sampler, key, design, np.arange(reps)))


@own_jit
def _scores(sampler: Simulated, key: Array, design: Design, indices: Array) -> Array:
    def score(index: Array) -> Array:
        rows = in_blocks(sampler.fitted, sampler((key, design), index))
        return jax.grad(loglik, 1)(sampler.fitted, design.theta, rows)

    return jax.lax.map(score, indices)


def percentile_limits(
    draws: np.ndarray, estimates: np.ndarray, root: float, acceleration: np.ndarray | None
) -> np.ndarray:
    """Return limits, (2, k), from draws, (reps, k): BCa if an acceleration is given."""
    roots = np.array([[-root], [root]]) * np.ones_like(estimates)
    if acceleration is not None:
        below = ((draws < estimates).sum(0) + (draws == estimates).sum(0) / 2 + 0.5) / (
            len(draws) + 1
        )
        bias = scipy.special.ndtri(below)
        roots = bias + (bias + roots) / np.maximum(1 - acceleration * (bias + roots), 1e-9)
    limits = np.full(roots.shape, np.nan)
    for k, column in enumerate(draws.T):
        column = np.clip(column[~np.isnan(column)], -1e300, 1e300)
        if len(column):
            limits[:, k] = np.quantile(column, scipy.special.ndtr(roots[:, k]), method="weibull")
    return np.where(np.abs(limits) > 1e290, np.copysign(np.inf, limits), limits)
