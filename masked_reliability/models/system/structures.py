"""How component failures end a system.

A structure turns the components' log cumulative hazards, (m, ...), into `Tails`: the log
probabilities that the system works and that it has failed. It adds only positive terms, so both
keep their relative accuracy. It also gives those sums term by term, as `Products`, from which the
fitter takes its derivatives.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import ClassVar, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.arrays import AnyArray
from masked_reliability.numerics.logspace import capped_exp, floor, log_failure, log_sum
from masked_reliability.runtime import meshes
from masked_reliability.runtime.sums import max_first, sum_first

A = TypeVar("A", bound=AnyArray)

_STATES = ("working", "failed", "either")
_MOST_PRODUCTS = 300  # Beyond this, a k-out-of-n system's recursion is quicker to differentiate.


class Products(NamedTuple):
    """A system's survival or density, as a sum of products of its components' S, F and f.

    The sum is multiplied by the factor ``common`` of every component. The factors are named
    ``"working"`` for S, ``"failed"`` for F, ``"either"`` for S + F, ``"failing"`` for f,
    ``"hazard"`` for f / S and ``"reversed hazard"`` for f / F. In a mixture, each includes the
    component's weight.
    """

    common: str | None
    factors: tuple[str, ...]
    holds: np.ndarray  # (terms, factors, m) whether a term holds that factor of that component
    separable: bool = False  # whether term j is just component j's one factor

    @classmethod
    def one_of(cls, m: int, factor: str, common: str | None = None) -> "Products":
        """Return the formula ∏_j common_j × Σ_j factor_j, such as a series' density ∏ S_j Σ h_j."""
        return cls(common, (factor,), np.eye(m, dtype=bool)[:, None], separable=True)

    @classmethod
    def all_of(cls, m: int, common: str) -> "Products":
        """Return the formula ∏_j common_j, such as the survival ∏ S_j of a series system."""
        return cls(common, (), np.zeros((0, 0, m), bool))

    @classmethod
    def listed(cls, m: int, terms: Iterable[Mapping[int, str]]) -> "Products":
        """Return a sum of products, each given as {component: factor}, such as {0: "working"}."""
        terms = list(terms)
        factors = tuple(sorted({factor for term in terms for factor in term.values()}))
        holds = [[[term.get(j) == f for j in range(m)] for f in factors] for term in terms]
        return cls(None, factors, np.array(holds))

    @property
    def ending(self) -> int:
        """The index in ``factors`` of the failing component's factor: a density or a hazard."""
        return next(i for i, name in enumerate(self.factors) if name not in _STATES)

    @property
    def causes(self) -> np.ndarray:
        """Whether component j is the cause in each term of a system's density, (terms, m)."""
        return self.holds[:, self.ending]

    def spelled_out(self) -> "Products":
        """Rewrite the formula so that every term has S, F, S + F or f for every component.

        Unlike a form with hazards, it still holds when S and F are restricted to a component's
        recorded state, so that S + F may be below 1 and either may be 0.
        """
        m = self.holds.shape[-1]
        names = [name if name in _STATES else "failing" for name in self.factors]
        terms = [{int(j): names[f] for f, j in np.argwhere(term)} for term in self.holds] or [{}]
        return Products.listed(
            m, (dict.fromkeys(range(m), self.common or "either") | term for term in terms)
        )


class Tails(NamedTuple):
    """The log probabilities that a system works, that it has failed, and that j is critical.

    A component is critical if the system works with it and fails without it. Under a copula, that
    probability is conditional on j failing just then. ``critical`` has shape (m, ...), and the
    other two have shape (...).
    """

    survival: Array
    failure: Array
    critical: Array


@dataclass(frozen=True)
class Structure(ABC):
    """The structure function of a system of ``m`` components: which failures end it."""

    m: int
    name: ClassVar[str]

    def tails(self, log_cum: Array, log_weights: Array | None) -> Tails:
        """Return log P(system works), log P(it has failed) and log P(component j is critical).

        The components are independent, with log H in ``log_cum``, (m, ...). Only a mixture has
        ``log_weights``, (m,).
        """
        return self.tails_of(-capped_exp(log_cum), log_failure(log_cum))

    @abstractmethod
    def tails_of(self, working: Array, failed: Array) -> Tails:
        """Return log P(system works), log P(it has failed) and log P(component j is critical).

        The arguments are the log S and log F of independent components, (m, ...).
        """

    def allows(self, working: np.ndarray, failed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Say whether the system can be working, (n,), and each component be critical, (m, n).

        The arguments, (m, n), say whether the records allow each component to be in that state.
        """
        barred = {"working": ~working, "failed": ~failed, "either": ~working & ~failed}

        def terms(products: Products) -> np.ndarray:
            named = zip(products.factors, products.holds.swapaxes(0, 1), strict=True)
            return ~np.any([held @ barred[name] for name, held in named if name in barred], 0)

        survival, failure = self.survival_products(), self.failure_products()
        if survival is None or failure is None:
            raise NotImplementedError(f"{self.name} must define its products, or allows.")
        failure = failure.spelled_out()
        return np.asarray(terms(survival.spelled_out()).any(0)), failure.causes.T @ terms(failure)

    @abstractmethod
    def life(self, lives: Array, log_weights: Array | None, uniform: Array) -> Array:
        """Pick, from the components' lives of shape (m, n), the one that ends each system.

        Only the value is used, not its derivative.
        """

    def failure_products(self) -> Products | None:
        """Return the system's density as a sum of products, or None if it has too many terms.

        With None, a fit gets its derivatives by automatic differentiation of `tails`.
        """
        return None

    def survival_products(self) -> Products | None:
        """Return the system's survival as a sum of products, or None if it has too many terms."""
        return None

    def symmetries(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the relabellings of the components that leave the structure unchanged.

        The first result, (m, m), says which pairs can swap places. The second, (k, m), lists any
        further permutations, such as the mirror image of a bridge.
        """
        return np.ones((self.m, self.m), bool), np.empty((0, self.m), int)

    @property
    def cost(self) -> int:
        """How many intermediate numbers it takes to find the system's reliability at one time.

        The number of data rows that are evaluated together is chosen from this, to bound memory.
        """
        return self.m


def members_of(
    what: str, members: Iterable[int | str], m: int, names: Sequence[str] | None
) -> frozenset[int]:
    """Return the indices of a set's components, given by index or name. ``what`` names the set."""
    known = list(names or ())
    indices = [known.index(one) if one in known else one for one in members]
    for index in indices:
        if not isinstance(index, Integral) or not 0 <= int(index) < m:
            raise ValueError(
                f"A {what} holds {index!r}. Use an index from 0 to {m - 1}, or "
                + (f"one of {', '.join(known)}." if known else "give the model names=.")
            )
    return frozenset(map(int, indices))


def combine(matrix: np.ndarray, terms: Array) -> Array:
    """Return the sums of ``terms`` along their first axis that a 0/1 matrix selects."""
    return jnp.tensordot(jnp.asarray(matrix, terms.dtype), terms, 1, precision="highest")


def pick(values: A, positions: np.ndarray) -> A:
    """Return ``values[positions]``, by a slice where one will do: that compiles to less."""
    steps = np.diff(positions)
    step = int(steps[0]) if len(steps) else 1
    if step > 0 and positions[0] >= 0 and (steps == step).all():
        return cast(A, values[int(positions[0]) : int(positions[-1]) + 1 : step])
    return cast(A, values[positions])


def leading(values: A, like: AnyArray) -> A:
    """Append axes of length 1 to ``values``, so that it broadcasts with ``like`` from the left."""
    return cast(A, values.reshape(values.shape + (1,) * (like.ndim - values.ndim)))


@dataclass(frozen=True)
class Series(Structure):
    """The first failure ends the system."""

    name = "series"

    def tails(self, log_cum: Array, log_weights: Array | None) -> Tails:
        cum = capped_exp(log_cum)
        others = combine(1 - np.eye(self.m), cum)  # The total less one's own would cancel.
        return Tails(-sum_first(cum), log_failure(log_sum(log_cum)), -others)

    def tails_of(self, working: Array, failed: Array) -> Tails:
        failure, survival, critical = Parallel(self.m).tails_of(failed, working)
        return Tails(survival, failure, critical)

    def life(self, lives: Array, log_weights: Array | None, uniform: Array) -> Array:
        return -max_first(-lives)

    def failure_products(self) -> Products:
        if self.m == 1:
            return Products.all_of(1, "failing")
        return Products.one_of(self.m, "hazard", common="working")

    def survival_products(self) -> Products:
        return Products.all_of(self.m, "working")


@dataclass(frozen=True)
class Parallel(Structure):
    """The last failure ends the system."""

    name = "parallel"

    def tails_of(self, working: Array, failed: Array) -> Tails:
        first_survivor = combine(np.tri(self.m, k=-1), failed) + working
        return Tails(
            log_sum(first_survivor), sum_first(failed), combine(1 - np.eye(self.m), failed)
        )

    def life(self, lives: Array, log_weights: Array | None, uniform: Array) -> Array:
        return max_first(lives)

    def failure_products(self) -> Products:
        return Products.one_of(self.m, "reversed hazard", common="failed")

    def survival_products(self) -> Products:
        terms = (dict.fromkeys(range(j), "failed") | {j: "working"} for j in range(self.m))
        return Products.listed(self.m, terms)


@dataclass(frozen=True)
class KOutOfN(Structure):
    """Failure number ``fails_after`` ends the system."""

    fails_after: int
    name = "k_out_of_n"

    def tails_of(self, working: Array, failed: Array) -> Tails:
        counted, other, limit = failed, working, self.fails_after
        # Counting the survivors describes the same system, and may need fewer states.
        dual = self.m - limit + 1 < limit
        if dual:
            counted, other, limit = other, counted, self.m - limit + 1
        none = jnp.full((limit, *failed.shape[1:]), floor(failed), failed.dtype)

        def include(counts: Array, component: tuple[Array, Array]) -> tuple[Array, Array]:
            yes, no = component
            moved = jnp.concatenate([none[:1], counts[:-1] + yes[None]])
            return log_sum(jnp.stack([moved, counts + no[None]])), counts

        # The log probabilities of each count below the limit, before and after each component.
        start = meshes.promoter(lambda: failed)(none.at[0].set(0))
        under, before = jax.lax.scan(include, start, (counted, other))
        _, after = jax.lax.scan(include, start, (counted, other), reverse=True)
        short, reached = log_sum(under), log_sum(before[:, -1] + counted)
        critical = log_sum(before + after[:, ::-1], 1)
        return Tails(reached, short, critical) if dual else Tails(short, reached, critical)

    def allows(self, working: np.ndarray, failed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        least, most, neither = (a.sum(0) - a for a in (~working, failed, ~working & ~failed))
        critical = (least < self.fails_after) & (most >= self.fails_after - 1) & (neither == 0)
        return ((~working).sum(0) < self.fails_after) & (working | failed).all(0), critical

    def life(self, lives: Array, log_weights: Array | None, uniform: Array) -> Array:
        itself = jnp.eye(self.m, dtype=bool)[:, :, None]
        failed_by = sum_first(((lives[None] >= lives[:, None]) | itself).astype(np.int32))
        return -max_first(jnp.where(failed_by >= self.fails_after, -lives, -jnp.inf))

    def failure_products(self) -> Products | None:
        parts, earlier = range(self.m), self.fails_after - 1
        if self.m * math.comb(self.m - 1, earlier) > _MOST_PRODUCTS:
            return None
        terms = (
            dict.fromkeys(parts, "working") | dict.fromkeys(down, "failed") | {j: "failing"}
            for j in parts
            for down in itertools.combinations(set(parts) - {j}, earlier)
        )
        return Products.listed(self.m, terms)

    def survival_products(self) -> Products | None:
        needs = self.m - self.fails_after + 1
        if math.comb(self.m, needs) > _MOST_PRODUCTS:
            return None
        terms = (  # By which components are the first ``needs`` to be found working.
            dict.fromkeys(range(up[-1]), "failed") | dict.fromkeys(up, "working")
            for up in itertools.combinations(range(self.m), needs)
        )
        return Products.listed(self.m, terms)

    @property
    def cost(self) -> int:
        return 2 * self.m * min(self.fails_after, self.m - self.fails_after + 1)


@dataclass(frozen=True)
class Mixture(Structure):
    """Each unit is made of one component alone, drawn by weight."""

    name = "mixture"

    def tails(self, log_cum: Array, log_weights: Array | None) -> Tails:
        assert log_weights is not None
        share = jnp.broadcast_to(leading(log_weights, log_cum), log_cum.shape)
        return Tails(
            log_sum(share - capped_exp(log_cum)), log_sum(share + log_failure(log_cum)), share
        )

    def tails_of(self, working: Array, failed: Array) -> Tails:
        raise TypeError("The components of a mixture are kinds of unit, and have no states.")

    def life(self, lives: Array, log_weights: Array | None, uniform: Array) -> Array:
        assert log_weights is not None
        drawn = (uniform[None] > jnp.cumsum(jnp.exp(log_weights))[:-1, None]).sum(0)
        return jnp.take_along_axis(lives, drawn[None], 0)[0]

    def failure_products(self) -> Products:
        return Products.one_of(self.m, "failing")

    def survival_products(self) -> Products:
        return Products.one_of(self.m, "working")
