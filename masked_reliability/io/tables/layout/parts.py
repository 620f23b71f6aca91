"""Which columns say what was found out about the components."""

import re
from typing import NamedTuple

import numpy as np

from masked_reliability.data.rows import DataError
from masked_reliability.io.tables import vocabulary as v
from masked_reliability.io.tables.doubts import Doubt, choice
from masked_reliability.io.tables.layout.contents import contents
from masked_reliability.io.tables.limits import MAX_COMPONENTS
from masked_reliability.io.tables.table import Table
from masked_reliability.io.tables.vocabulary import phrase

_NUMBERED = re.compile(r"(down|after|by) ?([0-9]{1,6})")
_NAMED = re.compile(r"(down|after|by)\[(.+)\]", re.IGNORECASE)
OTHERS = ""  # Stands for every part that has no column of its own.


class PartColumn(NamedTuple):
    """A column that gives one field of `Data` for one part, by its number from 1 or its name."""

    field: str
    part: int | str
    header: str
    source: str = ""  # The table's own header, if this column was worked out from that one.


def canonical_part(header: str) -> PartColumn | None:
    """Return what a header such as ``down2`` or ``by[seal]`` says."""
    if (named := _NAMED.fullmatch(header)) and named[2].casefold() not in v.UNITS:
        return PartColumn(named[1].lower(), named[2].strip(), header)
    if (number := _NUMBERED.fullmatch(phrase(header))) and int(number[2]) <= MAX_COMPONENTS:
        return PartColumn(number[1], int(number[2]), header)
    return None


def find_parts(table: Table, free: list[str], m: int) -> list[PartColumn]:
    """Take the canonical columns of parts out of ``free``. There are ``m`` candidate flags."""
    found = list(filter(None, map(canonical_part, free))) if len(table.columns) > 1 else []
    if odd := [column.header for column in found if _is_something_else(table, column, m)]:
        text = f"Columns {odd} were not read as the states of components, since they do not fit: "
        text += (
            "'down' holds 1, 0 or blanks, 'after' and 'by' hold ages, and the number is a part's."
        )
        table.doubts.append(Doubt(text, [choice("they play no part", ignore=odd)]))
        found = [column for column in found if column.header not in odd]
    headers = [column.header for column in found]
    if any(column.part == 0 for column in found):
        text = f"Columns {headers} were not read as the states of components, which count from 1."
        table.doubts.append(Doubt(f"{text} Renumber them, or pass ignore={headers}."))
        return []
    if len({column[:2] for column in found}) < len(found):
        raise DataError(f"Two of the columns {headers} say the same thing. Remove one.")
    free[:] = [header for header in free if header not in headers]
    return found


def _is_something_else(table: Table, column: PartColumn, m: int) -> bool:
    """Say whether the cells are too unlike states or ages for a few of them to be slips."""
    found = contents(table, column.header)
    if found.keys and not found.levels:
        return False
    if not len(found.filled):
        known = v.PART_STATES.keys() if column.field == "down" else set()
        return len(found.levels) != 1 and not known & set(map(phrase, found.levels))
    values = found.filled
    if isinstance(column.part, int) and column.part > m > 0 and len(values) == len(table.rows):
        return True
    fit = {"down": np.isin(values, (0, 1)), "after": values >= 0, "by": values > 0}[column.field]
    return bool((~fit).sum() > max(1, len(values) / 10))


def find_diagnosis(
    table: Table, named: dict[str, str], free: list[str], has_components: bool
) -> None:
    """Adopt a column with a usual header of diagnoses, if other columns speak of components."""
    usual = [h for h in free if phrase(h) in v.DIAGNOSES and not contents(table, h).is_dates]
    if "diagnosis" in named or not usual:
        return
    others = [set(phrase(h).split()) | {phrase(h)} for h in free if h not in usual]
    causes = v.HEADERS["cause"] | v.HINTS["cause"]
    if not (has_components or "cause" in named or any(words & causes for words in others)):
        roots = [h for h in usual if "cause" in phrase(h)][:1]  # It is then the column of causes.
        canonical = {"t", "omega"} <= table.columns.keys()
        numbers = canonical and all(map(str.isdigit, contents(table, usual[0]).levels))
        usual = [h for h in usual if h not in roots and (roots or (numbers and h == "diagnosis"))]
    if len(usual) > 1:
        choices = [choice(f"{h!r} is the diagnosis", diagnosis=h) for h in usual]
        text = f"Columns {usual} could each be the diagnosis, and none was read as it."
        table.doubts.append(Doubt(text, [*choices, choice("none is", ignore=usual)]))
    elif usual:
        named["diagnosis"] = free.pop(free.index(usual[0]))
