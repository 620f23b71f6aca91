"""Questions to the user about an ambiguous table, and the one message that lists them all.

Code that cannot choose an interpretation raises a `Query`, which ends in an error. Code that has a
usual interpretation records the query with `RawTable.ask`, which ends in a warning. Each answer is
a set of options of `read_data`, so the table can be read again under it. That reveals any further
questions, and keeps an answer that does not work from being offered.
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
    """A placeholder in a suggested call, for a value that only the user knows, such as a date.

    Messages show ``label``. ``stand_in`` is the value used to test that the call would work.
    """

    label: str
    stand_in: float | str

    def __repr__(self) -> str:
        return self.label


class Choice(NamedTuple):
    """One answer to a `Query`: its meaning in words, and the `read_data` options that select it."""

    meaning: str
    options: Options


def choice(meaning: str, **options: object) -> Choice:
    """Return a `Choice` of these options, with columns replaced by headers and None left out."""

    def plain(value: object) -> object:
        if isinstance(value, list | tuple):
            return type(value)(map(plain, value))
        return value.header if isinstance(value, Heading) else value

    return Choice(meaning, {name: plain(x) for name, x in options.items() if x is not None})


def ignoring(column: Heading) -> Choice:
    """Return the answer to a query that says to leave this column out, with ``ignore=``."""
    return choice("it plays no part", ignore=[column])


class Query(DataError):
    """A question about a table, with its answers from the likeliest down."""

    def __init__(self, text: str, *choices: Choice) -> None:
        super().__init__(text)
        self.choices = choices


class Outcome(NamedTuple):
    """The result of one attempt to read a table: the data or an error, and the questions raised."""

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
    """Read a table by calling ``attempt(options)``, and report all its ambiguities in one message.

    The message is a `DataWarning` if the table could be read, and a `DataError` if not. ``source``
    is how the suggested call of `read_data` names the table.
    """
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
    """Reread a table, giving each question its likeliest answer, until no question is left.

    Return the questions answered, the final options and the last outcome. If an answer leads to a
    bad row, no other is tried: that would pass a less likely interpretation off as the only one.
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
