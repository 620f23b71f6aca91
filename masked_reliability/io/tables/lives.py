"""Each row's time and row type, from the columns that have those roles."""

import numpy as np

from masked_reliability.data.rows import EXACT, LEFT, RIGHT, DataError, Faults
from masked_reliability.io.tables import headers as says
from masked_reliability.io.tables.cells.dates import ages
from masked_reliability.io.tables.cells.durations import in_one_unit
from masked_reliability.io.tables.cells.numbers import Numbers
from masked_reliability.io.tables.cells.statuses import (
    from_ends,
    given_meanings,
    may_mean_survival,
    read_status,
    status_from_causes,
)
from masked_reliability.io.tables.doubts import Doubt, Options, choice
from masked_reliability.io.tables.layout.contents import contents
from masked_reliability.io.tables.layout.roles import Roles
from masked_reliability.io.tables.layout.tallies import Records, from_lists, lists_times
from masked_reliability.io.tables.layout.times import ENDS
from masked_reliability.io.tables.table import Table, distinct
from masked_reliability.io.tables.vocabulary import FAILED, UNITS, code_key, phrase


def read_numbers(
    numbers: Numbers, header: str, faults: Faults, *, one_unit: bool = False
) -> np.ndarray:
    """Return a column that must hold numbers."""
    values, bad = numbers.read(header)
    if one_unit and isinstance(units := numbers.units.get(header), np.ndarray):
        bad = bad | (units != "")
    remedy = (
        f"write a plain number, with {numbers.decimal!r} as its decimal mark. For a unit that "
        "outlasted a time, write it as in 200+; for a range, use two columns."
    )
    faults.add(bad, header, numbers.table.columns[header], remedy)
    return values


def read_lives(
    numbers: Numbers,
    roles: Roles,
    values: dict[str, np.ndarray],
    dated: list[str],
    bounds: np.ndarray | None,
    options: Options,
    faults: Faults,
) -> tuple[Records, str | None]:
    """Return the records, and their unit if it is the reader's doing.

    ``values`` holds the numbers by role, and its times are converted in place. ``bounds`` holds
    the row types that marks such as 200+ give.
    """
    table, named = numbers.table, roles.named
    listed = lists_times(table, named, options)
    timed = [*ENDS, "entry", *(("failures", "survivors") if listed else ())]
    headers = {role: named[role] for role in timed if role in named}
    headers |= {f"part {c.header}": c.header for c in roles.parts if c.field != "down"}
    if dated:
        values["time"], unended = ages(table, dated, options, faults)
        headers["time"], numbers.units[dated[1]] = dated[1], "days"
        for column in (c for c in roles.parts if c.field != "down"):
            numbers.units.setdefault(column.header, says.unit_of(column.header) or "days")
        if unended is not None:
            bounds = np.where(unended, RIGHT, EXACT)
            table.notes.append(f"With no date in {dated[1]!r}, a unit ran to {options['as_of']}.")
    unit = _convert(numbers, roles, headers, values, options)
    if listed:
        return from_lists(values["failures"], values["survivors"]), None

    ends, codes = [values[role] for role in ENDS if role in values], options.get("codes")
    running = np.zeros(len(ends[0]), bool) if bounds is None else bounds == RIGHT
    tallied = bool(named.keys() & {"failures", "survivors"})
    types = None
    if "status" in named:
        types = read_status(table, named["status"], codes, ends[-1], faults)
    elif "cause" in named and len(ends) == 1 and not tallied:
        types = status_from_causes(table.columns[named["cause"]], named["cause"], codes, running)
    types = _with_remarks(table, roles, types, given_meanings(codes))
    if bounds is not None:
        types = _with_bounds(table, named, headers["time"], types, bounds, faults)
    if len(ends) == 2:
        main = "" if "time" not in values else "upper" if "lower" in values else "lower"
        return Records(*from_ends(ends[0], ends[1], types, main, faults), values.get("count")), unit
    if types is None:
        types = np.full(len(ends[0]), EXACT)
        table.notes += ["There is no status column, so every row is a failure."] * (not tallied)
    omega = np.where(types == FAILED, EXACT, types)
    if options.get("inspection") == "once":
        omega[omega == EXACT] = LEFT
    return Records(ends[0], omega, None, values.get("count")), unit


def _with_remarks(
    table: Table, roles: Roles, types: np.ndarray | None, meanings: dict[str, int]
) -> np.ndarray | None:
    """Apply the caller's codes for words such as "runout" in a column of causes or remarks."""
    headers = [*roles.others, *filter(None, [roles.named.get("cause")])]
    words = {key: kind for key, kind in meanings.items() if may_mean_survival(key)}
    if "status" in roles.named:
        words = {k: words[k] for k in words.keys() - contents(table, roles.named["status"]).keys}
    for header in headers if words else ():
        if contents(table, header).wordings:
            which, texts = distinct(table.columns[header])
            said = np.array([words.get(code_key(text), -1) for text in texts])[which]
            if (said >= 0).any():
                types = np.full(len(said), FAILED) if types is None else types
                types = np.where((said >= 0) & (types != RIGHT), said, types)
                table.notes.append(f"The given codes apply to words in {header!r}.")
    if meanings and types is None:
        raise DataError("codes= was given, but no status column was found. Name it in status=.")
    return types


def _with_bounds(
    table: Table,
    named: dict[str, str],
    header: str,
    types: np.ndarray | None,
    bounds: np.ndarray,
    faults: Faults,
) -> np.ndarray:
    marked = bounds != EXACT
    table.notes.append(f"By {header!r} itself, {marked.sum()} rows are censored.")
    if types is None:
        return bounds
    if status := named.get("status"):
        # A flag for censoring does not say on which side, and "failed" suits a time such as <200.
        either = (bounds == LEFT) & ((types == FAILED) | ("cens" in phrase(status)))
        remedy = f"this contradicts column {header!r}, which is censored here. Correct one of them."
        faults.add(marked & (types != bounds) & ~either, status, table.columns[status], remedy)
    return np.where(marked, bounds, types)


def _convert(
    numbers: Numbers,
    roles: Roles,
    headers: dict[str, str],
    values: dict[str, np.ndarray],
    options: Options,
) -> str | None:
    """Bring all times to one unit, whether cells, headers or a column of units state theirs."""
    table, wanted = numbers.table, options.get("time_unit")
    units = {h: numbers.units.get(h, says.unit_of(h) or "") for h in headers.values()}
    sources = {column.header: column.source for column in roles.parts}
    stating = dict.fromkeys(sources.get(h) or h for h, unit in units.items() if len(unit))
    where = " and ".join(map(repr, stating))
    bare = [header for header, unit in units.items() if not len(unit)]
    for header in numbers.partly_named & units.keys() if not wanted else ():
        if isinstance(units[header], str) and units[header] == "seconds":
            text = f"Only some times in {header!r} end in a letter, which was read as seconds. "
            text += "If S marks a survivor, write + in its place."
            table.doubts.append(Doubt(text, [choice("it is seconds", time_unit="seconds")]))
    for header in roles.others if not numbers.units else ():
        levels = contents(table, header).wordings and contents(table, header).levels
        spelt = {UNITS.get(phrase(level)) for level in levels}
        if not spelt or (None in spelt and len(spelt) < 3) or (len(spelt) < 2 and not wanted):
            continue
        about = says.words(header) - {"unit", "units", "uom", "of", "measure", "time"}
        sure = bool(bare) and about <= says.words(bare[0])
        if not bare and about:  # The times have a unit, and these are another column's.
            continue
        if sure or wanted:
            which, texts = distinct(table.columns[header])
            each = np.array([UNITS.get(phrase(text), "") for text in texts])[which]
            units |= dict.fromkeys(bare or units, each)
            where = f"column {header!r}"
            break
        if not about or (says.claim(header) != says.SIDE and max(map(len, levels)) > 1):
            offer = choice("it does; convert them", time_unit=min(filter(None, spelt)))
            text = f"The times were read as they stand, but column {header!r} may give their units."
            table.doubts.append(Doubt(text, [offer, choice("it does not", ignore=[header])]))
    times = in_one_unit({h: values[role] for role, h in headers.items()}, units, wanted, where)
    values |= {role: times[header] for role, header in headers.items()}
    if wanted:
        return UNITS[wanted.casefold()]
    spans = [h for h in headers.values() if contents(table, h).days is not None]
    table.notes += [f"Durations in {header!r} are read in days." for header in spans]
    return "days" if spans else None
