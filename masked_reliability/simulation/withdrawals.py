"""Tests that withdraw survivors at failures: who leaves when, and the chance of being kept on."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from masked_reliability.models.system.structures import Tails
from masked_reliability.runtime import meshes


def ranked(values: Array) -> tuple[Array, Array]:
    """Return the order that sorts some values, and each one's place in it."""
    places = jnp.arange(len(values), dtype=np.int32)
    order = jax.lax.sort((jax.lax.stop_gradient(values), places), num_keys=1)[1]
    return order, jnp.zeros_like(order).at[order].set(places)


def progress(t: Array, pick: Array, removals: Array) -> tuple[Array, Array]:
    """Return the units that fail, in order, and the failure at which each other unit leaves.

    Units queue for withdrawal in the random order of ``pick``. One pass along the lives and one
    along the queue then run the whole test: a unit is gone if either pass has met it.
    """
    n, (by_life, life_place), (queue, queue_place) = len(t), ranked(t), ranked(pick)

    def stage(i: Array, state: Any) -> Any:
        died, called, failures, calls = state
        died = 1 + meshes.while_loop(
            lambda k: (k < n) & (queue_place[by_life[k]] < called), lambda k: k + 1, died
        )
        called = meshes.while_loop(
            lambda now: (now[0] < n) & (now[1] > 0),
            lambda now: (now[0] + 1, now[1] - (life_place[queue[now[0]]] >= died)),
            (called, removals[i]),
        )[0]
        return died, called, failures.at[i].set(by_life[died - 1]), calls.at[i].set(called)

    zeros = jnp.zeros(len(removals), np.int32)
    failures, calls = meshes.fori_loop(len(removals), stage, (zeros[0], zeros[0], zeros, zeros))[2:]
    last = len(removals) - 1
    stages = jnp.minimum(jnp.searchsorted(calls, queue_place, "right"), last)
    return failures, stages.at[failures].set(last)


def retention(n: int, failures: Array, removals: Array | None, dtype: Any) -> Callable[..., Array]:
    """Return a function from the `Tails` of a life to the chance that a survivor is still on test.

    Follow all n lives, withdrawn or not. Given that k of the others have ended, that chance does
    not depend on the law, and k is binomial.
    """
    ended = np.arange(n)
    if removals is None:
        kept: Any = (ended < failures).astype(dtype)
    else:
        on_test = jnp.append(jnp.cumsum(removals[::-1] + 1)[::-1], 0).astype(dtype)

        def one_more(stages: Array, left: Array) -> tuple[Array, Array]:
            seen = stages * on_test / left  # The next life to end is of a unit still on test.
            return stages - seen + jnp.roll(seen, 1), seen.sum()

        first = jnp.zeros_like(on_test).at[0].set(1)
        kept = jax.lax.scan(one_more, first, jnp.asarray(n - ended, dtype))[1]
    ways = jnp.asarray(-scipy.special.betaln(ended + 1, n - ended), dtype)
    band = min(n, 2 * math.ceil(5 * math.sqrt(n) + 30))  # Ten standard deviations each way.

    def chance(tails: Tails) -> Array:
        middle = ((n - 1) * jnp.exp(tails.failure)).astype(np.int32)
        k = jnp.clip(middle - band // 2, 0, n - band)[..., None]
        k = k + jnp.arange(band).reshape((1,) * middle.ndim + (band,))
        logs = ways[k] + k * tails.failure[..., None] + (n - 1 - k) * tails.survival[..., None]
        return (jax.nn.softmax(logs) * jnp.asarray(kept)[k]).sum(-1)

    return chance
