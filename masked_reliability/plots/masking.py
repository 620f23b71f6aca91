"""A plot of how estimates change if masking depends on the cause, which breaks condition C2."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from masked_reliability.fitting.verdicts import NOT_IDENTIFIED
from masked_reliability.inference.estimands import estimand_of
from masked_reliability.inference.fitted import Fitted
from masked_reliability.inference.predictions import Covariates
from masked_reliability.inference.result import Fit, fits_of
from masked_reliability.inference.sensitivity import checked_odds, refits
from masked_reliability.io.tables.captions import stated
from masked_reliability.models.binding import component_index
from masked_reliability.plots.lives import one_setting
from masked_reliability.plots.style import (
    INK,
    axes_for,
    finish,
    look,
    shown_limits,
    subtitle,
    timed,
)
from masked_reliability.plots.ticks import log_ticks
from masked_reliability.quantities.quantity import quantile
from masked_reliability.wording import listed, method_in_words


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
    ax = axes_for(ax, fit, Fit, (6, 4.4))
    j = component_index(component, fit.components)
    if j is None:
        raise ValueError("Name the component whose failures may be masked more, or less, often.")
    odds = np.union1d(20 ** np.linspace(-1, 1, 41) if odds is None else checked_odds(odds), 1.0)

    lives = [quantile(p, k, covariates=one_setting(fit, covariates)) for k in range(fit.model.m)]
    tables = [fit.derive(life, level=level, side=side) for life in lives]
    own = np.hstack([[table["estimate"], *shown_limits(table, side)] for table in tables]).T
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

    ax.set(xscale="log", yscale="log")
    shown = curves[np.isfinite(curves)]
    ax.set_ylim(top=min(ax.get_ylim()[1], 30 * np.nanmax(own[:, 0])) if len(shown) else None)
    log_ticks(ax.xaxis)
    log_ticks(ax.yaxis)
    subtitle(ax, stated(covariates or {}))
    what = f"odds that a failure of {fit.components[j]} is masked, against the others'"
    return finish(ax, what, timed(f"B{100 * p:g} life", fit), below=True)


def _crossings(odds: np.ndarray, gaps: np.ndarray) -> list[float]:
    """Return the odds nearest to 1, on each side, at which some column of gaps changes sign."""
    rows, columns = np.nonzero(gaps[:-1] * gaps[1:] < 0)
    before, after = gaps[rows, columns], gaps[rows + 1, columns]
    found = odds[rows] * (odds[rows + 1] / odds[rows]) ** (before / (before - after))
    return [*np.sort(found[found < 1])[-1:], *np.sort(found[found >= 1])[:1]]
