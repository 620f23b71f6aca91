"""The command line."""

from masked_reliability.cli.commands import main

__all__ = ["main"]
