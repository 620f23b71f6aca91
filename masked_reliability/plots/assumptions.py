"""How the components' B-lives move with an assumption about masking or about dependence."""

import warnings

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from masked_reliability.fitting.drivers import fit_known
from masked_reliability.fitting.estimate import FIXED
from masked_reliability.fitting.verdicts import NOT_IDENTIFIED
from masked_reliability.inference.estimands import estimand_of
from masked_reliability.inference.fitted import Fitted
from masked_reliability.inference.intervals.records import critical_value
from masked_reliability.inference.predictions import Covariates
from masked_reliability.inference.result import Fit, fits_of
from masked_reliability.inference.sensitivity import checked_odds, refits
from masked_reliability.likelihood.packing import pack
from masked_reliability.models.binding import component_index
from masked_reliability.plots.fit_axes import FitAxes, one_setting
from masked_reliability.plots.style import INK, finish, look
from masked_reliability.plots.ticks import log_scale
from masked_reliability.quantities.quantity import quantile
from masked_reliability.runtime.compiler import on_host
from masked_reliability.wording import FitWarning, listed, method_in_words


def sensitivity(
    fit: Fit,
    component: int | str,
    odds: ArrayLike | None = None,
    *,
    p: float = 0.1,
    level: float = 0.95,
    side: str = "both",
    covariates: Covariates = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each component's B-life, for the fraction ``p``, as masking depends more on the cause.

    As in `Fit.sensitivity`, failures of ``component`` are ``odds`` times as likely as the other
    members' to give any set of two or more. By default the odds run from 1/20 to 20. Vertical lines
    mark the odds nearest to 1 at which the components' ranking changes. Rings mark where a life
    leaves the original fit's confidence limits.
    """
    plot = FitAxes(fit, ax, level, side, covariates, (6, 4.4))
    ax, j = plot.ax, component_index(component, fit.components)
    if j is None:
        raise ValueError("Name the component whose failures may be masked more, or less, often.")
    odds = np.union1d(20 ** np.linspace(-1, 1, 41) if odds is None else checked_odds(odds), 1.0)

    lives = [quantile(p, k, covariates=one_setting(fit, covariates)) for k in range(fit.model.m)]
    tables = [fit.derive(life, level=level, side=side) for life in lives]
    own = np.hstack([[table["estimate"], *plot.limits(table)] for table in tables]).T
    found = refits(Fitted.of(fits_of(fit)), j, odds)
    thetas = np.array([refit.theta for refit in found])
    curves = np.hstack([estimand_of(fit.model, life).at(thetas) for life in lives])
    curves[[refit.status >= NOT_IDENTIFIED for refit in found]] = np.nan
    curves[[refit.dropped for refit in found] | ~np.isfinite(curves)] = np.nan
    logs, rings = np.log(curves), []
    for k, name in enumerate(fit.components):
        ax.plot(odds, curves[:, k], label=name, **look(k))
        at = (odds[-1] / odds[0]) ** (0.012 * (k - (fit.model.m - 1) / 2))  # Side by side.
        ax.plot([at, at], own[k, 1:], "_-", color=look(k)["color"], linewidth=1)
        for limit in own[k, 1:][own[k, 1:] != own[k, 0]]:
            rings += [(at, limit) for at in _crossings(odds, logs[:, [k]] - np.log(limit))]
    methods = method_in_words(listed(dict.fromkeys(table.attrs["method"] for table in tables)))
    label = f"the fit's {100 * level:g}% {methods} limits"
    ax.plot([], [], "|", color=INK, markersize=9, label=label)
    if rings:
        label = "leaves those limits"
        ax.plot(*np.transpose(rings), "o", color=INK, fillstyle="none", label=label)
    changes = _crossings(odds, (logs[:, :, None] - logs[:, None]).reshape(len(odds), -1))
    for at in changes:  # Interpolation between the refits is good to two digits.
        ax.axvline(at, color=INK, linewidth=0.8, label=f"ranking changes at {float(f'{at:.2g}'):g}")
    if not changes:
        ax.plot([], [], " ", label="ranking holds throughout")

    log_scale(ax, "x", "y")
    if np.isfinite(curves).any():
        ax.set_ylim(top=min(ax.get_ylim()[1], 30 * np.nanmax(own[:, 0])))
    plot.show_covariates()
    what = f"odds that a failure of {fit.components[j]} is masked, against the others'"
    return finish(ax, what, plot.timed(f"B{100 * p:g} life"), below=True)


def _crossings(odds: np.ndarray, gaps: np.ndarray) -> list[float]:
    """Return the masking odds nearest to 1, on each side, where a column of ``gaps`` crosses 0."""
    rows, columns = np.nonzero(gaps[:-1] * gaps[1:] < 0)
    before, after = gaps[rows, columns], gaps[rows + 1, columns]
    found = odds[rows] * (odds[rows + 1] / odds[rows]) ** (before / (before - after))
    return [*np.sort(found[found < 1])[-1:], *np.sort(found[found >= 1])[:1]]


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
    plot = FitAxes(fit, ax, level, side, covariates, (6, 4.4))
    ax, fits = plot.ax, fits_of(fit)
    if fits.system.copula is None:
        raise ValueError(
            "This model's components are independent. Fit it with copula=mr.copula.clayton() or "
            "gumbel(), and with fixed={'kendall': 0} to keep today's estimates."
        )
    plot.show_covariates()
    held = [_refitted(fit, value) for value in values]

    def life(refit: Fit, component: int | None) -> pd.DataFrame:
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            table = refit.quantile(p, component, method="log-wald", **plot.options)
        if len(table) > 1:
            raise ValueError("This plot takes one p, and one value for each covariate.")
        dropped = component is not None and fits_of(refit).estimate.dropped[0, component]
        return table * (np.nan if dropped or refit.status not in ("converged", "boundary") else 1)

    tables = [pd.concat(life(refit, j) for refit in held) for j in range(fit.model.m)]
    plot.component_bands(values, tables)
    system = pd.concat(life(refit, None) for refit in held)["estimate"].to_numpy()
    ax.plot(values, system, label="system", **look(None))

    logliks = np.array([refit.loglik for refit in held])
    rejected = 2 * (np.nanmax([*logliks, fit.loglik]) - logliks) > critical_value(level) ** 2
    if rejected.any() and fits.procedure.criterion.is_likelihood:
        ax.plot(values[rejected], system[rejected], "x", color=INK, label="rejected by the data")
    how = "fixed" if fits.estimate.roles[0, -1] == FIXED else "estimated"
    own = fit.params["kendall"]
    ax.axvline(own, color=INK, linewidth=0.8, linestyle=":", label=f"{how} at {own:.2g}")

    log_scale(ax, "y")
    shown = np.concatenate([system, *(table["estimate"] for table in tables)])
    if len(shown := shown[np.isfinite(shown) & (shown > 0)]):
        low, high = ax.get_ylim()
        ax.set_ylim(max(low, shown.min() / 10), min(high, 10 * shown.max()))
    return plot.finish("Kendall's tau, held fixed", plot.timed(f"B{100 * p:g} life"), below=True)


def _refitted(fit: Fit, kendall: float) -> Fit:
    """Return the fit with its last parameter, ``kendall``, fixed, and other constraints kept."""
    fits = fits_of(fit)
    procedure, data, bounds = fits.procedure, fits.data(0), fits.constraints
    lower, upper = (np.append(end[:-1], kendall) for end in (bounds.lower, bounds.upper))
    constraints = bounds._replace(lower=lower, upper=upper, init=None)
    with on_host():
        found = fit_known(procedure, pack(fits.system, data), constraints, data)
    return Fit(fit.model, fit.data, procedure, constraints, found, "")
