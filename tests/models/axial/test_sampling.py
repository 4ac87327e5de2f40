"""The search and the sampler where the posterior of u has several modes."""

import numpy as np
import pymc as pm
import pytest
from arviz_stats.base import array_stats
from numpy.testing import assert_allclose
from scipy import stats

import pymc_sphere as ps
from pymc_sphere.inference.ridge import Ridge
from tests.helpers import SERIAL, assert_same_distribution, short_chains
from tests.models.axial.reference import covariance, mesh, simulated

MODES = [np.array([1.0, 2.0]), np.array([-1.0, -0.5])]


def two_modes(vector):
    """Shares 0.7 and 0.3, far apart in both coordinates."""
    depth = [np.square((vector - mode) / [0.2, 0.03]).sum() / 2 for mode in MODES]
    return np.logaddexp(np.log(0.7) - depth[0], np.log(0.3) - depth[1])


def test_a_ridge_is_an_exact_change_of_variables_that_leaves_one_mode():
    ridge = Ridge.trace(two_modes, MODES, 1, np.linspace(-4, 4, 17))
    for straight in np.random.default_rng(0).normal(0, 5, (50, 2)):
        vector, log_jacobian = ridge.to_model(straight)
        assert_allclose(ridge.from_model(vector), straight, atol=1e-8)
        slopes = [(ridge.to_model(straight + 1e-7 * way)[0] - vector) / 1e-7 for way in np.eye(2)]
        assert_allclose(np.linalg.det(slopes), np.exp(log_jacobian), rtol=1e-4)
    bent = [ridge.to_model(np.array([0, z])) for z in stats.norm.ppf(np.arange(0.005, 1, 0.01))]
    assert_allclose(np.mean([vector[1] > 0 for vector, _ in bent]), 0.7, atol=0.03)
    # The others follow: at nearly every score, the path lies in one mode or the other.
    assert np.mean([two_modes(vector) > -5 for vector, _ in bent]) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior", [pm.Normal.dist(0, 2), pm.Uniform.dist(-2, 7)], ids=["free", "bounded"]
)
def test_the_modes_are_visited_in_the_shares_that_quadrature_gives(prior):
    field = ps.data.winds(anomalies=True)[0, 6::12, ::18]
    fixed = {"sigma": 1.5, "baseline": 1.0, "a": 5.0, "p": 0.7, "tau": 0.5}
    sites, tilts = mesh(field.lat, field.lon), np.linspace(-9, 9, 1801)
    log_density = pm.logp(prior, tilts).eval(mode="FAST_COMPILE") + [
        stats.multivariate_normal.logpdf(
            field.values.ravel(),
            cov=covariance(1, "exponential", sites, sites, u=u, **fixed)
            + 0.25 * np.eye(field.size),
        )
        for u in tilts
    ]
    mass = np.exp(log_density - log_density.max())
    assert np.sum((mass[1:-1] > np.maximum(mass[2:], mass[:-2])) & (mass[1:-1] > 0.02)) > 1
    model = ps.Axial(mean_degree=None, priors=fixed | {"u": prior})
    fit = model.fit(field, draws=3000, tune=200, chains=2, random_seed=1, **SERIAL)
    shares = np.cumsum(mass) / mass.sum()
    for k in np.searchsorted(shares, [0.1, 0.3, 0.5, 0.7, 0.9]):
        below = (fit.idata.posterior["u"].to_numpy() < tilts[k] + 0.005).astype(float)
        error = array_stats.mcse(below, chain_axis=0, draw_axis=1)
        assert abs(below.mean() - shares[k]) < 4 * error < 0.08


@pytest.mark.slow
@short_chains
def test_the_step_agrees_with_nuts():
    model = ps.Axial(mean_degree=0)
    truth = {"sigma": 1, "baseline": 0.5, "a": 1, "p": 0.5, "u": -1, "tau": 0.2}
    field = simulated(model, truth, lat=np.linspace(-70, 70, 6), n_lon=10, size=4)
    options = {"draws": 2000, "tune": 500, "chains": 2, "random_seed": 1, **SERIAL}
    ours, nuts = (model.fit(field, sampler=s, **options) for s in ("collapsed", "nuts"))
    for name in ["beta", *truth]:
        pair = (fit.idata.posterior[name].to_numpy().reshape(2, -1) for fit in (ours, nuts))
        assert_same_distribution(*(x if name in ("beta", "u") else np.log(x) for x in pair), name)
