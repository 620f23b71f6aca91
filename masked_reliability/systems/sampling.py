"""Random system lives, their causes, and the records that observing them leaves."""

from abc import ABC, abstractmethod
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.data.records import Data
from masked_reliability.data.rows import INTERVAL, LEFT, RIGHT
from masked_reliability.data.validation import numbered
from masked_reliability.numerics.inversion import Interpolant, invert
from masked_reliability.runtime.compiler import Program
from masked_reliability.runtime.elementary import log
from masked_reliability.runtime.streamline import streamlined
from masked_reliability.runtime.sums import sum_first
from masked_reliability.systems.components import Components
from masked_reliability.systems.lifetime import log_time
from masked_reliability.systems.system import System

_LEVELS = -28.5, 3.4  # The log H that uniforms of 40 bits can ask for.


class Seen(NamedTuple):
    """Observed rows. Censored rows with the same ``group`` are alike; exact ones have -1."""

    t: Array
    omega: Array
    t_upper: Array
    group: Array


class Scheme(ABC):
    """A way of observing units. The functions of ``mr.observe`` build them."""

    @abstractmethod
    def _observe(self, t: Array, pick: Array) -> Seen:
        """Observe true times, given a uniform draw for each."""

    @property
    @abstractmethod
    def _kinds(self) -> frozenset[int]:
        """The row types that it can give."""

    @property
    @abstractmethod
    def _groups(self) -> int | None:
        """The number of distinct censored rows that it can give, if that is known."""


def tabulated_inverse(system: System, theta: np.ndarray, x: Any, entry: Any) -> Interpolant | None:
    """Tabulate inverses that need iteration, for drawing many samples at one theta."""
    if entry is not None or all(family.inverse for family in system.groups):
        return None
    shifts = np.zeros(1)
    if system.covariates and system.effect == "ph":
        shifts = theta[system.layout.index[system.depth :]].T @ x
    ends = _LEVELS[0] - shifts.max(), _LEVELS[1] - shifts.min()
    laws = _own_laws(system)
    return Interpolant.of_inverse(lambda y: np.asarray(laws(theta, y)), system.m, *ends)


@lru_cache(256)
def _own_laws(system: System) -> Program:
    """Compile each component's law at its own row of log times."""

    def laws(theta: Array, y: Array) -> Array:
        law = streamlined(lambda: Components.at(system, theta).own_laws(y))
        return jnp.stack(jnp.broadcast_arrays(*law))

    return Program(laws)


def draw_lives(
    components: Components,
    draws: Array,
    pick: Array,
    entry: Array | None = None,
    inverse: Interpolant | None = None,
) -> tuple[Array, Array]:
    """Return log lives, (n,), and a true mark on each one's cause, (m, n).

    ``draws`` are uniforms of shape (m, n), and ``pick`` of shape (n,). With ``entry``, each unit
    is known to have reached that age.
    """
    log_cum, places = log(-log(draws)), jnp.arange(len(draws))[:, None]
    if entry is None:
        life, hazard = components.effects(log_cum)
        lives = components.inverse(log_cum) if inverse is None else inverse(log_cum - hazard) + life
        fixed, frozen = jax.lax.stop_gradient((lives, components))
        y = components.system.structure.life(fixed, frozen.log_weights, pick)
        # Not by equality, which the derivatives of min and max also rest on: XLA may compute the
        # lives twice, and round them differently.
        gaps = jnp.where(fixed == y[None], 0, jnp.abs(fixed - y[None]))
        nearest, least = jnp.zeros(len(y), int), gaps[0]
        for j, gap in enumerate(gaps[1:], 1):
            nearest, least = jnp.where(gap < least, j, nearest), jnp.minimum(gap, least)
        cause = nearest[None] == places
        return sum_first(jnp.where(cause, lives, 0)), cause
    # Survival so far ties the components together, so the system's own law is inverted.
    used = jnp.where(entry > 0, components.system_law(log_time(entry))[0], -jnp.inf)
    y = invert(components.system_law, jnp.logaddexp(used, log_cum[0]))
    chances = jnp.cumsum(jax.nn.softmax(components.cause_hazards(y)[1], axis=0), 0)
    return y, (pick[None] > chances[:-1]).sum(0)[None] == places


def recorded(
    system: System,
    scheme: Scheme,
    seen: Seen,
    sets: Array | None,
    x: Array | None,
    entry: Array | None,
    merge_running: bool = False,
) -> Data:
    """Return the records of observed units, whose candidate sets would be ``sets``, (m, n).

    Groups are marked where there are windows, and with ``merge_running`` where there are none.
    """
    groups, n = scheme._groups or 0, len(seen.t)
    wanted = LEFT in scheme._kinds or (merge_running and RIGHT in scheme._kinds)
    if x is not None or entry is not None or 2 * groups > n or not wanted:
        groups = 0
    return Data(
        t=seen.t,
        omega=seen.omega.astype(np.int8),
        t_upper=seen.t_upper if INTERVAL in scheme._kinds else None,
        candidates=None if sets is None else (sets & (seen.omega != RIGHT)[None]).T,
        count=jnp.ones_like(seen.t),
        entry=entry,
        covariates={} if x is None else dict(zip(system.covariates, x, strict=True)),
        components=() if sets is None else numbered(system.m),
        _kinds=scheme._kinds,
        _group=seen.group.astype(np.int32) if groups else None,
        _groups=groups,
    )
