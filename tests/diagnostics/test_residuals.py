from types import SimpleNamespace

import numpy as np
from numpy.testing import assert_allclose

import pymc_sphere as ps
from pymc_sphere.diagnostics.predictive import residuals
from pymc_sphere.diagnostics.predictive.panel import Panel
from tests.helpers import matern_by_definition, scatter

QUIET = {"progressbar": False}


def matern_field(count, replicates=()):
    rng = np.random.default_rng(0)
    sites = scatter(count, rng)
    root = np.linalg.cholesky(matern_by_definition(sites, sites, 1.5, 0.1) + 0.01 * np.eye(count))
    return ps.field(rng.standard_normal((*replicates, count)) @ root.T, **sites), sites


def test_a_residual_is_the_error_given_all_the_others_over_its_sd():
    field, sites = matern_field(30, (2,))
    priors = {"sigma": 2, "length_scale": 0.5, "tau": 0.3}
    fit = ps.Matern(kappa=0.5, priors=priors).fit_mle(field, **QUIET)
    sets = np.random.default_rng(1).standard_normal((3, 2, 30))
    cov = 4 * matern_by_definition(sites, sites, 0.5, 0.5) + 0.09 * np.eye(30)
    weights = np.linalg.solve(cov[1:, 1:], cov[0, 1:])
    expected = (sets[..., 0] - sets[..., 1:] @ weights) / np.sqrt(cov[0, 0] - weights @ cov[0, 1:])
    found = residuals._standardiser(fit.state, Panel(fit))(SimpleNamespace(residuals=sets))
    assert_allclose(found[..., 0], expected, atol=1e-6)


def test_needlets_alone_fail_on_a_matern_field_and_the_remedy_passes():
    field, options = matern_field(800)[0], {"size": 199, "rng": 1, **QUIET}
    alone = ps.check(ps.GaussianNeedlet(levels=(2, 3)).fit_mle(field, **QUIET), **options)
    assert alone.checks["short_range"].status == "failed"
    assert "+ ps.Matern(" in alone.checks["short_range"].advice
    right = ps.check(ps.Matern(kappa=1.5, neighbors=20).fit_mle(field, **QUIET), **options)
    assert right.checks["short_range"].status != "failed"
