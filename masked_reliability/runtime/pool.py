"""Many loops of unequal length under ``vmap``, each of whose positions, or *lanes*, is reused.

A plain ``vmap`` of a loop runs every lane for as long as the slowest. Here, once half of the lanes
have finished, their results are stored and they take up the next items, while the slow ones go on.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from masked_reliability.runtime.batches import Batched

Fixed = TypeVar("Fixed")
Moving = TypeVar("Moving")
Result = TypeVar("Result")
T = TypeVar("T")


@dataclass(frozen=True)
class Iteration(Generic[Fixed, Moving, Result]):
    """One item's loop, as pure functions: ``begin``, ``step`` while ``running``, ``finish``."""

    begin: Callable[[Array], tuple[Fixed, Moving]]  # from the item's number
    running: Callable[[Moving], Array]
    step: Callable[[Fixed, Moving], Moving]
    finish: Callable[[Fixed, Moving], Result]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Pool(Generic[Fixed, Moving, Result]):
    started: Array  # how many items have been given a lane
    item: Array  # (width,) each lane's item; the capacity if it has none
    fixed: Fixed  # every array has a first axis over the lanes
    moving: Moving
    results: Result  # every array has a first axis over the items


def _by_lane(mask: Array, yes: T, no: T) -> T:
    return jax.tree.map(lambda a, b: jax.vmap(jnp.where)(mask, a, b), yes, no)


def _zeros(shapes: T, length: int) -> T:
    return jax.tree.map(lambda a: jnp.zeros((length, *a.shape), a.dtype), shapes)


def in_lanes(
    iteration: Iteration[Fixed, Moving, Result], count: Array, capacity: int, width: int
) -> Result:
    """Run ``iteration`` on items 0 to ``count`` - 1 inside a JAX program, ``width`` at a time.

    The results are stacked in arrays of length ``capacity``. While items are waiting, more than
    half of the ``width`` positions do useful work at every step.
    """
    begin, finish = jax.jit(iteration.begin), jax.jit(iteration.finish)  # Each is traced once.

    def active(item: Array, moving: Moving) -> Array:
        return (item < capacity) & jax.vmap(iteration.running)(moving)

    def turn(pool: _Pool[Fixed, Moving, Result]) -> _Pool[Fixed, Moving, Result]:
        idle = pool.item == capacity
        offered = pool.started + jnp.cumsum(idle, dtype=np.int32) - 1
        taken = idle & (offered < count)
        started, item = (
            pool.started + taken.sum(dtype=np.int32),
            jnp.where(taken, offered, pool.item),
        )
        fresh = jax.vmap(begin)(jnp.clip(offered, 0, count - 1))
        fixed, moving = _by_lane(idle, fresh, (pool.fixed, pool.moving))

        def step(moving: Moving) -> Moving:
            return _by_lane(active(item, moving), jax.vmap(iteration.step)(fixed, moving), moving)

        few = jnp.where(started < count, width // 2, 0)
        moving = lax.while_loop(lambda moving: active(item, moving).sum() > few, step, moving)
        going = active(item, moving)
        results = jax.tree.map(
            lambda stored, new: stored.at[jnp.where(going, capacity, item)].set(new, mode="drop"),
            pool.results,
            jax.vmap(finish)(fixed, moving),
        )
        return _Pool(started, jnp.where(going, item, capacity), fixed, moving, results)

    fixed, moving = begin.eval_shape(np.int32(0))
    empty = _Pool(
        jnp.zeros((), np.int32),
        jnp.full(width, capacity, np.int32),
        _zeros(fixed, width),
        _zeros(moving, width),
        _zeros(finish.eval_shape(fixed, moving), capacity),
    )
    return lax.while_loop(
        lambda pool: (pool.started < count) | (pool.item < capacity).any(), turn, empty
    ).results


def each_item(function: Callable[[Array], T], count: Array, capacity: int, width: int) -> T:
    """Apply ``function`` to 0, ..., ``count`` - 1 inside a JAX program, ``width`` at a time.

    The results are stacked in arrays of length ``capacity``. Each group waits for its slowest.
    """
    batch = Batched(lambda item, _: function(item), capacity, width)
    items = jnp.clip(jnp.arange(batch.capacity, dtype=np.int32), 0, count - 1)
    return jax.tree.map(lambda a: a[:capacity], batch.loop(items, count, None))
