"""Finding the column of lifetimes, or the two that bound them, and asking about rival columns."""

import re
from itertools import pairwise, permutations
from typing import NamedTuple

import numpy as np

from masked_reliability.io.tables import vocabulary as v
from masked_reliability.io.tables.cells.dates import are_compact_dates
from masked_reliability.io.tables.headings import Claim, Heading
from masked_reliability.io.tables.queries import Choice, Query, ignoring, taking, which_column
from masked_reliability.io.tables.raw import ENDS, RawColumn, RawTable

_VAGUE_ENDS = ("high", "hi", "low", "lo", "start", "stop", "end", "from", "to")
# Beside one of these, a person's age is a covariate.
_FOLLOW_UP = ("time", "futime", "duration", "survival time", "time to event", "event time")
_TIMED = re.compile("|".join(word for word in v.HINTS["time"] if len(word) > 3))  # as in HoursL
_MOST_COMPARED = 40


class _Span(NamedTuple):
    """Two columns of ages, a start and an end: a censoring interval, or a unit's entry and exit."""

    first: RawColumn
    last: RawColumn

    def is_named(self, ends: list[tuple[str, str]]) -> bool:
        """Say whether the two headers differ by a pair in ``ends``, as HoursL and HoursU do."""
        a, b = self.first.name, self.last.name
        return any(
            (start.isalpha() and start in a.split() and end in b.split())
            or (a.endswith(start) and a.removesuffix(start) + end == b)
            or (a.startswith(start) and end + a.removeprefix(start) == b)
            for start, end in ends
        )

    @property
    def is_interval(self) -> bool:
        """Whether the two headers name the bounds of a censoring interval, not entry and exit."""
        return self.is_named(v.BOUNDS) or bool(self.first.words & {"lower", "left", "min"})

    def holds(self, time: RawColumn) -> bool:
        """Say whether ``time`` lies between the start and the end column on every row.

        It does not count if either column lies wholly to one side of all the times.
        """
        first, last, t = self.first.values, self.last.values, time.values
        if time in self or not ((first <= t) & (t <= last)).all() or (first == last).all():
            return False
        return bool(first.max() > t.min() and last.min() < t.max())

    def readings(self, has_status: bool) -> list[Choice]:
        """Return the two columns' possible meanings, late entry or an interval, likeliest first."""
        first, last = self
        interval = Choice(f"a failure lies between {first!r} and {last!r}", lower=first, upper=last)
        late = Choice(f"a unit was watched from {first!r} to {last!r}", entry=first, time=last)
        return [late, interval] if has_status and not self.is_interval else [interval]


def _spans(columns: list[RawColumn]) -> list[_Span]:
    """Return the pairs of columns that seem a start and an end, by headers or an infinite end."""
    numeric = [c for c in columns if c.claim != Claim.OTHER and c.filled.size]
    found = []
    for first, last in permutations(numeric[:_MOST_COMPARED], 2):
        named = (span := _Span(first, last)).is_named(v.ENDS)
        if last.header[-1].isdigit():  # time0 and time1, but not var1 and var2
            named = named and last.is_timed and not np.isnan(first.values + last.values).any()
        adjacent = numeric.index(last) == numeric.index(first) + 1
        if (named or (adjacent and np.inf in last.filled)) and not last.is_flag:
            found += [span] * (not ((first.values > last.values) & (last.values != -1)).any())
    return found


def _could_be_time(column: RawColumn) -> bool:
    """Say whether a column could hold lifetimes: non-negative numbers with few missing.

    Indicators, row numbers and calendar years are ruled out.
    """
    if not column.is_amounts or (column.is_flag and not column.is_durations):
        return False
    if column.claim >= Claim.TIME:
        return True
    years = column.is_counts and column.filled.min() >= 1900 and column.filled.max() <= 2100
    numbering = column.is_unheaded or (column.numbers_rows and not column.is_timed)
    needed = len(column.cells) * (0.5 if column.is_timed else 0.95)
    return len(column.filled) >= needed and not (years or numbering)


def _is_clock(column: RawColumn) -> bool:
    return column.days is not None and not column.is_durations


def find_times(table: RawTable) -> None:
    """Give the roles ``time``, ``lower`` and ``upper`` to the columns whose headers name them."""
    if table.dates or table.lists_times:
        return
    for role in ("time", "lower", "upper") if not table.has("time") else ("upper",):
        if table.has(role) or (role == "time" and table.has("lower") and table.has("upper")):
            continue
        if len(matches := _headed_as(table, role)) > 1 and role == "time":
            raise _which_time(table, table.spare, f"Columns {matches} could each be the time.")
        if len(matches) > 1:
            raise which_column(role, matches)
        if matches:
            table.assign(**{role: matches[0]})
    ends = [table.roles[role] for role in ENDS if table.has(role)]
    if len(ends) == 3:
        lower, time, upper = ends
        choices = _Span(lower, upper).readings(table.has("status")) * (not table.is_given("time"))
        alone = Choice(f"{time!r} is the time", time=time, ignore=[lower, upper])
        raise Query(f"Columns {ends} all give times.", *choices, alone)
    if len(ends) == 1 and table.has("upper") and table.has("entry"):
        table.roles["time"] = table.roles.pop("upper")
    if not (table.has("time") or len(ends) == 2):
        _find_by_hints(table, ends)


def _headed_as(table: RawTable, role: str) -> list[RawColumn]:
    matches = [c for c in table.spare if c.name in v.HEADERS[role] and not c.is_dates]
    if role == "time":
        # A temperature, a thickness or a time of day is no life while another column may be.
        unfit = [c for c in matches if c.claim == Claim.OTHER or _is_clock(c)]
        others = (c for c in table.spare if c not in unfit and c.claim != Claim.OTHER)
        if unfit and any(map(_could_be_time, others)):
            matches = [c for c in matches if c not in unfit]
        durations = [c for c in matches if c.is_durations]
        numbers = [c for c in matches if c not in durations]
        matches = durations if durations and all(c.name == "age" for c in numbers) else numbers
        if any(c.name in _FOLLOW_UP and _could_be_time(c) for c in matches):
            matches = [c for c in matches if c.name != "age" or (c.filled > 120).any()]
    return [c for c in matches if c.name in ("t", "t upper")] or matches


def _find_by_hints(table: RawTable, ends: list[RawColumn]) -> None:
    """Find the time column, or a pair of bounds, when no header is one of the usual names.

    It is the only one whose header mentions a time. If there are none or several, raise a `Query`.
    """
    spare = [c for c in table.spare if not (c.is_dates or c.is_truncation or ends)]
    passed_over = [c for c in table.spare if c.name in v.HEADERS["time"]]
    hinted = [c for c in spare if v.HINTS["time"] & set(c.name.split()) and not c.is_durations]
    hinted = [c for c in hinted if c.filled.size] or hinted
    hinted = hinted or [c for c in spare if c.is_durations and c.claim != Claim.OTHER]
    timed = [c for c in spare if c.claim >= Claim.TIMELIKE and _could_be_time(c)]
    hinted = hinted or timed * (not passed_over)
    if len(table.columns) == 1 and spare and not spare[0].header[0].isdigit():
        hinted = spare
    bounds = [span for span in _spans(spare) if span.is_named(v.BOUNDS)]
    alone = len(bounds) == 1 and {*hinted, *timed} <= set(bounds[0]) and not passed_over
    if alone and (table.has("status") or all(_TIMED.search(c.name) for c in bounds[0])):
        return table.assign(lower=bounds[0].first, upper=bounds[0].last)
    if len(hinted) == 1:
        return table.assign(time=hinted[0])
    text = f"Columns {hinted} could each be the time."
    if not hinted:
        text = f"No column of times was found among {table.columns[:30]}."
        if any(part.field != "down" for part in table.parts):
            text += " The parts' times need the unit's own beside them."
        for column in passed_over:
            text += f" Column {column!r} may be the time by its name, but seems not to be a life."
    numbers = [c for c in table.roles.values() if c.name == "n" and c.is_amounts]
    cycles = [c for c in numbers if c.filled.min() >= 100]  # as in the S-N curves of fatigue tests
    raise _which_time(table, cycles + ends + table.spare, text)


def _which_time(table: RawTable, columns: list[RawColumn], text: str) -> Query:
    """Return the question that asks which of ``columns`` is the time, with the likeliest first.

    Pairs of interval ends and pairs of dates are offered too, but never one end alone.
    """
    spans, dated = _spans(columns), [c for c in columns if c.is_dates]
    single = [c for c in columns if _could_be_time(c) and not any(c in span for span in spans)]
    before_flag = {a for a, b in pairwise(table.columns) if b.is_flag}
    single.sort(key=lambda c: (-c.claim, 0 in c.filled, c not in before_flag, -c.variety))
    if entry := table.roles.get("entry"):  # A unit's time cannot come before its entry.
        single.sort(key=lambda column: (column.values < entry.values).any())
    best = max([c.claim for c in single] + [Claim.TIME] * bool(spans), default=Claim.OTHER)
    least = Claim.TIMELIKE if best >= Claim.TIME else Claim.UNKNOWN if best or dated[1:] else best
    offered = [column for column in single if column.claim >= least]
    flagged = table.has("status") or any(column.is_flag for column in columns)
    if len(dated) == 2 and dated[0].cells.count() < dated[1].cells.count():
        dated.reverse()  # Every unit has a start.
    dates = [
        Choice(f"the age runs from {dated[0]!r} to {c!r}", dates=(dated[0], c)) for c in dated[1:]
    ]
    choices, times = [c for span in spans for c in span.readings(flagged)], taking("time", offered)
    choices += dates + times if best < Claim.TIME else times + dates * (len(dates) == 1)
    if table.separator and any(re.fullmatch(r"[\d.,]+", column.header) for column in offered):
        choices = []  # That would take the first unit for a header.
    text += " The first row must be a header with a column such as t." * (not choices)
    return Query(f"{text} Any column can be named in time=, or two in lower= and upper=.", *choices)


def likeliest_time(table: RawTable) -> RawColumn | None:
    """Return the time column; if that is headed just "age", prefer an unused column of times."""
    time = table.roles.get("time") or table.roles.get("upper")
    better = [c for c in table.spare if c.claim > Claim.UNKNOWN and _could_be_time(c)]
    return max(better, key=lambda c: c.claim) if better and time and time.name == "age" else time


def check_ends(table: RawTable) -> None:
    """Ask the user if the times look like dates, or two columns may not be an interval's ends."""
    ends = {role: table.roles[role] for role in ENDS if table.has(role)}
    found = {role: column for role, column in ends.items() if not table.is_given(role)}
    if found and all(are_compact_dates(column.filled) for column in found.values()):
        pair = (*(c for c in table.spare if are_compact_dates(c.filled)), *found.values())[-2:]
        choices = [Choice("they are dates", dates=pair)] * (len(pair) == 2)
        text = f"The numbers in {list(found.values())} were read as times, but look like dates."
        text += " A life needs two dates, named in dates=." * (not choices)
        table.ask(text, *choices, Choice("they are times", **found))
    if len(ends) != 2 or not found:
        return
    first, last = span = _Span(*ends.values())
    choices = span.readings(table.has("status") and not table.has("entry"))
    for other in _spans([first, last, *table.spare]) if "time" in found else ():
        if ends["time"] not in other and {first, last} & set(other):
            text = f"Columns {list(span)} were read as two ends, but so may {list(other)} be."
            return table.ask(text, *other.readings(table.has("status")), choices[-1])
    # In R and lifelines, start, stop and a status mean late entry; elsewhere, an interval.
    if not table.is_given("lower") and table.has("status") and first.name.split()[0] in v.STARTS:
        text = f"{first!r} may be the age at entry or the start of a failure's interval"
        if first.name.split()[0] in ("start", "from"):
            raise Query(f"With a status column, {text}.", *choices)
        return table.ask(f"Column {text}, as which it was read.", *choices)
    for role, end in found.items():
        if "time" in ends and end.name in _VAGUE_ENDS:
            choices = [*taking(role, [end]), ignoring(end)]
            text = f"Column {end!r} was read as the {role} end of an interval, but may not be."
            table.ask(text, *(choices if "time" in found else choices[::-1]))


def check_time(table: RawTable) -> None:
    """Ask about a time column that was chosen by its header, if it may not hold the lifetimes.

    Mostly that is because another column is as likely.
    """
    time, running = table.roles["time"], table.running
    (keep,) = taking("time", [time])
    text = f"Column {time!r} was read as the time, but"
    pairs = (pair for pair in pairwise(table.spare) if all(c.claim != Claim.OTHER for c in pair))
    around = [span for span in map(_Span._make, pairs) if span.holds(time)]
    for span in _spans([time, *table.spare]) + around:
        first, last = span
        if np.allclose(last.values - first.values, time.values, 0.01) and time.claim >= Claim.TIME:
            continue  # The time is the length of this span.
        bounds = span.is_interval or np.inf in last.filled or span.holds(time)
        if bounds or time in span or re.search("start|time", first.name):
            choices = span.readings(table.has("status") and not bounds)
            return table.ask(f"{text} {list(span)} look like two ends.", *choices, keep)

    status = table.columns.index(table.roles["status"]) if table.has("status") else 0
    beside = table.columns[status - 1 : status]  # A status mostly stands just after its time.
    unnamed = [c for c in beside if c.claim == Claim.UNKNOWN and time.claim < Claim.TIME]
    rivals = [c for c in table.spare if _is_rival(c, time, running, c in unnamed)]
    rivals.sort(key=lambda c: (c.claim < Claim.TIME and c not in beside, -c.claim))
    if rivals := [c for c in rivals if c.claim > Claim.UNKNOWN or c in beside] or rivals:
        best = rivals[0]
        likelier = best.claim >= time.claim or (time.claim < Claim.TIME and best in beside)
        choices = [*taking("time", rivals), keep] if likelier else [keep, *taking("time", rivals)]
        table.ask(f"{text} {' or '.join(map(repr, rivals))} may be.", *choices)
    elif time.words & {"log", "log10", "ln", "lg"}:
        table.ask(f"{text} may hold logarithms. If so, undo them.", keep)
    elif time.claim == Claim.UNKNOWN and time.is_durations and len(table.columns) > 1:
        table.ask(f"{text} only because it holds durations.", keep)
    elif time.claim == Claim.OTHER and len(table.columns) > 1:
        table.ask(f"{text} its header suggests it is not a life.", keep)
    elif len(time.filled) > 4 and np.isclose(time.filled[:-1].sum(), time.filled[-1], 1e-9, 0):
        last_row = table.rows[-1:].tolist()
        text = f"A unit was read from row {last_row[0]}, but its {time!r} is the sum of the others."
        if not table.queries:
            table.ask(text, Choice("it is a total", ignore_rows=last_row), keep)
    elif not running.any() and Heading(time.remark).group == "survivors":
        text = f"Column {time!r} was read as times of failure, against what its brackets say."
        table.ask(f"{text} For survivors, add a status column.", keep)


def _is_rival(other: RawColumn, time: RawColumn, running: np.ndarray, beside_status: bool) -> bool:
    """Say whether column ``other`` is as likely to hold the lifetimes as column ``time``."""
    if not _could_be_time(other) or _is_clock(other) or np.array_equal(other.values, time.values):
        return False
    if v.ENTRY.search(other.name) and (other.values <= time.values).all():
        return False
    if _ends_test(other.values, running) and not _ends_test(time.values, running):
        return True
    if Claim.OTHER in (other.claim, time.claim):
        return time.claim == Claim.OTHER and (other.claim, other.variety) > (0, time.variety)
    if time.claim < Claim.TIME:  # A few settings, each used again and again, are a stress.
        varied = 3 * other.variety > time.variety or (beside_status and other.variety > 9)
        codes = other.is_counts and other.filled.min() == 0 and other.filled.max() <= 3
        return other.claim > Claim.UNKNOWN or (varied and not codes)
    if time.name == "t" and time.header != "t" and not time.unit:  # T is temperature too.
        stepped = time.variety <= 6 and 2 * time.variety <= other.variety
        return stepped or (other.claim > Claim.UNKNOWN and other.name != "age")
    if time.name == "x":  # It says no more than that this is the variable.
        return other.claim > Claim.UNKNOWN
    return other.claim >= time.claim and other.name != "x"


def _ends_test(values: np.ndarray, running: np.ndarray) -> bool:
    """Say whether the survivors all share the greatest value, as under Type I censoring."""
    failed, top = values[~running], values.max()
    if running.sum() < 2 or len(failed) < 2 or not (values[running] == top).all():
        return False
    varied = 3 * len(np.unique(failed)) > min(len(failed), 30) + 2
    return bool(varied and (failed == top).mean() < 0.1)
