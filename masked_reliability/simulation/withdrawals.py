"""Type II and progressive censoring, in which survivors are withdrawn when other units fail.

`progressive_test` simulates such a test. `retention` gives the chance that a unit is still on test
at a given age, which the Fisher information needs.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from masked_reliability.arrays import AnyArray
from masked_reliability.models.system.structures import Tails
from masked_reliability.runtime import meshes


def ranked(values: Array) -> tuple[Array, Array]:
    """Return the order that sorts some values, and each one's place in it."""
    places = jnp.arange(len(values), dtype=np.int32)
    order = jax.lax.sort((jax.lax.stop_gradient(values), places), num_keys=1)[1]
    return order, jnp.zeros_like(order).at[order].set(places)


class _Test(NamedTuple):
    """The state of the loop in `progressive_test`, whose stages are its r failures."""

    by_life: Array  # How many units, in order of their lives, have failed or been passed over.
    by_queue: Array  # How many units, in order of the queue, have been withdrawn or passed over.
    failures: Array  # (r,) the unit that fails at each stage
    queued: Array  # (r,) ``by_queue`` after each stage


def progressive_test(
    t: Array, pick: Array, removals: Array, until: AnyArray | float | None
) -> tuple[Array, Array]:
    """Simulate progressive Type II censoring of the lives t, (n,), with ``removals``, (r,).

    Return the indices of the r units that fail, in order, and for each unit the stage (the index of
    the failure) at which it leaves the test, (n,).

    Units queue for withdrawal in the order of the uniforms ``pick``. One pass along the sorted
    lives and one along the queue then run the whole test: a unit is gone if either pass has reached
    it. No unit is withdrawn at a failure after the age ``until``, except at the last.
    """
    n, (by_life, life_place), (queue, queue_place) = len(t), ranked(t), ranked(pick)

    def stage(i: Array, test: _Test) -> _Test:
        ended = 1 + meshes.while_loop(
            lambda k: (k < n) & (queue_place[by_life[k]] < test.by_queue),
            lambda k: k + 1,
            test.by_life,
        )
        failure = by_life[ended - 1]
        wanted = removals[i] if until is None else jnp.where(t[failure] > until, 0, removals[i])
        # The state is the place in the queue, and the number of units still to withdraw.
        called, _ = meshes.while_loop(
            lambda now: (now[0] < n) & (now[1] > 0),
            lambda now: (now[0] + 1, now[1] - (life_place[queue[now[0]]] >= ended)),
            (test.by_queue, wanted),
        )
        return _Test(ended, called, test.failures.at[i].set(failure), test.queued.at[i].set(called))

    zeros, last = jnp.zeros(len(removals), np.int32), len(removals) - 1
    test = meshes.fori_loop(len(removals), stage, _Test(zeros[0], zeros[0], zeros, zeros))
    stages = jnp.minimum(jnp.searchsorted(test.queued, queue_place, "right"), last)
    return test.failures, stages.at[test.failures].set(last)


def retention(
    n: int, failures: int, removals: AnyArray | None, dtype: np.dtype
) -> Callable[[Tails], Array]:
    """Return a function from log S(t) and log F(t) to the chance that a survivor is on test at t.

    Follow all n lives, withdrawn or not. Given that k of the other n - 1 have ended by the age t,
    that chance is a number c_k which does not depend on the law. So the result is the mean of c_k
    when k is binomial with n - 1 trials and the probability F(t).
    """
    ended = np.arange(n)
    if removals is None:
        kept = jnp.asarray(ended < failures, dtype)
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
        return (jax.nn.softmax(logs) * kept[k]).sum(-1)

    return chance
