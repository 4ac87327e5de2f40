"""Labelled covariates and times are matched by their labels. The mean is fixed at the covariate."""

import numpy as np
import pandas as pd
import pymc as pm
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pymc_sphere as ps
from tests.helpers import made_up_fit, scatter

LAT, LON = np.array([32.0, 36, 40]), np.array([-74.0, -70, -66])
DAYS = pd.date_range("2020-01-01", periods=3)
NAMES = ["a", "b", "c"]
SITES, GRID = {"lat": LAT, "lon": LON}, {"lat": LAT, "lon": LON, "grid": True}
EVERY = SITES | {"time": xr.DataArray(DAYS, dims="time")}
ROW, SQUARE, MIXED = np.array([0.1, 0.5, 0.9]), np.arange(9.0).reshape(3, 3) / 10, [2, 0, 1]
RASTER = xr.DataArray(SQUARE, SITES, ("lat", "lon"))
TABLE = pd.DataFrame(SITES | {"x": ROW})
SERIES = xr.DataArray(
    SQUARE, {"time": DAYS, "lat": ("site", LAT), "lon": ("site", LON)}, ("time", "site"), "x"
)
LONG = SERIES.to_dataframe().reset_index().drop(columns="site").sample(frac=1, random_state=1)


def term(**options):
    fixed = {"beta": 1.0, "sigma": 1e-7, "length_scale": 0.1}
    return ps.Matern(kappa=1.5, covariates=["x"], mean_degree=None, priors=fixed, **options)


def fitted(times=None):
    rng = np.random.default_rng(0)
    values, x = rng.normal(size=12), rng.uniform(size=12)
    field = ps.field(values, **scatter(12, rng), time=times, covariates={"x": x})
    return made_up_fit(term(along=[] if times is None else ["time"]), field, 1)


@pytest.fixture(scope="module")
def fit():
    return fitted()


@pytest.fixture(scope="module")
def timed():
    return fitted(pd.date_range("2020-01-01", periods=12))


def used(fit, x, where):
    """Return the covariate as a prediction used it."""
    whole = isinstance(x, xr.Dataset) or (isinstance(x, pd.DataFrame) and "x" in x)
    covariates = x if whole else {"x": x}
    options = {"terms": ["mean"], "progressbar": False}
    return fit.predict_summary(**where, covariates=covariates, **options)["mean"].values


def with_crs(values, y, x, code):
    crs = xr.Variable((), 0, pyproj.CRS(code).to_cf())
    return xr.DataArray(values, {"y": y, "x": x, "spatial_ref": crs}, ("y", "x"))


def mercator():
    x, y = pyproj.Transformer.from_crs(4326, 3857, always_xy=True).transform(LON, LAT)
    return with_crs(SQUARE[::-1], y[::-1], x, 3857)


RASTERS = {
    "north up": RASTER[::-1],
    "transposed": RASTER.T,
    "other convention": RASTER.assign_coords(lon=LON + 360)[:, MIXED],
    "other names": RASTER[::-1].T.rename(lat="Latitude", lon="nav_lon"),
    "radians": RASTER.assign_coords(lat=("lat", np.radians(LAT), {"units": "radians"}))[::-1],
    "larger": RASTER.reindex(lat=[50, 40, 38, 36, 32], lon=[-80, *LON], fill_value=7),
    "crs and band": with_crs(SQUARE[::-1], LAT[::-1], LON, 4326).expand_dims(band=[1]),
    "projected": mercator(),
    "bare y and x": RASTER[::-1].T.rename(lat="y", lon="x"),
    "stacked": RASTER[::-1].stack(cell=["lon", "lat"]),
    "dataset": mercator().rename(x="easting").to_dataset(name="x").reset_coords(),
    "pivot": RASTER[::-1].T.to_pandas(),
    "multi-index": RASTER.to_series().iloc[::-1],
    "long table": RASTER.to_dataframe("x").reset_index().iloc[::-1],
}


@pytest.mark.parametrize("kind", RASTERS)
def test_a_raster_is_read_where_it_lies(fit, kind):
    assert_allclose(used(fit, RASTERS[kind], GRID), SQUARE)
    assert_allclose(used(fit, RASTERS[kind], SITES), SQUARE.diagonal())


def test_a_covariate_of_one_axis_or_one_value_is_spread(fit):
    zonal = xr.DataArray(ROW, {"lat": LAT})[::-1]
    assert_allclose(used(fit, zonal, GRID), np.tile(ROW, (3, 1)).T)
    for one in 0.5, [0.5], RASTER[1, 2]:
        assert_allclose(used(fit, one, GRID), np.full((3, 3), 0.5))


@pytest.mark.parametrize("dims", [("x", "y"), ("longitude", "latitude")])
def test_dims_without_labels_are_known_by_their_names(fit, dims):
    assert_allclose(used(fit, xr.DataArray(SQUARE.T, dims=dims), GRID), SQUARE)


def test_of_columns_at_0_and_360_the_one_asked_for_is_taken(fit):
    raster = RASTER.assign_coords(lon=[0, 180, 360])
    assert_allclose(used(fit, raster, {"lat": [32, 32], "lon": [360, 0]}), SQUARE[0, [2, 0]])


NAMED = TABLE.set_axis(NAMES)
STATIONS = NAMED.rename_axis("station").to_xarray()


@pytest.mark.parametrize(
    ("x", "where"),
    [
        (TABLE.iloc[MIXED].reset_index(drop=True), SITES),
        (TABLE.iloc[MIXED].rename(columns={"lat": "Latitude (°N)", "lon": "LON"}), SITES),
        (TABLE.iloc[MIXED].set_index(["lon", "lat"])["x"], SITES),
        (TABLE["x"].iloc[MIXED], {"lat": TABLE.lat, "lon": TABLE.lon}),
        (NAMED["x"].iloc[MIXED], {"lat": NAMED.lat, "lon": NAMED.lon.iloc[::-1]}),
        (pd.Series(ROW), {"lat": NAMED.lat, "lon": NAMED.lon}),
        (pd.Series(ROW, [7, 3, 5]), {"lat": TABLE.lat, "lon": TABLE.lon}),
        (STATIONS["x"][MIXED], {"lat": STATIONS.lat, "lon": STATIONS.lon}),
        (STATIONS.isel(station=MIXED), SITES),
        (TABLE.assign(time=DAYS).iloc[MIXED], SITES),
    ],
)
def test_a_table_is_matched_by_its_sites_or_its_index(fit, x, where):
    assert_allclose(used(fit, x, where), ROW)


def test_curvilinear_sites_share_their_dims(fit):
    lat, lon = (xr.DataArray(x, dims=("j", "i")) for x in np.meshgrid(LAT, LON, indexing="ij"))
    x = xr.DataArray(SQUARE, dims=("j", "i")).T
    result = fit.predict_summary(lat=lat, lon=lon.T, covariates={"x": x}, terms=["mean"])
    assert_allclose(result["mean"], SQUARE.ravel())
    assert_array_equal(result["lon"], np.tile(LON, 3))


@pytest.mark.parametrize(
    "x",
    [
        SERIES[::-1],
        SERIES[MIXED, ::-1].T,
        SERIES[::-1].drop_vars(["lat", "lon"]).T,
        SERIES[::-1].rename(time="valid_time"),
        SERIES.reindex(time=pd.date_range("2019-12-30", periods=9), fill_value=7),
        LONG,
        LONG.assign(time=LONG.time.dt.strftime("%Y-%m-%d")).rename(columns={"time": "Date"}),
        LONG.set_index(["time", "lat", "lon"])["x"],
        pd.DataFrame(SQUARE, DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo")).iloc[::-1],
    ],
)
def test_a_covariate_is_matched_by_its_times(timed, x):
    assert_allclose(used(timed, x, EVERY), SQUARE)
    assert_allclose(used(timed, x, SITES | {"time": DAYS[MIXED]}), SQUARE[MIXED, [0, 1, 2]])
    assert_allclose(used(timed, x, SITES | {"time": DAYS[1]}), SQUARE[1])


@pytest.mark.parametrize(
    "x",
    [
        xr.DataArray(ROW, {"time": DAYS})[MIXED],
        pd.Series(ROW, DAYS.to_period()).iloc[MIXED],
        pd.DataFrame({"date": DAYS, "x": ROW}).iloc[MIXED],
        pd.DataFrame({"when": DAYS, "x": ROW}).iloc[MIXED],
    ],
)
def test_a_covariate_of_time_alone_serves_every_site(timed, x):
    assert_allclose(used(timed, x, EVERY), np.tile(ROW, (3, 1)).T)
    assert_allclose(used(timed, x, SITES | {"time": DAYS}), ROW)


def test_stations_are_matched_by_name_at_each_time(timed):
    wide = pd.DataFrame(SQUARE, DAYS.rename("date"), pd.Index(NAMES, name="station")).iloc[
        ::-1, MIXED
    ]
    long = wide.stack().rename("x")
    for x in wide, long, long.reset_index():
        assert_allclose(used(timed, x, EVERY | {"lat": STATIONS.lat, "lon": STATIONS.lon}), SQUARE)


def test_a_track_keeps_its_covariate_at_another_time(timed):
    track = TABLE.set_index(DAYS)
    where = {"lat": track.lat, "lon": track.lon, "time": DAYS[0]}
    assert_allclose(used(timed, track["x"], where), ROW)
    assert_allclose(used(timed, track.iloc[MIXED], where), ROW)


def test_three_times_and_three_sites(timed):
    def times(**where):
        return timed.simulate(**where, covariates={"x": 0.5}, progressbar=False)["time"]

    assert times(**EVERY).dims == ("time",)
    own = ps.field(ROW, **SITES, time=DAYS)
    assert times(lat=own.lat + 1, lon=own.lon, time=own.time).dims == ("site",)
    assert_array_equal(times(**SITES, time=own.time[MIXED]), DAYS)
    track = own.swap_dims(site="time")
    assert times(lat=track.lat, lon=track.lon, time=track.time).dims == ("site",)


def test_every_method_matches_labels(fit):
    where = GRID | {"covariates": {"x": RASTERS["crs and band"]}, "progressbar": False}
    assert_allclose(fit.predict(**where, noise=False)[0, 0], SQUARE, atol=1e-5)
    assert_allclose(fit.simulate(**where)[0], SQUARE, atol=1e-5)
    profile = ps.CovariateProfile(["x"], center=[0], scale=[1])
    model = ps.Matern(kappa=1.5, profile=profile, priors={"eta": 1.0})
    g = made_up_fit(model, fit.field, 1).predict_profile(**GRID, covariates=where["covariates"])
    assert_allclose(g["mean"], np.exp(SQUARE))


def test_prior_and_conditional_match_labels():
    model = term(along=["time"])
    with pm.Model():
        f = model.prior("f", **SITES, time=DAYS, covariates=LONG)
        new = model.conditional("new", **SITES, time=DAYS[2], covariates={"x": SERIES[::-1]})
        with pytest.raises(ValueError, match="each site has one time"):
            model.conditional("crossed", **EVERY, covariates={"x": 0.5})
        with pytest.raises(ValueError, match="'x' is missing at 1 of 3"):
            model.prior("gap", **SITES, time=DAYS, covariates={"x": [0, np.nan, 1]})
    drawn = pm.draw([f, new], random_seed=1, mode="FAST_COMPILE")
    assert_allclose(drawn, [SQUARE.diagonal(), SQUARE[2]], atol=1e-5)


@pytest.mark.parametrize(
    "x",
    [
        [0.1, np.nan, 0.9],
        np.ma.masked_equal(ROW, 0.5),
        pd.Series([0.1, pd.NA, 0.9], dtype="Float64"),
        xr.DataArray([0.1, -9999, 0.9], attrs={"_FillValue": -9999}),
        TABLE.iloc[[2, 0]],
    ],
)
def test_a_missing_covariate_predicts_nan(fit, x):
    with pytest.warns(UserWarning, match="'x' is missing at 1 of 3 points") as caught:
        assert_allclose(used(fit, x, SITES), [0.1, np.nan, 0.9])
    assert len(caught) == 1


@pytest.mark.filterwarnings("ignore:.* is missing at")
@pytest.mark.parametrize("x", [[0.1, np.nan, 0.9], [np.nan] * 3])
def test_draws_are_nan_where_a_covariate_or_a_time_is_missing(timed, x):
    where = SITES | {"covariates": {"x": x}, "time": [DAYS[0], DAYS[1], pd.NaT]}
    expected = [*x[:2], np.nan]
    assert_allclose(timed.predict(**where, noise=False)[1, 0], expected, atol=1e-5)
    assert_allclose(timed.simulate(**where)[0], expected, atol=1e-5)
    assert_allclose(timed.predict_summary(**where)["mean"], expected, atol=1e-5)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (RASTER.assign_coords(lat=LAT + 1), "other sites or times"),
        (SERIES.assign_coords(time=DAYS + pd.Timedelta("9D")), "other sites or times"),
        (SERIES.assign_coords(time=[5, 6, 7]), "labelled with times"),
        (xr.DataArray(SQUARE, {"y": 1e5 * LAT, "x": 1e5 * LON}), "no CRS"),
        (pd.concat([TABLE, TABLE.assign(x=0.2)]), "different values under the same labels"),
        (RASTER.expand_dims(level=[1, 2]), "one value per site"),
        (ROW, "If it changes over time"),
        (np.inf, "infinite"),
    ],
)
def test_what_cannot_be_matched_is_refused(timed, x, message):
    with pytest.raises(ValueError, match=message):
        used(timed, x, GRID | {"time": DAYS})


@pytest.mark.parametrize("kind", [k for k in RASTERS if k not in ("dataset", "long table")])
def test_a_field_takes_a_raster_where_it_lies(kind):
    covariates = {"x": RASTERS[kind]}
    assert_allclose(ps.field(SQUARE, **SITES, covariates=covariates)["x"], SQUARE)
    assert_allclose(ps.field(ROW, **SITES, covariates=covariates)["x"], SQUARE.diagonal())


def test_a_field_takes_covariates_by_their_times_and_index():
    series = pd.Series(ROW, DAYS).iloc[MIXED]
    covariates = {"x": SERIES[MIXED, ::-1].T, "index": series, "height": RASTER[::-1]}
    field = ps.field(SQUARE, **SITES, time=DAYS, covariates=covariates)
    assert_allclose(field["x"], SQUARE)
    assert_allclose(field["index"], np.tile(ROW, (3, 1)).T)
    assert_allclose(field["height"], SQUARE.diagonal())
    kind = pd.Series([1, 2, 3], NAMES, dtype="category").iloc[MIXED]
    field = ps.field(NAMED.x, lat=NAMED.lat, lon=NAMED.lon, covariates={"kind": kind})
    assert field["kind"].values.tolist() == ["1", "2", "3"]


def test_a_covariate_follows_the_values_to_new_coordinates():
    field = ps.field(RASTER, lat=LAT + 1, lon=LON, covariates={"x": RASTER.T})
    assert_allclose(field["x"], SQUARE)
    assert_allclose(ps.field(SERIES[:2], **SITES, covariates={"x": SERIES[::-1]})["x"], SQUARE[:2])
    wide, sites = pd.DataFrame(SQUARE, DAYS), {"lat": TABLE.lat, "lon": TABLE.lon}
    assert_allclose(ps.field(wide, **sites, time=[1, 2, 3], covariates={"x": wide})["x"], SQUARE)


def test_scores_do_not_pair_other_sites_or_times(fit, timed):
    where = SITES | {"covariates": {"x": ROW}, "progressbar": False}
    simulated, observed = fit.simulate(**where, size=2), ps.field(ROW, **SITES)
    assert ps.score(simulated, observed)["mae"] < 1e-5
    with pytest.raises(ValueError, match="differ in lat"):
        ps.score(simulated, observed[::-1])
    draws, series = timed.predict(**where, time=DAYS, noise=False), pd.Series(ROW, DAYS)
    assert ps.score(draws, series)["mae"] < 1e-5
    with pytest.raises(ValueError, match="differ in time"):
        ps.score(draws, series.iloc[::-1])
