"""Markov chains, by NumPyro's No-U-Turn sampler (NUTS), and ArviZ's diagnostics of them."""

import warnings
from collections.abc import Callable
from importlib import import_module
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.bayes.density import LogPosterior, prior_terms
from masked_reliability.bayes.funnels import Funnels
from masked_reliability.bayes.modes import Modes
from masked_reliability.bayes.priors import Prior
from masked_reliability.fitting.coordinates import Coordinates
from masked_reliability.likelihood.blocks import Blocks
from masked_reliability.likelihood.loglik import loglik
from masked_reliability.runtime import progress
from masked_reliability.runtime.compiler import Program, program_cache
from masked_reliability.wording import listed

CHAINS = 4
_MOST_R_HAT, _LEAST_EFFECTIVE = 1.01, 400  # as Vehtari and others (2021) advise for four chains
_WARM_UP = 500
_LEAST_LENGTH = 1000  # Shorter chains could not pass the diagnostics, so these are thinned instead.
# The target acceptance rate and the steps for each draw: at first, and after a failed diagnostic.
_ATTEMPTS = (0.9, 1), (0.99, 3)


def from_extra(module: str, purpose: str) -> ModuleType:
    """Import a module of the ``bayes`` extra, or say how to install it."""
    try:
        # ArviZ 0.23 announces its successor when it is imported.
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs NumPyro and ArviZ: pip install 'masked-reliability[bayes]'. "
            "estimator='map' needs neither."
        ) from error


def run_chains(
    posterior: LogPosterior,
    funnels: Funnels,
    modes: Modes,
    labelled: Callable[[np.ndarray], np.ndarray],
    draws: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, str, bool]:
    """Run NUTS from the most probable modes, and again with smaller steps if a diagnostic fails.

    The result is the draws of theta, (draws, p), one chain after another, their diagnostics in
    words, and whether those passed. ``modes`` are in the non-centred variables that ``funnels``
    defines. ``labelled`` puts the interchangeable components of draws in order.
    """
    purpose = "Importance sampling did not pass its diagnostics, and so this posterior"
    from_extra("numpyro", purpose)
    arviz, free = from_extra("arviz", purpose), list(posterior.free)
    length = max(-(-draws // CHAINS), _LEAST_LENGTH)
    program, shares = _program(posterior.prior, posterior.free, length), modes.shares
    names = np.array(posterior.prior.model.param_names)[free]
    origins = np.resize(np.flatnonzero(shares >= min(0.01, shares[0])), CHAINS)
    for acceptance, thinning in _ATTEMPTS:
        runs = []
        for centre, root in zip(modes.centre[origins], modes.root[origins], strict=True):
            trials = centre + np.vstack([rng.standard_normal((8, len(free))), 0 * centre]) @ root.T
            start = trials[np.isfinite(posterior(funnels.bent(trials)[0])[0]).argmax()]
            key = rng.integers(2**32, size=2, dtype=np.uint32)
            inputs = start, root, funnels, posterior.coordinates, posterior.rows
            runs.append(jax.tree.map(np.asarray, program(key, acceptance, thinning, *inputs)))
            progress.step()
            progress.check()
        theta = labelled(posterior.prior_terms(np.vstack([u for u, _ in runs])).theta)
        by_chain = theta[:, free].T.reshape(len(free), CHAINS, length)
        bulk = [arviz.ess(values) for values in by_chain]
        tail = [arviz.ess(values, method="tail", prob=(0.05, 0.95)) for values in by_chain]
        r_hat = np.array([arviz.rhat(values) for values in by_chain], float)
        effective = np.minimum(bulk, tail)
        poor = ~((r_hat <= _MOST_R_HAT) & (effective >= _LEAST_EFFECTIVE))
        # Nearly half of the draws from a normal mode lie within a squared distance d + 1 of it.
        distances = modes.distances(funnels.straightened(posterior.near(theta)))
        visited = (distances[shares >= 0.01] < 2 * len(free) + 2).any(1)
        kept, faults = theta[np.arange(draws) * len(theta) // draws], ""
        if divergences := sum(count for _, count in runs):
            faults += (
                f" {divergences} transitions of the chains were divergent, as they are near a "
                "sharp edge or a narrow funnel of the density. Use smooth and narrower priors, and "
                "put hard limits in bounds=."
            )
        if poor.any():
            faults += (
                f" The chains mix poorly in {listed(names[poor])}: R-hat is up to "
                f"{r_hat.max():.3f}, where {_MOST_R_HAT} passes, and the effective sample size as "
                f"low as {effective.min():.0f}. Ask for more draws=, or give narrower priors."
            )
        if not visited.all() or (poor.any() and visited.size > 1):
            faults += (
                " The posterior has a second mode, and the chains do not move freely between the "
                "modes. Choose between them with a prior or with bounds=."
            )
        if not faults:
            message = (
                f"The {draws} draws, from {CHAINS} NUTS chains, are worth about "
                f"{min(effective.min(), draws):.0f} independent ones (R-hat {r_hat.max():.3f}, no "
                "divergences)."
            )
            return kept, message, True
    return kept, f"The draws may not represent the posterior.{faults}", False


@program_cache(64)
def _program(prior: Prior, free: tuple[int, ...], length: int) -> Program:
    """Compile one NUTS chain, which returns unconstrained draws, (length, d), and its divergences.

    It moves in x, where the non-centred variables are start + root · x. ``root`` is a square root
    of the covariance at a mode, so the posterior of x is roughly standard normal.
    """
    from numpyro.infer.hmc import hmc

    def chain(
        key: Array,
        acceptance: Array,
        thinning: Array,
        start: Array,
        root: Array,
        funnels: Funnels,
        coordinates: Coordinates,
        rows: list[Blocks],
    ) -> tuple[Array, Array]:
        @jax.jit
        def potential(x: Array) -> Array:
            u, log_jacobian = funnels.bent(start + root @ x)
            terms = prior_terms(prior, free, u, coordinates)
            return -loglik(prior.system, terms[:-2], rows) - terms[-2:].sum() - log_jacobian

        begin, transition = hmc(potential, algo="NUTS")
        key = jax.random.wrap_key_data(key, impl="threefry2x32")
        options = {"dense_mass": True, "target_accept_prob": acceptance, "max_tree_depth": 8}
        state = begin(jnp.zeros_like(start), _WARM_UP, rng_key=key, **options)

        def step(i: Array, now: tuple[object, Array, Array]) -> tuple[object, Array, Array]:
            state, (_, kept, divergences) = transition(now[0]), now
            # The first draw overwrites the warm-up, and each later one its own earlier steps.
            kept = kept.at[jnp.maximum(i - _WARM_UP, 0) // thinning].set(state.z)
            return state, kept, divergences + (state.diverging & (i >= _WARM_UP))

        first = state, jnp.zeros((length, len(free))), jnp.zeros((), int)
        _, kept, divergences = jax.lax.fori_loop(0, _WARM_UP + length * thinning, step, first)
        return jax.vmap(lambda x: funnels.bent(start + root @ x)[0])(kept), divergences

    return Program(chain)
