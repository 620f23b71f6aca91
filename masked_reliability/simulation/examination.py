"""What a diagnosis, an autopsy or inspections find out about simulated units."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.arrays import AnyArray
from masked_reliability.data.columns import BLANKS
from masked_reliability.data.records import Data
from masked_reliability.data.rows import EXACT, INTERVAL, LEFT, RIGHT
from masked_reliability.numerics.lanes import namespace
from masked_reliability.runtime.sums import sum_first
from masked_reliability.simulation.lives import Lives
from masked_reliability.simulation.scheme import Number, Seen


def diagnosed(seen: Seen, cause: Array, sets: Array, chosen: Array) -> Array:
    """Return `Data.diagnosis`, (n,): the true cause, from 1, of each ``chosen`` masked failure.

    Other units get 0. ``cause`` and the candidate ``sets`` are boolean, (m, n).
    """
    masked = (seen.omega != RIGHT) & (sum_first(sets.astype(np.int32)) > 1)
    return jnp.where(chosen & masked, 1 + jnp.argmax(cause, 0), 0).astype(np.int32)


def refuse_misleading_sets(table: AnyArray) -> None:
    """Raise if this Bernoulli masking matrix, (m, m), can leave the cause out of its set.

    That breaks condition C1, and a diagnosis could then contradict the candidate set.
    """
    if (np.diag(table) < 1).any():
        raise ValueError(
            "This masking can leave the cause out of its set, but a diagnosis must lie within the "
            "set. Give the matrix a diagonal of 1, or leave out the diagnoses."
        )


def record_end(rows: Data | Seen) -> AnyArray:
    """Return the age at which each unit was last seen."""
    if rows.t_upper is None:
        return rows.t
    return namespace(rows.t).where(rows.omega == INTERVAL, rows.t_upper, rows.t)


def _down(seen: Seen, lives: Lives) -> Array:
    """Say which components had failed when their system failed or was censored, (m, n)."""
    censored = (jnp.exp(lives.each) <= seen.t[None]) & ~lives.cause
    failed = (lives.each < lives.y[None]) | lives.cause
    return jnp.where((seen.omega == RIGHT)[None], censored, failed)


def autopsied(seen: Seen, lives: Lives, chosen: AnyArray) -> Array:
    """Return `Data.down`, (n, m): whether each component had failed, if ``chosen``, (m, n)."""
    return jnp.where(chosen, _down(seen, lives), BLANKS["down"]).astype(np.int8).T


def inspected(seen: Seen, lives: Lives, delta: Number, entry: Array | None) -> dict[str, Array]:
    """Return `Data.after` and `Data.by`, when components are inspected every ``delta``.

    Where a system's failure is only found later, its components age until then.
    """
    end, t = record_end(seen)[None], jnp.exp(lives.each)
    t = jnp.where(lives.cause & (seen.omega == EXACT)[None], end, t)
    failed = _down(seen, lives) | (seen.omega >= LEFT)[None] & (t <= end)
    after, by = visits_around(jnp.where(failed, t, end), delta, end, entry)
    return {"after": jnp.where(failed, after, end).T, "by": jnp.where(failed, by, jnp.inf).T}


def visits_around(
    t: AnyArray, delta: Number, end: AnyArray, entry: AnyArray | None
) -> tuple[AnyArray, AnyArray]:
    """Return the inspection times just before and just after each of the times t, (m, n).

    Inspections are at the multiples of ``delta`` that follow ``entry``, and at ``end``. The first
    result is 0 if none came before. With a ``delta`` of 0 the components are monitored, and both
    results are t.
    """
    xp = namespace(t)
    step = xp.where(delta > 0, xp.minimum(delta, 2 * end), 1)
    first = 1 if entry is None else xp.floor(entry[None] / step) + 1
    visit = xp.maximum(xp.ceil(t / step), first)
    after = xp.where(visit > first, (visit - 1) * step, 0)
    by = xp.where(visit * step < end, visit * step, end)
    return xp.where(delta > 0, after, t), xp.where(delta > 0, by, t)
