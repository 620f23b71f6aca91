"""The headers and words that reliability tables use."""

import re

from masked_reliability.data.rows import EXACT, INTERVAL, LEFT, RIGHT

FAILED = 4  # A fifth row type: a failure that is exact, left or interval, as its times show.


def _phrases(text: str) -> frozenset[str]:
    return frozenset(phrase.strip() for phrase in text.split(","))


MISSING = _phrases(
    ", na, n/a, #n/a, nan, null, none, nil, <na>, nat, *, -, --, \u2013, \u2014, ., \\n"
)
UNKNOWN_CAUSE = _phrases(
    "unknown, unk, ?, ??, all, any, masked, undetermined, not determined, not known, unidentified, "
    "undiagnosed, unclear, unknown cause, cause unknown, tbd, tbc, to be determined, "
    "to be confirmed, pending, under investigation, awaiting teardown, awaiting analysis, "
    "inconclusive, unresolved, not diagnosed, not analysed, not analyzed, not investigated, "
    "not examined, not inspected, not recorded, not returned, not specified, unspecified, "
    "no data, no information"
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
        RIGHT: "right, s, c, r, rc, censored, censor, cens, cen, susp, "
        "suspended, suspension, running, still running, working, operating, operational, "
        "in service, survived, surviving, survivor, alive, ok, active, unfailed, not failed, "
        "no failure, no fail, did not fail, end of test, test end, test ended, runout, run out",
        LEFT: "left, l, lc",
        INTERVAL: "interval, i, ic",
    }.items()
    for word in _phrases(words)
}
STATUS_WORDS |= {
    spelling: STATUS_WORDS[side]
    for side in _phrases("left, l, right, r, interval, i")
    for word in _phrases("censored, censoring, censor, cens")
    for spelling in (f"{side} {word}", side + word, f"{word} {side}")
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
ALSO_MARKS_SURVIVOR = _phrases(
    "runout, run out, is runout, not failed, unfailed, did not fail, working, is working, "
    "still working, is running, still in service, still in use, still operating, still alive"
)
TICKS = _phrases("x, +, *, ✓, ✔, √")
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
    "right_truncation": _phrases("right truncation, right truncation time, right truncation age"),
}
TRUNCATION = re.compile(r"\b(l|r|left|right)?trun(c|time|type|code|age|\b)")
ENTRY = re.compile("entry|enrol")
# Vague headers, which may or may not be those of a status column.
KINDS = _phrases("result, type, kind, code, condition, flag, indicator, observation, category")
PLACES = _phrases("side, position, location, hand, eye, direction, orientation")

# Headers of a diagnosis (the cause confirmed later), if another column gives the candidates.
DIAGNOSES = _phrases(
    "diagnosis, diagnosed, final diagnosis, confirmed diagnosis, lab diagnosis, second stage, "
    "second stage diagnosis, stage 2 diagnosis, confirmed, teardown, tear down, autopsy result, "
    "fa result, rca, rca result, failure analysis, failure analysis result, lab result, culprit"
) | {
    f"{first} {second}"
    for firsts, seconds in (
        (
            "root, confirmed, true, actual, verified, diagnosed, resolved, final, definitive",
            "cause, root cause, failure cause, mode, failure mode, component, part",
        ),
        ("teardown, tear down", "result, results, finding, findings, cause, diagnosis"),
    )
    for first in _phrases(firsts)
    for second in _phrases(seconds)
}
NOT_SEEN = _phrases(
    "?, unknown, unk, not known, not checked, unchecked, not inspected, not examined, not tested, "
    "untested, not recorded"
)
UNRESOLVED = NOT_SEEN | _phrases(
    "pending, open, unresolved, not resolved, inconclusive, not done, not diagnosed, "
    "not analysed, not analyzed, not torn down, not returned, no teardown"
)
# Text in a column of causes that is not a component's name: an uncertain cause ("seal?"), a word
# for several causes, or a position that qualifies a name ("bearing, drive end").
HEDGED = re.compile(
    r"(?:not|probably|possibly|likely|maybe|suspect|suspected) (.+)|"
    r"(.+?) ?(?:\?+|\((?:\?|probable|possible|likely|suspected)\))"
)
SEVERAL = _phrases("multiple, several, various, multiple causes, both, either")
POSITIONS = _phrases(
    "left, right, lh, rh, front, rear, upper, lower, top, bottom, inner, outer, inlet, outlet, "
    "inboard, outboard, drive, non, end, side, hand, de, nde, primary, secondary, main"
)
PART_STATES = dict.fromkeys(
    _phrases(
        "down, f, fail, failed, failure, dead, broken, bad, faulty, defective, nok, not ok, "
        "unserviceable, inoperable, inoperative"
    ),
    1,
) | dict.fromkeys(
    _phrases(
        "up, s, ok, okay, good, pass, passed, working, works, running, alive, intact, healthy, "
        "fine, operating, operational, functional, survived, suspended, censored, unfailed, "
        "not failed, serviceable, operable, operative, functioning, usable"
    ),
    0,
)
PART_STATES |= {"\u2717": 1, "\u2718": 1}
# Under a part's own header, P is a pass. Elsewhere it may be the name of a part.
OWN_STATES = PART_STATES | {"p": 0}
STATE_WORDS = _phrases("state, status, condition, found, result")
PART_WORDS = _phrases("part, parts, component, subsystem, module, element, item")
WHOLE_UNIT = _phrases("system, unit, overall, whole unit, whole system")
WINDOW_ENDS = {
    "after": HEADERS["lower"]
    | _phrases(
        "after, failed after, last ok, last seen ok, last working, last seen working, last pass, "
        "last passed, last seen good, last good inspection, ok at, working at, previous inspection"
    ),
    "by": HEADERS["upper"]
    | _phrases(
        "by, failed by, before, failed before, found failed, found failed at, first found failed, "
        "first seen failed, first bad, found down, found at, found, detected, detected at"
    ),
}

# Words that only suggest a role. A column with one is used if it plainly fits, and else queried.
HINTS = {
    "time": (TIME_UNITS - _phrases("h, d, s, mi, min")) | _phrases("time, age, life, duration, x"),
    "status": _phrases("status, state, censor, censored, censoring, failed, event, outcome"),
    "cause": _phrases("cause, causes, mode, candidate, candidates, suspect, suspects, fault"),
    "count": _phrases("count, counts, qty, quantity, freq, frequency, units, weight, weights"),
}
NOT_DATA = _phrases("id, date, note, notes, comment, comments, description, serial, remarks")

UNITS = {
    word: unit
    for unit, spellings in {
        "seconds": "s, sec, secs, second",
        "minutes": "min, mins, minute",
        "hours": "h, hr, hrs, hour",
        "days": "d, day",
        "weeks": "wk, wks, week",
        "months": "mo, mos, month",
        "years": "yr, yrs, year",
        "km": "kms, kilometres, kilometers",
        "miles": "mi, mile",
        "cycles": "cyc, cycle",
        "kilocycles": "kcycles",
        "revolutions": "rev, revs",
    }.items()
    for word in _phrases(spellings) | {unit}
}
MULTIPLE_UNIT = re.compile(r"\b(kilo|mega|k|m)(cycles|hours|miles|revs|revolutions)\b")
OTHER_UNIT = re.compile(
    r"(deg\w* ?|°|º|o)?[cf]|k|deg\w*|°|celsius|kelvin|%|ppm|db|rpm|psi|ksi|bar|mm|cm|[μun]m|in|"
    r"[kmgμ]?(hz|pa|v|a|w|nm|g|l|j|ohm)|kn|lbs?|litres|liters|volts?|[$€£]|usd|eur|.+/.+"
)
TIME_WORDS = _phrases("time, times, age, ages, life, lives, duration, elapsed")
LIFE_WORDS = _phrases(
    "life, lives, lifetime, lifespan, ttf, tbf, tte, nf, futime, survival, survtime, endurance"
)
NOT_ITS_LIFE = _phrases(
    "design, rated, expected, predicted, shelf, target, remaining, half, dwell, hold, ramp, soak, "
    "cure, repair, downtime, wait, lead, warranty"
)
OF_USE = _phrases(
    "test, tested, on, in, of, use, used, usage, service, operating, operation, run, running, "
    "total, elapsed, observed, follow, up, number, no, engine, flight, load, machine"
)
# Quantities that go with a unit and are not its life, status or number.
OTHER_QUANTITIES = _phrases(
    "temp, temperature, volt, volts, voltage, kv, current, load, stress, strain, pressure, "
    "humidity, rh, speed, rpm, torque, force, amplitude, frequency, power, dose, size, weight, "
    "mass, height, length, width, thickness, diameter, hardness, price, cost, sex, gender, lot, "
    "batch, line, site, plant, shift, group, grade, model, type, version, supplier, vendor, "
    "operator, station, position, rig, zip, sn, index, row, specimen, sample, part, order, score, "
    "rating, treatment, asset, unit, machine, engine, test, region, country, customer, location, "
    "altitude, latitude, longitude, vibration, level, class, category"
)
PEOPLE = _phrases("operator, technician, inspector, engineer, by, initials, owner")
UNIT_NAMES = _phrases(
    "id, serial, serial number, serial no, sn, s n, unit id, subject, subject id, patient, "
    "patient id, system id, asset id, randid"
)
# Pairs of words in the headers of a start and an end. BOUNDS can only mean a censoring interval;
# the other ENDS may also mean the ages at entry and exit.
BOUNDS = [("lower", "upper"), ("left", "right"), ("l", "u"), ("l", "r"), ("lb", "ub")]
ENDS = [*BOUNDS, ("start", "stop"), ("start", "end"), ("begin", "end"), ("from", "to")]
ENDS += [("min", "max"), ("lo", "hi"), ("low", "high"), ("0", "1"), ("1", "2")]
STARTS = _phrases("start, from, begin, tstart, t0, time0, time1, enter, entered, enrolled, initial")

COUNTING = _phrases("number, no, nr, num, nb, n, of, count, qty, quantity, units, items, total")
PIECES = _phrases("pcs, pieces, ea, each, parts, obs, cases, anzahl, stück, nombre, cantidad")
CUMULATIVE = _phrases("cumulative, cumulated, cum")
FAILURE_WORDS = _phrases(
    "failure, failures, fail, fails, failed, failing, event, events, death, deaths, dead, died, "
    "broken, cracked, defective, returns, returned, breakdowns, ausfälle, défaillances, fallos"
)
FOUND_GOOD = _phrases("ok, good, pass, passed, working, unfailed, intact, not")
TAKEN_OUT = _phrases("removed, removals, withdrawn, withdrawals, lost, retired")
ENDED = TAKEN_OUT | _phrases(
    "end, ended, removal, replaced, scrapped, scrap, sold, decommissioned, disposed, disposal, "
    "retirement, uninstalled, last"
)
GROUPS = {
    "failures": FAILURE_WORDS,
    "survivors": FOUND_GOOD
    | TAKEN_OUT
    | _phrases(
        "suspension, suspensions, suspended, susp, censored, censor, censoring, censorings, right, "
        "survivor, survivors, survived, surviving, running, alive, runout, runouts, remaining"
    ),
    "on_test": _phrases(
        "inspected, examined, checked, tested, test, risk, exposed, sample, size, population"
    ),
}

# Remarks that say a unit did not fail, and those that only may.
SURVIVED = re.compile(
    r"\b(run ?outs?|censored|suspen(ded|sion)$|^suspended|surviv\w+|unbroken|unfailed|"
    r"(no|not|never|without|didn t) (yet )?(fail|br[eo]|fractur|crack)\w*|end of (test|study)|"
    r"still (run|work|operat|in|alive|ok|going|good)\w*|(test|study) (end|stop|termin|complet)\w*|"
    r"durchläufer|kein ausfall)\b"
)
PERHAPS_SURVIVED = re.compile(
    r"\b(remov(ed|al)|withdraw\w+|stopped|terminated|aborted|discontinued|retired|sold|"
    r"decommission\w*|preventa?t?ive\w*|scheduled|planned|lost to|in (service|use|operation)|"
    r"no fault|upgraded?|ongoing)\b|"
    r"^(pm|eot|ro|dnf|nff|ok|good|pass|passed|intact|running|working|alive|active|lost|scrapped|"
    r"maintenance|overhaul|replaced)$"
)
YES_OR_NO = TRUE | FALSE | _phrases("ja, nein, j, oui, non, si, sí, sim, não, да, нет, 是, 否")
TOTAL = re.compile(r"totals?|sum|summe|gesamt|somme|totale|totaal|итого|合计|合計|합계")
MEAN = re.compile(r"average|avg|mean|mittelwert|moyenne|平均|mtbf|mttf")
SUMMARY = re.compile(
    rf"(grand |sub ?|overall )?({TOTAL.pattern}|{MEAN.pattern}|median|min|minimum|max|maximum|"
    r"count|std?|std? ?dev|standard deviation|sd)\b[\w ]{0,20}|[\w ]{1,20} (total|average|mean)"
)
