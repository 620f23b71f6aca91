"""Components whose fitted law rests on a few failures that happen to lie together.

Where causes are masked, a component that the records hardly need is free to become a steep
wear-out law that explains one or two failures. The maximum is real and may be regular, so no
verdict sees it. It shows in the failures that the fit attributes to the component.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from masked_reliability.data.records import Data, filled
from masked_reliability.data.rows import RIGHT
from masked_reliability.fitting.estimate import FIXED, Estimate
from masked_reliability.likelihood.loglik import rowwise
from masked_reliability.models.system.parameters import FamilyBlock
from masked_reliability.models.system.system import System
from masked_reliability.runtime.compiler import Program, program_cache

_FEW = 2.5  # Expected failures that round to one or two.
_CLUSTER = 8  # The most failures in a chance cluster, if they are `_TIGHT`.
_TIGHT = 1 / 8  # Their standard deviation in log time, over that of all failures.
# A shape that rests on r failures has a standard error of at least 0.78 / √r in its logarithm.
_PRECISE = 0.2


class Cluster(NamedTuple):
    """The failures that a fit attributes to one component."""

    component: int
    failures: float  # the sum over failures of the probability that it was their cause
    age: float  # their geometric mean


def chance_clusters(system: System, found: Estimate, data: Data) -> list[Cluster]:
    """Return the components whose fitted law may rest on a chance cluster of failures.

    Such a component has at least two free parameters of its own, and fewer than three known
    failures. The fit gives it only one or two, or a handful that are far closer in time than
    failures in general. Call this within `on_host`.
    """
    free = system.marks(FamilyBlock) & (found.roles != FIXED)
    laws = system.layout.index[: system.depth]
    flexible = (free[laws] & (system.layout.owner[laws] >= 0) & (laws >= 0)).sum(0) >= 2
    rows = np.flatnonzero((data.omega != RIGHT) & (data.count > 0))
    if system.m == 1 or not len(rows) or (np.diagonal(found.cov_z) < _PRECISE**2).all():
        return []
    known = data.count @ _known_to_have_failed(system, data)
    suspects = flexible & ~found.dropped & (known < 3)
    if not suspects.any():
        return []

    # Repeating rows up to a power of two lets samples of about one size share a program.
    padded = data[np.resize(rows, 1 << max(len(rows) - 1, 127).bit_length())]
    shares = np.asarray(_cause_shares(system)(found.theta, padded))[: len(rows)]
    count, y = data.count[rows], np.log(filled(data, "t_upper")[rows])
    weight = np.column_stack([shares, np.ones(len(rows))]) * count[:, None]
    failures = weight.sum(0)
    centre = y @ weight / failures
    spread = np.sqrt((weight * (y[:, None] - centre) ** 2).sum(0) / failures)
    failures, spread = failures[:-1], spread[:-1] / spread[-1]
    # Two failures of known cause that lie well apart are a small sample, but no cluster.
    few = (failures < _FEW) & ((known < 2) | (spread < 2 * _TIGHT))
    tight = (failures < _CLUSTER) & (spread < _TIGHT)
    return [
        Cluster(j, failures[j], np.exp(centre[j]))
        for j in np.flatnonzero(suspects & (few | tight)).tolist()
    ]


def _known_to_have_failed(system: System, data: Data) -> np.ndarray:
    """Say which components each row shows to have failed, (n, m), as a cause or by their states."""
    known = np.zeros((len(data), system.m), bool)
    if data.candidates is not None:
        known |= data.candidates & ((data.candidates.sum(1) == 1) & (data.omega != RIGHT))[:, None]
    if data.diagnosis is not None:
        known |= data.diagnosis[:, None] == np.arange(1, system.m + 1)
    if data.down is not None:
        known |= data.down == 1
    if data.by is not None:
        known |= np.isfinite(data.by)
    return known


@program_cache(64)
def _cause_shares(system: System) -> Program:
    def shares(theta: Array, data: Data) -> Array:
        return jax.nn.softmax(rowwise(system, theta, data, True)[1])

    return Program(shares, optimise=False)
