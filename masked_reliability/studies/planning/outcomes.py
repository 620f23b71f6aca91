"""The records that a unit can leave, with their probabilities and the information in them.

A *finding* is what an autopsy or inspection records of one component, and a *pattern* is one
finding for each component. A *spell* is the time between two inspections of the components.
Inspections reveal every state, so the information is a sum over spells, each conditional on the
states at its start. The failure intervals of components that failed in earlier spells then need no
enumerating.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.models.system.components import Components
from masked_reliability.models.system.system import System
from masked_reliability.numerics.lanes import with_jacobian
from masked_reliability.numerics.logspace import at_least, capped_exp, floor, log_range

Factors = tuple[Array, Array, Array]
"""The joint chance of a finding and of the component being working, failed, or failing now.

The last of the three is a density in log time.
"""


def reciprocal(mass: Array) -> Array:
    """Return 1 / mass, or 0 for a probability too small to carry information."""
    real = mass > np.exp(-log_range(mass) / 3).astype(mass.dtype)
    return jnp.where(real, 1 / jnp.where(real, mass, 1), 0)


def outer_sum(weight: Array, slopes: Array) -> Array:
    """Return Σ weight · slope slopeᵀ over the axes of ``weight``."""
    slopes = jnp.where(weight[..., None] != 0, slopes, 0).reshape(weight.size, -1)
    return jnp.matmul(slopes.T * weight.reshape(1, -1), slopes, precision="highest")


@dataclass(frozen=True)
class Spell:
    """The records that a unit can leave between the age ``since`` and the next inspection.

    ``since`` is the last inspection of the components, or 0. ``x`` holds the covariates,
    ``autopsy`` the chance that a state is recorded, and ``inspected`` whether components are
    inspected at all.
    """

    system: System
    theta: Array
    x: Array | None
    autopsy: Array | None
    inspected: bool
    since: Array | float = 0.0

    @property
    def has_states(self) -> bool:
        """Whether the records say which components had failed."""
        return self.inspected or self.autopsy is not None

    @property
    def truth(self) -> Components:
        """The components' distributions at the true theta."""
        return Components.at(self.system, self.theta, self.x)

    def with_slopes(self, function: Callable[[Components], Array]) -> tuple[Array, Array]:
        """Return a function of the components' laws, and its gradient in theta, (..., p)."""
        return with_jacobian(
            lambda at: function(Components.at(self.system, at, self.x)), self.theta
        )

    def failures(self, laws: Components, y: Array, seen_at: Array | None = None) -> Array:
        """Return the density of failure in log time, (patterns, m, len(y)), by pattern and cause.

        A pattern is what is recorded of all the components' states. ``seen_at`` is the log time at
        which the failure is found, if not at once.
        """
        if not self.has_states:
            return jnp.exp(laws.causes(y))[None]
        m, works = self.system.m, self._works(y)
        states, bits = np.arange(2**m), 1 << np.arange(m)[::-1, None]
        critical = works[states & ~bits] - works[states | bits]
        working, failed, failing = self._findings(laws, y, seen_at)
        # Each cause is failing, and every other component either working or failed.
        itself = np.eye(m, dtype=bool)[None, :, :, None]
        up = jnp.where(itself, failing[:, :, None], working[:, :, None])
        return _patterns(critical, up, jnp.where(itself, 0, failed[:, :, None]))

    def running(self, y: Array, weight: Array) -> Array:
        """Return the information, (p, p), from units found still working at the log times y.

        Each time's term is multiplied by its ``weight``, such as the chance of being on test then.
        """

        def masses(laws: Components) -> Array:
            if not self.has_states:
                return jnp.exp(laws.log_survival(y))[None]
            working, failed, _ = self._findings(laws, y, None)
            return _patterns(self._works(y)[None], working[:, :, None], failed[:, :, None])[:, 0]

        mass, slopes = self.with_slopes(masses)
        return outer_sum(weight[None] * reciprocal(mass), slopes)

    def outliving(self, visit: Array, start: Array, end: Array) -> Array:
        """Return the information from components that age on after their system has failed.

        The systems failed between their last inspection, at ``visit``, and ``start``, and have not
        yet been found. The information is in whether each surviving component fails by ``end``.
        """
        m, ages = self.system.m, jnp.stack([visit, start, end])
        cum, slopes = self.with_slopes(lambda laws: _cumulative(laws, ages))
        log_cum = self.truth.law(jnp.log(jnp.where(ages > 0, ages, 1))[:2])[0]
        spared = np.eye(m, dtype=bool)[:, :, None] | (ages[:2] == 0)[None, None]
        failed = jnp.exp(self.truth.tails(jnp.where(spared, floor(cum), log_cum[:, None])).failure)
        chance = (failed[:, 1] - failed[:, 0]) * jnp.exp(-cum[:, 2])
        weight = chance * reciprocal(-jnp.expm1(cum[:, 1] - cum[:, 2]))
        return outer_sum(weight, slopes[:, 2] - slopes[:, 1])

    def _works(self, like: Array) -> Array:
        """Return 1 or 0 for whether the system works in each of the 2^m states of its components.

        A state's index has a bit for each component, which is 1 if it has failed.
        """
        lives = np.array(list(itertools.product([1, 0], repeat=self.system.m)), like.dtype).T
        return self.system.structure.life(jnp.asarray(lives), like, like)

    def _findings(self, laws: Components, y: Array, seen_at: Array | None) -> Factors:
        """Return the chances that a component is working, failed or failing at log times y.

        Each is joint with every finding that can be recorded of it, (findings, m, len(y)).
        """
        since = jnp.asarray(self.since, y.dtype)[None]
        # The states at the start are given, so their chances take no part in the score.
        used, given = _cumulative(laws, since), _cumulative(self.truth, since)
        log_cum, log_slope = laws.law(y)
        added, alive = at_least(capped_exp(log_cum) - used, 0), jnp.exp(-given)
        working, failed = alive * jnp.exp(-added), alive * -jnp.expm1(-added)
        failing, none = working * capped_exp(log_cum + log_slope), jnp.zeros_like(working)
        settled: list[Factors] = []
        if self.inspected:
            later = working
            if seen_at is not None:
                later = alive * jnp.exp(used - capped_exp(laws.law(seen_at[None])[0]))
            settled = [(none, none - jnp.expm1(-given), none), (none + later, none, none)]
            working = none if seen_at is None else working - later
        findings = [(working, failed, failing)]
        if (q := self.autopsy) is not None and not (self.inspected and seen_at is None):
            unknown = (1 - q) * working, (1 - q) * failed, (1 - q) * failing
            findings = [unknown, (q * working, none, none), (none, q * failed, q * failing)]
        working, failed, failing = map(jnp.stack, zip(*settled, *findings, strict=True))
        return working, failed, failing


def _cumulative(laws: Components, ages: Array) -> Array:
    """Return each component's cumulative hazard at ages that may be 0."""
    log_cum = laws.law(jnp.log(jnp.where(ages > 0, ages, 1)))[0]
    return jnp.where(ages[None] > 0, capped_exp(log_cum), 0)


def _patterns(events: Array, up: Array, down: Array) -> Array:
    """Return the joint chance of each pattern and event, (patterns, events, times).

    A pattern is one recorded finding for each component. ``events``, (events, 2^m), holds 1 for the
    components' states that make up each event. ``up`` and ``down``, (findings, m, events, times),
    are each component's joint chances of a finding and of being working, or failed.
    """
    chances = events[None, :, :, None]
    for k in range(up.shape[1]):
        first, second = jnp.split(chances[:, None], 2, 3)
        chances = first * up[None, :, k, :, None] + second * down[None, :, k, :, None]
        chances = chances.reshape(-1, *chances.shape[2:])
    return chances[:, :, 0]
