"""Cases that need several devices. `test_meshes` runs them in a process that has four."""

import re

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import masked_reliability as mr

SERIES, THETA = mr.series("weibull", 2), np.array([0.8, 150, 2, 100])
WATCHED = mr.observe.right_censor(150)
MIXED = mr.observe.mixture([WATCHED, mr.observe.periodic(40, 150)], [2, 1])
VOTING = mr.k_out_of_n("lognormal", 3, fails_after=2)
CASES = {
    "points": (SERIES, THETA, 40_004, {"observe": WATCHED}),
    "windows": (SERIES, THETA, 404, {"observe": MIXED, "entry": 1.0}),
    "voting": (VOTING, np.array([4.8, 1.2, 4.6, 0.8, 4.5, 0.5]), 404, {"observe": MIXED}),
}
QUICK_AND_SLOW = [
    "points",
    *(pytest.param(c, marks=pytest.mark.slow) for c in ("windows", "voting")),
]


def case(name, kind=AxisType.Auto):
    model, theta, n, options = CASES[name]
    data = mr.simulate(model, theta, n, seed=0, masking=0.3, **options)
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(kind,))
    return model, theta, data, mesh, jax.device_put(data, NamedSharding(mesh, P("rows")))


def moves_rows(function, *args):
    text = jax.jit(function).lower(*args).compile().as_text()
    assert "all-reduce" in text
    # XLA finishes a joint reduction by gathering each device's few partial sums, which are no rows.
    moves = re.findall(r"= (.*?) (all-gather|all-to-all|collective-permute)[\w-]*\(", text)
    partial_sums = re.compile(r"\w+\[(\d,)?4\]\S*")
    return any(kind != "all-gather" or not partial_sums.fullmatch(shape) for shape, kind in moves)


@pytest.mark.parametrize("name", QUICK_AND_SLOW)
def test_loglik_under_shard_map(name):
    model, theta, data, mesh, spread = case(name)

    @jax.shard_map(mesh=mesh, in_specs=(P(), P("rows")), out_specs=P())
    def total(theta, data):
        return jax.lax.psum(model.loglik(theta, data), "rows")

    value, slope = jax.jit(jax.value_and_grad(total))(theta, spread)
    assert value == pytest.approx(float(model.loglik(theta, data)), rel=1e-11)
    np.testing.assert_allclose(slope, model.score(theta, data), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["points", "windows"])
def test_solve_under_shard_map_fits_each_shard(name):
    model, _, data, mesh, spread = case(name)

    @jax.shard_map(mesh=mesh, in_specs=P("rows"), out_specs=P("rows"))
    def each(data):
        return mr.solve(model, data).theta[None]

    expected = [mr.fit(model, data[rows]).params for rows in np.arange(len(data)).reshape(4, -1)]
    np.testing.assert_allclose(jax.jit(each)(spread), expected, rtol=1e-8)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize("name", QUICK_AND_SLOW)
def test_rows_stay_on_their_devices(name, kind):
    model, theta, data, mesh, spread = case(name, kind)
    expected = np.asarray(model.pointwise_loglik(theta, data))
    assert model.loglik(theta, spread) == pytest.approx(expected.sum(), rel=1e-11)
    with jax.set_mesh(mesh):
        terms = jax.jit(model.pointwise_loglik)(theta, spread)
        assert not moves_rows(jax.value_and_grad(model.loglik), theta, spread)
    np.testing.assert_allclose(terms, expected, rtol=1e-9)
    assert terms.sharding.shard_shape(terms.shape) == (len(data) // 4,)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_solve_on_sharded_rows(kind):
    model, _, data, mesh, spread = case("points", kind)
    with jax.set_mesh(mesh):
        np.testing.assert_allclose(mr.solve(model, spread).theta, mr.fit(model, data).params, 1e-8)
        assert not moves_rows(lambda data: mr.solve(model, data).theta, spread)
    if kind == AxisType.Auto:  # Sorting does move rows.
        assert moves_rows(lambda data: (data.t.sum(), data.t.sort()), spread)


@pytest.mark.slow
def test_the_device_driver_uses_every_device(monkeypatch):
    from masked_reliability.runtime.compiler import Program

    def call(*args, call=Program.__call__):
        results = call(*args)
        used.update(device.id for leaf in jax.tree.leaves(results) for device in leaf.devices())
        return results

    def run(driver):
        return mr.monte_carlo(mr.single("exponential"), [2.0], 50, 601, seed=0, driver=driver)

    host, used = run("host"), set()
    monkeypatch.setattr(Program, "__call__", call)
    np.testing.assert_allclose(run("device").estimates, host.estimates, rtol=1e-9)
    assert used == {0, 1, 2, 3}


def test_studies_and_fits_ignore_a_mesh_and_obey_a_default_device(monkeypatch):
    from masked_reliability.runtime.batches import Batched

    def run():
        return mr.monte_carlo(mr.single("exponential"), [2.0], 50, 601, seed=0, chunk_size=4)

    def start(*args, start=Batched.start):
        results = start(*args)
        used.update(device.id for leaf in jax.tree.leaves(results) for device in leaf.devices())
        return results

    used = set()
    monkeypatch.setattr(Batched, "start", start)
    with jax.set_mesh(jax.make_mesh((4,), ("rows",))):
        everywhere = run()
        fit = mr.fit(everywhere.model, mr.simulate(everywhere.model, [2.0], 50, seed=0))
        assert fit.mean()["estimate"][0] == pytest.approx(fit.data.t.mean())
    assert used == {0, 1, 2, 3}
    used.clear()
    with jax.default_device(jax.devices()[2]):
        np.testing.assert_allclose(run().estimates, everywhere.estimates, rtol=1e-12)
    assert used == {2}


@pytest.mark.slow
def test_a_study_with_a_masking_law_and_type_ii_censoring_on_a_mesh():
    model = mr.series("exponential", 2, masking=mr.masking.by_set([[0, 1]]))
    theta, design = [1, 2, 0.3, 0.5], {"observe": mr.observe.first_failures(40), "diagnose": 0.5}
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), np.arange(8))
    mesh, b10 = (
        jax.make_mesh((4,), ("reps",), axis_types=(AxisType.Auto,)),
        mr.quantity.quantile(0.1),
    )

    @jax.shard_map(mesh=mesh, in_specs=P("reps"), out_specs=P("reps"))
    @jax.vmap
    def each(key):
        return mr.solve(model, mr.simulate(model, theta, 60, seed=key, **design)).theta

    with jax.set_mesh(mesh):
        study = mr.monte_carlo(model, theta, 60, 8, seed=0, quantities=b10, **design)
    by_hand, lives = jax.jit(each)(keys), study.to_frame().query("name == 'quantile(0.1)'")
    np.testing.assert_allclose(study.estimates, by_hand, rtol=1e-6)
    np.testing.assert_allclose(lives["estimate"], -np.log(0.9) / by_hand[:, :2].sum(1), rtol=1e-6)
