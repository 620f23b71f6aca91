"""Linear algebra for small dense matrices, (..., p, p), in NumPy or JAX as `lanes` describes.

Batched LAPACK calls are avoided under JAX. On a CPU they share their work out to the thread pool
that is running them, and two at once can leave every thread waiting for ever.
"""

import jax
import jax.numpy as jnp
import numpy as np

from masked_reliability.arrays import AnyArray
from masked_reliability.numerics.lanes import namespace
from masked_reliability.runtime import meshes


def diagonal(matrix: AnyArray) -> AnyArray:
    """Return the diagonal of each matrix."""
    if isinstance(matrix, np.ndarray):
        return matrix.diagonal(0, -2, -1)
    size = matrix.shape[-1]  # A slice fuses with its neighbours, and JAX's gather does not.
    return jax.lax.slice_in_dim(
        matrix.reshape(*matrix.shape[:-2], size * size), 0, None, size + 1, -1
    )


def outer(left: AnyArray, right: AnyArray) -> AnyArray:
    """Return each pair of vectors' outer product."""
    return left[..., :, None] * right[..., None, :]


def diagonal_matrix(vector: AnyArray) -> AnyArray:
    """Put each vector on a diagonal."""
    xp = namespace(vector)
    return xp.where(np.eye(vector.shape[-1], dtype=bool), vector[..., None], 0)


def matvec(matrix: AnyArray, vector: AnyArray) -> AnyArray:
    """Multiply each matrix by its vector."""
    if isinstance(matrix, np.ndarray):
        return (matrix @ vector[..., None])[..., 0]
    return (matrix * vector[None]).sum(1)


def norm(vector: AnyArray) -> AnyArray:
    """Return each vector's length."""
    return namespace(vector).sqrt((vector * vector).sum(-1))


def restricted(matrix: AnyArray, free: AnyArray) -> AnyArray:
    """Replace the rows and columns that ``free``, (..., p), leaves unmarked by the identity's."""
    xp = namespace(matrix)
    if xp is np and free.all():
        return matrix
    both = free[..., :, None] & free[..., None, :]
    return xp.where(both, matrix, xp.eye(free.shape[-1], dtype=matrix.dtype))


def definite_inverse(matrix: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Invert symmetric matrices by the sweep operator, and say which are positive definite.

    The inverses of the others mean nothing.
    """
    size = matrix.shape[-1]
    if isinstance(matrix, np.ndarray):
        swept, pivots = matrix.transpose(1, 2, 0).copy(), np.empty((size, len(matrix)))
        for k in range(size):
            pivots[k] = swept[k, k]
            row = swept[k] / pivots[k]
            swept -= swept[k, :, None] * row
            row[k] = -1 / pivots[k]
            swept[k] = swept[:, k] = row
        return np.negative(swept.transpose(2, 0, 1), order="C"), pivots.min(0) > 0

    def sweep(k: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        swept, here = state[0], jnp.arange(size) == k
        definite = state[1] & (swept[k, k] > 0)
        pivot = jnp.where(definite, swept[k, k], jnp.inf)
        row = jnp.where(here, -1, swept[k]) / pivot
        rest = jnp.where(here[None], row[:, None], swept - outer(swept[k], row))
        return jnp.where(here[:, None], row[None], rest), definite

    negated, definite = meshes.fori_loop(size, sweep, (matrix, matrix[0, 0] > 0))
    return -negated, definite


def eigh(matrix: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return ascending eigenvalues, and eigenvectors in columns. What is not finite counts as 0."""
    xp = namespace(matrix)
    matrix = xp.where(xp.isfinite(matrix), matrix, 0)
    if xp is np:
        values, vectors = np.linalg.eigh(matrix)
        return values, vectors
    native = lambda matrix: tuple(jnp.linalg.eigh(matrix))  # noqa: E731
    one_at_a_time = jax.custom_batching.sequential_vmap(native)
    return jax.lax.platform_dependent(matrix, cpu=one_at_a_time, default=native)
