"""Settings for every test and doctest: float64, strict ranks, and caches kept out of the home folder."""

import os
import tempfile

import jax
import pytest

# Compiling takes most of the tests' time, and optimising takes most of that. Subprocesses, such as
# the command line's, do not inherit this and run as users' do.
if not os.environ.get("MASKED_RELIABILITY_OPTIMISE"):
    _flags = "--xla_backend_optimization_level=0"
    _flags += " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
    with pytest.MonkeyPatch.context() as _patch:
        _patch.setenv("XLA_FLAGS", _flags)
        jax.numpy.zeros(1).block_until_ready()

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture(scope="session", autouse=True)
def _private_cache():
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setenv("MASKED_RELIABILITY_CACHE", folder)
        yield
