"""Quantities of a model, for ``fit.derive``, ``sample_size(of=)`` and a study's ``quantities=``.

Each function names one number, with the arguments of the `Fit` method of the same name. A
``component`` is a name or a 0-based position, and without one the quantity is the system's.
``given`` is an age that the unit has reached, and ``covariates`` holds one value for each of the
model's. A quantity knows its range, is hashable, and can be saved with a study.

Examples
--------
>>> import masked_reliability as mr
>>> mr.quantity.quantile(0.1, "seal")
quantile(0.1, 'seal')
"""

import math
from collections.abc import Mapping
from numbers import Integral, Real

import numpy as np

from masked_reliability.data.validation import refuse_durations
from masked_reliability.models.binding import Component
from masked_reliability.quantities.kinds import check_point
from masked_reliability.quantities.records import Quantity

__all__ = ["cause_probability", "hazard", "incidence", "mean", "outlives", "quantile", "survival"]

Covariates = Mapping[str, float | str] | None


def __dir__() -> list[str]:
    return __all__


def quantile(
    p: float,
    component: Component = None,
    *,
    given: float | None = None,
    covariates: Covariates = None,
) -> Quantity:
    """Name the age by which the fraction ``p`` has failed: ``p=0.1`` is the B10 life."""
    return _quantity("quantile", _number("p", p), [component], given, covariates)


def survival(
    t: float,
    component: Component = None,
    *,
    given: float | None = None,
    covariates: Covariates = None,
) -> Quantity:
    """Name the probability of surviving to the age ``t``, which is also called reliability."""
    return _quantity("survival", _number("t", t), [component], given, covariates)


def hazard(t: float, component: Component = None, *, covariates: Covariates = None) -> Quantity:
    """Name the hazard at the age ``t``."""
    return _quantity("hazard", _number("t", t), [component], None, covariates)


def mean(
    component: Component = None,
    *,
    given: float | None = None,
    until: float | None = None,
    covariates: Covariates = None,
) -> Quantity:
    """Name the mean age at failure, or with ``until`` the restricted mean of min(age, until)."""
    at = None if until is None else _number("until", until)
    return _quantity("mean", at, [component], given, covariates)


def incidence(
    t: float,
    component: Component = None,
    *,
    given: float | None = None,
    covariates: Covariates = None,
) -> Quantity:
    """Name the probability that the system has failed by ``t``, with that component as cause."""
    return _quantity("incidence", _number("t", t), [component], given, covariates)


def cause_probability(
    component: int | str, *, t: float | None = None, covariates: Covariates = None
) -> Quantity:
    """Name the probability that a component is the cause of a failure, or of one at ``t``."""
    if component is None:
        raise ValueError("Name the component whose probability of being the cause is wanted.")
    at = None if t is None else _number("t", t)
    return _quantity("cause_probability", at, [component], None, covariates)


def outlives(a: int | str, b: int | str, *, covariates: Covariates = None) -> Quantity:
    """Name the probability that the life of component ``a`` is longer than that of ``b``."""
    if a is None or b is None or a == b:
        raise ValueError(f"outlives compares two different components, not {a!r} and {b!r}.")
    return _quantity("outlives", None, [a, b], None, covariates)


def _number(name: str, value: object) -> float:
    refuse_durations(value)
    number = np.asarray(value).tolist()
    if not isinstance(number, Real) or not float(number) >= 0:
        raise ValueError(
            f"{name} must be one number, 0 or more, not {value!r}. Make a quantity for each value."
        )
    return float(number)


def _quantity(
    name: str,
    at: float | None,
    components: list[Component],
    given: float | None,
    covariates: Covariates,
) -> Quantity:
    named = [component for component in components if component is not None]
    if not all(isinstance(component, str | Integral) for component in named):
        raise ValueError(f"A component is one name or one 0-based position, not {named[-1]!r}.")
    if given is not None and math.isinf(given := _number("given", given)):
        raise ValueError("given is an age that the unit has reached, so it must be finite.")
    if at is not None:
        check_point(name, at, given or 0)
    if not isinstance(covariates, Mapping | None):
        raise TypeError(f"covariates maps each name to one value, not {covariates!r}.")
    values = {key: np.asarray(value).tolist() for key, value in (covariates or {}).items()}
    for key, value in values.items():
        if not (isinstance(value, str) or (isinstance(value, Real) and math.isfinite(value))):
            raise ValueError(f"Give the covariate {key!r} one finite value or level: {value!r}.")
    positions = tuple(c if isinstance(c, str) else int(c) for c in named)
    return Quantity(name, at, positions, given, tuple(sorted(values.items())))
