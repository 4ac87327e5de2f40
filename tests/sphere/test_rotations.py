import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from pymc_sphere.sphere.harmonics import harmonic_matrix
from pymc_sphere.sphere.rotations import rotate, uniform_angles
from pymc_sphere.sphere.sites import Sites
from tests.helpers import scatter


@settings(derandomize=True, deadline=None, max_examples=15)
@given(lmax=st.integers(0, 12), seed=st.integers(0, 999))
def test_rotating_coefficients_moves_the_field(lmax, seed):
    rng = np.random.default_rng(seed)
    sites, angles = Sites(**scatter(20, rng)), uniform_angles(3, rng)
    before = rng.standard_normal(((lmax + 1) ** 2, 3))
    after = rotate(before, angles)
    for k in range(3):
        moved = Sites.from_vectors(Rotation.from_euler("zxz", angles[:, k]).apply(sites.vectors))
        expected = harmonic_matrix(sites, lmax) @ before[:, k]
        np.testing.assert_allclose(harmonic_matrix(moved, lmax) @ after[:, k], expected, atol=1e-10)


def test_uniform_rotations_spread_a_degree_evenly_over_its_orders():
    count, zonal = 20_000, np.eye(16)[:, [2, 6, 12]].sum(axis=1, keepdims=True)
    rotated = rotate(np.tile(zonal, count), uniform_angles(count, np.random.default_rng(1)))[1:]
    expected = np.diag(1 / np.repeat([3, 5, 7], [3, 5, 7]))
    # No product of two coefficients has an sd above 0.3.
    np.testing.assert_allclose(rotated @ rotated.T / count, expected, atol=4.5 * 0.3 / count**0.5)
