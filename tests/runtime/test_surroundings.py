"""The library inside other people's settings: quotas, guards, caches and clusters."""

import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import masked_reliability as mr
from masked_reliability.runtime import cores

MODEL = mr.single("exponential")


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 16),
        ({"sys/fs/cgroup/cpu.max": "max 100000"}, 16),
        ({"sys/fs/cgroup/cpu.max": "250000 100000"}, 2),
        ({"sys/fs/cgroup/cpu.max": "50000 100000"}, 1),
        ({"proc/self/cgroup": "0::/job/step", "sys/fs/cgroup/job/cpu.max": "3000 1000"}, 3),
        (
            {
                "proc/self/cgroup": "5:memory:/other\n4:cpu,cpuacct:/docker/a",
                "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "-1",
                "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000",
                "sys/fs/cgroup/cpu/docker/a/cpu.cfs_quota_us": "400000",
                "sys/fs/cgroup/cpu/docker/a/cpu.cfs_period_us": "100000",
            },
            4,
        ),
    ],
)
def test_threads_follow_a_containers_quota(files, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cores.usable_cores(tmp_path) == expected


@pytest.mark.parametrize("kind", ["a cluster with no worker yet", "an executor of unknown size"])
def test_there_is_work_for_workers_that_are_not_known_of(kind):
    def submit(function, job):
        jobs.append(job)
        return pool.submit(function, job)

    jobs, executor = [], SimpleNamespace(submit=submit)
    client = SimpleNamespace(nthreads=dict, get_executor=lambda pure: executor)
    with ThreadPoolExecutor(1) as pool:
        chosen = client if "cluster" in kind else executor
        study = mr.monte_carlo(MODEL, [2.0], 50, 200, seed=0, executor=chosen)
    assert len(jobs) >= 128
    assert study.converged.all()


def test_fits_and_studies_work_under_a_transfer_guard():
    data = mr.Data.from_arrays([1.0, 3.0, 4.0, 6.0])
    with jax.transfer_guard("disallow"):
        fit = mr.fit(MODEL, data)
        fit.confint(method="profile"), fit.quantile(0.1), fit.summary(), fit.mean()
        mr.simulate(MODEL, [2.0], 50, seed=0)
        study = mr.monte_carlo(MODEL, [2.0], 50, 4, seed=0)
    np.testing.assert_allclose(fit.params, [4 / 14])
    assert study.converged.all()


@pytest.mark.slow
def test_the_manuals_settings_keep_compiled_programs(tmp_path, quick_compiler):
    manual = (Path(__file__).parents[2] / "docs" / "jax.md").read_text()
    settings = dict(re.findall(r"^export (JAX_\w+)=(\S+)$", manual, re.MULTILINE))
    settings["JAX_COMPILATION_CACHE_DIR"] = str(tmp_path)
    others = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    code = "from masked_reliability import *; fit(single('weibull'), Data.from_arrays([1, 2, 4]))"
    stored = []
    for _ in range(2):
        subprocess.run([sys.executable, "-c", code], env=others | settings, check=True)
        stored.append({path.name for path in tmp_path.glob("*-cache")})
    assert stored[0]
    assert stored[1] == stored[0]
