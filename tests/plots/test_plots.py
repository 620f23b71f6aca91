import io

import numpy as np
import pytest
from matplotlib import pyplot

import masked_reliability as mr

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
    points, line = mr.plots.weibull_probability(fit).lines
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
