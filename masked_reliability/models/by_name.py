"""Models by name: a thin table from names to constructors."""

import inspect
from collections.abc import Callable
from functools import partial

from masked_reliability.families.limited import PREFIX
from masked_reliability.families.registry import FAMILIES
from masked_reliability.models.constructors import mixture, parallel, series, single
from masked_reliability.models.model import Model
from masked_reliability.wording import unknown

_REGISTERED: dict[str, Callable[..., Model]] = {}


def _alone(family: str, m: int | None = None) -> Model:
    if m not in (None, 1):
        raise ValueError(
            f"{family!r} is one law for the whole unit. Use '{family}_series' for m={m}."
        )
    return single(family)


def _table(prefix: str = "") -> dict[str, Callable[..., Model]]:
    table: dict[str, Callable[..., Model]] = {}
    for own, family in FAMILIES.items():
        name = prefix + own
        table[name] = partial(_alone, name)
        table[f"{name}_series"] = partial(series, name)
        if "shape" in family.params:
            table[f"{name}_series_homogeneous"] = partial(series, name, shared="shape")
        table[f"{name}_parallel"] = partial(parallel, name)
        table[f"{name}_mixture"] = partial(mixture, name)
    return table | _REGISTERED


def list_models() -> list[str]:
    """Return the names that `get_model` knows."""
    return list(_table())


def get_model(name: str, m: int | None = None) -> Model:
    """Build a model with ``m`` components from its name.

    Each registered family gives ``<family>``, ``<family>_series``, ``<family>_parallel`` and
    ``<family>_mixture``; one with a shape also gives ``<family>_series_homogeneous``. With
    ``limited_`` before it, any of these names has the `limited` form of the family.

    Examples
    --------
    >>> import masked_reliability as mr
    >>> mr.get_model("weibull_series", 3) == mr.series("weibull", m=3)
    True
    """
    table = _table(PREFIX if str(name).startswith(PREFIX) else "") | _table()
    if name not in table:
        raise ValueError(unknown("model", name, table))
    takes_m = "m" in inspect.signature(table[name]).parameters
    model = table[name](m=m) if takes_m and m is not None else _by_position(table[name], m)
    if not isinstance(model, Model):
        raise TypeError(f"The constructor registered as {name!r} returned {model!r}, not a model.")
    if m not in (None, model.m):
        raise ValueError(f"The model {name!r} has {model.m} components, not m={m}.")
    return model


def _by_position(constructor: Callable[..., Model], m: int | None) -> Model:
    try:
        inspect.signature(constructor).bind()
    except TypeError:
        return constructor(m)
    return constructor()


def register_model(name: str, constructor: Callable[..., Model], *, replace: bool = False) -> None:
    """Make ``get_model(name, m)`` return ``constructor(m)``.

    A constructor of a fixed size may take no argument. ``replace`` allows it to take the place of
    one registered before.
    """
    if not isinstance(name, str) or not callable(constructor):
        raise TypeError("register_model takes a name and a function from m to a model.")
    if name in _table() and name not in _REGISTERED:
        raise ValueError(f"{name!r} already names a family's model. Choose another name.")
    if _REGISTERED.get(name, constructor) is not constructor and not replace:
        raise ValueError(
            f"Another model is registered as {name!r}. Pass replace=True to replace it."
        )
    _REGISTERED[name] = constructor
