"""What is known of a unit's components, as fields of the rows that the likelihood takes.

Everything here works on NumPy's arrays and on JAX's.
"""

from collections.abc import Callable
from dataclasses import replace
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jax import Array

from masked_reliability.arrays import AnyArray
from masked_reliability.data.columns import BLANKS
from masked_reliability.data.records import Data, row_types, with_row_types
from masked_reliability.data.rows import EXACT, INTERVAL
from masked_reliability.data.validation import array_module
from masked_reliability.models.system.structures import Parallel
from masked_reliability.models.system.system import System
from masked_reliability.numerics.lanes import namespace
from masked_reliability.runtime import elementary

_INSTANT = 1e-20  # The span of a piece of a window that stands for one moment.

CauseFields = dict[str, AnyArray | None]
"""The fields ``candidates``, ``sets`` and ``log_odds`` of `rows.Exact`."""


def cause_fields(
    system: System,
    sets: AnyArray | None,
    diagnosis: AnyArray | None,
    unrecorded: AnyArray | None = None,
) -> CauseFields:
    """Return which causes count in each row, given candidate sets, (m, n), and diagnoses, (n,).

    A diagnosis leaves one cause. Under a masking law with no free parameter, cause j has the known
    factor π(c | j), which is the chance that it gives the recorded set c. Every cause counts in the
    rows that ``unrecorded`` marks, and their sets are emptied to say that none was recorded.
    """
    xp, law, candidates, log_odds = array_module((sets, diagnosis)), system.masking, sets, None
    if law and not law.parameters and sets is not None:
        table = xp.asarray(law.constants.astype(float if xp is np else xp.result_type(float)))
        chances = law.chances(table, sets)
        candidates, log_odds = chances > 0, xp.log(xp.where(chances > 0, chances, 1))
    if diagnosis is not None:
        named = diagnosis[None] == np.arange(1, system.m + 1, dtype=np.int32)[:, None]
        named = named | (diagnosis == 0)[None]
        candidates = named if candidates is None else named & candidates
    if unrecorded is not None:
        candidates = None if candidates is None else candidates | unrecorded[None]
        sets = None if sets is None else sets & ~unrecorded[None]
        log_odds = None if log_odds is None else log_odds * ~unrecorded[None]
    return {"candidates": candidates, "sets": sets if law else None, "log_odds": log_odds}


class States(NamedTuple):
    """Whether each component may be working, failed or failing at time t, given what was found.

    Its own failure time is known to lie in a window (a, b]. In a censoring interval, t is the end
    of one piece of it. Fields have shape (m, ...).
    """

    after: Array  # log(a / t)
    by: Array  # log(b / t)
    log_unit: Array  # the log Jacobian that turns a density in log time into one in time
    is_exact: Array  # whether a = b, so that the component contributes a density
    working: Array  # whether it may still work at t
    failed: Array  # whether it may have failed before t
    failing: Array  # whether it may fail at t

    @classmethod
    def of(cls, stacked: AnyArray) -> "States":
        """Unpack one array, (4, m, ...), that holds after, by, log_unit, and the flags as bits."""
        flags = stacked[3].astype(np.int32)
        return cls._make([*stacked[:3], *(flags & 1 << i > 0 for i in range(4))])

    def stacked(self) -> AnyArray:
        """Pack the fields as one array, (4, m, ...): after, by, log_unit, and the flags as bits."""
        xp, flags = namespace(self.after), (self.is_exact, self.working, self.failed, self.failing)
        bits = sum(flag * (1 << i) for i, flag in enumerate(flags))
        return xp.stack(xp.broadcast_arrays(self.after, self.by, self.log_unit, bits))


def has_states(data: Data) -> bool:
    """Say whether the data record which components had failed, or between what ages."""
    return data.down is not None or data.after is not None


class Findings(NamedTuple):
    """What inspection found of the m components of n units, in arrays of shape (m, n).

    ``down`` is 1 for a component found failed, 0 for one found working and -1 if unknown. Its own
    failure time is known to lie in (``after``, ``by``].
    """

    system: System
    down: AnyArray
    after: AnyArray
    by: AnyArray
    has_windows: bool  # whether the data have the columns after and by

    @property
    def xp(self) -> ModuleType:
        """The array module to use: ``jax.numpy`` if JAX is tracing the findings, else NumPy."""
        return array_module((self.down, self.after, self.by))

    @classmethod
    def of(cls, system: System, data: Data, counted: AnyArray) -> "Findings":
        """Return the data's ``down``, ``after`` and ``by``, as unknown outside rows ``counted``."""
        xp, shape = array_module(data), (system.m, len(data))
        down, after, by = (
            xp.full(shape, BLANKS[name])
            if (values := getattr(data, name)) is None
            else xp.where(counted[None], values.T, BLANKS[name])
            for name in ("down", "after", "by")
        )
        return cls(system, down, after, by, data.after is not None)

    def when_running(self, t: AnyArray) -> AnyArray:
        """Return the states that each component may be in, (4, m, n), in units working at t."""
        t, after, by = t[None], self.after, self.by
        return self._stacked(t, by > t, (after < t) | (by <= t), by < 0, 0, ended=False)

    def when_failing(self, t: AnyArray) -> AnyArray:
        """Return the states that each component may be in, (4, m, n), in units that failed at t.

        A component known to fail at t needs no Jacobian of its own: the row's density has 1 / t.
        """
        xp, t, after, by = self.xp, t[None], self.after, self.by
        failing = (t <= by) & ((after < t) | (by == t))
        return self._stacked(t, by > t, after < t, failing, xp.where(by == t, xp.log(t), 0))

    def in_windows(self, start: AnyArray, end: AnyArray) -> dict[str, AnyArray]:
        """Cut each row's censoring interval (start, end] at its components' ``after`` and ``by``.

        Return the ``pieces`` and the components' possible ``states`` in each, as in `Windows`.
        Where a component failed at a known moment, a piece of no length stands for the chance that
        this ended the system.
        """
        xp, m = self.xp, self.system.m
        own = np.arange(m, dtype=np.int32)[:, None, None]
        cuts = xp.stack([self.after, self.by], 1).reshape(2 * m, -1)[: 2 * m * self.has_windows]
        order = xp.argsort(cuts, axis=0, stable=True)
        cuts = xp.clip(xp.take_along_axis(cuts, order, 0), start[None], end[None])
        low, high = xp.vstack([start[None], cuts])[None], xp.vstack([cuts, end[None]])[None]
        opener = xp.vstack([xp.full((1, len(end)), -1), order])[None]

        after, by = self.after[:, None], self.by[:, None]
        moment = (after == by) & (by > start[None, None]) & (by <= end[None, None])
        fatal = moment & (opener == 2 * own)
        instant, lasting = fatal.any(0, keepdims=True), high > low
        # Components that failed at one moment are taken in their order.
        tied, earlier = moment & (by == high) & instant, 2 * own < opener
        working = xp.where(tied, ~earlier & ~fatal, xp.where(lasting, by > low, by > high))
        failed = xp.where(tied, earlier, after < high)
        failing = fatal | lasting & (after < high) & (by > low) & (after != by)

        high = xp.where(lasting | instant, high, end[None, None])
        span = xp.log1p((high - low) / xp.where(low > 0, low, 1))
        span = xp.where(lasting, xp.where(low > 0, span, np.inf), _INSTANT)
        spread = self._replace(down=self.down[:, None], after=after, by=by)
        states = spread._stacked(high, working, failed, failing, fatal * -np.log(_INSTANT))
        pieces = xp.concatenate([xp.log(high / end[None, None]), span])
        if xp is np:  # Known rows keep only the pieces in which something can end the system.
            used = States.of(states).failing.any(0)
            kept = np.argsort(~used, 0, stable=True)[: max(used.sum(0).max(), 1)]
            states = np.take_along_axis(states, kept[None, None], 2)
            pieces = np.take_along_axis(pieces, kept[None], 1)
        return {"states": states, "pieces": pieces}

    def _stacked(
        self,
        t: AnyArray,
        working: AnyArray,
        failed: AnyArray,
        failing: AnyArray,
        log_unit: AnyArray | int,
        ended: bool = True,
    ) -> AnyArray:
        """Pack the components' possible states at t as one array, (4, m, ...), of `States`.

        States that ``down`` or the system's structure contradicts are ruled out.
        """
        xp, down, after, by = self.xp, self.down, self.after, self.by
        structure = self.system.structure
        # States that the structure implies are filled in, so that equivalent rows can be merged.
        working = working & (down != 1) & (not (ended and isinstance(structure, Parallel)))
        failed = failed & (down != 0) & (not self.system.is_series)
        log: Callable[..., AnyArray] = np.log if xp is np else elementary.log
        log_after = log(xp.where(after > 0, after, 1) / t)
        fields = States(
            after=xp.where(after > 0, log_after, -np.inf),
            by=xp.where(by < np.inf, log(xp.where(by < np.inf, by, 1) / t), np.inf),
            is_exact=after == by,
            log_unit=log_unit - xp.where(after == by, log_after + log(t), 0),
            working=xp.asarray(working),
            failed=xp.asarray(failed),
            failing=xp.asarray(failing & (down != 0)),
        )
        return fields.stacked().astype(t.dtype)


def untied(data: Data) -> Data:
    """Recast as interval-censored each exact failure at which several components failed at once.

    The interval is one rounding step wide. Only one of the components can be the cause, and
    `Findings.in_windows` takes them in their order.
    """
    if data.after is None or array_module(data) is not np:
        return data
    t, omega = np.asarray(data.t), np.asarray(data.omega)
    at_once = (np.asarray(data.after) == t[:, None]) & (np.asarray(data.by) == t[:, None])
    tied = (omega == EXACT) & (at_once.sum(1) > 1)
    if not tied.any():
        return data
    return replace(
        with_row_types(data, row_types(data) | {INTERVAL}),
        t=np.where(tied, np.nextafter(t, 0), t),
        omega=np.where(tied, INTERVAL, omega).astype(np.int8),
        t_upper=t if data.t_upper is None else data.t_upper,
    )
