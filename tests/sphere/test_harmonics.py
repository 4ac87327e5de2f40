import numpy as np
import pyshtools
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import sph_harm_y

from pymc_sphere.sphere import harmonics
from pymc_sphere.sphere.gram import HarmonicGram
from pymc_sphere.sphere.sites import Sites
from tests.helpers import scatter

SITES = Sites(np.array([90, -90, 0, 37.5, -61.0]), np.array([0, 10, -170, 365, 200.0]))


def test_convention_is_real_orthonormal_without_the_condon_shortley_phase():
    degree, order = harmonics.degrees_and_orders(9)
    theta, phi = np.radians(90 - SITES.lat)[:, None], np.radians(SITES.lon)[:, None]
    complex_form = (-1.0) ** order * sph_harm_y(degree, np.abs(order), theta, phi)
    expected = np.where(order < 0, complex_form.imag, complex_form.real) * np.where(
        order, 2**0.5, 1
    )
    assert_allclose(harmonics.harmonic_matrix(SITES, 9), expected, atol=1e-12)
    assert_allclose(degree**2 + degree + order, np.arange(100))


def test_coefficients_mean_the_same_in_pyshtools():
    series = np.random.default_rng(0).normal(size=36)
    degree, order = harmonics.degrees_and_orders(5)
    array = np.zeros((2, 6, 6))
    array[(order < 0).astype(int), degree, np.abs(order)] = series
    theirs = pyshtools.SHCoeffs.from_array(array, normalization="ortho", csphase=1)
    assert_allclose(harmonics.synthesis(series, SITES), theirs.expand(lat=SITES.lat, lon=SITES.lon))


def test_gauss_legendre_grid_makes_the_harmonics_orthonormal():
    lat, lon, weight = harmonics.gauss_legendre_grid(24)
    y = harmonics.harmonic_matrix(Sites(np.repeat(lat, len(lon)), np.tile(lon, len(lat))), 12)
    assert_allclose(y.T @ (np.repeat(weight, len(lon))[:, None] * y), np.eye(169), atol=1e-12)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(0, 2**32), st.integers(1, 16), st.integers(0, 1), st.integers(1, 200))
def test_transforms_equal_dense_products(seed, lmax, lmin, count):
    rng = np.random.default_rng(seed)
    sites = Sites(**scatter(count, rng, lon=(-360, 720)))
    y, weights = harmonics.harmonic_matrix(sites, lmax), rng.exponential(size=count)
    series = rng.normal(size=y.shape[1])
    assert_allclose(harmonics.synthesis(series, sites), y @ series, atol=1e-10)
    assert_allclose(harmonics.adjoint(weights, sites, lmax), y.T @ weights, atol=1e-10)
    part = y[:, lmin**2 :]
    assert_allclose(HarmonicGram(sites, lmax, lmin)(weights), part.T * weights @ part, atol=1e-10)


@pytest.mark.parametrize(
    ("lat", "lon", "message"),
    [
        ([100], [0], "swapped"),
        ([0], [5e5], "projected"),
        ([0, 1], [0], "one latitude and one longitude"),
        ([np.nan], [0], "missing or infinite at 1"),
        ([], [], "empty"),
        (["north"], [0], "real numbers"),
    ],
)
def test_bad_coordinates(lat, lon, message):
    with pytest.raises(ValueError, match=message):
        Sites.from_degrees(lat=lat, lon=lon)
