"""Component lifetimes from masked and censored system failures, as a JAX engine.

Names load on first use, so that the command line's help does not wait for JAX.
"""

from importlib import import_module as _import_module
from importlib.util import find_spec as _find_spec
from typing import TYPE_CHECKING as _TYPE_CHECKING
from typing import Any as _Any

__version__ = "0.3.0"

if _TYPE_CHECKING:
    from masked_reliability._api import *  # noqa: F403
else:

    def __getattr__(name: str) -> _Any:
        if name == "plots":
            return _import_module("masked_reliability.plots")
        # Python asks here before it imports a subpackage, and that must not load the rest.
        if name.isidentifier() and _find_spec(f"masked_reliability.{name}"):
            raise AttributeError(name)
        api = _import_module("masked_reliability._api")
        if name != "__all__" and name not in api.__all__:
            raise AttributeError(f"module 'masked_reliability' has no attribute {name!r}")
        globals()[name] = getattr(api, name)
        return globals()[name]

    def __dir__() -> list[str]:
        return __getattr__("__all__") + ["plots"] * bool(_find_spec("matplotlib"))
