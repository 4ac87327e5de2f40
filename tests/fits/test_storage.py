import dataclasses
import os
from pathlib import Path

import arviz
import netCDF4
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from scipy.spatial.transform import Rotation

import pymc_sphere as ps
from tests.fits.reloading import assert_a_new_process_predicts_the_same
from tests.helpers import SHORT, needlet_field, short_chains

pytestmark = short_chains

NEW = {"lat": [10, -50], "lon": [20, 300], "rng": 1}


@pytest.fixture(scope="module")
def fit():
    nodes = Rotation.from_rotvec([1, 2, 3]).apply(ps.sphere.NeedletFrame((1, 1)).nodes[1].copy())
    model = ps.Needlet(levels=(0, 1), nodes={1: nodes}, profile=ps.LatitudeSpline(knots=[10]))
    return model.fit(needlet_field(30, 0), **SHORT)


def test_a_new_process_predicts_the_same(fit, tmp_path):
    assert_a_new_process_predicts_the_same(fit, tmp_path, NEW)


def test_the_file_is_plain_netcdf(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    with netCDF4.Dataset(tmp_path / "fit.nc") as file:
        assert file.format_version == 3
        assert file["posterior/c"].dimensions == ("chain", "draw", "needlet")
        assert file["pymc_sphere/nodes_0"].shape == (12, 3)
    assert os.listdir(tmp_path) == ["fit.nc"]


def awkward_grid(times):
    values = np.random.default_rng(0).normal(size=(2, 4, 5))
    values[0, 0, 0] = np.nan
    coords = {"time": times, "lat": [60, 20, -20, -60], "lon": [-170, -90, 0, 50, 120]}
    field = xr.DataArray(
        values, coords, name="<b>u/v</b>", attrs={"units": "days since 2000", "a/b": None}
    )
    return field.assign_coords({"z (m/s)": (("lat", "lon"), values[1] ** 2), "lev": 850})


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize(
    ("model", "times"),
    [
        (
            ps.Needlet(levels=(0, 1), nu="infer", alpha=3, covariates=["z (m/s)"]),
            pd.date_range("2001-01-01", periods=2),
        ),
        (ps.Needlet(levels=(0, 0), covariates=["z (m/s)"]), pd.to_timedelta([6, 12], "h")),
        (
            ps.GaussianNeedlet(
                levels=(1, 1), profile=ps.CovariateProfile(["z (m/s)"]), priors={"tau": 0.5}
            ),
            xr.date_range("0001-02-30", periods=2, calendar="360_day"),
        ),
        (
            ps.Matern(kappa=0.5, mean_degree=None, profile=ps.NaturalSpline(), priors="fan"),
            ["x", "y"],
        ),
    ],
)
def test_round_trip(model, times, tmp_path):
    fit = model.fit(awkward_grid(times), **SHORT)
    fit.save(tmp_path / "first.nc")
    ps.load(tmp_path / "first.nc").save(tmp_path / "first.nc")
    loaded = ps.load(tmp_path / "first.nc")
    assert repr(loaded) == repr(fit)
    xr.testing.assert_identical(loaded.field, fit.field)
    assert set(loaded.idata.children) == set(fit.idata.children)
    xr.testing.assert_equal(loaded.idata.posterior.to_dataset(), fit.idata.posterior.to_dataset())
    new = NEW | ({"covariates": {"z (m/s)": [1, 2]}} if not isinstance(model, ps.Matern) else {})
    xr.testing.assert_identical(loaded.predict(**new), fit.predict(**new))
    xr.testing.assert_identical(loaded.simulate(**new), fit.simulate(**new))


def test_a_replaced_prior_is_named_and_never_silently_lost(tmp_path):
    prior = {"tau": pm.Interpolated.dist(np.arange(3.0), np.array([1.0, 2, 0]))}
    ps.Matern(priors=prior).fit(needlet_field(20, 0), **SHORT).save(tmp_path / "fit.nc")
    loaded = ps.load(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match=r"(?i)Interpolated.*give it anew"):
        loaded.model.build(loaded.field)
    assert "tau" in dataclasses.replace(loaded.model, priors=prior).build(loaded.field).named_vars


def test_an_interrupted_save_leaves_the_old_file(fit, tmp_path, monkeypatch):
    def interrupted(self, path, **options):
        path.write_bytes(b"half a file")
        raise KeyboardInterrupt

    (tmp_path / "fit.nc").write_text("old")
    monkeypatch.setattr(xr.DataTree, "to_netcdf", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit.save(tmp_path / "fit.nc")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_saving_over_an_open_file(fit, tmp_path):
    xr.Dataset({"old": ("x", [1, 2])}).to_netcdf(tmp_path / "fit.nc")
    with xr.open_dataset(tmp_path / "fit.nc") as reader:
        fit.save(tmp_path / "fit.nc")
        assert list(reader["old"]) == [1, 2]
    assert ps.load(tmp_path / "fit.nc").predict(**NEW).equals(fit.predict(**NEW))


def test_wrong_files(fit, tmp_path):
    path = tmp_path / "fit.nc"
    with pytest.raises(FileNotFoundError, match="no file"):
        ps.load(path)
    with pytest.raises(FileNotFoundError, match="folder that exists"):
        fit.save(tmp_path / "absent" / "fit.nc")
    fit.field.to_netcdf(path)
    with pytest.raises(ValueError, match=r"ps.read"):
        ps.load(path)
    fit.save(path)
    with netCDF4.Dataset(path, "a") as file:
        file.format_version = 99
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        ps.load(path)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(ValueError, match="damaged"):
        ps.load(path)


def test_periods_become_text_that_still_matches(tmp_path):
    field = needlet_field(20, 0, replicates=2)
    field = field.assign_coords(time=pd.period_range("2001-01", periods=2, freq="M"))
    ps.GaussianNeedlet(levels=(0, 1)).fit(field, **SHORT).save(tmp_path / "fit.nc")
    draws = ps.load(tmp_path / "fit.nc").predict(lat=field.lat, lon=field.lon, rng=1)
    assert list(draws.time) == ["2001-01", "2001-02"]
    assert ps.score(draws, field).equals(ps.score(draws, field.to_numpy()))


def test_format_version_1_loads_and_predicts_as_it_did():
    # Written under PyMC 5, which gave these means. Never regenerate it.
    fit = ps.load(Path(__file__).parent / "fixtures" / "format_1.nc")
    summary = fit.predict_summary(lat=[10, -50], lon=[20, 300], covariates={"height": [1, 8]})
    expected = [[0.9838783984700659, 5.247302644475418], [1.0916884098935462, 2.540811931680475]]
    np.testing.assert_allclose(summary["mean"], expected, rtol=1e-9)
    assert fit.field.attrs == {"units": "m/s"}


def test_pymc_takes_a_loaded_fit(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = ps.load(tmp_path / "fit.nc")
    idata = arviz.from_datatree(loaded.idata) if pm.__version__.startswith("5") else loaded.idata
    with loaded.model.build(loaded.field):
        terms = pm.compute_log_likelihood(idata, extend_inferencedata=False, progressbar=False)
    mean = loaded.predict(lat=fit.field.lat, lon=fit.field.lon, noise=False)
    expected = stats.norm.logpdf(fit.field, mean, fit.idata.posterior["tau"].to_numpy()[..., None])
    np.testing.assert_allclose(terms["y"], expected, atol=1e-8)


@pytest.mark.filterwarnings("ignore::pymc_sphere.ConvergenceWarning")
@pytest.mark.parametrize(
    "model",
    [ps.Needlet((2, 2)), ps.GaussianNeedlet((2, 2), priors={"sigma": 1}) + ps.Matern(kappa=0.5)],
)
def test_coefficients_take_little_room_and_come_back_exactly(model, tmp_path):
    field, path = needlet_field(30, 0), tmp_path / "fit.nc"
    fit = model.fit(field, draws=50, tune=0, chains=1, random_seed=1, progressbar=False)
    posterior = fit.idata["posterior"].to_dataset()
    (raw,) = [name for name in posterior if name.endswith("c_raw")]
    fit.save(path)
    with xr.open_dataset(path, group="posterior") as stored:
        assert not {raw, "V"} & set(stored)
        assert stored[raw.removesuffix("_raw")].dtype == np.float32
    xr.testing.assert_equal(again := ps.load(path).idata["posterior"].to_dataset(), posterior)
    assert [(k, x.dtype) for k, x in again.items()] == [(k, float) for k in posterior]
    # What no longer follows from the rest is stored as it is.
    fit.idata["posterior"] = edited = posterior / 3
    fit.save(path)
    xr.testing.assert_equal(ps.load(path).idata["posterior"].to_dataset(), edited)
