"""The statistics of one sample from which a fit takes its units, starts and label order."""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple, TypeVar

import numpy as np

from masked_reliability.arrays import AnyArray
from masked_reliability.fitting import chances
from masked_reliability.fitting.rough_laws import OwnLives, rough_weibull, trial_shape
from masked_reliability.likelihood.rows import Exact, Packed, Running, Windows, as_exact, select
from masked_reliability.models.system.system import System
from masked_reliability.numerics.lanes import namespace
from masked_reliability.runtime.sums import gram, sum_first, weighted_sums

R = TypeVar("R", bound=Exact | Running)

_CHUNK = 1 << 14  # Rows that NumPy keeps in cache.


class Summary(NamedTuple):
    """Counts and moments of a sample, in log time. A censoring interval counts as its middle."""

    failures: AnyArray  # the units that failed, or in which a component is known to have
    exact: AnyArray  # the units that failed at a known time
    # (m, m) the failures with both components as candidates, less half of the units in which
    # their states differ. Two components can swap labels only if this equals both diagonal entries.
    together: AnyArray
    pinned: AnyArray  # (m,) the failures known to be each component's, as a cause or by autopsy
    middle: AnyArray  # the mean time of the failures
    centre: AnyArray  # (q,) the covariates' means
    spread: AnyArray  # (q,) their standard deviations
    log_shape: AnyArray  # (m,) of an approximate Weibull fit for each cause
    log_scale: AnyArray
    watched: AnyArray  # (m,) whether that law is from its own states, not the system's life
    first: AnyArray  # the earliest time by which something had failed
    last: AnyArray  # the last time on record
    latest: AnyArray  # (m,) each component's first known failure, which bounds its location
    chances: AnyArray  # rough values of the masking parameters
    all_truncated: AnyArray  # whether every unit is right-truncated


def size_of(failures: AnyArray) -> AnyArray:
    """Return the number of failures, or 1 if none. A criterion divided by it is of order 1."""
    return namespace(failures).where(failures > 0, failures, 1)


def _cells(rows: Windows, y: AnyArray, weight: AnyArray) -> Exact:
    """Turn interval-censored rows into exact failures at log times ``y``, one per candidate set."""
    return as_exact(rows._replace(y=namespace(y).asarray(y), weight=weight))


def _total(function: Callable[[R], list[AnyArray]], parts: Sequence[R | None]) -> list[AnyArray]:
    """Add up ``function(rows)``, a list of arrays, over the sets of rows that are not None."""
    totals = []
    for rows in filter(None, parts):
        if isinstance(rows.y, np.ndarray) and len(rows.y) > _CHUNK:
            edges = range(0, len(rows.y), _CHUNK)
            totals += [function(select(rows, slice(edge, edge + _CHUNK))) for edge in edges]
        else:
            totals.append(function(rows))
    return [sum(terms[1:], terms[0]) for terms in zip(*totals, strict=True)]


def summarise(system: System, packed: Packed) -> Summary:
    """Return the counts, moments and approximate Weibull laws of one sample, in NumPy or JAX.

    A first pass over the rows gives counts and moments, and a second the exponentially weighted
    moments from which `rough_weibull` finds a law for each cause.
    """
    m, exact, running, windows = system.m, packed.exact, packed.running, packed.windows
    y0, x0 = next((rows.y.max(), rows.x.max(1)) for rows in packed.present())
    xp, found, from_zero = namespace(y0), None, None
    if windows is not None:
        midpoints = windows.y + xp.log((1 + xp.exp(-windows.span)) / 2)
        found = _cells(windows, midpoints, windows.weight)
        from_zero = _cells(windows, midpoints, windows.weight * xp.isinf(windows.span)[None])
    if running is not None:
        running = running._replace(weight=xp.maximum(running.weight, 0))

    def moments(rows: Exact | Running) -> list[AnyArray]:
        # Moments about values from the data do not cancel, however far the data lie from zero.
        y, x = rows.y - y0, rows.x - x0[:, None]
        of_x = weighted_sums([x, x * x], rows.weight) if len(x0) else [x0, x0]
        return [*weighted_sums([xp.ones_like(y), y, y * y], rows.weight), *of_x]

    def by_cause(rows: Exact) -> list[AnyArray]:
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
    units, total, square, x_total, x_square = (
        reduce(operator.add, terms) for terms in zip(*filter(None, each), strict=True)
    )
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

    tilt = trial_shape(mean, square / units - mean**2, middle)

    def tilted(rows: Exact | Running) -> list[AnyArray]:
        y = rows.y - (y0 + mean)
        weight = rows.weight * xp.exp(xp.minimum(tilt * y, 30))
        return weighted_sums([xp.ones_like(y), y, y * y], weight)

    early = _total(by_cause, [from_zero])[0] / share if from_zero and system.is_series else zeros
    shape, log_exposure = rough_weibull(
        _total(tilted, [exact, found, running]), tilt, timing - mean, early
    )
    caused = fraction * xp.where(failures > 0, failures, units / 10)
    x_spread = xp.sqrt(xp.maximum(x_square / units - x_mean**2, 0))
    ended = [
        rows for rows in (exact, windows and _cells(windows, windows.y, windows.weight)) if rows
    ]
    first, last = _earliest(ended, y0), _last([*ended, running] if running else ended, y0)
    latest = zeros + np.inf
    if any(family.origin is not None for family in system.groups):
        latest = _first_of_each_cause(ended, latest)
    rough = zeros[:0]
    if law := system.estimated_masking:
        counts = _total(partial(chances.tallies, law), [exact, found])
        rough = chances.from_tallies(
            law, *(counts or [xp.zeros_like(law.constants, y0.dtype), zeros])
        )
    log_shape, log_scale = xp.log(shape), y0 + mean + (log_exposure - xp.log(caused)) / shape
    watched = zeros > 0
    if lives := OwnLives.of(packed):
        together = together - lives.differing / 2
        failures, failed_by = failures + lives.damaged, lives.upper.min(1)
        first, latest = xp.minimum(first, failed_by.min()), xp.minimum(latest, failed_by)
        watched, *own = lives.rough_laws(y0 + middle)
        # Without times, states show that a component does fail, but leave room for other maxima.
        pinned = pinned + xp.minimum(lives.placed, xp.where(watched, np.inf, 1))
        log_shape, log_scale = map(partial(xp.where, watched), own, (log_shape, log_scale))
    truncated = -packed.truncations.weight.sum() if packed.truncations else 0
    return Summary(
        failures=failures,
        exact=each[0][0] if each[0] else 0 * y0,
        together=together,
        pinned=pinned,
        middle=y0 + middle,
        centre=x0 + x_mean,
        spread=xp.where(x_spread > 0, x_spread, xp.where(x0 == 0, 1, abs(x0))),
        log_shape=log_shape,
        log_scale=log_scale,
        watched=watched,
        first=xp.minimum(first, last),
        last=last,
        latest=latest,
        chances=rough,
        all_truncated=truncated > units * (1 - 1e-6),
    )


def _earliest(parts: list[Exact], like: AnyArray) -> AnyArray:
    """Return the least log time of any unit in these rows, or infinity."""
    xp = namespace(like)
    times = (xp.where(rows.weight > 0, rows.y, np.inf).min() for rows in parts)
    return reduce(xp.minimum, times, 0 * like + np.inf)


def _last(parts: Sequence[Exact | Running], like: AnyArray) -> AnyArray:
    """Return the greatest log time of any unit in these rows, or ``like`` if there is none."""
    xp = namespace(like)
    last = reduce(xp.maximum, (xp.where(r.weight > 0, r.y, -np.inf).max() for r in parts))
    return xp.where(last > -np.inf, last, like)


def _first_of_each_cause(parts: list[Exact], latest: AnyArray) -> AnyArray:
    """Lower ``latest``, (m,), to the log time of each component's first failure of known cause."""
    xp = namespace(latest)
    for rows in parts:
        sets = xp.ones((len(latest), 1), bool) if rows.candidates is None else rows.candidates
        alone = sets & (sets.sum(0) == 1)[None] & (rows.weight > 0)[None]
        latest = xp.minimum(latest, xp.where(alone, rows.y[None], np.inf).min(1))
    return latest
