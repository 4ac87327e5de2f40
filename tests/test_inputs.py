"""Awkward input, followed all the way through a model or a test."""

import os
import pickle

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

import pymc_sphere as ps
from tests.helpers import SHORT, scatter, short_chains

MODEL = ps.GaussianNeedlet(levels=(0, 1))
QUICK = {"lmax": 2, "n_resamples": 19, "rng": 1}


@pytest.fixture(scope="module")
def series():
    lat = np.linspace(-90, 90, 13)
    drawn = ps.simulate.legendre_matern(lat=lat, n_lon=24, size=36, lmax=6, rng=1)
    return drawn.rename("z").assign_coords(time=pd.date_range("2001-01", periods=36, freq="MS"))


@pytest.fixture(scope="module")
def grid(series):
    """Values in whole tenths, which every format holds exactly."""
    coarse = series[0, 1::2, ::3].drop_vars("time")
    return np.round(10 * (coarse + np.random.default_rng(2).normal(0, 0.3, coarse.shape)))


def kriged(field):
    return MODEL.fit_mle(field).predict_summary(lat=field.lat, lon=field.lon)["mean"]


@pytest.fixture(scope="module")
def expected(grid):
    return kriged(grid)


def observed(field):
    model = MODEL.build(field)
    return model.rvs_to_values[model["y"]].data


def from_longitude(field, west):
    return field.assign_coords(lon=(field.lon - west) % 360 + west).sortby("lon")


def test_the_layout_of_a_grid_changes_no_fit_and_results_keep_it(grid, expected):
    found = kriged(from_longitude(grid, -180)[::-1].T.astype("i1"))
    xr.testing.assert_allclose(found, from_longitude(expected, -180)[::-1], atol=1e-3)


def test_packed_shorts_give_the_same_fit_scaled(grid, expected, tmp_path):
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 288.0, "_FillValue": -32767}
    kelvin = 288 + from_longitude(grid, 20) / 100
    kelvin.rename("z").to_netcdf(tmp_path / "t.nc", encoding={"z": packing})
    found = 100 * (kriged(ps.read(tmp_path / "t.nc")) - 288)
    xr.testing.assert_allclose(found, from_longitude(expected, 20), atol=1e-3)


@pytest.mark.parametrize(
    ("marker", "attrs"),
    [
        (np.nan, {}),
        (-5, {"_FillValue": -5}),
        (-5, {"missing_value": -5}),
        (9.97e36, {}),
        (1e20, {}),
    ],
)
def test_models_and_the_spherical_test_count_gaps(series, marker, attrs):
    gappy = series.assign_attrs(attrs).copy()
    gappy[0, 3, :2] = marker
    with pytest.warns(UserWarning, match="Dropped 2 of 24"):
        MODEL.build(gappy[0, 3:5, :12])
    with pytest.raises(ValueError, match="2 of the 312 sites have gaps"):
        ps.isotropy.sphere_test(gappy, null="rotation", **QUICK)


@pytest.mark.filterwarnings("ignore:lmax=.* is above")
def test_healpix_cells_are_sites_for_a_model_and_for_the_spherical_test():
    from ducc0.healpix import Healpix_Base

    height = Healpix_Base(4, "NEST").pix2vec(np.arange(192))[:, 2]
    crs = {"grid_mapping_name": "healpix", "healpix_nside": 4, "healpix_order": "nest"}
    dataset = xr.Dataset({"z": ("cell", height), "crs": ((), 0, crs)})
    found = ps.isotropy.harmonic_coefficients(dataset, lmax=1)
    assert_allclose(found, [0, 0, np.sqrt(4 * np.pi / 3), 0], atol=1e-9)
    assert_array_equal(observed(dataset), height)


def test_only_a_step_that_needs_dates_asks_for_the_period(series, tmp_path):
    hours = xr.Variable("time", np.arange(36), {"units": "steps since 0000-00-00"})
    series.assign_coords(time=hours).to_netcdf(tmp_path / "z.nc")
    field = ps.read(tmp_path / "z.nc")
    assert "y" in MODEL.build(field[:2]).named_vars
    ps.isotropy.sphere_test(field, model="M1", **QUICK)
    with pytest.raises(ValueError, match="period="):
        ps.isotropy.sphere_test(field, model="M2", **QUICK)
    told = ps.isotropy.sphere_test(field, model="M2", period=12, **QUICK)
    dated = ps.isotropy.sphere_test(series, model="M2", **QUICK)
    assert told.statistic == pytest.approx(dated.statistic)


def awkward_twins(field):
    """The same field as a Dataset with other names and order, and as a pandas Series."""
    renamed = field.rename(lat="Latitude", lon="nav_lon").expand_dims(lev=[850]).T
    return renamed.to_dataset(), field.to_series()


ENTRY_POINTS = {
    "sphere_test": lambda f: ps.isotropy.sphere_test(f, **QUICK).statistic,
    "harmonic_coefficients": lambda f: ps.isotropy.harmonic_coefficients(f, lmax=2),
    "degree_limits": lambda f: ps.isotropy.degree_limits(f),
    "ring_covariance": lambda f: ps.isotropy.ring_covariance(f, lat=30),
    "joule_heating": lambda f: ps.ionosphere.joule_heating(abs(f), conductance=abs(f))["local"],
    "remove_eofs": lambda f: ps.ionosphere.remove_eofs(f).to_dataarray()[0],
    "remove_harmonics": lambda f: ps.ionosphere.remove_harmonics(f),
    "electric_field": lambda f: ps.ionosphere.electric_field(f).to_dataarray(),
}


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_entry_points_take_what_the_input_layer_takes(series, name):
    expected = ENTRY_POINTS[name](series)
    for twin in awkward_twins(series):
        assert_allclose(ENTRY_POINTS[name](twin), expected, atol=1e-9)


def test_scores_and_planar_tests_take_what_the_input_layer_takes(series, grid):
    draws = xr.concat([grid + 1, grid + 3], "draw")
    for twin in awkward_twins(grid):
        assert ps.score(draws, twin)["mae"] == 2
    region = series[0, 3:9, :6].drop_vars("time").assign_coords(lat=range(6), lon=range(6))
    for twin in awkward_twins(region):
        found, expected = map(ps.isotropy.directional_variogram, (twin, region))
        xr.testing.assert_allclose(found, expected)


def test_models_and_maps_take_what_the_input_layer_takes(grid):
    from matplotlib.figure import Figure

    def drawn(field):
        ax = Figure().add_subplot(projection="hammer")
        return ps.plots.plot_map(field, ax=ax).collections[0].get_array()

    for twin in awkward_twins(grid):
        assert_array_equal(observed(twin), grid.values.ravel())
        assert_array_equal(drawn(twin), drawn(grid))


@pytest.fixture(scope="module", params=["Needlet", "Matern"])
def run(request):
    """A fit to repeated and antipodal sites, and the processes and BLAS threads that made it."""
    sites, workers = scatter(8, 0), set()
    lat = np.concatenate([sites["lat"], sites["lat"], -sites["lat"]])
    lon = np.concatenate([sites["lon"], sites["lon"] - 360, sites["lon"] + 180])
    # Each repeat holds the very same value, which drives the noise towards zero.
    values = np.sin(np.radians(lat)) + np.cos(np.radians(lat)) * np.cos(np.radians(lon))

    def note(**_):
        if not workers:
            workers.update((os.getpid(), pool["num_threads"]) for pool in threadpool_info())

    model = ps.Matern() if request.param == "Matern" else ps.Needlet(levels=(0, 1))
    with threadpool_limits(2):
        return model.fit(ps.field(values, lat=lat, lon=lon), callback=note, **SHORT), workers


@short_chains
def test_repeated_sites_and_antipodal_pairs(run):
    fit, _ = run
    draws = fit.predict(lat=fit.field.lat, lon=fit.field.lon, rng=1)
    assert np.isfinite(draws).all()
    assert_allclose(draws.mean(["chain", "draw"]), fit.field, atol=0.05)


@short_chains
def test_one_core_is_one_process_and_one_thread(run):
    assert run[1] == {(os.getpid(), 1)}


@short_chains
def test_a_saved_fit_holds_no_pickle_and_is_no_field(run, tmp_path, monkeypatch):
    run[0].save(tmp_path / "fit.nc")
    with netCDF4.Dataset(tmp_path / "fit.nc") as file:
        kinds = {v.dtype for group in file.groups.values() for v in group.variables.values()}
    assert not kinds & {np.dtype("u1"), np.dtype("S1")}
    monkeypatch.delattr(pickle, "loads")
    assert ps.load(tmp_path / "fit.nc").field.equals(run[0].field)
    with pytest.raises(ValueError, match="saved fit"):
        ps.read(tmp_path / "fit.nc")
