"""A pytree of small arrays, joined into one vector of floats on its way into or out of a program.

XLA compiles a kernel for each array that a loop reads or stores, so one vector in place of twenty
arrays saves about half a second.
"""

import math
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from masked_reliability.arrays import AnyArray

T = TypeVar("T")


class Layout(NamedTuple):
    """The structure of a pytree, and the shape and type of each of its arrays."""

    structure: PyTreeDef
    arrays: tuple[jax.ShapeDtypeStruct, ...]


@jax.tree_util.register_dataclass
@dataclass
class Joined(Generic[T]):
    """The entries of a pytree's arrays, (..., entries), with the layout that restores them."""

    values: AnyArray
    layout: Layout = field(metadata={"static": True})

    @classmethod
    def of(cls, tree: T) -> "Joined[T]":
        """Concatenate the arrays of a traced pytree into one vector of floats."""
        leaves, structure = jax.tree.flatten(tree)
        values = jnp.concatenate([jnp.ravel(a) for a in leaves], dtype=float)
        arrays = (jax.ShapeDtypeStruct(np.shape(a), jnp.result_type(a)) for a in leaves)
        return cls(values, Layout(structure, tuple(arrays)))

    @classmethod
    def of_batch(cls, tree: T) -> "Joined[T]":
        """Join NumPy arrays that share a first axis into a matrix, with a row for each item."""
        leaves, structure = jax.tree.flatten(tree)
        rows = [a.reshape(len(a), math.prod(a.shape[1:])) for a in leaves]
        arrays = (jax.ShapeDtypeStruct(a.shape[1:], a.dtype) for a in leaves)
        return cls(np.concatenate(rows, 1, dtype=float), Layout(structure, tuple(arrays)))

    def split(self) -> T:
        """Rebuild the pytree from ``values``, whose leading axes every array keeps."""
        leaves, start, leading = [], 0, self.values.shape[:-1]
        for array in self.layout.arrays:
            end = start + math.prod(array.shape)
            entries = self.values[..., start:end].astype(array.dtype)
            leaves.append(entries.reshape(leading + array.shape))
            start = end
        return jax.tree.unflatten(self.layout.structure, leaves)
