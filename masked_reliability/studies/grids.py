"""Grids of settings: each option is one value or several, and every combination is a cell."""

import itertools
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from masked_reliability.bayes.options import BAYES_ESTIMATORS
from masked_reliability.models.model import Model, system_of
from masked_reliability.simulation.design import OPTIONS

Axis = dict[Hashable, Any]
"""The values that one option takes in a grid, by the labels that a table shows for them."""


class Cell(NamedTuple):
    """One combination of a grid's settings. Both fields are keyed by the option's name."""

    labels: dict[str, Hashable]
    values: dict[str, Any]


def axis_of(given: Any, ranks: tuple[int, ...] = (0,), blank: Hashable = None) -> Axis:
    """Return an option's values by label, given one, a list of them, or a mapping from labels.

    ``ranks`` are the numbers of axes that one value can have, and ``blank`` is the label of None.
    """
    if isinstance(given, Mapping):
        axis = dict(given)
    else:
        axis = {}
        for i, item in enumerate([given] if _is_one(given, ranks) else given):
            label = blank if item is None else _label(item, i)
            # Two functions or models may have one name, and neither must be lost.
            differs = label in axis and not np.array_equal(axis[label], item)
            axis[f"{label} {i + 1}" if differs else label] = item
    if not axis:
        raise ValueError("A list of settings is empty. Give at least one.")
    return axis


def theta_axis(model: Model, theta: Any) -> Axis:
    """Return a sweep's true thetas by label. A mapping from the parameters' names is one theta."""
    by_name = isinstance(theta, Mapping) and set(theta) == set(model.param_names)
    return axis_of([theta[name] for name in model.param_names] if by_name else theta, (1,))


def varied(options: Mapping[str, Any]) -> list[str]:
    """Return the names of a study's options given as lists or mappings, which call for a sweep."""
    ranks = {"theta": (1,), "n": (0,), **{name: o.ranks for name, o in OPTIONS.items() if o.ranks}}
    ranks |= {"fit_model": (0,), "estimator": (0,)}
    names = [name for name in ranks if not _is_one(options.get(name), ranks[name])]
    theta = options["theta"]
    if isinstance(theta, Mapping) and all(_is_one(one, ()) for one in theta.values()):
        names.remove("theta")  # Its keys are the parameters' names, and not labels.
    prior = options.get("prior")
    return names + ["prior"] * all(one is not prior for one in _prior_axis(prior).values())


def design_axes(model: Model, given: Mapping[str, Any]) -> dict[str, Axis]:
    """Return the values, by label, of each design option that a sweep can vary, such as masking.

    An option that has just its default value is left out, unless it is always shown.
    """
    axes = {}
    for name, option in OPTIONS.items():
        if option.ranks:
            blank = option.blank(system_of(model))
            axis = axis_of(given.get(name), option.ranks, blank)
            if option.always_shown or axis not in ({blank: None}, {blank: blank}):
                axes[name] = axis
    return axes


def estimators_with_priors(estimator: Any, prior: Any) -> list[Cell]:
    """Pair each prior with each Bayes estimator, and no prior with each of the other estimators.

    An estimator of None is maximum likelihood without a prior, and the posterior median with one.
    """
    priors = _prior_axis(prior)
    without = next((label for label, one in priors.items() if one is None), "none")
    stated = {label: one for label, one in priors.items() if one is not None}
    cells = []
    for name, one in axis_of(estimator).items():
        # Without any prior, a Bayes estimator is left for the fit to refuse.
        is_bayes = isinstance(one, str) and one in BAYES_ESTIMATORS
        partners = priors if one is None else stated if is_bayes and stated else {without: None}
        for label, partner in partners.items():
            usual = "mle" if partner is None else "posterior-median"
            labels = {"estimator": usual if name is None else name, "prior": label}
            cells.append(Cell(labels, {"estimator": one, "prior": partner}))
    if stated and all(cell.values["prior"] is None for cell in cells):
        raise ValueError(
            "No estimator in this sweep uses a prior. Leave out prior=, or add one of "
            f"{', '.join(map(repr, BAYES_ESTIMATORS))} to estimator=."
        )
    return cells


def _prior_axis(given: Any) -> Axis:
    """Return priors by label. One prior is itself a mapping, but its values are distributions."""

    def is_prior(value: object) -> bool:
        is_function = callable(value) and not hasattr(value, "log_prob")
        return value is None or isinstance(value, Mapping) or is_function

    if isinstance(given, Mapping) and given and all(map(is_prior, given.values())):
        return dict(given)
    listed = given if isinstance(given, list | tuple) else [given]
    return axis_of(
        {"none" if one is None else f"prior {i}": one for i, one in enumerate(listed, 1)}
    )


def crossed(axes: Mapping[str, Axis]) -> list[Cell]:
    """Return every combination of the axes' values, with the last axis varying fastest."""
    cells = [dict(zip(axes, labels, strict=True)) for labels in itertools.product(*axes.values())]
    return [Cell(cell, {name: axes[name][label] for name, label in cell.items()}) for cell in cells]


def _is_one(given: object, ranks: tuple[int, ...]) -> bool:
    """Say whether a sweep's setting is a single value, and not several values to be crossed.

    A single value is a scalar, or an array whose number of axes is in ``ranks``: one theta has one
    axis, and one masking matrix has two.
    """
    ragged = isinstance(given, list | tuple) and len({_rank(item) for item in given}) > 1
    return _rank(given) in (0, *ranks) and not (ragged or isinstance(given, Mapping))


def _rank(value: object) -> int:
    """Return the number of axes of an array, or of nested lists, judging by their first items."""
    if isinstance(value, list | tuple | range):
        return 1 + (_rank(value[0]) if len(value) else 0)
    # Parameters by name stand for a vector.
    return 1 if isinstance(value, Mapping) else int(getattr(value, "ndim", 0))


def _label(item: Any, position: int) -> Hashable:
    """Return what a table shows for a setting, which has this position in its list."""
    if isinstance(item, Mapping):
        return ", ".join(f"{name}={value}" for name, value in item.items())
    if _rank(item) > 1:
        return f"matrix {position + 1}"
    if _rank(item) == 1:
        return "(" + ", ".join(f"{value:.12g}" for value in np.asarray(item, float)) + ")"
    if np.asarray(item).dtype.kind in "iufU":
        return np.asarray(item).item()
    return getattr(item, "__name__", type(item).__name__) if callable(item) else repr(item)
