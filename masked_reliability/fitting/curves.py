"""Least-squares fits of a model's density, CDF, survival or hazard to points on a curve."""

import warnings
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike

from masked_reliability.arrays import AnyArray
from masked_reliability.data.rows import DataError
from masked_reliability.data.validation import numbered, refuse_durations
from masked_reliability.fitting.coordinates import Coordinates
from masked_reliability.fitting.criteria import Criterion, no_rows
from masked_reliability.fitting.messages import explain
from masked_reliability.fitting.objective import CompiledObjective, Frame
from masked_reliability.fitting.options import Bounds, Fixed, Init, constraints_of, procedure_of
from masked_reliability.fitting.search import Procedure, estimate
from masked_reliability.fitting.summary import summarise
from masked_reliability.fitting.verdicts import STATUSES
from masked_reliability.likelihood.rows import Exact, Packed, Running
from masked_reliability.models.model import Model
from masked_reliability.models.system import lifetime
from masked_reliability.models.system.components import Components
from masked_reliability.models.system.system import System
from masked_reliability.numerics.lanes import take
from masked_reliability.reports import html_report, text_report
from masked_reliability.runtime.compiler import on_host, own_jit
from masked_reliability.solvers.methods import Method, least_squares
from masked_reliability.wording import FitWarning, unknown

_CURVES = ("density", "cdf", "survival", "hazard")


@dataclass(frozen=True, eq=False, repr=False)
class CurveFit:
    """The result of `fit_curve`.

    Attributes
    ----------
    model, curve
        What was fitted.
    params : Series
        The estimates, by name.
    sse : float
        The sum of squared residuals.
    status, message : str
        The verdict, as in a `Fit`, and its explanation.
    """

    model: Model
    curve: str
    params: pd.Series
    sse: float
    status: str
    message: str

    @property
    def converged(self) -> bool:
        """Whether the sum of squares is at a strict minimum inside the bounds."""
        return self.status == "converged"

    def _report(self) -> tuple[list[str], pd.DataFrame, str]:
        heading = [f"{self.model!r} fitted to a {self.curve}", f"sum of squares {self.sse:.6g}"]
        return heading, self.params.to_frame(), f"{self.status}: {self.message}"

    def __repr__(self) -> str:
        return text_report(*self._report())

    def _repr_html_(self) -> str:
        return html_report(*self._report())


def fit_curve(
    model: Model,
    x: ArrayLike,
    y: ArrayLike,
    *,
    curve: str = "density",
    init: Init = None,
    fixed: Fixed = None,
    bounds: Bounds = None,
    starts: int | None = None,
) -> CurveFit:
    """Minimise Σ (curve(x) - y)² within bounds, as for the heights of a histogram.

    Parameters
    ----------
    model : Model
        A model without covariates.
    x, y : array_like, shape (n,)
        The times, and the curve's values at them.
    curve : {"density", "cdf", "survival", "hazard"}
        Which function of the system's life to fit.
    init, fixed, bounds, starts
        As in `fit`.

    Returns
    -------
    CurveFit
        It has no standard errors, since nothing is known of the points' noise.

    Examples
    --------
    >>> import masked_reliability as mr
    >>> fitted = mr.fit_curve(mr.single("exponential"), [1, 2], [0.5, 0.25], curve="survival")
    >>> fitted.params.round(4).to_dict()
    {'rate': 0.6931}
    """
    system = procedure_of(model, "lse", None, starts).system
    if curve not in _CURVES:
        raise ValueError(unknown("curve", curve, _CURVES))
    if model.covariates:
        raise ValueError("A curve has no covariates. Build the model without them.")
    constraints = constraints_of(model, init, fixed, bounds)
    x, y = _checked_points(x, y, int((constraints.lower < constraints.upper).sum()))
    misfit, tries = _Misfit(system, curve), starts or (8 if model.m == 1 else 48)
    criterion = Criterion(
        "curve", "least squares", no_rows, misfit, symmetric=True, has_spikes=False
    )
    given = constraints.without_blank_init().init is not None
    procedure = Procedure(system, criterion, "least-squares", tries + given)
    with on_host():
        # No real failure bounds a location, and the misfit is already of order 1.
        summary = summarise(system, _as_sample(curve, x, y))
        summary = summary._replace(
            latest=np.full(model.m, np.inf), failures=np.ones(()), exact=np.zeros(())
        )
        summary, points = take(jax.tree.map(np.asarray, (summary, (x, y))), None)
        objective = _SumOfSquares(system, [], criterion, points)
        found = take(estimate(procedure, objective, objective, summary, constraints), 0)
    status, names = STATUSES[int(found.status)], model.names or numbered(model.m)
    message = explain(
        Procedure(system, criterion), found, names, "The sum of squares is at a minimum."
    )
    if status != "converged":
        warnings.warn(f"{status}: {message}", FitWarning, stacklevel=2)
    params = pd.Series(found.theta, list(model.param_names), name="estimate")
    return CurveFit(model, curve, params, float(-2 * found.loglik * (y @ y)), status, message)


def _checked_points(x: ArrayLike, y: ArrayLike, free: int) -> tuple[np.ndarray, np.ndarray]:
    refuse_durations(x)
    x, y = np.asarray(x, float), np.asarray(y, float)
    if x.ndim != 1 or x.shape != y.shape or len(x) < max(free, 2):
        raise DataError(
            f"x and y must be flat, equally long, and hold at least {max(free, 2)} points; their "
            f"shapes are {x.shape} and {y.shape}."
        )
    if len(bad := np.flatnonzero(~(np.isfinite(x + y) & (x >= 0)))):
        raise DataError(
            f"Point {bad[0]} is x = {x[bad[0]]:g}, y = {y[bad[0]]:g}. Every x must be a time, "
            "0 or more, and every y finite."
        )
    if not ((y > 0) & (x > 0)).any():
        raise DataError("No point has a positive x and y, so there is no curve to fit.")
    order = np.argsort(x, kind="stable")
    return x[order], y[order]


def _as_sample(curve: str, x: np.ndarray, y: np.ndarray) -> Packed:
    """Turn the curve into a weighted sample, from which the usual starting values follow."""
    widths = np.diff(x, prepend=max(2 * x[0] - x[1], 0))
    area = np.cumsum(np.maximum(y, 0) * widths)
    failed = {"density": area, "cdf": y, "survival": 1 - y, "hazard": -np.expm1(-area)}[curve]
    failed = np.maximum.accumulate(np.maximum(failed, 0))
    weight = 1000 * np.append(np.diff(failed, prepend=0) + 1e-9, max(1 - failed[-1], 0))
    times = np.append(x if curve == "density" else x - widths / 2, x[-1])
    log_t = np.log(np.maximum(times, x[x > 0][0] / 2))
    none = log_t[None][:0]
    failures = Exact(log_t[:-1], weight[:-1], none[:, :-1])
    return Packed(failures, Running(log_t[-1:], weight[-1:], none[:, -1:]), None)


@dataclass(frozen=True)
class _Misfit:
    """The criterion Σ (curve(x) - y)² / (2 Σ y²), as a function of theta and the points (x, y)."""

    system: System
    curve: str

    def residuals(self, theta: AnyArray, points: tuple[Array, Array]) -> Array:
        (x, y), components = points, Components.at(self.system, jnp.asarray(theta))
        values, size = getattr(lifetime, self.curve)(components, x), jnp.linalg.norm(y)
        # A curve that is infinite at 0 must lose to any other, without stopping the search.
        return (jnp.where(jnp.isinf(values), 1e3 * size, values) - y) / size

    def __call__(self, theta: Array, points: tuple[Array, Array]) -> Array:
        return (self.residuals(theta, points) ** 2).sum() / 2


class _SumOfSquares(CompiledObjective):
    """A least-squares objective whose searches begin by Gauss–Newton steps.

    Those stay strictly inside the bounds, so Newton's method finishes, and can land on one.
    """

    def descend(self, method: Method, z: AnyArray, frame: Frame) -> AnyArray:
        ends = _descents(self.criterion.function, take(self.records, 0), z, frame.coordinates)
        return np.asarray(ends)


@own_jit
def _descents(
    misfit: _Misfit, points: tuple[Array, Array], starts: Array, coordinates: Coordinates
) -> Array:
    def descend(z: Array, own: Coordinates) -> Array:
        residuals = jax.jit(lambda z: misfit.residuals(own.theta(misfit.system, z), points))
        return least_squares(residuals, z, jnp.asarray(own.lower), jnp.asarray(own.upper))

    return jax.vmap(descend)(starts, coordinates)
