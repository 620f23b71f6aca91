"""The two ways to run a search: from Python in NumPy (the *host*), or as one compiled program.

The host compiles only the criterion and its derivatives, so its first answer comes soon, but every
step then costs it about 0.1 ms. The program takes seconds to compile, and serves `solve` and long
runs of fits.
"""

import math
from collections import Counter
from collections.abc import Hashable
from functools import partial

import jax
import numpy as np

from masked_reliability.arrays import AnyArray
from masked_reliability.data.records import Data
from masked_reliability.fitting.coordinates import Constraints
from masked_reliability.fitting.estimate import Estimate
from masked_reliability.fitting.objective import CompiledObjective, TracedObjective, pools
from masked_reliability.fitting.ranks import Rows
from masked_reliability.fitting.search import Procedure, Sample, estimate
from masked_reliability.fitting.verdicts import CONVERGED
from masked_reliability.likelihood.blocks import Blocks
from masked_reliability.likelihood.rows import Packed, Running, select
from masked_reliability.models.system.system import System
from masked_reliability.numerics.lanes import take
from masked_reliability.runtime.compiler import Program, program_cache, side_by_side
from masked_reliability.solvers.methods import NEWTON

# After this many fits of one model and size, the caller is taken to be in a loop, and compiling the
# whole search pays. Censored windows take longer to compile, and need four times as many.
LOOP = 64
_MOST_ROWS = 8192  # With more, the rows cost more than the host's driving does.
_converged: Counter[Hashable] = Counter()


def fit_on_host(
    procedure: Procedure, packed: Packed, constraints: Constraints, records: Data | None = None
) -> Estimate:
    """Fit one sample of concrete arrays, running the search in NumPy. Call it within `on_host`."""
    sample = Sample.of(procedure, packed, records, pools)
    summary, records = take(jax.tree.map(np.asarray, (sample.summary, sample.records)), None)
    objectives = sample._replace(records=records).objectives(procedure, CompiledObjective)
    side_by_side([call for each in dict.fromkeys(objectives) for call in each.first_calls()])
    return take(estimate(procedure, *objectives, summary, constraints), 0)


def fit_traced(
    procedure: Procedure, sample: Sample, constraints: Constraints, target: AnyArray | None = None
) -> Estimate:
    """Fit one sample inside a JAX program."""
    objectives = sample.objectives(procedure, TracedObjective)
    return estimate(procedure, *objectives, sample.summary, constraints, target)


def cut_drawn(system: System, rows: Rows, occupied: float = 1) -> list[Blocks]:
    """Cut the rows of a sample that is traced on one device into `Blocks` of equal size.

    If only the share ``occupied`` of the rows usually has any weight, those are gathered into a
    first block that is just large enough, so that sums can skip the rest. Gathering is not worth
    its cost for a few rows.
    """
    n, blocks = len(rows.y), Blocks.for_drawn(system, rows)  # type: ignore[arg-type]
    size = min(32 * math.ceil(occupied * n / 32), blocks.values.shape[-1])
    if occupied == 1 or size > n - 64 or blocks.used is not None:
        return [blocks]
    places = np.arange(n + -n % size, dtype=np.int32)
    padded = select(rows, np.minimum(places, n - 1))
    padded = padded._replace(
        weight=padded.weight * (places < n).reshape(*[1] * (rows.weight.ndim - 1), -1)
    )
    return [Blocks.compacted(padded, size)]  # type: ignore[arg-type]


def fit_known(
    procedure: Procedure, packed: Packed, constraints: Constraints, records: Data
) -> Estimate:
    """Fit one sample of concrete arrays, in NumPy or as one compiled program, whichever suits.

    The search runs in NumPy until `LOOP` small likelihood fits of this model and of about this size
    have converged. It is then compiled whole.
    """
    is_plain = procedure.criterion.is_likelihood and procedure.method == NEWTON
    if not is_plain or sum(len(rows.y) for rows in packed.present()) > _MOST_ROWS:
        return fit_on_host(procedure, packed, constraints, records)
    # Samples with and without survivors are of one kind, as are those of about one size.
    some, constraints = packed.present()[0], constraints.without_blank_init()
    whole = packed._replace(
        running=packed.running or Running(some.y[:1], np.zeros(1), some.x[:, :1])
    )
    padded = [
        rows and Blocks.of(rows, 1 << max(len(rows.y) - 1, 15).bit_length()) for rows in whole
    ]
    shapes = (part and (part.form, part.values.shape) for part in padded)
    kind = procedure, constraints.init is None, *shapes
    run, due = (
        partial(_program(procedure), padded, constraints),
        LOOP * (4 if packed.windows else 1),
    )
    if _converged[kind] == due:
        side_by_side([run])
        _converged[kind] += 1
    if _converged[kind] > due:
        found: Estimate = jax.tree.map(np.asarray, run())
        # Where a search ends without a maximum depends on rounding, so one driver decides those.
        if found.status == CONVERGED:
            return found
    found = fit_on_host(procedure, packed, constraints)
    if len(_converged) > 1000:
        _converged.clear()
    _converged[kind] += int(found.status == CONVERGED)
    return found


@program_cache(64)
def _program(procedure: Procedure) -> Program:
    def fit(padded: list[Blocks | None], constraints: Constraints) -> Estimate:
        packed = Packed._make(part and part.form.rows(part.values[0]) for part in padded)
        return fit_traced(procedure, Sample.of(procedure, packed, None, cut_drawn), constraints)

    return Program(fit)
