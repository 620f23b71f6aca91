"""Models as plain data, for saved files."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from masked_reliability.laws.built_in import BUILT_IN
from masked_reliability.laws.family import Family
from masked_reliability.laws.registry import FAMILIES
from masked_reliability.models import constructors
from masked_reliability.models.model import Model
from masked_reliability.numerics.transforms import Transform

_CONSTRUCTORS: dict[str, Any] = {
    "series": constructors.series,
    "parallel": constructors.parallel,
    "k_out_of_n": constructors.k_out_of_n,
    "coherent": constructors.coherent,
    "mixture": constructors.mixture,
}


def _fingerprint(family: Family) -> list[str]:
    """Return a few values of a custom law, by which to know that a name still means it."""
    with jax.enable_x64(True):
        z = jnp.linspace(-0.3, 0.4, len(family.parameters))
        params = Transform.of(family.parameters).constrain(z)
        return [
            f"{value:.5g}"
            for value in np.asarray(family.law(jnp.asarray([-1.0, 0.3, 2.0]), *params)[0])
        ]


def _describe_family(family: Family) -> Any:
    if BUILT_IN.get(family.name) is family:
        return family.name
    return {"name": family.name, "params": list(family.params), "values": _fingerprint(family)}


def describe(model: Model) -> dict[str, Any]:
    """Return the arguments that build a model. A custom family is recorded by name."""
    system = model._system
    laws = {family: _describe_family(family) for family in system.groups}
    return {
        "structure": system.structure.name,
        "components": [laws[family] for family in system.families],
        "options": vars(system.structure)
        | {
            "shared": system.shared,
            "names": model.names,
            "covariates": system.covariates,
            "effect": system.effect,
        },
    }


def _find_family(saved: Any) -> Family:
    if isinstance(saved, str):
        return BUILT_IN[saved]
    name = saved["name"]
    if name not in FAMILIES:
        raise ValueError(
            f"This file uses the custom family {name!r}, which is not registered. Define it with "
            "mr.family, register it with mr.register_family, and load the file again."
        )
    family = FAMILIES[name]
    now, then = (np.array(values, float) for values in (_fingerprint(family), saved["values"]))
    if list(family.params) != saved["params"] or not np.allclose(now, then, 1e-3, 1e-6, True):
        raise ValueError(
            f"The family registered as {name!r} is not the one in this file: its parameters or "
            "values differ. Register the original definition."
        )
    return family


def rebuild(description: dict[str, Any]) -> Model:
    """Invert `describe`."""
    families = [_find_family(saved) for saved in description["components"]]
    return _CONSTRUCTORS[description["structure"]](families, **description["options"])
