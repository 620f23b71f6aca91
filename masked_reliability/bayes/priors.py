"""A prior on theta, as a log density on the parameters' flat scales.

A parameter's *flat scale* is its logarithm if it may be any positive number, and otherwise the
parameter itself, within its range. A parameter of which the prior says nothing is uniform there.
"""

import math
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.data.validation import refuse_durations
from masked_reliability.models.model import Model, system_of
from masked_reliability.models.system.system import System
from masked_reliability.quantities.records import Quantity

_HALF_WIDTH = NormalDist().inv_cdf(0.995)  # of a normal law's central 99%, in standard deviations


@dataclass(frozen=True, repr=False)
class Between:
    """A normal prior on a value or its log, whose central 99% runs from ``low`` to ``high``."""

    low: float
    high: float

    def __repr__(self) -> str:
        return f"between({self.low:.12g}, {self.high:.12g})"

    def log_density(self, flat: Array, logged: bool) -> Array:
        """Return the unnormalised log density at ``flat``: a value, or its log if ``logged``."""
        low, high = (math.log(end) if logged else end for end in (self.low, self.high))
        return -((_HALF_WIDTH * (2 * flat - low - high) / (high - low)) ** 2) / 2


def between(low: float, high: float) -> Between:
    """State that a parameter or a B-life lies between two values with probability 0.99.

    The prior is lognormal for a quantity that may be any positive number, such as a shape or a
    life. For any other it is normal, cut off at the ends of the parameter's range. It is not a
    bound, so data that disagree can still pull the posterior outside it.

    Parameters
    ----------
    low, high : float
        The 0.5% and 99.5% points of the prior, in the unit of the data.

    Examples
    --------
    >>> import masked_reliability as mr
    >>> prior = {"shape": mr.between(1.5, 3), mr.quantity.quantile(0.1): mr.between(1000, 5000)}
    """
    for end in (low, high):
        refuse_durations(end)
    ends = [np.asarray(end).tolist() for end in (low, high)]
    if not all(isinstance(end, Real) and math.isfinite(end) for end in ends) or not low < high:
        raise ValueError(
            f"between takes two finite numbers, the lower one first, not {low!r} and {high!r}. "
            "For one known value use fixed=, and for a hard limit on one side bounds=."
        )
    return Between(float(low), float(high))


@dataclass(frozen=True, repr=False)
class Density:
    """A user's log prior density of untransformed values. The density is 0 outside ``support``.

    ``text`` names it in reports. Two with the same ``digest``, a hash of what they compute, share
    compiled code. ``function`` is None in a fit that was read from a file.
    """

    text: str
    digest: str
    function: Callable[[Array], Array] | None = field(default=None, compare=False)
    support: tuple[float, float] = (-math.inf, math.inf)

    def __repr__(self) -> str:
        return self.text

    def __getstate__(self) -> bytes:
        import cloudpickle

        # Plain pickle refuses the lambdas and closures in which densities are usually written.
        return bytes(cloudpickle.dumps(vars(self)))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))

    def __call__(self, value: Array) -> Array:
        if self.function is None:
            raise ValueError(
                f"This fit's prior holds {self.text}, which is code that a file cannot hold. To "
                "refit or bootstrap, first call mr.fit(fit.model, fit.data, prior=...) again."
            )
        return jnp.asarray(self.function(value), value.dtype)

    def log_density(self, flat: Array, logged: bool) -> Array:
        """Return the log density of a value or, if ``logged``, of its logarithm, at ``flat``."""
        value, (low, high) = jnp.exp(flat) if logged else flat, self.support
        # A search may end on the edge of the support, and rounding must not take it outside.
        inner = jnp.clip(value, np.nextafter(low, high), np.nextafter(high, low)).astype(flat.dtype)
        inside = jnp.abs(inner - value) <= 1e3 * jnp.finfo(flat.dtype).eps * jnp.abs(value) + 1e-300
        density = self(value + jax.lax.stop_gradient(inner - value)) + (flat if logged else 0)
        return jnp.where(inside, density, -jnp.inf)


def is_logged(system: System) -> np.ndarray:
    """Say which parameters, (p,), may be any positive number, and so have priors on their logs."""
    parameters = system.layout.parameters
    return np.array([p.lower == 0 and p.upper == math.inf and not p.closed for p in parameters])


@dataclass(frozen=True)
class Prior:
    """A prior on a model's parameters: the product of ``entries``, or one ``joint`` density.

    An entry pairs a parameter's name, or a B-life, with its law. ``components`` are the names by
    which the B-lives may refer to the components.
    """

    model: Model
    components: tuple[str, ...]
    entries: tuple[tuple[str | Quantity, Between | Density], ...] = ()
    joint: Density | None = None

    @property
    def system(self) -> System:
        """The model, as the likelihood takes it."""
        return system_of(self.model)

    def on_flat_scales(self, theta: Array) -> Array:
        """Return the parameters, (p,), with each positive one replaced by its logarithm."""
        logged = is_logged(self.system)
        return jnp.where(logged, jnp.log(jnp.where(logged, theta, 1)), theta)

    def __call__(self, theta: Array) -> Array:
        """Return minus the log prior density, with positive parameters measured by their logs."""
        return -(self.of_parameters(theta) + self.of_lives(theta))

    def of_parameters(self, theta: Array) -> Array:
        """Return the log prior density of theta, without the terms of any priors on B-lives."""
        flat, logged = self.on_flat_scales(theta), is_logged(self.system)
        if self.joint is not None:
            return self.joint(theta) + jnp.where(logged, flat, 0).sum()
        names = self.model.param_names
        places = [(names.index(key), law) for key, law in self.entries if isinstance(key, str)]
        terms = (law.log_density(flat[i], bool(logged[i])) for i, law in places)
        return sum(terms, jnp.zeros((), theta.dtype))

    def of_lives(self, theta: Array) -> Array:
        """Return Σ log p(log B), over the B-lives B (quantiles of life) that have a prior p."""
        total = jnp.zeros((), theta.dtype)
        for key, law in self.entries:
            if isinstance(key, Quantity):
                log_life = key.linked_function(self.model, self.components)(theta)
                # Where too few units can fail, the life is infinite and has no density.
                finite = jnp.isfinite(log_life)
                density = law.log_density(jnp.where(finite, log_life, 0), True)
                total += jnp.where(finite, density, -jnp.inf)
        return total

    def __str__(self) -> str:
        words = [f"{key} ~ {law!r}" for key, law in self.entries]
        return repr(self.joint) if self.joint else ", ".join(words) or "flat"

    def as_plain_data(self) -> dict[str, object]:
        """Return the prior for a saved file. Of a user's own density only the name is kept."""
        entries = [
            {
                "of": key if isinstance(key, str) else key.as_plain_data(),
                "law": [law.low, law.high] if isinstance(law, Between) else law.text,
            }
            for key, law in self.entries
        ]
        joint = self.joint and self.joint.text
        return {"components": self.components, "entries": entries, "joint": joint}

    @classmethod
    def from_plain_data(cls, model: Model, saved: Mapping[str, Any]) -> "Prior":
        """Rebuild a prior from the result of `as_plain_data`."""
        entries = tuple(
            (
                key if isinstance(key, str) else Quantity.from_plain_data(key),
                Density(law, "") if isinstance(law, str) else Between(*law),
            )
            for key, law in ((entry["of"], entry["law"]) for entry in saved["entries"])
        )
        joint = Density(saved["joint"], "") if saved["joint"] else None
        return cls(model, tuple(saved["components"]), entries, joint)
