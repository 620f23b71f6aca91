"""Examining simulated units as the data's were examined, for the parametric bootstrap."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.data.findings import BLANKS
from masked_reliability.data.records import Data
from masked_reliability.data.rows import RIGHT
from masked_reliability.models.system.masking import Bernoulli
from masked_reliability.models.system.system import System
from masked_reliability.simulation import examination
from masked_reliability.simulation.sampling import Lives, Seen

_ROUNDING = 1e-4  # How far, relatively, a recorded inspection may lie from its schedule.


def _codes(sets: Any) -> Any:
    """Return a number for each of some sets, (m, n)."""
    return (sets * 2.0 ** np.arange(len(sets))[:, None]).sum(0)


class Diagnoses(NamedTuple):
    """The share of failures that were resolved, for each candidate set and then for any other."""

    codes: Any
    shares: Any

    @classmethod
    def of(cls, units: Data, system: System) -> "Diagnoses | None":
        """Measure the shares, if any masked failure was resolved."""
        if units.diagnosis is None:
            return None
        sets = np.ones((system.m, len(units))) if units.candidates is None else units.candidates.T
        masked = (units.omega != RIGHT) & (sets.sum(0) > 1)
        if not (resolved := units.diagnosis[masked] > 0).any():
            return None
        if isinstance(system.masking, Bernoulli):
            examination.refuse_misleading_sets(system.masking.constants)
        codes, which = np.unique(_codes(sets[:, masked]), return_inverse=True)
        shares = np.bincount(which, resolved) / np.bincount(which)
        return cls(np.append(codes, np.inf), np.append(shares, resolved.mean()))

    def draw(self, seen: Seen, cause: Array, sets: Array | None, pick: Array) -> dict[str, Array]:
        """Return the field ``diagnosis``."""
        sets = jnp.ones_like(cause) if sets is None else sets
        place = jnp.searchsorted(self.codes, codes := _codes(sets))
        share = self.shares[jnp.where(self.codes[place] == codes, place, -1)]
        return {"diagnosis": examination.diagnosed(seen, cause, sets, pick < share)}


class States(NamedTuple):
    """Which components were looked at in each unit, the failed units first.

    A simulated unit is examined as a random one of the data's that also failed, or also ran.
    """

    failures: Any
    opened: Any  # (m, n) which had their states recorded, or None
    watched: Any  # (m, n) which have windows, or None
    delta: Any  # the time between inspections

    @classmethod
    def of(cls, units: Data) -> "States | None":
        """Read the kind of evidence from the data, if they have any."""
        units = units[np.argsort(units.omega == RIGHT, kind="stable")]
        opened = None if units.down is None else BLANKS["down"] != units.down.T
        watched = None if units.after is None else ((units.after > 0) | (units.by < np.inf)).T
        opened, watched = (a if a is not None and a.any() else None for a in (opened, watched))
        if opened is None and watched is None:
            return None
        delta = None if watched is None else _spacing(units, watched)
        return cls((units.omega != RIGHT).sum(), opened, watched, delta)

    def draw(self, seen: Seen, lives: Lives, entry: Array | None, pick: Array) -> dict[str, Array]:
        """Return the fields ``down``, ``after`` and ``by``, as far as the data have them."""
        running, found = len(pick) - self.failures, {}
        like_running = jnp.where(seen.omega == RIGHT, running > 0, self.failures == 0)
        like = jnp.where(like_running, self.failures + pick * running, pick * self.failures)
        like = like.astype(np.int32)
        if self.opened is not None:
            found["down"] = examination.autopsied(seen, lives, self.opened[:, like])
        if self.watched is not None:
            ends = examination.inspected(seen, lives, self.delta, entry)
            for name, end in zip(("after", "by"), ends, strict=True):
                found[name] = jnp.where(self.watched[:, like].T, end, BLANKS[name])
        return found


def _spacing(units: Data, watched: np.ndarray) -> float:
    """Return the time between inspections that gives every window in the data; 0 is monitoring."""
    after, by, end = units.after.T, units.by.T, examination.record_end(units)[None]
    failed = by < np.inf
    middle = np.where(failed, (after + by) / 2, end)
    earliest = np.append(after[failed & (after > 0)], by[by < end]).min(initial=np.inf)
    for delta in (np.inf, 0.0, earliest, (by - after)[failed].max(initial=0)):
        before, following = examination.visits_around(middle, delta, end, units.entry)
        expected = np.where(failed, before, end), np.where(failed, following, np.inf)
        if np.isclose((after, by), expected, _ROUNDING, 0)[:, watched].all():
            return float(delta)
    raise ValueError(
        "The components' windows follow no one schedule, so they cannot be simulated: that needs "
        "exact times, or inspections at the multiples of one age and at the end of each record. "
        "Use method='bootstrap', which resamples the units as they are."
    )
