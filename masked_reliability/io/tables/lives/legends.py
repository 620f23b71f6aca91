"""Legends such as ``1=censored, 0=failed``, in a header's brackets or above the table."""

import re

from masked_reliability.data.rows import EXACT, LEFT, RIGHT
from masked_reliability.io.tables.cells.text import code_key, phrase
from masked_reliability.io.tables.vocabulary import FAILED, FALSE, STATUS_WORDS, SURVIVED, TRUE

_LINK = re.compile(r"\s*(?:=+>?|:|->|→|(?<=\w)\s?[-–]\s?|\b(?:if|for|means|is|when)\b)\s*")
_PLAIN = {"flag", "bool", "boolean", "binary", "indicator", "or", "right", "left", "x", "code"}


def says_nothing(remark: str, keys: set[str]) -> bool:
    """Say whether a header's bracketed ``remark`` only lists the codes, as Y/N does."""
    return set(phrase(remark).split()) <= TRUE | FALSE | keys | _PLAIN and "=" not in remark


def read_legend(
    text: str, keys: set[str], yes: int | None, *, loosely: bool = False
) -> dict[str, int]:
    """Map each status code to the row type that a legend such as "1=failed, 0=censored" gives it.

    The result is empty unless the whole legend is understood, or ``loosely`` allows other text
    around it. ``keys`` are the column's codes, and ``yes`` is the row type of a true value by the
    column's name alone.
    """
    text = text.casefold()
    if both := re.fullmatch(r"(\w+) ?/ ?(\w+) ?[=:] ?([\w -]+)/([\w -]+)", text):
        text = "{0}={2},{1}={3}".format(*both.groups())
    if loosely:
        parts = re.findall(r"\b\w+ ?= ?\w+(?:[ -]censored)?", text)
    else:
        parts = re.split(r"[,;/|]|\band\b", re.sub(r"(= ?[^=]+?) (?=\S+ ?=)", r"\1,", text))
    meanings: dict[str, int] = {}
    for part in filter(None, map(str.strip, parts)):
        sides = _LINK.split(part, maxsplit=1)
        sides = sides if len(sides) == 2 else part.split(maxsplit=1)
        found = _entry(sides, keys, yes) or _entry(sides[::-1], keys, yes)
        if not found and not loosely:
            return {}
        meanings |= found
    rest = keys - meanings.keys() - ({""} if len(keys) > 2 else set())
    if len(meanings) == len(rest) == 1 and (rest != {""} or not keys & (TRUE | FALSE)):
        censored = LEFT if yes == LEFT else RIGHT
        meanings[rest.pop()] = censored if FAILED in meanings.values() else FAILED
    return meanings


def _entry(sides: list[str], keys: set[str], yes: int | None) -> dict[str, int]:
    if len(sides) != 2:
        return {}
    code, said = "" if sides[0] in ("blank", "empty") else code_key(sides[0]), phrase(sides[1])
    if code not in keys and not re.fullmatch(r"-?\d", code):
        return {}
    kind = STATUS_WORDS.get(said, RIGHT if SURVIVED.search(said) or said == "no event" else None)
    if said in ("yes", "y", "true", "no", "n", "false") and yes is not None:
        kind = yes if said in TRUE else RIGHT if yes == FAILED else FAILED
    if said == "censored" and yes == LEFT:
        kind = LEFT
    return {} if kind is None else {code: FAILED if kind == EXACT else kind}
