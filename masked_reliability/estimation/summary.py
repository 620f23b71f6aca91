"""The summaries of packed data from which a fit takes its units, starts and label order."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from masked_reliability.likelihood.packing import Packed, Points, Windows
from masked_reliability.numerics.sums import block_size, gram, over_components, row_sums, sum_blocks
from masked_reliability.systems.system import System


class Summary(NamedTuple):
    """Counts and moments. Times are log times, and a window stands at its midpoint."""

    failures: Array
    exact: Array
    together: Array  # (m, m) failures with both as candidates
    pinned: Array  # (m,) failures with this candidate alone
    middle: Array  # the mean time of failures
    centre: Array  # (q,) the covariates' means
    spread: Array  # (q,) their standard deviations
    log_shape: Array  # (m,) a rough Weibull law for each cause
    log_scale: Array


def _as_points(rows: Windows) -> Points:
    depth = len(rows.weight)
    y = jnp.tile(rows.top + jnp.log((1 + jnp.exp(-rows.span)) / 2), depth)
    sets = None if rows.candidates is None else rows.candidates.reshape(len(rows.candidates), -1)
    return Points(
        y, rows.weight.ravel(), jnp.ones(len(y), bool), sets, jnp.tile(rows.x, (1, depth))
    )


def _total(function: Callable[[Points], Any], system: System, packed: Packed) -> tuple[Any, Any]:
    """Sum a function over the points alone, and over all rows."""
    size = block_size(system.m, packed)
    points = sum_blocks(function, packed.points, packed.used[0], size)
    if packed.windows is None:
        return points, points
    windows = sum_blocks(
        lambda rows: function(_as_points(rows)), packed.windows, packed.used[1], size
    )
    return points, jax.tree.map(jnp.add, points, windows)


def _shares(rows: Points, m: int) -> tuple[Array, Array, Array]:
    """Return each failure's candidates, their number, and its say in when each of them fails."""
    member = jnp.broadcast_to(rows.failed.astype(rows.weight.dtype)[None], (m, len(rows.y)))
    member = member if rows.candidates is None else jnp.where(rows.candidates, member, 0)
    size = jnp.maximum(over_components(member), 1)[None]
    # Failures with few candidates say most about when each component fails.
    return member, size, member / size**4


def _share_from_zero(system: System, packed: Packed) -> Any:
    """Return how much of each component's share lies in windows that start at time 0."""
    if packed.windows is None or not system.is_series:
        return 0.0

    def total(windows: Windows) -> Array:
        from_zero = jnp.where(jnp.isinf(windows.span)[None], windows.weight, 0)
        rows = _as_points(windows._replace(weight=from_zero))
        return row_sums([_shares(rows, system.m)[2]], rows.weight)[0]

    return sum_blocks(total, packed.windows, packed.used[1], block_size(system.m, packed))


def summarise(system: System, packed: Packed) -> Summary:
    """Summarise the data in two passes over all rows, and one more over the windows."""
    m, q = system.m, len(system.covariates)
    # Moments about one row's values do not cancel, however far the data lie from zero.
    y0, x0 = packed.points.y[0], packed.points.x[:, 0]

    def first(rows: Points) -> tuple[Array, ...]:
        weight = jnp.maximum(rows.weight, 0)
        failed, y, x = (
            rows.failed.astype(weight.dtype)[None],
            (rows.y - y0)[None],
            rows.x - x0[:, None],
        )
        member, size, share = _shares(rows, m)
        terms = [jnp.ones_like(y), y, y * y, x, x * x, failed, failed * y]
        terms += [share, share * y, jnp.where(size == 1, member, 0)]
        sums, together = row_sums(terms, weight), gram(member * weight[None], member)
        return jnp.concatenate(sums[:5]), jnp.concatenate(sums[5:7]), jnp.stack(sums[7:]), together

    points, (overall, of_failures, shares, together) = _total(first, system, packed)
    moments = overall[1:] / overall[0]
    mean, x_mean = moments[0], moments[2 : 2 + q]
    failures, (share, share_y, pinned) = of_failures[0], shares
    middle = jnp.where(failures > 0, of_failures[1] / failures, mean)
    if not system.is_series:
        share = share_y = jnp.zeros_like(share)
    # Half a typical failure keeps a component that is never a candidate finite.
    prior = jnp.where(share.sum() > 0, jnp.minimum(0.5, share.sum() / (2 * m)), 1)
    timing = (share_y + prior * middle) / (share + prior)
    fraction = (share + prior) / (share + prior).sum() if system.is_series else jnp.ones_like(share)

    variance = moments[1] - mean**2
    tilt = jnp.where(variance > 1e-12, 1.2 / jnp.sqrt(variance), 1)
    tilt = jnp.where(middle < mean, jnp.minimum(tilt, 1 / (mean - middle)), tilt)

    def second(rows: Points) -> Array:
        y = rows.y - y0 - mean
        weight = jnp.maximum(rows.weight, 0) * jnp.exp(jnp.minimum(tilt * y, 30))
        return row_sums([jnp.stack([jnp.ones_like(y), y, y * y])], weight)[0]

    tilted = _total(second, system, packed)[1]
    # An early failure found at time t has mean log time log t - 1 / k, not that of the midpoint.
    # Where most failures are left-censored they are not early, so the correction fades out.
    early = _share_from_zero(system, packed) / (share + prior)
    early = jnp.minimum(early, 1 - early)
    timing += early * jnp.log(2)
    shape, log_exposure = _weibull_pilot(tilted, tilt, timing - mean, 1 - early)
    caused = fraction * jnp.where(failures > 0, failures, overall[0] / 10)
    x_spread = jnp.sqrt(jnp.maximum(moments[2 + q :] - x_mean**2, 0))
    return Summary(
        failures=failures,
        exact=points[1][0],
        together=together,
        pinned=pinned,
        middle=y0 + middle,
        centre=x0 + x_mean,
        spread=jnp.where(x_spread > 0, x_spread, jnp.where(x0 == 0, 1, jnp.abs(x0))),
        log_shape=jnp.log(shape),
        log_scale=y0 + mean + (log_exposure - jnp.log(caused)) / shape,
    )


def _weibull_pilot(tilted: Array, tilt: Array, timing: Array, rest: Array) -> tuple[Array, Array]:
    """Solve the Weibull score equation rest / k + timing = A'(k), with A(k) = log Σ exp(k y).

    ``rest`` is the share of failures that are not taken as early and left-censored.
    A' is known, with its slope, at k = tilt, and is taken to be linear in 1 / (k + tilt).
    Returns k and A(k).
    """
    mean = tilted[1] / tilted[0]
    bend = 2 * tilt * jnp.maximum(tilted[2] / tilted[0] - mean**2, 0)
    # A'(k) = mean + bend (k - tilt) / (k + tilt) makes the equation a quadratic in k.
    a = jnp.maximum(mean + bend - timing, 0.02 / tilt)
    b = (mean - bend - timing) * tilt - rest
    shape = jnp.clip((jnp.sqrt(b * b + 4 * a * tilt * rest) - b) / (2 * a), tilt / 10, tilt * 5)
    rise = (mean + bend) * (shape - tilt) - 2 * tilt * bend * jnp.log((shape + tilt) / (2 * tilt))
    return shape, jnp.log(tilted[0]) + rise


def first_failures(system: System, packed: Packed) -> tuple[Array, Array]:
    """Return log times by which each component must have been able to fail, and any had failed."""
    kinds = [(packed.points.y, packed.points.failed & (packed.points.weight > 0), packed.points)]
    if packed.windows is not None:
        kinds.append((packed.windows.top[None], packed.windows.weight > 0, packed.windows))  # type: ignore[arg-type]
    own, overall = [], []
    for y, failed, rows in kinds:
        times = jnp.where(failed, y, jnp.inf).ravel()
        sets = jnp.ones((system.m, 1), bool) if rows.candidates is None else rows.candidates
        sets = sets.reshape(system.m, -1)
        own.append(jnp.where(sets & (sets.sum(0) == 1)[None], times[None], jnp.inf).min(1))
        overall.append(times.min())
    return jnp.stack(own).min(0), jnp.stack(overall).min()
