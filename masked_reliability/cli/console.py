"""What commands say: results on stdout, warnings and errors on stderr, and never a traceback."""

import ast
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


# A line of the reader's that holds a whole call or some keywords, and then perhaps a comment.
_HINT = re.compile(r"^    (?:mr\.read_data\((.*?)\)|(\w+=.*?))(  # .*)?$", re.MULTILINE)


class Retyping(click.Command):
    """A command that keeps its arguments, so that a hint can repeat them."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["typed"] = list(args)
        return super().parse_args(ctx, args)


class BadInput(click.ClickException):
    """A mistake in a file or an option."""

    exit_code = 2


def say(text: str, *, err: bool = False) -> None:
    """Print text that a terminal will show and not obey, in whatever encoding it has."""
    from masked_reliability.reports import printable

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
        elif name not in ("dates", "long") and words:
            words = [",".join(words)]
        return shlex.join([flag, *words])

    return "\n".join(
        _retyped(*hint.groups())
        if (hint := _HINT.fullmatch(line))
        else _KEYWORD.sub(rewrite, line.replace("method='", "interval='"))
        for line in message.split("\n")
    )


def _retyped(call: str | None, keywords: str | None, comment: str | None) -> str:
    """Return a hint of the reader's as options, and a call as the whole command with them added."""
    context = click.get_current_context()
    parsed: Any = ast.parse(f"f({call or keywords})", mode="eval").body
    words = [*context.command_path.split(), *context.meta.get("typed", ())] if call else []
    for keyword in parsed.keywords:
        name, node = keyword.arg, keyword.value
        value = node.id if isinstance(node, ast.Name) else ast.literal_eval(node)
        flag, typed = "--" + name.replace("_", "-"), context.params.get(name)
        if isinstance(value, dict):
            value = [
                f"{key}={word}" for key, word in value.items() if str(key) not in (typed or ())
            ]
        if isinstance(value, list):
            items = [str(item) for item in value if item not in (typed or ())]
            quoted = ['"{}"'.format(i.replace('"', '""')) if "," in i else i for i in items]
            words += [flag, ",".join(quoted)] * bool(items)
        elif isinstance(value, bool):
            words += [flag if value else f"--no-{name}"] * (value != typed)
        elif value != typed:
            words += [flag, *value] if isinstance(value, tuple) else [flag, str(value)]
    return f"    {shlex.join(words)}{comment or ''}"


@contextmanager
def running() -> Iterator[None]:
    """Surround a command: start the cache, and report its warnings and the user's mistakes."""
    if unsafe := use_cache():
        say(f"Warning: {unsafe}", err=True)
    from masked_reliability.reports import printable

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
