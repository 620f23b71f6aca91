"""`fit`: the search in float64, with its checks and warnings."""

import warnings
from dataclasses import replace
from typing import cast

import jax
import numpy as np

from masked_reliability.arrays import AnyArray
from masked_reliability.bayes.options import DRAWS, GivenPrior, fit_options
from masked_reliability.bayes.posterior import posterior_of
from masked_reliability.bayes.summaries import moment_caveat
from masked_reliability.data.records import Data, map_arrays
from masked_reliability.data.validation import is_traced
from masked_reliability.fitting.caveats import caveats_of
from masked_reliability.fitting.drivers import fit_known
from masked_reliability.fitting.fits import Fits
from masked_reliability.fitting.messages import (
    explain,
)
from masked_reliability.fitting.options import (
    Bounds,
    Estimator,
    Fixed,
    Init,
)
from masked_reliability.fitting.self_check import trouble_with
from masked_reliability.fitting.splines import with_knots
from masked_reliability.fitting.verdicts import CONVERGED, FAILED
from masked_reliability.inference.result import Fit
from masked_reliability.likelihood.packing import pack
from masked_reliability.models.model import Model, component_names, match_data
from masked_reliability.numerics.random import key_data
from masked_reliability.runtime import progress
from masked_reliability.runtime.compiler import on_host
from masked_reliability.solvers.methods import NEWTON, Method
from masked_reliability.wording import FitWarning


def fit(
    model: Model,
    data: object,
    *,
    init: Init = None,
    fixed: Fixed = None,
    bounds: Bounds = None,
    estimator: Estimator | None = None,
    method: Method | None = None,
    starts: int | None = None,
    prior: GivenPrior = None,
    draws: int = DRAWS,
    seed: int | jax.Array = 0,
) -> Fit:
    """Fit a model to lifetime records, in float64, and judge the result.

    Parameters
    ----------
    model : Model
        The lifetime laws and their structure, from `single`, `series` or their kin.
    data : Data or DataFrame
        The records, as from `read_data`.
    init : array_like or mapping, optional
        Where to search first; a mapping may name only some parameters. Starts from the data are
        tried if it does not converge.
    fixed : mapping, optional
        Values at which to hold parameters, such as ``{"shape_1": 2.0}``.
    bounds : mapping, optional
        ``(lower, upper)`` for parameters, such as ``{"shape_1": (1, None)}``.
    estimator : {"mle", "lse", "wlse", "mps", "ad", "cvm"} or callable
        Maximum likelihood; plain or weighted least squares on the CDF; maximum product of
        spacings; the least Anderson–Darling or Cramér–von Mises distance; or a smooth JAX function
        ``criterion(model, theta, data)`` to minimise. The default is ``"mle"``. With a ``prior`` it
        is ``"posterior-median"``, and the others are ``"posterior-mean"`` and ``"map"``, the mode.
    method : {"trust-region", "lbfgsb", "bfgs", "nelder-mead"}, optional
        Or a jaxopt solver, such as ``jaxopt.LBFGS``, or an optax optimiser.
        Newton steps finish and judge the search of any method.
    starts : int, optional
        Search from exactly this many starting points. By default the search chooses its own, and
        tries more where causes are hidden.
    prior : mapping or callable, optional
        Maps parameter names, or B-lives such as ``mr.quantity.quantile(0.1)``, to `between` or to
        a distribution with ``log_prob``. Other parameters are flat, in their logarithm if they are
        positive, so ``{}`` is a flat prior. Or else a JAX function: the log density of theta.
    draws, seed : int
        How many draws to make from the posterior, over all chains, and their random seed.

    Returns
    -------
    Fit
        Its ``model`` has the levels that the data show for each categorical covariate, and
        the knots of each `spline`.

    Warns
    -----
    FitWarning
        If ``fit.status`` is not ``"converged"``, if a component rests on very few failures, or if
        ``kendall`` is estimated from the records of a series.

    Examples
    --------
    >>> import masked_reliability as mr
    >>> data = mr.Data.from_arrays([2, 1, 3, 4, 5], omega=["exact"] + 4 * ["right"])
    >>> mr.fit(mr.single("weibull"), data).params.round(3).to_dict()
    {'shape': 1.602, 'scale': 8.741}
    """
    columns = jax.tree.leaves(data) if isinstance(data, Data) and not is_traced(data) else []
    if not all(type(a) is np.ndarray and a.dtype.char not in "ef" for a in columns):
        data = map_arrays(_as_numpy, cast(Data, data))
    model, data, bound = match_data(model, data)
    model, names = with_knots(model, bound), component_names(model, bound)
    procedure, constraints = fit_options(
        model,
        estimator=estimator,
        method=method,
        starts=starts,
        init=init,
        fixed=fixed,
        bounds=bounds,
        prior=prior,
        draws=draws,
        names=names,
    )
    if is_traced((data, constraints)):
        raise TypeError("mr.fit cannot run under jit, vmap or grad. Use mr.solve there.")
    system, key, drawn, verdict = procedure.system, key_data(seed), None, ""
    procedure.criterion.check(system, bound)
    with on_host(), progress.bar("Fitting", "steps"):
        procedure = procedure.for_records(bound)
        found = fit_known(procedure, pack(system, bound), constraints, bound)
        trouble = trouble_with(procedure, found, bound)
        if prior is not None:
            fits = Fits.of_one(procedure, constraints, found, bound)
            found, drawn, verdict = posterior_of(fits, 0, key)
        caveats = [*caveats_of(procedure, found, bound, names), moment_caveat(procedure, drawn, 1)]
    if trouble:
        found = found.without_errors()._replace(status=np.array(FAILED, np.int32))
    # The verdict on a posterior takes the place of all that is said of the search's status.
    told = found._replace(status=np.array(CONVERGED)) if verdict else found
    message = trouble or explain(procedure, told, names, verdict, bound)
    message = " ".join(filter(None, [message, *caveats]))
    if not isinstance(procedure.method, str):
        # An optimiser cannot be saved, and refits reach the same optimum without it.
        procedure = replace(procedure, method=NEWTON)
    result = Fit(model, data, procedure, constraints, found, message, drawn)
    if any(caveats) or not result.converged:
        warnings.warn(f"{result.status}: {message}", FitWarning, stacklevel=2)
    return result


def _as_numpy(column: AnyArray) -> np.ndarray:
    column = np.asarray(column)
    return column.astype(float, copy=False) if column.dtype.kind == "f" else column
