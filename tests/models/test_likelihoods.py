import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import pymc_sphere as ps
from pymc_sphere.inference.moves.score import WeightScore
from pymc_sphere.solvers import regression
from pymc_sphere.solvers.dense import JITTER
from pymc_sphere.solvers.mean import MeanPrior, NormalMean
from pymc_sphere.sphere.basis import NeedletBasis
from tests.helpers import (
    likelihood_of,
    marginal_of,
    matern_by_definition,
    needlet_field,
    needlets_by_definition,
    scatter,
    with_bases,
)

EUROPE = {"lat": (35, 70), "lon": (-10, 40)}


class Case:
    """Random data and parameters, with gaps in the last of three replicates."""

    def __init__(self, count, region, seed=0):
        self.rng = rng = np.random.default_rng(seed)
        self.sites = scatter(count, rng, **region)
        self.values = rng.normal(size=(3, count))
        self.values[2, ::7] = np.nan
        self.x, self.basis = rng.normal(size=(count, 2)), rng.normal(size=(count, 3))
        self.parameters = {"eta": np.array([0.3, -0.2, 0.1]), "tau": np.array(0.4)}
        self.g, self.beta = np.exp(self.basis @ self.parameters["eta"]), np.array([0.5, -1.0])

    def likelihood(self, term):
        likelihood = likelihood_of(term, self.sites, self.values, self.x, self.basis)
        self.data = likelihood.data
        return likelihood

    def dense(self, covariances):
        total = 0
        for z, covariance in zip(self.values, covariances, strict=True):
            keep = ~np.isnan(z)
            noisy = (covariance + 0.4**2 * np.eye(len(z)))[np.ix_(keep, keep)]
            total += multivariate_normal.logpdf(z[keep], (self.x @ self.beta)[keep], noisy)
        return total


@pytest.mark.parametrize(
    ("levels", "count", "region"),
    [
        pytest.param((1, 2), 200, {}, id="global"),
        pytest.param((2, 3), 40, {}, id="fewer sites than harmonics"),
        pytest.param((2, 3), 400, EUROPE, id="regional"),
        pytest.param((2, 4), 150, EUROPE, id="regional and fine"),
        pytest.param((3, 4), 2300, {}, id="Gram matrices by transform"),
    ],
)
@pytest.mark.parametrize("heavy", [True, False])
def test_collapsed_likelihood_equals_the_dense_normal(levels, count, region, heavy):
    case, basis = Case(count, region), NeedletBasis(levels, None)
    if count > 1000:  # The dense reference is slow, so check one replicate.
        case.values = case.values[:1]
    sigma, shape = 0.5 ** np.arange(len(basis.levels)), (len(case.values), basis.size)
    weights = 1.5 / case.rng.gamma(1.5, size=shape) if heavy else None
    term, given = (ps.Needlet, {"V_raw": weights}) if heavy else (ps.GaussianNeedlet, {})
    solved = case.likelihood(term(levels)).solve(case.parameters | {"sigma": sigma} | given)
    design = case.g[:, None] * ps.sphere.NeedletFrame(levels).evaluate(**case.sites)
    variance = sigma[basis.level_index] ** 2 * (weights if heavy else np.ones(shape))
    expected = case.dense([design * v @ design.T for v in variance])
    assert regression.log_likelihood(case.data, solved, case.beta) == pytest.approx(
        expected, rel=1e-9
    )


def test_repeated_and_antipodal_sites():
    case = Case(60, {})
    for name, antipode in ("lat", lambda x: -x), ("lon", lambda x: x + 180):
        case.sites[name][20:40] = case.sites[name][:20]
        case.sites[name][40:] = antipode(case.sites[name][:20])
    design = case.g[:, None] * needlets_by_definition((2, 2), **case.sites)
    solved = case.likelihood(ps.GaussianNeedlet((2, 2))).solve(
        case.parameters | {"sigma": np.ones(1)}
    )
    expected = case.dense([design @ design.T] * 3)
    assert regression.log_likelihood(case.data, solved, case.beta) == pytest.approx(
        expected, rel=1e-9
    )


def test_matern_likelihood_equals_the_dense_normal():
    case = Case(120, {})
    parameters = case.parameters | {"sigma": 1.3, "kappa": 1.7, "length_scale": 0.3}
    correlation = matern_by_definition(case.sites, case.sites, 1.7, 0.3) + JITTER * np.eye(120)
    expected = case.dense([1.3**2 * np.outer(case.g, case.g) * correlation] * 3)
    solved = case.likelihood(ps.Matern()).solve(parameters)
    assert regression.log_likelihood(case.data, solved, case.beta) == pytest.approx(
        expected, rel=1e-9
    )


@settings(derandomize=True, deadline=None, max_examples=100)
@given(st.floats(0.2, 25), st.floats(-9, 5), st.floats(-4, 2))
def test_tabulated_matern_is_accurate(kappa, log_length, log_extent):
    extent = min(10.0**log_extent, 90)
    sites = scatter(40, 0, lat=(-extent, extent), lon=(-2 * extent, 2 * extent))
    sites = {name: np.append(values, values[0]) for name, values in sites.items()}
    parameters = {"sigma": 1, "kappa": kappa, "length_scale": np.exp(log_length)}
    plan = with_bases(ps.Matern(), sites, np.zeros((1, 41)), np.ones((41, 1)))
    table = plan.covariance.matrix(parameters) - JITTER * np.eye(41)
    assert_allclose(
        table, matern_by_definition(sites, sites, kappa, np.exp(log_length)), atol=1e-9, rtol=0
    )


@pytest.mark.parametrize("region", [{}, EUROPE])
def test_mean_and_coefficients_are_drawn_from_their_dense_conditional(region):
    case, basis, draws = Case(40, region), NeedletBasis((0, 1), None), 4000
    parameters = case.parameters | {"sigma": np.array([1.0, 0.6])}
    weights, mu, sd = (
        case.rng.gamma(2, size=(3, basis.size)),
        np.array([1, 0.0]),
        np.array([0.1, 2]),
    )
    likelihood, parameters = case.likelihood(ps.Needlet((0, 1))), parameters | {"V_raw": weights}
    solved = likelihood.solve(parameters)
    mean = NormalMean(case.data, solved, MeanPrior(np.empty(0), mu, sd))
    sample = []
    for _ in range(draws):
        beta = mean.draw(case.rng)
        sample.append(
            [*beta, *likelihood.coefficients(solved, parameters, beta, case.rng)[0].ravel()]
        )

    needlets = case.g[:, None] * needlets_by_definition((0, 1), **case.sites)
    keep = ~np.isnan(case.values.ravel())
    design = np.hstack([np.tile(case.x, (3, 1)), np.kron(np.eye(3), needlets)])[keep]
    prior = np.append(sd**2, parameters["sigma"][basis.level_index] ** 2 * weights)
    centre, z = np.append(mu, 0 * weights), case.values.ravel()[keep]
    marginal = design * prior @ design.T + 0.4**2 * np.eye(len(z))
    assert mean.log_evidence == pytest.approx(
        multivariate_normal.logpdf(z, design @ centre, marginal)
    )
    precision = design.T @ design / 0.4**2 + np.diag(1 / prior)
    expected = np.linalg.solve(precision, design.T @ z / 0.4**2 + centre / prior)
    white = (np.array(sample) - expected) @ np.linalg.cholesky(precision)
    assert np.abs(white.mean(axis=0)).max() < 4.5 / np.sqrt(draws)
    assert np.abs(np.cov(white.T) - np.eye(len(prior))).max() < 5 * np.sqrt(2 / draws)


@pytest.mark.parametrize("priors", [{}, "fan", {"sigma": pm.Uniform.dist(0.1, 9), "tau": 0.3}])
def test_matern_target_is_the_models_own_logp(priors):
    priors = priors if priors == "fan" else priors | {"beta": pm.Laplace.dist(0, 3)}
    model = ps.Matern(
        profile=ps.LatitudeSpline(), mean_degree=None if priors == "fan" else 1, priors=priors
    )
    field = needlet_field(30, 0, replicates=2)
    field[1, 3] = np.nan
    with pytest.warns(UserWarning, match="Dropped 1 of 60"), model.build(field) as pm_model:
        pm.Potential("extra", -(pm_model["kappa"] ** 2))
    marginal, logp = marginal_of(pm_model), pm_model.compile_logp(mode="FAST_COMPILE")
    hyper = marginal.hyper
    for vector in hyper.initial + np.random.default_rng(0).normal(0, 0.5, (3, len(hyper.initial))):
        assert marginal.log_density(vector) == pytest.approx(logp(hyper.unravel(vector)), rel=1e-8)


def test_weight_score_is_the_gradient_of_the_quadratic_form():
    field = needlet_field(50, 0, replicates=2)
    model = ps.Needlet(levels=(0, 1), profile=ps.LatitudeSpline(), mean_degree=None)
    marginal = marginal_of(model.build(field))
    vector, basis = marginal.hyper.initial - 1, NeedletBasis((0, 1), None)
    needlets = needlets_by_definition((0, 1), field.lat, field.lon)

    def dense(at, weights):
        parameters = marginal.hyper(at)[1]
        design = np.exp(model.profile.basis(lat=field.lat) @ parameters["eta"])[:, None] * needlets
        variances = parameters["sigma"][basis.level_index] ** 2 * weights
        noise = parameters["tau"] ** 2 * np.eye(50)
        pairs = zip(field.to_numpy(), variances, strict=True)
        return -sum(z @ np.linalg.solve(design * v @ design.T + noise, z) for z, v in pairs) / 2

    score, found, expected = WeightScore(marginal, vector), [], []
    for weights in np.random.default_rng(0).gamma(2, size=(2, 2, basis.size)):
        found.append(score(lambda parameters, weights=weights: {"V_raw": weights}))
        steps = 1e-5 * np.eye(7)
        expected.append([dense(vector + h, weights) - dense(vector - h, weights) for h in steps])
    # The score leaves out what does not depend on the weights.
    assert_allclose(np.diff(found, axis=0), np.diff(expected, axis=0) / 2e-5, rtol=0.01, atol=1e-3)


def test_matern_gradient_in_smoothness_matches_finite_differences():
    pm_model = ps.Matern().build(needlet_field(15, 0))
    logp, point = pm_model.compile_logp(mode="FAST_COMPILE"), pm_model.initial_point()
    for name in "kappa", "length_scale":
        gradient = pm_model.compile_dlogp([pm_model[name]], mode="FAST_COMPILE")(point)
        key = f"{name}_log__"
        ahead, behind = (logp(point | {key: point[key] + h}) for h in (1e-5, -1e-5))
        assert_allclose(gradient, (ahead - behind) / 2e-5, rtol=1e-5)
