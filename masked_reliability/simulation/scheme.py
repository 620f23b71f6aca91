"""The interface of an observation scheme, which turns true lifetimes into censored records."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias, dataclass_transform

import jax
import numpy as np
from jax import Array

from masked_reliability.arrays import AnyArray
from masked_reliability.data.rows import EXACT, RIGHT
from masked_reliability.models.system.components import Components
from masked_reliability.models.system.system import System

Number: TypeAlias = float | AnyArray
"""One number, which is an array of shape () when it is traced."""

Retention: TypeAlias = Callable[[Array], Array]
"""From log times to the chance that a unit which lives so long has not been withdrawn by then."""


class Seen(NamedTuple):
    """The times and row types of n observed units, as in `Data`."""

    t: Array
    omega: Array
    t_upper: Array
    group: Array  # Censored rows of one group have the same times. An exact row has -1.


@dataclass_transform(field_specifiers=(field,))
class Scheme(ABC):
    """A way of observing units, such as a kind of censoring. ``mr.observe`` builds them.

    Every subclass is made a frozen dataclass and a pytree, and is compared by its values.
    """

    tau: Number | None  # The age at which the test ends whatever has failed, if there is one.
    independent = True  # Whether each unit is observed without regard to the others.

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclass(cls, frozen=True, repr=False, eq=False))

    def __eq__(self, other: object) -> bool:
        alike = len({jax.tree.structure(self), jax.tree.structure(other)}) == 1
        return alike and jax.tree.all(jax.tree.map(np.array_equal, self, other))

    def __hash__(self) -> int:
        return hash(repr(self))

    @abstractmethod
    def observe(self, t: Array, pick: Array) -> Seen:
        """Return what is recorded of units whose true lifetimes are ``t``, (n,).

        ``pick``, (n,), holds a uniform draw for each unit, for the scheme's own random choices.
        """

    @property
    def ends(self) -> tuple[Number, ...]:
        """The age at which the test stops, or infinity; a mixture has one for each scheme."""
        return (np.inf if self.tau is None else self.tau,)

    @property
    def endless(self) -> bool | AnyArray:
        """Whether the scheme may wait for ever for a unit to fail."""
        return self.ends[0] == np.inf

    @property
    def row_types(self) -> frozenset[int]:
        """The kinds of observation that the scheme can give: `EXACT`, `RIGHT` and so on."""
        return frozenset({EXACT, RIGHT})

    @property
    def groups(self) -> int | None:
        """The number of distinct censoring times and intervals that can occur, or None."""
        return None

    def for_test(
        self, system: System, theta: AnyArray, x: AnyArray | None, entry: AnyArray | None
    ) -> "Scheme":
        """Return the scheme with anything that depends on the true system or its units filled in.

        An example is the censoring age of ``right_censor(quantile=)``. ``x`` holds the covariates,
        (terms, n), and ``entry`` the ages at entry, (n,).
        """
        return self

    def retention(self, truth: Components, n: int) -> Retention | None:
        """Return the chance of still being on test as a function of log age, in a test of n units.

        The result is None if the scheme withdraws no unit before its `ends`.
        """
        return None

    def check(self, n: int, late_entry: bool) -> None:  # noqa: B027
        """Raise if the scheme cannot run a test of n units, with or without late entry."""
