"""Dates that are written as digits alone."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import pymc_sphere as ps
from tests.data.tables.reading import read
from tests.helpers import scatter

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SITES = scatter(5, 0)
VALUES = np.random.default_rng(0).normal(size=(4, 5))
DAYS = pd.date_range("2019-12-30", periods=4)
NUMBERS = np.array([20191230, 20191231, 20200101, 20200102])
MODEL = ps.Matern(
    kappa=1.5, along=["time"], priors={"sigma": 1, "length_scale": 1, "along_scale": 2, "tau": 0.1}
)


def series(time, **attrs):
    coords = {name: ("site", axis) for name, axis in SITES.items()}
    return xr.DataArray(VALUES, coords | {"time": ("time", time, attrs)}, ("time", "site"), "v")


def table(time):
    return series(time).to_dataframe().reset_index("time").rename(columns={"time": "DATE"})


@pytest.mark.parametrize("kind", [int, float, str])
@pytest.mark.parametrize(
    ("dates", "form"),
    [
        (pd.date_range("2019-11-01", periods=4, freq="MS"), "%Y%m"),
        (DAYS, "%Y%j"),
        (DAYS, "%Y%m%d"),
        (pd.date_range("2019-12-31 12:00", periods=4, freq="6h"), "%Y%m%d%H"),
        (pd.date_range("2020-02-29 23:30", periods=4, freq="15min"), "%Y%m%d%H%M"),
    ],
)
def test_digits_are_dates_in_every_reader(dates, form, kind, tmp_path):
    time = np.array([kind(text) for text in dates.strftime(form)])
    series(time).to_netcdf(tmp_path / "series.nc")
    for field in (
        ps.field(VALUES, **SITES, time=time),
        ps.field(VALUES[0, :4], lat=[1, 2, 3, 4], lon=[5, 6, 7, 8], time=time),
        ps.read(tmp_path / "series.nc"),
        ps.read(table(time)),
        read(table(time).to_csv(index=False)),
    ):
        assert_array_equal(field.time, dates)


def test_a_variable_of_dates_labels_a_bare_axis():
    dataset = series(NUMBERS).drop_vars("time").to_dataset().assign(date=("time", NUMBERS))
    assert_array_equal(ps.read(dataset).time, DAYS)
    points = xr.Dataset({name: ("obs", x[:4]) for name, x in SITES.items()})
    assert_array_equal(
        ps.read(points.assign(v=("obs", VALUES[:, 0]), date=("obs", NUMBERS))).time, DAYS
    )


def test_fractions_hour_24_gaps_and_other_calendars():
    absolute = series(NUMBERS + 0.25, units="day as %Y%m%d.%f")
    assert_array_equal(ps.read(absolute).time, DAYS + pd.Timedelta("6h"))
    assert_array_equal(ps.read(series(100 * NUMBERS + 24)).time, DAYS + pd.Timedelta("1D"))
    track = ps.field([1, 2], lat=[1, 2], lon=[3, 4], time=[20191230, None])
    assert_array_equal(track.time, pd.to_datetime(["2019-12-30", None]))
    model_days = ps.read(series([20190228, 20190229, 20190230, 20190301], calendar="360_day"))
    assert [step.days for step in np.diff(model_days.time)] == [1, 1, 1]


@pytest.mark.parametrize(
    ("time", "attrs"),
    [
        (200001 + np.arange(4), {"units": "seconds"}),
        (200000 + 50 * np.arange(4), {}),
        (1701010100 + np.arange(4), {}),
        (2458849 + np.arange(4), {}),
        (2019 + np.arange(4), {}),
    ],
    ids=["units", "a counter", "seconds since 1970", "Julian days", "years"],
)
def test_other_numbers_stay_numbers(time, attrs):
    assert_array_equal(ps.field(VALUES, **SITES, time=series(time, **attrs).time).time, time)


@pytest.mark.parametrize(
    "wanted",
    [slice(20200101, 20200199), [20200101, "20200102"], "2020-01", 202001, slice("2020", None)],
)
def test_either_spelling_selects(wanted):
    for source in table(NUMBERS), series(NUMBERS), series(DAYS):
        assert_array_equal(ps.read(source, select={"time": wanted}).time, DAYS[2:])


def test_a_fit_takes_and_predicts_at_digits_as_at_their_dates():
    digits, dates = (MODEL.fit_mle(series(time)) for time in (NUMBERS, DAYS))
    assert digits.log_likelihood == pytest.approx(dates.log_likelihood)
    expected = dates.predict_summary(**SITES, time="2020-01-03")
    for time in 20200103, 20200103.0, "20200103":
        xr.testing.assert_allclose(digits.predict_summary(**SITES, time=time), expected)
    with pytest.raises(ValueError, match="Give it dates"):
        digits.predict_summary(**SITES, time=20191232)


@pytest.mark.parametrize(
    ("time", "message"),
    [
        ([20190227, 20190228, 20190229, 20190301], "20190229 is none"),
        ([191230, 191231, 200101, 200102], "date_format='%y%m%d'"),
        ([30122019, 31122019, 1012020, 2012020], "date_format='%d%m%Y'"),
    ],
)
def test_numbers_that_may_be_dates_get_a_warning(time, message):
    with pytest.raises(UserWarning, match=message):
        MODEL.build(series(time))


def test_the_format_that_the_warning_names_reads_them():
    frame = table([30122019, 31122019, 1012020, 2012020])
    assert_array_equal(ps.read(frame, date_format="%d%m%Y").time, DAYS)
