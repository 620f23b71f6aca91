"""Support for a caller's program whose arrays are sharded over a mesh of devices.

Under ``shard_map`` an array's type says over which mesh axes it varies, and a loop must keep that
type from turn to turn. The loops here are JAX's, with their constants promoted to suit.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

from masked_reliability.arrays import AnyArray, PyTree

T = TypeVar("T")

# JAX 0.7 has only the older name.
_vary = partial(lax.pcast, to="varying") if hasattr(lax, "pcast") else vars(lax)["pvary"]


def _is_manual() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def may_be_sharded() -> bool:
    """Say whether the rows of a traced array may lie on several devices."""
    mesh = jax.sharding.get_abstract_mesh()
    return jax.device_count() > 1 and not (mesh.manual_axes and mesh.are_all_axes_manual)


def is_spread(tree: PyTree) -> bool:
    """Say whether some concrete (not traced) array in a pytree lies on several devices."""
    arrays = (a for a in jax.tree.leaves(tree) if isinstance(a, jax.Array))
    return any(not isinstance(a, jax.core.Tracer) and len(a.devices()) > 1 for a in arrays)


def with_inferred_layout(function: Callable[..., T], *args: PyTree, like: object = None) -> T:
    """Call a function on a mesh of explicit axes, leaving the layout within to the compiler.

    The results are laid out as the array ``like`` is, or else copied to every device.
    """
    arrays = (a for a in jax.tree.leaves(args) if isinstance(a, jax.Array))
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*args)
    spec = jax.typeof(like).sharding.spec if isinstance(like, jax.Array) else PartitionSpec()

    @jax.jit
    def inferred(*args: PyTree) -> T:
        with jax.sharding.use_abstract_mesh(mesh):
            layout = NamedSharding(mesh, spec)
            return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=layout)(
                *args
            )

    return inferred(*args)


def _axes(kind: Any) -> frozenset[str]:
    """Return the mesh axes over which an array of this JAX type varies."""
    manual = getattr(kind, "manual_axis_type", None)
    return frozenset(kind.vma if manual is None else manual.varying)


def promoter(*thunks: Callable[[], object]) -> Callable[[PyTree], PyTree]:
    """Return a function that marks a pytree's arrays as varying over ``shard_map``'s mesh axes.

    The axes are those over which any result of the ``thunks`` varies. Outside ``shard_map`` the
    function is the identity.
    """
    if not _is_manual():
        return lambda tree: tree
    kinds = [kind for thunk in thunks for kind in jax.make_jaxpr(thunk)().out_avals]
    axes = frozenset().union(*map(_axes, kinds))

    def promote(array: jax.Array) -> jax.Array:
        if not (missing := tuple(axes - _axes(jax.typeof(array)))):
            return array
        return _vary(array, missing)

    return lambda tree: jax.tree.map(promote, tree)


def while_loop(going: Callable[[T], AnyArray], step: Callable[[T], T], state: T) -> T:
    """Run ``lax.while_loop``, with a state that varies over the same mesh axes in every turn."""
    promote = promoter(lambda: (state, step(state), going(state)))
    return lax.while_loop(going, lambda now: promote(step(now)), promote(state))


def fori_loop(count: AnyArray | int, step: Callable[..., T], state: T) -> T:
    """Run ``lax.fori_loop`` from 0, with a state that varies over the same axes in every turn."""
    first = 0 * count if _is_manual() else 0  # The counter must vary over the axes that count does.
    promote = promoter(lambda: (state, step(first, state), count))
    return lax.fori_loop(first, count, lambda i, now: promote(step(i, now)), promote(state))


def cond(condition: AnyArray, yes: Callable[[], T], no: Callable[[], T]) -> T:
    """Run ``lax.cond``, with both branches' results varying over the same mesh axes."""
    promote = promoter(yes, no)
    return lax.cond(condition, lambda: promote(yes()), lambda: promote(no()))
