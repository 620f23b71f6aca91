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
_STATES = ("failed", "working")

Paths = tuple[tuple[int, ...], ...]
Product = dict[int, str]  # The states of some components, whose probabilities it multiplies.


@dataclass(frozen=True)
class Coherent(Structure):
    """The system works while every component of some path does."""

    paths: Paths
    name = "coherent"

    def tails_of(self, working: Array, failed: Array) -> Tails:
        events = _disjoint_products(self.m, self.paths)
        holds = np.zeros((len(events), max(map(len, events)), 2 * self.m), bool)
        for e, products in enumerate(events):
            for p, product in enumerate(products):
                holds[e, p, [j + self.m * _STATES.index(s) for j, s in product.items()]] = True
        terms = combine(holds, jnp.concatenate([failed, working]))
        used = np.arange(holds.shape[1]) < np.array([[len(products)] for products in events])
        logs = log_sum(jnp.where(leading(jnp.asarray(used), terms), terms, floor(terms)), 1)
        return Tails(logs[0], logs[1], logs[2:])

    def life(self, lives: Array, log_weights: Array | None, uniform: Array) -> Array:
        member = np.array([[j in path for j in range(self.m)] for path in self.paths])
        return jnp.where(member[:, :, None], lives[None], jnp.inf).min(1).max(0)

    def failure_products(self) -> Products:
        critical = _disjoint_products(self.m, self.paths)[2:]
        terms = (term | {j: "failing"} for j in range(self.m) for term in critical[j])
        return Products.listed(self.m, terms)

    def survival_products(self) -> Products:
        return Products.listed(self.m, _disjoint_products(self.m, self.paths)[0])

    def symmetries(self) -> tuple[np.ndarray, np.ndarray]:
        return _symmetries(self.m, self.paths)

    @property
    def cost(self) -> int:
        return sum(map(len, _disjoint_products(self.m, self.paths)))


def _truth_table(m: int, paths: Paths) -> np.ndarray:
    """Return whether the system works, with one axis for each component: 0 failed, 1 working."""
    works = np.zeros((2,) * m, bool)
    for path in paths:
        works[tuple(1 if j in path else slice(None) for j in range(m))] = True
    return works


@cache
def _disjoint_products(m: int, paths: Paths) -> list[list[Product]]:
    """Write "works", "has failed" and each "j is critical" as a sum of disjoint products."""
    works = _truth_table(m, paths)
    critical = [
        np.broadcast_to(works.take([1], j) & ~works.take([0], j), works.shape) for j in range(m)
    ]
    return [_products(event, 0) for event in (works, ~works, *critical)]


def _products(event: np.ndarray, j: int) -> list[Product]:
    """Write an event as disjoint products of component states, by Shannon's decomposition.

    ``event`` is a truth table with an axis for component j and for each later one.
    """
    if event.all() or not event.any():
        return [{}] if event.all() else []
    if np.array_equal(event[0], event[1]):
        return _products(event[0], j + 1)
    return [{j: _STATES[up]} | rest for up in (0, 1) for rest in _products(event[up], j + 1)]


@cache
def _symmetries(m: int, paths: Paths) -> tuple[np.ndarray, np.ndarray]:
    """Return the swaps, and the further permutations, that leave the truth table unchanged."""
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
