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
from masked_reliability.models.binding import covariate_values, with_levels, with_plain_columns
from masked_reliability.models.model import Model, check_model, checked_theta, system_of
from masked_reliability.models.system.components import Components
from masked_reliability.models.system.masking import Bernoulli, MaskingLaw
from masked_reliability.models.system.system import System
from masked_reliability.numerics.inversion import Interpolant
from masked_reliability.numerics.random import key_of, uniforms
from masked_reliability.runtime.compiler import make_room, on_host, own_jit
from masked_reliability.runtime.sums import stored, sum_first
from masked_reliability.simulation.examination import (
    autopsied,
    diagnosed,
    inspected,
    refuse_misleading_sets,
)
from masked_reliability.simulation.observe import Watched, checked_time
from masked_reliability.simulation.sampling import Scheme, draw_lives, recorded


class Design(NamedTuple):
    """The numbers of a simulation, all of which may be traced."""

    theta: Any
    scheme: Scheme
    # (m, m): the chance that a set holds k, in row j when j was the cause. None under a law.
    masking: Any
    x: Array | None  # (q, n)
    entry: Array | None  # (n,)
    diagnose: Any  # These three are None where nothing of the kind is recorded.
    autopsy: Any
    inspect: Any

    @property
    def has_states(self) -> bool:
        """Whether the records say which components had failed."""
        return self.autopsy is not None or self.inspect is not None

    @property
    def is_black_box(self) -> bool:
        """Whether the records say nothing of the components."""
        if self.masking is None or self.diagnose is not None or self.has_states:
            return False
        return bool((self.masking == 1).all())


def simulate(
    model: Model,
    theta: Any,
    n: int,
    *,
    seed: Any,
    observe: Scheme | None = None,
    masking: Any = None,
    covariates: Mapping[str, Any] | None = None,
    entry: Any = None,
    diagnose: Any = 0.0,
    autopsy: Any = 0.0,
    inspect: Any = None,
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
    masking : float or array_like, shape (m, m), optional
        The chance that each other component joins the cause in its candidate set; 1 is a black
        box. Entry (j, k) of a matrix is the chance that k is in the set when j was the cause. A
        diagonal below 1 breaks condition C1; a set left empty is recorded as an unknown cause.
        By default sets come from the model's own masking law, and without one are the cause alone.
    covariates : mapping, optional
        One value, or n, for each of the model's covariates.
    entry : float or array_like, shape (n,), optional
        Ages that the units are known to have reached when observation begins.
    diagnose : float
        The chance that a failure with two or more candidates is resolved, in ``diagnosis``.
    autopsy : float
        The chance that each component's state, when its system failed or was censored, is
        recorded in ``down``.
    inspect : float, optional
        Components are inspected at the multiples of this age that follow entry, and when the unit's
        record ends, which gives ``after`` and ``by``. Where a failure is found only at a later
        visit, the record ends at that visit, and the other components age until then.

    Examples
    --------
    >>> import masked_reliability as mr
    >>> data = mr.simulate(mr.series("exponential", m=2), [1.0, 2.0], 50, seed=0, masking=0.3)
    >>> data.candidates.shape
    (50, 2)
    """
    model = with_levels(model, covariates)
    design = design_of(
        model, theta, n, observe, masking, covariates, entry, diagnose, autopsy, inspect
    )
    if is_traced((design, seed)) or any(family.traced for family in model.families):
        data = _draw(system_of(model), n, key_of(seed), design)
    else:
        with on_host():
            data = jax.tree.map(np.asarray, _draw(system_of(model), n, key_of(seed), design))
        if not (np.isfinite(data.t).all() and (data.t > 0).all()):
            raise ValueError(
                "Some simulated lives are 0, infinite or undefined. Check theta and the hazard; "
                "if some units never fail, give the scheme in observe= a finite tau."
            )
    data = with_plain_columns(system_of(model), data, covariates)
    return replace(data, components=model.names) if model.names and data.components else data


def design_of(
    model: Model,
    theta: Any,
    n: int,
    observe: Scheme | None,
    masking: Any,
    covariates: Mapping[str, Any] | None = None,
    entry: Any = None,
    diagnose: Any = 0.0,
    autopsy: Any = 0.0,
    inspect: Any = None,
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
    scheme.check(n, entry is not None and (is_traced(entry) or bool(np.any(entry))))
    columns = [
        _for_each_unit(f"Covariate {name!r}", values, n)
        for name, values in zip(
            model.covariates, covariate_values(system_of(model), covariates), strict=True
        )
    ]
    x = (jnp if is_traced(columns) else np).stack(columns) if columns else None
    if entry is not None:
        entry = _for_each_unit("entry", entry, n)
        if not is_traced((entry, scheme)) and (entry.min() < 0 or entry.max() >= min(scheme.ends)):
            raise ValueError(
                "entry must be at least 0 and before the scheme's tau, which is an age."
            )
    system, theta = system_of(model), checked_theta(model, theta)
    chances = _chance("diagnose", diagnose), _chance("autopsy", autopsy)
    spacing = None if inspect is None else checked_time("inspect", inspect, endless=True)
    design = Design(theta, scheme, _masking_matrix(masking, system), x, entry, *chances, spacing)
    _check_findings(system, design)
    return design


def _chance(name: str, value: Any) -> Any:
    """Check a probability, and return None for one that is known to be 0."""
    if value is None or (is_traced(value) and not np.ndim(value)):
        return value
    if np.ndim(value) or np.asarray(value).dtype.kind not in "biuf" or not 0 <= value <= 1:
        raise ValueError(f"{name} must be one probability, from 0 to 1, not {value!r}.")
    return float(value) or None


def _check_findings(system: System, design: Design) -> None:
    if system.m == 1 and (design.has_states or design.diagnose is not None):
        raise ValueError(
            "diagnose=, autopsy= and inspect= look at components, and a single law has none. To "
            "inspect whole units, pass observe=mr.observe.periodic(delta, tau)."
        )
    if system.is_mixture and design.has_states:
        raise ValueError(
            "Each unit of a mixture is one component alone, so it has no states to record. Leave "
            "out autopsy= and inspect=; diagnose= can reveal a unit's kind."
        )
    table = system.masking.constants if isinstance(system.masking, Bernoulli) else design.masking
    if design.diagnose is not None and table is not None and not is_traced(table):
        refuse_misleading_sets(table)


def _for_each_unit(what: str, values: Any, n: int) -> Any:
    refuse_durations(values)
    xp: Any = jnp if is_traced(values) else np
    values = xp.asarray(values) * 1.0
    if values.shape not in ((), (n,)) or (xp is np and not np.isfinite(values).all()):
        raise ValueError(
            f"{what} needs one finite value, or {n} of them; it has shape {values.shape}."
        )
    return xp.broadcast_to(values, (n,))


def _masking_matrix(masking: Any, system: System) -> Any:
    if isinstance(masking, MaskingLaw):
        raise TypeError(
            "A masking law is part of the model. Pass it to the constructor, as in "
            f"mr.series(..., masking=mr.masking.{masking!r}), and end theta with its chances."
        )
    if system.masking is not None:
        if masking is not None:
            raise ValueError(
                f"This model draws its candidate sets from its own law, {system.masking!r}. Leave "
                "out masking=, or simulate from a model without a law and pass this as fit_model=."
            )
        return None
    m, masking = system.m, 0.0 if masking is None else masking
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
    components = Components.at(system, design.theta, x)
    lives = draw_lives(components, for_lives, for_cause[0], entry, inverse, design.has_states)
    seen = scheme.observe(jnp.exp(lives.y), for_scheme[0])
    if design.has_states:  # A window that ends with its record must end at the very same number.
        seen = stored(seen)

    if law := system.masking:
        sets = law.draw(law.table(design.theta[system.chances]), lives.cause, for_masks)
    else:
        sets = for_masks < sum_first(jnp.where(lives.cause[:, None], design.masking[:, :, None], 0))
        sets |= (sum_first(sets.astype(np.int32)) == 0)[None]
    found = {}
    if design.diagnose is not None:
        chosen = uniforms(key, range(m + 1, m + 2), n, dtype)[0][0] < design.diagnose
        found["diagnosis"] = diagnosed(seen, lives.cause, sets, chosen)
    if design.autopsy is not None:
        opened = uniforms(key, range(m + 2, 2 * m + 2), n, dtype)[0] < design.autopsy
        found["down"] = autopsied(seen, lives, opened)
    if design.inspect is not None:
        delta = jnp.asarray(design.inspect, dtype)
        found["after"], found["by"] = inspected(seen, lives, delta, entry)
    return recorded(system, scheme, seen, sets if m > 1 else None, x, entry, merge_running, **found)


_draw = own_jit(draw, 2)
