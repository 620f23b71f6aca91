"""The check that a fit of a user's family maximised the likelihood that `Model.loglik` reports.

A search takes its values and derivatives from `likelihood.fast`. For the built-in families, tests
hold that route equal to the plain one. A user's function can hold anything, so its fit is checked.
"""

import numpy as np

from masked_reliability.data.records import Data
from masked_reliability.families.custom import PROBES, check_law
from masked_reliability.fitting.estimate import Estimate
from masked_reliability.fitting.search import Procedure
from masked_reliability.fitting.verdicts import BOUNDARY, NO_MAXIMUM
from masked_reliability.likelihood.loglik import in_blocks, loglik
from masked_reliability.likelihood.packing import pack
from masked_reliability.models.system.system import System

_QUADRATURE_TOLERANCE = 1e-6
_VALUE_TOLERANCE = 1e-5  # For each unit: ten times the error that a hazard's quadrature may have.
_SCORE_TOLERANCE = 0.05  # The change in log-likelihood over one standard error, to first order.
_STEP = 1e-5  # Of a central difference, relative to the parameter or its standard error.
_ROUNDING = 1e-12  # The relative error of a computed log-likelihood, at most.


def users_parameters(system: System) -> list[int]:
    """Return the positions in theta of the parameters of families that a user defined."""
    places = {
        int(place)
        for j, family in enumerate(system.families)
        if (family.base or family).is_custom
        for place in system.layout.index[: len(family.parameters), j]
    }
    return sorted(places)


def trouble_with(procedure: Procedure, found: Estimate, data: Data) -> str | None:
    """Say why a fit of a user's family cannot be trusted, or return None. Call it `on_host`."""
    if not users_parameters(procedure.system):
        return None
    theta, se = np.asarray(found.theta), np.asarray(found.se)
    return _rough_hazard(procedure.system, found, data) or disagreement(
        procedure, data, theta, se, float(found.loglik), int(found.status)
    )


def _rough_hazard(system: System, found: Estimate, data: Data) -> str | None:
    """Raise if a user's hazard is invalid at the fit; say so if it could not be integrated."""
    seen = np.concatenate([a[a > 0] for a in (data.t, data.t_upper) if a is not None] + [[]])
    times = np.quantile(seen if len(seen) else [1.0], np.linspace(0, 1, PROBES))
    for j, family in enumerate(system.families):
        params = np.asarray(found.theta)[system.layout.index[: len(family.parameters), j]]
        # With a change of time scale, the law is read at the ages of an average unit.
        betas = found.theta[
            system.layout.index[len(system.layout.index) - len(system.covariates) :, j]
        ]
        shift = sum(
            b * data.covariates[c].mean() for b, c in zip(betas, system.covariates, strict=True)
        )
        ages = times * np.exp(-shift if system.effect == "aft" else 0)
        error = check_law(family, params, ages)
        if error > _QUADRATURE_TOLERANCE and found.status < NO_MAXIMUM:
            return (
                f"The hazard of {family.name!r} is too rough to integrate: its cumulative hazard "
                f"is off by about {error:.0e}. Give mr.family the times of its jumps as breaks=, "
                "or its cumulative_hazard= as well."
            )
    return None


def disagreement(
    procedure: Procedure, data: Data, theta: np.ndarray, se: np.ndarray, value: float, status: int
) -> str | None:
    """Describe how a fit of a user's family contradicts `Model.loglik`, or return None.

    ``value`` must be the log-likelihood of ``data`` at the estimate ``theta``. At a maximum of the
    likelihood, the score of each free parameter must also vanish. It is taken by central
    differences, which share no derivative rule with the search. Call this within `on_host`.
    """
    system, places = procedure.system, users_parameters(procedure.system)
    if not places or status > BOUNDARY:
        return None
    blocks = in_blocks(system, pack(system, data))

    def plain(theta: np.ndarray) -> float:
        return float(loglik(system, theta, blocks))

    expected, units = plain(theta), float(np.sum(data.count))
    if not np.isclose(value, expected, _VALUE_TOLERANCE, _VALUE_TOLERANCE * units):
        return (
            f"The search reached a log-likelihood of {value:.8g}, but model.loglik gives "
            f"{expected:.8g} at the same parameters. If the hazard jumps or bends, give mr.family "
            "those times as breaks=, or its cumulative_hazard= as well."
        )
    for i in places if procedure.criterion.is_likelihood else ():
        if not 0 < se[i] < np.inf:  # It is fixed, or on a bound.
            continue
        step = _STEP * min(se[i], abs(theta[i]) or np.inf)
        move = step * (np.arange(len(theta)) == i)
        score = (plain(theta + move) - plain(theta - move)) / (2 * step)
        if abs(score) > _SCORE_TOLERANCE / se[i] + _ROUNDING * (abs(expected) + units) / step:
            return (
                "The search stopped where its derivatives vanish, but model.loglik has a slope of "
                f"{score:.3g} in {system.layout.parameters[i].name} there. Check the family's "
                "functions for a stop_gradient or a wrong custom derivative."
            )
    return None
