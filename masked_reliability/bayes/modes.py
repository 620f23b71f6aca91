"""The modes of a posterior, each with the normal approximation about it (Laplace's method).

They only guide the samplers, and need little accuracy. So Newton's method runs on finite
differences of the density that the samplers use, and nothing more has to be compiled.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from masked_reliability.numerics.lanes import take

LogDensity = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From points, (points, d), to their log densities and their values of theta, (points, p)."""

_STEP = 0.05  # of the finite differences, in standard deviations
_LENGTHS = np.array([1, 0.4, 0.1, 0.02])  # The fractions of a Newton step that are tried.
_LONGEST = 3.0  # The most that one step may change any coordinate.
_NEGLIGIBLE = 1e-5  # A mode with less mass than this, beside the greatest, is dropped.


class Modes(NamedTuple):
    """k modes of a posterior, (k, d), each with its normal approximation.

    ``root``, (k, d, d), is a square root of the covariance, and ``height``, (k,), the log density.
    """

    centre: np.ndarray
    root: np.ndarray
    height: np.ndarray

    @property
    def shares(self) -> np.ndarray:
        """The probability of each mode, by Laplace's approximation."""
        log_mass = self.height + np.linalg.slogdet(self.root)[1]
        mass = np.exp(log_mass - log_mass.max())
        return np.asarray(mass / mass.sum())

    def distances(self, points: np.ndarray) -> np.ndarray:
        """Return the squared Mahalanobis distance of each point from each mode, (k, points)."""
        standard = np.linalg.inv(self.root) @ (points.T - self.centre[..., None])
        return np.asarray((standard**2).sum(1))

    def repeats(self) -> np.ndarray:
        """Say which modes are duplicates: within one standard deviation of a higher one."""
        rank = np.argsort(np.argsort(-self.height, stable=True))
        return np.asarray(((self.distances(self.centre) < 1) & (rank[:, None] < rank)).any(0))


def find_modes(
    log_density: LogDensity, starts: np.ndarray, roots: np.ndarray | None = None
) -> Modes:
    """Climb from each start, (k, d), and return the distinct modes, the most probable first.

    The density must be positive at one start or more. ``roots``, (k, d, d), are guesses at square
    roots of the modes' covariances.
    """
    if roots is None:
        roots = np.tile(0.2 * np.eye(starts.shape[1]), (len(starts), 1, 1))
    modes = Modes(starts, roots, log_density(starts)[0])
    modes = take(modes, np.isfinite(modes.height))
    going = np.ones(len(modes.height), bool)
    for _ in range(60):
        moved, settled = _newton_step(log_density, take(modes, going))
        for whole, part in zip(modes, moved, strict=True):
            whole[going] = part
        going[going] = ~settled
        modes, going = take((modes, going), ~modes.repeats())
        if not going.any():
            break
    order = np.argsort(-modes.shares, stable=True)
    return take(modes, order[modes.shares[order] > _NEGLIGIBLE])


def _newton_step(log_density: LogDensity, now: Modes) -> tuple[Modes, np.ndarray]:
    """Take one Newton step up the log density from each point, and say which have converged.

    Finite differences are taken along the columns of the last covariance's square root, so they
    suit a posterior however narrow or correlated. The curvature in that basis then updates the
    root.
    """
    (k, d), height = now.centre.shape, now.height[:, None]

    def at(points: np.ndarray) -> np.ndarray:
        return log_density(points.reshape(-1, d))[0].reshape(k, -1)

    axes, (i, j) = np.eye(d), np.triu_indices(d, 1)
    stencil = _STEP * np.vstack([axes, -axes, axes[i] + axes[j]])
    rises = at(now.centre[:, None] + stencil @ now.root.mT) - height
    at_edge = ~np.isfinite(rises).all(1)  # of the support, where the last curvature is kept
    ahead, behind, across = np.split(np.where(at_edge[:, None], 0, rises), [d, 2 * d], 1)
    curvature = -(ahead + behind)[..., None] * axes
    curvature[:, i, j] = curvature[:, j, i] = ahead[:, i] + ahead[:, j] - across
    values, vectors = np.linalg.eigh(np.where(at_edge[:, None, None], axes, curvature / _STEP**2))
    # Far from a mode the curvature may have either sign, and only its size is used.
    correction = vectors / np.sqrt(np.clip(np.abs(values), 0.1, 1e6))[:, None] @ vectors.mT
    root = now.root @ correction
    root /= np.maximum(np.abs(root).max((1, 2), keepdims=True) / 20, 1)
    step = (root @ correction @ (ahead - behind)[..., None])[..., 0] / (2 * _STEP)
    step /= np.maximum(np.abs(step).max(1, keepdims=True) / _LONGEST, 1)

    trials = now.centre[:, None] + np.append(_LENGTHS, 0)[:, None] * step[:, None]
    heights = np.hstack([at(trials[:, :-1]), height])
    best = np.arange(k), heights.argmax(1)
    settled = (heights[best] - now.height < 0.01) & (np.abs(np.log(np.abs(values))) < 1).all(1)
    return Modes(trials[best], root, heights[best]), settled
