"""Functions of a fit to put limits on, each on a scale where it ranges over the whole line.

A life quantity is computed for the standard data of `Coordinates`, whose parameters are of order 1
even where those in natural units would overflow. One compiled program for each kind of quantity
serves any number of times, every component, and every method.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.estimation.coordinates import Coordinates, rescaled
from masked_reliability.numerics.lanes import with_jacobian
from masked_reliability.numerics.logspace import floor
from masked_reliability.runtime.batches import Batched
from masked_reliability.systems import lifetime
from masked_reliability.systems.components import Components
from masked_reliability.systems.system import System

_MANY = 2000  # Evaluations that repay the compiler's optimiser.


class Quantity(ABC):
    """Some outputs at each of ``count`` points. An *entry* is one output at one point."""

    count = 1

    def __init__(self, system: System, coordinates: Coordinates) -> None:
        self.system, self.coordinates = system, coordinates

    @abstractmethod
    def linked(self, standard: np.ndarray, points: np.ndarray, slopes: bool) -> tuple[Any, Any]:
        """Return the outputs on the unbounded scale, (lanes, outputs), at standard parameters.

        If ``slopes``, their derivatives in those parameters come second.
        """

    @abstractmethod
    def natural(self, linked: np.ndarray) -> np.ndarray:
        """Undo the link, which is increasing, for an array of shape (..., entries)."""

    def linearised(self, z: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the linked outputs at each lane's z and point, and their gradients in z."""
        standard, inner = with_jacobian(lambda z: self.coordinates.standard(self.system, z), z)
        values, outer = self.linked(
            np.broadcast_to(standard, (len(points), z.shape[1])), points, True
        )
        return values, np.where(inner[:, None] == 0, 0, outer[..., None] * inner[:, None]).sum(2)

    def at_each(self, standard: np.ndarray) -> np.ndarray:
        """Return all linked entries for each of many sets of standard parameters."""
        points = np.tile(np.arange(self.count), len(standard))
        values = self.linked(np.repeat(standard, self.count, 0), points, False)[0]
        return values.reshape(len(standard), -1)

    def _theta(self, standard: Any) -> Any:
        return rescaled(self.system, standard, *self.coordinates[:2])


class Parameters(Quantity):
    """The parameters themselves."""

    def linked(self, standard: np.ndarray, points: np.ndarray, slopes: bool) -> tuple[Any, Any]:
        def linked(standard: Any) -> Any:
            return self.system.transform.unconstrain(self._theta(standard))

        return with_jacobian(linked, standard) if slopes else (linked(standard), None)

    def linearised(self, z: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        standard = lambda z: self.coordinates.standard(self.system, z)  # noqa: E731
        return with_jacobian(lambda z: self.linked(standard(z), points, False)[0], z)

    def natural(self, linked: np.ndarray) -> np.ndarray:
        return self.system.transform.constrain(linked)


class Derived(Quantity):
    """The user's function of theta, which is linked by a logarithm if it is ``positive``."""

    def __init__(
        self,
        system: System,
        coordinates: Coordinates,
        function: Callable[[Array], Any],
        positive: bool,
    ) -> None:
        super().__init__(system, coordinates)
        self._positive = positive

        def linked(standard: Array) -> Array:
            theta = rescaled(system, standard, *map(jnp.asarray, coordinates[:2]))
            values = jnp.asarray(function(theta), theta.dtype).ravel()
            return jnp.log(values) if positive else values

        # Each is traced anew, in case a value that the function reads has changed.
        self._programs = {slopes: _program(linked, slopes, 1, False) for slopes in (False, True)}

    def linked(self, standard: np.ndarray, points: np.ndarray, slopes: bool) -> tuple[Any, Any]:
        results = self._programs[slopes](standard)
        return results[..., 0], results[..., 1:]

    def natural(self, linked: np.ndarray) -> np.ndarray:
        return np.exp(linked) if self._positive else linked


class Kind(NamedTuple):
    """A kind of life quantity. Its functions give linked outputs, (outputs,), at one point."""

    of_system: Callable[[Components, Array], Array]
    of_components: Callable[[Components, Array], Array] | None
    natural: Callable[[np.ndarray], np.ndarray]
    takes: str | None  # "t" or "p"
    power: int = 0  # of the unit of time, which adds to a logarithmic link


def _minus_log_cum(log_cum: Array, t: Array) -> Array:
    """-log H rises with S, and keeps both of its tails."""
    return jnp.where((t <= 0) | (log_cum < floor(t) / 2), jnp.inf, -log_cum)


def _log_odds(shares: Array) -> Array:
    others = jnp.where(jnp.eye(len(shares), dtype=bool), 0, shares[None]).sum(1)
    return jnp.log(shares) - jnp.log(others)


def _from_log_odds(value: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-value))


KINDS = {
    "survival": Kind(
        lambda laws, t: _minus_log_cum(lifetime.log_cumulative_hazard(laws, t), t),
        lambda laws, t: _minus_log_cum(lifetime.component_log_cumulative_hazard(laws, t), t),
        lambda value: np.exp(-np.exp(-value)),
        "t",
    ),
    "quantile": Kind(
        lambda laws, p: jnp.log(lifetime.quantile(laws, p)),
        lambda laws, p: jnp.log(lifetime.component_quantile(laws, p)),
        np.exp,
        "p",
        1,
    ),
    "hazard": Kind(
        lambda laws, t: jnp.log(lifetime.hazard(laws, t)),
        lambda laws, t: jnp.log(lifetime.component_hazard(laws, t)),
        np.exp,
        "t",
        -1,
    ),
    "mean": Kind(
        lambda laws, _: jnp.log(lifetime.mean(laws)),
        lambda laws, _: jnp.log(lifetime.component_mean(laws)),
        np.exp,
        None,
        1,
    ),
    "share": Kind(
        lambda laws, _: _log_odds(lifetime.cause_probability(laws)), None, _from_log_odds, None
    ),
    "share at": Kind(
        lambda laws, t: _log_odds(lifetime.cause_probability_at(laws, t)), None, _from_log_odds, "t"
    ),
}


class Life(Quantity):
    """A quantity of the system's life or of one component's, at points ``at`` with covariates ``x``."""

    def __init__(
        self,
        system: System,
        coordinates: Coordinates,
        kind: str,
        component: int | None,
        at: np.ndarray,
        x: np.ndarray,
    ) -> None:
        super().__init__(system, coordinates)
        self._kind, self._component, self.count = kind, component if system.m > 1 else None, len(at)
        at = at / np.exp(coordinates.log_unit) if KINDS[kind].takes == "t" else at
        self._points = np.column_stack([at, x.T - coordinates.centre])

    def linked(self, standard: np.ndarray, points: np.ndarray, slopes: bool) -> tuple[Any, Any]:
        (matrix, offset), j = self.system.to_table, self._component
        program = _life_program(
            self.system.unshared, self._kind, j is not None, slopes, len(points) > _MANY
        )
        results = program(np.hstack([standard @ matrix.T + offset, self._points[points]]))
        results = results if j is None else results[:, [j]]
        values = results[..., 0] + KINDS[self._kind].power * self.coordinates.log_unit
        return values, results[..., 1:] @ matrix if slopes else None

    def natural(self, linked: np.ndarray) -> np.ndarray:
        return KINDS[self._kind].natural(linked)


def _program(
    function: Callable[..., Array],
    slopes: bool,
    width: int,
    optimise: bool,
    size: int | None = None,
) -> Batched:
    """Batch ``function(params, *rest)`` over items whose first ``size`` numbers are the params."""

    def one(item: Array, _: None) -> Array:
        of_params = function if size is None else lambda params: function(params, item[size:])
        if not slopes:
            return of_params(item[:size])[:, None]
        values, jacobian = with_jacobian(of_params, item[:size])
        return jnp.concatenate([values[:, None], jacobian], 1)

    return Batched(one, 1024 if optimise else 64, width, optimise=optimise)


@lru_cache(1024)
def _life_program(
    system: System, kind: str, of_components: bool, slopes: bool, many: bool
) -> Batched:
    function: Any = KINDS[kind][of_components]

    def linked(table: Array, point: Array) -> Array:
        laws = Components.of(system, list(table.reshape(-1, system.m)), point[1:], in_bulk=False)
        return function(laws, point[0]).ravel()

    width = 64 if many and KINDS[kind].takes else 1
    return _program(linked, slopes, width, many, len(system.to_table[1]))
