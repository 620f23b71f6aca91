"""Which families are special cases of others, and at which of the wider family's parameters."""

from collections.abc import Callable

import numpy as np

from masked_reliability.families.family import Family
from masked_reliability.families.spline import spline_of

SPECIAL_CASES: dict[tuple[str, str], Callable[..., list[float]]] = {
    ("exponential", "weibull"): lambda rate: [1, 1 / rate],
    ("exponential", "gamma"): lambda rate: [1, 1 / rate],
    ("exponential", "gompertz"): lambda rate: [rate, 0],
    ("weibull", "weibull3"): lambda shape, scale: [shape, scale, 0],
    ("weibull", "modified_weibull"): lambda shape, scale: [scale**-shape, shape, 0],
    ("weibull", "gengamma"): lambda shape, scale: [np.log(scale), 1 / shape, 1],
    ("lognormal", "gengamma"): lambda mu, sigma: [mu, sigma, 0],
    ("gamma", "gengamma"): lambda shape, scale: [np.log(shape * scale), *[shape**-0.5] * 2],
}
"""For a family and a wider one, the map from the first's parameters to the second's."""


def restated(family: Family, wider: Family, params: list[float]) -> list[float] | None:
    """Return a law's parameters in a wider family, or None if it is not a special case of that.

    A custom family is taken on trust, and gives NaN.
    """
    if family == wider:
        return params
    if wider.base is not None:
        params, fraction = (params[:-1], params[-1]) if family.base else (params, 1.0)
        mortal = restated(family.base or family, wider.base, params)
        return None if mortal is None else [*mortal, fraction]
    if family.is_custom or wider.is_custom:
        return [np.nan] * len(wider.parameters)
    if family.base:
        return None
    law, wider_law, name = spline_of(family), spline_of(wider), family.name
    if law and law.inner:
        return law.with_more_knots(wider_law, params) if wider_law else None
    if law:
        name, params = "weibull", [params[1], np.exp(-params[0] / params[1])]
    if wider_law is None:
        return _in_family(name, wider.name, params)
    weibull = _in_family(name, "weibull", params)
    return weibull and [-weibull[0] * np.log(weibull[1]), weibull[0], *[0.0] * wider_law.inner]


def _in_family(name: str, wider: str, params: list[float]) -> list[float] | None:
    """Return a built-in law's parameters in the family named ``wider``, or None if it has none."""
    if name == wider:
        return params
    for (source, target), restate in SPECIAL_CASES.items():
        if source == name and (found := _in_family(target, wider, restate(*params))):
            return found
    return None
