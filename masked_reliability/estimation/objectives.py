"""What each estimator minimises, scaled to order 1."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import digamma

from masked_reliability.data.records import Data
from masked_reliability.data.rows import EXACT, LEFT, DataError
from masked_reliability.data.validation import is_traced
from masked_reliability.estimation.coordinates import Coordinates
from masked_reliability.likelihood.curvature import Expansion, expand, expand_loglik
from masked_reliability.likelihood.packing import (
    Packed,
    Points,
    Windows,
    has_windows,
    select,
)
from masked_reliability.numerics.sums import block_size, sum_blocks
from masked_reliability.systems.system import System

ESTIMATORS = {
    "mle": "maximum likelihood",
    "lse": "least squares",
    "wlse": "weighted least squares",
    "mps": "maximum product of spacings",
}


def check_estimator(estimator: str, system: System, data: Data) -> None:
    """Refuse data of which the estimator cannot use all. Traced values are assumed to matter."""
    if estimator == "mle":
        return
    known = not is_traced((data.omega, data.entry, data.candidates))
    windows = has_windows(data) and (not known or np.any(np.asarray(data.omega) >= LEFT))
    entry = data.entry is not None and (not known or np.any(data.entry))
    causes = data.candidates is not None and (
        not known or not np.all(data.candidates[np.asarray(data.omega) == EXACT])
    )
    refuse_unusable(estimator, system, bool(windows), bool(entry), causes)


def refuse_unusable(
    estimator: str, system: System, windows: bool, entry: bool, causes: bool
) -> None:
    """Raise if the data have a feature that the estimator would have to ignore."""
    reasons = {
        "left- or interval-censored rows, which have no rank": windows,
        "late entry, as its ranks assume units watched from age 0": entry,
        "covariates, as its ranks assume one law for all units": system.covariates,
        "candidate sets, as it sees only the system's life": causes,
    }
    for reason, applies in reasons.items():
        if applies and estimator != "mle":
            raise DataError(f"estimator={estimator!r} cannot use {reason}. Use estimator='mle'.")


def scale_of(failures: Array) -> Array:
    """Return the number by which a log-likelihood is divided to make it of order 1."""
    return jnp.where(failures > 0, failures, 1)


def objective(
    system: System, estimator: str, coordinates: Coordinates, packed: Packed, size: Array
) -> Callable[[Array], Expansion]:
    """Return the function of z to minimise, with its derivatives."""
    packed = coordinates.standard(packed)
    if estimator in ("lse", "wlse"):
        ranks = _plotting_positions(packed.points, estimator == "wlse")
        in_theta = partial(_expand_squares, system, ranks, block_size(system.cost, packed))
    else:
        rows = packed if estimator == "mle" else _spacings(packed.points)

        def in_theta(theta: Array) -> Expansion:  # type: ignore[misc]
            return jax.tree.map(lambda a: -a / size, expand_loglik(system, theta, rows))

    def slopes(z: Array) -> tuple[Array, Array]:
        return jax.jvp(partial(coordinates.inner, system), (z,), (jnp.ones_like(z),))

    def in_z(z: Array) -> Expansion:
        (theta, slope), (_, bend) = jax.jvp(slopes, (z,), (jnp.ones_like(z),))
        value, gradient, hessian = in_theta(theta)
        hessian = slope[:, None] * hessian * slope[None] + jnp.diag(gradient * bend)
        return value, gradient * slope, hessian

    return in_z


def _in_time_order(points: Points) -> Points:
    """Sort rows, failures before the units censored at the same time."""
    return select(points._replace(candidates=None), jnp.lexsort((~points.failed, points.y)))


class _Ranks(NamedTuple):
    y: Array
    weight: Array
    position: Array


def _plotting_positions(points: Points, weighted: bool) -> _Ranks:
    """Give failures Benard's positions (i - 0.3) / (n + 0.4), with Johnson's adjusted ranks i.

    A row of c units holds c successive ranks. Their squares sum, but for a constant, to one square
    with their total weight and their weighted mean position.
    """
    rows = _in_time_order(points)
    n, count = rows.weight.sum(), jnp.where(rows.failed, rows.weight, 0)
    at_risk = n - jnp.cumsum(rows.weight) + rows.weight
    shrink = jnp.log1p(-count / (at_risk + 1))
    room = (n + 1) * jnp.exp(jnp.cumsum(shrink) - shrink)  # n + 1 minus the last rank given out
    step = room / (at_risk + 1)
    weight, rank = count, n + 1 - room + step * (count + 1) / 2
    if weighted:  # The weights are proportional to 1 / i + 1 / (n + 1 - i).
        done = jnp.maximum(n + 1 - room, 0) / step
        early = (digamma(done + count + 1) - digamma(done + 1)) / step
        late = (digamma(at_risk + 1) - digamma(at_risk + 1 - count)) / step
        weight = jnp.where(count > 0, early + late, 0)
        rank = (n + 1) * late / jnp.where(count > 0, weight, 1)
    position = (rank - 0.3) / (n + 0.4)
    return _Ranks(
        rows.y, weight / (weight * jnp.minimum(position, 1 - position) ** 2).sum(), position
    )


def _expand_squares(system: System, ranks: _Ranks, size: int, theta: Array) -> Expansion:
    def squares(rows: _Ranks, theta: Array) -> Array:
        failed = -jnp.expm1(system.at(theta).causes(rows.y)[0])
        return (rows.weight * (failed - rows.position) ** 2).sum()

    return sum_blocks(lambda rows: expand(partial(squares, rows), theta), ranks, None, size)


def _spacings(points: Points) -> Packed:
    """Rewrite the product of spacings as a likelihood.

    The gaps between successive failures are windows, and the last spacing a unit running at the
    last failure. A tie's empty gap gives way to the density, and a censored unit adds its survival.
    """
    rows = _in_time_order(points)
    failed = rows.failed & (rows.weight > 0)
    latest = jax.lax.cummax(jnp.where(failed, rows.y, -jnp.inf))
    span = rows.y - jnp.append(-jnp.inf, latest[:-1])
    opens = failed & (span > 0)
    gaps = opens.astype(span.dtype)
    windows = Windows(rows.y, jnp.where(opens, span, 1), gaps[None], None, rows.x)
    rest = Points(
        y=jnp.append(rows.y, jnp.where(failed.any(), latest[-1], 0)),
        weight=jnp.append(rows.weight - gaps, gaps.max()),
        failed=jnp.append(rows.failed, False),
        candidates=None,
        x=jnp.zeros((0, len(span) + 1), span.dtype),
    )
    return Packed(rest, windows)
