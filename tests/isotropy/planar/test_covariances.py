import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pymc_sphere.isotropy.planar.covariances import covariances


@settings(derandomize=True, deadline=None, max_examples=40)
@given(seed=st.integers(0, 999), count=st.integers(1, 60), lattice=st.booleans())
def test_the_sweep_finds_every_pair(seed, count, lattice):
    rng = np.random.default_rng(seed)
    points, lags = rng.normal(0, 3, (count, 2)), rng.normal(0, 4, (5, 2))
    values, widths = rng.normal(size=count), rng.uniform(0.3, 3, 2)
    if lattice:
        # Sites repeat, and lie on the edges of rows and of kernels.
        points, lags, widths = points.round(), lags.round(), np.ceil(widths)
    scaled = (points - points[:, None] - lags[:, None, None]) / widths
    weights = np.maximum(1 - scaled**2, 0).prod(axis=-1) * (1 - np.eye(count))
    centred = values - values.mean()
    with np.errstate(invalid="ignore"):
        expected = centred @ weights @ centred / weights.sum(axis=(1, 2))
    assert_allclose(covariances(points, values[:, None], lags, widths)[0], expected, atol=1e-10)
