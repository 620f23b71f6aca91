"""The components that a table names, and what it says of each: candidates, diagnosis and states."""

from typing import NamedTuple

import numpy as np

from masked_reliability.data.rows import DataError
from masked_reliability.data.validation import numbered
from masked_reliability.io.tables import vocabulary as v
from masked_reliability.io.tables.cells.text import alphabetical, code_key, phrase
from masked_reliability.io.tables.lives.amounts import Amounts
from masked_reliability.io.tables.max_sizes import MAX_COMPONENTS, check_size
from masked_reliability.io.tables.parts.causes import read_flags, read_sets
from masked_reliability.io.tables.parts.states import read_state
from masked_reliability.io.tables.queries import Choice, unused_column
from masked_reliability.io.tables.raw import OTHER_PARTS, RawColumn, RawTable

_STRANGE = -1  # A diagnosis that names no component.


class Components(NamedTuple):
    """The components' names, and the arrays for `Data` of candidate sets, diagnoses and states."""

    names: tuple[str, ...]
    columns: dict[str, np.ndarray]  # candidates, diagnosis, down, after and by, if they are given
    open_ended: bool  # The table does not show how many components there are.


def read_components(table: RawTable, amounts: Amounts, failed: np.ndarray) -> Components:
    """Read the components' names, and each row's candidate set, diagnosis and component states.

    ``failed`` marks the table's rows that hold failures. A column that was taken for the diagnosis,
    but whose cells do not fit, goes back among the unused ones.
    """
    cause = table.roles.get("cause")
    columns: dict[str, np.ndarray] = {}
    if not table.has_causes:
        _check_for_causes(table, failed)
    stated = _stated_names(table)
    names = stated or _names_in_cells(table, failed)
    if cause:
        if table.has("status") and not cause.blank[~failed].all():
            table.notes.append(f"What {cause!r} says of running units plays no part.")
        sets = read_sets(table, cause, failed, names).members
        columns |= {"candidates": sets} if (names and failed.any()) or stated else {}
        if not stated:
            _check_names(table, cause, names, sets & failed[:, None])
    elif table.flags:
        if len(names) < len(table.flags):
            raise DataError(f"components has {len(names)} names for {len(table.flags)} flags.")
        flags = read_flags(table, failed)
        table.notes += ["Candidates on running units play no part."] * bool(flags[~failed].any())
        columns["candidates"] = np.pad(flags, [(0, 0), (0, len(names) - len(table.flags))])
    elif stated and not (table.parts or table.has("diagnosis")):
        raise DataError("components= was given, but no cause column was found. Name it in cause=.")
    if table.parts and not names:
        raise DataError("No part is named anywhere in the table. List them in components=.")
    listed = any(part.part == OTHER_PARTS for part in table.parts)
    open_ended = bool(table.parts) and names == numbered(len(names))
    open_ended = open_ended and not (columns or stated or listed)
    columns |= _findings(table, amounts, names)
    if table.has("diagnosis"):
        columns |= _diagnosis(table, names, columns.get("candidates"), failed)
    return Components(names if columns else (), columns, open_ended)


def _named_parts(table: RawTable) -> list[str]:
    return list(dict.fromkeys(p.part for p in table.parts if isinstance(p.part, str) and p.part))


def _parts_are_in_order(table: RawTable) -> bool:
    """Say whether the caller listed a column for each component, which then sets their order."""
    listed = any(part.part == OTHER_PARTS for part in table.parts)
    return table.is_given("down", "failed_at") and not (listed or table.is_given("long"))


def _stated_names(table: RawTable) -> tuple[str, ...]:
    """Return the components' names, as far as they are known without reading a column of causes.

    They come from ``components=``, or else from the headers of the components' own columns, or
    else from names saved in the table or given to the model. Failing those, the columns of
    candidate flags are numbered from 1.
    """
    parts, m = _named_parts(table), len(table.flags)
    if table.is_given("components"):
        return tuple(table.options["components"])
    if _parts_are_in_order(table) and len(parts) == m > 0:
        return tuple(parts)
    saved = table.saved_names * (table.saved_names != numbered(len(table.saved_names)))
    modelled = table.model_names * bool(set(_diagnosed_names(table)) & set(table.model_names))
    for names in (saved, modelled) if not table.has("cause") else ():
        if names and (len(names) == m if m else table.parts or table.has("diagnosis")):
            return names
    return numbered(m)


def _names_in_cells(table: RawTable, failed: np.ndarray) -> tuple[str, ...]:
    """Return every component that the causes, the parts or the diagnoses name."""
    cause, parts = table.roles.get("cause"), _named_parts(table)
    causes = read_sets(table, cause, failed, ()).names if cause else ()
    found = [*reversed(parts), *causes] or _diagnosed_names(table)
    names = sorted({name.casefold(): name for name in found}.values(), key=alphabetical)
    check_size("components", len(names), MAX_COMPONENTS, "Merge the rare ones.")
    if counted := {p.part: p.column for p in table.parts if isinstance(p.part, int)}:
        if set(names) <= set(numbered(MAX_COMPONENTS)):
            names = list(numbered(max([*counted, *map(int, names)])))
        elif max(counted) <= len(names):
            table.ask(
                f"Columns such as {counted[min(counted)]!r} number the components, which were "
                "taken in alphabetical order. List them in the order of their numbers.",
                Choice("that is their order", components=names),
            )
    if parts and causes and len(names) == len(parts) + len(causes):
        table.ask(
            f"No cause in {cause!r} is one of the parts {parts}, so all were read as components.",
            Choice("its causes are not components", ignore=[cause]),
            Choice("all are components", components=names),
        )
    if _parts_are_in_order(table) and len(names) == len(parts):
        return tuple(parts)
    if not found and (table.parts or table.has("diagnosis")):
        return max(tuple(names), table.saved_names, key=len)
    return tuple(names)


def _check_for_causes(table: RawTable, failed: np.ndarray) -> None:
    """Ask whether an unused text column that is filled only for failures gives their causes."""
    for column in table.spare:
        if not column.is_text or column.words & v.NOT_DATA or column.is_dates or column.filled.size:
            continue
        filled = ~column.blank if column.keys else np.full(len(failed), True)
        if (filled == failed).all() and 0 < failed.sum() < len(failed):
            raise unused_column(column, "cause")
        if column.name in v.DIAGNOSES and filled.any() and (filled <= failed).all():
            role = "cause" if (filled == failed).all() else "diagnosis"
            table.queries.append(unused_column(column, role))


def _check_names(
    table: RawTable, cause: RawColumn, names: tuple[str, ...], sets: np.ndarray
) -> None:
    """Ask about a cause that may be no component: "seal?", or the tail of "bearing, drive end"."""
    keys, keep = {name.casefold() for name in names}, Choice("it is one", components=list(names))
    places = np.array([set(phrase(name).split() or [""]) <= v.POSITIONS for name in names], bool)
    for j, name in enumerate(names):
        text = f"In column {cause!r}, {name!r} was read as a component of its own."
        hedged = v.HEDGED.fullmatch(name.casefold())
        if (hedged and (hedged[1] or hedged[2]) in keys) or phrase(name) in v.SEVERAL:
            remedy = "If it is not one, list the candidates with | between, or write 'unknown'."
            return table.ask(f"{text} {remedy}", keep)
        trails = places[j] and sets[:, j].any() and sets[sets[:, j]][:, ~places].any(1).all()
        if trails and not table.is_given("cause_separator"):
            return table.ask(text, Choice("it is part of a name", cause_separator="|"), keep)


def _findings(table: RawTable, amounts: Amounts, names: tuple[str, ...]) -> dict[str, np.ndarray]:
    """Return the components' states (``down``) and the ages between which they failed.

    Those are ``after`` and ``by``. Each array has shape (n, m), with NaN where nothing is known.
    """
    places: dict[int | str, int] = {name.casefold(): j for j, name in enumerate(names)}
    places |= {j + 1: j for j in range(len(names))}
    found: dict[str, np.ndarray] = {}
    taken: set[tuple[str, int]] = set()
    for source in table.parts:
        field, part, column, derived = source
        if field == "down":
            values = column.cells.to_numpy(float) if derived else read_state(table, column)
        else:
            values = amounts.values[source]
        matrix = found.setdefault(field, np.full((len(values), len(names)), np.nan))
        if part == OTHER_PARTS:
            matrix[:, [j for j in range(len(names)) if (field, j) not in taken]] = values[:, None]
            continue
        if (j := places.get(part.casefold() if isinstance(part, str) else part)) is None:
            raise DataError(
                f"Column {column!r} speaks of part {part}, but the components are "
                f"{', '.join(names)}. List them all in components=, or pass ignore={[column]}."
            )
        if (field, j) in taken:
            raise DataError(f"Column {column!r} repeats another for part {part}. Remove one.")
        taken.add((field, j))
        matrix[:, j], table.faults.columns[f"{field}{j + 1}"] = values, column.header
    return found


def _diagnosis_key(text: str) -> str:
    """Return a diagnosis in one spelling, which is empty if it says nothing."""
    key = code_key(text).rstrip(".")
    return "" if key in v.MISSING | v.UNKNOWN_CAUSE | v.UNRESOLVED else key


def _diagnosed_names(table: RawTable) -> list[str]:
    texts = table.roles["diagnosis"].distinct[1] if table.has("diagnosis") else []
    names = {key: text.rstrip(".") for text in reversed(texts) if (key := _diagnosis_key(text))}
    return [] if all(map(str.isdigit, names)) else list(names.values())


def _diagnosis(
    table: RawTable, names: tuple[str, ...], sets: np.ndarray | None, failed: np.ndarray
) -> dict[str, np.ndarray]:
    """Return ``{"diagnosis": numbers}``: each row's confirmed cause, from 1, or 0 if it has none.

    If the column's cells do not look like diagnoses, take that role from it and return ``{}``.
    ``sets`` are the candidate sets, (n, m).
    """
    column = table.roles["diagnosis"]
    known = {code_key(name): j + 1 for j, name in enumerate(names)}
    if table.flags or not any(map(str.isdigit, known)):  # Else digits are components' names.
        known |= {str(j + 1): j + 1 for j in range(len(names) or MAX_COMPONENTS)}
    # 0 means no diagnosis only if no cell is blank. Otherwise it may be a component's number.
    known = {"": 0} | ({"0": 0} if all(map(_diagnosis_key, column.distinct[1])) else {}) | known
    numbers = column.each(lambda t: known.get(code_key(t), known.get(_diagnosis_key(t), _STRANGE)))
    if table.has("failures", "survivors"):  # One row counts both kinds of unit.
        numbers = numbers * failed
    strange, n = numbers == _STRANGE, len(numbers)
    possible = failed & (sets is None or sets[np.arange(n), np.maximum(numbers - 1, 0)])
    unfit = strange | (numbers > 0) & ~possible
    measured = len(column.filled) == n  # With no gap, it may serve as a covariate.
    unlike = strange.sum() > max(1, (numbers != 0).sum() / 2)
    unlike |= measured and (column.keys == {"0", "1"} or unfit.sum() > max(1, n / 10))
    # The caller who names one of two columns of causes has chosen between them.
    passed_over = table.is_given("cause") and "cause" in column.name
    alone = sets is None and not (table.has("cause") or names)
    if table.is_given("diagnosis") or not (unlike or passed_over or (alone and measured)):
        remedy = (
            f"give one of {', '.join(names) or '1, 2, ...'}, or leave it blank. List any other "
            f"component in components=. If these are not confirmed causes, pass ignore={[column]}."
        )
        table.refuse(strange, column, remedy)
        return {"diagnosis": np.where(strange, 0, numbers)}
    table.spare.append(table.roles.pop("diagnosis"))
    other = Choice("it is not", **{"covariates" if measured else "ignore": [column]})
    text = f"Column {column!r} was not read as the causes that were later confirmed"
    if not unfit.any():
        table.ask(f"{text}, but may be.", Choice("it is them", diagnosis=column), other)
    elif not alone and not (measured and not failed.all() and unfit[~failed].all()):
        row = int(np.argmax(unfit))
        text += f": in row {table.rows[row]}, {str(column.cells.iloc[row])!r} is not a candidate. "
        table.ask(f"{text}If it is them, correct its cells, or list them in components=.", other)
    return {}
