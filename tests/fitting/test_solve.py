"""The likelihood and the fit as building blocks of JAX programs."""

import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import differences

import masked_reliability as mr
from masked_reliability.fitting import drivers
from masked_reliability.runtime.compiler import float64

WEIBULL, SERIES = mr.single("weibull"), mr.series("weibull", 2)
THETA = np.array([0.8, 150, 2, 100])
WATCHED = mr.observe.right_censor(150)
SCHEME = mr.observe.mixture([WATCHED, mr.observe.periodic(40, 150)], [2, 1])


@pytest.mark.slow
def test_jit_of_vmap_of_simulate_and_solve():
    def data(key):
        return mr.simulate(SERIES, THETA, 100, seed=key, observe=SCHEME, masking=0.3)

    keys = jax.random.split(jax.random.key(0), 3)
    batch = jax.jit(jax.vmap(lambda key: mr.solve(SERIES, data(key))))(keys)
    assert batch.converged.all()
    for i, key in enumerate(keys):
        fit = mr.fit(SERIES, data(key))
        np.testing.assert_allclose(batch.theta[i], fit.params, rtol=1e-8)
        np.testing.assert_allclose(batch.cov[i], fit.cov, rtol=1e-4)
        assert batch.loglik[i] == pytest.approx(fit.loglik, abs=1e-8)


@pytest.mark.slow
def test_transformations_of_the_likelihood():
    data = mr.simulate(SERIES, THETA, 30, seed=0, observe=SCHEME, masking=0.3)
    thetas = THETA * np.linspace(0.8, 1.2, 30)[:, None]
    values = jax.jit(jax.vmap(SERIES.loglik, (0, None)))(thetas, data)
    table = jax.vmap(SERIES.pointwise_loglik, (0, None))(thetas, data)
    np.testing.assert_allclose(values, table.sum(1), rtol=1e-12)
    np.testing.assert_allclose(SERIES.pointwise_loglik(thetas, data), np.diag(table), rtol=1e-12)
    np.testing.assert_allclose(
        jax.jit(jax.hessian(SERIES.loglik))(THETA, data), SERIES.hessian(THETA, data), rtol=1e-10
    )


@pytest.mark.slow
@pytest.mark.parametrize("case", ["masked", "ill-conditioned"])
def test_derivatives_through_solve_agree_with_refitting(case):
    if case == "masked":
        model, data = SERIES, mr.simulate(SERIES, THETA, 15, seed=3, observe=SCHEME, masking=0.3)
    else:
        model, x = mr.single("weibull", covariates=["a", "b"]), np.linspace(0, 1, 15)
        twins = {"a": x, "b": x + 1e-3 * np.cos(9 * x)}
        data = mr.simulate(model, [2, 1, 0.5, 0.5], 15, seed=0, covariates=twins)
        assert np.linalg.cond(mr.fit(model, data).cov) > 1e6

    def moved(change):
        stretch = jnp.exp(change[:15])
        upper = None if data.t_upper is None else data.t_upper * stretch
        fields = {"candidates": data.candidates, "covariates": data.covariates}
        return mr.Data.from_arrays(
            data.t * stretch, data.omega, t_upper=upper, count=1 + change[15:], **fields
        )

    def results(change):
        solution = mr.solve(model, moved(change))
        return jnp.append(solution.theta, solution.loglik)

    def refit(change):
        fit = mr.fit(model, moved(change))
        return [*fit.params, fit.loglik]

    expected = differences(refit, np.zeros(30), 1e-2)
    size = np.abs(expected).max(1, keepdims=True)
    for mode in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(
            jax.jit(mode(results))(jnp.zeros(30)) / size, expected / size, atol=1e-5
        )


@pytest.mark.slow
def test_solve_in_float32():
    data = mr.simulate(SERIES, THETA, 500, seed=0, observe=SCHEME, masking=0.3)
    with float64(False):
        single, fit = mr.solve(SERIES, data), mr.fit(SERIES, data)
    assert (single.theta.dtype, single.verdict) == (np.float32, "converged")
    np.testing.assert_allclose(single.theta, fit.params, rtol=1e-3)
    np.testing.assert_array_equal(fit.params, mr.fit(SERIES, data).params)


def test_a_float32_program_does_not_spoil_later_fits():
    model = mr.parallel("exponential", 2, covariates=["x"])
    theta = np.array([1, 0.5, 2, -0.5])
    data = mr.simulate(model, theta, 200, seed=0, covariates={"x": np.linspace(0, 1, 200)})
    with float64(False):
        program = jax.jit(lambda s: model.loglik(s * theta, data) + (s * data.t).sum())
        assert program(1.0).dtype == np.float32
        fit = mr.fit(model, data)
        assert fit.residuals()["t"].mean() == pytest.approx(1, abs=0.05)
        again = mr.simulate(model, theta, 200, seed=0, covariates=data.covariates)
    np.testing.assert_array_equal(again.t, data.t)


def test_similar_fits_and_studies_compile_nothing(compilations):
    def work(n, tau):
        scheme = mr.observe.right_censor(tau)
        mr.monte_carlo(
            SERIES, THETA * tau / 200, 100, n // 10, seed=n, observe=scheme, masking=tau / 999
        )
        rng = np.random.default_rng(n)
        sets = np.column_stack([rng.random(n) < 0.5] * 2) ^ [True, False]
        repr(
            mr.fit(
                SERIES,
                mr.Data.from_arrays(rng.weibull(2, n), candidates=sets),
                fixed={"shape_1": tau / 99},
            )
        )

    work(300, 200)
    compilations.clear()
    work(1100, 150)
    assert not compilations
    jax.jit(lambda x: x + 1)(0)
    assert compilations


def test_many_rows_in_blocks():
    t = np.random.default_rng(0).exponential(size=70_001)
    fit = mr.fit(mr.single("exponential"), mr.Data.from_arrays(t))
    assert fit.params["rate"] == pytest.approx(1 / t.mean(), rel=1e-9)
    assert fit.model.score([2.0], fit.data)[0] == pytest.approx(len(t) / 2 - t.sum())


def test_importing_changes_no_setting_and_starts_no_backend():
    code = """if True:
        import jax
        before = dict(jax.config.values)
        from masked_reliability import *
        series("weibull", 3)
        assert before == {name: jax.config.values[name] for name in before}
        jax.config.update("jax_num_cpu_devices", 3)  # This raises once a backend has started.
    """
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", code], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("model", "theta", "design", "options"),
    [
        (mr.mixture("weibull", 2), [1.5, 20, 4, 100, 0.3], {"masking": 1}, {}),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (mr.parallel("exponential", 3), [0.2, 0.3, 0.5], {"masking": 1}, {}),
                (SERIES, THETA, {"masking": 0.8}, {"init": THETA, "fixed": {"shape_1": 1}}),
                (mr.single("weibull3"), [2, 5, 1], {}, {"estimator": "mps"}),
                (mr.single("gompertz"), [0.1, 0.01], {}, {"estimator": "wlse"}),
                (
                    mr.single(mr.family("own", ["a", "b"], hazard=lambda t, a, b: a + b * t)),
                    [1, 2],
                    {},
                    {},
                ),
            ]
        ),
    ],
    ids=lambda value: repr(value) if isinstance(value, mr.Model) else "",
)
@pytest.mark.filterwarnings("ignore::masked_reliability.FitWarning")
def test_solve_equals_fit(model, theta, design, options):
    for seed, n in enumerate([40, 40, 300, 300]):
        data = mr.simulate(model, theta, n, seed=seed, **design)
        solution, fit = mr.solve(model, data, **options), mr.fit(model, data, **options)
        assert solution.verdict == fit.status
        assert solution.loglik == pytest.approx(fit.loglik, abs=1e-7)
        if fit.converged:
            np.testing.assert_allclose(solution.theta, fit.params, rtol=1e-7)
            np.testing.assert_allclose(solution.cov, fit.cov, rtol=1e-4)


def test_a_loop_of_fits_is_compiled_whole_and_gives_the_same(monkeypatch):
    sets = [
        mr.simulate(WEIBULL, [2, 5], 50, seed=i, observe=mr.observe.right_censor(11))
        for i in range(8)
    ]
    assert len({data.omega.min() for data in sets}) == 2  # Some have no survivor.
    expected = [mr.fit(WEIBULL, data) for data in sets]
    monkeypatch.setattr(drivers, "LOOP", 0)
    with pytest.warns(mr.FitWarning, match="no maximum"):
        mr.fit(WEIBULL, mr.Data.from_arrays(np.ones(50)))
    monkeypatch.delattr(drivers, "fit_on_host")
    for data, fit in zip(sets, expected, strict=True):
        again = mr.fit(WEIBULL, data)
        np.testing.assert_allclose(again.summary(), fit.summary(), rtol=1e-10)
        np.testing.assert_allclose(again.quantile(0.1), fit.quantile(0.1), rtol=1e-10)


@pytest.mark.slow
def test_a_jaxopt_solver_as_the_method():
    from masked_reliability.solvers.base import BFGS, LBFGSB

    data = mr.simulate(WEIBULL, [2, 5], 50, seed=0)
    for method in (BFGS, partial(LBFGSB, tol=1e-8), BFGS(fun=jnp.sum, tol=1e-8)):
        fit = mr.fit(WEIBULL, data, method=method, init=[1, 1])
        np.testing.assert_allclose(fit.params, mr.fit(WEIBULL, data).params, rtol=1e-8)
        assert "stopped short" not in fit.message
    assert (
        "stopped short"
        in mr.fit(WEIBULL, data, method=partial(BFGS, maxiter=1), init=[1, 1]).message
    )


def test_solve_under_debug_nans():
    data = mr.Data.from_arrays([1.0, 2.0, 4.0], [1, 1, 0])
    with float64(False), jax.debug_nans(True):
        solve = partial(mr.solve, mr.single("exponential"))
        for solution in (solve(data), jax.jit(solve)(data)):
            assert solution.theta[0] == pytest.approx(2 / 7, rel=1e-5)


def test_fit_on_known_data_inside_jit():
    data = mr.Data.from_arrays([1.0, 3.0])

    @jax.jit
    def scaled(x):
        fit = mr.fit(mr.single("exponential"), data)
        return x * fit.params["rate"] + fit.survival(0)["estimate"].item()

    assert scaled(4.0) == pytest.approx(3)


@pytest.mark.parametrize("structure", [mr.series, mr.parallel, partial(mr.k_out_of_n, needs=2)])
def test_gradients_through_simulate(structure):
    model, theta = structure("weibull", 3), np.array([0.8, 150, 1.5, 120, 2, 100])

    @jax.jit
    def mean(theta):
        return mr.simulate(model, theta, 500, seed=0, observe=WATCHED).t.mean()

    np.testing.assert_allclose(
        jax.jit(jax.grad(mean))(theta), differences(mean, theta, 1e-8), rtol=1e-4
    )


def test_the_first_answers_take_few_compilations(tmp_path, quick_compiler):
    for name, scheme in (("points", WATCHED), ("windows", SCHEME)):
        data = mr.simulate(SERIES, THETA, 100, seed=0, observe=scheme, masking=0.3)
        data.to_frame().to_csv(tmp_path / name, index=False)
    code = """if True:
        import sys, jax, masked_reliability as mr
        counts = [0]
        def count(event, seconds, **details):
            counts[-1] += event.endswith("backend_compile_duration")
        jax.monitoring.register_event_duration_secs_listener(count)
        data = mr.read_data("points")
        for step in (
            "fit = mr.fit(mr.series('weibull', 2), data); str(fit)",
            "fit.quantile([0.1, 0.5]); fit.survival([10, 50]); fit.mean()",
            "fit.confint(method='profile'); fit.quantile(0.2, method='profile');"
            "fit.survival(range(99))",
            "mr.fit(mr.series('weibull', 2, shared='shape'), data).mean()",
            "mr.fit(mr.series('lognormal', 2), data)",
            "mr.fit(fit.model, mr.read_data('windows'))",
            "mr.fit(fit.model, data[list(range(100)) * 300])",
        ):
            exec(step)
            counts.append(0)
        print(*counts[:-1], "jaxopt" in sys.modules)
    """
    output = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert output.split() == ["2", "3", "0", "0", "2", "1", "0", "False"]
    assert {path.name for path in tmp_path.iterdir()} == {"points", "windows"}
