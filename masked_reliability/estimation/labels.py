"""The order in which to report components that the data cannot tell apart."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.estimation.coordinates import Limits, transform_of
from masked_reliability.systems.system import System


def alike(system: System, together: Array, limits: Limits) -> Array:
    """Return which pairs have the same family, the same bounds and the same candidate column."""
    index = system.layout.index
    same = jnp.asarray([[a == b for a in system.families] for b in system.families])
    alone = jnp.diag(together)
    differing = alone[:, None] + alone[None] - 2 * together
    same &= differing <= 8 * jnp.finfo(together.dtype).eps * alone[:, None]
    for bound in limits[:2]:
        table = jnp.where(index >= 0, bound[index], 0)
        same &= (table[:, :, None] == table[:, None]).all(0)
    weights = slice(system.first_weight, None)
    free = (limits.lower[weights] <= 0).all() & (limits.upper[weights] >= 1).all()
    return same & free | jnp.eye(system.m, dtype=bool)


def interchangeable(system: System, same: Array) -> Array:
    """Return which pairs some relabelling exchanges without changing the likelihood."""
    swaps, further = system.structure.symmetries()
    pairs = same & swaps
    if len(further):
        allowed = same[np.arange(system.m)[None], further].all(1)
        pairs |= (allowed[:, None, None] & (further[..., None] == np.arange(system.m))).any(0)
    return pairs


def ascending(system: System, theta: Array, same: Array) -> Array:
    """Return the relabelling that puts interchangeable components in ascending rate or scale."""
    m = system.m
    swaps, further = system.structure.symmetries()
    key = theta[system.layout.index[[family.order for family in system.families], range(m)]]
    # Where that parameter is shared, or tied, the others decide.
    index = system.layout.index
    rest = jnp.where(index >= 0, theta[index], 0).sum(0)
    place = jnp.arange(m)
    before = (rest[None] < rest[:, None]) | (rest[None] == rest[:, None]) & (
        place[None] < place[:, None]
    )
    rank = ((key[None] < key[:, None]) | (key[None] == key[:, None]) & before).sum(1)
    classes = same & swaps
    seat = (classes & (place[None] < place[:, None])).sum(1)

    def sort_classes(order: Array) -> Array:
        ranks = rank[order]
        standing = (classes & (ranks[None] < ranks[:, None])).sum(1)
        return order[jnp.argmax(classes & (standing[None] == seat[:, None]), 1)]

    if not len(further):
        return sort_classes(place)
    options = np.vstack([np.arange(m), further])
    orders = jax.vmap(sort_classes)(jnp.asarray(options))
    reading = (rank[orders] * (m ** np.arange(m)[::-1])[None]).sum(1)
    allowed = same[np.arange(m)[None], options].all(1)
    return orders[jnp.argmin(jnp.where(allowed, reading, m**m))]


def nearest(system: System, theta: Array, target: Array, same: Array, order: Array) -> Array:
    """Improve ``order`` by exchanges until the components lie nearest to those of ``target``."""
    m, index, transform = system.m, system.layout.index, transform_of(system)
    swaps, further = system.structure.symmetries()
    pairs = np.argwhere(np.triu(swaps, 1))
    exchanges = np.tile(np.arange(m), (len(pairs), 1))
    exchanges[np.arange(len(pairs))[:, None], pairs] = pairs[:, ::-1]
    moves = np.vstack([np.arange(m), exchanges, further])
    allowed = same[np.arange(m)[None], moves].all(1)

    found, wanted = (transform.unconstrain(values)[index] for values in (theta, target))
    size = jnp.where(transform.linear[index], jnp.abs(wanted).max(1, keepdims=True), 1)
    gaps = (found[:, :, None] - wanted[:, None]) / jnp.where(size > 0, size, 1)[:, None]
    distance = jnp.where((index >= 0)[:, None], jnp.nan_to_num(gaps) ** 2, 0).sum(0)

    def improve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        options = state[0][moves]
        best = jnp.argmin(jnp.where(allowed, distance[options, np.arange(m)[None]].sum(1), jnp.inf))
        return options[best], best > 0

    return jax.lax.while_loop(lambda state: state[1], improve, (order, allowed[1:].any()))[0]
