"""Observation schemes, for the ``observe=`` of `simulate`, `monte_carlo` and planning.

A scheme is a pytree whose numbers may be traced.

Examples
--------
>>> import masked_reliability as mr
>>> mr.observe.mixture([mr.observe.right_censor(120), mr.observe.periodic(20, 120)], [3, 1])
mixture([right_censor(120.0), periodic(20.0, 120.0)], [3.0, 1.0])
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import field, replace
from functools import partial, reduce
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.arrays import AnyArray
from masked_reliability.data.rows import EXACT, INTERVAL, LEFT, RIGHT
from masked_reliability.data.validation import (
    array_module,
    is_traced,
    refuse_durations,
    whole_number,
)
from masked_reliability.families.family import Family, Law
from masked_reliability.models.constructors import single
from masked_reliability.models.model import Model, Theta, checked_theta, system_of
from masked_reliability.models.system.components import Components
from masked_reliability.models.system.lifetime import log_time
from masked_reliability.models.system.system import System
from masked_reliability.numerics.inversion import invert
from masked_reliability.numerics.logspace import at_most, capped_exp, log_failure
from masked_reliability.runtime.compiler import on_host, own_jit
from masked_reliability.runtime.sums import stored
from masked_reliability.simulation.lives import may_never_fail
from masked_reliability.simulation.scheme import Number, Retention, Scheme, Seen
from masked_reliability.simulation.withdrawals import progressive_test, ranked, retention

__all__ = [
    "exact",
    "first_failures",
    "left_censor",
    "mixture",
    "periodic",
    "progressive",
    "random_censor",
    "right_censor",
]


def __dir__() -> list[str]:
    return __all__


def exact() -> Scheme:
    """See every failure as it happens."""
    return TimeCensored(None)


def right_censor(tau: float | None = None, *, quantile: float | None = None) -> Scheme:
    """See failures as they happen until ``tau``, when the units still running are censored.

    Parameters
    ----------
    tau : float, optional
        The age at which the test ends: Type I censoring.
    quantile : float, optional
        In place of ``tau``, the fraction of the true systems that fail before the test ends. Where
        units differ in their covariates, it is the fraction of them all.
    """
    if (tau is None) == (quantile is None):
        raise TypeError("right_censor takes either the age tau or quantile=, such as 0.8.")
    if quantile is None:
        return TimeCensored(checked_time("tau", tau, endless=True))
    if is_traced(quantile):
        return TimeCensored(None, quantile)
    if not (isinstance(quantile, Real) and 0 < quantile < 1):
        raise ValueError(f"quantile must be one fraction between 0 and 1, not {quantile!r}.")
    return TimeCensored(None, float(quantile))


def random_censor(model: Model | Family | str, theta: Theta) -> Scheme:
    """Censor each unit at an independent life of ``model``, which may also be one family.

    A unit that enters late is censored at a life that is known to exceed its age at entry.

    Parameters
    ----------
    model : Model, family or str
        The law of the censoring times. It cannot have covariates.
    theta : array_like or mapping
        Its parameters.
    """
    model = model if isinstance(model, Model) else single(model)
    if model.covariates:
        raise ValueError(
            "The model of the censoring times cannot have covariates. For censoring that depends "
            "on them, write a function and pass it to the study as generate=."
        )
    return RandomlyCensored(model, checked_theta(model, theta, "The theta of random_censor"))


def left_censor(tau: float) -> Scheme:
    """Inspect once, at ``tau``: each unit has either failed by then or is still running.

    Parameters
    ----------
    tau : float
        The age at the inspection.
    """
    end = checked_time("tau", tau)
    return Inspected(end, end, 1)


def periodic(delta: float, tau: float) -> Scheme:
    """Inspect every ``delta``, and last at ``tau``, whether or not that is a multiple of it.

    Parameters
    ----------
    delta : float
        The time between inspections. A failure is recorded as the interval between two of them.
    tau : float
        The age at which the test ends. It may be infinite.
    """
    step, end = checked_time("delta", delta), checked_time("tau", tau, endless=True)
    known = not is_traced((step, end)) and end < math.inf
    return Inspected(step, end, int(visits_until(step, end)) if known else None)


def first_failures(r: int, *, tau: float | None = None) -> Scheme:
    """Watch all units until ``r`` have failed (Type II censoring), or until ``tau`` if sooner.

    Parameters
    ----------
    r : int
        The number of failures to wait for.
    tau : float, optional
        An age at which the test ends in any case, which makes the censoring hybrid.
    """
    r = r if is_traced(r) else whole_number("r", r)
    return FailureCensored(r, None, None if tau is None else checked_time("tau", tau, endless=True))


def progressive(
    removals: Sequence[int], *, tau: float | None = None, adapt: float | None = None
) -> Scheme:
    """Withdraw ``removals[i]`` survivors at random at the i-th failure (progressive Type II).

    Parameters
    ----------
    removals : sequence of int
        A number for each failure. The test takes ``len(removals) + sum(removals)`` units, and ends
        with the last failure.
    tau : float, optional
        An age at which the test ends in any case.
    adapt : float, optional
        An age after which no unit is withdrawn until the last failure, which takes all that are
        left: adaptive progressive censoring (Ng, Kundu and Chan, 2009).
    """
    counts = array_module(removals).asarray(removals)
    if (
        counts.ndim != 1
        or not len(counts)
        or counts.dtype.kind not in "iu"
        or not (is_traced(counts) or ((counts >= 0) & (counts < 2**31)).all())
    ):
        raise ValueError(
            f"removals must list a whole number from 0 up for each failure, not {removals!r}."
        )
    stop = None if tau is None else checked_time("tau", tau, endless=True)
    until = None if adapt is None else checked_time("adapt", adapt, endless=True)
    return FailureCensored(len(counts), counts.astype(np.int32), stop, until)


def mixture(schemes: Sequence[Scheme], weights: Sequence[float]) -> Scheme:
    """Observe each unit by one of ``schemes``, drawn in proportion to ``weights``.

    Parameters
    ----------
    schemes : sequence of schemes
        Any but `first_failures` and `progressive`, which govern a whole test.
    weights : sequence of float
        One for each scheme. They need not add up to 1.
    """
    schemes = tuple(schemes)
    if not schemes or not all(isinstance(scheme, Scheme) for scheme in schemes):
        raise TypeError(
            "schemes must be a list of schemes, such as [mr.observe.right_censor(100)]."
        )
    if any(isinstance(scheme, FailureCensored) for scheme in schemes):
        raise ValueError(
            "first_failures and progressive govern a whole test, so they cannot be mixed unit by "
            "unit. Give them tau= to stop early, or simulate each test on its own."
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


def checked_time(name: str, value: Any, *, endless: bool = False) -> Number:
    """Check one positive time, which may be infinite only if ``endless``."""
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


def censored_at(t: Array, tau: Number) -> Seen:
    """Return the records of lives t right-censored at ``tau``; censored rows share group 0."""
    seen = at_most(t, tau)
    return Seen(seen, jnp.where(t > tau, RIGHT, EXACT), seen, jnp.where(t > tau, 0, -1))


class TimeCensored(Scheme):
    """Type I censoring: failures are seen as they happen until ``tau``, or for ever if None.

    Given a ``quantile`` of the true system, `for_test` finds ``tau`` from it, once.
    """

    tau: Number | None
    quantile: Number | None = None

    def observe(self, t: Array, pick: Array) -> Seen:
        return censored_at(t, jnp.asarray(self.ends[0], t.dtype))

    @property
    def row_types(self) -> frozenset[int]:
        return frozenset({EXACT} if self.tau is None else {EXACT, RIGHT})

    @property
    def groups(self) -> int:
        return 1

    def for_test(
        self, system: System, theta: AnyArray, x: AnyArray | None, entry: AnyArray | None
    ) -> Scheme:
        if self.quantile is None or self.tau is not None:
            return self
        if is_traced((theta, x, self.quantile)) or any(f.traced for f in system.families):
            return replace(self, tau=_pooled_quantile(system, theta, x, self.quantile))
        with on_host():
            tau = float(_pooled_quantile(system, theta, x, self.quantile))
        if not 0 < tau < math.inf:
            raise ValueError(
                f"The true system has no {self.quantile} quantile: fewer of its units ever fail. "
                "Lower it, or give right_censor an age."
            )
        return replace(self, tau=tau)

    def __repr__(self) -> str:
        if self.quantile is not None:
            return f"right_censor(quantile={self.quantile})"
        return "exact()" if self.tau is None else f"right_censor({self.tau})"


@own_jit
def _pooled_quantile(system: System, theta: Array, x: Array | None, fraction: Array) -> Array:
    """Return the t at which the mean of F(t | x) over units, (terms, n), equals ``fraction``."""
    n = len(theta) if theta.ndim == 2 else 1 if x is None else x.shape[1]

    def law(y: Array) -> Law:
        if theta.ndim == 1:
            return Components.at(system, theta, x).system_law(jnp.broadcast_to(y, n))
        return jax.vmap(lambda *own: Components.at(system, *own).system_law(y), (0, 1))(theta, x)

    def log_failed(y: Array) -> Law:
        log_cum, log_slope = law(y)
        failed = jax.nn.logsumexp(log_failure(log_cum))
        return failed, jax.nn.logsumexp(log_cum + log_slope - capped_exp(log_cum)) - failed

    return jnp.exp(invert(log_failed, jnp.log(jnp.asarray(fraction * n, theta.dtype))))


class RandomlyCensored(Scheme):
    """Each unit is censored at an independent life of ``model``, drawn given its age at entry."""

    model: Model = field(metadata={"static": True})
    theta: AnyArray
    entry: AnyArray | None = None
    tau = None

    def for_test(
        self, system: System, theta: AnyArray, x: AnyArray | None, entry: AnyArray | None
    ) -> Scheme:
        return replace(self, entry=entry)

    def laws(self, dtype: np.dtype) -> Components:
        """Return the censoring model at its parameters. Its system's life is the censoring time."""
        return Components.at(system_of(self.model), jnp.asarray(self.theta, dtype))

    def observe(self, t: Array, pick: Array) -> Seen:
        # In a mixture of schemes, ``pick`` is outside (0, 1) for the units of the other schemes.
        laws, log_cum = self.laws(t.dtype), jnp.log(-jnp.log(jnp.clip(pick, 2**-26, 1 - 2**-24)))
        if self.entry is not None:
            used = laws.system_law(log_time(jnp.asarray(self.entry, t.dtype)))[0]
            log_cum = jnp.logaddexp(log_cum, jnp.where(self.entry > 0, used, -jnp.inf))
        y = (
            laws.inverse(log_cum[None])[0]
            if self.model.m == 1
            else invert(laws.system_law, log_cum)
        )
        return censored_at(t, jnp.exp(y))

    def retention(self, truth: Components, n: int) -> Retention:
        return lambda y: jnp.exp(self.laws(y.dtype).log_survival(y))

    @property
    def endless(self) -> bool | AnyArray:
        return may_never_fail(system_of(self.model), self.theta)

    def __repr__(self) -> str:
        theta = self.theta if is_traced(self.theta) else self.theta.tolist()
        return f"random_censor({self.model!r}, {theta})"


class Inspected(Scheme):
    """Units are inspected every ``delta`` and at ``tau``: at most ``visits`` times, if known."""

    delta: Number
    tau: Number
    visits: int | None = field(metadata={"static": True})

    def observe(self, t: Array, pick: Array) -> Seen:
        delta, tau = jnp.asarray(self.delta, t.dtype), jnp.asarray(self.tau, t.dtype)
        last = visits_until(delta, tau)
        visit = jnp.clip(jnp.ceil(t / delta), 1, last)
        end = jnp.where(t > tau, tau, jnp.where(visit == last, tau, visit * delta))
        omega = jnp.where(t > tau, RIGHT, jnp.where(visit == 1, LEFT, INTERVAL))
        start = jnp.where(omega == INTERVAL, (visit - 1) * delta, end)
        return Seen(start, omega, end, jnp.where(t > tau, 0, visit).astype(np.int32))

    @property
    def row_types(self) -> frozenset[int]:
        return frozenset({RIGHT, LEFT} if self.visits == 1 else {RIGHT, LEFT, INTERVAL})

    @property
    def groups(self) -> int | None:
        return None if self.visits is None else self.visits + 1

    def __repr__(self) -> str:
        if self.visits == 1:
            return f"left_censor({self.tau})"
        return f"periodic({self.delta}, {self.tau})"


class FailureCensored(Scheme):
    """Type II censoring, progressive or hybrid: the test ends at so many ``failures``, or ``tau``.

    Without ``removals``, no unit is withdrawn before then.
    """

    failures: int
    removals: AnyArray | None
    tau: Number | None
    adapt: Number | None = None  # The age after which withdrawals wait for the last failure.
    independent = False

    def units(self, n: int | None) -> int:
        """Return the number of units on test: ``n`` if given, or else failures plus removals."""
        if n is not None:
            return n
        if self.removals is None or is_traced(self.removals):
            raise ValueError(
                "What a test that stops at a failure tells depends on its size. Pass n=, the "
                "number of units on test."
            )
        return self.failures + int(self.removals.sum())

    def check(self, n: int, late_entry: bool) -> None:
        if late_entry:
            raise ValueError(
                f"{self!r} starts all units together at age 0, so it cannot take late entry. "
                "Use right_censor or periodic."
            )
        if is_traced((self.failures, self.removals)):
            return
        if self.removals is not None and self.units(None) != n:
            raise ValueError(
                f"{self.failures} failures and {self.removals.sum()} removals account for "
                f"{self.units(None)} units, but there are {n}. Change n or the removals, the last "
                "of which takes all that are left."
            )
        if self.failures > n:
            raise ValueError(f"A test of {n} units cannot reach {self.failures} failures. Lower r.")

    def retention(self, truth: Components, n: int) -> Retention:
        if self.adapt is not None:
            raise ValueError(
                "With adapt=, the withdrawals depend on the times of the failures, and the "
                "information has no formula here. Use mr.monte_carlo."
            )
        chance = retention(n, self.failures, self.removals, truth.params[0].dtype)
        return lambda y: chance(truth.tails(truth.law(y)[0]))

    def observe(self, t: Array, pick: Array) -> Seen:
        t, tau = stored(t), jnp.asarray(self.ends[0], t.dtype)
        if self.removals is None:
            order, place = ranked(t)
            failed, leaves = place < self.failures, t[order[self.failures - 1]]
            stage = jnp.zeros_like(place)
        else:
            failures, stage = progressive_test(t, pick, jnp.asarray(self.removals), self.adapt)
            failed, leaves = jnp.zeros(len(t), bool).at[failures].set(True), t[failures[stage]]
        failed &= ~(t > tau)
        seen = jnp.where(failed, t, at_most(leaves, tau))
        return Seen(seen, jnp.where(failed, EXACT, RIGHT), seen, jnp.where(failed, -1, stage))

    @property
    def groups(self) -> int:
        return 1 if self.removals is None else len(self.removals)

    def __repr__(self) -> str:
        stop = "" if self.tau is None else f", tau={self.tau}"
        stop += "" if self.adapt is None else f", adapt={self.adapt}"
        if self.removals is None:
            return f"first_failures({self.failures}{stop})"
        counts = self.removals if is_traced(self.removals) else self.removals.tolist()
        return f"progressive({counts}{stop})"


def visits_until(delta: Number, tau: Number) -> AnyArray:
    """Return the number of inspections, ceil(tau / delta), ignoring an excess due to rounding."""
    ratio = array_module((tau, delta)).asarray(tau / delta)
    return array_module(ratio).ceil(ratio * (1 - 8 * float(jnp.finfo(ratio.dtype).eps)))


class Mixed(Scheme):
    """Each unit is observed by one of several schemes, drawn by weight."""

    schemes: tuple[Scheme, ...]
    weights: tuple[Number, ...]

    def observe(self, t: Array, pick: Array) -> Seen:
        weights = jnp.asarray(self.weights, t.dtype)
        shares = weights / weights.sum()
        result, below, offset = None, 0.0, 0
        for scheme, share in zip(self.schemes, shares, strict=True):
            # Rescaled within this scheme's share, the draw is again uniform, for the scheme's use.
            seen = scheme.observe(t, (pick - below) / share)
            seen = seen._replace(group=jnp.where(seen.group < 0, -1, seen.group + offset))
            chosen = (pick >= below) & (share > 0)
            result = jax.tree.map(partial(jnp.where, chosen), seen, result) if result else seen
            below, offset = below + share, offset + (scheme.groups or 0)
        assert result is not None
        return result

    @property
    def row_types(self) -> frozenset[int]:
        return frozenset().union(*(scheme.row_types for scheme in self.schemes))

    @property
    def groups(self) -> int | None:
        counts = [scheme.groups for scheme in self.schemes]
        return None if None in counts else sum(filter(None, counts))

    @property
    def ends(self) -> tuple[Number, ...]:
        return sum((scheme.ends for scheme in self.schemes), ())

    @property
    def endless(self) -> bool | AnyArray:
        return reduce(operator.or_, (scheme.endless for scheme in self.schemes))

    def for_test(
        self, system: System, theta: AnyArray, x: AnyArray | None, entry: AnyArray | None
    ) -> Scheme:
        schemes = tuple(scheme.for_test(system, theta, x, entry) for scheme in self.schemes)
        return replace(self, schemes=schemes)

    def __repr__(self) -> str:
        return f"mixture({list(self.schemes)}, {list(self.weights)})"
