"""The profile log-likelihood of one parameter, as a curve."""

import numpy as np
import pandas as pd

from masked_reliability.data.validation import whole_number
from masked_reliability.fitting.estimate import FIXED
from masked_reliability.fitting.fits import Fits
from masked_reliability.fitting.verdicts import NO_MAXIMUM
from masked_reliability.inference.estimands import Parameters
from masked_reliability.inference.intervals.profile.branches import Ends, follow
from masked_reliability.inference.intervals.profile.surface import Surface
from masked_reliability.inference.intervals.records import critical_value
from masked_reliability.numerics.lanes import take
from masked_reliability.runtime.compiler import on_host
from masked_reliability.wording import unknown


def profile_curve(fits: Fits, name: str, level: float, points: int, side: str) -> pd.DataFrame:
    """Return points on a parameter's profile, evenly spaced in the root of the deviance."""
    system, found = fits.system, take(fits.estimate, 0)
    names = [parameter.name for parameter in system.layout.parameters]
    if name not in names:
        raise ValueError(unknown("parameter", name, names))
    if fits.procedure.criterion.penalty:
        raise ValueError(
            "A fit with a prior has no profile likelihood. Use fit.draws, or mr.plots.posterior."
        )
    i = names.index(name)
    if (
        not fits.procedure.criterion.is_likelihood
        or found.status >= NO_MAXIMUM
        or found.roles[i] == FIXED
    ):
        raise ValueError(
            f"{name} has no profile: that needs a free parameter and a likelihood maximum."
        )
    signs = {"lower": [-1], "upper": [1]}.get(side, [-1, 1])
    steps = (whole_number("points", points) - (side != "both")) // len(signs)
    roots = np.outer(signs, np.linspace(0, critical_value(level, side), steps + 1)[1:]).ravel()
    estimand, zero = Parameters(system), np.zeros(len(roots), int)
    ends = Ends(zero, zero, zero + i, np.sign(roots), np.abs(roots))
    with on_host():
        reach = follow(Surface(fits), estimand, ends, fits.estimate.z[zero], 0.0 * zero)
        values = estimand.link.natural(np.tile((ends.sign * reach.height)[:, None], len(names)))[
            :, i
        ]
    # Beyond a bound or an open end, the profile has no point at that depth.
    reached = np.isfinite(reach.height) & np.isclose(reach.deviance, roots**2, 1e-4)
    curve = pd.DataFrame(
        {
            "value": np.append(values[reached], found.theta[i]),
            "loglik": found.loglik - np.append(roots[reached], 0) ** 2 / 2,
        }
    )
    return curve.sort_values("value", ignore_index=True)
