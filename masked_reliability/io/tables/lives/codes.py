"""Whether each row is a failure or censored: by its status code, a legend, or its cause."""

import re
from collections.abc import Collection, Mapping

import numpy as np

from masked_reliability.data.rows import EXACT, INTERVAL, LEFT, RIGHT, DataError
from masked_reliability.io.tables import vocabulary as v
from masked_reliability.io.tables.cells.text import alphabetical, code_key, phrase
from masked_reliability.io.tables.queries import Choice, Query
from masked_reliability.io.tables.raw import RawColumn, RawTable
from masked_reliability.io.tables.vocabulary import FAILED

_WORDS = {FAILED: "exact", EXACT: "exact", RIGHT: "right", LEFT: "left", INTERVAL: "interval"}
_IN_PROSE = {"exact": "a failure", "right": "a survivor", "left": "left-censored"}
_UNKNOWN, _MOST_CODES = -1, 8
_PLAIN = {"flag", "bool", "boolean", "binary", "indicator", "or", "right", "left", "x", "code"}
_LINK = re.compile(r"\s*(?:=+>?|:|->|→|(?<=\w)\s?[-–]\s?|\b(?:if|for|means|is|when)\b)\s*")


def given_meanings(table: RawTable) -> dict[str, int]:
    """Return the row type of each code in the option ``codes``."""
    meanings = {}
    for code, word in table.options.get("codes", {}).items():
        if (meaning := v.STATUS_WORDS.get(phrase(word))) is None:
            raise DataError(f"codes maps {code!r} to {word!r}. Use exact, right, left or interval.")
        meanings[code_key(code)] = FAILED if meaning == EXACT else meaning
    return meanings


def _is_whole(key: str) -> bool:
    return bool(re.fullmatch("-?[0-9]{1,18}", key))


def coding(meanings: Mapping[str, int], **options: object) -> Choice:
    """Return the answer that passes ``meanings``, status code to row type, as codes=."""
    codes = {int(k) if _is_whole(k) else k: _WORDS[kind] for k, kind in meanings.items()}
    prose = [f"{code!r} is {_IN_PROSE.get(word, 'an interval')}" for code, word in codes.items()]
    prose += ["the others name causes"] * ("cause" in options)
    return Choice(", ".join(prose).replace("'' is", "a blank is"), **options, codes=codes)


def may_mean_survival(text: str) -> bool:
    """Say whether a remark may mean that the unit did not fail."""
    return bool(v.SURVIVED.search(said := phrase(text)) or v.PERHAPS_SURVIVED.search(said))


def abbreviates_survival(key: str) -> bool:
    """Say whether a code may be short for "censored" or the like, as C, Surv and NF are."""
    short = phrase(key).replace(" ", "")
    stems = ("cens", "zens", "suspen", "surviv", "running", "nf")
    return bool(short) and any(stem.startswith(short) or short.startswith(stem) for stem in stems)


def _type_of_cause(key: str) -> int:
    """Return the row type that a cell gives in a column of causes, where there is no status."""
    said = v.STATUS_WORDS.get(phrase(key)) == RIGHT and key != "runout"  # Also a shaft's fault.
    if key == "none" or (len(key) > 1 and said):
        return RIGHT
    return _UNKNOWN if key in v.MISSING or key in ("0", "s") else FAILED


def names_no_cause(text: str) -> bool:
    """Say whether a cell in a column of causes marks a survivor, or may: "none", 0 or a blank."""
    return _type_of_cause(code_key(text)) != FAILED


def types_from_causes(table: RawTable, running: np.ndarray) -> np.ndarray:
    """Return each row's type, failed or right-censored, from its cause when there is no status.

    ``running`` marks the rows already known to be right-censored, by a time such as "200+".
    """
    column, meanings = table.roles["cause"], given_meanings(table)
    if "left" in column.keys:
        meanings = {"right": FAILED} | meanings  # Left and right name components, not censoring.
    types = column.each(lambda text: meanings.get(key := code_key(text), _type_of_cause(key)))
    types[running] = RIGHT
    if (types == _UNKNOWN).any():
        first = int(np.argmax(types == _UNKNOWN))
        key = str(column.each(code_key)[first])
        kinds = [RIGHT] if key in v.MISSING else [RIGHT, FAILED]
        kinds.sort(reverse=key == "s" and RIGHT in types)  # Another word marks the survivors.
        raise Query(
            f"In row {table.rows[first]}, column {column!r}, value {key!r} may be a running unit "
            "or a failure, as there is no status column. For a failure, write 'unknown'.",
            *(coding({key: kind}) for kind in kinds),
        )
    return types


def types_from_status(table: RawTable, t: np.ndarray) -> np.ndarray:
    """Return each row's type, (n,), from the status column.

    `FAILED` is a failure that may be exact, left- or interval-censored, as its times will show. The
    times ``t`` serve only to rank the suggested meanings of unknown codes.
    """
    column, given = table.roles["status"], given_meanings(table)
    keys = set(map(code_key, column.distinct[1]))
    meanings = {key: given[key] for key in keys & given.keys()}
    if meanings.keys() - v.MISSING:
        meanings = read_legend(column.remark, keys, column.type_if_true) | meanings
    else:
        meanings = _by_header(table, column, keys) | meanings
    kinds = {key: meanings.get(key, v.STATUS_WORDS.get(phrase(key), _UNKNOWN)) for key in keys}
    if not meanings and keys >= {"t", "f"}:  # A lone F is a failure, but not beside T.
        kinds["f"] = _UNKNOWN
    for key in sorted(keys - meanings.keys()):
        # The legend gives this letter a meaning that is not understood, or not the usual one.
        entry, kind = re.search(rf"\b{re.escape(key)} ?[=:] ?\w+", column.remark), kinds[key]
        if entry and kind != _UNKNOWN and read_legend(entry[0], {key}, None) != {key: kind}:
            usual, other = coding({key: kind}), coding({key: FAILED if kind == RIGHT else RIGHT})
            text = f"Column {column!r} was read as if {usual.meaning}; see its legend."
            table.ask(text, usual, other)
    _ask_about_codes(table, kinds, bool(meanings), t)
    types = column.each(lambda text: kinds[code_key(text)])
    remedy = "write exact, right, left, interval, failed or running, or explain it in codes=."
    table.refuse(types == _UNKNOWN, column, remedy)
    return np.where(types == _UNKNOWN, RIGHT, types)


def _by_header(table: RawTable, column: RawColumn, keys: set[str]) -> dict[str, int]:
    """Map status codes to row types by the header: its legend ("1=failed"), or else its name."""
    yes = column.type_if_true
    if legend := read_legend(column.remark, keys, yes):
        table.notes.append(f"By the legend in {column!r}, {coding(legend).meaning}.")
        return legend
    if yes is None:
        return {}
    no = RIGHT if yes == FAILED else FAILED
    if len(keys - {""}) == 1 and keys - {""} <= v.TICKS:
        return dict.fromkeys(keys, yes) | {"": no}
    flags = keys & (v.TRUE | v.FALSE) - ({"f"} if "t" not in keys and yes == FAILED else set())
    if set(filter(_is_whole, keys)) - flags - ({"-1"} if yes == FAILED else set()):
        return {}
    meanings = {key: yes if key in v.TRUE else no for key in sorted(flags)}
    meanings |= {"-1": LEFT} if "-1" in keys else {}
    if not meanings or table.is_given("codes"):
        return meanings
    titled = [(line, read_legend(line, keys, yes, loosely=True)) for line in table.title]
    against = [(line, found) for line, found in titled if not found.items() <= meanings.items()]
    only_codes = set(phrase(column.remark).split()) <= v.TRUE | v.FALSE | keys | _PLAIN  # as in Y/N
    if against or "=" in column.remark or not only_codes:
        swapped = {key: no if kind == yes else yes for key, kind in meanings.items()}
        line, other = against[0] if against else (column.remark, swapped)
        choices = [coding(meanings), coding(meanings | other)]
        text = f"Column {column!r} was read as if {choices[0].meaning}; but it says {line!r}."
        table.ask(text, *(choices[::-1] if against else choices))
    return meanings


def _ask_about_codes(
    table: RawTable, kinds: dict[str, int], explained: bool, t: np.ndarray
) -> None:
    """Ask the user, by raising a `Query`, what the unrecognised values of the status column mean.

    ``kinds`` maps each distinct value to its row type, or to ``_UNKNOWN``, and ``t`` holds the
    rows' times. Nothing is asked where no answer can be offered, as for a blank cell among both
    failures and survivors: that is an error in its row.
    """
    column = table.roles["status"]
    unknown = sorted(key for key, kind in kinds.items() if kind == _UNKNOWN)
    codes, filled = [key for key in unknown if key not in v.MISSING], kinds.keys() - v.MISSING
    neutral = all(_is_whole(key) or key in v.TRUE | v.FALSE for key in codes)
    if codes and neutral and not explained and set(codes) == filled:
        text = f"Column {column!r} holds the codes {', '.join(codes[:_MOST_CODES])}"
        if len(codes) > _MOST_CODES:
            raise Query(
                f"{text} and more, which is too many for a status. If it counts failures, name "
                "it in failures=; if it gives causes, in cause=; or name another in status=."
            )
        text += ", and tools disagree on which is a failure. A code can be exact, right, left "
        raise Query(f"{text}or interval.", *code_readings(table, column, t))
    if not unknown or column.name == "omega":
        return
    known = {kind == RIGHT for kind in kinds.values() if kind != _UNKNOWN}
    key = (codes or unknown)[0]
    row = int(np.argmax(column.holds({key})))
    text = f"In row {table.rows[row]}, column {column!r}, value {str(column.each(str)[row])!r} is "
    text += "not a known status. Correct it, or say what it means."
    # A gap among both failures and survivors is an omission, and not a code.
    running = _suggests_survival(key) if codes else known == {False}
    choices = [coding({key: kind}) for kind in ((RIGHT, FAILED) if running else (FAILED, RIGHT))]
    choices *= len(unknown) <= _MOST_CODES and (bool(codes) or len(known) == 1)
    causes = [code for code in codes if not _suggests_survival(code)]
    if len(causes) + (False in known) > 1 and not table.has_causes:
        named = Choice("the column names causes, and marks the survivors too", cause=column)
        choices.insert(len(choices) if False in known else 0, named)
    if choices:
        raise Query(text, *choices)


def _suggests_survival(key: str) -> bool:
    return may_mean_survival(key) or abbreviates_survival(key) or v.OWN_STATES.get(key) == 0


def code_readings(
    table: RawTable, column: RawColumn, t: np.ndarray, survivor: str | None = None
) -> list[Choice]:
    """Return the usual meanings of a column's status codes, as answers, with the likeliest first.

    Three or more codes may be competing risks, in which one marks the survivors and each of the
    others is a cause. ``survivor`` is the likeliest code for a survivor, if it is known.
    """
    is_status = column is table.roles.get("status")
    codes = sorted(column.levels if is_status else column.keys, key=alphabetical)
    codes = ["0", "1"] if codes in (["0"], ["1"]) else sorted(codes, key=lambda key: key != "-1")
    survivor = _likeliest_survivor(column, codes, t) if survivor is None else survivor

    def surviving(some: Collection[str]) -> dict[str, int]:
        return {key: RIGHT if key in some else FAILED for key in codes}

    usual = [surviving([survivor]), surviving(codes[:1]), surviving(codes[:-1])]
    usual += [surviving(codes[-1:]), surviving(set(codes) - {"1" if "1" in codes else codes[0]})]
    if "-1" in codes:
        usual = [surviving([key]) | {"-1": LEFT} for key in "01"] + [surviving(["-1"])]
        usual.sort(key=lambda meanings: meanings[survivor] != RIGHT)
    elif len(codes) > 2:
        usual += [{k: int(k) for k in codes}] if set(codes) <= set("0123") else []  # R's Surv
        usual += [surviving([key]) for key in codes]
    choices = [coding(meanings, status=None if is_status else column) for meanings in usual]
    if len(codes) > 2 and "-1" not in codes and not table.has_causes:
        marks = [survivor, *(["0"] if "0" in codes else codes)]
        first, *others = (coding({key: RIGHT}, cause=column) for key in marks)
        bounded = table.has("lower", "upper")  # Beside two ends, codes give the type of censoring.
        surv = [c for c in choices if "left" in c.options["codes"].values()]
        choices = [*surv, *choices] if bounded else [first, *choices, *others]
    return list({offer.meaning: offer for offer in choices}.values())


def _likeliest_survivor(column: RawColumn, codes: list[str], t: np.ndarray) -> str:
    keys = column.each(code_key)
    oldest = keys[t == t.max(initial=0, where=np.isfinite(t))]
    if len(oldest) > 2 and len(set(oldest)) == 1 and oldest[0] in codes:
        return str(oldest[0])  # The test was stopped at that age.
    if column.words & {"c", "censor", "censoring"} and "1" in codes:
        return "1"
    marks = [key for key in codes if key in v.TICKS or _suggests_survival(key)]
    marks += [key for key in codes if key in v.FALSE or key.startswith("n")]
    if marks or len(codes) == 2:
        return (marks or codes)[0]
    return max(codes, key=lambda key: np.nan_to_num(t[keys == key], posinf=0).mean())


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
    if len(meanings) == len(rest) == 1 and (rest != {""} or not keys & (v.TRUE | v.FALSE)):
        censored = LEFT if yes == LEFT else RIGHT
        meanings[rest.pop()] = censored if FAILED in meanings.values() else FAILED
    return meanings


def _entry(sides: list[str], keys: set[str], yes: int | None) -> dict[str, int]:
    """Parse a legend's entry such as "1=failed", split at "=", as {code: row type}; else {}."""
    if len(sides) != 2:
        return {}
    code, said = "" if sides[0] in ("blank", "empty") else code_key(sides[0]), phrase(sides[1])
    if code not in keys and not re.fullmatch(r"-?\d", code):
        return {}
    kind = v.STATUS_WORDS.get(
        said, RIGHT if v.SURVIVED.search(said) or said == "no event" else None
    )
    if said in ("yes", "y", "true", "no", "n", "false") and yes is not None:
        kind = yes if said in v.TRUE else RIGHT if yes == FAILED else FAILED
    if said == "censored" and yes == LEFT:
        kind = LEFT
    return {} if kind is None else {code: FAILED if kind == EXACT else kind}
