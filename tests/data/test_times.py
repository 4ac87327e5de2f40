"""A time for each observation: from arrays, tables and CF files, in any calendar."""

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_sphere as ps
from pymc_sphere.data.clock import Clock
from pymc_sphere.data.observations import Observations

LAT, LON = np.linspace(-50, 50, 12), np.linspace(10, 200, 12)
HOURS = np.arange(12.0)
DATES = np.datetime64("2020-02-28T20") + HOURS.astype("timedelta64[h]")
SINCE = {"units": "hours since 2020-02-28 20:00:00"}


def assert_track(field, order=slice(None)):
    assert field.dims == field.time.dims == ("site",)
    np.testing.assert_array_equal(field.time, DATES[order])
    np.testing.assert_array_equal(field, HOURS[order])
    np.testing.assert_allclose(field.lat, LAT[order])


@pytest.mark.parametrize(
    "times",
    [
        DATES,
        DATES.astype(str),
        DATES.tolist(),
        pd.DatetimeIndex(DATES, tz="UTC").tz_convert("Asia/Kolkata"),
        pd.Series(pd.DatetimeIndex(DATES, tz="UTC").tz_convert("America/Denver")),
        [f"{date + np.timedelta64(k, 'h')}:00+{k:02}:00" for k, date in enumerate(DATES)],
        pd.PeriodIndex(DATES, freq="h"),
    ],
)
def test_arrays_take_dates_in_any_form_and_zone(times):
    assert_track(ps.field(HOURS, lat=LAT, lon=LON, time=times))


@pytest.mark.parametrize("unit", ["s", "us", "ns"])
def test_zoned_times_in_xarray_stay_dates_at_any_resolution(unit):
    zoned = pd.DatetimeIndex(DATES, tz="UTC").tz_convert("Asia/Tokyo").as_unit(unit)
    days = 18320 + (20 + HOURS) / 24
    times = xr.DataArray(HOURS, {"time": zoned}).time
    np.testing.assert_allclose(Clock("standard").numbers(times), days, rtol=1e-12)
    track = ps.field(HOURS, lat=LAT, lon=LON, time=times)
    assert_track(track)
    series = ps.field(np.add.outer(HOURS, LAT), lat=LAT, lon=LON, time=times)
    rezoned = series.assign_coords(time=zoned), track.assign_coords(time=("site", zoned))
    for field in series, *map(ps.read, rezoned):
        np.testing.assert_allclose(Clock("standard").numbers(field.time.values), days, rtol=1e-12)


def test_a_table_of_a_track_keeps_its_times(tmp_path):
    rows = pd.DataFrame({"lat": LAT, "lon": LON, "time": DATES, "value": HOURS})
    rows.to_csv(tmp_path / "track.csv", index=False)
    assert_track(ps.read(tmp_path / "track.csv"))
    assert_track(ps.read(rows[::-1]), slice(None, None, -1))


@pytest.mark.parametrize(
    "dims", [("obs",), ("time",), ("trajectory", "obs")], ids=["points", "one track", "tracks"]
)
def test_cf_files_keep_their_times(dims, tmp_path):
    columns = {"latitude": LAT, "longitude": LON, "time": HOURS, "speed": HOURS}
    shape = (3, 4) if len(dims) > 1 else -1
    dataset = xr.Dataset({name: (dims, x.reshape(shape)) for name, x in columns.items()})
    dataset["time"].attrs = SINCE
    dataset.to_netcdf(tmp_path / "track.nc")
    assert_track(ps.read(tmp_path / "track.nc"))


def test_floats_that_drift_between_shared_times():
    coords = {k: (("float", "time"), x.reshape(3, 4)) for k, x in {"lat": LAT, "lon": LON}.items()}
    drifting = xr.DataArray(HOURS.reshape(3, 4), coords | {"time": DATES[:4]}, ("float", "time"))
    field = ps.read(drifting)
    np.testing.assert_array_equal(field.time, np.tile(DATES[:4], 3))
    np.testing.assert_array_equal(field.lat, LAT)


def test_stations_that_report_at_odd_moments_stay_a_list():
    rng = np.random.default_rng(1)
    station = rng.integers(600, size=3000)
    rows = {"lat": station / 10, "lon": station / 5, "time": rng.random(3000), "value": station}
    assert ps.read(pd.DataFrame(rows)).shape == (3000,)


def test_a_covariate_may_change_over_time():
    rows = pd.DataFrame(
        {"lat": np.tile(LAT, 2), "lon": np.tile(LON, 2), "time": np.repeat([1, 5], 12)}
    )
    field = ps.read(
        rows.assign(value=np.arange(24.0), cloud=np.arange(24.0) ** 2), covariates="cloud"
    )
    data = Observations.of(field, ("cloud", "time"))
    np.testing.assert_array_equal(data.rows.column("cloud"), data.values[0] ** 2)
    with pytest.raises(ValueError, match="changes over time, but the model has no time"):
        ps.Matern(covariates="cloud").build(field)


@pytest.mark.parametrize(
    ("calendar", "days"), [("standard", 2), ("noleap", 1), ("360_day", 3), ("all_leap", 2)]
)
def test_each_calendar_counts_its_own_days(calendar, days):
    dates = [cftime.datetime(2020, *day, calendar=calendar) for day in ((2, 28), (3, 1))]
    clock = Clock.of(dates)
    assert np.diff(clock.numbers(dates)) == days
    np.testing.assert_array_equal(clock.numbers(["2020-02-28", "2020-03-01"]), clock.numbers(dates))
    np.testing.assert_array_equal(
        clock.numbers(clock.labels(clock.numbers(dates))), clock.numbers(dates)
    )


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.integers(-(10**13), 10**13))
def test_dates_come_back_to_the_millisecond(ticks):
    date = np.array([ticks], "datetime64[ms]")
    assert Clock.of(date).labels(Clock.of(date).numbers(date)) == date


def test_observations_without_a_time_are_dropped_with_a_word():
    field = ps.field(HOURS, lat=LAT, lon=LON, time=[None, *DATES[1:]])
    with pytest.warns(UserWarning, match="Dropped 1 of 12 values that are missing or lack a time"):
        assert len(Observations.of(field, ("time",)).rows) == 11


def test_equal_values_at_different_times_are_no_copies():
    field = ps.field(
        np.tile(HOURS, 2), lat=np.tile(LAT, 2), lon=np.tile(LON, 2), time=np.arange(24)
    )
    assert len(Observations.of(field, ("time",)).rows) == 24
