"""Simulated records: lives from a model, seen through a scheme, with their causes masked."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.data.records import Data
from masked_reliability.data.validation import is_traced, refuse_durations, whole_number
from masked_reliability.estimation.options import check_model, checked_theta
from masked_reliability.models.binding import covariate_values
from masked_reliability.models.model import Model
from masked_reliability.numerics.inversion import Interpolant
from masked_reliability.numerics.random import key_of, uniforms
from masked_reliability.runtime.compiler import make_room, on_host, own_jit
from masked_reliability.runtime.sums import sum_first
from masked_reliability.simulation.observe import Watched
from masked_reliability.systems.components import Components
from masked_reliability.systems.sampling import Scheme, draw_lives, recorded
from masked_reliability.systems.system import System


class Design(NamedTuple):
    """The numbers of a simulation, all of which may be traced."""

    theta: Array
    scheme: Scheme
    masking: Array  # (m, m): the chance that a set holds k, in row j when j was the cause
    x: Array | None  # (q, n)
    entry: Array | None  # (n,)


def simulate(
    model: Model,
    theta: Any,
    n: int,
    *,
    seed: Any,
    observe: Scheme | None = None,
    masking: Any = 0.0,
    covariates: Mapping[str, Any] | None = None,
    entry: Any = None,
) -> Data:
    """Simulate ``n`` units. This works under ``jit`` and ``vmap``, and in float64 outside them.

    Parameters
    ----------
    model : Model
    theta : array_like, shape (p,)
    n : int
    seed : int or JAX key
    observe : scheme, optional
        One from ``mr.observe``. By default every failure is seen exactly.
    masking : float or array_like, shape (m, m)
        The chance that each other component joins the cause in its candidate set; 1 is a black
        box. Entry (j, k) of a matrix is the chance that k is in the set when j was the cause. A
        diagonal below 1 breaks condition C1; a set left empty is recorded as an unknown cause.
    covariates : mapping, optional
        One value, or n, for each of the model's covariates.
    entry : float or array_like, shape (n,), optional
        Ages that the units are known to have reached when observation begins.

    Examples
    --------
    >>> import masked_reliability as mr
    >>> data = mr.simulate(mr.series("exponential", m=2), [1.0, 2.0], 50, seed=0, masking=0.3)
    >>> data.candidates.shape
    (50, 2)
    """
    design = design_of(model, theta, n, observe, masking, covariates, entry)
    if is_traced((design, seed)) or any(family.traced for family in model.families):
        data = _draw(model._system, n, key_of(seed), design)
    else:
        with on_host():
            data = jax.tree.map(np.asarray, _draw(model._system, n, key_of(seed), design))
        if not (np.isfinite(data.t).all() and (data.t > 0).all()):
            raise ValueError(
                "Some simulated lives are 0, infinite or undefined. Check theta and the hazard; "
                "if some units never fail, censor them with observe=."
            )
    return replace(data, components=model.names) if model.names and data.components else data


def design_of(
    model: Model,
    theta: Any,
    n: int,
    observe: Scheme | None,
    masking: Any,
    covariates: Mapping[str, Any] | None = None,
    entry: Any = None,
) -> Design:
    """Check a simulation's settings, as far as they are not traced."""
    check_model(model)
    make_room()
    n = whole_number("n", n)
    if not isinstance(observe, Scheme | None):
        raise TypeError(
            f"observe takes a scheme such as mr.observe.right_censor(100), not {observe!r}."
        )
    scheme = Watched(None) if observe is None else observe
    columns = [
        _for_each_unit(f"Covariate {name!r}", values, n)
        for name, values in zip(
            model.covariates, covariate_values(model._system, covariates), strict=True
        )
    ]
    x = (jnp if is_traced(columns) else np).stack(columns) if columns else None
    if entry is not None:
        entry = _for_each_unit("entry", entry, n)
        if not is_traced((entry, scheme)) and not (0 <= entry.min() <= entry.max() < _end(scheme)):
            raise ValueError(
                "entry must be at least 0 and before the scheme's tau, which is an age."
            )
    return Design(checked_theta(model, theta), scheme, _masking_matrix(masking, model.m), x, entry)


def _end(scheme: Any) -> float:
    if hasattr(scheme, "schemes"):
        return min(map(_end, scheme.schemes))
    return np.inf if scheme.tau is None else scheme.tau


def _for_each_unit(what: str, values: Any, n: int) -> Any:
    refuse_durations(values)
    xp: Any = jnp if is_traced(values) else np
    values = xp.asarray(values) * 1.0
    if values.shape not in ((), (n,)) or (xp is np and not np.isfinite(values).all()):
        raise ValueError(
            f"{what} needs one finite value, or {n} of them; it has shape {values.shape}."
        )
    return xp.broadcast_to(values, (n,))


def _masking_matrix(masking: Any, m: int) -> Any:
    xp: Any = jnp if is_traced(masking) else np
    chances = xp.asarray(masking) * 1.0
    if chances.shape not in ((), (m, m)) or (
        xp is np and not ((chances >= 0) & (chances <= 1)).all()
    ):
        raise ValueError(
            f"masking must be a probability, or a {m} × {m} matrix of them: {masking!r}."
        )
    return chances if chances.ndim else xp.where(np.eye(m, dtype=bool), 1, chances)


def draw(
    system: System,
    n: int,
    key: Array,
    design: Design,
    inverse: Interpolant | None = None,
    merge_running: bool = False,
) -> Data:
    """Simulate, in the precision of theta."""
    m, dtype, scheme = system.m, design.theta.dtype, design.scheme
    x, entry = (None if a is None else a.astype(dtype) for a in (design.x, design.entry))
    for_lives, for_masks = uniforms(key, range(m), n, dtype)
    for_cause, for_scheme = uniforms(key, range(m, m + 1), n, dtype)
    y, cause = draw_lives(
        Components.at(system, design.theta, x), for_lives, for_cause[0], entry, inverse
    )
    seen = scheme._observe(jnp.exp(y), for_scheme[0])

    sets = for_masks < sum_first(jnp.where(cause[:, None], design.masking[:, :, None], 0))
    sets |= (sum_first(sets.astype(np.int32)) == 0)[None]
    return recorded(system, scheme, seen, sets if m > 1 else None, x, entry, merge_running)


_draw = own_jit(draw, 2)
