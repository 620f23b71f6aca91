"""What a search minimises, as a function of z: traced, or compiled once and called by NumPy."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.fitting import chances
from masked_reliability.fitting.coordinates import Coordinates, with_chances
from masked_reliability.fitting.criteria import criterion, expand_criterion
from masked_reliability.likelihood.blocks import Blocks, Form
from masked_reliability.likelihood.fast.jets import Expansion, expand
from masked_reliability.likelihood.fast.products import products_of
from masked_reliability.likelihood.rows import Exact, Windows
from masked_reliability.likelihood.windows import is_separate
from masked_reliability.models.system.system import System
from masked_reliability.numerics.lanes import constant, namespace, take
from masked_reliability.numerics.linalg import diagonal_matrix, matvec, outer
from masked_reliability.numerics.logspace import floor
from masked_reliability.runtime.batches import Batched
from masked_reliability.runtime.compiler import Program, device, side_by_side
from masked_reliability.runtime.sums import matmul, sum_blocks
from masked_reliability.solvers.methods import minimise

POOL = 64  # The blocks that one compiled call can reach. Longer samples take several calls.


class Frame(NamedTuple):
    """What one lane's objective needs beside z."""

    log_unit: Any
    centre: Any
    typical: Any
    size: Any  # what the criterion is divided by, to make it of order 1
    sample: Any  # which of the objective's samples it fits
    ends: Any = None

    @classmethod
    def of(cls, coordinates: Coordinates, size: Any) -> "Frame":
        sample = np.arange(len(size)) if np.ndim(size) else 0
        return cls(*coordinates[:3], size, sample, coordinates.ends)


def block_rows(system: System, rows: Any) -> int:
    """Return how many rows of this type the fitter takes at a time."""
    if device().platform != "cpu":
        return 256 if isinstance(rows, Windows) else 4096
    if isinstance(rows, Windows):
        return max(128 // len(rows.weight), 32) if is_separate(system) else 16
    with_states = getattr(rows, "states", None) is not None
    products = products_of(system.structure, isinstance(rows, Exact), with_states)
    terms = 1 if products is None or products.separable else max(len(products.holds), 1)
    most = 64 if with_states else 256
    return 1 << min(max(2**16 // (terms * system.size), 32), most).bit_length() - 1


def _block_expansion(
    system: System, form: Form, point: Array, block: Array, exactly: bool = False
) -> Array:
    """Return one block's flattened `Expansion`. ``point`` joins log unit, centre and table."""
    q, rows = len(system.covariates), form.rows(block)
    rows = rows._replace(y=rows.y - point[0], x=rows.x - point[1 : 1 + q, None])

    def table(flat: Array) -> list[Array]:
        return list(flat.reshape(-1, system.m))

    if exactly:
        parts = expand(lambda flat: criterion(system, table(flat), rows), point[1 + q :])
    else:
        parts = expand_criterion(system, table(point[1 + q :]), rows)
    return jnp.concatenate([part.ravel() for part in parts])


class Objective(ABC):
    """The negative criterion of some samples, with its gradient and Hessian in z."""

    def __init__(self, system: System, parts: Sequence[Blocks]) -> None:
        self.system, self.parts = system, parts

    @abstractmethod
    def _total(self, point: Any, sample: Any) -> Any:
        """Add up `_block_expansion` over all rows."""

    @abstractmethod
    def descend(self, method: Any, z: Any, bounds: tuple[Any, Any], frame: Frame) -> Any:
        """Return where a method other than Newton's leads from z."""

    def __call__(self, z: Any, frame: Frame) -> Expansion:
        system, xp = self.system, namespace(z)
        theta, slope, bend = system.transform.expand(z * frame.typical)
        to_table, offset = (constant(a, z) for a in system.to_table)
        matrix, size = to_table, len(to_table)
        if law := system.estimated_masking:
            own, jacobian, *slopes = chances.expand(law, z[..., system.chances], frame.ends)
            theta, slope, bend = map(
                partial(with_chances, system), (theta, slope, bend), (own, *slopes)
            )
            matrix = xp.broadcast_to(to_table, (*z.shape[:-1], *to_table.shape))
            matrix = with_chances(system, matrix, matmul(to_table[:, system.chances], jacobian))
        table = matmul(theta, to_table.T) + offset
        point = xp.concatenate([frame.log_unit[..., None], frame.centre, table], -1)
        total = self._total(point, frame.sample) / -frame.size[..., None]
        gradient = total[..., 1 : 1 + size]
        gradient = matvec(matrix.mT, gradient) if law else matmul(gradient, matrix)
        gradient = gradient * frame.typical
        hessian = total[..., 1 + size :].reshape(*z.shape[:-1], size, size)
        scale = slope * frame.typical
        hessian = matmul(matmul(matrix.mT, hessian), matrix) * outer(scale, scale)
        hessian += diagonal_matrix(gradient * bend * frame.typical)
        # An impossible row leaves its stand-in for log 0, which no possible sum can reach.
        value = xp.where(total[..., 0] * frame.size > -1e-3 * floor(z), np.inf, total[..., 0])
        return value, gradient * slope, hessian


class TracedObjective(Objective):
    """One sample, inside a JAX program. ``exactly`` makes it differentiable in the rows too."""

    def __init__(self, system: System, parts: Sequence[Blocks], exactly: bool = False) -> None:
        super().__init__(system, parts)
        self._exactly = exactly

    def _total(self, point: Array, sample: Any) -> Array:
        def one(part: Blocks) -> Array:
            block = partial(
                _block_expansion, self.system.unshared, part.form, point, exactly=self._exactly
            )
            return sum_blocks(block, part.values, part.used)

        return sum(map(one, self.parts))  # type: ignore[return-value]

    def descend(self, method: Any, z: Array, bounds: tuple[Array, Array], frame: Frame) -> Array:
        @jax.jit
        def value(z: Array) -> Array:
            """The gradient is attached by hand, since reverse mode cannot enter the row loop."""
            here = jax.lax.stop_gradient(z)
            result, gradient, _ = self(here, frame)
            return result + (jnp.nan_to_num(gradient) * (z - here)).sum()

        return minimise(method, value, jnp.clip(z, *bounds), *bounds)


class CompiledObjective(Objective):
    """Samples of one shape, with a first axis on each part's arrays, for lanes on the host.

    A kernel is compiled for each row type. It serves every sample, size, start and profile of
    every model with the same families and structure.
    """

    def __init__(self, system: System, parts: Sequence[Blocks], width: int = 1) -> None:
        super().__init__(system, parts)
        self._pools = []
        for part in parts:
            kernel, blocks = _kernel(system.unshared, part.form, width), part.values.shape[1]
            if not isinstance(part.used, int):
                used = np.full(len(part.values), blocks if part.used is None else part.used)
                self._pools.append((kernel, part.values, used))
                continue
            for first in range(0, part.used, POOL):
                pool = part.values[:, first : first + POOL]
                pool = pool if device().platform == "cpu" else jax.device_put(pool)
                self._pools.append((kernel, pool, np.array([min(part.used - first, POOL)])))

    def first_calls(self) -> list[Callable[[], Any]]:
        """Return a call for each kernel that is yet to be compiled."""
        system, pools = self.system, {kernel: pool for kernel, pool, _ in self._pools}
        items = np.empty((0, 3 + len(system.covariates) + len(system.to_table[1])))
        return [call for kernel, pool in pools.items() for call in kernel.first_call(items, pool)]

    @classmethod
    def of(cls, system: System, rows: Sequence[Any]) -> "CompiledObjective":
        """Hold one sample of known rows."""
        parts = [
            Blocks.of(part, block_rows(system, part), POOL) for part in rows if part.weight.any()
        ]
        parts = [Blocks(part.values[None], part.used, part.form) for part in parts]
        objective = cls(system, parts)
        side_by_side(objective.first_calls())
        return objective

    def _total(self, point: np.ndarray, sample: np.ndarray) -> np.ndarray:
        def begin(kernel: Batched, pool: Any, used: np.ndarray) -> Any:
            used = np.maximum(used[sample], 1)
            lane, starts = np.repeat(np.arange(len(point)), used), np.cumsum(used) - used
            items = np.column_stack(
                [sample[lane], np.arange(len(lane)) - starts[lane], point[lane]]
            )
            return kernel.begin(items, pool), starts

        size = len(self.system.to_table[1])
        total = np.zeros((len(point), 1 + size + size * size))
        for wait, starts in [begin(*pool) for pool in self._pools]:
            total += np.add.reduceat(wait(), starts)
        return total

    def descend(self, method: Any, z: Any, bounds: tuple[Any, Any], frame: Frame) -> Any:
        program = _descent(self.system, method)
        return np.stack([program(self.parts, *take((z, bounds, frame), i)) for i in range(len(z))])


@lru_cache(1024)
def _kernel(system: System, form: Form, width: int) -> Batched:
    def fetch(item: Array, pool: Array) -> tuple[Array, Array]:
        sample, block = item[:2].astype(np.int32)
        return item[2:], jax.lax.dynamic_slice(
            pool, (sample, block, 0 * block, 0 * block), (1, 1, *pool.shape[2:])
        )[0, 0]

    capacity = min(max(2**15 // len(system.to_table[1]) ** 2, 16), 512)
    return Batched(
        lambda own, _: _block_expansion(system, form, *own), capacity, width, fetch, stragglers=True
    )


@lru_cache(64)
def _descent(system: System, method: Any) -> Program:
    def descend(parts: list[Blocks], z: Array, bounds: tuple[Array, Array], frame: Frame) -> Array:
        own = jax.tree.map(lambda a: a[frame.sample] if jnp.ndim(a) else a, parts)
        return TracedObjective(system, own).descend(method, z, bounds, frame)

    return Program(descend)
