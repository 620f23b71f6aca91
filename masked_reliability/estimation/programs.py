"""The compiled program of one fit, and a store that spares a new process from tracing it."""

import contextlib
import hashlib
import math
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.estimation.coordinates import Limits
from masked_reliability.estimation.search import Estimate, Procedure, blank_estimate, estimate
from masked_reliability.laws.built_in import BUILT_IN
from masked_reliability.likelihood.packing import Packed
from masked_reliability.storage.atomic import write_atomically

COMPILER_OPTIONS: dict[str, Any] = {
    # XLA stops at 256-bit vectors unless it is asked. Processors without wider ones ignore this.
    "xla_cpu_prefer_vector_width": 512,
    # The kernels are too small to gain from running side by side, and copies between them count.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_copy_insertion_use_region_analysis": True,
}
if jax.__version_info__ < (0, 11):  # Its older loop emitters both compile and run faster.
    COMPILER_OPTIONS["xla_cpu_use_fusion_emitters"] = False

_folder: Path | None = None


def keep_programs_in(folder: Path) -> None:
    """Store traced fits in this folder. JAX's own cache saves compiling them, but not tracing."""
    global _folder
    _folder = folder


def _as_vector(procedure: Procedure, packed: Packed, limits: Array) -> Array:
    """Return the estimate as one array, since each array costs microseconds to fetch."""
    leaves = jax.tree.leaves(estimate(procedure, packed, Limits(*limits)))
    return jnp.concatenate([leaf.astype(limits.dtype).ravel() for leaf in leaves])


_program = jax.jit(_as_vector, static_argnums=0, compiler_options=COMPILER_OPTIONS)


@cache
def _places(procedure: Procedure) -> tuple[Any, list[tuple[slice, tuple[int, ...], Any]]]:
    leaves, structure = jax.tree.flatten(blank_estimate(procedure.system))
    ends = np.cumsum([leaf.size for leaf in leaves]).tolist()
    return structure, [
        (slice(end - math.prod(leaf.shape), end), leaf.shape, leaf.dtype)
        for leaf, end in zip(leaves, ends, strict=True)
    ]


def run_estimate(procedure: Procedure, packed: Packed, limits: Limits) -> Estimate:
    """Return `estimate` as NumPy arrays. Call it with float64 enabled."""
    arguments = packed, np.array(limits)
    built_in = all(BUILT_IN.get(family.name) is family for family in procedure.system.groups)
    if _folder is not None and built_in and isinstance(procedure.method, str):
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple((np.shape(leaf), np.asarray(leaf).dtype) for leaf in leaves)
        vector = np.asarray(_stored(_folder, procedure, structure, shapes)(*leaves))
    else:
        vector = np.asarray(_program(procedure, *arguments))
    structure, places = _places(procedure)
    found: Estimate = structure.unflatten(
        vector[part].reshape(shape).astype(dtype, copy=False) for part, shape, dtype in places
    )
    return found


@cache
def _stored(
    folder: Path, procedure: Procedure, structure: Any, shapes: Any
) -> Callable[..., Array]:
    """Load a traced program, or trace and store it. A damaged or unwritable file is harmless."""
    identity = (
        procedure,
        structure,
        shapes,
        jax.__version__,
        jax.default_backend(),
        _source_digest(),
    )
    path = folder / f"fit-{hashlib.sha256(repr(identity).encode()).hexdigest()[:32]}.traced"
    content = b""
    with contextlib.suppress(OSError):
        content = path.read_bytes()
    digest, body = content[:32], content[32:]
    if digest != hashlib.sha256(path.name.encode() + body).digest():
        flat = jax.jit(lambda *leaves: partial(_as_vector, procedure)(*structure.unflatten(leaves)))
        traced = jax.export.export(flat)(*(jax.ShapeDtypeStruct(*shape) for shape in shapes))
        body = bytes(traced.serialize())
        with contextlib.suppress(OSError):
            write_atomically(path, hashlib.sha256(path.name.encode() + body).digest() + body)
    call = jax.export.deserialize(bytearray(body)).call
    return jax.jit(call, compiler_options=COMPILER_OPTIONS)


def _source_digest() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
