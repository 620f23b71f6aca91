"""Drawing and fitting many samples, a batch at a time, for simulation studies and bootstraps."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jax import Array

from masked_reliability.arrays import AnyArray, PyTree
from masked_reliability.data.records import Data
from masked_reliability.fitting.compiled_searches import CompiledSearches
from masked_reliability.fitting.coordinates import Constraints
from masked_reliability.fitting.drivers import cut_drawn
from masked_reliability.fitting.estimate import Estimate
from masked_reliability.fitting.fits import Fits, Samples
from masked_reliability.fitting.objective import CompiledObjective
from masked_reliability.fitting.search import Procedure, Sample, estimate, pose
from masked_reliability.fitting.summary import Summary
from masked_reliability.likelihood.rows import Packed
from masked_reliability.runtime.batches import Batched
from masked_reliability.runtime.compiler import (
    Program,
    device,
    on_host,
    program_cache,
    side_by_side,
)
from masked_reliability.runtime.joined import Joined
from masked_reliability.solvers.state import Known

_ROWS = 1 << 18  # The units, over all its samples, that a batch holds on a CPU.
_WORK = 1 << 25  # The Weibull evaluations in one pass over a batch: about a second.
# Compiling each Newton search whole delays the first answer by about a second. It makes a sample
# of at most `_SMALL` rows up to four times quicker to fit, but a larger one by 40% at most. A
# sample of more than `_COSTLY` evaluations would also keep Ctrl-C waiting.
_SMALL, _COSTLY = 512, 1 << 15


class Sampler(Protocol):
    """A hashable function that draws sample number i of a study or bootstrap, in a fixed shape."""

    @property
    def n(self) -> int:
        """The number of rows in a sample."""

    @property
    def occupied(self) -> float:
        """The share of a sample's rows that usually have a nonzero count of units."""

    def __call__(self, inputs: PyTree, index: Array, /) -> Packed:
        """Draw sample ``index`` in JAX, in the likelihood's form, with like rows merged."""

    def records(self, inputs: PyTree, index: Array, /) -> Data:
        """Draw sample ``index`` in JAX, as plain records matched to the fitted model."""

    def __hash__(self) -> int: ...


class Inputs(NamedTuple):
    """The arrays on which replications depend, whose values can change without recompiling."""

    sampler: PyTree
    constraints: Constraints
    target: AnyArray | None  # the theta by which to order interchangeable components


@dataclass(frozen=True)
class Replications:
    """The task of drawing and fitting samples. Each gives a row: theta, se, loglik, status."""

    procedure: Procedure
    sampler: Sampler
    cost: int  # the Weibull evaluations in one pass over one sample

    @property
    def is_small(self) -> bool:
        """Whether samples are so small that Newton's loop is best compiled, not run in NumPy."""
        is_cheap = self.sampler.n <= _SMALL and self.cost <= _COSTLY
        return is_cheap and self.procedure.criterion.is_sum

    def capacity(self) -> int:
        """Return how many samples to hold at once on the current device."""
        if device().platform == "cpu":
            most = min(_ROWS // self.sampler.n, _WORK // self.cost, 2048)
        else:
            memory = (device().memory_stats() or {}).get("bytes_limit", 1 << 32)
            most = min(memory // (4096 * self.cost), 1 << 14)
        return 1 << max(most, 1).bit_length() - 1

    def __call__(self, inputs: Inputs, width: int, job: range) -> np.ndarray:
        found = (fits.estimate for fits in self.batches(inputs, width, job))
        return np.vstack([np.column_stack([e.theta, e.se, e.loglik, e.status]) for e in found])

    def batches(self, inputs: Inputs, width: int, indices: Sequence[int]) -> Iterator[Fits]:
        """Draw and fit the samples of these numbers, in order, as many at a time as fit in memory.

        ``width`` samples are evaluated together under ``vmap``. Call this within `on_host`.
        """
        inputs, procedure = Inputs(*inputs), replace(self.procedure, rough_errors=True)
        if procedure.criterion.function:
            shapes = _recording(self.sampler).traced().eval_shape(inputs.sampler, np.int64(0))
            procedure = procedure.for_records(shapes)
        draw, nothing = self._drawing(procedure, width), np.zeros(0, np.int64)
        if calls := draw.first_call(nothing, inputs.sampler):
            shapes = draw.shapes(nothing, inputs.sampler)
            blank = _held(jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes), 1)
            side_by_side(calls + self._first_calls(procedure, inputs.constraints, width, blank))
        for first in range(0, len(indices), draw.capacity):
            chosen = np.array(indices[first : first + draw.capacity], np.int64)
            drawn = _held(draw.start(chosen, inputs.sampler), len(chosen))
            objective, likelihood = self._objectives(procedure, width, drawn)
            found = estimate(
                procedure, objective, likelihood, drawn.summary, inputs.constraints, inputs.target
            )
            samples = partial(Samples, drawn.summary, likelihood)
            yield replace(self.fits_of(inputs, chosen, found), hold_samples=samples)

    def records(self, inputs: Inputs, index: int) -> Data:
        """Return the records of one sample, matched to the fitted model."""
        with on_host():
            return jax.tree.map(
                np.asarray, _recording(self.sampler)(inputs.sampler, np.int64(index))
            )

    def fits_of(self, inputs: Inputs, indices: np.ndarray, found: Estimate) -> Fits:
        """Wrap existing estimates as `Fits`. The samples ``indices`` are redrawn on demand."""

        def hold_samples() -> Samples:
            plain = Procedure(self.procedure.system)
            drawn = _held(self._drawing(plain, 1).start(indices, inputs.sampler), len(indices))
            return Samples(drawn.summary, drawn.objectives(plain, CompiledObjective)[1])

        def data(position: int) -> Data:
            return self.records(inputs, indices[position])

        return Fits(self.procedure, inputs.constraints, found, data, hold_samples)

    def _drawing(self, procedure: Procedure, width: int) -> Batched:
        plain = Procedure(procedure.system, procedure.criterion)
        return _drawing(plain, self.sampler, self.capacity(), width)

    def _objectives(
        self, procedure: Procedure, width: int, drawn: Sample
    ) -> tuple[CompiledObjective, CompiledObjective]:
        """Return the criterion and the negative log-likelihood of a batch of samples."""
        kind = CompiledSearches if width == 1 and self.is_small else CompiledObjective
        return drawn.objectives(procedure, partial(kind, width=width))

    def _first_calls(
        self, procedure: Procedure, constraints: Constraints, width: int, blank: Sample
    ) -> list[Callable[[], object]]:
        """Return functions that each compile, when called, a program that the fits will need."""
        objective, likelihood = self._objectives(procedure, width, blank)
        calls = [] if likelihood is objective else likelihood.first_calls()
        if not isinstance(objective, CompiledSearches):
            return calls + objective.first_calls()
        _, frame, z = pose(procedure, blank.summary, constraints)
        return [*calls, partial(objective.minimum, z, frame, Known(z[:, 0], z[:, 0]), True)]


def _held(drawn: tuple[Joined[Summary], Sample], count: int) -> Sample:
    """Reassemble drawn samples, with the summaries of the first ``count`` as NumPy arrays."""
    summaries, sample = drawn
    first = replace(summaries, values=np.asarray(summaries.values)[:count])
    return sample._replace(summary=first.split())


@program_cache(256)
def _drawing(procedure: Procedure, sampler: Sampler, capacity: int, width: int) -> Batched:
    """Compile the drawing of many samples: each gives its summary as one vector, and its data."""

    def draw(index: Array, inputs: object) -> tuple[Joined[Summary], Sample]:
        records = sampler.records(inputs, index) if procedure.criterion.function else None
        cut = partial(cut_drawn, occupied=sampler.occupied)
        sample = Sample.of(procedure, sampler(inputs, index), records, cut)
        return Joined.of(sample.summary), sample._replace(summary=None)  # type: ignore[arg-type]

    return Batched(draw, capacity, width)


@program_cache(64)
def _recording(sampler: Sampler) -> Program:
    return Program(sampler.records)
