"""The trust-region Newton method as a jaxopt solver."""

from dataclasses import dataclass

from jax import Array

from masked_reliability.runtime import meshes
from masked_reliability.solvers.base import Bounds, BoxSolver, OptStep
from masked_reliability.solvers.newton import MAX_STEPS, advance
from masked_reliability.solvers.state import Known, State


@dataclass(eq=False)
class TrustRegion(BoxSolver):
    """The bounded trust-region Newton method. ``fun`` returns the value, gradient and Hessian.

    The default ``tol`` is negative, so the loop ends on the state's ``outcome``, never on a small
    slope. A search that cannot beat the ``known`` minimum is cut short, and ``rough_errors``
    accepts a less exact final Hessian.
    """

    maxiter: int = MAX_STEPS
    tol: float = -0.5
    known: Known | None = None
    rough_errors: bool = False

    def init_state(self, init_params: Array, bounds: Bounds, *args: object) -> State:
        """Return a state whose first step, of length zero, evaluates the start."""
        return meshes.promoter(lambda: init_params)(State.before(init_params))

    def update(self, params: Array, state: State, bounds: Bounds, *args: object) -> OptStep:
        """Take one trust-region Newton step."""
        fun = lambda z: self.fun(z, *args)  # noqa: E731
        return OptStep(*advance(fun, params, state, bounds, self.known, self.rough_errors))

    def objective(self, params: Array, *args: object) -> Array:
        """Return the value of ``fun``, without its derivatives."""
        return self.fun(params, *args)[0]
