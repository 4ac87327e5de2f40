import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pymc_sphere as ps

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

VALUES = np.arange(3 * 2 * 2 * 4.0).reshape(3, 2, 2, 4)


@pytest.fixture
def write(tmp_path):
    def write(units="days since 1988-01-01", calendar="standard", form="NETCDF4"):
        path = tmp_path / "model.dat"
        with netCDF4.Dataset(path, "w", format=form) as file:
            for name, values, attrs in [
                ("TAX", [15, 45, 59], {"units": units, "calendar": calendar}),
                ("lev", [0.995, 850], {}),
                ("Y", [45, 0], {"units": "degrees_north"}),
                ("X", [20, 110, 200, 290], {"units": "degrees_east"}),
            ]:
                file.createDimension(name, len(values))
                file.createVariable(name, "f4", name).setncatts(attrs)
                file[name][:] = values
            u = file.createVariable("U", "i2", ("TAX", "lev", "Y", "X"), fill_value=-1)
            u.setncatts({"scale_factor": 0.5, "add_offset": -10.0, "units": "m/s"})
            u[:] = np.ma.masked_equal(VALUES, 9)
            file.createVariable("height", "f4", ("X", "Y"))[:] = VALUES[0, 0].T
        return path

    return write


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_packed_file_is_read_and_closed(write, form):
    path = write(form=form)
    field = ps.read(path, select={"lev": 850}, covariates="height")
    netCDF4.Dataset(path, "w").close()
    assert (field.dims, field.name, field.units) == (("time", "lat", "lon"), "U", "m/s")
    assert_array_equal(field, np.where(VALUES == 9, np.nan, VALUES)[:, 1])
    assert_array_equal(field.height, VALUES[0, 0])
    assert field.time[0] == np.datetime64("1988-01-16")


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
def test_select_by_month_in_any_calendar(write, calendar):
    field = ps.read(write(calendar=calendar), var="u", select={"lev": 0.995, "time": "1988-01"})
    assert_array_equal(field, VALUES[0, 0])


def test_select_lists_and_slices(write):
    select = {"lev": "850", "time": slice("1988-02", None), "lon": [110, 290], "Y": slice(0, 50)}
    assert_array_equal(ps.read(write(), var="U", select=select), VALUES[1:, 1, :, 1::2])


@pytest.mark.parametrize("units", ["months since 1988-01-01", "hour since 0000-01-01 00:00:00"])
def test_time_that_does_not_decode_stays_numbers(write, units):
    field = ps.read(write(units=units), var="U", select={"lev": 850})
    assert_array_equal(field.time, [15, 45, 59])
    assert field.time.units == units


def test_any_dimension_can_be_the_replicates(write):
    field = ps.read(write(), var="U", time="lev", select={"TAX": "1988-02-15"})
    assert_array_equal(field, VALUES[1])


def test_missing_spares_valid_coordinates(write):
    field = ps.read(write(), var="height", missing=0)
    assert_array_equal(field, [[np.nan, 1, 2, 3], [4, 5, 6, 7]])


def test_stations_with_named_coordinates(tmp_path):
    columns = {"p": [10, 20, -999], "q": [30, 40, 50], "z": [1, 2, 3], "kind": ["a", "b", "a"]}
    path = tmp_path / "stations.nc"
    xr.Dataset({k: ("n", v) for k, v in columns.items()}).to_netcdf(path, engine="netcdf4")
    with pytest.warns(UserWarning, match="Dropped 1 of 2"):
        field = ps.read(path, lat="p", lon="q", missing=-999, select={"kind": "a"})
    assert_allclose([field, field.lat, field.lon], [[1], [10], [30]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, r"\['U', 'height'\].*var="),
        ({"var": "V"}, r"'V'.*'U'"),
        ({"var": "U"}, r"'lev'.*select="),
        ({"var": "U", "select": {"lev": 500}}, r"lev=500.*850"),
        ({"var": "U", "select": {"level": 850}}, r"'level'.*'lev'"),
        ({"var": "U", "select": {"time": "1989"}}, "1988-01-16"),
        ({"var": "height", "covariates": ["U"]}, "same sites"),
        ({"var": "height", "decimal": ","}, "for tables"),
    ],
)
def test_errors_list_what_is_there(write, options, message):
    with pytest.raises(ValueError, match=message):
        ps.read(write(), **options)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_truncated_file_is_refused(tmp_path, form):
    path = tmp_path / "cut.nc"
    field = ps.field(np.ones((40, 50)), lat=range(40), lon=range(50), name="z")
    field.to_netcdf(path, engine="netcdf4", format=form)
    path.write_bytes(path.read_bytes()[:-4000])
    with pytest.raises(ValueError, match="incomplete"):
        ps.read(path)


def test_only_existing_files_are_read(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.nc"):
        ps.read(tmp_path / "absent.nc")
    with pytest.raises(FileNotFoundError, match="only local files"):
        ps.read((tmp_path / "absent.nc").as_uri())
    with pytest.raises(ValueError, match="folder"):
        ps.read(tmp_path)


@pytest.mark.parametrize("axis", ["lat", "lon"])
def test_values_that_inherited_an_axis_attributes_are_still_read(tmp_path, axis):
    field = ps.field(VALUES[0, 0], lat=[0, 45], lon=[20, 110, 200, 290])
    weighted = (field * np.cos(np.radians(field[axis]))).assign_attrs(field[axis].attrs)
    weighted.to_netcdf(tmp_path / "weighted.nc")
    assert_allclose(ps.read(tmp_path / "weighted.nc"), weighted)
