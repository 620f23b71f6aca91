"""Uniform draws that depend only on a key, a stream and a position."""

from numbers import Integral

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from masked_reliability.arrays import AnyArray


def key_of(seed: int | AnyArray) -> Array:
    """Return a Threefry key, given an integer or any JAX key."""
    dtype = getattr(seed, "dtype", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        words = jax.random.key_data(seed)
    elif isinstance(seed, Integral) and 0 <= int(seed) < 2**64:
        words = key_data(seed)
    elif (
        dtype is not None and jnp.issubdtype(dtype, jnp.integer) and not isinstance(seed, Integral)
    ):
        words = jnp.asarray(seed if np.ndim(seed) else [0 * seed, seed]).astype(np.uint32)
    else:
        raise TypeError(f"seed must be an integer from 0 to 2**64 - 1, or a JAX key, not {seed!r}.")
    if words.shape not in ((2,), (4,)):
        raise TypeError("seed must be one key. Use jax.vmap for a batch of them.")
    return jax.random.wrap_key_data(
        words[:2] if len(words) == 2 else words[:2] + words[2:], impl="threefry2x32"
    )


def key_data(seed: int | AnyArray) -> np.ndarray:
    """Return a seed's key as two uint32 words, with no compilation if the seed is an integer."""
    if isinstance(seed, Integral) and 0 <= int(seed) < 2**64:
        return np.array(divmod(int(seed), 2**32), np.uint32)
    return np.asarray(jax.random.key_data(key_of(seed)))


def threefry(key: AnyArray, first: AnyArray, second: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the Threefry-2x32 blocks of these counters, bit for bit as JAX computes them.

    JAX's own version is a loop on the CPU. Unrolled, it fuses into one kernel several times faster.
    """
    keys = key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    first, second = first + keys[0], second + keys[1]
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            first = first + second
            second = first ^ (second << turn | second >> 32 - turn)
        first, second = first + keys[group % 3], second + keys[(group + 1) % 3] + np.uint32(group)
    return first, second


def uniforms(
    key: Array, streams: range, n: int, dtype: DTypeLike, first: Array | int = 0
) -> tuple[Array, Array]:
    """Return two independent arrays of uniforms in (0, 1), of 40 and 24 bits, (len(streams), n).

    One Threefry block, counted by stream and unit, gives both. So a unit's draws do not depend on
    n, and float32 and float64 agree up to rounding. The units are numbered from ``first``.
    """
    words, units = jax.random.key_data(key), first + jnp.arange(n, dtype=np.uint32)
    # The loop makes XLA store the bits, which it would otherwise recompute for every use.
    numbers = jnp.arange(streams.start, streams.stop, dtype=np.uint32)
    high, low = jax.lax.map(lambda stream: threefry(words, stream, units), numbers)
    fine = (high.astype(dtype) + ((low & 255).astype(dtype) + 0.5) / 256) / 2.0**32
    coarse = ((low >> 8).astype(dtype) + 0.5) / 2.0**24
    below_one = 1 - jnp.finfo(dtype).epsneg
    return jnp.minimum(fine, below_one), jnp.minimum(coarse, below_one)


def replication_key(words: Array, index: Array) -> Array:
    """Return the key of replication ``index``: ``jax.random.fold_in`` of the key with ``words``."""
    folded = threefry(words, jnp.zeros((), np.uint32), index.astype(np.uint32))
    return jax.random.wrap_key_data(jnp.stack(folded), impl="threefry2x32")
