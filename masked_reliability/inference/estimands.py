"""Estimands: arrays of quantities, compiled so that confidence limits can be put on them.

An estimand has some outputs at each of some points, such as every component's share of failures at
each of several times. An *entry* is one output at one point. Values are *linked*: they are on the
scale of a link function, such as the logarithm. z is a parameter vector in the optimiser's
coordinates. The same code runs under NumPy and inside a JAX program.

Everything is computed from *standard* parameters, for which the unit of time is a typical life and
covariates are measured from their means. Those stay of order 1 even where the parameters in the
user's units would overflow.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from masked_reliability.arrays import AnyArray
from masked_reliability.data.validation import numbered
from masked_reliability.fitting.coordinates import Coordinates, rescaled
from masked_reliability.models.model import Model, system_of
from masked_reliability.models.system.components import Components
from masked_reliability.models.system.system import System
from masked_reliability.numerics.lanes import constant, namespace, take, with_jacobian
from masked_reliability.quantities import links
from masked_reliability.quantities.kinds import KINDS, Kind, Point
from masked_reliability.quantities.records import Quantity
from masked_reliability.runtime.batches import Batched
from masked_reliability.runtime.compiler import float64, on_host
from masked_reliability.runtime.sums import matmul

_MANY = 2000  # So many evaluations repay the time that the compiler's optimiser takes.


class Units(NamedTuple):
    """The unit of time and the origin of the covariates to which each parameter vector refers."""

    log_unit: AnyArray  # (...) the log of the unit of time
    centre: AnyArray  # (..., q) the origin of the covariates

    @classmethod
    def of(cls, coordinates: Coordinates) -> "Units":
        """Return the unit of time and the covariate origin that some fits used in their search."""
        return cls(coordinates.log_unit, coordinates.centre)


class Linked(NamedTuple):
    """Quantities after a link function such as the log, (..., k), and gradients, (..., k, p)."""

    values: np.ndarray
    slopes: np.ndarray  # Its last axis is empty if they were not asked for.


Evaluator = Callable[[AnyArray, AnyArray], Linked]
"""A compiled function of n parameter vectors, (n, p), and n rows of other inputs, (n, r)."""


class Estimand(ABC):
    """An array of functions of the parameters, on which confidence limits can be put.

    It has ``outputs`` quantities at each of ``points`` points, such as times. ``link`` maps their
    range onto the real line.
    """

    system: System
    link: links.Link
    points: int = 1
    outputs: int = 1
    may_diverge: bool = False  # whether it is an integral that a heavy tail makes infinite

    @property
    def entries(self) -> int:
        """The number of quantities in all."""
        return self.points * self.outputs

    @abstractmethod
    def linked(self, standard: AnyArray, units: Units, point: np.ndarray, slopes: bool) -> Linked:
        """Return the quantities after the link function, and their gradients in theta if asked.

        Row i is at the time or other point numbered ``point[i]``, and at theta = ``standard[i]``,
        which refers to the unit of time and the covariate origin in ``units``.
        """

    def evaluate(
        self, standard: AnyArray, units: Units, slopes: bool, point: np.ndarray | None = None
    ) -> Linked:
        """Return the quantities after the link function, and their gradients in theta if asked.

        ``standard``, (..., p), holds values of theta for the unit of time and the covariate origin
        in ``units``. Each is evaluated at the time or other point whose index is in ``point``, or
        by default at all of them.
        """
        xp, (*shape, p) = namespace(standard), standard.shape
        standard = self._at_ends(standard)[0].reshape(-1, p)
        log_unit = xp.broadcast_to(units.log_unit, shape).ravel()
        centre = xp.broadcast_to(units.centre, (*shape, units.centre.shape[-1]))
        units = Units(log_unit, centre.reshape(len(standard), -1))
        if point is None:
            vector, point = np.divmod(np.arange(len(standard) * self.points), self.points)
            standard, units = take((standard, units), vector)
        values, gradients = self.linked(standard, units, point, slopes)
        values = values.reshape(*shape, -1)
        return Linked(values, gradients.reshape(*values.shape, -1))

    def at_each(self, standard: AnyArray, units: Units) -> np.ndarray:
        """Return all the quantities after the link function, (..., entries), without gradients.

        ``standard``, (..., p), is theta for the unit of time and covariate origin in ``units``.
        """
        return self.evaluate(standard, units, False).values

    def at(self, theta: np.ndarray) -> np.ndarray:
        """Return all quantities on their natural scale, at theta in the user's units, (..., p)."""
        units = Units(np.zeros(()), np.zeros(len(self.system.covariates)))
        with on_host():
            return np.asarray(self.link.natural(self.at_each(np.asarray(theta), units)))

    def linearised(
        self, coordinates: Coordinates, z: AnyArray, point: np.ndarray | None = None
    ) -> Linked:
        """Return the link-scale quantities and their gradients at the optimiser's z, (..., p).

        ``point`` indexes the time or other point for each z, and by default all are used. The
        gradient is 0 for an infinite value, and in a parameter that is fixed.
        """
        xp, (values, slopes) = namespace(z), self._with_slopes(coordinates, z, point)
        fixed = xp.broadcast_to(coordinates.lower == coordinates.upper, z.shape)[..., None, :]
        return Linked(values, xp.where(fixed | xp.isinf(values)[..., None], 0, slopes))

    def _with_slopes(self, box: Coordinates, z: AnyArray, point: np.ndarray | None) -> Linked:
        """Return the link-scale quantities and their gradients in the optimiser's coordinates z."""
        standard, inner = with_jacobian(lambda z: box.standard(self.system, z), z)
        values, outer = self.evaluate(standard, Units.of(box), True, point)
        inner = inner.reshape(*z.shape[:-1], 1, *inner.shape[-2:])
        # A parameter that does not move must add nothing, even if the slope in it is not finite.
        still = (inner == 0) | self._at_ends(standard)[1][..., None, :, None]
        return Linked(values, namespace(z).where(still, 0, outer[..., None] * inner).sum(-2))

    def _at_ends(self, standard: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Round to its upper bound any parameter within 1e-8 of one that a search cannot reach.

        Return theta and a mask of those entries. In a limited failure population, for example, the
        mean life is infinite unless the fraction that can fail is exactly 1.
        """
        parameters = self.system.layout.parameters
        ends = [p.upper if p.closed_above and not p.closed else np.inf for p in parameters]
        upper = np.broadcast_to(ends, standard.shape)
        ended = upper - standard < 1e-8
        return namespace(standard).where(ended, upper, standard), ended


class Parameters(Estimand):
    """The parameters as an estimand. One that may equal an end of its range is not transformed."""

    def __init__(self, system: System) -> None:
        self.system, self.outputs = system, system.size
        lower, upper = np.array([(p.lower, p.upper) for p in system.layout.parameters]).T
        self.wald_link = links.within(list(lower), list(upper))
        self._inner = links.within(list(system.transform.lower), list(system.transform.upper))
        self.link = self._inner._replace(
            natural=lambda y: self._inner.natural(y).clip(lower, upper)
        )

    def linked(self, standard: AnyArray, units: Units, point: np.ndarray, slopes: bool) -> Linked:
        def values(standard: AnyArray) -> AnyArray:
            return self._inner.linked(rescaled(self.system, standard, *units))

        if slopes:
            return Linked(*with_jacobian(values, standard))
        return Linked(values(standard), np.empty((*standard.shape, 0)))  # type: ignore[arg-type]

    def _with_slopes(self, box: Coordinates, z: AnyArray, point: np.ndarray | None) -> Linked:
        # No parameter is moved to its end here, so that a profile can start from there.
        values, slopes = with_jacobian(lambda z: self._inner.linked(box.theta(self.system, z)), z)
        return Linked(values, slopes.reshape(*z.shape, z.shape[-1]))


class Prediction(Estimand):
    """A built-in quantity, such as survival or a quantile, at each of several points.

    ``kind`` is its key in `KINDS`, and ``output`` picks a component, or is None for the system.
    Point i is the time or fraction ``at[i]``, for a unit of age ``given[i]`` with the covariate
    terms ``x[:, i]``; the first two may be None. One compiled program for each kind serves any
    number of points, every component and every interval method.
    """

    def __init__(
        self,
        system: System,
        kind: str,
        output: int | None,
        at: np.ndarray | None,
        given: np.ndarray | None,
        x: np.ndarray,
    ) -> None:
        self.system, self.points, self._kind = system, x.shape[1], KINDS[kind]
        self._output = output if system.m > 1 else None
        self.may_diverge = self._kind.is_integral and self._kind.time_power > 0
        self.link = self._kind.link_given(given)
        self.outputs = self._kind.outputs(system.m) if self._output is None else 1
        self._at, self._given = (np.zeros(self.points) if a is None else a for a in (at, given))
        self._x = x.T
        self._form = at is not None, given is not None, self._output is not None

    def linked(self, standard: AnyArray, units: Units, point: np.ndarray, slopes: bool) -> Linked:
        xp, kind, output = namespace(standard), self._kind, self._output
        unit = xp.exp(units.log_unit)
        at = self._at[point] / unit if kind.takes_time else self._at[point]
        program = _program(self.system.unshared, kind, *self._form, slopes, len(point) > _MANY)
        inputs = xp.column_stack([at, self._given[point] / unit, self._x[point] - units.centre])
        values, gradients = through_table(self.system, program, standard, inputs)
        own = slice(None) if output is None else slice(output, output + 1)
        return Linked(values[:, own] + kind.time_power * units.log_unit[:, None], gradients[:, own])


@lru_cache(1024)
def _program(
    system: System, kind: Kind, has_at: bool, has_age: bool, each: bool, slopes: bool, many: bool
) -> Evaluator:
    def linked(table: Array, inputs: Array) -> Array:
        point = Point(inputs[0], inputs[1] if has_age else None, each, whole_life=not has_at)
        rows = list(table.reshape(-1, system.m))
        return kind.formula(Components.of(system, rows, inputs[2:], in_bulk=False), point).ravel()

    # The nodes of an integral, as over a whole life, already fill the processor's vector units.
    width = 64 if many and has_at and not kind.is_integral else 1
    return program_of(linked, len(system.to_table[1]), slopes, many, width)


class Derived(Estimand):
    """A user's JAX function of theta. Its link is the logarithm if ``positive``, and else none."""

    def __init__(
        self, system: System, function: Callable[[Array], ArrayLike], positive: bool = False
    ) -> None:
        self.system, self.link = system, links.LOG if positive else links.IDENTITY

        def values(theta: Array) -> Array:
            return jnp.asarray(function(theta), theta.dtype).ravel()

        def linked(standard: Array, units: Array) -> Array:
            found = values(jnp.asarray(rescaled(system, standard, units[0], units[1:])))
            return jnp.log(found) if positive else found

        try:
            with float64():
                self.outputs = jax.eval_shape(values, np.ones(system.size)).size
        except TypeError as error:
            raise TypeError(
                "A quantity is one from mr.quantity, or a function of the array theta, written "
                f"with jax.numpy. ({str(error).splitlines()[0]})"
            ) from error
        # Each instance traces the function anew, in case a value that it reads has changed.
        self._programs = {s: program_of(linked, system.size, s, False) for s in (False, True)}

    def linked(self, standard: AnyArray, units: Units, point: np.ndarray, slopes: bool) -> Linked:
        return self._programs[slopes](standard, namespace(standard).column_stack(units))


def estimand_of(
    model: Model,
    quantity: Quantity | Callable[[Array], ArrayLike],
    names: tuple[str, ...] | None = None,
) -> Estimand:
    """Return the estimand for a quantity from ``mr.quantity``, or for a JAX function of theta.

    ``names`` are those of the components, if they come from the data and not the model.
    """
    if not isinstance(quantity, Quantity):
        return Derived(system_of(model), quantity)
    output = quantity.output(names or model.names or numbered(model.m))
    at, given = (None if a is None else np.array([a]) for a in (quantity.at, quantity.given))
    x = quantity.terms(model).reshape(-1, 1)
    return Prediction(system_of(model), quantity.name, output, at, given, x)


def program_of(
    function: Callable[[Array, Array], Array],
    size: int,
    slopes: bool,
    optimise: bool,
    width: int = 1,
) -> Evaluator:
    """Compile ``function(params, inputs)`` for many rows, with its gradient if ``slopes``.

    The gradient is in the ``size`` params. ``width`` rows are evaluated together, and ``optimise``
    spends longer compiling for faster code.
    """

    def one(row: Array, _: None = None) -> Array:
        if not slopes:
            return function(row[:size], row[size:])[:, None]
        values, jacobian = with_jacobian(lambda params: function(params, row[size:]), row[:size])
        return jnp.concatenate([values[:, None], jacobian], 1)

    batched = Batched(one, 1024 if optimise else 64, width, optimise=optimise)

    def evaluate(params: AnyArray, inputs: AnyArray) -> Linked:
        rows = namespace(params).hstack([params, inputs])
        results = batched(rows) if isinstance(rows, np.ndarray) else jax.vmap(one)(rows)
        return Linked(results[..., 0], results[..., 1:])  # type: ignore[arg-type]

    return evaluate


def through_table(
    system: System, program: Evaluator, standard: AnyArray, inputs: AnyArray
) -> Linked:
    """Evaluate a compiled function of the per-component parameters, with gradients in theta.

    ``standard`` holds one theta a row, which `System.table` expands into those parameters.
    """
    matrix, offset = (constant(a, standard) for a in system.to_table)
    values, slopes = program(matmul(standard, matrix.T) + offset[None], inputs)
    return Linked(values, matmul(slopes, matrix) if slopes.size else slopes)  # type: ignore[arg-type]
