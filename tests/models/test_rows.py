"""Rows that are weighted sums, and several sources, against dense algebra at their nodes."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse, stats
from scipy.linalg import block_diag

import pymc_sphere as ps
from pymc_sphere.data.observations import Observations
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.families.choice import FAMILIES
from pymc_sphere.engine.families.source import Source
from pymc_sphere.engine.families.sources import Sources
from pymc_sphere.inference.binding import plan_for
from pymc_sphere.inference.hyperparameters import interpreted
from pymc_sphere.solvers.regression import log_likelihood
from pymc_sphere.sphere.sites import Sites
from tests.helpers import matern_by_definition, needlets_by_definition, scatter

SPLINE = ps.NaturalSpline(knots=[])
MODEL = ps.GaussianNeedlet((0, 0), profile=SPLINE) + ps.Matern(kappa=1.5, profile=SPLINE)
AT = {
    "beta": [0.7],
    "gaussian_needlet_sigma": [0.8],
    "gaussian_needlet_eta": [0.5],
    "matern_sigma": 1.1,
    "matern_length_scale": 0.4,
    "matern_eta": [-0.6],
    "tau": 0.3,
    "cells_tau": 0.1,
}
AT = {name: np.array(value) for name, value in AT.items()}


def sums(count, nodes, seed):
    """Return rows with signed weights over a few of some points, with those and the weights."""
    rng, sites = np.random.default_rng(seed), scatter(nodes, seed)
    weights = rng.normal(0.5, 0.5, (count, nodes)) * (rng.random((count, nodes)) < 0.3)
    weights[:, 0] += 0.1
    return Rows.weighted(Rows(Sites(**sites), {}), sparse.csr_array(weights)), sites, weights


def covariance(first, second):
    """The covariance of the two terms between points."""
    left, right = (SPLINE.basis(lat=sites["lat"])[:, 0] for sites in (first, second))
    needlets = [needlets_by_definition((0, 0), **sites) for sites in (first, second)]
    smooth = 0.64 * np.exp(0.5 * (left[:, None] + right)) * (needlets[0] @ needlets[1].T)
    rough = np.exp(-0.6 * (left[:, None] + right)) * matern_by_definition(first, second, 1.5, 0.4)
    return smooth + 1.21 * rough


def source(family, rows, values, prefix=""):
    data = Observations(rows, np.array([values], float), np.arange(len(rows)), None)
    return Source(FAMILIES[family], data=data, prefix=prefix)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1))
def test_slicing_and_joining_keep_each_rows_functional(seed):
    rows, sites, weights = sums(6, 9, seed)
    points, picked = Rows(Sites(**scatter(3, seed)), {}), np.random.default_rng(seed).permutation(9)
    whole = points.joined(rows)[picked[:5]]
    expected = np.append(points.sites.lat, weights @ sites["lat"])[picked[:5]]
    assert_allclose(whole.combine(whole.nodes.sites.lat), expected)


@pytest.fixture(scope="module")
def joined():
    """Points and sums, each with its own noise, and the matrix from all their nodes."""
    (cells, nodes, weights), sites, rng = sums(8, 20, 0), scatter(12, 1), np.random.default_rng(2)
    values = rng.normal(size=20)
    stations = source("normal", Rows(Sites(**sites), {}), values[:12])
    both = Sources.of([stations, source("normal", cells, values[12:], "cells_")])
    every = {name: np.append(sites[name], nodes[name]) for name in sites}
    matrix = block_diag(np.eye(12), weights)
    noisy = matrix @ covariance(every, every) @ matrix.T + np.diag(np.repeat([0.09, 0.01], [12, 8]))
    plan = plan_for(ps.Model(MODEL, mean_degree=0), both, quiet=True)
    return plan, values - 0.7 * matrix.sum(axis=1), noisy, every, matrix


def test_the_likelihood_of_two_sources_is_the_dense_normal(joined):
    plan, residuals, noisy, *_ = joined
    likelihood = plan.likelihood()
    found = log_likelihood(likelihood.data, likelihood.solve(AT), AT["beta"])
    assert found == pytest.approx(stats.multivariate_normal.logpdf(residuals, cov=noisy), abs=1e-4)


def test_sums_are_predicted_by_dense_kriging(joined):
    (plan, residuals, noisy, every, matrix), (new, nodes, weights) = joined, sums(3, 10, 3)
    cross = weights @ covariance(nodes, every) @ matrix.T
    mean = 0.7 * weights.sum(axis=1) + cross @ np.linalg.solve(noisy, residuals)
    joint = weights @ covariance(nodes, nodes) @ weights.T - cross @ np.linalg.solve(noisy, cross.T)
    sets = {name: value[None] for name, value in AT.items()}
    predictor, terms = plan.predictor(sets), ["mean", *plan.model.names]
    means, variances = predictor.moments(new, terms)
    assert_allclose(means[0, 0], mean, atol=1e-5)
    assert_allclose(variances[0, 0], joint.diagonal(), atol=1e-5)
    draws = predictor.draw(new, terms, np.array([4000]), np.random.default_rng(0), False)[:, 0]
    white = np.linalg.solve(np.linalg.cholesky(joint), (draws - mean).T)
    assert_allclose(white @ white.T / 4000, np.eye(3), atol=4.5 * (2 / 4000) ** 0.5)


@pytest.mark.parametrize("second", ["normal", "poisson"])
def test_the_sampler_of_two_sources_targets_the_declared_model(second):
    (cells, *_), rng = sums(8, 20, 0), np.random.default_rng(2)
    stations = source("normal", Rows(Sites(**scatter(12, 1)), {}), rng.normal(size=12))
    both = Sources.of([stations, source(second, cells, rng.poisson(2, 8), "cells_")])
    model = replace(ps.Matern(kappa=1.5, profile=SPLINE), mean_degree=None)
    with interpreted():
        pm_model = plan_for(model, both, quiet=True).build()
        sweeper, logp = ps.MarginalStep(model=pm_model).sweeper, pm_model.compile_logp()
    names = ["y", "cells_y"] if second == "poisson" else ["y"]
    assert [variable.name for variable in pm_model.observed_RVs] == names
    gaps = []
    for vector in rng.normal(sweeper.mode.vector, 0.3, (3, len(sweeper.mode.vector))):
        at, point, jacobian = sweeper.target.evaluate(vector), sweeper.hyper.unravel(vector), 0
        if second == "poisson":
            steps = np.eye(21, 20, -1) + sweeper.target.z
            raws = np.vstack([at.solved.variables(z, rng)[1]["raw"] for z in steps])
            point["raw"], jacobian = raws[0], np.linalg.slogdet(raws[1:] - raws[0])[1]
        gaps.append(logp(point) + jacobian - at.log_density)
    assert np.ptp(gaps) < 1e-4
