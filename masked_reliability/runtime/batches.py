"""One compiled program for any number of inputs: a loop over a batch that is partly filled."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from masked_reliability.arrays import AnyArray, PyTree
from masked_reliability.runtime import progress
from masked_reliability.runtime.compiler import Program


def entry(array: Array, *indices: AnyArray | int) -> Array:
    """Return ``array[indices]`` by a slice, which XLA runs more quickly than a gather."""
    rest = array.shape[len(indices) :]
    corner = *indices, *[0 * indices[0]] * len(rest)
    return lax.dynamic_slice(array, corner, (1,) * len(indices) + rest).reshape(rest)


class Batched:
    """A compiled loop that applies ``function(fetch(item, shared), shared)`` to many items.

    One call takes up to ``capacity`` items, ``width`` at a time under ``vmap``, and their number
    can change without recompiling. ``fetch`` cuts an item's own part from the shared arrays, one
    turn of the loop ahead: XLA would otherwise fuse the cut into every kernel, which then does not
    vectorise. ``with_narrow`` adds a program of smaller width for the items left over after the
    last full group. ``optimise`` is as for `Program`.
    """

    def __init__(
        self,
        function: Callable[[PyTree, PyTree], PyTree],
        capacity: int,
        width: int = 1,
        fetch: Callable[[Array, PyTree], PyTree] = lambda item, shared: item,
        optimise: bool = True,
        with_narrow: bool = False,
    ) -> None:
        self.capacity, self.width = capacity + -capacity % width, width
        self._function = jax.jit(function if width == 1 else jax.vmap(function, (0, None)))
        self._fetch = fetch
        self._program = Program(self.loop, optimise)
        self._narrow = (
            Batched(function, width, width // 16, fetch) if with_narrow and width >= 64 else None
        )

    def loop(self, items: Array, count: Array, shared: PyTree) -> PyTree:
        """Apply the function to the first ``count`` items, inside a JAX program."""
        width = self.width

        def fetch(turn: Array | int) -> PyTree:
            chosen = lax.dynamic_slice_in_dim(items, turn * width, width)
            if width == 1:
                return self._fetch(chosen[0], shared)
            return jax.vmap(self._fetch, (0, None))(chosen, shared)

        def put(turn: Array, results: Array, new: Array) -> Array:
            new = new[None] if width == 1 else new
            return lax.dynamic_update_slice_in_dim(results, new, turn * width, 0)

        def step(turn: Array, state: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            new = self._function(state[0], shared)
            return fetch(turn + 1), jax.tree.map(lambda *pair: put(turn, *pair), state[1], new)

        first = fetch(0)
        empty = jax.tree.map(
            lambda a: jnp.zeros((self.capacity, *a.shape[width > 1 :]), a.dtype),
            self._function.eval_shape(first, shared),
        )
        return lax.fori_loop(
            0, lax.div(count + (width - 1), np.int32(width)), step, (first, empty)
        )[1]

    def shapes(self, items: np.ndarray, shared: PyTree) -> PyTree:
        """Return the shapes of the stacked results, without compiling or running anything."""
        filled = np.zeros((self.capacity, *items.shape[1:]), items.dtype)
        return self._program.traced().eval_shape(filled, np.int32(0), shared)

    def first_call(self, items: np.ndarray, shared: PyTree) -> list[Callable[[], None]]:
        """Return functions that compile the loop for inputs like these; none if it is compiled."""
        if self._program.is_ready(shared):
            return []
        call = partial(self._program.prepare, shared, lambda: self.start(items[:0], shared))
        return [call, *(self._narrow.first_call(items, shared) if self._narrow else [])]

    def start(self, items: np.ndarray, shared: PyTree) -> PyTree:
        """Start the loop on at most ``capacity`` items; return results padded to that length."""
        progress.check()
        filled = np.empty((self.capacity, *items.shape[1:]), items.dtype)
        end = len(items) + -len(items) % self.width + self.width  # The loop reads no further.
        filled[: len(items)], filled[len(items) : end] = items, items[:1] if len(items) else 0
        return self._program(filled, np.int32(len(items)), shared)

    def begin(self, items: np.ndarray, shared: PyTree) -> Callable[[], PyTree]:
        """Start the loop on one or more items; return a function that waits for the results."""
        left, late = len(items) % self.width, []
        if self._narrow is not None and 0 < left < 0.9 * self.width:
            items, late = items[:-left], [(self._narrow, items[-left:])]
        edges = range(0, len(items), self.capacity)
        pieces = [(self, items[edge : edge + self.capacity]) for edge in edges] + late
        started = [batch.start(piece, shared) for batch, piece in pieces]

        def stacked(*parts: Array) -> np.ndarray:
            pairs = zip(parts, pieces, strict=True)
            return np.concatenate([np.asarray(part)[: len(piece)] for part, (_, piece) in pairs])

        return lambda: jax.tree.map(stacked, *started)

    def __call__(self, items: np.ndarray, shared: PyTree = None) -> PyTree:
        return self.begin(items, shared)()
