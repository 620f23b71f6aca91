"""Random lives of systems and their causes, and the interface of an observation scheme."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import nullcontext
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.arrays import AnyArray
from masked_reliability.data.rows import EXACT, RIGHT
from masked_reliability.data.validation import is_traced
from masked_reliability.models.system.components import Components
from masked_reliability.models.system.lifetime import log_time
from masked_reliability.models.system.system import System
from masked_reliability.numerics.inversion import Interpolant, invert
from masked_reliability.numerics.logspace import (
    capped_exp,
    epsilon,
    floor,
    log_cumulative,
    log_failure,
)
from masked_reliability.runtime.compiler import Program, on_host
from masked_reliability.runtime.elementary import log
from masked_reliability.runtime.sums import stored, sum_first

_LEVELS = -28.5, 3.4  # The range of log H = log(-log U) over uniforms U of 40 bits.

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


class Lives(NamedTuple):
    """The log lifetimes of n simulated systems of m components, and the cause of each failure."""

    y: Array  # (n,) of the systems
    cause: Array  # (m, n) true for the component whose failure ends each system
    each: Array  # (m, n) of the components; empty if `draw_lives` did not need them


class Scheme(ABC):
    """A way of observing units, such as a kind of censoring. ``mr.observe`` builds them."""

    independent = True  # Whether each unit is observed without regard to the others.

    @abstractmethod
    def observe(self, t: Array, pick: Array) -> Seen:
        """Return what is recorded of units whose true lifetimes are ``t``, (n,).

        ``pick``, (n,), holds a uniform draw for each unit, for the scheme's own random choices.
        """

    @property
    @abstractmethod
    def ends(self) -> tuple[Number, ...]:
        """The ages at which the scheme stops observing, whatever has failed; maybe infinite."""

    @property
    def endless(self) -> bool:
        """Whether the scheme may wait for ever for a unit to fail."""
        return np.inf in self.ends

    @property
    def row_types(self) -> frozenset[int]:
        """The kinds of observation that the scheme can give: `EXACT`, `RIGHT` and so on."""
        return frozenset({EXACT, RIGHT})

    @property
    def groups(self) -> int | None:
        """The number of distinct censored rows that the scheme can give, if that is known."""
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


def may_never_fail(system: System, theta: AnyArray) -> bool | AnyArray:
    """Say whether a system can live for ever, because some components have a cured fraction."""
    if not any(family.base for family in system.families):
        return False
    immortal = [
        family.base is not None and theta[system.layout.index[len(family.params) - 1, j]] < 1
        for j, family in enumerate(system.families)
    ]
    with nullcontext() if is_traced(theta) else on_host():
        lives = jnp.asarray(immortal, float)[:, None]
        life = lives.max() if system.is_mixture else system.structure.life(lives, lives, lives)[0]
        return life > 0 if is_traced(life) else bool(life)


def refuse_endless(system: System, theta: AnyArray, scheme: Scheme) -> None:
    """Raise ValueError if the test has no time limit and some of the model's units never fail."""
    if scheme.endless and may_never_fail(system, theta):
        raise ValueError(
            f"Some units of this model never fail, so a test by {scheme!r} may never end. Stop it "
            "at a finite tau, as in right_censor(tau) or first_failures(r, tau=tau)."
        )


def tabulated_inverse(system: System, theta: np.ndarray, x: AnyArray | None) -> Interpolant | None:
    """Return an interpolant of each component's log life against its log cumulative hazard.

    It spares the sampler a root search for every draw. It is None if every family has a closed-form
    inverse, or if interpolation would not be accurate to rounding.
    """
    if all(family.inverse for family in system.groups):
        return None
    shifts = np.zeros(1)
    if x is not None and system.effect == "ph":
        shifts = theta[system.layout.index[system.depth :]].T @ x
    ends = _LEVELS[0] - shifts.max(), _LEVELS[1] - shifts.min()
    return _tabulated(system, tuple(np.asarray(theta).tolist()), *map(float, ends))


@lru_cache(32)  # The cells of a sweep mostly share their theta.
def _tabulated(
    system: System, theta: tuple[float, ...], low: float, high: float
) -> Interpolant | None:
    laws, point = _own_laws(system), np.array(theta)
    return Interpolant.of_inverse(lambda y: np.asarray(laws(point, y)), system.m, low, high)


@lru_cache(256)
def _own_laws(system: System) -> Program:
    """Compile (theta, y) -> log H and log(d log H / dy) of each component, shape (2, m, k).

    H is the cumulative hazard, and row j of y, (m, k), holds the log times for component j.
    """

    def laws(theta: Array, y: Array) -> Array:
        law = Components.at(system, theta).own_laws(y)
        return jnp.stack(jnp.broadcast_arrays(*law))

    return Program(laws)


def draw_lives(
    components: Components,
    draws: Array,
    pick: Array,
    entry: Array | None = None,
    inverse: Interpolant | None = None,
    each: bool = False,
) -> Lives:
    """Draw lives by inversion, H(T) = −log U, from the uniforms ``draws``, (m, n).

    ``pick``, (n,), holds further uniforms, which choose a mixture's component or a cause. With
    ``entry``, each unit is known to have reached that age, and the components' own lives are drawn
    only if ``each`` asks for them.
    """
    log_cum, places = log(stored(-log(draws))), jnp.arange(len(draws))[:, None]
    if entry is None or each:
        log_cum = log_cum if entry is None else _given(components, draws, entry)
        life, hazard = components.effects(log_cum)
        lives = components.inverse(log_cum) if inverse is None else inverse(log_cum - hazard) + life
        lives = stored(lives)
        fixed, frozen = jax.lax.stop_gradient((lives, components))
        y = components.system.structure.life(fixed, frozen.log_weights, pick)
        # The cause is the component whose life is nearest the system's. A test of equality could
        # fail, because XLA may compute the lives twice and round them differently.
        gaps = jnp.where(fixed == y[None], 0, jnp.abs(fixed - y[None]))
        nearest, least = jnp.zeros(len(y), int), gaps[0]
        for j, gap in enumerate(gaps[1:], 1):
            nearest, least = jnp.where(gap < least, j, nearest), jnp.minimum(gap, least)
        cause = stored(nearest[None] == places)
        return Lives(stored(sum_first(jnp.where(cause, lives, 0))), cause, lives)
    # Survival so far ties the components together, so the system's own law is inverted.
    used = jnp.where(entry > 0, components.system_law(log_time(entry))[0], -jnp.inf)
    y = invert(components.system_law, jnp.logaddexp(used, log_cum[0]))
    return Lives(y, _cause_at(components, y, pick), draws[:0])


def _cause_at(components: Components, y: Array, pick: Array) -> Array:
    """Draw the cause of failures at the log times y, in proportion to the cause-specific hazards.

    ``pick`` holds uniforms, (n,). The result, (m, n), is true at each unit's cause.
    """
    chances = jnp.cumsum(jax.nn.softmax(components.cause_hazards(y)[1], axis=0), 0)
    return (pick[None] > chances[:-1]).sum(0)[None] == jnp.arange(len(chances))[:, None]


def truncated(
    lives: Lives,
    components: Components,
    draws: Array,
    pick: Array,
    entry: Array | None,
    by: Array,
    each: bool,
) -> Lives:
    """Redraw the ``lives`` of right-truncated units, which fail ``by`` a finite age, (n,).

    The system's life is drawn by inverting its distribution within (entry, by], so nothing is
    rejected, however rare failure is. The cause is drawn next, and then the other components given
    both. The other arguments are those of `draw_lives`.
    """
    bounded = by < np.inf
    top = jnp.log(jnp.where(bounded, by, 1))
    at_top, used = components.system_law(top)[0], jnp.full_like(top, floor(top))
    if entry is not None:
        used = jnp.where(bounded & (entry > 0), components.system_law(log_time(entry))[0], used)
    rise = at_top + jnp.log(-jnp.expm1(used - at_top))  # log(H(by) - H(entry))
    log_failed = jnp.log1p(-draws[0]) + log_failure(rise)
    log_left = jnp.log(draws[0] + (1 - draws[0]) * jnp.exp(-capped_exp(rise)))
    y = invert(components.system_law, jnp.logaddexp(used, log_cumulative(log_left, log_failed)))
    # Rounding must not carry a failure past its age of truncation.
    y = jnp.minimum(y, top - 4 * epsilon(top) * (1 + jnp.abs(top)))
    y = jnp.where(at_top > floor(top) / 2, y, np.nan)
    cause, own = _cause_at(components, y, pick), lives.each
    if each:  # The first uniform drew the system's life, so the cause's unused one replaces it.
        draws = draws.at[0].set(sum_first(jnp.where(cause, draws, 0)))
        others = components.inverse(_given(components, draws, jnp.exp(y), cause))
        own = jnp.where(bounded[None], jnp.where(cause, y[None], others), own)
    return Lives(jnp.where(bounded, y, lives.y), jnp.where(bounded[None], cause, lives.cause), own)


def _given(components: Components, draws: Array, age: Array, cause: Array | None = None) -> Array:
    """Draw the log cumulative hazard at which each component fails, given its system's state.

    The systems are working at ``age``, (n,). If ``cause`` is given, they instead fail at that age
    through the component that it marks, whose own result then means nothing. Whether each component
    has failed by that age is drawn in turn, given those before it, and then its life. The uniforms
    ``draws``, ``cause`` and the result are all (m, n).
    """

    def log_chance(log_cum: Array) -> Array:
        tails = components.tails(log_cum)
        return tails.survival if cause is None else sum_first(jnp.where(cause, tails.critical, 0))

    at_age = jnp.where(age[None] > 0, components.law(log_time(age))[0], floor(age))
    known, levels = at_age, []
    for j, (log_cum, u) in enumerate(zip(at_age, draws, strict=True)):
        failed, working = (known.at[j].set(value) for value in (-floor(age), floor(age)))
        log_down = log_failure(log_cum) + log_chance(failed)
        log_odds = log_down - (log_chance(working) - jnp.exp(log_cum))
        # The uniform picks failed or working, and is then rescaled to draw the life given that.
        up = jnp.log(u) - jax.nn.log_sigmoid(-log_odds)
        down = up >= 0
        early = jnp.where(down, jnp.log1p(-u) - jax.nn.log_sigmoid(log_odds), -1)
        early = jnp.minimum(early, 0) + log_failure(log_cum)
        late = jnp.logaddexp(log_cum, jnp.log(jnp.where(down, 1, -up)))
        levels.append(jnp.where(down, log_cumulative(jnp.log1p(-jnp.exp(early)), early), late))
        known = jnp.where(down[None], failed, working)
    return jnp.stack(levels)
