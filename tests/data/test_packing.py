"""Stored numbers are masked and unpacked as netCDF4 does it."""

import warnings

import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pymc_sphere as ps
from pymc_sphere.data.convention import as_field
from pymc_sphere.data.lazy import Replicates

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def write(path, stored, attrs):
    """Write two times of numbers as they are, and leave the last site unwritten."""
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("time", 2)
        file.createDimension("n", len(stored) + 1)
        for name in "lat", "lon":
            file.createVariable(name, "f8", "n")[:] = np.arange(len(stored) + 1) + 10
        fill = attrs.get("_FillValue")
        variable = file.createVariable("v", stored.dtype, ("time", "n"), fill_value=fill)
        variable.setncatts({key: value for key, value in attrs.items() if key != "_FillValue"})
        variable.set_auto_maskandscale(False)
        variable[:, :-1] = [stored, stored]
    return path


@st.composite
def variables(draw):
    """Draw attributes, and stored numbers on and beside each number that they name."""
    stored = np.dtype(draw(st.sampled_from(["i1", "u1", "i2", "u2", "i4", "u4"])))
    attrs, meant = {}, stored
    if stored.kind == "i" and draw(st.booleans()):
        attrs["_Unsigned"] = draw(st.sampled_from(["true", "True"]))
        meant = np.dtype(f"u{stored.itemsize}")
    room = np.iinfo(meant)
    numbers = st.integers(room.min, room.max) | st.sampled_from([room.min, room.max])
    low, high, fill, *codes = named = draw(st.lists(numbers, min_size=5, max_size=5))
    low, high = sorted([low, high])
    declared = {
        "_FillValue": fill,
        "missing_value": codes[: draw(st.integers(1, 2))],
        "valid_range": [low, high],
        "valid_min": min(codes),
        "valid_max": high,
    }
    for key in draw(st.lists(st.sampled_from(list(declared)), unique=True)):
        attrs[key] = np.array(declared[key], meant).view(stored)
    real = draw(st.sampled_from([np.float32, np.float64]))
    for key, choices in {"scale_factor": [0.01, -0.5, 1e-4], "add_offset": [273.15, -3]}.items():
        if draw(st.booleans()):
            attrs[key] = real(draw(st.sampled_from(choices)))
    beside = np.clip(np.add.outer(named, [-1, 0, 1]).ravel(), room.min, room.max)
    return np.append(beside, (low + high) // 2).astype(meant).view(stored), attrs


@settings(derandomize=True, deadline=None, max_examples=100)
@given(variable=variables())
def test_masking_agrees_with_netcdf4(tmp_path_factory, variable):
    path = write(tmp_path_factory.getbasetemp() / "packed.nc", *variable)
    with netCDF4.Dataset(path) as file:
        try:
            expected = file["v"][:].astype(float).filled(np.nan)
        except TypeError:  # It cannot give some unsigned bytes a fill value.
            assume(False)
    assume(not np.isnan(expected).all())
    # netCDF4 unpacks in single precision if the attributes have it.
    rounding = 1e-6 * (np.nanmax(np.abs(expected)) + 300 * ("add_offset" in variable[1]))
    with warnings.catch_warnings(action="ignore"):
        assert_allclose(ps.read(path), expected, atol=rounding)


SHORTS = np.int16([100, 200, 300, -5])
PACKED = {"scale_factor": np.float32(0.01), "add_offset": np.float32(20)}


@pytest.mark.parametrize("options", [{}, {"mask_and_scale": False}, {"chunks": {}}])
def test_what_xarray_has_opened_is_masked_alike(tmp_path, options):
    attrs = PACKED | {"valid_min": np.int16(0)}
    expected = [[21, 22, 23, np.nan, np.nan]] * 2
    with xr.open_dataset(write(tmp_path / "v.nc", SHORTS, attrs), **options) as dataset:
        for convert in ps.read, as_field:
            with pytest.warns(UserWarning, match="2 values outside.*read as missing.*valid_min"):
                assert_allclose(convert(dataset), expected, rtol=1e-6)
        with pytest.warns(UserWarning, match="read as missing"):
            blocks = [values for _, values in Replicates.of(dataset).blocks()]
    assert_allclose(np.concatenate(blocks), expected, rtol=1e-6)


def test_an_unsigned_range_raises_no_false_alarm(tmp_path):
    attrs = {"_Unsigned": "true", "scale_factor": 0.5, "valid_range": np.int16([0, -6])}
    path = write(tmp_path / "v.nc", np.uint16([0, 40000, 65530]).view("i2"), attrs)
    assert_array_equal(ps.read(path)[0], [0, 20000, 32765, np.nan])


def test_a_range_does_not_follow_the_values_into_other_units(tmp_path):
    attrs = PACKED | {"valid_range": np.int16([-10, 300])}
    field = ps.read(write(tmp_path / "v.nc", SHORTS, attrs))
    (field + 1000).to_netcdf(tmp_path / "shifted.nc")
    assert_array_equal(ps.read(tmp_path / "shifted.nc"), field + 1000)


def test_values_computed_in_place_are_not_taken_for_stored_ones(tmp_path):
    with xr.open_dataset(write(tmp_path / "v.nc", SHORTS, PACKED | {"_FillValue": 0})) as dataset:
        array = dataset.load().v.assign_coords(lat=dataset.lat, lon=dataset.lon)
    array -= 0.997  # The first is now within half a step of the unpacked fill value.
    assert_array_equal(as_field(array), array)


def test_covariates_and_coordinates_are_masked_too(tmp_path):
    path = write(tmp_path / "v.nc", SHORTS, {"_FillValue": -1})
    with netCDF4.Dataset(path, "a") as file:
        for name, count in ("height", 3), ("north", 4):
            file.createVariable(name, "i2", "n").scale_factor = 0.5
            file[name][:count] = 10 + np.arange(count)
    with pytest.warns(UserWarning, match="Dropped 1 of 5 sites, which have no lat"):
        field = ps.read(path, var="v", lat="north", covariates="height")
    assert_array_equal(field.height, [10, 11, 12, np.nan])


def test_an_axis_keeps_a_range_from_another_convention(tmp_path):
    lon = ("lon", [0.0, 120, 240], {"valid_range": [-180.0, 180]})
    xr.DataArray(np.eye(3), {"lat": [0, 10, 20], "lon": lon}, ("lat", "lon")).to_netcdf(
        tmp_path / "v.nc"
    )
    assert_array_equal(ps.read(tmp_path / "v.nc", select={"lon": slice(100, 300)}).lon, [120, 240])
