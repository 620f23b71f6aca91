"""Long work shows progress, stops on Ctrl-C, and never deadlocks."""

import io
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import masked_reliability as mr
from masked_reliability.runtime import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Cell(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(
    ("stream", "shown"), [(Terminal, True), (Cell, True), (io.StringIO, False)]
)
def test_long_work_shows_progress_to_a_watcher(stream, shown, monkeypatch):
    model, data = mr.single("weibull"), mr.Data.from_arrays(np.arange(1, 12.0))
    mr.fit(model, data)
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(progress, "DELAY", 1000)
    mr.fit(model, data)
    assert not sys.stderr.getvalue()
    monkeypatch.setattr(progress, "DELAY", 0)
    mr.fit(model, data, starts=2).confint(method="profile")
    mr.monte_carlo(mr.single("exponential"), [2.0], 50, 10, seed=0)
    assert [label in sys.stderr.getvalue() for label in ("Fitting", "Profiling", "Study")] == [
        shown
    ] * 3


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
@pytest.mark.parametrize(
    "work",
    [
        "mr.monte_carlo(model, [1, 2], 2000, size, seed=0, driver='host')",
        pytest.param(
            "mr.monte_carlo(model, [1, 2], 2000, size, seed=0, driver='device')",
            marks=pytest.mark.slow,
        ),
        pytest.param("mr.fit(model, data, starts=size // 1000 + 1)", marks=pytest.mark.slow),
    ],
)
def test_ctrl_c_ends_work_that_would_take_hours(work, quick_compiler):
    code = f"""if True:
        import signal, numpy as np, masked_reliability as mr
        signal.signal(signal.SIGINT, signal.default_int_handler)
        model, data = mr.single("weibull"), mr.Data.from_arrays(np.arange(1, 1e6))
        for size in (1, 10**7):
            print(flush=True)
            {work}
    """
    with subprocess.Popen([sys.executable, "-c", code], stdout=-1, stderr=-1, text=True) as process:
        try:
            process.stdout.readline(), process.stdout.readline()
            time.sleep(2)
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


@pytest.mark.slow
def test_wide_batches_in_threads_do_not_deadlock():
    code = """if True:
        from concurrent.futures import ThreadPoolExecutor
        import jax, masked_reliability as mr
        jax.config.update("jax_enable_x64", True)
        model, theta = mr.series("weibull", 3), [0.8, 150, 1.5, 120, 2, 100]
        draw = lambda key: mr.simulate(model, theta, 40, seed=key)
        many = jax.jit(jax.vmap(lambda key: mr.solve(model, draw(key)).converged))
        with ThreadPoolExecutor(4) as pool:
            for executor in (None, pool):
                options = {"chunk_size": 512, "executor": executor}
                study = mr.monte_carlo(model, theta, 40, 1024, seed=0, **options)
                assert study.converged.mean() > 0.9
            keys = jax.random.split(jax.random.key(0), (4, 512))
            assert all(done.mean() > 0.9 for done in pool.map(many, keys))
    """
    subprocess.run([sys.executable, "-c", code], check=True, timeout=600)
