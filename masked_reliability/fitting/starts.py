"""Starting values: a rough Weibull law for each component, matched by its own family."""

from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.families.family import transform_for
from masked_reliability.families.limited import mortal_part
from masked_reliability.families.matching import GivenStart
from masked_reliability.fitting.summary import Summary
from masked_reliability.models.system.structures import Structure
from masked_reliability.models.system.system import System
from masked_reliability.numerics.lanes import constant, namespace
from masked_reliability.numerics.logspace import log_cumulative
from masked_reliability.runtime.compiler import Program, on_host
from masked_reliability.runtime.sums import matmul

_NEARNESS = np.array([0.8, 0.97, 0.3, 0.999])  # Of a location, to the first failure.


@cache
def _offsets(count: int, m: int) -> np.ndarray:
    """Return fixed offsets in (-1, 1), (count, 3, m): zero, and then in opposite pairs."""
    draws = np.random.default_rng(0).uniform(-1, 1, (count, 3, m))
    pairs = np.stack([draws, -draws], 1).reshape(-1, 3, m)
    return np.concatenate([np.zeros((1, 3, m)), pairs])[:count]


@cache
def _averaging(system: System) -> np.ndarray:
    """Return the matrix from the families' own starts to theta, which averages a shared one."""
    index = system.layout.index
    places = [index[: len(f.parameters), members].ravel() for f, members in system.groups.items()]
    places.append(np.arange(system.weights.start, system.size))
    matrix = np.concatenate(places)[:, None] == np.arange(system.size)
    return matrix / matrix.sum(0).clip(1)


def starting_value(
    system: System, summary: Summary, log_unit: Any, held_weight: Any, number: Any, count: int
) -> Any:
    """Return start ``number`` of ``count``, as standard parameters, in `lanes`.

    Mixture weights that are not fixed share what ``held_weight`` leaves.
    """
    log_shape, log_scale = summary.log_shape, summary.log_scale - log_unit[..., None]
    xp = namespace(log_shape)
    if not (system.is_series or system.is_mixture):
        rise, level = _identical_components(system.structure)
        log_shape = xp.where(summary.watched, log_shape, log_shape + rise)
        log_scale = xp.where(summary.watched, log_scale, log_scale - level * xp.exp(-log_shape))
    offsets = constant(_offsets(count, system.m), log_shape)[number]
    scale = xp.exp(log_scale + 1.5 * offsets[..., 1, :] * xp.exp(-log_shape))
    shape = xp.exp(log_shape + 1.2 * offsets[..., 0, :] + (0.5 if system.is_mixture else 0))
    origin = (constant(_NEARNESS, shape)[number % 4] * xp.exp(summary.first - log_unit))[..., None]

    parts: list[Any] = []
    for family, members in system.groups.items():
        law, rough = family.base or family, (shape[..., members], scale[..., members])
        if family.base:
            typical = xp.exp(summary.middle - log_unit)[..., None]
            rough = mortal_part(*rough, typical, offsets[..., 2, members])  # type: ignore[assignment]
        params = law.start(*rough[:2], origin)  # type: ignore[misc]
        if isinstance(law.start, GivenStart):
            transform = transform_for(law.parameters)
            z = transform.unconstrain(xp.stack(params, -1)) + offsets[..., 0, members][..., None]
            params = tuple(xp.moveaxis(transform.constrain(z), -1, 0))
        parts += [*params, *rough[2:]]
    if system.is_mixture:
        weights = xp.exp(offsets[..., 2, :])
        parts.append((1 - held_weight) * weights[..., :-1] / weights.sum(-1, keepdims=True))
    if system.estimated_masking:
        moves = constant(_offsets(count, summary.chances.shape[-1]), shape)[number][..., 2, :]
        parts.append(summary.chances * (1 + 0.6 * moves * (1 - summary.chances)))
    return matmul(xp.nan_to_num(xp.concatenate(parts, -1)), constant(_averaging(system), shape))


@cache
def _identical_components(structure: Structure) -> tuple[float, float]:
    """Compare the log H of identical components with their system's, between -1 and 0.

    Returns the log of how much more it rises, and where it ends.
    """

    def overall(levels: Array) -> Array:
        tails = structure.tails(jnp.tile(levels[None], (structure.m, 1)), levels[:0])
        return log_cumulative(tails.survival, tails.failure)

    levels = np.linspace(-8, 4, 25)
    with on_host():
        low, high = np.interp([-1, 0], Program(overall, optimise=False)(levels), levels)
    return float(np.log(high - low)), float(high)
