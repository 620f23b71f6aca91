"""Elementwise maps between bounded numbers and the real line, for NumPy and JAX alike."""

from collections.abc import Sequence

import numpy as np

from masked_reliability.arrays import AnyArray
from masked_reliability.numerics.lanes import constant, namespace


class Transform:
    """Maps bounded parameters to the real line: by a log if one bound is finite, a logit if two."""

    def __init__(self, lower: Sequence[float], upper: Sequence[float]) -> None:
        self.lower, self.upper = np.array(lower, float), np.array(upper, float)
        below, above = np.isfinite(self.lower), np.isfinite(self.upper)
        self.one_end, self.two_ends, self.linear = below ^ above, below & above, ~(below | above)
        self._anchor = np.where(below, self.lower, np.where(above, self.upper, 0))
        self._width = np.where(self.two_ends, self.upper - self._anchor, np.where(above, -1, 1))
        self._logits, self._only_logs = self.two_ends.any(), self.one_end.all()

    def _parts(self, like: AnyArray) -> tuple[AnyArray, ...]:
        ends = constant(self._anchor, like), constant(self._width, like)
        xp, parts = namespace(like), (*ends, self.one_end, self.two_ends)
        return parts if xp is np else tuple(xp.broadcast_to(part, like.shape) for part in parts)

    def expand(self, z: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        """Map real z, (..., p), to within the bounds; return the values and two derivatives."""
        xp, (anchor, width, one_end, two_ends) = namespace(z), self._parts(z)
        if self._only_logs:
            slope = width * xp.exp(z)
            return anchor + slope, slope, slope
        grown = xp.exp(xp.where(one_end, z, 0))
        unit, slope, bend = xp.where(one_end, grown, z), grown, xp.where(one_end, grown, 0)
        if self._logits:
            high = z.real > 0
            odds = xp.exp(xp.where(high, -z, z))
            share = xp.where(high, 1, odds) / (1 + odds)
            unit = xp.where(two_ends, share, unit)
            slope = xp.where(two_ends, odds / (1 + odds) ** 2, slope)
            bend = xp.where(two_ends, slope * (1 - 2 * share), bend)
        return anchor + width * unit, width * slope, width * bend

    def constrain(self, z: AnyArray) -> AnyArray:
        """Map real z, (..., p), to values within the bounds."""
        return self.expand(z)[0]

    def log_slopes(self, z: AnyArray) -> AnyArray:
        """Return log |d value / dz| of each bounded value at real z, without underflow."""
        xp, (_, width, one_end, two_ends) = namespace(z), self._parts(z)
        logistic = -xp.logaddexp(0, z) - xp.logaddexp(0, -z)
        return xp.log(abs(width)) + xp.where(one_end, z, xp.where(two_ends, logistic, 0))

    def unconstrain(self, values: AnyArray) -> AnyArray:
        """Map values within the bounds, (..., p), to the real line."""
        xp, (anchor, width, one_end, two_ends) = namespace(values), self._parts(values)
        unit = (values - anchor) / width
        if self._only_logs:
            return xp.log(unit)
        bounded = one_end | two_ends
        z = xp.log(xp.where(bounded, unit, 1)) - xp.log1p(-xp.where(two_ends, unit, 0))
        return xp.where(bounded, z, unit)
