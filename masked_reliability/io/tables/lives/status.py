"""Finding the column that says which units failed, and asking about others that may say so."""

import re
from string import ascii_lowercase

import numpy as np
import pandas as pd

from masked_reliability.data.rows import LEFT, RIGHT
from masked_reliability.io.tables import vocabulary as v
from masked_reliability.io.tables.cells.numbers import without_marks
from masked_reliability.io.tables.cells.text import code_key, phrase
from masked_reliability.io.tables.headings import Claim
from masked_reliability.io.tables.lives.codes import (
    abbreviates_survival,
    code_readings,
    coding,
    given_meanings,
    may_mean_survival,
    names_no_cause,
    read_legend,
)
from masked_reliability.io.tables.lives.times import likeliest_time
from masked_reliability.io.tables.queries import Choice, Query, ignoring, taking, which_column
from masked_reliability.io.tables.raw import RawColumn, RawTable

_STEMS = re.compile("stat|cens|fail|event|dea[dt]")  # as in "fustat" and "censtype"
_MOST_CODES = 6


def find_status(table: RawTable) -> None:
    """Give the status role to the column that plainly has it, or ask about those that may."""
    row_names = [c for c in table.spare if c.is_unheaded and len(c.keys) == len(table.rows)]
    columns = [c for c in table.spare if not (c in row_names or c.is_dates or c.is_truncation)]
    columns = [c for c in columns if (c.filled == np.floor(c.filled)).all()]
    plain = list(filter(_is_plain, columns))
    plain.sort(key=lambda column: (_may_be_places(column), column.levels == {"f", "c"}))
    if plain and not table.has("status"):
        _adopt(table, plain[0])
    suspects = [c for c in dict.fromkeys(plain + columns) if c in table.spare]
    if table.has("status"):
        rivals = [c for c in suspects if c.suggests("status") and (c in plain or _is_suspect(c))]
        if rivals:
            raise which_column("status", [table.roles["status"], *rivals])
        return
    suspects = [c for c in suspects if c not in plain and (c.suggests("status") or _is_suspect(c))]
    if suspects := [column for column in suspects if not _adds_nothing(table, column)]:
        raise _which_status(table, suspects)


def _is_headed(column: RawColumn) -> bool:
    """Say whether a header could be that of a status, as "Result" and "F/S" could."""
    words = column.words & (v.KINDS | v.STATUS_WORDS.keys() | v.HINTS["status"])
    said = words or _STEMS.search(column.name) or column.name in ("e", "d") or "=" in column.header
    return bool(said) or column.type_if_true is not None or bool(_legend(column))


def _may_be_places(column: RawColumn) -> bool:
    """Say whether cells "left" and "right" may be a component's position, not its censoring."""
    return column.levels <= {"left", "right", "l", "r"} and not _is_headed(column)


def _legend(column: RawColumn) -> dict[str, int]:
    return read_legend(column.remark, set(column.keys), column.type_if_true)


def _has_status_word(column: RawColumn) -> bool:
    words = column.phrases - {"runout", "run out"}  # Runout is also a fault of a shaft.
    return any(len(word) > 3 and word in v.STATUS_WORDS for word in words)


def _is_worded(column: RawColumn) -> bool:
    return bool(column.levels) and column.phrases <= v.STATUS_WORDS.keys()


def _is_plain(column: RawColumn) -> bool:
    """Say whether a column clearly tells failures from survivors, by its words or its header."""
    hinted, worded = column.suggests("status"), _has_status_word(column)
    lettered = column.levels <= {"f", "s"} or column.levels == {"f", "c"}
    coded = bool(column.levels) and column.levels <= v.TRUE | v.FALSE | {"-1", "2", "3"}
    return (
        (_is_worded(column) and (hinted or worded or lettered))
        or ((hinted or column.name in ("c", "e", "d", "s")) and (coded or worded))
        or (column.is_flag and column.type_if_true is not None)
        or (len(column.keys) <= 4 and bool(_legend(column)))
    )


def _is_suspect(column: RawColumn) -> bool:
    """Say whether a column's cells look like statuses, whatever its header.

    Free-text remarks do not count, since `query_survival_words` checks them row by row.
    """
    if len(column.levels) > 1 and column.levels <= v.TRUE | v.FALSE | {"-1"}:
        return True
    if column.words & v.PLACES and _may_be_places(column):
        return False
    failed = v.FAILED in map(v.STATUS_WORDS.get, column.phrases) and len(column.levels) <= 4
    remarks = any(map(may_mean_survival, column.levels)) and not failed
    worded = _has_status_word(column) or _is_worded(column)
    return worded and (column.suggests("status") or not remarks)


def _adopt(table: RawTable, column: RawColumn) -> None:
    """Take a column as the status, and ask about it if only its cells say that it is one."""
    if _is_headed(column):
        return table.assign(status=column)
    choices = [*taking("status", [column]), Choice("it is not the status", ignore=[column])]
    cause, placed = table.roles.get("cause"), bool(column.words & v.PLACES)
    caused = cause is not None and not cause.each(names_no_cause).any()
    if not (_may_be_places(column) and (placed or caused)):
        table.assign(status=column)
        table.ask(f"Column {column!r} was read as the status, from its cells alone.", *choices)
    elif not (placed and caused):
        text = f"Column {column!r} was not read as the status, but may give the side of censoring."
        table.ask(text, *choices[::-1])


def _adds_nothing(table: RawTable, column: RawColumn) -> bool:
    """Say whether a 0/1 column can be dismissed as the status, since the causes mark survivors.

    A true status would call every row with a cause a failure, and would add information only by
    calling some of the rows without one failures too.
    """
    if not table.has("cause") or _is_headed(column) or not column.is_flag:
        return False
    if RIGHT in map(given_meanings(table).get, table.roles["cause"].keys):
        return True
    without, which = table.roles["cause"].each(names_no_cause), column.distinct[0]
    with_cause = set(which[~without])
    return bool(without.any()) and not (len(with_cause) == 1 and with_cause < set(which[without]))


def _as_causes(table: RawTable, suspects: list[RawColumn]) -> list[Choice]:
    """Return the answer that the unused 0/1 columns each mark one cause, in a list of one or none.

    It is offered if those columns include all the ``suspects`` (possible status columns), and
    either are headed alike, as FM1 and FM2 are, or never mark the same row.
    """
    flags = [c for c in table.spare if c.levels and c.levels <= {"0", "1", "x"}]
    flags = [column for column in flags if not _is_headed(column)]
    if table.has_causes or len(flags) < 2 or not set(suspects) <= set(flags):
        return []
    stems = {re.sub(r"\d+|\b\w$", "", column.name) for column in flags}
    exclusive = np.sum([column.holds({"1", "x"}) for column in flags], 0).max() == 1
    meaning = "each marks a cause, and a row with none is a survivor"
    return [Choice(meaning, components=flags)] if len(stems) == 1 or exclusive else []


def _which_status(table: RawTable, suspects: list[RawColumn]) -> Query:
    # A status mostly stands just after its time.
    time = likeliest_time(table)
    after = table.columns.index(time) + 0.4 if time else 0
    apart = {column: abs(table.columns.index(column) - after) for column in suspects}
    suspects.sort(key=lambda c: (not _STEMS.search(c.name), c.claim == Claim.OTHER, apart[c]))
    choices = _as_causes(table, suspects) + taking("status", suspects[:10])
    spoken = {v.STATUS_WORDS.get(level) for level in suspects[0].levels if len(level) > 1}
    if not (table.is_given("codes") or v.FAILED in spoken or suspects[0].group == "failures"):
        choices.append(Choice("no column is the status", ignore=suspects))
    text = f"Column {' or '.join(map(repr, suspects))} may say which units failed."
    return Query(f"{text} Pass status= for the one that does, or ignore= for all.", *choices)


def _outlasting(table: RawTable, column: RawColumn) -> str | None:
    """Return the value in ``column`` that seems to mark the survivors of a stopped test, or None.

    The table must have no status, and all the units with the greatest time must share the value.
    Also, no other unit has that value, or no other time is shared by so many units.
    """
    oldest = table.t == table.t.max()
    if table.has_status or oldest.sum() < 2 or (~oldest).sum() < 2 or len(column.keys) < 2:
        return None
    which, texts = column.distinct
    same, ties = which == which[oldest][0], np.unique(table.t, return_counts=True)[1]
    marked = (same == oldest).all() or (same[oldest].all() and ties[-1] > ties[:-1].max())
    return code_key(texts[which[oldest][0]]) if marked and len(ties) > len(texts) else None


def _short_for_survival(table: RawTable, column: RawColumn) -> set[str]:
    """Return the column's codes that may mean "censored", such as C, Surv or a cause of -1.

    Where the codes include A, B and C they are likelier labels, so an abbreviation then counts only
    if it is the cause given for the oldest unit.
    """
    if table.has_status:
        return set()
    codes = set(filter(abbreviates_survival, column.levels))
    if column is not table.roles.get("cause"):
        return set() if column.levels >= {"a", "b", "c"} else codes
    if column.levels >= {"a", "b", "c"}:
        codes &= {code_key(column.cells.iloc[np.argmax(table.t)])}
    nines = {"99"} if column.levels & {"7", "8"} else {"9", "99"}  # After 8, a 9 is just a cause.
    return codes | column.levels & {"-1", *nines}


def query_survival_words(table: RawTable, column: RawColumn) -> Query | None:
    """Ask about causes or remarks that may mean "still running", on rows read as failures."""
    is_cause = column is table.roles.get("cause")
    # Against a status, or in a person's name, a word within a longer text is no evidence.
    strict = not is_cause and (table.has_status or bool(column.words & v.PEOPLE))

    def says(text: str) -> bool:
        return bool(v.SURVIVED.fullmatch(phrase(text))) if strict else may_mean_survival(text)

    odd = {_outlasting(table, column), *_short_for_survival(table, column)} if is_cause else ()
    if not any(odd) and not any(map(says, column.wordings)):
        return None
    settled = {*given_meanings(table), *map(code_key, table.options.get("components", ()))}
    if is_cause and table.has("status"):  # These two are also real causes of failure.
        settled |= {"suspension", "runout"}
    which, texts = column.distinct
    keyed = {code_key(texts[i]): texts[i] for i in pd.unique(which[~table.running])}
    said = {k: text for k, text in keyed.items() if k not in settled and (k in odd or says(text))}
    if not said:
        return None
    shown = list(said.values())
    survivors, failures = (coding(dict.fromkeys(shown, kind)) for kind in (RIGHT, v.FAILED))
    return Query(
        f"Rows where {column!r} is {' or '.join(map(repr, shown[:8]))}, such as row "
        f"{table.rows[column.holds(said) & ~table.running][0]}, were read as failures, but may "
        "be units that did not fail.",
        survivors,
        failures if is_cause else Choice("they failed", ignore=[column]),
    )


def query_second_status(table: RawTable, column: RawColumn) -> Query | None:
    """Ask about a column that contradicts the status: a censoring flag, or values such as <0.5."""
    if not table.has_status or table.has("failures", "survivors"):
        return None
    censors = column.type_if_true in (RIGHT, LEFT) and column.is_flag
    if censors and column.holds(v.TRUE | v.TICKS)[~table.running].any():
        text = f"Column {column!r} marks units that were read as exact failures."
        return Query(text, Choice("it is the status", status=column), ignoring(column))
    bounded = table.has("time") and any(text[:1] == "<" for text in column.wordings)
    if bounded and ((without_marks(column.cells)[1] == LEFT) == table.running).all():
        text = f"Censored rows were read as survivors, but {column!r} shows upper limits there."
        return Query(text, Choice("they are left-censored", time=column), ignoring(column))
    return None


def query_status_codes(table: RawTable, column: RawColumn) -> Query | None:
    """Ask whether a column with a few distinct codes is the status, in a table that has none."""
    if table.has_status or table.has("failures") or not 2 <= len(column.keys) <= _MOST_CODES:
        return None
    other = column.claim == Claim.OTHER and not column.words & (v.NOT_DATA | v.KINDS)
    if other or column.is_timed or (column.is_unheaded and len(column.keys) == len(table.t)):
        return None
    sizes, levels = np.bincount(column.distinct[0]), column.levels
    digits = all(re.fullmatch(r"-?\d|99", level) for level in levels) and levels & {"0", "1"}
    letters = _short_for_survival(table, column) - ({"r"} if len(levels) > 2 else set())
    initials = len(levels) == 2 and levels != {"a", "b"} and levels <= set(ascii_lowercase)
    repeated = len(sizes) < len(table.t) or column.words & v.KINDS
    # Groups of one size are the levels of a designed factor.
    coded = (digits or letters or initials) and repeated and not sizes.min() == sizes.max() > 2
    split = len(column.keys) == 2 and (column.is_flag or column.keys == {"1", "2"})
    outlasting = _outlasting(table, column)
    if not (split or coded or outlasting is not None) or column.is_truncation:
        return None
    codings = code_readings(table, column, table.t, outlasting)
    choices = [*_as_causes(table, [column]), *codings][:10]
    grades = digits and "0" not in levels and not (split or outlasting or "stat" in column.name)
    choices.insert(0 if grades else len(choices), ignoring(column))
    text = f"Every row was read as a failure, but column {column!r} may mark the survivors."
    return Query(text, *choices)
