"""Matching data, covariates and parameters to a model, with an error for whatever does not suit."""

from dataclasses import replace
from numbers import Integral
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from masked_reliability.data.categories import Categories
from masked_reliability.data.records import (
    Data,
    as_data,
    reordered,
    row_labels,
    spare_columns,
    widened,
    with_only_covariates,
    without_components,
)
from masked_reliability.data.rows import DataError, Faults
from masked_reliability.data.validation import covariate_column, is_traced, numbered
from masked_reliability.models import terms
from masked_reliability.models.possibility import check_evidence
from masked_reliability.models.system.system import System
from masked_reliability.wording import unknown

Covariates = terms.Columns | None
Component = int | str | None


def component_index(component: Component, names: tuple[str, ...]) -> int | None:
    """Return a component's position, given that or its name. None stands for the system."""
    if component is None:
        return None
    if isinstance(component, str):
        if component not in names:
            raise ValueError(unknown("component", component, names))
        return names.index(component)
    if not isinstance(component, Integral) or not 0 <= component < len(names):
        raise ValueError(
            f"component is a position from 0 to {len(names) - 1} or a name "
            f"({', '.join(map(repr, names))}), not {component!r}."
        )
    return int(component)


def pair_index(a: Component, b: Component, names: tuple[str, ...]) -> int:
    """Return the place of an ordered pair of components in a flattened (m, m) matrix."""
    first, second = component_index(a, names), component_index(b, names)
    if first is None or second is None or first == second:
        raise ValueError(f"outlives compares two different components, not {a!r} and {b!r}.")
    return first * len(names) + second


class Binding(NamedTuple):
    """A system and a data set, with their components and covariates matched to each other."""

    system: System  # with the levels that the table shows for its categorical covariates
    records: Data  # the table as the user knows it, with the columns from which the terms come
    data: Data  # as the likelihood takes it: the model's components and terms, in its order


def match(
    system: System, names: tuple[str, ...] | None, source: object, size: int | None = None
) -> Binding:
    """Match a data set's components and covariates to a system's, and refuse impossible rows.

    ``names`` are the components' names, if any. Categorical levels that are declared but unused get
    coefficients only if that makes theta's length equal to ``size``.
    """
    records = widened(_with_columns(system, names, source), system.m)
    whole = terms.resolve(system, records.covariates, unseen=True) if size else None
    system = whole if whole and whole.size == size else terms.resolve(system, records.covariates)
    return Binding(system, records, _bound(system, names, records))


def _bound(system: System, names: tuple[str, ...] | None, data: Data) -> Data:
    """Return the data with the model's order of components and its covariate terms, checked."""
    if np.ndim(data.t) != 1:
        raise DataError(
            f"These data hold times of shape {np.shape(data.t)}, not one column. "
            "Use jax.vmap for a batch of data sets."
        )
    if system.covariates or data.covariates or spare_columns(data):
        faults = Faults(row_labels(data))
        values = terms.term_values(system, data.covariates, faults.add)
        faults.check()
        data = with_only_covariates(data, values)
    return check_evidence(system, _with_components(system, names, data))


def _with_columns(system: System, names: tuple[str, ...] | None, source: object) -> Data:
    """Return the source as `Data`, with every column from which a covariate term is computed."""
    if not system.covariates:
        return source if isinstance(source, Data) else as_data(source, (), names or ())
    data = as_data(source, terms.inputs(system), names or ())
    needed = terms.plain_columns(system, data.covariates)
    data = as_data(data, needed)
    for name in needed:
        if name not in data.covariates:
            raise terms.missing_column(name, data.covariates | spare_columns(data))
    return data


def _with_components(system: System, names: tuple[str, ...] | None, data: Data) -> Data:
    """Return the data with their components in the model's order, matched by name if possible."""
    if not data.components and data.diagnosis is None:
        return data
    if system.m == 1:  # One law describes the whole unit, whatever ended it.
        return without_components(data)
    if not data.components:
        if not is_traced(data.diagnosis):
            faults, numbers = Faults(row_labels(data)), np.asarray(data.diagnosis)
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
    return reordered(data, names)


def plain_values(system: System, covariates: Covariates) -> terms.Columns:
    """Return the columns of ``covariates`` that the model's terms need, or raise an error.

    A *plain* column is one as the user gives it, such as ``volts`` for the term ``log(volts)``.
    """
    covariates = terms.as_columns(covariates)
    given = [] if covariates is None else list(covariates.keys())
    needed = terms.plain_columns(system, given)
    if any(name not in given for name in needed):
        example = ", ".join(f"{name!r}: ..." for name in needed)
        raise ValueError(f"This model has covariates. Pass covariates={{{example}}}.")
    if covariates is None or not needed:
        if given:
            raise ValueError("This model has no covariates. Build it with covariates=[...].")
        return {}
    for name, levels in system.levels:
        values = covariates.get(name, ()) if levels else ()
        if not is_traced(values) and np.any(Categories.of(values).codes < 0):
            raise DataError(
                f"covariates= gives {name} no level. Use one of {', '.join(levels)} throughout."
            )
    return {name: covariates[name] for name in needed}


def with_plain_columns(system: System, data: Data, covariates: Covariates) -> Data:
    """Give simulated data the user's covariates, such as ``volts`` in place of ``log(volts)``."""
    if not system.levels and terms.plain_columns(system) == system.covariates:
        return data
    known, columns = dict(system.levels), {}
    for name, values in plain_values(system, covariates).items():
        coded = Categories.of(values).recoded(known[name]) if known.get(name) else values
        columns[name] = covariate_column(name, coded, len(data))
    return replace(data, covariates=columns)


def covariate_values(system: System, covariates: Covariates) -> list[ArrayLike]:
    """Return the values of the model's covariate terms, in its order, from the user's columns."""

    def complain(bad: np.ndarray, name: str, values: np.ndarray, remedy: str) -> None:
        if bad.any():
            raise DataError(f"covariates= gives {name} = {values[bad].tolist()[0]!r}: {remedy}")

    return list(terms.term_values(system, plain_values(system, covariates), complain).values())


def check_domain(system: System, theta: np.ndarray, what: str) -> None:
    """Refuse parameters, (p,) or (n, p), outside their ranges. NaN stands for one not given."""
    rows = np.atleast_2d(theta)
    for parameter, values in zip(system.layout.parameters, rows.T, strict=True):
        valid = np.isnan(values) | (parameter.lower < values) & (values < parameter.upper)
        valid |= parameter.closed & (values == parameter.lower)
        valid |= parameter.closed_above & (values == parameter.upper)
        for value in values[~valid][:1]:
            raise ValueError(
                f"{what} gives {parameter.name} = {value:g}, but it must lie in "
                f"{'[' if parameter.closed else '('}{parameter.lower:g}, {parameter.upper:g}"
                f"{']' if parameter.closed_above else ')'}."
            )
    for block in system.blocks:
        block.check_sums(rows[:, block.place], what)
