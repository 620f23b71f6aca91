"""Families × a structure: where each parameter sits in theta, and the laws that theta gives."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.laws.family import Family, Law, Parameter
from masked_reliability.numerics.inversion import invert
from masked_reliability.numerics.logspace import capped_exp, log_cumulative, log_sum
from masked_reliability.systems.structures import Mixture, Series, Structure, leading


@dataclass(frozen=True, eq=False)
class Layout:
    """The parameters of theta, and ``index[i, j]``: where component j's i-th one sits.

    The rows of ``index`` hold the family's parameters, padded with -1, then the coefficients.
    ``owner`` is the component of each parameter, or -1 for a shared one.

    Arrays that outlive a trace are 32-bit or copied: JAX remembers how it converted a 64-bit one,
    and fails on meeting it again in the other precision.
    """

    parameters: tuple[Parameter, ...]
    index: np.ndarray
    owner: np.ndarray


@dataclass(frozen=True)
class System:
    """All of a model that its compiled code depends on."""

    families: tuple[Family, ...]
    structure: Structure
    shared: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    effect: str = "aft"

    def __reduce__(self) -> tuple[Any, ...]:
        return System, tuple(getattr(self, field.name) for field in fields(self))

    @property
    def m(self) -> int:
        return len(self.families)

    @property
    def is_series(self) -> bool:
        return isinstance(self.structure, Series)

    @property
    def is_mixture(self) -> bool:
        return isinstance(self.structure, Mixture)

    @property
    def coefficients(self) -> tuple[Parameter, ...]:
        return tuple(Parameter(f"beta_{name}", lower=-math.inf) for name in self.covariates)

    @cached_property
    def layout(self) -> Layout:
        depth = max(len(family.parameters) for family in self.families)
        rows = [
            {p.name: (i, p) for i, p in enumerate(family.parameters)}
            | {p.name: (depth + i, p) for i, p in enumerate(self.coefficients)}
            for family in self.families
        ]
        parameters = []
        for name in self.shared:
            sharers = [row[name][1] for row in rows if name in row]
            parameters.append(max(sharers, key=lambda p: (p.lower, p.least, not p.closed)))
        owner = [-1] * len(parameters)
        index = np.full((depth + len(self.covariates), self.m), -1, np.int32)
        for j, row in enumerate(rows):
            for name, (i, parameter) in row.items():
                index[i, j] = self.shared.index(name) if name in self.shared else len(parameters)
                if name not in self.shared:
                    suffix = f"_{j + 1}" if self.m > 1 else ""
                    parameters.append(replace(parameter, name=name + suffix))
                    owner.append(j)
        if self.is_mixture:
            parameters += [Parameter(f"weight_{j + 1}", upper=1.0) for j in range(self.m - 1)]
            owner += range(self.m - 1)
        return Layout(tuple(parameters), index, np.array(owner, np.int32))

    @property
    def size(self) -> int:
        """The length of theta."""
        return len(self.layout.parameters)

    @property
    def first_weight(self) -> int:
        """Where the mixture weights start in theta; its length if there are none."""
        return self.size - (self.m - 1 if self.is_mixture else 0)

    @cached_property
    def groups(self) -> dict[Family, np.ndarray]:
        """The components of each family. They are evaluated together, so m adds no code."""
        return {
            family: np.flatnonzero([other == family for other in self.families]).astype(np.int32)
            for family in dict.fromkeys(self.families)
        }

    @property
    def cost(self) -> int:
        """The work for one time, relative to one Weibull component."""
        return sum(family.cost for family in self.families) + self.structure.cost - self.m

    def ungroup(self, parts: list[Array]) -> Array:
        """Join one array for each family into one whose first axis is in component order."""
        if len(parts) == 1:
            return parts[0]
        shape = jnp.broadcast_shapes(*(part.shape[1:] for part in parts))
        joined = jnp.concatenate([jnp.broadcast_to(p, (len(p), *shape)) for p in parts])
        return pick(joined, np.argsort(np.concatenate(list(self.groups.values()))))

    def at(self, theta: Array, x: Array | None = None) -> Components:
        """Fix the parameters, and the covariates ``x`` of shape (q, ...)."""
        weights = theta[self.first_weight :]
        log_weights = jnp.log(jnp.append(weights, 1 - weights.sum()))
        return Components(self, [pick(theta, row) for row in self.layout.index], log_weights, x)


def pick(values: Array, positions: np.ndarray) -> Array:
    """Return ``values[positions]``, by a slice where one will do: that compiles to less."""
    steps = np.diff(positions)
    step = int(steps[0]) if len(steps) else 1
    if step > 0 and positions[0] >= 0 and (steps == step).all():
        return values[int(positions[0]) : int(positions[-1]) + 1 : step]
    return values[positions]


class Components(NamedTuple):
    """A system at given parameters. ``table[i]`` holds every component's i-th parameter.

    The methods take log times ``y`` of any shape with which ``x[0]`` broadcasts from the left.
    """

    system: System
    table: list[Array]
    log_weights: Array
    x: Array | None

    def params(self, family: Family) -> list[Array]:
        """Return the parameters of that family's components."""
        members = self.system.groups[family]
        return [pick(row, members) for row in self.table[: len(family.parameters)]]

    def effects(self, like: Array) -> tuple[Array | float, Array | float]:
        """Return the log factors on each component's life and hazard, aligned with (m, ...)."""
        if self.x is None or not self.system.covariates:
            return 0.0, 0.0
        betas = self.table[-len(self.system.covariates) :]
        terms = [
            leading(beta, like) * leading(x[None], like)
            for beta, x in zip(betas, self.x, strict=True)
        ]
        total = sum(terms[1:], terms[0])
        return (total, 0.0) if self.system.effect == "aft" else (0.0, total)

    def law(self, y: Array) -> Law:
        """Return each component's `Law`. The slope may be left to broadcast to (m, *y.shape)."""
        life, hazard = self.effects(y[None])
        own = y[None] - life
        parts = []
        for family, members in self.system.groups.items():
            times = pick(own, members) if len(own) > 1 else own
            parts.append(family.law(times, *(leading(p, own) for p in self.params(family))))
        log_cum, log_slope = (self.system.ungroup(list(part)) for part in zip(*parts, strict=True))
        return log_cum + hazard, log_slope

    def inverse(self, log_cum: Array) -> Array:
        """Return the log time at which each component's log H reaches ``log_cum``, (m, ...)."""
        life, hazard = self.effects(log_cum)
        parts = []
        for family, members in self.system.groups.items():
            level = pick(log_cum - hazard, members)
            params = [leading(p, level) for p in self.params(family)]
            if family.inverse is not None:
                parts.append(family.inverse(level, *params))
            else:
                parts.append(invert(lambda y, f=family, p=params: f.law(y, *p), level))  # type: ignore[misc]
        return self.system.ungroup(parts) + life

    def origins(self) -> Array:
        """Return the times at which components start to age, for those with a location."""
        life = jnp.exp(self.effects(self.table[0])[0] + jnp.zeros_like(self.table[0]))
        located = [
            self.params(family)[family.origin] * pick(life, members)
            for family, members in self.system.groups.items()
            if family.origin is not None
        ]
        return jnp.concatenate([life[:0], *located])

    def causes(self, y: Array) -> tuple[Array, Array]:
        """Return log S of the system, and log(t w_j(t)) for each cause j."""
        log_cum, log_slope = self.law(y)
        tails = self.system.structure.tails(log_cum, self.log_weights)
        return tails.survival, _log_causes(log_cum, log_slope, tails.critical)

    def cause_hazards(self, y: Array) -> tuple[Array, Array]:
        """Return log H of the system, and log(t w_j(t) / S(t)) for each cause j."""
        log_cum, log_slope = self.law(y)
        if self.system.is_series:
            return log_sum(log_cum), log_cum + log_slope
        tails = self.system.structure.tails(log_cum, self.log_weights)
        hazards = _log_causes(log_cum, log_slope, tails.critical - tails.survival[None])
        return log_cumulative(tails.survival, tails.failure), hazards

    def system_law(self, y: Array) -> Law:
        """Return the `Law` of the system's life."""
        log_cum, hazards = self.cause_hazards(y)
        return log_cum, log_sum(hazards) - log_cum


def _log_causes(log_cum: Array, log_slope: Array, log_critical: Array) -> Array:
    cum = capped_exp(log_cum)
    # Where H is capped, log H must be too, or it would outgrow the -H that it is set against.
    return jnp.where(log_cum > cum, cum / 2, log_cum) + log_slope + (log_critical - cum)
