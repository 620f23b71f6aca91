"""Censoring, masking and examinations estimated from data, for the parametric bootstrap to copy.

Tables are padded to a size that depends on the numbers of units and components alone, so that all
the samples of a study share one compiled program. The data may be NumPy arrays, or traced.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.arrays import AnyArray
from masked_reliability.data.columns import BLANKS
from masked_reliability.data.records import Data
from masked_reliability.data.rows import RIGHT
from masked_reliability.data.validation import array_module
from masked_reliability.likelihood.loglik import cause_shares
from masked_reliability.models.system.masking import Bernoulli
from masked_reliability.models.system.system import System
from masked_reliability.simulation import examination
from masked_reliability.simulation.lives import Lives
from masked_reliability.simulation.observe import censored_at
from masked_reliability.simulation.scheme import Number, Scheme, Seen

_ROUNDING = 1e-4  # How far, relatively, a recorded inspection may lie from its schedule.


def _ends_of_runs(ordered: AnyArray, size: int) -> AnyArray:
    """Return the last position of each run of equal columns in (keys, n), padded to ``size``.

    The padding repeats the last position of all.
    """
    xp = array_module(ordered)
    run = xp.append(0, xp.cumsum((ordered[:, 1:] != ordered[:, :-1]).any(0)))
    return xp.searchsorted(run, xp.arange(size), "right") - 1


def _codes(sets: AnyArray) -> AnyArray:
    """Encode each candidate set, a column of ``sets``, (m, n), as the sum of 2^j over members j."""
    return (sets * 2.0 ** np.arange(len(sets))[:, None]).sum(0)


class ObservedCensoring(Scheme):
    """The censoring of the conditional bootstrap (Davison and Hinkley, 1997, section 3.5).

    A censored unit keeps its censoring time. A failed unit draws one from the Kaplan–Meier estimate
    of the censoring distribution, given that it comes after the unit's failure.
    """

    times: AnyArray  # The distinct censoring times, and then the age at which all watching ends.
    log_survival: AnyArray  # The log Kaplan–Meier estimate of the censoring survival at those times
    own: AnyArray  # (n,) a censored unit's time, or NaN
    reached: AnyArray  # (n,) that log estimate just before each unit's time

    @classmethod
    def of(cls, units: Data, endless: bool | AnyArray) -> "ObservedCensoring":
        """Estimate the censoring distribution from data that have one row for each unit.

        Unless ``endless``, no simulated unit is watched beyond the data's latest time.
        """
        xp, n, running = array_module((units, endless)), len(units), units.omega == RIGHT
        ordered = xp.sort(xp.append(xp.where(running, units.t, np.inf), np.inf))
        at_one_time = xp is np and len(np.unique(ordered)) <= 2
        last = _ends_of_runs(ordered[None], 2 if at_one_time else n + 1)
        times, lost = ordered[last], xp.diff(last, prepend=-1)
        at_risk = lost + n - xp.searchsorted(xp.sort(units.t), times, "right")
        if units.entry is not None:
            at_risk -= n - xp.searchsorted(xp.sort(units.entry), times, "left")
        # With late entry the risk set can empty and refill. The floor keeps the logarithm finite.
        kept = xp.maximum(1 - lost / xp.maximum(xp.maximum(at_risk, lost), 1), 1e-30)
        log_survival = xp.where(times < np.inf, xp.cumsum(xp.log(kept)), -np.inf)
        reached = xp.append(0, log_survival)[xp.searchsorted(times, units.t, "left")]
        times = xp.where((times < np.inf) | endless, times, units.t.max())
        return cls(times, log_survival, xp.where(running, units.t, np.nan), reached)

    def observe(self, t: Array, pick: Array) -> Seen:
        later = self.times[jnp.searchsorted(-self.log_survival, -(self.reached + jnp.log(pick)))]
        return censored_at(t, jnp.where(jnp.isnan(self.own), later, self.own))

    @property
    def ends(self) -> tuple[Number, ...]:
        return (self.times[-1],)


class Sets(NamedTuple):
    """The distribution of the candidate set given the cause, over the sets that the data hold.

    Each failure counts towards each cause by the fitted probability that this was its cause.
    """

    sets: AnyArray  # (m, s)
    cumulative: AnyArray  # (m, s) their cumulative probabilities, in a row for each cause

    @classmethod
    def of(cls, system: System, theta: AnyArray, data: Data) -> "Sets | None":
        """Estimate P(set | cause); None if the data have no sets or the model has a masking law."""
        if data.candidates is None or system.masking is not None:
            return None
        xp, failed = array_module((theta, data)), (data.omega != RIGHT)[:, None]
        sets = (data.candidates & failed).T
        order = xp.lexsort(sets[::-1])
        last = _ends_of_runs(sets[:, order], min(2**system.m, len(data)))
        shares = xp.where(
            failed, cause_shares(system, theta, data) * data.count[:, None] + 1e-300, 0
        )
        tallies = xp.cumsum(shares[order], 0)
        return cls(sets[:, order[last]], (tallies[last] / tallies[-1:]).T)

    def draw(self, cause: Array, pick: Array) -> Array:
        """Draw candidate sets, (m, n), given the one-hot ``cause``, (m, n), and uniforms, (n,)."""
        # Adding the cause's number lays all the rows end to end, for one search.
        table = (self.cumulative + jnp.arange(len(cause))[:, None]).ravel()
        drawn = jnp.searchsorted(table, jnp.argmax(cause, 0) + pick)
        return cause | self.sets[:, drawn % self.sets.shape[1]]


class Diagnoses(NamedTuple):
    """The share of masked failures whose cause was later diagnosed, for each candidate set.

    ``codes`` holds the sets' sorted `_codes`, and ``shares`` their shares. The last entry is the
    share over all sets, which serves for a set that the data do not hold.
    """

    codes: AnyArray
    shares: AnyArray

    @classmethod
    def of(cls, system: System, units: Data) -> "Diagnoses | None":
        """Compute the diagnosed shares from the data, or return None if nothing was diagnosed."""
        if units.diagnosis is None:
            return None
        xp, n = array_module(units), len(units)
        sets = xp.ones((system.m, n)) if units.candidates is None else units.candidates.T
        masked = (units.omega != RIGHT) & (sets.sum(0) > 1)
        resolved = masked & (units.diagnosis > 0)
        if xp is np and not resolved.any():
            return None
        if isinstance(system.masking, Bernoulli):
            examination.refuse_misleading_sets(system.masking.constants)
        codes = xp.append(xp.where(masked, _codes(sets), np.inf), np.inf)
        order = xp.argsort(codes)
        last = _ends_of_runs(codes[order][None], min(2**system.m, n + 1))
        counts = xp.diff(xp.cumsum(xp.append(resolved, False)[order])[last], prepend=0)
        codes, overall = codes[order[last]], resolved.sum() / xp.maximum(masked.sum(), 1)
        shares = counts / xp.maximum(xp.diff(last, prepend=-1), 1)
        return cls(codes, xp.where(codes < np.inf, shares, overall))

    def chance(self, sets: Array) -> AnyArray:
        """Return the chance that a failure with each of some sets, (m, n), is resolved."""
        place = jnp.searchsorted(self.codes, codes := _codes(sets))
        return self.shares[jnp.where(self.codes[place] == codes, place, -1)]


class Examinations(NamedTuple):
    """Which components were examined in each unit of the data, the failed units first.

    A simulated unit is examined as a random one of the data's that had the same outcome:
    failed, or right-censored.
    """

    failures: Number
    opened: AnyArray | None  # (m, n) true where the component's state was recorded
    watched: AnyArray | None  # (m, n) true where its failure time was bounded by inspections
    delta: Number  # the time between those inspections; NaN if they follow no one schedule
    followed: AnyArray  # whether the watched components ran on to failure after their record ended

    @classmethod
    def of(cls, units: Data) -> "Examinations | None":
        """Find which components each unit had examined, or return None if no unit had any."""
        if units.down is None and units.after is None:
            return None
        xp = array_module(units)
        units = units[xp.argsort(units.omega == RIGHT, stable=True)]
        opened = None if units.down is None else BLANKS["down"] != units.down.T
        watched = None if units.after is None else ((units.after > 0) | (units.by < np.inf)).T
        if xp is np:
            opened, watched = (a if a is not None and a.any() else None for a in (opened, watched))
        if opened is None and watched is None:
            return None
        delta: Number = np.inf
        followed = xp.asarray(False)
        if watched is not None:
            late = watched.T & (units.by > examination.record_end(units)[:, None])
            followed = late.any() & ((units.after == units.by) | ~watched.T).all()
            delta = 0.0 if xp is np and followed else _spacing(units, watched)
        return cls((units.omega != RIGHT).sum(), opened, watched, delta, followed)

    def draw(self, seen: Seen, lives: Lives, entry: Array | None, pick: Array) -> dict[str, Array]:
        """Simulate those of the columns ``down``, ``after`` and ``by`` that the data have."""
        running, found = len(pick) - self.failures, {}
        like_running = jnp.where(seen.omega == RIGHT, running > 0, self.failures == 0)
        like = jnp.where(like_running, self.failures + pick * running, pick * self.failures)
        like = like.astype(np.int32)
        if self.opened is not None:
            found["down"] = examination.autopsied(seen, lives, self.opened[:, like])
        if self.watched is not None:
            ends = examination.inspected(seen, lives, self.delta, entry)
            ran_on = self.followed & (ends["by"] == np.inf)
            for name, end in ends.items():
                own = jnp.where(ran_on, jnp.exp(lives.each).T, end)
                found[name] = jnp.where(self.watched[:, like].T, own, BLANKS[name])
        return found


class Observed(NamedTuple):
    """The masking, diagnoses and examinations estimated from data; each is None if absent."""

    sets: Sets | None
    diagnoses: Diagnoses | None
    states: Examinations | None


def _spacing(units: Data, watched: AnyArray) -> Number:
    """Infer the time between inspections from the bounds on the components' failure times.

    Only the ``watched`` entries count. 0 means continuous monitoring, and NaN that none fits.
    """
    xp = array_module(units)
    after, by, end = units.after.T, units.by.T, examination.record_end(units)[None]
    failed = by < np.inf
    middle = xp.where(failed, (after + by) / 2, end)
    visits = xp.where(failed & (after > 0), after, xp.where(by < end, by, np.inf))
    spacing: Number = np.nan
    # After late entry the first windows reach back to age 0, but two visits may show the spacing.
    known = xp.sort(xp.append(visits, xp.where(by < end, by, np.inf)))
    gaps = known[1:] - xp.where(known[:-1] < np.inf, known[:-1], 0)
    least = xp.where(gaps > _ROUNDING * known[1:], gaps, np.inf).min()
    widest = xp.where(failed, by - after, 0).max()
    for delta in (least, widest, visits.min(), 0.0, np.inf):  # The last that agrees is taken.
        before, following = examination.visits_around(middle, delta, end, units.entry)
        expected = xp.stack([xp.where(failed, before, end), xp.where(failed, following, np.inf)])
        agrees = xp.isclose(xp.stack([after, by]), expected, _ROUNDING, 0).all(0)
        spacing = xp.where((agrees | ~watched).all(), delta, spacing)
    return float(spacing) if xp is np else spacing
