import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pymc_sphere as ps
from pymc_sphere.data.convention import as_field

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def truth(lat, lon):
    return np.cos(np.radians(lat)) * np.sin(np.radians(lon)) + lat / 90


def grid(lat=(-60.0, 0.0, 45.0), lon=(0.0, 90.0, 180.0, 270.0)):
    axes = xr.Dataset(coords={"lat": list(lat), "lon": list(lon)})
    return truth(axes.lat, axes.lon).rename("z").assign_attrs(units="K")


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    names=st.sampled_from([("latitude", "longitude"), ("LAT", "LON"), ("nav_lat", "nav_lon")]),
    lat=st.lists(st.integers(-90, 90), min_size=1, max_size=4, unique=True),
    west=st.sampled_from([-180, 0, 20]),
    order=st.permutations(["time", "lev", "lat", "lon"]),
)
def test_values_stay_with_their_coordinates(names, lat, west, order):
    lon = west + np.arange(0, 360, 72)
    array = grid(lat, lon).expand_dims(time=2, lev=[850]).transpose(*order)
    array = array.rename(lat=names[0], lon=names[1])
    before = array.copy(deep=True)
    field = as_field(array)
    assert (field.dims, field.name, field.units) == (("time", "lat", "lon"), "z", "K")
    assert_array_equal(field.lat, lat)
    assert_array_equal(field.lon, lon)
    assert_allclose(field[1], truth(np.array(lat)[:, None], lon))
    xr.testing.assert_identical(array, before)
    xr.testing.assert_identical(as_field(field), field)


@pytest.mark.parametrize(
    ("north", "east"),
    [
        ({"units": "degrees_north"}, {"units": "degreesE"}),
        ({"standard_name": "latitude"}, {"standard_name": "longitude"}),
    ],
)
def test_attributes_find_coordinates_stored_as_data(north, east):
    dataset = xr.Dataset(
        {"a": ("n", [100, 200], east), "b": ("n", [10, 20], north), "z": ("n", [1, 2])}
    )
    field = as_field(dataset)
    assert_array_equal([field, field.lat, field.lon], [[1, 2], [10, 20], [100, 200]])


def test_stacked_grid_is_sites():
    field = as_field(grid().stack(point=["lon", "lat"]))
    assert field.dims == ("site",)
    assert_allclose(field, truth(field.lat, field.lon))


def test_coordinates_repeated_at_each_time():
    array = grid().expand_dims(Time=2).rename(lat="y", lon="x")
    lat, lon, _ = xr.broadcast(array.y, array.x, array)
    array = array.assign_coords(XLAT=lat, XLONG=lon).drop_vars(["x", "y"])
    assert_array_equal(as_field(array)[1], grid())


def test_radians_are_converted_or_warned_about_once():
    array = grid().assign_coords(lat=np.radians(grid().lat), lon=np.radians(grid().lon))
    with pytest.warns(UserWarning, match="look like radians") as caught:
        field = as_field(array)
    assert caught[0].filename == __file__
    as_field(field)
    array.lat.attrs["units"] = array.lon.attrs["units"] = "radians"
    assert_allclose(as_field(array).lon, [0, 90, 180, 270])


@pytest.mark.parametrize(
    ("units", "sign"),
    [("degrees", 1), ("degs", 1), ("°", 1), ("deg N/S", 1), ("degrees_south", -1), ("°S", -1)],
)
def test_only_south_flips_latitude(units, sign):
    array = grid()
    array.lat.attrs["units"] = units
    assert_array_equal(as_field(array).lat, sign * array.lat)


def test_seam_counts_once_and_must_agree():
    array = grid(lon=[0, 120, 240, 360])
    assert_array_equal(as_field(array).lon, [0, 120, 240])
    assert as_field(array.stack(point=["lat", "lon"])).size == 9
    array[1, -1] += 0.1
    with pytest.raises(ValueError, match="0 and 360 are the same meridian"):
        as_field(array)


@pytest.mark.parametrize("stacked", [False, True])
def test_a_seam_that_differs_slightly_only_warns(stacked):
    array = grid(lon=[-180, -60, 60, 180])
    array[:, -1] += 0.001
    with pytest.warns(UserWarning, match="by up to 0.001.*first is kept"):
        field = as_field(array.stack(point=["lat", "lon"]) if stacked else array)
    assert_array_equal(field.values.ravel(), array[:, :-1].values.ravel())


@pytest.mark.parametrize(("ends", "kept"), [((0, 240), [0, 1, 2]), ((120, 360), [1, 2, 3])])
def test_select_settles_a_seam_that_differs_much(ends, kept):
    array = grid(lon=[0, 120, 240, 360])
    array[:, -1] += 5
    with pytest.raises(ValueError, match=r"select=.*0 to 240"):
        ps.read(array)
    assert_array_equal(ps.read(array, select={"lon": slice(*ends)}), array[:, kept])


def test_a_seam_fills_its_twins_gaps():
    array = grid(lon=[0, 120, 240, 360])
    array[1, 0] = np.nan
    assert_allclose(as_field(array), grid(lon=[0, 120, 240]), atol=1e-12)
    assert np.isnan(array[1, 0])


@pytest.mark.parametrize(("axis", "typo"), [("lon", -790.2), ("lat", 95), ("lat", -999)])
def test_an_impossible_position_among_good_ones_is_dropped(axis, typo):
    columns = {"z": np.arange(6.0), "lat": np.arange(30.0, 36), "lon": np.arange(6.0)}
    columns[axis][4] = typo
    for obj in pd.DataFrame(columns), xr.Dataset({k: ("n", v) for k, v in columns.items()}):
        with pytest.warns(UserWarning, match=f"Dropped 1 of 6 sites.*{axis} = {typo}"):
            assert_array_equal(ps.read(obj), [0, 1, 2, 3, 5])


def test_many_impossible_positions_are_an_error():
    north, east = np.linspace(5, 35, 100), np.linspace(60, 95, 100)
    with pytest.raises(ValueError, match="swapped"):
        ps.field(north, lat=east, lon=north)
    with pytest.raises(ValueError, match="projected"):
        ps.field(north, lat=north, lon=1000 * east)


@pytest.mark.parametrize("units", ["", " ", "1", "unknown"])
def test_units_that_say_nothing_do_not_hide_radians(units):
    angles = {k: (k, np.radians(grid()[k].values), {"units": units}) for k in ("lat", "lon")}
    with pytest.warns(UserWarning, match="look like radians"):
        ps.read(grid().assign_coords(angles))


def test_repeated_sites_stay():
    assert ps.field([1, 2, 3], lat=[10, 10, 10], lon=[-60, 300, -60]).size == 3


def test_sites_without_coordinates_are_dropped():
    with pytest.warns(UserWarning, match="Dropped 2 of 4 sites"):
        field = ps.field([1, 2, 3, 4], lat=[np.nan, 10, 20, 30], lon=[5, 6, 1e20, 8])
    assert_array_equal(field, [2, 4])


def test_undecoded_packing_is_applied_once():
    attrs = {"scale_factor": 0.5, "add_offset": 280.0, "_FillValue": np.int16(-32767)}
    coords = {"lat": ("n", [0, 10, 20]), "lon": ("n", [0, 10, 20])}
    array = xr.DataArray(np.int16([2, -32767, 6]), dims="n", coords=coords, attrs=attrs)
    assert_array_equal(as_field(as_field(array)), [281, np.nan, 283])
    assert array.attrs == attrs


@pytest.mark.parametrize("sentinel", [-999, 9999, np.float32(-99.9)])
def test_sentinels_are_warned_about_once(sentinel):
    array = grid()
    array[0, :2] = sentinel
    with pytest.warns(UserWarning, match=f"missing={sentinel:g} "):
        field = as_field(array)
    assert field[0, 0] == sentinel
    as_field(field[:2])
    assert "suspected_missing" not in array.attrs


def test_999_among_pressures_is_data():
    ps.field([999, 999, 1003, 1021], lat=[0, 10, 20, 30], lon=[0, 10, 20, 30])


def test_covariates_span_the_grid():
    field = as_field(grid().assign_coords(h=("lat", [1, 2, 3])).T)
    assert_array_equal(field.h, [[1] * 4, [2] * 4, [3] * 4])


@pytest.mark.parametrize(
    ("obj", "error", "message"),
    [
        (np.ones(3), TypeError, r"ps\.field"),
        (pd.DataFrame({"lat": [1]}), ValueError, "no longitude"),
        (grid().expand_dims(member=[3, 4]), ValueError, r"'member'.*\[3, 4\].*select"),
        (xr.Dataset({"u": grid(), "v": grid()}), ValueError, r"\['u', 'v'\]"),
        (grid().rename(lat="y"), ValueError, "no latitude"),
        (grid().drop_vars("lon"), ValueError, "no longitude"),
        (grid(lat=[0, 90, 180]), ValueError, "colatitude"),
        (grid().assign_coords(lat=grid().lat.assign_attrs(units="km")), ValueError, "angle"),
    ],
)
def test_errors_name_the_cause(obj, error, message):
    with pytest.raises(error, match=message):
        as_field(obj)
