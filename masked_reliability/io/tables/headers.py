"""What a header says, in its words and in its brackets."""

import re
from functools import lru_cache

from masked_reliability.data.rows import LEFT, RIGHT
from masked_reliability.io.tables import vocabulary as v
from masked_reliability.io.tables.vocabulary import phrase

# How strongly a header claims that its column is the life.
SIDE, UNKNOWN, TIMELIKE, TIME, LIFE = range(5)


@lru_cache(4096)
def words(header: str) -> frozenset[str]:
    """Return every word of a header, those in brackets too."""
    return frozenset(phrase(re.sub(r"[()\[\]]", " ", header)).split())


def remark(header: str) -> str:
    """Return what a header says in brackets, or from the first ``1=`` on."""
    found = re.findall(r"[(\[]([^()\[\]]*)[)\]]", header) or re.findall(r"\s(\w+ ?=.*)", header)
    return ", ".join(found).strip().casefold()


def unit_of(header: str) -> str | None:
    """Return the unit of life that a header names, if it names one."""
    said = words(remark(header))
    if "=" in header or len([word for word in said if len(word) == 1 and word.isalpha()]) > 1:
        return None  # The letters are codes, as in (F or S).
    for found in (said, {word for word in words(header) if len(word) > 2}):
        if len(units := {v.UNITS[word] for word in found if word in v.UNITS}) == 1:
            return None if "/" in remark(header) or "per" in words(header) else units.pop()
    return None


def measures_other(header: str) -> bool:
    """Say whether a header's brackets hold a unit that is neither of life nor of number."""
    return bool(v.OTHER_UNIT.fullmatch(remark(header)))


def is_measured(header: str) -> bool:
    """Say whether a header gives a unit, which no number of units has."""
    return remark(header) not in ("%", "k") and bool(measures_other(header) or unit_of(header))


def is_timed(header: str) -> bool:
    """Say whether a header speaks of a time."""
    return bool(unit_of(header) or words(header) & v.TIME_WORDS or "time" in phrase(header))


def claim(header: str) -> int:
    """Return how strongly a header claims to be the life, from `SIDE` to `LIFE`."""
    found, name = words(header), phrase(header)
    if found & v.NOT_ITS_LIFE or name == "cycle time":
        return SIDE
    if found & v.LIFE_WORDS or (is_timed(header) and found & v.FAILURE_WORDS):
        return LIFE
    if name in ("t", "x") and remark(header) and not unit_of(header):
        return SIDE if measures_other(header) else TIMELIKE
    if name in v.HEADERS["time"] or name == "x":
        return TIMELIKE if name == "age" or measures_other(header) else TIME
    if found & v.NOT_DATA or measures_other(header):
        return SIDE
    if is_timed(header):
        plain = set(name.split()) <= v.TIME_UNITS | v.OF_USE | {"time", "duration"}
        return TIME if plain else TIMELIKE
    labels = re.fullmatch(r"[a-z]{1,4}id|[a-z]{0,4}no|nr", name)  # such as pid and seqno
    return SIDE if labels or found & v.SIDE_WORDS else UNKNOWN


def is_cumulative(header: str) -> bool:
    """Say whether a header calls its counts a running total."""
    return bool(words(header) & v.CUMULATIVE) or phrase(header).endswith(" to date")


def group_of(header: str) -> str | None:
    """Return the units that a header speaks of: failures, survivors, or all those on_test."""
    found = {word for word in words(header) if word not in v.UNITS}
    found -= {"date"} if is_cumulative(header) else set()
    found -= v.COUNTING | v.TIME_WORDS | v.CUMULATIVE | {"to", "at", "in", "on", "still", "found"}
    if found & {"not", "non", "without"} and found - {"not", "non", "without"} <= v.FAILURE_WORDS:
        return "survivors"
    if phrase(header) in ("no failure", "no fail", "run out", "run outs"):
        return "survivors"
    for group, known in v.GROUPS.items():
        if found and found <= known:
            return group
    return None


def sense(header: str) -> int | None:
    """Return the row type that a true value marks under this header, if the header says."""
    name = phrase(header)
    if name in v.MARKS_FAILURE:
        return v.FAILED
    if "left" in words(header) and "right" not in words(header) and "censored" in words(header):
        return LEFT
    return RIGHT if name in v.MARKS_SURVIVOR | v.ALSO_MARKS_SURVIVOR else None


def true_means_down(header: str) -> bool | None:
    """Say whether a yes under this header is a failed part, if the header says."""
    legend = re.search(r"\b(1|0|yes|no|true|false) ?[=:] ?(\w+)", remark(header))
    if legend and legend[2] in v.PART_STATES:
        return (legend[1] in v.TRUE) == bool(v.PART_STATES[legend[2]])
    said = phrase(header).split()
    states = {v.PART_STATES[word] for word in said if len(word) > 1 and word in v.PART_STATES}
    states |= {1} if "event" in said else set()
    return states.pop() != ("not" in said) if len(states) == 1 else None


def part_phrase(header: str) -> str:
    """Return a header's words, without those that only say that it is about a part."""
    return " ".join(word for word in phrase(header).split() if word not in v.PART_WORDS)


def part_name(header: str) -> str:
    """Return "Pump A" for a header such as "Pump A failed" or "Pump A failure time (h)"."""
    text = re.sub(r"(?<=\S)\s*[(\[][^()\[\]]*[)\]]$", "", header) if remark(header) else header
    text = text if unit_of(header) or "=" in header else header
    spare = {w for w in v.PART_STATES.keys() | v.UNITS.keys() if len(w) > 2} | v.STATE_WORDS
    spare |= v.TIME_WORDS | {"ok", "up", "at", "on", "of", "to", "is", "not", "date", "ttf"}
    either = "|".join(map(re.escape, spare))
    name = re.sub(rf"^(?:(?:{either})[\s_.:-]+)+", "", text, flags=re.IGNORECASE)
    name = re.sub(rf"(?:[\s_.:-]+(?:{either}))+\??$", "", name, flags=re.IGNORECASE)
    return header if name.casefold() in spare else name


def are_ends(first: str, second: str) -> bool:
    """Say whether two headers differ just as the start and the end of something do."""
    a, b = phrase(first), phrase(second)
    return any(
        start in a and a.replace(start, end, 1) == b and (len(start) > 1 or start.isdigit())
        for start, end in v.ENDS
    ) or any(start in a.split() and end in b.split() for start, end in v.ENDS if start.isalpha())
