"""Data rows of one type, cut into *blocks*: equal batches that fit in the processor's cache.

Rows are *known* if they are NumPy arrays, and *traced* if they are JAX's placeholders.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from masked_reliability.arrays import AnyArray
from masked_reliability.likelihood.fast.products import products_of
from masked_reliability.likelihood.rows import MARKS, Exact, Running, Windows, select
from masked_reliability.likelihood.windows import is_proportional, is_separate
from masked_reliability.models.system.system import System
from masked_reliability.numerics.quadrature import PANEL_NODES
from masked_reliability.runtime import meshes
from masked_reliability.runtime.compiler import aligned_empty, device
from masked_reliability.runtime.sums import stored

Rows = Exact | Running | Windows


def _window_points(system: System, closed_form: bool) -> int:
    """Return the evaluations for one censoring interval: its ends, or about 4 quadrature panels."""
    return 2 if closed_form else 4 * PANEL_NODES * (1 + system.cuts)


def sample_cost(system: System, rows: int, windows: int) -> int:
    """Return the work of one pass over a sample, in evaluations of a Weibull component."""
    return system.cost * (rows + windows * _window_points(system, is_separate(system)))


def block_rows(system: System, rows: Rows, fitting: bool = True, padded: bool = False) -> int:
    """Return how many data rows to evaluate together: a power of two that bounds the memory.

    A block has a budget of values for each component, and a row takes one for each time at which it
    evaluates the families. ``fitting`` means the derivatives of `likelihood.fast`, which also store
    each term of a row's likelihood, and integrate every censoring interval whose causes compete. A
    block that is ``padded`` to its full size has a smaller budget, since a small sample pays for
    all of it.
    """
    on_cpu, values = device().platform == "cpu", 1 if rows.states is None else 3
    budget = (256 if on_cpu else 4096) if padded else (1024 if on_cpu else 1 << 18)
    # A failure of one of a pair has a closed form, whatever is known of the other.
    closed_pair = system.m == 2 and not isinstance(rows, Running)
    values *= system.frailties(states=rows.states is not None and not closed_pair)
    if isinstance(rows, Windows):
        simple = rows.states is None and (rows.candidates is None or is_proportional(system))
        closed_form = is_separate(system) or (simple and not fitting)
        values *= _window_points(system, closed_form) * (len(rows.weight) if closed_form else 1)
    elif fitting:
        products = products_of(system, isinstance(rows, Exact), rows.states is not None)
        if products and not products.separable:
            values = max(values, len(products.holds) * system.size // 256)
    least = 16 if values <= 4096 else 1  # A row may hold nodes in both time and a frailty.
    return 1 << max(budget // values, least).bit_length() - 1


class Form(NamedTuple):
    """The type of the data rows packed in a matrix, and each field's shape, for unpacking them.

    A shape leaves out the last axis, of rows, and is None if the field is absent.
    """

    kind: type[Rows]
    shapes: tuple[tuple[int, ...] | None, ...]

    @classmethod
    def of(cls, rows: Rows) -> "Form":
        """Return the type of these rows and the shapes of their fields."""
        return cls(type(rows), tuple(None if a is None else a.shape[:-1] for a in rows))

    def rows(self, block: AnyArray) -> Rows:
        """Unpack a matrix of data, (fields, rows), into the named fields of this type of row."""
        fields, start = [], 0
        for name, shape in zip(self.kind._fields, self.shapes, strict=True):
            end = start + (0 if shape is None else math.prod(shape))
            values = None if shape is None else block[start:end].reshape(*shape, block.shape[-1])
            fields.append(values != 0 if name in MARKS and shape else values)
            start = end
        return self.kind._make(fields)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Blocks:
    """Data rows of one type in equal batches, as ``values`` of shape (blocks, fields, rows).

    Only the first ``used`` blocks count, or all if that is None. A block is filled out with
    zero-weight copies of a real row, at which every family is finite.
    """

    values: AnyArray
    used: AnyArray | int | None
    form: Form = field(metadata={"static": True})

    @classmethod
    def for_fitting(cls, system: System, rows: Rows, pool: int = 1) -> "Blocks":
        """Cut rows into blocks for a fit. NumPy rows get room for a multiple of ``pool`` blocks.

        Blocks of NumPy rows have one size, so that samples of every size share compiled code.
        """
        return cls.of(rows, block_rows(system, rows, padded=_is_known(rows)), pool)

    @classmethod
    def for_drawn(cls, system: System, rows: Rows) -> "Blocks":
        """Cut into blocks, for a fit, a sample that is drawn inside compiled code on one device.

        Each unit then appears under every row type, with zero weight in all but its own. Costly
        rows of zero weight are moved to the last blocks, which are skipped. Do not differentiate
        this.
        """
        n, size = len(rows.y), block_rows(system, rows)
        if n <= size or not (isinstance(rows, Windows) or rows.states is not None):
            return cls.of(rows, size, spread=False)
        return cls.compacted(rows, size)

    @classmethod
    def compacted(cls, rows: Rows, size: int) -> "Blocks":
        """Cut traced rows into blocks with those of zero weight last, where sums can skip them."""
        n, counts = len(rows.y), (rows.weight != 0).reshape(-1, len(rows.y)).any(0)
        ahead = jnp.cumsum(counts, dtype=np.int32)
        places = jnp.where(counts, ahead - 1, ahead[-1] + np.arange(n, dtype=np.int32) - ahead)
        order = jnp.zeros(n, np.int32).at[places].set(np.arange(n, dtype=np.int32))
        blocks = cls.of(select(stored(rows), order), size, spread=False)
        return cls(blocks.values, -(-ahead[-1] // blocks.values.shape[-1]), blocks.form)

    @classmethod
    def for_autodiff(cls, system: System, rows: Rows, snug: bool = False) -> "Blocks":
        """Cut rows into blocks for reverse-mode autodiff, whose loop must have a fixed length.

        Known rows are padded to a power of two, so that new data seldom compile anything. Inside
        a caller's program, which may run millions of times, ``snug`` adds only a sixteenth or so.
        """
        n, room = len(rows.y), 1 << max(len(rows.y) - 1, 7).bit_length()
        room = n + -n % max(room // 16, 4) if snug else room
        size = min(block_rows(system, rows, fitting=False), room)
        return cls.of(rows, size, -(-room // size), count_used=False)

    @classmethod
    def of(
        cls, rows: Rows, size: int, capacity: int = 1, count_used: bool = True, spread: bool = True
    ) -> "Blocks":
        """Cut NumPy rows into blocks of ``size``, or traced rows into equal ones of at most that.

        NumPy rows get room for a multiple of ``capacity`` blocks. Unused blocks are skipped if
        ``count_used``, and otherwise hold rows of zero weight. Traced rows that may be ``spread``
        over devices are left whole.
        """
        n, form = len(rows.y), Form.of(rows)
        fields = {k: a.reshape(-1, n) for k, a in rows._asdict().items() if a is not None}
        used = -(-n // size)
        if not _is_known(rows):
            if spread and meshes.may_be_sharded():  # Cutting would move rows between devices.
                whole = jnp.concatenate(list(fields.values()), dtype=rows.y.dtype)
                return cls(whole[None], None, form)
            size = -(-n // used)
            # Round up to whole vector registers: the remainder of a vector loop is slow.
            size += -size % (16 if size > 64 else 8) * (size > 16)
            padded = [
                jnp.pad(a, ((0, 0), (0, used * size - n)), "constant" if k == "weight" else "edge")
                for k, a in fields.items()
                if len(a)
            ]
            matrix = jnp.concatenate(padded, dtype=rows.y.dtype).reshape(-1, used, size)
            return cls(matrix.swapaxes(0, 1), None, form)

        values = aligned_empty((used + -used % capacity, sum(map(len, fields.values())), size))
        _fill(values[:used], fields, n)
        if not count_used:
            weights = np.array([name == "weight" for name, part in fields.items() for _ in part])
            values[used:] = np.where(weights[:, None], 0, values[0])
        return cls(values, used if count_used else None, form)


def _is_known(rows: Rows) -> bool:
    return all(isinstance(part, np.ndarray) for part in rows if part is not None)


def _fill(blocks: np.ndarray, fields: dict[str, np.ndarray], n: int) -> None:
    """Copy n rows into the blocks, and pad the last with weightless copies of the last row."""
    start, size = 0, blocks.shape[2]
    whole, rest = divmod(n, size)
    for name, part in fields.items():
        own, start = slice(start, start + len(part)), start + len(part)
        if whole and len(part):
            blocks[:whole, own] = part[:, : n - rest].reshape(-1, whole, size).swapaxes(0, 1)
        if rest and len(part):
            blocks[whole, own, :rest] = part[:, n - rest :]
            blocks[whole, own, rest:] = 0 if name == "weight" else part[:, -1:]
