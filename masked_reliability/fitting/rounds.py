"""Which starts a search tries, round by round, and when the best maximum so far can be trusted.

A likelihood with masked causes can have several maxima. Most of those that the first search misses
differ from its maximum in one component, which few failures are known to come from: that component
becomes a steep law on a cluster of failures, or a shallow one on the earliest. So there are two
kinds of further start. A *scattered* start moves every parameter at random. A *probe* keeps the
best maximum, and gives one weakly determined component a much steeper or shallower law.

The later rounds run only if the earlier ones found a *rival*: another end of a search that is
higher than the best maximum, or nearly as high. The code runs in `lanes`.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from masked_reliability.arrays import AnyArray
from masked_reliability.fitting.coordinates import Coordinates
from masked_reliability.fitting.summary import Summary, size_of
from masked_reliability.models.system.system import System
from masked_reliability.numerics.lanes import namespace, take_along
from masked_reliability.numerics.linalg import diagonal
from masked_reliability.solvers.state import State

GIVEN, FIRST, CHECK, WIDEN, SCATTER, EXHAUST, DONE = range(7)
"""The rounds in order: the user's ``init``, the start that the data suggest, and the others."""

FEW_STARTS, MOST_STARTS = 4, 48  # The scattered starts for one law, and for several components.
_AMPLE = 50  # Failures for each parameter, or that tell two components apart, in a large sample.
_SHARP = 0.25  # The largest standard error, in z, of a maximum that the data determine well.
_COSTLY, _WINDOW = 3000, 30  # In exact failures: a costly sample, and one censored window.
_PROBED = 5  # The most components that are probed, the weakest first.

# A probe's round; its shape, as a multiple of the first start's; and where it lies, from the first
# failure at 0 to the last time at 1. In series a steep law can lie only at the end, since no unit
# outlives it.
_IN_SERIES = (CHECK, 12, 1), (CHECK, 1 / 3, 0), (WIDEN, 3.5, 1), (WIDEN, 60, 1)
_ANYWHERE = (
    *((WIDEN, 12, 0), (WIDEN, 4, 0.4), (WIDEN, 6, 0.8)),
    *((SCATTER, 20, place) for place in (0.2, 0.5, 0.62, 0.72, 0.82, 0.91)),
)


class Starts(NamedTuple):
    """The starting points that a search may try, in order, with an entry of each field for each."""

    round: np.ndarray
    number: np.ndarray  # of a scattered start; 0 for the first start or a probe, -1 for ``init``
    weakness: np.ndarray  # which component a probe moves, 0 being the weakest; otherwise -1
    steepness: np.ndarray  # a probe's shape, as a multiple of the component's in the first start
    place: np.ndarray  # a probe's log time, from the first failure at 0 to the last time at 1


@cache
def starts_of(system: System, count: int | None, has_init: bool) -> Starts:
    """List the possible starting points: ``count`` tried together, or else successive rounds."""
    rows: list[tuple[float, ...]] = [(GIVEN, -1, -1, 1, 0)] * has_init
    if count:
        rows = [(FIRST, number, -1, 1, 0) for number in range(-has_init, count - has_init)]
    else:
        numbers = np.arange(FEW_STARTS if system.m == 1 else MOST_STARTS)
        rounds = FIRST + np.searchsorted([1, FEW_STARTS, 8, 24], numbers, "right")
        rows += [(round_, number, -1, 1, 0) for number, round_ in enumerate(rounds.tolist())]
        probes = _IN_SERIES if system.is_series else _IN_SERIES + _ANYWHERE
        probed = min(system.m, _PROBED) if system.m > 1 and system.depth > 1 else 0
        rows += [(round_, 0, j, *law) for round_, *law in probes for j in range(probed)]
    table = np.array(sorted(rows, key=lambda row: row[0])).T
    return Starts(*table[:3].astype(np.int32), *table[3:])


def weakest_first(summary: Summary) -> AnyArray:
    """Return the components' indices, (..., m), from the fewest known failures to the most."""
    return namespace(summary.pinned).argsort(summary.pinned, axis=-1, stable=True)


def is_large(system: System, failures: AnyArray) -> AnyArray:
    """Say whether a sample has at least 50 failures for each parameter of the model."""
    return failures >= _AMPLE * system.size


def wanted(
    system: System,
    starts: Starts,
    summary: Summary,
    coordinates: Coordinates,
    best: State,
    has_rival: AnyArray,
    *,
    is_unimodal: bool,
    is_refit: bool,
) -> AnyArray:
    """Mark the starting points, (..., starts), still worth trying, given the best optimum so far.

    ``has_rival`` says that some search has ended elsewhere, at a value nearly as good or better.
    ``is_unimodal`` says that the criterion has one optimum for a single law of each family. A
    refit, as in a bootstrap, goes on only if it has found no stationary point, and then for one
    round.
    """
    xp, large, converged = namespace(best.value), is_large(system, summary.failures), best.converged
    sharp = converged & (diagonal(best.inverse).max(-1) < _SHARP**2 * size_of(summary.failures))
    # Failures of known cause tie each label down, and rule out most other maxima. So do failures
    # that one component may have caused and another not, if there are many for every pair.
    pinned, apart = summary.pinned, diagonal(summary.together)[..., None] - summary.together
    apart = (apart + 10 * _AMPLE * np.eye(system.m, dtype=np.int32)).min((-1, -2))
    if system.masking and system.masking.may_depend_on_cause:  # It may shift the masked failures.
        pinned, apart = pinned * sharp[..., None], apart * sharp
    known, ample = pinned.min(-1), 5 if system.is_series else 10
    settled = (known >= ample) | (apart >= _AMPLE) & sharp | (apart >= 10 * _AMPLE)
    settled = converged & is_unimodal & (settled | (system.m == 1) | _is_concave(system))
    if system.copula:  # The likelihood often has several maxima in kendall, unless that is fixed.
        settled &= (coordinates.lower == coordinates.upper)[..., system.kendall].all(-1)
        is_unimodal = False

    hidden = ~converged | (known < 3)
    doubtful = has_rival | ~converged | (known < 1) & ~sharp & (system.depth > 1)
    contested = hidden & has_rival | ~best.stationary
    # The probes find nearly all, unless there are hardly more failures than parameters.
    small = (summary.failures <= 5 * system.size) | ~large & ~best.stationary
    # Searches that run away are long, and in a costly sample later ones seldom end otherwise.
    costly = summary.exact + _WINDOW * (summary.failures - summary.exact) > _COSTLY
    doubtful, contested = doubtful & (best.stationary | ~costly), contested & (converged | ~costly)
    goes_on = xp.stack([~settled, ~settled & doubtful, contested, contested & small], -1)
    in_round = goes_on[..., np.maximum(starts.round - CHECK, 0)]

    # Two or three starts that agree on the maximum of a large sample confirm it.
    confirming = 2 if system.m == 1 else 3
    last = xp.where(large & converged & ~has_rival & (system.m == 1), confirming, MOST_STARTS)
    last = xp.where(large & sharp & ~has_rival, confirming, last)
    few = 1 if is_unimodal and system.depth > 1 else FEW_STARTS
    last = xp.where(hidden, last, xp.minimum(last, few)) if system.m > 1 else last
    # In series, probes alone check a maximum at which each component has some known failure.
    probes_suffice = system.is_series and system.depth > 1 and is_unimodal
    last = xp.where(probes_suffice & ~doubtful & (known >= 1) & ~large, 1, last)
    scattered = starts.number < last[..., None]

    # To settle on a cluster, a component needs a shape as well as a scale of its own.
    owned = system.layout.owner == np.arange(system.m)[:, None]
    free = (coordinates.lower < coordinates.upper)[..., None, :]
    weak = ((owned & free).sum(-1) >= 2) & (pinned < ample) & ~(large & sharp)[..., None]
    probes = take_along(weak, weakest_first(summary))[..., np.maximum(starts.weakness, 0)]
    chosen = in_round & xp.where(starts.weakness < 0, scattered, probes)
    return chosen & (~best.stationary[..., None] & (starts.round == CHECK) if is_refit else True)


def _is_concave(system: System) -> bool:
    """Say whether the log-likelihood is concave in theta, as a plain exponential series' is."""
    exponential = {family.name for family in system.families} == {"exponential"}
    plain = not (system.covariates or system.estimated_masking or system.copula)
    return system.is_series and exponential and plain
