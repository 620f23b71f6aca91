"""Recipes for the many samples of a study or a bootstrap, which `Replications` draws and fits.

A sampler is hashable, and fixes the shape of its samples. It is called, under a trace, with its
inputs and a sample's number. The inputs are the two words of a key, and then what it draws from.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.arrays import AnyArray
from masked_reliability.data.records import (
    Data,
    filled,
    row_groups,
    with_row_groups,
    without_components,
)
from masked_reliability.data.rows import LEFT
from masked_reliability.likelihood.packing import pack_groups, with_groups
from masked_reliability.likelihood.rows import Packed
from masked_reliability.models.binding import bind
from masked_reliability.models.system.system import System
from masked_reliability.numerics.random import replication_key, uniforms
from masked_reliability.simulation.design import Design
from masked_reliability.simulation.like_data import (
    Diagnoses,
    Observed,
    ObservedCensoring,
    Sets,
    States,
)
from masked_reliability.simulation.sampling import Scheme, may_never_fail, refuse_endless
from masked_reliability.simulation.simulate import draw

_MAX_UNITS = 2_000_000


@dataclass(frozen=True)
class Simulated:
    """Samples of ``n`` units from the system ``truth``, as the system ``fitted`` reads them."""

    truth: System
    fitted: System
    n: int
    windows: int  # The most distinct left- or interval-censored rows in a sample.
    causes: bool = True  # Whether the fit sees candidate sets, diagnoses and states.

    def records(self, inputs: tuple[Array, Design], index: Array) -> Data:
        """Return the records of one sample."""
        key, design = inputs
        data = draw(self.truth, self.n, replication_key(key, index), design, merge_running=True)
        return bind(self.fitted, None, data if self.causes else without_components(data))

    def __call__(self, inputs: tuple[Array, Design], index: Array) -> Packed:
        own = inputs[1].generate is None  # A generator may have edited rows after grouping them.
        return pack_groups(self.fitted, self.records(inputs, index), running_too=own)


Units = tuple[Data, AnyArray | None]
"""Data, and the row of each of their units. That is None where rows stand for many units each."""


@dataclass(frozen=True)
class Resampled:
    """Samples of the data's units, drawn with replacement: the same ``n`` rows, with new counts."""

    fitted: System
    n: int
    windows: int
    running_too: bool  # Whether the right-censored rows are marked in groups.

    def _reweighted(self, inputs: tuple[Array, Units], index: Array) -> Data:
        """Return the data with the counts of one resample."""
        key, (data, rows) = replication_key(inputs[0], index), inputs[1]
        if rows is None:
            count = jax.random.multinomial(key, data.count.sum(), data.count / data.count.sum())
        else:
            drawn = uniforms(key, range(1), len(rows), data.t.dtype)[0][0] * len(rows)
            count = jnp.zeros_like(data.count).at[rows[drawn.astype(np.int32)]].add(1)
        return replace(data, count=count)

    def records(self, inputs: tuple[Array, Units], index: Array) -> Data:
        """Return one resample with a row for each unit, unless rows stand for many units each."""
        data, rows = self._reweighted(inputs, index), inputs[1][1]
        if rows is None:
            return data
        chosen = jnp.repeat(
            np.arange(len(data)), data.count.astype(int), total_repeat_length=len(rows)
        )
        return replace(
            with_row_groups(data, None)[chosen], count=jnp.ones_like(data.count, shape=len(rows))
        )

    def __call__(self, inputs: tuple[Array, Units], index: Array) -> Packed:
        return pack_groups(self.fitted, self._reweighted(inputs, index), self.running_too)


def _unit_rows(data: Data) -> np.ndarray | None:
    """Return each unit's row, unless there are too many units to list."""
    if np.any(data.count != np.round(data.count)):
        raise ValueError(
            "The bootstrap draws whole units, but some counts are fractions. Use method='profile'."
        )
    if data.count.sum() > max(_MAX_UNITS, len(data)):
        return None
    return np.repeat(np.arange(len(data), dtype=np.int32), data.count.astype(int))


def resampling(system: System, data: Data) -> tuple[Resampled, Units]:
    """Return the sampler of the nonparametric bootstrap, and what it draws from."""
    rows = _unit_rows(data)
    if rows is not None and len(rows) > 100 * len(data):
        rows = None  # One binomial draw a row is then cheaper than one draw a unit.
    grouped, running_too = with_groups(system, data)
    groups = row_groups(grouped)
    windows = int((data.omega >= LEFT).any()) * (groups.size if groups else len(data))
    return Resampled(system, len(data), windows, running_too), (grouped, rows)


def simulation_like(
    system: System, theta: np.ndarray, data: Data, scheme: Scheme | None
) -> tuple[Simulated, Design]:
    """Return the sampler of the parametric bootstrap at theta, and the design that it draws from.

    The design keeps the data's covariates and ages of truncation. Its masking and examinations are
    estimated from the data, and so is its censoring unless a scheme is given. Call it `on_host`.
    """
    if (rows := _unit_rows(data)) is None:
        raise ValueError(
            f"Over {_MAX_UNITS:,} units are too many to simulate. Use method='bootstrap'."
        )
    if not isinstance(scheme, Scheme | None):
        raise TypeError(f"observe takes a scheme from mr.observe, not {scheme!r}.")
    units, n = data[rows], len(rows)
    if scheme is None and (data.omega >= LEFT).any():
        raise ValueError(
            "The data do not say when each unit would have been inspected. Pass the schedule, "
            "as in observe=mr.observe.periodic(delta, tau), or use method='bootstrap'."
        )
    must_fail = bool((filled(units, "right_truncation") < np.inf).all())
    columns = [units.covariates[name] for name in system.covariates]
    design = Design(
        theta,
        scheme or ObservedCensoring.of(units, must_fail or not may_never_fail(system, theta)),
        x=np.stack(columns) if columns else None,
        entry=units.entry,
        right_truncation=units.right_truncation,
        observed=Observed(
            Sets.of(system, theta, data), Diagnoses.of(system, units), States.of(units)
        ),
    ).with_true_scheme(system)
    design.scheme.check(n, units.entry is not None and bool(units.entry.any()))
    if not must_fail:
        refuse_endless(system, theta, design.scheme)
    return Simulated(system, system, n, design.windows(n)), design.tabulated(system)
