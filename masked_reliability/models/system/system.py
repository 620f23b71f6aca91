"""The mathematical definition of a model: families, a structure, a masking law and a copula."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jax import Array

from masked_reliability.arrays import AnyArray
from masked_reliability.families.family import Family, Parameter, transform_for
from masked_reliability.models.system.copulas import Copula
from masked_reliability.models.system.dependence import frailty_nodes, has_closed_form
from masked_reliability.models.system.masking import BySet, MaskingLaw
from masked_reliability.models.system.parameters import (
    CopulaBlock,
    FamilyBlock,
    MaskingBlock,
    ParameterBlock,
    WeightBlock,
)
from masked_reliability.models.system.structures import Mixture, Series, Structure
from masked_reliability.numerics.lanes import namespace
from masked_reliability.numerics.transforms import Transform


class Layout(NamedTuple):
    """The name, range and component of each entry of theta."""

    parameters: tuple[Parameter, ...]
    # (depth + q, m) where in theta component j's i-th parameter, then its coefficients, lie
    index: np.ndarray  # type: ignore[assignment]
    owner: np.ndarray  # (p,) the component to which each belongs, or -1


@dataclass(frozen=True)
class System:
    """A model without its components' names: all that its compiled code depends on.

    Attributes
    ----------
    families
        The family of each component.
    structure
        Which failures end the system.
    shared
        The names of the parameters that the components have in common.
    covariates
        The covariate terms, such as ``log(volts)`` and ``maker[B]``.
    effect
        Whether exp(x·β) multiplies a life, ``"aft"``, or a hazard, ``"ph"``.
    masking
        The law of the candidate sets, or None to leave them out of the likelihood.
    levels
        The name of each categorical column with its levels, the baseline first.
    copula
        What joins the components' lives, or None if they are independent.
    """

    families: tuple[Family, ...]
    structure: Structure
    shared: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    effect: str = "aft"
    masking: MaskingLaw | None = None
    levels: tuple[tuple[str, tuple[str, ...]], ...] = ()
    copula: Copula | None = None

    def __reduce__(self) -> tuple[type[System], tuple[object, ...]]:
        return System, tuple(getattr(self, field.name) for field in fields(self))

    @property
    def m(self) -> int:
        """The number of components."""
        return len(self.families)

    @property
    def is_series(self) -> bool:
        """Whether the first failure ends the system."""
        return isinstance(self.structure, Series)

    @property
    def is_mixture(self) -> bool:
        """Whether the model is a mixture, whose components are subpopulations and not parts."""
        return isinstance(self.structure, Mixture)

    @property
    def estimated_masking(self) -> MaskingLaw | None:
        """The masking law, if it has parameters."""
        return self.masking if self.masking and self.masking.parameters else None

    @cached_property
    def family_block(self) -> FamilyBlock:
        """The first part of theta: the families' parameters and the covariates' coefficients."""
        return FamilyBlock(self.families, self.shared, self.covariates, self.effect)

    @cached_property
    def blocks(self) -> list[ParameterBlock]:
        """The parts of theta, in order: the families', then any weights, masking and copula."""
        blocks: list[ParameterBlock] = [self.family_block]
        if self.is_mixture:
            blocks.append(WeightBlock(blocks[-1].place.stop, self.m))
        if law := self.estimated_masking:
            blocks.append(MaskingBlock(blocks[-1].place.stop, law))
        if self.copula:
            blocks.append(CopulaBlock(blocks[-1].place.stop, self.m))
        return blocks

    def place(self, kind: type[ParameterBlock]) -> slice:
        """Return the slice of theta that a kind of block fills, which is empty if it is absent."""
        places = (block.place for block in self.blocks if isinstance(block, kind))
        return next(places, slice(self.size, self.size))

    @property
    def chances(self) -> slice:
        """Where the masking law's parameters lie in theta."""
        return self.place(MaskingBlock)

    @property
    def weights(self) -> slice:
        """Where a mixture's weights lie in theta."""
        return self.place(WeightBlock)

    @property
    def kendall(self) -> slice:
        """Where a copula's parameter lies in theta."""
        return self.place(CopulaBlock)

    def marks(self, kind: type[ParameterBlock]) -> np.ndarray:
        """Return a boolean mask, (p,), of the entries of theta that lie in a kind of block."""
        return np.array([isinstance(b, kind) for b in self.blocks for _ in b.parameters])

    @cached_property
    def layout(self) -> Layout:
        """The name, range and component of each entry of theta."""
        parameters = tuple(p for block in self.blocks for p in block.parameters)
        owner = np.array([j for block in self.blocks for j in block.owner], np.int32)
        return Layout(parameters, self.family_block.index, owner)

    @property
    def size(self) -> int:
        """The length of theta."""
        return self.blocks[-1].place.stop

    @property
    def groups(self) -> dict[Family, np.ndarray]:
        """The indices of the components of each family, which are evaluated in one call."""
        return self.family_block.groups

    @property
    def depth(self) -> int:
        """The greatest number of parameters that any one family has."""
        return self.family_block.depth

    @property
    def cuts(self) -> int:
        """The number of known times at which some component's hazard is not smooth."""
        return sum((f.origin is not None) + len(f.breaks) for f in self.families)

    @property
    def cost(self) -> int:
        """The work of evaluating the system at one time, relative to one Weibull component."""
        combining = self.structure.cost * self.frailties(states=False)
        joining = 3 * self.m if self.copula else 0
        return sum(family.cost - 1 for family in self.families) + combining + joining

    def frailties(self, states: bool) -> int:
        """Return how many quadrature nodes the likelihood needs over a copula's shared frailty.

        It is 1 if there is no integral. ``states`` says whether the data record components' states.
        """
        if self.copula is None or (not states and has_closed_form(self.structure, self.copula)):
            return 1
        return frailty_nodes(self.m, 3 if states else 1)

    def by_block(
        self, function: Callable[[ParameterBlock, AnyArray], AnyArray], values: AnyArray
    ) -> AnyArray:
        """Apply a function to each block and its own entries of (..., p), and join the results."""
        parts = [function(block, values[..., block.place]) for block in self.blocks]
        return namespace(parts[0]).concatenate(parts, -1) if len(parts) > 1 else parts[0]

    def constrain(
        self, z: AnyArray, closed: bool = False, ends: AnyArray | None = None
    ) -> AnyArray:
        """Map unconstrained numbers z, (..., p), to parameters.

        By default this maps all real vectors one to one onto the interior of the parameter space.
        The ``closed`` form, which a search uses, also reaches the boundary values that a parameter
        may take, and relies on the search's bounds on z to stay in range. ``ends``, (..., 2, k),
        holds lower and upper bounds on the k masking probabilities.
        """
        return self.by_block(lambda block, own: block.constrain(own, closed, ends), z)

    def unconstrain(
        self, theta: AnyArray, closed: bool = False, ends: AnyArray | None = None
    ) -> AnyArray:
        """Invert `constrain`."""
        return self.by_block(lambda block, own: block.unconstrain(own, closed, ends), theta)

    def log_jacobian(self, z: Array) -> Array:
        """Return log |det ∂theta / ∂z|, (...), for the one-to-one map from real z to theta."""
        first, *rest = (block.log_jacobian(z[..., block.place]) for block in self.blocks)
        return sum(rest, first)

    @cached_property
    def transform(self) -> Transform:
        """Each parameter's link function: a log or logit, relaxed so as to reach a closed bound."""
        return transform_for(self.layout.parameters, reach_closed=True)

    def table(self, theta: AnyArray) -> list[AnyArray]:
        """Rearrange theta, (p,), as the *table*: a list of rows with an entry for each component.

        Row i holds every component's i-th parameter, so that all are evaluated together. Rows for
        the covariates' coefficients, mixture weights, masking probabilities and Kendall's tau
        follow.
        """
        return [row for block in self.blocks for row in block.rows(theta[block.place])]

    @cached_property
    def to_table(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrix A and offset b for which A theta + b lists every component's parameters."""
        offset = np.concatenate(self.table(np.zeros(self.size)))
        columns = [np.concatenate(self.table(unit)) - offset for unit in np.eye(self.size)]
        return np.stack(columns, 1), offset

    @cached_property
    def unshared(self) -> System:
        """A copy of the system with no shared parameters, and with anonymous covariates.

        Code that takes per-component parameters is the same for both, so models that differ only in
        those respects can use one compiled program.
        """
        covariates = tuple(f"x{i}" for i in range(len(self.covariates)))
        law = self.estimated_masking
        law = replace(law, symmetric=False) if isinstance(law, BySet) else law
        return replace(self, shared=(), covariates=covariates, masking=law, levels=())
