"""What a fit does for components with a spline law: place the knots, and keep the hazard positive.

A search does not move a spline's coefficients, the gammas, themselves. It moves the *margins* of
`Spline.from_margins`: parameters that are all positive exactly when the hazard is, and that do not
depend on the unit of time. That cannot be done where a coefficient is fixed, bounded or shared.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np

from masked_reliability.arrays import AnyArray
from masked_reliability.data.records import Data, candidates_of, filled
from masked_reliability.data.rows import EXACT, LEFT, RIGHT, DataError
from masked_reliability.data.validation import is_traced
from masked_reliability.families.family import Params
from masked_reliability.families.registry import limited
from masked_reliability.families.spline import CLOSEST, Spline, spline, spline_of
from masked_reliability.models.model import Model, component_names, system_of
from masked_reliability.models.system.system import System
from masked_reliability.numerics.lanes import constant, namespace
from masked_reliability.runtime.sums import matmul
from masked_reliability.wording import warn


def needs_knots(model: Model) -> bool:
    """Say whether some component is a spline whose knots are yet to be placed."""
    return any(law.knots is None for law, _ in splines_in(system_of(model)).values())


def with_knots(model: Model, data: Data) -> Model:
    """Return the model with every spline's knots placed, given data that are matched to it."""
    if not needs_knots(model):
        return model
    if is_traced(data):
        raise TypeError("mr.fit cannot run under jit, vmap or grad. Use mr.solve there.")
    system, families = system_of(model), list(model.families)
    # A failure within a window stands at the window's middle.
    start = np.where(data.omega == LEFT, filled(data, "entry"), data.t)
    times = np.where(data.omega == EXACT, data.t, (start + filled(data, "t_upper")) / 2)
    failed = candidates_of(data, system.m) & ((data.omega != RIGHT) & (data.count > 0))[:, None]
    for j, (law, _) in splines_in(system).items():
        if law.knots is None:
            own = failed[:, j]
            whose = f" of component {component_names(model, data)[j]}" * (system.m > 1)
            family = spline(_knots(times[own], data.count[own], law.inner, whose))
            families[j] = limited(family) if families[j].base else family
    if system.effect == "aft":
        _warn_if_far_from_zero(system, data)
    return Model(replace(system, families=tuple(families)), model.names)


def _knots(times: np.ndarray, count: np.ndarray, inner: int, whose: str) -> list[float]:
    """Return ``inner`` + 2 knots at evenly spaced quantiles of the log failure times.

    They are interpolated as ``numpy.quantile`` would over the units, ``count`` to each time.
    """
    if len(distinct := np.unique(times)) > 1:
        order, count = np.argsort(times), count / min(count.min(), 1)
        last = np.cumsum(count[order]) - 1  # The rank of each row's last unit, from 0.
        ranks = np.column_stack([last - count[order] + 1, last]).ravel()
        wanted = np.linspace(0, last[-1], inner + 2)
        knots = np.interp(wanted, ranks, np.repeat(np.log(times[order]), 2))
        if len(distinct) > inner + 1 and np.diff(knots).min() > 2 * CLOSEST:
            return [distinct[0], *np.exp(knots[1:-1]), distinct[-1]]
    raise DataError(
        f"The {inner + 2} knots of spline({inner}) would coincide, or outnumber the times of "
        f"failure: the possible failures{whose} lie at {len(distinct)} distinct times, and tied "
        "ones can share a quantile. Use fewer knots, or give them as a list of times."
    )


def _warn_if_far_from_zero(system: System, data: Data) -> None:
    for name in system.covariates:
        if abs((x := data.covariates[name]).mean()) > 3 * x.std() and x.all():
            warn(
                f"With effect='aft', a spline describes units with {name} = 0, which is far from "
                "the data, so its knots may lie far from their ages. Centre the covariate, or use "
                "effect='ph'."
            )


def splines_in(system: System) -> dict[int, tuple[Spline, np.ndarray]]:
    """Map each component with inner knots to its spline and its coefficients' places in theta."""
    laws = {j: spline_of(family) for j, family in enumerate(system.families)}
    index = system.layout.index
    return {j: (law, index[: law.inner + 2, j]) for j, law in laws.items() if law and law.inner}


def by_margins(system: System, lower: AnyArray, upper: AnyArray) -> AnyArray | None:
    """Mark the spline coefficients in theta, (..., p), that are searched as margins.

    Margins are the parameters that keep the hazard positive. They serve a spline only if none of
    its coefficients is bounded or shared. The result is None if no spline has inner knots.
    """
    xp, marks = namespace(lower), None
    for j, (_, places) in splines_in(system).items():
        free = (xp.isinf(lower[..., places]) & xp.isinf(upper[..., places])).all(-1, keepdims=True)
        own = np.isin(np.arange(system.size), places) & (system.layout.owner[places] == j).all()
        marks = free & own if marks is None else marks | free & own
    return marks


def valid_start(system: System, start: AnyArray, lower: AnyArray, upper: AnyArray) -> AnyArray:
    """Adjust a start, (..., p), so that its splines' hazards are positive within the bounds."""
    xp = namespace(start)
    for law, places in splines_in(system).values():
        given = tuple(start[..., i] for i in places)
        bounded = tuple(xp.clip(start[..., i], lower[..., i], upper[..., i]) for i in places)
        for i, value in zip(places, law.made_valid(bounded, given), strict=True):
            start = xp.where(np.arange(system.size) == i, value[..., None], start)
    return start


def converted(
    convert: Callable[..., Params], system: System, values: AnyArray, marks: AnyArray | None
) -> AnyArray:
    """Convert the marked entries of ``values``, (..., p), between spline margins and coefficients.

    Margins are the parameters that are positive exactly when the hazard is. ``convert`` is
    `Spline.from_margins` or `Spline.to_margins`.
    """
    if marks is None:
        return values
    xp, columns = namespace(values), [values[..., i] for i in range(system.size)]
    for law, places in splines_in(system).values():
        # Entries that are not marked get harmless values, since NaN would spoil derivatives.
        new = convert(law, *(xp.where(marks[..., i], values[..., i], 1) for i in places))
        for i, value in zip(places, new, strict=True):
            columns[i] = xp.where(marks[..., i], value, columns[i])
    return xp.stack(columns, -1)


def margin_curvature(system: System, values: AnyArray, gradient: AnyArray) -> AnyArray:
    """Return the Hessian's term, (..., p, p), from the splines' nonlinear reparametrisation.

    The term is Σ gradient · d²gamma / d margin², for coefficients gamma, at the ``values`` of the
    margins, which are positive exactly when the hazard is. Without it Newton's method is slow to
    reach an optimum at which the hazard touches 0. With one inner knot the term is 0.
    """
    total = namespace(values).zeros((*values.shape, system.size), values.dtype)
    for law, places in splines_in(system).values():

        def weighted(own: AnyArray, law: Spline = law, places: np.ndarray = places) -> AnyArray:
            gammas = law.from_margins(*(own[..., i] for i in range(len(places))))
            return (gradient[..., places] * namespace(own).stack(gammas, -1)).sum(-1)

        if law.inner > 1:
            spread = constant(np.eye(system.size)[places], values)
            total += matmul(matmul(spread.T, _hessian(weighted, values[..., places])), spread)
    return total


def _hessian(function: Callable[[AnyArray], AnyArray], x: AnyArray) -> AnyArray:
    """Return the Hessian at x. For NumPy points, (batch, k), difference complex-step gradients."""
    if not isinstance(x, np.ndarray):
        return jax.hessian(function)(x)
    steps, moves = 1e-7 * (1 + np.abs(x)), np.eye(x.shape[1] + 1)[:, None, 1:]
    slopes = function(x + moves[:, None] * steps + 1e-20j * moves[1:]).imag * 1e20
    hessian = (slopes[1:] - slopes[0]).T / steps[:, None]
    return (hessian + hessian.mT) / 2
