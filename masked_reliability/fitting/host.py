"""Fits that the host drives: of one known sample, or of many that a program draws."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Protocol

import jax
import numpy as np
from jax import Array

from masked_reliability.fitting.coordinates import Constraints
from masked_reliability.fitting.criteria import criterion_rows
from masked_reliability.fitting.estimate import Estimate
from masked_reliability.fitting.objective import CompiledObjective, Frame, block_rows
from masked_reliability.fitting.search import Procedure, estimate, size_of
from masked_reliability.fitting.summary import Summary, summarise
from masked_reliability.likelihood.blocks import Blocks
from masked_reliability.likelihood.rows import Packed, Windows
from masked_reliability.likelihood.windows import is_separate
from masked_reliability.models.system.system import System
from masked_reliability.numerics.lanes import take
from masked_reliability.runtime.batches import Batched
from masked_reliability.runtime.compiler import device, side_by_side

_ROWS = 1 << 18  # The units, over all its samples, that a batch holds on a CPU.
_WORK = 1 << 25  # The Weibull evaluations in one pass over a batch: about a second.


def fit_sample(procedure: Procedure, packed: Packed, constraints: Constraints) -> Estimate:
    """Fit known rows. Call it `on_host`."""
    system, summary = procedure.system, summarise(procedure.system, packed)
    rows = criterion_rows(procedure.estimator, packed, size_of(summary.failures))
    objective = likelihood = CompiledObjective.of(system, rows)
    if procedure.estimator != "mle":
        likelihood = CompiledObjective.of(system, criterion_rows("mle", packed, None))
    lane = Summary(*(np.asarray(field)[None] for field in summary))
    return take(_fit(procedure, objective, likelihood, lane, constraints, None), 0)


def _fit(
    procedure: Procedure,
    objective: CompiledObjective,
    likelihood: CompiledObjective,
    summary: Summary,
    constraints: Constraints,
    target: Any,
) -> Estimate:
    found = estimate(procedure, objective, summary, constraints.without_blank_init(), target)
    if likelihood is objective:
        return found
    value = likelihood(found.z, Frame.of(found.coordinates, np.ones(len(found.z))))[0]
    return found._replace(loglik=-value - summary.exact * found.coordinates.log_unit)


def sample_cost(system: System, rows: int, windows: int) -> int:
    """Return the Weibull evaluations in one pass over a sample with so many distinct windows."""
    return system.cost * (rows + windows * (3 if is_separate(system) else 200))


class Sampler(Protocol):
    """A hashable recipe for samples of one shape."""

    @property
    def n(self) -> int:
        """The rows in a sample."""

    def __call__(self, inputs: Any, index: Array, /) -> Packed:
        """Trace sample ``index``."""

    def __hash__(self) -> int: ...


@dataclass(frozen=True)
class Replications:
    """A `Task` that draws samples and fits them. A row holds theta, se, loglik and the status.

    Its inputs are the sampler's own, the `Constraints`, and the theta by which to order components.
    """

    procedure: Procedure
    sampler: Sampler
    cost: int  # the Weibull evaluations in one pass over one sample

    def capacity(self) -> int:
        """Return how many samples to hold at once on the current device."""
        if device().platform == "cpu":
            most = min(_ROWS // self.sampler.n, _WORK // self.cost, 2048)
        else:
            memory = (device().memory_stats() or {}).get("bytes_limit", 1 << 32)
            most = min(memory // (4096 * self.cost), 1 << 14)
        return 1 << max(most, 1).bit_length() - 1

    def __call__(self, inputs: Any, width: int, job: range) -> np.ndarray:
        (own, constraints, target), system = inputs, self.procedure.system
        draw = _drawing(
            self.procedure.system, self.procedure.estimator, self.sampler, self.capacity(), width
        )
        rows, nothing = [], np.zeros(0, np.int64)
        if calls := draw.first_call(nothing, own):
            blank = jax.tree.map(
                lambda a: np.zeros(a.shape, a.dtype), draw.shapes(nothing, own)[1:]
            )
            kernels = [CompiledObjective(system, part, width).first_calls() for part in blank]
            side_by_side(sum(kernels, calls))
        for first in range(0, len(job), draw.capacity):
            indices = np.array(job[first : first + draw.capacity], np.int64)
            summary, *parts = draw.start(indices, own)
            objectives = [CompiledObjective(system, part, width) for part in parts]
            summary = Summary(*(np.asarray(field)[: len(indices)] for field in summary))
            procedure = replace(self.procedure, rough_errors=True)
            found = _fit(procedure, objectives[0], objectives[-1], summary, constraints, target)
            rows.append(np.column_stack([found.theta, found.se, found.loglik, found.status]))
        return np.concatenate(rows)


@lru_cache(256)
def _drawing(
    system: System, estimator: str, sampler: Sampler, capacity: int, width: int
) -> Batched:
    def in_blocks(rows: Any) -> Blocks:
        size = 2 * block_rows(system, rows)
        # Each unit is a row of every type, mostly of no weight. Costly ones are worth skipping.
        costly = isinstance(rows, Windows) or getattr(rows, "states", None) is not None
        if costly and len(rows.y) > size:
            return Blocks.compacted(rows, size)
        return Blocks.of(rows, size, spread=False)

    def draw(index: Array, inputs: Any) -> list[Any]:
        packed = sampler(inputs, index)
        summary = summarise(system, packed)
        results: list[Any] = [summary]
        for name in dict.fromkeys([estimator, "mle"]):
            parts = criterion_rows(name, packed, size_of(summary.failures))
            results.append([in_blocks(rows) for rows in parts])
        return results

    return Batched(draw, capacity, width)
