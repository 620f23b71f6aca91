"""Which columns give the time, and which others might."""

import re
from collections.abc import Iterator
from itertools import permutations

import numpy as np

from masked_reliability.io.tables import headers as says
from masked_reliability.io.tables.cells.dates import are_compact_dates
from masked_reliability.io.tables.doubts import Choice, Doubt, Options, choice
from masked_reliability.io.tables.layout.contents import contents
from masked_reliability.io.tables.table import Table
from masked_reliability.io.tables.vocabulary import HEADERS, HINTS, STARTS, phrase

ENDS = ("lower", "time", "upper")
_VAGUE_ENDS = ("high", "hi", "low", "lo", "start", "stop", "end", "from", "to")
_MOST_COMPARED = 40


def settle_times(table: Table, named: dict[str, str], free: list[str], options: Options) -> None:
    """Move the columns of times from ``free`` to ``named``."""
    wanted = set(ENDS) - named.keys() - ({"lower"} if "time" in named else set())
    wanted -= {"time"} if {"lower", "upper"} <= named.keys() else set()
    for role in ("time", "lower", "upper"):
        matches = [h for h in free if role in wanted and phrase(h) in HEADERS[role]]
        matches = _preferred(table, role, matches, free)
        if len(matches) > 1 and role == "time":
            raise _which_time(table, free, named, f"Columns {matches} could each be the time.")
        if len(matches) > 1:
            choices = [choice(f"{h!r} is the {role} end", **{role: h}) for h in matches]
            raise Doubt(f"Columns {matches} could each be the {role} end.", choices)
        if matches:
            named[role] = free.pop(free.index(matches[0]))
    ends = [named[role] for role in ENDS if role in named]
    if len(ends) == 3:
        pair = [named["lower"], named["upper"]]
        choices = [] if "time" in options else spans(pair[0], pair[1], "status" in named)
        choices += [choice(f"{named['time']!r} is the time", time=named["time"], ignore=pair)]
        raise Doubt(f"Columns {ends} all give times.", choices)
    if len(ends) == 1 and "upper" in named and "entry" in named:
        named["time"] = named.pop("upper")
    if "time" in named or len(ends) == 2:
        return
    hinted = [] if ends else _hinted(table, free)
    if len(hinted) != 1:
        text = f"Columns {hinted} could each be the time."
        if not hinted:
            headers = list(
                dict.fromkeys(re.sub(r": (after|by|down) of .*", "", h) for h in table.columns)
            )
            text = f"No column of times was found among {headers[:30]}."
            text += " The parts' times need the unit's own beside them." * (
                headers != list(table.columns)
            )
            for header in (h for h in free if phrase(h) in HEADERS["time"]):
                text += (
                    f" Column {header!r} may be the time by its name, but seems not to be a life."
                )
        cycles = [h for h in named.values() if phrase(h) == "n" and contents(table, h).is_amounts]
        cycles = [h for h in cycles if contents(table, h).filled.min() >= 100]
        raise _which_time(table, cycles + ends + free, named, text)
    named["time"] = free.pop(free.index(hinted[0]))


def _preferred(table: Table, role: str, matches: list[str], free: list[str]) -> list[str]:
    matches = [h for h in matches if not contents(table, h).is_dates]
    if role == "time":
        # A temperature, a thickness or a time of day is no life while another column may be.
        unfit = [h for h in matches if says.claim(h) == says.SIDE or _is_clock(table, h)]
        others = [h for h in free if h not in unfit and says.claim(h) != says.SIDE]
        if unfit and any(_could_be_time(table, h) for h in others):
            matches = [h for h in matches if h not in unfit]
        spans = [h for h in matches if contents(table, h).is_durations]
        numbers = [h for h in matches if h not in spans]
        matches = spans if spans and all(phrase(h) == "age" for h in numbers) else numbers
    canonical = {"time": "t", "upper": "t upper"}.get(role)
    return [h for h in matches if phrase(h) == canonical] or matches


def _is_clock(table: Table, header: str) -> bool:
    found = contents(table, header)
    return found.days is not None and not found.is_durations


def _hinted(table: Table, free: list[str]) -> list[str]:
    free = [h for h in free if not contents(table, h).is_dates]
    if len(table.columns) == 1 and free and not free[0][0].isdigit():
        return free
    hinted = [h for h in free if HINTS["time"].intersection(phrase(h).split())]
    spans = [h for h in free if contents(table, h).is_durations]
    numbers = [h for h in hinted if h not in spans]
    return numbers or [h for h in spans if says.claim(h) != says.SIDE]


def _could_be_time(table: Table, header: str) -> bool:
    """Say whether a column has few gaps, and is not a flag, a row number or a calendar year."""
    found = contents(table, header)
    if not found.is_amounts or (found.is_flag and not found.is_durations):
        return False
    if says.claim(header) >= says.TIME:
        return True
    years = found.is_counts and found.filled.min() >= 1900 and found.filled.max() <= 2100
    numbering = header.startswith("(column ") or (found.numbers_rows and not says.is_timed(header))
    needed = len(found.values) * (0.5 if says.is_timed(header) else 0.95)
    return len(found.filled) >= needed and not (years or numbering)


def spans(first: str, last: str, has_status: bool) -> list[Choice]:
    """Return the readings of two columns of which the first never exceeds the second."""
    interval = choice(f"a failure lies between {first!r} and {last!r}", lower=first, upper=last)
    late = choice(f"a unit was watched from {first!r} to {last!r}", entry=first, time=last)
    if not has_status or says.words(first) & {"lower", "left", "min", "l", "lb"}:
        return [interval]
    return [late, interval]


def _pairs(table: Table, headers: list[str]) -> list[tuple[str, str]]:
    numeric = [h for h in headers if says.claim(h) != says.SIDE and len(contents(table, h).filled)]
    pairs = []
    for first, last in permutations(numeric[:_MOST_COMPARED], 2):
        a, b = contents(table, first).values, contents(table, last).values
        named = says.are_ends(first, last)
        if last[-1].isdigit():  # time0 and time1, but not var1 and var2
            named = named and says.is_timed(last) and not np.isnan(a + b).any()
        if named and not ((a > b) & (b != -1)).any() and not contents(table, last).is_flag:
            pairs.append((first, last))
    return pairs


def _which_time(table: Table, headers: list[str], named: dict[str, str], text: str) -> Doubt:
    """Offer the columns with the best claim. One end of an interval is never offered alone."""
    pairs = _pairs(table, headers)
    single = [h for h in headers if _could_be_time(table, h) and not any(h in p for p in pairs)]
    single.sort(key=lambda h: (-says.claim(h), -contents(table, h).variety))
    dated = [h for h in headers if contents(table, h).is_dates]
    best = max([says.claim(h) for h in single] + [says.TIME] * bool(pairs), default=says.SIDE)
    least = says.TIME if best >= says.TIME else says.UNKNOWN if best or dated[1:] else says.SIDE
    offered = [h for h in single if says.claim(h) >= least]
    flagged = "status" in named or any(contents(table, h).is_flag for h in headers)
    choices = [offer for pair in pairs for offer in spans(*pair, flagged)]
    times = [choice(f"{h!r} is the time", time=h) for h in offered]
    dates = [
        choice(f"the age runs from {dated[0]!r} to {end!r}", dates=(dated[0], end))
        for end in dated[1:]
    ]
    if len(dated) == 2 and table.columns[dated[0]].count() < table.columns[dated[1]].count():
        dates = [choice(f"the age runs from {dated[1]!r} to {dated[0]!r}", dates=(*dated[::-1],))]
    choices += dates + times if best < says.TIME else times + dates * (len(dates) == 1)
    if table.separator and any(re.fullmatch(r"[\d.,]+", h) for h in offered):
        choices = []  # That would take the first unit for a header.
    if not choices:
        text += " The first row must be a header with a column such as t."
    return Doubt(f"{text} Any column can be named in time=, or two in lower= and upper=.", choices)


def likeliest_time(table: Table, named: dict[str, str], free: list[str]) -> str | None:
    """Return the column of times, or one with a better claim than a bare "age" has."""
    time = named.get("time") or named.get("upper")
    better = [h for h in free if says.claim(h) > says.UNKNOWN and _could_be_time(table, h)]
    return max(better, key=says.claim) if better and phrase(time) == "age" else time


def _not_ages(
    table: Table, named: dict[str, str], free: list[str], options: Options
) -> Iterator[Doubt]:
    """Find dates such as 20240331 that were read as times."""
    ends = {role: named[role] for role in ENDS if role in named and role not in options}
    headers = list(ends.values())
    if not ends or not all(are_compact_dates(contents(table, h).filled) for h in headers):
        return
    pair = [*(h for h in free if are_compact_dates(contents(table, h).filled)), *headers][-2:]
    choices = [choice("they are dates", dates=tuple(pair))] * (len(pair) == 2)
    text = f"The numbers in {headers} were read as times, but look like dates."
    text += " A life needs two dates, named in dates=." * (not choices)
    yield Doubt(text, [*choices, choice("they are times", **ends)])


def check_ends(table: Table, named: dict[str, str], free: list[str], options: Options) -> None:
    """Query two columns of times that may not be the ends of an interval."""
    table.doubts += _not_ages(table, named, free, options)
    roles = [role for role in ENDS if role in named]
    if len(roles) != 2 or set(roles) <= options.keys():
        return
    first, last = (named[role] for role in roles)
    choices = spans(first, last, "status" in named and "entry" not in named)
    for pair in _pairs(table, [first, last, *free]) if "time" not in options else ():
        if "time" in roles and named["time"] not in pair and {first, last} & set(pair):
            text = f"Columns {[first, last]} were read as two ends, but so may {list(pair)} be."
            table.doubts.append(Doubt(text, spans(*pair, "status" in named) + choices[-1:]))
            return
    # In R and lifelines, start, stop and a status mean late entry; elsewhere, an interval.
    if "lower" not in options and "status" in named and phrase(first).split()[0] in STARTS:
        text = f"{first!r} may be the age at entry or the start of a failure's interval"
        if phrase(first).split()[0] in ("start", "from"):
            raise Doubt(f"With a status column, {text}.", choices)
        table.doubts.append(Doubt(f"Column {text}, as which it was read.", choices))
    elif "time" in roles:
        role = roles[0] if roles[1] == "time" else roles[1]
        if phrase(end := named[role]) in _VAGUE_ENDS and role not in options:
            both = choice(f"it is the {role} end", **{role: end})
            alone = choice("it plays no part", ignore=[end])
            text = f"Column {end!r} was read as the {role} end of an interval, but may not be."
            table.doubts.append(Doubt(text, [alone, both] if "time" in options else [both, alone]))


def check_time(table: Table, named: dict[str, str], free: list[str], running: np.ndarray) -> None:
    """Query a time that was chosen by its header, if another column's claim is as good."""
    time = named["time"]
    mine, claim = contents(table, time), says.claim(time)
    keep = choice(f"{time!r} is the time", time=time)
    for pair in _pairs(table, [time, *free]) if free else ():
        if time in pair or (claim < says.TIME and re.search("start|stop|time", phrase(pair[0]))):
            text = f"Column {time!r} was read as the time, but {list(pair)} look like two ends."
            table.doubts.append(Doubt(text, [*spans(*pair, "status" in named), keep]))
            return

    def is_rival(header: str) -> bool:
        other, theirs = contents(table, header), says.claim(header)
        if not _could_be_time(table, header) or np.array_equal(other.values, mine.values):
            return False
        if _is_clock(table, header):
            return False
        if _ends_test(other.values, running) and not _ends_test(mine.values, running):
            return True
        if theirs == says.SIDE:
            return claim == says.SIDE and other.variety > mine.variety
        if claim == says.SIDE:
            return True
        if claim < says.TIME:  # A few settings, each used again and again, are a stress.
            return theirs > says.UNKNOWN or 3 * other.variety > mine.variety
        if phrase(time) == "t" and time != "t" and not says.unit_of(time):  # T is temperature too.
            stepped = mine.variety <= 6 and 2 * mine.variety <= other.variety
            return stepped or (theirs > says.UNKNOWN and phrase(header) != "age")
        if phrase(time) == "x":  # It says no more than that this is the variable.
            return theirs > says.UNKNOWN
        return theirs >= claim and phrase(header) != "x"

    rivals = sorted(filter(is_rival, free), key=lambda h: -says.claim(h))
    rivals = [h for h in rivals if says.claim(h) > says.UNKNOWN] or rivals
    choices = [choice(f"{h!r} is the time", time=h) for h in rivals]
    if rivals:
        text = f"Column {time!r} was read as the time, but {' or '.join(map(repr, rivals))} may be."
        likelier = says.claim(rivals[0]) >= claim or (claim < says.TIME and phrase(time) != "age")
        table.doubts.append(Doubt(text, [*choices, keep] if likelier else [keep, *choices]))
    elif says.words(time) & {"log", "log10", "ln", "lg"}:
        text = f"Column {time!r} was read as times, but may hold logarithms. If so, undo them."
        table.doubts.append(Doubt(text, [keep]))
    elif claim == says.SIDE and len(table.columns) > 1:
        text = f"Column {time!r} was read as the time, but its header suggests it is not a life."
        table.doubts.append(Doubt(text, [keep]))
    elif len(mine.filled) > 4 and np.isclose(mine.filled[:-1].sum(), mine.filled[-1], 1e-9, 0):
        last = table.rows[-1:].tolist()
        text = f"A unit was read from row {last[0]}, but its {time!r} is the sum of all the others."
        if not table.doubts:
            table.doubts.append(Doubt(text, [choice("it is a total", ignore_rows=last), keep]))
    elif not running.any() and says.group_of(says.remark(time) or "-") == "survivors":
        text = f"Column {time!r} was read as times of failure, against what its brackets say."
        table.doubts.append(Doubt(f"{text} For survivors, add a status column.", [keep]))


def _ends_test(values: np.ndarray, running: np.ndarray) -> bool:
    """Say whether the survivors all share the greatest value, as when a test is stopped."""
    failed, top = values[~running], values.max()
    if running.sum() < 2 or len(failed) < 2 or not (values[running] == top).all():
        return False
    return bool(
        (failed == top).mean() < 0.1 and 3 * len(np.unique(failed)) > min(len(failed), 30) + 2
    )
