"""What the plots of a fit share: axes with confidence bands, and the values and ranges to draw."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from masked_reliability.data.records import Data
from masked_reliability.data.rows import EXACT, LEFT, RIGHT
from masked_reliability.data.truncation import is_right_truncated
from masked_reliability.inference.estimands import Prediction
from masked_reliability.inference.intervals.wald import standard_errors
from masked_reliability.inference.nonparametric import nonparametric, truncation_window
from masked_reliability.inference.predictions import Component, Covariates
from masked_reliability.inference.result import Fit, fits_of
from masked_reliability.io.tables.captions import stated, time_unit
from masked_reliability.io.tables.cells.durations import as_times
from masked_reliability.models.binding import component_index, covariate_values, plain_values
from masked_reliability.models.model import system_of
from masked_reliability.plots.style import SIZE, axes_for, finish, look, shade, subtitle
from masked_reliability.wording import listed, method_in_words


class FitAxes:
    """Axes on which to draw a fit, with confidence limits at one ``level`` and ``side``.

    ``options`` holds those two and the ``covariates``, as the fit's own methods take them.
    """

    def __init__(
        self,
        fit: Fit,
        ax: Axes | None,
        level: float = 0.95,
        side: str = "both",
        covariates: Covariates = None,
        size: tuple[float, float] = SIZE,
    ) -> None:
        self.fit, self.ax = fit, axes_for(ax, fit, Fit, size)
        self.level, self.side, self.covariates = level, side, covariates
        self.options: dict[str, Any] = {"level": level, "side": side, "covariates": covariates}
        self._methods: list[str] = []  # the interval methods of the limits that are drawn
        if not fit.converged:
            self.ax.set_title(f"verdict: {fit.status}", loc="right", fontsize="small")

    def show_covariates(self) -> None:
        """Title the axes with the one value of each covariate at which they are drawn."""
        if values := stated(one_setting(self.fit, self.covariates)):
            subtitle(self.ax, f"at {values}")

    def over_time(self, t: ArrayLike | None) -> np.ndarray:
        """Set up a time axis, and return the sorted times ``t``, by default evenly spaced ones."""
        self.show_covariates()
        t = even_times(self.fit, self.covariates) if t is None else as_times(t, self.fit.data)
        t = np.sort(np.ravel(t))
        self.ax.set_xlim(0, t[-1] or None)
        return t

    def limits(self, table: pd.DataFrame) -> list[pd.Series]:
        """Return the lower and upper limits to draw. A one-sided interval ends at the estimate."""
        if table["lower"].notna().any():
            self._methods.append(table.attrs["method"])
        return [table[e if self.side in ("both", e) else "estimate"] for e in ("lower", "upper")]

    def band(self, x: np.ndarray, table: pd.DataFrame, label: str, j: int | None) -> None:
        """Draw a table's estimates against x, with their confidence band, in curve j's style."""
        lower, upper = self.limits(table)
        shade(self.ax, x, lower, upper, j)
        self.ax.plot(x, table["estimate"], label=label, **look(j))

    def component_bands(self, x: np.ndarray, tables: list[pd.DataFrame]) -> None:
        """Draw each component's curve and confidence band, from a table for each."""
        for j, (name, table) in enumerate(zip(self.fit.components, tables, strict=True)):
            self.band(x, table, name if len(tables) > 1 else "fit", j)

    def timed(self, label: str) -> str:
        """Add the unit of time to the label of an axis."""
        unit = time_unit(self.fit.data)
        return f"{label} ({unit})" if unit else label

    def finish(
        self, x: str, y: str, kind: str = "pointwise {} limits", below: bool = False
    ) -> Axes:
        """Label the axes, and add a legend whose title describes any confidence limits drawn.

        The names of their interval methods replace the braces in ``kind``.
        """
        words = kind.format(method_in_words(listed(dict.fromkeys(self._methods))))
        title = f"with {100 * self.level:g}%{f' {self.side}' * (self.side != 'both')} {words}"
        return finish(self.ax, x, y, title if self._methods else None, below)


def estimates(
    fit: Fit, kind: str, at: ArrayLike, component: Component = None, covariates: Covariates = None
) -> np.ndarray:
    """Return the estimates of ``fit.survival``, ``quantile`` or ``incidence``, without limits.

    ``kind`` is that method's name, and ``at`` its times or probabilities. The method itself may
    need a profile likelihood for its limits, which is far slower.
    """
    system, at = system_of(fit.model), np.ravel(at).astype(float)
    x = np.array(covariate_values(system, covariates), float).reshape(-1, 1).repeat(len(at), 1)
    output = component_index(component, fit.components)
    estimand = Prediction(system, kind, output, at, None, x)
    return standard_errors(fits_of(fit), estimand).estimate[0]


def observed(data: Data, survival: Callable[[float], np.ndarray]) -> pd.DataFrame:
    """Return the nonparametric estimate of survival, to be drawn beside a fitted ``survival``.

    Under truncation it is conditional on failing within a window of ages, so it is scaled to run
    between the fitted survival at the window's two ends.
    """
    steps, (first, last) = nonparametric(data), truncation_window(data)
    top, bottom = survival(first) if first > 0 else 1, survival(last) if last < np.inf else 0
    return steps.assign(survival=bottom + (top - bottom) * steps["survival"].to_numpy())


def estimate_name(data: Data) -> str:
    """Return the name of the nonparametric estimate for these data."""
    if is_right_truncated(data):
        plain = (data.omega == EXACT).all() and not np.any(data.entry)
        return "Lynden-Bell" if plain else "Turnbull"
    return "Turnbull" if (data.omega >= LEFT).any() else "Kaplan–Meier"


def one_setting(fit: Fit, covariates: Covariates) -> dict[str, Any]:
    """Return the one value of each covariate at which a plot is drawn."""
    given = plain_values(system_of(fit.model), covariates)
    if any(np.size(value) != 1 for value in given.values()):
        raise ValueError("A plot takes one value for each covariate. Draw others on the same ax=.")
    return {name: np.ravel(x)[0] if np.ndim(x) else x for name, x in given.items()}


def any_failed(fit: Fit) -> bool:
    """Say whether the data hold a failure, or a prior gives the fit an estimate without one."""
    failures = fit.data.count[fit.data.omega != RIGHT]
    return bool(failures.any() or fits_of(fit).procedure.criterion.penalty)


def in_view(fit: Fit, table: pd.DataFrame) -> list[float]:
    """Return the values of a table of lives or survival that a plot's axes should include.

    These are the estimates. With no failures an estimate is only where the optimiser stopped, so
    the lower confidence limits are used instead.
    """
    return [x for x in table["estimate" if any_failed(fit) else "lower"] if 0 < x < np.inf]


def last_time(fit: Fit) -> float:
    """Return the latest time in the data."""
    return float(np.max(fit.data.t if fit.data.t_upper is None else fit.data.t_upper)) or 1.0


def span(fit: Fit, covariates: Covariates) -> float:
    """Return the last time to draw, which by default is the latest in the data.

    At given covariates it is the age by which 95% of the units that ever fail have failed.
    """
    if not (given := one_setting(fit, covariates)) or not any_failed(fit):
        return last_time(fit)
    ever = 1 - estimates(fit, "survival", np.inf, None, given).item()
    life = estimates(fit, "quantile", 0.95 * ever if ever > 0 else 0, None, given).item()
    return life if 0 < life < np.inf else last_time(fit)


def points(fit: Fit) -> int:
    """Return the number of points in a curve: fewer if each may need a profile likelihood."""
    return 200 if fit.converged else 50


def even_times(fit: Fit, covariates: Covariates, beyond: float = 0) -> np.ndarray:
    """Return evenly spaced times up to a plot's default last time, or ``beyond`` if later."""
    return np.linspace(0.005, 1, points(fit)) * max(span(fit, covariates), beyond)
