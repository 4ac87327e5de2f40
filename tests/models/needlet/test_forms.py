"""Every route to the needlet likelihood, against the dense normal."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import pymc_sphere as ps
from pymc_sphere.models.needlet import design as needlet_design
from pymc_sphere.models.needlet import forms
from pymc_sphere.models.needlet.design import DenseDesign, RingDesign, TransformDesign
from pymc_sphere.solvers import regression
from pymc_sphere.solvers.low_rank import CovarianceForm, PrecisionForm
from pymc_sphere.sphere.basis import NeedletBasis
from tests.helpers import needlets_by_definition, scatter, with_bases

SPLINE = ps.LatitudeSpline(knots=[20])
ETA = np.array([0.3, -0.8, 0.5, -0.2])
NORTH = {"lat": (10, 90)}


def parts_at(term, levels, sites, values, by_latitude, rng):
    profile_basis = None if by_latitude else SPLINE.basis(lat=sites["lat"])
    mean_basis = rng.normal(size=(values.shape[1], 2))
    return with_bases(term(levels, profile=SPLINE), sites, values, mean_basis, profile_basis)


class Columns:
    """A generator whose normal draws are the given numbers, which exposes a linear map."""

    def __init__(self, numbers):
        self.numbers, self.used = numbers, 0

    def standard_normal(self, shape):
        start, self.used = self.used, self.used + np.prod(shape)
        return self.numbers[start : self.used].reshape(shape)


@pytest.mark.parametrize(("region", "form"), [({}, CovarianceForm), (NORTH, PrecisionForm)])
@pytest.mark.parametrize("design", [DenseDesign, TransformDesign, RingDesign])
@pytest.mark.parametrize("heavy", [True, False])
def test_each_form_and_design_equals_the_dense_normal(monkeypatch, region, form, design, heavy):
    if design is not DenseDesign:
        for module in needlet_design, forms:
            monkeypatch.setattr(module, "DENSE_WORK", 0)
    rng, basis, count = np.random.default_rng(0), NeedletBasis((1, 2), None), 250
    sites, values = scatter(count, rng, **region), rng.normal(size=(2, count))
    term, beta = ps.Needlet if heavy else ps.GaussianNeedlet, np.array([0.5, -1.0])
    plan = parts_at(term, (1, 2), sites, values, design is RingDesign, rng)
    data = (likelihood := plan.likelihood()).data
    assert (type(likelihood.forms[0]), type(likelihood.forms[0].design)) == (form, design)

    parameters = {"eta": ETA, "tau": np.array(0.4), "sigma": np.array([1.0, 0.5])}
    weights = 1.5 / rng.gamma(1.5, size=(2, basis.size)) if heavy else None
    variances = parameters["sigma"][basis.level_index] ** 2 * (weights if heavy else [[1], [1]])
    needlets = np.exp(SPLINE.basis(lat=sites["lat"]) @ ETA)[:, None] * needlets_by_definition(
        (1, 2), **sites
    )
    covariances = np.array([needlets * v @ needlets.T + 0.16 * np.eye(count) for v in variances])
    residuals, inverses = values - data.mean_basis @ beta, np.linalg.inv(covariances)
    pulled = np.einsum("tij,tj->ti", inverses, residuals)

    parameters |= {"V_raw": weights} if heavy else {}
    solved = likelihood.solve(parameters)
    expected = sum(map(multivariate_normal.logpdf, residuals, [None, None], covariances))
    assert regression.log_likelihood(data, solved, beta) == pytest.approx(expected, rel=1e-9)

    found = likelihood.precision(parameters, residuals)
    assert_allclose(found[0], pulled, atol=1e-7)
    assert_allclose(found[1], inverses.diagonal(axis1=1, axis2=2), rtol=1e-7)

    mean = likelihood.coefficients(solved, parameters, beta, None)[0]
    assert_allclose(mean, variances * (pulled @ needlets), atol=1e-7)
    units = np.eye(2 * (basis.size + basis.rank))
    root = [likelihood.coefficients(solved, parameters, beta, Columns(u))[0] - mean for u in units]
    first, second = np.array(root).swapaxes(0, 1)
    posterior = np.linalg.inv(needlets.T @ needlets / 0.16 + np.diag(1 / variances[1]))
    assert_allclose(second.T @ second, posterior, atol=1e-7)
    assert_allclose(first.T @ second, 0, atol=1e-7)


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.integers(0, 99), st.floats(-90, 80), st.floats(0, 5), st.booleans())
def test_rings_give_the_normal_equations_of_the_sites(seed, south, steepness, gridded):
    rng, basis = np.random.default_rng(seed), NeedletBasis((2, 3), None)
    sites = scatter(1500, rng, lat=(south, 90))
    if gridded:  # Poles, knots and repeated latitudes.
        sites["lat"] = np.round(sites["lat"], -1)
    plan = parts_at(ps.Needlet, (2, 3), sites, rng.normal(size=(1, 1500)), True, rng)
    group, eta, part = plan.model.regression().groups[0], steepness * ETA, plan.model.bases[0]
    at, scale = plan.model.rows.sites, part.scale(plan.model.rows)
    found = RingDesign(group, at, scale, basis, part.scaling.in_latitude).project({"eta": eta})
    design = np.exp(SPLINE.basis(lat=at.lat) @ eta)[:, None] * basis.harmonics(at)
    for term, dense in zip(
        found, (np.tril(design.T @ design), design.T @ group.columns), strict=True
    ):
        assert_allclose(term, dense, atol=1e-11 * np.abs(dense).max())


@pytest.mark.parametrize("region", [{}, NORTH])
def test_many_sites_need_no_matrix_of_harmonics(region):
    rng, basis, count = np.random.default_rng(0), NeedletBasis((2, 3), None), 100_000
    sites, values = scatter(count, rng, **region), rng.normal(size=(1, count))
    plan = parts_at(ps.GaussianNeedlet, (2, 3), sites, values, True, rng)
    tracemalloc.start()
    plan.likelihood().solve({"eta": ETA, "tau": np.array(1.0), "sigma": np.ones(2)})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * count * basis.rank / 2
