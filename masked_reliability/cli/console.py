"""What commands say: results on stdout, warnings and errors on stderr, and never a traceback."""

import ast
import json
import re
import shlex
import sys
import warnings
from typing import TYPE_CHECKING, cast

import click

from masked_reliability.cli.cache import handle_cache_warning, use_cache
from masked_reliability.cli.options import Options
from masked_reliability.reports import printable

if TYPE_CHECKING:
    import pandas as pd

_TEXT = r"""(?:'[^']*'|"[^"]*")"""
# A Python keyword in a sentence, with a mapping, a list of names, one value or none.
_KEYWORD = re.compile(
    rf"\b([a-z_]+)=(?:(\{{[^{{}}]*\}}|[\[(]{_TEXT}(?:, {_TEXT})*[\])]|{_TEXT}|True|False|\d+)"
    r"|(?![\w\[(]))"
)
# A hint in a message of `read_data`: an indented call or some keywords, and perhaps a comment.
_HINT = re.compile(r"^    (?:mr\.read_data\((.*?)\)|(\w+=.*?))(  # .*)?$", re.MULTILINE)


class BadInput(click.ClickException):
    """A mistake in a file or an option."""

    exit_code = 2


class Command(click.Command):
    """A command that runs with the compilation cache on, and words messages in terms of its flags.

    `BadInput` replaces the exceptions that a user's mistake can cause, so no traceback is shown.
    """

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["typed"] = list(args)  # An error may suggest a corrected command.
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> None:
        if unsafe := use_cache():
            say(f"Warning: {unsafe}", err=True)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                _check_outputs(ctx.params)
                super().invoke(ctx)
            except BrokenPipeError:
                raise
            except OSError as error:
                place = f"{error.filename}: {error.strerror}." if error.filename else str(error)
                raise BadInput(printable(place)) from error
            except (ValueError, TypeError, ImportError) as error:
                raise BadInput(printable(as_flags(str(error)))) from error
            finally:
                for message in dict.fromkeys(str(warning.message) for warning in caught):
                    if not handle_cache_warning(message):
                        say(f"Warning: {as_flags(message)}", err=True)


def say(text: str, *, err: bool = False) -> None:
    """Print text, escaping control characters and any that the stream's encoding lacks."""
    encoding = (sys.stderr if err else sys.stdout).encoding or "utf-8"
    click.echo(printable(text).encode(encoding, "backslashreplace").decode(encoding), err=err)


def say_json(value: object) -> None:
    """Print strict JSON, with null for NaN and "inf" for infinity."""
    strict = {"NaN": None, "Infinity": "inf", "-Infinity": "-inf"}
    click.echo(json.dumps(json.loads(json.dumps(value), parse_constant=strict.get), indent=2))


def say_table(values: Options, table: "pd.DataFrame", text: str) -> None:
    """Print a table as this text, or as JSON if asked, and write it to any ``--output`` file."""
    from masked_reliability.io.tables.files.writer import write_table

    if values["as_json"]:
        say_json(table.to_dict("records"))
    else:
        say(text)
    if values["output"]:
        write_table(table, values["output"])


def as_flags(message: str) -> str:
    """Rewrite the Python keywords in a message as the running command's options."""
    known = {flag for param in click.get_current_context().command.params for flag in param.opts}

    def rewrite(found: re.Match[str]) -> str:
        name, text = found.groups()
        if _flag(name) not in known:
            return found[0]
        try:
            words = _as_words(name, ast.literal_eval(text)) if text else [_flag(name)]
        except (ValueError, SyntaxError):  # A pattern for the user to fill in.
            return f"{_flag(name)} {text}"
        return shlex.join(words) or found[0]  # No flag can say an empty list or mapping.

    return "\n".join(
        _retyped(*hint.groups())
        if (hint := _HINT.fullmatch(line))
        else _KEYWORD.sub(rewrite, line.replace("method='", "interval='"))
        for line in message.split("\n")
    )


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _as_words(name: str, value: object, typed: object = None) -> list[str]:
    """Return the command-line words for the keyword ``name=value``.

    Anything in ``typed``, the value that the user already gave that option, is left out.
    """
    earlier = typed if isinstance(typed, list | dict) else ()
    if isinstance(value, dict):
        value = [
            f"{k}={'...' if v is ... else v}" for k, v in value.items() if str(k) not in earlier
        ]
    if isinstance(value, list | tuple) and name in ("dates", "long"):  # These take two words.
        return [_flag(name), *value] * (tuple(value) != typed)
    if isinstance(value, list | tuple):
        items = [str(item) for item in value if item not in earlier]
        quoted = ['"{}"'.format(i.replace('"', '""')) if "," in i else i for i in items]
        return [_flag(name), ",".join(quoted)] * bool(items)
    if isinstance(value, bool):
        return [_flag(name if value else f"no_{name}")] * (value != typed)
    return [_flag(name), str(value)] * (value != typed)


def _retyped(call: str | None, keywords: str | None, comment: str | None) -> str:
    """Rewrite a line of Python that an error of `read_data` suggests, for the command line.

    Bare ``keywords`` become options. The arguments of a whole ``call`` become the user's command
    with those options added. Any ``comment`` stays at the end.
    """
    context = click.get_current_context()
    parsed = cast(ast.Call, ast.parse(f"f({call or keywords})", mode="eval").body)
    words = [*context.command_path.split(), *context.meta.get("typed", ())] if call else []
    for keyword in parsed.keywords:
        name, node = str(keyword.arg), keyword.value
        value = node.id if isinstance(node, ast.Name) else ast.literal_eval(node)
        words += _as_words(name, value, context.params.get(name))
    return f"    {shlex.join(words)}{comment or ''}"


def _check_outputs(values: Options) -> None:
    """Refuse, before any work, output paths that cannot be written or would overwrite a file."""
    from masked_reliability.io.tables.files.writer import check_format

    targets = [values[key] for key in ("output", "save", "plot", "report") if values.get(key)]
    used = [path.resolve() for path in [*targets, values.get("file")] if path is not None]
    for path in targets:
        if used.count(path.resolve()) > 1:
            raise BadInput(f"{path} is named twice. Give each file a name of its own.")
        if not path.parent.is_dir():
            raise BadInput(f"Cannot write {path}: its folder does not exist. Create it first.")
        if path.is_file() and path.stat().st_size and not values["force"]:
            raise BadInput(f"{path} already exists. Choose another name, or pass --force.")
    if values.get("output"):
        check_format(values["output"])
    if values.get("report") and values["report"].suffix.lower() not in (".html", ".htm"):
        raise BadInput(f"A report is a web page, so {values['report']} should end in .html.")
    if values.get("plot") or values.get("report"):
        from masked_reliability.plots import sheets  # It says so if matplotlib is missing.

        if values.get("plot"):
            sheets.check_format(values["plot"])
