"""The bootstraps: their arithmetic, their sharing of refits, their warnings, and tracing."""

import jax
import numpy as np
import pytest
from scipy import stats

import masked_reliability as mr
from masked_reliability.inference.estimands import Parameters
from masked_reliability.inference.fitted import Fitted
from masked_reliability.inference.intervals import bootstrap
from masked_reliability.inference.intervals.bootstrap import percentile_limits
from masked_reliability.inference.result import fits_of
from masked_reliability.models.model import system_of
from masked_reliability.runtime.compiler import on_host
from masked_reliability.simulation.samplers import resampling, simulation_like

PAIR = mr.series("exponential", 2)


def masked_sample(first, second, either):
    sets = np.repeat([[1, 0], [0, 1], [1, 1]], [first, second, either], 0)
    return mr.Data.from_arrays(
        np.random.default_rng(0).exponential(size=len(sets)), candidates=sets
    )


def test_percentiles_are_order_statistics_on_the_host_and_in_a_program():
    draws, roots = np.random.default_rng(0).gamma(2, size=(199, 3)), np.array([-1.7, 0.3, 2.0, 4.0])
    draws[:50, 1], draws[:20, 2] = np.nan, np.inf
    estimates, skew = np.array([1.5, 2.0, 2.5]), np.array([0.05, -0.1, 0.0])
    with on_host():
        plain, bca = (percentile_limits(draws, estimates, roots, a) for a in (None, skew))
        traced = jax.jit(percentile_limits)(draws, estimates, roots, skew)
    expected = np.nanquantile(draws[:, :2], stats.norm.cdf(roots), 0, method="weibull")
    np.testing.assert_allclose(plain[:, :2], expected, rtol=1e-12)
    assert np.isinf(plain[:, 2]).tolist() == [False, False, True, True]
    bias = stats.norm.ppf(((draws[:, 0] < 1.5).sum() + 0.5) / 200)
    levels = stats.norm.cdf(bias + (bias + roots) / (1 - 0.05 * (bias + roots)))
    np.testing.assert_allclose(bca[:, 0], np.quantile(draws[:, 0], levels, method="weibull"))
    np.testing.assert_allclose(traced, bca)


def test_methods_and_quantities_share_refits(monkeypatch):
    runs, replicate = [], bootstrap.replicate
    monkeypatch.setattr(bootstrap, "replicate", lambda *args: runs.append(1) or replicate(*args))
    fit = mr.fit(PAIR, masked_sample(15, 15, 10))
    for bca, plain in [
        ("bootstrap", "percentile"),
        ("parametric-bootstrap", "parametric-percentile"),
    ]:
        limits = fit.confint(method=plain, reps=200)
        assert limits.equals(fit.confint(method=bca, reps=200, bca=False))
        assert not limits.equals(fit.confint(0.95, bca, reps=200))
        median = fit.quantile(0.5, component=0, method=plain, reps=200)
        np.testing.assert_allclose(median[["upper", "lower"]], np.log(2) / limits[:1], rtol=1e-9)
    assert len(runs) == 2
    assert not limits.equals(fit.confint(method=plain, reps=200, seed=1))
    with pytest.raises(TypeError, match="no option 'bca'"):
        fit.confint(method="percentile", bca=True)


def test_refits_that_lose_a_component_warn_only_if_they_reach_a_limit():
    # A resample has none of k sure failures with a chance of about exp(-k): 1.5% and 13% here.
    fit = mr.fit(PAIR, masked_sample(4, 26, 10))
    assert fit.confint(0.8, "percentile", reps=1000).iloc[0, 0] > 0.03
    fit = mr.fit(PAIR, masked_sample(2, 28, 10))
    with pytest.warns(mr.FitWarning, match="did not converge.*profile"):
        assert fit.confint(0.8, "percentile", reps=1000).iloc[0, 0] < 1e-6
    fit.survival([0.0, 1.0], method="percentile", reps=1000)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bootstrap", "parametric-bootstrap"])
def test_a_masking_chance_that_no_refit_can_move_from_zero_is_not_called_known(method):
    model = mr.series("exponential", 2, masking=mr.masking.bernoulli())
    with pytest.warns(mr.FitWarning, match="boundary"):
        fit = mr.fit(model, masked_sample(20, 20, 0))
    with pytest.warns(mr.FitWarning, match="no width.*profile"):
        assert fit.confint(method=method, reps=200).iloc[-1].tolist() == [0, 0]
    fit.survival([0.0, 1.0], method=method, reps=200)


@pytest.mark.slow
def test_the_samplers_draw_alike_from_traced_data():
    model, theta, key = (
        mr.series("exponential", 3),
        np.ones(3),
        np.array([0, 5], np.uint32),
    )
    design = {"observe": mr.observe.random_censor("exponential", [0.5]), "entry": 0.01}
    data = mr.simulate(model, theta, 60, seed=0, masking=0.4, diagnose=0.5, inspect=0.3, **design)

    def samples(theta, data):
        system = system_of(model)
        samplers = resampling(system, data), simulation_like(system, theta, data, None)
        return [jax.jit(s.records)((key, source), np.int32(7)) for s, source in samplers]

    with on_host():
        known, traced = samples(theta, data), jax.jit(samples)(theta, data)
    for a, b in zip(jax.tree.leaves(known), jax.tree.leaves(traced), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("observe", [None, mr.observe.first_failures(30)], ids=["units", "type II"])
def test_limits_are_the_same_inside_a_program(observe):
    model, x = mr.single("exponential", covariates=["x"]), {"x": np.arange(40) % 3 + 5}
    fit = mr.fit(model, mr.simulate(model, [2, 0.1], 40, seed=0, covariates=x, observe=observe))
    fitted, estimand = Fitted.of(fits_of(fit)), Parameters(system_of(model))

    def limits(found, data, refits):
        own, key = fitted._replace(found=found, data=data), np.array([0, 5], np.uint32)
        one = bootstrap.Bootstrap(own, key, 99, observe is not None, observe)
        refits = refits or one.refits
        return one.limits(refits, estimand, np.array([-1.5, 1.5]), True), refits

    with on_host():
        known, refits = limits(fitted.found, fitted.data, None)
        traced, _ = jax.jit(limits)(fitted.found, fitted.data, refits)
    np.testing.assert_allclose(traced.values, known.values, rtol=1e-9)
    assert [traced.unsettled, traced.no_width, known.unsettled, known.no_width] == [False] * 4


@pytest.mark.slow
def test_a_replication_has_the_limits_of_its_fit_with_the_derived_key():
    methods, life = ["bootstrap", "parametric-bootstrap", "percentile"], mr.quantity.quantile(0.1)
    design = {"masking": 0.3, "observe": mr.observe.right_censor(1.0)}
    study = mr.monte_carlo(
        PAIR,
        [1, 2],
        40,
        5,
        seed=1,
        intervals=methods,
        resamples=99,
        quantities={"B10": life},
        **design,
    )
    key = jax.random.fold_in(jax.random.key(1), 3)
    fit = mr.fit(PAIR, mr.simulate(PAIR, [1, 2], 40, seed=key, **design))
    rows = study.to_frame().query("replication == 3")
    for method in methods:
        options = {"method": method, "reps": 99, "seed": jax.random.fold_in(key, 2**31 - 1)}
        limits = np.vstack(
            [fit.confint(**options), fit.derive(life, **options)[["lower", "upper"]]]
        )
        np.testing.assert_allclose(rows[rows.interval == method][["lower", "upper"]], limits, 1e-5)
