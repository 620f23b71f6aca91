"""The coordinates of masking chances, in `lanes`.

A chance is sin² z times the room that its bounds and its cause's earlier chances leave. So every z
is valid, and an optimum at 0 or at the full room is a smooth minimum in z, which Newton's method
reaches as quickly as any other. ``ends`` holds the chances' bounds, (..., 2, chances).
"""

from typing import Any

import numpy as np

from masked_reliability.likelihood.rows import Exact
from masked_reliability.models.system.masking import MaskingLaw
from masked_reliability.numerics.lanes import constant, namespace, with_jacobian
from masked_reliability.runtime.sums import matmul
from masked_reliability.solvers.state import Tolerances

_INSIDE = 1e-3  # How far a start keeps from either end, where the slope in z is always 0.


def at(law: MaskingLaw, z: Any, ends: Any) -> Any:
    """Return the chances at z."""
    return law.from_shares(namespace(z).sin(z) ** 2, ends[..., 0, :], ends[..., 1, :])


def start(law: MaskingLaw, chances: Any, ends: Any) -> Any:
    """Return a z at or near some chances, from which a search can move."""
    xp, shares = namespace(chances), law.to_shares(chances, ends[..., 0, :], ends[..., 1, :])
    return xp.arcsin(xp.sqrt(xp.clip(shares, _INSIDE**2, 1 - _INSIDE)))


def expand(law: MaskingLaw, z: Any, ends: Any) -> tuple[Any, Any, Any, Any]:
    """Return the chances, their Jacobian in sin² z, and that function's two derivatives.

    The chances are linear in each sin² z. Their mixed derivatives add nothing to the Hessian at an
    optimum, so a search can do without them.
    """
    xp = namespace(z)
    chances, jacobian = with_jacobian(
        lambda shares: law.from_shares(shares, ends[..., 0, :], ends[..., 1, :]), xp.sin(z) ** 2
    )
    return chances, jacobian, xp.sin(2 * z), 2 * xp.cos(2 * z)


def on_ends(law: MaskingLaw, z: Any, ends: Any) -> tuple[Any, Any]:
    """Say which chances have reached an end of their room, or have none. Put z exactly there."""
    xp, near = namespace(z), Tolerances.of(z).step
    quarters = xp.round(z / (np.pi / 2))
    reached = abs(z - quarters * (np.pi / 2)) < near
    z = xp.where(reached, quarters % 2 * (np.pi / 2), z)
    rooms = xp.diagonal(expand(law, z, ends)[1], axis1=-2, axis2=-1)
    return reached | (rooms < near**2), z


def off_ends(z: np.ndarray, failures: Any) -> np.ndarray:
    """Move chances off their ends, by too little for so many failures to notice."""
    return np.where(z % (np.pi / 2) == 0, z + 0.1 / np.sqrt(failures), z)


def tallies(law: MaskingLaw, rows: Exact) -> list[Any]:
    """Share each failure among its candidates. Count each cause's events, and its failures."""
    member = rows.candidates.astype(rows.y.dtype)
    blame = member * (rows.weight / namespace(member).maximum(member.sum(0), 1))[None]
    return [matmul(law.events(rows.sets).astype(blame.dtype), blame.T), blame.sum(1)]


def from_tallies(law: MaskingLaw, events: Any, failures: Any) -> Any:
    """Return rough chances. Half an event more of each kind keeps them inside their range."""
    cells = constant(law.to_table, events)
    seen = (cells * (events + 0.5)[..., None]).sum((0, 1))
    return seen / (cells * (failures + 0.5 * (len(events) + 1))[None, :, None]).sum((0, 1))
