"""The parts of jaxopt in use. It is no longer maintained, so nothing else imports it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "JAXopt is no longer maintained", DeprecationWarning)
    from jaxopt import BFGS, LBFGSB
    from jaxopt.base import IterativeSolver, OptStep

__all__ = ["BFGS", "LBFGSB", "Bounds", "BoxSolver", "IterativeSolver", "OptStep"]

Bounds = tuple[Array, Array]


@dataclass(eq=False)
class BoxSolver(IterativeSolver):
    """A minimiser of ``fun(params, *args)``, which jaxopt's ``run(start, bounds, *args)`` drives.

    The other fields are those that jaxopt documents.
    """

    fun: Callable[..., Any]  # Each solver says what it returns: a value, residuals or derivatives.
    maxiter: int = 500
    tol: float = 0.0
    verbose: bool = False
    implicit_diff: bool = False
    implicit_diff_solve: Callable[..., Array] | None = None
    jit: bool = True
    unroll: bool = False

    def __post_init__(self) -> None:
        if self.verbose:
            quiet = self.update

            def update(*args: object, **kwargs: object) -> OptStep:
                step = quiet(*args, **kwargs)
                self.log_info(step.state)
                return step

            self.update: Callable[..., OptStep] = update
        super().__post_init__()

    def objective(self, params: Array, *args: object) -> Array:
        """Return the number that is minimised."""
        return self.fun(params, *args)

    def optimality_fun(self, params: Array, bounds: Bounds, *args: object) -> Array:
        """Return the projected gradient, which is zero at a solution."""
        return params - jnp.clip(params - jax.grad(self.objective)(params, *args), *bounds)
