"""The content of a saved fit.

It records the search's coordinates and the point in them, from which predictions are made. A
change to `Coordinates` or `Estimate` therefore needs a new version and a migration here. Version
2 differs from 1 in how `description` records a custom law, and may hold findings and categories.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from masked_reliability.data.categories import Categories
from masked_reliability.data.findings import BLANKS
from masked_reliability.data.records import Data
from masked_reliability.families.built_in import BUILT_IN
from masked_reliability.fitting.coordinates import Constraints, Coordinates
from masked_reliability.fitting.estimate import Estimate
from masked_reliability.fitting.search import Procedure
from masked_reliability.fitting.verdicts import NO_MAXIMUM
from masked_reliability.io.saved_model import (
    changed_family,
    describe,
    is_barely_probed,
    rebuild,
)
from masked_reliability.models.model import Model, system_of, with_levels
from masked_reliability.runtime.compiler import on_host

_COLUMNS = ("t", "omega", "t_upper", "candidates", "count", "entry")
_IN_FILE = {"coordinates": "chart", "higher_elsewhere": "outdone"}
_TYPES: dict[str, Any] = {
    **dict.fromkeys(("status", "roles", "steps"), np.int32),
    **dict.fromkeys(("dropped", "interchangeable", "higher_elsewhere", "candidates"), bool),
    "order": np.int64,
    "omega": np.int8,
}


def fit_content(
    model: Model,
    data: Data,
    procedure: Procedure,
    constraints: Constraints,
    found: Estimate,
    message: str,
) -> dict[str, Any]:
    """Return the fields of a `Fit` as plain data."""
    estimate = found._asdict() | {"coordinates": found.coordinates._asdict()}
    return {
        "model": describe(model, found.theta),
        "param_names": model.param_names,
        "message": message,
        "estimator": procedure.estimator,
        "method": procedure.method,
        "starts": procedure.starts,
        "limits": constraints._asdict(),
        "estimate": {_IN_FILE.get(name, name): value for name, value in estimate.items()},
        "data": {name: getattr(data, name) for name in _COLUMNS}
        | {name: getattr(data, name) for name in BLANKS if getattr(data, name) is not None},
        "covariates": [
            (name, vars(x) if isinstance(x, Categories) else x)
            for name, x in data.covariates.items()
        ],
        "components": data.components,
        "reading": data.reading,
    }


def _arrays(fields: dict[str, Any]) -> dict[str, Any]:
    return {
        name: None if value is None else np.array(value, _TYPES.get(name, float))
        for name, value in fields.items()
        if not isinstance(value, dict)
    }


def _covariate(saved: Any) -> Any:
    if isinstance(saved, dict):
        return Categories(np.array(saved["codes"], np.int32), tuple(saved["levels"]))
    return np.array(saved, float)


def fit_fields(
    content: dict[str, Any],
) -> tuple[Model, Data, Procedure, Constraints, Estimate, str]:
    """Invert `fit_content`."""
    model = rebuild(content["model"])
    saved = {name: content["estimate"][_IN_FILE.get(name, name)] for name in Estimate._fields}
    data = Data.from_arrays(
        **_arrays(content["data"]),
        covariates={name: _covariate(values) for name, values in content["covariates"]},
        components=content["components"] or None,
    )
    model = with_levels(model, data.covariates)
    if is_barely_probed(content["model"]) and saved["status"] < NO_MAXIMUM:
        with on_host():  # The likelihood shows any change that the data can see.
            now = float(model.loglik(np.array(saved["theta"], float), data))
        if not np.isclose(now, float(saved["loglik"]), 1e-6, 1e-5):
            raise changed_family(next(f.name for f in model.families if f.name not in BUILT_IN))
    return (
        model,
        replace(data, reading=content["reading"]),
        Procedure(system_of(model), content["estimator"], content["method"], content["starts"]),
        Constraints(**_arrays(content["limits"])),
        Estimate(**_arrays(saved), coordinates=Coordinates(**_arrays(saved["coordinates"]))),
        content["message"],
    )
