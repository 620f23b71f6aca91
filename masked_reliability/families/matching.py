"""Starting values and step sizes for a family whose parameters have no known meaning."""

import itertools
from collections.abc import Callable
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.arrays import AnyArray
from masked_reliability.families.family import ParameterList, Params, transform_for
from masked_reliability.families.user_law import UserLaw
from masked_reliability.numerics.lanes import namespace
from masked_reliability.numerics.linalg import definite_inverse, matvec
from masked_reliability.runtime import meshes
from masked_reliability.runtime.batches import Batched

Method = Callable[[UserLaw, ParameterList, Array], Array]

_LEVELS = (-3.0, -2.0, -1.0, 0.0, 0.7)  # The log H at which the laws are compared.


def closest_to_weibull(law: UserLaw, parameters: ParameterList, weibull: Array) -> Array:
    """Return the parameters at which a law is closest to the Weibull law of (shape, scale).

    Damped Gauss–Newton steps minimise the squared differences of log H at five quantiles, or of
    log(t h) if H would need quadrature. They start from the best of a grid of guesses.
    """
    transform, size, dtype = transform_for(parameters), len(parameters), weibull.dtype
    shape, log_scale, levels = weibull[0], jnp.log(weibull[1]), jnp.asarray(_LEVELS, dtype)
    y = log_scale + levels / shape
    wanted = levels + (0 if law.cumulative_hazard else jnp.log(shape))

    def misses(z: Array) -> Array:
        miss = law.log_given(y, *transform.constrain(z)) - wanted
        miss = jnp.clip(miss, -1e6, 1e6)  # Large residuals are shrunk to about their root.
        return miss / jnp.sqrt(jnp.sqrt(1 + (miss / 10) ** 2))

    def best(trials: Array) -> Array:
        losses = (jax.vmap(misses)(trials) ** 2).sum(1)
        return trials[jnp.argmin(jnp.nan_to_num(losses, nan=jnp.inf))]

    def improve(_: int, z: Array) -> Array:
        slopes, miss = jax.jacfwd(lambda z: (misses(z),) * 2, has_aux=True)(z)
        normal = (slopes[:, :, None] * slopes[:, None]).sum(0)
        # Damping keeps every term of the hazard alive, where an exact match might drop one.
        damping = jnp.where(transform.linear, 1e-3 * jnp.diag(normal) + 1e-300, 0.05)
        step = matvec(definite_inverse(normal + jnp.diag(damping))[0], matvec(slopes.T, miss))
        fractions = jnp.asarray([0, 1, 0.3, 0.05], dtype)
        return best(z[None] - fractions[:, None] * jnp.nan_to_num(step)[None])

    # Each parameter may be a pure number, a time, a rate, a slope of a rate, or a log time.
    kinds = np.array(list(itertools.islice(itertools.product(range(5), repeat=size), 5**4)))
    if size > 4:
        kinds = np.random.default_rng(0).integers(5, size=(5**4, size))
    powers = jnp.asarray([0, 1, -1, -2, 0], dtype) * log_scale
    plain = jnp.exp(powers).at[4].set(log_scale) / 2
    logs = powers.at[4].set(-shape * log_scale)
    trials = jnp.where(transform.linear[None], plain[kinds], logs[kinds])
    trials = jnp.where(transform.two_ends[None], 0, trials)
    return jnp.asarray(transform.constrain(meshes.fori_loop(12, improve, best(trials))))


def step_sizes(law: UserLaw, parameters: ParameterList, point: Array) -> Array:
    """Return the change in each unbounded parameter that moves log H by 1, at (t, *params).

    If only the hazard is given, log(t h) takes the place of log H.
    """
    slopes = jax.jacfwd(lambda params: law.log_given(jnp.log(point[:1]), *params)[0])
    linear = np.flatnonzero(transform_for(parameters).linear)
    return 1 / jnp.abs(jnp.nan_to_num(slopes(point[1:])[linear]))


def elementwise(
    method: Method, law: UserLaw, parameters: ParameterList, *arrays: AnyArray
) -> Params:
    """Return ``method(law, parameters, point)`` at each point of the broadcast arrays."""
    xp = namespace(arrays[0])
    points = xp.stack(xp.broadcast_arrays(*arrays), -1)
    given = law, parameters
    each = _compiled(method, *given) if xp is np else jax.vmap(partial(method, *given))
    results = each(points.reshape(-1, len(arrays)))
    return tuple(column.reshape(points.shape[:-1]) for column in results.T)


@lru_cache(256)
def _compiled(method: Method, law: UserLaw, parameters: ParameterList) -> Batched:
    return Batched(lambda point, _: method(law, parameters, point), capacity=256, width=16)
