"""Small inputs that once gave a wrong answer, and the invariances behind them."""

import numpy as np
import pandas as pd
import pytest

import masked_reliability as mr

WEIBULL, LOADED = mr.single("weibull"), mr.single("weibull", covariates=["x"])
TIMES = [3, 5, 8, 11, 14, 19, 22, 31, 40, 55, 62, 90]


@pytest.mark.parametrize("sign", [1, -1])
def test_a_covariate_far_from_zero(sign, tmp_path):
    data = mr.Data.from_arrays(TIMES, covariates={"x": sign * np.repeat([2019, 2020, 2021], 4)})
    with pytest.warns(mr.FitWarning, match="scale at x = 0 is out of the range"):
        fit = mr.fit(LOADED, data)
    fit.save(tmp_path / "fit.json")
    for same in (fit, mr.load(tmp_path / "fit.json")):
        b10 = same.quantile(0.1, covariates={"x": sign * 2020}).iloc[0]
        assert b10["estimate"] == pytest.approx(11.4826946, rel=1e-7)  # R's survreg
    assert fit.converged
    assert np.isnan([fit.se["scale"], *fit.confint(method="profile").loc["scale"]]).all()
    assert fit.residuals()["t"].mean() == pytest.approx(1)


@pytest.mark.parametrize(
    ("model", "theta"),
    [
        (LOADED, [1.5, 20, 0.5]),
        pytest.param(
            mr.series("weibull", 2, covariates=["x"], effect="ph"),
            [0.8, 30, 0.5, 2, 20, -0.5],
            marks=pytest.mark.slow,
        ),
        pytest.param(
            mr.parallel(["lognormal", "gompertz"], covariates=["x"]),
            [2.5, 0.8, 0.5, 0.02, 0.1, -0.5],
            marks=pytest.mark.slow,
        ),
    ],
    ids=["single", "proportional hazards", "parallel"],
)
@pytest.mark.filterwarnings("ignore:.*out of the range")
def test_moving_a_covariate_or_reordering_rows_changes_no_prediction(model, theta):
    rng = np.random.default_rng(0)
    x, scheme = rng.normal(size=150), mr.observe.right_censor(40)
    data = mr.simulate(model, theta, 150, seed=0, covariates={"x": x}, observe=scheme, masking=0.2)

    def predictions(shift, scale, rows):
        moved = mr.Data.from_arrays(
            data.t, data.omega, candidates=data.candidates, covariates={"x": shift + scale * x}
        )
        fit, at = mr.fit(model, moved[rows]), {"x": shift + scale * np.array([-1.0, 0.5])}
        assert fit.converged
        tables = [
            fit.survival(15, covariates=at),
            fit.quantile(0.1, covariates=at, method="profile"),
        ]
        return np.concatenate(tables)

    expected = predictions(0, 1, np.arange(150))
    for _ in range(6):
        scale = rng.choice([-1, 1]) * 10 ** rng.uniform(-6, 6)
        found = predictions(scale * 10 ** rng.uniform(0, 6), scale, rng.permutation(150))
        np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_durations_as_arguments():
    days = pd.to_timedelta([12, 25, 47, 58, 80, 95], unit="D")
    for unit in (None, "hours"):
        fit = mr.fit(WEIBULL, mr.read_data(pd.DataFrame({"duration": days}), time_unit=unit))
        for month in (pd.Timedelta(days=30), np.array([720], "m8[h]"), [days[0] * 2.5]):
            assert fit.survival(month)["estimate"].item() == pytest.approx(0.7590, abs=5e-5)
    plain = mr.fit(WEIBULL, mr.Data.from_arrays(TIMES))
    for call in (
        lambda: plain.survival(days),
        lambda: fit.survival(pd.Timestamp("2020-01-01")),
        lambda: WEIBULL.survival([1, 2], days.to_numpy()),
        lambda: mr.observe.right_censor(days[0]),
        lambda: mr.simulate(WEIBULL, [1, 2], 6, seed=0, entry=days),
    ):
        with pytest.raises(TypeError, match="plain numbers"):
            call()


@pytest.mark.slow
def test_a_profile_limit_on_an_infinite_mean():
    fit = mr.fit(mr.single("loglogistic"), mr.Data.from_arrays([1, 3, 5, 8, 12, 19, 35, 90]))
    assert fit.confint(method="profile").loc["shape", "lower"] < 1 < fit.params["shape"]
    assert fit.mean(method="profile")["upper"].item() == np.inf


def test_bounds_outside_the_domain_are_not_cut_in_silence():
    data = mr.Data.from_arrays(np.arange(10.0, 20))
    with pytest.warns(mr.FitWarning, match="needs b ≥ 0.*falling hazard"):
        mr.fit(mr.single("gompertz"), data, bounds={"b": (-1, None)})
    assert mr.fit(WEIBULL, data, bounds={"shape": (-np.inf, np.inf), "scale": (0, None)}).converged


def test_a_covariate_that_separates_is_the_only_one_blamed():
    data = mr.Data.from_arrays(TIMES, [1] * 8 + [0] * 4, covariates={"x": [0] * 8 + [1] * 4})
    with pytest.warns(mr.FitWarning, match="as beta_x runs away.*x = 1 has no failure"):
        fit = mr.fit(LOADED, data)
    assert fit.status == "no_maximum"
    assert "scale" not in fit.message


def test_lists_of_one_length_pair_and_others_cross():
    fit = mr.fit(LOADED, mr.Data.from_arrays(TIMES, covariates={"x": [1, 2] * 6}))
    crossed = fit.survival([10, 20, 30], covariates={"x": [1, 2]})
    assert crossed.index.tolist() == [(x, t) for x in (1, 2) for t in (10, 20, 30)]
    pd.testing.assert_frame_equal(
        fit.survival([10, 30], covariates={"x": [1, 2]}), crossed.iloc[[0, 5]]
    )


def test_named_arrays_give_each_row_its_own_parameters():
    shape, scale, t = np.array([1.0, 2.0]), np.array([3.0, 5.0]), np.array([2.0, 4.0])
    expected = np.log(shape / t * (t / scale) ** shape) - (t / scale) ** shape
    for theta in ({"scale": scale, "shape": shape}, pd.DataFrame({"shape": shape, "scale": scale})):
        np.testing.assert_allclose(
            WEIBULL.pointwise_loglik(theta, mr.Data.from_arrays(t)), expected
        )
        np.testing.assert_allclose(WEIBULL.unconstrain(theta), np.log([[1, 3], [2, 5]]))
    np.testing.assert_allclose(WEIBULL.unconstrain({"shape": 1, "scale": scale})[:, 0], 0)
