"""Quantities of a system's life and of its components' lives.

Each is computed for the standard data of `Coordinates`, whose parameters are of order 1 even where
those in natural units would overflow. One compiled program for each kind of quantity serves any
number of times, every component, and every method.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.fitting.coordinates import Coordinates
from masked_reliability.inference.quantities import Quantity, program_of
from masked_reliability.models.system import lifetime, remaining
from masked_reliability.models.system.components import Components
from masked_reliability.models.system.system import System
from masked_reliability.numerics.logspace import floor, log_sum, to_minus_infinity
from masked_reliability.runtime.batches import Batched

_MANY = 2000  # Evaluations that repay the compiler's optimiser.

Linked = Callable[[Components, Array, Array], Array]
"""From the laws, a time or a fraction, and an age reached, to linked outputs."""


class Kind(NamedTuple):
    """A kind of life quantity."""

    of_system: Linked
    of_components: Linked | None
    natural: Callable[[np.ndarray], np.ndarray]
    takes: str | None  # "t" or "p"
    power: int = 0  # of the unit of time, which adds to a logarithmic link
    adaptive: bool = False  # whether it is an integral, whose nodes already fill the vector lanes


def _minus_log_cum(log_cum: Array) -> Array:
    """-log H rises with S, and keeps both of its tails."""
    return jnp.where(log_cum < floor(log_cum) / 2, jnp.inf, -log_cum)


def _log_odds(shares: Array) -> Array:
    others = jnp.where(jnp.eye(len(shares), dtype=bool), 0, shares[None]).sum(1)
    return jnp.log(shares) - jnp.log(others)


def _log_odds_of_logs(logs: Array) -> Array:
    others = log_sum(jnp.where(jnp.eye(len(logs), dtype=bool), floor(logs), logs[:, None]))
    return to_minus_infinity(logs) - to_minus_infinity(others)


def _importance(laws: Components, t: Array, _: Array) -> Array:
    """The link is that of survival, which is what Birnbaum's importance is in a series."""
    logs = lifetime.log_importance(laws, t).T
    # Criticality is 1 in a parallel system, but is found as a difference of logarithms.
    certain = logs > -1e-12
    return jnp.where(certain, jnp.inf, -jnp.log(-to_minus_infinity(jnp.where(certain, -1, logs))))


def _from_log_odds(value: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-value))


def _to_survival(value: np.ndarray) -> np.ndarray:
    return np.exp(-np.exp(-value))


KINDS = {
    "survival": Kind(
        lambda laws, t, _: _minus_log_cum(lifetime.log_cumulative_hazard(laws, t)),
        lambda laws, t, _: _minus_log_cum(lifetime.component_log_cumulative_hazard(laws, t)),
        _to_survival,
        "t",
    ),
    "survival given": Kind(
        lambda *point: _minus_log_cum(remaining.log_cumulative_hazard(*point)),
        lambda *point: _minus_log_cum(remaining.component_log_cumulative_hazard(*point)),
        _to_survival,
        "t",
    ),
    "quantile": Kind(
        lambda laws, p, _: jnp.log(lifetime.quantile(laws, p)),
        lambda laws, p, _: jnp.log(lifetime.component_quantile(laws, p)),
        np.exp,
        "p",
        1,
    ),
    "quantile given": Kind(
        lambda laws, p, age: jnp.log(remaining.quantile(laws, p, age) - age),
        lambda laws, p, age: jnp.log(remaining.component_quantile(laws, p, age) - age),
        np.exp,
        "p",
        1,
    ),
    "hazard": Kind(
        lambda laws, t, _: jnp.log(lifetime.hazard(laws, t)),
        lambda laws, t, _: jnp.log(lifetime.component_hazard(laws, t)),
        np.exp,
        "t",
        -1,
    ),
    "mean": Kind(
        lambda laws, *_: jnp.log(lifetime.mean(laws)),
        lambda laws, *_: jnp.log(lifetime.component_mean(laws)),
        np.exp,
        None,
        1,
        adaptive=True,
    ),
    "mean given": Kind(
        lambda laws, _, age: remaining.log_mean_wait(laws, age),
        lambda laws, _, age: remaining.component_log_mean_wait(laws, age),
        np.exp,
        None,
        1,
        adaptive=True,
    ),
    "share": Kind(
        lambda laws, *_: _log_odds(lifetime.cause_probability(laws)),
        None,
        _from_log_odds,
        None,
        adaptive=True,
    ),
    "share at": Kind(
        lambda laws, t, _: _log_odds(lifetime.cause_probability_at(laws, t)),
        None,
        _from_log_odds,
        "t",
    ),
    "importance": Kind(_importance, None, _to_survival, "t"),
    # The link is log H, so that the system's limits are those of its survival.
    "incidence": Kind(
        lambda *point: to_minus_infinity(remaining.log_cumulative_hazard(*point)),
        lambda *point: _log_cum_of_odds(_log_odds_of_logs(remaining.log_fates(*point))[:-1]),
        lambda value: -np.expm1(-np.exp(value)),
        "t",
        adaptive=True,
    ),
    "fates": Kind(remaining.log_fates, None, np.exp, "t", adaptive=True),
    "fates if smooth": Kind(remaining.log_fates_if_smooth, None, np.exp, "t"),
}


def _log_cum_of_odds(log_odds: Array) -> Array:
    """Return log(-log(1 - p)) from log(p / (1 - p))."""
    plain = (log_odds < -36) | jnp.isposinf(log_odds)
    return jnp.where(plain, log_odds, jnp.log(jnp.logaddexp(0, jnp.where(plain, 0, log_odds))))


class Life(Quantity):
    """A quantity at points ``at``, for units of the ages ``given`` with covariates ``x``, (q, k).

    A life is linked by the log of what remains of it, so that no limit lies before the given age.
    """

    def __init__(
        self,
        system: System,
        coordinates: Coordinates,
        kind: str,
        component: int | None,
        at: np.ndarray,
        given: np.ndarray,
        x: np.ndarray,
    ) -> None:
        super().__init__(system, coordinates)
        self._kind, self._component, self.count = kind, component if system.m > 1 else None, len(at)
        self._origin, unit = given if KINDS[kind].power == 1 else 0, np.exp(coordinates.log_unit)
        at = at / unit if KINDS[kind].takes == "t" else at
        self._points = np.column_stack([at, given / unit, x.T - coordinates.centre])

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
        return self._origin + KINDS[self._kind].natural(linked)


@lru_cache(1024)
def _life_program(
    system: System, kind: str, of_components: bool, slopes: bool, many: bool
) -> Batched:
    function: Any = KINDS[kind][of_components]

    def linked(table: Array, point: Array) -> Array:
        laws = Components.of(system, list(table.reshape(-1, system.m)), point[2:], in_bulk=False)
        return function(laws, point[0], point[1]).ravel()

    width = 64 if many and not KINDS[kind].adaptive else 1
    return program_of(linked, slopes, width, many, len(system.to_table[1]))
