"""The estimators, each as rows whose terms add up to what it maximises."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.data.records import Data
from masked_reliability.data.rows import EXACT, LEFT, DataError
from masked_reliability.data.validation import is_traced
from masked_reliability.likelihood.fast.curvature import by_autodiff, expand_rows
from masked_reliability.likelihood.fast.jets import Expansion
from masked_reliability.likelihood.fast.products import products_of, sum_at
from masked_reliability.likelihood.findings import has_states
from masked_reliability.likelihood.loglik import rows_loglik
from masked_reliability.likelihood.packing import has_windows
from masked_reliability.likelihood.rows import Exact, Packed, Running, Windows
from masked_reliability.models.system.components import Components
from masked_reliability.models.system.system import System
from masked_reliability.numerics.lanes import namespace
from masked_reliability.runtime.sums import gram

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
    causes = causes or has_states(data) or data.diagnosis is not None
    refuse_unusable(estimator, system, bool(windows), bool(entry), causes)


def refuse_unusable(
    estimator: str, system: System, windows: bool, entry: bool, causes: bool
) -> None:
    """Raise if the data have a feature that the estimator would have to ignore."""
    reasons = {
        "left- or interval-censored rows, which have no rank": windows,
        "late entry, as its ranks assume units watched from age 0": entry,
        "covariates, as its ranks assume one law for all units": system.covariates,
        "a masking law, as it sees only the system's life": system.masking,
        "candidate sets or component states, as it sees only the system's life": causes,
    }
    for reason, applies in reasons.items():
        if applies and estimator != "mle":
            raise DataError(f"estimator={estimator!r} cannot use {reason}. Use estimator='mle'.")


class Ranks(NamedTuple):
    """Rows of least squares: each adds -weight · (F(t) - position)²."""

    y: Array
    weight: Array
    position: Array
    x: Array


def criterion_rows(estimator: str, packed: Packed, failures: Any) -> list[Any]:
    """Return the rows of a criterion that is about ``failures`` in size."""
    if estimator == "mle":
        return packed.present()
    ordered = _in_time_order(packed)
    if estimator == "mps":
        return _spacings(*ordered, packed.running)
    return [_plotting_positions(*ordered, estimator == "wlse", failures)]


def criterion(system: System, table: Sequence[Array], rows: Any) -> Array:
    """Return the total of rows of one type, differentiably in all its arguments."""
    if not isinstance(rows, Ranks):
        return rows_loglik(system, table, rows)
    failed = -jnp.expm1(Components.of(system, table, None).log_survival(rows.y))
    return -(rows.weight * (failed - rows.position) ** 2).sum()


def expand_criterion(system: System, table: Sequence[Array], rows: Any) -> Expansion:
    """Return that total with its derivatives in the table."""
    if not isinstance(rows, Ranks):
        return expand_rows(system, table, rows)
    if (products := products_of(system.structure, False)) is None:
        return by_autodiff(lambda table: criterion(system, table, rows), table)
    survival = sum_at(Components.of(system, table, None), products, rows.y, rows.x)
    working = jnp.exp(survival.log_value)
    miss = -jnp.expm1(survival.log_value) - rows.position
    slope = 2 * rows.weight * miss * working  # in log S
    (_, gradient, hessian), scores = survival.expansion(slope)
    bend = slope - 2 * rows.weight * working**2
    return -(rows.weight * miss**2).sum(), gradient, hessian + gram(scores, bend)


def _in_time_order(packed: Packed) -> tuple[Any, Any, Any]:
    """Return log times, counts and which are failures, which precede units censored with them."""
    parts: list[Any] = list(filter(None, packed[:2]))
    xp = namespace(parts[0].y)
    y, weight = (xp.concatenate([rows[i] for rows in parts]) for i in (0, 1))
    order = xp.argsort(y, stable=True)
    return y[order], weight[order], order < (len(packed.exact.y) if packed.exact else 0)


def _plotting_positions(y: Any, units: Any, failed: Any, weighted: bool, size: Any) -> Ranks:
    """Give failures Benard's positions (i - 0.3) / (n + 0.4), with Johnson's adjusted ranks i.

    A row of c units holds c successive ranks. Their squares sum, but for a constant, to one square
    with their total weight and their weighted mean position.
    """
    xp = namespace(y)
    n, count = units.sum(), xp.where(failed, units, 0)
    at_risk = n - xp.cumsum(units) + units
    shrink = xp.log1p(-count / (at_risk + 1))
    room = (n + 1) * xp.exp(xp.cumsum(shrink) - shrink)  # n + 1 minus the last rank given out
    step = room / (at_risk + 1)
    weight, rank = count, n + 1 - room + step * (count + 1) / 2
    if weighted:  # The weights are proportional to 1 / i + 1 / (n + 1 - i).
        import scipy.special

        digamma = (scipy if xp is np else jax.scipy).special.digamma
        done = xp.maximum(n + 1 - room, 0) / step
        early = (digamma(done + count + 1) - digamma(done + 1)) / step
        late = (digamma(at_risk + 1) - digamma(at_risk + 1 - count)) / step
        weight = xp.where(count > 0, early + late, 0)
        rank = (n + 1) * late / xp.where(count > 0, weight, 1)
    position = (rank - 0.3) / (n + 0.4)
    spread = (weight * xp.minimum(position, 1 - position) ** 2).sum()
    return Ranks(y, weight * size / spread, position, y[None][:0])


def _spacings(y: Any, units: Any, failed: Any, running: Running | None) -> list[Any]:
    """Rewrite the product of spacings as a likelihood.

    The gaps between successive failures are windows, and the last spacing a unit running at the
    last failure. A tie's empty gap gives way to the density, and a censored unit adds its survival.
    """
    xp, failed, x = namespace(y), failed & (units > 0), y[None][:0]
    latest = (np.maximum.accumulate if xp is np else jax.lax.cummax)(xp.where(failed, y, -np.inf))
    span = y - xp.append(-np.inf, latest[:-1])
    opens = failed & (span > 0)
    gaps = opens.astype(y.dtype)
    ends, counts = xp.where(failed.any(), latest[-1:], y[:1]), gaps.max(keepdims=True)
    if running is not None:
        ends, counts = xp.append(running.y, ends), xp.append(running.weight, counts)
    return [
        Exact(y, xp.where(failed, units - gaps, 0), x),
        Running(ends, counts, ends[None][:0]),
        Windows(y, xp.where(opens, span, 1), gaps[None], x),
    ]
