"""Models that fit with neighbours predict from all the values, against dense kriging."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import pymc_sphere as ps
from pymc_sphere.engine.covariances import dense
from pymc_sphere.inference.hyperparameters import interpreted
from pymc_sphere.solvers import matern, table_matrix
from tests.helpers import assert_conditional, made_up_fit, scatter, unit_vectors

QUIET = {"progressbar": False}
REGION = {"lat": (30, 50), "lon": (-15, 15)}
KNOWN = {"sigma": 2.0, "length_scale": 0.1, "along_scale": 3.0, "tau": 0.05}
MODEL = ps.Matern(kappa=2.5, along=["time"], neighbors=4, priors=KNOWN)


def covariance(first, second):
    a, b = (
        np.column_stack([unit_vectors(x["lat"], x["lon"]) / 0.1, x["time"] / 3])
        for x in (first, second)
    )
    x = cdist(a, b)
    return 4 * (1 + x + x**2 / 3) * np.exp(-x)


@pytest.fixture(scope="module")
def old():
    rng = np.random.default_rng(0)
    where = scatter(150, rng, **REGION) | {"time": rng.uniform(0, 6, 150)}
    among = covariance(where, where) + 0.05**2 * np.eye(150)
    return where, 7 + np.linalg.cholesky(among) @ rng.standard_normal(150), among


def new_points(count):
    return scatter(count, 1, lat=(25, 55), lon=(-20, 20)) | {"time": np.full(count, 5.0)}


def kriged(old, new, mean):
    where, values, among = old
    weights = np.linalg.solve(among, covariance(where, new)).T
    return mean + weights @ (values - mean), covariance(new, new) - weights @ covariance(where, new)


def plug_in(old, draws):
    beta = np.full((2, draws, 1), 7.0)
    return made_up_fit(MODEL, ps.field(old[1], **old[0]), draws, beta=beta)


@pytest.mark.filterwarnings("ignore:The fit profits")
def test_a_point_estimate_gives_universal_kriging(old):
    (where, values, among), new = old, new_points(30)
    solved = np.linalg.solve(among, np.ones(150))
    mean, joint = kriged(old, new, solved @ values / solved.sum())
    variance = joint.diagonal() + (1 - covariance(new, where) @ solved) ** 2 / solved.sum()
    fit = MODEL.fit_mle(ps.field(values, **where), **QUIET)
    summary = fit.predict_summary(**new, noise=False, **QUIET)
    assert_allclose(summary["mean"], mean, atol=1e-4)
    assert_allclose(summary["sd"] ** 2, variance, rtol=1e-4)


def test_a_posterior_gives_kriging_in_any_batches(old, monkeypatch):
    monkeypatch.setattr(dense, "_BATCH", 1000)
    mean, joint = kriged(old, new := new_points(30), 7)
    summary = plug_in(old, 2).predict_summary(**new, noise=False, **QUIET)
    assert_allclose(summary["mean"], mean, atol=1e-4)
    assert_allclose(summary["sd"] ** 2, joint.diagonal(), rtol=1e-4)


@pytest.mark.parametrize("by_blocks", [False, True])
def test_joint_draws_give_a_regional_mean_its_spread(old, monkeypatch, by_blocks):
    if by_blocks:
        monkeypatch.setattr(dense, "MOST_KRIGED", 100)
    mean, joint = kriged(old, new := new_points(600), 7)
    fit = replace(MODEL, priors=KNOWN | {"beta": 7.0}).fit_mle(ps.field(old[1], **old[0]), **QUIET)
    draws = fit.predict(**new, noise=False, rng=1, **QUIET).to_numpy()[0]
    error = 1 / np.sqrt(2 * len(draws))
    assert_allclose(np.std(draws - mean, axis=0), joint.diagonal() ** 0.5, rtol=4.5 * error)
    assert_allclose(draws.mean(axis=1).std(), joint.mean() ** 0.5, rtol=4 * error)


def test_conditional_is_exact_too(old):
    mean, joint = kriged(old, new := new_points(5), 7)
    model = replace(MODEL, priors=KNOWN | {"beta": 7.0})
    with interpreted(), model.build(ps.field(old[1], **old[0])):
        assert_conditional(model.conditional("new", **new), mean, joint, atol=1e-4)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1), st.integers(1, 40), st.integers(3, 5))
def test_a_tables_matrix_and_its_gradient(seed, count, axes):
    rng, table = np.random.default_rng(seed), matern.table(1.5, 1 / 32)
    points, scale = rng.normal(0, 0.02, (count, axes)), rng.uniform(0.5, 2, count)
    points[-1] = points[0]
    weights = rng.normal(size=(count, count))
    weights += weights.T

    def by_definition(stretch):
        x = 32 * cdist(points * stretch, points * stretch)
        return np.outer(scale, scale) * (1 + x) * np.exp(-x)

    table_matrix.add_among(table, points, scale, matrix := np.ones((count, count)))
    assert_allclose(matrix - 1, by_definition(1), atol=1e-7)
    by_table, by_axes = table_matrix.gradient(table, points, scale, weights)
    assert np.vdot(by_table, table) == pytest.approx(np.vdot(weights, matrix - 1), abs=1e-8)
    for axis, found in zip(np.eye(axes), by_axes, strict=True):
        ahead, behind = (by_definition(np.exp(step * axis / 2)) for step in (1e-5, -1e-5))
        assert found == pytest.approx(np.vdot(weights, ahead - behind) / 2e-5, abs=1e-3)
