"""Rasters as covariates: looked up at the data, and again at every prediction."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import RegularGridInterpolator

import pymc_sphere as ps
from pymc_sphere.data.clock import Clock
from pymc_sphere.data.rasters import Raster
from pymc_sphere.data.rows import Rows
from pymc_sphere.sphere.sites import Sites
from tests.helpers import scatter

QUIET = {"progressbar": False}
TERM = {"kappa": 1.5, "priors": {"length_scale": 0.05}}
UTM = pyproj.Transformer.from_crs("EPSG:4326", "EPSG:32633", always_xy=True)


def at(raster, lat, lon, time=None):
    clock = None if time is None else Clock.of(time)
    columns = {} if time is None else {"time": clock.numbers(time)}
    return Raster.of(raster, "x")(
        Rows(Sites(np.array(lat, float), np.array(lon, float)), columns, clock)
    )


def grid(values, lat, lon, **leading):
    return xr.DataArray(
        values, {**leading, "latitude": lat, "longitude": lon}, (*leading, "latitude", "longitude")
    )


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1), st.booleans(), st.booleans(), st.sampled_from([-360, 0, 360]))
def test_the_lookup_is_bilinear_in_any_order_and_convention(seed, flipped, transposed, turn):
    rng = np.random.default_rng(seed)
    lat, lon = np.sort(rng.uniform(-60, 60, 7)), np.arange(160.0, 205, 5)
    values, sites = rng.normal(size=(7, 9)), scatter(30, rng, lat=lat[[0, -1]], lon=(160, 200))
    raster = grid(values, lat, (lon + 180) % 360 - 180)[:: -1 if flipped else 1]
    expected = RegularGridInterpolator((lat, lon), values)((sites["lat"], sites["lon"]))
    assert_allclose(
        at(raster.T if transposed else raster, sites["lat"], sites["lon"] + turn), expected
    )


def test_a_global_raster_has_no_seam_and_reaches_the_poles():
    lat, lon = np.array([-60.0, 0, 60]), np.arange(45.0, 360, 90)
    raster = grid(np.tile([1.5, 2, 3, 4], (3, 1)), lat, lon)
    assert_allclose(at(raster, [0, 90, -90], [0, 315, -22.5]), [2.75, 4, 3.375])


def test_a_point_needs_a_value_in_its_own_cell():
    raster = grid([[1.5, np.nan, 3], [1.5, 2.5, 3]], [0.0, 1], [0.0, 1, 2])
    found = at(raster, [0, 0, 0.4, -0.4, -0.6, 1], [0.4, 0.6, 1, 0, 0, 2.6])
    assert_allclose(found, [1.5, np.nan, np.nan, 1.5, np.nan, np.nan])
    raster.attrs["_FillValue"] = -9999
    assert np.isnan(at(raster.fillna(-9999), [0], [1]))


def test_codes_and_labels_are_not_interpolated():
    assert at(grid([[1, 7], [1, 7]], [0, 1], [0, 1]), [0.5] * 2, [0.4, 0.6]).tolist() == [1, 7]
    labels = grid([["sea", "land"], ["sea", "ice"]], [0, 1], [0, 1])
    assert at(labels, [0.2, 0.7, 5], [0.4, 0.6, 0]).tolist() == ["sea", "ice", ""]


def projected():
    x, y = np.arange(2e5, 8e5, 5e3), np.arange(56e5, 48e5, -5e3)
    crs = xr.DataArray(0, attrs={"crs_wkt": pyproj.CRS("EPSG:32633").to_wkt()})
    values = (x / 1e3 + y[:, None] / 3e3)[None]
    return xr.DataArray(
        values, {"band": [1], "y": y, "x": x, "spatial_ref": crs}, ("band", "y", "x"), "height"
    )


def test_a_projected_raster_is_read_in_its_own_axes(tmp_path):
    sites = scatter(40, 0, lat=(44, 50), lon=(12, 18))
    x, y = UTM.transform(sites["lon"], sites["lat"])
    assert_allclose(at(projected(), sites["lat"], sites["lon"] + 360), x / 1e3 + y / 3e3)
    assert np.isnan(at(projected(), [0, 47, -47], [15, 40, 195])).all()
    pytest.importorskip("rioxarray")
    projected().rio.to_raster(path := tmp_path / "height.tif")
    # A file's cells come as a list, and give their own value.
    assert_allclose(at(path, sites["lat"], sites["lon"]), x / 1e3 + y / 3e3, atol=3.4)
    assert np.isnan(at(path, [47], [40]))


DAYS = pd.date_range("2020-01-01", periods=4)


def test_a_raster_in_time_is_interpolated_and_ends_with_its_times():
    raster = grid(
        np.arange(4.5, 0.5, -1)[:, None, None] * np.ones((2, 2)), [0, 1], [0, 1], time=DAYS[::-1]
    )
    times = np.array(["2020-01-02", "2020-01-03T06", "2020-01-04T11", "2020-01-06"], "M8[h]")
    assert_allclose(at(raster, [0] * 4, [0] * 4, times), [2.5, 3.75, 4.5, np.nan])
    with pytest.raises(ValueError, match="several times, but the data or the model have none"):
        at(raster, [0], [0])
    with pytest.raises(ValueError, match="holds dates, but the model's times are numbers"):
        at(raster, [0], [0], np.array([2.5]))


def stations(count=80):
    sites, rng = scatter(count, 1, lat=(44, 48), lon=(6, 14)), np.random.default_rng(1)
    height = (
        ps.data.relief()
        .interp(**{k: xr.DataArray(x, dims="site") for k, x in sites.items()})
        .values
    )
    values = 15 - 0.006 * height + np.sin(sites["lon"]) + rng.normal(0, 0.2, count)
    return ps.field(values, **sites, name="temperature"), height


def test_a_map_follows_the_terrain_with_no_covariate_passed_and_after_saving(tmp_path):
    (field, height), relief = stations(), ps.data.relief()
    fit = ps.fit(field, covariates={"height": relief}, method="mle", **QUIET)
    assert_allclose(fit.field["height"], height)
    box = relief.sel(lat=slice(44, 48), lon=slice(6, 14))
    maps = fit.predict_summary(lat=box.lat, lon=box.lon, **QUIET)
    assert_allclose(maps["mean"], 15 - 0.006 * box + np.sin(box.lon), atol=0.7)
    fit.save(tmp_path / "fit.nc")
    again = ps.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(again.predict_summary(lat=box.lat, lon=box.lon, **QUIET), maps)
    assert (tmp_path / "fit.nc").stat().st_size < 1e6
    slope, where = fit.estimates["beta"][1].item(), {"lat": box.lat, "lon": box.lon} | QUIET
    assert_allclose(
        fit.predict_summary(**where, covariates={"height": 0})["mean"], maps["mean"] - slope * box
    )
    assert_allclose(
        fit.predict_summary(**where, covariates={"height": relief + 100})["mean"],
        maps["mean"] + 100 * slope,
    )
    assert np.isfinite(ps.score(fit, stations(120)[0][80:])["crps"])
    assert repr(eval(repr(fit.model))) == repr(fit.model)


def test_the_datas_own_values_stay_and_looked_up_ones_are_replaced():
    field, height = stations()
    model = ps.Matern(**TERM, covariates={"height": ps.data.relief()}, formula="s(height)")
    assert_allclose(
        model.fit_mle(field.assign_coords(height=("site", height + 5)), **QUIET).field["height"],
        height + 5,
    )
    other = ps.Matern(**TERM, covariates={"height": 2 * ps.data.relief()})
    assert_allclose(
        other.fit_mle(model.fit_mle(field, **QUIET).field, **QUIET).field["height"], 2 * height
    )
    with pytest.raises(ValueError, match="different rasters called 'height'"):
        ps.cross_validate({"a": model, "b": other}, field, method="mle", **QUIET)
    result = ps.cross_validate(
        {"a": model, "none": ps.Matern(**TERM)}, field, method="mle", folds=2, rng=1, **QUIET
    )
    assert result.best == "a"


def test_where_a_raster_has_no_value_the_prediction_is_nan(tmp_path):
    relief = ps.data.relief().sel(lat=slice(43, 49), lon=slice(5, 15))
    with pytest.warns(UserWarning, match="Dropped .* lack a covariate"):
        fit = ps.Matern(**TERM, covariates={"height": relief.where(relief > 0)}).fit_mle(
            stations()[0], **QUIET
        )
    with pytest.warns(UserWarning, match="'height' is missing at 2 of 3 points"):
        found = fit.predict_summary(lat=[46, 44.3, 60], lon=[9, 13.5, 9], **QUIET)
    assert np.isnan(found["mean"]).values.tolist() == [False, True, True]
    checks = ps.check(fit, size=19, rng=1, **QUIET)
    with pytest.warns(UserWarning, match="is missing at"):
        page = ps.report(
            fit, tmp_path / "page.html", checks=checks, coastlines=False, **QUIET
        ).read_text()
    assert " nan" not in page


@pytest.mark.parametrize("listed", [False, True])
def test_a_raster_in_time_serves_a_model_with_time(listed):
    rng, sites = np.random.default_rng(0), scatter(20, 0, lat=(1, 9), lon=(1, 9))
    raster = grid(rng.normal(size=(4, 11, 11)), np.arange(11), np.arange(11), time=DAYS)
    seen = raster.interp(
        latitude=xr.DataArray(sites["lat"]), longitude=xr.DataArray(sites["lon"])
    ).values
    values, where = 3 * seen + rng.normal(0, 0.05, seen.shape), sites | {"time": DAYS}
    if listed:
        values, where = (
            values.ravel(),
            {k: np.tile(x, 4) for k, x in sites.items()} | {"time": DAYS.repeat(20)},
        )
    fit = ps.Matern(**TERM, trend=True, covariates={"cloud": raster}).fit_mle(
        ps.field(values, **where), **QUIET
    )
    found = fit.predict_summary(lat=[3, 4], lon=[5, 5], time="2020-01-03", **QUIET)
    assert_allclose(found["mean"], 3 * raster[2, 3:5, 5], atol=0.1)


@pytest.mark.parametrize(
    ("raster", "message"),
    [
        (np.ones(80), r"must be a DataArray.*covariates=\['height'\]"),
        (xr.DataArray(np.eye(3)), "does not say where it lies"),
        (grid(np.ones((2, 2, 2)), [40, 50], [5, 15], level=[1, 2]), r"further dims \['level'\]"),
        (grid(np.eye(2), [0, 1], [0, 1]), "no value at any of the data's sites"),
    ],
)
def test_what_is_no_raster_is_refused(raster, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ps.fit(stations()[0], covariates={"height": raster}, method="mle", **QUIET)


def test_the_relief_has_its_mountains_and_by_default_no_sea_floor():
    relief = ps.data.relief()
    assert (relief.shape, relief.attrs["units"], relief.min()) == ((540, 1080), "m", 0)
    assert_allclose(at(relief, [-16.5, 39.7, 52], [-68.5, -105, 5]), [3900, 1650, 0], atol=200)
