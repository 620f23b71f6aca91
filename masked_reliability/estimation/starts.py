"""Starting values: a rough Weibull law for each component, matched by its own family."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.estimation.summary import Summary
from masked_reliability.laws.custom import GivenStart
from masked_reliability.laws.family import Family
from masked_reliability.numerics.logspace import log_cumulative
from masked_reliability.numerics.transforms import Transform
from masked_reliability.systems.system import System, pick

_LEVELS = (-3.0, -2.0, -1.0, 0.0, 0.7)  # The log H at which a custom family is matched.


def most_starts(system: System) -> int:
    """Return how many starts a fit may try."""
    if system.m == 1:
        return 4
    return 24 if system.is_mixture else 12


def needed_starts(system: System, summary: Summary) -> Array:
    """Return how many starts to try even if the first converges."""
    plain = all(family.unimodal for family in system.families)
    if system.m == 1 or (
        system.is_series and set(system.groups) == {system.families[0]} and _concave(system)
    ):
        return jnp.asarray(1 if plain else 4)
    # Failures of known cause tie each label down, and rule out most other maxima.
    known = summary.pinned.min()
    return jnp.where(known < 3, most_starts(system), jnp.where(plain & (known >= 10), 1, 4))


def _concave(system: System) -> bool:
    return system.families[0].name == "exponential" and not system.covariates


def _scatter(count: int, size: int) -> np.ndarray:
    """Return fixed offsets in (-1, 1), zero for the first start, then in opposite pairs."""
    draws = np.random.default_rng(0).uniform(-1, 1, (count, size))
    return np.concatenate([np.zeros((1, size)), np.stack([draws, -draws], 1).reshape(-1, size)])[
        :count
    ]


def starting_values(
    system: System, log_shape: Array, log_scale: Array, first: Array, count: int
) -> Array:
    """Return ``count`` values of theta, around Weibull laws with these parameters.

    ``first`` is the log time of the first failure.
    """
    m, dtype = system.m, log_shape.dtype
    if not (system.is_series or system.is_mixture):
        log_shape, log_scale = _for_components(system, log_shape, log_scale)
    offsets = jnp.asarray(_scatter(count, 3 * m).reshape(count, 3, m).transpose(1, 0, 2), dtype)
    log_scale = log_scale[None] + 1.5 * offsets[1] * jnp.exp(-log_shape)[None]
    shape = jnp.exp(log_shape[None] + 1.2 * offsets[0] + (0.5 if system.is_mixture else 0))
    nearness = jnp.asarray(np.resize([0.8, 0.97, 0.3, 0.999], count), dtype)
    origin = jnp.broadcast_to(nearness[:, None] * jnp.exp(first), shape.shape)

    theta = jnp.zeros((system.size, count), dtype)
    index = system.layout.index
    for family, members in system.groups.items():
        pilot = [pick(a.T, members) for a in (shape, jnp.exp(log_scale), origin)]
        params = family.start(*pilot) if family.start else _matched(family, *pilot[:2])
        if isinstance(family.start, GivenStart):
            transform = Transform.of(family.parameters)
            z = (
                transform.unconstrain(jnp.stack(params, -1))
                + pick(offsets[0].T, members)[..., None]
            )
            params = tuple(jnp.moveaxis(transform.constrain(z), -1, 0))
        for row, values in zip(index, params, strict=False):
            theta = theta.at[row[members]].add(values)
    theta /= jnp.asarray(np.bincount(index[index >= 0], minlength=system.size).clip(1), dtype)[
        :, None
    ]
    if system.is_mixture:
        theta = theta.at[system.first_weight :].set(jax.nn.softmax(offsets[2]).T[:-1])
    return theta.T


def _for_components(system: System, log_shape: Array, log_scale: Array) -> tuple[Array, Array]:
    """Return the law of identical components that gives the system about this law."""
    levels = jnp.linspace(-8, 4, 49, dtype=log_shape.dtype)
    tails = system.structure.tails(jnp.broadcast_to(levels, (system.m, 49)), levels[:0])
    overall = log_cumulative(tails.survival, tails.failure)
    low, high = jnp.interp(jnp.asarray([-1, 0], levels.dtype), overall, levels)
    log_shape = log_shape + jnp.log(high - low)
    return log_shape, log_scale - high * jnp.exp(-log_shape)


def _matched(family: Family, shape: Array, scale: Array) -> tuple[Array, ...]:
    """Fit a family of unknown meaning to Weibull laws, by least squares on log H."""
    transform, size, dtype = Transform.of(family.parameters), len(family.parameters), shape.dtype
    levels = jnp.asarray(_LEVELS, dtype)
    # Each parameter may be a pure number, a time, a rate, a slope of a rate, or a log time.
    kinds = np.array(list(itertools.islice(itertools.product(range(5), repeat=size), 5**4)))
    if size > 4:
        kinds = np.random.default_rng(0).integers(5, size=(5**4, size))

    def match(shape: Array, scale: Array) -> Array:
        y, log_scale = jnp.log(scale) + levels / shape, jnp.log(scale)

        def misses(z: Array) -> Array:
            miss = family.law(y, *transform.constrain(z))[0] - levels
            return jnp.arcsinh(jnp.clip(miss, -1e6, 1e6) / 10) * 10

        def loss(z: Array) -> Array:
            return jnp.nan_to_num((misses(z) ** 2).sum(), nan=jnp.inf)

        powers = jnp.asarray([0, 1, -1, -2, 0], dtype) * log_scale
        plain = jnp.exp(powers).at[4].set(log_scale) / 2
        trials = jnp.where(
            transform.linear[None], plain[kinds], powers.at[4].set(-shape * log_scale)[kinds]
        )
        two_ends = np.isfinite(transform.lower) & np.isfinite(transform.upper)
        trials = jnp.where(two_ends[None], 0, trials)

        def improve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            trials = state[0]
            z = trials[jnp.argmin(jax.vmap(loss)(trials))]
            slopes = jax.jacfwd(misses)(z)
            normal = slopes.T @ slopes
            # Damping keeps every term of the hazard alive, where an exact match might drop one.
            floor = jnp.where(transform.linear, 1e-3 * jnp.diag(normal) + 1e-300, 0.05)
            step = jnp.nan_to_num(jnp.linalg.solve(normal + jnp.diag(floor), slopes.T @ misses(z)))
            return z[None] - jnp.asarray([0, 1, 0.3, 0.05], dtype)[:, None] * step[None], z

        best = trials[jnp.argmin(jax.vmap(loss)(trials))]
        return transform.constrain(
            jax.lax.fori_loop(0, 12, improve, (jnp.tile(best, (4, 1)), best))[1]
        )

    params = jax.lax.map(lambda pilot: match(*pilot), (shape.ravel(), scale.ravel()))
    return tuple(column.reshape(shape.shape) for column in params.T)
