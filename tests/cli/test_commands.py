"""Each subcommand gives what the library gives."""

from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pymc_sphere as ps
from pymc_sphere.data import files, lazy
from pymc_sphere.simulate.harmonic_fields import is_land
from tests.helpers import family_field, needlet_field, outside_data, short_chains

TINY = "--levels 0 1 --draws 20 --tune 10 --cores 1"


@pytest.mark.filterwarnings("default::pymc_sphere.ConvergenceWarning")
def test_fit(run, stations):
    done = run(f"fit stations.csv --covariates height --out f.nc {TINY} --chains 1 --seed 3 --json")
    model = ps.Needlet(levels=(0, 1), covariates=["height"])
    field = ps.read("stations.csv", covariates="height")
    with pytest.warns(ps.ConvergenceWarning):
        expected = model.fit(field, draws=20, tune=10, chains=1, random_seed=3, progressbar=False)
    assert done.status == 0
    pd.testing.assert_frame_equal(ps.load("f.nc").summary(), expected.summary())
    rows = done.json["parameters"]
    assert [row["mean"] for row in rows] == list(expected.summary()["mean"])
    assert rows[0]["r_hat"] is None
    (warning,) = done.json["warnings"]
    assert "--chains 4" in warning
    assert f"warning: {warning}" in done.err.splitlines()


@short_chains
def test_a_sum_is_fitted_and_its_terms_predicted(run, refusal, stations):
    pd.read_csv("stations.csv").assign(bed=np.resize(["mud", "sand"], len(stations))).to_csv(
        "beds.csv", index=False
    )
    flags = f"--var {stations.name} --covariates bed --kappa 1.5 {TINY} --json"
    done = run(f"fit beds.csv --model needlet+matern --out f.nc {flags}")
    assert [term["class"] for term in done.json["model"]["terms"]] == ["Needlet", "Matern"]
    fit = ps.load("f.nc")
    assert (fit.model.terms[0].levels, fit.model.terms[1].kappa) == ((0, 1), 1.5)
    run("predict f.nc --sites beds.csv --terms mean matern --out p.csv")
    sites = {"lat": fit.field.lat, "lon": fit.field.lon, "covariates": {"bed": fit.field.bed}}
    expected = fit.predict_summary(**sites, terms=["mean", "matern"])
    np.testing.assert_allclose(pd.read_csv("p.csv")["mean"], expected["mean"], rtol=1e-5)
    assert "'needlet', 'matern'" in refusal("predict f.nc --terms axial --out p.csv")


def test_too_many_times_are_refused_with_a_flag_that_works(run, refusal):
    ps.data.winds()[:3, ::8, ::12].to_netcdf("winds.nc")
    message = refusal("fit winds.nc --out f.nc --levels 0 0 --draws 1000000000000")
    assert message.endswith("add --select time=1982-01-01.")
    done = run(f"fit winds.nc --out f.nc {TINY} --select time=1982-01-01 --model gaussian-needlet")
    assert "NOT converged. Wrote f.nc" in done.out
    assert ps.load("f.nc").field.dims == ("lat", "lon")


def test_predict_on_a_grid_follows_cf(run, saved):
    field = needlet_field(30, 0, replicates=2)
    fit = saved(
        field.assign_coords(time=xr.date_range("2001-02-30", periods=2, calendar="360_day"))
    )
    done = run("predict fit.nc --grid 10 --bounds -10 10 350 20 --no-noise --out p.nc --json")
    assert done.json["sizes"] == {"time": 2, "lat": 2, "lon": 3, "quantile": 3}
    expected = fit.predict_summary(lat=[-5, 5], lon=[-5, 5, 15], grid=True, noise=False)
    xr.testing.assert_allclose(xr.load_dataset("p.nc"), expected)
    with netCDF4.Dataset("p.nc") as file:
        assert file.Conventions.startswith("CF-")
        assert (file["lat"].units, file["lon"].units) == ("degrees_north", "degrees_east")
        assert (file["time"].calendar, file["sd"].units) == ("360_day", "m/s")
        assert all(variable.long_name for variable in file.variables.values())
        assert not any("_FillValue" in file[dim].ncattrs() for dim in file.dimensions)


def test_predict_keeps_a_table_s_rows(run, refusal, saved, stations):
    fit = saved(stations, covariates=["height"])
    rows = "name;Latitude;Longitude;height\na;10,5S;20;1,5\nb;40;30W;2\nc;10,5S;20;1,5\nd;0;0;NA\n"
    Path("sites.csv").write_text(rows)
    done = run("predict fit.nc --sites sites.csv --quantiles 0.1 --out p.csv")
    assert "'height' is missing at 1 of 4 points" in done.err
    sites = {"lat": [-10.5, 40, -10.5], "lon": [20, -30, 20]}
    expected = fit.predict_summary(**sites, covariates={"height": [1.5, 2, 1.5]}, quantiles=[0.1])
    columns = sites | {name: expected[name].values for name in ("mean", "sd")}
    columns["q0.1"] = expected["quantiles"].values[0]
    table = pd.concat([pd.DataFrame(columns), pd.DataFrame({"lat": 0, "lon": 0}, [3])])
    pd.testing.assert_frame_equal(pd.read_csv("p.csv"), table, check_dtype=False)
    assert "Use --sites" in refusal("predict fit.nc --grid 5 --out p.csv")


@pytest.mark.parametrize("name", ["grid.nc", "grid.zarr"])
def test_predict_on_another_file_s_grid(name, run, saved, stations):
    fit = saved(stations, covariates=["height"])
    lat, lon, height = [30, 0], [-20, 0, 20], np.arange(6.0).reshape(2, 3)
    grid = xr.Dataset({"height": (("longitude", "y"), height.T)}, {"longitude": lon, "y": lat})
    grid["y"].attrs["units"] = "degrees_north"
    grid.to_netcdf(name) if name == "grid.nc" else grid.to_zarr(name, consolidated=False)
    assert run(f"predict fit.nc --sites {name} --out p.nc").status == 0
    expected = fit.predict_summary(lat=lat, lon=lon, grid=True, covariates={"height": height})
    xr.testing.assert_allclose(xr.load_dataset("p.nc"), expected)


@pytest.mark.parametrize("times", [["b", "a"], [2, 1], pd.to_timedelta([12, 6], "h")])
def test_any_labels_of_replicates_are_written(times, run, saved):
    field = needlet_field(20, 0, replicates=2).assign_coords(time=times)
    expected = saved(field).predict_summary(lat=field.lat, lon=field.lon)["mean"]
    assert run("predict fit.nc --out p.nc").status == run("predict fit.nc --out p.csv").status == 0
    assert_allclose(pd.read_csv("p.csv")["mean"], expected.values.ravel())
    written = xr.load_dataset("p.nc", decode_timedelta=True)
    written = written.swap_dims(time="label") if "label" in written.coords else written
    assert_allclose(written["mean"].loc[list(times)], expected)


@pytest.mark.parametrize("out", ["s.nc", "s.csv"])
def test_simulated_fields_can_be_read_again(out, run, saved, stations):
    fit = saved(stations)
    assert run(f"simulate fit.nc --size 3 --noise --seed 1 --out {out}").status == 0
    expected = fit.simulate(lat=stations.lat, lon=stations.lon, size=3, noise=True, rng=1)
    assert_allclose(ps.read(out), expected)


def test_simulate_an_axial_covariance(run):
    run("simulate --axial p=0.3 u=-1 --grid 30 --bounds 0 60 0 90 --size 2 --seed 1 --out s.nc")
    covariance = ps.simulate.AxialCovariance(p=0.3, u=-1)
    rings = ps.simulate.axial(covariance, lat=[15, 45], lon=np.arange(15, 360, 30), size=2, rng=1)
    assert_array_equal(ps.read("s.nc"), rings[..., :3])


@pytest.mark.parametrize("large", [False, True])
def test_isotropy_on_the_sphere(large, run, monkeypatch):
    winds = ps.data.winds()[:60, ::3, ::3]
    winds.to_netcdf("winds.nc")
    line = "isotropy winds.nc --lmax 4 --n-resamples 19 --seed 1 --select time=1983..1986"
    expected = ps.isotropy.sphere_test(winds[12:], lmax=4, n_resamples=19, rng=1)
    if large:
        monkeypatch.setattr(files, "_LARGE", 1000)
        monkeypatch.setattr(lazy.Replicates, "blocks", lambda _: pytest.fail("It was read whole."))
    result = run(f"{line} --json").json
    assert (result["pvalue"], result["rejected"]) == (expected.pvalue, True)
    assert_allclose(
        [result["statistic"], result["critical"]], [expected.statistic, expected.critical]
    )
    text = run(line).out
    assert "depart most" in text
    assert "ps." not in text


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("method", ["guan-grid", "guan-uniform", "maity", "lu-zimmerman"])
def test_isotropy_in_a_region(method, run):
    axis = np.arange(-8.0, 8)
    field = ps.field(np.random.default_rng(0).normal(size=(16, 16)), lat=axis, lon=axis, name="z")
    field.to_netcdf("region.nc")
    test = getattr(ps.isotropy, method.replace("-", "_"))
    flags = {
        "--n-simulations 19": {"null": "simulation", "n_simulations": 19},
        "--null published": {},
    }
    for flag, options in flags.items():
        expected = test(field, rng=1, **options)
        result = run(f"isotropy region.nc --method {method} {flag} --seed 1 --json").json
        assert (result["statistic"], result["pvalue"]) == (expected.statistic, expected.pvalue)
        assert result["null"] == expected.null
        assert "sample" not in result


@pytest.mark.parametrize("select", ["1988-01", "1987..1988"])
def test_isotropy_of_an_ocean_field_names_its_null_and_a_remedy_in_flags(select, run):
    winds = ps.data.winds(anomalies=True)[:, ::2, ::2]
    winds = winds * (1.2 + np.sin(np.radians(winds.lon.values))) ** 2
    winds.where(~is_land(winds.lat.values, winds.lon.values)).to_netcdf("ocean.nc")
    line = f"isotropy ocean.nc --select time={select} --n-resamples 39 --seed 1"
    result, text = run(f"{line} --json").json, " ".join(run(line).out.split())
    assert (result["null"], result["rejected"]) == ("simulation", True)
    assert "profile=ps.LocalVariance()" in result["remedies"].values()
    assert "try `pymc-sphere fit` with --model auto" in text
    assert "ps." not in text


@pytest.mark.filterwarnings("ignore:Pareto")
def test_compare_fits(run, saved, stations):
    fits = {"a.nc": saved(stations, "a.nc"), "b.nc": saved(stations, "b.nc", mean_degree=None)}
    expected, result = ps.compare(fits), run("compare a.nc b.nc --json").json
    assert result["best"] == expected.index[0]
    assert_allclose([row["elpd"] for row in result["table"]], expected["elpd"])
    assert f"{expected.index[0]} predicts best" in run("compare a.nc b.nc").out


@pytest.mark.parametrize(
    "more", ["--cores 1", pytest.param("matern --kappa 1.5 --cores 2", marks=pytest.mark.slow)]
)
def test_cross_validate(more, run, stations):
    line = "compare stations.csv --var wind --mle --folds 2 --levels 0 1 --seed 1 --json"
    result = run(f"{line} --models gaussian-needlet {more}").json
    models = {"gaussian-needlet": ps.GaussianNeedlet(levels=(0, 1))}
    models |= {"matern": ps.Matern(kappa=1.5)} if "matern" in more else {}
    expected = ps.cross_validate(models, stations, mle=True, folds=2, rng=1).compare()
    assert_allclose([row["crps"] for row in result["table"]], expected["crps"], rtol=1e-4)


def test_report(run, saved, stations):
    saved(stations, covariates=["height"])
    needlet_field(25, 1).to_netcdf("other.nc")
    done = run("report fit.nc --held-out other.nc --no-coastlines --out r.html --title", "A <b>")
    assert done.status == 0
    page = Path("r.html").read_text(encoding="utf-8")
    assert "<h1>A &lt;b&gt;</h1>" in page
    assert "25 held-out values" in page


@short_chains
def test_without_a_model_or_its_flags_one_is_chosen(run):
    needlet_field(60, 0).to_netcdf("sites.nc")
    command = "fit sites.nc --draws 5 --tune 5 --chains 1 --out f.nc"
    done = run(f"{command} --json")
    assert [term["name"] for term in done.json["model"]["terms"]] == ["broad", "fine"]
    assert "For 60 sites, chose a broad Matérn" in done.err
    assert run("predict f.nc --grid 60 --out map.nc").status == 0
    refused = run(f"{command} --model auto --nu 3")
    assert refused.status == 1
    assert "--nu" in refused.err


@pytest.mark.slow
def test_demo(run):
    result = run("demo --json").json
    assert all(Path(path).stat().st_size > 10_000 for path in result["out"])
    assert all(0.85 < row["90% coverage"] < 0.95 for row in result["scores"])


@pytest.mark.slow
@short_chains
@pytest.mark.parametrize(
    ("name", "flags", "sites"),
    [
        # One pole has the same value at all 144 longitudes, and counts once.
        ("monthly_navy_winds.cdf", "--var UWND --select time=1982-01-16", 10_512 - 143),
        ("coads_climatology.cdf", "--var SST --select time=366.0", 9_506),
        ("etopo60.cdf", "", 64_800),
    ],
)
def test_debian_s_ferret_files(name, flags, sites, run):
    path = Path("/usr/share/ferret-vis/data", name)
    path = path if path.exists() else outside_data(name)
    assert run(f"fit {flags} {TINY} --chains 1 --out f.nc --json", path).json["sites"] == sites


@short_chains
def test_counts_are_fitted_mapped_and_refused_by_row(run, refusal):
    rows = family_field("binomial", 60).to_dataframe("cases")
    rows.to_csv("survey.csv", index=False)
    flags = "--var cases --family binomial --draws 20 --tune 20 --chains 1 --out f.nc"
    assert "more successes than trials in" in refusal(f"fit survey.csv {flags}")
    assert run(f"fit survey.csv --trials size {flags}").status == 0
    assert "--no-noise" in refusal("predict f.nc --grid 30 --out p.csv")
    run("predict f.nc --grid 30 --no-noise --thresholds 0.5 --quantiles 0.33333333 --out p.csv")
    table, fit = pd.read_csv("p.csv"), ps.load("f.nc")
    assert "q0.333333" in table
    expected = fit.predict_summary(lat=table["lat"], lon=table["lon"], noise=False, thresholds=0.5)
    assert_allclose(table["above0.5"], expected["exceedance"][0], atol=1e-9)
    run("predict f.nc --sites survey.csv --thresholds 2 --out p.nc")
    assert (xr.load_dataset("p.nc")["exceedance"][0][rows["size"].values <= 2] == 0).all()
    run("simulate f.nc --noise --seed 1 --out s.csv")
    assert pd.read_csv("s.csv")["cases"].isin(range(9)).all()


@short_chains
def test_a_track_is_fitted_and_forecast(run, refusal):
    rows = needlet_field(60, 0).to_dataframe("speed")[["lat", "lon", "speed"]]
    rows.assign(time=pd.date_range("2020-01-01", periods=60, freq="h")).to_csv("a.csv", index=False)
    flags = "--along time --kappa 1.5 --trend --draws 20 --tune 10 --chains 1"
    assert run(f"fit a.csv {flags} --out f.nc").status == 0
    assert "--at" in refusal("predict f.nc --grid 60 --out p.csv")
    run("predict f.nc --grid 60 --at 2020-01-02 2020-01-05 --out p.csv")
    table = pd.read_csv("p.csv")
    expected = ps.load("f.nc").predict_summary(**table[["lat", "lon", "time"]])
    assert table["time"].nunique() == 2
    assert_allclose(table["mean"], expected["mean"], rtol=1e-4)
