"""A study gives the same estimates across devices, workers and interruptions."""

import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import masked_reliability as mr
from masked_reliability.runtime.compiler import program_cache

MODEL = mr.single("exponential")


def run(reps=600, model=MODEL, **options):
    return mr.monte_carlo(model, [2.0], 50, reps, **{"seed": 0} | options)


@pytest.mark.slow
def test_pools(quick_compiler):
    spawn = multiprocessing.get_context("spawn")
    for pool in (ThreadPoolExecutor(3), ProcessPoolExecutor(1, spawn)):
        with pool:
            np.testing.assert_allclose(run(executor=pool).estimates, run().estimates, rtol=1e-8)
    with pytest.raises(ValueError, match="spawn"):
        run(executor=ProcessPoolExecutor(1, multiprocessing.get_context("fork")))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_dask_with_a_custom_family_and_a_killed_worker(tmp_path, quick_compiler):
    from distributed import Client, LocalCluster

    custom = mr.single(mr.family("steady", ["rate"], cumulative_hazard=lambda t, rate: rate * t))
    path, killed = tmp_path / "checkpoint", []

    def kill(pid):
        while not path.exists() or path.read_bytes().count(b"\n") < 3:
            time.sleep(0.005)
        os.kill(pid, signal.SIGKILL)
        killed.append(path.stat().st_size)

    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with LocalCluster(2, 1, **options) as cluster, Client(cluster) as client:
        threading.Thread(
            target=kill, args=[min(client.run(os.getpid).values())], daemon=True
        ).start()
        study = run(6000, custom, executor=client, checkpoint=path)
    assert killed[0] < path.stat().st_size / 2
    np.testing.assert_allclose(study.estimates, run(6000).estimates, rtol=1e-8)


class Counting(ThreadPoolExecutor):
    replications = 0

    def submit(self, function, job):
        self.replications += len(job)
        return super().submit(function, job)


def test_resuming_after_a_torn_write(tmp_path):
    path = tmp_path / "checkpoint"
    with Counting(1) as pool:
        whole, content = run(checkpoint=path, executor=pool), path.read_bytes()
        path.write_bytes(content[: int(0.6 * len(content))])
        pool.replications = 0
        resumed = run(checkpoint=path, executor=pool)
        assert 250 < pool.replications < 400
        pool.replications = 0
        assert len(run(700, checkpoint=path, executor=pool).estimates) == 700
        assert pool.replications == 100
    np.testing.assert_array_equal(resumed.estimates, whole.estimates)


def test_another_design_or_file_is_refused(tmp_path):
    run(10, checkpoint=tmp_path / "checkpoint")
    with pytest.raises(ValueError, match="different design: seed"):
        run(10, seed=1, checkpoint=tmp_path / "checkpoint")
    (tmp_path / "notes").write_text("keep this")
    with pytest.raises(mr.DataError, match="not saved by"):
        run(10, checkpoint=tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "keep this"


def test_threads_that_ask_at_once_get_one_program():
    @program_cache(4)
    def make(name):
        time.sleep(0.05)
        return object()

    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(make, ["same"] * 4))) == 1
