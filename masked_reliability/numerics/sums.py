"""Sums over rows, arranged so that XLA runs them fast."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.likelihood.packing import Packed, padded


def gram(left: Array, right: Array) -> Array:
    """Return left @ right.T in full precision, which an accelerator would otherwise trade away."""
    return jnp.matmul(left, right.T, precision="highest")


def over_components(terms: Array) -> Array:
    """Sum the first axis. Unrolled, a short sum fuses with its neighbours; a reduction cannot."""
    return sum(terms[1:], terms[0]) if len(terms) <= 4 else terms.sum(0)


def row_sums(terms: list[Array], weight: Array) -> list[Array]:
    """Return the weighted sums of arrays of shape (k, n).

    All go through one matrix-vector product, since each separate reduction has a high fixed cost.
    """
    total = jnp.matmul(jnp.concatenate(terms), weight, precision="highest")
    return jnp.split(total, np.cumsum([len(term) for term in terms[:-1]]))


def sum_blocks(function: Callable[[Any], Any], rows: Any, used: Any, size: int) -> Any:
    """Sum a function of rows over blocks of ``size``, a power of two, which stay in cache."""
    length = rows[0].shape[-1]
    if length <= size:
        return function(rows)
    rows = padded(rows, length + -length % size)

    def part(block: Any) -> Any:
        return jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, block * size, size, -1), rows)

    # Each turn cuts the next one's block. XLA would otherwise fuse the cut into every kernel,
    # which then does not vectorise.
    def add(block: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        return part(block + 1), jax.tree.map(jnp.add, state[1], traced(state[0]))

    # Without the checkpoint, reverse mode would keep every block's intermediate values.
    traced, first = jax.jit(function if used is not None else jax.checkpoint(function)), part(0)
    zero = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), traced.eval_shape(first))
    blocks = -(-(length if used is None else used) // size)
    return jax.lax.fori_loop(0, blocks, add, (first, zero))[1]


def block_size(cost: int, packed: Packed) -> int:
    """Return the rows to a block, given the work for one row in Weibull evaluations."""
    budget = 4096 if jax.default_backend() == "cpu" else 1 << 22
    if packed.used[0] is not None and len(packed.points.y) <= 4096:
        budget = min(2048, 512 * cost)  # Small data should not pay for much padding.
    return 1 << max(budget // cost, 1).bit_length() - 1
