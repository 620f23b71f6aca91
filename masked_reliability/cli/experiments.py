"""The commands that simulate."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

import masked_reliability as mr
from masked_reliability.cli import options as shared
from masked_reliability.cli.console import check_outputs, running, say, say_json
from masked_reliability.cli.options import INPUT, OUTPUT, Options, given

_AXES = {"theta": (1,), "n": (0,), "observe": (0,), "masking": (0, 2)}
_AXES |= dict.fromkeys(("diagnose", "autopsy", "inspect", "fit_model"), (0,))
_FORMATS = ".csv, .csv.gz, .xlsx or .parquet"
_SHOWN = ["parameter", "true", "bias", "rmse", "coverage", "converged", "lr_power"]


def _arguments(settings: Options, *needed: str) -> tuple[mr.Model, Options]:
    """Turn settings into a model and the library's keywords."""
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
    for key, build in (("observe", words.build_scheme), ("fit_model", fitted)):
        if (value := settings.get(key)) is not None:
            arguments[key] = list(map(build, value)) if isinstance(value, list) else build(value)
    return model, arguments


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


@click.command(params=[*shared.MODEL, *shared.DESIGN, *shared.FITTING, shared.JSON, shared.FORCE])
@click.argument("file", type=INPUT, required=False)
@click.option("--reps", type=int, help="The number of replications.")
@click.option("--fit-model", metavar="NAME", help="The model to fit, if not the true one.")
@click.option(
    "--checkpoint", type=click.Path(path_type=Path), help="Record work here, and resume from it."
)
@click.option("-o", "--output", type=OUTPUT, help=f"Write the whole table as {_FORMATS}.")
@click.option("--save", type=OUTPUT, help="Write a single study as JSON, for mr.load.")
@click.option("--plot", type=OUTPUT, help="Draw a single study, as .png, .pdf or .svg.")
def study(**values: Any) -> None:
    """Run a Monte Carlo study, or a grid of them.

    FILE is TOML whose keys are these options, with underscores. A list for theta, n, observe,
    masking, diagnose, autopsy, inspect or fit_model makes a grid. Options take precedence over the
    file.
    """
    with running():
        from masked_reliability.cli.settings import read_study
        from masked_reliability.io.tables.files.writer import write_table
        from masked_reliability.reports import text_table
        from masked_reliability.studies.grids import is_one

        check_outputs(values)
        settings = read_study(values["file"]) if values["file"] else {}
        settings |= given(values, shared.MODEL, shared.DESIGN, shared.FITTING)
        settings |= {
            k: values[k] for k in ("reps", "fit_model", "checkpoint") if values[k] is not None
        }
        model, arguments = _arguments(settings, "theta", "n", "reps")
        grid = [
            k for k, ranks in _AXES.items() if k in arguments and not is_one(arguments[k], ranks)
        ]
        if grid and (values["save"] or values["plot"]):
            raise ValueError("save= and plot= take a single study. Write a grid with output=.")
        if grid:
            table = mr.sweep(model, **arguments)
            text = text_table(table[grid + _SHOWN].dropna(axis=1, how="all"), index=False)
        else:
            level, side = arguments.get("level", 0.95), arguments.get("side", "both")
            result = mr.monte_carlo(model, **arguments)
            table = result.summary(level, side=side).reset_index(names="parameter")
            table, text = table.assign(**result.verdicts.to_dict()), repr(result)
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

            sheets.write(values["plot"], sheets.study_plots(result, level, side))
    if not table["converged"].any():
        raise SystemExit(1)
