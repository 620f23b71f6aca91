"""Parameter blocks: consecutive parts of theta, each with its ranges, transform and start.

Theta holds the families' parameters with their covariate coefficients, then a mixture's weights,
then the chances of a masking law, then a copula's Kendall's tau. `System` loops over the blocks
that a model has. A block's methods take its own k entries on the last axis, (..., k), as NumPy or
JAX arrays.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.arrays import AnyArray
from masked_reliability.families.family import Family, Parameter, transform_for
from masked_reliability.families.limited import mortal_part
from masked_reliability.models.system.masking import MaskingLaw
from masked_reliability.models.system.structures import pick
from masked_reliability.numerics.lanes import constant, namespace, take_along, with_jacobian
from masked_reliability.runtime.sums import matmul

_INSIDE = 1e-3  # How far a starting masking share sin² z keeps from 1, where its slope is 0.


class Mapped(NamedTuple):
    """Parameters g(u(z)) at the optimiser's coordinates z, (..., k), with their derivatives.

    u transforms each entry alone, as exp does, and g may then combine entries, as a softmax does.
    """

    value: AnyArray
    slope: AnyArray  # du/dz
    bend: AnyArray  # d²u/dz²
    mixing: AnyArray | None = None  # the Jacobian of g, or None for the identity
    # From a gradient in the values to Σ gradient · d²g, in z; None if that is left out.
    curvature: Callable[[AnyArray], AnyArray] | None = None


class Guess(NamedTuple):
    """Crude estimates from which starting values are made. Times are divided by a typical life."""

    shape: AnyArray  # (..., m) a rough Weibull law for each component
    scale: AnyArray
    origin: AnyArray  # (..., 1) a time before the first failure
    typical: AnyArray  # (..., 1) a typical age at failure
    chances: AnyArray  # (..., chances) rough values of the masking parameters
    fixed: AnyArray  # (p,) the value of each fixed parameter, and 0 for the others
    offsets: Callable[[int], AnyArray]  # from k to (..., 3, k) numbers in (-1, 1) that vary starts


class ParameterBlock(ABC):
    """Consecutive entries of theta that are of one kind, such as a mixture's weights.

    By default they change neither with the unit of time nor with the order of the components.

    Attributes
    ----------
    parameters
        The name and range of each entry.
    owner
        The component to which each entry belongs, or -1.
    place
        Where the block lies in theta.
    """

    name: ClassVar[str]

    def __init__(self, first: int, parameters: Sequence[Parameter], owner: Sequence[int]) -> None:
        self.parameters, self.owner = tuple(parameters), tuple(owner)
        self.place = slice(first, first + len(parameters))
        self._transforms = {c: transform_for(parameters, reach_closed=c) for c in (False, True)}

    @abstractmethod
    def rows(self, values: AnyArray) -> list[AnyArray]:
        """Return these parameters as vectors with an entry for each component, by an affine map."""

    @abstractmethod
    def start(self, guess: Guess) -> AnyArray:
        """Return starting values for a search."""

    def constrain(self, z: AnyArray, closed: bool, ends: AnyArray | None) -> AnyArray:
        """Map unconstrained numbers z to the block's parameters: see `System.constrain`."""
        return self._transforms[closed].constrain(z)

    def unconstrain(self, values: AnyArray, closed: bool, ends: AnyArray | None) -> AnyArray:
        """Invert `constrain`."""
        return self._transforms[closed].unconstrain(values)

    def log_jacobian(self, z: Array) -> Array:
        """Return the log Jacobian, (...), of the map from real z to the parameters' open ranges."""
        return self._transforms[False].log_slopes(z).sum(-1)

    def expand(self, z: AnyArray, ends: AnyArray | None) -> Mapped:
        """Return these parameters at the optimiser's coordinates z, with their derivatives in z."""
        return Mapped(*self._transforms[True].expand(z))

    def rescaled(self, values: AnyArray, log_unit: AnyArray, centre: AnyArray) -> AnyArray:
        """Return the parameters of the same model after a change in the units of the data.

        Times are multiplied by exp(``log_unit``), and ``centre`` is added to the covariates.
        """
        return values

    def relabelled(self, values: AnyArray, order: AnyArray) -> AnyArray:
        """Return the values once component ``order[j]`` has moved to place j."""
        return values

    def check_sums(self, values: np.ndarray, what: str) -> None:  # noqa: B027
        """Raise ValueError if the probabilities in a row of ``values``, (n, k), sum too high."""


class FamilyBlock(ParameterBlock):
    """The part of theta with the families' parameters and the covariates' coefficients.

    Shared ones come first. ``index[i, j]`` is the position of component j's i-th parameter:
    ``depth`` rows for its family, padded with -1, and then the coefficients. ``groups`` maps each
    family to its components. Both are 32-bit, so that JAX can reuse them in either precision.
    ``can_rescale`` and ``can_centre`` say whether the parameters can absorb a change in the unit of
    time, and one in the covariates' origin.
    """

    name = "families"

    def __init__(
        self,
        families: Sequence[Family],
        shared: Sequence[str],
        covariates: Sequence[str],
        effect: str,
    ) -> None:
        self.depth, self.effect = max(len(family.parameters) for family in families), effect
        self.groups = {
            family: np.flatnonzero([other == family for other in families]).astype(np.int32)
            for family in dict.fromkeys(families)
        }
        coefficients = [Parameter(f"beta_{name}", lower=-math.inf) for name in covariates]
        columns = [
            [*enumerate(family.parameters), *enumerate(coefficients, self.depth)]
            for family in families
        ]
        parameters = []
        for name in shared:  # It takes the narrowest of its sharers' ranges.
            sharers = [p for column in columns for _, p in column if p.name == name]
            parameters.append(max(sharers, key=lambda p: (p.lower, p.least, not p.closed)))
        apart = not any(p.timed for p in parameters)
        self.can_rescale = apart and all(family.stretch for family in families)
        can_amplify = apart and all(family.amplify for family in families)
        self.can_centre = self.can_rescale if effect == "aft" else can_amplify
        owner = [-1] * len(parameters)
        self.index = np.full((self.depth + len(covariates), len(families)), -1, np.int32)
        for j, column in enumerate(columns):
            for i, p in column:
                self.index[i, j] = shared.index(p.name) if p.name in shared else len(parameters)
                if p.name not in shared:
                    parameters.append(replace(p, name=p.name + f"_{j + 1}" * (len(families) > 1)))
                    owner.append(j)
        places = (self.index[: len(f.parameters), members] for f, members in self.groups.items())
        self._by_group = np.concatenate([own.ravel() for own in places])  # Each family's, in turn.
        super().__init__(0, parameters, owner)

    def rows(self, values: AnyArray) -> list[AnyArray]:
        return [pick(values, row) for row in self.index]

    def start(self, guess: Guess) -> AnyArray:
        """Return starting values near each guessed Weibull law, averaged for a shared parameter."""
        xp, offsets = namespace(guess.shape), guess.offsets(self.index.shape[1])
        parts = []
        for family, members in self.groups.items():
            base, fraction = family.base or family, []
            shape, scale, own = (a[..., members] for a in (guess.shape, guess.scale, offsets))
            if family.base:
                shape, scale, *fraction = mortal_part(shape, scale, guess.typical, own[..., 2, :])
            if base.init:  # It ignores the data, so the offsets vary it.
                transform = transform_for(base.parameters)
                given = xp.stack([xp.full_like(scale, value) for value in base.init], -1)
                z = transform.unconstrain(given) + own[..., 0, :, None]
                params = tuple(xp.moveaxis(transform.constrain(z), -1, 0))
            else:
                params = base.start(shape, scale, guess.origin)  # type: ignore[misc]
            parts += [*params, *fraction]
        sources = self._by_group[:, None] == np.arange(len(self.parameters))
        mean = constant(sources / sources.sum(0).clip(1), guess.shape)
        return matmul(xp.nan_to_num(xp.concatenate(parts, -1)), mean)

    def rescaled(self, values: AnyArray, log_unit: AnyArray, centre: AnyArray) -> AnyArray:
        if not (self.can_rescale or self.can_centre):
            return values
        parts, coefficients = [values], self.index[self.depth :]
        for family, members in self.groups.items():
            params = [values[..., row] for row in self.index[: len(family.parameters), members]]
            stretch = log_unit[..., None]
            if len(coefficients):
                effect = (values[..., coefficients[:, members]] * centre[..., None]).sum(-2)
                if self.effect == "aft":
                    stretch = stretch - effect
                elif family.amplify is not None:
                    params = list(family.amplify(-effect, *params))
            parts += family.stretch(stretch, *params) if self.can_rescale else params  # type: ignore[misc]
        sources = np.arange(len(self.parameters), dtype=np.int32)
        sources[self._by_group] = len(sources) + np.arange(len(self._by_group))
        return namespace(values).concatenate(parts, -1)[..., sources]

    def relabelled(self, values: AnyArray, order: AnyArray) -> AnyArray:
        # Each entry comes from the same row of the index, in its owner's new column.
        places = [np.argwhere(self.index == i)[0] for i in range(self.place.stop)]
        rows, columns = np.transpose(places)
        return take_along(values, namespace(values).asarray(self.index)[rows, order[..., columns]])


class WeightBlock(ParameterBlock):
    """The weights of a mixture's first m - 1 components. The last has the rest."""

    name = "weights"

    def __init__(self, first: int, m: int) -> None:
        weights = [Parameter(f"weight_{j + 1}", upper=1.0) for j in range(m - 1)]
        super().__init__(first, weights, range(m - 1))

    def rows(self, values: AnyArray) -> list[AnyArray]:
        return [namespace(values).concatenate([values, 1 - values.sum(-1, keepdims=True)], -1)]

    def start(self, guess: Guess) -> AnyArray:
        odds = namespace(guess.shape).exp(guess.offsets(len(self.parameters) + 1)[..., 2, :])
        return (1 - guess.fixed[self.place].sum()) * odds[..., :-1] / odds.sum(-1, keepdims=True)

    def constrain(self, z: AnyArray, closed: bool, ends: AnyArray | None) -> AnyArray:
        if closed:  # A search gives each weight its own logit, so that each can have bounds.
            return super().constrain(z, closed, ends)
        return jax.nn.softmax(jnp.concatenate([z, jnp.zeros_like(z[..., :1])], -1))[..., :-1]

    def unconstrain(self, values: AnyArray, closed: bool, ends: AnyArray | None) -> AnyArray:
        if closed:
            return super().unconstrain(values, closed, ends)
        return jnp.log(values) - jnp.log1p(-values.sum(-1, keepdims=True))

    def log_jacobian(self, z: Array) -> Array:
        """Return the log-Jacobian of the softmax, which is the sum of all m log weights."""
        return jax.nn.log_softmax(jnp.concatenate([z, jnp.zeros_like(z[..., :1])], -1)).sum(-1)

    def relabelled(self, values: AnyArray, order: AnyArray) -> AnyArray:
        return take_along(self.rows(values)[0], order[..., :-1])

    def check_sums(self, values: np.ndarray, what: str) -> None:
        if (np.nansum(values, -1) >= 1).any():
            raise ValueError(
                f"The weights in {what} must sum to less than 1; the last is the rest."
            )


class MaskingBlock(ParameterBlock):
    """The part of theta that holds the masking probabilities.

    Each is a fraction, its *share*, of the range left to it by its bounds and by earlier ones of
    the same cause. The optimiser writes the share as sin² z. So every z is valid, and an optimum at
    either end is a smooth minimum in z, which Newton's method reaches as quickly as any other.
    """

    name = "masking"

    def __init__(self, first: int, law: MaskingLaw) -> None:
        self.law = law
        chances = [Parameter(n, upper=1.0, closed=True, closed_above=True) for n in law.parameters]
        causes = [cells[0][1] if len(cells) == 1 else -1 for cells in law.parameters.values()]
        super().__init__(first, chances, causes)

    def rows(self, values: AnyArray) -> list[AnyArray]:
        return list(self.law.table(values))

    def start(self, guess: Guess) -> AnyArray:
        offsets = guess.offsets(len(self.parameters))[..., 2, :]
        return guess.chances * (1 + 0.6 * offsets * (1 - guess.chances))

    def constrain(self, z: AnyArray, closed: bool, ends: AnyArray | None) -> AnyArray:
        shares = namespace(z).sin(z) ** 2 if closed else jax.nn.sigmoid(z)
        return self.law.from_shares(shares, ends)

    def unconstrain(self, values: AnyArray, closed: bool, ends: AnyArray | None) -> AnyArray:
        """Map masking probabilities to real z. If ``closed``, one on a bound moves just inside."""
        xp, shares = namespace(values), self.law.to_shares(values, ends)
        if closed:
            return xp.arcsin(xp.sqrt(xp.clip(shares, _INSIDE**2, 1 - _INSIDE)))
        return xp.log(shares) - xp.log1p(-shares)

    def log_jacobian(self, z: Array) -> Array:
        """Return log |det ∂probabilities / ∂z| for logistic stick-breaking, which is triangular."""
        rooms = self.law.rooms(jax.nn.sigmoid(z), None, are_shares=True)
        return (jnp.log(rooms) + jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)).sum(-1)

    def expand(self, z: AnyArray, ends: AnyArray | None) -> Mapped:
        """Return the masking probabilities at stick-breaking fractions sin² z, with derivatives.

        They are linear in each fraction. Mixed second derivatives are left out, since their part in
        the Hessian vanishes at an optimum.
        """
        xp = namespace(z)
        chances, mixing = with_jacobian(lambda s: self.law.from_shares(s, ends), xp.sin(z) ** 2)
        return Mapped(chances, xp.sin(2 * z), 2 * xp.cos(2 * z), mixing)

    def check_sums(self, values: np.ndarray, what: str) -> None:
        for group in self.law.exclusive:
            if (np.nansum(values[:, group], -1) > 1 + 1e-12).any():
                names = " + ".join(self.parameters[i].name for i in group)
                raise ValueError(
                    f"In {what}, {names} exceeds 1, but they are chances of one cause."
                )


class CopulaBlock(ParameterBlock):
    """Kendall's tau of a copula. A search moves in log(1 - tau), and can rest on tau = 0."""

    name = "copula"

    def __init__(self, first: int, m: int) -> None:
        self.m = m
        super().__init__(first, [Parameter("kendall", upper=1.0, closed=True)], [-1])

    def rows(self, values: AnyArray) -> list[AnyArray]:
        return [namespace(values).broadcast_to(values, (self.m,))]

    def start(self, guess: Guess) -> AnyArray:
        offset = guess.offsets(1)[..., 2, :]
        return 0.25 + offset * namespace(offset).where(offset > 0, 0.6, 0.25)
