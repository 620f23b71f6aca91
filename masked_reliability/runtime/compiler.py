"""The library's own compiled programs: their options, and the setting in which they run."""

import ctypes
import gc
import math
import threading
import time
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import lru_cache, partial, wraps
from importlib import import_module
from pathlib import Path
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import numpy as np

from masked_reliability.arrays import PyTree
from masked_reliability.runtime import progress

P = ParamSpec("P")
T = TypeVar("T")
Device: TypeAlias = Any  # JAX publishes no type for its devices.

_UNWANTED_PASSES = (
    "cpu-parallel-task-assigner",  # Waking a second thread takes longer than any kernel here does.
    "cse_barrier_expander",  # It removes the barriers of `sums.stored` before they take effect.
    "tree_reduction_rewriter",  # It turns each long sum into three kernels.
    # It stores so many arrays ahead of a loop that the kernels which read them do not vectorise.
    "while-loop-invariant-code-motion",
)
_COUNT_EVERY = 5.0  # Seconds, in which compiling adds a few thousand memory maps at most.
_jitted: "weakref.WeakSet[Any]" = weakref.WeakSet()
_last_count, _in_use_anyway = 0.0, 0


def chosen_device() -> Device | str | None:
    """Return the device or platform that the user has made the default, or None."""
    return jax.default_device.value


def device() -> Device:
    """Return the device on which a new computation would run."""
    chosen = chosen_device()
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def compiler_options(platform: str, optimise: bool = True) -> dict[str, object]:
    """Return XLA's options for a platform. One that a backend does not know is fatal."""
    if platform != "cpu":
        return {}
    # XLA stops at 256-bit vectors unless it is asked. Processors without wider ones ignore this.
    options: dict[str, object] = {"xla_cpu_prefer_vector_width": 512}
    options["xla_disable_hlo_passes"] = ",".join(_UNWANTED_PASSES)
    options["xla_cpu_multi_thread_eigen"] = False
    if jax.__version_info__ >= (0, 10):
        # The kernels are too small to gain from running side by side, and every copy counts.
        options["xla_cpu_copy_insertion_use_region_analysis"] = True
        options["xla_cpu_scheduler_type"] = "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
    if jax.__version_info__ < (0, 11):  # Its older loop emitters both compile and run faster.
        options["xla_cpu_use_fusion_emitters"] = False
    return options if optimise else options | {"xla_backend_optimization_level": 0}


def own_jit(function: Callable[..., Any], static: int = 1, **options: Any) -> Any:
    """Return ``jax.jit(function)`` with the first ``static`` arguments static.

    Its compiled code is registered, so that `make_room` can release it.
    """
    # JAX keys its caches on the function, so this wrapper keeps ours apart from anyone else's.
    jitted = jax.jit(wraps(function)(partial(function)), static_argnums=range(static), **options)
    _jitted.add(jitted)
    return jitted


def program_cache(size: int) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Return ``lru_cache(size)`` with a lock, for a function that makes a `Program`.

    Without the lock, threads that ask at once could each make, and then compile, one of their own.
    """

    def decorate(make: Callable[P, T]) -> Callable[P, T]:
        cached: Callable[..., T] = lru_cache(size)(make)
        lock = threading.RLock()

        @wraps(make)
        def shared(*args: P.args, **kwargs: P.kwargs) -> T:
            with lock:
                return cached(*args, **kwargs)

        return shared

    return decorate


def _signature(arrays: PyTree) -> Hashable:
    return device(), *(np.shape(leaf) for leaf in jax.tree.leaves(arrays))


class Program:
    """A function compiled with the library's XLA options, to be called from Python, not traced.

    Without ``optimise`` it compiles in half the time, which suits work of microseconds.
    """

    def __init__(self, function: Callable[..., Any], optimise: bool = True) -> None:
        self._function, self._optimise = function, optimise
        self._by_platform: dict[str, Any] = {}
        self._locks: dict[Hashable, threading.Lock] = {}
        self._ready: set[Hashable] = set()

    def __call__(self, *args: PyTree) -> PyTree:
        return self.traced()(*args)

    def is_ready(self, like: PyTree) -> bool:
        """Say whether the program is compiled on the current device for arrays of these shapes."""
        return _signature(like) in self._ready

    def prepare(self, like: PyTree, first_call: Callable[[], object]) -> None:
        """Run ``first_call``, which compiles, once for each device and set of shapes in ``like``.

        Threads wait for each other here. Each would otherwise compile the program for itself, which
        takes hundreds of megabytes.
        """
        key = _signature(like)
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self._ready:
                first_call()
                self._ready.add(key)
                with suppress(AttributeError, OSError, TypeError):  # Only glibc has, or needs, it.
                    ctypes.CDLL(None).malloc_trim(0)  # Return what the compiler has freed.

    def traced(self) -> Any:
        """Return the function under ``jax.jit``, with the options for the current platform."""
        platform = device().platform
        if platform not in self._by_platform:
            options = compiler_options(platform, self._optimise)
            self._by_platform.setdefault(
                platform, own_jit(self._function, 0, compiler_options=options)
            )
        return self._by_platform[platform]


def float64(enabled: bool = True) -> AbstractContextManager[None]:
    """Return a context that enables float64. JAX 0.7 keeps it in another place."""
    return (jax if hasattr(jax, "enable_x64") else import_module("jax.experimental")).enable_x64(
        enabled
    )


@contextmanager
def on_host() -> Iterator[None]:
    """Compute eagerly and in float64, whatever JAX trace or device mesh surrounds the caller.

    A search meets infinities and NaN at points that it then rejects, so neither is reported. The
    host drives it, so it moves arrays to and from the device whatever ``jax.transfer_guard`` says.
    """
    with jax.core.eval_context(), float64(), np.errstate(all="ignore"), ExitStack() as stack:
        stack.enter_context(jax.transfer_guard("allow"))
        for check in (jax.debug_nans, jax.debug_infs):
            if check.value:
                stack.enter_context(check(False))
        if not jax.sharding.get_abstract_mesh().empty:
            stack.enter_context(jax.set_mesh(jax.sharding.Mesh(np.array(device()), ())))
        make_room()
        yield


def side_by_side(calls: Sequence[Callable[[], object]]) -> None:
    """Run calls that compile programs, each in a thread, so one is traced while another compiles.

    The caller only waits, so it can show progress and take Ctrl-C.
    """
    if not calls:
        return
    chosen = chosen_device()

    def call(function: Callable[[], object]) -> None:
        with on_host(), jax.default_device(chosen):
            function()

    pool = ThreadPoolExecutor(len(calls))
    futures = [pool.submit(call, function) for function in calls]
    pool.shutdown(wait=False)
    while wait(futures, 0.5).not_done:
        progress.step(0)
        progress.check()
    for future in futures:
        future.result()


def aligned_empty(shape: tuple[int, ...]) -> np.ndarray:
    """Return a float64 array that XLA can read on a CPU without copying it."""
    size = math.prod(shape)
    memory = np.empty(size + 8)
    start = -memory.__array_interface__["data"][0] % 64 // 8
    return memory[start : start + size].reshape(shape)


def _memory_maps() -> tuple[int, int]:
    count = Path("/proc/self/maps").read_bytes().count(b"\n")
    return count, int(Path("/proc/sys/vm/max_map_count").read_text())


def make_room() -> None:
    """Free the library's compiled code if Linux's limit on memory maps, fatal to XLA, is near.

    A program holds up to a few hundred maps, and the usual limit is 65,530.
    """
    global _last_count, _in_use_anyway
    if time.monotonic() - _last_count < _COUNT_EVERY:
        return
    _last_count = time.monotonic()
    try:
        count, limit = _memory_maps()
    except OSError:  # Other systems have no such limit.
        return
    if count > _in_use_anyway + 0.7 * (limit - _in_use_anyway):
        for jitted in list(_jitted):
            jitted.clear_cache()
        gc.collect()
        _in_use_anyway = _memory_maps()[0]
