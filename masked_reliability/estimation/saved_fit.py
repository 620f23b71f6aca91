"""The content of a saved fit, format version 1.

It records the chart and the point in it, from which predictions are made. A change to `Chart` or
`Estimate` therefore needs a new version and a migration here.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from masked_reliability.core.data import Data
from masked_reliability.core.description import describe, rebuild
from masked_reliability.core.model import Model
from masked_reliability.estimation.chart import Chart, Limits
from masked_reliability.estimation.search import Estimate, Plan

_COLUMNS = ("t", "omega", "t_upper", "candidates", "count", "entry")
_TYPES: dict[str, Any] = {
    **dict.fromkeys(("status", "roles", "steps"), np.int32),
    **dict.fromkeys(("dropped", "interchangeable", "outdone", "candidates"), bool),
    "order": np.int64,
    "omega": np.int8,
}


def fit_content(
    model: Model, data: Data, plan: Plan, limits: Limits, found: Estimate, message: str
) -> dict[str, Any]:
    """Return the fields of a `Fit` as plain data."""
    return {
        "model": describe(model),
        "param_names": model.param_names,
        "message": message,
        "estimator": plan.estimator,
        "method": plan.method,
        "starts": plan.starts,
        "limits": limits._asdict(),
        "estimate": found._asdict() | {"chart": found.chart._asdict()},
        "data": {name: getattr(data, name) for name in _COLUMNS},
        "covariates": list(data.covariates.items()),
        "components": data.components,
        "reading": data.reading,
    }


def _arrays(fields: dict[str, Any]) -> dict[str, Any]:
    return {
        name: None if value is None else np.array(value, _TYPES.get(name, float))
        for name, value in fields.items()
        if not isinstance(value, dict)
    }


def fit_fields(content: dict[str, Any]) -> tuple[Model, Data, Plan, Limits, Estimate, str]:
    """Invert `fit_content`."""
    model, saved = rebuild(content["model"]), content["estimate"]
    data = Data.from_arrays(
        **_arrays(content["data"]),
        covariates={name: np.array(values, float) for name, values in content["covariates"]},
        components=content["components"] or None,
    )
    return (
        model,
        replace(data, reading=content["reading"]),
        Plan(model._system, content["estimator"], content["method"], content["starts"]),
        Limits(**_arrays(content["limits"])),
        Estimate(**_arrays(saved), chart=Chart(**_arrays(saved["chart"]))),
        content["message"],
    )
