"""`monte_carlo`: simulate and fit, many times over."""

import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import closing
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from masked_reliability.data.records import Data
from masked_reliability.data.rows import LEFT, DataError
from masked_reliability.data.validation import is_traced, whole_number
from masked_reliability.fitting.coordinates import Constraints
from masked_reliability.fitting.options import Bounds, Fixed, constraints_of, procedure_of
from masked_reliability.fitting.replications import Replications
from masked_reliability.fitting.search import Procedure
from masked_reliability.io.checkpoint import Checkpoint
from masked_reliability.io.documents import plain
from masked_reliability.io.saved_model import describe
from masked_reliability.likelihood.blocks import sample_cost
from masked_reliability.likelihood.loglik import in_blocks, loglik
from masked_reliability.models.model import Model, check_model, system_of, with_levels
from masked_reliability.models.system.system import System
from masked_reliability.numerics.random import key_data
from masked_reliability.runtime import progress as bars
from masked_reliability.runtime.compiler import on_host
from masked_reliability.runtime.jobs import checked_executor, run_locally, run_on
from masked_reliability.simulation.design import Design, design_of, options_in
from masked_reliability.simulation.samplers import Simulated
from masked_reliability.simulation.sampling import Scheme, refuse_endless
from masked_reliability.solvers.methods import method_name
from masked_reliability.studies.study import Study
from masked_reliability.studies.truth import refuse_impossible_sets, true_parameters
from masked_reliability.wording import FitWarning


def monte_carlo(
    model: Model,
    theta: Any,
    n: int,
    reps: int,
    *,
    seed: Any,
    observe: Scheme | None = None,
    masking: Any = None,
    covariates: Mapping[str, Any] | None = None,
    entry: Any = None,
    right_truncation: ArrayLike | None = None,
    diagnose: Any = 0.0,
    autopsy: Any = 0.0,
    inspect: Any = None,
    generate: Callable[[Array, int], Data] | None = None,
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
    model, theta, n, seed, observe, masking, covariates, entry, diagnose, autopsy, inspect
        As in `simulate`.
    right_truncation
        As in `simulate`.
    generate : callable, optional
        ``generate(key, n)`` returns `Data`, in pure JAX, in place of `simulate` and its options.
        ``model`` and ``theta`` then only state the truth.
    fit_model : Model, optional
        The model to fit, if not the true one. It may have another masking law, or none.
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
        Whether to draw a bar on stderr. By default, on a terminal or in a notebook, once the
        study has run for a few seconds.

    Examples
    --------
    >>> import masked_reliability as mr
    >>> study = mr.monte_carlo(mr.single("exponential"), [2.0], n=50, reps=100, seed=0)
    >>> study.estimates.shape, bool(study.converged.all())
    ((100, 1), True)
    """
    model = with_levels(model, covariates)
    design = design_of(model, theta, n, **options_in(locals()))
    fitted = model if fit_model is None else with_levels(fit_model, covariates)
    _check_names(model, fitted)
    procedure, constraints = (
        procedure_of(fitted, estimator, method, starts),
        constraints_of(fitted, init, fixed, bounds),
    )
    reps = whole_number("reps", reps)
    width = None if chunk_size is None else whole_number("chunk_size", chunk_size)
    if is_traced((design, constraints, seed)):
        raise TypeError(
            "mr.monte_carlo cannot be traced. Use jax.vmap over mr.simulate and mr.solve."
        )
    if generate is None and not design.all_must_fail:
        refuse_endless(system_of(model), design.theta, design.scheme)
    pool = None if executor is None else checked_executor(executor)
    task = _task(system_of(model), procedure, int(n), design)
    true = true_parameters(system_of(model), procedure.system, design, constraints)
    key = key_data(seed)
    settings = _settings(model, fitted, procedure, int(n), key, design, constraints)

    rows, done = np.full((reps, 2 * len(true) + 2), np.nan), np.zeros(reps, bool)

    def keep(job: range, results: np.ndarray) -> None:
        rows[job.start : job.stop] = results[: max(reps - job.start, 0)]
        done[job.start : job.stop] = True

    record = None
    if checkpoint is not None:
        if not isinstance(procedure.method, str):
            raise ValueError(
                "A checkpoint cannot identify a solver or optimiser object. Use a named method."
            )
        record = Checkpoint(checkpoint, settings, {"model": model, "fit_model": fitted})
        for finished in record.finished():
            keep(*finished)
        if record.needs_replay and not _replays(task, (key, design), rows):
            raise record.mismatch(["a custom family"])
    edges = np.flatnonzero(np.diff(done, prepend=True, append=True)).reshape(-1, 2)
    if missing := [range(*pair) for pair in edges]:
        with on_host():
            design = design.tabulated(system_of(model))
        inputs = (key, design), constraints, None if np.isnan(true).any() else true
        with bars.bar("Study", "reps", reps, progress) as bar:
            bar.advance(int(done.sum()))
            work = task, width, inputs, missing, bar
            jobs: Any = run_locally(*work) if pool is None else run_on(pool[0], pool[1], *work)
            with closing(jobs):
                for job, results in jobs:
                    keep(job, results)
                    if record is not None:
                        record.record(job, results)
    study = Study(fitted, true, rows, settings)
    if not study.converged.any():
        warnings.warn(
            f"No replication converged ({study.verdicts.idxmax()} is the usual verdict), so the "
            "summary is empty. Fit one data set from mr.simulate to read why.",
            FitWarning,
            stacklevel=2,
        )
    return study


def _check_names(truth: Model, fitted: Model) -> None:
    """Refuse names that contradict the positions by which a study matches components."""
    check_model(fitted, "pass that as fit_model=")
    real, assumed = truth.names or (), fitted.names or ()
    moved = any(name in real and real.index(name) != j for j, name in enumerate(assumed))
    if moved and truth.m == fitted.m:
        raise DataError(
            f"fit_model lists the components as {', '.join(assumed)}, but the true model as "
            f"{', '.join(real)}. List them in the same order."
        )


def _task(truth: System, procedure: Procedure, n: int, design: Design) -> Replications:
    """Check that the fit can use what the simulation gives."""
    system = procedure.system
    hidden = design.is_black_box
    if not hidden and system.m not in (1, truth.m):
        raise DataError(
            f"fit_model has {system.m} components but the simulated causes {truth.m}. "
            "Use the same number, or hide the causes with masking=1."
        )
    if missing := set(system.covariates) - set(truth.covariates):
        raise DataError(
            f"fit_model needs the covariates {sorted(missing)}, which the true model lacks. "
            f"Build it from {list(truth.covariates)}, with the same baseline for any levels."
        )
    if system.is_mixture and design.has_states:
        raise DataError("A mixture cannot use components' states. Leave out autopsy= and inspect=.")
    refuse_impossible_sets(truth, system, design)
    windows = LEFT in design.row_types
    causes = not hidden and system.m > 1
    procedure.criterion.refuse_unusable(
        system, windows, design.late_entry, causes, design.is_truncated
    )
    # Sets that say nothing are kept where they can be, so that masking=1 shares compiled code.
    keep = system.m == truth.m > 1 and procedure.criterion.sees_causes
    cost = sample_cost(system, n, design.windows(n))
    return Replications(procedure, Simulated(truth, system, n, design.windows(n), keep), cost)


def _replays(task: Replications, inputs: Any, rows: np.ndarray) -> bool:
    """Say whether some recorded fits still have their log-likelihoods, on data drawn anew."""
    system = task.procedure.system

    @jax.jit
    def again(index: Array, theta: Array) -> Array:
        return loglik(system, theta, in_blocks(system, task.sampler(inputs, index)))

    chosen = np.flatnonzero(rows[:, -1] == 0)[:50]
    with on_host():
        values = [again(i, rows[i, : system.size]) for i in chosen]
    return bool(np.allclose(values, rows[chosen, -2], 1e-6, 1e-5))


def _settings(
    model: Model,
    fitted: Model,
    procedure: Procedure,
    n: int,
    key: Any,
    design: Design,
    constraints: Constraints,
) -> dict[str, Any]:
    """Return all that the replications depend on, as plain data."""
    settings: dict[str, Any] = plain(
        {
            "model": describe(model, design.theta),
            "fit_model": describe(fitted, design.theta if fitted == model else None),
            "theta": design.theta,
            "n": n,
            "seed": key,
            **design.settings(),
            "init": constraints.init,
            "fixed or bounds": constraints[:2],
            "estimator": procedure.estimator,
            "method": method_name(procedure.method),
            "starts": procedure.starts,
        }
    )
    return settings
