"""Models with time, as they are used: fitted, asked about any time, checked and saved."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_sphere as ps
from pymc_sphere.models.choosing import choose
from tests.helpers import SHORT, needlets_by_definition, scatter, short_chains

pytestmark = short_chains

RHO, QUIET = np.array([0.9, 0.4]), {"progressbar": False}
MODEL = ps.GaussianNeedlet((0, 1), time=ps.AR1())
MATERN = ps.Matern(kappa=1.5, along=["time"], neighbors=15)
HERE = {"lat": [10, 20], "lon": [5, 6], **QUIET}


def simulated(times, sites=30, seed=1):
    rng = np.random.default_rng(seed)
    sites, rho = scatter(sites, rng), np.repeat(RHO, [12, 50])
    c = [rng.normal(size=62)]
    for lag in np.diff(times):
        c.append(rho**lag * c[-1] + np.sqrt(1 - rho ** (2 * lag)) * rng.normal(size=62))
    values = np.array(c) @ needlets_by_definition((0, 1), **sites).T
    return ps.field(values + 0.2 * rng.normal(size=values.shape), **sites, time=times, units="K")


@pytest.fixture(scope="module")
def field():
    return simulated(np.arange(12)).assign_coords(time=pd.date_range("2020-01-01", periods=12))


@pytest.fixture(scope="module")
def mle(field):
    return MODEL.fit_mle(field, **QUIET)


@pytest.fixture(scope="module")
def heavy(field):
    with pytest.MonkeyPatch.context() as patch:
        # A field this small would keep all its draws.
        patch.setattr("pymc_sphere.fits.few_draws._NUMBERS", 0)
        return ps.Needlet((0, 1), time=ps.AR1()).fit(field, **SHORT | {"draws": 100})


def listed(field, order=slice(None)):
    columns = {k: field[k].broadcast_like(field).values.ravel()[order] for k in field.coords}
    return ps.field(field.values.ravel()[order], **columns)


@pytest.mark.slow
def test_a_known_memory_is_recovered_at_each_level_from_irregular_times():
    times = np.flatnonzero(np.random.default_rng(1).random(200) < 0.7)
    posterior = MODEL.fit(simulated(times), **SHORT).idata["posterior"]
    mean, sd = posterior["rho"].mean(["chain", "draw"]), posterior["rho"].std(["chain", "draw"])
    assert np.all(np.abs(mean - RHO) < 3.5 * sd)
    assert sd.max() < 0.06
    np.testing.assert_allclose(posterior["memory"], -1 / np.log(posterior["rho"]))


@pytest.mark.parametrize("model", [MODEL, ps.Matern(kappa=1.5, along=["time"])])
def test_order_zone_and_units_of_the_times_change_nothing(model, field):
    field = field[:7]
    shuffled = listed(field, np.random.default_rng(1).permutation(field.size))
    zoned = pd.DatetimeIndex(field.time.values, tz="UTC").tz_convert("Asia/Tokyo")
    cases = [
        (field, "2020-01-05T12:00", 1),
        (shuffled, pd.Timestamp("2020-01-05T07:00-05:00"), 1),
        (field.assign_coords(time=zoned)[::-1], np.datetime64("2020-01-05T12"), 1),
        (field.assign_coords(time=1.6e9 + 86400 * np.arange(7)), 1.6e9 + 4.5 * 86400, 86400),
        (field.convert_calendar("360_day", align_on="date"), "2020-01-05 12:00", 1),
    ]
    means, lengths = [], []
    for data, time, unit in cases:
        fit = model.fit_mle(data, **QUIET)
        means.append(fit.predict_summary(**HERE, time=time)["mean"].values)
        lengths.append(fit.estimates.get("memory", fit.estimates.get("along_scale")) / unit)
    np.testing.assert_allclose(means, [means[0]] * 5, atol=2e-3)
    np.testing.assert_allclose(lengths, [lengths[0]] * 5, rtol=0.01)


def test_vecchias_neighbours_do_not_depend_on_the_order(field):
    shuffled = listed(field, np.random.default_rng(1).permutation(field.size))
    first, second = (MATERN.fit_mle(x, **QUIET).log_likelihood for x in (field, shuffled))
    assert first == pytest.approx(second, abs=1e-3)


def test_a_repeated_time_is_a_second_look_at_one_field(field, mle):
    fixed = {name: mle.estimates[name].values.tolist() for name in ("sigma", "rho", "beta")}
    nudge = 0.1 * np.random.default_rng(1).normal(size=field.shape)
    twice = xr.concat([field + nudge, field - nudge], "time")
    once, both = (
        ps.GaussianNeedlet((0, 1), time=ps.AR1(), priors=fixed | {"tau": tau})
        .fit_mle(data, **QUIET)
        .predict_summary(**HERE, time="2020-01-03", noise=False)
        for data, tau in ((field, 0.2), (twice, 0.2 * np.sqrt(2)))
    )
    xr.testing.assert_allclose(once, both)


def test_results_are_laid_out_by_the_times_that_are_asked_for(mle, field):
    days = ["2019-12-25", "2020-03-01"]
    one, each = (mle.predict_summary(**HERE, time=x)["mean"] for x in (days[0], days))
    assert one.dims == each.dims == each.time.dims == ("site",)
    crossed = mle.predict_summary(
        **HERE | {"lat": xr.DataArray([10, 20])}, time=xr.DataArray(days, dims="time")
    )
    np.testing.assert_allclose(crossed["mean"].values.diagonal(), each)
    np.testing.assert_allclose(crossed["mean"][0], one)
    assert mle.predict(**HERE, grid=True, time=days).dims[2:] == ("time", "lat", "lon")
    assert mle.simulate(lat=0, lon=0, time=days, size=3, **QUIET).shape == (3, 2, 1)
    fitted = mle.predict_summary(lat=field.lat, lon=field.lon, **QUIET)
    assert ps.score(fitted, field)["mae"] < 0.2
    flat = listed(field)
    assert (
        ps.score(mle.predict(lat=flat.lat, lon=flat.lon, time=flat.time, **QUIET), flat)["mae"]
        < 0.2
    )


def test_wrong_times_get_a_clear_error(field, mle):
    numeric = MODEL.fit_mle(listed(simulated(np.arange(4))), **QUIET)
    timeless = ps.GaussianNeedlet((0, 1)).fit_mle(field, **QUIET)
    cases = [
        (numeric, "2020-01-01", "time holds dates, but the model's times are numbers"),
        (numeric, None, "Pass time="),
        (numeric, [1, 2, 3], "time has 3 values, for 2 sites"),
        (numeric, [1, np.inf], "time is missing or infinite"),
        (mle, 3, "time holds numbers, but the model's times are dates"),
        (mle, "soon", "neither dates nor numbers"),
        (mle, xr.date_range("2020", periods=2, calendar="noleap"), "in the noleap calendar"),
        (timeless, "2020-01-01", "The model has no time"),
    ]
    for fit, time, message in cases:
        for method in fit.predict, fit.predict_summary, fit.simulate:
            with pytest.raises(ValueError, match=message):
                method(**HERE, time=time)
    for data in field[0], field[:1]:
        with pytest.raises(ValueError, match="does not have several times"):
            MATERN.build(data)
    with pytest.raises(ValueError, match="neither numbers nor dates"):
        MODEL.build(field.assign_coords(time=list("abcdefghijkl")))
    with pytest.raises(ValueError, match="needs dates"):
        ps.Matern(season="year").build(numeric.field)
    with pytest.raises(TypeError, match=r"ps\.AR1\(\)"):
        ps.Needlet(time=True)


def test_a_model_without_time_takes_a_list_of_stations_as_replicates(field):
    model = ps.GaussianNeedlet((0, 1))
    heights = [model.fit_mle(x, **QUIET).log_likelihood for x in (field, listed(field))]
    assert heights[0] == pytest.approx(heights[1])


def test_a_cycle_and_a_trend_that_differ_by_hemisphere_are_found():
    rng, days = np.random.default_rng(1), np.arange(0, 1100, 30)
    sites = scatter(20, rng)

    def truth(lat, day):
        return 0.002 * day + 3 * np.sin(np.radians(lat)) * np.cos(2 * np.pi * day / 365.2425)

    values = truth(sites["lat"], days[:, None]) + 0.1 * rng.normal(size=(len(days), 20))
    field = ps.field(values, **sites, time=np.datetime64("1990-03-01") + days)
    fit = ps.Model(MATERN, trend=True, season="year", mean_degree=1).fit_mle(field, **QUIET)
    assert fit.estimates["beta"].sel(mean_term="trend") == pytest.approx(0.002, rel=0.03)
    later = fit.predict_summary(
        lat=[60, -60], lon=[0, 0], time=field.time[0].values + np.timedelta64(1500, "D"), **QUIET
    )
    np.testing.assert_allclose(later["mean"], truth(np.array([60, -60]), 1500), atol=0.15)


def test_latent_variables_are_kept_for_a_few_draws_and_survive_saving(heavy, tmp_path):
    assert not {"c", "c_raw", "V", "V_raw"} & set(heavy.idata["posterior"])
    few = heavy.idata["latent_posterior"]
    assert few["c"].shape == few["V_raw"].shape == (2, 50, 12, 62)
    assert "kept for 50 draws" in repr(heavy)
    fields = (
        few["c"].mean(["chain", "draw"]).values
        @ needlets_by_definition((0, 1), heavy.field.lat, heavy.field.lon).T
    )
    assert np.std(heavy.field.values - fields) < 0.25
    heavy.save(tmp_path / "fit.nc")
    again, where = ps.load(tmp_path / "fit.nc"), HERE | {"time": "2020-01-13"}
    xr.testing.assert_allclose(again.predict_summary(**where), heavy.predict_summary(**where))
    assert repr(again.model) == repr(heavy.model)
    again.idata = again.idata.sel(draw=slice(90, None))
    assert again.predict(**where).shape == (2, 10, 2)


def test_leaving_out_compares_models_with_and_without_time(heavy, field):
    timeless = ps.GaussianNeedlet((0, 1)).fit(field, **SHORT)
    assert heavy.leave_one_out(**QUIET)["log_likelihood"]["y"].shape == (2, 50, 12, 30)
    with np.errstate(all="ignore"), pytest.MonkeyPatch.context() as patch:
        patch.setattr("pymc_sphere.diagnostics.loo.warn", lambda message: None)
        assert ps.compare({"timeless": timeless, "memory": heavy}).index[0] == "memory"


def test_a_term_in_time_joins_a_model_of_your_own():
    where = scatter(6, 1) | {"time": [0, 0, 1, 1, 4, 4]}
    with pm.Model():
        f = MODEL.prior("f", **where)
        again = MODEL.conditional("again", **where)
        with pytest.raises(ValueError, match="only at the times"):
            MODEL.conditional("later", lat=0, lon=0, time=9)
    np.testing.assert_allclose(*pm.draw([f, again], random_seed=1, mode="FAST_COMPILE"))


def test_a_local_variance_scales_a_series(field):
    loud = field * np.where(field.lat > 0, 3, 1)
    model = ps.GaussianNeedlet((0, 1), time=ps.AR1(), profile=ps.LocalVariance())
    g = model.fit_mle(loud, **QUIET).predict_profile(lat=field.lat, lon=field.lon)["mean"]
    assert 1.7 < g[g.lat > 0].mean() / g[g.lat < 0].mean() < 4


@pytest.mark.parametrize("split", [pytest.param("time", marks=pytest.mark.slow), "forecast"])
def test_cross_validation_in_time_prefers_a_memory(split):
    field = simulated(np.arange(24))
    models = {"memory": MODEL, "timeless": ps.GaussianNeedlet((0, 1))}
    result = ps.cross_validate(models, field, split=split, folds=3, mle=True, rng=1, **QUIET)
    assert result.best == "memory"
    held = np.unique(result.pointwise["time"])
    np.testing.assert_array_equal(held, np.arange(0 if split == "time" else 21, 24))
    assert (abs(result.scores["coverage"].sel(interval=0.9) - 0.9) < 0.12).all()


def test_a_forecast_never_sees_its_future():
    field = simulated(np.arange(8))
    changed = field.where(field.time < 7, field + 100)
    first, second = (
        ps.cross_validate({"m": MODEL}, x, split="forecast", folds=2, mle=True, **QUIET).pointwise
        for x in (field, changed)
    )
    xr.testing.assert_allclose(first["crps"][:, :30], second["crps"][:, :30])
    np.testing.assert_allclose(second["mae"][0, 30:], 100, atol=5)


def test_held_out_sites_score_the_same_beside_a_model_with_time(field):
    timeless, options = (
        {"timeless": ps.GaussianNeedlet((0, 1))},
        {"folds": 2, "mle": True, "rng": 1},
    )
    alone = ps.cross_validate(timeless, field, **options, **QUIET)
    beside = ps.cross_validate(timeless | {"memory": MODEL}, field, **options, **QUIET)
    assert beside.scores["crps"][0].item() == pytest.approx(alone.scores["crps"].item(), rel=1e-3)


def test_the_check_of_time_fails_independent_replicates_alone():
    field = simulated(np.arange(30))
    status = [
        ps.check(model.fit_mle(field, **QUIET), size=199, rng=1, **QUIET).checks["time"]
        for model in (ps.GaussianNeedlet((0, 1)), MODEL)
    ]
    assert [check.status for check in status] == ["failed", "passed"]
    assert "time=ps.AR1()" in status[0].advice


def test_the_report_shows_several_times_and_a_series(field, tmp_path):
    fit = (MODEL + ps.GaussianNeedlet((0, 0))).fit_mle(field[:-1], **QUIET)
    checks = ps.check(fit, size=19, rng=1, **QUIET)
    page = ps.report(
        fit, tmp_path / "r.html", held_out=field[-1:], checks=checks, **QUIET
    ).read_text()
    for words in "30 sites and 11 times", "through time at a few sites", "30 held-out", "memory[1]":
        assert words in page
    line, dots = (
        ps.plots.plot_series(fit, lat=field.lat[0], lon=field.lon[0], **QUIET).axes[0].lines
    )
    np.testing.assert_array_equal(dots.get_ydata(), field[:-1, 0])
    np.testing.assert_allclose(line.get_ydata()[:11], field[:-1, 0], atol=0.6)
    plt.close("all")


def test_the_default_models_time_and_says_so():
    field = simulated(np.arange(5), sites=60)
    sentence, fit = choose(listed(field))[1], ps.fit(listed(field), method="mle", **QUIET)
    assert "60 sites and 5 times" in sentence
    assert "changing in time" in sentence
    assert np.isfinite(fit.predict_summary(**HERE, time=7)["sd"]).all()
    for unordered in field.drop_vars("time"), field.assign_coords(time=list("abcde")):
        assert "5 independent replicates" in choose(unordered)[1]
    months = simulated(np.arange(30), sites=12).assign_coords(
        time=pd.date_range("2001", periods=30, freq="MS")
    )
    seasonal = months + 3 * np.sin(months.time.dt.month * np.pi / 6) * np.sign(months.lat)
    assert [choose(x)[0].season for x in (seasonal, seasonal[:20], months)] == [("year",), (), ()]


def test_a_fit_needs_no_free_parameter(field):
    fixed = {"sigma": [1, 0.5], "rho": [0.5, 0.5], "tau": 0.3, "beta": 0}
    model = ps.Needlet((0, 1), time=ps.AR1(), priors=fixed)
    fit = model.fit(field, **SHORT | {"draws": 5, "tune": 5})
    assert fit.predict(**HERE, time="2020-01-13").shape == (2, 5, 2)
