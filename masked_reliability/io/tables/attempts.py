"""Attempts to read a table, and the one message that lists all the questions which they raise.

Each answer to a question is a set of options of `read_data`, so the table can be read again under
it. That reveals any further questions, and keeps an answer that does not work from being offered.
"""

import os
import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from masked_reliability.data.records import Data
from masked_reliability.data.rows import DataError, DataWarning
from masked_reliability.io.tables.assembly import assemble
from masked_reliability.io.tables.cells.text import clean
from masked_reliability.io.tables.files.sources import load, open_table
from masked_reliability.io.tables.queries import Blank, Options, Query
from masked_reliability.io.tables.raw import ROLES, RawTable

_MOST_CHOICES, _MOST_QUERIES = 12, 24
_OF_THE_FILE = ("sheet", "encoding", "separator", "decimal")


class _Outcome(NamedTuple):
    """One attempt to read a table: its options, questions for the user, and data or error."""

    options: Options
    queries: list[Query]
    data: Data | None = None
    error: DataError | None = None


def read_table(source: object, options: Options, model_names: Sequence[str] = ()) -> Data:
    """Read a table under these options, and report all its ambiguities in one message.

    The message is a `DataWarning` if the table could be read, and a `DataError` if not.
    ``model_names`` are the components of the model that is to be fitted, if one is.
    """
    content = load(source.to_frame() if isinstance(source, Data) else source)
    saved = content.attrs.get("components", ()) if isinstance(content, pd.DataFrame) else ()
    named = [options[role] for role in ROLES if isinstance(options.get(role), str)]
    named = [*map(clean, named), *options.get("dates", ()), *options.get("long", ())]
    opened: dict[str, RawTable] = {}  # The file is parsed once for each set of file options.

    def attempt(options: Options) -> _Outcome:
        queries: list[Query] = []
        filled = {name: x.stand_in if isinstance(x, Blank) else x for name, x in options.items()}
        key = repr([options.get(name) for name in _OF_THE_FILE])
        try:
            table = opened[key] = opened.get(key) or open_table(content, named, options)
            queries += table.queries
            table = replace(table, notes=list(table.notes), queries=queries, options=filled)
            table.saved_names, table.model_names = tuple(saved), tuple(model_names)
            return _Outcome(options, queries, assemble(table))
        except Query as query:
            return _Outcome(options, [*queries, query])
        except DataError as error:
            return _Outcome(options, queries, error=error)

    first = attempt(options)
    shown = repr(os.fspath(source)) if isinstance(source, str | os.PathLike) else "source"
    message = _message(attempt, first, shown) if first.queries else ""
    if first.data is None:
        raise DataError(message) if message else first.error or DataError()
    if message:
        warnings.warn(message, DataWarning, stacklevel=_callers_level())
    return first.data


def _callers_level() -> int:
    """Return the ``stacklevel`` at which a warning points to the user's own code."""
    frame, level = sys._getframe(1), 1
    ours = ("masked_reliability", "functools")
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ours:
        frame, level = frame.f_back, level + 1
    return level


def _merged(options: Options, more: Options) -> Options:
    merged = options | more
    for name in more.keys() & {"ignore", "covariates", "ignore_rows"}:
        merged[name] = list(dict.fromkeys([*options.get(name, ()), *more[name]]))
    if "codes" in more:
        merged["codes"] = options.get("codes", {}) | more["codes"]
    return merged


def _keywords(options: Options) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in options.items())


def _follow(
    attempt: Callable[[Options], _Outcome], outcome: _Outcome
) -> tuple[list[_Outcome], _Outcome]:
    """Reread a table, giving its first question the likeliest answer, until no question is left.

    Return the outcomes that were answered so, and the last one. If an answer leads to a bad row, no
    other is tried: that would pass a less likely interpretation off as the only one.
    """
    steps: list[_Outcome] = []
    while outcome.queries:
        query = outcome.queries[0]
        again = any(str(step.queries[0]) == str(query) for step in steps)
        if again or not query.choices or len(steps) == _MOST_QUERIES:
            return steps, _Outcome(outcome.options, [], error=query)
        steps.append(outcome)
        outcome = attempt(_merged(outcome.options, query.choices[0].options))
    return steps, outcome


def _message(attempt: Callable[[Options], _Outcome], first: _Outcome, source: str) -> str:
    """List a table's questions and answers, and end with a call that reads it as ``source``."""

    def call(options: Options) -> str:
        return f"mr.read_data({', '.join(filter(None, [source, _keywords(options)]))})"

    steps, last = _follow(attempt, first)
    queries = [step.queries[0] for step in steps]
    lines = [] if first.error is None else [str(first.error)]
    for i, query in enumerate(queries):
        lines += [f"{i + 1}. " * (len(steps) > 1) + str(query)]
        lines += [f"    {_keywords(query.choices[0].options)}  # {query.choices[0].meaning}"]
        for other in query.choices[1:_MOST_CHOICES]:
            later, end = _follow(attempt, attempt(_merged(steps[i].options, other.options)))
            answers = [step.queries[0].choices[0] for step in later]
            if end.data is None and last.data is not None:
                lines += [f"    (If {other.meaning}, the table needs mending first.)"]
            elif [a.options for a in answers] == [q.choices[0].options for q in queries[i + 1 :]]:
                lines += [f"    {_keywords(other.options)}  # {other.meaning}"]
            else:  # It changes the later questions, so it cannot just be swapped in.
                meaning = "; ".join(answer.meaning for answer in [other, *answers])
                lines += [f"    {call(end.options)}  # {meaning}"]
    told = set(map(str, [*queries, last.error]))
    lines += [str(query) for query in first.queries if str(query) not in told]
    if steps:
        blanks = " and ".join(repr(x) for x in last.options.values() if isinstance(x, Blank))
        lines += [
            f"The call below takes the first answer{' to each' * (len(steps) > 1)}. "
            + f"Fill in {blanks}. " * bool(blanks)
            + "Change what is not true of your data:",
            f"    {call(last.options)}",
        ]
    if last.error is not None and str(last.error) != str(first.error):
        lines += ["Read so, the table still needs mending. " * bool(steps) + str(last.error)]
    return "\n".join(lines)
