"""This library's own columns for the components: ``x1``, ``down2``, ``by[seal]``, ``diagnosis``."""

import numpy as np

from masked_reliability.data.rows import DataError
from masked_reliability.io.tables import vocabulary as v
from masked_reliability.io.tables.layout.roles import Layout, PartColumn, taking
from masked_reliability.io.tables.queries import Query, choice


def find_flags(table: Layout) -> None:
    """Find the candidate sets' indicator columns: x1 to xm, or headed by components' names."""
    if table.has("cause"):
        return
    names, spare = table.options.get("components", ()), {c.header: c for c in table.spare}
    if names and spare.keys() >= set(names):
        table.flags = [spare[name] for name in names]
    else:
        numbers = {c: number for c in table.spare if (number := c.flag_number) is not None}
        table.flags = sorted(numbers, key=numbers.__getitem__)
        if sorted(numbers.values()) != list(range(1, len(numbers) + 1)):
            raise Query(
                f"The candidate columns {table.flags[:12]} must run from x1 without a gap. If they "
                "are flags, add the missing one.",
                choice("they are not candidate flags", ignore=table.flags),
            )
    table.reserve(*table.flags)


def find_parts(table: Layout) -> None:
    """Add columns headed like ``down1``, ``after1`` or ``by[seal]`` to ``table.parts``.

    One whose cells are not states or ages is left out, with a question for the user.
    """
    found = [
        PartColumn(*said, column, derived=False)
        for column in table.spare
        if len(table.columns) > 1 and (said := column.finding)
    ]
    m = max(len(table.flags), len(table.options.get("components", ())))
    if odd := [part.column for part in found if _is_something_else(part, m)]:
        table.ask(
            f"Columns {odd} were not read as the states of components, since they do not fit: "
            "'down' holds 1, 0 or blanks, 'after' and 'by' hold ages, and the number is a part's.",
            choice("they play no part", ignore=odd),
        )
    found = [part for part in found if part.column not in odd]
    columns = [part.column for part in found]
    if any(part.part == 0 for part in found):
        text = f"Columns {columns} were not read as the states of components, which count from 1."
        return table.ask(f"{text} Renumber them, or pass ignore={columns}.")
    if len({(part.field, part.part) for part in found}) < len(found):
        raise DataError(f"Two of the columns {columns} say the same thing. Remove one.")
    table.parts += found
    table.reserve(*columns)


def _is_something_else(part: PartColumn, m: int) -> bool:
    """Say whether a column headed like ``down1``, ``after1`` or ``by1`` holds something else.

    It does if too many of its cells are not a component's states or ages to be typing errors.
    ``m`` is the number of components, or 0 if that is not known.
    """
    column, values = part.column, part.column.filled
    if column.keys and not column.levels:
        return False
    if not values.size:
        states = part.field == "down" and column.phrases & v.PART_STATES.keys()
        return len(column.levels) != 1 and not states
    if isinstance(part.part, int) and part.part > m > 0 and len(values) == len(column.cells):
        return True
    fit = {"down": np.isin(values, (0, 1)), "after": values >= 0, "by": values > 0}[part.field]
    return bool((~fit).sum() > max(1, len(values) / 10))


def find_diagnosis(table: Layout) -> None:
    """Find the column of confirmed causes by its header, if other columns describe components."""
    usual = [column for column in table.spare if column.name in v.DIAGNOSES and not column.is_dates]
    if table.has("diagnosis") or not usual:
        return
    causes = v.HEADERS["cause"] | v.HINTS["cause"]
    suspects = any(causes & {*c.name.split(), c.name} for c in table.spare if c not in usual)
    if not (table.flags or table.parts or table.has("cause") or suspects):
        roots = [c for c in usual if "cause" in c.name][:1]  # It is then the column of causes.
        own = table.is_canonical and all(map(str.isdigit, usual[0].levels))
        usual = [
            c for c in usual if c not in roots and (roots or (own and c.header == "diagnosis"))
        ]
    if len(usual) > 1:
        text = f"Columns {usual} could each be the diagnosis, and none was read as it."
        table.ask(text, *taking("diagnosis", usual), choice("none is", ignore=usual))
    elif usual:
        table.assign(diagnosis=usual[0])
