import functools
import inspect
import json
import os
from pathlib import Path

import jax
import pytest
from click.testing import CliRunner


@pytest.fixture(scope="session")
def shared():
    """The folder of outside reference data, which is not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "reference").is_dir():
        reason = "the outside reference data are not in a folder named shared beside the checkout"
        (pytest.fail if os.environ.get("MASKED_RELIABILITY_REQUIRE_REFERENCE") else pytest.skip)(
            reason
        )
    return folder


@pytest.fixture(scope="session")
def reference(shared):
    """Every reference case and check by name, with the path of its data."""
    found = {}
    for folder in ("seeds", "field"):
        content = json.loads((shared / "reference" / folder / "expected.json").read_text())
        found |= content.get("checks", {})
        for name, case in content["cases"].items():
            found[name] = case | {"path": shared / "reference" / folder / case["file"]}
            for i, other in enumerate(case.get("other_fits", [])):
                found[f"{name}/{i}"] = other | {"path": found[name]["path"]}
    return found


@pytest.fixture(scope="session")
def _compile_events():
    """JAX 0.7 cannot remove a listener, so one serves every test."""
    events = []

    def listen(event, duration, **details):
        if event.startswith("/jax/core/compile"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    return events


@pytest.fixture
def compilations(_compile_events):
    """A list that grows by one whenever JAX traces or compiles."""
    _compile_events.clear()
    return _compile_events


@pytest.fixture(autouse=True)
def _stderr_apart(monkeypatch):
    """Make the test runner of click 8.1 keep stderr apart, as later ones do."""
    if "mix_stderr" in inspect.signature(CliRunner).parameters:
        apart = functools.partialmethod(CliRunner.__init__, mix_stderr=False)
        monkeypatch.setattr(CliRunner, "__init__", apart)
