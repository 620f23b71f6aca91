"""The record that names one number of a model, such as the B10 life of one component."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.models.binding import component_index, covariate_values
from masked_reliability.models.model import Model, system_of
from masked_reliability.models.system.components import Components
from masked_reliability.quantities.kinds import KINDS, Point
from masked_reliability.quantities.links import Link


@dataclass(frozen=True, repr=False)
class Quantity:
    """One number that a model and its parameters determine. ``mr.quantity`` builds these.

    Attributes
    ----------
    name
        The method of `Fit` that gives the same number.
    at
        The time or the fraction failed, if that method takes one.
    components
        Whose quantity it is, by name or position. It is empty for the system.
    given
        The age that the unit has reached, if any.
    covariates
        The name and the value of each covariate.
    """

    name: str
    at: float | None = None
    components: tuple[int | str, ...] = ()
    given: float | None = None
    covariates: tuple[tuple[str, float | str], ...] = ()

    def __repr__(self) -> str:
        keyword = {"mean": "until", "cause_probability": "t"}.get(self.name)
        words = [f"{self.at:.12g}"] if self.at is not None and not keyword else []
        words += map(repr, self.components)
        if self.at is not None and keyword:
            words.append(f"{keyword}={self.at:.12g}")
        if self.given is not None:
            words.append(f"given={self.given:.12g}")
        if self.covariates:
            words.append(f"covariates={dict(self.covariates)}")
        return f"{self.name}({', '.join(words)})"

    @property
    def link(self) -> Link:
        """The link function, which maps this quantity's range onto the real line."""
        return KINDS[self.name].link_given(self.given)

    def output(self, names: tuple[str, ...]) -> int | None:
        """Return the position of this quantity's component, or flattened pair, among ``names``.

        It is None for a quantity of the system.
        """
        places = [component_index(component, names) or 0 for component in self.components]
        if len(set(places)) < len(places):
            raise ValueError(f"{self!r} names one component twice. Name two different ones.")
        if not places or len(names) == 1:
            return None
        return int(np.ravel_multi_index(places, (len(names),) * len(places)))

    def terms(self, model: Model) -> np.ndarray:
        """Return the values of the model's covariate terms, (q,)."""
        return np.array(covariate_values(system_of(model), dict(self.covariates) or None), float)

    def linked_function(self, model: Model, names: tuple[str, ...]) -> Callable[[Array], Array]:
        """Return the quantity on its link scale, such as the log, as a pure JAX function of theta.

        ``names`` are those of the components.
        """
        x, output = self.terms(model), self.output(names)

        def linked(theta: Array) -> Array:
            given = None if self.given is None else jnp.asarray(self.given, theta.dtype)
            at = jnp.asarray(self.at or 0, theta.dtype)
            point = Point(at, given, each=output is not None, whole_life=self.at is None)
            components = Components.at(system_of(model), theta, jnp.asarray(x, theta.dtype))
            return KINDS[self.name].formula(components, point).ravel()[output or 0]

        return linked

    def as_plain_data(self) -> dict[str, Any]:
        """Return the fields, for a saved file."""
        return asdict(self)

    @classmethod
    def from_plain_data(cls, saved: Mapping[str, Any]) -> "Quantity":
        """Rebuild a quantity from the result of `as_plain_data`, after a trip through JSON."""
        at, given = (None if saved[key] is None else float(saved[key]) for key in ("at", "given"))
        covariates = tuple((name, value) for name, value in saved["covariates"])
        return cls(saved["name"], at, tuple(saved["components"]), given, covariates)
