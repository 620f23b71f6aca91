"""The content of a saved fit, in format 3, and the migration from formats 1 and 2.

Beside the model, the data and the options, a file holds two groups of named fields.

``results`` is what a user can read off a fit: ``params``, ``se``, ``cov``, ``loglik``, ``status``
and the number of ``failures``; each parameter's role, as a word of `_ROLES`; and which components
have ``dropped`` out or are ``interchangeable``.

``free_scale`` is the same estimate on a scale where nothing overflows, from which predictions and
their limits are made. Measure time in units of exp(``log_unit``) and covariates from ``centre``.
The parameters for those data are the model's map of ``step`` · ``point`` onto their ranges, with
masking chances inside ``chance_bounds``, and component ``order[j]`` in place j. ``lower`` and
``upper`` bound the point, ``cov`` is its covariance, and the rows of ``undetermined`` span the
directions in which the likelihood is flat.

A fit with a prior also holds the ``prior``, and its ``draws`` of theta if it made any.

Nothing else of a search is kept, so its records may change without a new format.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from masked_reliability.bayes.options import bayes_criterion
from masked_reliability.bayes.priors import Prior
from masked_reliability.data.categories import Categories
from masked_reliability.data.records import Data, columns_of
from masked_reliability.families.built_in import BUILT_IN
from masked_reliability.fitting.coordinates import Constraints, Coordinates
from masked_reliability.fitting.criteria import CRITERIA
from masked_reliability.fitting.estimate import (
    ESTIMATED,
    FIXED,
    ON_BOUND,
    RUNAWAY,
    UNDETERMINED,
    Estimate,
)
from masked_reliability.fitting.search import Procedure
from masked_reliability.fitting.user_criteria import is_users, user_criterion
from masked_reliability.fitting.verdicts import NO_MAXIMUM, STATUSES
from masked_reliability.io.saved_model import (
    changed_family,
    describe,
    is_barely_probed,
    rebuild,
)
from masked_reliability.models.model import Model, system_of, with_levels
from masked_reliability.runtime.compiler import on_host

_ROLES = {
    ESTIMATED: "estimated",
    FIXED: "fixed",
    ON_BOUND: "on_bound",
    UNDETERMINED: "undetermined",
    RUNAWAY: "runaway",
}


def fit_content(
    model: Model,
    data: Data,
    procedure: Procedure,
    constraints: Constraints,
    found: Estimate,
    message: str,
    draws: np.ndarray | None,
) -> dict[str, Any]:
    """Return the fields of a `Fit` as plain data."""
    scale, prior = found.coordinates, procedure.criterion.penalty
    return {
        "model": describe(model, found.theta),
        "param_names": model.param_names,
        "message": message,
        "estimator": procedure.estimator,
        "own_criterion": is_users(procedure.criterion),
        "method": procedure.method,
        "starts": procedure.starts,
        "constraints": {
            "lower": constraints.lower,
            "upper": constraints.upper,
            "init": constraints.init,
        },
        "results": {
            "params": found.theta,
            "se": found.se,
            "cov": found.cov,
            "loglik": found.loglik,
            "status": STATUSES[int(found.status)],
            "failures": found.failures,
            "roles": [_ROLES[role] for role in found.roles.tolist()],
            "dropped": found.dropped,
            "interchangeable": found.interchangeable,
        },
        "free_scale": {
            "log_unit": scale.log_unit,
            "centre": scale.centre,
            "step": scale.typical,
            "chance_bounds": scale.ends,
            "spline_margins": scale.margins,
            "order": scale.order,
            "point": found.z,
            "lower": scale.lower,
            "upper": scale.upper,
            "cov": found.cov_z,
            "undetermined": found.unknown,
        },
        "prior": prior and prior.as_plain_data(),
        "draws": draws,
        "data": columns_of(data),
        "covariates": [
            (name, vars(x) if isinstance(x, Categories) else x)
            for name, x in data.covariates.items()
        ],
        "components": data.components,
        "reading": data.reading,
    }


def _migrated(content: dict[str, Any]) -> dict[str, Any]:
    """Convert the content of a fit saved in format 1 or 2 to format 3."""
    old, chart = content["estimate"], content["estimate"]["chart"]
    statuses = ("converged", "boundary", "not_identified", "no_maximum", "failed")
    roles = ("estimated", "fixed", "on_bound", "undetermined", "runaway")
    same = ("se", "cov", "loglik", "failures", "dropped", "interchangeable")
    return content | {
        "constraints": content["limits"],
        "results": {
            **{name: old[name] for name in same},
            "params": old["theta"],
            "status": statuses[old["status"]],
            "roles": [roles[code] for code in old["roles"]],
        },
        "free_scale": {
            **{name: chart[name] for name in ("log_unit", "centre", "order", "lower", "upper")},
            "step": chart["typical"],
            "chance_bounds": chart.get("ends"),
            "point": old["z"],
            "cov": old["cov_z"],
            "undetermined": old["unknown"],
        },
    }


def _reals(fields: dict[str, Any]) -> dict[str, Any]:
    """Return a saved dictionary's numeric fields as float arrays. JSON has NaN and inf as text."""
    return {
        name: None if value is None else np.array(value, float)
        for name, value in fields.items()
        if name not in ("status", "roles")
    }


def _estimate(content: dict[str, Any]) -> Estimate:
    """Rebuild a saved fit's `Estimate`. The optimiser's diagnostics are not saved, and are None."""
    results, scale = _reals(content["results"]), _reals(content["free_scale"])
    codes = {word: code for code, word in _ROLES.items()}
    coordinates = Coordinates(
        log_unit=scale["log_unit"],
        centre=scale["centre"],
        typical=scale["step"],
        lower=scale["lower"],
        upper=scale["upper"],
        order=scale["order"].astype(int),
        ends=scale["chance_bounds"],
        margins=None if scale.get("spline_margins") is None else scale["spline_margins"] > 0,
    )
    return Estimate._make([None] * len(Estimate._fields))._replace(
        theta=results["params"],
        se=results["se"],
        cov=results["cov"],
        loglik=results["loglik"],
        status=np.array(STATUSES.index(content["results"]["status"]), np.int32),
        failures=results["failures"],
        roles=np.array([codes[word] for word in content["results"]["roles"]], np.int32),
        dropped=results["dropped"].astype(bool),
        interchangeable=results["interchangeable"].astype(bool),
        coordinates=coordinates,
        z=scale["point"],
        cov_z=scale["cov"],
        unknown=scale["undetermined"],
    )


def _covariate(saved: dict[str, Any] | list[float]) -> Categories | np.ndarray:
    if isinstance(saved, dict):
        return Categories(np.array(saved["codes"], np.int32), tuple(saved["levels"]))
    return np.array(saved, float)


def fit_fields(
    content: dict[str, Any],
) -> tuple[Model, Data, Procedure, Constraints, Estimate, str, np.ndarray | None]:
    """Return the arguments of `Fit` from a saved file's content, which `fit_content` made."""
    content = content if "results" in content else _migrated(content)
    model, found = rebuild(content["model"]), _estimate(content)
    data = Data.from_arrays(
        **_reals(content["data"]),
        covariates={name: _covariate(values) for name, values in content["covariates"]},
        components=content["components"] or None,
    )
    model = with_levels(model, data.covariates)
    if is_barely_probed(content["model"]) and found.status < NO_MAXIMUM:
        with on_host():  # The likelihood shows any change that the data can see.
            now = float(model.loglik(found.theta, data))
        if not np.isclose(now, found.loglik, 1e-6, 1e-5):
            raise changed_family(next(f.name for f in model.families if f.name not in BUILT_IN))
    name = content["estimator"]
    draws = None if content.get("draws") is None else np.array(content["draws"], float)
    if content.get("prior"):
        prior = Prior.from_plain_data(model, content["prior"])
        criterion = bayes_criterion(name, prior, 0 if draws is None else len(draws))
    elif content.get("own_criterion"):
        criterion = user_criterion(model, None, name)
    else:
        criterion = CRITERIA[name]
    return (
        model,
        replace(data, reading=content["reading"]),
        Procedure(system_of(model), criterion, content["method"], content["starts"]),
        Constraints(**_reals(content["constraints"])),
        found,
        content["message"],
        draws,
    )
