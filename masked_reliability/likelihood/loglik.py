"""The one log-likelihood, written over any families and structure.

======== ============================
exact    log Σ_{j in c} w_j(t)
right    log S(t)
left     log Σ_{j in c} ∫₀ᵗ w_j
interval log Σ_{j in c} ∫ₜᵘ w_j
entry    -log S(entry)
======== ============================
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.data.records import Data
from masked_reliability.data.rows import LEFT
from masked_reliability.data.validation import is_traced
from masked_reliability.likelihood.blocks import Blocks
from masked_reliability.likelihood.packing import (
    Exact,
    Packed,
    Running,
    array_module,
    as_type,
    select,
    split_rows,
)
from masked_reliability.likelihood.windows import is_proportional, is_separate, log_window
from masked_reliability.numerics.logspace import floor, log_sum, to_minus_infinity
from masked_reliability.numerics.quadrature import PANEL_NODES
from masked_reliability.runtime import meshes
from masked_reliability.runtime.compiler import device, own_jit
from masked_reliability.runtime.sums import sum_blocks
from masked_reliability.systems.components import Components, table_of
from masked_reliability.systems.system import System


def row_terms(components: Components, rows: Any, by_cause: bool = False) -> Array:
    """Return log terms that sum over the first axis to one unit's likelihood in each row.

    A failure has a term for each cause if it has candidates, or if that is asked.
    """
    if isinstance(rows, Running):
        return components.log_survival(rows.y)[None]
    if isinstance(rows, Exact):
        return among(components.causes(rows.y) - rows.y[None], rows.candidates)
    by_cause |= rows.candidates is not None
    return among(log_window(components, rows.y, rows.span, by_cause)[:, None], rows.candidates)


def among(terms: Array, candidates: Array | None) -> Array:
    """Keep the terms of the causes that are candidates."""
    return terms if candidates is None else jnp.where(candidates, terms, floor(terms))


def weighted(weight: Array, values: Array) -> Array:
    """Multiply rows by their counts; a row of no units counts for nothing, even if impossible."""
    impossible = values < 1e-3 * floor(values)
    return weight * jnp.where(impossible & (weight == 0), 0, to_minus_infinity(values))


def rows_loglik(system: System, table: Sequence[Array], rows: Any) -> Array:
    """Return the log-likelihood of rows of one type."""
    terms = row_terms(Components.of(system, table, rows.x), rows)
    return weighted(rows.weight, log_sum(terms)).sum()


def row_cost(system: System, rows: Any) -> int:
    """Return the usual work for one row, in Weibull evaluations."""
    if not hasattr(rows, "span"):
        return system.cost
    closed = is_separate(system) or rows.candidates is None or is_proportional(system)
    return system.cost * (3 if closed else 4 * PANEL_NODES * (1 + system.cuts))


def block_size(cost: int) -> int:
    """Return the rows to a block, a power of two, given the work for one."""
    budget = 4096 if device().platform == "cpu" else 1 << 22
    return 1 << max(budget // cost, 8 if cost < 4096 else 1).bit_length() - 1


def in_blocks(system: System, packed: Packed) -> list[Blocks]:
    """Cut rows into blocks. Known ones take one of a few sizes, so new data seldom compile."""
    parts = []
    for rows in filter(None, packed):
        size, room = block_size(row_cost(system, rows)), 1 << max(len(rows.y) - 1, 7).bit_length()
        parts.append(Blocks.of(rows, min(size, room), room // min(size, room), count_used=False))
    return parts


@own_jit
def loglik(system: System, theta: Array, parts: list[Blocks]) -> Array:
    """Return the log-likelihood, in the type of theta."""
    table = table_of(system, theta)
    return sum(  # type: ignore[return-value]
        sum_blocks(
            lambda block, p=part: rows_loglik(system, table, p.form.rows(block)), part.values
        )  # type: ignore[misc]
        for part in as_type(parts, theta.dtype)
    )


def rowwise(system: System, theta: Array, data: Data, by_cause: bool) -> tuple[Array, Array]:
    """Return each input row's log-likelihood, (n,), and its log terms by cause, (n, m).

    ``theta`` has shape (p,) or (n, p). The terms mean nothing on right-censored rows, nor unless
    ``by_cause``.
    """
    packed = split_rows(system, data)
    which, spread = None, is_traced(data) and meshes.may_be_sharded()
    if packed.windows is not None and array_module(data.omega) is np:
        which = np.flatnonzero(np.asarray(data.omega) >= LEFT)
        packed = packed._replace(windows=select(packed.windows, which) if len(which) else None)
    return _rowwise(system, by_cause, len(data), spread, theta, packed, which)


@partial(own_jit, static=4)
def _rowwise(
    system: System,
    by_cause: bool,
    n: int,
    spread: bool,
    theta: Array,
    packed: Packed,
    which: Array | None,
) -> tuple[Array, Array]:
    def each_row(rows: Any, theta: Array) -> tuple[Array, Array]:
        def one(row_and_theta: tuple[Any, Array | None]) -> tuple[Array, Array]:
            row, own = select(row_and_theta[0], None), row_and_theta[1]
            components = Components.at(system, theta if own is None else own, row.x)
            terms = row_terms(components, row, by_cause).ravel()
            return weighted(row.weight.reshape(()), log_sum(terms)), terms

        rows = as_type(rows, theta.dtype)
        inputs = (
            jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), rows),
            theta if theta.ndim == 2 else None,
        )
        batch = 16 * block_size(row_cost(system, rows))
        if len(rows.y) <= batch or spread:
            return jax.vmap(one)(inputs)
        return jax.lax.map(one, inputs, batch_size=batch)

    values, causes = jnp.zeros(n, theta.dtype), jnp.zeros((n, system.m), theta.dtype)
    for rows in filter(None, (packed.running, packed.entries)):
        values += each_row(rows, theta)[0]
    if packed.exact is not None:
        exact, causes = each_row(packed.exact, theta)
        values += exact
    if packed.windows is not None:
        rows = slice(None) if which is None else which
        extra, terms = each_row(packed.windows, theta[rows] if theta.ndim == 2 else theta)
        is_window = packed.windows.weight.T != 0 if which is None else True
        values = values.at[rows].add(extra)
        causes = causes.at[rows].set(jnp.where(is_window, terms, causes[rows]))
    return values, causes
