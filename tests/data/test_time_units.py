"""Numeric times keep their unit and their origin."""

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_sphere as ps
from pymc_sphere.data.clock import Clock
from tests.helpers import scatter

SITES = scatter(10, 0)
VALUES = np.random.default_rng(0).normal(size=(4, 10))
FIXED = {"sigma": 1, "length_scale": 1, "tau": 0.1}
MODEL = ps.Matern(kappa=1.5, along=["time"], priors=FIXED | {"along_scale": 3})


def times(numbers, units, **attrs):
    return xr.DataArray(np.array(numbers, float), dims="time", attrs={"units": units, **attrs})


def series(time):
    return ps.field(VALUES[: len(time)], **SITES, time=time)


@pytest.fixture(scope="module")
def monthly(tmp_path_factory):
    path = tmp_path_factory.mktemp("monthly") / "fit.nc"
    MODEL.fit_mle(series(times(range(14, 18), "months since 2000-01-01"))).save(path)
    return ps.load(path)


@pytest.mark.parametrize(
    "later",
    [
        times([0, 1], "months since 2001-07-01"),
        times([6 / 12, 7 / 12], "years since 2001"),
        times([0, 31 * 24], "hours since 2001-07-01 02:00 +02:00"),
        times([180, 210], "days since 2001-1-1", calendar="360_day"),
        xr.DataArray(pd.to_datetime(["2001-07-01", "2001-08-01"]), dims="time"),
    ],
)
def test_a_saved_fit_scores_and_predicts_in_other_units(monthly, later):
    own = xr.DataArray([18, 19], dims="time")
    xr.testing.assert_allclose(ps.score(monthly, series(later)), ps.score(monthly, series(own)))
    means = (monthly.predict_summary(**SITES, time=time)["mean"] for time in (later, own))
    assert_allclose(*means)


@pytest.mark.parametrize("calendar", ["standard", "proleptic_gregorian", "noleap", "360_day"])
def test_conversions_agree_with_cftime(calendar):
    old, new = "hours since 1-1-1 00:00:0.0", "Days since 1999-02-03T04:30:00Z"
    hours = [17_300_000, 17_500_006.5]
    dates = cftime.num2date(hours, old, calendar)
    clock, given = (
        Clock.of(times([0], new, calendar=calendar)),
        times(hours, old, calendar=calendar),
    )
    expected = cftime.date2num(dates, new, calendar)
    assert_allclose(clock.numbers(given), expected, atol=1e-8)
    assert_allclose(clock.numbers(dates), expected, atol=1e-8)
    assert_allclose(Clock.of(dates).numbers(given), Clock.of(dates).numbers(dates), atol=1e-8)


def test_units_without_an_origin_are_scaled():
    clock = Clock.of(times([0], "hours"))
    assert_allclose(clock.numbers(times([1.5], "days")), 36)
    assert_allclose(clock.numbers(pd.to_timedelta(["90min"])), 1.5)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (times([0], "steps since 2000-01-01"), times([0], "steps since 2001-01-01")),
        (times([0], "days since launch"), times([0], "days since landing")),
        (times([0], "months"), times([0], "days")),
        (
            times([0], "days since 2000-01-01", calendar="noleap"),
            times([0], "days since 2001-01-01", calendar="360_day"),
        ),
    ],
)
def test_units_that_cannot_be_converted_are_refused(ours, theirs):
    with pytest.raises(ValueError, match="cannot be converted"):
        Clock.of(ours).numbers(theirs)


def test_replicates_are_matched_by_what_their_numbers_mean():
    own = series(times([12, 13], "months since 2000-01-01"))
    fit = ps.Matern(kappa=1.5, priors=FIXED).fit_mle(own)
    moved = own.assign_coords(lon=own.lon + 5)
    same = moved.assign_coords(time=times([0, 1], "months since 2001-01-01"))
    xr.testing.assert_allclose(ps.score(fit, same), ps.score(fit, moved))
    with pytest.raises(ValueError, match="other times than the fit"):
        ps.score(fit, moved.assign_coords(time=times([12, 13], "months since 2001-01-01")))


def test_predictions_say_what_their_times_count(monthly):
    later = series(times([0, 1], "months since 2001-07-01"))
    summary = monthly.predict_summary(**SITES, time=later.time)
    assert_allclose(ps.score(summary, later)["crps"], ps.score(monthly, later)["crps"])
    with pytest.raises(ValueError, match="differ in time"):
        ps.score(monthly.predict_summary(**SITES, time=xr.DataArray([0, 1], dims="time")), later)
