"""Observation schemes, for the ``observe=`` of `simulate`, `monte_carlo` and planning.

Examples
--------
>>> import masked_reliability as mr
>>> mr.observe.mixture([mr.observe.right_censor(120), mr.observe.periodic(20, 120)], [3, 1])
mixture([right_censor(120.0), periodic(20.0, 120.0)], [3.0, 1.0])
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from masked_reliability.data.validation import is_traced, refuse_durations
from masked_reliability.simulation.schemes import Inspected, Mixed, Watched, visits_until
from masked_reliability.systems.sampling import Scheme

__all__ = ["exact", "left_censor", "mixture", "periodic", "right_censor"]


def exact() -> Scheme:
    """See every failure as it happens."""
    return Watched(None)


def right_censor(tau: float) -> Scheme:
    """See failures as they happen until ``tau``, when the units still running are censored."""
    return Watched(_time("tau", tau, endless=True))


def left_censor(tau: float) -> Scheme:
    """Inspect once, at ``tau``: each unit has either failed by then or is still running."""
    tau = _time("tau", tau)
    return Inspected(tau, tau, 1)


def periodic(delta: float, tau: float) -> Scheme:
    """Inspect every ``delta``, and last at ``tau``, whether or not that is a multiple of it."""
    delta, tau = _time("delta", delta), _time("tau", tau, endless=True)
    if is_traced((delta, tau)) or math.isinf(tau):
        return Inspected(delta, tau, None)
    return Inspected(delta, tau, int(visits_until(np.float64(delta), tau)))


def mixture(schemes: Sequence[Scheme], weights: Sequence[float]) -> Scheme:
    """Observe each unit by one of ``schemes``, drawn in proportion to ``weights``."""
    schemes = tuple(schemes)
    if not schemes or not all(isinstance(scheme, Scheme) for scheme in schemes):
        raise TypeError(
            "schemes must be a list of schemes, such as [mr.observe.right_censor(100)]."
        )
    if len(weights) != len(schemes):
        raise ValueError(
            f"There are {len(schemes)} schemes but {len(weights)} weights. Give one each."
        )
    if is_traced(weights):
        return Mixed(schemes, tuple(weights))
    if not (all(0 <= weight < math.inf for weight in weights) and sum(weights) > 0):
        raise ValueError(f"weights must be finite, not negative and not all zero: {weights!r}.")
    return Mixed(schemes, tuple(map(float, weights)))


def _time(name: str, value: Any, *, endless: bool = False) -> Any:
    refuse_durations(value)
    if is_traced(value):
        return value
    if (
        np.ndim(value)
        or isinstance(value, str | None)
        or not value > 0
        or (math.isinf(value) and not endless)
    ):
        raise ValueError(
            f"{name} must be one positive{'' if endless else ', finite'} time, not {value!r}."
        )
    return float(value)
