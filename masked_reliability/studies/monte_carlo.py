"""`monte_carlo`: simulate and fit, many times over."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from masked_reliability.bayes.options import DRAWS, GivenPrior
from masked_reliability.data.records import Data
from masked_reliability.data.validation import whole_number
from masked_reliability.fitting.options import Bounds, Estimator, Fixed, Init
from masked_reliability.fitting.self_check import disagreement, users_parameters
from masked_reliability.fitting.verdicts import BOUNDARY
from masked_reliability.io.checkpoint import Checkpoint
from masked_reliability.io.saved_study import settings_of, without_functions
from masked_reliability.models.model import Model, with_levels
from masked_reliability.runtime import progress as bars
from masked_reliability.runtime.compiler import on_host
from masked_reliability.runtime.jobs import checked_executor, run_locally, run_on
from masked_reliability.simulation.design import Masking, Theta, design_of, options_in
from masked_reliability.simulation.scheme import Scheme
from masked_reliability.solvers.methods import Method
from masked_reliability.studies.drivers import DRIVERS, task_for
from masked_reliability.studies.questions import Quantities
from masked_reliability.studies.setup import Arguments, Setup, refuse_unsuited, setup_of
from masked_reliability.studies.study import Study
from masked_reliability.wording import unknown, warn

_CHECKED = 3  # How many fits of a user's family are checked against the plain likelihood.


def monte_carlo(
    model: Model,
    theta: Theta,
    n: int,
    reps: int,
    *,
    seed: int | Array,
    observe: Scheme | None = None,
    masking: Masking = None,
    covariates: Mapping[str, Any] | None = None,
    entry: ArrayLike | None = None,
    right_truncation: ArrayLike | None = None,
    diagnose: float = 0.0,
    autopsy: float = 0.0,
    inspect: float | None = None,
    generate: Callable[[Array, int], Data] | None = None,
    fit_model: Model | None = None,
    init: Init = None,
    fixed: Fixed = None,
    bounds: Bounds = None,
    estimator: Estimator | None = None,
    method: Method | None = None,
    starts: int | None = None,
    prior: GivenPrior = None,
    draws: int = DRAWS,
    quantities: Quantities = None,
    intervals: str | Sequence[str] | None = None,
    resamples: int = 2000,
    level: float = 0.95,
    side: str = "both",
    driver: str | None = None,
    chunk_size: int | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Study:
    """Simulate ``n`` units and fit them, ``reps`` times, in float64.

    Replication i fits ``simulate(..., seed=key)`` with ``key = fold_in(jax.random.key(seed), i)``,
    however the work is divided. Its bootstraps and posterior draws take
    ``seed=fold_in(key, 2**31 - 1)``. Fits start from the data, not from the truth.

    Parameters
    ----------
    model, theta, n, seed, observe, masking, diagnose, autopsy, inspect
        As in `simulate`.
    reps : int
        The number of replications.
    covariates, entry, right_truncation
        As in `simulate`: one value, or one for each unit.
    generate : callable, optional
        ``generate(key, n)`` returns `Data`, in pure JAX, in place of `simulate` and its options.
        ``model`` and ``theta`` then only state the truth.
    fit_model : Model, optional
        The model to fit, if not the true one. It may have another masking law, or none.
    init, fixed, bounds, estimator, method, starts, prior, draws
        As in `fit`.
    quantities : mapping, optional
        Further numbers to estimate, by label, as in ``{"B10": mr.quantity.quantile(0.1)}``. The
        true value comes from ``model`` and the estimate from ``fit_model``. A JAX function of the
        fitted model's theta may stand for a quantity.
    intervals : list of str, optional
        Methods of ``fit.confint`` by which every replication puts confidence limits on the
        parameters and quantities. Wald and log-Wald limits are available without being listed,
        and with a prior so are ``"credible"``, which is then the default, and ``"hpd"``.
    resamples, level, side
        The number of resamples in each bootstrap, and the level and side of the limits.
    driver : {"host", "device"}, optional
        ``"device"`` runs whole replications as one compiled program. ``"host"`` compiles less, and
        drives the searches from NumPy. Results agree to rounding. The default is ``"device"`` on
        an accelerator, and on a CPU whichever should finish first.
    chunk_size : int, optional
        How many fits each device runs at once under ``vmap``. By default this follows the backend
        and its memory.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to run the work. By default it is shared among all local cores or devices.
    checkpoint : path, optional
        A file that records finished work. A second call resumes from it, with any ``reps``.
    progress : bool, optional
        Whether to draw a bar on stderr. By default, on a terminal or in a notebook, once the
        study has run for a few seconds.

    Returns
    -------
    Study
        Every replication's results, whose ``summary()`` gives bias, coverage and the like.

    Examples
    --------
    >>> import masked_reliability as mr
    >>> study = mr.monte_carlo(mr.single("exponential"), [2.0], n=50, reps=100, seed=0)
    >>> study.estimates.shape, bool(study.converged.all())
    ((100, 1), True)
    """
    model = with_levels(model, covariates)
    setup = setup_of(locals(), design_of(model, theta, n, **options_in(locals())))
    refuse_unsuited([setup])
    return runner(setup, locals())()


def runner(setup: Setup, given: Arguments) -> Callable[[], Study]:
    """Check how a study is to be run, its checkpoint included, and return the call that runs it."""
    reps, analysis = whole_number("reps", given["reps"]), setup.analysis
    width = None if given["chunk_size"] is None else whole_number("chunk_size", given["chunk_size"])
    if (driver := given["driver"]) not in (None, *DRIVERS):
        raise ValueError(unknown("driver", driver, DRIVERS))
    pool = None if given["executor"] is None else checked_executor(given["executor"])
    file = None if given["checkpoint"] is None else Checkpoint(given["checkpoint"], setup)

    def run() -> Study:
        results, done = np.zeros(reps, analysis.record), np.zeros(reps, bool)

        def keep(job: range, rows: np.ndarray) -> None:
            wanted = rows[: max(reps - job.start, 0)]  # A checkpoint may hold more than reps.
            results.view(float).reshape(reps, -1)[job.start : job.stop] = wanted
            done[job.start : job.stop] = True

        if file is not None:
            file.begin()
            for finished in file.finished():
                keep(*finished)
        edges = np.flatnonzero(np.diff(done, prepend=True, append=True)).reshape(-1, 2)
        if missing := [range(*pair) for pair in edges]:
            with bars.bar("Study", "reps", reps, given["progress"]) as bar:
                bar.advance(int(done.sum()))
                task = task_for(setup, driver, width, int((~done).sum()), pool is None)
                work = task, width, setup.inputs(), missing, bar
                jobs: Any = run_locally(*work) if pool is None else run_on(pool[0], pool[1], *work)
                with closing(jobs):
                    for job, rows in jobs:
                        keep(job, rows)
                        if file is not None:
                            file.record(job, rows)
        questions, settings = without_functions(analysis.questions), settings_of(setup)
        study = Study(
            analysis.model, setup.true, setup.true_quantities, results, questions, settings
        )
        _check_users_families(setup, results)
        if not study.converged.any():
            warn(
                f"No replication converged ({study.verdicts.idxmax()} is the usual verdict), so "
                "the summary is empty. Fit one data set from mr.simulate to read why."
            )
        return study

    return run


def _check_users_families(setup: Setup, results: np.ndarray) -> None:
    """Warn if the first fits of a user's family contradict the plain log-likelihood."""
    if not users_parameters(setup.procedure.system):
        return
    for i in np.flatnonzero(results["status"] <= BOUNDARY)[:_CHECKED].tolist():
        data, found = setup.analysis.replications.records(setup.inputs(), i), results[i]
        facts = found["theta"], found["se"], float(found["loglik"]), int(found["status"])
        with on_host():
            trouble = disagreement(setup.procedure, data, *facts)
        if trouble:
            warn(f"This study cannot be trusted, as its replication {i} shows. {trouble}")
            return
