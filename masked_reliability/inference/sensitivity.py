"""Refits under a stated departure from condition C2."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from masked_reliability.data.rows import RIGHT
from masked_reliability.fitting.drivers import fit_on_host
from masked_reliability.fitting.estimate import RUNAWAY, UNDETERMINED, Estimate
from masked_reliability.fitting.verdicts import CONVERGED, FAILED, STATUSES
from masked_reliability.inference.fitted import Fitted
from masked_reliability.likelihood.packing import pack
from masked_reliability.likelihood.rows import Packed
from masked_reliability.models.system.masking import Bernoulli
from masked_reliability.models.system.structures import leading
from masked_reliability.runtime import progress
from masked_reliability.runtime.compiler import on_host
from masked_reliability.wording import FitWarning, listed


def checked_odds(odds: Any) -> np.ndarray:
    """Return one or more odds as a flat array."""
    try:
        values = np.atleast_1d(np.asarray(odds, float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim > 1 or not len(values) or not (np.isfinite(values) & (values > 0)).all():
        raise ValueError(f"odds must be positive numbers, such as [0.5, 1, 2], not {odds!r}.")
    return values


def refits(evidence: Fitted, component: int, odds: np.ndarray) -> list[Estimate]:
    """Refit with a component's w_j multiplied by each of the odds, in masked rows."""
    procedure, data, constraints, found = evidence
    system = procedure.system
    if not procedure.criterion.is_likelihood or system.m == 1:
        raise ValueError("Sensitivity to masking needs several components, and estimator='mle'.")
    if system.masking and system.masking.may_depend_on_cause:
        warnings.warn(
            "This fit's masking law already estimates how uneven the masking is, and the odds act "
            "on top of it. To stress condition C2, ask this of a fit without the law.",
            FitWarning,
            stacklevel=4,
        )
    if data.candidates is None:
        data = replace(data, candidates=np.tile((data.omega != RIGHT)[:, None], system.m))
    # The odds single out a component, as a masking law does, so no labels may be exchanged.
    named = replace(system, masking=system.masking or Bernoulli(((1.0,) * system.m,) * system.m))
    with on_host(), progress.bar("Refitting", "steps"):
        packed, own = pack(system, data), np.arange(system.m) == component
        results = [
            found
            if ratio == 1
            else fit_on_host(
                replace(procedure, system=named), _tilted(packed, own, ratio), constraints
            )
            for ratio in odds
        ]
    statuses = [int(refit.status) for refit in results]
    if odd := {
        r: s for r, s in zip(odds, statuses, strict=True) if s not in (CONVERGED, found.status)
    }:
        verdicts = listed(f"{ratio:.3g} ({STATUSES[status]})" for ratio, status in odd.items())
        warnings.warn(
            f"The refit did not converge at odds of {verdicts}. What it leaves open is NaN.",
            FitWarning,
            stacklevel=4,
        )
    return results


def _tilted(packed: Packed, own: np.ndarray, odds: float) -> Packed:
    def tilt(rows: Any) -> Any:
        sets = rows.candidates if rows.sets is None else rows.sets
        log_odds = np.log(odds) * (leading(own, sets) & (sets.sum(0) > 1))
        return rows._replace(log_odds=log_odds + (0 if rows.log_odds is None else rows.log_odds))

    exact, windows = (rows and tilt(rows) for rows in (packed.exact, packed.windows))
    return packed._replace(exact=exact, windows=windows)


def sensitivity(evidence: Fitted, component: int, odds: Any) -> pd.DataFrame:
    """Return the parameters at each of the odds."""
    odds = checked_odds(odds)
    rows = [
        np.where(
            (np.isin(refit.roles, (RUNAWAY, UNDETERMINED)) | (refit.status == FAILED))
            & (ratio != 1),
            np.nan,
            refit.theta,
        )
        for ratio, refit in zip(odds, refits(evidence, component, odds), strict=True)
    ]
    names = [parameter.name for parameter in evidence.procedure.system.layout.parameters]
    return pd.DataFrame(rows, pd.Index(odds, name="odds"), names)
