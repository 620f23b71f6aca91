"""The content of a saved fit, in format 3, and how formats 1 and 2 are read.

Beside the model, the data and the options, a file holds two groups of named fields.

``results`` is what a user can read off a fit: ``params``, ``se``, ``cov``, ``loglik``, ``status``
and the number of ``failures``; each parameter's role, as a word of `_WORDS`; and which components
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
from masked_reliability.fitting.estimate import Estimate
from masked_reliability.fitting.search import Procedure
from masked_reliability.fitting.user_criteria import is_users, user_criterion
from masked_reliability.fitting.verdicts import NO_MAXIMUM, STATUSES
from masked_reliability.io.saved_model import changed_family, describe, is_barely_probed, rebuild
from masked_reliability.models.model import Model, system_of, with_levels
from masked_reliability.runtime.compiler import on_host

_RESULTS = ("se", "cov", "loglik", "status", "failures", "roles", "dropped", "interchangeable")
# The group and name under which format 3 holds each saved field of `Estimate` and `Coordinates`.
# Formats 1 and 2 hold them under these keys themselves, with codes in place of `_WORDS`.
_PLACES = {
    "theta": ("results", "params"),
    **{name: ("results", name) for name in _RESULTS},
    **{name: ("free_scale", name) for name in ("log_unit", "centre", "order", "lower", "upper")},
    "typical": ("free_scale", "step"),
    "ends": ("free_scale", "chance_bounds"),
    "margins": ("free_scale", "spline_margins"),
    "z": ("free_scale", "point"),
    "cov_z": ("free_scale", "cov"),
    "unknown": ("free_scale", "undetermined"),
}
_WORDS = {
    "status": STATUSES,
    "roles": ("estimated", "fixed", "on_bound", "undetermined", "runaway"),
}
_TYPES = {"status": np.int32, "roles": np.int32, "order": int}
_TYPES |= dict.fromkeys(("dropped", "interchangeable", "margins"), bool)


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
    fields, prior = found._asdict() | found.coordinates._asdict(), procedure.criterion.penalty
    fields |= {field: np.array(words)[fields[field]] for field, words in _WORDS.items()}
    content: dict[str, Any] = {
        "model": describe(model, found.theta),
        "param_names": model.param_names,
        "message": message,
        "estimator": procedure.estimator,
        "own_criterion": is_users(procedure.criterion),
        "method": procedure.method,
        "starts": procedure.starts,
        "constraints": {name: getattr(constraints, name) for name in ("lower", "upper", "init")},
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
    for field, (group, name) in _PLACES.items():
        content.setdefault(group, {})[name] = fields[field]
    return content


def _arrays(fields: dict[str, Any]) -> dict[str, Any]:
    """Convert a saved fit's JSON values, in which NaN and infinity are text, to arrays."""
    return {
        name: None if value is None else np.array(value, float).astype(_TYPES.get(name, float))
        for name, value in fields.items()
    }


def _estimate(content: dict[str, Any]) -> Estimate:
    """Rebuild a saved fit's `Estimate`. The optimiser's diagnostics are not saved, and are None."""
    if "results" in content:
        saved = {field: content[group].get(name) for field, (group, name) in _PLACES.items()}
        saved |= {field: np.vectorize(words.index)(saved[field]) for field, words in _WORDS.items()}
    else:
        saved = content["estimate"] | content["estimate"]["chart"]
    fields = _arrays({field: saved.get(field) for field in _PLACES})
    fields["coordinates"] = Coordinates._make(fields[name] for name in Coordinates._fields)
    return Estimate._make(map(fields.get, Estimate._fields))


def _covariate(saved: dict[str, Any] | list[float]) -> Categories | np.ndarray:
    """Return a saved covariate: categories as their codes and levels, or else numbers."""
    if isinstance(saved, dict):
        return Categories(np.array(saved["codes"], np.int32), tuple(saved["levels"]))
    return np.array(saved, float)


def fit_fields(
    content: dict[str, Any],
) -> tuple[Model, Data, Procedure, Constraints, Estimate, str, np.ndarray | None]:
    """Return the arguments of `Fit` from a saved file's content, which `fit_content` made."""
    model, found = rebuild(content["model"]), _estimate(content)
    data = Data.from_arrays(
        **_arrays(content["data"]),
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
        Constraints(**_arrays(content.get("constraints") or content["limits"])),
        found,
        content["message"],
        draws,
    )
