"""The command line. Commands import the engine when they run, so that help appears at once."""

import click

from masked_reliability import __version__
from masked_reliability.cli.analysis import compare, fit, models
from masked_reliability.cli.experiments import simulate, study


@click.group(
    commands=[fit, compare, simulate, study, models],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="masked-reliability")
def main() -> None:
    """Estimate component lifetimes from masked and censored system failures.

    Exit codes: 0 done, 1 no usable fit, 2 bad input.
    """
