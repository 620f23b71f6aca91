"""Plots of the posterior density of a parameter or quantity, beside its prior."""

from functools import partial

import jax
import numpy as np
import scipy
from matplotlib.axes import Axes

from masked_reliability.bayes.priors import Between, Density, Prior, is_logged
from masked_reliability.inference.estimands import Parameters, estimand_of
from masked_reliability.inference.intervals.credible import evenly_spaced
from masked_reliability.inference.result import Fit, fits_of
from masked_reliability.plots.fit_axes import FitAxes
from masked_reliability.plots.style import look, shade
from masked_reliability.plots.ticks import log_scale
from masked_reliability.quantities.records import Quantity
from masked_reliability.runtime.compiler import on_host
from masked_reliability.wording import unknown


def subjects(fit: Fit) -> list[str | Quantity]:
    """Return the free parameters of a fit and the B-lives in its prior, or none without a prior."""
    fits = fits_of(fit)
    if not isinstance(prior := fits.procedure.criterion.penalty, Prior):
        return []
    free = np.array(fit.model.param_names)[fits.constraints.lower < fits.constraints.upper]
    return [*free.tolist(), *(key for key, _ in prior.entries if isinstance(key, Quantity))]


def posterior(
    fit: Fit, name: str | Quantity | None = None, *, ax: Axes | None = None
) -> Axes | list[Axes]:
    """Draw the posterior of a parameter or a quantity, beside what the prior states about it.

    A positive number has a logarithmic axis, and its densities are those of its logarithm. Without
    ``name``, a new figure gets a panel for each free parameter and each B-life in the prior, and
    the list of their axes is returned.

    Parameters
    ----------
    fit : Fit
        A fit with a prior.
    name : str or Quantity, optional
        A parameter's name, or a quantity from ``mr.quantity``.
    ax : Axes, optional
        Where to draw the one that is named.
    """
    if isinstance(fit, Fit) and not subjects(fit):
        raise ValueError("This plot needs a fit with prior=, and a parameter that is not fixed.")
    if isinstance(fit, Fit) and fit.status == "no_maximum":
        raise ValueError(f"There is no posterior to draw. {fit.message}")
    if name is not None or not isinstance(fit, Fit):
        return _panel(FitAxes(fit, ax), name or "")
    if ax is not None:
        raise ValueError("One ax= holds one panel. Name the parameter or quantity to draw on it.")
    from matplotlib import pyplot

    names = subjects(fit)
    columns = min(len(names), 2 if len(names) == 4 else 3)
    rows = -(-len(names) // columns)
    figure = pyplot.figure(figsize=(3.6 * columns, 2.7 * rows), layout="constrained")
    panels = (FitAxes(fit, figure.add_subplot(rows, columns, i + 1)) for i in range(len(names)))
    return list(map(_panel, panels, names))


def _panel(plot: FitAxes, name: str | Quantity) -> Axes:
    ax, fit = plot.ax, plot.fit
    fits, names = fits_of(fit), fit.model.param_names
    prior, system = fits.procedure.criterion.penalty, fits.system
    assert isinstance(prior, Prior)
    if isinstance(name, Quantity):
        estimand, entry, label = estimand_of(fit.model, name, fit.components), 0, repr(name)
        lower, upper = estimand.link.range(1)[:, 0]
        logged = (lower, upper) == (0, np.inf)
        if name.name == "quantile" and not (name.given or name.covariates):
            whose = [fit.components[j] for j in [name.output(fit.components)] if j is not None]
            label = plot.timed(" of ".join([f"B{100 * (name.at or 0):g} life", *whose]))
    elif name in names:
        estimand, entry, label = Parameters(system), names.index(name), name
        lower, upper = fits.constraints.lower[entry], fits.constraints.upper[entry]
        logged = bool(is_logged(system)[entry])
    else:
        raise ValueError(unknown("parameter", name, names))
    to_flat, to_natural = (np.log, np.exp) if logged else (np.asarray, np.asarray)

    # The histogram is of evenly spaced posterior quantiles, since a MAP fit has no draws.
    with on_host():
        values = to_flat(evenly_spaced(fits, estimand)[0, :, entry])
        ends = to_flat([lower, upper])
    if len(finite := values[np.isfinite(values)]) < 2 or not np.ptp(finite):
        raise ValueError(f"{label} has no spread of values to draw. The fit is {fit.status}.")
    low, high = np.quantile(finite, [0.002, 0.998])
    counts, edges = np.histogram(finite, 32, (low, high))
    heights = counts / len(values) / np.diff(edges)
    x, y = to_natural(edges.repeat(2)), np.pad(heights.repeat(2), 1)
    shade(ax, x, y, 0, 0)
    ax.plot(x, y, label="posterior", **look(0))

    law = dict(prior.entries).get(name)
    if law is None or (isinstance(law, Density) and law.function is None):
        ax.plot([], [], " ", label=f"prior: {law or prior.joint or 'none of its own'}")
    else:
        grid, density = _prior_curve(law, logged, low, high, ends)
        ax.plot(to_natural(grid), density, label="prior", **look(1))
    ax.set(ylim=(0, 1.3 * ax.get_ylim()[1]), yticks=[])
    if logged:
        log_scale(ax, "x")
    return plot.finish(label, "density")


def _prior_curve(
    law: Between | Density, logged: bool, low: float, high: float, ends: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a grid and a prior's density on it, both on the log scale if ``logged``.

    The grid stays within the parameter's bounds, ``ends``. It covers the posterior's range, ``low``
    to ``high``, and as much of the prior as fits within six times that distance on either side.
    """
    log_density = jax.vmap(partial(law.log_density, logged=logged))
    grid = np.unique(np.clip(low + (high - low) * np.sinh(np.linspace(-8, 8, 4001)), *ends))
    with on_host():
        logs = np.nan_to_num(np.asarray(jax.jit(log_density)(grid)), nan=-np.inf, posinf=-np.inf)
    density = np.exp(logs - logs.max())
    mass = scipy.integrate.cumulative_trapezoid(density, grid, initial=0)
    first, last = np.interp([0.001, 0.999], mass / mass[-1], grid)
    reach = 6 * (high - low)
    shown = (grid >= np.clip(first, low - reach, low)) & (grid <= np.clip(last, high, high + reach))
    return grid[shown], density[shown] / mass[-1]
