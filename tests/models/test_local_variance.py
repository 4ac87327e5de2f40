import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_sphere as ps
from pymc_sphere.inference.coordinates import LinearVariance
from pymc_sphere.inference.hyperparameters import interpreted
from pymc_sphere.inference.moves.joint import Straightening
from pymc_sphere.inference.plan import Plan
from pymc_sphere.inference.plan.moves import local_search
from pymc_sphere.inference.skew import Skew
from pymc_sphere.solvers import expansion
from tests.helpers import (
    SHORT,
    family_field,
    marginal_of,
    matern_by_definition,
    needlet_field,
    scatter,
    short_chains,
    unit_vectors,
)

LOCAL, ALONE = ps.LocalVariance(), ps.LocalVariance(noise=False)
EUROPE = {"lat": (45, 46), "lon": (7, 9)}
QUIET = {"progressbar": False}


@pytest.mark.parametrize("region", [{}, EUROPE])
def test_at_the_reference_range_log_g_is_a_centred_matern_field(region):
    sites = scatter(500, 0, **region)
    arrays = expansion.expand(unit_vectors(**sites))
    root = expansion.functions(arrays, unit_vectors(**sites)) * expansion.spectrum(
        arrays, 0.7, arrays["reach"]
    )
    centring = np.eye(500) - 1 / 500
    expected = centring @ matern_by_definition(sites, sites, 1.5, arrays["reach"]) @ centring
    assert_allclose(root @ root.T, 0.49 * expected / expected.diagonal().mean(), atol=0.03)
    assert_allclose(root.mean(axis=0), 0, atol=1e-8)


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize(
    "model",
    [
        ps.Matern(kappa=1.5, profile=LOCAL, neighbors=5) + ps.GaussianNeedlet((0, 0)),
        ps.Matern(kappa=1.5, profile=ALONE),
        ps.Matern(kappa=1.5, neighbors=5, profile=LOCAL) + ps.Matern(kappa=0.5, profile=ALONE),
        ps.GaussianNeedlet((0, 0), profile=LOCAL),
        ps.GaussianNeedlet((0, 0), profile=ALONE) + ps.Matern(kappa=1.5),
    ],
    ids=repr,
)
def test_the_moves_target_and_gradient_are_those_of_logp(model):
    field, rng = needlet_field(20, 0, replicates=2), np.random.default_rng(0)
    field[1, 3] = np.nan
    with interpreted():
        pm_model = model.build(field)
        logp = pm_model.compile_logp(pm_model.observed_RVs)
        point = {k: x + rng.normal(0, 0.3, x.shape) for k, x in pm_model.initial_point().items()}
        moves = local_search(Plan.of(pm_model)[0], marginal_of(pm_model))
    local, parameters = moves.local, moves.hyper(moves.hyper.ravel(point))[1]
    given, sd = local.given_at(point["beta_raw"], point)(parameters), local.sd(parameters)

    def dense(eta):
        return logp(point | local.split(eta / sd, "eta_raw"))

    first, second, way = sd * rng.standard_normal((3, len(sd)))
    assert given(first)[0] - given(second)[0] == pytest.approx(
        dense(first) - dense(second), rel=1e-6
    )
    slope = (dense(first + 1e-5 * way) - dense(first - 1e-5 * way)) / 2e-5
    assert given(first)[1] @ way == pytest.approx(slope, rel=1e-4)


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("neighbors", [None, 5])
def test_the_joint_target_and_gradient_are_those_of_logp(neighbors):
    model = ps.Matern(kappa=0.5, neighbors=neighbors) + ps.Matern(profile=LOCAL, along=["lat"])
    field, rng = needlet_field(20, 0, replicates=2), np.random.default_rng(0)
    field[1, 3] = np.nan
    with interpreted():
        pm_model = model.build(field)
        logp = pm_model.compile_logp()
        moves = local_search(Plan.of(pm_model)[0], marginal_of(pm_model))
        point, hyper = pm_model.initial_point(), moves.hyper
    hyper.coordinates = LinearVariance(hyper.moving_only("tau"), hyper.initial - 1)
    sd = moves.local.sd(hyper(hyper.initial)[1])
    centre, count = np.append(hyper.initial, hyper.aside), len(hyper.initial)
    skew = Skew(centre, *rng.uniform([0.3, -0.6], [1, 0.6], (len(centre), 2)).T)
    straightening = Straightening(sd, rng.random(len(sd)), skew)
    target = moves.target(moves.local.given_at(point["beta_raw"], {}), straightening)

    def variables(place):
        vector, hyper.aside = np.split(skew.bent(place[len(sd) :])[0], [count])
        own = moves.local.sd(hyper.prior(vector)[1])
        raw = place[: len(sd)] * straightening.scale(own) / own
        return hyper.unravel(vector) | {"matern_2_eta_raw": raw}

    def dense(place):
        def flat(x):
            return np.concatenate(list(variables(x).values()), axis=None)

        jacobian = [flat(place + step) - flat(place - step) for step in 1e-4 * np.eye(len(place))]
        return logp(point | variables(place)) + np.linalg.slogdet(jacobian)[1]

    first, second, way = rng.normal(0, 0.4, (3, len(sd) + len(centre)))
    assert moves.joint
    assert target(first)[0] - target(second)[0] == pytest.approx(dense(first) - dense(second))
    for k in range(len(sd) - 1, len(way)):
        step = 1e-3 * np.eye(len(way))[k]
        slope = (dense(first + step) - dense(first - step)) / 2e-3
        assert target(first)[1][k] == pytest.approx(slope, rel=1e-3, abs=1e-3)


def simulated(amplitude, region):
    sites, rng = scatter(500, 1, **region), np.random.default_rng(1)
    north = (sites["lat"] - sites["lat"].mean()) / sites["lat"].std()
    log_g, length = amplitude * np.sin(1.5 * north), 0.1 * np.radians(sites["lat"].std())
    covariance = matern_by_definition(sites, sites, 1.5, length) + 0.04 * np.eye(500)
    values = np.exp(log_g) * (np.linalg.cholesky(covariance) @ rng.standard_normal(500))
    return ps.field(288 + values, **sites), log_g - log_g.mean()


@pytest.mark.parametrize(("amplitude", "region"), [(1, {}), (1, EUROPE), (0, {})])
def test_g_is_recovered_and_shrinks_away_on_stationary_data(amplitude, region):
    field, log_g = simulated(amplitude, region)
    fit = ps.Matern(kappa=1.5, profile=LOCAL, neighbors=15).fit_mle(field, **QUIET)
    found = np.log(fit.predict_profile(lat=field.lat, lon=field.lon)["mean"])
    # Where log g varies, it has an sd of 0.7, and nine tenths of its variance must be found.
    assert np.sqrt(np.mean((found.values - log_g) ** 2)) < (0.22 if amplitude else 0.08)


@short_chains
def test_a_posterior_is_mapped_saved_and_checked(tmp_path):
    field, log_g = simulated(1, {})
    fit = ps.Matern(kappa=1.5, profile=LOCAL, neighbors=10).fit(field, **SHORT)
    sites = {"lat": field.lat, "lon": field.lon}
    low, high = np.log(fit.predict_profile(**sites, quantiles=[0.025, 0.975])["quantiles"])
    assert np.mean((low < log_g) & (log_g < high)) > 0.8
    assert fit.var_names == ["beta", "eta_sd", "eta_range", "sigma", "length_scale", "tau"]
    assert "eta" in ps.diagnose(fit).table.index
    noisy, clean = (fit.predict_summary(**sites, noise=x)["sd"] ** 2 for x in (True, False))
    posterior = fit.idata.posterior
    g = np.exp(posterior["eta"].values @ fit.model.profile.basis(**sites).T)
    assert_allclose(
        noisy - clean, np.mean((posterior["tau"].values[..., None] * g) ** 2, axis=(0, 1))
    )
    fit.save(tmp_path / "fit.nc")
    loaded, new = ps.load(tmp_path / "fit.nc"), scatter(3, 0) | {"rng": 1}
    xr.testing.assert_identical(loaded.predict(**new), fit.predict(**new))
    assert (
        ps.check(loaded, size=39, rng=1, **QUIET).checks["variance_by_latitude"].status != "failed"
    )


def test_it_joins_a_users_own_model():
    term, sites = ps.Matern(kappa=1.5, profile=LOCAL), scatter(12, 0)
    with interpreted(), pm.Model():
        f, again = term.prior("f", **sites), term.conditional("again", **sites)
        assert_allclose(*pm.draw([f, again], random_seed=1), atol=0.01)


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize(
    "terms",
    [
        ps.Matern(kappa=1.5, profile=LOCAL),
        ps.Matern(kappa=0.5, neighbors=4, profile=LOCAL) + ps.Matern(kappa=1.5),
        ps.GaussianNeedlet((0, 0), profile=LOCAL) + ps.Matern(kappa=0.5),
        ps.GaussianNeedlet((0, 0), profile=LOCAL) + ps.Matern(kappa=0.5, profile=LOCAL),
    ],
    ids=repr,
)
def test_beside_a_sampled_field_the_moves_target_is_logp_with_its_jacobian(terms):
    field, rng = family_field("poisson", 12, replicates=2), np.random.default_rng(0)
    field[1, 3] = np.nan
    with interpreted():
        pm_model = ps.Model(terms, family="poisson", exposure="size").build(field)
        sweeper = ps.MarginalStep(model=pm_model).sweeper
        logp = pm_model.compile_logp([*pm_model.observed_RVs, pm_model["raw"]])
    point = {k: x + rng.normal(0, 0.3, x.shape) for k, x in pm_model.initial_point().items()}
    local, parameters = sweeper.moves[-1].local, sweeper.hyper(sweeper.hyper.ravel(point))[1]
    sd = local.sd(parameters)
    start, first, second, way = sd * rng.standard_normal((4, len(sd)))

    def given(raw):
        return local.given_at(point["beta_raw"], point | {"raw": raw})(
            parameters | local.split(start)
        )

    def dense(eta):
        # The new raw is linear in the old, replicate by replicate.
        columns = [given(np.tile(x, (2, 1))).latents(eta).get("raw", [x])[0] for x in np.eye(12)]
        moved = given(point["raw"]).latents(eta) | local.split(eta / sd, "eta_raw")
        return logp(point | moved) + 2 * np.linalg.slogdet(columns)[1]

    ours = given(point["raw"])
    assert ours(first)[0] - ours(second)[0] == pytest.approx(dense(first) - dense(second), abs=1e-5)
    numeric = (ours(first + 1e-5 * way)[0] - ours(first - 1e-5 * way)[0]) / 2e-5
    assert ours(first)[1] @ way == pytest.approx(numeric, rel=1e-5)
