"""`solve`: a fit as a pure JAX function, differentiable in the data."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from masked_reliability.data.validation import is_traced
from masked_reliability.estimation.objectives import check_estimator, objective
from masked_reliability.estimation.options import Bounds, Fixed, limits_of, procedure_of
from masked_reliability.estimation.search import Estimate, Procedure, estimate
from masked_reliability.estimation.verdicts import BOUNDARY, CONVERGED, STATUSES
from masked_reliability.likelihood.loglik import loglik
from masked_reliability.likelihood.packing import Packed, as_type, pack
from masked_reliability.models.binding import bind
from masked_reliability.models.model import Model
from masked_reliability.solvers.state import restricted


class Solution(NamedTuple):
    """The result of `solve`, a pytree.

    Attributes
    ----------
    theta : array, shape (p,)
    cov : array, shape (p, p)
        The inverse observed information; NaN where it is not valid.
    loglik : array, shape ()
    status : integer array, shape ()
        0 converged, 1 boundary, 2 not_identified, 3 no_maximum, 4 failed.
    """

    theta: Array
    cov: Array
    loglik: Array
    status: Array

    @property
    def se(self) -> Array:
        """The standard errors."""
        return jnp.sqrt(jnp.diagonal(self.cov, axis1=-2, axis2=-1))

    @property
    def converged(self) -> Array:
        """Whether the status is 0."""
        return self.status == CONVERGED

    @property
    def verdict(self) -> str:
        """The status of one finished solution, in the words of ``fit.status``."""
        return STATUSES[int(self.status)]


def solve(
    model: Model,
    data: Any,
    init: Any = None,
    *,
    fixed: Fixed = None,
    bounds: Bounds = None,
    estimator: str = "mle",
    method: Any = None,
    starts: int | None = None,
) -> Solution:
    """Fit a model as a pure function, which works under ``jit`` and ``vmap``.

    The options are those of `fit`. It works in JAX's current precision, and reports trouble in
    ``status`` alone. The result is differentiable in the data's times, counts and covariates, in
    both modes, by the implicit function theorem; the derivative is NaN where no maximum was found.

    Examples
    --------
    >>> import jax, masked_reliability as mr
    >>> def rate(t):
    ...     return mr.solve(mr.single("exponential"), mr.Data.from_arrays(t)).theta[0]
    >>> print(jax.grad(rate)(jax.numpy.array([1.0, 3.0])).round(4))
    [-0.125 -0.125]
    """
    procedure = procedure_of(model, estimator, method, starts)
    data = bind(procedure.system, model.names, data)
    check_estimator(estimator, procedure.system, data)
    traced = is_traced(data)
    dtype = jnp.result_type(data.t, float) if is_traced(data.t) else jnp.result_type(float)
    limits = as_type(limits_of(model, init, fixed, bounds), dtype)
    merged = pack(procedure.system, jax.lax.stop_gradient(data) if traced else data, use_slots=True)
    found = estimate(procedure, merged, jax.lax.stop_gradient(limits))
    results = found.theta, found.cov, found.loglik
    if traced:
        results = _differentiable(procedure, found, as_type(pack(procedure.system, data), dtype))
    return Solution(*results, found.status)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(
    procedure: Procedure, found: Estimate, packed: Packed
) -> tuple[Array, Array, Array]:
    """Return the results as they are. Only differentiation pays for following the data."""
    return found.theta, found.cov, found.loglik


@_differentiable.defjvp
def _differentiable_jvp(procedure: Procedure, primals: Any, tangents: Any) -> Any:
    return jax.jvp(partial(_following, procedure, primals[0]), primals[1:], tangents[1:])


@partial(jax.jit, static_argnums=0)
def _following(procedure: Procedure, found: Estimate, packed: Packed) -> tuple[Array, Array, Array]:
    """Return the results as smooth functions of the data, near the data that were fitted."""
    system, coordinates = procedure.system, found.coordinates
    z = _root(procedure, found, packed)
    slopes, theta = jax.jacfwd(lambda z: (coordinates.theta(system, z),) * 2, has_aux=True)(z)
    free = _free(found)
    hessian = objective(
        system, procedure.estimator, coordinates, packed, jnp.ones_like(found.loglik)
    )(z)[2]
    slopes = jnp.where(free[None], slopes, 0)
    cov = slopes @ jnp.linalg.solve(restricted(hessian, free), slopes.T)
    smooth = theta, cov, loglik(system, theta, packed)
    return jax.tree.map(
        lambda value, moving: value + (moving - jax.lax.stop_gradient(moving)),
        (found.theta, found.cov, found.loglik),
        smooth,
    )


def _free(found: Estimate) -> Array:
    inside = (found.z > found.coordinates.lower) & (found.z < found.coordinates.upper)
    return inside & (jnp.diag(found.unknown) == 0)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(procedure: Procedure, found: Estimate, packed: Packed) -> Array:
    return found.z


@_root.defjvp
def _root_jvp(procedure: Procedure, primals: Any, tangents: Any) -> tuple[Array, Array]:
    found, packed = primals
    z, free = _root(procedure, found, packed), _free(found)

    def expansion(packed: Packed) -> Any:
        return objective(
            procedure.system, procedure.estimator, found.coordinates, packed, jnp.ones_like(z[0])
        )(z)

    (_, _, hessian), (_, pull, _) = jax.jvp(expansion, (packed,), (tangents[1],))
    # A direct solve: conjugate gradients lose every digit on an ill-conditioned fit.
    move = -jnp.linalg.solve(restricted(hessian, free), jnp.where(free, pull, 0))
    return z, move * jnp.where(found.status <= BOUNDARY, 1, jnp.nan)
