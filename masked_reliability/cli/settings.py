"""Parse options and study files into models, schemes, masking laws, priors and quantities."""

import ast
import re
import tomllib
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from inspect import signature
from pathlib import Path
from typing import Any

import masked_reliability as mr
from masked_reliability.cli import options as flags
from masked_reliability.cli.options import STRUCTURES, Options, split
from masked_reliability.io.tables.max_sizes import MAX_COMPONENTS
from masked_reliability.models.model import system_of, with_levels
from masked_reliability.models.system.copulas import Copula
from masked_reliability.models.system.masking import MaskingLaw
from masked_reliability.models.terms import argument
from masked_reliability.quantities.records import Quantity
from masked_reliability.simulation.scheme import Scheme
from masked_reliability.wording import unknown

_MODEL_KEYS = (
    *("model", "family", "structure", "m", "names", "fails_after", "needs", "paths"),
    *("shared", "covariates", "effect", "masking_law", "copula"),
)
# A study file takes the keywords of `monte_carlo`, except those that hold objects or name files.
_STUDY_KEYS = tuple(
    name
    for name in (*signature(mr.monte_carlo).parameters, "over")
    if name not in (*_MODEL_KEYS, "generate", "executor", "checkpoint", "progress")
)

# The objects that a setting writes as a call: whose functions make each, its type, and advice.
_CALLS = {
    "scheme": (
        mr.observe,
        Scheme,
        "With positive numbers, write exact(), right_censor(tau), right_censor(quantile=q), "
        "random_censor(family, [theta]), left_censor(tau), periodic(delta, tau), "
        "first_failures(r), progressive([removals]), progressive([removals], adapt=T) or "
        "mixture([schemes], [weights]). A test that stops at a failure also takes a last age, as "
        "in first_failures(r, tau=500).",
    ),
    "masking law": (
        mr.masking,
        MaskingLaw,
        "Write bernoulli(), bernoulli([rows]), by_set([sets]) or by_set([sets], symmetric=true). "
        "A set lists names, or indices from 0, as in [[seal, motor]] or [[0, 1]].",
    ),
    "copula": (
        mr.copula,
        Copula,
        "Write clayton or gumbel, or clayton(on=cdf) or gumbel(on=cdf) to join the distribution "
        "functions.",
    ),
    "quantity": (
        mr.quantity,
        Quantity,
        f"Write a call of one of {', '.join(mr.quantity.__all__)}, such as quantile(0.1) or "
        "survival(500, seal).",
    ),
}


def read_records(values: Options) -> tuple[mr.Data, Options]:
    """Return the data in a command's file, and the settings of a model for them."""
    options = flags.given(values, flags.READING)
    if options.get("separator") == r"\t":
        options["separator"] = "\t"
    for name in options.keys() & {"down", "failed_at"}:  # One column differs from a list of one.
        options[name] = options[name] if options[name][1:] else options[name][0]
    data = mr.read_data(values["file"], covariates=values["covariates"] or (), **options)
    settings = flags.given(values, flags.MODEL, flags.COVARIATES)
    named = data.components and data.components[0] != "1" and "m" not in settings
    return data, settings | ({"names": data.components} if named else {})


def _check_keys(table: Options, known: tuple[str, ...]) -> None:
    """Refuse a misspelt key, which would otherwise leave a default in force."""
    for key in table:
        if key not in known:
            raise ValueError(unknown("setting", key, known))


def read_study(path: Path) -> Options:
    """Return the settings in a TOML file."""
    try:
        table = tomllib.loads(path.read_bytes().decode("utf-8-sig"))
    except ValueError as error:
        raise ValueError(f"{path} is not TOML in UTF-8: {error}.") from error
    _check_keys(table, _MODEL_KEYS + _STUDY_KEYS)
    if isinstance(table.get("model"), dict):
        _check_keys(inner := table.pop("model"), _MODEL_KEYS)
        table |= inner
    return table


def simulation_of(settings: Options, *needed: str) -> tuple[mr.Model, Options]:
    """Return the true model, and keywords for `simulate` or a study, from a command's settings.

    ``needed`` names the settings that must be present.
    """
    for key in needed:
        if key not in settings:
            raise ValueError(f"The setting {key} is missing. Pass {key}=.")
    columns = _covariate_columns(settings["covariates"]) if settings.get("covariates") else None
    model = _model_for_theta(settings, columns)

    def fitted(spec: object) -> mr.Model:
        table = spec if isinstance(spec, dict) else {"model": spec}
        _check_keys(table, _MODEL_KEYS)
        return build_model(table, model.m)

    arguments = {"seed": 0} | {k: v for k, v in settings.items() if k not in _MODEL_KEYS}
    if model.covariates:
        arguments["covariates"] = columns
    if "observe" in settings:
        arguments["observe"] = _each(partial(read_call, "scheme"), settings["observe"])
    if "fit_model" in settings:
        spec = settings["fit_model"]
        is_one = isinstance(spec, dict) and spec.keys() & set(_MODEL_KEYS)
        arguments["fit_model"] = fitted(spec) if is_one else _each(fitted, spec)
    if "prior" in settings:
        arguments["prior"] = build_prior(settings["prior"])
    if "quantities" in settings:
        arguments["quantities"] = _build_quantities(settings["quantities"])
    return model, arguments


def _each(build: Callable[[object], object], spec: object) -> object:
    """Apply ``build`` to a setting, or to each of its values if it is a list or a dict."""
    if isinstance(spec, dict):
        return {label: build(item) for label, item in spec.items()}
    return list(map(build, spec)) if isinstance(spec, list) else build(spec)


def build_model(settings: Options, default_m: int | None) -> mr.Model:
    """Build a model from settings such as ``family`` and ``structure``; by default, of Weibulls.

    ``default_m`` is the number of components if the settings do not imply one.
    """
    options = {key: settings[key] for key in _MODEL_KEYS if key in settings}
    name, structure = options.pop("model", None), options.pop("structure", None)
    families = options.pop("family", None)
    if isinstance(options.get("covariates"), dict):
        options["covariates"] = list(options["covariates"])
    families = [families] if isinstance(families, str) else families
    if name is not None:
        if families or structure:
            raise ValueError("A named model has its families and structure. Give one or the other.")
        sample = system_of(named_model(name))
        structure = "single" if sample.m == 1 else sample.structure.name
        families = list(sample.families[:1])
        options = ({} if sample.m == 1 else {"shared": sample.shared}) | options
    families = families or ["weibull"]
    m = options.pop("m", None) or (len(families) if len(families) > 1 else None)
    m = m or len(options.get("names", ())) or default_m
    if structure is None:
        counted = "k_out_of_n" if options.keys() & {"fails_after", "needs"} else None
        structure = "coherent" if "paths" in options else counted
        structure = structure or ("single" if (m or 1) == 1 else "series")
    structure = str(structure).replace("-", "_")
    if structure not in STRUCTURES:
        raise ValueError(unknown("structure", structure, STRUCTURES))
    _check_options(structure, options, len(families) > 1 or settings.get("m", 1) > 1)
    if "masking_law" in options:
        options["masking"] = read_call("masking law", options.pop("masking_law"))
    if "copula" in options:
        options["copula"] = read_call("copula", options["copula"])
    if structure == "single":
        return mr.single(families[0], **{k: v for k, v in options.items() if k != "names"})
    if isinstance(options.get("paths"), str):
        names = options.get("names", ())
        options["paths"] = [
            [int(word) if word.isdigit() and word not in names else word for word in split(path)]
            for path in options["paths"].split(";")
        ]
    constructor: Callable[..., mr.Model] = getattr(mr, structure)
    return constructor(families if len(families) > 1 else families[0], m, **options)


def named_model(name: str) -> mr.Model:
    """Return the model of this name, with two components unless it has a size of its own."""
    try:
        return mr.get_model(name, 2)
    except ValueError:
        return mr.get_model(name)


def _check_options(structure: str, options: Options, several: bool) -> None:
    """Refuse options that do not apply to the structure. ``several`` means m > 1 components."""
    owners = {"fails_after": "k_out_of_n", "needs": "k_out_of_n", "paths": "coherent"}
    for key, owner in owners.items():
        if key in options and structure != owner:
            raise ValueError(f"{key}= belongs to a {owner} structure, not a {structure} one.")
    if structure == "coherent" and "paths" not in options:
        raise ValueError("A coherent structure needs its minimal path sets. Pass paths=.")
    if structure == "single" and (several or options.keys() & {"shared", "masking_law", "copula"}):
        raise ValueError("A single law has no components. Choose a series or other structure.")
    if structure == "mixture" and "copula" in options:
        raise ValueError(
            "A unit of a mixture has one life, so there is nothing for a copula to join."
        )
    if "effect" in options and "covariates" not in options:
        raise ValueError("effect= applies to covariates. Name them in covariates=.")


def _covariate_columns(given: object) -> Options:
    """Return a study file's covariate values as one flat mapping from column name to values.

    A term such as ``log(load)`` gives its columns in a nested table, ``{ load = [...] }``.
    """
    if not isinstance(given, dict):
        raise ValueError("Give each covariate its values, as in covariates = { load = [...] }.")
    columns: Options = {}
    for name, values in given.items():
        columns |= values if isinstance(values, dict) else {name: values}
        if argument(name) != name and not isinstance(values, dict):
            warnings.warn(
                f"The values of {name!r} are used as they stand. To apply the function, write "
                f'"{name}" = {{ {argument(name)} = [...] }}.',
                mr.DataWarning,
                stacklevel=2,
            )
    return columns


def _model_for_theta(settings: Options, values: Options | None) -> mr.Model:
    """Build the model, taking its number of components from theta unless it is given."""
    theta = settings["theta"]
    if isinstance(theta, dict) and any(isinstance(one, list | dict) for one in theta.values()):
        theta = list(theta.values())  # Its keys are labels.
    while isinstance(theta, list) and theta and isinstance(theta[0], list | dict):
        theta = theta[0]
    if not isinstance(theta, list | dict):
        raise ValueError(f"theta must be a list of numbers, not {theta!r}.")
    model, errors = None, []  # Too few components may be invalid, as for needs=3.
    for m in range(1, MAX_COMPONENTS + 1):
        try:
            model = with_levels(build_model(settings, m), values)
        except ValueError as error:
            errors.append(error)
            continue
        if len(model.param_names) >= len(theta):
            break
    if model is None:
        raise errors[min(len(theta) // 2, len(errors) - 1)]
    return model


def build_prior(given: object, covariates: Options | None = None) -> object:
    """Read a table of ranges such as ``shape = "1.5..3"``, or a list or table of such tables.

    A key such as ``B10`` or ``B10:seal`` is a B-life at these covariates. "none" is no prior.
    """
    if given == "none":
        return None
    if isinstance(given, list):
        return _each(build_prior, given)
    if not isinstance(given, dict):
        raise ValueError(f'Write a prior as a table, such as {{ shape = "1.5..3" }}: {given!r}.')
    if given and all(isinstance(one, dict) or one == "none" for one in given.values()):
        return _each(build_prior, given)
    prior: dict[str | Quantity, object] = {}
    for name, text in given.items():
        try:
            low, high = map(float, re.split(r"(?<!\.)\.\.(?!\.)", str(text)))
        except ValueError:
            raise ValueError(
                f"Cannot read the prior {text!r} for {name}. Write LOW..HIGH, such as 1.5..3."
            ) from None
        if life := re.fullmatch(r"B(\d+\.?\d*)(?::(.+))?", name):
            name = mr.quantity.quantile(float(life[1]) / 100, life[2], covariates=covariates)
        prior[name] = mr.between(low, high)
    return prior


def _build_quantities(given: object) -> dict[str, Quantity]:
    """Read calls of the functions of ``mr.quantity``, from a table by label or from a list.

    An item of a list may start with its label, as in ``B10=quantile(0.1)``.
    """
    if isinstance(given, dict):
        pairs = list(given.items())
    else:
        texts = map(str, given if isinstance(given, list) else [given])
        pairs = [t.partition("=")[::2] if re.match(r"[^(]*=", t) else (t, t) for t in texts]
    quantities = {}
    for label, text in pairs:
        if label.strip() in quantities:
            raise ValueError(f"Two quantities have the label {label!r}. Give each its own.")
        quantities[label.strip()] = read_call("quantity", text)
    return quantities


def read_call(what: str, text: object) -> Any:
    """Evaluate text such as ``periodic(20, 120)`` as a scheme, masking law, copula or quantity.

    Only literals and one module's public functions are allowed, so no other code runs. A function's
    bare name is a call without arguments, and any other bare word is a string.
    """
    module, kind, advice = _CALLS[what]
    words = {"inf": float("inf"), "true": True, "false": False}

    def value(node: ast.expr) -> object:
        match node:
            case ast.Constant(int() | float() | str() as constant):
                return constant
            case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as constant)):
                return -constant
            case ast.Name(name) if name in module.__all__:
                return getattr(module, name)()
            case ast.Name(name):
                return words.get(name, name)
            case ast.List(items) | ast.Tuple(items):
                return list(map(value, items))
            case ast.Dict(keys, items):
                return {
                    key and value(key): value(item) for key, item in zip(keys, items, strict=True)
                }
            case ast.Call(ast.Name(name), arguments, keywords) if name in module.__all__:
                named = {str(keyword.arg): value(keyword.value) for keyword in keywords}
                return getattr(module, name)(*map(value, arguments), **named)
        raise SyntaxError

    with suppress(SyntaxError, TypeError):
        if isinstance(found := value(ast.parse(str(text).strip(), mode="eval").body), kind):
            return found
    raise ValueError(f"Cannot read the {what} {text!r}. {advice}")
