"""How a fit's conclusions move with the dependence that is assumed between its components."""

import warnings

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from masked_reliability.fitting.drivers import fit_known
from masked_reliability.fitting.estimate import FIXED
from masked_reliability.inference.intervals.records import critical_value
from masked_reliability.inference.predictions import Covariates
from masked_reliability.inference.result import Fit, fits_of
from masked_reliability.io.tables.captions import stated
from masked_reliability.likelihood.packing import pack
from masked_reliability.plots.style import (
    INK,
    axes_for,
    band,
    finish,
    limits_title,
    look,
    subtitle,
    timed,
)
from masked_reliability.plots.ticks import log_ticks
from masked_reliability.runtime.compiler import on_host
from masked_reliability.wording import FitWarning


def dependence(
    fit: Fit,
    kendall: ArrayLike | None = None,
    *,
    p: float = 0.1,
    level: float = 0.95,
    side: str = "both",
    covariates: Covariates = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each B-life, for the fraction ``p``, as the model is refitted with ``kendall`` fixed.

    By default ``kendall`` runs from 0 to 0.9. The bands are log-Wald limits that take it as known.
    Crosses mark the values that a likelihood-ratio test at ``level`` rejects against the best, and
    a gap is a refit that failed or that gave the component no failures.
    """
    values = np.unique(np.linspace(0, 0.9, 19) if kendall is None else np.asarray(kendall, float))
    if not (len(values) and ((values >= 0) & (values < 1)).all()):
        raise ValueError(f"kendall must hold numbers from 0 up to, but not, 1: not {kendall!r}.")
    if isinstance(fit, Fit) and fits_of(fit).system.copula is None:
        raise ValueError(
            "This model's components are independent. Fit it with copula=mr.copula.clayton() or "
            "gumbel(), and with fixed={'kendall': 0} to keep today's estimates."
        )
    ax = axes_for(ax, fit, Fit, (6, 4.4))
    refits = [_refitted(fit, value) for value in values]

    def life(refit: Fit, component: int | None) -> pd.DataFrame:
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            table = refit.quantile(
                p, component, level=level, side=side, method="log-wald", covariates=covariates
            )
        if len(table) > 1:
            raise ValueError("This plot takes one p, and one value for each covariate.")
        dropped = component is not None and fits_of(refit).estimate.dropped[0, component]
        return table * (np.nan if dropped or refit.status not in ("converged", "boundary") else 1)

    tables = [pd.concat(life(refit, j) for refit in refits) for j in range(fit.model.m)]
    for j, table in enumerate(tables):
        band(ax, values, table, fit.components[j], j, side)
    system = pd.concat(life(refit, None) for refit in refits)["estimate"].to_numpy()
    ax.plot(values, system, label="system", **look(None))

    logliks = np.array([refit.loglik for refit in refits])
    rejected = (
        2 * (np.nanmax([*logliks, fit.loglik]) - logliks) > critical_value(level, "both") ** 2
    )
    if rejected.any() and fits_of(fit).procedure.criterion.is_likelihood:
        ax.plot(values[rejected], system[rejected], "x", color=INK, label="rejected by the data")
    how = "fixed" if fits_of(fit).estimate.roles[0, -1] == FIXED else "estimated"
    own = fit.params["kendall"]
    ax.axvline(own, color=INK, linewidth=0.8, linestyle=":", label=f"{how} at {own:.2g}")

    ax.set(yscale="log")
    shown = np.concatenate([system, *(table["estimate"] for table in tables)])
    if len(shown := shown[np.isfinite(shown) & (shown > 0)]):
        low, high = ax.get_ylim()
        ax.set_ylim(max(low, shown.min() / 10), min(high, 10 * shown.max()))
    log_ticks(ax.yaxis)
    subtitle(ax, stated(covariates or {}))
    title = limits_title(level, tables, side)
    return finish(ax, "Kendall's tau, held fixed", timed(f"B{100 * p:g} life", fit), title, True)


def _refitted(fit: Fit, kendall: float) -> Fit:
    """Return the fit with its last parameter, ``kendall``, fixed, and other constraints kept."""
    fits = fits_of(fit)
    lower, upper = (
        np.append(end[:-1], kendall) for end in (fits.constraints.lower, fits.constraints.upper)
    )
    constraints, data = fits.constraints._replace(lower=lower, upper=upper, init=None), fits.data(0)
    with on_host():
        found = fit_known(fits.procedure, pack(fits.system, data), constraints, data)
    return Fit(fit.model, fit.data, fits.procedure, constraints, found, "")
