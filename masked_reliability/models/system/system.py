"""Families × a structure × a masking law: where each parameter sits in theta."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from masked_reliability.families.family import Family, Parameter, transform_for
from masked_reliability.models.system.masking import MaskingLaw
from masked_reliability.models.system.structures import Mixture, Series, Structure
from masked_reliability.numerics.transforms import Transform


@dataclass(frozen=True, eq=False)
class Layout:
    """The parameters of theta, and ``index[i, j]``: where component j's i-th one sits.

    The rows of ``index`` hold the family's parameters, padded with -1, then the coefficients.
    ``owner`` is the component of each parameter, or -1 for a shared one.
    Both are 32-bit, for the reason that `lanes.constant` gives.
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
    masking: MaskingLaw | None = None
    levels: tuple[tuple[str, tuple[str, ...]], ...] = ()  # of categorical columns, baseline first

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
        for name, cells in self.masking.parameters.items() if self.masking else ():
            parameters.append(Parameter(name, upper=1.0, closed=True, closed_above=True))
            owner.append(cells[0][1] if len(cells) == 1 else -1)
        return Layout(tuple(parameters), index, np.array(owner, np.int32))

    @property
    def size(self) -> int:
        """The length of theta."""
        return len(self.layout.parameters)

    @property
    def estimated_masking(self) -> MaskingLaw | None:
        """The masking law, if it has parameters."""
        return self.masking if self.masking and self.masking.parameters else None

    @cached_property
    def chances(self) -> slice:
        """Where the masking parameters are in theta: last."""
        return slice(self.size - len(self.masking.parameters if self.masking else ()), self.size)

    @cached_property
    def weights(self) -> slice:
        """Where the mixture weights are in theta: after the families' parameters."""
        return slice(self.chances.start - (self.m - 1) * self.is_mixture, self.chances.start)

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

    @cached_property
    def to_table(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrix and offset that turn theta into the flattened table of `Components`."""
        index, m = self.layout.index, self.m
        matrix = (index.reshape(-1, 1) == np.arange(self.size)).astype(float)
        matrices, offsets = [matrix], [np.zeros(len(matrix))]
        if self.is_mixture:
            matrices.append(np.zeros((m, self.size)))
            matrices[-1][:, self.weights] = np.vstack([np.eye(m - 1), -np.ones(m - 1)])
            offsets.append(np.eye(m)[-1])
        if law := self.estimated_masking:
            matrices.append(np.zeros((law.constants.size, self.size)))
            matrices[-1][:, self.chances] = law.to_table.reshape(law.constants.size, -1)
            offsets.append(law.constants.ravel())
        return np.vstack(matrices), np.concatenate(offsets)

    @cached_property
    def unshared(self) -> System:
        """The system without what its table does not depend on, so that more models share code."""
        covariates = tuple(f"x{i}" for i in range(len(self.covariates)))
        law: Any = self.estimated_masking
        law = replace(law, symmetric=False) if hasattr(law, "symmetric") else law
        return replace(self, shared=(), covariates=covariates, masking=law, levels=())

    @cached_property
    def transform(self) -> Transform:
        """The map of theta to the real line, but for a family's that may sit on their bounds."""
        parameters = list(self.layout.parameters)
        parameters[self.chances] = [Parameter("", upper=1.0) for _ in parameters[self.chances]]
        return transform_for(parameters, reach_closed=True)

    @property
    def depth(self) -> int:
        """The most parameters of any one family."""
        return len(self.layout.index) - len(self.covariates)

    @property
    def cuts(self) -> int:
        """The number of known times at which some component's law is not smooth."""
        return sum((f.origin is not None) + len(f.breaks) for f in self.families)
