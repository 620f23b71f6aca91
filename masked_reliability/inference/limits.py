"""Confidence limits on a quantity of a fit, by any method."""

import math
import warnings
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from masked_reliability.data.records import Data
from masked_reliability.estimation.coordinates import Limits
from masked_reliability.estimation.messages import FitWarning
from masked_reliability.estimation.search import FIXED, Estimate, Procedure
from masked_reliability.estimation.verdicts import CONVERGED, FAILED, NO_MAXIMUM
from masked_reliability.inference import bootstrap
from masked_reliability.inference.profile import profile_limits
from masked_reliability.inference.quantities import Quantity, Where
from masked_reliability.inference.wald import critical_value
from masked_reliability.laws.registry import unknown
from masked_reliability.likelihood.loglik import rowwise
from masked_reliability.likelihood.packing import pack
from masked_reliability.runtime.memory_maps import make_room
from masked_reliability.systems.sampling import key_of, whole_number

METHODS = ("log-wald", "wald", "profile", "bootstrap", "parametric-bootstrap")


class Evidence(NamedTuple):
    """What limits are computed from. ``data`` are bound to the model."""

    procedure: Procedure
    data: Data
    limits: Limits
    found: Estimate


def only_lower_limits(found: Estimate, procedure: Procedure) -> bool:
    """Say whether nothing failed and only scales are free, which allows one-sided limits."""
    layout, free = procedure.system.layout, found.roles != FIXED
    scales = all(p.timed for p, f in zip(layout.parameters, free, strict=True) if f)
    return bool(found.failures == 0 and scales and len(set(layout.owner[free])) == free.sum())


def interval(
    evidence: Evidence,
    quantity: Quantity,
    where: Where | None,
    level: float,
    method: str,
    **options: Any,
) -> np.ndarray:
    """Return the estimate, lower and upper limits of a quantity, (3, k), on its own scale."""
    procedure, _, _, found = evidence
    root = critical_value(level)
    if method not in METHODS:
        raise ValueError(unknown("interval method", method, METHODS))
    allowed = {"bootstrap": {"reps", "seed", "bca"}}.get(method, set())
    allowed = {"reps", "seed", "bca", "observe"} if method == "parametric-bootstrap" else allowed
    if extra := sorted(set(options) - allowed):
        raise TypeError(
            f"method={method!r} takes no option {extra[0]!r}. Bootstraps take reps, seed and bca."
        )
    if method == "profile" and procedure.estimator != "mle":
        raise ValueError("A profile needs estimator='mle'. Use method='bootstrap' for this fit.")

    make_room()
    with jax.enable_x64(True):
        centre, slopes = map(np.asarray, _linearised(quantity, where, found))
        slopes = np.where(
            np.isinf(centre)[:, None] | (found.coordinates.lower == found.coordinates.upper),
            0,
            slopes,
        )
        limits = np.full((2, len(centre)), np.nan)
        if only_lower_limits(found, procedure):
            # The chance of seeing no failure is 1 - level at the limit.
            limits = _profiled(
                evidence, quantity, where, len(centre), math.sqrt(-2 * math.log1p(-level))
            )
        elif found.status >= NO_MAXIMUM:
            pass
        elif method == "profile":
            limits = _profiled(evidence, quantity, where, len(centre), root)
        elif method.endswith("bootstrap"):
            limits = _bootstrapped(
                evidence, quantity, where, centre, slopes, root, method, **options
            )
            limits[:, ~_estimable(found, slopes)] = np.nan
        else:
            with np.errstate(invalid="ignore"):
                se = np.sqrt(np.maximum(np.einsum("kp,pq,kq->k", slopes, found.cov_z, slopes), 0))
            se[~_estimable(found, slopes)] = np.nan
            limits = centre + root * np.stack([-se, se])
            if method == "wald":
                return _symmetric(quantity, centre, root * se)
        return quantity.natural(np.vstack([centre, limits]))


@partial(jax.jit, static_argnums=0)
def _linearised(quantity: Quantity, where: Where | None, found: Estimate) -> tuple[Array, Array]:
    def linked(z: Array) -> Array:
        return quantity.linked(found.coordinates.theta(quantity.system, z), where)

    return jax.jacfwd(lambda z: (linked(z),) * 2, has_aux=True)(found.z)[::-1]


def _estimable(found: Estimate, slopes: np.ndarray) -> np.ndarray:
    """Say which entries the data determine: those that no flat direction moves."""
    with np.errstate(invalid="ignore"):
        return np.abs(slopes @ found.unknown).max(1) <= 1e-4 * np.abs(slopes).max(1)


def _symmetric(quantity: Quantity, centre: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Return plain Wald limits, cut off at the ends of the quantity's range."""
    steps = np.array([0, -1e-5, 1e-5])[:, None]
    ends = quantity.natural(np.array([[-np.inf], [np.inf]]) * np.ones_like(centre))
    value, below, above = quantity.natural(centre + steps)
    with np.errstate(invalid="ignore"):
        half = (
            reach
            if quantity.kind == "real"
            else np.where(reach == 0, 0, reach * (above - below) / 2e-5)
        )
    return np.vstack([value, np.clip([value - half, value + half], *ends)])


def _profiled(
    evidence: Evidence, quantity: Quantity, where: Where | None, k: int, root: float
) -> np.ndarray:
    limits = profile_points(
        evidence, quantity, where, np.tile(np.arange(k), 2), np.repeat([-root, root], k)
    )
    if np.isnan(limits).any():
        warnings.warn(
            "A profile could not be followed to its limit, which is NaN. Try method='bootstrap'.",
            FitWarning,
            stacklevel=4,
        )
    return limits.reshape(2, k)


def profile_points(
    evidence: Evidence,
    quantity: Quantity,
    where: Where | None,
    entries: np.ndarray,
    roots: np.ndarray,
) -> np.ndarray:
    """Return the linked values at which entries' profiles have these signed root deviances."""
    packed = pack(evidence.procedure.system, evidence.data)
    with jax.enable_x64(True):
        return np.asarray(profile_limits(quantity, where, packed, evidence.found, entries, roots))


def _bootstrapped(
    evidence: Evidence,
    quantity: Quantity,
    where: Where | None,
    centre: np.ndarray,
    slopes: np.ndarray,
    root: float,
    method: str,
    *,
    reps: int = 2000,
    seed: Any = 0,
    bca: bool = True,
    observe: Any = None,
) -> np.ndarray:
    procedure, data, limits, found = evidence
    inputs = (
        procedure,
        data,
        limits._replace(init=found.theta),
        np.asarray(jax.random.key_data(key_of(seed))),
    )
    reps = whole_number("reps", reps)
    rows = (
        bootstrap.resampled(*inputs, reps)
        if method == "bootstrap"
        else bootstrap.simulated(*inputs, reps, observe)
    )
    thetas, status = rows[:, :-1], rows[:, -1]
    if found.status == CONVERGED and (odd := int((status != CONVERGED).sum())) > 0.01 * reps:
        warnings.warn(
            f"{odd} of {reps} bootstrap refits did not converge. They count where they stopped, "
            f"except {int((status == FAILED).sum())} that failed, so the limits are rough. "
            "Prefer method='profile'.",
            FitWarning,
            stacklevel=4,
        )
    draws = np.array(_at_each(quantity, where, thetas))[status != FAILED]
    acceleration = None
    if bca and procedure.estimator == "mle" and found.status == CONVERGED:
        # The skewness of each unit's influence, by the score where others use the jackknife.
        units = np.where(data.count > 0, data.count, 1)[:, None]
        influence = (
            (np.asarray(_row_scores(procedure, found, data)) / units) @ found.cov_z @ slopes.T
        )
        with np.errstate(invalid="ignore"):
            skew = (data.count @ influence**3) / (6 * (data.count @ influence**2) ** 1.5)
        acceleration = np.nan_to_num(skew)
    return bootstrap.percentile_limits(draws, centre, root, acceleration)


@partial(jax.jit, static_argnums=0)
def _at_each(quantity: Quantity, where: Where | None, thetas: Array) -> Array:
    return jax.lax.map(lambda theta: quantity.linked(theta, where), thetas)


@partial(jax.jit, static_argnums=0)
def _row_scores(procedure: Procedure, found: Estimate, data: Data) -> Array:
    def rows(z: Array) -> Array:
        theta = found.coordinates.theta(procedure.system, z)
        return rowwise(procedure.system, theta, data, data.candidates is not None)[0]

    return jax.jacfwd(rows)(found.z)
