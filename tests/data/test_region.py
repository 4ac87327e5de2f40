"""Selecting by longitude, in any convention and in any layout."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pymc_sphere as ps
from pymc_sphere.cli.values import selection
from pymc_sphere.data import files

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def globe(west=0, count=18):
    """Values that spell their own position."""
    axes = xr.Dataset(coords={"lat": [-30.0, 0, 30], "lon": west + 20.0 * np.arange(count)})
    return (1000 * axes.lat + axes.lon % 360).rename("z")


def curved(array):
    """Slide each row along, so that no column keeps to one meridian."""
    flat = array.to_dataset().assign(
        north=array.lat.broadcast_like(array), east=array.lon.broadcast_like(array)
    )
    rows = [flat.isel(lat=[row]).roll(lon=row) for row in range(3)]
    flat = xr.concat(rows, "lat").drop_vars(["lat", "lon"])
    return flat.rename(lat="y", lon="x").rename(north="nav_lat", east="nav_lon")


LAYOUTS = {
    "grid": lambda array: array,
    "descending": lambda array: array[:, ::-1].rename(lon="Longitude"),
    "stacked": lambda array: array.stack(point=["lat", "lon"]),
    "sites": lambda array: array.stack(point=["lat", "lon"]).reset_index("point"),
    "curved": curved,
    "table": lambda array: array.to_dataframe().reset_index(),
    "radians": lambda array: array.assign_coords(
        lon=("lon", np.radians(array.lon.values), {"units": "radians"})
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("west", [0, -180, 20])
@pytest.mark.parametrize(
    ("wanted", "expected"),
    [
        (slice(-20, 40), [0, 20, 40, 340]),
        (slice(340, 40), [0, 20, 40, 340]),
        (slice(160, -160), [160, 180, 200]),
        (slice(160, 200), [160, 180, 200]),
        (slice(-100, -80), [260, 280]),
        (slice(-180, 180), range(0, 360, 20)),
        ([-20, 200, slice(350, 10)], [0, 200, 340]),
    ],
)
def test_a_range_of_longitudes_wraps(layout, west, wanted, expected):
    field = ps.read(LAYOUTS[layout](globe(west)), select={"lon": wanted, "lat": slice(0, 90)})
    assert_array_equal(np.sort(field, axis=None), np.add.outer([0, 30000], expected).ravel())
    assert_allclose(field - 1000 * field.lat - field.lon.round(6) % 360, 0, atol=1e-6)


@pytest.mark.parametrize("layout", ["grid", "table"])
@pytest.mark.parametrize(
    ("array", "wanted", "expected"),
    [
        (globe(), slice(-20, 20), [-20, 0, 20]),
        (globe(count=19), slice(340, 20), [-20, 0, 20]),
        (globe(-180, count=19), slice(160, -160), [160, 180, 200]),
        (globe(), slice(-100, -80), [260, 280]),
    ],
)
def test_longitudes_are_renumbered_only_to_keep_a_region_whole(layout, array, wanted, expected):
    field = ps.read(LAYOUTS[layout](array), select={"lon": wanted})
    assert_array_equal(field.lon, expected)
    assert_array_equal(field[1], np.mod(expected, 360))


def test_one_longitude_is_one_column_though_the_seam_holds_it_twice():
    assert_array_equal(ps.read(globe(count=19), select={"lon": -360}), [-30000, 0, 30000])


def test_the_long_way_round_is_pointed_out_unless_the_axis_descends():
    with pytest.warns(UserWarning, match="320 degrees eastward.*swap the ends"):
        assert ps.read(globe(), select={"lon": slice(60, 20)}).sizes["lon"] == 17
    assert_array_equal(ps.read(globe()[:, ::-1], select={"lon": slice(60, 20)}).lon, [60, 40, 20])


def test_an_open_range_in_the_other_convention_warns():
    with pytest.warns(UserWarning, match="one end does not wrap"):
        ps.read(globe(), select={"lon": slice(-20, None)})


def test_a_region_without_sites_is_an_error():
    with pytest.raises(ValueError, match=r"select asks for lon=.*but lon has"):
        ps.read(globe(count=5), select={"lon": slice(-90, -10)})


def test_a_listed_latitude_need_not_lie_in_the_range_of_longitudes():
    field = ps.field([1, 2, 3], lat=[10, 20, 10], lon=[5, 50, 355])
    assert_array_equal(ps.read(field, select={"lat": [10, 20], "lon": slice(-9, 9)}), [1, 3])


@pytest.mark.parametrize("layout", ["grid", "curved"])
def test_a_range_from_the_command_line_wraps_in_a_file_read_in_blocks(
    tmp_path, monkeypatch, layout
):
    dataset = LAYOUTS[layout](globe().to_dataset().z)
    dataset = dataset if layout == "curved" else dataset.to_dataset()
    dataset.assign(z=dataset.z.expand_dims(time=4)).to_netcdf(tmp_path / "z.nc")
    monkeypatch.setattr(files, "_LARGE", 0)
    with files.open_replicates(tmp_path / "z.nc", select=dict([selection("lon=-20..20")])) as found:
        blocks = [values for _, values in found.blocks()]
    assert len(blocks) == 2
    assert_array_equal(np.unique(found.frame.lon), [-20, 0, 20])
    assert_array_equal(
        blocks[1][0], (1000 * found.frame.lat + found.frame.lon % 360).values.ravel()
    )
