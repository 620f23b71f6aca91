"""What can be checked of a GPU without one: lowering for CUDA, and choices for a mocked device."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

import masked_reliability as mr
from masked_reliability.runtime import compiler, jobs
from masked_reliability.runtime.batches import Batched

MODEL, THETA = mr.series("weibull", 2), np.array([0.8, 150, 2, 100])
SCHEME = mr.observe.mixture([mr.observe.right_censor(150), mr.observe.periodic(40, 150)], [2, 1])
GPU = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 40 << 30})


def check_for_cuda(function, *args):
    text = jax.jit(function).trace(*args).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.log" in text
    for of_a_cpu in ("callback", "lapack", str(0x3FE6A09E667F3BCD)):
        assert of_a_cpu not in text


def test_the_likelihood_and_solve_lower_for_cuda():
    data = mr.simulate(MODEL, THETA, 100, seed=0, observe=SCHEME, masking=0.3)
    check_for_cuda(jax.value_and_grad(MODEL.loglik), THETA, data)
    check_for_cuda(lambda data: mr.solve(MODEL, data), data)
    assert str(0x3FE6A09E667F3BCD) in jax.jit(MODEL.loglik).lower(THETA, data).as_text()


@pytest.fixture
def calls(monkeypatch):
    """Every batch that is started, with its items and shared arrays."""

    def start(batch, items, shared, start=Batched.start):
        seen.append((batch, items, shared))
        return start(batch, items, shared)

    seen = []
    monkeypatch.setattr(Batched, "start", start)
    return seen


@pytest.mark.slow
def test_a_wide_study_lowers_for_cuda_and_wastes_few_lanes(calls, monkeypatch):
    model, theta = mr.parallel("exponential", 2), [0.2, 0.5]
    monkeypatch.setattr(jobs, "_local_devices", lambda: jax.devices()[:1])
    wide = mr.monte_carlo(model, theta, 30, 256, seed=0, masking=0.5, chunk_size=256)
    for batch, (items, shared) in {call[0]: call[1:] for call in calls}.items():
        filled = np.zeros((batch.capacity, *items.shape[1:]), items.dtype)
        check_for_cuda(batch.loop, filled, np.int32(1), shared)
    used = sum(len(items) for _, items, _ in calls)
    assert used > 0.8 * sum(len(items) + -len(items) % batch.width for batch, items, _ in calls)
    narrow = mr.monte_carlo(model, theta, 30, 256, seed=0, masking=0.5)
    np.testing.assert_allclose(wide.loglik, narrow.loglik, rtol=1e-10)


def test_tuning_and_width_follow_the_device(monkeypatch):
    assert compiler.compiler_options("cpu")
    assert compiler.compiler_options("gpu") == compiler.compiler_options("tpu", False) == {}
    task = SimpleNamespace(capacity=lambda: 4096)
    assert jobs.lane_width(task, None) == 1
    monkeypatch.setattr(jobs, "device", lambda: GPU)
    assert jobs.lane_width(task, None) == 4096
    assert jobs.lane_width(task, 32) == 32
