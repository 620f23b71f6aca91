"""One setting, or several to cross with the others."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def options_of(given: Any, depths: tuple[int, ...] = (0,)) -> dict[Any, Any]:
    """Return settings by label, given one, a list of them, or a mapping from labels.

    ``depths`` are the array ranks that one setting can have.
    """
    if isinstance(given, Mapping):
        options = dict(given)
    else:
        listed = [given] if is_one(given, depths) else list(given)
        options = {_label(item, i): item for i, item in enumerate(listed)}
    if not options:
        raise ValueError("A list of settings is empty. Give at least one.")
    return options


def is_one(given: Any, depths: tuple[int, ...]) -> bool:
    """Say whether this is one setting, and not a list of them."""
    return isinstance(given, Mapping) or (_depth(given) in (0, *depths) and not _mixed(given))


def _depth(value: Any) -> int:
    if isinstance(value, list | tuple | range):
        return 1 + (_depth(value[0]) if len(value) else 0)
    return int(getattr(value, "ndim", 0))


def _mixed(value: Any) -> bool:
    return isinstance(value, list | tuple) and len({_depth(item) for item in value}) > 1


def _label(item: Any, position: int) -> Any:
    if item is None:
        return "exact()"
    if _depth(item) > 1:
        return f"matrix {position + 1}"
    if _depth(item) == 1:
        return "(" + ", ".join(f"{value:.12g}" for value in np.asarray(item, float)) + ")"
    return np.asarray(item).item() if np.asarray(item).dtype.kind in "iuf" else repr(item)
