"""Functions of a fit to put limits on, each on a scale where it ranges over the whole line."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.fitting.coordinates import Coordinates, rescaled, with_chances
from masked_reliability.models.system.system import System
from masked_reliability.numerics.lanes import with_jacobian
from masked_reliability.runtime.batches import Batched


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
    """The parameters themselves. A masking chance may reach 0 or 1, so it has no link."""

    def linked(self, standard: np.ndarray, points: np.ndarray, slopes: bool) -> tuple[Any, Any]:
        def linked(standard: Any) -> Any:
            system, theta = self.system, self._theta(standard)
            return with_chances(
                system, system.transform.unconstrain(theta), theta[..., system.chances]
            )

        return with_jacobian(linked, standard) if slopes else (linked(standard), None)

    def linearised(self, z: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        standard = lambda z: self.coordinates.standard(self.system, z)  # noqa: E731
        return with_jacobian(lambda z: self.linked(standard(z), points, False)[0], z)

    def natural(self, linked: np.ndarray) -> np.ndarray:
        system, chances = self.system, np.clip(linked[..., self.system.chances], 0, 1)
        return with_chances(system, system.transform.constrain(linked), chances)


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
        self._programs = {slopes: program_of(linked, slopes, 1, False) for slopes in (False, True)}

    def linked(self, standard: np.ndarray, points: np.ndarray, slopes: bool) -> tuple[Any, Any]:
        results = self._programs[slopes](standard)
        return results[..., 0], results[..., 1:]

    def natural(self, linked: np.ndarray) -> np.ndarray:
        return np.exp(linked) if self._positive else linked


def program_of(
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
