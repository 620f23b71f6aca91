"""Newton searches that are compiled whole, for the many small samples of a study or a bootstrap.

NumPy's part of a Newton step takes longer than the rows of a small sample do, and only one thread
can do it at a time. Here NumPy still chooses the starts and reaches the verdicts, but each search
runs from its start to its end in one compiled loop.
"""

import jax
import numpy as np
from jax import Array

from masked_reliability.arrays import AnyArray
from masked_reliability.fitting.objective import CompiledObjective, Frame, TracedObjective
from masked_reliability.likelihood.blocks import Blocks
from masked_reliability.models.system.system import System
from masked_reliability.runtime.batches import Batched, entry
from masked_reliability.runtime.compiler import program_cache
from masked_reliability.runtime.joined import Joined, Layout
from masked_reliability.solvers.methods import newton
from masked_reliability.solvers.state import Known, State

_Start = tuple[AnyArray, Frame, Known]  # A starting point, its sample, and the minimum to beat.
_End = tuple[AnyArray, State]
_AT_ONCE = 128  # The searches in one compiled call.


class CompiledSearches(CompiledObjective):
    """A criterion that sums over data rows, whose Newton searches each run wholly compiled."""

    def minimum(self, z: AnyArray, frame: Frame, known: Known, rough: bool) -> _End:
        starts = Joined.of_batch((z, frame, known))
        searches, items = _searches(self.system, starts.layout, rough), np.asarray(starts.values)
        for compile_it in searches.first_call(items, self.parts):
            compile_it()
        # Each call is awaited before the next begins, so that the work can be stopped soon.
        ends = [searches(items[i : i + _AT_ONCE], self.parts) for i in range(0, len(z), _AT_ONCE)]
        return Joined[_End](np.concatenate([each.values for each in ends]), ends[0].layout).split()


@program_cache(256)
def _searches(system: System, layout: Layout, rough: bool) -> Batched:
    """Compile Newton searches from many starts, each packed in a vector as ``layout`` says."""

    def fetch(item: Array, parts: list[Blocks]) -> tuple[Array, list[Blocks]]:
        _, frame, _ = Joined[_Start](item, layout).split()
        return item, jax.tree.map(lambda a: entry(a, frame.sample), parts)

    def search(fetched: tuple[Array, list[Blocks]], _: object) -> Joined[_End]:
        item, parts = fetched
        z, frame, known = Joined[_Start](item, layout).split()
        objective = TracedObjective(system, parts)
        return Joined.of(newton(objective, z, frame.box, frame, known=known, rough=rough))

    return Batched(search, _AT_ONCE, 1, fetch)
