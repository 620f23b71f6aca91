"""Running a study's jobs on a ``concurrent.futures`` executor or a Dask cluster."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from masked_reliability.runtime.jobs import Task, run_job, run_jobs, split_jobs


def checked_executor(executor: Any) -> tuple[Executor, int]:
    """Return an executor, and about how many jobs it runs at once."""
    if hasattr(executor, "get_executor"):  # A Dask client, which reruns a dead worker's jobs.
        return executor.get_executor(pure=False), max(sum(executor.nthreads().values()), 1)
    if not hasattr(executor, "submit"):
        raise TypeError(
            f"executor takes a concurrent.futures executor or a Dask Client, not {executor!r}."
        )
    context = getattr(executor, "_mp_context", None)
    if (
        isinstance(executor, ProcessPoolExecutor)
        and context
        and context.get_start_method() == "fork"
    ):
        raise ValueError(
            "This process pool forks, and JAX deadlocks in a forked process. Create it with "
            "mp_context=multiprocessing.get_context('spawn')."
        )
    return executor, getattr(executor, "_max_workers", 4)


def run_on(
    executor: Executor,
    workers: int,
    task: Task,
    width: int | None,
    inputs: Any,
    missing: Sequence[range],
) -> Iterator[tuple[range, np.ndarray]]:
    """Yield jobs and their rows, in any order."""
    jobs = split_jobs(task, width, missing, workers)
    return run_jobs(executor, partial(run_job, task, width, inputs), jobs)
