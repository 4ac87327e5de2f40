"""Written files, as GDAL and other readers find them."""

import sys

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose

import pymc_sphere as ps
from tests.helpers import made_up_fit, needlet_field

# Each grid's longitudes, and some of them as a GIS is asked for them.
GRIDS = {
    "region": (np.arange(235, 300, 10), [-125, -75]),
    "globe": (np.arange(5, 360, 10), [-175, -75, 5, 175]),
    "globe with a seam": (np.arange(0, 361, 10), [-170, -70, 0, 170]),
    "date line": (np.array([-175, -165, 165, 175]), [165, 175, 185, 195]),
    "Greenwich": (np.array([345, 355, 5, 15]), [-15, 15]),
}


@pytest.fixture(scope="module")
def fit():
    return made_up_fit(ps.Matern(kappa=1.5), needlet_field(30, 0), 2)


def summary(fit, lat=(-5, 5, 15), lon=(10, 20), **options):
    return fit.predict_summary(lat=lat, lon=lon, grid=True, progressbar=False, **options)


@pytest.mark.parametrize("suffix", ["tif", "nc"])
@pytest.mark.parametrize("grid", GRIDS)
def test_gdal_finds_the_right_value_at_the_right_place(fit, grid, suffix, tmp_path):
    lon, asked = GRIDS[grid]
    path = ps.write(summary(fit, lon=lon), tmp_path / f"map.{suffix}")
    with rasterio.open(path if suffix == "tif" else f"netcdf:{path}:mean") as file:
        assert (file.crs.to_epsg(), file.units[0]) == (4326, "m/s")
        found = [x[0] for x in file.sample([(east + 4, 15 - 4) for east in asked])]
    assert_allclose(found, summary(fit, lat=[15], lon=asked)["mean"][0])


def test_results_have_cf_metadata_where_they_are_made(fit, tmp_path):
    maps = summary(fit, thresholds=2, noise=False)
    maps.to_netcdf(tmp_path / "plain.nc")
    with rasterio.open(f"netcdf:{tmp_path / 'plain.nc'}:sd") as file:
        assert file.crs.to_epsg() == 4326
    assert len({x.attrs["long_name"] for x in maps.variables.values()}) == len(maps.variables)
    assert (maps.lat.units, maps.threshold.units, maps.exceedance.units) == (
        "degrees_north",
        "m/s",
        "1",
    )
    assert "without observation noise" in maps["sd"].long_name


@pytest.mark.parametrize("suffix", ["tif", "nc", "zarr", "csv"])
def test_every_format_reads_back_and_replaces_an_older_file(fit, suffix, tmp_path):
    maps, path = summary(fit), tmp_path / f"map.{suffix}"
    ps.write(maps.rename(sd="older"), path)
    found = ps.read(ps.write(maps, path), var="sd")
    assert_allclose(found.sortby("lat"), maps["sd"])
    assert_allclose([*np.sort(found.lat), *found.lon], [-5, 5, 15, 10, 20], atol=1e-9)
    assert list(tmp_path.iterdir()) == [path]


def test_bands_are_named_by_variable_and_time(tmp_path):
    winds = ps.data.winds()[:2, ::8, ::8]
    with rasterio.open(ps.write(winds, tmp_path / "a.tif")) as file:
        assert file.descriptions == ("UWND 1982-01-01", "UWND 1982-02-01")
        assert next(file.sample([(-40, 30)]))[1] == winds[1].sel(lat=30, lon=320)


def test_a_table_keeps_draws_and_covariates(fit, tmp_path):
    draws = fit.predict(lat=[0, 1], lon=[2, 3], rng=1, progressbar=False)
    table = pd.read_csv(ps.write(draws, tmp_path / "a.csv"))
    assert list(table) == ["chain", "draw", "lat", "lon", "wind"]
    assert_allclose(table["wind"], draws.values.ravel())
    again = ps.read(ps.write(fit.field, tmp_path / "a.csv"), var="wind", covariates="height")
    assert_allclose(again["height"], fit.field["height"])


def test_what_cannot_be_written_is_refused_and_loses_nothing(fit, tmp_path, monkeypatch):
    (old := tmp_path / "a.tif").write_text("old")
    (tmp_path / "a.zarr").mkdir()
    for result, name, error, message in [
        (fit.field, "a.tif", ValueError, "holds a grid"),
        (summary(fit, lat=[0, 1, 5]), "a.tif", ValueError, "equal steps in lat"),
        (summary(fit, lon=[3]), "a.tif", ValueError, "two or more values of lon"),
        (fit.field, "a.png", ValueError, "must end in"),
        (fit.field, "a.zarr", FileExistsError, "no Zarr store"),
        (fit.field, "absent/a.zarr", FileNotFoundError, "a folder that exists"),
        (fit, "a.nc", TypeError, "fit.save"),
        (xr.DataArray([1]), "a.nc", ValueError, "lat and lon"),
    ]:
        with pytest.raises(error, match=message):
            ps.write(result, tmp_path / name)
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(ImportError, match=r"\.\[geotiff\]"):
        ps.write(summary(fit), old)
    assert (old.read_text(), len(list(tmp_path.iterdir()))) == ("old", 2)
