"""The share of lane-iterations that a wide batch wastes, on the suite's studies or those named.

A lane-iteration is one lane of a likelihood kernel in one turn. It is wasted if the lane only fills
out the batch. These are counts, so a CPU gives them too: it runs one batch of 1024 replications,
with the rows cut into blocks as on a GPU.
"""

import sys
from collections import Counter
from types import SimpleNamespace
from unittest.mock import patch

import jax
from study_suite import STUDIES, Study

import masked_reliability as mr
from masked_reliability.likelihood import blocks
from masked_reliability.runtime import jobs
from masked_reliability.runtime.batches import Batched

WIDTH = 1024


def lane_iterations(study: Study) -> Counter:
    """Count those needed, those run, and those that the wide kernel would run on its own."""
    counts, begin, start = Counter(), Batched.begin, Batched.start

    def counted_start(batch, items, shared):
        counts["run"] += len(items) + -len(items) % batch.width
        return start(batch, items, shared)

    def counted_begin(batch, items, shared):
        counts.update(needed=len(items), wide=len(items) + -len(items) % batch.width)
        with patch.object(Batched, "start", counted_start):
            return begin(batch, items, shared)

    options = {"seed": 1, "chunk_size": WIDTH} | study.options(mr)
    with (
        patch.object(Batched, "begin", counted_begin),
        patch.object(jobs, "_local_devices", lambda: jax.devices()[:1]),
        patch.object(blocks, "device", lambda: SimpleNamespace(platform="gpu")),
    ):
        mr.monte_carlo(study.model(mr), study.theta, study.n, WIDTH, **options)
    return counts


if __name__ == "__main__":
    print("study         needed   wasted   without the narrow kernel")
    for name in sys.argv[1:] or STUDIES:
        counts = lane_iterations(STUDIES[name])
        wasted, without = (1 - counts["needed"] / counts[key] for key in ("run", "wide"))
        print(f"{name:12} {counts['needed']:7} {wasted:8.1%} {without:8.1%}", flush=True)
