import json
import logging
from dataclasses import replace

import netCDF4
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_sphere as ps
from pymc_sphere.inference.hyperparameters import interpreted
from tests.helpers import (
    SHORT,
    centre_of,
    made_up_fit,
    marginal_of,
    matern_by_definition,
    needlet_field,
    scatter,
    short_chains,
)

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")

KNOWN = {"sigma": 1.5, "length_scale": 0.4, "tau": 0.3}
SPLINE = ps.LatitudeSpline()
NEW = {"lat": [10.0, 12.0, 15.0, -70.0], "lon": [20.0, 21.0, 30.0, 200.0]}
QUIET = {"progressbar": False}


@pytest.fixture(autouse=True)
def _without_compiling():
    with interpreted():
        yield


@pytest.fixture(autouse=True)
def _predicting_from_neighbours(monkeypatch):
    """Let small data take the path of large ones. test_exact_prediction.py has the other."""
    monkeypatch.setattr("pymc_sphere.inference.plan.solvers.MOST_KRIGED", 0)


def awkward_field(count):
    """Three replicates, of which the middle one has gaps, with three sites repeated."""
    field = needlet_field(count, 0, replicates=3)
    field[1, 5:9] = np.nan
    at = np.arange(count) % (count - 3)
    return field.assign_coords(lat=field.lat[at].variable, lon=field.lon[at].variable)


def plug_in(model, field):
    """A fit whose 4,000 draws all have the same parameters."""
    fixed = replace(model, priors=KNOWN | {"eta": [0.3, -0.5, 0.2, 0.4]}, profile=SPLINE)
    return made_up_fit(fixed, field, 2000, beta=np.full((2, 2000, 1), 2.0))


def assert_moments(draws, mean, covariance):
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(len(draws))
    assert_allclose(np.cov(white), np.eye(len(white)), atol=4.5 * np.sqrt(2 / len(draws)))


def assert_gradient(pm_model):
    logp, dlogp = pm_model.compile_logp(), pm_model.compile_dlogp()
    rng, start = np.random.default_rng(0), pm_model.initial_point()
    point = {name: x + rng.normal(0, 0.3, x.shape) for name, x in start.items()}
    gradient = iter(dlogp(point))
    for name in (value.name for value in pm_model.value_vars):
        way = rng.normal(size=point[name].shape)
        ahead, behind = (logp(point | {name: point[name] + h * way}) for h in (1e-5, -1e-5))
        slope = sum(next(gradient) * step for step in way.flat)
        assert slope == pytest.approx((ahead - behind) / 2e-5, rel=1e-4), name


def test_logp_is_the_steps_target_and_has_the_right_gradient():
    model = ps.Matern(neighbors=6, profile=SPLINE, priors={"beta": pm.Laplace.dist(0, 3)})
    pm_model = model.build(awkward_field(60))
    marginal = marginal_of(pm_model)
    hyper, logp = marginal.hyper, pm_model.compile_logp(mode="FAST_COMPILE")
    for vector in hyper.initial + np.random.default_rng(0).normal(0, 0.5, (3, len(hyper.initial))):
        assert marginal.log_density(vector) == pytest.approx(logp(hyper.unravel(vector)))
    assert_gradient(pm_model)


def test_latent_field_and_its_conditional_have_the_right_gradient():
    model = ps.Matern(neighbors=6, profile=SPLINE)
    with pm.Model() as pm_model:
        f = model.prior("f", **scatter(40, 0), replicates=2)
        pm.Normal("y", f, observed=np.ones((2, 40)))
        pm.Normal("z", model.conditional("g", **NEW), observed=np.ones((2, 4)))
    assert_gradient(pm_model)


def test_declared_fields_have_the_covariance():
    sites, model = scatter(12, 0), ps.Matern(kappa=1.2, neighbors=20, mean_degree=None)
    with pm.Model():
        latent = replace(model, priors={"sigma": 1.5, "length_scale": 0.4})
        f = latent.prior("f", **sites, replicates=4000)
        draws = np.hstack(pm.draw([f, latent.conditional("g", **NEW)], random_seed=1))
    both = {name: np.append(sites[name], NEW[name]) for name in NEW}
    covariance = 1.5**2 * matern_by_definition(both, both, 1.2, 0.4)
    assert_moments(draws, 0, covariance)

    field = ps.field(draws[:, :12], **sites)
    y = replace(model, neighbors=11, priors=KNOWN).build(field)["y"]
    assert_moments(pm.draw(y, random_seed=2), 0, covariance[:12, :12] + 0.3**2 * np.eye(12))


def test_conditional_on_data_is_centred_on_the_prediction():
    fit = plug_in(ps.Matern(kappa=1.2, neighbors=6), awkward_field(60))
    with fit.model.build(fit.field) as pm_model:
        new = fit.model.conditional("new", **NEW)
    centre = centre_of(new, {pm_model["beta"]: [2.0]})
    assert_allclose(centre, fit.predict_summary(**NEW, **QUIET)["mean"], rtol=1e-7)


def test_with_every_neighbour_the_results_are_exact():
    field = awkward_field(30)
    exact, approximate = (
        ps.Matern(kappa=1.2, neighbors=count, priors={"length_scale": 0.4}).fit_mle(field, **QUIET)
        for count in (None, 40)
    )
    assert approximate.log_likelihood == pytest.approx(exact.log_likelihood, abs=1e-4)
    xr.testing.assert_allclose(approximate.estimates, exact.estimates, rtol=1e-3)
    summary = exact.predict_summary(**NEW, noise=False, **QUIET)
    xr.testing.assert_allclose(approximate.predict_summary(**NEW, noise=False), summary, rtol=1e-3)
    # These draws count the uncertainty of the mean.
    scores = (approximate.predict(**NEW, noise=False, rng=1) - summary["mean"]) / summary["sd"]
    assert_allclose(scores.std(["chain", "draw"]), 1, atol=4.5 / np.sqrt(2000))


def test_joint_draws_have_the_exact_conditional_distribution():
    fit = plug_in(ps.Matern(kappa=1.2, neighbors=48), awkward_field(200))
    draws = fit.predict(**NEW, noise=False, rng=1, **QUIET).to_numpy().reshape(-1, 3, 4)
    both = {name: np.append(NEW[name], fit.field[name]) for name in NEW}
    sd = 1.5 * np.exp(SPLINE.basis(lat=both["lat"]) @ [0.3, -0.5, 0.2, 0.4])
    prior = sd[:, None] * sd * matern_by_definition(both, both, 1.2, 0.4)
    for own, values in zip(draws.swapaxes(0, 1), fit.field.to_numpy(), strict=True):
        seen = 4 + np.flatnonzero(~np.isnan(values))
        among = prior[np.ix_(seen, seen)] + 0.3**2 * np.eye(len(seen))
        weights = np.linalg.solve(among, prior[seen, :4]).T
        mean = 2 + weights @ (values[seen - 4] - 2)
        assert_moments(own, mean, prior[:4, :4] - weights @ prior[seen, :4])


def test_a_summary_at_one_site_does_not_depend_on_the_others():
    model = ps.Matern(neighbors=6, profile=SPLINE, priors={"tau": 0.3})
    fit, new = made_up_fit(model, awkward_field(150), 2), scatter(30, 1)
    whole = fit.predict_summary(**new, **QUIET)
    xr.testing.assert_allclose(fit.predict_summary(**new, chunk_size=7), whole, rtol=1e-12)
    alone = fit.predict_summary(lat=new["lat"][4], lon=new["lon"][4])
    xr.testing.assert_allclose(alone, whole.isel(site=[4]), rtol=1e-12)
    quiet = fit.predict_summary(**new, noise=False)
    assert_allclose(whole["sd"] ** 2 - quiet["sd"] ** 2, 0.3**2)


@short_chains
def test_a_fit_is_saved_with_its_neighbours_and_an_older_file_is_exact(tmp_path):
    path = tmp_path / "fit.nc"
    fit = ps.Matern(kappa=1.5, neighbors=6).fit(needlet_field(40, 0), **SHORT | {"draws": 10})
    fit.save(path)
    loaded = ps.load(path)
    assert loaded.model.neighbors == 6
    xr.testing.assert_equal(loaded.predict(**NEW, rng=1), fit.predict(**NEW, rng=1))

    made_up_fit(ps.Matern(), needlet_field(2001, 0), 2).save(path)
    assert ps.load(path).model.neighbors == 48
    with netCDF4.Dataset(path, "a") as file:
        options = json.loads(file["pymc_sphere"].model)
        del options["neighbors"]
        file["pymc_sphere"].model, file.format_version = json.dumps(options), 1
    assert ps.load(path).model.neighbors is None


@pytest.mark.parametrize(
    ("count", "neighbors", "said"), [(2000, None, "Chose the exact"), (2001, 48, "48 neighbours")]
)
def test_auto_says_what_it_chose(count, neighbors, said, caplog):
    with caplog.at_level(logging.INFO, "pymc.sphere"):
        assert made_up_fit(ps.Matern(), needlet_field(count, 0), 2).model.neighbors == neighbors
    assert said in caplog.text


@pytest.mark.parametrize("neighbors", [0, -3, 2.5, True, "exact", [30]])
def test_bad_neighbours_are_refused(neighbors):
    with pytest.raises(ValueError, match='neighbors, unless "auto" or None'):
        ps.Matern(neighbors=neighbors)


@pytest.mark.parametrize(
    ("neighbors", "message"),
    [
        (None, r"exact covariance at 1,000,000 sites .* 96,000 GB.*neighbors=48"),
        (10**6, "fewer neigh"),
    ],
)
def test_what_cannot_fit_in_memory_is_refused(neighbors, message):
    with pm.Model(), pytest.raises(MemoryError, match=message):
        ps.Matern(neighbors=neighbors).prior("f", **scatter(10**6, 0))


def test_joint_draws_of_a_smooth_field_are_as_wide_as_its_summary():
    fixed = {"sigma": 1, "length_scale": 0.25, "tau": 0.001, "beta": 0}
    fit, new = ps.Matern(kappa=2.5, priors=fixed).fit_mle(needlet_field(2100, 0)), scatter(400, 1)
    draws = fit.predict(**new, noise=False, rng=1, **QUIET)
    ratio = draws.std(["chain", "draw"]) / fit.predict_summary(**new, noise=False)["sd"]
    assert_allclose(ratio, 1, atol=4.5 / np.sqrt(2 * 1000))


def test_second_derivatives_are_refused_with_a_remedy():
    with pytest.raises(NotImplementedError, match=r"first derivatives only.*neighbors=None"):
        ps.Matern(neighbors=4).build(needlet_field(20, 0)).d2logp()
