"""Sums over components and over rows, in the forms that XLA compiles to the quickest loops.

XLA fuses elementwise operations into one loop, or *kernel*, but ends a kernel at most reductions.
The sums over rows also take NumPy arrays.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from masked_reliability.arrays import AnyArray, PyTree
from masked_reliability.runtime import meshes

T = TypeVar("T")

_UNROLLED = 6  # The most components whose sum or maximum is written out term by term.
_IN_REGISTERS = 12  # Rows of a Gram matrix that is quicker summed in one loop than by BLAS.


def matmul(left: AnyArray, right: AnyArray) -> AnyArray:
    """Return left @ right in full precision, which an accelerator would otherwise trade away."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return left @ right
    return jnp.matmul(left, right, precision="highest")


def stored(arrays: T) -> T:
    """Return a pytree unchanged, but make XLA compute it once, and not anew in every kernel."""
    return lax.optimization_barrier(arrays)


def sum_first(terms: AnyArray) -> Array:
    """Sum the first axis. Unrolled, a short sum fuses with its neighbours; a reduction cannot."""
    if isinstance(terms, np.ndarray) or len(terms) > _UNROLLED:
        return terms.sum(0)
    return _unrolled_sum(terms)


@jax.custom_jvp
def _unrolled_sum(terms: Array) -> Array:
    return reduce(lax.add, jnp.unstack(terms))


# Reverse mode turns this into a broadcast, where it would store a copy for each unrolled term.
_unrolled_sum.defjvps(lambda change, _, __: change.sum(0))


def max_first(terms: Array) -> Array:
    """Return the maximum over the first axis, unrolled if it is short so that XLA can fuse it."""
    return terms.max(0) if len(terms) > _UNROLLED else reduce(lax.max, jnp.unstack(terms))


def _reassociable_sum(a: Array, b: Array) -> Array:
    """Add two scalars by a reduction of their own.

    From JAX 0.11, XLA on a CPU may reorder, and so vectorise, only the additions of a reducer that
    does nothing else. This keeps that licence inside the reducer of `sums`, which makes many.
    """
    pair = lax.select(lax.iota(np.int32, 2) == 0, lax.broadcast(a, (2,)), lax.broadcast(b, (2,)))
    return lax.reduce(pair, a.dtype.type(-0.0), lax.add, (0,))


_add = Primitive("accumulate")
_add.def_impl(lax.add)
_add.def_abstract_eval(lambda a, b: a)
ad.defjvp(_add, lambda change, *_: change, lambda change, *_: change)
batching.primitive_batchers[_add] = lambda pair, axes: (jax.vmap(lax.add, tuple(axes))(*pair), 0)
mlir.register_lowering(_add, mlir.lower_fun(lax.add, multiple_results=False))
if jax.__version_info__ >= (0, 11):
    mlir.register_lowering(_add, mlir.lower_fun(_reassociable_sum, multiple_results=False), "cpu")


def sums(terms: Sequence[AnyArray], axes: int = 1) -> list[Array]:
    """Sum each of several arrays of one shape over its last ``axes``. This differentiates slowly.

    One reduction of them all becomes one loop, which computes what they share once and stores
    nothing. Separate reductions would each store their terms first.
    """
    last = tuple(range(terms[0].ndim - axes, terms[0].ndim))
    zeros = [np.zeros((), term.dtype) for term in terms]
    return lax.reduce(list(terms), zeros, lambda a, b: list(map(_add.bind, a, b)), last)


def weighted_sums(terms: Sequence[AnyArray], weight: AnyArray) -> list[AnyArray]:
    """Return Σ weight · term over the last axis, for each of some arrays of one shape."""
    if isinstance(weight, np.ndarray):
        return [term @ weight for term in terms]
    return [*sums([term * jnp.broadcast_to(weight, term.shape) for term in terms])]


def gram(rows: Sequence[AnyArray], weight: AnyArray) -> AnyArray:
    """Return Σ weight · r rᵀ over the axes of ``weight``, with r the concatenated ``rows``."""
    size = sum(map(len, rows))
    if isinstance(weight, np.ndarray) or size > _IN_REGISTERS:
        joined = (np if isinstance(weight, np.ndarray) else jnp).concatenate(rows).reshape(size, -1)
        return matmul(joined * weight.reshape(1, -1), joined.T)
    single = [row for part in rows for row in jnp.unstack(part)]
    weighted = [lax.mul(weight, row) for row in single]
    pairs = [(a, b) for a in range(size) for b in range(a + 1)]
    totals = sums([lax.mul(weighted[a], single[b]) for a, b in pairs], weight.ndim)
    by_pair = {pair: lax.reshape(total, (1,)) for pair, total in zip(pairs, totals, strict=True)}
    entries = [by_pair[max(a, b), min(a, b)] for a in range(size) for b in range(size)]
    return lax.concatenate(entries, 0).reshape(size, size)


def sum_blocks(
    function: Callable[[PyTree], T], blocks: PyTree, used: AnyArray | int | None = None
) -> T:
    """Return Σ function(blocks[i]) over a pytree's first axis, or its first ``used`` entries."""
    count = len(jax.tree.leaves(blocks)[0])

    def cut(block: Array | int) -> PyTree:
        return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, block, keepdims=False), blocks)

    if count == 1:
        return function(cut(0))

    # Each turn cuts the next one's block. XLA would otherwise fuse the cut into every kernel,
    # which then does not vectorise.
    def add(block: Array, state: tuple[PyTree, T]) -> tuple[PyTree, T]:
        return cut(block + 1), jax.tree.map(jnp.add, state[1], traced(state[0]))

    # Without the checkpoint, reverse mode would keep every block's intermediate values.
    traced, first = jax.jit(function if used is not None else jax.checkpoint(function)), cut(0)
    zero = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), traced.eval_shape(first))
    return meshes.fori_loop(count if used is None else used, add, (first, zero))[1]
