"""Profile-likelihood limits for any smooth function g of the parameters.

The minimum of -loglik + (stiffness / 2) (g - c)² lies exactly on g's profile, whatever the
stiffness, and the spring's pull there is the profile's slope. So one bounded solver serves
parameters and derived quantities alike, and Newton's method on c finds each limit.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from masked_reliability.estimation.coordinates import wall_of
from masked_reliability.estimation.objectives import objective, scale_of
from masked_reliability.estimation.search import Estimate
from masked_reliability.inference.quantities import Quantity, Where
from masked_reliability.likelihood.curvature import Expansion, expand
from masked_reliability.likelihood.packing import Packed
from masked_reliability.solvers.methods import newton

_STIFFNESS = 100.0  # In units of the curvature of the profile at its peak.
_TOLERANCE = 1e-5  # On the root of the deviance; a last Newton step squares it.
_MAX_STEPS = 80


class _March(NamedTuple):
    """Distances are outward from the estimate, in standard errors."""

    z: Array  # the last point inside the interval
    pull_to: Array
    inside: Array
    outside: Array
    limit: Array
    done: Array
    steps: Array


@partial(jax.jit, static_argnums=0)
def profile_limits(
    quantity: Quantity,
    where: Where | None,
    packed: Packed,
    found: Estimate,
    entries: Array,
    roots: Array,
) -> Array:
    """Return where the profile of each entry of the linked quantity has this signed root deviance.

    A profile that never falls so far gives an infinite limit, and one that cannot be followed NaN.
    """
    system, coordinates = quantity.system, found.coordinates
    size = scale_of(found.failures)
    likelihood = jax.jit(objective(system, "mle", coordinates, packed, size))
    peak = likelihood(found.z)[0]

    def limit(entry: Array, root: Array) -> Array:
        def g(z: Array) -> Array:
            return quantity.linked(coordinates.theta(system, z), where)[entry]

        centre, slope = jax.value_and_grad(g)(found.z)
        reach = jnp.linalg.norm(jnp.where(coordinates.lower == coordinates.upper, 0, slope))
        se = jnp.sqrt(slope @ found.cov_z @ slope)
        se = jnp.sign(root) * jnp.where(
            (se > 1e-6 * reach / jnp.sqrt(size)) & (se < reach), se, reach
        )
        goal = jnp.abs(root)

        def step(now: _March) -> _March:
            def spring(z: Array) -> Array:
                return _STIFFNESS / (2 * size) * ((g(z) - centre) / se - now.pull_to) ** 2

            def both(z: Array) -> Expansion:
                return jax.tree.map(jnp.add, likelihood(z), expand(spring, z))

            z, state = newton(both, now.z, coordinates.lower, coordinates.upper)
            reached = (g(z) - centre) / se
            pull = _STIFFNESS * (now.pull_to - reached)
            depth = 2 * size * (state.value - peak) - pull**2 / _STIFFNESS
            depth = jnp.sqrt(jnp.maximum(depth, 0))
            within = depth < goal
            inside = jnp.where(within, now.pull_to, now.inside)
            outside = jnp.where(within, now.outside, now.pull_to)
            move = (goal - depth) * depth / pull
            guess = now.pull_to + move * (1 + (pull / depth) ** 2 / _STIFFNESS)
            farthest = jnp.minimum(outside, 2 * inside + 2)
            sound = (guess > inside) & (guess < farthest)
            fallback = jnp.where(jnp.isinf(outside), farthest, (inside + outside) / 2)

            hit = (jnp.abs(goal - depth) < _TOLERANCE) & state.stationary
            # A spring this stretched is held by a bound, or by the end of the number line.
            stuck = within & (now.pull_to - reached > 50) & (reached < 2 * now.pull_to / 3)
            endless = (jnp.abs(z) >= wall_of(system, z)).any() | (reached > 1e12)
            # A profile may also end at a cliff, where the law's support does.
            cliff = outside - inside < 1e-9 * (1 + inside)
            value = jnp.where(hit, reached + move, jnp.where(stuck & endless, jnp.inf, reached))
            value = jnp.where(within & (reached > 1e12), jnp.inf, value)
            return _March(
                z=jnp.where(within | (depth < 1.5 * goal), z, now.z),
                pull_to=jnp.where(sound, guess, fallback),
                inside=inside,
                outside=outside,
                limit=value,
                done=hit | stuck | cliff | jnp.isinf(value),
                steps=now.steps + 1,
            )

        zero = jnp.zeros_like(centre)
        constant = (reach == 0) | ~jnp.isfinite(centre)
        start = _March(found.z, goal + zero, zero, zero + jnp.inf, zero, constant, jnp.asarray(0))
        end = jax.lax.while_loop(lambda now: ~now.done & (now.steps < _MAX_STEPS), step, start)
        return jnp.where(constant, centre, jnp.where(end.done, centre + se * end.limit, jnp.nan))

    return jax.lax.map(lambda pair: limit(*pair), (entries, roots))
