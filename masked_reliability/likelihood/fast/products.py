"""Sums of products of the components' factors, with their score and Hessian.

With t the log of a term and π its share of the sum,

    score = Σ π ∇t,        Hessian = Σ π ∇²t + Σ π (∇t - score)(∇t - score)ᵀ.

A factor is a function of one component, such as its survival or hazard. Each t is a sum of log
factors, so autodiff runs only on the families. Derivatives are with respect to the parameters as
`System.table` lays them out, flattened.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from masked_reliability.likelihood import states
from masked_reliability.likelihood.fast.jets import Expansion, Jets, jets
from masked_reliability.models.system.components import Components
from masked_reliability.models.system.structures import Products, combine
from masked_reliability.models.system.system import System
from masked_reliability.numerics.logspace import floor, log_sum, shares
from masked_reliability.runtime.sums import gram, stored, sum_first


@lru_cache(1024)
def products_of(system: System, failure: bool, with_states: bool = False) -> Products | None:
    """Return the system's density (if ``failure``) or survival as a sum of products.

    The result is None under a copula, or if there would be too many terms. ``with_states`` asks for
    the form that holds when there is evidence on the components' states.
    """
    if system.copula:  # Dependent components' chances do not multiply.
        return None
    structure = system.structure
    products = structure.failure_products() if failure else structure.survival_products()
    return products.spelled_out() if products and with_states else products


class Sum(NamedTuple):
    """The likelihood of each of n rows, as a sum of products of the components' factors.

    ``jets`` holds the log factors with their derivatives, ``log_common`` those that every term
    shares, and ``log_terms`` the rest of each term.
    """

    products: Products
    jets: Jets
    log_common: Array  # (m, n)
    log_terms: Array  # (terms, n)

    @classmethod
    def of(cls, products: Products, jets: Jets, log_weights: Array | None = None) -> "Sum":
        """Build the likelihood from its log factors. ``log_weights``, (m, n), weight the causes."""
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
        """The log-likelihood of each row, (n,)."""
        return sum_first(self.log_common) + log_sum(self.log_terms)

    def term_slopes(self) -> list[Array]:
        """Return the derivatives of each term's log, (m, terms, n), in each parameter and x·β."""
        result = []
        for first in stored(self.jets.first):
            common, factors = _split(self.products, first)
            slopes = 0 if common is None else common[:, None]
            for held, slope in zip(self.products.holds.transpose(1, 2, 0), factors, strict=True):
                slopes += jnp.where(held[..., None], slope[:, None], 0)
            result.append(slopes)
        return result  # type: ignore[return-value]

    def by_cause(self) -> tuple[Array, list[Array]]:
        """Return the log of each cause's part of the likelihood, (m, n), and its derivatives.

        Those are one array, (m, causes, n), for each kind of parameter (a row of `System.table`).
        """
        slopes = self.jets.in_table(self.term_slopes())
        if self.products.separable:
            return self.log_terms, slopes
        own = self.products.causes
        logs, parts = shares(jnp.where(own[..., None], self.log_terms[:, None], floor(slopes[0])))
        parts = jnp.where(own[..., None], parts, 0).sum(1)[:, None]
        return logs, [
            combine(own.T, parts * slope.swapaxes(0, 1)).swapaxes(0, 1) for slope in slopes
        ]

    def means(self, mass: Array, total: Array | int) -> Callable[[list[Array]], Array]:
        """Return the function that averages the factors' derivatives over the products.

        ``mass``, (terms, n), weights each product, and ``total`` is its sum over the products.
        """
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
        """Return Σ weight · log-likelihood with its gradient and Hessian, and the rows' scores.

        The scores are one array, (m, n), for each kind of parameter (a row of `System.table`).
        """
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
            spread = jnp.zeros((), weight.dtype)
        logs = weight[None] * (self.log_common + log_rest[None] / len(self.log_common))
        value, gradient, own = jets.totals(logs, [weight[None] * score for score in scores], bends)
        return (value, gradient, own + spread), jets.in_table(scores)


def _split(products: Products, arrays: list[Array]) -> tuple[Array | None, list[Array]]:
    """Return the array of the factor common to all products, or None, and those of the others."""
    return (arrays[0], arrays[1:]) if products.common else (None, list(arrays))


def sum_at(
    components: Components,
    products: Products,
    y: Array,
    x: Array,
    log_weights: Array | None = None,
    evidence: tuple[Array | None, Array | None] = (None, None),
) -> Sum:
    """Evaluate a sum of products, with its factors' derivatives, at log times ``y``, (n,).

    ``x`` holds the covariates, and ``log_weights``, (m, n), weight each cause's terms. ``evidence``
    holds the components' stacked `States` and the log times to which they refer.
    """
    names = [*filter(None, [products.common]), *products.factors]

    def factors(laws: Components) -> list[Array]:
        known, when = evidence
        if known is None or when is None:
            return laws.factors(y, names)
        return states.factors(states.Reading.at(laws, known, when, y), names)

    return Sum.of(products, jets(factors, components, x), log_weights)
