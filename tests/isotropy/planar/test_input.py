import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_sphere as ps
from pymc_sphere.isotropy.planar.projection import project
from pymc_sphere.sphere.sites import Sites
from tests.helpers import scatter, unit_vectors
from tests.isotropy.planar.cases import load, smooth_grid

pytestmark = pytest.mark.filterwarnings("ignore:The sites are a grid whose steps differ")

GRID, AXIS = smooth_grid(20, 20, 1, (1, 0.6)), np.arange(20.0)
X, Y = np.meshgrid(AXIS, AXIS)
LABELLED = xr.DataArray(GRID, {"y": AXIS, "x": AXIS}, ("y", "x"))
JITTER = np.random.default_rng(1).uniform(-0.02, 0.02, X.shape)


@pytest.mark.parametrize(
    "data",
    [
        {"values": GRID, "x": X, "y": Y},
        {"values": GRID.ravel().tolist(), "x": pd.Series(X.ravel(), dtype="Int64"), "y": Y.ravel()},
        {"values": GRID[::-1], "x": AXIS, "y": AXIS[::-1]},
        {"values": LABELLED},
        {"values": LABELLED.to_dataset(name="t")},
        {"values": LABELLED.T.expand_dims("time")},
        {"values": LABELLED.T, "x": LABELLED.x, "y": LABELLED.y},
        {"values": GRID, "x": np.float32(300 + AXIS / 10), "y": np.float32(AXIS / 10)},
        {"values": GRID, "x": X + JITTER, "y": Y - JITTER},
    ],
)
def test_every_form_of_a_grid_gives_the_same_result(data):
    expected = ps.isotropy.guan_grid(GRID, x=AXIS, y=AXIS).estimate
    assert expected[0] > expected[1]
    np.testing.assert_allclose(ps.isotropy.guan_grid(**data).estimate, expected)


def test_every_form_of_a_hole_gives_the_same_result():
    # Whole columns are missing too.
    hole = ((X > 5) & (X < 9) | (X + Y < 4)).ravel()
    values, x, y = GRID.ravel(), X.ravel(), Y.ravel()
    expected = ps.isotropy.guan_grid(values[~hole], x=x[~hole], y=y[~hole])
    assert expected.cells == (20, 20)
    for data in (
        {"values": np.where(hole, np.nan, values), "x": x},
        {"values": np.where(hole, 9.97e36, values), "x": x},
        {"values": np.ma.array(values, mask=hole), "x": x},
        {"values": pd.Series(values, dtype="Float64").mask(hole), "x": x},
        {"values": values, "x": np.where(hole, np.nan, x)},
    ):
        with pytest.warns(UserWarning, match="Dropped 70 of 400"):
            result = ps.isotropy.guan_grid(**data, y=y)
        assert result.statistic == expected.statistic
        assert "330 sites (70 missing)" in repr(result)


@pytest.mark.parametrize("name", ["guan_grid", "guan_uniform", "lu_zimmerman"])
def test_a_region_may_cross_either_seam(name):
    test, lat = getattr(ps.isotropy, name), 40 + AXIS / 4
    expected = test(GRID, lat=lat, lon=20 + AXIS / 4).statistic
    for lon in (AXIS / 4 - 2) % 360, (AXIS / 4 + 358) % 360 - 180:
        field = xr.DataArray(GRID[::-1].T, {"longitude": lon, "latitude": lat[::-1]})
        assert test(field).statistic == pytest.approx(expected)


@pytest.mark.parametrize("lat", [(-5, 5), (55, 65), (85, 90)])
def test_the_projection_keeps_distances(lat):
    sites = scatter(50, 1, lat=lat, lon=(0, 360) if lat[1] == 90 else (175, 185))
    points, vectors = project(Sites(**sites)), unit_vectors(**sites)
    arcs = 6371 * np.arccos(vectors[1:] @ vectors[0])
    np.testing.assert_allclose(np.hypot(*(points[1:] - points[0]).T), arcs, rtol=0.005)


def test_x_is_east_and_y_is_north():
    points = project(Sites(np.array([40.0, 40, 41]), np.array([0.0, 1, 0])))
    np.testing.assert_allclose(points[1:] - points[0], [[85.2, 0], [0, 111.2]], atol=0.6)


def test_large_regions_warn_and_the_globe_is_refused():
    winds = ps.data.winds()[0]
    with pytest.warns(UserWarning, match="too large to treat as a plane"):
        ps.isotropy.guan_uniform(winds.sel(lat=slice(-30, 30), lon=slice(100, 160)))
    with pytest.warns(UserWarning, match="too large to treat as a regular grid"):
        ps.isotropy.guan_grid(GRID, lat=60 + AXIS, lon=AXIS)
    with pytest.raises(ValueError, match=r"surround the globe.*sphere_test"):
        ps.isotropy.guan_grid(winds)


def test_suspicious_input_warns():
    with pytest.warns(UserWarning, match="Pass degrees as lat= and lon="):
        ps.isotropy.guan_grid(GRID, x=AXIS, y=pd.Series(AXIS, name="Latitude"))
    with pytest.warns(UserWarning, match="holds -999"):
        ps.isotropy.guan_grid(np.where(X + Y < 2, -999, GRID), x=AXIS, y=AXIS)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"values": GRID[:15].T, "y": AXIS[:15]}, "transposed: pass values.T"),
        ({"values": GRID.ravel()}, "one x and one y for each value"),
        ({"values": np.ones_like(GRID)}, "constant"),
        ({"values": np.where(X == 3, np.inf, GRID)}, "infinite at 20 sites"),
        ({"values": GRID * np.nan}, "Only 0 of 400 sites"),
        ({"values": [], "x": [], "y": []}, "Only 0 of 0 sites"),
        ({"values": GRID.astype(str)}, "real numbers"),
        ({"values": GRID[0]}, "one line"),
        ({"x": AXIS**1.3}, "x is not evenly spaced.*guan_uniform"),
        ({"x": np.minimum(AXIS, 18)}, "20 of them repeat a cell"),
        (load("scatter_a"), "not on a regular grid.*guan_uniform"),
        ({"values": ps.data.winds(), "x": None, "y": None}, "Select one"),
    ],
)
def test_bad_input(data, message):
    with pytest.raises(ValueError, match=message):
        ps.isotropy.guan_grid(**{"values": GRID, "x": AXIS, "y": AXIS} | data)


@pytest.mark.parametrize("sites", [{}, {"x": AXIS}, {"x": AXIS, "lat": AXIS}])
def test_coordinates_come_in_pairs(sites):
    with pytest.raises(TypeError, match="x= and y=, or as lat= and lon="):
        ps.isotropy.guan_grid(GRID, **sites)


@pytest.mark.parametrize("dims", [("y", "x"), ("northing", "easting")])
def test_a_labelled_square_grid_is_not_transposed_by_plain_axes(dims):
    grid = xr.DataArray(GRID, dict(zip(dims, (2 * AXIS, AXIS), strict=True)), dims)
    expected = ps.isotropy.guan_grid(GRID, x=AXIS, y=2 * AXIS).statistic
    assert ps.isotropy.guan_grid(grid.T, x=AXIS, y=2 * AXIS).statistic == expected
    np.testing.assert_array_equal(ps.field(grid.T, lat=2 * AXIS, lon=AXIS), GRID)
    for either in grid, grid.T:
        np.testing.assert_array_equal(ps.field(either, lat=grid[dims[0]], lon=AXIS + 7), GRID)


def test_other_labelled_arrays_are_told_what_to_do():
    with pytest.raises(ValueError, match=r"values.isel\(time=0\)"):
        ps.isotropy.guan_grid(LABELLED.expand_dims(time=2))
    with pytest.raises(TypeError, match="x= and y="):
        ps.isotropy.guan_grid(LABELLED.rename(x="easting", y="northing"))


def test_a_kernel_test_warns_of_oblong_cells_and_of_a_stray_site():
    with pytest.warns(UserWarning, match="steps differ .1 and 2.*guan_grid"):
        ps.isotropy.guan_uniform(GRID, x=AXIS, y=2 * AXIS)
    x, y = np.append(np.random.default_rng(1).uniform(50, 51, (2, 399)), [[0], [0]], axis=1)
    with pytest.warns(UserWarning, match="stray"), pytest.raises(ValueError, match="few windows"):
        ps.isotropy.guan_uniform(GRID.ravel(), x=x, y=y)
