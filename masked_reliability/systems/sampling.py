"""Random system lives, their causes, and the records that observing them leaves."""

from abc import ABC, abstractmethod
from numbers import Integral
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from masked_reliability.data.records import Data
from masked_reliability.data.rows import INTERVAL, LEFT, RIGHT
from masked_reliability.data.validation import numbered
from masked_reliability.numerics.inversion import invert
from masked_reliability.numerics.logspace import quick_log
from masked_reliability.systems.lifetime import log_time
from masked_reliability.systems.system import Components, System


class Seen(NamedTuple):
    """Observed rows. Censored rows with the same ``slot`` are alike; exact ones have -1."""

    t: Array
    omega: Array
    t_upper: Array
    slot: Array


class Scheme(ABC):
    """A way of observing units. The functions of ``mr.observe`` build them."""

    @abstractmethod
    def _observe(self, t: Array, pick: Array) -> Seen:
        """Observe true times, given a uniform draw for each."""

    @property
    @abstractmethod
    def _kinds(self) -> frozenset[int]:
        """The row types that it can give."""

    @property
    @abstractmethod
    def _slots(self) -> int | None:
        """The number of distinct censored rows that it can give, if that is known."""


def whole_number(name: str, value: Any) -> int:
    """Check a count of units or replications."""
    if not isinstance(value, Integral) or isinstance(value, bool) or value < 1:
        raise ValueError(f"{name} must be a whole number from 1 up, not {value!r}.")
    return int(value)


def key_of(seed: Any) -> Array:
    """Return a Threefry key, given an integer or any JAX key."""
    dtype = getattr(seed, "dtype", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        words = jax.random.key_data(seed)
    elif isinstance(seed, Integral) and 0 <= int(seed) < 2**64:
        words = np.array(divmod(int(seed), 2**32), np.uint32)  # type: ignore[assignment]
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


def threefry(key: Array, first: Array, second: Array) -> tuple[Array, Array]:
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


def uniforms(key: Array, streams: range, n: int, dtype: Any) -> tuple[Array, Array]:
    """Return two independent arrays of uniforms in (0, 1), of 40 and 24 bits, (len(streams), n).

    One Threefry block, counted by stream and unit, gives both. So a unit's draws do not depend on
    n, and float32 and float64 agree up to rounding.
    """
    words, units = jax.random.key_data(key), jnp.arange(n, dtype=np.uint32)
    # The loop makes XLA store the bits, which it would otherwise recompute for every use.
    numbers = jnp.arange(streams.start, streams.stop, dtype=np.uint32)
    high, low = jax.lax.map(lambda stream: threefry(words, stream, units), numbers)
    fine = (high.astype(dtype) + ((low & 255).astype(dtype) + 0.5) / 256) / 2.0**32
    coarse = ((low >> 8).astype(dtype) + 0.5) / 2.0**24
    below_one = 1 - jnp.finfo(dtype).epsneg
    return jnp.minimum(fine, below_one), jnp.minimum(coarse, below_one)


def draw_lives(
    components: Components, draws: Array, pick: Array, entry: Array | None = None
) -> tuple[Array, Array]:
    """Return log lives, (n,), and a true mark on each one's cause, (m, n).

    ``draws`` are uniforms of shape (m, n), and ``pick`` of shape (n,). With ``entry``, each unit
    is known to have reached that age.
    """
    log_cum = quick_log(-quick_log(draws))
    if entry is None:
        lives = components.inverse(log_cum)
        y = components.system.structure.life(lives, components.log_weights, pick)
        # Not by equality: XLA may compute the lives twice, and round them differently.
        return y, jnp.argmin(jnp.abs(lives - y[None]), 0)[None] == jnp.arange(len(draws))[:, None]
    # Survival so far ties the components together, so the system's own law is inverted.
    used = jnp.where(entry > 0, components.system_law(log_time(entry))[0], -jnp.inf)
    y = invert(components.system_law, jnp.logaddexp(used, log_cum[0]))
    chances = jnp.cumsum(jax.nn.softmax(components.cause_hazards(y)[1], axis=0), 0)
    return y, (pick[None] > chances[:-1]).sum(0)[None] == jnp.arange(len(draws))[:, None]


def recorded(
    system: System,
    scheme: Scheme,
    seen: Seen,
    sets: Array | None,
    x: Array | None,
    entry: Array | None,
) -> Data:
    """Return the records of observed units, whose candidate sets would be ``sets``, (m, n)."""
    slots, n = scheme._slots or 0, len(seen.t)
    if x is not None or entry is not None or 2 * slots > n or LEFT not in scheme._kinds:
        slots = 0
    return Data(
        t=seen.t,
        omega=seen.omega.astype(np.int8),
        t_upper=seen.t_upper if INTERVAL in scheme._kinds else None,
        candidates=None if sets is None else (sets & (seen.omega != RIGHT)[None]).T,
        count=jnp.ones_like(seen.t),
        entry=entry,
        covariates={} if x is None else dict(zip(system.covariates, x, strict=True)),
        components=() if sets is None else numbered(system.m),
        _kinds=scheme._kinds,
        _slot=seen.slot.astype(np.int32) if slots else None,
        _slots=slots,
    )
