"""A grid of Monte Carlo studies, as one tidy frame."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import replace
from inspect import signature
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import scipy
from jax import Array

from masked_reliability.models.model import Model, system_of, with_levels
from masked_reliability.models.nesting import Nesting, nesting
from masked_reliability.simulation.design import OPTIONS, design_of
from masked_reliability.simulation.observe import Inspected
from masked_reliability.studies import grids
from masked_reliability.studies.monte_carlo import monte_carlo, runner
from masked_reliability.studies.performance import Measure, share
from masked_reliability.studies.setup import Setup, refuse_unsuited, setup_of
from masked_reliability.studies.study import Study, check_over, table_of
from masked_reliability.wording import unknown, warn


def sweep(
    model: Model,
    theta: Any,
    n: Any,
    reps: int,
    *,
    seed: int | Array,
    observe: Any = None,
    masking: Any = None,
    diagnose: Any = 0.0,
    autopsy: Any = 0.0,
    inspect: Any = None,
    fit_model: Any = None,
    estimator: Any = None,
    prior: Any = None,
    intervals: str | Sequence[str] | None = None,
    level: float = 0.95,
    side: str = "both",
    over: str = "converged",
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Run `monte_carlo` for every combination of settings, and return all of the summaries.

    All cells use the same random numbers, so every model and estimator sees the same samples.
    Cells that differ only in numbers share compiled code, and all are checked before any runs.

    Parameters
    ----------
    model, reps, seed, intervals, level, side
        As in `monte_carlo`.
    theta, n, observe, masking, diagnose, autopsy, inspect, fit_model, estimator, prior
        Each is one value as in `monte_carlo`, a list of them, or a mapping from labels to values.
        A prior is paired with the Bayes estimators, and None with the others.
    over : {"converged", "all"}
        The replications that each summary uses, as in `Study.summary`.
    checkpoint : path, optional
        A folder, in which each study keeps a record of its finished work.
    **options
        Any other options of `monte_carlo`. ``generate`` may also be a list or a mapping.

    Returns
    -------
    DataFrame
        A row for each cell, interval method, and parameter or quantity: the settings, the columns
        of `Study.summary`, the count of each other verdict, and ``lr_power``. That is how often the
        likelihood-ratio test at 1 - ``level`` rejects the row's model for the largest one fitted,
        if nested in it. Coverage is NaN where a method does not apply to an estimator.

    Examples
    --------
    >>> import masked_reliability as mr
    >>> table = mr.sweep(mr.single("exponential"), [[1.0], [2.0]], 50, reps=100, seed=0)
    >>> table[["theta", "n", "parameter", "true"]].values.tolist()
    [['(1)', 50, 'rate', 1.0], ['(2)', 50, 'rate', 2.0]]
    """
    model = with_levels(model, options.get("covariates"))
    given = locals() | options
    parameters = signature(monte_carlo).parameters
    if odd := options.keys() - parameters.keys():
        raise TypeError(unknown("option", min(odd), parameters))
    check_over(over)
    given = {name: given.get(name, parameter.default) for name, parameter in parameters.items()}
    axes = {"theta": grids.theta_axis(model, theta), "n": grids.axis_of(n)}
    axes |= grids.design_axes(model, given)
    axes["observe"] = _same_shape(axes["observe"])
    if "generate" in axes:  # The defaults of the other options do not describe its data.
        axes = {k: axis for k, axis in axes.items() if k not in OPTIONS or given[k] is not None}
    constant = {name: given[name] for name, option in OPTIONS.items() if not option.ranks}
    models = grids.axis_of(model if fit_model is None else fit_model)
    fittings = grids.estimators_with_priors(estimator, prior)
    has_priors = any(fitting.values["prior"] is not None for fitting in fittings)

    def path(*labels: object) -> Path | None:
        # A lone estimator is left out of the file name, so that resuming with another is refused.
        name = repr(labels if len(fittings) > 1 else labels[:2]).encode()
        file = f"{hashlib.sha256(name).hexdigest()[:16]}.checkpoint"
        return None if checkpoint is None else Path(checkpoint, file)

    # Each group holds the studies of one cell and estimator, which differ in the model fitted.
    groups = []
    for cell in grids.crossed(axes):
        design = design_of(model, **constant, **cell.values)
        for fitting in fittings:
            own, setups, runs = given | cell.values | fitting.values, {}, {}
            if has_priors and own["prior"] is None:  # The draws are for the other estimators.
                own["draws"] = None
            for label, fitted in models.items():
                file = path(cell.labels, label, fitting.labels)
                setups[label] = setup_of(own | {"fit_model": fitted}, design)
                runs[label] = runner(setups[label], own | {"checkpoint": file})
            groups.append((cell.labels | fitting.labels, setups, runs))
    refuse_unsuited([setup for _, setups, _ in groups for setup in setups.values()])
    if checkpoint is not None:
        Path(checkpoint).mkdir(parents=True, exist_ok=True)

    tables, outlying = [], 0
    for labels, setups, runs in groups:
        studies = {label: run() for label, run in runs.items()}
        full = max(studies.values(), key=lambda study: len(study.true))
        for label, study in studies.items():
            power = _power(study, full, setups[label], level)
            table = table_of(study, over, () if intervals else ["wald"])
            outlying += table.attrs["outliers"]
            front = pd.DataFrame([labels | {"fit_model": label}] * len(table))
            tables.append(front.join(table).assign(lr_power=power.value, lr_power_mcse=power.mcse))
    if outlying:
        warn(
            f"In {outlying} of the {len(groups) * len(models)} studies, a few outlying "
            "replications decide some mean, RMSE or mean width. Read median and median_width too."
        )
    table = pd.concat(tables, ignore_index=True)
    table.attrs = {"level": level, "side": side, "over": over}
    # Users' programs may read the columns up to lr_power by position, so any others follow it.
    first = [*axes, "fit_model", *table.loc[:, "parameter":"failed"]]
    first += ["lr_power", "estimator", "prior", "interval"]
    return table[[*first, *table.columns.drop(first)]]


def _same_shape(schemes: grids.Axis) -> grids.Axis:
    """Pad every periodic scheme to the same number of inspections, so that all share a program."""

    def periodic(node: object) -> bool:
        return isinstance(node, Inspected) and (node.visits or 1) > 1

    nodes = jax.tree.leaves(list(schemes.values()), periodic)
    most = max((node.visits for node in nodes if periodic(node)), default=0)
    return {
        label: jax.tree.map(
            lambda a: replace(a, visits=most) if periodic(a) else a, scheme, is_leaf=periodic
        )
        for label, scheme in schemes.items()
    }


def _power(restricted: Study, full: Study, setup: Setup, level: float) -> Measure:
    """Return the rejection rate of the likelihood-ratio test of ``restricted`` against ``full``.

    It is NaN unless the models are nested and were fitted by likelihood to the same data.
    """
    small, large = system_of(restricted.model), system_of(full.model)
    # Likelihoods with and without the causes describe different data.
    comparable = small.m == large.m or setup.design.is_black_box
    if not (comparable and setup.procedure.criterion.is_likelihood and small.size < large.size):
        return Measure()
    if nesting(small, large) is Nesting.NO:
        return Measure()
    usable = np.isin([restricted.status, full.status], ["converged", "boundary"]).all(0)
    statistic = 2 * (full.loglik[usable] - restricted.loglik[usable])
    return share(statistic > scipy.special.chdtri(large.size - small.size, 1 - level))
