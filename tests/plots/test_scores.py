import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_sphere as ps
from tests.helpers import needlet_field

NAMES = ["$\\nonsense$", "_hidden"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def result():
    fixed = {"sigma": 1.5, "length_scale": 0.6, "tau": 0.4}
    models = {name: ps.Matern(kappa=k + 1, priors=fixed) for k, name in enumerate(NAMES)}
    field = needlet_field(100, 1)
    tests = {NAMES[0]: field.lat > 20, NAMES[1]: field.lat < -20}
    split = [(abs(field.lat) <= 20, tests)]
    return ps.cross_validate(models, field, split=split, mle=True, progressbar=False)


def test_pit_histogram():
    with pytest.warns(UserWarning, match="Left out"):
        scores = ps.score(np.tile([[0], [1]], 5), [-1, 2, 2, 2, np.nan], pointwise=True)
    assert_allclose(ps.plots.plot_pit(scores, bins=2).patches[0].get_data().values, [0.5, 1.5])


def test_pit_names_stay_text(result):
    ax = ps.plots.plot_pit(result, title=NAMES[0])
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [*NAMES, "Calibrated"]
    one = ps.plots.plot_pit(result.pointwise.sel(model=NAMES[1]))
    assert_allclose(one.patches[0].get_data().values, ax.patches[1].get_data().values)


def test_differences_are_shares_of_the_best_score(result):
    ax = ps.plots.plot_cross_validation(result, score="mae", title=NAMES[0])
    ax.figure.canvas.draw()
    assert [label.get_text() for label in ax.get_yticklabels()] == NAMES
    for bars, mae in zip(ax.containers, result.scores["mae"].values.T, strict=True):
        assert_allclose(bars.lines[0].get_xdata().astype(float), 100 * (mae / mae.min() - 1))


@pytest.mark.parametrize("plot", ["plot_pit", "plot_cross_validation"])
def test_averaged_scores_are_refused(plot):
    with pytest.raises(TypeError, match="must come from"):
        getattr(ps.plots, plot)(ps.score([[0.0], [1.0]], [0.5]))
