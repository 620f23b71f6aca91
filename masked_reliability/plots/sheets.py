"""Whole figures, for the command line."""

import io
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from masked_reliability.inference.predictions import Covariates
from masked_reliability.inference.result import Fit
from masked_reliability.plots import checks, lives, studies
from masked_reliability.simulation.study import Study
from masked_reliability.storage.atomic import write_atomically


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    columns = 2 if count <= 4 else 3
    rows = -(-count // columns)
    figure = Figure(figsize=(4.8 * columns, 3.4 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def of_fit(fit: Fit, level: float, covariates: Covariates) -> Figure:
    """Return the plots that suit a fit."""
    curves = [lives.survival, lives.hazard] + [lives.cause_probability] * (fit.model.m > 1)
    paper = not fit.model.covariates
    figure, axes = _panels(min(len(curves) + paper + 1, 4))
    for draw in curves:
        draw(fit, level=level, covariates=covariates, ax=axes.pop(0))
    if paper:
        checks.weibull_probability(fit, level=level, ax=axes.pop(0))
    if axes:
        checks.residuals(fit, ax=axes[0])
    return figure


def of_study(study: Study, level: float) -> Figure:
    """Return a study's sampling distributions and coverage."""
    names = study.model.param_names if study.converged.any() else ()
    figure, axes = _panels(len(names) + 1)
    for name, ax in zip(names, axes, strict=False):
        studies.sampling_distribution(study, name, ax=ax)
    studies.coverage(study, level=level, ax=axes[-1])
    return figure


def check_format(path: Path) -> None:
    """Refuse a file name that says no picture format."""
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"{path} names no picture format. End it with .png, .pdf or .svg.")


def save(figure: Figure, path: Path) -> None:
    """Write a figure in the format of its name."""
    content = io.BytesIO()
    figure.savefig(content, format=path.suffix[1:].lower(), dpi=150)
    write_atomically(path, content.getvalue())
