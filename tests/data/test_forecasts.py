"""A forecast is dated by its valid time."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import pymc_sphere as ps
from pymc_sphere.data.convention import as_field
from pymc_sphere.data.lazy import Replicates
from pymc_sphere.data.site_files import read_sites

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

STARTS, LEADS = pd.date_range("2024-01-01", periods=3), pd.to_timedelta([6, 48], "h")
VALUES = np.random.default_rng(0).normal(size=(3, 2, 2, 4))
#: As cfgrib opens a forecast.
RUNS = xr.Dataset(
    {"t2m": (("time", "step", "latitude", "longitude"), VALUES)},
    {
        "time": ("time", STARTS, {"standard_name": "forecast_reference_time"}),
        "step": ("step", LEADS, {"standard_name": "forecast_period"}),
        "valid_time": (("time", "step"), np.add.outer(STARTS, LEADS), {"standard_name": "time"}),
        "latitude": [55.0, 54],
        "longitude": [10.0, 11, 12, 13],
    },
)
BARE = RUNS.drop_vars("valid_time")
LAYOUTS = {
    "cfgrib": RUNS,
    "no valid time": BARE,
    "no attributes": BARE.drop_attrs(),
    "hours": BARE.assign_coords(step=("step", [6, 48], {"units": "hours"})),
    "iris": RUNS.rename(time="forecast_reference_time").rename(valid_time="time"),
    "other names": BARE.drop_attrs().rename(time="init_time"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("start", "lead"), [(slice(None), 1), (1, slice(None)), ([1], slice(None)), (1, 1), (1, [1])]
)
def test_every_layout_is_dated_by_its_valid_times(layout, start, lead, tmp_path):
    runs = LAYOUTS[layout]
    part = runs.isel({runs.t2m.dims[0]: start, "step": lead})
    part.to_netcdf(tmp_path / "forecast.nc")
    expected = RUNS.isel(time=start, step=lead)
    for field in ps.read(tmp_path / "forecast.nc"), as_field(part.t2m), as_field(ps.read(part)):
        assert_array_equal(np.ravel(field.time), np.ravel(expected.valid_time))
        assert_array_equal(np.ravel(field), np.ravel(expected.t2m))


def test_several_starts_and_leads_need_a_choice():
    with pytest.raises(ValueError, match=r"select=\{'step'"):
        ps.read(RUNS)
    field = ps.read(RUNS, select={"step": "48h", "lon": slice(11, 12)})
    assert_array_equal(field.time, STARTS + LEADS[1])
    assert_array_equal(ps.read(RUNS, select={"time": "2024-01-02"}).time, STARTS[1] + LEADS)


def test_the_start_stays_if_the_user_names_it():
    assert_array_equal(as_field(ps.read(RUNS.isel(step=1), time="time")).time, STARTS)


def test_other_calendars_and_undecoded_starts():
    part = BARE.isel(step=1)
    noleap = part.convert_calendar("noleap", use_cftime=True)
    assert list(ps.read(noleap).time.dt.day) == [3, 4, 5]
    attrs = RUNS.time.attrs | {"units": "days since 2024-01-01"}
    assert list(as_field(part.assign_coords(time=("time", [0, 1, 2], attrs))).time) == [2, 3, 4]


def test_a_forecast_on_disk_and_a_file_of_sites(tmp_path):
    BARE.isel(step=1).to_netcdf(path := tmp_path / "forecast.nc")
    with xr.open_dataset(path, decode_timedelta=True) as unread:
        assert_array_equal(Replicates.of(unread).frame.time, STARTS + LEADS[1])
    assert_array_equal(np.unique(read_sites(path, {}, {}, timed=True).time), STARTS + LEADS[1])


def test_a_table_is_dated_by_its_valid_times():
    rows = RUNS.isel(step=1).to_dataframe().reset_index()
    for frame in rows, rows.rename(columns={"time": "date", "valid_time": "valid_date"}):
        assert_array_equal(ps.read(frame, var="t2m").time, STARTS + LEADS[1])


def test_a_lead_beside_a_time_of_unknown_meaning_gets_a_warning():
    part = BARE.isel(step=1).drop_attrs().rename(step="lead_time")
    for source in part, part.to_dataframe().reset_index():
        with pytest.warns(UserWarning, match="time='time'"):
            field = ps.read(source, var="t2m")
        assert_array_equal(as_field(field).time, STARTS)
        assert_array_equal(as_field(ps.read(source, var="t2m", time="time")).time, STARTS)
