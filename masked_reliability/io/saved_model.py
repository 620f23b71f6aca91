"""Models as plain data, for saved files."""

from typing import Any

import numpy as np

from masked_reliability.arrays import AnyArray
from masked_reliability.families.built_in import BUILT_IN
from masked_reliability.families.custom import PROBES, probe
from masked_reliability.families.family import Family, transform_for
from masked_reliability.families.registry import FAMILIES, limited
from masked_reliability.families.spline import spline, spline_of
from masked_reliability.families.user_law import UserLaw
from masked_reliability.io.documents import plain
from masked_reliability.models import constructors, masking, terms
from masked_reliability.models.model import Model, system_of
from masked_reliability.models.system.copulas import COPULAS
from masked_reliability.models.system.masking import Bernoulli, BySet, MaskingLaw

_TIMES = np.exp(np.linspace(-20.05, 30.05, 4 * PROBES))

_STRUCTURES = ("series", "parallel", "k_out_of_n", "coherent", "mixture")
_CONSTRUCTORS = {name: getattr(constructors, name) for name in _STRUCTURES}
_CONSTRUCTORS |= {"bernoulli": masking.bernoulli, "by_set": masking.by_set}


def _given_values(family: Family, params: np.ndarray) -> dict[str, np.ndarray]:
    """Return a custom family's t h(t) at fixed times over 22 decades, to recognise it by.

    The cumulative hazard H(t) is included if the user defined it.
    """
    assert isinstance(family.law, UserLaw)
    chunks = [
        probe(family.law, times, np.array(params, float)) for times in _TIMES.reshape(-1, PROBES)
    ]
    cum, rate = np.hstack(chunks)[:2]
    return {"rate": rate} | ({"cumulative": cum} if family.law.cumulative_hazard else {})


def _usual(family: Family) -> np.ndarray:
    """Return fixed parameters inside the family's domain, at which its values are recorded."""
    free = np.linspace(-0.3, 0.4, len(family.parameters))
    return np.asarray(transform_for(family.parameters).constrain(free))


def _describe_family(family: Family, params: list[np.ndarray]) -> object:
    """Return a family as plain data: a built-in one by name, and a custom one by its values.

    Those are taken at fixed parameters and at each of ``params``, so that loading detects a change.
    """
    if BUILT_IN.get(family.name) is family:
        return family.name
    if family.base is not None:
        return {"limited": _describe_family(family.base, [p[:-1] for p in params])}
    if law := spline_of(family):
        return {"spline": list(law.knots or ()) or law.inner}
    probes = [{"params": p, **_given_values(family, p)} for p in (_usual(family), *params)]
    return {"name": family.name, "params": list(family.params), "probes": probes}


def _is_described(saved: Any, family: Family) -> bool:
    """Say whether a family agrees with its saved description, in any format."""
    if isinstance(saved, dict) and "limited" in saved:
        return family.base is not None and _is_described(saved["limited"], family.base)
    if isinstance(saved, dict) and "spline" in saved:
        return spline(saved["spline"]) == family
    if isinstance(saved, str) or not isinstance(family.law, UserLaw):
        return isinstance(saved, str) and BUILT_IN.get(saved) is family
    if (saved["name"], saved["params"]) != (family.name, list(family.params)):
        return False
    if "probes" not in saved:  # Format 1 holds only log H at three early times.
        cum = probe(family.law, np.resize(np.exp([-1.0, 0.3, 2.0]), PROBES), _usual(family))[0, :3]
        with np.errstate(all="ignore"):
            now, then = (
                np.clip(a, -700, 229) for a in (np.log(cum), np.array(saved["values"], float))
            )
        return bool(np.allclose(now, then, 1e-3, 1e-6, equal_nan=True))
    for values in saved["probes"]:
        for name, now in _given_values(family, values["params"]).items():
            then = np.broadcast_to(np.array(values.get(name, np.nan), float), now.shape)
            comparable = np.maximum(abs(now), abs(then)) < 1e100  # Overflow depends on the formula.
            if not np.allclose(now[comparable], then[comparable], 1e-7, 1e-12):
                return False
    return True


def describe(model: Model, theta: AnyArray | None = None) -> dict[str, Any]:
    """Return a model as plain data, from which `rebuild` makes it again.

    A custom family's code cannot be saved, so its hazard is recorded, at fixed parameters and at
    ``theta``, to check the family that is registered when the file is loaded.
    """
    system, laws = system_of(model), {}
    for family, members in system.groups.items():
        places = system.layout.index[: len(family.parameters), members].T
        known = theta is not None and np.isfinite(theta).all()
        laws[family] = _describe_family(family, list(np.asarray(theta)[places]) if known else [])
    return _frame(model) | {"components": [laws[family] for family in system.families]}


def _frame(model: Model) -> dict[str, Any]:
    """Return a model's structure, masking law, copula and options as plain data for JSON."""
    system = system_of(model)
    options = {"shared": system.shared, "names": model.names, "covariates": terms.written(system)}
    frame: dict[str, Any] = {"structure": system.structure.name}
    frame["masking"] = _describe_masking(system.masking)
    if system.copula:
        frame["copula"] = {"name": system.copula.name, "on": system.copula.on}
    return frame | {"options": vars(system.structure) | options | {"effect": system.effect}}


def _describe_masking(law: MaskingLaw | None) -> dict[str, Any] | None:
    if isinstance(law, BySet):
        return {"law": "by_set", "sets": law.listed, "symmetric": law.symmetric}
    return {"law": "bernoulli", "matrix": law.matrix} if isinstance(law, Bernoulli) else None


def describes(description: dict[str, Any], model: Model) -> bool:
    """Say whether a saved description is of this model."""
    frame = {"copula": None} | plain(_frame(model))
    if any(description.get(key) != value for key, value in frame.items()):
        return False
    return all(map(_is_described, description["components"], model.families))


def is_barely_probed(description: dict[str, Any]) -> bool:
    """Say whether a saved model records a custom family at only three times, as format 1 did.

    Three values would miss many changes to the family, so callers check a log-likelihood too.
    """
    return any(isinstance(law, dict) and "values" in law for law in description["components"])


def changed_family(name: str) -> ValueError:
    """Return the error for a registered custom family that differs from the one that was saved."""
    return ValueError(
        f"The family registered as {name!r} is not the one in this file: its parameters or "
        "values differ. Register the original definition."
    )


def _find_family(saved: Any) -> Family:
    if isinstance(saved, str):
        return BUILT_IN[saved]
    if "limited" in saved:
        return limited(_find_family(saved["limited"]))
    if "spline" in saved:
        return spline(saved["spline"])
    name = saved["name"]
    if name not in FAMILIES:
        raise ValueError(
            f"This file uses the custom family {name!r}, which is not registered. Define it with "
            "mr.family, register it with mr.register_family, and load the file again."
        )
    if not _is_described(saved, FAMILIES[name]):
        raise changed_family(name)
    return FAMILIES[name]


def rebuild(description: dict[str, Any]) -> Model:
    """Return the model that `describe` recorded. Its custom families must be registered."""
    families = [_find_family(saved) for saved in description["components"]]
    options = dict(description["options"])
    if law := dict(description.get("masking") or {}):
        options["masking"] = _CONSTRUCTORS[law.pop("law")](**law)
    if copula := description.get("copula"):
        options["copula"] = COPULAS[copula["name"]](copula["on"])
    return _CONSTRUCTORS[description["structure"]](families, **options)
