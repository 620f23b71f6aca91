"""Inverting an increasing function: by differentiable iteration, or by piecewise polynomials."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.arrays import AnyArray
from masked_reliability.numerics.logspace import epsilon, log_range
from masked_reliability.runtime import meshes

_MAX_STEPS = 120
_PIECES, _DEGREE = 512, 9


def invert(rising: Callable[[Array], tuple[Array, Array]], level: Array) -> Array:
    """Solve f(y) = ``level`` elementwise for an increasing f; give ±inf if there is no solution.

    ``rising(y)`` returns f(y) and the log of its slope. The method is Newton's, with bisection
    as a safeguard, and derivatives follow from the implicit function theorem.
    """
    limit, tolerance = log_range(level), 8 * epsilon(level)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        y, low, high, moved, count = state
        value, log_slope = rising(y)
        miss = value - level
        below = miss < 0  # A function that has overflowed to NaN is past its target.
        low, high = jnp.where(below, y, low), jnp.where(below, high, y)
        newton = y - miss * jnp.exp(-log_slope)
        middle = jnp.sinh((jnp.arcsinh(low) + jnp.arcsinh(high)) / 2)
        # Newton creeps down a doubly exponential function, so it must keep halving its step.
        brisk = (newton >= low) & (newton <= high) & (jnp.abs(newton - y) <= moved / 2)
        after = jnp.where(brisk & (log_slope < limit), newton, middle)
        after = jnp.where(unsettled(y, moved), after, y)
        return after, low, high, jnp.abs(after - y), count + 1

    def unsettled(y: Array, moved: Array) -> Array:
        return moved > tolerance * (1 + jnp.abs(y))

    def search(_: Callable[[Array], Array], y: Array) -> Array:
        state: tuple[Array, ...] = (y, y - limit, y + limit, y + limit, jnp.zeros((), int))
        return meshes.while_loop(
            lambda s: unsettled(s[0], s[3]).any() & (s[4] < _MAX_STEPS), step, state
        )[0]

    def divide(linear: Callable[[Array], Array], change: Array) -> Array:
        slope = linear(jnp.ones_like(change))
        return change / jnp.where(slope == 0, 1, slope)

    start = meshes.promoter(lambda: rising(level)[0] - level)(jnp.zeros_like(level))
    y = jax.lax.custom_root(lambda y: rising(y)[0] - level, start, search, divide)
    return jnp.where(jnp.abs(y) > 0.999 * limit, jnp.where(y > 0, jnp.inf, -jnp.inf), y)


class Interpolant(NamedTuple):
    """Piecewise polynomial approximations to several functions, on equal pieces of (low, high)."""

    low: float
    high: float
    coefficients: AnyArray  # (degree + 1, functions, pieces)

    @classmethod
    def of_inverse(
        cls, rising: Callable[[np.ndarray], np.ndarray], count: int, low: float, high: float
    ) -> "Interpolant | None":
        """Interpolate the inverses of increasing functions, or return None if that misses 1e-12.

        ``rising`` maps points of shape (count, n), always one n, to values and logs of slopes.
        """
        nodes = np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
        offsets = np.append(nodes, [-1, 1])  # The error is largest at the ends.
        places = np.arange(_PIECES) + (1 + offsets[:, None]) / 2
        levels = low + (high - low) * places.ravel() / _PIECES
        y = np.tile(np.sinh(np.linspace(-6.5, 6.5, len(levels))), (count, 1))
        reached = np.fmax.accumulate(np.clip(rising(y)[0], low - 1e3, high + 1e3), 1)
        y = np.array([np.interp(levels, *pair) for pair in zip(reached, y, strict=True)])
        for _ in range(6):
            value, log_slope = rising(y)
            step = (value - levels) * np.exp(-log_slope)
            y -= step
            if (np.abs(step) < 1e-9 * (1 + np.abs(y))).all():
                break
        else:
            return None
        values = y.reshape(count, *places.shape).swapaxes(0, 1)
        powers, flat = np.vander(offsets, _DEGREE + 1, True), values.reshape(len(offsets), -1)
        coefficients = np.linalg.solve(powers[:-2], flat[:-2])
        if (np.abs(powers @ coefficients - flat) > 1e-12 * (1 + np.abs(flat))).any():
            return None
        return cls(low, high, coefficients.reshape(-1, *values.shape[1:]))

    def __call__(self, x: Array) -> Array:
        """Evaluate the i-th function at the points in row i of ``x``, (functions, n)."""
        place = (x - self.low) * (_PIECES / (self.high - self.low))
        piece = jnp.clip(place, 0, _PIECES - 1).astype(np.int32)
        offset, total = 2 * (place - piece) - 1, jnp.zeros_like(x)
        piece += _PIECES * jnp.arange(len(x), dtype=np.int32)[:, None]
        for coefficient in self.coefficients[::-1]:
            total = total * offset + coefficient.ravel().at[piece].get(mode="promise_in_bounds")
        return total
