import io

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import masked_reliability as mr
from masked_reliability.io.tables.captions import time_unit

NAMES = ["_seal", r"$\bad{$ <b>"]
MODEL = mr.series("exponential", names=NAMES)


@pytest.fixture(autouse=True)
def _close():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def fit():
    return mr.fit(MODEL, mr.simulate(MODEL, [1, 3], 50, seed=0, masking=0.2))


def test_curves_hold_the_fit_and_names_stay_text(fit):
    for draw, expected in [
        (mr.plots.hazard, fit.params),
        (mr.plots.cause_probability, fit.params / fit.params.sum()),
    ]:
        ax = draw(fit)
        np.testing.assert_allclose([line.get_ydata()[50] for line in ax.lines], expected)
        assert [text.get_text() for text in ax.get_legend().get_texts()] == NAMES
        ax.figure.savefig(io.BytesIO(), format="png")  # Read as mathematics, the name would raise.
    assert "<b>" not in fit._repr_html_()


def test_checks_of_fit(fit):
    rate, ax = fit.params.sum(), pyplot.subplots()[1]
    assert mr.plots.survival(fit, ax=ax) is ax
    steps, curve = ax.lines
    np.testing.assert_allclose(steps.get_ydata()[::2], np.linspace(1, 0, 51), atol=1e-12)
    np.testing.assert_allclose(curve.get_ydata(), np.exp(-rate * curve.get_xdata()))
    points, *parts, line = mr.plots.weibull_probability(fit).lines
    for part, own in zip(parts, fit.params, strict=True):
        np.testing.assert_allclose(part.get_ydata(), own * part.get_xdata())
    np.testing.assert_allclose(points.get_ydata(), -np.log1p(-(np.arange(50) + 0.5) / 50))
    np.testing.assert_allclose(line.get_ydata(), rate * line.get_xdata())
    np.testing.assert_allclose(
        mr.plots.residuals(fit).lines[0].get_xdata(), rate * np.sort(fit.data.t)
    )
    profile = mr.plots.profile(fit, "rate_1").lines[0]
    assert profile.get_xdata()[np.argmax(profile.get_ydata())] == fit.params["rate_1"]


def test_study_plots():
    study = mr.monte_carlo(mr.single("exponential"), [2.0], 50, 400, seed=0)
    heights, edges, _ = mr.plots.sampling_distribution(study, "rate").patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1)
    assert (
        list(mr.plots.coverage(study).lines[0].get_xdata()) == study.summary()["coverage"].tolist()
    )
    with pytest.raises(TypeError, match="takes a Fit"):
        mr.plots.hazard(study)


@pytest.mark.slow
def test_incidence_forecast_and_importance(fit):
    rates, total = fit.params.to_numpy(), fit.params.sum()
    lines = mr.plots.incidence(fit).lines
    failed = -np.expm1(-total * lines[0].get_xdata())
    np.testing.assert_allclose([x.get_ydata() for x in lines[:2]], np.outer(rates / total, failed))
    sets = fit.data.candidates
    bounds = [(sets[:, 0] & ~sets[:, 1]).mean(), sets[:, 0].mean()]
    np.testing.assert_allclose([line.get_ydata()[-1] for line in lines[2:4]], bounds)
    system = mr.plots.forecast(fit, 0.5, ages=1, counts=40, side="upper").lines[2]
    np.testing.assert_allclose(system.get_ydata(), -40 * np.expm1(-total * system.get_xdata()))
    ax = mr.plots.importance(fit, 0.2)
    np.testing.assert_allclose(ax.lines[0].get_xdata(), np.exp(-0.2 * rates))
    assert [label.get_text() for label in ax.get_yticklabels()] == NAMES[::-1]
    ax.figure.savefig(io.BytesIO(), format="png")
    curve = mr.plots.importance(fit).lines[1]
    np.testing.assert_allclose(curve.get_ydata(), np.exp(-rates[0] * curve.get_xdata()))


def test_ticks_do_not_collide(fit):
    ax = mr.plots.weibull_probability(fit)
    for low, high in [(30, 100), (21e3, 29e3), (9e3, 2e5), (1e-3, 1e9)]:
        ax.set(xlim=(low, high), ylim=(low / high / 2, 3))
        ax.figure.draw_without_rendering()
        for axis in (ax.xaxis, ax.yaxis):
            start, end = axis.get_view_interval()
            ticks = zip(axis.get_majorticklocs(), axis.get_ticklabels(), strict=True)
            boxes = [label.get_window_extent() for at, label in ticks if start <= at <= end]
            assert len(boxes) > 1
            assert all(box.count_overlaps(boxes) == 1 for box in boxes)
            assert not any(label.get_text() for label in axis.get_ticklabels(minor=True))


@pytest.mark.parametrize(
    ("header", "unit"),
    [
        ("Hours", "hours"),
        ("Life (km)", "km"),
        ("Life (1000 hours)", "1000 hours"),
        ("Life, thousand cycles", "Life, thousand cycles"),
        ("Life (landings)", "landings"),
        ("t", None),
    ],
)
def test_the_unit_is_the_files_own(header, unit):
    assert time_unit(mr.read_data(pd.DataFrame({header: [1, 2]}), time=header)) == unit


@pytest.mark.slow
def test_stress_levels_and_the_use_level(reference):
    table = pd.read_csv(reference["motorettes"]["path"]).rename(columns={"t": "Hours"})
    fit = mr.fit(mr.single("weibull", covariates=["arrhenius(temp)"]), table)
    ax, (shape, scale, energy) = (
        mr.plots.weibull_probability(fit, covariates={"temp": 130}),
        fit.params,
    )
    for line, temp in zip(ax.lines[4:], [150, 170, 190, 220, 130], strict=True):
        life = scale * np.exp(energy * 11604.518 / (temp + 273.15))
        assert line.get_label().endswith(f"temp = {temp}")
        np.testing.assert_allclose(
            np.interp(1, line.get_ydata(), line.get_xdata()), life, rtol=1e-3
        )
    assert ax.get_xlim()[1] > life
    box = ax.artists[0].txt.get_text()
    assert all(words in box for words in (f"shape {shape:.5g}", "failures 17", "survivors 23"))
    ax = mr.plots.survival(fit, covariates={"temp": 130})
    assert (ax.get_title("left"), ax.get_xlabel()) == ("at temp = 130", "time (hours)")
    assert ax.get_xlim()[1] > life


def test_sensitivity_marks_the_odds_at_which_the_ranking_changes():
    """The rates are equal where (odds - 1) / (odds + 1) = (20 - 10) / 30."""
    data = mr.Data.from_arrays([1.0] * 3, candidates=[[1, 0], [0, 1], [1, 1]], count=[20, 10, 30])
    ax = mr.plots.sensitivity(mr.fit(MODEL, data), 1)
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels[2:] == [
        "the fit's 95% log-Wald limits",
        "leaves those limits",
        "ranking changes at 2",
    ]


@pytest.mark.slow
def test_the_covariates_of_a_sensitivity_plot_may_be_a_frame():
    sets, x = [[1, 0], [0, 1], [1, 1]] * 2, np.repeat([0.0, 1], 3)
    data = mr.Data.from_arrays(np.arange(1.0, 7), candidates=sets, covariates={"x": x})
    fit = mr.fit(mr.series("exponential", 2, covariates=["x"]), data)
    ax = mr.plots.sensitivity(fit, 0, [2], covariates=pd.DataFrame({"x": [0.5]}))
    assert ax.get_title("left") == "at x = 0.5"


def test_the_zip_plot_puts_the_misses_on_top():
    study = mr.monte_carlo(mr.single("exponential"), [2.0], 50, 400, seed=0)
    for side in ("both", "upper"):
        ax = mr.plots.intervals(study, "rate", method="log-wald", level=0.8, side=side)
        covers, misses = (np.array(lines.get_segments()) for lines in ax.collections)
        coverage = study.summary(0.8, "log-wald", side=side)["coverage"].item()
        assert (len(covers), len(misses)) == (round(400 * coverage), round(400 - 400 * coverage))
        assert covers[..., 1].max() < 100 * coverage < misses[..., 1].min()
        assert ((misses[:, 0, 0] > 2) | (misses[:, 1, 0] < 2)).all()
    with pytest.raises(ValueError, match="Did you mean 'rate'"):
        mr.plots.intervals(study, "rates")


def test_a_sweep_has_a_line_for_whatever_else_varies():
    thetas, methods = {"slow": [1.0], "fast": [2.0]}, ["wald", "log-wald"]
    table = mr.sweep(mr.single("exponential"), thetas, 50, 400, seed=0, intervals=methods)
    ax = mr.plots.sweep(table, "coverage", x="theta")
    assert [line.get_label() for line in ax.lines] == [*methods, "nominal"]
    assert [label.get_text() for label in ax.get_xticklabels()] == list(thetas)
    ax, own = mr.plots.sweep(table, "rmse", x="true"), table[::2]
    (line,), band = ax.lines, ax.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(line.get_xydata(), own[["true", "rmse"]])
    assert band[:, 1].max() == pytest.approx((own["rmse"] + 2 * own["rmse_mcse"]).max())


def test_a_sweep_keeps_coverage_bands_below_one_and_long_labels_in_the_figure():
    rows = [
        {"n": n, "estimator": estimator, "parameter": name, "coverage": 0.9, "coverage_mcse": 0.1}
        for n in (30, 80)
        for estimator in ("mle", "posterior-median")
        for name in ("shape_1", "scale_1", "shape_2")
    ]
    ax = mr.plots.sweep(pd.DataFrame(rows), "coverage", x="n")
    assert max(band.get_paths()[0].vertices[:, 1].max() for band in ax.collections) == 1
    ax.figure.canvas.draw()
    assert ax.get_legend().get_window_extent().x1 <= ax.figure.bbox.x1
