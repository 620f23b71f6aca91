"""Figures of several plots each, for the command line's ``--plot`` and ``--report``."""

import io
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from masked_reliability.inference.predictions import Covariates
from masked_reliability.inference.result import Fit
from masked_reliability.io.atomic import write_atomically
from masked_reliability.plots import checks, curves, fit_axes, priors, studies
from masked_reliability.studies.study import Study

Draw = Callable[..., Axes | list[Axes]]
INCIDENCE, _PAPER = "Incidence by cause", "Probability plot"


def plots_of(
    fit: Fit, covariates: Covariates, reach: Sequence[float], **limits: Any
) -> dict[str, Draw]:
    """Return a drawing function, by title, for each plot that suits a fit.

    The time axes extend to include the times ``reach``. ``limits`` holds the ``level`` and ``side``
    of the confidence bands.
    """
    reach, plots = [t for t in reach if 0 < t < np.inf], dict[str, Draw]()
    placed = covariates is not None or not fit.model.covariates
    if not fit_axes.any_failed(fit):  # Only one limit exists: a life's lower, and a hazard's upper.
        limits["side"] = "both"
    if covariates is not None:
        first = fit.quantile(0.01, covariates=covariates)
        reach += [*fit_axes.in_view(fit, first), fit_axes.span(fit, covariates)]
    if placed or checks.stress_levels(fit):
        plots[_PAPER] = partial(
            checks.weibull_probability, fit, reach, covariates=covariates, **limits
        )
    if placed:
        t = fit_axes.even_times(fit, covariates, 1.05 * max(reach, default=0))
        over_time: dict[str, Draw] = {"Survival": curves.survival, "Hazard": curves.hazard}
        if fit.model.m > 1:
            over_time["Cause of a failure"] = curves.cause_probability
            over_time[INCIDENCE] = curves.incidence
        for title, draw in over_time.items():
            plots[title] = partial(draw, fit, t, covariates=covariates, **limits)
    plots["Residuals"] = partial(checks.residuals, fit)
    names = priors.subjects(fit) if fit.status != "no_maximum" else []
    return plots | {f"Posterior of {name}": partial(priors.posterior, fit, name) for name in names}


def write(path: Path, plots: Mapping[str, Draw]) -> None:
    """Save plots as the panels of one figure, where the probability plot takes a whole row."""
    wide = int(_PAPER in plots)
    columns, cells = min(len(plots), 2 if wide or len(plots) <= 4 else 3), len(plots) + wide
    rows = -(-cells // columns)
    heights = [4.4] * wide + [3.4] * (rows - wide)
    figure = Figure(figsize=(4.8 * columns, sum(heights)), layout="constrained")
    # Each row has a layout of its own, so that the box beside one plot leaves the others wide.
    strips = figure.subfigures(rows, squeeze=False, height_ratios=heights)[:, 0]
    for i, (title, draw) in enumerate(plots.items()):
        row, column = divmod(i + wide * (i > 0), columns)
        draw(ax=strips[row].add_subplot(1, 1 if title == _PAPER else columns, column + 1))
    figure.savefig(content := io.BytesIO(), format=path.suffix[1:].lower(), dpi=150)
    write_atomically(path, content.getvalue())


def as_png(title: str, draw: Draw) -> bytes:
    """Return one plot as the bytes of a PNG image."""
    figure = Figure(figsize=(9.6, 4.4) if title == _PAPER else (4.8, 3.4), layout="constrained")
    draw(ax=figure.add_subplot())
    figure.savefig(content := io.BytesIO(), format="png", dpi=170)
    return content.getvalue()


def study_plots(study: Study, over: str) -> dict[str, Draw]:
    """Return a study's sampling distributions, and the coverage of each method, by title."""
    table = study.to_frame()
    names = table["name"][(table["status"] == "converged") & table["estimate"].notna()].unique()
    plots: dict[str, Draw] = {k: partial(studies.sampling_distribution, study, k) for k in names}
    return plots | {
        f"Coverage, {method}": partial(studies.coverage, study, method=method, over=over)
        for method in table["interval"].unique()
    }


def sweep_plots(table: pd.DataFrame) -> dict[str, Draw]:
    """Return each parameter's and quantity's RMSE and coverage across a sweep, by title."""
    return {
        f"{measure}, {name}": partial(studies.sweep, rows, measure)
        for measure in ("rmse", "coverage")
        for name, rows in table.groupby("parameter", sort=False)
    }


def check_format(path: Path) -> None:
    """Raise unless the file's extension is an image format that Matplotlib can write."""
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"{path} names no picture format. End it with .png, .pdf or .svg.")
