"""`solve`: a fit as a pure JAX function, differentiable in the data."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.arrays import AnyArray
from masked_reliability.bayes.options import GivenPrior, fit_options
from masked_reliability.data.records import Data
from masked_reliability.data.validation import is_traced
from masked_reliability.fitting.coordinates import Constraints, Coordinates
from masked_reliability.fitting.criteria import LIKELIHOOD, Criterion
from masked_reliability.fitting.drivers import fit_traced
from masked_reliability.fitting.objective import Frame, TracedObjective
from masked_reliability.fitting.options import (
    Bounds,
    Estimator,
    Fixed,
    Init,
)
from masked_reliability.fitting.ranks import Rows
from masked_reliability.fitting.search import Procedure, Sample
from masked_reliability.fitting.verdicts import BOUNDARY, CONVERGED, STATUSES
from masked_reliability.likelihood.blocks import Blocks
from masked_reliability.likelihood.fast.jets import Expansion
from masked_reliability.likelihood.packing import pack, pack_groups
from masked_reliability.likelihood.rows import Packed, as_type
from masked_reliability.models.model import Model, component_names, match_data
from masked_reliability.models.system.system import System
from masked_reliability.numerics.lanes import with_jacobian
from masked_reliability.numerics.linalg import definite_inverse, matvec, restricted
from masked_reliability.runtime import meshes
from masked_reliability.runtime.compiler import own_jit
from masked_reliability.runtime.sums import matmul
from masked_reliability.solvers.methods import Method

_Results = tuple[Array, Array, Array]  # theta, cov and loglik


class Solution(NamedTuple):
    """The result of `solve`, a pytree.

    Attributes
    ----------
    theta : array, shape (p,)
        The estimate, in the order of ``model.param_names``.
    cov : array, shape (p, p)
        The inverse observed information; NaN where it is not valid.
    loglik : array, shape ()
        The log-likelihood at the estimate, whatever the estimator.
    status : integer array, shape ()
        0 converged, 1 boundary, 2 not_identified, 3 no_maximum, 4 failed.
    """

    theta: Array
    cov: Array
    loglik: Array
    status: Array

    @property
    def se(self) -> Array:
        """The standard errors of the estimate, the roots of the diagonal of ``cov``."""
        return jnp.sqrt(jnp.diagonal(self.cov, axis1=-2, axis2=-1))

    @property
    def converged(self) -> Array:
        """Whether the search reached a strict optimum inside the bounds, which is status 0."""
        return self.status == CONVERGED

    @property
    def verdict(self) -> str:
        """The status of one finished solution, in the words of ``fit.status``."""
        return STATUSES[int(self.status)]


def solve(
    model: Model,
    data: object,
    init: Init = None,
    *,
    fixed: Fixed = None,
    bounds: Bounds = None,
    estimator: Estimator | None = None,
    method: Method | None = None,
    starts: int | None = None,
    prior: GivenPrior = None,
) -> Solution:
    """Fit a model as a pure function, which works under ``jit`` and ``vmap``.

    It works in JAX's current precision, and reports trouble in ``status`` alone, without warnings.
    The result is differentiable in the data's times, counts and covariates, in
    both modes, by the implicit function theorem; the derivative is NaN where no maximum was found.
    With a ``prior``, the estimator must be ``"map"``, and the status is that of the mode alone:
    `fit` also checks that the posterior is proper.

    Parameters
    ----------
    model : Model
        The lifetime laws and their structure.
    data : Data or DataFrame
        The records, whose arrays may be traced.
    init, fixed, bounds, estimator, method, starts, prior
        As in `fit`. An array given as ``init`` may be traced.

    Returns
    -------
    Solution
        The estimate, its covariance, the log-likelihood and the status, as a pytree.

    Examples
    --------
    >>> import jax, masked_reliability as mr
    >>> def rate(t):
    ...     return mr.solve(mr.single("exponential"), mr.Data.from_arrays(t)).theta[0]
    >>> print(jax.grad(rate)(jax.numpy.array([1.0, 3.0])).round(4))
    [-0.125 -0.125]
    """
    model, _, data = match_data(model, data)
    procedure, constraints = fit_options(
        model,
        estimator=estimator,
        method=method,
        starts=starts,
        init=init,
        fixed=fixed,
        bounds=bounds,
        prior=prior,
        names=component_names(model, data),
    )
    if procedure.criterion.draws:
        raise ValueError(
            "mr.solve draws nothing. With a prior, pass estimator='map', or use mr.fit for the "
            "posterior's median or mean."
        )
    procedure, constraints = procedure.for_records(data), constraints.without_blank_init()
    system = procedure.system
    procedure.criterion.check(system, data)
    dtype = np.dtype(
        jnp.result_type(data.t, float) if is_traced(data.t) else jnp.result_type(float)
    )
    if is_traced(data) or meshes.is_spread(data):
        return meshes.with_inferred_layout(partial(_of_traced, procedure, dtype), data, constraints)
    with np.errstate(all="ignore"):
        sample = Sample.of(procedure, pack(system, jax.tree.map(np.asarray, data)), data, _cut)
    return _solved(procedure, dtype, sample, constraints)[0]


class _Optimum(NamedTuple):
    """Where a search ended, and which coordinates of z may move with the data."""

    coordinates: Coordinates
    z: AnyArray
    free: AnyArray
    is_strict: AnyArray


def _cut(system: System, rows: Rows) -> list[Blocks]:
    blocks = Blocks.for_fitting(system, rows, 16)  # type: ignore[arg-type]
    if blocks.used is not None:  # The spare blocks may become constants of the caller's program.
        blocks.values[blocks.used :] = 0
    return [blocks]


@partial(own_jit, static=2)
def _solved(
    procedure: Procedure, dtype: np.dtype, sample: Sample, constraints: Constraints
) -> tuple[Solution, _Optimum]:
    found = fit_traced(procedure, *jax.lax.stop_gradient(as_type((sample, constraints), dtype)))
    inside = (found.z > found.coordinates.lower) & (found.z < found.coordinates.upper)
    free = inside & (jnp.diag(found.unknown) == 0)
    optimum = _Optimum(found.coordinates, found.z, free, found.status <= BOUNDARY)
    return Solution(
        *map(jnp.asarray, (found.theta, found.cov, found.loglik, found.status))
    ), optimum


@partial(own_jit, static=2)
def _of_traced(
    procedure: Procedure, dtype: np.dtype, data: Data, constraints: Constraints
) -> Solution:
    merged = as_type(pack_groups(procedure.system, jax.lax.stop_gradient(data)), dtype)
    sample = Sample.of(procedure, merged, data, _cut)
    solution, optimum = _solved(procedure, dtype, sample, constraints)
    results = solution.theta, solution.cov, solution.loglik
    # Merged rows have the right values but not the right derivatives, so these rows are not merged.
    rows = _Rows(pack(procedure.system, data), sample.records)
    theta, cov, loglik = _differentiable(procedure, results, optimum, as_type(rows, dtype))
    return Solution(theta, cov, loglik, solution.status)


class _Rows(NamedTuple):
    """The data with respect to which an estimate is differentiated, packed and as records."""

    packed: Packed
    records: Data | None

    def expansion(
        self, system: System, criterion: Criterion, optimum: _Optimum, z: Array
    ) -> Expansion:
        """Return a criterion's value, gradient and Hessian at z, differentiably in the data."""
        one = jnp.ones_like(z[0])
        parts = [part for rows in criterion.rows(self.packed, one) for part in _cut(system, rows)]
        objective = TracedObjective(system, parts, criterion, self.records)
        objective.exactly = True
        return objective(z, Frame.of(optimum.coordinates, one))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(
    procedure: Procedure, results: _Results, optimum: _Optimum, rows: _Rows
) -> _Results:
    """Return theta, cov and loglik unchanged, but with implicit derivatives in the data."""
    return results


@_differentiable.defjvp
def _differentiable_jvp(
    procedure: Procedure,
    primals: tuple[_Results, _Optimum, _Rows],
    tangents: tuple[_Results, _Optimum, _Rows],
) -> tuple[_Results, _Results]:
    (results, optimum, rows), (*_, change) = primals, tangents
    return jax.jvp(partial(_following, procedure, results, optimum), (rows,), (change,))


@own_jit
def _following(procedure: Procedure, results: _Results, optimum: _Optimum, rows: _Rows) -> _Results:
    """Return theta, cov and loglik as smooth functions of the data, near those that were fitted."""
    system, criterion, z = procedure.system, procedure.criterion, _root(procedure, optimum, rows)
    theta, slopes = with_jacobian(partial(optimum.coordinates.theta, system), z)
    value, _, hessian = rows.expansion(system, LIKELIHOOD, optimum, z)
    if criterion.has_errors and not criterion.is_likelihood:
        _, _, hessian = rows.expansion(system, criterion, optimum, z)
    slopes = jnp.where(optimum.free[None], slopes, 0)
    cov = matmul(matmul(slopes, definite_inverse(restricted(hessian, optimum.free))[0]), slopes.T)
    exact = rows.packed.exact.weight.sum() if rows.packed.exact else 0
    return jax.tree.map(
        lambda value, moving: value + (moving - jax.lax.stop_gradient(moving)),
        results,
        (theta, cov, -value - exact * optimum.coordinates.log_unit),
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(procedure: Procedure, optimum: _Optimum, rows: _Rows) -> Array:
    """Return the optimum z, with the derivative dz = -H⁻¹ dg for the gradient g and Hessian H."""
    return jnp.asarray(optimum.z)


@_root.defjvp
def _root_jvp(
    procedure: Procedure, primals: tuple[_Optimum, _Rows], tangents: tuple[_Optimum, _Rows]
) -> tuple[Array, Array]:
    (optimum, rows), (_, change) = primals, tangents
    z = _root(procedure, optimum, rows)

    def expansion(rows: _Rows) -> Expansion:
        return rows.expansion(procedure.system, procedure.criterion, optimum, z)

    (_, _, hessian), (_, pull, _) = jax.jvp(expansion, (rows,), (change,))
    # A direct solve: conjugate gradients lose every digit on an ill-conditioned fit.
    inverse, definite = definite_inverse(restricted(hessian, optimum.free))
    move = -matvec(inverse, jnp.where(optimum.free, pull, 0))
    return z, jnp.where(optimum.is_strict & definite, 1, jnp.nan) * move
