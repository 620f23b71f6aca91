import jax
import pytest

import masked_reliability as mr
from masked_reliability.runtime import compiler


@pytest.mark.parametrize(("count", "cleared"), [(9000, 0), (60_000, 1)])
def test_programs_are_dropped_only_near_the_limit_and_not_over_and_over(
    count, cleared, monkeypatch
):
    calls = []
    monkeypatch.setattr(jax, "clear_caches", lambda: calls.append(1))
    monkeypatch.setattr(compiler, "_memory_maps", lambda: (count, 65_530))
    monkeypatch.setattr(compiler, "_COUNT_EVERY", 0)
    monkeypatch.setattr(compiler, "_in_use_anyway", 0)
    for _ in range(2):
        mr.fit(mr.single("exponential"), mr.Data.from_arrays([1, 2]))
    assert len(calls) == cleared
