"""The log-likelihood of any families and structure, as a sum over the rows of the data.

S is the system's survival function, w_j(t) the density of "component j fails at t and ends the
system", and π(c | j) the probability of candidate set c when j is the cause. By its type, a row
adds:

======== ==========================
exact    log Σ_j π(c | j) w_j(t)
right    log S(t)
left     log Σ_j π(c | j) ∫₀ᵗ w_j
interval log Σ_j π(c | j) ∫ₜᵘ w_j
entry    -log S(entry)
======== ==========================

A unit that is right-truncated at age u has -log(S(entry) - S(u)) in place of the last term, and if
it is censored, its row is first cut to that window.

Without a masking law, π(c | j) is 1 for the candidates and 0 for the rest. After a diagnosis only
that j counts. Evidence on the components' states changes w_j and S as `states` says.
"""

from collections.abc import Sequence
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from masked_reliability.arrays import AnyArray
from masked_reliability.data.records import Data
from masked_reliability.data.rows import LEFT
from masked_reliability.data.truncation import cut_at_truncation
from masked_reliability.data.validation import array_module, is_traced
from masked_reliability.likelihood import states
from masked_reliability.likelihood.blocks import Blocks, Rows, block_rows
from masked_reliability.likelihood.findings import untied
from masked_reliability.likelihood.packing import split_rows
from masked_reliability.likelihood.rows import (
    Exact,
    Packed,
    Running,
    Truncations,
    Windows,
    as_type,
    select,
)
from masked_reliability.likelihood.windows import log_window
from masked_reliability.models.system.components import Components
from masked_reliability.models.system.masking import MaskingLaw
from masked_reliability.models.system.system import System
from masked_reliability.numerics.logspace import (
    at_least,
    capped,
    capped_exp,
    epsilon,
    floor,
    log_sum,
    safe_log,
)
from masked_reliability.runtime import meshes
from masked_reliability.runtime.compiler import on_host, own_jit
from masked_reliability.runtime.sums import max_first, sum_blocks, sum_first

_CHEAP = 4  # The greatest `Family.cost` of a law that has no quadrature in it.


def row_terms(components: Components, rows: Rows, by_cause: bool = False) -> Array:
    """Return the logs of the terms that sum to one unit's likelihood in each row, (terms, ...).

    A failure has a term for each cause, w_j(t) or its integral, unless it is censored, has no
    candidate set and ``by_cause`` is false. A right-censored row has the one term S(t). `log_total`
    sums them, with any estimated masking probabilities.
    """
    y, known = rows.y, rows.states
    if isinstance(rows, Running):
        if known is None:
            return components.log_survival(y)[None]
        return states.log_survival(components, known, y)[None]
    if isinstance(rows, Exact):
        terms = components.causes(y) if known is None else states.causes(components, known, y, y)
        return among(terms - y[None], rows)
    if known is None:
        terms = log_window(components, y, rows.span, by_cause or rows.candidates is not None)
    else:
        terms = states.Pieces.of(components, rows).log_integrals(len(y))
    return among(terms[:, None], rows)


def among(terms: Array, rows: Exact | Windows) -> Array:
    """Restrict a likelihood's log terms by cause, (m, ...), to each row's candidate causes.

    The others become log 0. If the masking law is fully known, log π(c | j) is added.
    """
    terms = terms if rows.log_odds is None else terms + rows.log_odds
    return terms if rows.candidates is None else jnp.where(rows.candidates, terms, floor(terms))


def recorded_chances(law: MaskingLaw, table: Array, sets: Array) -> Array:
    """Return the probability π(c | j) of each candidate set c under each cause j, (m, ...).

    It is 1 for a set that is empty because none was recorded. ``table``, (events, m), holds the
    masking law's probability of each event, such as "k is a candidate", under each cause.
    """
    return jnp.where(sets.any(0)[None], law.chances(table, sets), 1)


def set_chances(components: Components, rows: Rows) -> Array | None:
    """Return the probability π(c | j) of each row's candidate set under each cause, (m, ...).

    It is None unless the rows are failures and the masking law is estimated, and NaN if that law's
    parameters are not valid.
    """
    law, table = components.system.masking, components.masking
    if law is None or table is None or isinstance(rows, Running | Truncations):
        return None
    valid = (abs(table - 0.5) <= 0.5).all()
    if law.exclusive:  # Rounding may take what the listed sets leave just below 0.
        valid &= (table.sum(0) <= 1 + 1e3 * epsilon(table)).all()
    return jnp.where(valid, at_least(recorded_chances(law, table, rows.sets), 0), jnp.nan)


def log_total(terms: Array, chances: Array | None) -> Array:
    """Return log Σ_j chances · exp(terms). Its derivatives stay right where a chance is 0."""
    if chances is None:
        return log_sum(terms)
    top = max_first(jax.lax.stop_gradient(jnp.where(chances == 0, floor(terms), terms)))
    return top + safe_log(sum_first(chances * capped_exp(terms - top[None])))


def weighted(weight: Array, values: Array) -> Array:
    """Multiply log-likelihoods by their rows' counts, taking 0 · log 0 as 0.

    A truncation term has a negative weight. If its probability is 0 it too gives 0, since the row
    that it divides already gives -inf.
    """
    return weight * _unless_impossible(values, jnp.where(weight > 0, -jnp.inf, 0))


@jax.custom_jvp
def _unless_impossible(values: Array, instead: Array) -> Array:
    """Put ``instead`` for the log-likelihood of an impossible row, but keep its derivatives."""
    return jnp.where(values < 1e-3 * floor(values), instead.astype(values.dtype), values)


@_unless_impossible.defjvp
def _unless_impossible_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    result = _unless_impossible(*primals)
    return result, jnp.broadcast_to(tangents[0], result.shape)


def _log_values(components: Components, rows: Rows) -> Array:
    """Return each row's log-likelihood, before it is multiplied by the row's count."""
    system, chances = components.system, set_chances(components, rows)
    plain_series = system.is_series and system.m > 1 and not system.copula
    if not (plain_series and isinstance(rows, Exact) and rows.states is None):
        return log_total(row_terms(components, rows), chances)
    # Every cause's term has the factor S(t) / t. Taken out, it is differentiated only once.
    log_cum, log_slope = components.law(rows.y)
    hazards = among(capped(log_cum) + log_slope, rows)
    return log_total(hazards, chances) + components.tails(log_cum).survival - rows.y


def rows_loglik(system: System, table: Sequence[Array], rows: Rows) -> Array:
    """Return the total log-likelihood of rows of one type.

    ``table`` is theta rearranged so that row i has each component's i-th parameter.
    """
    return weighted(rows.weight, _log_values(Components.of(system, table, rows.x), rows)).sum()


def in_blocks(system: System, packed: Packed, snug: bool = False) -> list[Blocks]:
    """Cut each type of row into equal batches for `loglik`. ``snug`` adds less padding."""
    return [Blocks.for_autodiff(system, rows, snug) for rows in packed.present()]


@own_jit
def loglik(system: System, theta: Array, parts: list[Blocks]) -> Array:
    """Return the total log-likelihood at theta of ``parts``, the batched rows of each type."""
    table = [jnp.asarray(row) for row in system.table(theta)]

    def of_part(part: Blocks) -> Array:
        return sum_blocks(lambda a: rows_loglik(system, table, part.form.rows(a)), part.values)

    return reduce(jnp.add, map(of_part, as_type(parts, theta.dtype)))


def rowwise(system: System, theta: Array, data: Data, by_cause: bool) -> tuple[Array, Array]:
    """Return each row's log-likelihood, (n,), and the log of each cause's term in it, (n, m).

    ``theta`` has shape (p,) or (n, p). The terms are valid only for failures, and if ``by_cause``.
    """
    packed = split_rows(system, data)
    which, spread = None, is_traced(data) and meshes.may_be_sharded()
    if packed.windows is not None and array_module(data.omega) is np:
        which = np.flatnonzero(np.asarray(cut_at_truncation(untied(data)).omega) >= LEFT)
        packed = packed._replace(windows=select(packed.windows, which) if len(which) else None)
    return _rowwise(system, by_cause, len(data), spread, theta, packed, which)


def cause_shares(system: System, theta: AnyArray, data: Data) -> AnyArray:
    """Return the probability that each component caused each row's failure, (n, m)."""
    if is_traced((theta, data)):
        return jax.nn.softmax(rowwise(system, jnp.asarray(theta), data, True)[1], axis=1)
    with on_host():
        by_cause = np.asarray(rowwise(system, jnp.asarray(theta), data, True)[1])
        return scipy.special.softmax(by_cause, axis=1)


def _is_elementwise(system: System, rows: Rows) -> bool:
    """Say whether the rows' log-likelihoods are cheap enough to evaluate without batching."""
    plain = isinstance(rows, Exact | Running) and rows.states is None
    cheap = all(family.cost <= _CHEAP for family in system.groups)
    return plain and cheap and not (system.masking or system.copula)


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
    """Return each row's log-likelihood, (n,), and the log of each cause's term in it, (n, m).

    ``which`` holds the positions of the left- and interval-censored rows, or is None if they are
    not known. Rows that may be ``spread`` over devices are evaluated at once, not in batches.
    """

    def each_row(rows: Rows, theta: Array, by_cause: bool = by_cause) -> tuple[Array, Array]:
        def one(row_and_theta: tuple[Rows, Array | None]) -> tuple[Array, Array]:
            row, own = select(row_and_theta[0], None), row_and_theta[1]
            components = Components.at(system, theta if own is None else own, row.x)
            terms, chances = row_terms(components, row, by_cause), set_chances(components, row)
            value = weighted(row.weight, log_total(terms, chances)).reshape(())
            return value, (terms if chances is None else terms + safe_log(chances)).ravel()

        rows = as_type(rows, theta.dtype)
        if _is_elementwise(system, rows):  # With the rows on the last axis, XLA vectorises.
            table = system.table(theta) if theta.ndim == 1 else jax.vmap(system.table, 0, 1)(theta)
            components = Components.of(system, [*map(jnp.asarray, table)], rows.x, in_bulk=False)
            values = weighted(rows.weight, _log_values(components, rows))
            return values, row_terms(components, rows).T
        inputs = (
            jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), rows),
            theta if theta.ndim == 2 else None,
        )
        batch = block_rows(system, rows, fitting=False)
        if len(rows.y) <= batch or spread:
            return jax.vmap(one)(inputs)
        return jax.lax.map(one, inputs, batch_size=batch)

    values, causes = jnp.zeros(n, theta.dtype), jnp.zeros((n, system.m), theta.dtype)
    for rows in (packed.running, packed.entries, packed.truncations):
        if rows is not None:
            values += each_row(rows, theta, by_cause=False)[0]
    if packed.exact is not None:
        exact, causes = each_row(packed.exact, theta)
        values += exact
    if packed.windows is not None:
        at = slice(None) if which is None else which
        extra, terms = each_row(packed.windows, theta[at] if theta.ndim == 2 else theta)
        is_window = packed.windows.weight.T != 0 if which is None else True
        values = values.at[at].add(extra)
        causes = causes.at[at].set(jnp.where(is_window, terms, causes[at]))
    return values, causes
