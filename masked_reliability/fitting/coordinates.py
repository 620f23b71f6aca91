"""The coordinates z in which a fit searches, and their map to the parameters theta.

The *standard* data have time in units of a typical life and covariates centred on their means, so
that units and origins cannot matter. Their parameters are mapped to z as `System.constrain`
describes, mostly by logarithms, and z is kept within a *box* of lower and upper bounds. A *linear*
parameter is one that is only rescaled. The code runs under NumPy or JAX, as `lanes` describes.
"""

import math
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from masked_reliability.arrays import AnyArray
from masked_reliability.families.family import transform_for
from masked_reliability.families.spline import Spline
from masked_reliability.fitting.splines import by_margins, converted, margin_curvature, splines_in
from masked_reliability.fitting.summary import Summary
from masked_reliability.likelihood.fast.jets import Expansion
from masked_reliability.models.system.parameters import Mapped
from masked_reliability.models.system.system import System
from masked_reliability.numerics.lanes import constant, namespace, with_jacobian
from masked_reliability.numerics.linalg import diagonal_matrix, matvec, outer
from masked_reliability.numerics.logspace import epsilon, log_range
from masked_reliability.runtime.sums import matmul


class Constraints(NamedTuple):
    """Bounds on theta, (p,), equal for a fixed parameter, and starting values, NaN if not given."""

    lower: AnyArray
    upper: AnyArray
    init: AnyArray | None

    def without_blank_init(self) -> "Constraints":
        """Return the constraints with ``init`` set to None if it is all NaN."""
        blank = isinstance(self.init, np.ndarray) and np.isnan(self.init).all()
        return Constraints(self.lower, self.upper, None) if blank else self


class Coordinates(NamedTuple):
    """A map from the search's coordinates z to the parameters theta, and the bounds of z."""

    log_unit: AnyArray  # (...) the log of the standard unit of time
    centre: AnyArray  # (..., q) the origin of the standard covariates
    typical: AnyArray  # (..., p) the size of a unit step in a linear parameter; 1 for the others
    lower: AnyArray  # (..., p)
    upper: AnyArray
    order: AnyArray  # (..., m) which of the search's components is reported in each place
    ends: AnyArray | None = None  # (..., 2, chances) the bounds of masking probabilities
    margins: AnyArray | None = None  # (..., p) marks a spline's margins; see `splines`

    def standard(self, system: System, z: AnyArray) -> AnyArray:
        """Return theta at z for rescaled times and centred covariates, in the reported order."""
        values = system.constrain(z * self.typical, True, self.ends)
        return relabel(system, self._with_gammas(system, values), self.order)

    def _with_gammas(self, system: System, values: AnyArray) -> AnyArray:
        return converted(Spline.from_margins, system, values, self.margins)

    def theta(self, system: System, z: AnyArray) -> AnyArray:
        """Return theta in the data's own units, (..., p), at the search's coordinates ``z``."""
        return rescaled(system, self.standard(system, z), self.log_unit, self.centre)

    def z(self, system: System, theta: AnyArray) -> AnyArray:
        """Return the coordinates z of ``theta``, whose components are in the search's order."""
        return self.z_of_standard(system, rescaled(system, theta, -self.log_unit, -self.centre))

    def z_of_standard(self, system: System, standard: AnyArray) -> AnyArray:
        """Return z, given the parameters for rescaled times and centred covariates."""
        values = converted(Spline.to_margins, system, standard, self.margins)
        return system.unconstrain(values, True, self.ends) / self.typical

    def table(self, system: System, z: AnyArray) -> Mapped:
        """Return the parameters at z as the likelihood takes them, with their derivatives in z.

        They are for rescaled times and centred covariates, and laid out as a flattened
        `System.table`, which has a row for each kind of parameter and a column for each component.
        """
        xp, (matrix, offset) = namespace(z), (constant(a, z) for a in system.to_table)
        parts = [b.expand((z * self.typical)[..., b.place], self.ends) for b in system.blocks]
        theta, slope, bend = (
            xp.concatenate([getattr(part, name) for part in parts], -1)
            for name in ("value", "slope", "bend")
        )
        if self.margins is not None:
            curvature = partial(self._curvature, system, theta)
            theta, mixing = with_jacobian(partial(self._with_gammas, system), theta)
        table = matmul(theta, matrix.T) + offset
        if any(part.mixing is not None for part in parts):
            whole = xp.broadcast_to(matrix, (*z.shape[:-1], *matrix.shape))
            columns = [
                whole[..., b.place] if p.mixing is None else matmul(matrix[:, b.place], p.mixing)
                for b, p in zip(system.blocks, parts, strict=True)
            ]
            matrix = xp.concatenate(columns, -1)
        mapped = Mapped(table, slope * self.typical, bend * self.typical**2, matrix)
        if self.margins is None:
            return mapped
        return mapped._replace(mixing=matmul(matrix, mixing), curvature=curvature)

    def _curvature(self, system: System, values: AnyArray, gradient: AnyArray) -> AnyArray:
        in_theta = matmul(gradient, constant(system.to_table[0], values))
        xp = namespace(values)
        sizes, margins = xp.where(self.margins, self.typical, 0), xp.where(self.margins, values, 1)
        return margin_curvature(system, margins, in_theta) * outer(sizes, sizes)


def in_z(table: Mapped, value: AnyArray, gradient: AnyArray, hessian: AnyArray) -> Expansion:
    """Convert a gradient and Hessian in the components' parameters to z, by the chain rule.

    ``table`` holds those parameters' derivatives in z. ``value`` is returned too, unchanged.
    """
    matrix: AnyArray = table.mixing  # type: ignore[assignment]
    curvature: AnyArray | int = 0 if table.curvature is None else table.curvature(gradient)
    gradient = matmul(gradient, matrix) if matrix.ndim == 2 else matvec(matrix.mT, gradient)
    hessian = matmul(matmul(matrix.mT, hessian), matrix) * outer(table.slope, table.slope)
    hessian = hessian + diagonal_matrix(gradient * table.bend) + curvature
    return cast(Expansion, (value, gradient * table.slope, hessian))


def with_chances(system: System, values: AnyArray, new: AnyArray) -> AnyArray:
    """Return ``values``, (..., p), with ``new`` in the places of the masking probabilities."""
    before, after = values[..., : system.chances.start], values[..., system.chances.stop :]
    return namespace(values).concatenate([before, new, after], -1)


def rescaled(system: System, theta: AnyArray, log_unit: AnyArray, centre: AnyArray) -> AnyArray:
    """Return the parameters for times exp(log_unit) longer, and covariates ``centre`` greater."""
    return system.by_block(lambda block, own: block.rescaled(own, log_unit, centre), theta)


def relabel(system: System, theta: AnyArray, order: AnyArray) -> AnyArray:
    """Return theta with component ``order[j]`` in place j. Only like components may swap."""
    in_order = namespace(theta) is np and (order == np.arange(system.m)).all()
    if system.m == 1 or system.masking or in_order:
        return theta
    return system.by_block(lambda block, own: block.relabelled(own, order), theta)


def standard_units(
    system: System, summary: Summary, constraints: Constraints
) -> tuple[AnyArray, AnyArray]:
    """Return the log of the unit of time, and the covariates' centre, in which to search.

    The user's own are kept if a bound is set on a parameter that would change with them.
    """
    xp, parameters = namespace(summary.centre), system.layout.parameters
    ends = np.array([(p.lower, p.upper) if p.timed else (np.inf, -np.inf) for p in parameters])
    lower, upper = (constant(end, constraints.lower) for end in ends.T)
    bounded = ((constraints.lower > lower) | (constraints.upper < upper)).any()
    rescale = system.family_block.can_rescale & ~bounded
    centre = system.family_block.can_centre & ~bounded
    return xp.where(rescale, summary.middle, 0), xp.where(centre, summary.centre, 0)


def boxed(
    system: System,
    summary: Summary,
    constraints: Constraints,
    log_unit: AnyArray,
    centre: AnyArray,
    start: AnyArray,
) -> Coordinates:
    """Return the `Coordinates` of a search: the scale of each entry of z, and its bounds.

    Parameters that are not transformed are scaled so that a unit step from ``start`` changes the
    log cumulative hazard by about 1. ``start`` is theta for ``log_unit`` and ``centre``.
    """
    xp, index, places = namespace(start), system.layout.index, np.arange(system.size)
    typical, upper = xp.full_like(start, np.inf), xp.broadcast_to(constraints.upper, start.shape)

    def at_most(values: AnyArray, row: np.ndarray, new: AnyArray) -> AnyArray:
        """Cap the entries of ``values`` at the positions ``row`` by ``new``, (..., len(row))."""
        return xp.minimum(values, xp.where(row[:, None] == places, new[..., None], np.inf).min(-2))

    for family, members in system.groups.items():
        rows = index[: len(family.parameters), members]
        if (linear := transform_for(family.parameters, reach_closed=True).linear).any():
            # A unit step moves log H by at most about 1, at a typical life and at a later one.
            for later in (0, xp.exp(-summary.log_shape.max(-1))):
                t = xp.exp(summary.middle - log_unit + later)[..., None]
                sizes = family.step(t, *(start[..., row] for row in rows))  # type: ignore[misc]
                for row, size in zip(rows[linear], sizes, strict=True):
                    typical = at_most(typical, row, xp.where(size > 0, size, np.inf))
        if family.origin is not None and not (system.covariates and system.effect == "aft"):
            edge = xp.exp(summary.latest[..., members] - log_unit[..., None])
            upper = at_most(upper, rows[family.origin], edge * (1 - epsilon(start) ** 0.75))
    for i, row in enumerate(index[system.depth :]):
        typical = at_most(typical, row, 1 / summary.spread[..., [i]])
    typical, wall = xp.where(typical < np.inf, typical, 1), wall_of(system, start)
    ends = xp.stack(
        [xp.broadcast_to(constraints.lower, start.shape), xp.maximum(upper, constraints.lower)]
    )
    box = system.transform.unconstrain(ends) / typical[None]
    low, high = (xp.where(xp.isinf(end), xp.sign(end) * wall, end) for end in box)
    ends = xp.moveaxis(ends[..., system.chances], 0, -2) if system.estimated_masking else None
    if ends is not None:  # Every z gives a valid masking probability, so only fixed ones are held.
        reach = xp.where(ends[..., 0, :] < ends[..., 1, :], wall[system.chances], 0)
        low, high = with_chances(system, low, -reach), with_chances(system, high, reach)
    if (margins := by_margins(system, constraints.lower, constraints.upper)) is not None:
        margins = xp.broadcast_to(margins, start.shape)
        for _, own in splines_in(system).values():
            slopes = margins & np.isin(places, own[1:])
            typical = xp.where(slopes, typical[..., own[1:2]], typical)
            # A margin stays clear of 0, where rounding could make the hazard negative.
            low = xp.where(slopes, epsilon(start) ** 0.375, low)
    order = xp.zeros_like(summary.pinned, int) + np.arange(system.m, dtype=np.int32)
    return Coordinates(
        log_unit,
        centre,
        typical,
        xp.minimum(low, high),
        xp.maximum(low, high),
        order,
        ends,
        margins,
    )


def wall_of(system: System, like: AnyArray) -> AnyArray:
    """Return the largest |z|, (p,), allowed in a search, mostly so the Hessian cannot overflow."""
    transform, saturated = system.transform, -0.9 * math.log(epsilon(like))
    wall = np.where(transform.two_ends, saturated, 0.43 * log_range(like))
    wall = np.where(transform.linear, [p.wall for p in system.layout.parameters], wall)
    wall[system.chances] = saturated
    return constant(wall, like)
