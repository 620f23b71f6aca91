"""`monte_carlo`: simulate and fit, many times over."""

import os
import warnings
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.data.records import Data
from masked_reliability.data.rows import LEFT, DataError
from masked_reliability.data.validation import is_traced
from masked_reliability.estimation.coordinates import Limits
from masked_reliability.estimation.messages import FitWarning
from masked_reliability.estimation.objectives import refuse_unusable
from masked_reliability.estimation.options import Bounds, Fixed, limits_of, procedure_of
from masked_reliability.estimation.search import Procedure, estimate
from masked_reliability.likelihood.packing import pack
from masked_reliability.likelihood.windows import window_nodes
from masked_reliability.models.binding import bind
from masked_reliability.models.description import describe
from masked_reliability.models.model import Model
from masked_reliability.runtime.executors import checked_executor, run_on
from masked_reliability.runtime.jobs import run_locally
from masked_reliability.simulation.checkpoint import Checkpoint
from masked_reliability.simulation.records import Design, design_of, draw
from masked_reliability.simulation.study import Study
from masked_reliability.simulation.truth import true_parameters
from masked_reliability.storage.documents import plain
from masked_reliability.systems.sampling import Scheme, key_of, whole_number
from masked_reliability.systems.system import System


class _Inputs(NamedTuple):
    key: Any
    design: Design
    limits: Limits
    target: Any


@dataclass(frozen=True)
class _Replication:
    truth: System
    procedure: Procedure
    n: int
    causes: bool  # whether the fit sees candidate sets
    cost: int

    def __call__(self, inputs: _Inputs, index: Array) -> Array:
        key = jax.random.fold_in(jax.random.wrap_key_data(inputs.key, impl="threefry2x32"), index)
        data: Data = draw(self.truth, self.n, key, inputs.design)
        if not self.causes:
            data = replace(data, candidates=None, components=())
        packed = pack(
            self.procedure.system, bind(self.procedure.system, None, data), use_slots=True
        )
        found = estimate(
            replace(self.procedure, rough_errors=True), packed, inputs.limits, inputs.target
        )
        return jnp.concatenate([found.theta, found.se, jnp.stack([found.loglik, found.status])])


def monte_carlo(
    model: Model,
    theta: Any,
    n: int,
    reps: int,
    *,
    seed: Any,
    observe: Scheme | None = None,
    masking: Any = 0.0,
    covariates: Mapping[str, Any] | None = None,
    entry: Any = None,
    fit_model: Model | None = None,
    init: Any = None,
    fixed: Fixed = None,
    bounds: Bounds = None,
    estimator: str = "mle",
    method: Any = None,
    starts: int | None = None,
    chunk_size: int | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Study:
    """Simulate ``n`` units and fit them, ``reps`` times, in float64.

    Replication i fits ``simulate(..., seed=jax.random.fold_in(jax.random.key(seed), i))``, however
    the work is divided. Fits start from the data, not from the truth.

    Parameters
    ----------
    model, theta, n, seed, observe, masking, covariates, entry
        As in `simulate`.
    fit_model : Model, optional
        The model to fit, if not the true one.
    init, fixed, bounds, estimator, method, starts
        As in `fit`.
    chunk_size : int, optional
        How many replications each device runs at once under ``vmap``. By default this follows the
        backend and its memory.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to run the work. By default it is shared among all local cores or devices.
    checkpoint : path, optional
        A file that records finished work. A second call resumes from it, with any ``reps``.
    progress : bool, optional
        Whether to draw a bar on stderr. By default, only on a terminal.

    Examples
    --------
    >>> import masked_reliability as mr
    >>> study = mr.monte_carlo(mr.single("exponential"), [2.0], n=50, reps=100, seed=0)
    >>> study.estimates.shape, bool(study.converged.all())
    ((100, 1), True)
    """
    design = design_of(model, theta, n, observe, masking, covariates, entry)
    fitted = model if fit_model is None else fit_model
    procedure, limits = (
        procedure_of(fitted, estimator, method, starts),
        limits_of(fitted, init, fixed, bounds),
    )
    reps = whole_number("reps", reps)
    width = None if chunk_size is None else whole_number("chunk_size", chunk_size)
    if is_traced((design, limits, seed)):
        raise TypeError(
            "mr.monte_carlo cannot be traced. Use jax.vmap over mr.simulate and mr.solve."
        )
    pool = None if executor is None else checked_executor(executor)
    task = _task(model._system, procedure, int(n), design)
    true = true_parameters(model._system, procedure.system, design, limits)
    key = np.asarray(jax.random.key_data(key_of(seed)))
    inputs = _Inputs(key, design, limits, None if np.isnan(true).any() else true)
    settings = _settings(model, fitted, task, inputs)

    rows, done = np.full((reps, 2 * len(true) + 2), np.nan), np.zeros(reps, bool)

    def keep(job: range, results: np.ndarray) -> None:
        rows[job.start : job.stop] = results[: max(reps - job.start, 0)]
        done[job.start : job.stop] = True

    record = None
    if checkpoint is not None:
        if not isinstance(procedure.method, str):
            raise ValueError("A checkpoint cannot identify an optax optimiser. Use a named method.")
        record = Checkpoint(checkpoint, settings)
        for finished in record.finished():
            keep(*finished)
    edges = np.flatnonzero(np.diff(done, prepend=True, append=True)).reshape(-1, 2)
    if missing := [range(*pair) for pair in edges]:
        work = task, width, inputs, missing
        jobs: Any = run_locally(*work) if pool is None else run_on(pool[0], pool[1], *work)
        with closing(jobs), _progress_bar(progress, reps, int(done.sum())) as bar:
            for job, results in jobs:
                keep(job, results)
                if record is not None:
                    record.record(job, results)
                bar.update(len(job))
    study = Study(fitted, true, rows, settings)
    if not study.converged.any():
        warnings.warn(
            f"No replication converged ({study.verdicts.idxmax()} is the usual verdict), so the "
            "summary is empty. Fit one data set from mr.simulate to read why.",
            FitWarning,
            stacklevel=2,
        )
    return study


def _progress_bar(progress: bool | None, total: int, done: int) -> Any:
    from tqdm import tqdm

    return tqdm(
        total=total, initial=done, unit="rep", disable=None if progress is None else not progress
    )


def _task(truth: System, procedure: Procedure, n: int, design: Design) -> _Replication:
    """Check that the fit can use what the simulation gives."""
    system, scheme = procedure.system, design.scheme
    hidden = bool((design.masking == 1).all())
    if not hidden and system.m not in (1, truth.m):
        raise DataError(
            f"fit_model has {system.m} components but the simulated causes {truth.m}. "
            "Use the same number, or hide the causes with masking=1."
        )
    if missing := set(system.covariates) - set(truth.covariates):
        raise DataError(
            f"fit_model needs the covariates {sorted(missing)}, which the true model lacks."
        )
    windows = LEFT in scheme._kinds
    causes = not hidden and system.m > 1
    refuse_unusable(procedure.estimator, system, windows, design.entry is not None, causes)
    distinct = n if design.x is not None or design.entry is not None else min(scheme._slots or n, n)
    # Sets that say nothing are kept where they can be, so that masking=1 shares compiled code.
    keep = system.m == truth.m > 1 and procedure.estimator == "mle"
    cost = system.cost * (n + windows * distinct * window_nodes(system, keep))
    return _Replication(truth, procedure, n, keep, cost)


def _settings(model: Model, fitted: Model, task: _Replication, inputs: _Inputs) -> dict[str, Any]:
    """Return all that the replications depend on, as plain data."""
    design, procedure = inputs.design, task.procedure
    settings: dict[str, Any] = plain(
        {
            "model": describe(model),
            "fit_model": describe(fitted),
            "theta": design.theta,
            "n": task.n,
            "seed": inputs.key,
            "observe": repr(design.scheme),
            "masking": design.masking,
            "covariates": design.x,
            "entry": design.entry,
            "init": inputs.limits.init,
            "fixed or bounds": inputs.limits[:2],
            "estimator": procedure.estimator,
            "method": procedure.method if isinstance(procedure.method, str) else "optax",
            "starts": procedure.starts,
        }
    )
    return settings
