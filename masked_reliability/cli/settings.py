"""Parse options and study files into models, schemes, masking laws, priors and quantities."""

import ast
import re
import tomllib
import warnings
from collections.abc import Callable
from inspect import signature
from pathlib import Path
from types import ModuleType

import masked_reliability as mr
from masked_reliability.cli.options import STRUCTURES, Options, split
from masked_reliability.io.tables.max_sizes import MAX_COMPONENTS
from masked_reliability.models.model import system_of, with_levels
from masked_reliability.models.system.copulas import Copula
from masked_reliability.models.system.masking import MaskingLaw
from masked_reliability.models.terms import argument
from masked_reliability.quantities.records import Quantity
from masked_reliability.simulation.sampling import Scheme
from masked_reliability.wording import unknown

MODEL_KEYS = (
    *("model", "family", "structure", "m", "names", "fails_after", "needs", "paths"),
    *("shared", "covariates", "effect", "masking_law", "copula"),
)
# A study file takes the keywords of `monte_carlo`, except those that hold objects or name files.
_STUDY_KEYS = tuple(
    name
    for name in (*signature(mr.monte_carlo).parameters, "over")
    if name not in (*MODEL_KEYS, "generate", "executor", "checkpoint", "progress")
)


def check_keys(table: Options, known: tuple[str, ...]) -> None:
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
    check_keys(table, MODEL_KEYS + _STUDY_KEYS)
    if isinstance(table.get("model"), dict):
        check_keys(inner := table.pop("model"), MODEL_KEYS)
        table |= inner
    return table


def build_model(settings: Options, default_m: int | None) -> mr.Model:
    """Build the model that the `MODEL_KEYS` in ``settings`` describe: by default, Weibull series.

    ``default_m`` is the number of components if the settings do not imply one.
    """
    options = {key: settings[key] for key in MODEL_KEYS if key in settings}
    name, structure = options.pop("model", None), options.pop("structure", None)
    families = options.pop("family", None)
    if isinstance(options.get("covariates"), dict):
        options["covariates"] = list(options["covariates"])
    families = [families] if isinstance(families, str) else families
    if name is not None:
        if families or structure:
            raise ValueError("A named model has its families and structure. Give one or the other.")
        sample = system_of(_of_any_size(name))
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
        options["masking"] = build_masking_law(options.pop("masking_law"))
    if "copula" in options:
        options["copula"] = build_copula(options["copula"])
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


def _of_any_size(name: str) -> mr.Model:
    try:
        return mr.get_model(name, 2)
    except ValueError:
        return mr.get_model(name)


def _check_options(structure: str, options: Options, several: bool) -> None:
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


def covariate_columns(given: object) -> Options:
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


def model_for_theta(settings: Options, values: Options | None) -> mr.Model:
    """Build the model, taking its number of components from theta unless it is given."""
    theta = settings["theta"]
    if isinstance(theta, dict) and any(isinstance(one, list | dict) for one in theta.values()):
        theta = list(theta.values())  # Its keys are labels.
    while isinstance(theta, list) and theta and isinstance(theta[0], list | dict):
        theta = theta[0]
    if not isinstance(theta, list | dict):
        raise ValueError(f"theta must be a list of numbers, not {theta!r}.")
    model, errors = None, []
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


def build_scheme(text: object) -> Scheme:
    """Read a call of a function of ``mr.observe``, such as ``periodic(20, 120)``."""
    if not isinstance(scheme := _called(mr.observe, text), Scheme):
        raise ValueError(
            f"Cannot read the scheme {text!r}. With positive numbers, write exact(), "
            "right_censor(tau), right_censor(quantile=q), random_censor(family, [theta]), "
            "left_censor(tau), periodic(delta, tau), first_failures(r), progressive([removals]), "
            "progressive([removals], adapt=T) or mixture([schemes], [weights]). A test that stops "
            "at a failure also takes a last age, as in first_failures(r, tau=500)."
        )
    return scheme


def build_masking_law(text: object) -> MaskingLaw:
    """Read a call of a function of ``mr.masking``, such as ``by_set([[0, 1]])``."""
    if not isinstance(law := _called(mr.masking, text), MaskingLaw):
        raise ValueError(
            f"Cannot read the masking law {text!r}. Write bernoulli(), bernoulli([rows]), "
            "by_set([sets]) or by_set([sets], symmetric=true). A set lists names, or indices "
            "from 0, as in [[seal, motor]] or [[0, 1]]."
        )
    return law


def build_prior(given: object, covariates: Options | None = None) -> object:
    """Read a table of ranges such as ``shape = "1.5..3"``, or a list or table of such tables.

    A key such as ``B10`` or ``B10:seal`` is a B-life at these covariates. "none" is no prior.
    """
    if given == "none":
        return None
    if isinstance(given, list):
        return [build_prior(one) for one in given]
    if not isinstance(given, dict):
        raise ValueError(f'Write a prior as a table, such as {{ shape = "1.5..3" }}: {given!r}.')
    if given and all(isinstance(one, dict) or one == "none" for one in given.values()):
        return {label: build_prior(one) for label, one in given.items()}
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


def build_quantities(given: object) -> dict[str, Quantity]:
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
        if not isinstance(quantity := _called(mr.quantity, text), Quantity):
            raise ValueError(
                f"Cannot read the quantity {text!r}. Write a call of one of "
                f"{', '.join(mr.quantity.__all__)}, such as quantile(0.1) or survival(500, seal)."
            )
        if label.strip() in quantities:
            raise ValueError(f"Two quantities have the label {label!r}. Give each its own.")
        quantities[label.strip()] = quantity
    return quantities


def build_copula(text: object) -> Copula:
    """Read a call of a function of ``mr.copula``, such as ``clayton(on=cdf)``, or its bare name."""
    try:
        copula = _called(mr.copula, text)
    except ValueError:
        copula = None
    if not isinstance(copula, Copula):
        raise ValueError(
            f"Cannot read the copula {text!r}. Write clayton or gumbel, or clayton(on=cdf) or "
            "gumbel(on=cdf) to join the distribution functions."
        )
    return copula


def _called(module: ModuleType, text: object) -> object:
    """Evaluate text such as ``periodic(20, 120)``, or return None if it cannot be read.

    Only literals and the module's public functions are allowed, so no other code runs.
    """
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

    try:
        return value(ast.parse(str(text).strip(), mode="eval").body)
    except (SyntaxError, TypeError):
        return None
