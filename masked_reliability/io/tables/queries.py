"""Questions about a table that has several readings, and the one message that puts them all.

A step that cannot choose raises a `Query`, which ends in an error. One that has a usual reading
records it with `RawTable.ask`, which ends in a warning. Each answer is a set of options, so the
table can be read again under it. That finds the questions that lie behind the first, and keeps an
answer that does not work from being shown.
"""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from masked_reliability.data.records import Data
from masked_reliability.data.rows import DataError, DataWarning
from masked_reliability.io.tables.headings import Heading

Options = dict[str, Any]  # The keywords of `read_data` that are set.
_MOST_CHOICES, _MOST_QUERIES = 12, 24


@dataclass(frozen=True, repr=False)
class Blank:
    """A fact that the user must fill in. ``stand_in`` serves for trial readings only."""

    label: str
    stand_in: float | str

    def __repr__(self) -> str:
        return self.label


class Choice(NamedTuple):
    """One reading in words, and the options that select it."""

    meaning: str
    options: Options


def choice(meaning: str, **options: object) -> Choice:
    """Return the reading that these options select. A column stands for its header."""

    def plain(value: object) -> object:
        if isinstance(value, list | tuple):
            return type(value)(map(plain, value))
        return value.header if isinstance(value, Heading) else value

    return Choice(meaning, {name: plain(x) for name, x in options.items() if x is not None})


def ignoring(column: Heading) -> Choice:
    """Return the reading in which a column has no role."""
    return choice("it plays no part", ignore=[column])


class Query(DataError):
    """A question about a table, with its answers from the likeliest down."""

    def __init__(self, text: str, *choices: Choice) -> None:
        super().__init__(text)
        self.choices = choices


class Outcome(NamedTuple):
    """One reading: the data or the error that ended it, and the queries met on the way."""

    data: Data | None
    queries: list[Query]
    error: DataError | None = None


class _Step(NamedTuple):
    query: Query
    before: Options  # The answers to the earlier queries.

    @property
    def answer(self) -> Choice:
        return self.query.choices[0]


def settle(attempt: Callable[[Options], Outcome], options: Options, source: str) -> Data:
    """Return the data, with a warning if they are in question; or raise one error for all."""
    first = attempt(options)
    message = _message(attempt, options, first, source) if first.queries else ""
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


def _follow(
    attempt: Callable[[Options], Outcome], options: Options, outcome: Outcome | None = None
) -> tuple[list[_Step], Options, Outcome]:
    """Give each query its likeliest answer, until none is left.

    There is no going back from a bad row: that would pass a worse reading off as the only one.
    """
    steps: list[_Step] = []
    while True:
        outcome = outcome or attempt(
            {k: v.stand_in if isinstance(v, Blank) else v for k, v in options.items()}
        )
        if not outcome.queries:
            return steps, options, outcome
        query = outcome.queries[0]
        again = any(str(step.query) == str(query) for step in steps)
        if again or not query.choices or len(steps) == _MOST_QUERIES:
            return steps, options, Outcome(None, [], query)
        steps.append(_Step(query, options))
        options, outcome = _merged(options, query.choices[0].options), None


def _keywords(options: Options) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in options.items())


def _message(
    attempt: Callable[[Options], Outcome], options: Options, first: Outcome, source: str
) -> str:
    def call(options: Options) -> str:
        return f"mr.read_data({', '.join(filter(None, [source, _keywords(options)]))})"

    steps, settled, last = _follow(attempt, options, first)
    lines = [] if first.error is None else [str(first.error)]
    for i, (query, before) in enumerate(steps):
        answer = query.choices[0]
        lines += [f"{i + 1}. " * (len(steps) > 1) + str(query)]
        lines += [f"    {_keywords(answer.options)}  # {answer.meaning}"]
        for other in query.choices[1:_MOST_CHOICES]:
            later, whole, outcome = _follow(attempt, _merged(before, other.options))
            answers = [step.answer for step in later]
            if outcome.data is None and last.data is not None:
                lines += [f"    (If {other.meaning}, the table needs mending first.)"]
            elif [a.options for a in answers] == [step.answer.options for step in steps[i + 1 :]]:
                lines += [f"    {_keywords(other.options)}  # {other.meaning}"]
            else:  # It changes the later questions, so it cannot just be swapped in.
                lines += [f"    {call(whole)}  # {'; '.join(a.meaning for a in [other, *answers])}"]
    told = {str(step.query) for step in steps} | {str(last.error)}
    lines += [str(query) for query in first.queries if str(query) not in told]
    if steps:
        blanks = " and ".join(repr(v) for v in settled.values() if isinstance(v, Blank))
        lines += [
            f"The call below takes the first answer{' to each' * (len(steps) > 1)}. "
            + f"Fill in {blanks}. " * bool(blanks)
            + "Change what is not true of your data:",
            f"    {call(settled)}",
        ]
    if last.error is not None and str(last.error) != str(first.error):
        lines += ["Read so, the table still needs mending. " * bool(steps) + str(last.error)]
    return "\n".join(lines)
