"""Grids about a rotated pole, or on a map, get their true latitudes and longitudes."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import pymc_sphere as ps
from pymc_sphere.data.convention import as_field
from pymc_sphere.data.lazy import Replicates
from pymc_sphere.sphere.sites import Sites

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DOWN, ACROSS = np.array([-8.0, 0, 8]), np.array([-10.0, 0, 5, 20])
VALUES = np.arange(24.0).reshape(2, 3, 4)
RADIUS = 6371e3


def pole(lat=40.0, lon=-162.0):
    return {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": lat,
        "grid_north_pole_longitude": lon,
    }


def unrotated(lat=40.0, lon=-162.0, spin=0.0):
    """The true positions, as vectors: tip the pole down, then swing it to its longitude."""
    turn = Rotation.from_euler("zyz", [-spin, lat - 90, lon + 180], degrees=True)
    return turn.apply(Sites.on_grid(DOWN, ACROSS).vectors)


def mapped(mapping, y, x):
    """Each axis is a name, its values and its attributes."""
    values = (("time", y[0], x[0]), VALUES[:, : len(y[1]), : len(x[1])], {"grid_mapping": "crs"})
    return xr.Dataset({"v": values, "crs": ((), 0, mapping)}, {y[0]: y, x[0]: x})


def rotated(mapping=None, names=("rlat", "rlon"), labelled=True):
    y, x = (
        (name, values, {"standard_name": standard, "units": "degrees"} if labelled else {})
        for name, values, standard in zip(
            names, (DOWN, ACROSS), ("grid_latitude", "grid_longitude"), strict=True
        )
    )
    return mapped(mapping or pole(), y, x)


def projected(mapping, y, x, units="m"):
    y, x = (
        (k, v, {"standard_name": f"projection_{k}_coordinate", "units": units})
        for k, v in {"y": y, "x": x}.items()
    )
    return mapped({"earth_radius": RADIUS} | mapping, y, x)


def vectors(field):
    return Sites(field.lat.values, field.lon.values).vectors


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize(
    ("names", "labelled"),
    [(("rlat", "rlon"), True), (("lat", "lon"), True), (("rlat", "rlon"), False), ("yx", False)],
)
def test_a_rotated_pole_is_converted(tmp_path, names, labelled, named):
    rotated(names=names, labelled=labelled).to_netcdf(tmp_path / "europe.nc")
    options = {"lat": names[0], "lon": names[1]} if named else {}
    field = ps.read(tmp_path / "europe.nc", **options)
    assert_allclose([field.lat[5], field.lon[5]], [50, 18])
    assert_allclose(vectors(field), unrotated(), atol=1e-9)
    assert_array_equal(field, VALUES.reshape(2, -1))
    xr.testing.assert_identical(as_field(field), field)


@pytest.mark.parametrize("place", [(6.55, 0, 0), (-56.06, 123.34, 0), (90, 180, 0), (39, 198, 25)])
def test_any_pole(place):
    mapping = pole(*np.float32(place[:2])) | {"north_pole_grid_longitude": place[2]}
    field = as_field(rotated(mapping))
    lat, lon = (c.values.ravel() for c in xr.broadcast(field.lat, field.lon))
    assert_allclose(Sites(lat, lon).vectors, unrotated(*place), atol=1e-6)


@pytest.mark.parametrize(
    "mapping",
    [
        pole("40", "-162.0"),
        {"grid_north_pole_latitude": np.array([40.0]), "grid_north_pole_longitude": np.int16(198)},
        {
            "grid_mapping_name": "rotated_latlon_grib",
            "grid_south_pole_latitude": -40.0,
            "grid_south_pole_longitude": 18.0,
            "grid_south_pole_angle": 0.0,
        },
        {"proj4": "+proj=ob_tran +o_proj=longlat +lon_0=18 +o_lat_p=40 +R=6367470"},
    ],
)
def test_other_ways_to_state_the_pole(mapping):
    assert_allclose(vectors(ps.read(rotated(mapping))), unrotated(), atol=1e-9)


def test_one_row_of_a_rotated_grid():
    assert_allclose(vectors(ps.read(rotated().isel(rlat=1))), unrotated()[4:8], atol=1e-9)


def test_every_way_in_converts(tmp_path):
    rotated().to_netcdf(tmp_path / "europe.nc")
    with xr.open_dataset(tmp_path / "europe.nc", decode_coords="all") as opened:
        for obj in opened, opened.v, rotated():
            for field in Replicates.of(obj).frame, ps.read(obj), as_field(obj):
                assert_allclose(vectors(field), unrotated(), atol=1e-9)


def test_lat_and_lon_select_true_positions_and_the_axes_their_own():
    field = ps.read(rotated(), select={"lat": slice(55, 90), "lon": slice(350, 20)})
    assert_array_equal(field[0], [8, 9])
    assert_array_equal(ps.read(rotated(), select={"rlat": 0})[0], [4, 5, 6, 7])


def test_true_coordinates_in_the_file_win():
    true = {"lat": (("rlat", "rlon"), VALUES[0]), "lon": (("rlat", "rlon"), VALUES[1])}
    for options in {}, {"lat": "rlat", "lon": "rlon"}:
        assert_array_equal(ps.read(rotated().assign(true), **options).lat, VALUES[0].ravel())


def test_a_rotated_grid_without_its_pole_is_refused():
    dataset = rotated()
    with pytest.raises(ValueError, match=r"grid mapping 'crs'.*whole Dataset"):
        as_field(dataset.v)
    with pytest.raises(ValueError, match="rotated pole"):
        ps.field(dataset.v, lat=dataset.rlat, lon=dataset.rlon)
    with pytest.raises(ValueError, match="rotated pole"):
        ps.read(dataset.v.drop_attrs(deep=False), lat="rlat", lon="rlon")
    with pytest.raises(ValueError, match="lacks 'grid_north_pole_l"):
        ps.read(rotated({"grid_mapping_name": "rotated_latitude_longitude"}))


def test_a_name_alone_does_not_overrule_the_user():
    for obj in rotated().v.drop_attrs(), rotated().v.to_dataframe():
        with pytest.warns(UserWarning, match="named like an angle about a rotated pole"):
            assert_array_equal(ps.read(obj, lat="rlat", lon="rlon").lat, DOWN)
    array = rotated(names="yx", labelled=False).v
    assert_array_equal(ps.read(array, lat="y", lon="x").lat, DOWN)


def test_axes_that_contradict_the_mapping_are_pointed_out():
    dataset = rotated(names=("lat", "lon"), labelled=False)
    with pytest.warns(UserWarning, match="read as rotated"):
        assert_allclose(vectors(ps.read(dataset)), unrotated(), atol=1e-9)
    dataset.lat.attrs["standard_name"] = "latitude"
    with pytest.warns(UserWarning, match="read as true"):
        assert_array_equal(as_field(ps.read(dataset)).lat, DOWN)


@pytest.mark.parametrize(("units", "metres"), [("m", 1), ("km", 1000)])
def test_polar_stereographic(units, metres):
    mapping = {
        "grid_mapping_name": "polar_stereographic",
        "straight_vertical_longitude_from_pole": -45.0,
        "latitude_of_projection_origin": 90.0,
        "scale_factor_at_projection_origin": 1.0,
        "false_easting": 2e6 / metres,
    }
    y, x = np.array([-2e6, 1e6]), np.array([-1e6, 0, 3e6])
    field = ps.read(projected(mapping, y / metres, (x + 2e6) / metres, units))
    x, y = (axis.ravel() for axis in np.meshgrid(x, y))
    lat = 90 - 2 * np.degrees(np.arctan(np.hypot(x, y) / (2 * RADIUS)))
    assert_allclose(vectors(field), Sites(lat, np.degrees(np.arctan2(x, -y)) - 45).vectors, 0, 1e-9)


@pytest.mark.parametrize("parallels", [25.0, [25.0, 25.0], [33.0, 45.0]])
def test_a_lambert_grid_has_its_origin_where_cf_says(parallels):
    mapping = {
        "grid_mapping_name": "lambert_conformal_conic",
        "standard_parallel": parallels,
        "longitude_of_central_meridian": 265.0,
        "latitude_of_projection_origin": 40.0,
    }
    field = ps.read(projected(mapping, [0.0, 1e5], [0.0, 1e5]))
    assert_allclose([field.lat[0], field.lon[0]], [40, -95])


def test_a_geostationary_image_loses_its_pixels_of_space():
    mapping = {
        "grid_mapping_name": "geostationary",
        "perspective_point_height": 35786e3,
        "longitude_of_projection_origin": -75.0,
        "sweep_angle_axis": "x",
    }
    with pytest.warns(UserWarning, match="Dropped 2 of 6"):
        field = ps.read(projected(mapping, [0.0, 0.05], [0.0, 0.1, 0.2], "rad"))
    # The sine rule, in the triangle of the satellite, the Earth's centre and the pixel.
    east = np.degrees(np.arcsin((1 + 35786e3 / RADIUS) * np.sin(0.1)) - 0.1)
    assert_allclose(field.lon[:2], [-75, east - 75])


@pytest.mark.parametrize("key", ["spatial_ref", "epsg_code"])
def test_a_reference_system_given_as_text(key):
    field = ps.read(mapped({key: "EPSG:32633"}, ("y", [0.0, 1e6], {}), ("x", [5e5, 6e5], {})))
    assert_allclose([field.lat[0], field.lon[0]], [0, 15], atol=1e-9)


@pytest.mark.parametrize(
    "mapping", [{"crs_wkt": "EPSG:4326"}, {"grid_mapping_name": "latitude_longitude"}]
)
def test_plain_degrees_under_a_mapping_stay_a_grid(mapping):
    field = ps.read(mapped(mapping, ("y", DOWN, {}), ("x", ACROSS + 200, {})))
    assert_array_equal(field, VALUES)
    assert_allclose(field.lon, ACROSS + 200)


@pytest.mark.parametrize(
    ("mapping", "units", "message"),
    [
        ({"grid_mapping_name": "peirce"}, "m", "cannot be used.*peirce"),
        ({"grid_mapping_name": "mercator", "false_easting": "none"}, "m", "cannot be used"),
        ({"grid_mapping_name": "mercator"}, "leagues", "units are 'leagues'"),
    ],
)
def test_a_faulty_mapping_is_named(mapping, units, message):
    with pytest.raises(ValueError, match=message):
        ps.read(projected(mapping, DOWN, ACROSS, units))
