"""Links: increasing maps from the range of a quantity onto the whole real line.

A Wald interval that is symmetric on the link scale cannot leave the range. A probability near
0 or 1 also keeps its digits there.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from masked_reliability.arrays import AnyArray
from masked_reliability.numerics.lanes import namespace
from masked_reliability.numerics.transforms import Transform

Map = Callable[[AnyArray], AnyArray]


def _of_any_array(name: str) -> Map:
    """Return NumPy's function of this name for NumPy's arrays, and JAX's for JAX's."""
    return lambda x: getattr(namespace(x), name)(x)


_same, _ones, _exp, _expm1, _log, _log1p, _cosh = map(
    _of_any_array, ("asarray", "ones_like", "exp", "expm1", "log", "log1p", "cosh")
)


class Link(NamedTuple):
    """A link and its inverse. The functions work elementwise on arrays of shape (..., k).

    Attributes
    ----------
    linked
        From the natural scale to the real line.
    natural
        From the real line to the natural scale.
    slope
        The derivative of ``natural``.
    confines_wald
        Whether plain Wald limits are cut off at the ends of the range. Those of parameters are
        not, since the literature reports them uncut.
    """

    linked: Map
    natural: Map
    slope: Map
    confines_wald: bool = True

    def range(self, k: int) -> np.ndarray:
        """Return the least and the greatest possible value of each of k quantities, (2, k)."""
        with np.errstate(all="ignore"):
            return np.asarray(self.natural(np.repeat([[-np.inf], [np.inf]], k, 1)))

    def after(self, origin: np.ndarray | float) -> "Link":
        """Return the link for a quantity whose excess over ``origin`` has this link."""
        return self._replace(
            linked=lambda value: self.linked(value - origin),
            natural=lambda y: origin + self.natural(y),
        )


def within(lower: list[float], upper: list[float]) -> Link:
    """Return the link for parameters with these ranges: none, a logarithm or a logit."""
    transform = Transform(lower, upper)
    signs = np.where(np.isinf(lower) & np.isfinite(upper), -1, 1)  # log(upper - value) falls.

    def signed(y: AnyArray) -> AnyArray:
        return y * np.broadcast_to(signs, y.shape)

    return Link(
        lambda value: signed(transform.unconstrain(value)),
        lambda y: transform.constrain(signed(y)),
        lambda y: signed(transform.expand(signed(y))[1]),
        confines_wald=False,
    )


IDENTITY = Link(_same, _same, _ones)

LOG = Link(_log, _exp, _exp)

LOGIT = Link(
    lambda p: _log(p) - _log1p(-p),
    lambda y: 1 / (1 + _exp(-y)),
    lambda y: 1 / (2 + 2 * _cosh(y)),
)

LOG_LOG = Link(
    lambda p: -_log(-_log(p)),
    lambda y: _exp(-_exp(-y)),
    lambda y: _exp(-y - _exp(-y)),
)
"""-log(-log p), which for a survival probability is minus the log cumulative hazard."""

COMPLEMENTARY_LOG_LOG = Link(
    lambda p: _log(-_log1p(-p)),
    lambda y: -_expm1(-_exp(y)),
    lambda y: _exp(y - _exp(y)),
)
"""log(-log(1 - p)), which for a probability of failure is the log cumulative hazard."""
