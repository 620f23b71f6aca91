"""Many independent replications of one task, on every local core or device, or on an executor."""

import itertools
import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    wait,
)
from contextvars import ContextVar
from functools import cached_property, lru_cache, partial
from typing import Any, Protocol

import jax
import numpy as np

from masked_reliability.arrays import PyTree
from masked_reliability.runtime import progress
from masked_reliability.runtime.compiler import Device, chosen_device, device, on_host
from masked_reliability.runtime.cores import usable_cores

# The workers to plan for if an executor does not say how many it has, or may gain more, as a Dask
# cluster does while a batch scheduler is still starting them.
_UNKNOWN_WORKERS = 64

_in_job: ContextVar[bool] = ContextVar("in_job", default=False)


class Task(Protocol):
    """Picklable work whose replication i gives a vector that depends only on the inputs and i."""

    def capacity(self) -> int:
        """Return how many replications are best run in one batch on the current device."""

    def __call__(self, inputs: PyTree, width: int, job: range, /) -> np.ndarray:
        """Run replications, ``width`` at a time under ``vmap``; return a row for each."""


def lane_width(task: Task, chosen: int | None) -> int:
    """Return how many replications to ``vmap`` together on the current device.

    A CPU is fastest with one at a time: its rows already fill the vector units, and stay in cache.
    An accelerator takes what it holds, however many are asked for, so that one program serves all.
    """
    return chosen or (1 if device().platform == "cpu" else task.capacity())


def run_job(task: Task, width: int | None, inputs: PyTree, job: range) -> np.ndarray:
    """Run the replications numbered in ``job`` in this thread, and return a row for each."""
    token = _in_job.set(True)
    try:
        with on_host():
            return task(inputs, lane_width(task, width), job)
    finally:
        _in_job.reset(token)


def _split(missing: Sequence[range], most: int, workers: int) -> list[range]:
    """Cut ranges of replications into jobs of at most ``most``, sized to keep all workers busy."""
    total = sum(map(len, missing))
    size = -(-total // (workers * -(-total // (most * workers))))
    return [gap[i : i + size] for gap in missing for i in range(0, len(gap), size)]


def _completed(
    executor: Executor,
    run: Callable[[range], np.ndarray],
    jobs: Sequence[range],
    ahead: int,
    bar: progress.Bar,
) -> Iterator[tuple[range, np.ndarray]]:
    """Submit jobs, and yield each with its results as it ends.

    At most ``ahead`` are outstanding at once, so that stopping is quick.
    """
    queue = iter(jobs)
    pending: dict[Future[np.ndarray], range] = {}
    try:
        while True:
            for job in itertools.islice(queue, ahead - len(pending)):
                pending[executor.submit(run, job)] = job
            if not pending:
                return
            bar.advance(0)
            for future in wait(pending, 0.5, FIRST_COMPLETED).done:
                job = pending.pop(future)
                yield job, future.result()
                bar.advance(len(job))
    finally:
        for future in pending:
            future.cancel()


def _local_devices() -> list[Device]:
    """Return a device for each worker thread: the user's default, or else each one in turn."""
    devices = jax.local_devices() if chosen_device() is None else [device()]
    if device().platform != "cpu":
        return devices * 2  # One thread can then prepare a step while the other's runs.
    return list(itertools.islice(itertools.cycle(devices), max(usable_cores(), len(devices))))


def run_locally(
    task: Task, width: int | None, inputs: PyTree, missing: Sequence[range], bar: progress.Bar
) -> Iterator[tuple[range, np.ndarray]]:
    """Run the ``missing`` replications in local threads; yield (range, results) in any order."""
    devices, stop, own = _local_devices(), threading.Event(), threading.local()
    jobs, free = _split(missing, max(task.capacity(), width or 1), len(devices)), iter(devices)

    def run(job: range) -> np.ndarray:
        if not hasattr(own, "device"):
            own.device = next(free)
        with jax.default_device(own.device), progress.stopped_by(stop):
            return run_job(task, width, inputs, job)

    pool = ThreadPoolExecutor(len(devices))
    try:
        yield from _completed(pool, run, jobs, 2 * len(devices), bar)
    finally:
        stop.set()
        pool.shutdown(wait=False)


def checked_executor(executor: Any) -> tuple[Executor, int]:
    """Return an executor, and how many jobs it may come to run at once."""
    if hasattr(executor, "get_executor"):  # A Dask client, which reruns a dead worker's jobs.
        threads = sum(executor.nthreads().values())
        return executor.get_executor(pure=False), max(threads, _UNKNOWN_WORKERS)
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
    return executor, getattr(executor, "_max_workers", None) or _UNKNOWN_WORKERS


class _Portable:
    """The function that runs a job, in a form that another process can receive.

    Plain pickling refuses a lambda, and cannot find a function that was defined in a notebook. A
    worker unpickles each distinct function once, so that later jobs reuse its compiled code.
    """

    def __init__(self, run: Callable[[range], np.ndarray]) -> None:
        self._run = run

    def __call__(self, job: range) -> np.ndarray:
        return self._run(job)

    @cached_property
    def _pickled(self) -> bytes:
        import cloudpickle

        return bytes(cloudpickle.dumps(self._run))

    def __reduce__(self) -> tuple[Callable[[bytes], object], tuple[bytes]]:
        return _unpickled, (self._pickled,)


@lru_cache(8)
def _unpickled(content: bytes) -> object:
    return pickle.loads(content)


def run_on(
    executor: Executor,
    workers: int,
    task: Task,
    width: int | None,
    inputs: PyTree,
    missing: Sequence[range],
    bar: progress.Bar,
) -> Iterator[tuple[range, np.ndarray]]:
    """Run the ``missing`` replications on an executor; yield (range, results) in any order.

    The workers' devices are not known here. So jobs are sized by the work alone, several to a
    worker, and each worker batches its own as its device allows.
    """
    jobs = _split(missing, max(min(8 * task.capacity(), 1024), width or 1), 4 * workers)
    runner = _Portable(partial(run_job, task, width, inputs))
    return _completed(executor, runner, jobs, max(4 * workers, 4096), bar)


def replicate(task: Task, inputs: PyTree, reps: int, label: str) -> np.ndarray:
    """Run replications 0 to ``reps`` - 1 of a task locally; return a row of results for each."""
    if _in_job.get():  # The other cores or workers have jobs of their own.
        return run_job(task, None, inputs, range(reps))
    with progress.bar(label, "reps", reps) as bar:
        done = sorted(
            run_locally(task, None, inputs, [range(reps)], bar), key=lambda pair: pair[0].start
        )
    return np.concatenate([rows for _, rows in done])
