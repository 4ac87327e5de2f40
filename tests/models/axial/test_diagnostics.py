"""The axial term under leave-one-out and cross-validation, and in a sum."""

import arviz_stats
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_sphere as ps
from pymc_sphere.diagnostics import held_out
from tests.diagnostics.test_loo import assert_terms_are_conditionals
from tests.helpers import (
    SHORT,
    made_up_fit,
    needlet_field,
    needlets_by_definition,
    scatter,
    short_chains,
)
from tests.models.axial.reference import TRUTH, covariance


def on_grid():
    lat, lon = np.array([50.0, 10, -40]), np.arange(-180, 180, 60.0)
    return ps.field(np.random.default_rng(1).standard_normal((3, 3, 6)), lat=lat, lon=lon)


def axial_covariance(fit, draw, time, sites):
    lat, lon = sites["lat"], sites["lon"]
    return fit.model.covariance(draw)(lat[:, None], lat, lon[:, None] - lon)


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("limit", [np.inf, 1.3])
def test_each_term_is_the_joint_density_over_that_of_the_others(limit):
    assert_terms_are_conditionals(
        ps.Axial(), on_grid().where(abs(on_grid()) < limit), axial_covariance
    )


@pytest.mark.filterwarnings("ignore:Pareto k", "ignore:Estimated shape")
def test_compare_scores_the_observations_that_every_fit_used():
    field = ps.data.winds()[0, ::18, ::36]
    fits = {
        name: made_up_fit(model, field, 50)
        for name, model in (("a", ps.Axial()), ("m", ps.Matern()))
    }
    terms = arviz_stats.loo(fits["m"].idata, pointwise=True).elpd_i
    # The axial model leaves out the north pole, which the Matérn counts once.
    assert ps.compare(fits).loc["m", "elpd"] == pytest.approx(float(terms[:-1].sum()), rel=0.05)
    with pytest.raises(ValueError, match="has 10 draws in all"):
        ps.compare(fits | {"short": made_up_fit(ps.Matern(), field, 5)})


def test_a_split_that_a_model_cannot_take_is_refused_before_any_fit(monkeypatch):
    monkeypatch.setattr(held_out, "run", lambda task: pytest.fail("A fit began."))
    grid = ps.data.winds()[0, 3::6, ::8]
    pairs = [(grid.lat > 0, grid.lat <= 0), (grid.lon < 100, grid.lon >= 100)]
    models = {"matern": ps.Matern(), "axial": ps.Axial()}
    with pytest.raises(ValueError, match=r"'axial' cannot be fitted .* split 1\. Axial needs"):
        ps.cross_validate(models, grid, split=pairs)


@pytest.mark.slow
def test_the_axial_model_takes_a_grid_with_a_split_s_holes():
    lat = np.linspace(-60, 60, 8)
    field = ps.simulate.axial(ps.simulate.AxialCovariance(u=1), lat=lat, n_lon=16, size=6, rng=1)
    field += 0.05 * np.random.default_rng(2).normal(size=field.shape)
    models = {"axial": ps.Axial(mean_degree=0), "matern": ps.Matern(kappa=1.5)}
    result = ps.cross_validate(
        models, field, split="strip", folds=1, mle=True, rng=1, progressbar=False
    )
    assert result.best == "axial"


def test_in_a_sum_it_takes_any_sites_by_the_dense_solver():
    field, new = needlet_field(30, 0), scatter(4, 1)
    old = {name: field[name].to_numpy() for name in new}
    terms = ps.Axial(priors=TRUTH) + ps.GaussianNeedlet((0, 0), priors={"sigma": 1})
    fit = ps.Model(terms, mean_degree=None).fit_mle(field)
    functions = needlets_by_definition((0, 0), **old)
    noisy = (
        covariance(1, "exponential", old, old, **TRUTH)
        + functions @ functions.T
        + 0.09 * np.eye(30)
    )
    assert_allclose(
        fit.log_likelihood, stats.multivariate_normal.logpdf(field, cov=noisy), rtol=1e-6
    )
    expected = np.linalg.solve(noisy, field.values) @ covariance(
        1, "exponential", old, new, **TRUTH
    )
    assert_allclose(fit.predict_summary(**new, terms=["axial"])["mean"], expected, atol=1e-6)
    plan = (ps.Axial() + ps.Matern(neighbors=8)).plan(field)
    assert "exact dense covariance, because its own solver takes no other terms" in plan.solver


@pytest.mark.slow
@short_chains
def test_it_is_sampled_beside_t_needlets():
    model = ps.Axial(kernel="stationary", zonal_degree=0) + ps.Needlet((0, 0))
    fit = model.fit(needlet_field(30, 0), **SHORT | {"draws": 10})
    assert (fit.summary().loc[["axial_u", "needlet_sigma[0]"], "sd"] > 0).all()
