"""Checks that data, covariates and parameters suit a model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from masked_reliability.data.findings import BLANKS
from masked_reliability.data.records import Data, as_data
from masked_reliability.data.rows import DataError, Faults
from masked_reliability.data.validation import is_traced, numbered
from masked_reliability.models.possibility import check_evidence
from masked_reliability.systems.system import System


def bind(system: System, names: tuple[str, ...] | None, data: Any) -> Data:
    """Return `Data` with the model's components, in its order, and only its covariates."""
    data = as_data(data, system.covariates, names or ())
    if np.ndim(data.t) != 1:
        raise DataError(
            f"These data hold times of shape {np.shape(data.t)}, not one column. "
            "Use jax.vmap for a batch of data sets."
        )
    for name in system.covariates:
        if name not in data.covariates:
            raise DataError(
                f"The model needs the covariate {name!r}, but the data's further numeric columns "
                f"are {list(data.covariates)}. Check the name, and code categories as 0/1 columns."
            )
    if len(data.covariates) != len(system.covariates):
        data = replace(data, covariates={name: data.covariates[name] for name in system.covariates})
    return check_evidence(system, _with_components(system, names, data))


def _with_components(system: System, names: tuple[str, ...] | None, data: Data) -> Data:
    data = data._widened(system.m)
    if not data.components and data.diagnosis is None:
        return data
    if system.m == 1:  # One law describes the whole unit, whatever ended it.
        return replace(data, candidates=None, components=(), **dict.fromkeys(BLANKS))
    if not data.components:
        if not is_traced(data.diagnosis):
            faults, numbers = Faults(data._rows), np.asarray(data.diagnosis)
            remedy = f"the model has {system.m} components. Give a number from 1 to {system.m}."
            faults.add(numbers > system.m, "diagnosis", numbers.astype(float), remedy)
            faults.check()
        return replace(data, components=names or numbered(system.m))
    if len(data.components) != system.m:
        raise DataError(
            f"The model has {system.m} components but the data have {len(data.components)} "
            f"({', '.join(data.components)}). Build it with m={len(data.components)}, or list a "
            "component that never failed in read_data(components=[...])."
        )
    if names is None or data.components in (names, numbered(system.m)):
        return data
    if set(names) != set(data.components):
        raise DataError(
            f"The model's components are {', '.join(names)} but the data's are "
            f"{', '.join(data.components)}. Use the same names, or leave out names=."
        )
    return data._in_order(names)


def covariate_values(system: System, covariates: Mapping[str, Any] | None) -> list[Any]:
    """Return the values of the model's covariates, in its order."""
    given = [] if covariates is None else list(covariates.keys())
    if any(name not in given for name in system.covariates):
        example = ", ".join(f"{name!r}: ..." for name in system.covariates)
        raise ValueError(f"This model has covariates. Pass covariates={{{example}}}.")
    if covariates is None or not system.covariates:
        if given:
            raise ValueError("This model has no covariates. Build it with covariates=[...].")
        return []
    return [covariates[name] for name in system.covariates]


def check_domain(system: System, theta: np.ndarray, what: str) -> None:
    """Refuse values outside their parameters' domains. NaN stands for one that is not given."""
    for parameter, value in zip(system.layout.parameters, theta, strict=True):
        on_edge = parameter.closed and value == parameter.lower
        if not (np.isnan(value) or on_edge or parameter.lower < value < parameter.upper):
            raise ValueError(
                f"{what} gives {parameter.name} = {value:g}, but it must lie in "
                f"{'[' if parameter.closed else '('}{parameter.lower:g}, {parameter.upper:g})."
            )
    if np.nansum(theta[system.first_weight :]) >= 1:
        raise ValueError(f"The weights in {what} must sum to less than 1; the last is the rest.")
