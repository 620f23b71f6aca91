"""Random lifetimes of systems and of their components, drawn by inversion: H(T) = −log U.

H is a cumulative hazard, and U a uniform draw. There are n units, each a system of m components.
"""

from contextlib import nullcontext
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.arrays import AnyArray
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
from masked_reliability.numerics.random import replication_key, uniforms
from masked_reliability.runtime import meshes
from masked_reliability.runtime.compiler import Program, on_host
from masked_reliability.runtime.elementary import log
from masked_reliability.runtime.sums import stored, sum_first

_LEVELS = -28.5, 3.4  # The range of log H = log(-log U) over uniforms U of 40 bits.
_MOST_ATTEMPTS = 50_000  # A unit that is still rejected after so many draws gets NaN.


class Sample(NamedTuple):
    """The uniform draws for n simulated units, and their ages of left and right truncation."""

    numbers: Array  # (n,) their consecutive positions in the sample
    draws: Array  # (m, n) a uniform for each component's life
    pick: Array  # (n,) a uniform that chooses a mixture's component, or the cause of failure
    after: Array | None  # (n,) the age at entry
    by: Array | None  # (n,) the age of right truncation, which may be infinite


class Lives(NamedTuple):
    """The log lifetimes of n simulated systems, and the cause of each failure."""

    y: Array  # (n,) of the systems
    cause: Array  # (m, n) true for the component whose failure ends each system
    each: Array  # (m, n) of the components, if `draw_lives` was asked for them


def draw_lives(
    components: Components, key: Array, units: Sample, each: bool, inverse: Interpolant | None
) -> Lives:
    """Draw the lives of the units, and of their components too if ``each``.

    ``key`` supplies a copula's further uniforms, and ``inverse`` is from `tabulated_inverse`.
    A truncated unit's life comes from inverting the system's own distribution, so nothing is
    rejected, however rare failure is. Its cause is drawn next, and then its other components.
    """
    if components.system.copula:
        if each and not (units.after is None and units.by is None):
            draws = _coupled_within(components, key, units)
            units = units._replace(draws=draws, after=None, by=None)
        else:
            units = units._replace(draws=_coupled(components, _independent(key, units)))
    if units.after is not None and not each:
        return _of_systems(components, units)
    lives = _of_components(components, units, inverse)
    if units.by is None:
        return lives
    y, cause, own = _of_systems(components, units)
    if each:  # The first uniform drew the system's life, so the cause's unused one replaces it.
        draws = units.draws.at[0].set(sum_first(jnp.where(cause, units.draws, 0)))
        others = components.inverse(_given(components, draws, jnp.exp(y), cause))
        own = jnp.where(cause, y[None], others)
    bounded = units.by < np.inf
    return Lives(
        jnp.where(bounded, y, lives.y),
        jnp.where(bounded[None], cause, lives.cause),
        jnp.where(bounded[None], own, lives.each) if each else own,
    )


def _of_components(components: Components, units: Sample, inverse: Interpolant | None) -> Lives:
    """Draw each component's life given survival to entry, and so the system's life and cause."""
    if units.after is None:
        log_cum = log(stored(-log(units.draws)))
    else:
        log_cum = _given(components, units.draws, units.after)
    life, hazard = components.effects(log_cum)
    lives = components.inverse(log_cum) if inverse is None else inverse(log_cum - hazard) + life
    lives = stored(lives)
    fixed, frozen = jax.lax.stop_gradient((lives, components))
    y = components.system.structure.life(fixed, frozen.log_weights, units.pick)
    # The cause is the component whose life is nearest the system's. A test of equality could
    # fail, because XLA may compute the lives twice and round them differently.
    gaps = jnp.where(fixed == y[None], 0, jnp.abs(fixed - y[None]))
    nearest, least = jnp.zeros(len(y), int), gaps[0]
    for j, gap in enumerate(gaps[1:], 1):
        nearest, least = jnp.where(gap < least, j, nearest), jnp.minimum(gap, least)
    cause = stored(nearest[None] == jnp.arange(len(lives))[:, None])
    return Lives(stored(sum_first(jnp.where(cause, lives, 0))), cause, lives)


def _of_systems(components: Components, units: Sample) -> Lives:
    """Draw each system's life directly, within its truncation ages, and then its cause."""
    u, after, by = units.draws[0], units.after, units.by
    # ``used`` is log H(after), and ``rise`` is log(H(T) - H(after)) for the life T.
    rise, used = log(stored(-log(u))), jnp.full_like(u, floor(u))
    if after is not None:
        used = jnp.where(after > 0, components.system_law(log_time(after))[0], used)
    if by is not None:
        bounded = by < np.inf
        top = jnp.log(jnp.where(bounded, by, 1))
        at_top = components.system_law(top)[0]
        whole = at_top + jnp.log(-jnp.expm1(jnp.where(bounded, used, floor(u)) - at_top))
        log_failed = jnp.log1p(-u) + log_failure(whole)
        log_left = jnp.log(u + (1 - u) * jnp.exp(-capped_exp(whole)))
        rise = jnp.where(bounded, log_cumulative(log_left, log_failed), rise)
    y = invert(components.system_law, jnp.logaddexp(used, rise))
    if by is not None:  # Rounding must not carry a failure past its age of truncation.
        inside = jnp.minimum(y, top - 4 * epsilon(top) * (1 + jnp.abs(top)))
        y = jnp.where(bounded, jnp.where(at_top > floor(top) / 2, inside, np.nan), y)
    chances = jnp.cumsum(jax.nn.softmax(components.cause_hazards(y)[1], axis=0), 0)
    cause = (units.pick[None] > chances[:-1]).sum(0)
    return Lives(y, cause[None] == jnp.arange(len(chances))[:, None], units.draws[:0])


def _given(components: Components, draws: Array, age: Array, cause: Array | None = None) -> Array:
    """Draw each component's log H at its failure, given that the system works at ``age``, (n,).

    If ``cause`` is given, the system instead fails at that age through the component marked there,
    whose own result is meaningless. Each component in turn draws whether it has failed by that age,
    given those before it, and then its life. ``draws``, ``cause`` and the result are (m, n).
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


def _independent(key: Array, units: Sample) -> Array:
    """Draw independent uniforms, (m + 2, n): one a component, and two for the copula's frailty."""
    (m, n), dtype, first = units.draws.shape, units.draws.dtype, units.numbers[0]
    streams = range(m), range(2**31, 2**31 + 2)
    return jnp.concatenate([uniforms(key, own, n, dtype, first)[0] for own in streams])


def _coupled(components: Components, draws: Array) -> Array:
    """Turn independent uniforms, (m + 2, n), into the S_j(T_j), (m, n), that follow the copula.

    At ``kendall`` = 0 these are the draws of the independent model with the same key.
    """
    assert components.dependence is not None
    log_cum = components.dependence.draw(log(-log(draws[:-2])), draws[-2:])
    return jnp.minimum(jnp.exp(-jnp.exp(log_cum)), 1 - jnp.finfo(draws.dtype).epsneg)


def _coupled_within(components: Components, key: Array, units: Sample) -> Array:
    """Draw each S_j(T_j) from the copula, rejecting systems that fail outside their truncation."""
    frozen, words = components.frozen(), jax.random.key_data(key)
    low, high = jax.lax.stop_gradient((units.after, units.by))

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, waiting, kept = state
        draws = _independent(replication_key(words, number), units)
        lives = frozen.inverse(log(-log(_coupled(frozen, draws))))
        t = jnp.exp(components.system.structure.life(lives, None, draws[0]))
        inside = (True if low is None else t > low) & (True if high is None else t <= high)
        return number + 1, waiting & ~inside, jnp.where((waiting & inside)[None], draws, kept)

    m, n = units.draws.shape
    none = jnp.full((m + 2, n), jnp.nan, units.draws.dtype)
    start = jnp.zeros((), jnp.uint32), jnp.ones(n, bool), none
    end = meshes.while_loop(lambda s: s[1].any() & (s[0] < _MOST_ATTEMPTS), attempt, start)
    return _coupled(components, end[2])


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
    """Compile a map from theta and log times y, (m, k), to baseline log H and log(d log H/dy)."""

    def laws(theta: Array, y: Array) -> Array:
        return jnp.stack(jnp.broadcast_arrays(*Components.at(system, theta).own_laws(y)))

    return Program(laws)
