"""The order in which to report components that the data cannot tell apart.

The likelihood is then the same under several labellings (label switching). An *order* lists which
component goes in each place, (..., m). The code runs under NumPy or JAX, as `lanes` describes.
"""

from functools import cache

import numpy as np

from masked_reliability.arrays import AnyArray
from masked_reliability.fitting.coordinates import Constraints
from masked_reliability.models.system.system import System
from masked_reliability.numerics.lanes import namespace, repeat
from masked_reliability.numerics.linalg import diagonal
from masked_reliability.numerics.logspace import epsilon


@cache
def _same_family(system: System) -> np.ndarray:
    """Say which pairs of components, (m, m), have the same family."""
    return np.array([[a == b for a in system.families] for b in system.families])


def alike(system: System, together: AnyArray, constraints: Constraints) -> AnyArray:
    """Mark the pairs of components, (..., m, m), that the data and constraints treat alike.

    They have the same family and bounds, and are always candidates together. ``together``,
    (..., m, m), counts the failures of which both components of a pair are candidates.
    """
    xp, index, itself = namespace(together), system.layout.index, np.eye(system.m, dtype=bool)
    if system.masking:  # It names the components.
        return xp.broadcast_to(itself, together.shape)
    alone = diagonal(together)
    differing = alone[..., None] + alone[..., None, :] - 2 * together
    same = _same_family(system) & (differing <= 8 * epsilon(together) * alone[..., None])
    if xp is np and not (same & ~itself).any():
        return same | itself
    for bound in (constraints.lower, constraints.upper):
        table = xp.where(index >= 0, bound[index], 0)
        same &= (table[:, :, None] == table[:, None]).all(0)
    weights = system.weights
    free = (constraints.lower[weights] <= 0).all() & (constraints.upper[weights] >= 1).all()
    return xp.asarray(same & free | itself)


def _allowed(same: AnyArray, orders: np.ndarray) -> AnyArray:
    """Say which permutations, (k, m), exchange only components that ``same`` marks as alike."""
    return namespace(same).asarray(same[..., np.arange(orders.shape[1])[None], orders].all(-1))


def interchangeable(system: System, same: AnyArray) -> AnyArray:
    """Mark the pairs of components, (..., m, m), whose labels the likelihood cannot determine.

    Some symmetry of the structure exchanges them, and moves only components that the data and
    constraints treat alike, which ``same`` marks.
    """
    swaps, further = system.structure.symmetries()
    if not len(further):
        return same & swaps
    moved = _allowed(same, further)[..., None, None] & (further[..., None] == np.arange(system.m))
    return same & swaps | moved.any(-3)


def ascending(system: System, theta: AnyArray, same: AnyArray) -> AnyArray:
    """Return the relabelling that puts interchangeable components in ascending rate or scale."""
    xp, m, index = namespace(theta), system.m, system.layout.index
    swaps, further = system.structure.symmetries()
    key = theta[..., index[[family.order for family in system.families], range(m)]]
    # Where that parameter is shared, or tied, the others decide.
    rest = xp.where(index >= 0, theta[..., index], 0).sum(-2)
    earlier = np.tri(m, k=-1, dtype=bool)
    before: AnyArray = earlier
    for values in (rest, key):
        others, own = values[..., None, :], values[..., None]
        before = (others < own) | (others == own) & before
    rank, classes = before.sum(-1), same & swaps
    seat = (classes & earlier).sum(-1)

    # Sort the classes of components that can swap, after each further symmetry in turn.
    options = np.vstack([np.arange(m), further]).astype(np.int32)
    ranks, classes = rank[..., options], classes[..., None, :, :]
    standing = (classes & (ranks[..., None, :] < ranks[..., None])).sum(-1)
    chosen = xp.argmax(classes & (standing[..., None, :] == seat[..., None, :, None]), -1)
    orders = xp.take_along_axis(xp.broadcast_to(options, chosen.shape), chosen, -1)
    if not len(further):
        return orders[..., 0, :]
    digits = (m ** np.arange(m)[::-1])[None].astype(np.int32)
    reading = (xp.take_along_axis(ranks, chosen, -1) * digits).sum(-1)
    return _row(orders, xp.argmin(xp.where(_allowed(same, options), reading, m**m), -1))


def _row(matrix: AnyArray, which: AnyArray) -> AnyArray:
    """Return one row of each matrix in a batch, (..., m), given its number, (...)."""
    return namespace(matrix).take_along_axis(matrix, which[..., None, None], -2)[..., 0, :]


def nearest(
    system: System, theta: AnyArray, target: AnyArray, same: AnyArray, order: AnyArray
) -> AnyArray:
    """Improve the relabelling ``order`` by swaps, to bring theta's components nearest ``target``.

    A bootstrap uses this to give each refit the labels of the original fit. The distance is the sum
    of squared differences between the unconstrained parameters. Only the pairs of components that
    ``same``, (..., m, m), marks may swap.
    """
    xp, m, index, transform = namespace(theta), system.m, system.layout.index, system.transform
    swaps, further = system.structure.symmetries()
    pairs = np.argwhere(np.triu(swaps, 1))
    exchanges = np.tile(np.arange(m), (len(pairs), 1))
    exchanges[np.arange(len(pairs))[:, None], pairs] = pairs[:, ::-1]
    moves = np.vstack([np.arange(m), exchanges, further])

    found, wanted = (transform.unconstrain(values)[..., index] for values in (theta, target))
    size = xp.where(transform.linear[index], xp.abs(wanted).max(1, keepdims=True), 1)
    gaps = (found[..., None] - wanted[:, None]) / xp.where(size > 0, size, 1)[:, None]
    distance = xp.where((index >= 0)[:, None], xp.nan_to_num(gaps) ** 2, 0).sum(-3)

    def improve(
        now: tuple[AnyArray, AnyArray], distance: AnyArray, allowed: AnyArray
    ) -> tuple[AnyArray, AnyArray]:
        options = now[0][..., moves]
        total = xp.take_along_axis(distance, options, -2).sum(-1)
        best = xp.argmin(xp.where(allowed, total, np.inf), -1)
        return _row(options, best), best > 0

    allowed = _allowed(same, moves)
    return repeat(
        improve, lambda now, *_: now[1], (order, allowed[..., 1:].any(-1)), distance, allowed
    )[0]
