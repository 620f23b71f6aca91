"""Keeping a long process under Linux's limit on memory mappings.

A compiled fit holds several hundred of them. At the usual limit of 65,530, about a hundred
different models, XLA's next compilation crashes the process.
"""

import gc
import time
from pathlib import Path

import jax

_EVERY = 5.0  # Seconds between counts, in which compiling adds a few thousand at most.
_last_look, _in_use_anyway = 0.0, 0


def _count_and_limit() -> tuple[int, int]:
    count = Path("/proc/self/maps").read_bytes().count(b"\n")
    return count, int(Path("/proc/sys/vm/max_map_count").read_text())


def make_room() -> None:
    """Drop JAX's compiled programs if the limit is near. Those needed again will recompile."""
    global _last_look, _in_use_anyway
    if time.monotonic() - _last_look < _EVERY:
        return
    _last_look = time.monotonic()
    try:
        count, limit = _count_and_limit()
    except OSError:  # Other systems have no such limit.
        return
    if count > _in_use_anyway + 0.7 * (limit - _in_use_anyway):
        jax.clear_caches()
        gc.collect()
        _in_use_anyway = _count_and_limit()[0]
