import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pymc_sphere as ps
from tests.helpers import matern_by_definition, needlet_field, needlets_by_definition, scatter

FIELD = needlet_field(80, 0)
OLD, NEW = (
    {name: FIELD[name].to_numpy() for name in ("lat", "lon")},
    scatter(4, 1, lat=(0, 30), lon=(0, 30)),
)


def needlet_covariance(a, b, sigma_0, sigma_1):
    variance = np.array([sigma_0, sigma_1])[ps.sphere.NeedletFrame((0, 1)).level] ** 2
    return needlets_by_definition((0, 1), **a) * variance @ needlets_by_definition((0, 1), **b).T


def matern_covariance(a, b, sigma, length_scale):
    return sigma**2 * matern_by_definition(a, b, 1.5, length_scale)


@pytest.fixture(scope="module", params=["needlet", "matern"])
def case(request):
    if request.param == "needlet":
        fit = ps.GaussianNeedlet(levels=(0, 1)).fit_mle(FIELD)
        return fit, needlet_covariance, fit.estimates["sigma"].to_numpy()
    fit = ps.Matern(kappa=1.5).fit_mle(FIELD)
    return fit, matern_covariance, [float(fit.estimates[n]) for n in ("sigma", "length_scale")]


def test_estimates_match_a_dense_search(case):
    fit, covariance, found = case

    def loss(x):
        matrix = covariance(OLD, OLD, *np.exp(x[:2])) + np.exp(2 * x[2]) * np.eye(80)
        return -stats.multivariate_normal.logpdf(FIELD, np.full(80, x[3]), matrix)

    dense = optimize.minimize(loss, [0, 0, -1, 2], method="Nelder-Mead")
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(-dense.fun, abs=2e-3)
    assert_allclose([*found, fit.estimates["tau"]], np.exp(dense.x[:3]), rtol=0.03)
    assert_allclose(fit.summary().loc["beta[intercept]", "estimate"], dense.x[3], atol=0.01)


def test_prediction_is_universal_kriging(case):
    fit, covariance, found = case
    # The textbook system, with a Lagrange multiplier for the unknown mean.
    system = np.ones((81, 81))
    system[:80, :80] = covariance(OLD, OLD, *found) + float(fit.estimates["tau"]) ** 2 * np.eye(80)
    system[80, 80] = 0
    right = np.vstack([covariance(OLD, NEW, *found), np.ones(4)])
    weights = np.linalg.solve(system, right)
    mean, joint = FIELD.to_numpy() @ weights[:80], covariance(NEW, NEW, *found) - weights.T @ right
    summary = fit.predict_summary(**NEW, noise=False, quantiles=[0.1])
    assert_allclose(summary["mean"], mean, rtol=1e-6)
    assert_allclose(summary["sd"] ** 2, joint.diagonal(), rtol=1e-5)
    assert_allclose(
        summary["quantiles"][0], stats.norm.ppf(0.1, mean, joint.diagonal() ** 0.5), rtol=1e-5
    )
    draws = fit.predict(**NEW, noise=False, rng=1)[0].to_numpy()
    white = np.linalg.solve(np.linalg.cholesky(joint), (draws - mean).T)
    assert_allclose(white @ white.T / 1000, np.eye(4), atol=4 * np.sqrt(2 / 1000))


def test_bootstrap_errors_match_the_fisher_information():
    field = needlet_field(80, 2, replicates=10)
    fit = ps.GaussianNeedlet(levels=(0, 1)).fit_mle(field)
    sites = {name: field[name].to_numpy() for name in ("lat", "lon")}
    estimates = np.append(fit.estimates["sigma"], fit.estimates["tau"])
    parts = [needlet_covariance(sites, sites, *unit) for unit in np.eye(2)] + [np.eye(80)]
    precision = np.linalg.inv(np.tensordot(estimates**2, parts, 1))
    slopes = [2 * value * precision @ part for value, part in zip(estimates, parts, strict=True)]
    information = [[10 / 2 * np.trace(a @ b) for a in slopes] for b in slopes]
    expected = np.sqrt([*np.linalg.inv(information).diagonal(), 1 / (10 * precision.sum())])
    errors = fit.bootstrap(150, rng=1).std("sample", ddof=1)
    found = np.hstack([errors["sigma"], errors["tau"], errors["beta"]])
    assert_allclose(found, expected, rtol=4 / np.sqrt(2 * 150))
    assert fit.bootstrap(2, rng=1).equals(fit.bootstrap(2, rng=1))


def test_everything_fixed_is_plain_kriging():
    fixed = {"sigma": 1.0, "length_scale": 0.5, "tau": 0.3, "beta": 2.0}
    fit = ps.Matern(kappa=1.5, priors=fixed).fit_mle(FIELD)
    among = matern_covariance(OLD, OLD, 1, 0.5) + 0.09 * np.eye(80)
    expected = 2 + (FIELD.to_numpy() - 2) @ np.linalg.solve(
        among, matern_covariance(OLD, NEW, 1, 0.5)
    )
    assert_allclose(fit.predict_summary(**NEW)["mean"], expected, rtol=1e-6)
