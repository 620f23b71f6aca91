"""The headers and words that reliability tables use."""

import re
import unicodedata
from typing import Any

from masked_reliability.data.rows import EXACT, INTERVAL, LEFT, RIGHT

FAILED = 4  # A failure whose row type follows from its times.


def _phrases(text: str) -> frozenset[str]:
    return frozenset(phrase.strip() for phrase in text.split(","))


def clean(cell: Any) -> str:
    """Return a cell as text, without padding or invisible marks."""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    text = unicodedata.normalize("NFKC", "" if cell is None or cell != cell else str(cell))
    text = re.sub("[\u200b-\u200f\ufeff\x1a]", "", text).replace("\u2212", "-")
    return " ".join(re.sub(r"""^(?:=?"(.*)"|'(.*?)'?)$""", r"\1\2", text.strip()).split())


def phrase(cell: Any) -> str:
    """Return a header or a status as lower-case words, without punctuation or a bracketed unit."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", clean(cell))
    text = re.sub(r"(?<=\S)\s*[(\[][^()\[\]]*[)\]]$", "", text)
    return " ".join(re.findall(r"[^\W_]+", text.casefold()))


MISSING = _phrases(
    ", na, n/a, #n/a, nan, null, none, nil, <na>, nat, *, -, --, \u2013, \u2014, ., \\n"
)
UNKNOWN_CAUSE = _phrases(
    "unknown, unk, ?, ??, all, any, masked, undetermined, not determined, not known, unidentified, "
    "undiagnosed, unclear, unknown cause, cause unknown, tbd"
)
TRUE, FALSE = (
    _phrases("1, true, t, yes, y, wahr, vrai"),
    _phrases("0, false, f, no, n, falsch, faux"),
)

STATUS_WORDS = {
    word: code
    for code, words in {
        EXACT: "exact, exact failure, uncensored, not censored, complete, observed",
        FAILED: "f, fail, fails, failed, failure, event, dead, died, death, broken",
        RIGHT: "right, s, c, r, rc, right censored, rightcensored, censored, censor, cens, susp, "
        "suspended, suspension, running, still running, working, operating, operational, "
        "in service, survived, surviving, survivor, alive, ok, active, unfailed, not failed, "
        "no failure",
        LEFT: "left, l, lc, left censored, leftcensored",
        INTERVAL: "interval, i, ic, interval censored, intervalcensored",
    }.items()
    for word in _phrases(words)
}

# Headers under which a true value marks a failure, and those under which it marks a survivor.
MARKS_FAILURE = _phrases(
    "event, events, failed, failure, fail, delta, observed, event observed, dead, died, death, "
    "is failed, has failed, is failure, is event, event flag, failure flag, failed flag, "
    "event indicator, failure indicator, event occurred, uncensored"
)
MARKS_SURVIVOR = _phrases(
    "censored, is censored, right censored, suspended, is suspended, suspension, running, "
    "still running, survived, alive, censored flag"
)
TIME_UNITS = _phrases(
    "h, hr, hrs, hour, hours, d, day, days, weeks, months, years, min, minutes, s, sec, seconds, "
    "cycles, km, kilometres, kilometers, mi, miles"
)

HEADERS = {
    "time": _phrases(
        "t, time, times, age, duration, durations, life, lifetime, ttf, time to failure, "
        "time to event, failure time, failure times, event time, survival time, futime, runtime, "
        "run time, state end time, time to f or s, time failed, time in service, operating time, "
        "operating hours, service hours, run hours, running hours, hours in service, "
        "days in service, mileage, distance, odometer, exit, exit time, exit age"
    )
    | {unit for unit in TIME_UNITS if len(unit) > 3 or unit in ("hrs", "km")},
    "lower": _phrases(
        "lower, left, start, from, t lower, t left, lower bound, lower time, left time, "
        "start time, time lower, interval start, last inspected, last inspection, "
        "last inspected time, last good, time1, xl, lo, low"
    ),
    "upper": _phrases(
        "upper, right, end, to, stop, t upper, tupper, t right, upper bound, upper time, "
        "right time, end time, stop time, time upper, interval end, first failed, time2, xr, hi, "
        "high"
    ),
    "status": MARKS_FAILURE
    | MARKS_SURVIVOR
    | _phrases(
        "omega, status, state f or s, f or s, f s, censor, censoring, cens, censor code, "
        "censoring indicator, censoring type, censor type, event type, status code"
    ),
    "cause": _phrases(
        "cause, causes, failure cause, cause of failure, root cause, mode, modes, failure mode, "
        "failure modes, fail mode, subset id, candidates, candidate, candidate set, suspects, "
        "component, components, failed component, failed part, suspect components"
    ),
    "count": _phrases(
        "count, counts, n, qty, quantity, freq, frequency, number in state, number of units, "
        "no of units, num units, n units, unit count, multiplicity"
    ),
    "entry": _phrases(
        "entry, entry time, entry age, age at entry, t entry, left truncation, truncation, "
        "truncation time, tl, late entry"
    ),
}

# Words that only suggest a role. A column with one is used if it plainly fits, and else queried.
HINTS = {
    "time": (TIME_UNITS - _phrases("h, d, s, mi, min")) | _phrases("time, age, life, duration, x"),
    "status": _phrases("status, state, censor, censored, censoring, failed, event, outcome"),
    "cause": _phrases("cause, causes, mode, candidate, candidates, suspect, suspects, fault"),
    "count": _phrases("count, counts, qty, quantity, freq, frequency, units, weight, weights"),
    "entry": _phrases("entry, truncation, truncated"),
}
NOT_DATA = _phrases("id, date, note, notes, comment, comments, description, serial, remarks")
