"""Saved files. The samples are never rewritten: each must open in every later release."""

import json
import pickle
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import masked_reliability as mr
from masked_reliability.families.registry import FAMILIES

SAMPLES = Path(__file__).parents[1] / "samples"


def test_sample_fit_version_1(tmp_path):
    loaded = mr.load(SAMPLES / "fit-v1.json")
    fresh = mr.fit(loaded.model, loaded.data, fixed={"shape_1": 1.0})
    assert loaded.components == ("seal", "bearing")
    assert repr(loaded.data).startswith("Data(40 rows")
    fresh.save(tmp_path / "fit.json")
    for other in (loaded, mr.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fresh))):
        assert repr(other) == repr(fresh)
        lives = [f.quantile(0.1, "bearing", covariates={"load": 1}) for f in (other, fresh)]
        pd.testing.assert_frame_equal(*lives, rtol=1e-6)


def test_sample_study_and_checkpoint_version_1(tmp_path):
    loaded = mr.load(SAMPLES / "study-v1.json")
    path = Path(shutil.copy(SAMPLES / "checkpoint-v1.jsonl", tmp_path))
    resumed = mr.monte_carlo(mr.single("exponential"), [2.0], 50, 12, seed=0, checkpoint=path)
    assert path.read_bytes() == (SAMPLES / "checkpoint-v1.jsonl").read_bytes()
    assert repr(loaded) == repr(resumed)
    fresh = mr.monte_carlo(mr.single("exponential"), [2.0], 50, 12, seed=0)
    np.testing.assert_allclose(loaded.estimates, fresh.estimates, rtol=1e-8)


def test_a_fit_without_a_maximum_is_strict_json(tmp_path):
    with pytest.warns(mr.FitWarning):
        fit = mr.fit(mr.single("exponential"), mr.Data.from_arrays([1, 2], "right"))
    fit.save(tmp_path / "fit.json")
    json.loads((tmp_path / "fit.json").read_text(), parse_constant=pytest.fail)
    assert repr(mr.load(tmp_path / "fit.json")) == repr(fit)
    assert [path.name for path in tmp_path.iterdir()] == ["fit.json"]


def test_a_custom_family_is_found_by_name(tmp_path, monkeypatch):
    def steady(power):
        return mr.family("steady", ["a"], cumulative_hazard=lambda t, a: a * t**power)

    fit = mr.fit(mr.single(steady(1)), mr.Data.from_arrays([1, 2, 4]))
    fit.save(tmp_path / "fit.json")
    with pytest.raises(ValueError, match="register_family"):
        mr.load(tmp_path / "fit.json")
    monkeypatch.setitem(FAMILIES, "steady", steady(2))
    with pytest.raises(ValueError, match="not the one in this file"):
        mr.load(tmp_path / "fit.json")
    mr.register_family(steady(1), replace=True)
    assert repr(mr.load(tmp_path / "fit.json")) == repr(fit)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda raw: raw[:-50], "damaged"),
        (lambda raw: raw.replace(b"seal", b"seat"), "checksum"),
        (lambda raw: raw.replace(b'"version": 1', b'"version": 99'), "Upgrade"),
        (lambda raw: b"[]", "not saved by"),
        (pickle.dumps, "not saved by"),
    ],
)
def test_damaged_and_newer_files(tmp_path, spoil, message):
    (tmp_path / "fit.json").write_bytes(spoil((SAMPLES / "fit-v1.json").read_bytes()))
    with pytest.raises(mr.DataError, match=message):
        mr.load(tmp_path / "fit.json")


def wearing(late):
    return mr.family(
        "wearing", ["a"], cumulative_hazard=lambda t, a: a * (t + late * jnp.maximum(t - 100, 0))
    )


@pytest.mark.parametrize("version", [1, 2])
def test_samples_with_a_custom_law_open_unless_it_changed_late(version, tmp_path, monkeypatch):
    path = Path(shutil.copy(SAMPLES / f"custom-checkpoint-v{version}.jsonl", tmp_path))

    def resume(law):
        return mr.monte_carlo(mr.single(law), [0.01], 50, 6, seed=0, checkpoint=path)

    monkeypatch.setitem(FAMILIES, "wearing", wearing(1))
    fit, study = (mr.load(SAMPLES / f"custom-{kind}-v{version}.json") for kind in ("fit", "study"))
    assert fit.params["a"] == pytest.approx(3 / 600)
    assert fit.survival(200)["estimate"].item() == pytest.approx(np.exp(-1.5))
    np.testing.assert_array_equal(resume(wearing(1)).estimates, study.estimates)

    monkeypatch.setitem(FAMILIES, "wearing", wearing(1.01))
    with pytest.raises(ValueError, match="not the one in this file"):
        mr.load(SAMPLES / f"custom-fit-v{version}.json")
    with pytest.raises(ValueError, match="different design"):
        resume(wearing(1.01))


def test_sample_fit_with_a_masking_law_findings_and_categories():
    loaded = mr.load(SAMPLES / "findings-fit-v2.json")
    law = mr.masking.by_set([[0, 1]])
    makers = [{"maker": ["A", "B"]}]
    assert loaded.model == mr.parallel("exponential", m=2, masking=law, covariates=makers)
    columns = "t omega x1 x2 diagnosis down1 down2 after1 after2 by1 by2 maker covariate_names"
    assert list(loaded.data.to_frame()) == columns.split()
    assert loaded.converged
    assert float(loaded.model.loglik(loaded.params, loaded.data)) == pytest.approx(loaded.loglik)


def test_a_checkpoint_is_not_called_damaged():
    with pytest.raises(mr.DataError, match="is a checkpoint"):
        mr.load(SAMPLES / "checkpoint-v1.jsonl")


@pytest.mark.parametrize(
    ("name", "covariates", "life"),
    [
        ("fit-v1", {"load": 1}, [20.6507169198, 11.6658728800, 36.5555251364]),
        ("overflow-fit-v2", {"year": 5000}, [3.7056967325, 1.7941418496, 7.6539033279]),
        ("findings-fit-v2", {"maker": "B"}, [0.2976763874, 0.2076025630, 0.4268311061]),
        ("findings-fit-v3", {"maker": "B"}, [0.2976763874, 0.2076025630, 0.4268311061]),
    ],
)
def test_a_sample_predicts_what_it_did_when_it_was_saved(name, covariates, life, tmp_path):
    loaded = mr.load(SAMPLES / f"{name}.json")
    loaded.save(tmp_path / "fit.json")
    for fit in (loaded, mr.load(tmp_path / "fit.json")):
        np.testing.assert_allclose(fit.quantile(0.1, covariates=covariates).iloc[0], life, 1e-8)


@pytest.mark.filterwarnings("ignore::masked_reliability.FitWarning")
@pytest.mark.parametrize(
    ("status", "sets", "options"),
    [
        ("converged", [[1, 0], [0, 1], [1, 1]], {}),
        ("boundary", [[1, 0], [0, 1], [1, 1]], {"bounds": {"rate_1": (None, 0.01)}}),
        ("not_identified", [[1, 1]] * 3, {}),
        ("no_maximum", None, {}),
    ],
)
def test_a_loaded_fit_answers_as_the_original_whatever_its_status(status, sets, options, tmp_path):
    data = mr.Data.from_arrays([3, 5, 9], "exact" if sets else "right", candidates=sets)
    fit = mr.fit(mr.series("exponential", 2), data, **options)
    fit.save(tmp_path / "fit.json")
    loaded = mr.load(tmp_path / "fit.json")
    assert (fit.status, repr(loaded)) == (status, repr(fit))
    for ask in (lambda f: f.survival([1, 8]), lambda f: f.confint(method="profile")):
        pd.testing.assert_frame_equal(ask(loaded), ask(fit), check_exact=True)
