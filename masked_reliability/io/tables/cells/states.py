"""Whether a part was found down: from flags, from words, or from a list of the failed parts."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from masked_reliability.data.rows import Faults
from masked_reliability.io.tables import vocabulary as v
from masked_reliability.io.tables.cells.causes import read_causes
from masked_reliability.io.tables.doubts import Options
from masked_reliability.io.tables.headers import true_means_down
from masked_reliability.io.tables.table import all_text, distinct
from masked_reliability.io.tables.vocabulary import code_key, phrase

_NOTHING_DOWN = {"none", "nil", "nothing", "no", "ok", "all ok", "all good", "all working", "nff"}
_NOTHING_DOWN |= {"no fault found", "none failed", "no failure", "no failures", "[]", "{}", "set()"}
_GAPS = v.MISSING | v.NOT_SEEN


def cells_in(column: pd.Series, keys: frozenset[str] | set[str]) -> np.ndarray:
    """Say which cells hold one of these words."""
    which, texts = distinct(column)
    return np.array([code_key(text) in keys for text in texts])[which]


def read_states(
    column: pd.Series,
    header: str,
    faults: Faults,
    *,
    ticked: bool = False,
    beside: Collection[str] = (),
) -> np.ndarray:
    """Return 1 for a part found down, 0 for one found working, and NaN where nothing is said.

    In a column of ticks, a blank is the opposite of a tick. ``beside`` holds the words of the other
    parts' columns.
    """
    which, texts = distinct(column)
    keys, yes = [code_key(text) for text in texts], int(true_means_down(header) is not False)
    meanings = dict.fromkeys(_GAPS, np.nan) | dict.fromkeys(v.TRUE | {"x"}, yes)
    meanings |= dict.fromkeys(v.FALSE, 1 - yes) | v.OWN_STATES | ({"": 1 - yes} if ticked else {})
    if "t" in keys or "t" in beside:  # A lone F is a failure, except beside T.
        meanings["f"] = 1 - yes
    worded = [key if key in meanings or not key[:1].isalpha() else phrase(key) for key in keys]
    states = np.array([meanings.get(key, -1) for key in worded], float)[which]
    remedy = "write 'failed' for a part found down, 'ok' for one found working, or nothing."
    faults.add(states < 0, header, column, remedy)
    return states


def read_lists(
    column: pd.Series, header: str, options: Options, faults: Faults
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return the states of each part that is listed anywhere, and those of any other part."""
    column = column.map(_spelt_out) if column.dtype == object else column
    none, every = cells_in(column, _NOTHING_DOWN), cells_in(column, {"all", "both", "all failed"})
    blank = cells_in(column, (_GAPS | v.UNRESOLVED | v.UNKNOWN_CAUSE) - {"all"}) & ~none
    listing, given = ~(none | every | blank), options.get("components", ())
    if not any(map(str.isdigit, given)) and not any(map(str.isalpha, all_text(column[listing]))):
        given = ()  # The cells number the components.
    separator = options.get("cause_separator")
    if separator is None and column.dtype.kind == "O":
        joins = re.compile(r"\s*\n\s*" if given else r"\s*[\n,]\s*")
        column = column.map(lambda c: joins.sub("|", c.strip()) if isinstance(c, str) else c)
        if not any(map(str.isalpha, all_text(column[listing]))):
            column = column.map(lambda c: c.replace("|", " ") if isinstance(c, str) else c)
    sets, names = read_causes(column, header, listing, given, separator, faults, of_states=True)
    if "0" in names and not given:
        remedy = "write 'none' if no part had failed, and number the parts from 1."
        faults.add(listing & sets[:, names.index("0")], header, column, remedy)  # type: ignore[index]
    rest = np.where(blank, np.nan, every)
    listed = dict(zip(names, () if sets is None else sets.T, strict=True))
    spelt = {name.casefold(): name for name in names}
    for name in names if separator is None and not given else ():
        words = name.casefold().split()
        if len(words) > 1 and spelt.keys() >= set(words):  # Only spaces join these parts.
            together = listed.pop(name)
            listed |= {spelt[word]: listed[spelt[word]] | together for word in words}
    return {name: np.where(listing, x, rest) for name, x in listed.items()}, rest


def _spelt_out(cell: object) -> object:
    """Keep an empty list in a frame apart from a blank."""
    empty = isinstance(cell, list | tuple | set | frozenset | np.ndarray) and not len(cell)
    return "none" if empty else np.nan if cell is None else cell
