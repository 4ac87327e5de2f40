"""`pymc-sphere area` gives what `predict_area` does."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose

import pymc_sphere as ps

WINDS = ps.data.winds()[:3, 2::6, ::12]
BOX = {"lat": (-5, 35), "lon": (170, -160)}


@pytest.fixture
def fit(run, tmp_path):
    WINDS.to_netcdf(tmp_path / "winds.nc")
    assert run("fit winds.nc --model matern --kappa 1.5 --method mle --out fit.nc").status == 0
    return ps.load(tmp_path / "fit.nc")


def means(fit, region, **options):
    return fit.predict_area(region, rng=1, **options).mean(["chain", "draw"]).values.ravel()


def test_each_kind_of_region_gives_the_librarys_table(run, fit):
    (1 * (WINDS[0] > 0)).to_netcdf("mask.nc")
    abs(WINDS[0]).to_dataframe().reset_index()[["lat", "lon", "UWND"]].to_csv("w.csv", index=False)
    for flags, expected in {
        "": means(fit, "globe"),
        "--box -5 35 170 -160 --total": means(fit, BOX, total=True),
        "--mask mask.nc --at 1982-02-16T06:00": None,
        "--mask mask.nc": means(fit, WINDS[0] > 0),
        "--weights w.csv": means(fit, abs(WINDS[0])),
    }.items():
        result = run(f"area fit.nc --seed 1 --json {flags}")
        if expected is None:
            assert result.status == 1
            assert "lacks the time 1982-02-16T06:00. Pass --at with" in result.err
        else:
            assert_allclose(
                [row["mean"] for row in json.loads(result.out)["table"]], expected, 1e-5
            )


def test_named_polygons_are_written_as_a_table_as_draws_and_as_a_figure(run, fit, tmp_path):
    geopandas = pytest.importorskip("geopandas")
    shapes = [shapely.box(0, 0, 40, 40), shapely.Point(100, -30).buffer(20)]
    frame = geopandas.GeoDataFrame({"name": ["=1+1", "$b$"]}, geometry=shapes, crs=4326)
    frame.to_file("regions.geojson")
    for name in "a.csv", "a.nc", "a.svg":
        result = run(f"area fit.nc --regions regions.geojson --seed 1 --out {name}")
        assert "The area mean of zonal wind, in m/s" in result.out
    table = pd.read_csv("a.csv").sort_values("time", kind="stable")
    assert list(table) == ["region", "time", "mean", "sd", "q0.05", "q0.5", "q0.95"]
    assert table["region"][:2].tolist() == ["'=1+1", "$b$"]
    assert_allclose(table["mean"], means(fit, frame))
    assert_allclose(
        xr.load_dataarray("a.nc").mean(["chain", "draw"]).T.values.ravel(), table["mean"]
    )
    assert "$b$" in (tmp_path / "a.svg").read_text()


def test_fit_takes_cells(run, tmp_path):
    WINDS[0].to_netcdf(tmp_path / "winds.nc")
    assert (
        run("fit winds.nc --cells --model matern --kappa 1.5 --method mle --out a.nc").status == 0
    )
    (row,) = json.loads(run("area a.nc --json").out)["table"]
    areas = ps.load("a.nc").field["cell_area"]
    assert row["mean"] == pytest.approx(np.average(WINDS[0], weights=areas), abs=3 * row["sd"])


@pytest.mark.usefixtures("fit")
@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("--box 5 5 0 10", 1, "is empty"),
        ("--box 0 5 0 10 --mask winds.nc", 2, "not allowed with"),
        ("--regions winds.nc", 1, "GeoJSON"),
        ("--weights winds.nc", 1, "negative weight"),
        ("--var UWND", 1, "without --mask or --weights"),
        ("--out a.tif", 1, "must end in"),
        ("--out fit.nc", 1, "overwrite"),
    ],
)
def test_a_wrong_request_is_refused(run, flags, status, message):
    result = run(f"area fit.nc {flags}")
    assert (result.status, message in result.err) == (status, True)
