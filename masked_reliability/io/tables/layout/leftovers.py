"""Columns without a role. Each is harmless, or passes a test of some role and is queried.

A new role needs one more function in `_CHECKS`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from masked_reliability.data.rows import EXACT, LEFT, RIGHT
from masked_reliability.io.tables import headers as says
from masked_reliability.io.tables import vocabulary as v
from masked_reliability.io.tables.cells.numbers import without_bounds
from masked_reliability.io.tables.cells.states import cells_in
from masked_reliability.io.tables.cells.statuses import coding, given_meanings, may_mean_survival
from masked_reliability.io.tables.doubts import Doubt, Options, choice
from masked_reliability.io.tables.layout.contents import contents
from masked_reliability.io.tables.layout.roles import Roles, unused_column
from masked_reliability.io.tables.layout.tallies import Records, inspections, names_units
from masked_reliability.io.tables.layout.times import check_time
from masked_reliability.io.tables.table import Table, distinct
from masked_reliability.io.tables.vocabulary import code_key, phrase


class _Reading(NamedTuple):
    """The table as it has been read so far, with one time and one status for each of its rows."""

    table: Table
    named: dict[str, str]
    options: Options
    t: np.ndarray
    running: np.ndarray

    @property
    def has_status(self) -> bool:
        return bool(self.named.keys() & {"status", "survivors", "on_test"} or self.running.any())


def check_leftovers(table: Table, roles: Roles, options: Options, records: Records) -> None:
    """Add a doubt for each column that may change the meaning of the rows."""
    named = roles.named
    running = (records.omega == RIGHT) | (records.t_upper == np.inf)
    reading = _Reading(table, named, options, records.t, running)
    if "count" in named and "count" not in options:
        table.doubts += _not_counts(reading, named["count"])
    if roles.canonical:
        return
    if "time" in named and not ({"lower", "upper"} & named.keys() or "time" in options):
        check_time(table, named, roles.others, running)
    if "inspect" in phrase(named.get("time")) and (records.omega == EXACT).any():
        table.doubts += _inspected(reading)
    if "cause" in named:
        table.doubts += _remarks(reading, named["cause"])
    for header in roles.others:
        doubts = (doubt for check in _CHECKS for doubt in check(reading, header))
        table.doubts += filter(None, [next(doubts, None)])


def _needs_mending(header: str, text: str) -> Doubt:
    """Return a doubt whose likely answer no option gives, so that no call is offered for it."""
    return Doubt(f"{text} If it plays no part, pass ignore={[header]}.")


def _not_counts(reading: _Reading, header: str) -> Iterator[Doubt]:
    found, name = contents(reading.table, header), phrase(header)
    vague, why = name in ("n", "freq", "frequency"), ""
    cycled = "cycles" in says.words(reading.named.get("time", ""))
    if not found.is_amounts:
        return
    if found.numbers_rows and (vague or len(found.values) > 7) and name != "count":
        why = "it may only number the rows"
    elif not says.words(says.remark(header)) <= v.COUNTING | v.FAILURE_WORDS | v.PIECES:
        why = f"its header says {says.remark(header)!r}"
    elif name == "n" and found.filled.min() >= 100 and found.variety == len(found.values):
        why = "it may be a number of cycles"
    elif "freq" in name and found.filled.min() > 1 and cycled:
        why = "it may be the rate of cycling"
    if why:
        choices = [choice("it is not a count", ignore=[header]), choice("it is", count=header)]
        if "number of cycles" in why and "time" not in reading.options:
            choices.insert(0, choice("it is the time", time=header))
        yield Doubt(f"Column {header!r} was read as counts of units, but {why}.", choices)


def _inspected(reading: _Reading) -> Iterator[Doubt]:
    if "inspection" not in reading.options and not reading.named.keys() & {"failures", "survivors"}:
        yield Doubt(
            f"Failures were read as exactly at {reading.named['time']!r}, but may be earlier.",
            [
                choice("they were only found then", inspection="once"),
                choice("they happened then", inspection="continuous"),
            ],
        )


def _outlasting(reading: _Reading, header: str) -> list[str]:
    """Return the value, if any, that only the oldest units have, when they are all one age."""
    oldest = reading.t == reading.t.max()
    if reading.has_status or oldest.sum() < 2 or (~oldest).sum() < 2:
        return []
    if not contents(reading.table, header).keys:
        return []
    which, texts = distinct(reading.table.columns[header])
    value = which[oldest][0]
    alone = ((which == value) == oldest).all() and len(np.unique(reading.t)) > len(texts)
    return [code_key(texts[value])] if alone else []


def _remarks(reading: _Reading, header: str) -> Iterator[Doubt]:
    """Find words that call a unit a survivor, on rows that were read as failures."""
    table, is_cause = reading.table, header == reading.named.get("cause")
    if is_cause or not (reading.has_status or says.words(header) & v.PEOPLE):
        suggests = may_mean_survival
    else:  # Against a status, a word in a longer story is no evidence.

        def suggests(text: str) -> bool:
            return bool(v.SURVIVED.fullmatch(phrase(text)))

    odd = _outlasting(reading, header) if is_cause else []
    if not odd and not any(map(suggests, contents(table, header).wordings)):
        return
    cells = table.columns[header][~reading.running]
    which, texts = distinct(cells)
    settled = {*given_meanings(reading.options.get("codes"))}
    settled |= set(map(code_key, reading.options.get("components", ())))
    keys = {code_key(text): text for text in texts if suggests(text) or code_key(text) in odd}
    keys = {key: text for key, text in keys.items() if key not in settled}
    if is_cause and "status" in reading.named:  # A car has a suspension, and a shaft a runout.
        keys = {key: text for key, text in keys.items() if key not in ("suspension", "runout")}
    if keys:
        shown = list(keys.values())
        row = cells.index[np.argmax(which == texts.index(shown[0]))]
        survivors, failures = (coding(dict.fromkeys(shown, kind)) for kind in (RIGHT, v.FAILED))
        yield Doubt(
            f"Rows where {header!r} is {' or '.join(map(repr, shown[:8]))}, such as row {row}, "
            "were read as failures, but may be units that did not fail.",
            [survivors, failures if is_cause else choice("they failed", ignore=[header])],
        )


def _marks(reading: _Reading, header: str) -> Iterator[Doubt]:
    """Find a column that splits the failures in two, as a status would."""
    found, yes = contents(reading.table, header), says.sense(header)
    ignore = choice("it plays no part", ignore=[header])
    if reading.named.keys() & {"failures", "survivors"}:
        return
    if len(found.keys) == len(reading.t) and header.startswith("(column "):
        return
    if reading.has_status:
        if yes in (RIGHT, LEFT) and found.is_flag:
            marked = set(map(code_key, distinct(found.column[~reading.running])[1]))
            if marked & (v.TRUE | v.TICKS):
                text = f"Column {header!r} marks units that were read as exact failures."
                yield Doubt(text, [choice("it is the status", status=header), ignore])
        return
    keys = sorted(found.keys)
    survivors = _outlasting(reading, header)
    side = says.claim(header) == says.SIDE and not says.words(header) & v.NOT_DATA
    split = len(keys) == 2 and not side and (found.is_flag or keys == ["1", "2"])
    if not (split or (survivors and not side)):
        return
    if not survivors:
        survivors = [max(keys, key=lambda key: (key in v.TICKS, key[:1] in ("n", "0"), key == "1"))]
    ways = [{key: RIGHT if key in survivors else v.FAILED for key in keys}]
    if len(keys) == 2:
        ways.append({key: v.FAILED if key in survivors else RIGHT for key in keys})
    choices = [choice(c.meaning, status=header, **c.options) for c in map(coding, ways)]
    text = f"Every row was read as a failure, but column {header!r} may mark the survivors."
    yield Doubt(text, [*choices, ignore])


def _limits(reading: _Reading, header: str) -> Iterator[Doubt]:
    """Find values such as <0.5 on just the rows that were read as survivors."""
    found = contents(reading.table, header)
    if "time" in reading.named and any(text.startswith("<") for text in found.wordings):
        bounds = without_bounds(found.column)[1]
        if bounds is not None and ((bounds == LEFT) == reading.running).all():
            yield Doubt(
                f"Censored rows were read as survivors, but {header!r} shows them as upper limits.",
                [choice("they are", time=header), choice("it plays no part", ignore=[header])],
            )


def _lists(reading: _Reading, header: str) -> Iterator[Doubt]:
    """Find the times of survivors, listed beside those of the failures."""
    found, named = contents(reading.table, header), reading.named
    if reading.has_status or says.group_of(header) != "survivors" or not found.is_amounts:
        return
    if says.is_timed(header) or np.median(found.filled) > max(np.median(reading.t), 50):
        text = f"Column {header!r} was not used, but may list the times of survivors."
        if "time" not in named or "time" in reading.options or "failures" in named:
            yield _needs_mending(header, f"{text} If so, give them rows of their own.")
        elif not says.measures_other(header):
            lists = choice("it does", failures=named["time"], survivors=header)
            yield Doubt(text, [lists, choice("it plays no part", ignore=[header])])


def _counting(reading: _Reading, header: str) -> bool:
    """Say whether a column holds whole numbers, and no unit or row number explains them."""
    if says.measures_other(header) or says.is_timed(header) or header.startswith("(column "):
        return False
    found = contents(reading.table, header)
    return found.is_counts and bool(found.filled.any())


def _tallies(reading: _Reading, header: str) -> Iterator[Doubt]:
    """Find numbers whose headers say that they count failures, survivors or units inspected."""
    if not _counting(reading, header):
        return
    table, named, found = reading.table, reading.named, contents(reading.table, header)
    group, words, status = says.group_of(header), says.words(header), named.get("status")
    ignore = choice("it plays no part", ignore=[header])
    text = f"Column {header!r} was not used, but may count"
    by_cause = [
        h for h in table.columns if says.words(h) & v.FAILURE_WORDS and _counting(reading, h)
    ]
    counted = words & (v.FAILURE_WORDS | v.GROUPS["survivors"]) or words <= v.COUNTING
    if counted and (named.keys() & {"failures", "survivors"} or (by_cause[1:] and not status)):
        advice = "If so, give each cause and the survivors rows of their own, with a count column."
        yield _needs_mending(header, f"{text} more units. {advice}")
    elif group == "survivors" and not found.is_flag:
        if status and says.group_of(status) != "failures":
            yield _needs_mending(header, f"{text} survivors. If so, give them rows of their own.")
        else:
            both = {"failures": status} if status else {}
            yield Doubt(f"{text} survivors.", [choice("it does", **both, survivors=header), ignore])
    elif status and says.group_of(status) == "failures":
        if group and not found.is_flag and words & {"inspected", "examined", "checked", "tested"}:
            choices = inspections(table, status, header, False)
            yield Doubt(f"{text} the units inspected.", [*choices, ignore])
    elif "failures" in named and not named.keys() & {"survivors", "on_test"}:
        unsettled = not reading.options.keys() & {"failures", "on_test"}
        if unsettled and says.claim(header) == says.UNKNOWN and not found.numbers_rows:
            yield Doubt(f"{text} survivors.", [choice("it does", survivors=header), ignore])


def _counts(reading: _Reading, header: str) -> Iterator[Doubt]:
    """Find numbers that may say how many units share each row."""
    table, found, words = reading.table, contents(reading.table, header), says.words(header)
    if reading.named.keys() & {"count", "failures", "survivors"} or not _counting(reading, header):
        return
    if found.is_flag or found.numbers_rows or (reading.has_status and names_units(table)):
        return
    failures, survivors = found.values[~reading.running], found.values[reading.running]
    said = says.group_of(header) == "failures" or (
        words <= v.COUNTING | v.PIECES and words != {"no"}
    )
    said |= header == "0" or words == {"population"}  # pandas heads the sizes of groups with 0.
    said |= not reading.has_status and bool(words & {"failures", "failed", "fails"})
    if not said and says.claim(header) != says.UNKNOWN:
        return
    if reading.has_status:  # Units fail one by one, and survive in batches.
        batched = len(survivors) and len(failures) > 2 and (failures == 1).mean() > 0.6
        seen = batched and survivors.mean() >= 5
    else:  # A grouped table has each time once, in order, and small numbers beside them.
        seen = (
            (np.diff(reading.t) > 0).all() and found.filled.min() <= 1 and len(phrase(header)) > 3
        )
        seen = seen and not names_units(table) and found.filled.max() > 2
    if (said or seen) and (survivors > 0).all():
        yield unused_column(header, "count", likely=not names_units(table))
    elif said and (failures > 1).any():  # count= would drop the survivors, which have 0.
        advice = "If so, count the survivors in it too, and name it in count=."
        yield _needs_mending(header, f"Column {header!r} may count failures. {advice}")


def _entries(reading: _Reading, header: str) -> Iterator[Doubt]:
    """Find ages that never pass the time, although by chance they would."""
    if reading.named.keys() & {"entry", "lower", "failures"}:
        return
    found, t = contents(reading.table, header), reading.t
    fitted = says.words(header) & {"install", "installed", "installation", "fitted", "fitment"}
    if fitted and says.unit_of(header) and found.is_amounts and (found.values <= t).all():
        text = f"Column {header!r} may be a meter's reading when each unit was new. If so, "
        yield _needs_mending(header, f"{text}subtract it from the time. For an age, use entry=.")
    starts = says.words(header) & v.STARTS or phrase(header) in v.HEADERS["lower"]
    if not (starts or says.claim(header) == says.UNKNOWN) or found.is_flag or found.numbers_rows:
        return
    if not found.is_amounts or not (found.values <= t).all() or (found.values == t).mean() > 0.2:
        return
    chance = (len(t) - np.searchsorted(np.sort(found.values), t, "right")).sum() / len(t)
    if (starts and says.claim(header) != says.SIDE) or (chance > 7 and chance > len(t) / 20):
        yield unused_column(header, "entry")


def _dates(reading: _Reading, header: str) -> Iterator[Doubt]:
    """Find a date that only some units have, where nothing else says which units failed."""
    found = contents(reading.table, header)
    if reading.has_status or reading.named.keys() & {"failures", "upper"} or not found.is_dates:
        return
    texts = distinct(found.column)[1]
    if "as_of" in reading.options or not any(text.casefold() in v.MISSING for text in texts):
        return
    choices = [choice("it plays no part", ignore=[header])]
    text = f"Every row was read as a failure, but only some have a date in {header!r}."
    if "dates" in reading.options:
        start, end = reading.options["dates"]
        yield Doubt(text, [choice("only those failed", dates=(start, header), as_of=end), *choices])
    elif says.words(header) & (v.FAILURE_WORDS | v.ENDED - {"last"}):
        yield _needs_mending(header, f"{text} If the others are running, add a status column.")


def _ended(reading: _Reading, header: str) -> Iterator[Doubt]:
    """Find the dates on which some units left, though they were read as running until as_of."""
    found = contents(reading.table, header)
    ending = says.words(header) & (v.ENDED | v.FAILURE_WORDS)
    if "as_of" not in reading.options or not ending or not found.is_dates:
        return
    dated = ~cells_in(found.column, v.MISSING)[reading.running]
    if "last" in ending and not says.words(header) & {"seen", "contact", "known", "observed"}:
        return
    text = f"Units were read as running until {reading.options['as_of']}, but "
    text += f"{dated.sum()} of them have a date in {header!r}."
    if dated.any() and dated.all():
        ended = choice("their records end then", as_of=header)
        same = choice("it plays no part", as_of=reading.options["as_of"], ignore=[header])
        yield Doubt(text, [ended, same])
    elif dated.any():
        remedy = "If their records end then, give the others a date there, and name it in as_of=."
        yield _needs_mending(header, f"{text} {remedy}")


def _repeats(reading: _Reading, header: str) -> Iterator[Doubt]:
    """Find one unit on several rows."""
    if phrase(header) not in v.UNIT_NAMES or reading.named.keys() & {"entry", "count", "failures"}:
        return
    names = reading.table.columns[header].dropna()
    again = pd.unique(names[names.duplicated()])
    again = [name for name in map(v.clean, again[:20]) if name.casefold() not in v.MISSING]
    if again:
        yield Doubt(
            f"Each row was read as a life of its own, but {header!r} repeats {again[0]!r}. If rows "
            "are visits or repairs of one unit, keep one, or give each its start in entry=.",
            [choice("each row is a life from new", ignore=[header])],
        )


_CHECKS = (_remarks, _marks, _limits, _lists, _tallies, _counts, _entries, _dates, _ended, _repeats)
