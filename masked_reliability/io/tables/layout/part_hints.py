"""Signs that a table records its components' states, in a layout that no option has named."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from masked_reliability.data.rows import EXACT, RIGHT, DataError
from masked_reliability.io.tables import headers as says
from masked_reliability.io.tables import vocabulary as v
from masked_reliability.io.tables.doubts import Doubt, Options, choice
from masked_reliability.io.tables.layout.contents import contents
from masked_reliability.io.tables.layout.long import grid_of
from masked_reliability.io.tables.layout.parts import canonical_part
from masked_reliability.io.tables.layout.roles import Roles
from masked_reliability.io.tables.layout.tallies import Records
from masked_reliability.io.tables.limits import MAX_COMPONENTS
from masked_reliability.io.tables.table import Table, distinct
from masked_reliability.io.tables.vocabulary import phrase

_JOINS = re.compile(r"\s*(?:[|;,+&]| and )\s*")
_OF_UNITS = {"unit", "system", "serial", "asset", "machine", "id", "sn", "vehicle"}
_FOUND = v.FAILURE_WORDS | {"down", "found", "faulty", "bad", "replaced", "autopsy"}


def check_layout(table: Table, taken: list[str], options: Options) -> None:
    """Offer the option for a layout that shows before any column has a role."""
    if options.keys() & {"long", "down", "failed_at"}:
        return
    free = [h for h in table.columns if h not in taken and not canonical_part(h)]
    spare = [h for h in free if h not in options.get("components", ())]
    left_out = [name.casefold() for name in options.get("ignore", ())]
    in_use = [h for h in table.columns if h.casefold() not in left_out]
    for doubts in (_long(table, in_use), _states(table, spare), _times(table, spare)):
        if doubt := next(doubts, None):
            table.doubts.append(doubt)
            return
    table.doubts += _lists(table, spare, "cause" in options)


def _long(table: Table, headers: list[str]) -> Iterator[Doubt]:
    """Find units that have one row for each part, and one time."""
    ids = [h for h in headers if says.words(h) & _OF_UNITS and not says.is_timed(h)]
    parts = [h for h in headers if says.words(h) & v.PART_WORDS]
    pairs = [(unit, part) for part in parts for unit in dict.fromkeys([*ids, headers[0]])]
    texts = [h for h in headers if table.columns[h].dtype.kind == "O" and h not in parts]
    for unit, part in pairs + [(unit, part) for unit in ids for part in texts]:
        m, n = len(contents(table, part).levels), len(table.rows)
        if unit == part or not 2 <= m <= min(MAX_COMPONENTS, n / 2):
            continue
        if set(map(phrase, contents(table, part).levels)) & v.PART_STATES.keys():
            continue
        if not n / m <= contents(table, unit).kinds <= n / 1.5 + 1:
            continue
        try:
            grid = grid_of(table, unit, part)
        except DataError:
            continue
        for header in (h for h in headers if h not in (unit, part)):
            found = contents(table, header)
            timed = (says.claim(header) >= says.TIMELIKE and found.is_amounts) or found.is_dates
            if not timed or (part not in parts and says.claim(header) < says.TIME):
                continue
            if grid.whole.any() or grid.agrees(found.column):
                yield Doubt(
                    f"Each {unit!r} has a row for each {part!r}, so the rows may be parts, and not "
                    "units.",
                    [
                        choice("they are parts", long=(unit, part)),
                        choice("each row is a unit", ignore=[unit]),
                    ],
                )


def _of_one_part(header: str) -> bool:
    name = says.part_name(header)
    vague = v.WHOLE_UNIT | v.HEADERS["status"] | v.STATE_WORDS | v.NOT_DATA | {"result", "outcome"}
    return phrase(name) not in vague and phrase(header) not in v.HEADERS["status"]


def _offer(headers: list[str], option: str, what: str) -> Doubt:
    choices = [choice("they do", **{option: headers}), choice("they do not", ignore=headers)]
    return Doubt(f"Columns {headers} may give the {what} of one part each.", choices)


def _states(table: Table, headers: list[str]) -> Iterator[Doubt]:
    """Find columns of words such as failed and ok, or of flags headed as in "pump failed"."""
    found, states = [], set()
    for header in filter(_of_one_part, headers):
        cells = contents(table, header)
        said = set(map(phrase, cells.levels - v.NOT_SEEN)) if len(cells.levels) < 9 else {""}
        headed = says.part_name(header) != header and says.true_means_down(header) is not None
        if said and said <= v.OWN_STATES.keys():
            found.append(header)
            states |= {v.OWN_STATES[word] for word in said}
        elif cells.is_flag and headed:
            found.append(header)
            states.add(1)
    if len(found) > 1 and 1 in states:
        yield _offer(found, "down", "state")


def _times(table: Table, headers: list[str]) -> Iterator[Doubt]:
    """Find columns headed as in "pump failure time"."""
    found = [
        h
        for h in headers
        if says.words(h) & v.FAILURE_WORDS
        and (says.is_timed(h) or says.words(h) & {"at", "date", "on"})
        and says.part_name(h) != h
        and _of_one_part(h)
        and not says.words(h) & (v.STARTS | v.COUNTING | {"first", "last", "lower", "upper"})
        and (contents(table, h).is_amounts or contents(table, h).is_dates)
    ]
    if len(set(map(says.part_name, found))) == len(found) > 1 and len(table.columns) > len(found):
        yield _offer(found, "failed_at", "failure time")


def _names_in(table: Table, header: str) -> tuple[set[str], bool]:
    """Return the names in a column, and whether they come in several companies."""
    groups = {frozenset(_JOINS.split(level)) for level in contents(table, header).levels}
    company = Counter(name for group in groups for name in group)
    mixed = any(company[name] > 1 for group in groups if len(group) > 1 for name in group)
    return set(company), mixed and len(company) <= MAX_COMPONENTS


def _lists(table: Table, headers: list[str], has_cause: bool) -> Iterator[Doubt]:
    """Find a column whose cells list names, under a header that calls them failed."""
    causes = [h for h in headers if phrase(h) in v.HEADERS["cause"] and not has_cause]
    for header in headers:
        words = says.words(header)
        if header in causes or table.columns[header].dtype.kind != "O":
            continue
        if words & (v.HINTS["cause"] | v.NOT_DATA) or phrase(header) in v.DIAGNOSES:
            continue
        names, mixed = _names_in(table, header)
        known = any(names <= _names_in(table, cause)[0] for cause in causes)
        if mixed and (words & _FOUND or known) and not contents(table, header).is_dates:
            choices = [choice("they were all found failed", down=header)]
            if not (causes or has_cause):
                choices.append(choice("one of them was the cause", cause=header))
            choices.append(choice("it plays no part", ignore=[header]))
            yield Doubt(f"Column {header!r} may list the parts that were found failed.", choices)


def check_against_lives(table: Table, roles: Roles, options: Options, records: Records) -> None:
    """Offer the option for columns that account for every failure, as the parts' would."""
    failed, exact = records.omega != RIGHT, records.omega == EXACT
    if len(roles.parts) == 1 and failed.all() and "status" not in roles.named:
        field, part, header, source = roles.parts[0]
        if (field, part, source) == ("down", 1, "") and contents(table, header).keys == {"0", "1"}:
            text = f"Column {header!r} was read as one part's state, but may be the unit's status. "
            text += "If it is the part's, add a status column."
            table.doubts.append(Doubt(text, [choice("it is the status", status=header)]))
    if roles.parts or table.doubts:
        return
    cause = roles.named.get("cause")
    if cause and "cause" not in options and says.words(cause) & _FOUND - {"failure"}:
        on_survivors = set(map(v.code_key, distinct(table.columns[cause][~failed])[1]))
        names, mixed = _names_in(table, cause)
        if mixed and on_survivors & names - v.STATUS_WORDS.keys():
            text = f"Column {cause!r} was read as candidates, but lists parts of running units too."
            choices = [choice("all were found failed", down=cause), choice("one was", cause=cause)]
            table.doubts.append(Doubt(text, choices))
    spare = [h for h in roles.others if says.claim(h) != says.SIDE and _of_one_part(h)]
    if len(spare) < 2:
        return
    numeric = {h: x for h in spare if (x := contents(table, h)).is_amounts}
    ends = {h: x.values[exact] == records.t[exact] for h, x in numeric.items() if not x.is_flag}
    ends = {header: same for header, same in ends.items() if same.any() and not same.all()}
    flags = [h for h in spare if contents(table, h).is_flag and h in numeric]
    if len(ends) > 1 and exact.sum() > 3 and np.any(list(ends.values()), 0).all():
        table.doubts.append(_offer(list(ends), "failed_at", "failure time"))
    elif len(flags) > 1 and failed.sum() >= 10 and not (cause or roles.flags):
        marks = np.sum([numeric[h].values == 1 for h in flags], 0)
        # Were the flags unrelated, some failures would have as few marks as survivors do.
        if (marks >= marks[failed].min()).mean() ** failed.sum() < 0.01:
            doubt = _offer(flags, "down", "state")
            doubt.choices[1:] = [
                choice("they mark candidates", components=flags),
                choice("they are covariates", covariates=flags),
            ]
            table.doubts.append(doubt)
