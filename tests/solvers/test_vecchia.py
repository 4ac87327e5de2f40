import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

import pymc_sphere as ps
from pymc_sphere.data.rows import Rows
from pymc_sphere.solvers.dense import JITTER
from pymc_sphere.solvers.regression import log_likelihood
from pymc_sphere.solvers.vecchia import Neighbourhoods, noisy, whitening_matrix
from pymc_sphere.solvers.vecchia_blocks import Blocks, ordered_blocks
from pymc_sphere.sphere.sites import Sites
from tests.helpers import matern_by_definition, scatter, with_bases

PARAMETERS = {"sigma": 1.3, "length_scale": 0.3, "kappa": 1.2, "tau": 0.2, "eta": np.array([0.5])}


def where(sites):
    return {"lat": sites.lat, "lon": sites.lon}


def correlation(first, second, parameters=PARAMETERS):
    shape = parameters["kappa"], parameters["length_scale"]
    return matern_by_definition(where(first), where(second), *shape)


def regression(count, neighbors, replicates=1):
    """Data with a mean and a profile, whose first five sites are repeated with another profile."""
    rng = np.random.default_rng(0)
    sites = Sites(**scatter(count - 5, rng))[np.arange(count) % (count - 5)]
    values = rng.normal(size=(replicates, count))
    values[2:, 3:9] = np.nan
    basis = np.column_stack([np.ones(count), rng.normal(size=count)])
    profile = rng.uniform(-1, 1, (count, 1))
    return with_bases(ps.Matern(neighbors=neighbors), where(sites), values, basis, profile)


def solver_at(sites, neighbors=48):
    ones = np.ones((len(sites), 1))
    plan = with_bases(ps.Matern(neighbors=neighbors), where(sites), ones.T, ones)
    return plan.covariance


def profile(points):
    return np.exp(0.5 * points.covariates["b0"])


def covariance(points):
    sd = PARAMETERS["sigma"] * profile(points)
    matrix = sd[:, None] * sd * correlation(points.sites, points.sites)
    return matrix + np.diag(JITTER * sd**2 + PARAMETERS["tau"] ** 2)


def split(blocks):
    for sites, count in zip(np.split(blocks.sites, blocks.edges[1:-1]), blocks.given, strict=True):
        yield sites[:count], sites[count:]


def precision_by_definition(blocks, matrix):
    """Each block adds its sites' joint precision, less that of its neighbours."""
    precision = np.zeros_like(matrix)
    for near, own in split(blocks):
        for sign, sites in (1, np.append(near, own)), (-1, near):
            precision[np.ix_(sites, sites)] += sign * np.linalg.inv(matrix[np.ix_(sites, sites)])
    return precision


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.integers(1, 300),
    st.integers(1, 300),
    st.integers(1, 40),
    st.sampled_from([1e-4, 90]),
    st.sampled_from([1, 0.6]),
)
def test_every_site_comes_once_and_after_its_neighbours(count, places, neighbors, spread, share):
    sites = Sites(**scatter(places, 0, lat=(0, spread), lon=(0, 4 * spread)))
    last, earlier = np.arange(int(np.ceil(share * count)), count), set()
    blocks = ordered_blocks(sites[np.arange(count) % places].vectors, neighbors, last)
    assert set(blocks.sites[blocks.edges[len(blocks.given) - len(last) + 1 :] - 1]) == set(last)
    for near, own in split(blocks):
        assert set(near) <= earlier
        assert len(set(near)) == len(near) <= neighbors
        assert len(near) == neighbors or len(earlier) < 6 * neighbors
        assert not earlier & set(own)
        earlier |= set(own)
    assert len(blocks.sites) - blocks.given.sum() == len(earlier) == count


def test_blocks_ignore_the_order_of_sites_and_the_convention_of_longitude():
    grid = Sites.on_grid(np.arange(-80.0, 81, 10), np.arange(0.0, 360, 15))
    shuffle = np.random.default_rng(0).permutation(len(grid))
    other = Sites(grid.lat, (grid.lon + 180) % 360 - 180)[shuffle]
    first, second = (ordered_blocks(sites.vectors, 9).sites for sites in (grid, other))
    assert np.array_equal(first, shuffle[second])


@pytest.mark.parametrize(("kappa", "length_scale"), [(0.2, 3), (0.5, 1e-5), (2.7, 0.3), (25, 0.02)])
def test_table_matches_the_bessel_function(kappa, length_scale):
    parameters = {"sigma": 1, "kappa": kappa, "length_scale": length_scale}
    # Sites within 5e-8 length scales of each other count as one.
    sites = Sites(
        np.zeros(500), np.append([0, 0], np.geomspace(1e-5 * max(length_scale, 0.1), 180, 498))
    )
    pairs = Blocks.of(sites.vectors, [(np.zeros((499, 1), int), np.arange(1, 500)[:, None])])
    tables, _, metric = solver_at(sites).filler(pairs, None)(parameters)
    kernel = noisy(tables, np.ones((1, 500)), metric, 1 - JITTER)
    rows = whitening_matrix(pairs, kernel).data.reshape(-1, 2)
    expected = correlation(sites[:1], sites[1:], parameters)[0]
    assert_allclose(-2 * rows[:, 0] / rows[:, 1], expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("neighbors", [1, 7, 69, 10**9])
def test_likelihood_and_precision_are_those_of_a_dense_normal(neighbors):
    plan, beta = regression(70, neighbors, replicates=3), np.array([0.3, -0.2])
    data = (likelihood := plan.likelihood()).data
    residuals = data.values - data.mean_basis @ beta
    (weighted, diagonal), expected = likelihood.precision(PARAMETERS, residuals), 0
    for group in data.groups:
        matrix, own = (
            covariance(plan.model.rows[group.present]),
            np.ix_(group.replicates, group.present),
        )
        precision = np.linalg.inv(matrix)
        if neighbors < 69:
            blocks = ordered_blocks(plan.model.rows.sites[group.present].vectors, neighbors)
            precision = precision_by_definition(blocks, matrix)
        normal = multivariate_normal(cov=np.linalg.inv(precision))
        expected += normal.logpdf(residuals[own]).sum()
        assert_allclose(weighted[own], residuals[own] @ precision, atol=1e-6)
        assert_allclose(diagonal[own][0], precision.diagonal(), rtol=1e-7)
    found = log_likelihood(data, likelihood.solve(PARAMETERS), beta)
    assert found == pytest.approx(expected, abs=1e-6)


def test_divergence_from_the_exact_normal_is_small_and_falls_with_the_neighbours():
    exact = np.linalg.slogdet(covariance(regression(700, 1).model.rows))[1]
    # Each conditional is exact for its own block, so the trace term of the divergence is zero.
    few, some, default = (
        (plan.likelihood().solve(PARAMETERS).log_determinant - exact) / 2
        for plan in (regression(700, neighbors) for neighbors in (12, 24, 48))
    )
    assert 0 < default < some / 2 < few / 4
    assert default < 0.002 * 700


def test_an_impossible_covariance_is_refused():
    plan = regression(30, 5)
    with pytest.raises(np.linalg.LinAlgError):
        plan.likelihood().solve(PARAMETERS | {"tau": np.nan})


def test_kriging_from_every_site_is_exact():
    plan = regression(40, 39)
    old, columns = plan.model.rows.sites, plan.model.regression().groups[0].columns
    new = Sites(np.append(old.lat[:2], [5, 90]), np.append(old.lon[:2], [7, 0]))
    solver, unscaled = plan.covariance, Rows(new, {"b0": np.zeros(4)})
    mean, variance = solver.kriger(np.arange(40), unscaled, plan.model.kernels)(PARAMETERS, columns)
    cross = 1.3**2 * correlation(new, old) * profile(plan.model.rows)
    weights = np.linalg.solve(covariance(plan.model.rows), cross.T).T
    assert_allclose(mean, weights @ columns, atol=1e-7)
    assert_allclose(variance, 1.3**2 - (weights * cross).sum(axis=1), atol=1e-7)


def test_repeats_do_not_crowd_out_other_neighbours():
    sites = Sites(**scatter(30, 0))[np.arange(3000) % 30]
    used, place, _ = Neighbourhoods(sites.vectors, 6).of(sites[:1].vectors)
    assert np.array_equal(np.bincount(place), np.full(8, 100))
    assert len(set(used % 30)) == 8


def test_fields_have_the_covariance():
    sites, count = regression(120, 48).model.rows.sites, 20_000
    fields = solver_at(sites).simulate(PARAMETERS, count, np.random.default_rng(0)) / 1.3
    assert np.array_equal(fields[:, :5], fields[:, -5:])
    assert_allclose(
        fields.T @ fields / count, correlation(sites, sites), atol=5 * (2 / count) ** 0.5
    )


def test_very_smooth_fields_do_not_blow_up():
    field, rng = solver_at(Sites(**scatter(15_000, 0))).simulate, np.random.default_rng(0)
    for length_scale in 0.014, 0.021, 0.03:
        values = field({"sigma": 1, "kappa": 25, "length_scale": length_scale}, 20, rng)
        assert np.abs(values).max() < 6
        assert values.std() == pytest.approx(1, abs=0.1)


def test_in_a_wide_gap_the_neighbours_krige_better_than_as_many_nearest():
    points = np.random.default_rng(0).uniform(-1, 1, (20_000, 3)) * [1, 1, 0]
    points, new = points[np.abs(points[:, 0]) > 0.3], np.array([[0.1, 0, 0]])
    used = Neighbourhoods(points, 24).of(new)[0]

    def variance(rows):
        cross = np.exp(-cdist(new, points[rows]))[0]
        return 1 - cross @ np.linalg.solve(np.exp(-cdist(points[rows], points[rows])), cross)

    assert variance(used) < variance(cdist(new, points)[0].argsort()[: len(used)])
