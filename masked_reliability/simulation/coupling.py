"""Uniform draws that a copula has made dependent, from which components' lives are inverted."""

import jax
import jax.numpy as jnp
from jax import Array

from masked_reliability.models.system.components import Components
from masked_reliability.numerics.random import replication_key, uniforms
from masked_reliability.runtime import meshes
from masked_reliability.runtime.elementary import log

MOST_ATTEMPTS = 50_000  # A unit that is still rejected after so many draws gets NaN.


def coupled(components: Components, key: Array, n: int, first: Array | int) -> Array:
    """Draw the dependent uniforms S_j(T_j), (m, n), of the n units numbered from ``first``.

    S_j is component j's survival function and T_j its life. At ``kendall`` = 0 these are the draws
    of the independent model with the same key.
    """
    return _joined(components, _independent(components, key, n, first))


def coupled_within(
    components: Components,
    key: Array,
    n: int,
    first: Array | int,
    after: Array | None,
    by: Array | None,
) -> Array:
    """Draw the uniforms of `coupled`, given that each system fails within (after, by], each (n,).

    This is rejection sampling, and is needed only for the components' own lives: the system's life
    alone is drawn by inverting its distribution.
    """
    frozen, words = components.frozen(), jax.random.key_data(key)
    low, high = jax.lax.stop_gradient((after, by))

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, waiting, kept = state
        draws = _independent(frozen, replication_key(words, number), n, first)
        lives = frozen.inverse(log(-log(_joined(frozen, draws))))
        t = jnp.exp(components.system.structure.life(lives, None, draws[0]))
        inside = (True if low is None else t > low) & (True if high is None else t <= high)
        return number + 1, waiting & ~inside, jnp.where((waiting & inside)[None], draws, kept)

    none = jnp.full((components.system.m + 2, n), jnp.nan, components.params[0].dtype)
    start = jnp.zeros((), jnp.uint32), jnp.ones(n, bool), none
    end = meshes.while_loop(lambda s: s[1].any() & (s[0] < MOST_ATTEMPTS), attempt, start)
    return _joined(components, end[2])


def _independent(components: Components, key: Array, n: int, first: Array | int) -> Array:
    """Draw independent uniforms, (m + 2, n): one a component, and two for the copula's frailty."""
    m, dtype = components.system.m, components.params[0].dtype
    streams = range(m), range(2**31, 2**31 + 2)
    return jnp.concatenate([uniforms(key, own, n, dtype, first)[0] for own in streams])


def _joined(components: Components, draws: Array) -> Array:
    """Turn the uniforms of `_independent` into uniforms that follow the copula, (m, n)."""
    dependence = components.dependence
    assert dependence is not None
    log_h = dependence.oriented(log(-log(draws[:-2])))
    log_cum = dependence.oriented(dependence.copula.draw(log_h, draws[-2:], dependence.kendall))
    return jnp.minimum(jnp.exp(-jnp.exp(log_cum)), 1 - jnp.finfo(draws.dtype).epsneg)
