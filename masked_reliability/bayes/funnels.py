"""A change of variables that straightens the funnel between a component's shape and its scale.

Where log T = location + spread · W, as for the Weibull and lognormal laws, the data fix the chance
of failing by a typical age. Given the spread, the location then lies at a distance from that age,
and has a standard deviation, which are both proportional to the spread. With few failures that
makes a bent funnel, whose wide end any sampler explores too little. So the samplers move in v:

    u = û + drift · (ρ - 1) + (v - û) · ρ^width

for each location, and for each coefficient on the log time. Here û is the mode, and ρ is the spread
over its value there. This is a partly non-centred parametrisation. It changes no result, only the
efficiency: ``width`` is 1 where the likelihood decides the location, and 0 where the prior does.
"""

from functools import cache
from typing import NamedTuple, TypeVar

import numpy as np
from jax import Array

from masked_reliability.bayes.density import LogPosterior, into_box
from masked_reliability.bayes.modes import Modes
from masked_reliability.families.family import Family
from masked_reliability.numerics.lanes import namespace

Points = TypeVar("Points", np.ndarray, Array)


class Funnels(NamedTuple):
    """The map from the samplers' non-centred variables v to the unconstrained parameters u.

    For a location, u = mode + drift · (ρ - 1) + (v - mode) · ρ^width, where ρ is the spread of its
    log lifetime over that at the mode. Every field has shape (d,), an entry for each free
    parameter.
    """

    mode: np.ndarray
    shape: np.ndarray  # the position of the parameter that sets this one's spread
    power: np.ndarray  # of that parameter in the spread: -1, 1, or 0 if this one is left as it is
    lower: np.ndarray  # the ends of that parameter's logarithm
    upper: np.ndarray
    drift: np.ndarray
    width: np.ndarray

    def log_ratio(self, points: Points) -> Points:
        """Return log ρ, (..., d): the log of each location's spread over its spread at the mode.

        ``points`` may be u or v, since the map leaves the shape parameters as they are.
        """
        here, there = (
            into_box(u[..., self.shape], self.lower, self.upper) for u in (points, self.mode)
        )
        return namespace(points).asarray(self.power * (here - there))

    def bent(self, v: Points) -> tuple[Points, Points]:
        """Map non-centred v, (..., d), to the unconstrained parameters u, with log |du / dv|."""
        xp, log_ratio = namespace(v), self.log_ratio(v)
        log_slopes = xp.multiply(self.width, log_ratio)
        gap = (v - self.mode) * xp.exp(log_slopes)
        return self.mode + self.drift * xp.expm1(log_ratio) + gap, log_slopes.sum(-1)

    def straightened(self, u: np.ndarray) -> np.ndarray:
        """Map unconstrained parameters u, (..., d), to the samplers' non-centred variables v."""
        log_ratio = self.log_ratio(u)
        gap = u - self.mode - self.drift * np.expm1(log_ratio)
        return np.asarray(self.mode + gap * np.exp(-self.width * log_ratio))


def funnels_of(posterior: LogPosterior, modes: Modes) -> Funnels:
    """Fit the non-centred parametrisation to the curvature at the most probable mode."""
    system, free, box = posterior.system, list(posterior.free), posterior.coordinates
    mode, d, index = modes.centre[0], len(free), system.layout.index
    shape, power = np.arange(d), np.zeros(d)
    for j, family in enumerate(system.families):
        for row, exponent in _spreads(family.base or family):
            coefficients = range(system.depth, len(index)) if system.effect == "aft" else ()
            for place in index[[family.order, *coefficients], j]:
                is_open = np.isinf([box.lower[place], box.upper[place]]).all()
                if is_open and index[row, j] in free:
                    shape[free.index(place)] = free.index(index[row, j])
                    power[free.index(place)] = exponent
    lower, upper = np.array([box.lower, box.upper])[:, free][:, shape]
    funnels = Funnels(mode, shape, power, lower, upper, np.zeros(d), np.zeros(d))

    # The drift is the slope of the regression of the location on log ρ.
    cov, slope = modes.root[0] @ modes.root[0].T, funnels.log_ratio(mode + 1e-4) / 1e-4
    drift = cov[np.arange(d), shape] / cov[shape, shape] / slope
    # The width is the likelihood's share in the curvature of the log density along the location.
    steps = np.diag(np.diag(np.linalg.inv(cov)) ** -0.5)
    theta, *prior = posterior.prior_terms(mode + np.vstack([steps, -steps, 0 * mode]))
    own, other = (f[:d] + f[d:-1] - 2 * f[-1] for f in (posterior.loglik(theta), np.sum(prior, 0)))
    width = np.clip(np.nan_to_num(own / (own + other)), 0, 1)
    return funnels._replace(drift=np.where(power != 0, drift, 0), width=width)


@cache
def _spreads(family: Family) -> list[tuple[int, float]]:
    """Return [(i, k)] if the spread of log T is proportional to parameter i to the power k = ±1.

    The list is empty unless the family has a location in log T, which a change of unit shifts, and
    a parameter that it matches to a Weibull shape in direct or inverse proportion.
    """
    if family.stretch is None or family.start is None:
        return []
    params = family.start(np.array([2.0, 4.0]), np.ones(2), np.zeros(2))
    before, after = (p[family.order] for p in (params, family.stretch(np.ones(2), *params)))
    if not (np.allclose(after, np.e * before) or np.allclose(after, before + 1)):
        return []
    powers = [-np.log2(p[1] / p[0]) for p in np.broadcast_arrays(*params)]
    shapes = (i for i, parameter in enumerate(family.parameters) if not parameter.timed)
    return [(i, float(np.sign(powers[i]))) for i in shapes if np.isclose(abs(powers[i]), 1)][:1]
