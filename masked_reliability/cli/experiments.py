"""The commands that simulate."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import click

import masked_reliability as mr
from masked_reliability.cli import options as shared
from masked_reliability.cli.console import check_outputs, running, say, say_json
from masked_reliability.cli.options import INPUT, OUTPUT, Options, given

_FORMATS = ".csv, .csv.gz, .xlsx or .parquet"
_SHOWN = ["parameter", "true", "median", "bias", "rmse", "coverage", "converged", "lr_power"]


def _arguments(settings: Options, *needed: str) -> tuple[mr.Model, Options]:
    """Return the true model, and keywords for `simulate` or a study, from a command's settings.

    ``needed`` names the settings that must be present.
    """
    from masked_reliability.cli import settings as words

    for key in needed:
        if key not in settings:
            raise ValueError(f"The setting {key} is missing. Pass {key}=.")
    columns = settings.get("covariates") and words.covariate_columns(settings["covariates"])
    model = words.model_for_theta(settings, columns or None)

    def fitted(spec: object) -> mr.Model:
        table = spec if isinstance(spec, dict) else {"model": spec}
        words.check_keys(table, words.MODEL_KEYS)
        return words.build_model(table, model.m)

    arguments = {"seed": 0} | {k: v for k, v in settings.items() if k not in words.MODEL_KEYS}
    if model.covariates:
        arguments["covariates"] = columns
    if "observe" in settings:
        arguments["observe"] = _each(words.build_scheme, settings["observe"])
    if "fit_model" in settings:
        spec = settings["fit_model"]
        is_one = isinstance(spec, dict) and spec.keys() & set(words.MODEL_KEYS)
        arguments["fit_model"] = fitted(spec) if is_one else _each(fitted, spec)
    if "prior" in settings:
        arguments["prior"] = words.build_prior(settings["prior"])
    if "quantities" in settings:
        arguments["quantities"] = words.build_quantities(settings["quantities"])
    return model, arguments


def _each(build: Callable[[object], object], spec: object) -> object:
    """Build one value, or each of a list, or each of a table by label."""
    if isinstance(spec, dict):
        return {label: build(item) for label, item in spec.items()}
    return list(map(build, spec)) if isinstance(spec, list) else build(spec)


@click.command(params=[*shared.MODEL, *shared.DESIGN, shared.FORCE])
@click.option("-o", "--output", type=OUTPUT, help=f"Write {_FORMATS}, in place of stdout.")
def simulate(**values: Any) -> None:
    """Write simulated records, by default as CSV.

    The number of components follows from --theta. With --names, causes are written by name.
    """
    with running():
        from masked_reliability.io.tables.files.writer import to_csv, with_named_causes, write_table

        check_outputs(values)
        model, arguments = _arguments(given(values, shared.MODEL, shared.DESIGN), "theta", "n")
        data = mr.simulate(model, **arguments)
        table = with_named_causes(data) if model.names and data.components else data.to_frame()
        if values["output"]:
            write_table(table, values["output"])
        else:
            say(to_csv(table).removesuffix("\n"))


_OF_A_STUDY = [*shared.MODEL, *shared.DESIGN, *shared.FITTING, *shared.STUDY]


@click.command(params=[*_OF_A_STUDY, shared.JSON, shared.FORCE])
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
    with running():
        from masked_reliability.cli.settings import read_study
        from masked_reliability.io.tables.files.writer import write_table
        from masked_reliability.reports import text_report, text_table
        from masked_reliability.studies.grids import varied
        from masked_reliability.studies.study import check_over, report_of, table_of

        check_outputs(values)
        settings = read_study(values["file"]) if values["file"] else {}
        model, arguments = _arguments(settings | given(values, _OF_A_STUDY), "theta", "n", "reps")
        check_over(over := arguments.pop("over", "converged"))
        if grid := varied(model, arguments):
            if values["save"]:
                raise ValueError("save= takes a single study. Write a grid with output=.")
            table = mr.sweep(model, over=over, **arguments)
            shown = [*grid, *["interval"] * ("intervals" in arguments), *_SHOWN]
            text = text_table(table[shown].dropna(axis=1, how="all"), index=False)
        else:
            result = mr.monte_carlo(model, **arguments)
            table = table_of(result, over)
            text = text_report(*report_of(result, over))
        if values["as_json"]:
            say_json(table.to_dict("records"))
        else:
            say(text)
        if values["output"]:
            write_table(table, values["output"])
        if values["save"]:
            result.save(values["save"])
        if values["plot"]:
            from masked_reliability.plots import sheets

            plots = sheets.sweep_plots(table) if grid else sheets.study_plots(result, over)
            sheets.write(values["plot"], plots)
    if not table["converged"].any():
        raise SystemExit(1)
