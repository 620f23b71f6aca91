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

from masked_reliability.core.likelihood import points_loglik, window_cost, windows_loglik
from masked_reliability.core.logspace import capped_exp
from masked_reliability.core.packing import Packed, Points, Windows, block_size, sum_blocks
from masked_reliability.core.system import Components, System
from masked_reliability.core.windows import power_law_nodes, window_rule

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
    cost = window_cost(system, packed.windows)
    extra = total(packed.windows, packed.used[1], cost, quick, windows_loglik)
    return jax.tree.map(jnp.add, result, extra)


def _pairs(depth: int) -> list[tuple[int, int]]:
    return [(a, b) for a in range(depth) for b in range(a + 1)]


def _jets(components: Components, y: Array) -> tuple[Any, list[Any], list[Any]]:
    """Return (H, q) for every component, with first and second derivatives in its own parameters."""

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


def _gram(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right.T, precision="highest")


def _series_points(system: System, theta: Array, rows: Points) -> Expansion:
    (cum, rate), first, second = _jets(system.at(theta, rows.x), rows.y)
    failed = rows.failed & (rows.weight != 0)
    among = failed[None] if rows.candidates is None else rows.candidates & failed[None]
    total = jnp.where(failed, _over_components(jnp.where(among, rate, 0)), 1)
    share = jnp.where(among, 1 / total[None], 0)
    value = jnp.log(total) - jnp.where(failed, rows.y, 0) - _over_components(cum)
    own = [
        ((share * d_rate - d_cum) * rows.weight[None]).sum(1) for d_cum, d_rate in first + second
    ]
    scores = jnp.concatenate([share * d_rate for _, d_rate in first])
    return (rows.weight * value).sum(), jnp.stack(own), -_gram(scores * rows.weight[None], scores)


def _over_components(terms: Array) -> Array:
    # Unrolled, a short sum fuses with its neighbours and a reduction does not.
    return sum(terms[1:], terms[0]) if len(terms) <= 4 else terms.sum(0)


def _series_windows(system: System, theta: Array, rows: Windows) -> Expansion:
    """Differentiate Σ n log P, where P sums weight × q_j × S over a cell's nodes and candidates."""
    y, weights = jax.vmap(lambda top, span, x: power_law_nodes(system.at(theta, x), top, span), -1)(
        rows.top, rows.span, rows.x
    )
    (cum, rate), first, second = _jets(system.at(theta, rows.x), y)  # each (m, windows, nodes)
    total = _over_components(cum)
    least = total[:, -1]  # The last node is the earliest.
    mass = (weights * jnp.exp(least[:, None] - total))[None]

    counted = rows.weight != 0
    member = jnp.asarray(rows.candidates, theta.dtype)
    cell = jnp.where(counted, (member * (mass * rate).sum(2)[:, None]).sum(0), 1)
    value = (rows.weight * (jnp.log(cell) - least[None])).sum()
    member = jnp.where(counted[None], member / cell[None], 0)
    pull = (member * rows.weight[None]).sum(1)[..., None] * mass
    push = _over_components(pull * rate)[None]
    own = [(pull * d_rate - push * d_cum).sum((1, 2)) for d_cum, d_rate in first + second]

    d_cum, d_rate = (jnp.stack(part) for part in zip(*first, strict=True))
    size = d_cum.shape[0] * system.m
    half = _gram(
        (push[None] * d_cum / 2 - pull[None] * d_rate).reshape(size, -1), d_cum.reshape(size, -1)
    )
    through_survival = jnp.einsum("jwn,alwn->aljw", mass * rate, d_cum, precision="highest")
    scores = member[None] * (mass[None] * d_rate).sum(3)[:, :, None]
    scores -= (through_survival[:, :, :, None] * member[None, None]).sum(2)
    scores = scores.reshape(size, -1)
    outer = _gram(scores * rows.weight.reshape(1, -1), scores)
    return value, jnp.stack(own), half + half.T - outer


def _assemble(system: System, value: Array, own: Array, outer: Array) -> Expansion:
    """Gather derivatives in the components' own parameters into those in theta."""
    depth, m = system.layout.index.shape
    place = np.zeros((depth, depth), int)
    for i, (a, b) in enumerate(_pairs(depth)):
        place[a, b] = place[b, a] = depth + i
    same = jnp.eye(m, dtype=own.dtype)[None, :, None]
    blocks = (own[place].transpose(0, 2, 1)[..., None] * same).reshape(outer.shape)
    to_theta = jnp.asarray(
        np.arange(system.size)[:, None] == system.layout.index.ravel(), own.dtype
    )
    gradient = (to_theta * own[:depth].reshape(1, -1)).sum(1)
    return value, gradient, _gram(to_theta, _gram(to_theta, blocks + outer))
