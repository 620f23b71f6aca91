from pathlib import Path

import jax
import pytest

import masked_reliability as mr
from masked_reliability.runtime import compiler


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="only Linux has the limit")
def test_only_our_own_programs_are_dropped_near_the_limit(monkeypatch, compilations):
    def ours():
        return mr.fit(mr.single("exponential"), mr.Data.from_arrays([1, 2]))

    theirs, count = jax.jit(lambda x: 3 * x + 1), compiler._memory_maps
    monkeypatch.setattr(compiler, "_jitted", type(compiler._jitted)())  # Spare the other tests'.
    program = compiler.Program(lambda x: jax.numpy.sin(x).cumsum())
    theirs(1.0), program(jax.numpy.ones(9)), ours()
    before = count()[0]
    monkeypatch.setattr(compiler, "_memory_maps", lambda: (60_000, 65_530))
    monkeypatch.setattr(compiler, "_COUNT_EVERY", 0)
    monkeypatch.setattr(compiler, "_in_use_anyway", 0)
    ours()
    assert count()[0] < before
    compilations.clear()
    assert float(theirs(1.0)) == 4
    assert not compilations
    program(jax.numpy.ones(9))
    assert compilations
    compilations.clear()
    ours(), program(jax.numpy.ones(9))  # The maps that remain are not ours, so nothing more goes.
    assert not compilations
