"""A user's own ``criterion(model, theta, data)`` as the function of a `Criterion`."""

import hashlib
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.data.records import Data
from masked_reliability.fitting.criteria import CRITERIA, Criterion, no_rows
from masked_reliability.models.model import Model

UserFunction = Callable[[Model, Array, Data], Array]


@dataclass(frozen=True)
class _OfModel:
    """A user's criterion with its model filled in. ``function`` is None in a reloaded fit."""

    name: str
    function: UserFunction | None
    model: Model
    digest: str = ""  # of what it computed when last traced, by which compiled code is kept

    def __call__(self, theta: Array, data: Data) -> Array:
        if self.function is None:
            raise ValueError(
                f"This fit minimised the function {self.name}, which a file cannot hold. To refit "
                f"or bootstrap, first call mr.fit(fit.model, fit.data, estimator={self.name})."
            )
        return jnp.asarray(self.function(self.model, theta, data))


def user_criterion(model: Model, function: UserFunction | None, name: str = "") -> Criterion:
    """Return the criterion that minimises ``function(model, theta, data)``, under its own name."""
    inner = function.func if isinstance(function, partial) else function
    name = name or getattr(inner, "__name__", type(inner).__name__).strip("<>")
    name = f"own_{name}" if name in (*CRITERIA, "map") else name
    if function is not None and not _is_hashable(function):
        function = partial(function)
    own = _OfModel(name, function, model)
    return Criterion(name, f"minimising {name}", no_rows, own, sees_causes=True)


def _is_hashable(value: Hashable) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def is_users(criterion: Criterion) -> bool:
    """Say whether a criterion is a function of the user's."""
    return isinstance(criterion.function, _OfModel)


def traced_on(criterion: Criterion, data: Data) -> Criterion:
    """Check a user's function on data of this shape, and key the criterion by what it computes.

    A function that reads a global value would otherwise keep running as it was first compiled.
    Other criteria are returned as they are.
    """
    own = criterion.function
    if not isinstance(own, _OfModel):
        return criterion
    theta = jax.ShapeDtypeStruct((len(own.model.param_names),), jnp.result_type(float))
    digest = digest_of(partial(own), f"criterion {own.name}", theta, data)
    return replace(criterion, function=replace(own, digest=digest))


def digest_of(function: Callable[..., Array], subject: str, *arguments: object) -> str:
    """Return a hash of what a user's function computes, once JAX has traced it to one number.

    ``subject`` names the function in errors.
    """
    try:
        program, result = jax.make_jaxpr(function, return_shape=True)(*arguments)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"JAX cannot trace the {subject}. Write it with jax.numpy, and use "
            "jnp.where in place of `if` on a value or of indexing by a boolean mask."
        ) from error
    if result.shape or not jnp.issubdtype(result.dtype, jnp.floating):
        raise ValueError(
            f"The {subject} must return one real number, not an array of "
            f"{result.dtype} with shape {result.shape}. Sum over its terms."
        )
    if any(isinstance(value, jax.core.Tracer) for value in program.consts):
        raise TypeError(
            f"The {subject} closes over a traced value, which a fit cannot follow. "
            "Define it outside jit, vmap and grad, and pass what varies in the data."
        )
    digest = hashlib.sha256(str(program).encode())
    for value in program.consts:
        digest.update(np.asarray(value).tobytes())
    return digest.hexdigest()
