"""Gauss–Legendre rules with a fixed number of nodes, for integrands held as logarithms.

Where the nodes go depends on the integrand, but carries no derivative: the integral does not
depend on it.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.numerics.logspace import floor, log_sum

PANEL_NODES = 12


@cache
def _unit_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def legendre(count: int, dtype: Any) -> tuple[Array, Array]:
    """Return the nodes and weights of the Gauss–Legendre rule on (0, 1)."""
    nodes, weights = _unit_rule(count)
    return jnp.asarray(nodes.astype(dtype)), jnp.asarray(weights.astype(dtype))


def panel_rule(starts: Array, widths: Array) -> tuple[Array, Array]:
    """Return the nodes and weights of one Gauss–Legendre rule on each panel, flattened."""
    nodes, weights = legendre(PANEL_NODES, widths.dtype)
    return (
        (starts[:, None] + widths[:, None] * nodes[None]).ravel(),
        (widths[:, None] * weights[None]).ravel(),
    )


def graded(fractions: Array, span: Array, steepness: Array | float) -> tuple[Array, Array]:
    """Map (0, 1) to (0, span), evenly up to 1 / steepness and geometrically beyond.

    Returns the points and the derivative of the map.
    """
    length = jnp.arcsinh(span * steepness)
    grown = jnp.expm1(length * fractions)
    shrunk = grown / (1 + grown)
    return (grown + shrunk) / (2 * steepness), length * (2 + grown - shrunk) / (2 * steepness)


def adaptive_rule(
    log_integrand: Callable[[Array], Array], span: Array, panels: int
) -> tuple[Array, Array]:
    """Return nodes and log weights on (0, span) that suit several integrands at once.

    ``log_integrand`` maps shape (k,) to (m, k). The range is bisected until there are ``panels``
    panels, each time where some integrand has its largest relative error.
    """

    def on_unit_interval(fractions: Array) -> Array:
        v, jacobian = graded(fractions, span, 1.0)
        return jax.lax.stop_gradient(log_integrand(v) + jnp.log(jacobian)[None])

    fractions, weights = panel_rule(*_bisect(on_unit_interval, panels, span))
    v, jacobian = graded(fractions, span, 1.0)
    return v, jnp.log(weights * jacobian)


def _bisect(log_integrand: Callable[[Array], Array], panels: int, like: Array) -> tuple[Array, ...]:
    dtype = like.dtype
    nodes, weights = _unit_rule(PANEL_NODES)
    probes = jnp.asarray(np.concatenate([nodes, [0.0, 1.0]]), dtype)
    # How far the interpolating polynomial misses the panel's ends measures its error, and also
    # reveals a cliff that hides between the last node and the end.
    basis = np.polynomial.legendre.legvander
    degree = PANEL_NODES - 1
    to_ends = basis([-1.0, 1.0], degree) @ np.linalg.inv(basis(2 * nodes - 1, degree))
    misses = jnp.asarray(np.hstack([to_ends, -np.eye(2)]).T, dtype)
    averages = jnp.asarray(np.concatenate([weights, [0.0, 0.0]]), dtype)

    def assess(starts: Array, width: Array) -> tuple[Array, Array]:
        values = log_integrand((starts[:, None] + width * probes[None]).ravel())
        values = values.reshape(-1, 2, len(probes))
        top = values.max(-1)
        scaled = jnp.exp(values - top[..., None])
        mass, miss = scaled @ averages, jnp.abs(scaled @ misses).sum(-1)
        # Gauss–Legendre has twice the order of the interpolant, so its error is the square.
        error = miss * jnp.minimum(miss / (mass + miss), 1) + 1e-30
        size = jnp.where(top > floor(top) / 2, top + jnp.log(width), floor(top))
        return size + jnp.log(mass + 1e-30), jnp.where(
            size > floor(top), size + jnp.log(error), -jnp.inf
        )

    def split(new: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        starts, widths, masses, errors = state
        worst = jnp.argmax((errors - log_sum(masses, 1)[:, None]).max(0))
        half = widths[worst] / 2
        halves = jnp.stack([starts[worst], starts[worst] + half])
        mass, error = assess(halves, half)
        slots = jnp.stack([worst, new])
        return (
            starts.at[slots].set(halves),
            widths.at[slots].set(half),
            masses.at[:, slots].set(mass),
            errors.at[:, slots].set(error),
        )

    count = jax.eval_shape(log_integrand, probes).shape[0]
    state = (
        jnp.zeros(panels, dtype),
        jnp.ones(panels, dtype),
        jnp.full((count, panels), floor(like), dtype),
        jnp.full((count, panels), -jnp.inf, dtype),
    )
    return tuple(jax.lax.stop_gradient(jax.lax.fori_loop(1, panels, split, state)[:2]))
