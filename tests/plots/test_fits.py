import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_sphere as ps
from pymc_sphere.data.grids import covering_grid
from pymc_sphere.sphere.sites import Sites
from tests.helpers import family_field, made_up_fit, needlet_field, scatter

GRID = {"lat": [10, 12, 14], "lon": [20, 22], "grid": True, "progressbar": False}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def drawn(figure, count=3):
    return [ax.collections[0].get_array() for ax in figure.axes[:count]]


def test_the_panels_are_the_data_the_mean_and_the_sd_at_a_typical_covariate():
    field = needlet_field(31, 0, lat=(5, 20), lon=(15, 30))
    fit = made_up_fit(ps.Matern(covariates="height"), field, 3)
    figure, median = fit.plot(**GRID), float(field["height"].median())
    maps = fit.predict_summary(**GRID, covariates={"height": median}, noise=False)
    for found, expected in zip(drawn(figure), [field, maps["mean"], maps["sd"]], strict=True):
        assert_allclose(found, expected)
    labels = [ax.get_xlabel() for ax in figure.axes[3:]]
    assert labels == ["wind (m/s)", "wind (m/s)", "standard deviation (m/s)"]
    assert f"height = {median:.6g}" in figure.get_suptitle()
    assert maps["mean"].long_name.endswith(f"for height = {median:.6g}")
    own = fit.plot(**GRID, covariates={"height": 0}, label="mine", coastlines=False)
    assert ("height = 0 " in own.get_suptitle(), own.axes[3].get_xlabel()) == (True, "mine")
    assert len({ax.collections[0].get_clim() for ax in figure.axes[:2]}) == 1


@pytest.mark.parametrize("along", [[], ["time"]])
def test_each_time_has_its_row(along):
    field = needlet_field(20, 0, replicates=3, lat=(5, 20), lon=(15, 30))
    fit = made_up_fit(ps.Matern(along=along), field.assign_coords(time=[10, 20, 30]), 2)
    figure = fit.plot(**GRID, time=[30, 20], coastlines=False)
    means = fit.predict_summary(**GRID, noise=False)["mean"]
    assert [figure.axes[k].get_title() for k in (0, 4)] == ["Data, 30", "Predicted mean, 20"]
    assert_allclose(drawn(figure)[0], field[2])
    assert_allclose(drawn(figure, 5)[4], means.sel(time=20))
    if not along:
        with pytest.raises(ValueError, match="not among the fit's replicates"):
            fit.plot(**GRID, time=15)


def test_counts_are_shown_as_rates():
    field = family_field("binomial", 20)
    fit = made_up_fit(ps.Model(ps.Matern(), family="binomial", trials="size"), field, 2)
    assert_allclose(drawn(fit.plot(**GRID, coastlines=False))[0], field / field["size"])


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.floats(-90, 90), st.floats(-360, 360), st.floats(-3, 2.6), st.floats(0, 1))
def test_the_default_grid_covers_the_sites_in_even_cells(south, west, size, shape):
    box = {
        "lat": (south, min(south + shape * 10**size, 90)),
        "lon": (west, west + min(10**size, 360)),
    }
    sites = Sites(**scatter(40, 1, **box))
    lat, lon = covering_grid(sites, 10_000)
    step = lon[1] - lon[0]
    assert_allclose(np.concatenate([np.diff(lat), np.diff(lon)]), step, rtol=1e-4)
    assert np.abs(lat).max() < 90
    assert len(lon) * step < 360.001
    assert len(lat) * len(lon) < 12_000
    assert np.abs(sites.lat[:, None] - lat).min(axis=1).max() <= 0.5001 * step
    assert np.abs((sites.lon[:, None] - lon + 180) % 360 - 180).min(axis=1).max() <= 0.5001 * step
