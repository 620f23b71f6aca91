"""The steps of a bounded trust-region Newton method that also reports how its search ended.

The objective and its variables should be of order 1. Each step is the Newton step if that is
trustworthy, and otherwise minimises the quadratic model, with its curvatures made positive, within
the region. Variables held on a bound by their gradient stay out of the step. The code runs under
NumPy or JAX, as `lanes` describes.
"""

from collections.abc import Callable

import numpy as np

from masked_reliability.arrays import AnyArray
from masked_reliability.numerics.lanes import choose, namespace, only_where, times
from masked_reliability.numerics.linalg import (
    definite_inverse,
    diagonal,
    eigh,
    matvec,
    norm,
    outer,
    restricted,
)
from masked_reliability.solvers.state import (
    ABANDONED,
    AT_MINIMUM,
    OUTDONE,
    REDUNDANT,
    RUNNING,
    STALLED,
    Known,
    Pair,
    State,
    Tolerances,
)

MAX_STEPS = 200
_PATIENCE = 10  # Steps with no real gain. A weak maximum on a curved ridge can take several.


def advance(
    fun: Callable[[AnyArray], tuple[AnyArray, AnyArray, AnyArray]],
    params: AnyArray,
    state: State,
    bounds: Pair,
    known: Known | None,
    rough: bool,
) -> tuple[AnyArray, State]:
    """Take one trust-region iteration: try ``state.step``, resize the region, propose the next.

    ``fun`` returns the value, gradient and Hessian. At convergence the Hessian is that from before
    the last small step, which ``rough`` allows to be 20 times longer. A search that plainly will
    not go below the ``known`` minimum is cut short.
    """
    xp, tol = namespace(params), Tolerances.of(params)
    lower, upper = bounds
    trial = _move(params, state.step, lower, upper)
    value, gradient, hessian = fun(trial)
    finite = xp.isfinite(value + (gradient + hessian.sum(-1)).sum(-1))
    noise, gain, promised = (
        tol.noise * (1 + xp.abs(value)),
        state.value - value,
        xp.abs(state.predicted),
    )
    ratio = xp.where(finite, (gain + noise) / (promised + noise), -1)
    accept = ratio > 1e-4
    params, value, gradient, hessian = choose(
        accept,
        (trial, value, gradient, hessian),
        (params, state.value, state.gradient, state.hessian),
    )
    radius = xp.where(ratio > 0.75, xp.maximum(state.radius, 2 * state.length), state.radius)
    radius = xp.where(ratio < 0.25, state.length / 4, radius)

    held = (params <= lower) & (gradient >= 0) | (params >= upper) & (gradient <= 0)
    bends = xp.abs(diagonal(hessian))
    # Only variables of high curvature are rescaled: a unit step in a flat one would be a leap.
    level = xp.maximum(xp.abs(value) / 50, 1)[..., None]
    scale = xp.sqrt(xp.maximum(bends / level, 1))
    units = outer(level * scale, scale)
    curvature = restricted(hessian / units, ~held)
    slope = xp.where(held, 0, gradient / (level * scale))
    inverse, definite = definite_inverse(curvature)
    newton = -matvec(inverse, slope)
    size, own = norm(newton), diagonal(curvature)
    margin = 1 / (diagonal(inverse) * own).max(-1)  # 1 / variance inflation
    trusted = definite & (margin > tol.gain) & (size <= radius)
    # Beside a curved flat ridge the least curvature is proportional to the distance from it, and
    # so shrinks with every step. It counts only if it dwarfs the step, or has ceased to change.
    earlier = 1 / xp.where(held, 1, diagonal(state.inverse) * diagonal(state.hessian)).max(-1)
    steady = (margin > size / tol.progress) | accept & (xp.abs(margin - earlier) < margin / 10)
    closing = trusted & (size < tol.step / (1 if rough else 20))
    converged = closing & steady & (margin > tol.flat + 20 * size) & (own.min(-1) > tol.noise)

    step, length = only_where(
        ~trusted, _damped_step, (curvature, slope, radius, held), (newton, size)
    )
    step, room = step / scale, (lower - params, upper - params)
    leaves = ((step < room[0]) | (step > room[1])).any(-1)
    step = only_where(leaves, _within, (step, *room, gradient, hessian), step)
    predicted = _decrease(step, gradient, hessian)
    converged &= ~leaves & xp.isfinite(value)

    stiffness = xp.maximum(bends.max(-1), 1)
    first_stiffness = xp.where(state.iter_num == 0, stiffness, state.stiffness)
    idle, count = (state.idle + 1) * (promised < tol.gain), state.iter_num + 1
    # Curvature that has grown this much means a spike that rounding can no longer resolve.
    lost = ~xp.isfinite(value) | (stiffness * tol.gain > first_stiffness) | (count >= MAX_STEPS)
    outcome = xp.where(idle >= _PATIENCE, STALLED, xp.where(lost, ABANDONED, RUNNING))
    if known is not None:
        outcome = _cut_short(value - known.value, xp.abs(predicted), known.reach, trusted, outcome)
    anchor = choose(accept & (gain > tol.progress), params, state.anchor)
    # The last Newton step is too small to need checking.
    params, value = choose(converged, (params + step, value - predicted), (params, value))
    return params, State(
        iter_num=count,
        outcome=xp.where(converged, AT_MINIMUM, outcome).astype(np.int32),
        value=value,
        gradient=gradient,
        hessian=hessian,
        held=held,
        inverse=inverse / units,
        slope=xp.abs(slope).max(-1),
        step=step,
        length=length,
        predicted=predicted,
        radius=radius,
        idle=idle,
        anchor=anchor,
        stiffness=first_stiffness,
    )


def _cut_short(
    gap: AnyArray, predicted: AnyArray, reach: AnyArray, trusted: AnyArray, outcome: AnyArray
) -> AnyArray:
    """Return ``outcome``, or REDUNDANT or OUTDONE if the search cannot beat a known minimum.

    REDUNDANT means that it is heading for that same minimum, and OUTDONE for a higher one. ``gap``
    is its height above the known one, and ``predicted`` the decrease that its next step promises. A
    ``trusted`` Newton step that promises less than ``reach`` tells all that is left to gain. Any
    other step tells that only roughly, so it must promise far less than the gap.
    """
    xp, closing, spent = namespace(gap), trusted & (predicted < reach), predicted < 1e-5 * reach
    same = closing & (xp.abs(gap - predicted) < predicted / 4) | spent & (
        xp.abs(gap) < 1e-5 * reach
    )
    outdone = (gap > 1000 * predicted) | closing & (gap > 5 * predicted)
    return xp.where(same, REDUNDANT, xp.where(outdone, OUTDONE, outcome))


def _move(params: AnyArray, step: AnyArray, lower: AnyArray, upper: AnyArray) -> AnyArray:
    """Add a step, landing exactly on a bound that it reaches but for rounding."""
    xp = namespace(params)
    moved, slack = params + step, Tolerances.of(params).noise * xp.abs(step)
    return xp.where(moved <= lower + slack, lower, xp.where(moved >= upper - slack, upper, moved))


def _decrease(step: AnyArray, gradient: AnyArray, hessian: AnyArray) -> AnyArray:
    """Return the decrease that the quadratic model promises for a step."""
    return -(step * (gradient + matvec(hessian, step) / 2)).sum(-1)


def _within(
    step: AnyArray, least: AnyArray, most: AnyArray, gradient: AnyArray, hessian: AnyArray
) -> AnyArray:
    """Keep a step within bounds, by clipping or by shortening it, whichever promises more."""
    xp = namespace(step)
    projected = xp.clip(step, least, most)
    fractions = xp.where((projected != step) & (projected != 0), projected / step, 1)
    stopped = xp.where(projected == 0, 0, step) * fractions.min(-1, keepdims=True)
    better = _decrease(projected, gradient, hessian) >= _decrease(stopped, gradient, hessian)
    return choose(better, projected, stopped)


def _damped_step(curvature: AnyArray, slope: AnyArray, radius: AnyArray, held: AnyArray) -> Pair:
    """Minimise the quadratic model within the region, with each eigenvalue λ replaced by |λ|.

    The step is -(|H| + μ I)⁻¹ g, and Newton's method on 1 / ‖step‖ finds the damping μ at which it
    has the region's length (Moré and Sorensen, 1983). Returns the step and its length.
    """
    xp, tol, radius = namespace(slope), Tolerances.of(slope), radius[..., None]
    values, vectors = eigh(curvature)
    along, bend = matvec(vectors.swapaxes(-1, -2), slope), xp.abs(values) + tol.gain

    def tighten(damping: AnyArray) -> AnyArray:
        damped = bend + damping
        squares = (along / damped) ** 2
        total = squares.sum(-1, keepdims=True)
        change = (xp.sqrt(total) / radius - 1) * total / (squares / damped).sum(-1, keepdims=True)
        return damping + xp.fmax(change, 0)

    least = xp.maximum((xp.abs(along) / radius - bend).max(-1, keepdims=True), 0)
    step = -along / (bend + times(6, tighten, least))
    # On a saddle the slope shows no way down, but the curvature does.
    saddle = values < -(0.1 * xp.sqrt(norm(slope)[..., None]) + tol.flat)
    escape = xp.where(along > 0, -1, 1) * xp.maximum(xp.abs(step), radius / 2)
    first = np.arange(slope.shape[-1]) == 0
    step = xp.where(held, 0, matvec(vectors, xp.where(saddle & first, escape, step)))
    return step, norm(step)
