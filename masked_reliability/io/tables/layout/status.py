"""Finding the column that says which units failed, where no usual header names it."""

import re

import numpy as np

from masked_reliability.data.rows import RIGHT
from masked_reliability.io.tables import vocabulary as v
from masked_reliability.io.tables.headings import Claim
from masked_reliability.io.tables.layout.roles import Layout, taking, which_column
from masked_reliability.io.tables.layout.times import likeliest_time
from masked_reliability.io.tables.lives.legends import read_legend
from masked_reliability.io.tables.lives.statuses import (
    given_meanings,
    may_mean_survival,
    names_no_cause,
)
from masked_reliability.io.tables.queries import Choice, Query, choice
from masked_reliability.io.tables.raw import RawColumn

_STEMS = re.compile("stat|cens|fail|event|dea[dt]")  # as in "fustat" and "censtype"


def find_status(table: Layout) -> None:
    """Give the status role to the column that plainly has it, or ask about those that may."""
    columns = [c for c in table.spare if _could_be_status(c)]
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


def _could_be_status(column: RawColumn) -> bool:
    row_names = column.is_unheaded and len(column.keys) == len(column.cells)
    if row_names or column.is_dates or v.TRUNCATION.search(column.name):
        return False
    return bool((column.filled == np.floor(column.filled)).all())


def _is_headed(column: RawColumn) -> bool:
    """Say whether a header could be that of a status, as "Result" and "F/S" could."""
    words = column.words & (v.KINDS | v.STATUS_WORDS.keys() | v.HINTS["status"])
    said = words or _STEMS.search(column.name) or column.name in ("e", "d") or "=" in column.header
    return bool(said) or column.type_if_true is not None or bool(_legend(column))


def _may_be_places(column: RawColumn) -> bool:
    """Say whether left and right may be where a part sits, and not how it was censored."""
    return column.levels <= {"left", "right", "l", "r"} and not _is_headed(column)


def _legend(column: RawColumn) -> dict[str, int]:
    return read_legend(column.remark, set(column.keys), column.type_if_true)


def _has_status_word(column: RawColumn) -> bool:
    words = column.phrases - {"runout", "run out"}  # Runout is also a fault of a shaft.
    return any(len(word) > 3 and word in v.STATUS_WORDS for word in words)


def _is_worded(column: RawColumn) -> bool:
    return bool(column.levels) and column.phrases <= v.STATUS_WORDS.keys()


def _is_plain(column: RawColumn) -> bool:
    """Say whether a column is plainly a status: words such as "failed", or codes so headed."""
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

    Free-text remarks do not count, since `spare_columns` checks them row by row.
    """
    if len(column.levels) > 1 and column.levels <= v.TRUE | v.FALSE | {"-1"}:
        return True
    if column.words & v.PLACES and _may_be_places(column):
        return False
    failed = v.FAILED in map(v.STATUS_WORDS.get, column.phrases) and len(column.levels) <= 4
    remarks = any(map(may_mean_survival, column.levels)) and not failed
    return (_has_status_word(column) or _is_worded(column)) and (
        column.suggests("status") or not remarks
    )


def _adopt(table: Layout, column: RawColumn) -> None:
    """Take a column as the status, with a query if only its cells say that it is one."""
    if _is_headed(column):
        return table.assign(status=column)
    choices = [*taking("status", [column]), choice("it is not the status", ignore=[column])]
    cause, placed = table.roles.get("cause"), bool(column.words & v.PLACES)
    caused = cause is not None and not cause.each(names_no_cause).any()
    if not (_may_be_places(column) and (placed or caused)):
        table.assign(status=column)
        table.ask(f"Column {column!r} was read as the status, from its cells alone.", *choices)
    elif not (placed and caused):
        text = f"Column {column!r} was not read as the status, but may give the side of censoring."
        table.ask(text, *choices[::-1])


def _adds_nothing(table: Layout, column: RawColumn) -> bool:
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


def as_causes(table: Layout, suspects: list[RawColumn]) -> list[Choice]:
    """Return the answer that the unused 0/1 columns each mark one cause, in a list of one or none.

    It is offered if those columns include all the ``suspects`` (possible status columns), and
    either are headed alike, as FM1 and FM2 are, or never mark the same row.
    """
    flags = [
        c for c in table.spare if c.levels and c.levels <= {"0", "1", "x"} and not _is_headed(c)
    ]
    if table.has("cause") or table.flags or len(flags) < 2 or not set(suspects) <= set(flags):
        return []
    stems = {re.sub(r"\d+|\b\w$", "", column.name) for column in flags}
    exclusive = np.sum([column.holds({"1", "x"}) for column in flags], 0).max() == 1
    meaning = "each marks a cause, and a row with none is a survivor"
    return [choice(meaning, components=flags)] if len(stems) == 1 or exclusive else []


def _which_status(table: Layout, suspects: list[RawColumn]) -> Query:
    # A status mostly stands just after its time.
    time = likeliest_time(table)
    after = table.columns.index(time) + 0.4 if time else 0
    suspects.sort(
        key=lambda c: (
            not _STEMS.search(c.name),
            c.claim == Claim.OTHER,
            abs(table.columns.index(c) - after),
        )
    )
    choices = as_causes(table, suspects) + taking("status", suspects[:10])
    spoken = {v.STATUS_WORDS.get(level) for level in suspects[0].levels if len(level) > 1}
    if not (table.is_given("codes") or v.FAILED in spoken or suspects[0].group == "failures"):
        choices.append(choice("no column is the status", ignore=suspects))
    text = f"Column {' or '.join(map(repr, suspects))} may say which units failed."
    return Query(f"{text} Pass status= for the one that does, or ignore= for all.", *choices)
