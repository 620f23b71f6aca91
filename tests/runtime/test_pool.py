"""A pool of lanes gives each item its own result, and does not wait for slow ones."""

import jax
import numpy as np

from masked_reliability.runtime.pool import Iteration, in_lanes


def test_slow_items_do_not_hold_up_the_rest():
    width, steps = 8, []
    lengths = np.where(np.arange(400) % width == 3, 100, 4)  # One slow item in every group.

    def step(length, done):
        jax.debug.callback(lambda: steps.append(1))  # With no operand, once for all the lanes.
        return done[0] + 1, length

    iteration = Iteration(
        begin=lambda item: (length := jax.numpy.asarray(lengths)[item], (0 * length, length)),
        running=lambda done: done[0] < done[1],
        step=step,
        finish=lambda length, done: done[0],
    )
    run = jax.jit(lambda count: in_lanes(iteration, count, 400, width))
    np.testing.assert_array_equal(run(np.int32(400)), lengths)
    jax.effects_barrier()
    # In step, the 50 groups would take 5000.
    assert lengths.sum() / width <= len(steps) <= lengths.sum() / (width / 2) + lengths.max()
    for count in (0, 1, 13):
        np.testing.assert_array_equal(run(np.int32(count)), lengths * (np.arange(400) < count))
