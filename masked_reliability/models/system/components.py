"""A system at given parameters: the laws of its components, and of the whole."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.families.family import Family, Law
from masked_reliability.models.system.dependence import Dependence
from masked_reliability.models.system.structures import Series, Tails, leading, pick
from masked_reliability.models.system.system import System
from masked_reliability.numerics.inversion import invert
from masked_reliability.numerics.logspace import (
    at_most,
    capped,
    capped_exp,
    log_cumulative,
    log_failure,
    log_sum,
)
from masked_reliability.runtime.elementary import exp

T = TypeVar("T")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Components:
    """A system at given parameters and covariates.

    The methods take log times ``y``, with which ``effect[0]`` broadcasts from the left. A result
    for each component has that axis first, (m, *y.shape).
    """

    params: list[Array]  # the i-th parameter of every component's family, each of shape (m,)
    effect: Array | None  # x·β, of shape (m, ...)
    weights: Array | None  # of a mixture
    masking: Array | None  # the table of an estimated masking law
    kendall: Array | None  # of a copula
    system: System = field(metadata={"static": True})
    in_bulk: bool = field(default=False, metadata={"static": True})  # Use `Family.bulk_law`.

    @classmethod
    def at(cls, system: System, theta: Array, x: Array | None = None) -> Components:
        """Return the system at theta, (p,), and the covariates ``x``, (q, ...)."""
        return cls.of(system, cast(list[Array], system.table(theta)), x, in_bulk=False)

    @classmethod
    def of(
        cls, system: System, table: Sequence[Array], x: Array | None, in_bulk: bool = True
    ) -> Components:
        """Return the system at per-component parameters ``table``, and covariates x, (q, ...).

        ``table`` comes from `System.table`. ``in_bulk`` says that the hazards will be evaluated at
        many times together, which some families can do more cheaply.
        """
        depth, effect = system.depth, None
        if x is not None and system.covariates:
            terms = [leading(table[depth + i], x) * column[None] for i, column in enumerate(x)]
            effect = sum(terms[1:], terms[0])
        rest = list(table[depth + len(system.covariates) :])
        weights = rest.pop(0) if system.is_mixture else None
        kendall = rest.pop()[0] if system.copula else None
        masking = jnp.stack(rest) if rest else None
        return cls(list(table[:depth]), effect, weights, masking, kendall, system, in_bulk)

    @property
    def dependence(self) -> Dependence | None:
        """The copula at its parameter, or None if the components are independent."""
        copula = self.system.copula
        return None if copula is None or self.kendall is None else Dependence(copula, self.kendall)

    @property
    def log_weights(self) -> Array | None:
        """The logs of a mixture's weights."""
        return None if self.weights is None else jnp.log(self.weights)

    def frozen(self) -> Components:
        """Return a copy whose parameters JAX treats as constants when it differentiates."""
        return jax.lax.stop_gradient(self)

    def effects(self, like: Array) -> tuple[Array | float, Array | float]:
        """Return the covariates' effects x·β on each component's log life and on its log hazard.

        One of the two is 0. They broadcast with ``like``, (m, ...).
        """
        if self.effect is None:
            return 0.0, 0.0
        effect = leading(self.effect, like)
        return (effect, 0.0) if self.system.effect == "aft" else (0.0, effect)

    def _by_family(self, function: Callable[..., T], values: Array) -> T:
        """Call ``function(family, values, *params)`` on each family's components; join the results.

        The first axis of ``values`` has length m or 1.
        """
        groups, parts = self.system.groups, []
        for family, members in groups.items():
            params = (pick(row, members) for row in self.params[: len(family.parameters)])
            own = pick(values, members) if len(values) > 1 else values
            parts.append(function(family, own, *(leading(p, values) for p in params)))

        def join(*parts: Array) -> Array:
            shape = jnp.broadcast_shapes(*(part.shape[1:] for part in parts))
            joined = jnp.concatenate([jnp.broadcast_to(p, (len(p), *shape)) for p in parts])
            return pick(joined, np.argsort(np.concatenate(list(groups.values()))))

        return parts[0] if len(parts) == 1 else jax.tree.map(join, *parts)

    def law(self, y: Array) -> Law:
        """Return each component's log H and log(d log H / d log t) at log times y.

        The first has shape (m, *y.shape), and the second broadcasts to it.
        """
        if self.effect is None:
            return self.own_laws(y[None])
        life, hazard = self.effects(y[None])
        log_cum, log_slope = self.own_laws(y[None] - life)
        return log_cum + hazard, log_slope

    def own_laws(self, y: Array) -> Law:
        """Return each component's baseline log H and log(d log H / dy) at log times y, (m, ...)."""

        def law(family: Family, *args: Array) -> Law:
            return ((self.in_bulk and family.bulk_law) or family.law)(*args)

        return self._by_family(law, y)

    def factors(self, y: Array, names: Sequence[str]) -> list[Array]:
        """Return each component's log S, log F, log f or the like at log times y, each (m, ...).

        ``names`` picks them, as "working" for S, "failed" for F and "failing" for f; `Products`
        lists all. A density or a hazard is per unit of log t.
        """
        system = self.system
        scaled = self.effect is not None and system.effect == "ph"
        if set(names) == {"failing"} and not scaled and all(f.log_density for f in system.groups):
            times = y[None] - self.effects(y[None])[0]
            logs = [self._by_family(lambda f, *args: f.log_density(*args), times)]
        else:
            logs = _factors(*self.law(y), names)
        return [self.weighted(factor) for factor in logs]

    def weighted(self, logs: Array) -> Array:
        """Add the log mixture weights to ``logs``, (m, ...); other structures leave it as it is."""
        return logs if self.weights is None else logs + leading(jnp.log(self.weights), logs)

    def inverse(self, log_cum: Array) -> Array:
        """Return the log time at which each component's log H reaches ``log_cum``, (m, ...)."""
        life, hazard = self.effects(log_cum)
        return self._by_family(Family.log_time_at, log_cum - hazard) + life

    def cuts(self, like: Array) -> Array:
        """Return the ages at which some hazard jumps or starts, of shape (*like.shape, cuts)."""
        zeros, times = jnp.zeros((self.system.m, *like.shape), like.dtype), []
        life = jnp.exp(self.effects(zeros)[0] + zeros)
        for j, family in enumerate(self.system.families):
            ages: list[Array | float] = [*family.breaks]
            ages += [] if family.origin is None else [self.params[family.origin][j]]
            times += [time * life[j] for time in ages]
        return jnp.stack(times, -1) if times else like[..., None][..., :0]

    def tails(self, log_cum: Array) -> Tails:
        """Return log P(system works), log P(it has failed) and log P(component j is critical).

        ``log_cum``, (m, ...), holds each log H. The system works with a critical component, and
        fails without it.
        """
        if dependence := self.dependence:
            return dependence.tails(self.system.structure, log_cum)
        return self.system.structure.tails(log_cum, self.log_weights)

    def log_survival(self, y: Array) -> Array:
        """Return log S of the system."""
        return self.tails(self.law(y)[0]).survival

    def causes(self, y: Array) -> Array:
        """Return log(t w_j(t)), where w_j is the density of "j fails at t and ends the system"."""
        if self.system.m == 1 or self.system.is_mixture:
            return self.factors(y, ["failing"])[0]
        if self.system.copula and self._is_joint_survival:
            log_cum, hazards = self.cause_hazards(y)
            return hazards - capped_exp(log_cum)[None]
        log_cum, log_slope = self.law(y)
        tails, hazards = self.tails(log_cum), capped(log_cum) + log_slope
        if self._is_joint_survival:
            return hazards + tails.survival[None]
        return hazards + (tails.critical - capped_exp(log_cum))

    def cause_hazards(self, y: Array) -> tuple[Array, Array]:
        """Return log H of the system, and log(t w_j(t) / S(t)) for each cause j."""
        log_cum, log_slope = self.law(y)
        if self._is_joint_survival:
            if (dependence := self.dependence) is None:
                return log_sum(log_cum), log_cum + log_slope
            log_joint, log_slopes = dependence.joint(capped(log_cum))
            return log_joint, log_slopes + log_slope
        tails = self.tails(log_cum)
        # The chance that j works and is critical, given that the system works.
        exposed = (tails.critical - capped_exp(log_cum)) - tails.survival[None]
        # Far in the tail that difference is all rounding, which must not pass for a steep slope.
        hazards = log_cum + log_slope + (at_most(exposed, 1) if self.system.copula else exposed)
        return log_cumulative(tails.survival, tails.failure), hazards

    @property
    def _is_joint_survival(self) -> bool:
        """Whether this is a series system whose survival is ∏ S_j, or a copula of the S_j."""
        copula = self.system.copula
        return self.system.is_series and (copula is None or copula.joint_structure is Series)

    def system_law(self, y: Array) -> Law:
        """Return log H and log(d log H / d log t) of the system's life, at log times y."""
        log_cum, hazards = self.cause_hazards(y)
        return log_cum, log_sum(hazards) - log_cum

    def system_inverse(self, log_cum: Array) -> Array:
        """Return the log time at which the system's log H reaches ``log_cum``."""
        if self.system.m == 1:
            return self.inverse(log_cum[None])[0]
        return invert(self.system_law, log_cum)


def _factors(log_cum: Array, log_slope: Array, names: Sequence[str]) -> list[Array]:
    """Return log S, log F, log f or the like, by name, from log H and log(d log H / d log t)."""
    # Where H is capped, log H must be too, or it would outgrow the -H that it is set against.
    held = capped(log_cum)
    logs = {"working": -exp(held), "hazard": held + log_slope}
    if {"failing", "reversed hazard"} & set(names):
        logs["failing"] = logs["hazard"] + logs["working"]
    if {"failed", "reversed hazard"} & set(names):
        logs["failed"] = log_failure(log_cum)
    if "reversed hazard" in names:
        logs["reversed hazard"] = logs["failing"] - logs["failed"]
    return [logs[name] for name in names]
