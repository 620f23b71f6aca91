"""The valid values of theta, some of whose entries are tied by a sum."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.families.family import transform_for
from masked_reliability.models.system.system import System


def constrain(system: System, z: Array) -> Array:
    """Map any real array of shape (..., p) to valid parameters."""
    split = system.weights.start
    logits = jnp.concatenate([z[..., system.weights], jnp.zeros_like(z[..., :1])], -1)
    laws = transform_for(system.layout.parameters[:split]).constrain(z[..., :split])
    parts = [laws, jax.nn.softmax(logits)[..., :-1]]
    if system.estimated_masking:
        shares = jax.nn.sigmoid(z[..., system.chances])
        parts.append(system.estimated_masking.from_shares(shares, *_ends(shares)))
    return jnp.concatenate(parts, -1)


def unconstrain(system: System, theta: Array) -> Array:
    """Invert `constrain`."""
    split, weights = system.weights.start, theta[..., system.weights]
    laws = transform_for(system.layout.parameters[:split]).unconstrain(theta[..., :split])
    parts = [laws, jnp.log(weights) - jnp.log1p(-weights.sum(-1, keepdims=True))]
    if system.estimated_masking:
        chances = theta[..., system.chances]
        shares = system.estimated_masking.to_shares(chances, *_ends(chances))
        parts.append(jnp.log(shares) - jnp.log1p(-shares))
    return jnp.concatenate(parts, -1)


def _ends(like: Array) -> tuple[Array, Array]:
    return jnp.zeros_like(like), jnp.ones_like(like)


def check_sums(system: System, theta: np.ndarray, what: str) -> None:
    """Refuse weights, or chances of one cause, that sum to too much. NaN counts as 0."""
    if np.nansum(theta[system.weights]) >= 1:
        raise ValueError(f"The weights in {what} must sum to less than 1; the last is the rest.")
    for group in system.masking.exclusive if system.masking else ():
        places = system.chances.start + np.array(group)
        if np.nansum(theta[places]) > 1 + 1e-12:
            names = " + ".join(system.layout.parameters[i].name for i in places)
            raise ValueError(f"In {what}, {names} exceeds 1, but they are chances of one cause.")
