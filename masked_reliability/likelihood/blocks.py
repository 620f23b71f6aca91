"""Rows of one type, cut into equal blocks that stay in the processor's cache."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from masked_reliability.likelihood.rows import MARKS, select
from masked_reliability.runtime import meshes
from masked_reliability.runtime.compiler import aligned_empty
from masked_reliability.runtime.sums import stored


class Form(NamedTuple):
    """A row type, and each field's shape without its last axis; None if the field is absent."""

    kind: Any
    shapes: tuple[tuple[int, ...] | None, ...]

    @classmethod
    def of(cls, rows: Any) -> "Form":
        return cls(type(rows), tuple(None if a is None else a.shape[:-1] for a in rows))

    def rows(self, block: Any) -> Any:
        """Turn one block back into rows."""
        fields, start = {}, 0
        for name, shape in zip(self.kind._fields, self.shapes, strict=True):
            end = start + (0 if shape is None else math.prod(shape))
            values = None if shape is None else block[start:end].reshape(*shape, block.shape[-1])
            fields[name] = values != 0 if name in MARKS and shape else values
            start = end
        return self.kind(**fields)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Blocks:
    """``values`` has shape (blocks, fields, rows). Only the first ``used`` count, or all if None.

    A block is filled out with weightless copies of a real row, at which every law is finite.
    """

    values: Any
    used: Any
    form: Form = field(metadata={"static": True})

    @classmethod
    def of(
        cls, rows: Any, size: int, capacity: int = 1, count_used: bool = True, spread: bool = True
    ) -> "Blocks":
        """Cut rows into blocks of ``size``. Known rows get room for a multiple of ``capacity``.

        Reverse mode needs a loop of fixed length, so for it that room is filled, not counted.
        Traced rows that may be ``spread`` over devices are left whole.
        """
        n, form = len(rows.y), Form.of(rows)
        fields = {k: a.reshape(-1, n) for k, a in rows._asdict().items() if a is not None}
        used = -(-n // size)
        if not all(isinstance(part, np.ndarray) for part in fields.values()):
            if spread and meshes.may_be_sharded():  # Cutting would move rows between devices.
                whole = jnp.concatenate(list(fields.values()), dtype=rows.y.dtype)
                return cls(whole[None], None, form)
            size = -(-n // used)
            # What a vector loop leaves over is slow.
            size += -size % (32 if size > 64 else 8) * (size > 16)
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

    @classmethod
    def compacted(cls, rows: Any, size: int) -> "Blocks":
        """Cut traced rows into blocks, those of no weight last. Count the blocks of the rest."""
        n, counts = len(rows.y), (rows.weight != 0).reshape(-1, len(rows.y)).any(0)
        ahead = jnp.cumsum(counts, dtype=np.int32)
        places = jnp.where(counts, ahead - 1, ahead[-1] + np.arange(n, dtype=np.int32) - ahead)
        order = jnp.zeros(n, np.int32).at[places].set(np.arange(n, dtype=np.int32))
        blocks = cls.of(select(stored(rows), order), size, spread=False)
        return cls(blocks.values, -(-ahead[-1] // blocks.values.shape[-1]), blocks.form)


def _fill(blocks: np.ndarray, fields: dict[str, np.ndarray], n: int) -> None:
    start, size = 0, blocks.shape[2]
    whole, rest = divmod(n, size)
    for name, part in fields.items():
        own, start = slice(start, start + len(part)), start + len(part)
        if whole and len(part):
            blocks[:whole, own] = part[:, : n - rest].reshape(-1, whole, size).swapaxes(0, 1)
        if rest and len(part):
            blocks[whole, own, :rest] = part[:, n - rest :]
            blocks[whole, own, rest:] = 0 if name == "weight" else part[:, -1:]
