"""A researcher's own generator of data, which a study calls in place of `simulate`."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import jax
import numpy as np
from jax import Array

from masked_reliability.arrays import PyTree
from masked_reliability.data.records import Data, columns_of, is_blank, row_types, with_row_types
from masked_reliability.data.rows import LEFT, DataError
from masked_reliability.models.binding import match
from masked_reliability.models.model import Model, system_of
from masked_reliability.runtime.compiler import on_host

_TRIAL_UNITS = 1 << 17  # About so many units are drawn to check and describe a generator.


@jax.tree_util.register_static
@dataclass(frozen=True)
class Generator:
    """A user's function ``(key, n) -> Data``, and the kinds of record that trial samples hold."""

    function: Callable[[Array, int], Data] = field(compare=False)
    model: Model  # The true model, to whose components and covariates the records are matched.
    # Each study compiles the function anew, in case a value that it reads has changed.
    token: uuid.UUID = field(default_factory=uuid.uuid4)
    row_types: frozenset[int] = frozenset()
    columns: frozenset[str] = frozenset()  # See `Design.columns`.
    checksums: tuple[str, ...] = ()  # Of the trial samples; a checkpoint checks them on resuming.

    @classmethod
    def of(cls, function: object, model: Model, n: int) -> "Generator":
        """Check a function by drawing trial samples of n units."""
        if not callable(function):
            raise TypeError(f"generate takes a function (key, n) -> mr.Data, not {function!r}.")
        new = cls(function, model)
        trials = new._trials(n)
        rows = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), trials)
        rows = rows[rows.count != 0]
        try:  # Values cannot be checked while they are traced.
            columns: PyTree = columns_of(rows)
            Data.from_arrays(**columns, components=rows.components or None)
        except DataError as error:
            raise DataError(f"Trial samples from generate hold invalid rows. {error}") from error
        # Traced row types are assumed to include left censoring, whose integrals are costly.
        no_windows = rows.t_upper is None and LEFT not in rows.omega
        hidden = {"candidates"} if is_blank(rows, "candidates") else set()
        leaves = [np.nan_to_num(a.ravel() * 1.0, posinf=-1) for a in jax.tree.leaves(trials)]
        return replace(
            new,
            row_types=row_types(rows) - {LEFT} if no_windows else row_types(rows),
            columns=frozenset(columns.keys() - hidden),
            checksums=tuple(f"{a @ np.sqrt(1 + np.arange(len(a))):.9g}" for a in leaves),
        )

    def _trials(self, n: int) -> Data:
        """Call the user's generator with several keys, and return the samples stacked on axis 0."""

        def draw() -> Data:
            keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), 2 + _TRIAL_UNITS // n)
            return jax.lax.map(lambda key: self(key, n), keys)

        try:
            with on_host():
                trials: Data = jax.tree.map(np.asarray, jax.jit(draw)())
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(
                "generate must be pure JAX, since it is compiled: draw with jax.random, keep "
                "every shape fixed, and use jnp.where in place of if and of boolean indices."
            ) from error
        if all((a == a[:1]).all() for a in jax.tree.leaves(trials)):
            raise ValueError(
                "generate gives the same data for every key. Draw with jax.random from the key "
                "that it is passed: NumPy's generators would run only once, when it is compiled."
            )
        return trials

    def __call__(self, key: Array, n: int) -> Data:
        data = self.function(key, n)
        if not isinstance(data, Data):
            raise TypeError(
                f"generate returned a {type(data).__name__}. Return mr.Data.from_arrays(...)."
            )
        data = match(system_of(self.model), self.model.names, data).data
        data = jax.tree.map(lambda a: a.astype(float) if a.dtype.kind == "f" else a, data)
        if not self.row_types or self.row_types == row_types(data):
            return data
        # A row of a type that the trials never showed must fail its replication, not be misread.
        count = jax.numpy.where((data.omega == LEFT) & (data.count != 0), np.nan, data.count)
        return with_row_types(replace(data, count=count), self.row_types)
