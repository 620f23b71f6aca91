"""The log-likelihood with its score and Hessian in one pass, for the fitter.

Every row's likelihood is a `Sum` of products of the components' survivals, densities and the like.
That of a window (a censoring interval) is the same sum, taken over its quadrature nodes as well. An
estimated masking law weights the causes' terms. Derivatives are with respect to the *table*: the
parameters as `System.table` lays them out, flattened.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from masked_reliability.likelihood.blocks import Rows
from masked_reliability.likelihood.fast.jets import Expansion, expand, jets
from masked_reliability.likelihood.fast.products import Sum, products_of, sum_at
from masked_reliability.likelihood.loglik import among, recorded_chances, rows_loglik, set_chances
from masked_reliability.likelihood.rows import Exact, Running, Truncations, Windows, as_exact
from masked_reliability.likelihood.states import Pieces
from masked_reliability.likelihood.windows import hazard_in_window, is_separate, log_window
from masked_reliability.models.system.components import Components
from masked_reliability.models.system.structures import Products, combine
from masked_reliability.models.system.system import System
from masked_reliability.numerics.logspace import (
    capped,
    capped_exp,
    floor,
    log_failure,
    log_sum,
    safe_log,
    shares,
)
from masked_reliability.runtime import meshes
from masked_reliability.runtime.elementary import exp
from masked_reliability.runtime.sums import gram, stored, sum_first, sums


def expand_rows(system: System, table: Sequence[Array], rows: Rows) -> Expansion:
    """Return the log-likelihood of rows of one type, with its gradient and Hessian.

    The derivatives are in the parameters ``table``, which has a column for each component,
    flattened.
    """
    failed, evidence = not isinstance(rows, Running), (rows.states, rows.y)
    products = products_of(system, failed, rows.states is not None)
    components = Components.of(system, table, rows.x)
    if products is None or (isinstance(rows, Windows) and not _has_fast_route(system, rows)):
        return by_autodiff(lambda table: rows_loglik(system, table, rows), table)
    if isinstance(rows, Truncations):
        return _padded(_series_truncations(components, rows), table)
    if isinstance(rows, Running):
        found = sum_at(components, products, rows.y, rows.x, None, evidence)
        return _padded(found.expansion(rows.weight)[0], table)
    if isinstance(rows, Exact):
        # The factors are per unit of log time.
        log_weights = among(jnp.broadcast_to(-rows.y[None], (system.m, len(rows.y))), rows)
        found = sum_at(components, products, rows.y, rows.x, log_weights, evidence)
        return _of_failures(components, found, rows)
    if is_separate(system):
        return _separate_windows(system, table, products, rows)
    return _integrated_windows(components, table, products, rows)


def by_autodiff(function: Callable[[list[Array]], Array], table: Sequence[Array]) -> Expansion:
    """Return the value, gradient and Hessian of a function of the parameters, by plain autodiff."""
    flat = jnp.concatenate(table)
    return expand(lambda flat: function(list(flat.reshape(len(table), -1))), flat)


def _padded(expansion: Expansion, table: Sequence[Array]) -> Expansion:
    """Extend a gradient and Hessian with zeros for the masking probabilities in ``table``."""
    value, gradient, hessian = expansion
    rest = (0, sum(map(len, table)) - len(gradient))
    return value, jnp.pad(gradient, rest), jnp.pad(hessian, rest)


def _series_truncations(components: Components, rows: Truncations) -> Expansion:
    """Return a series system's right-truncation terms, with their gradient and Hessian.

    Each is log(S(a) - S(b)) = -Σ H_j(a) + φ(L), where L = log Σ (H_j(b) - H_j(a)) and
    φ(L) = log(1 - exp(-exp(L))).
    """
    found = jets(lambda laws: hazard_in_window(laws.law, rows.y, rows.span), components, rows.x)
    before, within = found.value
    total, share = shares(within)
    weight = jnp.where(total < 1e-3 * floor(total), 0, rows.weight[0])  # See `loglik.weighted`.
    log_failed, rise = log_failure(total), capped_exp(total)
    slope = exp(capped(total) - log_failed - rise)  # φ', and φ'' = φ' (1 - φ' - exp(L))
    own, pull = [first[1] for first in found.first], (slope * weight)[None] * share
    slopes = [weight[None] * first[0] + pull * first[1] for first in found.first]
    bends = {
        (a, b): weight[None] * second[0] + pull * (second[1] + own[a] * own[b])
        for (a, b), second in found.second.items()
    }
    logs = weight[None] * (before + log_failed[None] / len(before))
    value, gradient, hessian = found.totals(logs, slopes, bends)
    spread = gram(found.in_table([share * a for a in own]), weight * slope * (slope + rise))
    return value, gradient, hessian - spread


def _has_fast_route(system: System, rows: Windows) -> bool:
    """Say whether this module's formulas suit these censoring intervals better than autodiff."""
    if isinstance(rows, Truncations):  # Differences of H cancel in a limited population.
        return system.is_series and not any(family.base for family in system.groups)
    # Quadrature nodes that move with a location parameter make each component's factors depend on
    # the others' parameters. A hazard that is not smooth favours a closed form.
    smooth = all(family.analytic for family in system.groups)
    by_cause = rows.candidates is not None or rows.states is not None
    return is_separate(system) or smooth or (not system.cuts and by_cause)


def _of_failures(components: Components, found: Sum, rows: Exact) -> Expansion:
    """Return the log-likelihood of failures, with its gradient and Hessian.

    ``found`` holds each failure's likelihood as a sum of terms. An estimated masking law weights
    those of cause j by π(c | j), the probability of the candidate set c.
    """
    if (chances := set_chances(components, rows)) is None:
        return found.expansion(rows.weight)[0]
    by_term = safe_log(chances)
    by_term = by_term if found.products.separable else combine(found.products.causes, by_term)
    weighted = found._replace(log_terms=found.log_terms + by_term)
    of_laws, scores = weighted.expansion(rows.weight)
    log_masses, slopes = found.by_cause()
    log_ratios = log_masses - log_sum(weighted.log_terms)[None]
    gaps = [slope - score[:, None] for slope, score in zip(slopes, scores, strict=True)]
    return _with_masking(of_laws, components, rows, log_ratios, gaps)


def _with_masking(
    of_laws: Expansion, components: Components, rows: Exact, log_ratios: Array, gaps: list[Array]
) -> Expansion:
    """Extend ``of_laws``, derivatives in the lifetime parameters, to the masking probabilities π.

    A row's likelihood is L = Σ π_j W_j, where W_j is that of cause j. ``log_ratios`` are log(W_j /
    L), (m, n), and ``gaps`` their derivatives in the other parameters, in parts of shape
    (parameters, m, n). Nothing divides by π, which may be 0.
    """
    law: Any = components.system.masking
    table: Any = components.masking
    (events, m), weight = table.shape, rows.weight

    def along_rows(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """Differentiate in each masking event's probability, for all the causes at once."""
        moves = jnp.eye(events, dtype=table.dtype)[..., None] + jnp.zeros_like(table)[None]
        return lambda at: jax.vmap(lambda move: jax.jvp(function, (at,), (move,))[1])(moves)

    first = along_rows(lambda table: recorded_chances(law, table, rows.sets))
    ratios = stored(jnp.where(weight[None] == 0, 0, capped_exp(log_ratios)))
    scores = stored(first(table) * ratios[None])  # (events, m, n)
    weighted = scores * weight[None, None]
    parts = sums([row[None] * gap for row in weighted for gap in gaps])
    cross = jnp.concatenate(parts).reshape(events, -1, m).swapaxes(1, 2).reshape(events * m, -1)
    bends = along_rows(first)(table) * (ratios * weight[None])[None, None]
    slopes, *blocks = sums([weighted, *bends])
    own = jnp.where(jnp.eye(m, dtype=bool)[None, :, None], jnp.stack(blocks, -1)[..., None], 0)
    own = own.reshape(events * m, -1) - gram(jnp.unstack(scores), weight)
    value, gradient, hessian = of_laws
    gradient = jnp.concatenate([gradient, slopes.ravel()])
    return value, gradient, jnp.block([[hessian, cross.T], [cross, own]])


def _separate_windows(
    system: System, table: Sequence[Array], products: Products, rows: Windows
) -> Expansion:
    """Return censored failures' log-likelihood, gradient and Hessian, if causes do not compete.

    Each censoring interval and candidate set is treated as an exact failure, with the interval's
    probability in place of the density.
    """
    cells, span = as_exact(rows), jnp.tile(rows.span, len(rows.weight))
    components = Components.of(system, table, cells.x)
    found = jets(lambda laws: [log_window(laws, cells.y, span)], components, cells.x)
    log_weights = among(jnp.zeros_like(found.value[0]), cells)
    return _of_failures(components, Sum.of(products, found, log_weights), cells)


def _integrated_windows(
    components: Components, table: Sequence[Array], products: Products, rows: Windows
) -> Expansion:
    """Return censored failures' log-likelihood, gradient and Hessian, by quadrature.

    It is Σ count · log P, where P sums over the candidate causes and the interval's quadrature
    nodes. The derivatives of each term are weighted by the expected number of failures due to it.
    """
    system, pieces, w = components.system, Pieces.of(components, rows), len(rows.y)
    count = len(pieces.top) // w
    # A window of zero weight is made short, so that it does not prolong the adaptive quadrature.
    span = jnp.where(jnp.tile(rows.weight.any(0), count), pieces.span, 1e-3)
    rule = pieces._replace(span=span).rule()
    log_pieces = rule.panels.log_integrals[..., 0]
    log_masses, parts = log_pieces, jnp.ones_like(log_pieces)[None]
    if count > 1:
        log_masses, parts = shares(log_pieces.reshape(system.m, count, w).swapaxes(0, 1))
    log_terms = among(log_masses[:, None] + 0 * rows.weight[None], rows)
    chances = set_chances(components, rows)
    log_cells, blame = shares(log_terms if chances is None else log_terms + safe_log(chances))
    caused = sum_first((blame * rows.weight[None]).swapaxes(0, 1))  # (m, w) expected failures
    caused = (parts * caused[None]).swapaxes(0, 1).reshape(system.m, -1)
    by_term = caused if products.separable else combine(products.causes, caused)

    @jax.jit
    def at_nodes(first: Array) -> tuple[Array, Array, Array]:
        y, weights = rule.nodes(first, 2)
        scale = jnp.where(log_pieces > floor(y) / 2, -log_pieces, floor(y))
        evidence = pieces.states, None if pieces.states is None else pieces.top
        spread = jax.tree.map(
            lambda a: jnp.repeat(a[..., None], y.shape[1], -1), (scale, pieces.x, by_term, evidence)
        )
        flat = jax.tree.map(lambda a: a.reshape(*a.shape[:-2], y.size), (y, weights, *spread))
        times, weights, scale, x, counts, evidence = stored(flat)
        found = sum_at(Components.of(system, table, x), products, times, x, scale, evidence)
        # These sum to 1 over each cause's terms and its piece's nodes.
        logs = found.log_terms + sum_first(found.log_common)[None]
        parts = stored(jnp.where(weights[None] > 0, weights[None] * exp(logs), 0))
        mass, jets = parts * counts, found.jets
        mean = found.means(mass, sum_first(mass)[None])
        bends = {pair: mean(second) for pair, second in jets.second.items()}
        _, gradient, own = jets.totals(
            jnp.zeros_like(scale), [mean(first) for first in jets.first], bends
        )
        slopes = stored(jets.in_table(found.term_slopes()))
        totals = sums([(parts[None] * slope).reshape(system.m, -1, *y.shape) for slope in slopes])
        whole = parts.reshape(1, -1, *y.shape).sum(-1)
        return gradient, own + gram(slopes, mass), jnp.concatenate([*totals, whole])

    def add(pair: Array, totals: Expansion) -> Expansion:
        return jax.tree.map(jnp.add, totals, at_nodes(2 * pair))

    zeros = jax.tree.map(
        lambda a: jnp.zeros(a.shape, a.dtype), at_nodes.eval_shape(rule.panels.used)
    )
    gradient, hessian, slopes = meshes.fori_loop((rule.panels.used + 1) // 2, add, zeros)
    by_cause = slopes.swapaxes(0, 1)  # (m, table + 1, w) the slopes of each cause's log probability
    by_cause = by_cause if products.separable else combine(products.causes.T, by_cause)
    if count > 1:
        by_cause = (by_cause.reshape(system.m, -1, count, w) * parts.swapaxes(0, 1)[:, None]).sum(2)
    scores = sum_first(blame[:, None] * by_cause[:, :, None])
    # The shares of a far tail sum to 1 only roughly, and the Hessian is a small difference of sums
    # over them. Their total, in the last row, makes the rounding cancel.
    by_cause, scores, whole = by_cause[:, :-1], scores[:-1], scores[-1]
    hessian -= gram([scores], rows.weight / jnp.where(whole > 0, whole, 1))
    of_laws = (rows.weight * log_cells).sum(), gradient, hessian
    if chances is None:
        return of_laws
    log_ratios = (log_terms - log_cells[None]).reshape(system.m, -1)
    gaps = [
        (by_cause.swapaxes(0, 1)[:, :, None] - scores[:, None]).reshape(len(scores), system.m, -1)
    ]
    return _with_masking(of_laws, components, as_exact(rows), log_ratios, gaps)
