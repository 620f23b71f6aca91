"""The log-likelihood with its score and Hessian in one pass, for the fitter.

Every row's likelihood is a sum of products of the components' factors, as `Products` lists them.
With t the log of a term and π its share of the sum,

    score = Σ π ∇t,        Hessian = Σ π ∇²t + Σ π (∇t - score)(∇t - score)ᵀ.

Each t is a sum of log factors, so autodiff runs only on the families. A window is the same sum,
taken over its quadrature nodes as well. Derivatives are in the flattened table of `Components`.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from masked_reliability.likelihood.jets import Expansion, Jets, expand, jets
from masked_reliability.likelihood.loglik import among, rows_loglik
from masked_reliability.likelihood.packing import Exact, Running, Windows
from masked_reliability.likelihood.windows import is_separate, log_window
from masked_reliability.numerics.logspace import floor, log_sum, shares
from masked_reliability.runtime import meshes
from masked_reliability.runtime.elementary import exp
from masked_reliability.runtime.sums import gram, stored, sum_first, sums
from masked_reliability.systems.components import Components
from masked_reliability.systems.integrals import window_rule
from masked_reliability.systems.structures import Products, Structure, combine
from masked_reliability.systems.system import System


@cache
def products_of(structure: Structure, failure: bool) -> Products | None:
    """Return the products of a failure's density, or of the survival."""
    return structure.failure_products() if failure else structure.survival_products()


class Sum(NamedTuple):
    """A sum of products in each of n rows, with the derivatives of its factors."""

    products: Products
    jets: Jets
    log_common: Array  # (m, n)
    log_terms: Array  # (terms, n)

    @classmethod
    def of(cls, products: Products, jets: Jets, log_weights: Any = None) -> "Sum":
        """Multiply out the terms. ``log_weights``, (m, n), multiply those of each cause."""
        common, factors = _split(products, jets.value)
        common = jnp.zeros_like(jets.value[0]) if common is None else common
        if not factors:
            return cls(
                products,
                jets,
                common,
                jnp.zeros_like(common[:1]) if log_weights is None else log_weights,
            )
        if log_weights is not None:
            factors[products.ending] += log_weights
        if products.separable:
            return cls(products, jets, common, factors[0])
        holds = products.holds.reshape(len(products.holds), -1)
        return cls(products, jets, common, combine(holds, stored(jnp.concatenate(stored(factors)))))

    @property
    def log_value(self) -> Array:
        """The log of each row's sum."""
        return sum_first(self.log_common) + log_sum(self.log_terms)

    def term_slopes(self) -> list[Array]:
        """Return the slopes of each term's log along each direction, (m, terms, n)."""
        result = []
        for first in stored(self.jets.first):
            common, factors = _split(self.products, first)
            slopes = 0 if common is None else common[:, None]
            for held, slope in zip(self.products.holds.transpose(1, 2, 0), factors, strict=True):
                slopes += jnp.where(held[..., None], slope[:, None], 0)
            result.append(slopes)
        return result  # type: ignore[return-value]

    def means(self, mass: Array, total: Any) -> Callable[[list[Array]], Array]:
        """Return the function that sums the factors' derivatives over terms of this mass."""
        products = self.products
        held = [mass] if products.separable else []
        if products.factors and not products.separable:
            holds = products.holds.reshape(len(mass), -1).T
            held = list(combine(holds, mass).reshape(len(products.factors), -1, mass.shape[1]))

        def mean(derivatives: list[Array]) -> Array:
            parts = [
                a * b
                for a, b in zip([total] * bool(products.common) + held, derivatives, strict=True)
            ]
            return sum(parts[1:], parts[0])

        return mean

    def expansion(self, weight: Array) -> tuple[Expansion, list[Array]]:
        """Return the weighted total of the rows' logs, and each row's score by row of the table."""
        products, jets = self.products, self.jets
        log_rest, chance = (
            shares(self.log_terms) if products.factors else (self.log_terms[0], weight)
        )
        mean = self.means(chance, 1)
        scores = [mean(first) for first in jets.first]
        bends = {pair: weight[None] * mean(second) for pair, second in jets.second.items()}
        if products.separable:  # Σ π ∇t ∇tᵀ then lies within the components' own blocks.
            varying = [chance * first[-1] for first in jets.first]
            for a, b in bends:
                bends[a, b] += weight[None] * varying[a] * jets.first[b][-1]
            spread = -gram(jets.in_table(varying), weight)
        elif products.factors:
            gaps = [
                slope - score[:, None]
                for slope, score in zip(self.term_slopes(), stored(scores), strict=True)
            ]
            spread = gram(jets.in_table(gaps), weight[None] * chance)
        else:
            spread = 0
        logs = weight[None] * (self.log_common + log_rest[None] / len(self.log_common))
        value, gradient, own = jets.totals(logs, [weight[None] * score for score in scores], bends)
        return (value, gradient, own + spread), jets.in_table(scores)


def _split(products: Products, arrays: list[Array]) -> tuple[Any, list[Array]]:
    return (arrays[0], arrays[1:]) if products.common else (None, list(arrays))


def sum_at(
    components: Components, products: Products, y: Array, x: Array, log_weights: Any = None
) -> Sum:
    """Return the sum at log times of shape (n,)."""
    names = [*filter(None, [products.common]), *products.factors]
    return Sum.of(products, jets(lambda laws: laws.factors(y, names), components, x), log_weights)


def expand_rows(system: System, table: Sequence[Array], rows: Any) -> Expansion:
    """Return the `Expansion` of the log-likelihood of rows of one type."""
    products = products_of(system.structure, not isinstance(rows, Running))
    components = Components.of(system, table, rows.x)
    if products is None or (isinstance(rows, Windows) and not _can_integrate(system, rows)):
        return by_autodiff(lambda table: rows_loglik(system, table, rows), table)
    if isinstance(rows, Running):
        return sum_at(components, products, rows.y, rows.x).expansion(rows.weight)[0]
    if isinstance(rows, Exact):
        # The factors are per unit of log time.
        log_weights = among(
            jnp.broadcast_to(-rows.y[None], (system.m, len(rows.y))), rows.candidates
        )
        return sum_at(components, products, rows.y, rows.x, log_weights).expansion(rows.weight)[0]
    if is_separate(system):
        return _separate_windows(system, table, products, rows)
    return _integrated_windows(components, table, products, rows)


def by_autodiff(function: Any, table: Sequence[Array]) -> Expansion:
    """Expand a function of the table by plain autodiff, which needs no products."""
    flat = jnp.concatenate(table)
    return expand(lambda flat: function(list(flat.reshape(len(table), -1))), flat)


def _can_integrate(system: System, rows: Windows) -> bool:
    """Nodes that move with a cut tie the components together, and a kink favours a closed form."""
    smooth = all(family.analytic for family in system.groups)
    return is_separate(system) or smooth or (not system.cuts and rows.candidates is not None)


def _separate_windows(
    system: System, table: Sequence[Array], products: Products, rows: Windows
) -> Expansion:
    """Treat each cell as an exact row, whose factors are probabilities in place of densities."""
    y, span, x = (jnp.tile(a, len(rows.weight)) for a in (rows.y, rows.span, rows.x))
    found = jets(lambda laws: [log_window(laws, y, span)], Components.of(system, table, x), x)
    candidates = None if rows.candidates is None else rows.candidates.reshape(system.m, -1)
    log_weights = among(jnp.zeros_like(found.value[0]), candidates)
    return Sum.of(products, found, log_weights).expansion(rows.weight.ravel())[0]


def _integrated_windows(
    components: Components, table: Sequence[Array], products: Products, rows: Windows
) -> Expansion:
    """Differentiate Σ count · log P, where P sums a cell's candidates over the window's nodes.

    The terms are then those of every node, and their mass is the failures that they account for.
    """
    system = components.system
    # An empty window must not keep the others' panels splitting.
    span = jnp.where(rows.weight.any(0), rows.span, 1e-3)
    rule = window_rule(components, Components.causes, rows.y, span)
    log_masses = rule.panels.log_integrals[..., 0]
    log_cells, blame = shares(among(log_masses[:, None] + 0 * rows.weight[None], rows.candidates))
    caused = sum_first((blame * rows.weight[None]).swapaxes(0, 1))  # (m, w) expected failures
    causes = products.holds[:, products.ending].T
    by_term = caused if products.separable else combine(causes.T, caused)

    @jax.jit
    def at_nodes(first: Array) -> tuple[Array, Array, Array]:
        y, weights = rule.nodes(first, 2)
        scale = jnp.where(log_masses > floor(y) / 2, -log_masses, floor(y))
        spread = (jnp.repeat(a[..., None], y.shape[1], -1) for a in (scale, rows.x, by_term))
        flat = stored([a.reshape(*a.shape[:-2], y.size) for a in (y, weights, *spread)])
        times, weights, scale, x, counts = flat
        found = sum_at(Components.of(system, table, x), products, times, x, scale)
        # These sum to 1 over each cause's terms and its window's nodes.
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
        return gradient, own + gram(slopes, mass), jnp.concatenate(totals)

    def add(pair: Array, totals: Any) -> Any:
        return jax.tree.map(jnp.add, totals, at_nodes(2 * pair))

    zeros = jax.tree.map(
        lambda a: jnp.zeros(a.shape, a.dtype), at_nodes.eval_shape(rule.panels.used)
    )
    gradient, hessian, slopes = meshes.fori_loop((rule.panels.used + 1) // 2, add, zeros)
    by_cause = slopes.swapaxes(0, 1)  # (m, table, w) the slopes of each cause's log probability
    by_cause = by_cause if products.separable else combine(causes, by_cause)
    scores = sum_first(blame[:, None] * by_cause[:, :, None])
    return (rows.weight * log_cells).sum(), gradient, hessian - gram([scores], rows.weight)
