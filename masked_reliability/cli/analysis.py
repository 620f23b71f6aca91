"""The commands that analyse a file."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

import masked_reliability as mr
from masked_reliability.cli import options as shared
from masked_reliability.cli.console import Retyping, as_flags, check_outputs, running, say, say_json
from masked_reliability.cli.options import INPUT, OUTPUT, given, listed

_USABLE = ("converged", "boundary")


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
def fit(
    file: Path,
    output: Path | None,
    save: Path | None,
    plot: Path | None,
    report: Path | None,
    **values: Any,
) -> None:
    """Fit a model to the records in FILE.

    By default that is a series of Weibull components if the file gives causes, and otherwise one
    Weibull law.
    """
    check_outputs(output, save, plot, report, source=file, force=values["force"])
    with running():
        from masked_reliability.cli import answers, page
        from masked_reliability.cli.settings import build_model
        from masked_reliability.io.tables.files.writer import check_format
        from masked_reliability.models.binding import meet

        if output:
            check_format(output)
        if report:
            page.check_format(report)
        if plot or report:
            from masked_reliability.plots import sheets
        if plot:
            sheets.check_format(plot)
        data, settings = _read(file, values)
        model, data = meet(build_model(settings, len(data.components) or None), data)
        asked = answers.Questions.of(model, data, given(values, shared.QUESTIONS))
        result = mr.fit(model, data, **given(values, shared.FITTING))
        tables, message = asked.tables(result), as_flags(result.message)
        if values["as_json"]:
            say_json(answers.as_json(result, message, asked, tables))
        else:
            say(answers.as_text(result, message, asked, tables))
        if save:
            result.save(save)
        if output:
            answers.write(output, result, message, asked, tables)
        if plot:
            plots = asked.plots(result, tables)
            if not asked.incidence:  # It takes as long to compile as all the others together.
                plots.pop(sheets.INCIDENCE, None)
            sheets.save(sheets.of_fit(plots), plot)
        if report:
            pictures = {k: sheets.as_png(k, v) for k, v in asked.plots(result, tables).items()}
            page.write(report, file.name, result, message, asked, tables, pictures)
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
def compare(file: Path, candidates: list[str] | None, output: Path | None, **values: Any) -> None:
    """Rank models of the records in FILE by AIC.

    By default they are the exponential, Weibull, lognormal and log-logistic laws, in series if
    the file gives causes.
    """
    check_outputs(output, source=file, force=values["force"])
    with running():
        from tqdm import tqdm

        from masked_reliability.cli.settings import build_model
        from masked_reliability.io.tables.files.writer import check_format, write_table
        from masked_reliability.reports import text_table

        if output:
            check_format(output)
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
        if output:
            write_table(table.reset_index(), output)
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
