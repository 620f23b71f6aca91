"""The time at which a cumulative hazard reaches a level, differentiably."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from masked_reliability.laws.family import Law
from masked_reliability.numerics.logspace import epsilon, log_range

_MAX_STEPS = 120


def invert(law: Callable[[Array], Law], log_cum: Array) -> Array:
    """Return the y = log t with log H(y) = ``log_cum``, elementwise; ±inf if there is none."""
    limit, tolerance = log_range(log_cum), 8 * epsilon(log_cum)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        y, low, high, moved, count = state
        value, log_slope = law(y)
        miss = value - log_cum
        below = miss < 0  # A law that has overflowed to NaN is past its target.
        low, high = jnp.where(below, y, low), jnp.where(below, high, y)
        newton = y - miss * jnp.exp(-log_slope)
        middle = jnp.sinh((jnp.arcsinh(low) + jnp.arcsinh(high)) / 2)
        # Newton creeps down a doubly exponential law, so it must keep halving its step.
        brisk = (newton >= low) & (newton <= high) & (jnp.abs(newton - y) <= moved / 2)
        after = jnp.where(brisk & (log_slope < limit), newton, middle)
        after = jnp.where(unsettled(y, moved), after, y)
        return after, low, high, jnp.abs(after - y), count + 1

    def unsettled(y: Array, moved: Array) -> Array:
        return moved > tolerance * (1 + jnp.abs(y))

    def search(_: Callable[[Array], Array], y: Array) -> Array:
        state: tuple[Array, ...] = (y, y - limit, y + limit, y + limit, jnp.zeros((), int))
        return jax.lax.while_loop(
            lambda s: unsettled(s[0], s[3]).any() & (s[4] < _MAX_STEPS), step, state
        )[0]

    def divide(linear: Callable[[Array], Array], change: Array) -> Array:
        slope = linear(jnp.ones_like(change))
        return change / jnp.where(slope == 0, 1, slope)

    y = jax.lax.custom_root(lambda y: law(y)[0] - log_cum, jnp.zeros_like(log_cum), search, divide)
    return jnp.where(jnp.abs(y) > 0.999 * limit, jnp.where(y > 0, jnp.inf, -jnp.inf), y)
