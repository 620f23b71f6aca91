"""The spline law of Royston and Parmar (2002): log H is a natural cubic spline in y = log t.

With log knots k_0 < ... < k_(K+1), and λ_j = (k_(K+1) - k_j) / (k_(K+1) - k_0),

    log H = gamma0 + gamma1 y + Σ_j gamma(j+1) v_j(y),
    v_j(y) = (y - k_j)₊³ - λ_j (y - k_0)₊³ - (1 - λ_j) (y - k_(K+1))₊³.

The hazard has the sign of the slope of log H. That slope is constant beyond the end knots, and
between two knots it is a parabola (1 - s)² a + 2 s (1 - s) c + s² b in s from 0 to 1. So the hazard
is nowhere negative just if a ≥ 0, b ≥ 0 and c ≥ -√(a b) on each of the K + 1 pieces. The c are the
slope's B-spline coefficients, and a and b are averages of neighbouring ones.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from numbers import Integral

import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.arrays import AnyArray
from masked_reliability.data.validation import refuse_durations
from masked_reliability.families.family import Family, Law, Parameter, Params
from masked_reliability.numerics.lanes import namespace
from masked_reliability.numerics.logspace import at_least, at_most, safe_log

CLOSEST = 1e-6  # The least gap between two knots, in log time.


@dataclass(frozen=True)
class Spline:
    """The Royston–Parmar law with ``inner`` interior knots. ``knots`` has all of them, as times."""

    inner: int
    knots: tuple[float, ...] | None = None

    @cached_property
    def log_knots(self) -> list[float]:
        """The knots in log time. With no inner knots, the ends play no part."""
        if self.knots is None and self.inner:
            raise ValueError(
                f"spline({self.inner}) has no knots until mr.fit places them. Use the fit's model, "
                "fit.model, or give all the knots as times, as in mr.spline([10, 50, 200])."
            )
        return [math.log(time) for time in self.knots or (1, 2)]

    def __call__(self, y: Array, *gammas: Array) -> Law:
        """Return log H and its log slope, which are NaN unless the hazard is nowhere negative."""
        value, slope = self.curve(y, gammas)
        spoilt = jnp.where(self.is_valid(gammas), 0, jnp.nan).astype(value.dtype)
        return value + spoilt, safe_log(at_least(slope, 0)) + spoilt

    def start(self, shape: AnyArray, scale: AnyArray, origin: AnyArray) -> Params:
        """Return the gammas at which the spline equals a given Weibull law."""
        return -shape * namespace(scale).log(scale), shape, *[0 * shape] * self.inner

    def step(self, t: AnyArray, level: AnyArray, slope: AnyArray, *others: AnyArray) -> Params:
        """Return a step size for each gamma: it moves log H by 1, or d log H / dy by gamma1."""
        first, *inner, last = self.log_knots
        return 1 + 0 * level, slope, *(slope / (3 * (k - first) * (last - k)) for k in inner)

    def curve(self, y: Array, gammas: Sequence[Array]) -> tuple[Array, Array]:
        """Return log H and its slope. Beyond the knots it is continued as a line, not as cubes."""
        first, *inner, last = self.log_knots
        value, slope = gammas[0] + gammas[1] * y, gammas[1]
        within = at_most(at_least(y, first), last)
        for knot, gamma in zip(inner, gammas[2:], strict=True):
            own, whole = at_least(within - knot, 0), within - first
            share = (last - knot) / (last - first)
            rise = 3 * (own * own - share * whole * whole)
            value += gamma * (own**3 - share * whole**3 + rise * (y - within))
            slope += gamma * rise
        return value, slope

    def _terms(self, y: np.ndarray, powers: np.ndarray | None = None) -> np.ndarray:
        """Return the spline basis 1, y, v_1, ... at log times y, (times, gammas).

        For its derivative, pass y = 1 and the derivatives of the (y - knot)₊³ as ``powers``.
        """
        k = np.array(self.log_knots)
        cubes = np.maximum(y[:, None] - k, 0) ** 3 if powers is None else powers
        share = (k[-1] - k[1:-1]) / (k[-1] - k[0])
        curved = cubes[:, 1:-1] - share * cubes[:, :1] - (1 - share) * cubes[:, -1:]
        return np.column_stack([np.full_like(y, powers is None), y, curved])

    def with_more_knots(self, wider: "Spline", gammas: Sequence[float]) -> list[float] | None:
        """Return the gammas of the same law under ``wider``, or None if that lacks some knot."""
        own, more = np.array(self.log_knots), np.array(wider.log_knots)
        if np.abs(own[:, None] - more).min(1).max() > CLOSEST / 1000:
            return None
        found = np.linalg.solve(wider._terms(more), self._terms(more) @ gammas)
        return np.where(np.abs(found) < 1e-10 * np.abs(gammas).max(), 0, found).tolist()

    @cached_property
    def _to_shape(self) -> np.ndarray:
        """The matrix that maps the gammas to log H at the middle knot, followed by each c_j.

        The c_j are the B-spline coefficients of d log H / d log t, one for each knot interval.
        """
        k = np.array(self.log_knots)
        gaps = np.maximum(k[:, None] - k, 0)
        # The slope of (y - knot)₊³ has c = 3 (start - knot)₊ (end - knot)₊ on a piece.
        slopes = self._terms(np.ones(len(k) - 1), 3 * gaps[:-1] * gaps[1:])
        return np.vstack([self._terms(k)[len(k) // 2], slopes])

    @cached_property
    def _weights(self) -> list[float]:
        """The weights w_j for which d log H / d log t at knot j is w_j c_(j-1) + (1 - w_j) c_j.

        The c are the B-spline coefficients of that derivative.
        """
        widths = np.diff(self.log_knots).tolist()
        return [0.0, *(right / (left + right) for left, right in pairwise(widths)), 1.0]

    def is_valid(self, gammas: Params) -> AnyArray:
        """Say whether the hazard is nowhere negative."""
        c = _product(self._to_shape[1:], gammas)
        pairs = zip(self._weights, pairwise([c[0], *c, c[-1]]), strict=True)
        ends = [w * before + (1 - w) * after for w, (before, after) in pairs]
        valid = ends[0] > 0
        for middle, (a, b) in zip(c, pairwise(ends), strict=True):
            valid &= (b >= 0) & ((middle >= 0) | (middle * middle <= a * b))
        return valid

    def from_margins(self, level: AnyArray, *margins: AnyArray) -> Params:
        """Return the gammas, given log H at the middle knot and a margin for each knot interval.

        A margin is the excess of that interval's B-spline coefficient of d log H / d log t over the
        least value that keeps the hazard non-negative, given the earlier coefficients and the last.
        Positive margins thus correspond one to one to splines with a positive hazard.
        """
        c = list(margins)
        for j in range(1, self.inner):
            c[j] = c[j] + self._least(j, c)
        return _product(np.linalg.inv(self._to_shape), (level, *c))

    def to_margins(self, *gammas: AnyArray) -> Params:
        """Return log H at the middle knot, and each knot interval's margin, from the gammas.

        The hazard is positive if all the margins are. This is the inverse of `from_margins`.
        """
        level, *c = _product(self._to_shape, gammas)
        inner = (c[j] - self._least(j, c) for j in range(1, self.inner))
        return level, c[0], *inner, c[-1]

    def made_valid(self, gammas: Params, like: Params) -> Params:
        """Add a straight line in log t to the spline ``gammas``, to make its hazard positive.

        The result agrees with the valid spline ``like`` in log H at the middle knot, and in the
        least B-spline coefficient of d log H / d log t.
        """
        xp = namespace(gammas[0])
        (level, *c), (wanted, *slopes) = (_product(self._to_shape, a) for a in (gammas, like))
        rise = xp.stack(slopes).min(0) - xp.stack(c).min(0)
        middle = self.log_knots[len(self.log_knots) // 2]
        return gammas[0] + (wanted - level) - rise * middle, gammas[1] + rise, *gammas[2:]

    def _least(self, j: int, c: Sequence[AnyArray]) -> AnyArray:
        """Return the least B-spline coefficient c_j of d log H / d log t for a valid hazard.

        It depends on the earlier coefficients in ``c`` and on the last, which may be complex.
        """
        xp, before = namespace(c[0]), c[j - 1]
        previous, w, following = self._weights[j - 1 : j + 2]
        dips = before.real < 0
        # After a piece whose c is negative, the slope at their knot must be at least c² / a.
        a = xp.where(dips, previous * c[j - 2] + (1 - previous) * before, 1)
        least = (xp.where(dips, before * before / a, 0) - w * before) / (1 - w)
        if j < self.inner - 1:
            return least
        # The next piece is the last, so c² = a b is a quadratic in c.
        left, right = w * xp.where(dips, 1, before), (1 - following) * c[-1]
        linear, square = left * following + right * (1 - w), 1 - (1 - w) * following
        root = -2 * left * right / (linear + xp.sqrt(linear * linear + 4 * square * left * right))
        return xp.where(dips, least, root)


def _product(matrix: np.ndarray, values: Sequence[AnyArray]) -> Params:
    """Multiply a matrix by a vector whose entries are arrays, in their own precision."""
    terms = ([a * x for a, x in zip(row, values, strict=True)] for row in matrix.tolist())
    return tuple(sum(row[1:], row[0]) for row in terms)


def spline(knots: int | Sequence[float]) -> Family:
    """Return the flexible family in which log H is a natural cubic spline in log t.

    This is the proportional-hazards spline of Royston and Parmar, with the basis and the names of
    the R package flexsurv: ``gamma0``, ``gamma1``, and one more for each inner knot. A fit keeps
    the hazard from going negative. At coefficients for which it would, the law is NaN.

    Parameters
    ----------
    knots : int or list of float
        A list gives all the knots as rising times, the two end knots included. A number says how
        many inner knots there are, and 0 gives the Weibull law. `fit` then puts them at even
        quantiles of the log times of the failures that may be the component's, with the end knots
        at the extremes. They are ``fit.model.families[j].knots``.

    Examples
    --------
    >>> import masked_reliability as mr
    >>> model = mr.single(mr.spline([1, 5, 20]))
    >>> model.param_names
    ('gamma0', 'gamma1', 'gamma2')
    >>> print(model.survival([-4.0, 2.0, 0.05], [2.0, 10.0]).round(4))
    [0.9299 0.2456]
    """
    if isinstance(knots, Integral) and not isinstance(knots, bool) and int(knots) >= 0:
        return _family(f"spline({knots})", Spline(int(knots)))
    times = _checked(knots)
    listed = ", ".join(f"{time:.4g}" for time in times)
    return _family(f"spline([{listed}])", Spline(len(times) - 2, times))


def _family(name: str, law: Spline) -> Family:
    def stretch(log_factor: AnyArray, level: AnyArray, slope: AnyArray) -> Params:
        return level - slope * log_factor, slope

    is_line = law.inner == 0
    return Family(
        name,
        tuple(Parameter(f"gamma{i}", -math.inf, timed=i == 0) for i in range(law.inner + 2)),
        law,
        start=law.start,
        step=law.step,
        stretch=stretch if is_line else None,  # Otherwise the knots would have to move.
        amplify=lambda log_factor, level, *others: (level + log_factor, *others),
        analytic=is_line,
        unimodal=is_line,
        cost=2 + law.inner,
        recipe=(_family, name, law),
    )


def _checked(knots: object) -> tuple[float, ...]:
    refuse_durations(knots)
    times = np.asarray(knots)
    if times.ndim != 1 or len(times) < 2 or times.dtype.kind not in "iuf":
        raise ValueError(
            "knots is the number of inner knots, 0 or more, or a list of all the knots as times, "
            f"with the two end knots. It cannot be {knots!r}."
        )
    if not (np.isfinite(times) & (times > 0)).all():
        raise ValueError(f"Knots are positive times, and not log times, but these are {knots!r}.")
    if (np.diff(np.log(times)) < CLOSEST).any():
        raise ValueError(f"Knots must rise, and no two may coincide, but these are {knots!r}.")
    return tuple(times.astype(float).tolist())


def spline_of(family: Family) -> Spline | None:
    """Return the spline law of a family, or of the units that can fail if it is limited."""
    law = (family.base or family).law
    return law if isinstance(law, Spline) else None
