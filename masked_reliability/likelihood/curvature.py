"""The log-likelihood with its score and Hessian in one pass, for the fitter.

In a series system a row's log-likelihood is log Σ c_j q_j - Σ H_j, with q = t h(t), and each
component depends only on its own few parameters. So autodiff runs on the components, all at once,
and the Hessian is their small blocks plus outer products of row scores. That costs about as much
as two gradients for any m. Other structures use autodiff on the whole sum.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.likelihood.loglik import points_loglik, window_cost, windows_loglik
from masked_reliability.likelihood.packing import Packed, Points, Windows
from masked_reliability.likelihood.windows import (
    MILD_NODES,
    POWER_LAW_NODES,
    is_mild,
    power_law_nodes,
    window_rule,
)
from masked_reliability.numerics.logspace import capped_exp, quick_log
from masked_reliability.numerics.sums import block_size, gram, over_components, row_sums, sum_blocks
from masked_reliability.systems.system import Components, System

Expansion = tuple[Array, Array, Array]
"""A value, its gradient and its Hessian."""

_MAX_BLOCK = 4  # Beyond this many parameters a component, unrolled blocks compile too slowly.


def expand(function: Callable[[Array], Array], x: Array) -> Expansion:
    """Return the `Expansion` of any scalar function."""

    def gradient(x: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(function)(x)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(x)
    return value, slope, hessian


def expand_loglik(system: System, theta: Array, packed: Packed) -> Expansion:
    """Return the `Expansion` of the log-likelihood in theta."""
    blocks = system.is_series and len(system.layout.index) <= _MAX_BLOCK

    def total(rows: Any, used: Any, cost: int, fast: Any, plain: Any) -> Expansion:
        if fast is not None:
            parts = sum_blocks(partial(fast, system, theta), rows, used, block_size(cost, packed))
            return _assemble(system, *parts)
        whole = lambda block: expand(lambda theta: plain(system, theta, block), theta)  # noqa: E731
        return sum_blocks(whole, rows, used, block_size(cost, packed))

    fast = _series_points if blocks else None
    result = total(packed.points, packed.used[0], system.cost, fast, points_loglik)
    if packed.windows is None:
        return result
    rule = window_rule(system, packed.windows.candidates is not None)
    quick = _series_windows if blocks and rule == "power law" else None
    cost = 2 * MILD_NODES * system.cost if quick else window_cost(system, packed.windows)
    extra = total(packed.windows, packed.used[1], cost, quick, windows_loglik)
    return jax.tree.map(jnp.add, result, extra)


def _pairs(depth: int) -> list[tuple[int, int]]:
    return [(a, b) for a in range(depth) for b in range(a + 1)]


def _jets(components: Components, y: Array) -> tuple[Any, list[Any], list[Any]]:
    """Return each component's (H, q), with first and second derivatives in its own parameters."""

    def rates(table: list[Array]) -> tuple[Array, Array]:
        log_cum, log_slope = components._replace(table=table).law(y)
        cum = capped_exp(log_cum)
        return cum, cum * jnp.exp(log_slope)

    def along(function: Callable[..., Any], i: int) -> Callable[..., Any]:
        def derivative(table: list[Array]) -> Any:
            moved = lambda row: function([*table[:i], row, *table[i + 1 :]])  # noqa: E731
            return jax.jvp(moved, (table[i],), (jnp.ones_like(table[i]),))

        return derivative

    depth = len(components.table)
    first, second = {}, []
    for a, b in _pairs(depth):
        (value, first[a]), (_, curve) = along(along(rates, a), b)(components.table)
        second.append(curve)
    return value, [first[a] for a in range(depth)], second


def _series_points(system: System, theta: Array, rows: Points) -> Expansion:
    (cum, rate), first, second = _jets(system.at(theta, rows.x), rows.y)
    failed = rows.failed & (rows.weight != 0)
    among = failed[None] if rows.candidates is None else rows.candidates & failed[None]
    total = jnp.where(failed, over_components(jnp.where(among, rate, 0)), 1)
    share = jnp.where(among, 1 / total[None], 0)
    value = quick_log(total) - jnp.where(failed, rows.y, 0) - over_components(cum)
    own = [share * d_rate - d_cum for d_cum, d_rate in first + second]
    scores = jnp.concatenate([share * d_rate for _, d_rate in first])
    value, *own = row_sums([value[None], *own], rows.weight)
    return value[0], jnp.stack(own), -gram(scores * rows.weight[None], scores)


def _series_windows(system: System, theta: Array, rows: Windows) -> Expansion:
    def total(nodes: int) -> Expansion:
        each = jax.vmap(partial(_series_window, system, theta, nodes), -1)(rows)
        return jax.tree.map(lambda part: part.sum(0), each)

    mild = jax.vmap(lambda w: is_mild(system.at(theta, w.x), w.top, w.span), -1)(rows)
    mild |= ~rows.weight.any(0)
    return jax.lax.cond(mild.all(), partial(total, MILD_NODES), partial(total, POWER_LAW_NODES))


def _series_window(system: System, theta: Array, nodes: int, window: Windows) -> Expansion:
    """Differentiate Σ n log P, where P sums weight × q_j × S over a cell's nodes and candidates."""
    components, m = system.at(theta, window.x), system.m
    y, weights = power_law_nodes(components, window.top, window.span, nodes)
    (cum, rate), first, second = _jets(components, y)
    total = over_components(cum)
    mass = (weights * jnp.exp(total[-1] - total))[None]  # The last node is the earliest.

    # Each cause's integral, and its derivatives through q_j and through S.
    d_cum, d_rate = (jnp.concatenate(part) for part in zip(*first, strict=True))
    sums = gram(jnp.concatenate([rate, d_rate]), jnp.concatenate([mass, mass * d_cum]))
    member, counted = jnp.asarray(window.candidates, theta.dtype), window.weight != 0
    cells = gram(sums[:m].T, member.T)
    cell = jnp.where(counted, cells[0], 1)
    value = (window.weight * (jnp.log(cell) - total[-1])).sum()
    scores = (jnp.tile(member, (len(first), 1)) * sums[m:, :1] - cells[1:]) / cell[None]
    outer = gram(scores * window.weight[None], scores)

    pull = gram(member, (window.weight / cell)[None])
    push = over_components(pull * rate)[None]
    own = [pull * d_rate - push * d_cum for d_cum, d_rate in first + second]
    through_both = jnp.tile(pull, (len(first), 1)) * sums[m:, 1:]
    hessian = gram(push * d_cum, mass * d_cum) - through_both - through_both.T - outer
    return value, jnp.stack(row_sums(own, mass[0])), hessian


def _assemble(system: System, value: Array, own: Array, outer: Array) -> Expansion:
    """Gather derivatives in the components' own parameters into those in theta."""
    depth, m = system.layout.index.shape
    place = np.zeros((depth, depth), int)
    for i, (a, b) in enumerate(_pairs(depth)):
        place[a, b] = place[b, a] = depth + i
    same = jnp.eye(m, dtype=own.dtype)[None, :, None]
    blocks = (own[place].transpose(0, 2, 1)[..., None] * same).reshape(outer.shape)
    gradient, hessian = own[:depth].ravel(), blocks + outer
    index = system.layout.index.ravel()
    if not system.shared:
        source = np.argsort(index)[-system.size :]
        return value, gradient[source], hessian[source[:, None], source[None]]
    to_theta = jnp.asarray(np.arange(system.size)[:, None] == index, own.dtype)
    return value, (to_theta * gradient[None]).sum(1), gram(to_theta, gram(to_theta, hessian))
