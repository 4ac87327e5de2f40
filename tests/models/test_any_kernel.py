"""Vecchia's approximation for kernels that read their sites, against dense algebra."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist

import pymc_sphere as ps
from pymc_sphere.inference.hyperparameters import interpreted
from pymc_sphere.inference.moves.joint import Straightening
from pymc_sphere.inference.plan import Plan
from pymc_sphere.inference.plan.moves import local_search
from pymc_sphere.inference.skew import Skew
from tests.helpers import (
    Uneven,
    marginal_of,
    matern_by_definition,
    needlet_field,
    scatter,
    unit_vectors,
)

OWN, NEW, QUIET = {"sigma": 1.3, "reach": 0.8}, scatter(4, 9), {"progressbar": False}


@pytest.fixture(autouse=True)
def _predicting_from_neighbours(monkeypatch):
    monkeypatch.setattr("pymc_sphere.inference.plan.solvers.MOST_KRIGED", 0)
    with interpreted():
        yield


def by_definition(first, second):
    ours, theirs = (np.sin(np.radians(sites["lat"])) for sites in (first, second))
    chords = cdist(unit_vectors(**first), unit_vectors(**second))
    distance = np.hypot(chords, 2 * (ours[:, None] ** 3 - theirs**3))
    return 1.3**2 * np.exp((ours[:, None] + theirs) / 2 - distance / 0.8)


def both(first, second):
    return by_definition(first, second) + 0.25 * matern_by_definition(first, second, 1.5, 0.3)


def fixed(neighbors):
    other = ps.Matern(kappa=1.5, priors={"sigma": 0.5, "length_scale": 0.3})
    terms = Uneven(neighbors=neighbors, priors=OWN) + other
    return ps.Model(terms, mean_degree=None, priors={"tau": 0.2})


def test_with_every_neighbour_the_likelihood_and_the_predictions_are_exact():
    sites = {k: np.append(x, x[:2]) for k, x in scatter(24, 0).items()}
    field = ps.field(np.random.default_rng(0).normal(size=26), **sites)
    fit, noisy = fixed(30).fit_mle(field, **QUIET), both(sites, sites) + 0.04 * np.eye(26)
    assert "pair by pair" in fit.plan.solver
    expected = stats.multivariate_normal.logpdf(field, cov=noisy)
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-4)
    assert fit.model.build(field).compile_logp()({}) == pytest.approx(expected, abs=1e-4)
    for terms, kernel in (None, both), (["uneven"], by_definition):
        weights = np.linalg.solve(noisy, cross := kernel(sites, NEW))
        mean, covariance = field.values @ weights, kernel(NEW, NEW) - cross.T @ weights
        asked = NEW | {"terms": terms, "noise": False} | QUIET
        summary, draws = fit.predict_summary(**asked), fit.predict(**asked, rng=1)[0]
        assert_allclose(summary["mean"], mean, atol=1e-5)
        assert_allclose(summary["sd"] ** 2, covariance.diagonal(), atol=1e-5)
        white = np.linalg.solve(np.linalg.cholesky(covariance), (draws.values - mean).T)
        assert_allclose(white @ white.T / 1000, np.eye(4), atol=4.5 * (2 / 1000) ** 0.5)


def test_with_few_neighbours_the_error_is_small_and_falls():
    sites = scatter(500, 0)
    noisy = both(sites, sites) + 0.04 * np.eye(500)
    field, exact = ps.field(np.arange(500.0), **sites), np.linalg.slogdet(noisy)[1]
    at = {"tau": 0.2, "matern_sigma": 0.5, "matern_length_scale": 0.3}
    at |= {f"uneven_{name}": value for name, value in OWN.items()}
    # Half of this is the divergence from the exact normal.
    few, many = (
        fixed(m).plan(field).likelihood().solve(at).log_determinant - exact for m in (8, 32)
    )
    assert 0 < many < few / 4
    assert many < 2


def test_nuts_has_the_gradient_of_a_declared_field_and_of_the_data():
    with pm.Model() as latent:
        pm.Normal("y", Uneven(neighbors=5).prior("f", **scatter(25, 0)), observed=np.ones(25))
    rng = np.random.default_rng(0)
    for pm_model in latent, Uneven(neighbors=5).build(needlet_field(25, 0)):
        point = {k: rng.normal(x, 0.3) for k, x in pm_model.initial_point().items()}
        way = {k: rng.normal(size=np.shape(x)) for k, x in point.items()}
        logp = pm_model.compile_logp()
        up, down = (logp({k: x + h * way[k] for k, x in point.items()}) for h in (1e-6, -1e-6))
        flat = np.concatenate([np.ravel(way[value.name]) for value in pm_model.value_vars])
        assert pm_model.compile_dlogp()(point) @ flat == pytest.approx((up - down) / 2e-6, rel=1e-5)


def test_the_joint_trajectory_of_a_local_variance_has_the_gradient():
    model = Uneven(neighbors=5) + ps.Matern(kappa=0.5, profile=ps.LocalVariance())
    pm_model = model.build(needlet_field(20, 0))
    move = local_search(Plan.of(pm_model)[0], marginal_of(pm_model))
    vector, sd = move.hyper.initial, move.local.sd(move.hyper(move.hyper.initial)[1])
    skew = Skew.none(np.append(vector, move.hyper.aside))
    density = move.target(move.local.given_at(np.zeros(1), {}), Straightening(sd, 1 + 0 * sd, skew))
    place = np.random.default_rng(0).normal(0, 0.3, len(sd) + len(skew.bend))
    steps = 1e-4 * np.eye(len(place))
    numeric = [(density(place + h)[0] - density(place - h)[0]) / 2e-4 for h in steps]
    assert move.joint
    assert_allclose(density(place)[1], numeric, rtol=1e-3, atol=1e-3)


def test_many_sites_get_neighbours_and_a_prior_gets_those_of_a_sampled_field():
    field = ps.field(np.arange(2001.0), **scatter(2001, 0))
    assert "48 neighbours, evaluated pair by pair" in Uneven().plan(field).solver
    for count, kind in (400, "Cholesky"), (401, "Colour"):
        with pm.Model():
            f = ps.Matern().prior("f", **scatter(count, 0))
        assert kind in f.dprint(file="str")
