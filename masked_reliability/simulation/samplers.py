"""Samplers, which draw the many samples of a study or a bootstrap for `Replications` to fit.

A sampler is hashable, and fixes the shape of its samples. It is called inside compiled code as
``sampler(inputs, index)``, and returns sample number ``index``, packed for the likelihood.
``inputs`` pairs a random key, as two 32-bit words, with the design or the data to draw from.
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
from masked_reliability.data.validation import array_module, is_traced
from masked_reliability.likelihood.packing import has_windows, pack_groups, with_groups
from masked_reliability.likelihood.rows import Packed
from masked_reliability.models.binding import match
from masked_reliability.models.system.system import System
from masked_reliability.numerics.random import replication_key, uniforms
from masked_reliability.runtime.sums import stored
from masked_reliability.simulation.design import Design
from masked_reliability.simulation.like_data import (
    Diagnoses,
    Examinations,
    Observed,
    ObservedCensoring,
    Sets,
)
from masked_reliability.simulation.lives import may_never_fail
from masked_reliability.simulation.scheme import Scheme
from masked_reliability.simulation.simulate import draw

_MAX_UNITS = 2_000_000


@dataclass(frozen=True)
class Simulated:
    """A sampler that simulates ``n`` units of the system ``truth``, to be fitted by ``fitted``."""

    truth: System
    fitted: System
    n: int
    windows: int  # The most distinct left- or interval-censored rows in a sample.
    causes: bool = True  # Whether the fit sees candidate sets, diagnoses and states.
    occupied = 1.0

    def records(self, inputs: tuple[Array, Design], index: Array) -> Data:
        """Simulate sample number ``index``, and return it as `Data` for the fitted model."""
        key, design = inputs
        data = draw(self.truth, self.n, replication_key(key, index), design, merge_running=True)
        return match(self.fitted, None, data if self.causes else without_components(data)).data

    def __call__(self, inputs: tuple[Array, Design], index: Array) -> Packed:
        own = inputs[1].generate is None  # A generator may have edited rows after grouping them.
        return pack_groups(self.fitted, self.records(inputs, index), running_too=own)


UnitRows = tuple[Data, AnyArray | None]
"""Data, and the index of each unit's row, which is None if the units are too many to list."""


@dataclass(frozen=True)
class Resampled:
    """Samples of the data's units, drawn with replacement: the same rows, with new counts."""

    fitted: System
    n: int  # The number of rows in each sample that is fitted.
    windows: int  # The number of distinct left- or interval-censored rows.
    running_too: bool  # Whether the right-censored rows are marked in groups.
    occupied = 0.64  # A row of one unit is drawn at least once with probability 1 - 1/e.

    def _reweighted(self, inputs: tuple[Array, UnitRows], index: Array) -> Data:
        """Return bootstrap resample ``index``: the same rows, with how often each was drawn."""
        key, (data, rows) = replication_key(inputs[0], index), inputs[1]
        if rows is None:
            count = jax.random.multinomial(key, data.count.sum(), data.count / data.count.sum())
        else:
            drawn = uniforms(key, range(1), len(rows), data.t.dtype)[0][0] * len(rows)
            units = stored(drawn.astype(np.int32))  # Fused with a gather, draws do not vectorise.
            count = jnp.zeros_like(data.count).at[rows[units]].add(1)
        return replace(data, count=count)

    def records(self, inputs: tuple[Array, UnitRows], index: Array) -> Data:
        """Return bootstrap resample ``index`` with a row for each unit drawn.

        If the units are too many to list, it has the original rows with new counts.
        """
        data, rows = self._reweighted(inputs, index), inputs[1][1]
        if rows is None:
            return data
        chosen = jnp.repeat(
            np.arange(len(data)), data.count.astype(int), total_repeat_length=len(rows)
        )
        return replace(
            with_row_groups(data, None)[chosen], count=jnp.ones_like(data.count, shape=len(rows))
        )

    def __call__(self, inputs: tuple[Array, UnitRows], index: Array) -> Packed:
        return pack_groups(self.fitted, self._reweighted(inputs, index), self.running_too)


def _unit_rows(data: Data) -> np.ndarray | None:
    """Return the index of each unit's row, repeated by the row's count; None if there are too many.

    Traced data must have one unit in each row, as simulated data do.
    """
    if is_traced(data):
        return np.arange(len(data), dtype=np.int32)
    if np.any(data.count != np.round(data.count)):
        raise ValueError(
            "The bootstrap draws whole units, but some counts are fractions. Use method='profile'."
        )
    if data.count.sum() > max(_MAX_UNITS, len(data)):
        return None
    return np.repeat(np.arange(len(data), dtype=np.int32), data.count.astype(int))


def resampling(system: System, data: Data, by_unit: bool = False) -> tuple[Resampled, UnitRows]:
    """Return the sampler of the nonparametric bootstrap, and the data with each unit's row index.

    ``by_unit`` says that the estimator needs a row for each unit, and not rows with counts.
    """
    rows, marked = _unit_rows(data), row_groups(data)
    if rows is not None and len(rows) > 100 * len(data) and not by_unit:
        rows = None  # One binomial draw a row is then cheaper than one draw a unit.
    data, running_too = (data, marked is not None) if is_traced(data) else with_groups(system, data)
    if (groups := row_groups(data)) and marked and marked.size > groups.size:
        # Keep room for every group that the scheme can give, so samples share a compiled program.
        data = with_row_groups(data, groups := groups._replace(size=marked.size))
    n = len(rows) if by_unit and rows is not None else len(data)
    windows = has_windows(data) * (groups.size if groups else len(data))
    return Resampled(system, n, windows, running_too), (data, rows)


def simulation_like(
    system: System, theta: AnyArray, data: Data, scheme: Scheme | None
) -> tuple[Simulated, Design]:
    """Return the sampler of the parametric bootstrap at theta, and a design that mimics the data.

    The design keeps the data's covariates and ages of truncation. Its masking and examinations are
    estimated from the data, and so is its censoring unless a scheme is given. Call it within
    `on_host`, or with traced data, which are not checked against the scheme. The caller must check
    `Design.obstacles`, since the design may be impossible to simulate.
    """
    if (rows := _unit_rows(data)) is None:
        raise ValueError(
            f"Over {_MAX_UNITS:,} units are too many to simulate. Limits by "
            "method='bootstrap' take any number."
        )
    xp, units, n = array_module(data), data[rows], len(rows)
    if scheme is None and ((data.omega >= LEFT).any() if xp is np else has_windows(data)):
        raise ValueError(
            "The data do not say when each unit would have been inspected. Pass the schedule, "
            "as in observe=mr.observe.periodic(delta, tau). Limits by method='bootstrap' need none."
        )
    must_fail = (filled(units, "right_truncation") < np.inf).all()
    immortal = may_never_fail(system, theta)
    columns = [units.covariates[name] for name in system.covariates]
    design = Design(
        theta,
        scheme or ObservedCensoring.of(units, must_fail | xp.logical_not(immortal)),
        x=xp.stack(columns) if columns else None,
        entry=units.entry,
        right_truncation=units.right_truncation,
        observed=Observed(
            Sets.of(system, theta, data), Diagnoses.of(system, units), Examinations.of(units)
        ),
    ).with_true_scheme(system)
    if xp is np:
        design.scheme.check(n, units.entry is not None and bool(units.entry.any()))
        design = design.tabulated(system)
    return Simulated(system, system, n, design.windows(n)), design
