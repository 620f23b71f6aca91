"""Families by name."""

import json
import re

from masked_reliability.families.built_in import BUILT_IN
from masked_reliability.families.family import Family
from masked_reliability.families.limited import PREFIX, limited_family
from masked_reliability.families.spline import spline
from masked_reliability.wording import unknown

FAMILIES: dict[str, Family] = dict(BUILT_IN)


def get_family(family: str | Family) -> Family:
    """Return a family, given itself or its name. A spline's is its call, as in ``"spline(2)"``."""
    if isinstance(family, Family):
        return family
    if not isinstance(family, str):
        raise TypeError(f"A family is a name or the result of mr.family, not {family!r}.")
    if family not in FAMILIES:
        if family.startswith(PREFIX):
            return limited(family.removeprefix(PREFIX))
        if call := re.fullmatch(r"spline\((\d+|\[[\d\s.,eE+-]*\])\)", family):
            return spline(json.loads(call[1]))
        advice = (
            " A spline is written as 'spline(2)' or 'spline([10, 50, 200])'. A custom family must "
            "first be passed to mr.register_family."
        )
        raise ValueError(unknown("family", family, FAMILIES) + advice)
    return FAMILIES[family]


def limited(family: str | Family) -> Family:
    """Return a family in which only a ``fraction`` of units can fail: S = 1 - fraction · F.

    ``fraction`` is the last parameter, and lies in (0, 1]. The other units live for ever, so the
    mean life and the quantiles beyond the fraction are infinite. Wherever a family is given by
    name, ``"limited_weibull"`` means ``limited("weibull")``.

    Examples
    --------
    >>> import masked_reliability as mr
    >>> model = mr.single(mr.limited("exponential"))
    >>> model.param_names
    ('rate', 'fraction')
    >>> print(model.quantile([1.0, 0.2], [0.1, 0.3]).round(4))
    [0.6931    inf]
    """
    return limited_family(get_family(family))


def register_family(family: Family, *, replace: bool = False) -> Family:
    """Make a family known by its name, to the constructors, `get_model` and `load`.

    Parameters
    ----------
    family : Family
        The result of `family`, which is also returned.
    replace : bool
        Allow it to take the place of another custom family of that name.
    """
    if not isinstance(family, Family):
        raise TypeError(f"register_family takes the result of mr.family, not {family!r}.")
    if FAMILIES.get(family.name, family) != family:
        if family.name in BUILT_IN:
            raise ValueError(f"{family.name!r} is a built-in family. Give yours another name.")
        if not replace:
            raise ValueError(
                f"Another family is registered as {family.name!r}. Pass replace=True to replace it."
            )
    FAMILIES[family.name] = family
    return family
