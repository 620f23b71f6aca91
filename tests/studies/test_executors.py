"""Masking laws, Type II schemes and a researcher's own functions, in other processes."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import pandas as pd
import pytest

import masked_reliability as mr

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::ResourceWarning")]
MASKED = mr.series("exponential", 2, masking=mr.masking.by_set([[0, 1]]))


def with_a_law_and_type_ii(**options):
    options |= {"observe": mr.observe.first_failures(40), "diagnose": 0.5}
    quantities = {"B10": mr.quantity.quantile(0.1, 1), "sum": lambda theta: theta[0] + theta[1]}
    options |= {"quantities": quantities, "intervals": ["percentile"], "resamples": 20}
    return mr.monte_carlo(MASKED, [1, 2, 0.3, 0.5], 60, 6, seed=0, **options).to_frame()


def with_own_functions(**options):
    options["generate"] = lambda key, n: mr.Data.from_arrays(jax.random.gamma(key, 2.0, (n,)))
    options["estimator"] = lambda model, theta, data: (theta[0] * data.t.mean() - 1) ** 2
    return mr.monte_carlo(mr.single("exponential"), [0.5], 20, 6, seed=0, **options).to_frame()


def test_a_process_pool(quick_compiler):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for run in (with_a_law_and_type_ii, with_own_functions):
            pd.testing.assert_frame_equal(run(executor=pool), run(), rtol=1e-6)


def test_dask(tmp_path, quick_compiler):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with LocalCluster(1, 1, **options) as cluster, Client(cluster) as client:
        for run in (with_a_law_and_type_ii, with_own_functions):
            pd.testing.assert_frame_equal(run(executor=client), run(), rtol=1e-6)
