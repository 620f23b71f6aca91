"""The coordinates in which a fit searches.

Time is measured in a typical life and covariates from their means, so that units and origins
cannot matter. The parameters for those standard data ("inner") then go to the real line, except
that one which may sit on its bound stays linear, in a box. ``z`` names a point in the coordinates.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.estimation.summary import Summary
from masked_reliability.likelihood.packing import Packed
from masked_reliability.numerics.logspace import log_range
from masked_reliability.numerics.transforms import Transform
from masked_reliability.systems.system import System, pick


class Limits(NamedTuple):
    """Bounds on theta, equal for a fixed parameter; and ``init``, all NaN if there is none."""

    lower: Any
    upper: Any
    init: Any


def transform_of(system: System) -> Transform:
    """Return the elementwise part of the coordinates."""
    return Transform.of(system.layout.parameters, reach_closed=True)


class Coordinates(NamedTuple):
    """A map from z to theta, and the box in which z lies."""

    log_unit: Array
    centre: Array
    typical: Array  # the size of a unit step in each linear parameter; 1 for the others
    lower: Array
    upper: Array
    order: Array  # which of the search's components is reported in each place

    def standard(self, packed: Packed) -> Packed:
        """Return the standard data."""
        points, windows, shift = packed.points, packed.windows, self.centre[:, None]
        points = points._replace(y=points.y - self.log_unit, x=points.x - shift)
        if windows is not None:
            windows = windows._replace(top=windows.top - self.log_unit, x=windows.x - shift)
        return Packed(points, windows, packed.used)

    def inner(self, system: System, z: Array) -> Array:
        """Return the parameters that describe the standard data."""
        return transform_of(system).constrain(z * self.typical)

    def theta(self, system: System, z: Array) -> Array:
        """Return the parameters in natural units and in the reported order."""
        return relabel(system, self._convert(system, self.inner(system, z), 1), self.order)

    def z(self, system: System, theta: Array) -> Array:
        """Invert `theta`."""
        inner = self._convert(system, relabel(system, theta, jnp.argsort(self.order)), -1)
        return transform_of(system).unconstrain(inner) / self.typical

    def _convert(self, system: System, theta: Array, sign: int) -> Array:
        if not _can_rescale(system):
            return theta
        components = system.at(theta, self.centre)
        life, hazard = (
            effect + jnp.zeros_like(theta, shape=system.m)
            for effect in components.effects(components.table[0])
        )
        for family, members in system.groups.items():
            params = tuple(components.params(family))
            if system.effect == "ph" and family.amplify is not None:
                params = family.amplify(-sign * pick(hazard, members), *params)
            params = family.stretch(sign * (self.log_unit - pick(life, members)), *params)  # type: ignore[misc]
            for row, parameter, values in zip(
                system.layout.index, family.parameters, params, strict=False
            ):
                if parameter.timed:
                    theta = theta.at[row[members]].set(values)
        return theta


def _can_rescale(system: System) -> bool:
    shared = system.layout.parameters[: len(system.shared)]
    return all(family.stretch for family in system.families) and not any(p.timed for p in shared)


def standard_units(system: System, summary: Summary, limits: Limits) -> Coordinates:
    """Choose the unit of time and the centre. A bound on a timed parameter keeps the user's own."""
    parameters = system.layout.parameters
    domain = np.array([[p.lower, p.upper] for p in parameters]).T
    bounded = (limits.lower > domain[0]) | (limits.upper < domain[1])
    rescale = _can_rescale(system) & ~(bounded & np.array([p.timed for p in parameters])).any()
    centre = rescale & (system.effect == "aft" or all(f.amplify for f in system.families))
    ones = jnp.ones_like(limits.lower)
    return Coordinates(
        log_unit=jnp.where(rescale, summary.middle, 0),
        centre=jnp.where(centre, summary.centre, 0),
        typical=ones,
        lower=-jnp.inf * ones,
        upper=jnp.inf * ones,
        order=jnp.arange(system.m),
    )


def with_box(
    system: System,
    coordinates: Coordinates,
    summary: Summary,
    start: Array,
    limits: Limits,
    latest: Array,
) -> Coordinates:
    """Size the linear parameters at the inner point ``start``, and set the box.

    ``latest`` is the standard log time that each component's location must precede.
    """
    transform, index = transform_of(system), system.layout.index
    typical = jnp.ones_like(start)
    if any(
        Transform.of(family.parameters, reach_closed=True).linear.any() for family in system.groups
    ):
        # A unit step in a linear parameter moves log H by about 1 at a typical life.
        y = (summary.middle - coordinates.log_unit) + jnp.asarray([0, 1], start.dtype) * jnp.exp(
            -summary.log_shape.max()
        )
        slopes = jax.jacfwd(lambda theta: system.at(theta).law(y)[0].ravel())(start)
        size = jnp.abs(jnp.nan_to_num(slopes)).max(0)
        typical = jnp.where(transform.linear & (size > 0), 1 / size, 1)
    for row, spread in zip(index[len(index) - len(summary.spread) :], summary.spread, strict=True):
        typical = typical.at[row].set(1 / spread)

    upper = limits.upper
    if not (system.covariates and system.effect == "aft"):
        for family, members in system.groups.items():
            if family.origin is not None:
                edge = jnp.exp(pick(latest, members)) * (1 - jnp.finfo(start.dtype).eps ** 0.75)
                upper = upper.at[index[family.origin, members]].min(edge)
    upper = jnp.maximum(upper, limits.lower)
    wall = wall_of(system, start)
    ends = transform.unconstrain(jnp.stack([limits.lower, upper])) / typical[None]
    ends = jnp.where(jnp.isinf(ends), jnp.sign(ends) * wall[None], ends)
    return coordinates._replace(typical=typical, lower=ends.min(0), upper=ends.max(0))


def wall_of(system: System, like: Array) -> Array:
    """Return the |z| at which a search stops, since the Hessian in theta would soon overflow."""
    transform = transform_of(system)
    logit = np.isfinite(transform.lower) & np.isfinite(transform.upper)
    saturated = -0.9 * np.log(float(jnp.finfo(like.dtype).eps))
    wall = np.where(transform.linear, np.inf, np.where(logit, saturated, 0.43 * log_range(like)))
    return jnp.asarray(wall, like.dtype)


def relabel(system: System, theta: Array, order: Array) -> Array:
    """Return theta with component ``order[j]`` in place j. Only like components may swap."""
    if system.m == 1:
        return theta
    index, split = system.layout.index, system.first_weight
    # Each of theta's entries comes from the same row of the index, in its owner's new column.
    rows, columns = np.array([np.argwhere(index == i)[0] for i in range(split)]).T
    laws = theta[jnp.asarray(index)[rows, order[columns]]]
    if not system.is_mixture:
        return laws
    return jnp.concatenate([laws, jnp.append(theta[split:], 1 - theta[split:].sum())[order[:-1]]])
