"""The device driver gives the host driver's results, from one program that any device can run."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

import masked_reliability as mr
from masked_reliability.fitting import replications
from masked_reliability.runtime import compiler, jobs
from masked_reliability.studies import drivers, on_device

SERIES, THETA = mr.series("weibull", 2), [0.8, 150, 2, 100]
CENSORED = mr.observe.right_censor(120)
EXPONENTIAL = mr.single("exponential")


def assert_drivers_agree(model, theta, n, reps=12, chunk_size=None, **options):
    host = mr.monte_carlo(model, theta, n, reps, seed=1, driver="host", **options)
    device = mr.monte_carlo(
        model, theta, n, reps, seed=1, driver="device", chunk_size=chunk_size, **options
    )
    np.testing.assert_array_equal(device.status, host.status)
    np.testing.assert_allclose(device.loglik, host.loglik, rtol=1e-6, atol=1e-6)
    ours, theirs = (study.to_frame().query("status == 'converged'") for study in (device, host))
    assert len(theirs) > 0
    # A limit that a runaway refit sets lies wherever that search stopped.
    ours, theirs = (
        frame[~(theirs.upper > 1e3 * theirs.estimate.abs())] for frame in (ours, theirs)
    )
    for column, digits in (("estimate", 6), ("se", 4), ("lower", 4), ("upper", 4)):
        np.testing.assert_allclose(ours[column], theirs[column], rtol=10.0**-digits, err_msg=column)
    return device


@pytest.mark.slow
def test_quantities_and_a_bootstrap_agree_even_without_failures():
    study = assert_drivers_agree(
        EXPONENTIAL,
        [0.02],
        20,
        30,
        chunk_size=4,
        observe=mr.observe.right_censor(5),
        quantities={"B10": mr.quantity.quantile(0.1), "mean": lambda theta: 1 / theta[0]},
        intervals=["log-wald", "bootstrap", "percentile"],
        resamples=19,
        side="upper",
    )
    assert not study.converged.all()


def generate(key, n):
    return mr.Data.from_arrays(jax.random.exponential(key, (n,)) / 2)


KINDS = {
    "many starts, in lanes": (SERIES, THETA, 25, {"masking": 0.8, "chunk_size": 4}),
    "a copula": (
        mr.parallel("exponential", 2, copula=mr.copula.clayton()),
        [0.02, 0.05, 0.4],
        60,
        {"masking": 0.2},
    ),
    "a user's family": (
        mr.single(mr.family("power", ["a", "k"], cumulative_hazard=lambda t, a, k: (t / a) ** k)),
        [100, 1.5],
        40,
        {"observe": CENSORED},
    ),
    "covariates and profiles": (
        mr.single("weibull", covariates=["x"]),
        [1.5, 100, 0.3],
        30,
        {"covariates": {"x": np.arange(30) % 3}, "entry": 5.0, "intervals": ["profile"]},
    ),
    "an inspected parallel system": (
        mr.parallel("exponential", 2),
        [0.02, 0.05],
        60,
        {"observe": mr.observe.periodic(30, 120), "masking": 0.2},
    ),
    "another estimator": (EXPONENTIAL, [0.5], 20, {"estimator": "mps"}),
    "a parametric bootstrap": (
        EXPONENTIAL,
        [0.02],
        20,
        {"observe": CENSORED, "intervals": ["parametric-bootstrap"], "resamples": 19},
    ),
    "a generator and a prior": (
        EXPONENTIAL,
        [2.0],
        20,
        {"generate": generate, "prior": {"rate": mr.between(1, 4)}, "estimator": "map"},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_drivers_agree(kind):
    *arguments, options = KINDS[kind]
    assert_drivers_agree(*arguments, **options)


def test_searches_that_are_compiled_whole_end_where_numpys_do(monkeypatch):
    def run():
        return mr.monte_carlo(SERIES, THETA, 25, 60, seed=1, masking=0.8)

    compiled = run()
    monkeypatch.setattr(replications, "_SMALL", 0)
    stepped, found = run(), compiled.converged
    assert 30 < found.sum() < 60
    np.testing.assert_array_equal(compiled.status, stepped.status)
    np.testing.assert_allclose(compiled.loglik[found], stepped.loglik[found], rtol=1e-10)
    np.testing.assert_allclose(compiled.estimates[found], stepped.estimates[found], rtol=1e-6)


def test_one_program_serves_any_reps_and_resumes_the_hosts_checkpoint(compilations, tmp_path):
    def run(reps, **options):
        return mr.monte_carlo(EXPONENTIAL, [2.0], 50, reps, seed=0, **options)

    whole = run(5000, driver="host")
    run(7, driver="host", checkpoint=tmp_path / "file")
    run(3, driver="device")
    compilations.clear()
    resumed = run(5000, driver="device", checkpoint=tmp_path / "file")
    assert not compilations
    np.testing.assert_allclose(resumed.estimates, whole.estimates, rtol=1e-9)
    with pytest.raises(ValueError, match="driver"):
        run(3, driver="gpu")


@pytest.mark.parametrize(
    ("cores", "reps", "options", "expected"),
    [
        (64, 100, {}, "Analysis"),
        (1, 10**6, {}, "Analysis"),
        (2, 1000, {"intervals": ["bootstrap"]}, "Analysis"),
        (16, 10**6, {}, "OnDevice"),
        (16, 1000, {"intervals": ["bootstrap"]}, "OnDevice"),
        (16, 10**6, {"intervals": ["profile"]}, "Analysis"),
    ],
)
def test_a_cpu_compiles_the_program_only_for_long_work(cores, reps, options, expected, monkeypatch):
    def run_locally(task, *_):
        raise InterruptedError(type(task).__name__)

    monkeypatch.setattr(drivers, "usable_cores", lambda: cores)
    monkeypatch.setattr("masked_reliability.studies.monte_carlo.run_locally", run_locally)
    with pytest.raises(InterruptedError, match=expected):
        mr.monte_carlo(SERIES, THETA, 100, reps, seed=0, **options)


@pytest.mark.slow
def test_an_accelerator_gets_the_device_driver_whose_program_lowers_for_cuda(monkeypatch):
    class Lowered(Exception):
        pass

    def lower(program, *arguments):
        traced = jax.jit(program._function).trace(*arguments)
        raise Lowered(traced.lower(lowering_platforms=("cuda",)).as_text())

    gpu = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 1 << 30})
    for module in (drivers, on_device, replications):
        monkeypatch.setattr(module, "device", lambda: gpu)
    monkeypatch.setattr(jobs, "_local_devices", lambda: jax.devices()[:1])
    monkeypatch.setattr(compiler.Program, "__call__", lower)
    options = {"observe": CENSORED, "masking": 0.3, "intervals": ["bootstrap"], "resamples": 99}
    with pytest.raises(Lowered) as caught:
        mr.monte_carlo(SERIES, THETA, 64, 10, seed=0, **options)
    text = caught.value.args[0]
    assert "tensor<2048x4x4xf64>" in text  # The Hessians of all the lanes.
    assert "callback" not in text
    assert "lapack" not in text
