"""Control flow for code that is written once, and either run by NumPy or traced by JAX.

Such code treats leading axes as ``...``. Under NumPy there is one, of *lanes*: independent
problems that advance together, and drop out as they finish. Under JAX there is none, and a caller
who wants many uses ``vmap``.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from masked_reliability.arrays import AnyArray, PyTree
from masked_reliability.runtime import meshes

T = TypeVar("T")

_ON_HOST = (np.ndarray, np.generic, float, int)


def namespace(like: object) -> Any:
    """Return ``numpy`` or ``jax.numpy``, whichever this array belongs to."""
    return np if isinstance(like, _ON_HOST) else jnp


def constant(values: np.ndarray, like: AnyArray) -> AnyArray:
    """Return float64 constants as an array of the kind and precision of ``like``.

    JAX gets a copy: it remembers how it converted an array, and fails on meeting that array again
    in the other precision.
    """
    return values if isinstance(like, _ON_HOST) else jnp.asarray(values.astype(like.dtype))


def take(tree: T, lanes: object) -> T:
    """Index the first axis, that of the independent problems, of every array in a pytree."""
    if isinstance(lanes, np.ndarray) and lanes.dtype.kind == "i":  # This is quicker than indexing.
        return jax.tree.map(lambda a: a.take(lanes, 0), tree)
    return jax.tree.map(lambda a: a[lanes], tree)


def take_along(values: AnyArray, positions: AnyArray) -> AnyArray:
    """Index the last axis of ``values``, with a row of ``positions`` for each item of a batch."""
    if positions.ndim == 1:
        return values[..., positions]
    return values[..., np.arange(len(positions))[:, None], positions]


def choose(mask: AnyArray, yes: T, no: T) -> T:
    """Select from two like pytrees: ``yes`` for the items of a batch where ``mask`` holds."""
    if not isinstance(mask, _ON_HOST):
        return jax.tree.map(lambda a, b: jnp.where(mask, a, b), yes, no)
    count = np.count_nonzero(mask)
    if count in (0, np.size(mask)):
        return yes if count else no

    def mixed(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.where(np.reshape(mask, (-1, *[1] * (a.ndim - 1))), a, b)

    return jax.tree.map(mixed, yes, no)


def only_where(
    mask: AnyArray, function: Callable[..., T], args: tuple[PyTree, ...], default: T
) -> T:
    """Return ``function(*args)`` for a batch's items where ``mask`` holds, else ``default``.

    The function is not run at all if no item needs it.
    """
    if not isinstance(mask, _ON_HOST):
        # A loop, since under vmap a cond would run even when no lane needs it.
        step = lambda _: (function(*args), jnp.zeros_like(mask))  # noqa: E731
        return meshes.while_loop(lambda now: now[1], step, (default, mask))[0]
    count = np.count_nonzero(mask)
    if count in (0, np.size(mask)):
        return function(*args) if count else default
    lanes = np.flatnonzero(mask)
    result = jax.tree.map(np.array, default)
    _put(result, lanes, function(*take(args, lanes)))
    return result


def _put(tree: T, lanes: np.ndarray, values: T) -> None:
    for whole, part in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        whole[lanes] = part


def repeat(step: Callable[..., T], going: Callable[..., AnyArray], state: T, *args: PyTree) -> T:
    """Repeat ``state = step(state, *args)`` while ``going`` holds, for each problem of a batch.

    ``going`` takes the same arguments. Under NumPy, problems that have ended drop out of the batch.
    """
    if not isinstance(jax.tree.leaves(state)[0], _ON_HOST):
        return meshes.while_loop(lambda s: going(s, *args), lambda s: step(s, *args), state)
    result: Any = None
    while True:
        active = going(state, *args)
        count = np.count_nonzero(active)
        if count == 0 and result is None:
            return state
        if count < len(active):
            if result is None:
                result, lanes = jax.tree.map(np.array, state), np.arange(len(active))
            else:
                ended = np.flatnonzero(~active)
                _put(result, lanes[ended], take(state, ended))
            if count == 0:
                return result
            lanes, state, args = take((lanes, state, args), np.flatnonzero(active))
        state = step(state, *args)


def for_each(
    chosen: AnyArray, work: Callable[..., PyTree], merge: Callable[..., T], state: T, *args: PyTree
) -> T:
    """Set ``state = merge(state, work(i, *args))`` for each i that ``chosen`` marks.

    ``chosen`` is a mask, (..., k), and each problem takes its own i in ascending order. NumPy calls
    ``work`` once, on them all.
    """
    if not isinstance(chosen, _ON_HOST):

        def step(now: tuple[jax.Array, T]) -> tuple[jax.Array, T]:
            i = jnp.argmax(now[0])
            return now[0] & (jnp.arange(len(chosen)) != i), merge(now[1], work(i, *args))

        return meshes.while_loop(lambda now: now[0].any(), step, (jnp.asarray(chosen), state))[1]
    lanes, items = np.nonzero(chosen)
    if np.array_equal(lanes, np.arange(len(chosen))):
        return merge(state, work(items, *args))
    results, turns = work(items, *take(args, lanes)), (chosen.cumsum(1) - 1)[lanes, items]
    state = jax.tree.map(np.array, state)
    for turn in range(turns.max() + 1):
        now = np.flatnonzero(turns == turn)
        _put(state, lanes[now], merge(take(state, lanes[now]), take(results, now)))
    return state


def times(count: int, step: Callable[[T], T], value: T) -> T:
    """Apply a function ``count`` times over."""
    if not isinstance(jax.tree.leaves(value)[0], _ON_HOST):
        return meshes.fori_loop(count, lambda _, value: step(value), value)
    for _ in range(count):
        value = step(value)
    return value


def with_jacobian(function: Callable[[Any], Any], x: Any) -> tuple[Any, Any]:
    """Return an analytic function's value at a vector x, and its Jacobian, (..., outputs, inputs).

    NumPy uses complex-step differentiation, which is as exact as autodiff.
    """
    if namespace(x) is not np:
        return jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)[::-1]
    step = 2.0**-40
    moved = function(x + 1j * step * np.eye(x.shape[-1])[:, None])
    return function(x), moved.imag.transpose(1, 2, 0) / step
