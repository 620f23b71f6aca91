"""Fits in a loop. Once many small ones of a kind have run, the whole fit is compiled for them.

Driving a search from NumPy spares a first fit the compiler, but costs milliseconds each time. The
compiled program is the same search, traced as for `solve`.
"""

from collections import Counter
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.fitting.coordinates import Constraints
from masked_reliability.fitting.estimate import Estimate
from masked_reliability.fitting.host import fit_sample
from masked_reliability.fitting.objective import TracedObjective, block_rows
from masked_reliability.fitting.search import Procedure, estimate
from masked_reliability.fitting.summary import summarise
from masked_reliability.fitting.verdicts import CONVERGED
from masked_reliability.likelihood.blocks import Blocks, Form
from masked_reliability.likelihood.rows import Packed, Running
from masked_reliability.runtime.compiler import Program, side_by_side

LOOP = 64  # The fits of one kind that make a loop. Windows take longer to compile, and need more.
_MOST_ROWS = 8192  # With more, the rows cost more than the driving does.
_seen: Counter[Any] = Counter()


def fit_known(procedure: Procedure, packed: Packed, constraints: Constraints) -> Estimate:
    """Fit known rows, by whichever route is quicker. Call it `on_host`."""
    plain = (procedure.estimator, procedure.method) == ("mle", "trust-region")
    if not plain or sum(len(rows.y) for rows in packed if rows) > _MOST_ROWS:
        return fit_sample(procedure, packed, constraints)
    # Samples with and without survivors are of one kind.
    some = packed.present()[0]
    running = packed.running or Running(some.y[:1], np.zeros(1), some.x[:, :1])
    parts, constraints = (packed.exact, running, packed.windows), constraints.without_blank_init()
    sizes = tuple(
        rows and (Form.of(rows), 1 << max(len(rows.y) - 1, 15).bit_length()) for rows in parts
    )
    kind = procedure, sizes, constraints.init is None
    if _seen[kind] >= LOOP * (4 if packed.windows else 1):
        blocks = [
            Blocks.of(rows, size[1]).values[0]
            for rows, size in zip(parts, sizes, strict=True)
            if size
        ]
        found = _compiled(*kind)(blocks, np.array(constraints[: 3 - kind[2]]))
        # Where a search ends without a maximum depends on rounding, so one route decides those.
        if found.status == CONVERGED:
            return found
    found = fit_sample(procedure, packed, constraints)
    if len(_seen) > 1000:
        _seen.clear()
    _seen[kind] += int(found.status == CONVERGED)
    return found


@lru_cache(64)
def _compiled(procedure: Procedure, sizes: Any, _: bool) -> Callable[..., Estimate]:
    system = procedure.system
    layout: list[Any] = []

    def fit(blocks: list[Array], constraints: Array) -> Array:
        """Return the estimate as one array, since each array costs microseconds to fetch."""
        each = iter(blocks)
        packed = Packed(*(size and size[0].rows(next(each)) for size in sizes))
        parts = [
            Blocks.of(rows, 2 * block_rows(system, rows), spread=False) for rows in packed if rows
        ]
        bounds = Constraints(
            constraints[0], constraints[1], constraints[2] if len(constraints) > 2 else None
        )
        found = estimate(
            procedure, TracedObjective(system, parts), summarise(system, packed), bounds
        )
        leaves, structure = jax.tree.flatten(found)
        ends = np.cumsum([leaf.size for leaf in leaves]).tolist()
        places = [
            (slice(end - a.size, end), a.shape, a.dtype)
            for a, end in zip(leaves, ends, strict=True)
        ]
        layout[:] = structure, places
        return jnp.concatenate([leaf.astype(constraints.dtype).ravel() for leaf in leaves])

    program = Program(fit)

    def run(*args: Any) -> Estimate:
        if not layout:
            side_by_side([lambda: program(*args)])
        vector, (structure, places) = np.asarray(program(*args)), layout
        found: Estimate = structure.unflatten(
            vector[part].reshape(shape).astype(dtype, copy=False) for part, shape, dtype in places
        )
        return found

    return run
