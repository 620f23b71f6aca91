"""Masking laws: π(c | j), the chance of candidate set c when j was the cause.

A law's chances form a table with a column for each cause. Each row is the chance of one *event*,
such as "k is a candidate". Sets have the component axis first. All but `draw` takes NumPy arrays
as well as JAX's.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.arrays import AnyArray
from masked_reliability.models.system.structures import leading, members_of
from masked_reliability.numerics.lanes import namespace


@dataclass(frozen=True, repr=False)
class MaskingLaw(ABC):
    """How candidate sets arise. The functions of ``mr.masking`` build these."""

    m: int = field(default=0, kw_only=True)  # 0 until a model takes it

    @abstractmethod
    def for_components(self, m: int, names: Sequence[str] | None) -> "MaskingLaw":
        """Return the law for a model's components, or say why it does not suit them."""

    @property
    @abstractmethod
    def parameters(self) -> dict[str, list[tuple[int, int]]]:
        """For each parameter's name, the entries (event, cause) of `table` that it fills."""

    @property
    @abstractmethod
    def constants(self) -> np.ndarray:
        """The known probabilities in `table`, (events, m), with zeros where parameters go."""

    @property
    @abstractmethod
    def sets(self) -> np.ndarray:
        """Every candidate set that might be recorded, as boolean columns, (m, sets)."""

    @abstractmethod
    def events(self, sets: AnyArray) -> AnyArray:
        """Say which of the law's events, the rows of `table`, hold in candidate sets, (m, ...)."""

    @abstractmethod
    def chances(self, table: AnyArray, sets: AnyArray) -> AnyArray:
        """Return the probability π(c | j) of each candidate set c under each cause j, (m, ...).

        ``sets`` is boolean, (m, ...). Column j of ``table`` affects cause j alone.
        """

    @abstractmethod
    def draw(self, table: Array, cause: Array, uniforms: Array) -> Array:
        """Draw candidate sets from indicators of the causes and from uniforms, all (m, n)."""

    @property
    def exclusive(self) -> list[list[int]]:
        """The groups of masking probabilities, as lists of indices, that must sum to at most 1."""
        return []

    @property
    def may_depend_on_cause(self) -> bool:
        """Whether its parameters let a set's probability depend on which member was the cause."""
        return bool(self.parameters)

    @cached_property
    def to_table(self) -> np.ndarray:
        """A 0/1 array, (events, m, parameters): which parameter is P(event | cause), if any."""
        matrix = np.zeros((*self.constants.shape, len(self.parameters)))
        for i, cells in enumerate(self.parameters.values()):
            matrix[(*np.transpose(cells), i)] = 1
        return matrix

    def table(self, params: AnyArray) -> AnyArray:
        """Return the probability of each event under each cause, (events, m).

        An event is a fact about the candidate set, such as "k is a candidate".
        """
        xp = namespace(params)
        matrix, constants = (a.astype(params.dtype) for a in (self.to_table, self.constants))
        return xp.asarray(constants) + (xp.asarray(matrix) * params[None, None]).sum(-1)

    def from_shares(self, shares: AnyArray, ends: AnyArray | None = None) -> AnyArray:
        """Map fractions in [0, 1], (..., parameters), to masking probabilities by stick-breaking.

        Each probability takes its fraction of the range that the earlier ones have left it.
        ``ends`` holds their lower and upper bounds, (..., 2, parameters), which are 0 and 1 by
        default.
        """
        above = shares * self.rooms(shares, ends, are_shares=True)
        return above if ends is None else above + ends[..., 0, :]

    def to_shares(self, params: AnyArray, ends: AnyArray | None = None) -> AnyArray:
        """Invert `from_shares`."""
        xp, above = namespace(params), params if ends is None else params - ends[..., 0, :]
        rooms = self.rooms(above, ends, are_shares=False)
        return xp.where(rooms > 0, above / xp.where(rooms > 0, rooms, 1), 0.5)

    def rooms(self, taken: AnyArray, ends: AnyArray | None, *, are_shares: bool) -> AnyArray:
        """Return the width of the range open to each masking probability, given the earlier ones.

        ``taken`` is each one's excess over its lower bound, as a fraction of that width if
        ``are_shares``. ``ends`` holds the lower and upper bounds.
        """
        xp, rooms = namespace(taken), []
        lower = xp.zeros_like(taken) if ends is None else ends[..., 0, :]
        widths = xp.ones_like(taken) if ends is None else ends[..., 1, :] - lower
        if not self.exclusive:
            return widths
        left = [1 - sum(lower[..., i] for i in group) for group in self.exclusive]
        for i in range(taken.shape[-1]):
            room, groups = widths[..., i], [g for g, own in enumerate(self.exclusive) if i in own]
            for g in groups:
                room = xp.where(left[g].real < room.real, left[g], room)
            rooms.append(room)
            for g in groups:
                left[g] = left[g] - (taken[..., i] * room if are_shares else taken[..., i])
        return xp.stack(xp.broadcast_arrays(*rooms), -1)


@dataclass(frozen=True, repr=False)
class Bernoulli(MaskingLaw):
    """Each component is a candidate independently. Event k is that k is a candidate."""

    matrix: tuple[tuple[float, ...], ...] | None = None

    def __repr__(self) -> str:
        return f"bernoulli({'' if self.matrix is None else list(map(list, self.matrix))})"

    def for_components(self, m: int, names: Sequence[str] | None) -> "Bernoulli":
        if self.matrix is not None and len(self.matrix) != m:
            raise ValueError(
                f"The masking matrix has {len(self.matrix)} rows, but the model has {m} "
                "components. Give it a row and a column for each."
            )
        return replace(self, m=m)

    @cached_property
    def parameters(self) -> dict[str, list[tuple[int, int]]]:
        pairs = itertools.permutations(range(self.m if self.matrix is None else 0), 2)
        return {f"mask_{j + 1}_{k + 1}": [(k, j)] for j, k in pairs}

    @property
    def constants(self) -> np.ndarray:
        return np.eye(self.m) if self.matrix is None else np.array(self.matrix).T

    @property
    def sets(self) -> np.ndarray:
        return np.arange(1, 2**self.m) >> np.arange(self.m)[:, None] & 1 == 1

    def events(self, sets: AnyArray) -> AnyArray:
        return sets

    def chances(self, table: AnyArray, sets: AnyArray) -> AnyArray:
        xp, rows = namespace(table), [leading(row, sets) for row in table]
        factors = [xp.where(held[None], p, 1 - p) for held, p in zip(sets, rows, strict=True)]
        chances = math.prod(factors[1:], start=factors[0])
        if self.matrix is None:
            return chances
        # An empty set is recorded as an unknown cause.
        return chances + xp.where(xp.all(sets, 0)[None], math.prod(1 - p for p in rows), 0)

    def draw(self, table: Array, cause: Array, uniforms: Array) -> Array:
        sets = uniforms < jnp.where(cause[None], table[..., None], 0).sum(1)
        return sets | ~sets.any(0)[None]


@dataclass(frozen=True, repr=False)
class BySet(MaskingLaw):
    """A cause gives a listed candidate set that contains it, or else the set of itself alone.

    Event s is that the s-th listed set is recorded.
    """

    listed: tuple[tuple[int | str, ...], ...]
    symmetric: bool = False

    def __repr__(self) -> str:
        return f"by_set({list(map(list, self.listed))}{', symmetric=True' * self.symmetric})"

    def for_components(self, m: int, names: Sequence[str] | None) -> "BySet":
        sets = (members_of("masking set", members, m, names) for members in self.listed)
        listed = tuple(tuple(sorted(members)) for members in sets)
        if len(set(listed)) < len(listed) or min(map(len, listed)) < 2:
            raise ValueError(
                f"by_set takes distinct sets of two or more components, not {self.listed}. "
                "A cause alone needs no listing: it has the chance that its sets leave."
            )
        return replace(self, listed=listed, m=m)

    @cached_property
    def parameters(self) -> dict[str, list[tuple[int, int]]]:
        sets = [(s, list(map(int, members))) for s, members in enumerate(self.listed)]
        if self.symmetric:
            return {f"mask_{s + 1}": [(s, j) for j in members] for s, members in sets}
        return {f"mask_{s + 1}_{j + 1}": [(s, j)] for s, members in sets for j in members}

    @property
    def constants(self) -> np.ndarray:
        return np.zeros((len(self.listed), self.m))

    @cached_property
    def exclusive(self) -> list[list[int]]:
        groups = {tuple(np.flatnonzero(own).tolist()) for own in self.to_table.sum(0)}
        return [list(group) for group in sorted(groups) if len(group) > 1]

    @property
    def may_depend_on_cause(self) -> bool:
        return not self.symmetric

    @property
    def _members(self) -> np.ndarray:
        return np.array([[j in members for members in self.listed] for j in range(self.m)])

    @property
    def sets(self) -> np.ndarray:
        return np.hstack([self._members, np.eye(self.m, dtype=bool)])

    def events(self, sets: AnyArray) -> AnyArray:
        same = [(sets == leading(members, sets)).all(0) for members in self._members.T]
        return namespace(sets).stack(same)

    def chances(self, table: AnyArray, sets: AnyArray) -> AnyArray:
        xp, alone = namespace(table), sets & (sets.sum(0) == 1)[None]
        chances = xp.where(alone, leading(1 - table.sum(0), sets), 0)
        for happened, row in zip(self.events(sets), table, strict=True):
            chances += xp.where(happened[None] & sets, leading(row, sets), 0)
        return chances

    def draw(self, table: Array, cause: Array, uniforms: Array) -> Array:
        ends = jnp.cumsum(jnp.where(cause[None], table[..., None], 0).sum(1), 0)
        drawn = (uniforms[:1] >= ends).sum(0)
        return jnp.asarray(np.pad(self._members, ((0, 0), (0, 1))))[:, drawn] | cause
