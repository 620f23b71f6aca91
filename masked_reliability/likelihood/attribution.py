"""The probability that each component caused a failure, given all that its row records."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from masked_reliability.arrays import AnyArray
from masked_reliability.data.records import Data
from masked_reliability.data.validation import is_traced
from masked_reliability.likelihood.loglik import rowwise
from masked_reliability.models.system.system import System
from masked_reliability.runtime.compiler import on_host


def cause_shares(system: System, theta: AnyArray, data: Data) -> AnyArray:
    """Return the probability that each component caused each row's failure, (n, m)."""
    if is_traced((theta, data)):
        return jax.nn.softmax(rowwise(system, jnp.asarray(theta), data, True)[1], axis=1)
    with on_host():
        by_cause = np.asarray(rowwise(system, jnp.asarray(theta), data, True)[1])
        return scipy.special.softmax(by_cause, axis=1)
