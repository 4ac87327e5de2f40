import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from pymc_sphere.inference.matern_likelihood import JITTER
from pymc_sphere.inference.regression import Regression, log_likelihood
from pymc_sphere.inference.vecchia import (
    LocalKriger,
    Neighbourhoods,
    VecchiaField,
    VecchiaLikelihood,
    whitening_matrix,
)
from pymc_sphere.inference.vecchia_blocks import Blocks, ordered_blocks
from pymc_sphere.inference.vecchia_kernels import cubics
from pymc_sphere.sphere.sites import Sites
from tests.helpers import matern_by_definition, scatter

PARAMETERS = {"sigma": 1.3, "length_scale": 0.3, "kappa": 1.2, "tau": 0.2, "eta": np.array([0.5])}


def where(sites):
    return {"lat": sites.lat, "lon": sites.lon}


def correlation(first, second, parameters=PARAMETERS):
    shape = parameters["kappa"], parameters["length_scale"]
    return matern_by_definition(where(first), where(second), *shape)


def regression(count, replicates=1):
    """Data with a mean and a profile, whose first five sites are repeated with another profile."""
    rng = np.random.default_rng(0)
    sites = Sites(**scatter(count - 5, rng))[np.arange(count) % (count - 5)]
    values = rng.normal(size=(replicates, count))
    values[2:, 3:9] = np.nan
    basis = np.column_stack([np.ones(count), rng.normal(size=count)])
    return Regression(sites, values, basis, rng.uniform(-1, 1, (count, 1)))


def covariance(group):
    sd = PARAMETERS["sigma"] * group.profile(PARAMETERS)
    matrix = sd[:, None] * sd * correlation(group.sites, group.sites)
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
@given(st.integers(1, 300), st.integers(1, 300), st.integers(1, 40), st.sampled_from([1e-4, 90]))
def test_every_site_comes_once_and_after_its_neighbours(count, places, neighbors, spread):
    sites = Sites(**scatter(places, 0, lat=(0, spread), lon=(0, 4 * spread)))
    blocks, earlier = ordered_blocks(sites[np.arange(count) % places].vectors, neighbors), set()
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
    parameters = {"kappa": kappa, "length_scale": length_scale}
    sites = Sites(np.zeros(500), np.append([0, 0], np.geomspace(1e-6, 180, 498)))
    pairs = Blocks.of(sites.vectors, [(np.zeros((499, 1), int), np.arange(1, 500)[:, None])])
    rows = whitening_matrix(pairs, cubics(parameters), np.ones(500)).data.reshape(-1, 2)
    expected = correlation(sites[:1], sites[1:], parameters)[0]
    assert_allclose(-2 * rows[:, 0] / rows[:, 1], expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("neighbors", [1, 7, 69, 10**9])
def test_likelihood_and_precision_are_those_of_a_dense_normal(neighbors):
    data, beta = regression(70, replicates=3), np.array([0.3, -0.2])
    likelihood, residuals = VecchiaLikelihood(data, neighbors), data.values - data.mean_basis @ beta
    (weighted, diagonal), expected = likelihood.precision(PARAMETERS, residuals), 0
    for group in data.groups:
        matrix, own = covariance(group), np.ix_(group.replicates, group.present)
        precision = np.linalg.inv(matrix)
        if neighbors < 69:
            blocks = ordered_blocks(group.sites.vectors, neighbors)
            precision = precision_by_definition(blocks, matrix)
        normal = multivariate_normal(cov=np.linalg.inv(precision))
        expected += normal.logpdf(residuals[own]).sum()
        assert_allclose(weighted[own], residuals[own] @ precision, atol=1e-6)
        assert_allclose(diagonal[own][0], precision.diagonal(), rtol=1e-7)
    found = log_likelihood(data, likelihood.solve(PARAMETERS), beta)
    assert found == pytest.approx(expected, abs=1e-6)


def test_divergence_from_the_exact_normal_is_small_and_falls_with_the_neighbours():
    data = regression(700)
    exact = np.linalg.slogdet(covariance(data.groups[0]))[1]
    # Each conditional is exact for its own block, so the trace term of the divergence is zero.
    few, some, default = (
        (VecchiaLikelihood(data, neighbors).solve(PARAMETERS).log_determinant - exact) / 2
        for neighbors in (12, 24, 48)
    )
    assert 0 < default < some / 2 < few / 4
    assert default < 0.002 * 700


def test_an_impossible_covariance_is_refused():
    with pytest.raises(np.linalg.LinAlgError):
        VecchiaLikelihood(regression(30), 5).solve(PARAMETERS | {"tau": np.nan})


def test_kriging_from_every_site_is_exact():
    group = regression(40).groups[0]
    new = Sites(np.append(group.sites.lat[:2], [5, 90]), np.append(group.sites.lon[:2], [7, 0]))
    mean, variance = LocalKriger(group, Neighbourhoods(group.sites, 39), new)(
        PARAMETERS, group.columns
    )
    cross = 1.3**2 * correlation(new, group.sites) * group.profile(PARAMETERS)
    weights = np.linalg.solve(covariance(group), cross.T).T
    assert_allclose(mean, weights @ group.columns, atol=1e-7)
    assert_allclose(variance, 1.3**2 - (weights * cross).sum(axis=1), atol=1e-7)


def test_repeats_do_not_crowd_out_other_neighbours():
    sites = Sites(**scatter(30, 0))[np.arange(3000) % 30]
    used, place, _ = Neighbourhoods(sites, 6).of(sites[:1])
    assert np.array_equal(np.bincount(place), np.full(8, 100))
    assert len(set(used % 30)) == 8


def test_fields_have_the_covariance():
    sites, count = regression(120).sites, 20_000
    fields = VecchiaField(sites, 48)(PARAMETERS, count, np.random.default_rng(0)) / 1.3
    assert np.array_equal(fields[:, :5], fields[:, -5:])
    assert_allclose(
        fields.T @ fields / count, correlation(sites, sites), atol=5 * (2 / count) ** 0.5
    )


def test_very_smooth_fields_do_not_blow_up():
    field, rng = VecchiaField(Sites(**scatter(15_000, 0)), 48), np.random.default_rng(0)
    for length_scale in 0.014, 0.021, 0.03:
        values = field({"sigma": 1, "kappa": 25, "length_scale": length_scale}, 20, rng)
        assert np.abs(values).max() < 6
        assert values.std() == pytest.approx(1, abs=0.1)
