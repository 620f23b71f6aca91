"""One sample's log posterior density, as a function of d unconstrained real numbers u.

There is one u for each free parameter. It maps into the range of that parameter's coordinate z in
the optimiser, by a logistic function if the range has two ends and by softplus if it has one. Since
z has no unit of time, neither has u, and the same random numbers give the same draws in any unit.
A parameter's *flat scale* is its logarithm if it may be any positive number, and otherwise itself.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.arrays import AnyArray
from masked_reliability.bayes.priors import Prior
from masked_reliability.fitting.coordinates import Coordinates, wall_of
from masked_reliability.likelihood.blocks import Blocks
from masked_reliability.likelihood.loglik import in_blocks, loglik
from masked_reliability.likelihood.rows import Packed
from masked_reliability.models.system.system import System
from masked_reliability.numerics.lanes import namespace, with_jacobian
from masked_reliability.runtime.batches import Batched
from masked_reliability.runtime.compiler import program_cache

IMPOSSIBLE = -1e12  # A log-likelihood below this is that of a likelihood of zero.
_MARGIN = 0.02  # How far inside its box a point on an end is put, as a share of the box.


def _unbounded(system: System, coordinates: Coordinates) -> Coordinates:
    """Return the optimiser's coordinates, with bounds within which each theta occurs exactly once.

    Bounds that only prevent overflow become infinite. A masking probability is a share sin² z of
    its range, so that z is kept in [0, π/2]. The components are not reordered.
    """
    lower, upper, wall = coordinates.lower, coordinates.upper, wall_of(system, coordinates.lower)
    free, is_chance = lower < upper, np.zeros(system.size, bool)
    is_chance[system.chances] = True
    lower = np.where(is_chance, 0, np.where(lower <= -wall, -np.inf, lower))
    upper = np.where(is_chance, np.pi / 2, np.where(upper >= wall, np.inf, upper))
    lower, upper = np.where(free, [lower, upper], [coordinates.lower, coordinates.upper])
    return coordinates._replace(lower=lower, upper=upper, order=np.arange(system.m, dtype=np.int32))


def into_box(u: AnyArray, lower: AnyArray, upper: AnyArray) -> AnyArray:
    """Map real u into (lower, upper): by a logistic function, or softplus if one end is open."""
    xp = namespace(u)
    below, above = xp.isfinite(lower), xp.isfinite(upper)
    if xp is np and not (below | above).any():
        return u
    lower, upper = xp.where(below, lower, 0), xp.where(above, upper, 0)
    shortfall = xp.logaddexp(0, -u)
    with_lower = lower + xp.where(above, (upper - lower) * xp.exp(-shortfall), xp.logaddexp(0, u))
    return xp.where(below, with_lower, xp.where(above, upper - shortfall, u))


class PriorTerms(NamedTuple):
    """Theta, (..., p), at unconstrained points u, and the log prior density of u in two terms."""

    theta: np.ndarray
    of_parameters: np.ndarray  # with the log Jacobian of the map from u to the flat scales
    of_lives: np.ndarray  # from the priors on B-lives


def prior_terms(prior: Prior, free: tuple[int, ...], u: Array, coordinates: Coordinates) -> Array:
    """Return theta at an unconstrained point u, (d,), followed by two terms of its log prior.

    The first is from the parameters, with the log Jacobian, and the second from the B-lives.
    """
    system, places = prior.system, np.array(free, np.int32)

    def theta_at(u: Array) -> Array:
        whole = jnp.zeros(system.size, u.dtype).at[places].set(u)
        z = into_box(whole, coordinates.lower, coordinates.upper)
        return jnp.asarray(coordinates.theta(system, z))

    slopes = with_jacobian(lambda u: prior.on_flat_scales(theta_at(u))[places], u)[1]
    if coordinates.margins is None:  # Without a spline, some order makes the Jacobian triangular.
        log_jacobian = jnp.log(jnp.abs(jnp.diagonal(slopes))).sum()
    else:
        log_jacobian = jnp.linalg.slogdet(slopes)[1]
    theta = theta_at(u)
    terms = [prior.of_parameters(theta) + log_jacobian, prior.of_lives(theta)]
    return jnp.append(theta, jnp.stack(terms))


@program_cache(64)
def _prior_programs(prior: Prior, free: tuple[int, ...]) -> tuple[Batched, Batched]:
    """Compile the log prior for many points twice: in unconstrained u, and in theta."""
    of_u = Batched(lambda u, coordinates: prior_terms(prior, free, u, coordinates), 2048, 64)
    return of_u, Batched(lambda theta, _: -prior(theta), 32, optimise=False)


@program_cache(64)
def _likelihood_program(system: System) -> Batched:
    def value(theta: Array, parts: tuple[list[Blocks], list[Blocks]]) -> Array:
        rows, entries = parts
        total = loglik(system, theta, rows)
        if not entries:
            return total
        # Far out, the hazards are capped and cancel between a unit's last age and its entry.
        return jnp.where(loglik(system, theta, entries) < -IMPOSSIBLE, total, -jnp.inf)

    return Batched(value, 2048, 16)


class LogPosterior:
    """The log posterior density of the unconstrained parameters u, at many points at once.

    ``coordinates`` are those of the search for the mode, and ``packed`` holds the sample's rows.
    ``free`` lists the places in theta of the d parameters that are not fixed, and ``log_prior``
    takes theta, (points, p). All methods take and return NumPy arrays, within `on_host`.
    """

    def __init__(self, prior: Prior, coordinates: Coordinates, packed: Packed) -> None:
        self.prior, self.system = prior, prior.system
        self.coordinates = _unbounded(self.system, coordinates)
        self.free = tuple(np.flatnonzero(coordinates.lower < coordinates.upper).tolist())
        self.rows, running, entries = in_blocks(self.system, packed), packed.running, []
        if running is not None and (running.weight < 0).any():  # These divide by S at late entries.
            late = running._replace(weight=np.minimum(running.weight, 0))
            entries = in_blocks(self.system, Packed(None, late, None))
        self._prior_program, self.log_prior = _prior_programs(prior, self.free)
        self._coordinates, self._parts = jax.device_put((self.coordinates, (self.rows, entries)))

    def prior_terms(self, u: np.ndarray) -> PriorTerms:
        """Return theta and the log prior density at unconstrained points u, (points, d)."""
        values = self._prior_program(u, self._coordinates)
        return PriorTerms(values[:, :-2], values[:, -2], values[:, -1])

    def loglik(self, theta: np.ndarray) -> np.ndarray:
        """Return the log-likelihood at some parameters, (points, p)."""
        return _likelihood_program(self.system)(theta, self._parts)

    def __call__(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log posterior density at u, (points, d), less a constant, and theta there.

        The log density is minus infinity where it is undefined.
        """
        theta, of_parameters, of_lives = self.prior_terms(u)
        values = self.loglik(theta) + of_parameters + of_lives
        return np.where(np.isfinite(values), values, -np.inf), theta

    def near(self, theta: np.ndarray) -> np.ndarray:
        """Map theta, (points, p), to unconstrained u, (points, d), moving it just off any bound."""
        free = list(self.free)
        z = np.nan_to_num(self.coordinates.z(self.system, theta), posinf=30, neginf=-30)[:, free]
        lower, upper = self.coordinates.lower[free], self.coordinates.upper[free]

        def inverse_softplus(gap: AnyArray) -> np.ndarray:
            gap = np.maximum(gap, _MARGIN)
            return gap + np.log(-np.expm1(-gap))

        share = np.clip((z - lower) / (upper - lower), _MARGIN, 1 - _MARGIN)
        below, above = np.isfinite(lower), np.isfinite(upper)
        with_lower = np.where(above, np.log(share / (1 - share)), inverse_softplus(z - lower))
        return np.where(below, with_lower, np.where(above, -inverse_softplus(upper - z), z))
