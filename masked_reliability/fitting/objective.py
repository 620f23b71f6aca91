"""A criterion as a function of the search's coordinates z: traced, or compiled for NumPy to call.

A sample's rows are cut into *blocks* of equal size. A *kernel* is a compiled function that gives
one block's *expansion*: its value, gradient and Hessian in the entries of `System.table`, which
holds every component's parameters. The chain rule then carries the sum over blocks over to z.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import iadd
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.arrays import AnyArray
from masked_reliability.fitting import ranks
from masked_reliability.fitting.coordinates import Coordinates, in_z, rescaled
from masked_reliability.fitting.criteria import LIKELIHOOD, Criterion
from masked_reliability.fitting.ranks import Rows
from masked_reliability.likelihood.blocks import Blocks, Form
from masked_reliability.likelihood.fast.curvature import expand_rows
from masked_reliability.likelihood.fast.jets import Expansion, expand
from masked_reliability.likelihood.loglik import rows_loglik
from masked_reliability.models.system.system import System
from masked_reliability.numerics.lanes import namespace, take
from masked_reliability.numerics.logspace import floor
from masked_reliability.runtime.batches import Batched, entry
from masked_reliability.runtime.compiler import Program, device, program_cache, side_by_side
from masked_reliability.runtime.sums import sum_blocks
from masked_reliability.solvers.methods import Method, minimise, newton
from masked_reliability.solvers.state import Known, State

_POOL = 64  # The blocks that one compiled call can reach. Longer samples take several calls.


class Frame(NamedTuple):
    """One search's map from z to theta, the divisor of its criterion, and its sample's number."""

    coordinates: Coordinates
    size: AnyArray  # what the criterion is divided by, to make it of order 1
    sample: AnyArray | int  # which of the objective's samples it fits

    @classmethod
    def of(cls, coordinates: Coordinates, size: AnyArray) -> "Frame":
        """Return the settings of a batch of searches in which the i-th fits sample i."""
        return cls(coordinates, size, np.arange(len(size)) if np.ndim(size) else 0)

    @property
    def box(self) -> tuple[AnyArray, AnyArray]:
        """The lower and upper bounds of z."""
        return self.coordinates.lower, self.coordinates.upper


def pools(system: System, rows: Rows) -> list[Blocks]:
    """Cut a sample's rows into arrays of `_POOL` equal blocks, so every n shares compiled code."""
    if not rows.weight.any():
        return []
    whole = Blocks.for_fitting(system, rows, _POOL)  # type: ignore[arg-type]
    used = int(whole.used or 0)
    place = np.asarray if device().platform == "cpu" else jax.device_put
    return [
        Blocks(
            place(whole.values[None, i : i + _POOL]), np.array([min(used - i, _POOL)]), whole.form
        )
        for i in range(0, used, _POOL)
    ]


def _block_expansion(
    system: System, form: Form, point: Array, block: Array, exactly: bool = False
) -> Array:
    """Return a block of rows' term of minus the criterion, its gradient and Hessian, as a vector.

    ``point`` joins the log unit of time, the covariates' centre, and the components' parameters, in
    which the derivatives are taken. ``exactly`` asks for plain autodiff.
    """
    q, rows = len(system.covariates), form.rows(block)
    rows = rows._replace(y=rows.y - point[0], x=rows.x - point[1 : 1 + q, None])
    functions: tuple[Callable[..., Array], Callable[..., Expansion]] = rows_loglik, expand_rows
    if isinstance(rows, ranks.Squares | ranks.Steps):
        functions = ranks.total, ranks.expansion
    total, expansion = functions
    table = point[1 + q :]
    if exactly:
        parts = expand(lambda flat: total(system, list(flat.reshape(-1, system.m)), rows), table)
    else:
        parts = expansion(system, list(table.reshape(-1, system.m)), rows)
    return jnp.concatenate([part.ravel() for part in parts])


def _theta_expansion(system: System, criterion: Criterion, point: Array, records: object) -> Array:
    """Return -(user's loss + prior's penalty), its gradient and its Hessian, as one vector.

    ``point`` joins the log unit of time, the covariates' centre and the components' parameters.
    """
    q, places = len(system.covariates), (system.to_table[0] == 1).argmax(0).astype(np.int32)

    def gain(table: Array) -> Array:
        theta = jnp.asarray(rescaled(system, table[places], point[0], point[1 : 1 + q]))
        loss = criterion.function(theta, records) if criterion.function else 0
        return -jnp.asarray(loss + (criterion.penalty(theta) if criterion.penalty else 0))

    return jnp.concatenate([part.ravel() for part in expand(gain, point[1 + q :])])


class Objective(ABC):
    """The criterion of some samples, scaled to order 1, and its derivatives in the coordinates z.

    ``parts`` hold the criterion's rows, and ``records`` is the pytree that its ``function`` takes.
    """

    def __init__(
        self,
        system: System,
        parts: Sequence[Blocks],
        criterion: Criterion = LIKELIHOOD,
        records: object = None,
    ) -> None:
        self.system, self.parts, self.criterion, self.records = system, parts, criterion, records

    @abstractmethod
    def total(self, point: AnyArray, sample: AnyArray | int) -> AnyArray:
        """Return minus the unscaled criterion, its gradient and Hessian, joined on the last axis.

        ``point`` joins the log unit of time, the covariates' centre and the components' parameters
        (`System.table`, flattened), in which the derivatives are taken.
        """

    @abstractmethod
    def descend(self, method: Method, z: AnyArray, frame: Frame) -> AnyArray:
        """Minimise from z by a method other than Newton's, and return the point reached."""

    def minimum(
        self, z: AnyArray, frame: Frame, known: Known, rough: bool
    ) -> tuple[AnyArray, State]:
        """Minimise the criterion from z by Newton's method; return the end point and its state."""
        return newton(self, z, frame.box, frame, known=known, rough=rough)

    def __call__(self, z: AnyArray, frame: Frame) -> Expansion:
        """Return the value, the gradient, (..., p), and the Hessian, (..., p, p)."""
        xp, coordinates = namespace(z), frame.coordinates
        table = coordinates.table(self.system, z)
        point = [coordinates.log_unit[..., None], coordinates.centre, table.value]
        total = self.total(xp.concatenate(point, -1), frame.sample) / -frame.size[..., None]
        # An impossible row leaves its stand-in for log 0, which no possible sum can reach.
        value = xp.where(total[..., 0] * frame.size > -1e-3 * floor(z), np.inf, total[..., 0])
        size = table.value.shape[-1]
        hessian = total[..., 1 + size :].reshape(*z.shape[:-1], size, size)
        return in_z(table, value, total[..., 1 : 1 + size], hessian)


class TracedObjective(Objective):
    """The criterion of one sample, evaluated inside a JAX program."""

    exactly = False  # Whether to use plain autodiff, which is differentiable in the rows too.

    def total(self, point: AnyArray, sample: AnyArray | int) -> AnyArray:
        terms, point = [], jnp.asarray(point)
        for part in self.parts:
            block = partial(
                _block_expansion, self.system.unshared, part.form, point, exactly=self.exactly
            )
            terms.append(sum_blocks(block, part.values, part.used))
        if not self.criterion.is_sum:
            terms.append(_theta_expansion(self.system, self.criterion, point, self.records))
        return sum(terms[1:], terms[0])

    def minimum(
        self, z: AnyArray, frame: Frame, known: Known, rough: bool
    ) -> tuple[AnyArray, State]:
        from masked_reliability.solvers.trust_region import TrustRegion

        z, state = TrustRegion(self, known=known, rough_errors=rough).run(z, frame.box, frame)
        return z, state

    def descend(self, method: Method, z: AnyArray, frame: Frame) -> AnyArray:
        @jax.jit
        def value(z: Array) -> Array:
            """Return the criterion with its gradient attached: reverse mode fails in its loop."""
            here = jax.lax.stop_gradient(z)
            result, gradient, _ = self(here, frame)
            return result + (jnp.nan_to_num(gradient) * (z - here)).sum()

        lower, upper = map(jnp.asarray, frame.box)
        return minimise(method, value, jnp.clip(z, lower, upper), lower, upper)


class CompiledObjective(Objective):
    """The criterion of samples of one shape, stacked on a first axis, for NumPy to call.

    One function is compiled for each type of data row, and takes ``width`` blocks of rows under
    ``vmap``. It serves every sample, size, start and profile of every model with the same families
    and structure.
    """

    def __init__(
        self,
        system: System,
        parts: Sequence[Blocks],
        criterion: Criterion = LIKELIHOOD,
        records: object = None,
        width: int = 1,
    ) -> None:
        super().__init__(system, parts, criterion, records)
        self._sources: list[tuple[Batched, object, np.ndarray]] = []
        for part in parts:
            samples, blocks = part.values.shape[:2]
            used = np.full(samples, blocks if part.used is None else part.used)
            self._sources.append((_kernel(system.unshared, part.form, width), part.values, used))
        if not criterion.is_sum:
            as_blocks = jax.tree.map(lambda column: column[:, None], records)
            self._sources.append((_kernel(system, criterion, width), as_blocks, np.ones(1, int)))

    @classmethod
    def of(cls, system: System, rows: Sequence[Rows]) -> "CompiledObjective":
        """Return the negative log-likelihood of one sample of concrete rows, ready compiled."""
        objective = cls(system, [pool for part in rows for pool in pools(system, part)])
        side_by_side(objective.first_calls())
        return objective

    def first_calls(self) -> list[Callable[[], object]]:
        """Return functions that each compile, when called, a kernel that is not yet compiled."""
        system, kernels = self.system, {kernel: pool for kernel, pool, _ in self._sources}
        items = np.empty((0, 3 + len(system.covariates) + len(system.to_table[1])))
        return [call for kernel, pool in kernels.items() for call in kernel.first_call(items, pool)]

    def total(self, point: AnyArray, sample: AnyArray | int) -> AnyArray:
        begun, sample = [], np.asarray(sample)
        for kernel, pool, used in self._sources:
            used = np.maximum(used.take(sample, mode="clip"), 1)
            lane, starts = np.repeat(np.arange(len(point)), used), np.cumsum(used) - used
            block = np.arange(len(lane)) - starts[lane]
            items = np.column_stack([sample[lane], block, point[lane]])
            begun.append((kernel.begin(items, pool), starts, len(lane) == len(point)))
        # `reduceat` is slow, and a small sample has only one block of each type.
        terms = (
            wait() if is_single else np.add.reduceat(wait(), at) for wait, at, is_single in begun
        )
        size = len(self.system.to_table[1])
        return reduce(iadd, terms) if begun else np.zeros((len(point), 1 + size + size * size))

    def descend(self, method: Method, z: AnyArray, frame: Frame) -> AnyArray:
        program = _other_method(self.system, self.criterion, method)
        lanes = (take((z, frame), lane) for lane in range(len(z)))
        return np.stack([program((self.parts, self.records), *lane) for lane in lanes])


@program_cache(1024)
def _kernel(system: System, source: Form | Criterion, width: int) -> Batched:
    """Compile the value, gradient and Hessian of minus the criterion, for many blocks of rows.

    Each of its items is a vector of a sample's number, a block's number and the parameters.

    ``source`` is the `Form` of a block of rows, or a `Criterion` for its functions of theta.
    """
    expansion: Callable[..., Array] = (
        partial(_block_expansion, system, source)
        if isinstance(source, Form)
        else partial(_theta_expansion, system, source)
    )

    def fetch(item: Array, pool: object) -> tuple[Array, object]:
        sample, block = item[:2].astype(np.int32)
        return item[2:], jax.tree.map(lambda a: entry(a, sample, block), pool)

    capacity = min(max(2**15 // len(system.to_table[1]) ** 2, 16), 512)
    return Batched(lambda own, _: expansion(*own), capacity, width, fetch, with_narrow=True)


@program_cache(64)
def _other_method(system: System, criterion: Criterion, method: Method) -> Program:
    """Compile the minimisation by a solver other than Newton's, as those cannot run in NumPy."""

    def descend(samples: tuple[list[Blocks], object], z: Array, frame: Frame) -> AnyArray:
        parts, records = jax.tree.map(lambda a: a[frame.sample], samples)
        return TracedObjective(system, parts, criterion, records).descend(method, z, frame)

    return Program(descend)
