"""Lifetime records as a pytree whose leaves all have one entry per row."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce, singledispatch
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from masked_reliability.arrays import AnyArray, PyTree
from masked_reliability.data.categories import Categories
from masked_reliability.data.columns import BLANKS, BY_COMPONENT, COLUMNS, TRUNCATIONS
from masked_reliability.data.rows import INTERVAL, RIGHT, ROW_TYPES, DataError, Faults
from masked_reliability.data.validation import array_module, checked_columns, is_traced, numbered

if TYPE_CHECKING:
    import pandas as pd

_LEAVES = (*COLUMNS, "covariates", "_group", "_spare")
_STATIC = ("components", "_kinds", "_groups", "_open_ended")
_QUOTED = r"""(?:'(?:[^'\\]|\\.)*'|"[^"]*")"""
_TIME_READ = re.compile(
    r"(?:^Read |; )((?:(?:\w+ )?times?|lower|upper|age)(?: in (\w+))? "
    rf"from ({_QUOTED})(?: to {_QUOTED})?)",
    re.MULTILINE,
)


@dataclass(frozen=True, eq=False, repr=False)
class Data:
    """Lifetime records. Build them with `read_data`, `simulate` or `Data.from_arrays`.

    ``len(data)`` is the number of rows, and ``data[rows]`` selects some, under ``jit`` too.

    Attributes
    ----------
    t : array, shape (n,)
        The failure or censoring time, or the start of an interval.
    omega : integer array, shape (n,)
        The row type: 0 right, 1 exact, 2 left, 3 interval.
    t_upper : array, shape (n,), or None
        The end of an interval. It equals ``t`` on other rows.
    candidates : boolean array, shape (n, m), or None
        The candidate sets. None makes every component a candidate.
    count : array, shape (n,)
        How many units share the row.
    entry : array, shape (n,), or None
        The age at which the unit came under observation (left truncation).
    right_truncation : array, shape (n,), or None
        The unit is in the data only because it failed by this age. Infinite if it would have been
        recorded whenever it failed.
    covariates : dict of arrays, shape (n,)
        Further columns, by name. ``numpy.asarray`` gives the text of a categorical one.
    components : tuple of str
        The names of the components; ``"1"``, ``"2"``, ... if they have none.
    diagnosis : integer array, shape (n,), or None
        The true cause of a failure that was later resolved, as a number from 1. Otherwise 0.
    down : integer array, shape (n, m), or None
        Whether each component had failed when the system failed or was censored: 1, 0, or -1 if
        that is not known.
    after : array, shape (n, m), or None
        An age at which each component was seen working.
    by : array, shape (n, m), or None
        An age by which it had failed, so that it failed in (after, by]. Equal ends give that
        time exactly.
    reading : str
        How `read_data` understood the file.
    """

    t: Any
    omega: Any
    t_upper: Any
    candidates: Any
    count: Any
    entry: Any
    covariates: dict[str, Any]
    components: tuple[str, ...]
    # The row types that may occur. Traced code skips the work for the others.
    _kinds: frozenset[int]
    # Censored rows with the same group share their type and times, so traced code can integrate
    # once per group. Only `simulate` knows this without looking at the values.
    _group: AnyArray | None = None
    _groups: int = 0
    diagnosis: Any = field(default=None, kw_only=True)
    down: Any = field(default=None, kw_only=True)
    after: Any = field(default=None, kw_only=True)
    by: Any = field(default=None, kw_only=True)
    right_truncation: Any = field(default=None, kw_only=True)
    # The table's other columns of categories, which become covariates when a model names them.
    _spare: dict[str, Categories] = field(default_factory=dict, kw_only=True)
    # A table with down1 and down2 alone does not show that there is no third component.
    _open_ended: bool = field(default=False, kw_only=True)
    reading: str = field(default="", kw_only=True)
    # What the source calls each row, for messages. It is not part of the pytree.
    _rows: np.ndarray | None = field(default=None, kw_only=True)

    @classmethod
    def from_arrays(
        cls,
        t: ArrayLike | Sequence[float],
        omega: object = "exact",
        *,
        t_upper: object = None,
        candidates: object = None,
        count: object = None,
        entry: object = None,
        covariates: Mapping[str, object] | None = None,
        components: Sequence[str] | None = None,
        diagnosis: object = None,
        down: object = None,
        after: object = None,
        by: object = None,
        right_truncation: object = None,
    ) -> Data:
        """Build data from arrays, any of which may be traced.

        Concrete values are validated. Traced values cannot be: an invalid traced row gives a
        log-likelihood that is not finite.

        Parameters
        ----------
        t, t_upper, count, entry : array_like, shape (n,)
            As the attributes of the same names.
        omega : str or array_like, shape (n,)
            ``"exact"``, ``"right"``, ``"left"`` or ``"interval"``, for all rows or for each; or
            the codes 1, 0, 2, 3; or booleans, true for an exact failure.
        candidates : array_like, shape (n, m)
            True where a component may have been the cause.
        covariates : mapping of str to array_like, shape (n,)
            Numbers, text or pandas categoricals.
        components : sequence of str, optional
            Names for the columns of ``candidates``.
        diagnosis : array_like, shape (n,)
            A name or a number from 1. It is NaN or None where there is none, or 0 throughout.
        down, after, by : array_like, shape (n, m)
            As the attributes of the same names. NaN says nothing.
        right_truncation : float or array_like, shape (n,)
            The age by which a unit had to fail to be in the data. NaN or infinity means none.

        Examples
        --------
        >>> import masked_reliability as mr
        >>> mr.Data.from_arrays([2.0, 5.0], omega=["exact", "right"], count=[1, 9])
        Data(2 rows, 10 units: 1 exact, 9 right)
        """
        arguments = locals()
        given = {name: arguments[name] for name in COLUMNS}
        return build_data(**checked_columns(given, covariates, components, Faults()))

    @classmethod
    def stack(cls, groups: Sequence[Data]) -> Data:
        """Join data sets along a new first axis, for ``jax.vmap``.

        They may differ in length and in row types. Shorter ones are padded with rows of count 0.

        Examples
        --------
        >>> import jax, masked_reliability as mr
        >>> groups = [mr.Data.from_arrays([1, 3]), mr.Data.from_arrays([2, 4, 4], [1, 1, 0])]
        >>> fit = jax.vmap(lambda data: mr.solve(mr.single("exponential"), data))
        >>> print(fit(mr.Data.stack(groups)).theta.ravel().round(4))
        [0.5 0.2]
        """
        sets = [as_data(group) for group in groups]
        if not sets or any(np.ndim(data.t) != 1 for data in sets):
            raise DataError(
                "Data.stack takes a list of one or more data sets, none itself a stack."
            )
        m, open_ended = max(len(d.components) for d in sets), all(d._open_ended for d in sets)
        sets = _made_alike([widened(data, m) for data in sets])
        columns: dict[str, Any] = dict.fromkeys(COLUMNS)
        for name in {name for data in sets for name in columns_of(data)}:
            columns[name] = _stacked(name, [filled(data, name) for data in sets])
        real = np.arange(max(map(len, sets))) < np.array([len(data) for data in sets])[:, None]
        columns["count"] = array_module(columns["count"]).where(real, columns["count"], 0)

        def in_common(groups: list[dict[str, PyTree]]) -> dict[str, PyTree]:
            names = [name for name in groups[0] if all(name in group for group in groups)]
            return {name: _stacked(name, [group[name] for group in groups]) for name in names}

        return cls(
            **columns,
            covariates=in_common([data.covariates for data in sets]),
            components=sets[0].components,
            _kinds=frozenset().union(*map(row_types, sets)),
            _spare=in_common([data._spare for data in sets]),
            _open_ended=open_ended,
        )

    def to_frame(self) -> pd.DataFrame:
        """Return the records in the canonical columns, which `read_data` reads back.

        Further columns hold the names of the components, and the levels of categorical covariates,
        so that these survive in a file.
        """
        import pandas as pd

        from masked_reliability.io.tables.names import name_columns

        columns: dict[str, Any] = {}
        for name, values in columns_of(self).items():
            column = COLUMNS[name]
            cells = np.asarray(values, bool if column.dtype is bool else float)
            cells = np.where(cells == column.blank, np.nan, cells) if column.has_gaps else cells
            if column.components == "each":
                stem = "x" if name == "candidates" else name
                columns |= {f"{stem}{j + 1}": own for j, own in enumerate(cells.T)}
            elif name != "count" or (cells != 1).any():
                columns[name] = cells
        columns["omega"] = np.array(ROW_TYPES, object)[np.asarray(self.omega)]
        if self.t_upper is not None:
            columns["t_upper"] = np.where(self.omega == INTERVAL, columns["t_upper"], np.nan)
        if both := [name for name in self.covariates if name in columns]:
            raise ValueError(
                f"The covariates {both} share their names with findings or other columns of the "
                "records. Rename them."
            )
        for name, x in self.covariates.items():
            coded = isinstance(x, Categories)
            columns[name] = pd.Categorical(np.asarray(x), x.levels) if coded else np.asarray(x)
        frame = pd.DataFrame(columns | name_columns(self.components, self.covariates, len(self)))
        frame.attrs["components"] = self.components
        return frame

    def __len__(self) -> int:
        return int(np.shape(self.t)[-1])

    def __getitem__(self, rows: Any) -> Data:
        if isinstance(rows, int | np.integer):
            rows = [rows]
        if isinstance(rows, list):
            rows = np.asarray(rows)
        lift = jax.numpy.asarray if is_traced(rows) else lambda column: column
        labels = None if self._rows is None or is_traced(rows) else np.asarray(self._rows)[rows]
        return replace(map_arrays(lambda column: lift(column)[rows], self), _rows=labels)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_spare": {}} | state)  # Older pickles lack it.

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.t) != 1:
            return f"Data(t of shape {np.shape(self.t)})"
        units = np.bincount(np.asarray(self.omega), np.asarray(self.count), len(ROW_TYPES))
        totals = dict(zip(ROW_TYPES, units, strict=True))
        order = ("exact", "right", "left", "interval")
        kinds = ", ".join(f"{totals[kind]:.10g} {kind}" for kind in order if totals[kind])
        names = f"; components {', '.join(self.components)}" if self.components else ""
        return f"Data({len(self)} rows, {units.sum():.10g} units: {kinds}{names})"


# In JAX 0.7, `register_dataclass` cannot leave out fields, as ``reading`` and ``_rows`` are here.
jax.tree_util.register_pytree_node(
    Data,
    lambda data: (
        [getattr(data, name) for name in _LEAVES],
        tuple(getattr(data, name) for name in _STATIC),
    ),
    lambda static, leaves: Data(**dict(zip(_LEAVES + _STATIC, (*leaves, *static), strict=True))),
)


def build_data(
    *,
    row_types: frozenset[int],
    labels: np.ndarray | None = None,
    spare: Mapping[str, Categories] | None = None,
    open_ended: bool = False,
    **fields: Any,
) -> Data:
    """Return `Data` from its public ``fields`` and its private ones, without validation.

    ``row_types`` are the codes of ``omega`` that may occur, ``labels`` the source's names for the
    rows, and ``spare`` its unused categorical columns. ``open_ended`` says that the system may have
    more components than the columns show.
    """
    spare = dict(spare or {})
    return Data(**fields, _kinds=row_types, _rows=labels, _spare=spare, _open_ended=open_ended)


def columns_of(data: Data) -> dict[str, AnyArray]:
    """Return the columns (``t``, ``omega``, ...) that are not None, by name; no covariates."""
    return {name: values for name in COLUMNS if (values := getattr(data, name)) is not None}


def filled(data: Data, name: str) -> AnyArray:
    """Return the column ``name`` or, if it is None, its default for each row (0 for entry)."""
    columns, column = columns_of(data), COLUMNS[name]
    if name in columns:
        return columns[name]
    blank = column.blank_beside(columns)
    shape = (len(data), len(data.components)) if column.components == "each" else (len(data),)
    dtype = data.t.dtype if column.dtype is float else column.dtype
    return array_module(blank).full(shape, blank, dtype)


def is_blank(data: Data, name: str) -> bool:
    """Say whether a column is None or is known, not being traced, to be blank in every row."""
    if (values := getattr(data, name)) is None:
        return True
    blank = COLUMNS[name].blank_beside(columns_of(data))
    if blank is None or is_traced((values, blank)):
        return False
    # A survivor's candidate set means nothing, whether or not it was emptied.
    same = np.greater_equal if name == "candidates" else np.equal
    return bool(same(values, blank).all())


def has_truncation(data: Data) -> bool:
    """Say whether the data have a column that truncates the sample, such as ``entry``."""
    return bool(TRUNCATIONS.keys() & columns_of(data))


def without_blank_findings(data: Data) -> Data:
    """Set the data's diagnosis, down, or after and by to None if no row records them."""
    groups = ("diagnosis",), ("down",), ("after", "by")
    empty = [group for group in groups if all(is_blank(data, name) for name in group)]
    cleared: dict[str, Any] = {name: None for group in empty for name in group}
    return replace(data, **cleared)


def candidates_of(data: Data, m: int) -> np.ndarray:
    """Return which components may have caused each row's failure, (n, m)."""
    sets = np.ones((len(data), m), bool) if data.candidates is None else np.asarray(data.candidates)
    if data.down is not None:  # The cause counts as down.
        sets = sets & (np.asarray(data.down) != 0)
    if data.diagnosis is None:
        return sets
    diagnosis = np.asarray(data.diagnosis)[:, None]
    return np.where(diagnosis > 0, diagnosis == np.arange(1, m + 1), sets)


def distinct_rows(data: Data) -> tuple[np.ndarray, np.ndarray]:
    """Return the data's distinct rows as a sorted matrix, and the number of units in each.

    Data sets that differ only in the order or grouping of their rows, in columns that are blank
    throughout, or in their covariates give the same result. The data must not be traced.
    """
    cells = [
        filled(data, name)
        for name, column in COLUMNS.items()
        if name != "count" and not (column.components and is_blank(data, name))
    ]
    counted = data.count > 0
    rows, which = np.unique(np.column_stack(cells)[counted], axis=0, return_inverse=True)
    return rows, np.bincount(which.ravel(), data.count[counted])


def row_types(data: Data) -> frozenset[int]:
    """Return the codes of the row types that may occur, which are known under ``jit`` too."""
    return data._kinds


def with_row_types(data: Data, types: frozenset[int]) -> Data:
    """Return the records, declared to hold only rows of these types."""
    return replace(data, _kinds=types)


def row_labels(data: Data) -> np.ndarray | None:
    """Return what the source calls each row, for messages, or None if rows go by position."""
    return data._rows


class RowGroups(NamedTuple):
    """Sets of censored rows that share their type and times, and so can be integrated once."""

    of_row: AnyArray  # (n,) each row's group, or -1 if it has none
    size: int  # the number of groups


def row_groups(data: Data) -> RowGroups | None:
    """Return the groups of censored rows with the same type and times; None if none were marked."""
    return None if data._group is None else RowGroups(data._group, data._groups)


def with_row_groups(data: Data, groups: RowGroups | None) -> Data:
    """Return the data with these groups of identical censored rows marked, or with none."""
    of_row, size = groups or (None, 0)
    return replace(data, _group=of_row, _groups=size)


def spare_columns(data: Data) -> dict[str, Categories]:
    """Return the source table's unused categorical columns, which may become covariates."""
    return data._spare


def with_only_covariates(data: Data, covariates: Mapping[str, AnyArray]) -> Data:
    """Return the data with only these covariates, and without the unused categorical columns."""
    return replace(data, covariates=dict(covariates), _spare={})


def map_arrays(function: Callable[[AnyArray], AnyArray], data: Data) -> Data:
    """Apply a function to each array of the data, keeping the row labels and ``reading``.

    ``jax.tree.map`` would drop those two.
    """
    return replace(jax.tree.map(function, data), reading=data.reading, _rows=data._rows)


def without_components(data: Data) -> Data:
    """Return the records without what they say of the components."""
    cleared: dict[str, Any] = {name: None for name, column in COLUMNS.items() if column.components}
    return replace(data, components=(), **cleared)


def reordered(data: Data, names: tuple[str, ...]) -> Data:
    """Return the same records with their components in another order."""
    if names == data.components:
        return data
    order = np.array([data.components.index(name) for name in names])
    numbers = np.append(0, np.argsort(order) + 1).astype(np.int32)
    moved: dict[str, Any] = {}
    for name, values in columns_of(data).items():
        if COLUMNS[name].components == "each":
            moved[name] = values[:, order]
        elif COLUMNS[name].components == "number":
            moved[name] = array_module(values).asarray(numbers)[values]
    return replace(data, components=names, **moved)


def widened(data: Data, m: int) -> Data:
    """Pad the data to ``m`` components, with nothing known of the added ones.

    Only data whose table left the number open are padded, as columns down1 and down2 alone do.
    """
    if not data._open_ended:
        return data
    more = max(m - len(data.components), 0)
    wider = {
        name: array_module(values).pad(values, [(0, 0), (0, more)], constant_values=BLANKS[name])
        for name, values in columns_of(data).items()
        if name in BY_COMPONENT and name in BLANKS
    }
    names = numbered(len(data.components) + more)
    return replace(data, components=names, _open_ended=False, **wider)


def with_covariate(data: Data, name: str) -> Data:
    """Return the data with the source table's column ``name`` turned into a covariate, if possible.

    It may be an unused categorical column, or one such as ``down1`` or ``diagnosis`` that was read
    as describing components, and then no longer does.
    """
    if name in data._spare:
        spare = {other: column for other, column in data._spare.items() if other != name}
        covariates = data.covariates | {name: data._spare[name]}
        return replace(data, covariates=covariates, _spare=spare)
    found = re.fullmatch(r"(down|after|by)_?([1-9]\d*)|diagnosis", name.lower())
    if name in data.covariates or not found or is_traced(data):
        return data
    kind, j = found[1] or "diagnosis", int(found[2] or 1) - 1
    if getattr(data, kind) is None or j >= max(len(data.components), 1):
        return data
    cells = np.array(getattr(data, kind))
    column = cells[:, j] if cells.ndim == 2 else cells
    values = np.where(column < 0, np.nan, column.astype(float))
    column[:] = BLANKS[kind]
    changes: dict[str, Any] = {"covariates": data.covariates | {name: values}, kind: cells}
    data = without_blank_findings(replace(data, **changes))
    if data._open_ended and data.down is None and data.by is None:
        return replace(data, components=(), _open_ended=False)
    return data


class TimeSource(NamedTuple):
    """A column from which `read_data` took the times: its header, unit and description."""

    phrase: str  # such as "time in hours from 'Age'"
    unit: str  # the unit to which the times were converted, or "" if they were not
    header: str


def time_sources(data: Data) -> list[TimeSource]:
    """Return the columns that gave the data's times; none unless they were read from a table."""
    found = _TIME_READ.findall(data.reading)
    return [TimeSource(phrase, unit, ast.literal_eval(header)) for phrase, unit, header in found]


def describe_units(data: Data) -> str:
    """Return the numbers of failures and survivors, and the columns that gave the time."""
    count, running = np.asarray(data.count), np.asarray(data.omega) == RIGHT
    totals = {"failure": count[~running].sum(), "survivor": count[running].sum()}
    units = " and ".join(f"{n:.10g} {word}{'s' * int(n != 1)}" for word, n in totals.items())
    if data.by is not None and not totals["failure"]:  # Components may have failed even so.
        units += f", with {count @ np.isfinite(data.by).sum(1):.10g} failures of components"
    return "; ".join([units, *(source.phrase for source in time_sources(data))])


def _made_alike(groups: list[Data]) -> list[Data]:
    """Put data sets' components in one order; raise if their components or covariates differ."""
    declared = dict.fromkeys(
        name for g in groups for name, x in g.covariates.items() if isinstance(x, Categories)
    )
    groups = [reduce(with_covariate, declared, g) for g in groups]
    names = next((group.components for group in groups if group.components), ())
    for i, group in enumerate(groups):
        if group.components and set(group.components) != set(names):
            raise DataError(
                f"Data set {i} has the components {', '.join(group.components)}, but an earlier "
                f"one has {', '.join(names)}. Read them all with the same components=[...]."
            )
        if odd := sorted(set(group.covariates) ^ set(groups[0].covariates)):
            raise DataError(
                f"Data sets 0 and {i} differ in the columns {odd}. Give every set the same "
                "covariates, or leave those out with read_data(ignore=[...])."
            )
    return [reordered(g, names) if g.components else replace(g, components=names) for g in groups]


def _stacked(name: str, columns: Sequence[PyTree]) -> PyTree:
    """Stack one column of several data sets. `Categories` get the union of their levels.

    A shorter column is padded with copies of its last row, which unlike zeros keep the padding's
    terms in the log-likelihood finite.
    """
    coded = [column for column in columns if isinstance(column, Categories)]
    if not coded:
        xp, rows = array_module(columns), np.arange(max(map(len, columns)))
        return xp.stack([xp.asarray(a)[np.minimum(rows, len(a) - 1)] for a in columns])
    if len(coded) < len(columns):
        raise DataError(f"{name!r} holds numbers in one data set and categories in another.")
    levels = list(dict.fromkeys(level for column in coded for level in column.levels))
    if all(list(column.levels) == sorted(column.levels) for column in coded):
        levels.sort()
    return Categories(_stacked(name, [a.recoded(levels).codes for a in coded]), tuple(levels))


@singledispatch
def as_data(data: object, covariates: Sequence[str] = (), names: Sequence[str] = ()) -> Data:
    """Return ``data`` as `Data`. `io.tables.reader` registers the cases for frames and paths.

    A missing value in one of ``covariates`` is refused now, while the source's row labels are at
    hand. ``names`` are the model's components, which a table's diagnoses may refer to.
    """
    if isinstance(data, Data):
        faults = Faults(data._rows)
        for name in covariates:
            data = with_covariate(data, name)
            values = data.covariates.get(name, 0)
            if isinstance(values, Categories):
                values = values.lookup([0.0] * len(values.levels), np.nan)
            if np.ndim(values) == 1 and not is_traced(values):
                remedy = "the covariate is missing or infinite. Fill it in, or remove the row."
                faults.add(~np.isfinite(values), name, values, remedy)
        faults.check()
        return data
    raise TypeError(
        f"data must be Data, a table or a path, not {type(data).__name__}. "
        "Build it with mr.read_data or mr.Data.from_arrays."
    )
