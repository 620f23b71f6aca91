"""The commands that analyse a file."""

from __future__ import annotations

from typing import Any

import click

import masked_reliability as mr
from masked_reliability.cli import options as shared
from masked_reliability.cli.console import Retyping, as_flags, check_outputs, running, say, say_json
from masked_reliability.cli.options import INPUT, OUTPUT, Options, given, listed

_USABLE = ("converged", "boundary")


def _read(values: Options) -> tuple[mr.Data, Options]:
    """Return the data, and the settings of a model that follow from them and the options."""
    options = given(values, shared.READING)
    if options.get("separator") == r"\t":
        options["separator"] = "\t"
    for name in options.keys() & {"down", "failed_at"}:
        options[name] = options[name] if options[name][1:] else options[name][0]
    data = mr.read_data(values["file"], covariates=values["covariates"] or (), **options)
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
        *shared.QUESTIONS,
        shared.TABLES,
        shared.JSON,
        shared.FORCE,
    ],
)
@click.argument("file", type=INPUT)
@click.option("--save", type=OUTPUT, help="Write the fit as JSON, for mr.load.")
@click.option("--plot", type=OUTPUT, help="Draw the fit, as .png, .pdf or .svg.")
@click.option("--report", type=OUTPUT, help="Write the tables and plots as one .html page.")
def fit(**values: Any) -> None:
    """Fit a model to the records in FILE.

    By default that is a series of Weibull components if the file gives causes, and otherwise one
    Weibull law.
    """
    with running():
        from masked_reliability.cli import page
        from masked_reliability.cli.answers import Answers, Questions
        from masked_reliability.cli.settings import build_model, build_prior
        from masked_reliability.models.model import match_data

        check_outputs(values)
        data, settings = _read(values)
        model, data, _ = match_data(build_model(settings, len(data.components) or None), data)
        questions, fitting = given(values, shared.QUESTIONS), given(values, shared.FITTING)
        if "prior" in fitting and fitting.get("estimator") != "map":
            fitting["seed"] = questions.pop("seed", 0)
        asked = Questions.of(model, data, questions)
        if "prior" in fitting:
            fitting["prior"] = build_prior(fitting["prior"], asked.at)
        result = mr.fit(model, data, **fitting)
        answers = Answers(result, as_flags(result.message), asked, asked.tables(result))
        if values["as_json"]:
            say_json(answers.as_json())
        else:
            say(answers.as_text())
        if values["save"]:
            result.save(values["save"])
        if values["output"]:
            answers.write(values["output"])
        if values["plot"] or values["report"]:
            from masked_reliability.plots import sheets

            # An improper posterior has no estimates to draw.
            plots = {} if result.params.isna().any() else asked.plots(result, answers.tables)
        if values["report"]:
            pictures = {title: sheets.as_png(title, draw) for title, draw in plots.items()}
            page.write(values["report"], values["file"].name, answers, pictures)
        if values["plot"] and not plots:
            say("Warning: No plot was written, since the fit has no estimates.", err=True)
        elif values["plot"]:
            if not asked.incidence:  # It takes as long to compile as all the others together.
                plots.pop(sheets.INCIDENCE, None)
            sheets.write(values["plot"], plots)
    if result.status not in _USABLE:
        raise SystemExit(1)


@click.command(
    cls=Retyping,
    params=[
        listed("--model", "--models", "candidates", metavar="NAME,...", help="The models to rank."),
        shared.SIZE,
        *shared.COVARIATES,
        *shared.READING,
        shared.TABLES,
        shared.JSON,
        shared.FORCE,
    ],
)
@click.argument("file", type=INPUT)
def compare(candidates: list[str] | None, **values: Any) -> None:
    """Rank models of the records in FILE by AIC.

    By default they are the exponential, Weibull, lognormal and log-logistic laws, in series if
    the file gives causes.
    """
    with running():
        from tqdm import tqdm

        from masked_reliability.cli.settings import build_model
        from masked_reliability.io.tables.files.writer import write_table
        from masked_reliability.reports import text_table

        check_outputs(values)
        data, settings = _read(values)
        m = values["m"] or len(data.components)
        if candidates is None:
            candidates = ["exponential", "weibull", "lognormal", "loglogistic"]
            if m > 1:
                candidates = [f"{name}_series" for name in candidates]
                candidates.append("weibull_series_homogeneous")
        built = {name: build_model(settings | {"model": name}, m or None) for name in candidates}
        bar = tqdm(built.items(), unit="model", leave=False, disable=None)
        table = mr.compare({name: mr.fit(model, data) for name, model in bar})
        if values["as_json"]:
            say_json(table.reset_index().to_dict("records"))
        else:
            say(f"{data.reading}\n\n{text_table(table.reset_index(), index=False, digits=7)}")
        if values["output"]:
            write_table(table.reset_index(), values["output"])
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
