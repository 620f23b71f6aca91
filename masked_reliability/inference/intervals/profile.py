"""Profile-likelihood limits for any smooth function g of the parameters.

The minimum of -loglik + (stiffness / 2) (g - c)² lies exactly on g's profile, whatever the
stiffness, and the spring's pull there is the profile's slope. So one bounded solver serves
parameters and derived quantities alike, and Newton's method on c finds each limit. The limits are
`lanes`, which share the compiled likelihood of the fit.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from masked_reliability.fitting import chances
from masked_reliability.fitting.coordinates import wall_of, with_chances
from masked_reliability.fitting.objective import CompiledObjective, Frame
from masked_reliability.fitting.search import size_of
from masked_reliability.inference.fitted import Fitted
from masked_reliability.inference.quantities import Quantity
from masked_reliability.likelihood.packing import pack
from masked_reliability.numerics.lanes import repeat
from masked_reliability.numerics.linalg import norm, outer
from masked_reliability.runtime import progress
from masked_reliability.solvers.methods import newton

_STIFFNESS = 100.0  # In units of the curvature of the profile at its peak.
_TOLERANCE = 1e-5  # On the root of the deviance; a last Newton step squares it.
_MAX_STEPS = 80


class _Goal(NamedTuple):
    point: Any
    output: Any
    centre: Any  # g at the estimate
    se: Any  # signed, to point outward
    depth: Any  # the root of the deviance to reach


class _March(NamedTuple):
    """Distances are outward from the estimate, in standard errors."""

    z: Any  # the last point inside the interval
    pull_to: Any
    inside: Any
    outside: Any
    limit: Any
    done: Any
    steps: Any


def profile_limits(
    evidence: Fitted,
    quantity: Quantity,
    points: np.ndarray,
    outputs: np.ndarray,
    roots: np.ndarray,
) -> np.ndarray:
    """Return where the profiles of some linked entries have these signed root deviances.

    A profile that never falls so far gives an infinite limit, and one that cannot be followed NaN.
    """
    system, found, lanes = evidence.procedure.system, evidence.found, len(roots)
    likelihood = CompiledObjective.of(system, list(filter(None, pack(system, evidence.data))))
    size, (lower, upper) = size_of(found.failures), found.coordinates[3:5]

    def repeated(values: Any, count: int) -> Any:
        return np.broadcast_to(values, (count, *np.shape(values)))

    def minus_loglik(z: np.ndarray) -> Any:
        frame = Frame.of(found.coordinates, size)
        return likelihood(z, jax.tree.map(lambda field: repeated(field, len(z)), frame))

    def g(z: np.ndarray, points: np.ndarray, outputs: np.ndarray) -> tuple[Any, Any]:
        values, slopes = quantity.linearised(z, points)
        chosen = np.arange(len(z)), outputs
        return values[chosen], np.where(lower == upper, 0, slopes[chosen])

    def bend_of_g(z: np.ndarray, goal: _Goal) -> np.ndarray:
        """Differences of the gradient will do, since the Hessian only steers the search."""
        moves = 1e-6 * np.eye(len(lower) + 1, len(lower))
        entries = (np.repeat(a, len(moves)) for a in goal[:2])
        slopes = g((z[:, None] + moves).reshape(-1, len(lower)), *entries)[1].reshape(
            len(z), len(moves), -1
        )
        bend = np.nan_to_num(slopes[:, :-1] - slopes[:, -1:], posinf=0, neginf=0) / 1e-6
        return (bend + bend.mT) / 2

    def with_spring(z: np.ndarray, goal: _Goal, pull_to: np.ndarray, bend: np.ndarray) -> Any:
        (value, gradient, hessian), (reached, slope) = minus_loglik(z), g(z, *goal[:2])
        stretch, slope = (reached - goal.centre) / goal.se - pull_to, slope / goal.se[:, None]
        bend = outer(slope, slope) + (stretch / goal.se)[:, None, None] * bend
        k = _STIFFNESS / size
        return (
            value + k * stretch**2 / 2,
            gradient + k * stretch[:, None] * slope,
            hessian + k * bend,
        )

    def step(now: _March, goal: _Goal) -> _March:
        bounds = repeated(lower, len(now.z)), repeated(upper, len(now.z))
        z, state = newton(with_spring, now.z, bounds, goal, now.pull_to, bend_of_g(now.z, goal))
        value, slope = g(z, *goal[:2])
        reached = (value - goal.centre) / goal.se
        pull = _STIFFNESS * (now.pull_to - reached)
        depth = np.sqrt(np.maximum(2 * size * (state.value - peak) - pull**2 / _STIFFNESS, 0))
        within = depth < goal.depth
        inside = np.where(within, now.pull_to, now.inside)
        outside = np.where(within, now.outside, now.pull_to)
        move = (goal.depth - depth) * depth / pull
        guess = now.pull_to + move * (1 + (pull / depth) ** 2 / _STIFFNESS)
        farthest = np.minimum(outside, 2 * inside + 2)
        sound = (guess > inside) & (guess < farthest)
        fallback = np.where(np.isinf(outside), farthest, (inside + outside) / 2)

        hit = (np.abs(goal.depth - depth) < _TOLERANCE) & state.stationary
        # A spring this stretched is held by a bound, or by the end of the number line.
        stuck = within & (now.pull_to - reached > 50) & (reached < 2 * now.pull_to / 3)
        endless = (np.abs(z) >= wall_of(system, z)).any(1) | (reached > 1e12)
        # A profile may also end at a cliff, where the law's support does.
        cliff = outside - inside < 1e-9 * (1 + inside)
        value = np.where(hit, reached + move, np.where(stuck & endless, np.inf, reached))
        # A quantity such as the mean life may turn infinite at a point inside the interval.
        outward = slope * (np.sign(goal.se) / norm(slope))[:, None]
        beyond = g(np.clip(z + 1e-5 * np.nan_to_num(outward), lower, upper), *goal[:2])[0]
        value = np.where(within & ((reached > 1e12) | (beyond / goal.se == np.inf)), np.inf, value)
        return _March(
            z=np.where((depth < 1.5 * goal.depth)[:, None], z, now.z),
            pull_to=np.where(sound, guess, fallback),
            inside=inside,
            outside=outside,
            limit=value,
            done=hit | stuck | cliff | np.isinf(value),
            steps=now.steps + 1,
        )

    z = with_chances(system, found.z, chances.off_ends(found.z[system.chances], size))
    z, peak = repeated(np.clip(z, lower, upper), lanes), minus_loglik(found.z[None])[0]
    centre, slope = g(z, points, outputs)
    reach, se = norm(slope), np.sqrt((slope @ found.cov_z * slope).sum(1))
    se = np.sign(roots) * np.where((se > 1e-6 * reach / np.sqrt(size)) & (se < reach), se, reach)
    constant, zero = (reach == 0) | (roots == 0) | ~np.isfinite(centre), np.zeros(lanes)
    start = _March(z, np.abs(roots), zero, zero + np.inf, zero, constant, zero)
    with progress.bar("Profiling", "steps"):
        going = lambda now, _: ~now.done & (now.steps < _MAX_STEPS)  # noqa: E731
        end = repeat(step, going, start, _Goal(points, outputs, centre, se, np.abs(roots)))
    return np.where(constant, centre, np.where(end.done, centre + se * end.limit, np.nan))
