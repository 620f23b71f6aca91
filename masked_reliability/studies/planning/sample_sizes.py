"""How many units a test needs, and what better diagnosis or inspection would save."""

import re
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from masked_reliability.data.validation import numbered
from masked_reliability.inference.intervals.wald import critical_value
from masked_reliability.inference.predictions import Component, component_index
from masked_reliability.models.model import Model, check_model, checked_theta, system_of
from masked_reliability.models.system import lifetime
from masked_reliability.models.system.components import Components
from masked_reliability.runtime.compiler import float64
from masked_reliability.simulation.design import options_in
from masked_reliability.studies.grids import crossed, design_axes
from masked_reliability.studies.planning.information import expected_information
from masked_reliability.wording import unknown

Target = str | Callable[[jax.Array], Any]


def sample_size(
    model: Model,
    theta: Any,
    *,
    precision: float,
    of: Target | Sequence[Target] | None = None,
    component: Component = None,
    level: float = 0.95,
    side: str = "both",
    observe: Any = None,
    masking: Any = None,
    diagnose: Any = 0.0,
    autopsy: Any = 0.0,
    inspect: Any = None,
    n: int | None = None,
) -> pd.DataFrame:
    """Return the units needed for limits of ± ``precision``, as a fraction of the true value.

    Parameters
    ----------
    of : str or callable, or a list of them
        A parameter's name, a B-life such as ``"B10"``, or a scalar JAX function of theta. By
        default, every parameter.
    component : str or int, optional
        Whose B-life is meant, if not the system's.
    level, side
        Those of the limits. With ``side="lower"`` or ``"upper"``, only that one need be so close.
    observe, masking, diagnose, autopsy, inspect
        As in `simulate`; or lists or mappings of them, to compare designs.
    n : int, optional
        The units for which an ``observe.first_failures`` is written. For that scheme and for
        ``observe.progressive``, the answer is the size of a test in the same proportions.

    Returns
    -------
    DataFrame
        A row for each design and quantity, with its ``value``, ``unit_se`` and ``n``. The standard
        error from n units is about ``unit_se / sqrt(n)``. Both are infinite if the design cannot
        determine the quantity.

    Examples
    --------
    >>> import masked_reliability as mr
    >>> mr.sample_size(mr.single("exponential"), [2.0], precision=0.1, of="B10")["n"].tolist()
    [385.0]
    """
    check_model(model)
    if model.covariates:
        raise ValueError(
            "A plan with covariates depends on how units are spread over them. Add up "
            "mr.expected_information(..., covariates=...) over the planned values."
        )
    if not isinstance(precision, Real) or not 0 < float(precision) < np.inf:
        raise ValueError(
            f"precision is a positive fraction, such as 0.1 for ±10%, not {precision!r}."
        )
    theta, root = checked_theta(model, theta), critical_value(level, side)
    targets: Any = (
        model.param_names if of is None else [of] if isinstance(of, str) or callable(of) else of
    )
    j = component_index(component, model.names or numbered(model.m))
    with float64():
        expansions = [
            jax.jit(jax.value_and_grad(_function(model, target, j)))(theta) for target in targets
        ]
    rows = []
    axes = design_axes(model, options_in(locals()))
    for cell, design in crossed(axes):
        information = expected_information(model, theta, n=n, **design)
        for target, (value, slope) in zip(targets, expansions, strict=True):
            se = _unit_error(information, np.asarray(slope)) if np.isfinite(value) else np.inf
            with np.errstate(divide="ignore", invalid="ignore"):
                units = np.ceil((root * se / (precision * np.abs(float(value)))) ** 2)
            name = getattr(target, "__name__", target)
            rows.append((*cell.values(), name, float(value), se, units if se < np.inf else se))
    return pd.DataFrame(rows, columns=[*axes, "quantity", "value", "unit_se", "n"])


def _function(model: Model, target: Target, component: int | None) -> Callable[[jax.Array], Any]:
    if callable(target):
        return target
    if target in model.param_names:
        return lambda theta: theta[model.param_names.index(target)]
    life = re.fullmatch(r"[Bb](\d+\.?\d*)", str(target))
    if not life or not 0 < float(life[1]) < 100:
        raise ValueError(unknown("quantity", target, [*model.param_names, "B10"]))

    def b_life(theta: jax.Array) -> jax.Array:
        laws, p = Components.at(system_of(model), theta), jnp.asarray(float(life[1]) / 100)
        return (
            lifetime.quantile(laws, p)
            if component is None
            else lifetime.component_quantile(laws, p)[component]
        )

    return b_life


def _unit_error(information: np.ndarray, slope: np.ndarray) -> float:
    """Return the delta-method error, or infinity if the slope has a part in a flat direction."""
    scale = np.sqrt(np.where(np.diag(information) > 0, np.diag(information), 1))
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    along, flat = vectors.T @ (slope / scale), values < 1e-9
    if (np.abs(along[flat]) > 1e-4 * np.abs(along).max()).any():
        return np.inf
    return float(np.sqrt((along[~flat] ** 2 / values[~flat]).sum()))
