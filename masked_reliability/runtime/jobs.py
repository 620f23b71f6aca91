"""Many independent replications of one task, on every local core or device."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from masked_reliability.estimation.programs import COMPILER_OPTIONS
from masked_reliability.runtime.memory_maps import make_room

_JOB = 256  # The most replications that one device runs between reports, unless a chunk is wider.
_BYTES_PER_COST = 2048  # A generous bound on a replication's memory, per Weibull evaluation.


class Task(Protocol):
    """A hashable recipe. Replication i is a vector that depends only on ``inputs`` and i."""

    @property
    def cost(self) -> int:
        """The Weibull evaluations in one pass over one replication's data."""

    def __call__(self, inputs: Any, index: Array, /) -> Array:
        """Run one replication."""


def default_width(cost: int) -> int:
    """Return how many replications to ``vmap`` together.

    A CPU is fastest with one at a time: its rows already fill the vector units, they stay in
    cache, and no search waits for a slower one. An accelerator takes what its memory holds.
    """
    device = jax.local_devices()[0]
    if device.platform == "cpu":
        return 1
    memory = (device.memory_stats() or {}).get("bytes_limit", 1 << 32)
    return 1 << min(max(memory // (2 * _BYTES_PER_COST * cost), 1), 1 << 14).bit_length() - 1


def _run(task: Task, width: int, inputs: Any, start: Array, count: Array) -> Array:
    run = jax.jit(partial(task, inputs))
    row = run.eval_shape(start)

    def chunk(i: Array, rows: Array) -> Array:
        first = start + i * width
        done = run(first)[None] if width == 1 else jax.vmap(run)(first + jnp.arange(width))
        return jax.lax.dynamic_update_slice_in_dim(rows, done, i * width, 0)

    empty = jnp.zeros((_JOB + -_JOB % width, *row.shape), row.dtype)
    return jax.lax.fori_loop(0, -(-count // width), chunk, empty)


_on_one_device = jax.jit(_run, static_argnums=(0, 1), compiler_options=COMPILER_OPTIONS)


@partial(jax.jit, static_argnums=(0, 1), compiler_options=COMPILER_OPTIONS)
def _on_all_devices(task: Task, width: int, inputs: Any, starts: Array, counts: Array) -> Array:
    split = PartitionSpec("replications")
    return jax.shard_map(
        lambda inputs, start, count: _run(task, width, inputs, start[0], count[0])[None],
        mesh=Mesh(np.array(jax.local_devices()), ("replications",)),
        in_specs=(PartitionSpec(), split, split),
        out_specs=split,
        check_vma=False,
    )(inputs, starts, counts)


def run_job(task: Task, width: int | None, inputs: Any, job: range) -> np.ndarray:
    """Run consecutive replications on this process's devices, in float64."""
    width, devices = width or default_width(task.cost), jax.local_device_count()
    rows = []
    make_room()
    with jax.enable_x64(True):
        for first in range(job.start, max(job.stop, job.start + 1), devices * max(_JOB, width)):
            total = min(job.stop - first, devices * max(_JOB, width))
            edges = np.arange(devices + 1) * total // devices
            starts, counts = first + edges[:-1], np.diff(edges)
            if devices == 1:
                parts = np.asarray(_on_one_device(task, width, inputs, starts[0], counts[0]))[None]
            else:
                parts = np.asarray(_on_all_devices(task, width, inputs, starts, counts))
            rows += [part[:count] for part, count in zip(parts, counts, strict=True)]
    return np.concatenate(rows)


def local_workers() -> int:
    """Return how many threads keep this machine busy: one, unless a lone CPU device needs more."""
    if jax.default_backend() != "cpu" or jax.local_device_count() > 1:
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def split_jobs(
    task: Task, width: int | None, missing: Sequence[range], workers: int
) -> list[range]:
    """Cut the work into jobs short enough to balance the workers and to report progress."""
    width = (width or default_width(task.cost)) * jax.local_device_count()
    size = min(_JOB, 2_000_000 // task.cost, sum(map(len, missing)) // (8 * workers))
    size = max(size + -size % width, width)
    return [gap[i : i + size] for gap in missing for i in range(0, len(gap), size)]


def run_jobs(
    executor: Executor, job_runner: Callable[[range], np.ndarray], jobs: Sequence[range]
) -> Iterator[tuple[range, np.ndarray]]:
    """Yield each job's rows as it ends. Jobs not yet begun are cancelled if the caller stops."""
    pending = {executor.submit(job_runner, job): job for job in jobs}
    try:
        for future in as_completed(list(pending)):
            yield pending.pop(future), future.result()
    finally:
        for future in pending:
            future.cancel()


def run_locally(
    task: Task, width: int | None, inputs: Any, missing: Sequence[range]
) -> Iterator[tuple[range, np.ndarray]]:
    """Yield jobs and their rows, in any order."""
    workers, job_runner = local_workers(), partial(run_job, task, width, inputs)
    job_runner(range(0))  # Compile once, before the threads would each do so.
    with ThreadPoolExecutor(workers) as pool:
        yield from run_jobs(pool, job_runner, split_jobs(task, width, missing, workers))


def replicate(task: Task, inputs: Any, reps: int) -> np.ndarray:
    """Return replications 0 to ``reps`` - 1, a row each."""
    done = sorted(run_locally(task, None, inputs, [range(reps)]), key=lambda pair: pair[0].start)
    return np.concatenate([rows for _, rows in done])
