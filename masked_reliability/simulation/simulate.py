"""Simulated records: lives from a model, seen through a scheme, with their causes masked."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from masked_reliability.arrays import AnyArray, PyTree
from masked_reliability.data.records import Data, RowGroups, build_data, with_row_groups
from masked_reliability.data.rows import INTERVAL, LEFT, RIGHT
from masked_reliability.data.validation import is_traced, numbered
from masked_reliability.models.binding import with_plain_columns
from masked_reliability.models.model import Model, Theta, system_of, with_levels
from masked_reliability.models.system.components import Components
from masked_reliability.models.system.system import System
from masked_reliability.numerics.random import key_of, uniforms
from masked_reliability.runtime.compiler import on_host, own_jit
from masked_reliability.runtime.sums import stored
from masked_reliability.simulation.design import Design, Masking, design_of, options_in
from masked_reliability.simulation.examination import autopsied, diagnosed, inspected
from masked_reliability.simulation.lives import Lives, Sample, draw_lives
from masked_reliability.simulation.scheme import Scheme, Seen

T = TypeVar("T")

_TOO_RARE = (
    " Dependent components are also drawn again until their unit fails between its entry and its"
    " truncation, so that must not be rarer than about 1 in 3000."
)


def simulate(
    model: Model,
    theta: Theta,
    n: int,
    *,
    seed: int | Array,
    observe: Scheme | None = None,
    masking: Masking = None,
    covariates: Mapping[str, object] | None = None,
    entry: ArrayLike | Sequence[float] | None = None,
    right_truncation: ArrayLike | Sequence[float] | None = None,
    diagnose: ArrayLike = 0.0,
    autopsy: ArrayLike = 0.0,
    inspect: ArrayLike | None = None,
) -> Data:
    """Simulate ``n`` units. This works under ``jit`` and ``vmap``, and in float64 outside them.

    Parameters
    ----------
    model : Model
        The true model.
    theta : array_like, shape (p,) or (n, p)
        The parameters of all the units, or of each.
    n : int
        The number of units.
    seed : int or JAX key
        The same seed gives the same records.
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
    right_truncation : float or array_like, shape (n,), optional
        Ages by which the units are known to fail. Each life is drawn given that, so there are
        still n rows. An infinite age leaves a unit untruncated.
    diagnose : float
        The chance that a failure with two or more candidates is resolved, in ``diagnosis``.
    autopsy : float
        The chance that each component's state, when its system failed or was censored, is
        recorded in ``down``.
    inspect : float, optional
        Components are inspected at the multiples of this age that follow entry, and when the unit's
        record ends, which gives ``after`` and ``by``. Where a failure is found only at a later
        visit, the record ends at that visit, and the other components age until then. With 0 the
        components are monitored, so each that fails before the record ends has its exact time.

    Examples
    --------
    >>> import masked_reliability as mr
    >>> data = mr.simulate(mr.series("exponential", m=2), [1.0, 2.0], 50, seed=0, masking=0.3)
    >>> data.candidates.shape
    (50, 2)
    """
    model = with_levels(model, covariates)
    design = design_of(model, theta, n, by_unit=True, **options_in(locals()))
    if is_traced((design, seed)) or any(family.traced for family in model.families):
        data = _draw(system_of(model), n, key_of(seed), design)
    else:
        with on_host():
            data = jax.tree.map(np.asarray, _draw(system_of(model), n, key_of(seed), design))
        if not (np.isfinite(data.t).all() and (data.t > 0).all()):
            raise ValueError(
                "Some simulated lives are 0, infinite or undefined. Check theta and the hazard; "
                "if some units never fail, give the scheme in observe= a finite tau; and a unit "
                "must be able to fail by its right_truncation."
                + _TOO_RARE
                * bool(system_of(model).copula and design.has_states)
            )
    data = with_plain_columns(system_of(model), data, covariates)
    return replace(data, components=model.names) if model.names and data.components else data


def draw(system: System, n: int, key: Array, design: Design, merge_running: bool = False) -> Data:
    """Simulate the records of n units under a design, in the floating-point precision of theta.

    Censored rows with equal times may be marked as a group, which the likelihood evaluates once.
    That is done for schemes that inspect, and with ``merge_running`` also for those that only
    right-censor. Each use of random numbers has a fixed stream, so that a seed gives the same
    sample in every release.
    """
    if design.generate is not None:
        return design.generate(key, n)
    m, dtype, scheme = system.m, design.theta.dtype, design.scheme
    columns = design.x, design.entry, design.right_truncation
    x, entry, truncation = (None if a is None else jnp.asarray(a, dtype) for a in columns)
    for_lives, for_masks = uniforms(key, range(m), n, dtype)
    (for_cause,), (for_scheme,) = uniforms(key, range(m, m + 1), n, dtype)
    if design.observed is not None:  # The bootstrap takes the same streams in another order.
        for_scheme, for_masks = for_masks[0], jnp.vstack([for_masks[1:], for_scheme])

    def unobserved(
        theta: Array, x: Array, units: Sample, picks: Array
    ) -> tuple[Lives, Array | None]:
        components = Components.at(system, theta, x)
        lives = draw_lives(components, key, units, design.has_states, design.inverse)
        return lives, _candidates(system, theta, design, lives.cause, picks)

    units = Sample(jnp.arange(n, dtype=np.uint32), for_lives, for_cause, entry, truncation)
    lives, sets = _by_unit(unobserved, design.theta, x, units, for_masks)
    seen = scheme.observe(jnp.exp(lives.y), for_scheme)
    if design.has_states:  # A component's last inspection must equal its record's end exactly.
        seen = stored(seen)
    findings: PyTree = _findings(key, design, seen, lives, sets, entry)

    kinds = scheme.row_types
    data = build_data(
        t=seen.t,
        omega=seen.omega.astype(np.int8),
        t_upper=seen.t_upper if INTERVAL in kinds else None,
        candidates=None if sets is None else (sets & (seen.omega != RIGHT)[None]).T,
        count=jnp.ones_like(seen.t),
        entry=entry,
        right_truncation=truncation,
        covariates={} if x is None else dict(zip(system.covariates, x, strict=True)),
        components=() if sets is None and not findings else numbered(m),
        row_types=kinds,
        **findings,
    )
    wanted = design.units_alike and (LEFT in kinds or (merge_running and RIGHT in kinds))
    if wanted and scheme.groups and 2 * scheme.groups <= n:
        return with_row_groups(data, RowGroups(seen.group.astype(np.int32), scheme.groups))
    return data


_draw = own_jit(draw, 2)


def _by_unit(function: Callable[..., T], theta: AnyArray, *columns: PyTree) -> T:
    """Call ``function(theta, *columns)``: on each unit alone, if each has its own theta.

    The columns and the results have the units on their last axis.
    """
    if theta.ndim == 1:
        return function(jnp.asarray(theta), *columns)

    def one(theta: Array, own: PyTree) -> T:
        result = function(theta, *jax.tree.map(lambda a: a[..., None], own))
        return jax.tree.map(lambda a: a[..., 0], result)

    return jax.vmap(one, (0, -1), -1)(jnp.asarray(theta), columns)


def _candidates(
    system: System, theta: Array, design: Design, cause: Array, picks: Array
) -> Array | None:
    """Draw the candidate sets, (m, n), or return None if the design records none.

    ``cause``, (m, n), is true at each unit's cause, and ``picks``, (m, n), holds uniforms.
    """
    if law := system.masking:
        return law.draw(jnp.asarray(law.table(theta[system.chances])), cause, picks)
    if design.observed is not None and design.observed.sets is not None:
        return design.observed.sets.draw(cause, picks[0])
    if design.masking is None or system.m == 1:
        return None
    rows = zip(cause, jnp.asarray(design.masking), strict=True)
    sets = stored(picks < sum(jnp.where(own[None], row[:, None], 0) for own, row in rows))
    return stored(sets | ~reduce(jnp.logical_or, sets)[None])


def _findings(
    key: Array, design: Design, seen: Seen, lives: Lives, sets: Array | None, entry: Array | None
) -> dict[str, Array]:
    """Simulate diagnoses, autopsies and component inspections, as columns of `Data` by name."""
    (m, n), dtype, observed, found = lives.cause.shape, seen.t.dtype, design.observed, {}
    sets = jnp.ones_like(lives.cause) if sets is None else sets
    (first,), (second,) = uniforms(key, range(m + 1, m + 2), n, dtype)
    if design.diagnose is not None:
        found["diagnosis"] = diagnosed(seen, lives.cause, sets, first < design.diagnose)
    if design.autopsy is not None:
        opened = uniforms(key, range(m + 2, 2 * m + 2), n, dtype)[0] < design.autopsy
        found["down"] = autopsied(seen, lives, opened)
    if design.inspect is not None:
        found |= inspected(seen, lives, jnp.asarray(design.inspect, dtype), entry)
    if observed is not None and observed.diagnoses is not None:
        chosen = second < observed.diagnoses.chance(sets)
        found["diagnosis"] = diagnosed(seen, lives.cause, sets, chosen)
    if observed is not None and observed.states is not None:
        found |= observed.states.draw(seen, lives, entry, first)
    return found
