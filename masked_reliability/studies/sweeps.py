"""A grid of Monte Carlo studies, as one tidy frame."""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import scipy

from masked_reliability.inference.intervals.wald import critical_value
from masked_reliability.models.model import Model, check_model, system_of, with_levels
from masked_reliability.models.nesting import Nesting, nesting
from masked_reliability.simulation.design import design_of
from masked_reliability.simulation.observe import Inspected
from masked_reliability.studies.grids import crossed, design_options, options_of
from masked_reliability.studies.monte_carlo import monte_carlo
from masked_reliability.studies.study import Study


def sweep(
    model: Model,
    theta: Any,
    n: Any,
    reps: int,
    *,
    seed: Any,
    observe: Any = None,
    masking: Any = None,
    diagnose: Any = 0.0,
    autopsy: Any = 0.0,
    inspect: Any = None,
    fit_model: Any = None,
    level: float = 0.95,
    side: str = "both",
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Run `monte_carlo` for every combination of settings.

    Each of ``theta``, ``n``, ``observe``, ``masking``, ``diagnose``, ``autopsy``, ``inspect`` and
    ``fit_model`` is one value, a list, or a mapping from labels to values. All cells use the same
    random numbers, and those that differ only in numbers share compiled code. ``checkpoint`` is a
    folder, and other options pass on.

    Returns
    -------
    DataFrame
        A row for each cell and parameter: the settings, the columns of ``study.summary()``, the
        count of each other verdict, and ``lr_power``. That is how often the likelihood-ratio test
        at 1 - ``level`` rejects the row's model for the largest one fitted, where that holds it.

    Examples
    --------
    >>> import masked_reliability as mr
    >>> table = mr.sweep(mr.single("exponential"), [[1.0], [2.0]], 50, reps=100, seed=0)
    >>> table[["theta", "n", "parameter", "true"]].values.tolist()
    [['(1)', 50, 'rate', 1.0], ['(2)', 50, 'rate', 2.0]]
    """
    check_model(model)
    critical_value(level, side)
    model = with_levels(model, options.get("covariates"))
    by_name = isinstance(theta, Mapping) and set(theta) == set(model.param_names)
    axes = {
        "theta": options_of(
            [theta[name] for name in model.param_names] if by_name else theta, (1,)
        ),
        "n": options_of(n),
        **design_options(model, observe, masking, diagnose, autopsy, inspect),
    }
    axes["observe"] = _same_shape(axes["observe"])
    fitted = options_of(model if fit_model is None else fit_model)
    units: dict[str, Any] = {
        name: options.get(name) for name in ("covariates", "entry", "right_truncation")
    }
    # A mistake in the last cell should not wait for the first to run.
    cells = [(cell, given, design_of(model, **given, **units)) for cell, given in crossed(axes)]
    if checkpoint is not None:
        Path(checkpoint).mkdir(parents=True, exist_ok=True)

    tables = []
    for cell, setting, design in cells:
        studies = {}
        for label, assumed in fitted.items():
            name = hashlib.sha256(repr((cell, label)).encode()).hexdigest()[:16]
            path = None if checkpoint is None else Path(checkpoint, f"{name}.checkpoint")
            studies[label] = monte_carlo(
                model,
                reps=reps,
                seed=seed,
                fit_model=assumed,
                checkpoint=path,
                **setting,
                **options,
            )
        full = max(studies.values(), key=lambda study: len(study.true))
        by_likelihood = options.get("estimator", "mle") == "mle"
        for label, study in studies.items():
            table = study.summary(level, side=side).reset_index(names="parameter")
            front = pd.DataFrame(cell | {"fit_model": label}, table.index)
            counts = study.verdicts.drop("converged").to_dict()
            power = _power(study, full, level, design.is_black_box) if by_likelihood else np.nan
            tables.append(front.join(table).assign(**counts, lr_power=power))
    return pd.concat(tables, ignore_index=True)


def _same_shape(schemes: dict[Any, Any]) -> dict[Any, Any]:
    """Give every periodic scheme room for the most visits, so that all compile as one."""

    def periodic(node: Any) -> bool:
        return isinstance(node, Inspected) and (node.visits or 1) > 1

    nodes = jax.tree.leaves(list(schemes.values()), periodic)
    most = max((node.visits for node in nodes if periodic(node)), default=0)
    return {
        label: jax.tree.map(
            lambda a: replace(a, visits=most) if periodic(a) else a, scheme, is_leaf=periodic
        )
        for label, scheme in schemes.items()
    }


def _power(restricted: Study, full: Study, level: float, black_box: bool) -> float:
    small, large = system_of(restricted.model), system_of(full.model)
    usable = np.isin([restricted.status, full.status], ["converged", "boundary"]).all(0)
    # Likelihoods with and without the causes describe different data.
    comparable = small.m == large.m or black_box
    if (
        small.size == large.size
        or nesting(small, large) is Nesting.NO
        or not (comparable and usable.any())
    ):
        return np.nan
    statistic = 2 * (full.loglik - restricted.loglik)[usable]
    return float((statistic > scipy.special.chdtri(large.size - small.size, 1 - level)).mean())
