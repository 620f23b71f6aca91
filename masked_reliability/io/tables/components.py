"""The components that a table names, and what it says of each: candidates, diagnosis and states."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from masked_reliability.data.columns import BY_COMPONENT
from masked_reliability.data.rows import DataError, Faults
from masked_reliability.data.validation import numbered
from masked_reliability.io.tables import vocabulary as v
from masked_reliability.io.tables.cells.causes import alphabetical, read_causes, read_flags
from masked_reliability.io.tables.cells.diagnoses import STRANGE, diagnosed_names, read_diagnoses
from masked_reliability.io.tables.doubts import Doubt, Options, choice
from masked_reliability.io.tables.layout.contents import contents
from masked_reliability.io.tables.layout.parts import OTHERS, PartColumn
from masked_reliability.io.tables.layout.roles import Roles, unused_column
from masked_reliability.io.tables.limits import MAX_COMPONENTS, check_size
from masked_reliability.io.tables.table import Table, distinct
from masked_reliability.io.tables.vocabulary import phrase

States = dict[PartColumn, np.ndarray]


class Known(NamedTuple):
    """Names of components from outside the table: those of `Data.to_frame`, and a model's."""

    saved: tuple[str, ...] = ()
    modelled: tuple[str, ...] = ()


class Found(NamedTuple):
    """The components' names, and the arguments of `checked_columns` that go by them."""

    names: tuple[str, ...]
    sets: np.ndarray | None
    findings: dict[str, Any]
    open_ended: bool  # The table does not show how many components there are.


def read_components(
    table: Table,
    roles: Roles,
    states: States,
    failed: np.ndarray,
    known: Known,
    options: Options,
    faults: Faults,
) -> Found:
    """Read the components. A column that proves not to be the diagnosis loses that role."""
    names, header = list(options.get("components", [])), roles.named.get("diagnosis")
    parts = list(dict.fromkeys(c.part for c in states if isinstance(c.part, str) and c.part))
    listed = any(column.part == OTHERS for column in states)
    in_order = bool(parts and options.keys() & {"down", "failed_at"}) and not listed
    in_order = in_order and "long" not in options
    if in_order and not names and len(parts) == len(roles.flags):
        names = parts
    diagnosed = diagnosed_names(table.columns[header]) if header else []
    if "cause" not in roles.named and not names:
        modelled = list(known.modelled) * bool(set(diagnosed) & set(known.modelled))
        for given in (modelled, list(known.saved) * (known.saved != numbered(len(known.saved)))):
            fits = len(given) == len(roles.flags) if roles.flags else states or header
            names = given if given and fits else names
    sets, labels = _candidates(table, roles, failed, names, options.get("cause_separator"), faults)
    if names and sets is None and not (states or header):
        raise DataError("components= was given, but no cause column was found. Name it in cause=.")
    settled = bool(names or roles.flags)
    if settled:
        labels = tuple(names) or labels
    else:
        more = list(parts)
        more += diagnosed if not labels and not more else []
        whole = _all_names(table, labels, more, states)
        if parts and labels and len(whole) == len(parts) + len(labels):
            text = f"No cause in {roles.named['cause']!r} is one of the parts {parts}, so all were "
            choices = [
                choice("its causes are not components", ignore=[roles.named["cause"]]),
                choice("all are components", components=list(whole)),
            ]
            table.doubts.append(Doubt(f"{text}read as components of their own.", choices))
        if in_order and len(whole) == len(parts):
            whole = tuple(parts)
        if sets is None and not more and (states or header):
            whole = max(whole, known.saved, key=len)
        if whole != labels and sets is not None:
            separator = options.get("cause_separator")
            sets = _candidates(table, roles, failed, list(whole), separator, faults)[0]
        labels = whole
        if "cause" in roles.named and sets is not None:
            table.doubts += _odd_names(roles.named["cause"], labels, sets[failed], options)
    findings = _matrices(states, labels, len(failed), faults)
    if header:
        findings["diagnosis"] = _diagnosis(table, roles, labels, sets, failed, options, faults)
        if findings["diagnosis"] is None and sets is None and not states:
            labels = ()
    if states and not labels:
        raise DataError("No part is named anywhere in the table. List them in components=.")
    open_ended = bool(states) and sets is None and not (settled or listed)
    open_ended = open_ended and labels == numbered(len(labels))
    return Found(labels, sets, findings, open_ended)


def _odd_names(
    header: str, names: tuple[str, ...], sets: np.ndarray, options: Options
) -> Iterator[Doubt]:
    """Find causes that may not be components: "seal?", or the tail of "bearing, drive end"."""
    keys, keep = {name.casefold() for name in names}, choice("it is one", components=list(names))
    for j, name in enumerate(names):
        text = f"In column {header!r}, {name!r} was read as a component of its own."
        hedged = v.HEDGED.fullmatch(name.casefold())
        if (hedged and (hedged[1] or hedged[2]) in keys) or phrase(name) in v.SEVERAL:
            remedy = "If it is not one, list the candidates with | between, or write 'unknown'."
            yield Doubt(f"{text} {remedy}", [keep])
            return
        placed = set(phrase(name).split() or [""]) <= v.POSITIONS
        if placed and "cause_separator" not in options and sets[:, j].any():
            others = ~np.array([set(phrase(n).split()) <= v.POSITIONS for n in names])
            if sets[sets[:, j]][:, others].any(1).all():
                yield Doubt(text, [choice("it is part of a name", cause_separator="|"), keep])
                return


def _all_names(
    table: Table, causes: tuple[str, ...], parts: list[str], states: States
) -> tuple[str, ...]:
    """Return the names of the causes and of the other parts, in alphabetical order."""
    spelt = {name.casefold(): name for name in (*reversed(parts), *causes)}
    names = sorted(spelt.values(), key=alphabetical)
    check_size("components", len(names), MAX_COMPONENTS, "Merge the rare ones.")
    counted = [column for column in states if isinstance(column.part, int)]
    if not counted:
        return tuple(names)
    m = max(int(column.part) for column in counted)
    if set(names) <= set(numbered(MAX_COMPONENTS)):
        return numbered(max([m, *map(int, names)]))
    if m <= len(names):
        text = f"Columns such as {counted[0].header!r} number the components, which were taken in "
        text += "alphabetical order. List them in the order of their numbers."
        table.doubts.append(Doubt(text, [choice("that is their order", components=names)]))
    return tuple(names)


def _matrices(states: States, names: tuple[str, ...], n: int, faults: Faults) -> dict[str, Any]:
    """Return ``down``, ``after`` and ``by``, with NaN for the parts that have no column."""
    places: dict[int | str, int] = {name.casefold(): j for j, name in enumerate(names)}
    places |= {j + 1: j for j in range(len(names))}
    found: dict[str, np.ndarray] = {}
    taken: set[tuple[str, int]] = set()
    for (field, part, own, source), values in states.items():
        header = source or own
        if part == OTHERS:
            rest = [j for j in range(len(names)) if (field, j) not in taken]
            found.setdefault(field, np.full((n, len(names)), np.nan))[:, rest] = values[:, None]
            continue
        j = places.get(part.casefold() if isinstance(part, str) else part)
        if j is None:
            raise DataError(
                f"Column {header!r} speaks of part {part}, but the components are "
                f"{', '.join(names)}. List them all in components=, or pass ignore={[header]}."
            )
        if (field, j) in taken:
            raise DataError(f"Column {header!r} repeats another for part {part}. Remove one.")
        taken.add((field, j))
        found.setdefault(field, np.full((n, len(names)), np.nan))[:, j] = values
        faults.columns[f"{field}{j + 1}"] = header
    return {field: found[field] for field in BY_COMPONENT if field in found}


def _diagnosis(
    table: Table,
    roles: Roles,
    names: tuple[str, ...],
    sets: np.ndarray | None,
    failed: np.ndarray,
    options: Options,
    faults: Faults,
) -> np.ndarray | None:
    header = roles.named["diagnosis"]
    column, found = table.columns[header], contents(table, header)
    numbers = read_diagnoses(column, names, len(names) or MAX_COMPONENTS, bool(roles.flags))
    if roles.named.keys() & {"failures", "survivors"}:  # One row counts both kinds of unit.
        numbers = numbers * failed
    strange = numbers == STRANGE
    possible = failed & (True if sets is None else sets[np.arange(len(sets)), numbers - 1])
    unfit = strange | (numbers > 0) & ~possible
    measured = len(found.filled) == len(column)  # With no gap, it may serve as a covariate.
    unlike = strange.sum() > max(1, (numbers != 0).sum() / 2)
    if measured:
        flag = set(found.filled) == {0, 1}
        unlike = unlike or flag or unfit.sum() > max(1, len(column) / 10)
    # The caller who names one of two columns of causes has chosen between them.
    passed_over = "cause" in options and "cause" in phrase(header)
    alone = sets is None and "cause" not in roles.named and not names
    if "diagnosis" not in options and (unlike or passed_over or (alone and measured)):
        roles.others.append(roles.named.pop("diagnosis"))
        ignore = choice("it is not", **{"covariates" if measured else "ignore": [header]})
        text = f"Column {header!r} was not read as the causes that were later confirmed"
        if not unfit.any():
            offer = choice("it is them", diagnosis=header)
            table.doubts.append(Doubt(f"{text}, but may be.", [offer, ignore]))
        elif not alone and not (measured and (unfit & ~failed).sum() == (~failed).sum() > 0):
            row = int(np.argmax(unfit))
            text += f": in row {column.index[row]}, {str(column.iloc[row])!r} is not a candidate. "
            text += "If it is them, correct its cells, or give the names in components=."
            table.doubts.append(Doubt(text, [ignore]))
        return None
    remedy = (
        f"give one of {', '.join(names) or '1, 2, ...'}, or leave it blank. List any other "
        f"component in components=. If these are not confirmed causes, pass ignore={[header]}."
    )
    faults.add(strange, header, column, remedy)
    return np.where(strange, 0, numbers)


def _candidates(
    table: Table,
    roles: Roles,
    failed: np.ndarray,
    names: list[str],
    separator: str | None,
    faults: Faults,
) -> tuple[np.ndarray | None, tuple[str, ...]]:
    if "cause" in roles.named:
        header = roles.named["cause"]
        if (~failed & _filled(table.columns[header])).any() and "status" in roles.named:
            table.notes.append(f"What {header!r} says of running units plays no part.")
        return read_causes(table.columns[header], header, failed, names, separator, faults)
    if roles.flags:
        if names and len(names) < len(roles.flags):
            raise DataError(
                f"components has {len(names)} names for {len(roles.flags)} candidate columns."
            )
        flags = read_flags(table, roles.flags, failed, faults)
        table.notes += ["Candidates marked on running units play no part."] * bool(
            flags[~failed].any()
        )
        labels = tuple(names) or numbered(len(roles.flags))
        return np.pad(flags, [(0, 0), (0, len(labels) - len(roles.flags))]), labels
    for header in roles.others if 0 < failed.sum() < len(failed) else ():
        column = table.columns[header]
        worded = column.dtype.kind not in "fiubMm" and not v.NOT_DATA.intersection(
            phrase(header).split()
        )
        worded = worded and not contents(table, header).is_dates
        if worded and (_filled(column) == failed).all() and not contents(table, header).filled.size:
            raise unused_column(header, "cause")
    for header in (h for h in roles.others if phrase(h) in v.DIAGNOSES):
        filled = _filled(table.columns[header])
        if filled.any() and (filled <= failed).all() and not contents(table, header).filled.size:
            role = "cause" if (filled == failed).all() else "diagnosis"
            table.doubts.append(unused_column(header, role))
    return None, ()


def _filled(column: pd.Series) -> np.ndarray:
    which, texts = distinct(column)
    return np.array([text.casefold() not in v.MISSING for text in texts])[which]
