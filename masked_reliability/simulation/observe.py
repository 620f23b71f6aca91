"""Observation schemes, for the ``observe=`` of `simulate`, `monte_carlo` and planning.

A scheme is a pytree whose numbers may be traced.

Examples
--------
>>> import masked_reliability as mr
>>> mr.observe.mixture([mr.observe.right_censor(120), mr.observe.periodic(20, 120)], [3, 1])
mixture([right_censor(120.0), periodic(20.0, 120.0)], [3.0, 1.0])
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.data.rows import EXACT, INTERVAL, LEFT, RIGHT
from masked_reliability.data.validation import is_traced, refuse_durations
from masked_reliability.likelihood.packing import array_module
from masked_reliability.numerics.logspace import at_most
from masked_reliability.systems.sampling import Scheme, Seen

__all__ = ["exact", "left_censor", "mixture", "periodic", "right_censor"]


def exact() -> Scheme:
    """See every failure as it happens."""
    return Watched(None)


def right_censor(tau: float) -> Scheme:
    """See failures as they happen until ``tau``, when the units still running are censored."""
    return Watched(_time("tau", tau, endless=True))


def left_censor(tau: float) -> Scheme:
    """Inspect once, at ``tau``: each unit has either failed by then or is still running."""
    tau = _time("tau", tau)
    return Inspected(tau, tau, 1)


def periodic(delta: float, tau: float) -> Scheme:
    """Inspect every ``delta``, and last at ``tau``, whether or not that is a multiple of it."""
    delta, tau = _time("delta", delta), _time("tau", tau, endless=True)
    if is_traced((delta, tau)) or math.isinf(tau):
        return Inspected(delta, tau, None)
    return Inspected(delta, tau, int(visits_until(np.float64(delta), tau)))


def mixture(schemes: Sequence[Scheme], weights: Sequence[float]) -> Scheme:
    """Observe each unit by one of ``schemes``, drawn in proportion to ``weights``."""
    schemes = tuple(schemes)
    if not schemes or not all(isinstance(scheme, Scheme) for scheme in schemes):
        raise TypeError(
            "schemes must be a list of schemes, such as [mr.observe.right_censor(100)]."
        )
    if len(weights) != len(schemes):
        raise ValueError(
            f"There are {len(schemes)} schemes but {len(weights)} weights. Give one each."
        )
    if is_traced(weights):
        return Mixed(schemes, tuple(weights))
    if not (all(0 <= weight < math.inf for weight in weights) and sum(weights) > 0):
        raise ValueError(f"weights must be finite, not negative and not all zero: {weights!r}.")
    return Mixed(schemes, tuple(map(float, weights)))


def _time(name: str, value: Any, *, endless: bool = False) -> Any:
    refuse_durations(value)
    if is_traced(value):
        return value
    if (
        np.ndim(value)
        or isinstance(value, str | None)
        or not value > 0
        or (math.isinf(value) and not endless)
    ):
        raise ValueError(
            f"{name} must be one positive{'' if endless else ', finite'} time, not {value!r}."
        )
    return float(value)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Watched(Scheme):
    """Failures are seen as they happen, until ``tau``; None is for ever."""

    tau: Any

    def _observe(self, t: Array, pick: Array) -> Seen:
        tau = jnp.asarray(jnp.inf if self.tau is None else self.tau, t.dtype)
        seen = at_most(t, tau)
        return Seen(seen, jnp.where(t > tau, RIGHT, EXACT), seen, jnp.where(t > tau, 0, -1))

    @property
    def _kinds(self) -> frozenset[int]:
        return frozenset({EXACT} if self.tau is None else {EXACT, RIGHT})

    @property
    def _groups(self) -> int:
        return 1

    def __repr__(self) -> str:
        return "exact()" if self.tau is None else f"right_censor({self.tau})"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Inspected(Scheme):
    """Units are inspected every ``delta`` and at ``tau``: at most ``visits`` times, if known."""

    delta: Any
    tau: Any
    visits: int | None = field(metadata={"static": True})

    def _observe(self, t: Array, pick: Array) -> Seen:
        delta, tau = jnp.asarray(self.delta, t.dtype), jnp.asarray(self.tau, t.dtype)
        last = visits_until(delta, tau)
        visit = jnp.clip(jnp.ceil(t / delta), 1, last)
        end = jnp.where(t > tau, tau, jnp.where(visit == last, tau, visit * delta))
        omega = jnp.where(t > tau, RIGHT, jnp.where(visit == 1, LEFT, INTERVAL))
        start = jnp.where(omega == INTERVAL, (visit - 1) * delta, end)
        return Seen(start, omega, end, jnp.where(t > tau, 0, visit).astype(np.int32))

    @property
    def _kinds(self) -> frozenset[int]:
        return frozenset({RIGHT, LEFT} if self.visits == 1 else {RIGHT, LEFT, INTERVAL})

    @property
    def _groups(self) -> int | None:
        return None if self.visits is None else self.visits + 1

    def __repr__(self) -> str:
        return (
            f"left_censor({self.tau})"
            if self.visits == 1
            else f"periodic({self.delta}, {self.tau})"
        )


def visits_until(delta: Any, tau: Any) -> Any:
    """Count the inspections. Rounding in tau / delta must not add a sliver of an interval."""
    ratio = tau / delta
    return array_module(ratio).ceil(ratio * (1 - 8 * float(jnp.finfo(ratio.dtype).eps)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Mixed(Scheme):
    """Each unit is observed by one of several schemes, drawn by weight."""

    schemes: tuple[Scheme, ...]
    weights: Any

    def _observe(self, t: Array, pick: Array) -> Seen:
        weights = jnp.asarray(self.weights, t.dtype)
        shares = weights / weights.sum()
        result, below, offset = None, 0.0, 0
        for scheme, share in zip(self.schemes, shares, strict=True):
            # What is left of the draw serves a nested mixture.
            seen = scheme._observe(t, (pick - below) / share)
            seen = seen._replace(group=jnp.where(seen.group < 0, -1, seen.group + offset))
            chosen = (pick >= below) & (share > 0)
            result = (
                seen
                if result is None
                else Seen(*(jnp.where(chosen, *pair) for pair in zip(seen, result, strict=True)))
            )
            below, offset = below + share, offset + (scheme._groups or 0)
        assert result is not None
        return result

    @property
    def _kinds(self) -> frozenset[int]:
        return frozenset().union(*(scheme._kinds for scheme in self.schemes))

    @property
    def _groups(self) -> int | None:
        counts = [scheme._groups for scheme in self.schemes]
        return None if None in counts else sum(filter(None, counts))

    def __repr__(self) -> str:
        return f"mixture({list(self.schemes)}, {list(self.weights)})"
