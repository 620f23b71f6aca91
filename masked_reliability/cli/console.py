"""What commands say: results on stdout, warnings and errors on stderr, and never a traceback."""

import json
import math
import re
import shlex
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from masked_reliability.cli.cache import absorb, use_cache

_TEXT = r"""(?:'[^']*'|"[^"]*")"""
_KEYWORD = re.compile(
    r"\b([a-z_]+)=(?:\{([^{}]*)\}"  # a mapping
    rf"|[\[(]({_TEXT}(?:, {_TEXT})*)[\])]"  # a list of names
    rf"|({_TEXT}|True|False|\d+)|(?![\w\[(]))"  # one value, or none
)


class BadInput(click.ClickException):
    """A mistake in a file or an option."""

    exit_code = 2


def say(text: str, *, err: bool = False) -> None:
    """Print text that a terminal will show and not obey, in whatever encoding it has."""
    from masked_reliability.tables.reports import printable

    encoding = (sys.stderr if err else sys.stdout).encoding or "utf-8"
    click.echo(printable(text).encode(encoding, "backslashreplace").decode(encoding), err=err)


def say_json(value: Any) -> None:
    """Print strict JSON, with null for NaN and "inf" for infinity."""

    def strict(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: strict(part) for key, part in item.items()}
        if isinstance(item, list | tuple):
            return list(map(strict, item))
        if isinstance(item, float) and not math.isfinite(item):
            return None if math.isnan(item) else str(item)
        return item

    click.echo(json.dumps(strict(value), indent=2))


def as_flags(message: str) -> str:
    """Rewrite the Python keywords in a message as the running command's options."""
    known = {flag for param in click.get_current_context().command.params for flag in param.opts}

    def rewrite(found: re.Match[str]) -> str:
        name, pairs, items, value = found.groups()
        flag = "--" + name.replace("_", "-")
        if flag not in known:
            return found[0]
        if value in ("True", "False"):
            return flag if value == "True" else f"--no-{name}"
        words = [text[1:-1] for text in re.findall(_TEXT, items or "")]
        if pairs is not None:
            words = [re.sub("""['"]""", "", pairs).replace(": ", "=").replace(", ", ",")]
        elif value is not None:
            words = [value if value.isdigit() else value[1:-1]]
        elif name != "dates" and words:
            words = [",".join(words)]
        return shlex.join([flag, *words])

    return _KEYWORD.sub(rewrite, message.replace("method='", "interval='"))


@contextmanager
def running() -> Iterator[None]:
    """Surround a command: start the cache, and report its warnings and the user's mistakes."""
    if unsafe := use_cache():
        say(f"Warning: {unsafe}", err=True)
    from masked_reliability.tables.reports import printable

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            yield
        except BrokenPipeError:
            raise
        except OSError as error:
            place = f"{error.filename}: {error.strerror}." if error.filename else str(error)
            raise BadInput(printable(place)) from error
        except (ValueError, TypeError, ImportError) as error:
            raise BadInput(printable(as_flags(str(error)))) from error
        finally:
            for message in dict.fromkeys(str(warning.message) for warning in caught):
                if not absorb(message):
                    say(f"Warning: {as_flags(message)}", err=True)


def check_outputs(*paths: Path | None, source: Path | None = None, force: bool) -> None:
    """Refuse, before any work, to write where that would fail or destroy something."""
    targets = [path for path in paths if path is not None]
    used = [path.resolve() for path in [*targets, source] if path is not None]
    for path in targets:
        if used.count(path.resolve()) > 1:
            raise BadInput(f"{path} is named twice. Give each file a name of its own.")
        if not path.parent.is_dir():
            raise BadInput(f"Cannot write {path}: its folder does not exist. Create it first.")
        if path.is_file() and path.stat().st_size and not force:
            raise BadInput(f"{path} already exists. Choose another name, or pass --force.")
