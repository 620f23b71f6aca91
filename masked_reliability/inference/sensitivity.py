"""How the estimates change if masking favours one component.

The usual likelihood assumes that every member of a candidate set would have given that set with
the same probability, which the literature calls condition C2. These refits take one component to
be a stated number of times as likely as the others to do so.
"""

from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from masked_reliability.data.rows import RIGHT
from masked_reliability.fitting.drivers import fit_on_host
from masked_reliability.fitting.estimate import RUNAWAY, UNDETERMINED, Estimate
from masked_reliability.fitting.verdicts import CONVERGED, FAILED, STATUSES
from masked_reliability.inference.fitted import Fitted
from masked_reliability.likelihood.packing import pack
from masked_reliability.likelihood.rows import Exact, Packed, Windows
from masked_reliability.models.system.masking import Bernoulli
from masked_reliability.models.system.structures import leading
from masked_reliability.runtime import progress
from masked_reliability.runtime.compiler import on_host
from masked_reliability.wording import listed, warn

Failures = TypeVar("Failures", Exact, Windows)


def checked_odds(odds: ArrayLike) -> np.ndarray:
    """Return one or more odds as a flat array, or refuse any that is not a positive number."""
    try:
        values = np.atleast_1d(np.asarray(odds, float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim > 1 or not len(values) or not (np.isfinite(values) & (values > 0)).all():
        raise ValueError(f"odds must be positive numbers, such as [0.5, 1, 2], not {odds!r}.")
    return values


def refits(fitted: Fitted, component: int, odds: np.ndarray) -> list[Estimate]:
    """Refit the model at each of ``odds``, as if masking depended on the cause.

    In each masked failure, the likelihood term of ``component`` is multiplied by the odds.
    """
    procedure, data, constraints, found = fitted
    system = procedure.system
    if not procedure.criterion.is_likelihood or system.m == 1:
        raise ValueError("Sensitivity to masking needs several components, and estimator='mle'.")
    if system.masking and system.masking.may_depend_on_cause:
        warn(
            "This fit's masking law already estimates how uneven the masking is, and the odds act "
            "on top of it. To stress condition C2, ask this of a fit without the law.",
        )
    if data.candidates is None:
        data = replace(data, candidates=np.tile((data.omega != RIGHT)[:, None], system.m))
    # The odds single out a component, as a masking law does, so no labels may be exchanged.
    named = replace(system, masking=system.masking or Bernoulli(((1.0,) * system.m,) * system.m))
    procedure = replace(procedure, system=named)
    with on_host(), progress.bar("Refitting", "steps"):
        tilted = partial(_tilted, pack(system, data), np.arange(system.m) == component)
        results = [
            found if ratio == 1 else fit_on_host(procedure, tilted(ratio), constraints)
            for ratio in odds
        ]
    if verdicts := listed(
        f"{ratio:.3g} ({STATUSES[int(refit.status)]})"
        for ratio, refit in dict(zip(odds, results, strict=True)).items()
        if refit.status not in (CONVERGED, found.status)
    ):
        warn(f"The refit did not converge at odds of {verdicts}. What it leaves open is NaN.")
    return results


def _tilted(packed: Packed, own: np.ndarray, odds: float) -> Packed:
    """Multiply by ``odds`` the likelihood term of the component ``own`` in each masked failure."""

    def tilt(rows: Failures) -> Failures:
        sets = rows.candidates if rows.sets is None else rows.sets
        log_odds = np.log(odds) * (leading(own, sets) & (sets.sum(0) > 1))
        return rows._replace(log_odds=log_odds + (0 if rows.log_odds is None else rows.log_odds))

    exact, windows = packed.exact and tilt(packed.exact), packed.windows and tilt(packed.windows)
    return packed._replace(exact=exact, windows=windows)


def sensitivity(fitted: Fitted, component: int, odds: ArrayLike) -> pd.DataFrame:
    """Return the parameters refitted at each of the masking odds; NaN where one is undetermined."""
    odds = checked_odds(odds)
    rows = []
    for ratio, refit in zip(odds, refits(fitted, component, odds), strict=True):
        unknown = np.isin(refit.roles, (RUNAWAY, UNDETERMINED)) | (refit.status == FAILED)
        rows.append(np.where(unknown & (ratio != 1), np.nan, refit.theta))
    names = [parameter.name for parameter in fitted.procedure.system.layout.parameters]
    return pd.DataFrame(rows, pd.Index(odds, name="odds"), names)
