"""The deviance of a batch of fits, and its minimum under a quadratic penalty on a quantity g.

The minimum of deviance + stiffness · (g - c)² lies exactly on the profile of g, whatever the
stiffness. The penalty pulls g towards the target c, and its slope at the minimum gives that of the
profile. So one bounded solver profiles parameters and derived quantities alike, with the likelihood
that the fit has compiled.

z, (searches, p), holds the parameters in the optimiser's coordinates, and ``fit`` the position in
the batch of each search's fit. A *spike* is a place where the likelihood rises without bound.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from masked_reliability.arrays import AnyArray
from masked_reliability.fitting import chances, labels
from masked_reliability.fitting.coordinates import relabel, wall_of, with_chances
from masked_reliability.fitting.fits import Fits
from masked_reliability.fitting.objective import Frame
from masked_reliability.fitting.summary import size_of
from masked_reliability.inference.estimands import Parameters
from masked_reliability.numerics.lanes import take
from masked_reliability.numerics.linalg import norm, outer
from masked_reliability.solvers.methods import newton
from masked_reliability.solvers.state import RUNNING

STIFFNESS = 100.0  # The penalty's weight, for a quantity measured in its standard errors.
SPIKE = 4.0  # A deviance so far below 0, with no maximum there, is on a spike.
_ORDER_STIFFNESS = 1e4  # Of the penalty that keeps interchangeable components in their order.
_STEPS = 40  # In one search. Few need more, and the others would have to wait for them.


class Residual(NamedTuple):
    """The r of a penalty k r² on the deviance, for each search, with its gradient and Hessian."""

    value: np.ndarray
    slope: np.ndarray
    bend: np.ndarray | float = 0.0


class Minimum(NamedTuple):
    """The point at which each minimisation of the penalised deviance ended, and how it ended."""

    z: np.ndarray
    deviance: np.ndarray  # from the fit's reported maximum, without the penalty
    stationary: np.ndarray
    on_spike: np.ndarray  # whether it ran up a spike, where the likelihood rises without bound
    unfinished: np.ndarray  # whether it was still descending when it ran out of steps
    wall_cost: np.ndarray  # the objective's fall per unit rise in the log of the overflow bound


class Surface:
    """The deviance 2 (maximum loglik - loglik) of each fit, in the optimiser's coordinates z."""

    def __init__(self, fits: Fits) -> None:
        found = fits.estimate
        self.fits, self.system, self.coordinates = fits, fits.system, found.coordinates
        self.size = np.asarray(size_of(found.failures))
        self._frame = Frame.of(found.coordinates, self.size)
        self._peak = fits.samples.likelihood(found.z, self._frame)[0]
        self._parameters = Parameters(self.system)
        self._pairs = _ordering_pairs(fits)
        # Large samples are dear to search and have few local maxima, so they get fewer starts.
        self.thinning = 4 if self.size.min() > 2000 else 1
        self.has_spike = np.zeros(len(fits), bool)  # Whether a search met unbounded likelihood.

    def minimise(
        self,
        z: np.ndarray,
        fit: np.ndarray,
        residual: Callable[[np.ndarray, np.ndarray], Residual] | None = None,
    ) -> Minimum:
        """Minimise the deviance from each start z, where ``fit`` says whose deviance it is.

        If given, `STIFFNESS` · residual(z, search)² is added as a penalty, where ``search`` holds
        the indices of the minimisations that are still running.
        """

        def objective(z: np.ndarray, search: np.ndarray) -> tuple[AnyArray, AnyArray, AnyArray]:
            own = fit[search]
            value, gradient, hessian = self.fits.samples.likelihood(z, take(self._frame, own))
            penalties = [(_ORDER_STIFFNESS, gap) for gap in self._disorder(z, own)]
            if residual:
                penalties.append((STIFFNESS, residual(z, search)))
            for stiffness, (gap, slope, bend) in penalties:
                k = stiffness / self.size[own]
                value = value + k * gap**2 / 2
                gradient = gradient + (k * gap)[:, None] * slope
                curvature = outer(slope, slope) + gap[:, None, None] * bend
                hessian = hessian + k[:, None, None] * curvature
            return value, gradient, hessian

        box = self.coordinates.lower[fit], self.coordinates.upper[fit]
        start, searches = self.off_ends(z, fit), np.arange(len(z))
        end, state = newton(objective, start, box, searches, most_steps=_STEPS)
        z, stationary = np.asarray(end), np.asarray(state.stationary)
        value = self.fits.samples.likelihood(z, take(self._frame, fit))[0]
        deviance = 2 * self.size[fit] * (value - self._peak[fit])
        deviance = np.where(np.isfinite(state.value + deviance), deviance, np.inf)
        at_wall = np.abs(z) >= wall_of(self.system, z)
        wall_cost = -2 * self.size[fit] * np.where(at_wall, z * state.gradient, 0).sum(1)
        on_spike = (deviance < -SPIKE) & ~stationary
        self.has_spike[fit[on_spike]] = True
        unfinished = np.asarray(state.outcome == RUNNING)
        return Minimum(z, deviance, stationary, on_spike, unfinished, wall_cost)

    def off_ends(self, z: np.ndarray, fit: np.ndarray) -> np.ndarray:
        """Move a start's masking probabilities just off 0 and 1, where the gradient in z is 0."""
        moved = chances.off_ends(z[:, self.system.chances], self.size[fit, None])
        return np.asarray(with_chances(self.system, z, moved))

    def _disorder(self, z: np.ndarray, fit: np.ndarray) -> list[Residual]:
        """Return the penalty terms that keep interchangeable components from swapping labels."""
        if not self._pairs:
            return []
        values, slopes = self._parameters.linearised(take(self.coordinates, fit), z)
        gaps = []
        for (a, b), sign in self._pairs.items():
            slope = sign[fit, None] * (slopes[:, a] - slopes[:, b])
            gap = sign[fit] * (values[:, a] - values[:, b])
            weight = np.where((gap > 0) & (norm(slope) > 0), 1 / norm(slope), 0)
            gaps.append(Residual(weight * np.nan_to_num(gap), weight[:, None] * slope))
        return gaps

    def labelled_as_fitted(self, z: np.ndarray, fit: np.ndarray) -> np.ndarray:
        """Exchange interchangeable components at each z, to put them in the order of its fit."""
        if not self._pairs:
            return z
        system, found, own = self.system, self.fits.estimate, take(self.coordinates, fit)
        alike = found.interchangeable[fit]
        here, wanted = (
            labels.ascending(system, theta, alike)
            for theta in (own.theta(system, z), found.theta[fit])
        )
        order = np.take_along_axis(here, np.argsort(wanted), 1)
        order = np.take_along_axis(order, np.argsort(own.order), 1)
        moved = own.z_of_standard(system, relabel(system, own.standard(system, z), order))
        return np.clip(np.where(np.isnan(moved), z, moved), own.lower, own.upper)


def _ordering_pairs(fits: Fits) -> dict[tuple[int, int], np.ndarray]:
    """Return the pairs of parameters by which interchangeable components are told apart.

    Each pair (a, b) has a sign for every fit: 1 if a must stay below b, -1 if above, and else 0.
    """
    system, found, pairs = fits.system, fits.estimate, {}
    index, swappable = system.layout.index, system.structure.symmetries()[0]
    for j, k in np.argwhere(np.triu(found.interchangeable.any(0) & swappable, 1)):
        rows = [system.families[j].order, *range(len(index))]
        for a, b in [(index[i, j], index[i, k]) for i in rows if index[i, j] != index[i, k]][:1]:
            sign = np.where(found.theta[:, a] <= found.theta[:, b], 1, -1)
            pairs[int(a), int(b)] = sign * found.interchangeable[:, j, k]
    return pairs
