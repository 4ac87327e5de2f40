import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_sphere as ps
from pymc_sphere.plots.terms import sketched
from tests.helpers import made_up_fit, needlet_field

NAMES = ["gaussian_needlet", "matern"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_each_panel_shows_its_own_term():
    model = ps.GaussianNeedlet((0, 1)) + ps.Matern(kappa=1.5)
    fit = made_up_fit(model, needlet_field(60, 0), 5)
    axes = ps.plots.plot_terms(fit, terms=NAMES, progressbar=False).axes
    where = {"noise": False, "progressbar": False}
    for ax, name in zip(axes, NAMES, strict=False):
        expected = fit.predict_summary(**where, terms=[name])["mean"].to_numpy()
        drawn = np.ma.compressed(ax.collections[0].get_array())
        assert ax.get_title() == name
        assert_allclose(np.unique(drawn), np.unique(expected))


def test_a_sketch_is_within_monte_carlo_error_and_leaves_the_fit_alone():
    fit = made_up_fit(ps.Matern(kappa=1.5), needlet_field(60, 0), 100)
    where = {"lat": np.linspace(-80, 80, 40), "lon": np.linspace(0, 350, 40), "progressbar": False}
    exact, rough = fit.predict_summary(**where), sketched(fit)
    assert len(rough.state.predictor.sets["tau"]) == 25 < len(fit.state.predictor.sets["tau"])
    error = rough.predict_summary(**where)["mean"] - exact["mean"]
    assert (abs(error) < 3 * exact["sd"] / np.sqrt(25)).all()
    assert fit.predict_summary(**where).identical(exact)


def test_the_mapped_mean_is_the_summarys_and_the_parts_still_add_up():
    fit = made_up_fit(ps.Matern(kappa=1.5), needlet_field(30, 0), 100)
    mean, _, total = (x.collections[0].get_array() for x in ps.plots.plot_terms(fit).axes[:3])
    assert_allclose(mean, fit.summary().loc["beta[intercept]", "mean"])
    whole = sketched(fit).predict_summary(noise=False, progressbar=False)["mean"]
    assert_allclose(np.sort(total, None), np.sort(whole, None), atol=1e-9)
