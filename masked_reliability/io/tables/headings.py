"""What a column's header suggests about its contents: a lifetime, a unit of time, a component."""

import re
from enum import IntEnum
from functools import cached_property

from masked_reliability.data.rows import LEFT, RIGHT
from masked_reliability.io.tables import vocabulary as v
from masked_reliability.io.tables.cells.text import phrase
from masked_reliability.io.tables.max_sizes import MAX_COMPONENTS

# Words that may stand before or after a part's name in a header, as in "Pump A failure time".
_ABOUT_A_PART = {word for word in v.PART_STATES.keys() | v.UNITS.keys() if len(word) > 2}
_ABOUT_A_PART |= v.STATE_WORDS | v.TIME_WORDS
_ABOUT_A_PART |= {"ok", "up", "at", "on", "of", "to", "is", "not", "date", "ttf"}


class Claim(IntEnum):
    """How strongly a header claims that its column holds the lifetimes."""

    OTHER = 0  # It names something else: "Voltage", "Repair time".
    UNKNOWN = 1
    TIMELIKE = 2  # It names some time: "age", "diagtime".
    TIME = 3  # "Hours", "Time in service"
    LIFE = 4  # "Cycles to failure", "futime"


class Heading:
    """A header, such as "Run time (h)", and what follows from it. Its ``repr`` is the header's.

    Attributes
    ----------
    name
        The words outside the brackets, in lower case: "run time".
    remark
        What it says in brackets, or from the first ``1=`` on: "h".
    words
        Every word, those in brackets too.
    """

    def __init__(self, header: str) -> None:
        self.header, self.name = header, phrase(header)
        said = re.findall(r"[(\[]([^()\[\]]*)[)\]]", header) or re.findall(r"\s(\w+ ?=.*)", header)
        self.remark = ", ".join(said).strip().casefold()
        self.words = frozenset(phrase(re.sub(r"[()\[\]]", " ", header)).split())
        self.is_unheaded = header.startswith("(column ")
        self.is_cumulative = bool(self.words & v.CUMULATIVE) or self.name.endswith(" to date")
        self.is_truncation = bool(v.TRUNCATION.search(self.name))
        self.has_other_unit = bool(v.OTHER_UNIT.fullmatch(self.remark))  # such as (°C) or (MPa)

    def __repr__(self) -> str:
        return repr(self.header)

    @property
    def flag_number(self) -> int | None:
        """The j of a header "xj", which marks component j as a candidate cause; otherwise None."""
        return int(found[1]) if (found := re.fullmatch(r"x ?([0-9]{1,6})", self.name)) else None

    @property
    def finding(self) -> tuple[str, int | str] | None:
        """The field and component that a header such as ``down2`` or ``by[seal]`` names, or None.

        These two give ``("down", 2)`` and ``("by", "seal")``.
        """
        named = re.fullmatch(r"(down|after|by)\[(.+)\]", self.header, re.IGNORECASE)
        if named and named[2].casefold() not in v.UNITS:
            return named[1].lower(), named[2].strip()
        number = re.fullmatch(r"(down|after|by) ?([0-9]{1,6})", self.name)
        return (number[1], int(number[2])) if number and int(number[2]) <= MAX_COMPONENTS else None

    def suggests(self, role: str) -> bool:
        """Say whether a word of the header hints at a role, as "weight" does at a count."""
        words = set(self.name.split())
        return bool(words & v.HINTS[role]) and not words & v.NOT_DATA

    @cached_property
    def unit(self) -> str | None:
        """The unit of life that the header names, such as "hours"."""
        said = set(phrase(self.remark).split())
        if "=" in self.header or sum(len(word) == 1 and word.isalpha() for word in said) > 1:
            return None  # The letters are codes, as in (F or S).
        for found in (said, {word for word in self.words if len(word) > 2}):
            if len(units := {v.UNITS[word] for word in found if word in v.UNITS}) == 1:
                return None if "/" in self.remark or "per" in self.words else units.pop()
        return None

    @property
    def is_measured(self) -> bool:
        """Whether the header gives a unit of measurement, so that the column cannot be a count."""
        return self.remark not in ("%", "k") and bool(self.has_other_unit or self.unit)

    @property
    def is_timed(self) -> bool:
        """Whether the header speaks of a time."""
        named = "time" in self.name or v.MULTIPLE_UNIT.search(self.name)
        return bool(named or self.unit or self.words & v.TIME_WORDS)

    @cached_property
    def claim(self) -> Claim:
        """How strongly the header claims that its column holds the lifetimes."""
        words, name = self.words, self.name
        if words & v.NOT_ITS_LIFE or name == "cycle time" or self.is_truncation:
            return Claim.OTHER
        if words & v.LIFE_WORDS or (self.is_timed and words & v.FAILURE_WORDS):
            return Claim.LIFE
        if name in ("t", "x") and self.remark and not self.unit:
            return Claim.OTHER if self.has_other_unit else Claim.TIMELIKE
        if name in v.HEADERS["time"] or name == "x" or v.MULTIPLE_UNIT.fullmatch(name):
            return Claim.TIMELIKE if name == "age" or self.has_other_unit else Claim.TIME
        if words & v.NOT_DATA or self.has_other_unit:
            return Claim.OTHER
        if self.is_timed:
            plain = set(name.split()) <= v.TIME_UNITS | v.OF_USE | {"time", "duration"}
            return Claim.TIME if plain else Claim.TIMELIKE
        labels = re.fullmatch(r"[a-z]{1,4}id|[a-z]{0,4}no|nr", name)  # such as pid and seqno
        return Claim.OTHER if labels or words & v.OTHER_QUANTITIES else Claim.UNKNOWN

    @cached_property
    def group(self) -> str | None:
        """Which units the header refers to: "failures", "survivors", "on_test" (all), or None."""
        found = self.words.difference(v.UNITS, v.COUNTING, v.TIME_WORDS, v.CUMULATIVE)
        found -= {"to", "at", "in", "on", "still", "found", *["date"] * self.is_cumulative}
        denials = found & {"not", "non", "without"}
        denied = denials and found - denials <= v.FAILURE_WORDS
        if denied or self.name in ("no failure", "no fail", "run out", "run outs"):
            return "survivors"
        return next((group for group, known in v.GROUPS.items() if found and found <= known), None)

    @property
    def type_if_true(self) -> int | None:
        """What a true cell means under this header: `FAILED`, `RIGHT`, `LEFT`, or None if unclear.

        "Event" gives `FAILED`, and "Censored" gives `RIGHT`, for right-censored.
        """
        if self.name in v.MARKS_FAILURE:
            return v.FAILED
        if {"left", "censored"} <= self.words and "right" not in self.words:
            return LEFT
        return RIGHT if self.name in v.MARKS_SURVIVOR | v.ALSO_MARKS_SURVIVOR else None

    @property
    def true_means_down(self) -> bool | None:
        """Whether a yes or 1 under this header means a failed component; None if it is unclear."""
        legend = re.search(r"\b(1|0|yes|no|true|false) ?[=:] ?(\w+)", self.remark)
        if legend and legend[2] in v.PART_STATES:
            return (legend[1] in v.TRUE) == bool(v.PART_STATES[legend[2]])
        said = self.name.split()
        states = {v.PART_STATES[word] for word in said if len(word) > 1 and word in v.PART_STATES}
        states |= {1} if "event" in said else set()
        return states.pop() != ("not" in said) if len(states) == 1 else None

    @cached_property
    def part(self) -> str:
        """The component that the header names: "Pump A" for "Pump A failure time (h)"."""
        name, either = self.header, "|".join(map(re.escape, _ABOUT_A_PART))
        if self.remark and (self.unit or "=" in name):
            name = re.sub(r"(?<=\S)\s*[(\[][^()\[\]]*[)\]]$", "", name)
        name = re.sub(rf"^(?:(?:{either})[\s_.:-]+)+", "", name, flags=re.IGNORECASE)
        name = re.sub(rf"(?:[\s_.:-]+(?:{either}))+\??$", "", name, flags=re.IGNORECASE)
        return self.header if name.casefold() in _ABOUT_A_PART else name
