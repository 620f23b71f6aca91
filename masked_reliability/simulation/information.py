"""The Fisher information of one unit, by quadrature."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.data.validation import is_traced
from masked_reliability.estimation.messages import FitWarning
from masked_reliability.likelihood.windows import log_window
from masked_reliability.models.model import Model
from masked_reliability.numerics.inversion import invert
from masked_reliability.numerics.logspace import (
    at_most,
    epsilon,
    log_range,
    log_sum,
    safe_log,
)
from masked_reliability.runtime.compiler import on_host, own_jit
from masked_reliability.simulation.observe import Inspected, Mixed, visits_until
from masked_reliability.simulation.records import Design, design_of
from masked_reliability.systems.components import Components
from masked_reliability.systems.integrals import window_rule
from masked_reliability.systems.sampling import Scheme
from masked_reliability.systems.system import System

_SPENT = 45.0  # Past this cumulative hazard no unit is left to inform anything.
_MAX_VISITS = 4096  # For a schedule whose length is not known when it is compiled.


def expected_information(
    model: Model,
    theta: Any,
    *,
    observe: Scheme | None = None,
    masking: Any = 0.0,
    covariates: Mapping[str, Any] | None = None,
) -> Any:
    """Return the information E[score scoreᵀ] of one unit, (p, p), without simulation.

    The covariance of the estimates from n units is about its inverse over n. The options are
    those of `simulate`, with one value for each covariate. The result is differentiable in theta,
    masking and the scheme's times, and is float64 unless one of them is traced.

    Examples
    --------
    >>> import masked_reliability as mr
    >>> print(mr.expected_information(mr.single("exponential"), [2.0]).round(6))
    [[0.25]]
    """
    design = design_of(model, theta, 1, observe, masking, covariates)
    if not is_traced(design.masking):
        _check_masking(np.asarray(design.masking))
    if is_traced(design) or any(family.traced for family in model.families):
        return _information(model._system, design)
    for j, family in enumerate(model.families):
        if family.origin is not None and design.theta[model._system.layout.index[0, j]] <= 2:
            raise ValueError(
                f"With a shape of 2 or less, the information on a {family.name} location is not "
                "finite. Use mr.monte_carlo."
            )
    with on_host():
        return np.asarray(_information(model._system, design))


def _check_masking(chances: np.ndarray) -> None:
    m = len(chances)
    outside = ~np.eye(m, dtype=bool)
    differ = (chances[:, None] != chances[None]) & outside[:, None] & outside[None]
    if (np.diag(chances) < 1).any():
        raise ValueError("Masking that can leave out the cause breaks C1. Use mr.monte_carlo.")
    if (chances != chances.T).any() or (differ.any(2) & (chances > 0)).any():
        warnings.warn(
            "This masking breaks C2, so the estimates are biased, and the information says nothing "
            "of that. Use mr.monte_carlo to see the bias.",
            FitWarning,
            stacklevel=3,
        )


@own_jit
def _information(system: System, design: Design) -> Array:
    theta = design.theta
    x = None if design.x is None else design.x[:, 0].astype(theta.dtype)
    masking = design.masking.astype(theta.dtype)
    frozen = Components.at(system, jax.lax.stop_gradient(theta), x)
    end = invert(frozen.system_law, jnp.full((), math.log(_SPENT), theta.dtype))
    end = jax.lax.stop_gradient(jnp.minimum(end, log_range(end) / 2))

    def with_slopes(function: Callable[[Any], Array]) -> tuple[Array, Array]:
        return jax.jacfwd(
            lambda theta: (function(Components.at(system, theta, x)),) * 2, has_aux=True
        )(theta)[::-1]

    def watched(top: Array) -> Array:
        span = jnp.full_like(top, jnp.inf)
        y, weights = window_rule(
            Components.at(system, theta, x), Components.causes, top, span
        ).nodes()
        logs, slopes = with_slopes(lambda components: components.causes(y))
        nodes = (logs + safe_log(weights)[None]).T, slopes.swapaxes(0, 1)
        return jax.lax.map(
            lambda node: _of_failures(node[0], node[1], masking), nodes, batch_size=14
        ).sum(0)

    def inspected(scheme: Inspected, tau: Array) -> Array:
        delta = jnp.asarray(scheme.delta, theta.dtype)
        last = visits_until(delta, tau)

        def window(visit: Array) -> Array:
            start, stop = (visit - 1) * delta, jnp.where(visit == last, tau, visit * delta)
            span = jnp.where(visit == 1, jnp.inf, jnp.log(stop / jnp.where(visit == 1, 1, start)))
            terms = with_slopes(lambda components: log_window(components, jnp.log(stop), span))
            return _of_failures(*terms, masking)

        def add(total: Array, visit: Array) -> tuple[Array, None]:
            return total + jax.lax.cond(needed(visit), window, lambda _: 0 * total, visit), None

        def needed(visit: Any) -> Array:
            return (visit <= last) & ((visit - 1) * delta < jnp.exp(end))

        visits = jnp.arange(1, (scheme.visits or _MAX_VISITS) + 1, dtype=theta.dtype)
        total = jax.lax.scan(
            jax.checkpoint(add), jnp.zeros((system.size,) * 2, theta.dtype), visits
        )[0]
        return jnp.where(needed(len(visits) + 1), jnp.nan, total)

    def under(scheme: Any) -> Any:
        if isinstance(scheme, Mixed):
            parts = zip(scheme.schemes, scheme.weights, strict=True)
            return sum(weight * under(part) for part, weight in parts) / sum(scheme.weights)
        tau = jnp.asarray(jnp.inf if scheme.tau is None else scheme.tau, theta.dtype)
        top = at_most(jnp.log(tau), end)
        log_survival, slope = with_slopes(lambda components: components.log_survival(top))
        running = jnp.exp(log_survival) * jnp.outer(slope, slope)
        return running + (inspected(scheme, tau) if isinstance(scheme, Inspected) else watched(top))

    return under(design.scheme)


def _of_failures(logs: Array, slopes: Array, masking: Array) -> Array:
    """Return Σ P(c) score scoreᵀ over the candidate sets c of one time or window.

    ``logs`` are the log probabilities w_j of each cause, and ``slopes`` their gradients. A set's
    score is Σ c_j ∇w_j / W with W = Σ c_j w_j. Writing 1 / W² as ∫ s exp(-s W) ds makes the sum
    over all 2^m sets a product over the components.
    """
    total = log_sum(logs)
    shares = jnp.exp(logs - total)
    depth = -math.log(epsilon(logs))
    # The trapezoid rule in log s converges geometrically.
    s = jnp.exp(jnp.arange(-depth / 3, depth + 3, 0.3, dtype=logs.dtype))
    exponent = s[:, None] * shares[None]
    decay = jnp.where(exponent < depth + 5, jnp.exp(-exponent), 0)[:, None]  # (s, cause, member)
    factor = 1 - masking[None] + masking[None] * decay
    member = masking[None] * decay / jnp.where(factor > 0, factor, 1)
    weight = 0.3 * (s * s)[:, None] * shares[None] * factor.prod(2)
    pairs = jnp.einsum("sc,scj,sck->jk", weight, member, member, precision="highest")
    pairs += jnp.diag(jnp.einsum("sc,scj->j", weight, member * (1 - member), precision="highest"))
    gradients = jnp.where(shares[:, None] > 0, shares[:, None] * slopes, 0)
    return jnp.exp(total) * jnp.einsum(
        "jp,jk,kq->pq", gradients, pairs, gradients, precision="highest"
    )
