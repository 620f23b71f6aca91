"""The probability that each component caused a failure, given all that its row records."""

import jax.numpy as jnp
import numpy as np
import scipy

from masked_reliability.data.records import Data
from masked_reliability.likelihood.loglik import rowwise
from masked_reliability.models.system.system import System
from masked_reliability.runtime.compiler import on_host


def cause_shares(system: System, theta: np.ndarray, data: Data) -> np.ndarray:
    """Return each cause's share of each row's likelihood, (n, m)."""
    with on_host():
        by_cause = np.asarray(rowwise(system, jnp.asarray(theta), data, True)[1])
        return scipy.special.softmax(by_cause, axis=1)
