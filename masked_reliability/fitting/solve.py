"""`solve`: a fit as a pure JAX function, differentiable in the data."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.data.records import Data
from masked_reliability.data.validation import is_traced
from masked_reliability.fitting.coordinates import Constraints, Coordinates
from masked_reliability.fitting.criteria import check_estimator, criterion_rows
from masked_reliability.fitting.objective import Frame, TracedObjective, block_rows
from masked_reliability.fitting.options import Bounds, Fixed, constraints_of, procedure_of
from masked_reliability.fitting.search import Procedure, estimate, size_of
from masked_reliability.fitting.summary import Summary, summarise
from masked_reliability.fitting.verdicts import BOUNDARY, CONVERGED, STATUSES
from masked_reliability.likelihood.blocks import Blocks
from masked_reliability.likelihood.packing import pack, pack_groups
from masked_reliability.likelihood.rows import Packed, as_type
from masked_reliability.models.model import Model, match_data
from masked_reliability.numerics.lanes import with_jacobian
from masked_reliability.numerics.linalg import definite_inverse, matvec, restricted
from masked_reliability.runtime import meshes
from masked_reliability.runtime.compiler import own_jit
from masked_reliability.runtime.sums import matmul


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
    model, _, data = match_data(model, data)
    procedure = procedure_of(model, estimator, method, starts)
    system = procedure.system
    check_estimator(estimator, system, data)
    dtype = jnp.result_type(data.t, float) if is_traced(data.t) else jnp.result_type(float)
    constraints = constraints_of(model, init, fixed, bounds).without_blank_init()
    if is_traced(data) or meshes.is_spread(data):
        fit = partial(_of_traced, procedure, np.dtype(dtype))
        return meshes.with_inferred_layout(fit, data, constraints)
    with np.errstate(all="ignore"):
        prepared = _prepared(procedure, pack(system, jax.tree.map(np.asarray, data)))
    return Solution(*_solved(procedure, np.dtype(dtype), prepared, constraints)[0])


@partial(own_jit, static=2)
def _of_traced(procedure: Procedure, dtype: Any, data: Data, constraints: Constraints) -> Solution:
    merged = as_type(pack_groups(procedure.system, jax.lax.stop_gradient(data)), dtype)
    (*results, status), point = _solved(procedure, dtype, _prepared(procedure, merged), constraints)
    packed = as_type(pack(procedure.system, data), dtype)
    theta, cov, loglik = _differentiable(procedure, tuple(results), point, packed)
    return Solution(theta, cov, loglik, status)


class _Point(NamedTuple):
    """Where a search ended, and what may move with the data."""

    coordinates: Coordinates
    z: Array
    free: Array
    is_maximum: Array


def _in_blocks(procedure: Procedure, estimator: str, packed: Packed, size: Any) -> list[Blocks]:
    parts = criterion_rows(estimator, packed, size)
    blocks = [Blocks.of(rows, block_rows(procedure.system, rows), 16) for rows in parts]
    for part in blocks:
        if part.used is not None:  # They may become constants of the caller's program.
            part.values[part.used :] = 0
    return blocks


def _prepared(procedure: Procedure, packed: Packed) -> tuple[Summary, list[list[Blocks]]]:
    """Return the summary, the criterion's rows, and the likelihood's if they are others."""
    summary = summarise(procedure.system, packed)
    names = dict.fromkeys([procedure.estimator, "mle"])
    return summary, [
        _in_blocks(procedure, name, packed, size_of(summary.failures)) for name in names
    ]


@partial(own_jit, static=2)
def _solved(
    procedure: Procedure, dtype: Any, prepared: Any, constraints: Constraints
) -> tuple[Any, _Point]:
    system = procedure.system
    (summary, parts), constraints = jax.lax.stop_gradient(as_type((prepared, constraints), dtype))
    found = estimate(procedure, TracedObjective(system, parts[0]), summary, constraints)
    coordinates, loglik = found.coordinates, found.loglik
    if len(parts) > 1:
        frame = Frame.of(coordinates, jnp.ones_like(loglik))
        loglik = -TracedObjective(system, parts[1])(found.z, frame)[0]
        loglik -= summary.exact * coordinates.log_unit
    inside = (found.z > coordinates.lower) & (found.z < coordinates.upper)
    free = inside & (jnp.diag(found.unknown) == 0)
    point = _Point(coordinates, found.z, free, found.status <= BOUNDARY)
    return (found.theta, found.cov, loglik, found.status), point


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(procedure: Procedure, results: Any, point: _Point, packed: Packed) -> Any:
    """Return the results as they are. Only differentiation pays for following the data."""
    return results


@_differentiable.defjvp
def _differentiable_jvp(procedure: Procedure, primals: Any, tangents: Any) -> Any:
    return jax.jvp(partial(_following, procedure, *primals[:2]), primals[2:], tangents[2:])


def _expansion(
    procedure: Procedure, estimator: str, point: _Point, packed: Packed, z: Array
) -> Any:
    one = jnp.ones_like(z[0])
    objective = TracedObjective(
        procedure.system, _in_blocks(procedure, estimator, packed, one), exactly=True
    )
    return objective(z, Frame.of(point.coordinates, one))


@own_jit
def _following(procedure: Procedure, results: Any, point: _Point, packed: Packed) -> Any:
    """Return the results as smooth functions of the data, near the data that were fitted."""
    system, coordinates, z = procedure.system, point.coordinates, _root(procedure, point, packed)
    theta, slopes = with_jacobian(partial(coordinates.theta, system), z)
    value, _, hessian = _expansion(procedure, "mle", point, packed, z)
    slopes = jnp.where(point.free[None], slopes, 0)
    cov = matmul(matmul(slopes, definite_inverse(restricted(hessian, point.free))[0]), slopes.T)
    exact = packed.exact.weight.sum() if packed.exact else 0
    return jax.tree.map(
        lambda value, moving: value + (moving - jax.lax.stop_gradient(moving)),
        results,
        (theta, cov, -value - exact * coordinates.log_unit),
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(procedure: Procedure, point: _Point, packed: Packed) -> Array:
    return point.z


@_root.defjvp
def _root_jvp(procedure: Procedure, primals: Any, tangents: Any) -> tuple[Array, Array]:
    point, packed = primals
    z = _root(procedure, point, packed)
    expansion = lambda packed: _expansion(procedure, procedure.estimator, point, packed, z)  # noqa: E731
    (_, _, hessian), (_, pull, _) = jax.jvp(expansion, (packed,), (tangents[1],))
    # A direct solve: conjugate gradients lose every digit on an ill-conditioned fit.
    inverse, definite = definite_inverse(restricted(hessian, point.free))
    move = -matvec(inverse, jnp.where(point.free, pull, 0))
    return z, move * jnp.where(point.is_maximum & definite, 1, jnp.nan)
