"""One setting, or several to cross with the others."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from masked_reliability.models.model import Model, system_of


def options_of(
    given: Any, depths: tuple[int, ...] = (0,), blank: Any = "exact()"
) -> dict[Any, Any]:
    """Return settings by label, given one, a list of them, or a mapping from labels.

    ``depths`` are the array ranks that one setting can have, and ``blank`` labels None.
    """
    if isinstance(given, Mapping):
        options = dict(given)
    else:
        listed = [given] if is_one(given, depths) else list(given)
        options = {
            blank if item is None else _label(item, i): item for i, item in enumerate(listed)
        }
    if not options:
        raise ValueError("A list of settings is empty. Give at least one.")
    return options


def design_options(
    model: Model, observe: Any, masking: Any, diagnose: Any, autopsy: Any, inspect: Any
) -> dict[str, dict[Any, Any]]:
    """Return the settings of each part of a design. The last three appear only if they are used."""
    law = system_of(model).masking
    axes = {
        "observe": options_of(observe),
        "masking": options_of(masking, (0, 2), 0.0 if law is None else repr(law)),
    }
    for name, given, blank in (
        ("diagnose", diagnose, 0.0),
        ("autopsy", autopsy, 0.0),
        ("inspect", inspect, np.nan),
    ):
        if list(options := options_of(given, blank=blank)) != [blank]:
            axes[name] = options
    return axes


def crossed(axes: Mapping[str, Mapping[Any, Any]]) -> list[tuple[dict[str, Any], dict[str, Any]]]:
    """Return the labels and the settings of every combination."""
    cells = [dict(zip(axes, labels, strict=True)) for labels in itertools.product(*axes.values())]
    return [(cell, {name: axes[name][label] for name, label in cell.items()}) for cell in cells]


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
    if _depth(item) > 1:
        return f"matrix {position + 1}"
    if _depth(item) == 1:
        return "(" + ", ".join(f"{value:.12g}" for value in np.asarray(item, float)) + ")"
    return np.asarray(item).item() if np.asarray(item).dtype.kind in "iuf" else repr(item)
