"""Starting values: an approximate Weibull fit for each component, matched by its own family."""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.arrays import AnyArray
from masked_reliability.fitting.coordinates import Constraints
from masked_reliability.fitting.splines import valid_start
from masked_reliability.fitting.summary import Summary
from masked_reliability.models.system.parameters import Guess
from masked_reliability.models.system.structures import Structure
from masked_reliability.models.system.system import System
from masked_reliability.numerics.lanes import constant, namespace
from masked_reliability.numerics.logspace import log_cumulative
from masked_reliability.runtime.compiler import Program, on_host

_NEARNESS = np.array([0.8, 0.97, 0.3, 0.999])  # A starting location, over the first failure's time.


class Probe(NamedTuple):
    """A start that gives one component a much steeper or shallower law, to find another maximum."""

    moved: AnyArray  # (..., m) true for that component
    steepness: AnyArray  # (...) the factor by which its starting Weibull shape is multiplied
    place: AnyArray  # (...) a steep law's log time, from the first failure at 0 to the last at 1


@cache
def _offsets(count: int, m: int) -> np.ndarray:
    """Return the pseudo-random offsets in (-1, 1), (count, 3, m), that scatter the starts.

    The first start's are zero, and the others come in opposite pairs.
    """
    draws = np.random.default_rng(0).uniform(-1, 1, (count, 3, m))
    pairs = np.stack([draws, -draws], 1).reshape(-1, 3, m)
    return np.concatenate([np.zeros((1, 3, m)), pairs])[:count]


def starting_value(
    system: System,
    summary: Summary,
    log_unit: AnyArray,
    constraints: Constraints,
    number: AnyArray,
    count: int,
    probe: Probe | None = None,
) -> AnyArray:
    """Return starting point ``number`` of ``count``: theta, (..., p), in units of exp(log_unit).

    Start 0 is the one that the data suggest, and the others are scattered about it. A ``probe``
    makes one component's law much steeper or shallower.
    """
    log_shape, log_scale = summary.log_shape, summary.log_scale - log_unit[..., None]
    xp = namespace(log_shape)
    if not (system.is_series or system.is_mixture):
        rise, level = _identical_components(system.structure)
        log_shape = xp.where(summary.watched, log_shape, log_shape + rise)
        log_scale = xp.where(summary.watched, log_scale, log_scale - level * xp.exp(-log_shape))

    def offsets(size: int) -> AnyArray:
        drawn = constant(_offsets(count, size), log_shape)[number]
        if probe is None or not system.is_mixture or size != system.m:
            return drawn
        # The last offset is a log odds of the weight, and a cluster holds few of the units.
        return drawn - 2.5 * (probe.moved[..., None, :] & (np.arange(3) == 2)[:, None])

    own = offsets(system.m)
    log_scale = log_scale + 1.5 * own[..., 1, :] * xp.exp(-log_shape)
    log_shape = log_shape + 1.2 * own[..., 0, :] + (0.5 if system.is_mixture else 0)
    if probe is not None:
        steepness, place = probe.steepness[..., None], probe.place[..., None]
        first, last = ((end - log_unit)[..., None] for end in (summary.first, summary.last))
        beyond = xp.exp(-log_shape) / steepness * (not system.is_mixture or 0.3)
        # A shallow law keeps its cumulative hazard at the unit of time, which is a typical life.
        middle = (summary.middle - log_unit)[..., None]
        shallow = middle + (log_scale - middle) / steepness
        placed = xp.where(steepness < 1, shallow, first + place * (last - first) + beyond)
        log_scale = xp.where(probe.moved, placed, log_scale)
        log_shape = xp.where(probe.moved, log_shape + xp.log(steepness), log_shape)
    nearness = constant(_NEARNESS, log_shape)[number % 4]
    guess = Guess(
        shape=xp.exp(log_shape),
        scale=xp.exp(log_scale),
        origin=(nearness * xp.exp(summary.first - log_unit))[..., None],
        typical=xp.exp(summary.middle - log_unit)[..., None],
        chances=summary.chances,
        fixed=xp.where(constraints.lower == constraints.upper, constraints.lower, 0),
        offsets=offsets,
    )
    start = xp.nan_to_num(xp.concatenate([block.start(guess) for block in system.blocks], -1))
    return valid_start(system, start, constraints.lower, constraints.upper)


@cache
def _identical_components(structure: Structure) -> tuple[float, float]:
    """Relate the Weibull law of identical components to that of their system.

    While the system's log H rises from -1 to 0, a component's rises by some amount, which is the
    ratio of their shapes. Returns the log of that amount, and the component's log H at the end.
    """

    def overall(levels: Array) -> Array:
        tails = structure.tails(jnp.tile(levels[None], (structure.m, 1)), levels[:0])
        return log_cumulative(tails.survival, tails.failure)

    levels = np.linspace(-8, 4, 25)
    with on_host():
        low, high = np.interp([-1, 0], Program(overall, optimise=False)(levels), levels)
    return float(np.log(high - low)), float(high)
