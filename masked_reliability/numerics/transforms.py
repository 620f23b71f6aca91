"""Elementwise maps between parameters and the real line."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.laws.family import Parameter


class Transform(NamedTuple):
    """A logarithm for a parameter with one finite end, and a logit for one with two."""

    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, parameters: Sequence[Parameter], *, reach_closed: bool = False) -> "Transform":
        """Build it; ``reach_closed`` leaves alone a parameter that may sit on its bound."""
        lower = [-np.inf if reach_closed and p.closed else p.lower for p in parameters]
        return cls(np.array(lower), np.array([p.upper for p in parameters]))

    @property
    def linear(self) -> np.ndarray:
        """Which parameters it leaves alone."""
        return np.isinf(self.lower) & np.isinf(self.upper)

    def _parts(self, like: Array) -> tuple[Array, ...]:
        below, above = np.isfinite(self.lower), np.isfinite(self.upper)
        anchor = np.where(below, self.lower, np.where(above, self.upper, 0))
        width = np.where(below & above, self.upper - anchor, np.where(above, -1, 1))
        real = (jnp.asarray(a, like.dtype) for a in (anchor, width))
        parts = (*real, jnp.asarray(below ^ above), jnp.asarray(below & above))
        return tuple(jnp.broadcast_to(part, like.shape) for part in parts)

    def constrain(self, z: Array) -> Array:
        """Map points of shape (..., p) into the domain."""
        anchor, width, one_end, two_ends = self._parts(z)
        unit = jnp.where(one_end, jnp.exp(jnp.where(one_end, z, 0)), z)
        if (np.isfinite(self.lower) & np.isfinite(self.upper)).any():
            unit = jnp.where(two_ends, jax.nn.sigmoid(z), unit)
        return anchor + width * unit

    def unconstrain(self, theta: Array) -> Array:
        """Invert `constrain`."""
        anchor, width, one_end, two_ends = self._parts(theta)
        unit = (theta - anchor) / width
        bounded = one_end | two_ends
        z = jnp.log(jnp.where(bounded, unit, 1)) - jnp.log1p(-jnp.where(two_ends, unit, 0))
        return jnp.where(bounded, z, unit)
