"""The plot of regions' series."""

import numpy as np
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose

import pymc_sphere as ps
from pymc_sphere.plots.cells import painted

DRAWS = xr.DataArray(
    np.linspace(0, 1, 101)[None, :, None, None] + np.array([[2, 20], [0, 30], [1, 10]]),
    {"time": [2005, 2001, 2003], "region": ["_north", "$south"]},
    ("chain", "draw", "time", "region"),
    attrs={"long_name": "area mean of heat", "units": "K"},
)


def test_each_region_has_its_median_its_band_and_its_name_as_typed():
    ax = ps.plots.plot_area(DRAWS, probability=0.8)
    assert_allclose(ax.lines[0].get_xydata(), [[2001, 0.5], [2003, 1.5], [2005, 2.5]])
    band = ax.collections[1].get_paths()[0].vertices
    assert_allclose(np.unique(band[band[:, 0] == 2003, 1]), [10.1, 10.9])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_north", "$south"]
    assert ax.get_ylabel() == "area mean of heat (K)"
    ax.figure.canvas.draw()


def test_without_times_each_region_gets_an_interval():
    ax = ps.plots.plot_area(DRAWS.isel(time=0))
    assert_allclose(ax.lines[0].get_xdata(), [2.5, 20.5])
    assert ps.plots.plot_area(DRAWS.isel(time=0, region=0)).get_title() == "Median and 90% interval"
    with pytest.raises(TypeError, match="predict_area returns"):
        ps.plots.plot_area(DRAWS.mean("draw"))


def test_a_map_fills_each_polygon_with_its_value():
    shapes = [shapely.box(170, 0, 190, 10), shapely.Polygon([(150, 0), (170, 0), (170, 10)])]
    field = ps.field([1.0, 2.0], cells=shapes)
    grid = painted(field)
    found = [grid.sel(lat=y, lon=x, method="nearest") for x, y in [(185, 5), (165, 2), (155, 8)]]
    assert_allclose(found, [1, 2, np.nan])
    assert ps.plots.plot_map(field).collections[0].get_clim() == (1, 2)
