"""The commands that analyse a file."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import masked_reliability as mr
from masked_reliability.cli import options as shared
from masked_reliability.cli.console import Retyping, as_flags, check_outputs, running, say, say_json
from masked_reliability.cli.options import INPUT, OUTPUT, given, listed

if TYPE_CHECKING:
    import pandas as pd

_USABLE = ("converged", "boundary")
_INTERVALS = ("log-wald", "wald", "profile", "bootstrap", "parametric-bootstrap")
_ANSWERS = [
    listed("--b-life", of=float, metavar="10,50", help="Lives by which these percentages fail."),
    shared.mapped("--at", of=float, metavar="COLUMN=VALUE", help="Covariates for lives and plots."),
]


def _read(file: Path, values: dict[str, Any]) -> tuple[mr.Data, dict[str, Any]]:
    """Return the data, and the settings of a model that follow from them and the options."""
    options = given(values, shared.READING)
    if options.get("separator") == r"\t":
        options["separator"] = "\t"
    for name in options.keys() & {"down", "failed_at"}:
        options[name] = options[name] if options[name][1:] else options[name][0]
    data = mr.read_data(file, covariates=values["covariates"] or (), **options)
    settings = given(values, shared.MODEL, shared.COVARIATES)
    named = data.components and data.components[0] != "1" and "m" not in settings
    return data, settings | ({"names": data.components} if named else {})


@click.command(
    cls=Retyping,
    params=[
        *shared.MODEL,
        *shared.COVARIATES,
        *shared.FITTING,
        *shared.READING,
        *_ANSWERS,
        shared.JSON,
        shared.FORCE,
    ],
)
@click.argument("file", type=INPUT)
@click.option("--interval", type=click.Choice(_INTERVALS), default="log-wald", show_default=True)
@click.option("--level", type=float, default=0.95, show_default=True, help="Of the intervals.")
@click.option("--save", type=OUTPUT, help="Write the fit as JSON, for mr.load.")
@click.option("--plot", type=OUTPUT, help="Draw the fit, as .png, .pdf or .svg.")
def fit(
    file: Path, interval: str, level: float, save: Path | None, plot: Path | None, **values: Any
) -> None:
    """Fit a model to the records in FILE.

    By default that is a series of Weibull components if the file gives causes, and otherwise one
    Weibull law.
    """
    check_outputs(save, plot, source=file, force=values["force"])
    with running():
        from masked_reliability.cli.settings import build_model
        from masked_reliability.tables.reports import text_report, text_table

        if plot:
            from masked_reliability.plots import sheets

            sheets.check_format(plot)
        data, settings = _read(file, values)
        model = build_model(settings, len(data.components) or None)
        if (values["b_life"] or plot or values["at"]) and set(values["at"] or ()) != set(
            model.covariates
        ):
            raise ValueError(
                f"at= needs a value for each of the model's covariates: {list(model.covariates)}."
            )
        result = mr.fit(model, data, **given(values, shared.FITTING))
        lives = _lives(result, values["b_life"], level, interval, values["at"])
        if values["as_json"]:
            say_json(_as_json(result, level, interval, lives))
        else:
            ends = {end: f"{100 * level:g}% {end}" for end in ("lower", "upper")}
            table = result.summary(level, interval).rename(columns=ends)
            verdict = f"{result.status}: {as_flags(result.message)}"
            say(f"{data.reading}\n\n{text_report(result._heading(), table, verdict)}")
            if lives is not None:
                say("\n" + text_table(lives, index=False))
        if save:
            result.save(save)
        if plot:
            sheets.save(sheets.of_fit(result, level, values["at"]), plot)
    if result.status not in _USABLE:
        raise SystemExit(1)


def _lives(
    result: mr.Fit, percents: list[float] | None, level: float, method: str, at: Any
) -> pd.DataFrame | None:
    import pandas as pd

    if percents is None:
        return None
    if not all(0 < percent < 100 for percent in percents):
        raise ValueError("b_life= takes percentages between 0 and 100: the B10 life is 10.")
    tables = []
    for component in (None, *(result.components if result.model.m > 1 else ())):
        fractions = [percent / 100 for percent in percents]
        table = result.quantile(fractions, component, level=level, method=method, covariates=at)
        table.insert(0, "life", [f"B{percent:g}" for percent in percents])
        table.insert(0, "of", component or "system")
        tables.append(table)
    return pd.concat(tables)


def _as_json(
    result: mr.Fit, level: float, method: str, lives: pd.DataFrame | None
) -> dict[str, Any]:
    return {
        "model": repr(result.model),
        "components": result.components,
        "estimator": result.estimator,
        "status": result.status,
        "message": as_flags(result.message),
        "params": result.params.to_dict(),
        "se": result.se.to_dict(),
        "loglik": result.loglik,
        "aic": result.aic,
        "bic": result.bic,
        "interval": {"method": method, "level": level} | result.confint(level, method).to_dict(),
        "b_lives": [] if lives is None else lives.to_dict("records"),
        "reading": result.data.reading,
    }


@click.command(
    cls=Retyping,
    params=[
        listed("--model", "--models", "candidates", metavar="NAME,...", help="The models to rank."),
        shared.SIZE,
        *shared.COVARIATES,
        *shared.READING,
        shared.JSON,
    ],
)
@click.argument("file", type=INPUT)
def compare(file: Path, candidates: list[str] | None, **values: Any) -> None:
    """Rank models of the records in FILE by AIC.

    By default they are the exponential, Weibull, lognormal and log-logistic laws, in series if
    the file gives causes.
    """
    with running():
        from tqdm import tqdm

        from masked_reliability.cli.settings import build_model
        from masked_reliability.tables.reports import text_table

        data, settings = _read(file, values)
        m = values["m"] or len(data.components)
        if candidates is None:
            candidates = ["exponential", "weibull", "lognormal", "loglogistic"]
            if m > 1:
                candidates = [f"{name}_series" for name in candidates] + [
                    "weibull_series_homogeneous"
                ]
        built = {name: build_model(settings | {"model": name}, m or None) for name in candidates}
        bar = tqdm(built.items(), unit="model", leave=False, disable=None)
        table = mr.compare({name: mr.fit(model, data) for name, model in bar})
        if values["as_json"]:
            say_json(table.reset_index().to_dict("records"))
        else:
            say(f"{data.reading}\n\n{text_table(table.reset_index(), index=False, digits=7)}")
    if not table["status"].isin(_USABLE).any():
        raise SystemExit(1)


@click.command(params=[shared.JSON])
def models(as_json: bool) -> None:
    """List the models by name, with their parameters for two components."""
    with running():
        from masked_reliability.cli.settings import build_model

        table = {name: build_model({"model": name}, 2).param_names for name in mr.list_models()}
        if as_json:
            say_json(table)
        else:
            width = max(map(len, table))
            say("\n".join(f"{name:{width}}  {', '.join(row)}" for name, row in table.items()))
