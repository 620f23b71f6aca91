"""The likelihood's factors when a component's own failure is known to lie in (a, b].

At time t a component is working, has failed, or is failing. Each state has this chance, jointly
with that evidence, where T is the component's life and f its density:

======= ====================== =========== =====================
        with a window          if a = b    and 0 if it is marked
======= ====================== =========== =====================
working P(max(a, t) < T ≤ b)   f(a)        down
failed  P(a < T ≤ min(b, t))   f(a)        working
failing f(t)                   f(a)        working
======= ====================== =========== =====================

The marks are an autopsy's findings. `States` says which of the three states the evidence allows.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.families.family import Law
from masked_reliability.likelihood.findings import States
from masked_reliability.likelihood.rows import Windows
from masked_reliability.likelihood.windows import log_between
from masked_reliability.models.system.components import Components
from masked_reliability.models.system.integrals import Rule, window_rule
from masked_reliability.models.system.structures import Tails, combine, leading
from masked_reliability.numerics.logspace import (
    at_least,
    at_most,
    capped,
    capped_exp,
    epsilon,
    floor,
    log_sum,
)
from masked_reliability.runtime.sums import sum_first


class Margins(NamedTuple):
    """Each component's log H (cumulative hazard) and log(d log H / d log t), at three ages."""

    start: Law  # at a, the start of the component's window
    now: Law  # at t, or at the end of the window that is nearest to it
    end: Law  # at b


class Reading(NamedTuple):
    """Each component's possible states at some times, and the cumulative hazards they need."""

    states: States  # whose fields broadcast with (m, ...)
    now: Array  # log(t / the row's time), moved into each component's window
    laws: Margins

    @classmethod
    def at(cls, components: Components, stacked: Array, top: Array, y: Array) -> "Reading":
        """Evaluate each component's log H and slope at log times ``y``, (n, ...), and at a and b.

        It is known to fail in (a, b]. ``stacked``, (4, m, n), holds `States` at log times ``top``.
        """
        states = States(*(leading(field, y[None]) for field in States.of(stacked)))
        top = leading(top, y)[None]
        now = at_most(at_least(y[None] - top, states.after), states.by)
        life, hazard = components.effects(now)

        def law(at: Array) -> Law:
            log_cum, log_slope = components.own_laws(top + jnp.where(jnp.isinf(at), 0, at) - life)
            return log_cum + hazard, log_slope

        return cls(states, now, Margins(law(states.after), law(now), law(states.by)))

    def given(self, function: Callable[[Law], Law]) -> "Reading":
        """Return a copy with ``function`` applied to each (log H, log slope), to condition it."""
        # One call on the three laws together compiles to a third of the code.
        log_cum, log_slope = (
            jnp.stack([jnp.broadcast_to(a, self.now.shape) for a in parts])
            for parts in zip(*self.laws, strict=True)
        )
        laws = zip(*jax.vmap(function)((log_cum, log_slope)), strict=True)
        return self._replace(laws=Margins(*laws))


def factors(reading: Reading, names: Sequence[str]) -> list[Array]:
    """Return log P(a component is in each named state, and is as recorded), each (m, ...).

    The names are "working", "failed", "either" (their sum) and "failing" (a density in log time).
    """
    states, now, laws = reading
    log_cum, log_slope = laws.now
    survival = -capped_exp(log_cum)
    density = (
        capped(log_cum) + log_slope + survival + jnp.where(states.is_exact, states.log_unit, 0)
    )

    def allowed(role: Array, log_chance: Array) -> Array:
        return jnp.where(role, jnp.where(states.is_exact, density, log_chance), floor(density))

    logs = {"failing": allowed(states.failing, density)}
    if {"failed", "either"} & set(names):
        start = jnp.where(states.is_exact, -np.inf, states.after)
        logs["failed"] = allowed(states.failed, _log_mass(laws.start, laws.now, now - start))
    if {"working", "either"} & set(names):
        endless = jnp.isinf(states.by) | states.is_exact
        rest = _log_mass(laws.now, laws.end, jnp.where(endless, np.inf, states.by - now))
        logs["working"] = allowed(states.working, jnp.where(endless, survival, rest))
    if "either" in names:
        logs["either"] = log_sum(jnp.stack([logs["working"], logs["failed"]]))
    return [logs[name] for name in names]


def _log_mass(start: Law, end: Law, span: Array) -> Array:
    """Return log(S(start) - S(end)), given (log H, log slope) at both and log(end / start)."""
    # In a narrow window the difference of log H cancels, and the trapezoid rule is exact.
    limit, slopes = epsilon(span) ** (1 / 3), capped_exp(start[1]) + capped_exp(end[1])
    narrow = (span < limit) & (abs(end[1] - start[1]) < 10 * limit) & (start[0] > floor(span) / 2)
    gap = jnp.where(narrow, at_most(span, 1) * slopes / 2, at_least(end[0] - start[0], 0))
    return log_between(start[0], end[0], gap, span)


def _tails(components: Components, working: Array, failed: Array) -> tuple[Tails, Array]:
    """Return the system's log reliability terms given the findings, and log P(each finding).

    ``working`` and ``failed``, (m, ...), are log P(a component is in that state, and its finding).
    """
    either = log_sum(jnp.stack([working, failed]))
    return components.system.structure.tails_of(working - either, failed - either), either


def log_survival(components: Components, states: Array, y: Array) -> Array:
    """Return log P(the system works at log times y, and its components are as recorded)."""

    def independent(reading: Reading) -> Array:
        tails, either = _tails(components, *factors(reading, ["working", "failed"]))
        return (tails.survival + sum_first(either))[None]

    return _over_frailty(independent, components, states, y, y)[0]


def causes(components: Components, states: Array, top: Array, y: Array) -> Array:
    """Return log(t w_j(t)) at log times ``y`` for each cause j, (m, ...).

    w_j(t) is the joint density that j ends the system at t and the components are as recorded in
    ``states``, which are relative to the rows' own log times ``top``.
    """

    def combined(failing: Array, working: Array, failed: Array) -> Array:
        tails, either = _tails(components, working, failed)
        return failing + tails.critical + combine(1 - np.eye(len(either)), either)

    def independent(reading: Reading) -> Array:
        return combined(*factors(reading, ["failing", "working", "failed"]))

    dependence = components.dependence
    if dependence is None or components.system.m > 2:
        return _over_frailty(independent, components, states, top, y)
    # Once one of a pair is known to fail at t, the other has a conditional law in closed form.
    reading = Reading.at(components, states, top, y)
    other = reading.given(partial(dependence.given_other, log_cum=reading.laws.now[0]))
    return combined(*factors(reading, ["failing"]), *factors(other, ["working", "failed"]))


def _over_frailty(
    independent: Callable[[Reading], Array],
    components: Components,
    states: Array,
    top: Array,
    y: Array,
) -> Array:
    """Evaluate the log probabilities ``independent``, (k, ...), allowing for any copula.

    That function assumes independent components. Under a copula they are independent given a shared
    frailty, over which the probabilities are averaged.
    """
    if (dependence := components.dependence) is None:
        return independent(Reading.at(components, states, top, y))
    reading = Reading.at(components, states, top, y[..., None])  # The last axis is the frailty's.

    def given(log_z: Array) -> Array:
        return independent(reading.given(partial(dependence.given_frailty, log_z=log_z)))

    log_cum = jnp.stack(jnp.broadcast_arrays(*(law[0] for law in reading.laws)))[..., 0]
    return dependence.log_mean(given, dependence.log_levels(log_cum))


class Pieces(NamedTuple):
    """Censoring intervals, cut into pieces on which the likelihood's integrand is continuous.

    The integrand jumps at the ages between which a component is known to have failed. The pieces of
    all the rows lie along one axis, with the first piece of every row first.
    """

    components: Components
    top: Array
    span: Array
    x: Array
    states: Array | None

    @classmethod
    def of(cls, components: Components, rows: Windows) -> "Pieces":
        """Cut each row's censoring interval into pieces; just one if no states are recorded."""
        if rows.states is None:
            return cls(components, rows.y, rows.span, rows.x, None)
        (below, span), count = rows.pieces, rows.pieces.shape[1]
        if components.effect is not None:
            components = replace(components, effect=jnp.tile(components.effect, (1, count)))
        states = rows.states.reshape(*rows.states.shape[:2], -1)
        top = (rows.y[None] + below).ravel()
        return cls(components, top, span.ravel(), jnp.tile(rows.x, (1, count)), states)

    def causes(self, components: Components, y: Array) -> Array:
        """Return the integrand: each cause's log density in log time y, jointly with the states."""
        if self.states is None:
            return components.causes(y)
        return causes(components, self.states, self.top, y)

    def rule(self) -> Rule:
        """Return the quadrature nodes and weights for each piece of the censoring intervals."""
        return window_rule(self.components, self.causes, self.top, self.span)

    def log_integrals(self, windows: int) -> Array:
        """Return log P(failure by each cause in each censoring interval), (m, windows)."""
        logs = self.rule().log_integrals(self.components, self.causes)
        return log_sum(logs.reshape(len(logs), -1, windows), 1)
