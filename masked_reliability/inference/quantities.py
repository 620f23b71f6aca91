"""Functions of theta to put limits on, each on a scale where it ranges over the whole line."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.estimation.coordinates import transform_of
from masked_reliability.numerics.logspace import floor
from masked_reliability.numerics.transforms import Transform
from masked_reliability.systems import lifetime
from masked_reliability.systems.system import System

Where = tuple[Any, Any]
"""Times or probabilities, (k,), and covariates, (q, k)."""


@dataclass(frozen=True)
class Quantity:
    """A vector-valued function of theta. ``kind`` is one of `_LINKS`, or ``"parameters"``."""

    system: System
    kind: str
    component: int | None = None
    function: Callable[[Array], Any] | None = None

    def linked(self, theta: Array, where: Where | None) -> Array:
        """Return the values on the unbounded scale."""
        if self.kind == "parameters":
            return transform_of(self.system).unconstrain(theta)
        if self.function is not None or where is None:
            values = jnp.asarray(self.function(theta), theta.dtype).ravel()  # type: ignore[misc]
            return jnp.log(values) if self.kind == "positive" else values
        at, x = where
        if self.kind in ("mean", "share"):
            return jax.vmap(lambda column: self._over_all_time(theta, column), -1)(x).ravel()
        components, j = self.system.at(theta, x), self.component
        if self.kind == "survival":  # -log H rises with S, and keeps both of its tails.
            y = lifetime.log_time(at)
            log_cum = components.cause_hazards(y)[0] if j is None else components.law(y)[0][j]
            certain = (at <= 0) | (log_cum < floor(y) / 2)
            return jnp.where(certain, jnp.inf, jnp.where(jnp.isposinf(at), -jnp.inf, -log_cum))
        if self.kind == "share at":
            return _log_odds(lifetime.cause_probability_at(components, at)).T.ravel()
        of_system, of_each = {
            "quantile": (lifetime.quantile, lifetime.component_quantile),
            "hazard": (lifetime.hazard, lifetime.component_hazard),
        }[self.kind]
        return jnp.log(of_system(components, at) if j is None else of_each(components, at)[j])

    def _over_all_time(self, theta: Array, x: Array) -> Array:
        components, j = self.system.at(theta, x), self.component
        if self.kind == "share":
            return _log_odds(lifetime.cause_probability(components))
        return jnp.log(
            lifetime.mean(components) if j is None else lifetime.component_mean(components)[j]
        )

    def natural(self, linked: np.ndarray) -> np.ndarray:
        """Undo the link, which is increasing, for an array of shape (..., k)."""
        with np.errstate(over="ignore"):
            if self.kind == "parameters":
                return _in_domain(transform_of(self.system), linked)
            return _LINKS[self.kind](linked)


def _from_log_odds(value: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-value))


_LINKS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "survival": lambda value: np.exp(-np.exp(-value)),
    "quantile": np.exp,
    "hazard": np.exp,
    "mean": np.exp,
    "share": _from_log_odds,
    "share at": _from_log_odds,
    "positive": np.exp,
    "real": np.asarray,
}


def _log_odds(shares: Array) -> Array:
    others = jnp.tensordot(1 - jnp.eye(len(shares), dtype=shares.dtype), shares, 1)
    return jnp.log(shares) - jnp.log(others)


def _in_domain(transform: Transform, linked: np.ndarray) -> np.ndarray:
    with jax.enable_x64(True):
        return np.asarray(_constrain(tuple(map(tuple, transform)), linked))


@jax.jit(static_argnums=0)
def _constrain(ends: tuple[tuple[float, ...], ...], linked: Array) -> Array:
    return Transform(*map(np.array, ends)).constrain(linked)
