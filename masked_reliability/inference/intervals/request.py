"""The limits of one fit as a user asks for them: the default method, and the warnings."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from masked_reliability.fitting.estimate import ON_BOUND
from masked_reliability.fitting.fits import Fits
from masked_reliability.fitting.verdicts import BOUNDARY, NO_MAXIMUM
from masked_reliability.inference.estimands import Estimand, Parameters
from masked_reliability.inference.intervals.methods import METHODS, check_method, interval
from masked_reliability.inference.intervals.profile.limits import has_ends, only_lower_limits
from masked_reliability.inference.intervals.records import Cautions, critical_value
from masked_reliability.numerics.lanes import take
from masked_reliability.runtime.compiler import on_host
from masked_reliability.wording import listed, warn


class Request(NamedTuple):
    """The confidence limits that a user has asked for, as `Fit.confint` describes them."""

    level: float
    side: str
    method: str | None
    options: Mapping[str, object]
    usual: str = "log-wald"  # the method that None stands for, where the delta method holds

    def checked(self, fits: Fits) -> float:
        """Refuse what does not suit the fit; return how many standard errors out the limits lie."""
        method = self.usual if self.method is None else self.method
        check_method(method, fits.procedure, self.options)
        return abs(critical_value(self.level, self.side))

    def method_for(self, fits: Fits, estimand: Estimand) -> str:
        """Return the method for the limits of one fit.

        None chooses the ``usual`` Wald method where the delta method holds, and the profile where
        it does not. A method that is named is kept, with a warning if it is a Wald method that
        fails. For draws from a posterior, None chooses credible limits.
        """
        root, method = self.checked(fits), self.method
        if fits.draws is not None:
            return method or "credible"
        if only_lower_limits(fits)[0]:
            return "profile"
        if method and not METHODS[method].uses_delta_method:
            return method
        with on_host():
            reason = _why_delta_method_fails(fits, estimand, root)
        if reason and method:
            warn(
                f"These {method} limits rest on the delta method, which does not hold here: "
                f"{reason}. They may be far too narrow. Leave out method=, or use method='profile'."
            )
        return method or ("profile" if reason else self.usual)

    def table(self, fits: Fits, estimand: Estimand) -> pd.DataFrame:
        """Return a DataFrame of one fit's estimates and limits; ``attrs`` names the method."""
        method = self.method_for(fits, estimand)
        options = self.options if method == self.method else {}
        *columns, cautions = interval(fits, estimand, method, self.level, self.side, **options)
        warn_of(cautions)
        table = pd.DataFrame(np.vstack(columns).T, columns=["estimate", "lower", "upper"])
        table.attrs["method"] = method
        return table


def warn_of(cautions: Cautions) -> None:
    """Issue each warning that an interval method returned for a batch of one fit."""
    for message, applies in cautions.items():
        if applies[0]:
            warn(message)


def _why_delta_method_fails(fits: Fits, estimand: Estimand, root: float) -> str:
    """Say why Wald limits at ``root`` standard errors are invalid for one fit.

    The string is empty if the delta method holds, or there are no limits at all.
    """
    found, system = take(fits.estimate, 0), fits.system
    if found.status >= NO_MAXIMUM or not fits.procedure.criterion.is_likelihood:
        return ""
    pairs = zip(system.layout.parameters, found.roles, strict=True)
    if on_bound := [parameter.name for parameter, role in pairs if role == ON_BOUND]:
        return f"it takes {listed(on_bound)}, estimated on a bound, to be known"
    if found.status == BOUNDARY or found.dropped.any():
        return "the estimate is on the boundary of the model, and it takes that to be known"
    if isinstance(estimand, Parameters):
        return ""
    # Survival is exactly 1 before a location, and a life is infinite if too few units can fail or
    # the tail is too heavy. A quantity at such an end has no slope that could show its error.
    can_end = has_ends(system)
    if not (can_end or estimand.may_diverge):
        return ""
    se = np.sqrt(np.diag(found.cov_z))
    moves = root * found.cov_z[se > 0] / se[se > 0, None]  # To each parameter's own Wald limits.
    moved = np.maximum(found.z + np.vstack([moves, -moves]), found.coordinates.lower)
    at_an_end = np.isinf(estimand.linearised(found.coordinates, np.vstack([found.z, moved])).values)
    if can_end and at_an_end[0].any():
        return "the estimate is at an end of its range, such as an infinite life"
    if (at_an_end != at_an_end[0]).any():
        return "the quantity reaches an end of its range within the error of the parameters"
    return ""
