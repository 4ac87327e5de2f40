"""The Laplace method and Monte Carlo maximum likelihood, against quadrature and brute force."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import pymc_sphere as ps
from pymc_sphere.inference.laplace import importance, refinement
from pymc_sphere.inference.moves.parameters import ParameterMove
from pymc_sphere.inference.skew import Skew
from tests.helpers import SERIAL, matern_by_definition, scatter

LAPLACE = {"method": "laplace", "random_seed": 1, **SERIAL}
SITES = scatter(60, 0)
CORRELATION = matern_by_definition(SITES, SITES, 1.5, 0.3)
SIGMA = pm.LogNormal.dist(0, 0.5)


def assert_draws_follow(way, draws, values, log_weights):
    """Compare the mean and the mean square deviation with those of weighted values.

    Sweeps leave a part of the approximation's error. They get half of the 0.2 sd that they allow.
    """
    weights, draws = special.softmax(log_weights), np.ravel(draws)
    centre = weights @ values
    variance, share = weights @ (values - centre) ** 2, 0.1 * (way == "sweeps")
    allowances = share * np.sqrt(variance), 2 * share * variance
    statistics = (lambda x: x), (lambda x: (x - centre) ** 2)
    for statistic, allowance in zip(statistics, allowances, strict=True):
        exact, own = weights @ statistic(values), statistic(draws)
        error = np.sqrt(own.var() / len(own) + weights**2 @ (statistic(values) - exact) ** 2)
        assert abs(own.mean() - exact) < 4 * error + allowance


@pytest.fixture(params=["weights", "sweeps"])
def way(request, monkeypatch):
    """Force each of the two ways of drawing."""
    monkeypatch.setattr("pymc_sphere.inference.laplace.posterior.has_long_tail", lambda *_: False)
    monkeypatch.setattr(importance, "_LEAST_EFFECTIVE", 0.1 if request.param == "weights" else 2)
    return request.param


def test_normal_data_have_the_posterior_that_quadrature_gives(way):
    y = np.random.default_rng(1).multivariate_normal(np.ones(60), CORRELATION + 0.25 * np.eye(60))
    priors = {"sigma": SIGMA, "tau": pm.LogNormal.dist(-0.7, 0.5), "beta": pm.Normal.dist(0, 2)}
    model = ps.Matern(kappa=1.5, priors=priors | {"length_scale": 0.3})
    fit = model.fit(ps.field(y, **SITES), draws=1000, **LAPLACE)
    sigma, tau = np.exp(np.mgrid[-2:2:80j, -3:1:80j].reshape(2, -1))
    values, vectors = np.linalg.eigh(CORRELATION)
    variances = sigma[:, None] ** 2 * values + tau[:, None] ** 2
    data, ones = y @ vectors, vectors.sum(axis=0)
    precision, score = 1 / 4 + 1 / variances @ ones**2, 1 / variances @ (ones * data)
    logs = (
        score**2 / precision
        - np.log(precision)
        - np.sum(np.log(variances) + data**2 / variances, 1)
    )
    logs = logs / 2 - 2 * np.log(sigma) ** 2 - 2 * (np.log(tau) + 0.7) ** 2
    beta = score / precision + np.random.default_rng(2).normal(size=len(tau)) / np.sqrt(precision)
    for name, exact in {"sigma": sigma, "tau": tau, "beta": beta}.items():
        assert_draws_follow(way, draws := fit.idata.posterior[name].to_numpy().ravel(), exact, logs)
        assert len(set(draws)) == 1000
        assert abs(np.corrcoef(draws[1:], draws[:-1])[0, 1]) < 4 / np.sqrt(1000)
    assert fit.converged
    assert bool(fit.state.quality.proposals) == (way == "weights")


@pytest.mark.parametrize("neighbors", [None, 59])
def test_rare_events_have_the_posterior_that_weighting_the_prior_gives(way, neighbors):
    """With two successes the field's posterior is far from normal, and its mode is misleading."""
    y, rng = 1.0 * np.isin(np.arange(60), [3, 40]), np.random.default_rng(3)
    priors = {"sigma": SIGMA, "length_scale": 0.3, "beta": pm.Normal.dist(-3, 1)}
    model = ps.Model(ps.Matern(kappa=1.5, neighbors=neighbors), family="binomial", priors=priors)
    fit = model.fit(ps.field(y, **SITES), draws=600, **LAPLACE)
    sigma, beta = rng.lognormal(0, 0.5, 100_000), rng.normal(-3, 1, 100_000)
    field = sigma[:, None] * rng.multivariate_normal(0 * y, CORRELATION, 100_000, method="cholesky")
    logs = np.sum(special.log_expit((2 * y - 1) * (beta[:, None] + field)), axis=1)
    assert_draws_follow(way, np.log(fit.idata.posterior["sigma"]), np.log(sigma), logs)
    assert_draws_follow(way, fit.idata.posterior["beta"], beta, logs)
    for site in 3, 4:
        assert_draws_follow(
            way,
            fit.idata.latent_posterior["kernel_field"][..., fit.state.model.places[1][site]],
            field[:, site],
            logs,
        )


def test_t_noise_has_the_posterior_that_weighting_the_prior_gives(way):
    y, rng = np.array([0.3, -0.5, 0.1, 6, 0.8, -0.2, 0.4, -1.1, 0.2, 0]), np.random.default_rng(4)
    few = {name: x[:10] for name, x in SITES.items()}
    priors = {"tau": pm.LogNormal.dist(-0.7, 0.5), "noise_nu": pm.Uniform.dist(2.5, 8)}
    priors |= {"sigma": 0.5, "length_scale": 0.3, "beta": 0}
    model = ps.Model(ps.Matern(kappa=1.5), family="student_t", priors=priors)
    fit = model.fit(ps.field(y, **few), draws=800, **LAPLACE)
    tau, nu = rng.lognormal(-0.7, 0.5, (200_000, 1)), rng.uniform(2.5, 8, (200_000, 1))
    field = 0.5 * rng.multivariate_normal(0 * y, CORRELATION[:10, :10], 200_000)
    logs = stats.t.logpdf(y, nu, field, tau).sum(axis=1)
    assert_draws_follow(way, np.log(fit.idata.posterior["tau"]), np.log(tau.ravel()), logs)
    assert_draws_follow(way, fit.idata.posterior["noise_nu"], nu.ravel(), logs)
    assert fit.outliers().index.tolist() == [3]


@pytest.mark.parametrize("terms", [1, 2])
def test_a_local_variance_has_the_posterior_of_long_chains(terms):
    scale = np.exp(np.sin(np.radians(SITES["lat"])))
    y = scale * np.random.default_rng(5).multivariate_normal(
        0 * scale, CORRELATION + np.eye(60) / 4
    )
    fixed = {"sigma": SIGMA, "length_scale": 0.3}
    model = ps.Matern(kappa=1.5, profile=ps.LocalVariance(), priors=fixed, name="fine")
    if terms == 2:
        model += ps.Matern(kappa=1.5, priors=fixed | {"length_scale": 1})
    fit = model.fit(field := ps.field(y, **SITES), draws=400, **LAPLACE)
    exact = model.fit(field, draws=500, tune=150, chains=2, random_seed=1, **SERIAL)
    ours, theirs = fit.summary(), exact.summary()
    error = np.hypot(ours["mcse_mean"], theirs["mcse_mean"])
    assert (abs(ours["mean"] - theirs["mean"]) < 4 * error).all()
    profiles = [x.predict_profile(lat=[-60, 60], lon=[0, 0]) for x in (fit, exact)]
    assert_allclose(profiles[0]["mean"], profiles[1]["mean"], atol=0.3 * profiles[1]["sd"].max())
    assert fit.converged


def test_it_warns_where_exact_sweeps_cannot_correct_it(monkeypatch):
    def stuck(self, chain):
        chain.evaluation = self.target.evaluate(chain.vector)

    monkeypatch.setattr(importance, "_LEAST_EFFECTIVE", 2)
    monkeypatch.setattr(ParameterMove, "step", stuck)
    field = ps.field(np.random.default_rng(1).normal(size=60), **SITES)
    with pytest.warns(ps.ConvergenceWarning, match='not accurate.*method="mcmc"'):
        fit = ps.Matern(kappa=1.5).fit(field, **LAPLACE)
    assert not fit.converged
    assert "NOT ACCURATE" in repr(fit)
    assert not ps.diagnose(fit).converged


@pytest.mark.parametrize(("shift", "scale"), [(0, 1), (1.5, 1), (0, 0.2)])
def test_the_drift_shows_the_error_that_is_left(shift, scale):
    """A step of an autoregression leaves 0.6 of a start's error in the mean."""
    rng = np.random.default_rng(0)
    starts = rng.normal(shift, scale, (50_000, 1))
    quality = refinement.judged(starts, 0.6 * starts + rng.normal(0, 0.8, starts.shape), 1)
    assert bool(quality.problems) == ((shift, scale) != (0, 1))
    if shift:
        assert quality.error == pytest.approx(0.6 * shift, rel=0.3)


def test_a_start_from_the_wrong_place_is_swept_until_it_is_forgotten(monkeypatch):
    restart, field = ParameterMove.restart, ps.field(np.sin(SITES["lat"] / 20), **SITES)

    def displaced(self, chain):
        restart(self, chain)
        chain.vector = chain.vector + 0.5

    model = ps.Matern(kappa=1.5, priors={"tau": 0.3, "length_scale": 0.5})
    right = model.fit(field, **LAPLACE).summary().loc["sigma"]
    monkeypatch.setattr(importance, "_LEAST_EFFECTIVE", 2)
    monkeypatch.setattr(ParameterMove, "restart", displaced)
    found = model.fit(field, **LAPLACE).summary().loc["sigma"]
    assert abs(found["mean"] - right["mean"]) < 4 * np.hypot(found["mcse_mean"], right["mcse_mean"])


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.floats(-0.8, 0.8), st.floats(0.1, 5), st.floats(-20, 20))
def test_a_skew_is_undone_and_has_its_derivatives(bend, width, y):
    skew, y = Skew(*np.array([[1.0], [width], [bend]])), np.array([y])
    (x, slope, turn), up, down = (skew.bent(y + h) for h in (0, 1e-5, -1e-5))
    assert_allclose(skew.straight(x), y, atol=1e-9)
    assert_allclose(
        [slope, turn], [(up[0] - down[0]) / 2e-5, np.log(up[1] / down[1]) / 2e-5], atol=1e-5
    )


def test_skew_is_learned_where_there_is_some():
    rng = np.random.default_rng(0)
    normal, logs = rng.normal(size=300), np.log(rng.exponential(size=300))
    skew = Skew.learn(np.column_stack([normal, logs]), np.column_stack([-normal, 1 - np.exp(logs)]))
    assert skew.bend[0] == 0
    assert skew.bend[1] <= -0.4


# With no correlation, the likelihood is a product of one-dimensional integrals.
WHITE, MANY = {"length_scale": 1e-6}, scatter(300, 1)
NODES, MASSES = special.roots_hermitenorm(120)


def by_quadrature(log_density, start):
    """Return the estimates, their covariance, and the maximum."""

    def loss(x):
        return -special.logsumexp(log_density(x), b=MASSES / MASSES.sum(), axis=1).sum()

    best, steps = optimize.minimize(loss, start, method="Nelder-Mead"), 1e-2 * np.eye(len(start))
    signs = [(1, 1), (-1, -1), (1, -1), (-1, 1)]
    hessian = [
        [sum(a * b * loss(best.x + a * u + b * v) for a, b in signs) / 4e-4 for u in steps]
        for v in steps
    ]
    return best.x, np.linalg.inv(hessian), -best.fun


def test_counts_have_the_maximum_that_quadrature_gives():
    rng = np.random.default_rng(1)
    y = rng.poisson(rng.lognormal(0.3, 0.9, 300))
    model = ps.Model(ps.Matern(kappa=0.5, priors=WHITE), family="poisson")
    fit = model.fit_mle(ps.field(y, **MANY), progressbar=False)
    best, covariance, top = by_quadrature(
        lambda x: stats.poisson.logpmf(y[:, None], np.exp(x[0] + x[1] * NODES)), [0, 1]
    )
    table, errors = fit.summary(), np.sqrt(covariance.diagonal())
    assert np.all(np.abs(table["estimate"] - best) < 0.3 * errors)
    # β's error is that for a known σ.
    errors[0] = np.linalg.inv(covariance)[0, 0] ** -0.5
    assert_allclose(table["standard_error"], errors, rtol=0.15)
    assert fit.log_likelihood == pytest.approx(top, abs=1)
    assert fit.converged


def test_t_noise_has_the_maximum_that_quadrature_gives():
    rng = np.random.default_rng(2)
    y = rng.normal(1, 0.5, 300) + 0.7 * rng.standard_t(3, 300)
    model = ps.Model(ps.Matern(kappa=0.5, priors=WHITE | {"sigma": 0.5}), family="student_t")
    fit = model.fit_mle(ps.field(y, **MANY), progressbar=False)
    best, covariance, top = by_quadrature(
        lambda x: stats.t.logpdf(y[:, None], x[2], x[0] + 0.5 * NODES, x[1]), [1, 0.7, 3]
    )
    table, errors = fit.summary(), np.sqrt(covariance.diagonal())
    assert np.all(np.abs(table["estimate"] - best) < 0.4 * errors)
    assert_allclose(table["standard_error"], errors, rtol=0.3)
    assert fit.log_likelihood == pytest.approx(top, abs=1)
