"""A batch of fits of one model, which is what every interval method works on."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from masked_reliability.data.records import Data
from masked_reliability.fitting.coordinates import Constraints
from masked_reliability.fitting.estimate import Estimate
from masked_reliability.fitting.objective import CompiledObjective
from masked_reliability.fitting.search import Procedure
from masked_reliability.fitting.summary import Summary, summarise
from masked_reliability.likelihood.packing import pack
from masked_reliability.models.system.system import System

T = TypeVar("T")


class Samples(NamedTuple):
    """The summaries and compiled log-likelihood of a batch's samples, for profiling them."""

    summary: Summary  # every field has a first axis over the samples
    likelihood: CompiledObjective  # `Frame.sample` picks the sample


@dataclass(frozen=True, eq=False)
class Fits:
    """Fits of one model, by one procedure, to several samples. One fit is a batch of one.

    Attributes
    ----------
    estimate
        What each search found. Every field has a first axis over the fits.
    data
        Returns the records of the fit at a given position, matched to the model.
    hold_samples
        Returns the `Samples`. It is called at most once, and only if a profile is asked for.
    draws
        Theta drawn from each fit's posterior, (fits, draws, p), if the estimator summarises those.
    """

    procedure: Procedure
    constraints: Constraints
    estimate: Estimate
    data: Callable[[int], Data]
    hold_samples: Callable[[], Samples]
    draws: np.ndarray | None = None
    _kept: dict[Hashable, object] = field(default_factory=dict, init=False)

    @classmethod
    def of_one(
        cls, procedure: Procedure, constraints: Constraints, estimate: Estimate, data: Data
    ) -> "Fits":
        """Return the batch that holds one fit, whose ``estimate`` has no axis over fits."""

        def as_batch(tree: T) -> T:
            return jax.tree.map(lambda a: np.asarray(a)[None], tree)

        def hold_samples() -> Samples:
            packed = pack(procedure.system, data)
            likelihood = CompiledObjective.of(procedure.system, packed.present())
            return Samples(as_batch(summarise(procedure.system, packed)), likelihood)

        return cls(procedure, constraints, as_batch(estimate), lambda _: data, hold_samples)

    def __len__(self) -> int:
        return len(self.estimate.status)

    @property
    def system(self) -> System:
        """The model that was fitted."""
        return self.procedure.system

    @cached_property
    def samples(self) -> Samples:
        """The samples' summaries and their compiled log-likelihood."""
        return self.hold_samples()

    def kept(self, key: Hashable, work: Callable[[], T]) -> T:
        """Return ``work()``, cached under ``key`` for as long as this batch of fits exists."""
        if key not in self._kept:
            self._kept[key] = work()
        return self._kept[key]  # type: ignore[return-value]
