"""The one log-likelihood, written over any families and structure."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.data.records import Data
from masked_reliability.data.rows import LEFT
from masked_reliability.likelihood.packing import (
    Packed,
    Points,
    Windows,
    array_module,
    as_type,
    has_windows,
    select,
    split_rows,
)
from masked_reliability.likelihood.windows import log_window, window_nodes
from masked_reliability.numerics.logspace import floor, log_sum, to_minus_infinity
from masked_reliability.numerics.sums import block_size, sum_blocks
from masked_reliability.systems.system import System


def _among(terms: Array, candidates: Array | None) -> Array:
    return terms if candidates is None else jnp.where(candidates, terms, floor(terms))


def weighted(weight: Array, values: Array) -> Array:
    """Multiply rows by their counts; a row of no units counts for nothing, even if impossible."""
    impossible = values < 1e-3 * floor(values)
    return weight * jnp.where(impossible & (weight == 0), 0, to_minus_infinity(values))


def point_terms(system: System, theta: Array, rows: Points) -> tuple[Array, Array]:
    """Return each row's log-likelihood for one unit, and its terms by cause, (m, n)."""
    log_survival, causes = system.at(theta, rows.x).causes(rows.y)
    causes = _among(causes, rows.candidates)
    return jnp.where(rows.failed, log_sum(causes) - rows.y, log_survival), causes


def window_terms(
    system: System, theta: Array, rows: Windows, by_cause: bool
) -> tuple[Array, Array]:
    """Return each cell's log-likelihood for one unit, (k, w), and its terms by cause."""
    causes = jax.vmap(
        lambda top, span, x: log_window(system.at(theta, x), top, span, by_cause), -1, -1
    )(rows.top, rows.span, rows.x)
    causes = _among(causes[:, None], rows.candidates)
    return log_sum(causes), causes


def points_loglik(system: System, theta: Array, rows: Points) -> Array:
    """Return the log-likelihood of exact, right-censored and entry rows."""
    return weighted(rows.weight, point_terms(system, theta, rows)[0]).sum()


def windows_loglik(system: System, theta: Array, rows: Windows) -> Array:
    """Return the log-likelihood of left- and interval-censored rows."""
    by_cause = rows.candidates is not None
    return weighted(rows.weight, window_terms(system, theta, rows, by_cause)[0]).sum()


def window_cost(system: System, rows: Windows) -> int:
    """Return the work for one window, in Weibull evaluations."""
    return system.cost * window_nodes(system, rows.candidates is not None)


@partial(jax.jit, static_argnums=0)
def loglik(system: System, theta: Array, packed: Packed) -> Array:
    """Return the log-likelihood of packed rows, in the type of theta."""
    packed = as_type(packed, theta.dtype)
    size = block_size(system.cost, packed)
    total = sum_blocks(partial(points_loglik, system, theta), packed.points, packed.used[0], size)
    if packed.windows is not None:
        size = block_size(window_cost(system, packed.windows), packed)
        windows = partial(windows_loglik, system, theta)
        total += sum_blocks(windows, packed.windows, packed.used[1], size)
    return total


def rowwise(system: System, theta: Array, data: Data, by_cause: bool) -> tuple[Array, Array]:
    """Return each input row's log-likelihood, (n,), and its log terms by cause, (n, m).

    ``theta`` has shape (p,) or (n, p). The terms mean nothing on right-censored rows, nor unless
    ``by_cause``.
    """
    points, windows, entries = split_rows(system, data)
    which = None
    if has_windows(data):
        known = array_module(data.omega) is np
        which = np.flatnonzero(np.asarray(data.omega) >= LEFT) if known else np.arange(len(data))
        windows = select(windows, which)
    return _rowwise(system, by_cause, theta, Packed(points, windows), entries, which)


@partial(jax.jit, static_argnums=(0, 1))
def _rowwise(
    system: System,
    by_cause: bool,
    theta: Array,
    packed: Packed,
    entries: Points | None,
    which: Array | None,
) -> tuple[Array, Array]:
    packed, entries = as_type((packed, entries), theta.dtype)

    def each_row(terms: Callable[..., Any], rows: Any, theta: Array, cost: int) -> Any:
        def one(row_and_theta: tuple[Any, Array | None]) -> tuple[Array, Array]:
            row, own = row_and_theta
            value, causes = terms(theta if own is None else own, select(row, None))
            return weighted(row.weight.reshape(()), value.reshape(())), causes.ravel()

        rows_first = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), rows)
        inputs = rows_first, theta if theta.ndim == 2 else None
        batch = 16 * block_size(cost, packed)
        if len(rows[0]) <= batch:
            return jax.vmap(one)(inputs)
        return jax.lax.map(one, inputs, batch_size=batch)

    values, causes = each_row(partial(point_terms, system), packed.points, theta, system.cost)
    if entries is not None:
        values += each_row(partial(point_terms, system), entries, theta, system.cost)[0]
    if which is not None and len(which):
        terms = partial(window_terms, system, by_cause=by_cause)
        cost = system.cost * window_nodes(system, by_cause)
        own = theta[which] if theta.ndim == 2 else theta
        extra, by_window = each_row(terms, packed.windows, own, cost)
        values = values.at[which].add(extra)
        exact = packed.points.failed[which][:, None]
        causes = causes.at[which].set(jnp.where(exact, causes[which], by_window))
    return values, causes
