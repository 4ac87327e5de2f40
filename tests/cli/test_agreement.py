"""The command line and Python give the same numbers for the same input."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_sphere as ps
from tests.helpers import FAMILY_OPTIONS, family_field, made_up_fit, needlet_field, scatter

NEW = pd.DataFrame({"lat": [10.0, 20, 30], "lon": [5.0, 15, 40], "size": [4.0, np.nan, 7]})
SITES = {"lat": NEW.lat, "lon": NEW.lon}


@pytest.mark.parametrize(("family", "name"), [("poisson", "new.csv"), ("binomial", "new.nc")])
def test_an_exposure_or_trials_scale_the_expected_count(run, family, name):
    model = ps.Model(ps.GaussianNeedlet((0, 0)), family=family, **FAMILY_OPTIONS[family])
    (fit := made_up_fit(model, family_field(family, 20), 5)).save("fit.nc")
    NEW.rename(columns=str.upper).to_csv("new.csv", index=False)
    NEW.to_xarray().to_netcdf("new.nc")
    NEW[["lat", "lon"]].to_csv("bare.csv", index=False)
    rate = fit.predict_summary(**SITES, noise=False)["mean"].values

    assert (
        "'size' is missing at 1 of 3"
        in run(f"predict fit.nc --sites {name} --no-noise --out p.csv").err
    )
    assert_allclose(pd.read_csv("p.csv")["mean"], rate * NEW["size"])
    run("predict fit.nc --sites bare.csv --no-noise --out p.csv")
    assert_allclose(pd.read_csv("p.csv")["mean"], rate)
    run(f"simulate fit.nc --sites {name} --seed 1 --out s.csv")
    with pytest.warns(UserWarning, match="is missing"):
        expected = fit.simulate(**SITES, covariates=NEW, rng=1)
    assert_allclose(pd.read_csv("s.csv")["value"], expected[0])


def test_a_covariate_is_taken_at_the_times_that_are_asked_for(run):
    rng, days = np.random.default_rng(0), pd.date_range("2020-01-01", periods=3)
    sites, x = scatter(10, rng), rng.normal(size=(3, 10))
    field = ps.field(rng.normal(size=(3, 10)), **sites, time=days, covariates={"x": x}, name="v")
    fit = made_up_fit(ps.Matern(kappa=1.5, along=["time"], covariates=["x"]), field, 2)
    fit.save("fit.nc")
    field.to_dataframe().reset_index().drop(columns="site").to_csv("data.csv", index=False)
    field.reset_coords().to_netcdf("data.nc")
    expected = fit.predict_summary(**sites, covariates={"x": x})["mean"].values
    assert run("predict fit.nc --out p.nc").status == 0
    assert_allclose(xr.load_dataset("p.nc")["mean"], expected)
    for where in "", "--sites data.csv", "--sites data.nc":
        assert run(f"predict fit.nc {where} --at 2020-01-02 --out p.csv").status == 0
        assert_allclose(pd.read_csv("p.csv")["mean"], expected[1])


def test_a_map_declares_its_crs_and_reads_back(run, saved):
    saved(needlet_field(20, 0))
    run("predict fit.nc --grid 30 --out map.nc")
    maps = xr.load_dataset("map.nc")
    assert list(maps) == ["mean", "sd", "quantiles"]
    for variable in maps.values():
        assert pyproj.CRS.from_cf(maps[variable.attrs["grid_mapping"]].attrs).to_epsg() == 4326
    assert_allclose(ps.read("map.nc", var="mean"), maps["mean"])
    run("simulate fit.nc --grid 30 --out fields.nc")
    fit = saved(ps.read("fields.nc"), "again.nc")
    assert_allclose(ps.load("again.nc").field, xr.load_dataarray("fields.nc"))
    assert fit.field.dims == ("time", "lat", "lon")


def test_the_default_takes_neighbors_and_names_a_wild_value(run):
    field = needlet_field(30, 0)
    field[3] = 500
    field.to_dataframe()[["lat", "lon", "wind"]].to_csv("wild.csv", index=False)
    line = "fit wild.csv --model auto --neighbors 7 --draws 5 --tune 5 --chains 1 --out fit.nc"
    assert "One value is wild" in (said := run(line).err)
    assert "--family student_t" in said
    assert ps.load("fit.nc").model.terms[0].neighbors == 7
