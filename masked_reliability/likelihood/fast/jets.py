"""Each component's log factors, with first and second derivatives in its own parameters.

The *table* holds the parameters, with a column for each component: see `System.table`. A *jet* is
a function's value together with its derivatives.

A component depends only on its own column of the table. So one forward pass along a whole row of
the table differentiates every component at once, and the code does not grow with m.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from masked_reliability.arrays import PyTree
from masked_reliability.models.system.components import Components
from masked_reliability.runtime.sums import sums

Expansion = tuple[Array, Array, Array]
"""A value, its gradient and its Hessian."""


def expand(function: Callable[[Array], Array], x: Array) -> Expansion:
    """Return the value, gradient and Hessian of a scalar function at x, by autodiff."""

    def gradient(x: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(function)(x)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(x)
    return value, slope, hessian


class Jets(NamedTuple):
    """Some functions of the components, (m, n) each, with their first and second derivatives.

    Derivatives are taken along *directions*: each parameter of a component's family, then its
    linear predictor x·β, then its weight in a mixture. All coefficients act through x·β, so they
    share one direction. ``designs`` holds the covariates for that direction, and None for the
    others.
    """

    value: list[Array]
    first: list[list[Array]]
    second: dict[tuple[int, int], list[Array]]  # for pairs of directions a ≥ b
    designs: list[Array | None]

    def in_table(self, slopes: Sequence[Array]) -> list[Array]:
        """Replace the derivative in x·β, (m, ..., n), by one for each coefficient β_i.

        Each is x_i times it. The other derivatives are kept, so the result follows the rows of
        `System.table`.
        """
        rows = []
        for slope, x in zip(slopes, self.designs, strict=True):
            rows += (
                [slope]
                if x is None
                else [slope * c.reshape((1,) * (slope.ndim - 1) + (-1,)) for c in x]
            )
        return rows

    def totals(
        self, value: Array, slopes: Sequence[Array], bends: dict[tuple[int, int], Array]
    ) -> Expansion:
        """Sum terms of shape (m, n) over the rows, into a value, a gradient and a Hessian.

        ``slopes`` are first derivatives by direction, and ``bends`` second derivatives by pair of
        directions. The Hessian has only the blocks of each component with itself.
        """
        terms: dict[tuple[int, ...], Array] = {(a,): slope for a, slope in enumerate(slopes)}
        terms.update(bends.items())
        plain = [key for key in terms if all(self.designs[a] is None for a in key)]
        value, *summed = sums([value, *(terms[key] for key in plain)])
        m, totals = len(value), dict(zip(plain, summed, strict=True))

        def total(*key: int) -> Array:
            ordered = tuple(sorted(key, reverse=True))
            if ordered in totals:
                return totals[ordered].reshape((1,) * len(key) + (m,))
            ones = jnp.ones_like(terms[ordered][:1])
            designs: list[Any] = [ones if self.designs[a] is None else self.designs[a] for a in key]
            formula = "jn,an->aj" if len(key) == 1 else "jn,an,bn->abj"
            return jnp.einsum(formula, terms[ordered], *designs, precision="highest")

        directions = range(len(slopes))
        gradient = jnp.concatenate([total(a) for a in directions]).ravel()
        own = jnp.concatenate(
            [jnp.concatenate([total(a, b) for b in directions], 1) for a in directions]
        )
        hessian = jnp.where(jnp.eye(m, dtype=bool)[None, :, None], own.swapaxes(1, 2)[..., None], 0)
        return value.sum(), gradient, hessian.reshape(len(gradient), -1)


def jets(function: Callable[[Components], list[Array]], components: Components, x: Array) -> Jets:
    """Return a function's values and first two derivatives in each component's parameters.

    It must return arrays, (m, n), whose j-th rows depend on component j alone. ``x``, (q, n), holds
    the covariates.
    """
    depth, (effect, weights) = len(components.params), (components.effect, components.weights)
    point = [*components.params, *(a for a in (effect, weights) if a is not None)]

    @jax.jit
    def at(point: list[Array]) -> list[Array]:
        moved = replace(
            components,
            params=point[:depth],
            effect=None if effect is None else point[depth],
            weights=None if weights is None else point[-1],
        )
        return function(moved)

    def along(function: Callable[..., PyTree], i: int) -> Callable[..., PyTree]:
        def derivative(point: list[Array]) -> PyTree:
            moved = lambda row: function([*point[:i], row, *point[i + 1 :]])  # noqa: E731
            return jax.jvp(moved, (point[i],), (jnp.ones_like(point[i]),))

        return derivative

    # Every pass repeats the function's own steps, which XLA then merges.
    first, second = {}, {}
    for a in range(len(point)):
        for b in range(a + 1):
            (value, first[a]), (_, second[a, b]) = along(along(at, a), b)(point)
    designs = [None] * depth + [x] * (effect is not None) + [None] * (weights is not None)
    return Jets(value, list(first.values()), second, designs)
