"""A checkpoint knows the functions of a study by their values."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import pandas as pd
import pytest

import masked_reliability as mr

SAMPLES, MODEL = Path(__file__).parents[1] / "samples", mr.single("exponential")


def run(path, reps=4, **options):
    return mr.monte_carlo(MODEL, [2.0], 20, reps, seed=0, checkpoint=path, **options)


def criterion(c):
    return {"estimator": lambda model, theta, data: (theta[0] * data.t.mean() - c) ** 2}


def generator(c):
    def generate(key, n):
        return mr.Data.from_arrays(c * jax.random.exponential(key, (n,)))

    return {"generate": generate}


@pytest.mark.parametrize(
    ("options", "changed"),
    [
        (criterion, "estimator"),
        (generator, "generate"),
        (lambda c: {"quantities": {"q": lambda theta: c * theta[0]}}, "the quantity q"),
        (lambda c: {"quantities": {"q": mr.quantity.survival(c)}}, "quantities"),
        (lambda c: {"estimator": "map", "prior": lambda t: -c * jnp.log(t[0]) ** 2}, "prior"),
        (lambda c: {"intervals": ["wald"], "level": 0.9 * c}, "level"),
    ],
)
def test_a_function_may_be_defined_again_but_not_changed(options, changed, tmp_path):
    first, content = run(tmp_path, **options(1.0)), (tmp_path / "study.checkpoint").read_bytes()
    assert run(tmp_path, **options(1.0)).to_frame().equals(first.to_frame())
    with pytest.raises(ValueError, match=f"different design: {changed} changed"):
        run(tmp_path, **options(1.001))
    with pytest.raises(ValueError, match="different design"):
        run(tmp_path)
    assert (tmp_path / "study.checkpoint").read_bytes() == content


def test_sample_study_and_checkpoint_version_3(tmp_path):
    quantities = {"B10": mr.quantity.quantile(0.1), "mean": lambda theta: 1 / theta[0]}
    options = {"quantities": quantities, "intervals": ["profile"], "level": 0.9, "side": "lower"}
    path = Path(shutil.copy(SAMPLES / "checkpoint-v3.jsonl", tmp_path))
    loaded, resumed = mr.load(SAMPLES / "study-v3.json"), run(path, **options)
    assert path.read_bytes() == (SAMPLES / "checkpoint-v3.jsonl").read_bytes()
    assert loaded.to_frame().equals(resumed.to_frame())
    pd.testing.assert_frame_equal(run(None, **options).to_frame(), loaded.to_frame(), rtol=1e-5)


def test_a_checkpoint_of_version_1_is_extended(tmp_path):
    path, design = shutil.copy(SAMPLES / "checkpoint-v1.jsonl", tmp_path), (MODEL, [2.0], 50, 15)
    for _ in range(2):
        resumed = mr.monte_carlo(*design, seed=0, checkpoint=path).to_frame()
        pd.testing.assert_frame_equal(
            resumed, mr.monte_carlo(*design, seed=0).to_frame(), rtol=1e-4
        )
