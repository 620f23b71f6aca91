"""Entry points to the solvers. Each loads on first use, as importing jaxopt takes half a second."""

import sys
from collections.abc import Callable, Hashable
from functools import partial

from jax import Array

from masked_reliability.arrays import AnyArray
from masked_reliability.numerics.lanes import namespace, repeat
from masked_reliability.runtime import progress
from masked_reliability.solvers.newton import MAX_STEPS, advance
from masked_reliability.solvers.state import RUNNING, Known, Pair, State

Method = Hashable
"""One of `METHODS`, a jaxopt solver (a class, a partial or an instance) or an optax optimiser."""

NEWTON = "trust-region"
METHODS = (NEWTON, "lbfgsb", "bfgs", "nelder-mead")


def _jaxopt_class(method: Method) -> type | None:
    """Return the class of a jaxopt solver that is given as itself, a partial or an instance."""
    if "jaxopt" not in sys.modules:
        return None
    from jaxopt.base import IterativeSolver

    chosen = method.func if isinstance(method, partial) else method
    kind = chosen if isinstance(chosen, type) else type(chosen)
    return kind if issubclass(kind, IterativeSolver) else None


def method_name(method: Method) -> str:
    """Return a solver's name, one of `METHODS`, "jaxopt" or "optax", or raise ValueError."""
    if isinstance(method, str) and method in METHODS:
        return method
    if _jaxopt_class(method):
        return "jaxopt"
    if hasattr(method, "init") and hasattr(method, "update"):
        return "optax"
    raise ValueError(
        f"Unknown method {method!r}. Choose from {', '.join(METHODS)}, or pass an iterative jaxopt "
        "solver such as jaxopt.LBFGS, or an optax optimiser such as optax.adam(0.05)."
    )


def newton(
    fun: Callable[..., tuple[AnyArray, AnyArray, AnyArray]],
    start: AnyArray,
    bounds: Pair,
    *args: object,
    known: Known | None = None,
    rough: bool = True,
    most_steps: int = MAX_STEPS,
) -> tuple[AnyArray, State]:
    """Minimise within bounds by the trust-region Newton method; return the point and its `State`.

    ``fun(z, *args)`` returns the value, gradient and Hessian. A search that cannot beat the
    ``known`` minimum is cut short, and ``rough`` accepts a less exact final Hessian. NumPy arrays
    hold a batch of problems on their first axis, and JAX arrays just one.
    """
    xp = namespace(start)
    start = xp.minimum(xp.maximum(start, bounds[0]), bounds[1])

    def step(
        now: tuple[AnyArray, State], bounds: Pair, known: Known | None, *args: object
    ) -> tuple[AnyArray, State]:
        progress.step()
        return advance(lambda z: fun(z, *args), *now, bounds, known, rough)

    def running(now: tuple[AnyArray, State], *_: object) -> AnyArray:
        return (now[1].outcome == RUNNING) & (now[1].iter_num < most_steps)

    return repeat(step, running, (start, State.before(start)), bounds, known, *args)


def minimise(
    method: Method, fun: Callable[[Array], Array], start: Array, lower: Array, upper: Array
) -> Array:
    """Minimise within bounds by a method other than Newton's, and return the point reached."""
    from masked_reliability.solvers import adapters, nelder_mead

    name = method_name(method)
    if name == "jaxopt":
        return adapters.with_jaxopt(method, fun, start, lower, upper)
    if name == "optax":
        return adapters.with_optax(method, fun, start, lower, upper)
    if name == "nelder-mead":
        return nelder_mead.NelderMead(fun).run(start, (lower, upper)).params
    return (adapters.bfgs if name == "bfgs" else adapters.lbfgsb)(fun, start, lower, upper)


def least_squares(
    residuals: Callable[[Array], Array], start: Array, lower: Array, upper: Array
) -> Array:
    """Minimise a sum of squares in a box, and return the point reached."""
    from masked_reliability.solvers.steihaug import LeastSquares

    return LeastSquares(residuals).run(start, (lower, upper)).params
