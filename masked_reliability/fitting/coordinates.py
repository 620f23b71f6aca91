"""The coordinates in which a fit searches.

Time is measured in a typical life and covariates from their means, so that units and origins
cannot matter. The parameters for those *standard* data then go to the real line, except that one
which may sit on its bound stays linear, in a box, and that masking `chances` have coordinates of
their own. ``z`` names a point there. All is in `lanes`.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from masked_reliability.families.family import transform_for
from masked_reliability.fitting import chances
from masked_reliability.fitting.summary import Summary
from masked_reliability.models.system.system import System
from masked_reliability.numerics.lanes import constant, namespace, take_along
from masked_reliability.numerics.logspace import epsilon, log_range


class Constraints(NamedTuple):
    """Bounds on theta, equal for a fixed parameter; and ``init``, NaN where none is given."""

    lower: Any
    upper: Any
    init: Any

    def without_blank_init(self) -> "Constraints":
        """Return the constraints as a search takes them, with None for no ``init`` at all."""
        blank = isinstance(self.init, np.ndarray) and np.isnan(self.init).all()
        return Constraints(self.lower, self.upper, None) if blank else self


class Coordinates(NamedTuple):
    """A map from z to theta, and the box in which z lies."""

    log_unit: Any
    centre: Any
    typical: Any  # the size of a unit step in each linear parameter; 1 for the others
    lower: Any
    upper: Any
    order: Any  # which of the search's components is reported in each place
    ends: Any = None  # the bounds of the masking chances, if there are any

    def standard(self, system: System, z: Any) -> Any:
        """Return the parameters that describe the standard data, in the reported order."""
        theta = system.transform.constrain(z * self.typical)
        if law := system.estimated_masking:
            theta = with_chances(system, theta, chances.at(law, z[..., system.chances], self.ends))
        return relabel(system, theta, self.order)

    def theta(self, system: System, z: Any) -> Any:
        """Return the parameters in natural units."""
        return rescaled(system, self.standard(system, z), self.log_unit, self.centre)

    def z(self, system: System, theta: Any) -> Any:
        """Invert `theta`, before the components are put in order."""
        return self.z_of_standard(system, rescaled(system, theta, -self.log_unit, -self.centre))

    def z_of_standard(self, system: System, standard: Any) -> Any:
        """Invert `standard`, likewise. A chance on an end of its range moves just inside."""
        z = system.transform.unconstrain(standard) / self.typical
        if law := system.estimated_masking:
            z = with_chances(
                system, z, chances.start(law, standard[..., system.chances], self.ends)
            )
        return z


def with_chances(system: System, values: Any, new: Any) -> Any:
    """Replace the entries that belong to the masking chances."""
    return namespace(values).concatenate([values[..., : system.chances.start], new], -1)


def rescaled(system: System, theta: Any, log_unit: Any, centre: Any) -> Any:
    """Return the parameters for times exp(log_unit) longer, and covariates ``centre`` more."""
    if not _can_rescale(system):
        return theta
    xp, index, parts = namespace(theta), system.layout.index, [theta]
    for family, members in system.groups.items():
        params = tuple(theta[..., row[members]] for row in index[: len(family.parameters)])
        stretch = log_unit[..., None]
        if system.covariates:
            effect = (theta[..., index[system.depth :, members]] * centre[..., None]).sum(-2)
            if system.effect == "aft":
                stretch = stretch - effect
            elif family.amplify is not None:
                params = family.amplify(-effect, *params)
        stretched = family.stretch(stretch, *params)  # type: ignore[misc]
        parts += [new for new, p in zip(stretched, family.parameters, strict=True) if p.timed]
    return xp.concatenate(parts, -1)[..., _timed_places(system)]


@cache
def _timed_places(system: System) -> np.ndarray:
    """Return where `rescaled` finds each parameter: in theta, or among the new ones after it."""
    places, end = np.arange(system.size, dtype=np.int32), system.size
    for family, members in system.groups.items():
        for row, parameter in zip(system.layout.index, family.parameters, strict=False):
            if parameter.timed:
                places[row[members]], end = end + np.arange(len(members)), end + len(members)
    return places


@cache
def _can_rescale(system: System) -> bool:
    shared = system.layout.parameters[: len(system.shared)]
    return all(family.stretch for family in system.families) and not any(p.timed for p in shared)


@cache
def _timed_domains(system: System) -> tuple[np.ndarray, np.ndarray]:
    """Return the domain of each timed parameter, and an empty one for the others."""
    ends = [(p.lower, p.upper) if p.timed else (np.inf, -np.inf) for p in system.layout.parameters]
    lower, upper = np.array(ends).T
    return lower, upper


def standard_units(system: System, summary: Summary, constraints: Constraints) -> tuple[Any, Any]:
    """Choose the log unit of time and the centre. A bound on a timed parameter keeps the user's."""
    xp, (lower, upper) = (
        namespace(summary.centre),
        (constant(a, constraints.lower) for a in _timed_domains(system)),
    )
    rescale = (
        _can_rescale(system) & ~((constraints.lower > lower) | (constraints.upper < upper)).any()
    )
    centre = rescale & (system.effect == "aft" or all(f.amplify for f in system.families))
    return xp.where(rescale, summary.middle, 0), xp.where(centre, summary.centre, 0)


def boxed(
    system: System,
    summary: Summary,
    constraints: Constraints,
    log_unit: Any,
    centre: Any,
    start: Any,
) -> Coordinates:
    """Size the linear parameters at the standard parameters ``start``, and set the box."""
    xp, index, places = namespace(start), system.layout.index, np.arange(system.size)
    typical, upper = xp.full_like(start, np.inf), xp.broadcast_to(constraints.upper, start.shape)

    def at_most(values: Any, row: np.ndarray, new: Any) -> Any:
        """Lower the entries of theta that ``row`` names to ``new``, (..., len(row))."""
        return xp.minimum(values, xp.where(row[:, None] == places, new[..., None], np.inf).min(-2))

    for family, members in system.groups.items():
        rows = index[: len(family.parameters), members]
        if (linear := _linear(family.parameters)).any():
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
    if ends is not None:
        reach = xp.where(ends[..., 0, :] < ends[..., 1, :], wall[system.chances], 0)
        low, high = with_chances(system, low, -reach), with_chances(system, high, reach)
    order = xp.zeros_like(summary.pinned, int) + np.arange(system.m, dtype=np.int32)
    return Coordinates(
        log_unit, centre, typical, xp.minimum(low, high), xp.maximum(low, high), order, ends
    )


@cache
def _linear(parameters: Any) -> np.ndarray:
    return transform_for(parameters, reach_closed=True).linear


def wall_of(system: System, like: Any) -> Any:
    """Return the |z| at which a search stops, since the Hessian in theta would soon overflow."""
    transform, saturated = system.transform, -0.9 * math.log(epsilon(like))
    wall = np.where(transform.two_ends, saturated, 0.43 * log_range(like))
    return constant(np.where(transform.linear, np.inf, wall), like)


def relabel(system: System, theta: Any, order: Any) -> Any:
    """Return theta with component ``order[j]`` in place j. Only like components may swap."""
    xp = namespace(theta)
    if system.m == 1 or system.masking or (xp is np and (order == np.arange(system.m)).all()):
        return theta
    index, split = system.layout.index, system.weights.start
    # Each of theta's entries comes from the same row of the index, in its owner's new column.
    rows, columns = np.array([np.argwhere(index == i)[0] for i in range(split)]).T
    laws = take_along(theta, xp.asarray(index)[rows, order[..., columns]])
    if not system.is_mixture:
        return laws
    weights = xp.concatenate(
        [theta[..., split:], 1 - theta[..., split:].sum(-1, keepdims=True)], -1
    )
    return xp.concatenate([laws, take_along(weights, order[..., :-1])], -1)
