"""The way in to every solver. Each loads on first use, as importing jaxopt takes half a second."""

from collections.abc import Callable
from typing import Any

from jax import Array

from masked_reliability.solvers.state import State

METHODS = ("trust-region", "lbfgsb", "bfgs", "nelder-mead")


def check_method(method: Any) -> None:
    """Refuse anything but a solver's name or an optax optimiser."""
    if not (
        method in METHODS
        if isinstance(method, str)
        else hasattr(method, "init") and hasattr(method, "update")
    ):
        raise ValueError(
            f"Unknown method {method!r}. Choose from {', '.join(METHODS)}, or pass an optax "
            "optimiser such as optax.adam(0.05)."
        )


def newton(
    expansion: Callable[[Array], tuple[Array, Array, Array]],
    start: Array,
    lower: Array,
    upper: Array,
    *,
    rough_errors: bool = True,
) -> tuple[Array, State]:
    """Minimise in a box by the trust-region Newton method, given value, gradient and Hessian."""
    from masked_reliability.solvers.trust_region import TrustRegion

    z, state = TrustRegion(expansion, rough_errors).run(start, lower, upper)
    return z, state


def minimise(
    method: Any, fun: Callable[[Array], Array], start: Array, lower: Array, upper: Array
) -> Array:
    """Minimise in a box by any of the other methods, and return the point reached."""
    from masked_reliability.solvers import adapters, nelder_mead

    if method == "nelder-mead":
        return nelder_mead.NelderMead(fun).run(start, lower, upper).params
    if isinstance(method, str):
        return {"lbfgsb": adapters.lbfgsb, "bfgs": adapters.bfgs}[method](fun, start, lower, upper)
    return adapters.with_optax(method, fun, start, lower, upper)


def least_squares(
    residuals: Callable[[Array], Array], start: Array, lower: Array, upper: Array
) -> Array:
    """Minimise a sum of squares in a box, and return the point reached."""
    from masked_reliability.solvers.steihaug import LeastSquares

    return LeastSquares(residuals).run(start, lower, upper).params
