import tracemalloc

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_sphere as ps
from pymc_sphere import _batches
from pymc_sphere.inference.hyperparameters import interpreted
from pymc_sphere.models.axial import covariance as axial_covariance
from pymc_sphere.models.axial import kriging as axial_kriging
from pymc_sphere.models.axial import series as axial_series
from pymc_sphere.models.axial.form import AxialForm
from pymc_sphere.sphere.sites import Sites
from tests.helpers import assert_conditional, scatter
from tests.models.axial.reference import FORMS, Case, assert_normal, mesh

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")

# Two sites of the grid, a gap, two of one orbit between the columns, one site twice, and a pole.
NEW = {
    "lat": np.array([30.0, 30, 52, 7, 7, -35, -35, -90]),
    "lon": np.array([10.0, 190, -170, 21, 111, -60, 300, 0]),
}


def with_small_batches(monkeypatch):
    for module in axial_kriging, axial_series:
        monkeypatch.setattr(module, "_WORKING_SIZE", 100)


@pytest.mark.parametrize(("model", "kernel"), FORMS)
@pytest.mark.parametrize(("n_lon", "gaps"), [(7, False), (8, False), (7, True), (8, True)])
def test_moments_equal_dense_kriging(model, kernel, n_lon, gaps, monkeypatch):
    with_small_batches(monkeypatch)
    case = Case(model, kernel, n_lon, gaps=gaps)
    fit, (means, covariances) = case.fit(1), case.kriging(NEW)
    summary = fit.predict_summary(**NEW, noise=False)
    assert_allclose(summary["mean"], means, atol=1e-9)
    assert_allclose(summary["sd"] ** 2, covariances.diagonal(axis1=1, axis2=2), atol=1e-9)
    solver = fit.plan.covariance
    grid = solver.grid[np.flatnonzero(~np.isnan(fit.state.data.values[-1]))]
    kriger = axial_kriging.AxialKriger(
        solver.form, solver.grid_factor, grid, solver.rings, Sites(**NEW)
    )
    g = np.exp(ps.NaturalSpline().basis(lat=NEW["lat"]) @ case.own["eta"])
    joint = np.outer(g, g) * kriger.covariance(case.own)
    assert_allclose(np.tril(joint), np.tril(covariances[-1]), atol=1e-9)


@pytest.mark.parametrize("few_sites", [0, 1000], ids=["Matheron's rule", "direct"])
def test_joint_draws_follow_dense_kriging(few_sites, monkeypatch):
    monkeypatch.setattr(axial_covariance, "_FEW_SITES", few_sites)
    monkeypatch.setattr(_batches, "_WORKING_SIZE", 2000)
    case = Case(replicates=2, gaps=True)
    draws = case.fit(4000).predict(**NEW, noise=False, rng=1)[0].to_numpy()
    for k, (mean, covariance) in enumerate(zip(*case.kriging(NEW), strict=True)):
        assert_normal(draws[:, k], mean, covariance)


class Impulses:
    """Stands in for a generator, so that "draw" k is the response to the k-th normal alone."""

    def __init__(self, count):
        self.count, self.used = count, 0

    def standard_normal(self, shape):
        rows = np.prod(shape) // self.count
        self.used += rows
        return np.eye(rows, self.count, self.used - rows).reshape(shape)


@pytest.mark.parametrize(("model", "kernel"), FORMS)
def test_the_series_implies_the_dense_covariance(model, kernel, monkeypatch):
    # Model 3 needs thousands of orders at the real tolerance, and each impulse is a draw.
    tolerance = 1e-5 if model == 3 else axial_series.TOLERANCE
    monkeypatch.setattr(axial_series, "TOLERANCE", tolerance)
    monkeypatch.setattr(axial_series, "_WORKING_SIZE", 200_000)
    case, impulses = Case(model, kernel), Impulses(800)
    case.parameters["eta"] = np.zeros(2)
    series = axial_series.AxialSeries(AxialForm(model, kernel), Sites(**NEW))
    root = series(case.own, impulses.count, impulses)
    assert impulses.used <= impulses.count
    expected = case.covariance(NEW, NEW)
    assert_allclose(root.T @ root, expected, rtol=0, atol=2 * tolerance * expected.max())


def test_simulated_fields_have_the_mean_profile_and_noise():
    case = Case()
    fields = case.fit(2).simulate(**NEW, size=4000, noise=True, rng=1).to_numpy()
    assert_normal(fields, case.mean(NEW), case.covariance(NEW, NEW) + 0.3**2 * np.eye(8))


def test_a_summary_does_not_depend_on_the_other_sites():
    fit, lat, lon = Case().fit(3), np.arange(-90, 91, 30), np.arange(0, 360, 15)
    whole = fit.predict_summary(lat=lat, lon=lon, grid=True)
    chunked = fit.predict_summary(lat=lat, lon=lon, grid=True, chunk_size=17)
    alone = fit.predict_summary(lat=30, lon=-60).squeeze("site")
    for name in whole:
        assert_allclose(chunked[name], whole[name], atol=1e-10)
        assert_allclose(alone[name], whole[name].sel(lat=30, lon=300), atol=1e-10)


@pytest.mark.parametrize(
    "kernel", ["exponential", pytest.param("inverse-multiquadric", marks=pytest.mark.slow)]
)
def test_joint_draws_at_many_scattered_sites_need_no_matrix_of_pairs(kernel):
    fit, sites = Case(kernel=kernel, replicates=1).fit(1), scatter(12_000, 0)
    tracemalloc.start()
    try:
        draws = fit.predict(**sites, rng=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert np.isfinite(draws).all()
    assert peak < 8 * 12_000**2 / 5


# A density needs sites that are distinct.
DISTINCT = {name: values[:-2] for name, values in NEW.items()}


def test_conditional_on_the_data_is_dense_kriging():
    case = Case(replicates=2, gaps=True)
    model = ps.Axial(**case.options, priors=case.own)
    with interpreted(), model.build(case.field):
        assert_conditional(model.conditional("new", **DISTINCT), *case.kriging(DISTINCT), atol=1e-7)


@pytest.mark.parametrize(
    "sites",
    [{k: v[1:] for k, v in mesh([40, 0, -25], np.arange(6) * 60).items()}, scatter(9, 0)],
    ids=["grid with a gap", "scattered"],
)
def test_prior_and_its_conditional(sites):
    case = Case()
    model = ps.Axial(**case.options, priors={k: v for k, v in case.own.items() if k != "tau"})
    with interpreted(), pm.Model() as pm_model:
        many = model.prior("many", **sites, replicates=4000)
        among = case.covariance(sites, sites)
        assert_normal(pm.draw(many, random_seed=1), case.mean(sites), among)
        one = model.prior("one", **sites)
        new = model.conditional("new", **DISTINCT, given=one)
        values = pm.draw(one, random_seed=1)
    assert ("one_order" in pm_model.coords) == (len(sites["lat"]) > 9)
    cross = case.covariance(sites, DISTINCT)
    weights = np.linalg.solve(among, cross)
    mean = case.mean(DISTINCT) + (values - case.mean(sites)) @ weights
    covariance = case.covariance(DISTINCT, DISTINCT) - cross.T @ weights
    with interpreted():
        assert_conditional(new, mean, covariance, {one: values}, atol=1e-5)
