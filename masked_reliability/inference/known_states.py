"""Forecasts for running units in which some components are known to have failed, or to work.

The probability of each outcome is a ratio of likelihood terms. There is one term for failing by
each cause within the forecast's interval and one for running at its end, and all of them include
what is known of the unit's components.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.arrays import AnyArray
from masked_reliability.data.records import Data
from masked_reliability.inference.estimands import (
    Estimand,
    Evaluator,
    Linked,
    Units,
    program_of,
    through_table,
)
from masked_reliability.likelihood.blocks import Form
from masked_reliability.likelihood.findings import Findings, has_states
from masked_reliability.likelihood.loglik import row_terms
from masked_reliability.likelihood.rows import Running, Windows
from masked_reliability.models.system.components import Components
from masked_reliability.models.system.system import System
from masked_reliability.numerics.logspace import log_sum
from masked_reliability.quantities.links import LOG
from masked_reliability.runtime.compiler import program_cache


def own_windows(system: System, running: Data) -> np.ndarray:
    """Return the interval (after, by] in which each component of each running unit fails, (2 m, n).

    The m lower ends come first. There are no rows if the components' recorded states add nothing to
    the fact that the system is running.
    """
    if not has_states(running):
        return np.empty((0, len(running)))
    _, down, after, by, _ = Findings.of(system, running, np.ones(len(running), bool))
    after = np.where(down == 0, np.maximum(after, running.t), after)
    by = np.where(down == 1, np.minimum(by, running.t), by)
    telling = (by < np.inf).any() or (after > running.t * system.is_series).any()
    return np.vstack([after, by])[: 2 * system.m * bool(telling)]


class FatesGivenStates(Estimand):
    """The chances of failing by each cause in (start, end], or not, given the components' states.

    ``x`` has a column for each interval: the unit's covariates, then the m lower and m upper bounds
    on its components' failure times. Theta must refer to the time unit and origin in ``units``.
    """

    def __init__(
        self, system: System, units: Units, start: np.ndarray, end: np.ndarray, x: np.ndarray
    ) -> None:
        self.system, self.link, self.points, self.outputs = system, LOG, len(start), system.m + 1
        x, after, by = np.split(x, len(system.covariates) + np.array([0, system.m]))
        known = Findings(system, np.full(by.shape, -1), after, by, True)
        end, x = np.minimum(end, 1e30 * np.exp(units.log_unit)), x - units.centre[:, None]
        y, one = np.log(end) - units.log_unit, np.ones_like(end)
        rows = (
            Windows(y, np.log(end / start), one[None], x, **known.in_windows(start, end)),
            Running(y, one, x, known.when_running(end)),
        )
        columns = [a.reshape(-1, len(y)) for part in rows for a in part if a is not None]
        self._inputs = np.vstack(columns).T
        self._forms = Form.of(rows[0]), Form.of(rows[1])

    def linked(self, standard: AnyArray, units: Units, point: np.ndarray, slopes: bool) -> Linked:
        # A profile or a bootstrap asks at many parameters, and that repays the optimiser.
        many = len(point) > min(self.points, 2000)
        program = _program(self.system.unshared, *self._forms, slopes, many)
        return through_table(self.system, program, standard, self._inputs[point])


@program_cache(64)
def _program(system: System, window: Form, running: Form, slopes: bool, many: bool) -> Evaluator:
    split = sum(math.prod(shape) for shape in window.shapes if shape is not None)

    def fates(table: Array, unit: Array) -> Array:
        rows = window.rows(unit[:split, None]), running.rows(unit[split:, None])
        laws = Components.of(system, list(table.reshape(-1, system.m)), rows[1].x, in_bulk=False)
        logs = jnp.concatenate([row_terms(laws, part).ravel() for part in rows])
        return logs - log_sum(logs)

    return program_of(fates, len(system.to_table[1]), slopes, many)
