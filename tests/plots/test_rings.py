import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_sphere as ps
from pymc_sphere.isotropy import ring_covariance, ring_variogram
from pymc_sphere.plots import plot_rings

COV = ps.simulate.AxialCovariance()
FIELDS = ps.simulate.axial(COV, lat=[-30, 20], n_lon=60, size=50, rng=1)


@pytest.fixture
def ax():
    yield plt.figure().add_subplot()
    plt.close("all")


def curves(ax):
    return {line.get_label(): line.get_ydata() for line in ax.lines}


def test_the_estimate_the_model_and_the_bias_are_drawn(ax):
    estimate = ring_covariance(FIELDS, lat=(20, -30)).sel(lag=slice(0, None, 2))
    lines, model = curves(plot_rings(estimate, COV, ax=ax)), COV(20, -30, estimate.lag)
    assert_allclose(lines["Mean of 50 estimates"], estimate.mean("time"))
    assert_allclose(lines["Model"], model)
    assert_allclose(lines["Model plus bias"], model - COV(20, -30, np.arange(360)).mean())
    top = estimate.mean("time") + 2 * estimate.std("time", ddof=1) / np.sqrt(50)
    assert_allclose(ax.collections[0].get_paths()[0].vertices[:, 1].max(), top.max())
    assert (ax.get_title(), ax.get_ylabel()) == ("20°N and 30°S", "Cross-covariance")


def test_a_pooled_corrected_estimate_has_no_band_and_no_bias(ax):
    estimate = ring_covariance(FIELDS, correct_bias=True).sel(lat=[20]).mean("time")
    assert list(curves(plot_rings(estimate, COV, ax=ax))) == ["Estimate", "Model"]
    assert not ax.collections


def test_a_circle_is_drawn_and_a_title_stays_text(ax):
    cov = ps.simulate.CircleCovariance()
    estimate = ring_variogram(ps.simulate.circle(cov, n_lon=9, rng=1))
    plot_rings(estimate, cov, ax=ax, title=r"$\undefined$").figure.canvas.draw()
    assert_allclose(curves(ax)["Model"], 1 - np.exp(-np.radians(abs(estimate.lag))))


def test_other_arrays_are_refused():
    with pytest.raises(TypeError, match="ring_covariance"):
        plot_rings(FIELDS)
    with pytest.raises(ValueError, match="Select one"):
        plot_rings(ring_variogram(FIELDS))
