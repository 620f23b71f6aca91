"""The statistics of one sample from which a fit takes its units, starts and label order."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from masked_reliability.estimation import chances
from masked_reliability.likelihood.findings import States
from masked_reliability.likelihood.rows import Exact, Packed, Windows, as_exact, select
from masked_reliability.numerics.lanes import namespace
from masked_reliability.runtime.sums import gram, matmul, sum_first, weighted_sums
from masked_reliability.systems.system import System

_CHUNK = 1 << 14  # Rows that NumPy keeps in cache.


class Summary(NamedTuple):
    """Counts and moments. Times are log times, and a window stands at its midpoint."""

    failures: Any
    exact: Any
    together: (
        Any  # (m, m) failures with both as candidates, less half the units whose states differ
    )
    pinned: Any  # (m,) failures with this candidate alone, or placed among the others' by states
    middle: Any  # the mean time of failures
    centre: Any  # (q,) the covariates' means
    spread: Any  # (q,) their standard deviations
    log_shape: Any  # (m,) a rough Weibull law for each cause
    log_scale: Any
    first: Any  # a time by which something had failed
    latest: Any  # (m,) a time by which each component must have been able to fail
    chances: Any  # rough values of the masking parameters


def _cells(rows: Windows, y: Any, weight: Any) -> Exact:
    """Treat each cell of some windows as a failure at its window's time in ``y``."""
    return as_exact(rows._replace(y=y, weight=weight))


def _total(function: Callable[[Any], list[Any]], parts: Any) -> list[Any]:
    """Sum a function over the rows of some parts, which may be None."""
    totals = []
    for rows in filter(None, parts):
        if isinstance(rows.y, np.ndarray) and len(rows.y) > _CHUNK:
            edges = range(0, len(rows.y), _CHUNK)
            totals += [function(select(rows, slice(edge, edge + _CHUNK))) for edge in edges]
        else:
            totals.append(function(rows))
    return [sum(terms[1:], terms[0]) for terms in zip(*totals, strict=True)]


def summarise(system: System, packed: Packed) -> Summary:
    """Summarise rows, which are all NumPy's or all JAX's, in two passes."""
    m, (exact, running, windows, _) = system.m, packed
    y0, x0 = next((rows.y.max(), rows.x.max(1)) for rows in packed if rows)
    xp, found, from_zero = namespace(y0), None, None
    if windows is not None:
        midpoints = windows.y + xp.log((1 + xp.exp(-windows.span)) / 2)
        found = _cells(windows, midpoints, windows.weight)
        from_zero = _cells(windows, midpoints, windows.weight * xp.isinf(windows.span)[None])
    if running is not None:
        running = running._replace(weight=xp.maximum(running.weight, 0))

    def moments(rows: Any) -> list[Any]:
        # Moments about values from the data do not cancel, however far the data lie from zero.
        y, x = rows.y - y0, rows.x - x0[:, None]
        of_x = weighted_sums([x, x * x], rows.weight) if len(x0) else [x0, x0]
        return [*weighted_sums([xp.ones_like(y), y, y * y], rows.weight), *of_x]

    def by_cause(rows: Exact) -> list[Any]:
        member = xp.ones((m, len(rows.y)), bool) if rows.candidates is None else rows.candidates
        member = member.astype(y0.dtype)
        size = xp.maximum(sum_first(member), 1)[None]
        # Failures with few candidates say most about when each component fails.
        share = member * (1 / (size * size)) ** 2
        if rows.log_odds is not None:
            odds = member * xp.exp(rows.log_odds)
            share = (odds / xp.where(odds.any(0), sum_first(odds), 1)[None]) ** 4
        terms = [share, share * (rows.y - y0)[None], member * (size == 1)]
        return [*weighted_sums(terms, rows.weight), gram([member], rows.weight)]

    each = [_total(moments, [rows]) if rows else None for rows in (exact, found, running)]
    units, total, square, x_total, x_square = map(sum, zip(*filter(None, each), strict=True))
    failures, failed_total = (sum((part[i] for part in each[:2] if part), 0 * y0) for i in (0, 1))
    zeros = xp.zeros(m, y0.dtype)
    share, share_y, pinned, together = _total(by_cause, [exact, found]) or (
        *[zeros] * 3,
        xp.diag(zeros),
    )
    mean, x_mean = total / units, x_total / units
    middle = xp.where(failures > 0, failed_total / failures, mean)
    if system.is_mixture:
        share = share_y = zeros
    # Half a typical failure keeps a component that is never a candidate finite.
    prior = xp.where(share.sum() > 0, xp.minimum(0.5, share.sum() / (2 * m)), 1)
    share = share + prior
    timing = (share_y + prior * middle) / share
    fraction = share / share.sum() if system.is_series else zeros + 1

    variance = square / units - mean**2
    tilt = xp.where(variance > 1e-12, 1.2 / xp.sqrt(variance), 1)
    tilt = xp.where(middle < mean, xp.minimum(tilt, 1 / (mean - middle)), tilt)

    def tilted(rows: Any) -> list[Any]:
        y = rows.y - (y0 + mean)
        weight = rows.weight * xp.exp(xp.minimum(tilt * y, 30))
        return weighted_sums([xp.ones_like(y), y, y * y], weight)

    # An early failure found at time t has mean log time log t - 1 / k, not that of the midpoint.
    # Where most failures are left-censored they are not early, so the correction fades out.
    early = _total(by_cause, [from_zero])[0] / share if from_zero and system.is_series else zeros
    early = xp.minimum(early, 1 - early)
    shape, log_exposure = _weibull_pilot(
        _total(tilted, [exact, found, running]), tilt, timing + early * 0.693 - mean, 1 - early
    )
    caused = fraction * xp.where(failures > 0, failures, units / 10)
    x_spread = xp.sqrt(xp.maximum(x_square / units - x_mean**2, 0))
    first, latest = y0 + middle, zeros + np.inf
    if any(family.origin is not None for family in system.groups):
        first, latest = _first_failures(
            m, [exact, windows and _cells(windows, windows.y, windows.weight)], latest
        )
    rough = zeros[:0]
    if law := system.estimated_masking:
        counts = _total(partial(chances.tallies, law), [exact, found])
        rough = chances.from_tallies(
            law, *(counts or [xp.zeros_like(law.constants, y0.dtype), zeros])
        )
    for rows in packed.present():
        if rows.states is not None:
            differing, placed, damaged, failed_by = _of_states(rows)
            together, pinned = together - differing / 2, pinned + placed
            failures = failures + damaged * (rows is packed.running)
            first, latest = xp.minimum(first, failed_by.min()), xp.minimum(latest, failed_by)
    return Summary(
        failures=failures,
        exact=each[0][0] if each[0] else 0 * y0,
        together=together,
        pinned=pinned,
        middle=y0 + middle,
        centre=x0 + x_mean,
        spread=xp.where(x_spread > 0, x_spread, xp.where(x0 == 0, 1, abs(x0))),
        log_shape=xp.log(shape),
        log_scale=y0 + mean + (log_exposure - xp.log(caused)) / shape,
        first=first,
        latest=latest,
        chances=rough,
    )


def _of_states(rows: Any) -> tuple[Any, Any, Any, Any]:
    """Count units by what their components' states say.

    Returns those in which each pair's differ, those in which a component is known to have failed
    before or after another, and those with any failure; then when each is first known to be down.
    """
    xp, in_pieces = namespace(rows.y), isinstance(rows, Windows)
    stacked = rows.states if in_pieces else rows.states[:, :, None]
    weight = xp.maximum(rows.weight.sum(0) if in_pieces else rows.weight, 0)
    top = (rows.y[None] + rows.pieces[0] if in_pieces else rows.y[None])[None]
    states = States.of(stacked)
    real = states.failing.any(0)[None] if in_pieces else True
    upper = top + xp.where(states.working, states.by, xp.minimum(states.by, 0))
    lower = top + xp.where(
        states.failed | states.failing, states.after, xp.maximum(states.after, 0)
    )
    upper, lower = xp.where(real, upper, -np.inf).max(1), xp.where(real, lower, np.inf).min(1)
    other = ~np.eye(len(upper), dtype=bool)[..., None]
    before, down = (upper[:, None] <= lower[None]) & other, upper < np.inf
    placed = down & (before.any(1) | before.any(0))
    differing = (stacked[:, :, None] != stacked[:, None]).any((0, 3))
    counts = (matmul(a.astype(weight.dtype), weight) for a in (differing, placed, down.any(0)))
    return *counts, xp.where(weight[None] > 0, upper, np.inf).min(1)  # type: ignore[return-value]


def _weibull_pilot(tilted: list[Any], tilt: Any, timing: Any, rest: Any) -> tuple[Any, Any]:
    """Solve the Weibull score equation rest / k + timing = A'(k), with A(k) = log Σ exp(k y).

    ``rest`` is the share of failures that are not taken as early and left-censored.
    A' is known, with its slope, at k = tilt, and is taken to be linear in 1 / (k + tilt).
    Returns k and A(k).
    """
    xp, mean = namespace(timing), tilted[1] / tilted[0]
    bend = 2 * tilt * xp.maximum(tilted[2] / tilted[0] - mean**2, 0)
    # A'(k) = mean + bend (k - tilt) / (k + tilt) makes the equation a quadratic in k.
    a = xp.maximum(mean + bend - timing, 0.02 / tilt)
    b = (mean - bend - timing) * tilt - rest
    shape = (xp.sqrt(b * b + 4 * a * tilt * rest) - b) / (2 * a)
    shape = xp.minimum(xp.maximum(shape, tilt / 10), tilt * 5)
    rise = (mean + bend) * (shape - tilt) - 2 * tilt * bend * xp.log((shape + tilt) / (2 * tilt))
    return shape, xp.log(tilted[0]) + rise


def _first_failures(m: int, parts: list[Any], latest: Any) -> tuple[Any, Any]:
    xp, first = namespace(latest), latest[0]
    for rows in filter(None, parts):
        times = xp.where(rows.weight > 0, rows.y, np.inf)
        sets = xp.ones((m, 1), bool) if rows.candidates is None else rows.candidates
        alone = xp.where(sets & (sets.sum(0) == 1)[None], times[None], np.inf)
        first, latest = xp.minimum(first, times.min()), xp.minimum(latest, alone.min(1))
    return first, latest
