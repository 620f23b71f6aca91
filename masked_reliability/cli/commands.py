"""The commands. Each imports the library only when it runs, so that help appears at once."""

from typing import Any

import click

import masked_reliability as mr
from masked_reliability.cli import options as shared
from masked_reliability.cli.console import Command, say, say_json, say_table
from masked_reliability.cli.options import INPUT, OUTPUT, given
from masked_reliability.reports import text_report, text_table

_USABLE = ("converged", "boundary")  # The verdicts on a fit that give the exit code 0.
_FORMATS = ".csv, .csv.gz, .xlsx or .parquet"
_OF_A_FIT = [*shared.MODEL, *shared.COVARIATES, *shared.FITTING, *shared.READING, *shared.QUESTIONS]
_OF_A_RANKING = [shared.RANKED, shared.SIZE, *shared.COVARIATES, *shared.READING]
_OF_A_STUDY = [*shared.MODEL, *shared.DESIGN, *shared.FITTING, *shared.STUDY]
_SHOWN = ["parameter", "true", "median", "bias", "rmse", "coverage", "converged", "lr_power"]


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(mr.__version__, prog_name="masked-reliability")
def main() -> None:
    """Estimate component lifetimes from masked and censored system failures.

    Exit codes: 0 done, 1 no usable fit, 2 bad input.
    """


@main.command(cls=Command, params=[*_OF_A_FIT, shared.TABLES, shared.JSON, shared.FORCE])
@click.argument("file", type=INPUT)
@click.option("--save", type=OUTPUT, help="Write the fit as JSON, for mr.load.")
@click.option("--plot", type=OUTPUT, help="Draw the fit, as .png, .pdf or .svg.")
@click.option("--report", type=OUTPUT, help="Write the tables and plots as one .html page.")
def fit(**values: Any) -> None:
    """Fit a model to the records in FILE.

    By default that is a series of Weibull components if the file gives causes, and otherwise one
    Weibull law.
    """
    from masked_reliability.cli import page, settings
    from masked_reliability.cli.answers import Answers, checked_questions
    from masked_reliability.models.model import match_data

    data, of_model = settings.read_records(values)
    model, data, _ = match_data(settings.build_model(of_model, len(data.components) or None), data)
    questions, fitting = given(values, shared.QUESTIONS), given(values, shared.FITTING)
    if "prior" in fitting and fitting.get("estimator") != "map":
        fitting["seed"] = questions.pop("seed", 0)
    questions = checked_questions(model, data, questions)
    if "prior" in fitting:
        fitting["prior"] = settings.build_prior(fitting["prior"], questions["at"])
    result = mr.fit(model, data, **fitting)
    answers = Answers(result, questions)
    if values["as_json"]:
        say_json(answers.as_json())
    else:
        say(answers.as_text())
    if values["save"]:
        result.save(values["save"])
    if values["output"]:
        answers.write(values["output"])
    if values["report"]:
        page.write(values["report"], values["file"].name, answers)
    if values["plot"]:
        answers.draw(values["plot"])
    if result.status not in _USABLE:
        raise SystemExit(1)


@main.command(cls=Command, params=[*_OF_A_RANKING, shared.TABLES, shared.JSON, shared.FORCE])
@click.argument("file", type=INPUT)
def compare(ranked: list[str] | None, **values: Any) -> None:
    """Rank models of the records in FILE by AIC.

    By default they are the exponential, Weibull, lognormal and log-logistic laws, in series if
    the file gives causes.
    """
    from tqdm import tqdm

    from masked_reliability.cli.settings import build_model, read_records

    data, settings = read_records(values)
    m = values["m"] or len(data.components)
    if ranked is None:
        ranked = ["exponential", "weibull", "lognormal", "loglogistic"]
        if m > 1:
            ranked = [*(f"{name}_series" for name in ranked), "weibull_series_homogeneous"]
    built = {name: build_model(settings | {"model": name}, m or None) for name in ranked}
    bar = tqdm(built.items(), unit="model", leave=False, disable=None)
    table = mr.compare({name: mr.fit(model, data) for name, model in bar}).reset_index()
    say_table(values, table, f"{data.reading}\n\n{text_table(table, index=False, digits=7)}")
    if not table["status"].isin(_USABLE).any():
        raise SystemExit(1)


@main.command(cls=Command, params=[shared.JSON])
def models(as_json: bool) -> None:
    """List the models by name, with their parameters for two components."""
    from masked_reliability.cli.settings import named_model

    table = {name: named_model(name).param_names for name in mr.list_models()}
    if as_json:
        say_json(table)
    else:
        width = max(map(len, table))
        say("\n".join(f"{name:{width}}  {', '.join(row)}" for name, row in table.items()))


@main.command(cls=Command, params=[*shared.MODEL, *shared.DESIGN, shared.FORCE])
@click.option("-o", "--output", type=OUTPUT, help=f"Write {_FORMATS}, in place of stdout.")
def simulate(**values: Any) -> None:
    """Write simulated records, by default as CSV.

    The number of components follows from --theta. With --names, causes are written by name.
    """
    from masked_reliability.cli.settings import simulation_of
    from masked_reliability.io.tables.files.writer import to_csv, with_named_causes, write_table

    model, arguments = simulation_of(given(values, shared.MODEL, shared.DESIGN), "theta", "n")
    data = mr.simulate(model, **arguments)
    table = with_named_causes(data) if model.names and data.components else data.to_frame()
    if values["output"]:
        write_table(table, values["output"])
    else:
        say(to_csv(table).removesuffix("\n"))


@main.command(cls=Command, params=[*_OF_A_STUDY, shared.JSON, shared.FORCE])
@click.argument("file", type=INPUT, required=False)
@click.option("-o", "--output", type=OUTPUT, help=f"Write the whole table as {_FORMATS}.")
@click.option("--save", type=OUTPUT, help="Write a single study as JSON, for mr.load.")
@click.option("--plot", type=OUTPUT, help="Draw the results, as .png, .pdf or .svg.")
def study(**values: Any) -> None:
    """Run a Monte Carlo study, or a grid of them.

    FILE is TOML whose keys are these options, with underscores. A list, or a table by label, for
    theta, n, observe, masking, diagnose, autopsy, inspect, fit_model, estimator or prior makes a
    grid. Options take precedence over the file.
    """
    from masked_reliability.cli.settings import read_study, simulation_of
    from masked_reliability.studies.grids import varied
    from masked_reliability.studies.study import check_over, report_of, table_of

    settings = read_study(values["file"]) if values["file"] else {}
    model, arguments = simulation_of(settings | given(values, _OF_A_STUDY), "theta", "n", "reps")
    check_over(over := arguments.pop("over", "converged"))
    if grid := varied(arguments):
        if values["save"]:
            raise ValueError("save= takes a single study. Write a grid with output=.")
        table = mr.sweep(model, over=over, **arguments)
        shown = table.filter([*grid, *["interval"] * ("intervals" in arguments), *_SHOWN])
        say_table(values, table, text_table(shown.dropna(axis=1, how="all"), index=False))
    else:
        result = mr.monte_carlo(model, **arguments)
        table = table_of(result, over)
        say_table(values, table, text_report(*report_of(result, over)))
        if values["save"]:
            result.save(values["save"])
    if values["plot"]:
        from masked_reliability.plots import sheets

        plots = sheets.sweep_plots(table) if grid else sheets.study_plots(result, over)
        sheets.write(values["plot"], plots)
    if not table["converged"].any():
        raise SystemExit(1)
