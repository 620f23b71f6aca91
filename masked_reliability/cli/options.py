"""The options of the commands, in groups. Each is named after the library's keyword."""

import csv
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

INPUT = click.Path(exists=True, dir_okay=False, path_type=Path)
OUTPUT = click.Path(dir_okay=False, path_type=Path)
Options = dict[str, Any]  # Values by keyword, as click or a TOML file gives them.
STRUCTURES = ("single", "series", "parallel", "k_out_of_n", "coherent", "mixture")


def split(text: str) -> list[str]:
    """Split at commas, except within double quotes or a spline's list of knots."""
    text = re.sub(r'(?<![\w"])\w*spline\([^()]*\)', r'"\g<0>"', text)
    return [word.strip() for word in next(csv.reader([text], skipinitialspace=True), [])]


def number(word: str) -> float:
    """Parse one number of a comma list, refusing one like 000 that was probably part of 1,000."""
    if re.fullmatch(r"0\d\d(\.\d*)?", word):
        raise ValueError("a comma separates numbers, and cannot group thousands")
    return float(word)


def listed(*flags: str, of: Callable[[str], object] = str, metavar: str, help: str) -> click.Option:
    """Return an option that repeats or takes a comma list; its value is None if it is absent.

    Where ``metavar`` has the form KEY=VALUE, so have the items, and the value is a dict.
    """

    def parse(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> object:
        try:
            words = [word for text in texts for word in split(text)]
            if "=" not in metavar:
                return [of(word) for word in words] or None
            if bare := [word for word in words if "=" not in word]:
                raise ValueError(f"{bare[0]!r} has no '='")
            pairs = {k.strip(): of(v.strip()) for k, v in (word.rsplit("=", 1) for word in words)}
        except (ValueError, csv.Error) as error:
            raise click.BadParameter(f"write it as {metavar} ({error}).") from error
        if len(pairs) < len(words):
            raise click.BadParameter("a name is given twice. Give each once.")
        return pairs or None

    return click.Option(flags, multiple=True, callback=parse, metavar=metavar, help=help)


def _ends(text: str) -> tuple[float | None, ...]:
    """Parse the bounds LOW:HIGH of a parameter, with None for an end that is left empty."""
    lower, upper = text.split(":")
    return tuple(float(end) if end else None for end in (lower, upper))


def _number_or_name(text: str) -> int | str:
    return int(text) if text.isascii() and text.isdigit() else text


def _option(*flags: str, default: object = None, **settings: Any) -> click.Option:
    """Return an option whose value is None if it is absent, unless it has another default."""
    return click.Option(flags, default=default, **settings)


READING = [
    *(
        _option(f"--{role}", metavar="COLUMN", help=f"The column of {what}.")
        for role, what in {
            "time": "times",
            "status": "row types or failure codes",
            "cause": "candidate causes",
            "diagnosis": "causes found later",
            "count": "unit counts",
            "entry": "ages at entry",
            "lower": "interval starts",
            "upper": "interval ends",
            "failures": "counts of failures, or of their times",
            "survivors": "counts of survivors, or of their times",
        }.items()
    ),
    _option(
        "--right-truncation",
        type=_number_or_name,
        metavar="AGE|COLUMN",
        help="The age by which a unit had to fail to be in the data.",
    ),
    _option("--on-test", type=_number_or_name, metavar="N|COLUMN", help="The units on test."),
    _option(
        "--inspection",
        type=click.Choice(["once", "repeated", "continuous"]),
        help="How failures were found.",
    ),
    _option("--time-unit", metavar="UNIT", help="Convert the times to this unit."),
    _option("--as-of", metavar="DATE|COLUMN", help="When units with no end date were running."),
    _option("--dates", nargs=2, metavar="START END", help="Take ages in days from two columns."),
    listed("--codes", metavar="0=exact,1=right", help="What the status codes mean."),
    listed(
        "--down",
        metavar="COLUMN,...",
        help="One column that lists the parts found failed, or a column of states for each part.",
    ),
    listed(
        "--failed-at", metavar="COLUMN,...", help="The columns of the parts' own failure times."
    ),
    _option("--long", nargs=2, metavar="UNIT PART", help="Each row is one part of one unit."),
    listed("--components", metavar="A,B", help="The components' names, in order."),
    listed("--ignore", metavar="COLUMN,...", help="Columns to leave out."),
    listed("--ignore-rows", of=int, metavar="ROW,...", help="Rows to leave out."),
    _option("--sheet", metavar="NAME", help="The workbook's sheet."),
    _option("--encoding", metavar="NAME", help="The text encoding."),
    _option("--separator", metavar="CHAR", help="What separates cells."),
    _option("--decimal", metavar="CHAR", help="The decimal mark."),
    _option("--dayfirst/--no-dayfirst", help="Whether dates put the day first."),
    _option("--yearfirst/--no-yearfirst", help="Whether dates put a short year first."),
    _option("--cause-separator", metavar="TEXT", help="What joins candidates in a cell."),
]

COVARIATES = [
    listed("--covariates", metavar="COLUMN,...", help="Columns that affect each component."),
    _option("--effect", type=click.Choice(["aft", "ph"]), help="Of covariates.  [default: aft]"),
]

SIZE = _option("-m", "--m", type=click.IntRange(1, 64), help="The number of components.")
RANKED = listed("--model", "--models", "ranked", metavar="NAME,...", help="The models to rank.")

MODEL = [
    _option("--model", metavar="NAME", help="A name from the models command."),
    listed(
        "--family",
        metavar="NAME,...",
        help="One family, or one for each component. A spline is written 'spline(2)'.",
    ),
    _option("--structure", metavar="NAME", help=f"One of {', '.join(STRUCTURES)}."),
    SIZE,
    _option("--fails-after", type=int, help="The failures that end a k_out_of_n system."),
    _option("--needs", type=int, help="The working components that it needs, instead."),
    _option("--paths", metavar="'A,B;A,C'", help="A coherent system's minimal path sets."),
    listed("--shared", metavar="NAME,...", help="Parameters that components have in common."),
    _option(
        "--masking-law", metavar="LAW", help="Such as 'bernoulli()' or 'by_set([[0,1],[0,1,2]])'."
    ),
    _option("--copula", metavar="NAME", help="clayton or gumbel; or such as 'clayton(on=cdf)'."),
]

_ESTIMATORS = (
    "mle",
    "lse",
    "wlse",
    "mps",
    "ad",
    "cvm",
    "posterior-median",
    "posterior-mean",
    "map",
)

FITTING = [
    listed("--fixed", of=float, metavar="NAME=VALUE", help="Hold parameters at these values."),
    listed("--bounds", of=_ends, metavar="NAME=LOW:HIGH", help="Either end may be empty."),
    listed("--init", of=float, metavar="NAME=VALUE", help="Where to search first."),
    listed(
        "--prior",
        metavar="NAME=LOW..HIGH",
        help="A 99% range for a parameter or B-life, as in shape_1=1.5..3 or B10:seal=80..500.",
    ),
    _option("--draws", type=int, help="From the posterior.  [default: 4000]"),
    _option("--estimator", type=click.Choice(_ESTIMATORS)),
    _option("--method", type=click.Choice(["trust-region", "lbfgsb", "bfgs", "nelder-mead"])),
    _option("--starts", type=int, help="How many starting points to try."),
]

_INTERVALS = (
    "log-wald",
    "wald",
    "profile",
    "bootstrap",
    "parametric-bootstrap",
    "percentile",
    "parametric-percentile",
    "credible",
    "hpd",
)

_SIDES = click.Choice(["both", "lower", "upper"])
_SEED = _option("--seed", type=int, help="Of the random numbers.  [default: 0]")
_OBSERVE = _option(
    "--observe",
    metavar="SCHEME",
    help="How simulated units are seen, such as 'right_censor(200)' or 'periodic(20,120)'.",
)

QUESTIONS = [
    listed("--b-life", of=number, metavar="10,50", help="Lives by which these percentages fail."),
    listed("--reliability", of=number, metavar="TIME,...", help="The chance of working then."),
    _option("--mean-life", is_flag=True, default=False, help="The mean age at failure."),
    _option("--until", type=float, metavar="AGE", help="The mean life restricted to this age."),
    listed("--incidence", of=number, metavar="TIME,...", help="The chance of each cause by then."),
    _option("--given", type=float, metavar="AGE", help="All of those, for a unit of this age."),
    listed("--importance", of=number, metavar="TIME,...", help="Each component's importance."),
    _option("--outlives", nargs=2, metavar="A B", help="The chance that component A outlives B."),
    listed("--forecast", of=number, metavar="HORIZON,...", help="Failures in so much more time."),
    listed(
        "--ages", of=number, metavar="AGE,...", help="Of the forecast's units, if not the file's."
    ),
    listed("--counts", of=number, metavar="N,...", help="How many units have each of those ages."),
    listed("--at", metavar="COLUMN=VALUE", help="Covariates for answers and plots."),
    listed("--goodness-of-fit", metavar="ad,cvm,ks", help="Test the system's fitted law."),
    _option(
        "--interval",
        type=click.Choice(_INTERVALS),
        help="[default: log-wald; profile where the delta method fails; credible with a prior]",
    ),
    _option("--reps", type=int, help="Of a bootstrap [default: 2000], or a test [default: 999]."),
    _SEED,
    _OBSERVE,
    _option("--level", type=float, default=0.95, show_default=True, help="Of the limits."),
    _option("--side", type=_SIDES, default="both", show_default=True),
]

DESIGN = [
    listed("--theta", of=number, metavar="0.8,150,...", help="The true parameters, in order."),
    _option("-n", "--n", type=int, help="The number of units."),
    _SEED,
    _OBSERVE,
    _option("--masking", type=float, help="The chance that another component joins the cause."),
    _option("--diagnose", type=float, help="The chance that a masked failure is later resolved."),
    _option("--autopsy", type=float, help="The chance that each component's state is recorded."),
    _option("--inspect", type=float, metavar="DELTA", help="Inspect the components this often."),
    _option("--right-truncation", type=float, metavar="AGE", help="Keep only failures by then."),
    listed("--names", metavar="A,B", help="Names for the components."),
]

STUDY = [
    _option("--reps", type=int, help="The number of replications."),
    _option("--fit-model", metavar="NAME", help="The model to fit, if not the true one."),
    click.Option(
        ["--quantity", "--quantities", "quantities"],
        multiple=True,
        callback=lambda context, option, texts: list(texts) or None,
        metavar="LABEL=CALL",
        help="A further number to estimate, such as 'B10=quantile(0.1)'. It may be repeated.",
    ),
    listed("--intervals", metavar="METHOD,...", help="The limits to judge.  [default: wald]"),
    _option("--resamples", type=int, help="In each replication's bootstrap.  [default: 2000]"),
    _option("--level", type=float, help="Of the limits.  [default: 0.95]"),
    _option("--side", type=_SIDES, help="[default: both]"),
    _option("--driver", type=click.Choice(["host", "device"]), help="What runs the searches."),
    _option(
        "--over",
        type=click.Choice(["converged", "all"]),
        help="The replications that the table uses.  [default: converged]",
    ),
    _option(
        "--checkpoint",
        type=click.Path(path_type=Path),
        help="Record work here, and resume from it.",
    ),
]

JSON = _option("--json", "as_json", is_flag=True, default=False, help="Print JSON.")
TABLES = _option("-o", "--output", type=OUTPUT, help="Write the tables as .csv or .xlsx.")
FORCE = _option("--force", is_flag=True, default=False, help="Replace files that exist.")


def given(values: Options, *groups: list[click.Option]) -> Options:
    """Return, by name, the options in these groups that the user set."""
    names = [str(option.name) for group in groups for option in group]
    return {name: values[name] for name in names if values.get(name) is not None}
