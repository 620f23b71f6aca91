"""Finding the ages of left truncation (late entry) and of right truncation."""

import re

import numpy as np

from masked_reliability.io.tables import vocabulary as v
from masked_reliability.io.tables.cells.text import phrase
from masked_reliability.io.tables.headings import Claim
from masked_reliability.io.tables.queries import Query, needs_mending, unused_column
from masked_reliability.io.tables.raw import TRUNCATIONS, RawColumn, RawTable

# For left and right truncation: the words that name the side, and the age that means none.
_SIDES = {"entry": ({"left", "l"}, 0.0), "right_truncation": ({"right", "r"}, np.inf)}


def find_truncation(table: RawTable) -> None:
    """Find the columns of left- and right-truncation ages, and give them their roles.

    The side must be stated, in the header or in another column that says "left" or "right".
    """
    about = [column for column in table.spare if column.is_truncation]
    ages = [column for column in about if column.is_amounts]
    sides = [column for column in about if column.phrases & {"left", "l", "right", "r", "interval"}]
    if len(ages) in (1, 2) and len(sides) == 1 and not table.has(*TRUNCATIONS):
        table.reserve(*ages, *sides)
        side, both = sides[0].each(phrase), ["interval"] * (len(ages) == 2)
        stated = np.isin(side, ["left", "l", "right", "r", *both, "exact", "no"])
        remedy = "write left or right, or nothing if the row is not truncated."
        table.refuse(~(stated | sides[0].blank), sides[0], remedy)
        for role, age in zip(TRUNCATIONS, (ages[0], ages[-1]), strict=True):
            words, untruncated = _SIDES[role]
            if (rows := np.isin(side, [*words, *both])).any():
                cells = age.cells.astype(object).where(rows, untruncated)
                table.assign(**{role: age.with_cells(cells.infer_objects())})
        return
    for role, (words, _) in _SIDES.items():
        prefix = re.compile(rf"\b({'|'.join(words)}) ?trun")
        found = [c for c in ages if not c.is_flag and (c.words & words or prefix.search(c.name))]
        rivals = [c for c in table.spare if c.name in v.HEADERS[role]]
        if len(found) == 1 and not (table.has(role) or rivals):
            table.assign(**{role: found[0]})


def check_side_of_truncation(table: RawTable) -> None:
    """Stop reading a column headed "truncation" as entry ages if they all exceed the times."""
    entry, time = table.roles.get("entry"), table.roles.get("time")
    if not (entry and time and entry.is_truncation) or table.is_given("entry"):
        return
    if entry in table.columns and (entry.values > time.values).all():
        table.spare.append(table.roles.pop("entry"))


def query_truncation_ages(table: RawTable, column: RawColumn) -> Query | None:
    """Ask whether an unused column holds truncation ages, being all below or all above the times.

    A header that does not suggest truncation needs evidence from the values: were the column
    unrelated to the times, many rows would lie on the other side.
    """
    t, ages, said = table.t, column.values, column.is_truncation
    meter = column.unit and re.search(r"\b(install|fitted|fitment)", column.name)
    if meter and (ages <= t).all() and not table.has("entry", "lower", "failures"):
        text = f"Column {column!r} may be a meter's reading when each unit was new. If so, "
        return needs_mending(column, f"{text}subtract it from the time. For an age, use entry=.")
    usable = column.is_amounts and not (column.is_flag or column.numbers_rows)
    if usable and (said or (column.claim != Claim.OTHER and not table.has("failures"))):
        starts = column.words & v.STARTS or column.name in v.HEADERS["lower"]
        displaced = table.has("lower") and column.claim >= Claim.TIME  # as T is in L, U, T
        starts = bool(starts or displaced or v.ENTRY.search(column.name))
        given = (t > 0) & ~(np.isnan(ages) & (said or starts))  # 0 starts a left-censored row.
        for role, sign in zip(TRUNCATIONS, (1, -1), strict=True):
            named = starts if role == "entry" else column.name == "tr"
            ours, times = sign * ages[given], sign * t[given]
            if table.has(role) or not given.any() or not (ours <= times).all():
                continue
            crossings = len(ours) - np.searchsorted(np.sort(ours), times, "right").mean()
            unlikely = crossings > max(7, len(t) / 20) and (sign > 0 or not table.running.any())
            apart = (ours == times).mean() <= (0.9 if displaced else 0.2)
            if said or ((named or unlikely) and apart):
                return unused_column(column, role)
    if said and not table.has(*TRUNCATIONS) and column.keys - v.MISSING - v.FALSE:
        text = f"Column {column!r} speaks of truncation, but was not used. Name the ages in entry="
        return needs_mending(column, f"{text} or right_truncation=.")
    return None
