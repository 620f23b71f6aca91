"""Names that have moved to `replications`."""

from masked_reliability.fitting.replications import Replications, Sampler
from masked_reliability.likelihood.blocks import sample_cost

__all__ = ["Replications", "Sampler", "sample_cost"]
