"""Views of a fit, row by row or along a profile, for checking it."""

import numpy as np
import pandas as pd

from masked_reliability.arrays import AnyArray
from masked_reliability.data.records import map_ages, with_only_covariates, without_components
from masked_reliability.data.rows import RIGHT
from masked_reliability.data.validation import whole_number
from masked_reliability.fitting.estimate import FIXED
from masked_reliability.fitting.verdicts import NO_MAXIMUM
from masked_reliability.inference.fitted import Fitted
from masked_reliability.inference.intervals.bootstrap import cause_shares
from masked_reliability.inference.intervals.profile import profile_limits
from masked_reliability.inference.intervals.wald import critical_value
from masked_reliability.inference.quantities import Parameters
from masked_reliability.models.model import Model
from masked_reliability.runtime.compiler import on_host
from masked_reliability.wording import unknown


def attribution(evidence: Fitted, components: tuple[str, ...]) -> pd.DataFrame:
    """Return each failure's cause probabilities."""
    rows = np.flatnonzero(evidence.data.omega != RIGHT)
    shares = cause_shares(evidence.procedure.system, *evidence.centred())
    return pd.DataFrame(shares[rows], pd.Index(rows, name="row"), list(components))


def cox_snell(model: Model, evidence: Fitted) -> pd.DataFrame:
    """Return the data on the scale of the fitted cumulative hazard."""
    theta, data = evidence.centred()

    def cumulative_hazard(t: AnyArray) -> AnyArray:
        return np.asarray(model.cumulative_hazard(theta, t, covariates=data.covariates))

    with on_host():
        residuals = map_ages(cumulative_hazard, without_components(data))
    return with_only_covariates(residuals, {}).to_frame()


def profile_curve(
    evidence: Fitted, name: str, level: float, points: int, side: str
) -> pd.DataFrame:
    """Return points on a parameter's profile, evenly spaced in the root of the deviance."""
    system, found = evidence.procedure.system, evidence.found
    names = [parameter.name for parameter in system.layout.parameters]
    if name not in names:
        raise ValueError(unknown("parameter", name, names))
    i = names.index(name)
    if (
        evidence.procedure.estimator != "mle"
        or found.status >= NO_MAXIMUM
        or found.roles[i] == FIXED
    ):
        raise ValueError(
            f"{name} has no profile: that needs a free parameter and a likelihood maximum."
        )
    signs = {"lower": [-1], "upper": [1]}.get(side, [-1, 1])
    steps = (whole_number("points", points) - (side != "both")) // len(signs)
    roots = np.outer(signs, np.linspace(0, critical_value(level, side), steps + 1)[1:]).ravel()
    quantity = Parameters(system, found.coordinates)
    with on_host():
        linked = profile_limits(
            evidence, quantity, np.zeros(len(roots), int), np.full(len(roots), i), roots
        )
        values = quantity.natural(np.tile(linked[:, None], len(names)))[:, i]
    # Beyond a bound or an open end, the profile has no point at that depth.
    reached = np.isfinite(linked) & ~np.isclose(
        values[:, None], [end[i] for end in evidence.constraints[:2]], 1e-9, 0
    ).any(1)
    curve = pd.DataFrame(
        {
            "value": np.append(values[reached], found.theta[i]),
            "loglik": found.loglik - np.append(roots[reached], 0) ** 2 / 2,
        }
    )
    return curve.sort_values("value", ignore_index=True)
