"""Users' text stays text in the tables that the command writes."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_sphere as ps
from tests.helpers import needlet_field


def cells(path, delimiter=","):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.reader(file, delimiter=delimiter))


@pytest.fixture
def written(tmp_path):
    def written(labels, name="v", delimiter=","):
        coords = {"time": labels, "lat": ("site", [-10.5]), "lon": ("site", [-20.5])}
        dataset = xr.Dataset({name: (("time", "site"), np.full((len(labels), 1), -3.5))}, coords)
        ps.write(dataset, tmp_path / "out.csv")
        return cells(tmp_path / "out.csv", delimiter)

    return written


def test_predict_writes_no_formula(run, saved):
    saved(needlet_field(20, 0, replicates=2).assign_coords(time=["=1+1", "control"]))
    assert run("predict fit.nc --out p.csv").status == 0
    assert {row[0] for row in cells("p.csv")[1:]} == {"'=1+1", "control"}


@pytest.mark.parametrize(
    "text", ["=A1", "+2K", "-1+2", "@SUM(A1)", "\tx", "\rx", " =1", "＝1", "'=1"]
)
def test_formulas_in_labels_and_headings_become_text(text, written):
    header, row = written([text], name=text)
    assert header == ["time", "lat", "lon", f"'{text}"]
    assert row == [f"'{text}", "-10.5", "-20.5", "-3.5"]


@pytest.mark.parametrize("labels", [[-3.5, 2.0], ["-3.5", "+2", "-1e-3", "a=b", "'s", "é"]])
def test_numbers_and_plain_text_are_unchanged(labels, written):
    assert [row[0] for row in written(labels)[1:]] == list(map(str, labels))


def test_a_negative_lead_time_is_text(written):
    assert written(pd.to_timedelta([-6], "h"))[1][0] == "'-1 days +18:00:00"


@pytest.mark.parametrize("delimiter", [";", "\t"])
def test_another_separator_starts_no_formula(delimiter, written):
    rows = written([f"a{delimiter}=1+1"], delimiter=delimiter)
    assert [len(row) for row in rows] == [1, 1]


def test_stations_go_to_a_figure_and_a_geotiff(run, refusal, saved):
    fit = saved(needlet_field(30, 0, lat=(30, 45), lon=(250, 280)))
    assert run("predict fit.nc --out map.tif").status == run("plot fit.nc --out a.pdf").status == 0
    assert Path("a.pdf").read_bytes().startswith(b"%PDF")
    assert_allclose(ps.read("map.tif", var="sd").sortby("lat"), fit.predict_summary()["sd"])
    assert ".png, .pdf or .svg" in refusal("plot fit.nc --out a.nc")
    assert "--grid DEGREES" in refusal("predict fit.nc --grid auto --bounds 0 1 0 1 --out a.nc")


def test_the_laplace_method_fits_and_compares(run, refusal):
    ps.write(needlet_field(40, 0, lat=(30, 45), lon=(0, 20)), "a.csv")
    fit = "fit a.csv --var wind --method laplace --out f.nc --model"
    assert run(f"{fit} matern --draws 120 --seed 1").status == 0
    expected = ps.Matern().fit(ps.load("f.nc").field, method="laplace", draws=120, random_seed=1)
    assert_allclose(ps.load("f.nc").summary()["mean"], expected.summary()["mean"])
    assert "Leave out --chains" in refusal(f"{fit} matern --chains 2")
    assert "Pass --method mcmc" in refusal(f"{fit} needlet --levels 1 1")
    compare = "compare a.csv --var wind --models matern --method laplace --folds 2 --cores 1"
    assert run(compare).status == 0


def test_a_quick_fit_with_a_covariate_is_mapped_at_one_value_or_from_a_table(run, refusal):
    ps.write(needlet_field(40, 0, lat=(30, 45), lon=(0, 20)), "a.csv")
    assert run("fit a.csv --model auto --covariates height --method mle --out f.nc").status == 0
    grid = {"lat": [31, 33], "lon": [2, 4, 6], "grid": True, "covariates": {"height": 4}}
    expected = ps.load("f.nc").predict_summary(**grid)["mean"]
    rows = expected.assign_coords(height=4).to_dataframe().reset_index()
    rows[["lat", "lon", "height"]].to_csv("cells.csv", index=False)
    for where in "--grid 2 --bounds 30 34 1 7 --hold height=4", "--sites cells.csv":
        assert run(f"predict f.nc {where} --out a.tif").status == 0
        assert_allclose(ps.read("a.tif", var="mean").sortby("lat"), expected)
    assert run("plot f.nc --hold height=4 --no-coastlines --out a.png").status == 0
    assert "covariates are ['height']" in refusal("plot f.nc --hold depth=4 --out a.png")
    assert "Leave out --draws" in refusal("fit a.csv --var wind --method mle --draws 9 --out g.nc")
