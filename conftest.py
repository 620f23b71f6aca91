"""Settings for every test and doctest: float64, strict ranks, and a quick compiler."""

import os

import jax
import pytest

# Compiling takes most of the tests' time, and optimising takes most of that.
_FLAGS = "--xla_backend_optimization_level=0"
_FLAGS += " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
if os.environ.get("MASKED_RELIABILITY_OPTIMISE"):
    _FLAGS = ""
with pytest.MonkeyPatch.context() as _patch:
    _patch.setenv("XLA_FLAGS", _FLAGS)
    jax.numpy.zeros(1).block_until_ready()

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
os.environ["MPLBACKEND"] = "Agg"
os.environ["MASKED_RELIABILITY_CACHE"] = ""


@pytest.fixture
def quick_compiler(monkeypatch):
    """Pass the compiler's settings on to subprocesses."""
    monkeypatch.setenv("XLA_FLAGS", _FLAGS)
