"""The probabilities of a masking law during a search: starting values, and estimates on a bound.

The code calls these probabilities *chances*. `MaskingBlock` places each at the fraction sin² z of
the range that its bounds and its cause's other probabilities leave. So it is at an end of that
range when its search coordinate z is a multiple of π / 2.
"""

import numpy as np

from masked_reliability.arrays import AnyArray
from masked_reliability.likelihood.rows import Exact
from masked_reliability.models.system.masking import MaskingLaw
from masked_reliability.numerics.lanes import constant, namespace, with_jacobian
from masked_reliability.runtime.sums import matmul
from masked_reliability.solvers.state import Tolerances


def on_ends(law: MaskingLaw, z: AnyArray, ends: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Mark the masking probabilities that are at an end of their range, or whose range is a point.

    Returns the marks, and the coordinates z with those near an end put exactly on it. ``ends``
    holds the probabilities' lower and upper bounds, (..., 2, chances).
    """
    xp, near = namespace(z), Tolerances.of(z).step
    quarters = xp.round(z / (np.pi / 2))
    reached = abs(z - quarters * (np.pi / 2)) < near
    z = xp.where(reached, quarters % 2 * (np.pi / 2), z)
    jacobian = with_jacobian(lambda shares: law.from_shares(shares, ends), xp.sin(z) ** 2)[1]
    return reached | (xp.diagonal(jacobian, axis1=-2, axis2=-1) < near**2), z


def off_ends(z: np.ndarray, failures: AnyArray) -> np.ndarray:
    """Nudge masking probabilities off the ends of their range, where the slope in z is always 0.

    The move shrinks with the number of ``failures``, so it hardly changes the log-likelihood.
    """
    return np.where(z % (np.pi / 2) == 0, z + 0.1 / np.sqrt(failures), z)


def tallies(law: MaskingLaw, rows: Exact) -> list[AnyArray]:
    """Count each cause's masking events, (events, m), and failures, (m,).

    An event is that the candidate set holds a given component, or equals a given set, depending on
    the law. A failure is shared equally among its candidates.
    """
    member = rows.candidates.astype(rows.y.dtype)
    blame = member * (rows.weight / namespace(member).maximum(member.sum(0), 1))[None]
    return [matmul(law.events(rows.sets).astype(blame.dtype), blame.T), blame.sum(1)]


def from_tallies(law: MaskingLaw, events: AnyArray, failures: AnyArray) -> AnyArray:
    """Return starting masking probabilities: each cause's ``events`` over its ``failures``.

    Half an event of each kind is added, which keeps them strictly between 0 and 1.
    """
    cells = constant(law.to_table, events)
    seen = (cells * (events + 0.5)[..., None]).sum((0, 1))
    return seen / (cells * (failures + 0.5 * (len(events) + 1))[None, :, None]).sum((0, 1))
