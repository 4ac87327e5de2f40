"""`ps.fit` and `fit_mle` on the kinds of data that can mislead them."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.stats import median_abs_deviation

import pymc_sphere as ps
from pymc_sphere.engine.least_noise import rounding_step
from pymc_sphere.fits import maximum
from pymc_sphere.inference.hyperparameters import interpreted
from pymc_sphere.models.choosing import choose
from tests.helpers import SHORT, matern_by_definition, scatter, short_chains

QUIET = {"progressbar": False}
REGION = {"lat": (30, 50), "lon": (-15, 15)}
COARSE = {"lat": np.linspace(30, 50, 6), "lon": np.linspace(-15, 15, 6)}


def estimate(field, **options):
    return ps.fit(field, method="mle", **options, **QUIET)


def matern_field(sites, rng, kappa=1.5, length=0.08):
    matrix = matern_by_definition(sites, sites, kappa, length)
    return np.linalg.cholesky(matrix + 1e-9 * np.eye(len(matrix))) @ rng.normal(size=len(matrix))


def regional(count, seed, noise=0.2):
    rng = np.random.default_rng(seed)
    sites = scatter(count, rng, **REGION)
    return ps.field(matern_field(sites, rng) + noise * rng.normal(size=count), **sites)


def stations(count=50, times=6):
    """Each station has a lasting offset of sd 2, beside a changing field of sd 0.7."""
    rng = np.random.default_rng(0)
    sites, steps = scatter(count, rng, **REGION), np.arange(times)
    offsets = 2 * rng.normal(size=count)
    values = (
        offsets + np.sin(sites["lon"] / 8 + steps[:, None]) + rng.normal(0, 0.1, (times, count))
    )
    return ps.field(values, **sites, time=steps), offsets


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1), st.floats(-9, 6), st.floats(-1e3, 1e3), st.integers(60, 2000))
def test_a_rounding_step_is_found_in_any_units(seed, log_step, offset, count):
    rng, step = np.random.default_rng(seed), 10**log_step
    values = rng.normal(0, rng.uniform(1, 10), count)
    assert rounding_step(step * (offset + values)) < 0.01 * step * values.std()
    jittered = values.round() + 1e-7 * rng.normal(size=count)
    assert rounding_step(step * (offset + jittered)) == pytest.approx(step, rel=1e-4)


def test_a_rounding_step_is_found_in_converted_readings():
    fahrenheit = np.random.default_rng(0).normal(50, 8, 500).round()
    assert 0.5 <= rounding_step(((fahrenheit - 32) / 1.8).round(1)) + 1e-9 <= 0.6


@pytest.mark.parametrize("unit", [1, 1e-5])
def test_repeated_whole_numbers_keep_their_rounding_as_noise(unit):
    rng = np.random.default_rng(4)
    sites = scatter(70, rng, **REGION)
    truth = 20 + matern_field(sites, rng)
    readings = np.round(truth + 0.3 * rng.normal(size=(104, 70)))
    where = {name: np.tile(x, 4) for name, x in sites.items()}
    fit = estimate(ps.field(unit * readings[:4].ravel(), **where))
    assert fit.model.noise_sd == pytest.approx(unit / np.sqrt(12), rel=0.01)
    low, _, high = fit.predict_summary(**sites, **QUIET)["quantiles"].to_numpy() / unit
    # The 70 sites' coverages have an sd of about 0.15.
    assert np.mean((low < readings[4:]) & (readings[4:] < high)) > 0.9 - 4 * 0.15 / np.sqrt(70)


@pytest.mark.parametrize("family", ["normal", "lognormal"])
def test_one_known_sd_adds_to_the_noise(family, tmp_path):
    field = np.exp(regional(30, 0))
    priors = {"sigma": 1.0, "length_scale": 0.1, "beta": 0.0}
    known = ps.Model(
        ps.Matern(kappa=1.5), family=family, noise_sd=0.3, priors=priors | {"tau": 0.4}
    )
    known.fit_mle(field, **QUIET).save(tmp_path / "fit.nc")
    plain = ps.Model(ps.Matern(kappa=1.5), family=family, priors=priors | {"tau": 0.5})
    first, second = ps.load(tmp_path / "fit.nc"), plain.fit_mle(field, **QUIET)
    assert first.log_likelihood == pytest.approx(second.log_likelihood)
    assert_allclose(*(fit.predict_summary(**COARSE)["sd"] for fit in (first, second)))


@pytest.mark.parametrize("count", [12, 50])
def test_stations_keep_their_own_level_in_a_far_forecast(count):
    field, offsets = stations(count)
    fit = estimate(field)
    assert fit.model.terms[-1].name == "lasting"
    forecast = fit.predict_summary(lat=field.lat, lon=field.lon, time=1e4, **QUIET)["mean"]
    assert np.std(forecast - offsets) < 0.5


def test_the_lasting_term_learns_a_range():
    rng = np.random.default_rng(1)
    sites = scatter(45, rng, **REGION)
    values = 2 * matern_field(sites, rng, length=0.05) + rng.normal(0, 0.3, (4, 45))
    fit = estimate(ps.field(values, **sites, time=np.arange(4)))
    # The sites are some 0.05 radii apart.
    assert fit.estimates["lasting_length_scale"] > 0.05


def test_the_search_starts_at_the_time_scale_that_the_neighbours_suit():
    rng = np.random.default_rng(0)
    sites = scatter(15, rng, **REGION)
    days = np.array([matern_field(sites, rng, length=0.2) for _ in range(100)])
    field = ps.field(days + rng.normal(0, 0.2, days.shape), **sites, time=np.arange(100))
    search = ps.Matern(along=["time"], neighbors=10).fit_mle(field, **QUIET).state.search
    # The days are independent, and the prior's median is 29 of them.
    assert search.hyper(search.hyper.placed(search.hyper.guesses[0]))[1]["along_scale"] < 2


def test_the_priors_of_a_lone_matern_keep_their_names_beside_a_lasting_term():
    model = choose(stations(12)[0], priors={"kappa": 0.5, "tau": 0.1}).model
    assert (model.terms[0].priors, model.priors) == ({"kappa": 0.5}, {"tau": 0.1})


def test_units_order_and_tiny_changes_leave_the_map_alone():
    field, rng = stations()[0].stack(row=["time", "site"]), np.random.default_rng(0)
    maps = []
    for order, scale, hours in (np.arange(300), 1, 1), (rng.permutation(300), 1e4, 24):
        rows = field[order]
        values = scale * (rows.values + 1e-7 * rng.normal(size=300))
        where = {"lat": rows.lat.values, "lon": rows.lon.values, "time": hours * rows.time.values}
        fit = estimate(ps.field(values, **where))
        maps.append(fit.predict_summary(**COARSE, time=6.5 * hours, **QUIET) / scale)
    assert np.abs((maps[0]["mean"] - maps[1]["mean"]) / maps[0]["sd"]).max() < 0.05
    assert_allclose(maps[0]["sd"], maps[1]["sd"], rtol=0.05)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_skewed_field_gets_no_smooth_term_of_huge_variance(seed):
    field = np.exp(regional(500, seed, noise=0.1))
    with pytest.warns(UserWarning, match='strongly skewed.*family="lognormal"'):
        fit = estimate(field[:250])
    far = fit.predict_summary(lat=[20], lon=[30], **QUIET)["sd"].item()
    # A few peaks make up most of the sd, so the typical spread is the lower yardstick.
    assert median_abs_deviation(field, scale="normal") / 3 < far < 3 * field.std()


def test_neighbours_are_added_while_they_flatter_the_estimate(monkeypatch):
    field = regional(120, 0)
    assert estimate(field).model.terms[0].neighbors == 24
    monkeypatch.setattr(maximum, "_FLATTERING", -np.inf)
    with pytest.warns(UserWarning, match="profits from the error.*neighbors=None") as caught:
        assert estimate(field).model.terms[0].neighbors == 96
    assert len(caught) == 1
    with pytest.warns(UserWarning, match="profits from the error"):
        assert estimate(field, neighbors=10).model.terms[0].neighbors == 10


def test_the_approximations_error_is_against_the_exact_likelihood():
    field = regional(80, 0)
    fit = ps.Matern(kappa=1.5, neighbors=2).fit_mle(field, **QUIET)
    sigma, length, tau = (float(fit.estimates[x]) for x in ("sigma", "length_scale", "tau"))
    sites = {"lat": field.lat.values, "lon": field.lon.values}
    matrix = sigma**2 * matern_by_definition(sites, sites, 1.5, length) + tau**2 * np.eye(80)
    exact = stats.multivariate_normal.logpdf(field, np.full(80, fit.estimates["beta"][0]), matrix)
    assert fit.state.approximation_error == pytest.approx(fit.log_likelihood - exact, abs=1e-3)


@pytest.mark.parametrize("count", [20, 60])
def test_neighbors_reach_the_terms(count):
    field = regional(count, 0)
    for neighbors in None, 7:
        assert {x.neighbors for x in estimate(field, neighbors=neighbors).model.terms} == {
            neighbors
        }
    with pytest.raises(ValueError, match="neighbors"):
        estimate(field, neighbors=0)


@short_chains
def test_the_posterior_holds_the_fine_length_at_its_estimate():
    field = regional(60, 0)
    fit = ps.fit(field, **SHORT | {"draws": 5, "tune": 5, "chains": 1})
    length = float(estimate(field).estimates["fine_length_scale"])
    assert fit.model.terms[1].priors["length_scale"] == pytest.approx(length, rel=0.05)
    assert fit.idata["posterior"]["broad_kappa"].min() > 1


@pytest.mark.parametrize(("kappa", "bound"), [("infer", 25), ((0.5, 2), 2)])
def test_an_estimate_at_a_bound_has_not_converged(kappa, bound):
    sites = scatter(80, 0, **REGION)
    bump = np.exp(-(((sites["lat"] - 40) / 6) ** 2) - (sites["lon"] / 8) ** 2)
    field = ps.field(bump + np.random.default_rng(0).normal(0, 1e-3, 80), **sites)
    with pytest.warns(ps.ConvergenceWarning, match=f"kappa is at a bound, {bound},"):
        assert not ps.Matern(kappa=kappa).fit_mle(field, **QUIET).converged
    assert ps.Matern(kappa=2.5).fit_mle(field, **QUIET).converged


@pytest.mark.parametrize("kappa", [(2, 1), (0, 1), (1, 2, 3), ("infer", 2)])
def test_bad_bounds_are_refused(kappa):
    with pytest.raises(ValueError, match="bound"):
        ps.Matern(kappa=kappa)


@pytest.mark.parametrize("wild", [[-15], [40, 41]])
def test_wild_values_are_named_and_clean_ones_are_not(wild):
    field = regional(45, 0)
    with warnings.catch_warnings(action="error"):
        choose(field)
    field[: len(wild)] = wild
    with pytest.warns(UserWarning, match=rf"wild.*{wild[0]} at lat {field.lat[0]:.6g}.*student_t"):
        choose(field)
    with warnings.catch_warnings(action="error"):
        choose(field, family="student_t")
        choose(field.assign_coords(sd=np.abs(field) + 0.1), noise_sd="sd")


def test_two_values_are_no_normal_data_and_capped_ones_are_not_lognormal():
    field = regional(30, 0)
    with pytest.warns(UserWarning, match='only two values, -1 and 1,.*family="binomial"'):
        estimate(np.sign(field - field.median()))
    capped = np.exp(2 * field).where(np.arange(30) % 3 > 0, 1.5)
    with warnings.catch_warnings(record=True, action="always") as caught:
        estimate(capped)
    assert not any("lognormal" in str(warning.message) for warning in caught)


def test_a_transects_jitter_is_no_scale():
    rng = np.random.default_rng(3)
    sites = {"lat": -20 + 1e-6 * rng.normal(size=80), "lon": rng.uniform(0, 30, 80)}
    fit = estimate(ps.field(np.sin(sites["lon"] / 3) + rng.normal(0, 0.05, 80), **sites))
    beside = fit.predict_summary(lat=[-20.02], lon=[4.7], **QUIET)
    assert beside["mean"].item() == pytest.approx(1, abs=0.15)


def test_a_named_season_differs_between_hemispheres_and_is_unknown_far_away():
    months, rng = pd.date_range("2001", periods=26, freq="MS"), np.random.default_rng(0)
    lat, lon = np.array([50.0, 35, -40, -25, 5]), np.array([0.0, 140, 170, -60, 80])
    wave = np.cos(np.pi * np.arange(26) / 6)[:, None]
    values = -10 * wave * np.sin(np.radians(lat)) + rng.normal(0, 0.3, (26, 5))
    field = ps.field(values, lat=lat, lon=lon, time=months)
    ahead = estimate(field, season="year").predict_summary(lat=lat, lon=lon, time="2006-01-01")
    assert_allclose(ahead["mean"], -10 * np.sin(np.radians(lat)), atol=0.5)
    with warnings.catch_warnings(action="ignore"):
        three = estimate(field[:, :3])
        assert three.predict_summary(lat=[-25], lon=[-60], time="2002-01-01")["sd"].item() > 3


def test_a_fitted_model_does_what_it_prints(tmp_path):
    field = regional(60, 0)
    fit = ps.Matern(kappa=1.5, along=["east"], neighbors=5).fit_mle(field, **QUIET)
    fit.save(tmp_path / "fit.nc")
    moved = field.assign_coords(lon=field.lon + 90)
    models = fit.model, ps.load(tmp_path / "fit.nc").model, eval(repr(fit.model))
    assert np.ptp([model.fit_mle(moved, **QUIET).log_likelihood for model in models]) == 0
    given = ps.Matern(along=["east"], stretch={"east": 0.1}, centre=(40, 0))
    assert "stretch={'east': 0.1}, centre=(40, 0)" in repr(given)


def test_a_splines_prior_is_a_random_walk_unless_it_is_fans():
    field, spline = regional(20, 0), ps.LatitudeSpline()
    # The default spline's coefficients belong 30°, 90°, 150° and 180° from the north pole.
    degrees = np.array([30, 90, 150, 180])
    walk, eta = np.minimum.outer(degrees, degrees) / 90, np.array([0.3, -1, 0.5, 2])
    with interpreted():
        for priors, matrix in (None, walk), ("fan", 100 * np.eye(4)):
            variable = ps.Matern(profile=spline, priors=priors).build(field)["eta"]
            expected = stats.multivariate_normal.logpdf(eta, cov=matrix)
            assert pm.logp(variable, eta).sum().eval() == pytest.approx(expected)
        draws = pm.draw(ps.Matern(profile=spline).build(field)["eta"], 2000, random_seed=1)
    white = np.linalg.solve(np.linalg.cholesky(walk), draws.T)
    assert_allclose(np.cov(white), np.eye(4), atol=4 * np.sqrt(2 / 2000))


def test_a_spline_levels_off_where_no_sites_hold_it():
    rng = np.random.default_rng(0)
    sites = scatter(150, rng, lat=(10, 70))
    field = ps.field(matern_field(sites, rng, length=0.2) + rng.normal(0, 0.1, 150), **sites)
    steady, free = (
        ps.Matern(kappa=1.5, profile=ps.LatitudeSpline(), priors=priors).fit_mle(field, **QUIET)
        for priors in (None, "fan")
    )
    sd = steady.predict_summary(lat=[-20, -50, -89], lon=[0, 0, 0], **QUIET)["sd"]
    assert np.all((sd > 0.3) & (sd < 3))
    assert free.log_likelihood > steady.log_likelihood
    assert free.model.fit_mle(field, **QUIET).log_likelihood == pytest.approx(free.log_likelihood)
