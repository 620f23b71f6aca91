"""How component failures end a system.

A structure turns the components' log H, of shape (m, ...), into `Tails`. It adds only positive
terms, so both tails keep their relative accuracy.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.numerics.logspace import capped_exp, floor, log_failure, log_sum


class Tails(NamedTuple):
    """Log probabilities that the system works, has failed, and hangs on each component."""

    survival: Array
    failure: Array
    critical: Array


@dataclass(frozen=True)
class Structure(ABC):
    """The logic of a system of ``m`` components."""

    m: int
    name: ClassVar[str]

    @abstractmethod
    def tails(self, log_cum: Array, log_weights: Array) -> Tails:
        """Combine the components' log H. Only a mixture has weights."""

    @abstractmethod
    def life(self, lives: Array, log_weights: Array, uniform: Array) -> Array:
        """Pick, from the components' lives of shape (m, n), the one that ends each system."""

    def symmetries(self) -> tuple[np.ndarray, np.ndarray]:
        """Return which pairs can swap places, (m, m), and any further symmetries, (k, m)."""
        return np.ones((self.m, self.m), bool), np.empty((0, self.m), int)

    @property
    def cost(self) -> int:
        """The numbers held for one time."""
        return self.m


def combine(matrix: np.ndarray, terms: Array) -> Array:
    """Return the sums of ``terms`` along their first axis that a 0/1 matrix selects."""
    return jnp.tensordot(jnp.asarray(matrix, terms.dtype), terms, 1, precision="highest")


def leading(values: Array, like: Array) -> Array:
    """Align one value for each component with an array of shape (m, ...)."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))


@dataclass(frozen=True)
class Series(Structure):
    """The first failure ends the system."""

    name = "series"

    def tails(self, log_cum: Array, log_weights: Array) -> Tails:
        cum = capped_exp(log_cum)
        total = cum.sum(0)
        return Tails(-total, log_failure(log_sum(log_cum)), cum - total[None])

    def life(self, lives: Array, log_weights: Array, uniform: Array) -> Array:
        return lives.min(0)


@dataclass(frozen=True)
class Parallel(Structure):
    """The last failure ends the system."""

    name = "parallel"

    def tails(self, log_cum: Array, log_weights: Array) -> Tails:
        failed = log_failure(log_cum)
        first_survivor = combine(np.tri(self.m, k=-1), failed) - capped_exp(log_cum)
        return Tails(log_sum(first_survivor), failed.sum(0), combine(1 - np.eye(self.m), failed))

    def life(self, lives: Array, log_weights: Array, uniform: Array) -> Array:
        return lives.max(0)


@dataclass(frozen=True)
class KOutOfN(Structure):
    """Failure number ``fails_after`` ends the system."""

    fails_after: int
    name = "k_out_of_n"

    def tails(self, log_cum: Array, log_weights: Array) -> Tails:
        counted, other = log_failure(log_cum), -capped_exp(log_cum)
        limit = self.fails_after
        # Counting the survivors describes the same system, and may need fewer states.
        dual = self.m - limit + 1 < limit
        if dual:
            counted, other, limit = other, counted, self.m - limit + 1
        none = jnp.full((limit, *log_cum.shape[1:]), floor(log_cum), log_cum.dtype)

        def include(tally: Array, component: tuple[Array, Array]) -> tuple[Array, Array]:
            yes, no = component
            moved = jnp.concatenate([none[:1], tally[:-1] + yes[None]])
            return log_sum(jnp.stack([moved, tally + no[None]])), tally

        # The log probabilities of each count below the limit, before and after each component.
        under, before = jax.lax.scan(include, none.at[0].set(0), (counted, other))
        _, after = jax.lax.scan(include, none.at[0].set(0), (counted, other), reverse=True)
        short, reached = log_sum(under), log_sum(before[:, -1] + counted)
        critical = log_sum(before + after[:, ::-1], 1)
        return Tails(reached, short, critical) if dual else Tails(short, reached, critical)

    def life(self, lives: Array, log_weights: Array, uniform: Array) -> Array:
        itself = jnp.eye(self.m, dtype=bool)[:, :, None]
        failed_by = ((lives[:, None] >= lives[None]) | itself).sum(1)
        return jnp.where(failed_by >= self.fails_after, lives, jnp.inf).min(0)

    @property
    def cost(self) -> int:
        return 2 * self.m * min(self.fails_after, self.m - self.fails_after + 1)


@dataclass(frozen=True)
class Mixture(Structure):
    """Each unit is made of one component alone, drawn by weight."""

    name = "mixture"

    def tails(self, log_cum: Array, log_weights: Array) -> Tails:
        share = jnp.broadcast_to(leading(log_weights, log_cum), log_cum.shape)
        return Tails(
            log_sum(share - capped_exp(log_cum)), log_sum(share + log_failure(log_cum)), share
        )

    def life(self, lives: Array, log_weights: Array, uniform: Array) -> Array:
        drawn = (uniform[None] > jnp.cumsum(jnp.exp(log_weights))[:-1, None]).sum(0)
        return jnp.take_along_axis(lives, drawn[None], 0)[0]
