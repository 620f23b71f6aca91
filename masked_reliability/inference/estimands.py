"""Estimands: arrays of quantities, compiled so that confidence limits can be put on them.

An estimand has some outputs at each of some points, such as every component's share of failures at
each of several times. An *entry* is one output at one point. Values are *linked*: they are on the
scale of a link function, such as the logarithm. A *lane* is one of many parameter vectors that are
evaluated together along a first axis, and z is such a vector in the optimiser's coordinates.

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
from masked_reliability.numerics.lanes import with_jacobian
from masked_reliability.quantities import links
from masked_reliability.quantities.kinds import KINDS
from masked_reliability.quantities.records import Quantity
from masked_reliability.runtime.batches import Batched
from masked_reliability.runtime.compiler import float64, on_host

_MANY = 2000  # So many evaluations repay the time that the compiler's optimiser takes.


class Units(NamedTuple):
    """The unit of time and the origin of the covariates to which each parameter vector refers."""

    log_unit: np.ndarray  # (lanes,) the log of the unit of time
    centre: np.ndarray  # (lanes, q) the origin of the covariates

    @classmethod
    def of(cls, coordinates: Coordinates) -> "Units":
        """Return the unit of time and the covariate origin that some fits used in their search."""
        return cls(np.asarray(coordinates.log_unit), np.asarray(coordinates.centre))


class Linked(NamedTuple):
    """Quantities on their link scale, (n, outputs), and gradients, (n, outputs, p), at n points."""

    values: np.ndarray
    slopes: np.ndarray  # Its last axis is empty if they were not asked for.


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

    @abstractmethod
    def linked(self, standard: np.ndarray, units: Units, point: np.ndarray, slopes: bool) -> Linked:
        """Return the outputs on the link scale, and if ``slopes`` their gradients in ``standard``.

        Row i is for the parameters ``standard[i]``, expressed in ``units``, and for the evaluation
        point numbered ``point[i]``.
        """

    def _traced(self, standard: Array, units: Units) -> Array:
        """Return all quantities on the link scale at one parameter vector, inside a JAX program."""
        raise TypeError(f"{type(self).__name__} is worked out on the host, and cannot be traced.")

    def traced(self, standard: Array, units: Units) -> Array:
        """Return all quantities on the link scale, (entries,), inside a JAX program.

        ``standard``, (p,), is one parameter vector, expressed in ``units``.
        """
        return self._traced(jnp.where(self._ended(standard), self._upper, standard), units)

    def traced_at(self, coordinates: Coordinates, z: Array) -> Linked:
        """Return all quantities on the link scale, and their gradients in z, inside a JAX program.

        z, (p,), is one parameter vector in the optimiser's ``coordinates``.
        """
        standard, inner = with_jacobian(lambda z: coordinates.standard(self.system, z), z)
        ended = self._ended(standard)
        units = Units(coordinates.log_unit, coordinates.centre)  # type: ignore[arg-type]
        standard = jnp.where(ended, self._upper, standard)
        values, outer = with_jacobian(lambda standard: self._traced(standard, units), standard)
        fixed = (coordinates.lower == coordinates.upper)[None]
        inner = jnp.where(fixed | ended[:, None], 0, inner)[None]
        slopes = jnp.where(inner == 0, 0, outer[..., None] * inner).sum(1)
        slopes = jnp.where(jnp.isinf(values)[:, None], 0, slopes)
        return Linked(values, slopes)  # type: ignore[arg-type]

    @property
    def entries(self) -> int:
        """The number of quantities in all."""
        return self.points * self.outputs

    def linearised(self, coordinates: Coordinates, z: np.ndarray, point: np.ndarray) -> Linked:
        """Return the outputs on the link scale, (n, outputs), with their gradients in z.

        z, (n, p), holds parameter vectors in the optimiser's coordinates. Each has its own row of
        ``coordinates``, and its own evaluation point, numbered in ``point``, (n,).
        """
        standard, inner = with_jacobian(lambda z: coordinates.standard(self.system, z), z)
        ended = self._ended(standard)
        standard = np.where(ended, self._upper, standard)
        values, outer = self.linked(standard, Units.of(coordinates), point, True)
        fixed = (coordinates.lower == coordinates.upper)[:, None]
        inner = np.where(fixed | ended[..., None], 0, inner)[:, None]
        # A parameter that does not move must add nothing, even if the slope in it is not finite.
        return Linked(values, np.where(inner == 0, 0, outer[..., None] * inner).sum(2))

    def at_each(self, standard: np.ndarray, units: Units) -> np.ndarray:
        """Return all quantities on the link scale, (n, entries), at n parameter vectors, (n, p).

        ``units`` has a row for each vector, or one row for them all.
        """
        lane, point = np.divmod(np.arange(len(standard) * self.points), self.points)
        standard = np.where(self._ended(standard), self._upper, standard)
        own = lane % len(units.log_unit)
        units = Units(units.log_unit[own], units.centre[own])
        return self.linked(standard[lane], units, point, False).values.reshape(len(standard), -1)

    def at(self, theta: np.ndarray) -> np.ndarray:
        """Return all quantities on their natural scale, at theta in the user's units, (..., p)."""
        units = Units(np.zeros(1), np.zeros((1, len(self.system.covariates))))
        with on_host():
            linked = self.at_each(np.reshape(theta, (-1, self.system.size)), units)
            return np.asarray(self.link.natural(linked)).reshape(*np.shape(theta)[:-1], -1)

    @property
    def _upper(self) -> np.ndarray:
        return np.array([p.upper for p in self.system.layout.parameters])

    def _ended(self, standard: AnyArray) -> np.ndarray:
        """Say which parameters stand for the upper end of their range, which a search only nears.

        It matters: the mean life is infinite unless the fraction that can fail is exactly 1.
        """
        only_neared = [p.closed_above and not p.closed for p in self.system.layout.parameters]
        return np.array(only_neared) & (self._upper - standard < 1e-8)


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

    def _values(self, standard: AnyArray, units: Units) -> AnyArray:
        return self._inner.linked(rescaled(self.system, standard, units.log_unit, units.centre))

    def _traced(self, standard: Array, units: Units) -> Array:
        return jnp.asarray(self._values(standard, units))

    def linked(self, standard: np.ndarray, units: Units, point: np.ndarray, slopes: bool) -> Linked:
        if slopes:
            return Linked(*with_jacobian(lambda standard: self._values(standard, units), standard))
        return Linked(np.asarray(self._values(standard, units)), np.empty((*standard.shape, 0)))

    def linearised(self, coordinates: Coordinates, z: np.ndarray, point: np.ndarray) -> Linked:
        units = Units.of(coordinates)
        values, slopes = with_jacobian(
            lambda z: self._values(coordinates.standard(self.system, z), units), z
        )
        return Linked(
            values, np.where((coordinates.lower == coordinates.upper)[:, None], 0, slopes)
        )


class Prediction(Estimand):
    """A built-in quantity, such as survival or a quantile, at each of several points.

    ``kind`` is its key in `KINDS`, and ``output`` picks a component, or is None for the system.
    Point i is the time or fraction ``at[i]``, for a unit of age ``given[i]`` with the covariate
    terms ``x[:, i]``. One compiled program for each kind serves any number of points, every
    component and every interval method.
    """

    def __init__(
        self,
        system: System,
        kind: str,
        output: int | None,
        at: np.ndarray,
        given: np.ndarray,
        x: np.ndarray,
    ) -> None:
        self.system, self.points, self._kind = system, len(at), kind
        self._at, self._given, self._x = at, given, x
        self._output = output if system.m > 1 else None
        record = KINDS[kind]
        self.may_diverge = record.is_integral and record.time_power > 0
        self.link = record.link.after(given) if record.time_power == 1 else record.link
        if self._output is None:
            self.outputs = record.outputs(system.m)

    def _traced(self, standard: Array, units: Units) -> Array:
        kind, unit = KINDS[self._kind], jnp.exp(units.log_unit)
        formula = kind.of_system if self._output is None else kind.of_components
        assert formula is not None

        def at_point(at: Array, given: Array, x: Array) -> Array:
            components = Components.at(self.system, standard, x - units.centre)
            values = formula(components, at / unit if kind.takes_time else at, given / unit).ravel()
            return values if self._output is None else values[self._output][None]

        values = jax.vmap(at_point)(*map(jnp.asarray, (self._at, self._given, self._x.T))).ravel()
        return values + kind.time_power * units.log_unit

    def linked(self, standard: np.ndarray, units: Units, point: np.ndarray, slopes: bool) -> Linked:
        (matrix, offset), kind, unit = (
            self.system.to_table,
            KINDS[self._kind],
            np.exp(units.log_unit),
        )
        at = self._at[point] / unit if kind.takes_time else self._at[point]
        points = [at, self._given[point] / unit, self._x.T[point] - units.centre]
        program = _prediction_program(
            self.system.unshared, self._kind, self._output is not None, slopes, len(point) > _MANY
        )
        results = program(np.column_stack([standard @ matrix.T + offset, *points]))
        if self._output is not None:
            results = results[:, [self._output]]
        values = results[..., 0] + kind.time_power * units.log_unit[:, None]
        return Linked(values, results[..., 1:] @ matrix if slopes else results[..., 1:])


@lru_cache(1024)
def _prediction_program(
    system: System, kind: str, of_components: bool, slopes: bool, many: bool
) -> Batched:
    formula = KINDS[kind].of_components if of_components else KINDS[kind].of_system

    def linked(table: Array, point: Array) -> Array:
        assert formula is not None
        at, given, x = point[0], point[1], point[2:]
        components = Components.of(system, list(table.reshape(-1, system.m)), x, in_bulk=False)
        return formula(components, at, given).ravel()

    # The nodes of an integral already fill the processor's vector units.
    width = 64 if many and not KINDS[kind].is_integral else 1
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
        self._linked = linked

    def _traced(self, standard: Array, units: Units) -> Array:
        return self._linked(standard, jnp.append(units.log_unit, units.centre))

    def linked(self, standard: np.ndarray, units: Units, point: np.ndarray, slopes: bool) -> Linked:
        results = self._programs[slopes](np.column_stack([standard, *units]))
        return Linked(results[..., 0], results[..., 1:])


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
    at, given = np.array([quantity.at or 0.0]), np.array([quantity.given or 0.0])
    x = quantity.terms(model).reshape(-1, 1)
    return Prediction(system_of(model), quantity.kind, output, at, given, x)


def program_of(
    function: Callable[[Array, Array], Array],
    size: int,
    slopes: bool,
    optimise: bool,
    width: int = 1,
) -> Batched:
    """Compile ``function(params, rest)`` for rows whose first ``size`` numbers are the params.

    A row's result has shape (outputs, 1), or (outputs, 1 + size) with the gradient in the params.
    """

    def one(row: Array, _: None) -> Array:
        if not slopes:
            return function(row[:size], row[size:])[:, None]
        values, jacobian = with_jacobian(lambda params: function(params, row[size:]), row[:size])
        return jnp.concatenate([values[:, None], jacobian], 1)

    return Batched(one, 1024 if optimise else 64, width, optimise=optimise)
