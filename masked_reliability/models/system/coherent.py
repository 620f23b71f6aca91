"""General coherent systems, given by their minimal path sets."""

import itertools
from dataclasses import dataclass
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.models.system.structures import Products, Structure, Tails, combine, leading
from masked_reliability.numerics.logspace import floor, log_sum

MAX_COMPONENTS = 12  # The truth table has 2^m rows.
_MAX_SEARCHED = 7  # Symmetries beyond swaps of two are found by trying all m! orders.

Paths = tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class Coherent(Structure):
    """The system works while every component of some path does."""

    paths: Paths
    name = "coherent"

    def tails_of(self, working: Array, failed: Array) -> Tails:
        factors, used = _disjoint_products(self.m, self.paths)
        terms = combine(factors, jnp.concatenate([failed, working]))
        events = log_sum(jnp.where(leading(jnp.asarray(used), terms), terms, floor(terms)), 1)
        return Tails(events[0], events[1], events[2:])

    def life(self, lives: Array, log_weights: Array | None, uniform: Array) -> Array:
        member = np.array([[j in path for j in range(self.m)] for path in self.paths])
        return jnp.where(member[:, :, None], lives[None], jnp.inf).min(1).max(0)

    def failure_products(self) -> Products:
        terms = (term | {j: "failing"} for j in range(self.m) for term in self._terms(2 + j))
        return Products.listed(self.m, terms)

    def survival_products(self) -> Products:
        return Products.listed(self.m, self._terms(0))

    def _terms(self, event: int) -> list[dict[int, str]]:
        """Return an event's disjoint products, each a map from components to their states.

        Event 0 is that the system works, 1 that it has failed, and 2 + j that j is critical.
        """
        factors, used = _disjoint_products(self.m, self.paths)
        return [
            {int(i) % self.m: ("failed", "working")[i // self.m] for i in np.flatnonzero(term)}
            for term in factors[event, used[event]]
        ]

    def symmetries(self) -> tuple[np.ndarray, np.ndarray]:
        return _symmetries(self.m, self.paths)

    @property
    def cost(self) -> int:
        return int(_disjoint_products(self.m, self.paths)[1].sum())


def _truth_table(m: int, paths: Paths) -> np.ndarray:
    """Return whether the system works, with one axis for each component: 0 failed, 1 working."""
    works = np.zeros((2,) * m, bool)
    for path in paths:
        works[tuple(1 if j in path else slice(None) for j in range(m))] = True
    return works


@cache
def _disjoint_products(m: int, paths: Paths) -> tuple[np.ndarray, np.ndarray]:
    """Write "works", "has failed" and each "j is critical" as a sum of disjoint products.

    Returns which of F_1..F_m, S_1..S_m each product holds, (m + 2, terms, 2 m), and which of the
    padded terms are real.
    """
    works = _truth_table(m, paths)
    critical = [
        np.broadcast_to(works.take([1], j) & ~works.take([0], j), works.shape) for j in range(m)
    ]
    events = [_products(event, 0, m) for event in (works, ~works, *critical)]
    factors = np.zeros((m + 2, max(map(len, events)), 2 * m), bool)
    used = np.zeros(factors.shape[:2], bool)
    for e, products in enumerate(events):
        used[e, : len(products)] = True
        for p, product in enumerate(products):
            factors[e, p, product] = 1
    return factors, used


def _products(event: np.ndarray, j: int, m: int) -> list[list[int]]:
    """Expand a truth table on component j and those after it (Shannon's decomposition).

    Each product lists its factors, with j for "j has failed" and j + m for "j works".
    """
    if event.all() or not event.any():
        return [[]] if event.all() else []
    if np.array_equal(event[0], event[1]):
        return _products(event[0], j + 1, m)
    return [[j + m * up, *rest] for up in (0, 1) for rest in _products(event[up], j + 1, m)]


@cache
def _symmetries(m: int, paths: Paths) -> tuple[np.ndarray, np.ndarray]:
    """Return `Structure.symmetries`, by permuting the axes of the truth table."""
    works = _truth_table(m, paths)
    swaps = np.array(
        [[np.array_equal(works, works.swapaxes(j, k)) for k in range(m)] for j in range(m)]
    )
    orders = itertools.permutations(range(m)) if m <= _MAX_SEARCHED else iter(())
    further = [
        order
        for order in orders
        if not swaps[range(m), order].all() and np.array_equal(works, works.transpose(order))
    ]
    return swaps, np.array(further, np.int32).reshape(-1, m)
