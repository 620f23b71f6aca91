"""A last pass over derivatives that are already written out, before XLA sees them.

Nested forward passes each recompute the function. XLA merges only some of the repeats, and both
compiles and runs the rest. This pass merges them all, and gives the powers and logarithms in a
user's hazard the versions that vectorise.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from masked_reliability.runtime import elementary

_CALLS = {"jit": "jaxpr"} | dict.fromkeys(
    ("closed_call", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr"
)
_VECTORISED = {name: getattr(elementary, name) for name in ("exp", "log", "log1p", "expm1")}


def streamlined(function: Callable[[], Any]) -> Any:
    """Return ``function()``, with each distinct operation done once. Do not differentiate this."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), _Pass().run(closed, []))


class _Pass:
    def __init__(self) -> None:
        self._done: dict[Any, Any] = {}
        self._logs: dict[int, Any] = {}

    def run(self, closed: Any, args: Sequence[Any]) -> list[Any]:
        jaxpr = closed.jaxpr
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True))

        def read(atoms: Sequence[Any]) -> list[Any]:
            return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

        for equation in jaxpr.eqns:
            inputs = read(equation.invars)
            key = (
                equation.primitive,
                *equation.params,
                *map(_identity, [*equation.params.values(), *inputs]),
            )
            results = self._once(key, (equation, inputs), partial(self._apply, equation, inputs))
            values.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def _once(self, key: Any, inputs: Any, compute: Callable[[], Any]) -> Any:
        if key not in self._done:  # The inputs are kept, so that no other object takes their ids.
            self._done[key] = compute(), inputs
        return self._done[key][0]

    def _apply(self, equation: Any, inputs: list[Any]) -> Sequence[Any]:
        name, params = equation.primitive.name, equation.params
        result: Any = equation.outvars[0].aval if equation.outvars else None
        if name in _CALLS:
            return self.run(params[_CALLS[name]], inputs)
        if name == "stop_gradient" or (name == "select_n" and inputs[1] is inputs[-1]):
            return inputs[-1:]
        if name in _VECTORISED and result.dtype.kind == "f":
            return [self._elementary(name, inputs[0])]
        if name == "pow" and result.dtype == np.float64 and np.shape(inputs[0]) == result.shape:
            return [self._power(*inputs)]
        results = equation.primitive.bind(*inputs, **params)
        return results if equation.primitive.multiple_results else [results]

    def _elementary(self, name: str, x: Any) -> Any:
        if name == "log" and id(x) in self._logs:
            return self._logs[id(x)]
        result = _VECTORISED[name](jnp.asarray(x))
        if name == "exp":  # A hazard is called with exp(log t), and often takes its log again.
            self._logs[id(result)] = x
        return result

    def _power(self, base: Any, exponent: Any) -> Any:
        if id(base) in self._logs:
            return elementary.exp(exponent * self._logs[id(base)])
        logs = self._once(("log abs", id(base)), base, lambda: elementary.log(jnp.abs(base)))
        odd = exponent - 2 * jnp.floor(exponent / 2)
        sign = jnp.where((base >= 0) | (odd == 0), 1, jnp.where(odd == 1, -1, jnp.nan))
        return sign * elementary.exp(jnp.where(exponent == 0, 0, exponent * logs))


def _identity(value: Any) -> Any:
    """Return a key that is equal only for values that are surely the same."""
    if isinstance(value, jax.Array):
        return "object", id(value)
    if isinstance(value, np.ndarray | np.generic | float) and np.ndim(value) == 0:
        return type(value), getattr(value, "dtype", None), repr(value)
    try:
        hash(value)
    except TypeError:
        return "object", id(value)
    return type(value), value
