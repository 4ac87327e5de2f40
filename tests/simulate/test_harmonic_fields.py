import numpy as np
import pytest
from scipy.special import eval_legendre

import pymc_sphere as ps
from pymc_sphere.simulate import harmonic_fields
from pymc_sphere.sphere.harmonics import degrees_and_orders, harmonic_matrix
from pymc_sphere.sphere.sites import Sites
from tests.helpers import unit_vectors

SIZE, DEGREE = 20_000, np.arange(5)
OPTIONS = {
    "lat": [-90, -20, 45],
    "n_lon": 4,
    "lmax": 4,
    "sigma": 2,
    "alpha": 3,
    "nu": 0.5,
    "rng": 1,
}
SPECTRUM = 4 / (9 + DEGREE**2)
LAT, LON = np.repeat([-90.0, -20, 45], 4), np.tile([0.0, 90, 180, 270], 3)
BY_DEGREE = eval_legendre(DEGREE, (unit_vectors(LAT, LON) @ unit_vectors(LAT, LON).T)[..., None])


def assert_covariance(field, expected, lag=0, inflation=1):
    values = field.values.reshape(SIZE, -1)
    found = values[lag:].T @ values[: SIZE - lag] / (SIZE - lag)
    error = values.var(axis=0).max() * np.sqrt(2 * inflation / SIZE)
    np.testing.assert_allclose(found, expected, atol=4 * error)


def test_the_isotropic_field_has_the_legendre_matern_covariance():
    assert_covariance(ps.simulate.legendre_matern(**OPTIONS, size=SIZE), BY_DEGREE @ SPECTRUM)


@pytest.mark.parametrize("lag", [0, 1])
def test_each_degree_has_its_own_memory(lag):
    rho = np.array([0.6, -0.6, 0.5, 0, 0.3])
    field = ps.simulate.legendre_matern(**OPTIONS, size=SIZE, ar=rho)
    assert_covariance(field, BY_DEGREE @ (SPECTRUM * rho**lag / (1 - rho**2)), lag, 1.36 / 0.64)


def test_the_memory_is_stationary_and_crosses_batches(monkeypatch):
    whole = ps.simulate.legendre_matern(**OPTIONS, size=9, ar="sahoo")
    first = ps.simulate.legendre_matern(**OPTIONS, ar=0.6)
    np.testing.assert_allclose(0.8 * first, ps.simulate.legendre_matern(**OPTIONS))
    monkeypatch.setattr(harmonic_fields, "_BATCH", 50)
    np.testing.assert_allclose(ps.simulate.legendre_matern(**OPTIONS, size=9, ar="sahoo"), whole)


def test_the_axial_alternative_correlates_degrees_within_an_order():
    degree, order = degrees_and_orders(4)
    apart = np.abs(degree[:, None] - degree)
    correlation = (0.7**apart + (apart == 0)) / 2 * (order[:, None] == order)
    design = (
        harmonic_matrix(Sites(LAT, LON), 4)
        * np.sqrt(4 * np.pi * SPECTRUM / (2 * DEGREE + 1))[degree]
    )
    field = ps.simulate.correlated_degrees(0.7, **OPTIONS, size=SIZE)
    assert_covariance(field, design @ correlation @ design.T)


def test_the_ocean_is_smoother_than_the_land():
    # Antarctica; four oceans at 20°S; then France, China, the Pacific and Wisconsin.
    land = np.array([1, 1, 1, 1, 0, 0, 0, 0, 1, 1, 0, 1], dtype=bool)
    gain = np.where(land[:, None], 1, np.fmax(DEGREE, 1) ** -0.8)
    expected = np.einsum("ijl,il,jl,l->ij", BY_DEGREE, gain, gain, SPECTRUM)
    assert_covariance(ps.simulate.land_ocean(0.8, **OPTIONS, size=SIZE), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ps.simulate.legendre_matern(**OPTIONS, ar=1), "strictly between -1 and 1"),
        (lambda: ps.simulate.legendre_matern(**OPTIONS, ar=[0.1, 0.2]), "5 such numbers"),
        (lambda: ps.simulate.legendre_matern(**OPTIONS, ar="paper"), "or 'sahoo'"),
        (lambda: ps.simulate.correlated_degrees(1.5, **OPTIONS), r"psi .* \[0, 1\]"),
        (lambda: ps.simulate.land_ocean(-1, **OPTIONS), "epsilon must be"),
    ],
)
def test_bad_parameters_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
