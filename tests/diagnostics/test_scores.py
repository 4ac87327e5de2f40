import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import norm

import pymc_sphere as ps


def test_closed_forms_for_a_normal_forecast():
    y = np.array([-2.0, 0.1, 0.9, 3.0])
    draws = np.tile(norm.ppf((np.arange(20000) + 0.5) / 20000)[:, None], 4)
    scores = ps.score(draws, y)
    crps = y * (2 * norm.cdf(y) - 1) + 2 * norm.pdf(y) - 1 / np.sqrt(np.pi)
    q = norm.ppf([[0.05], [0.95]])
    assert_allclose(scores["crps"], crps.mean(), rtol=1e-4)
    assert_allclose([scores["mae"], scores["mspe"]], [np.abs(y).mean(), np.mean(y**2)])
    assert_allclose(
        scores["quantile_score"], (((y < q) - [[0.05], [0.95]]) * (q - y)).mean(1), rtol=1e-3
    )
    assert_allclose(scores["coverage"], [0.25, 0.5])
    assert_allclose(scores["length"], 2 * norm.ppf([0.75, 0.95]), rtol=1e-3)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.integers(0, 2**32), st.sampled_from([(0, 1), (1e5, 10), (0, 1e-9)]))
def test_crps_equals_its_definition_in_any_units(seed, units):
    rng, (offset, scale) = np.random.default_rng(seed), units
    x, y = rng.standard_t(3, (30, 4)), rng.normal(size=4)
    expected = np.abs(x - y).mean() - np.abs(x - x[:, None]).mean() / 2
    found = ps.score(offset + scale * x.reshape(2, 15, 4), offset + scale * y)["crps"]
    assert_allclose(found, scale * expected, rtol=1e-8)


GRID = ps.field(np.arange(9.0).reshape(3, 3), lat=[0, 10, 20], lon=[-60, 0, 50])
DRAWS = (GRID + xr.DataArray([[-1, 1]], dims=("chain", "draw"))).transpose("draw", ...)


def test_labelled_arrays_are_matched_by_name():
    other = GRID.T.assign_coords(lon=[300, 0, 50]).rename(lat="latitude", lon="longitude")
    assert ps.score(DRAWS, other)["mae"] == 0
    with pytest.raises(ValueError, match="differ in lat"):
        ps.score(DRAWS, GRID[::-1])


def test_missing_observations_are_left_out():
    with pytest.warns(UserWarning, match="Left out 4 of 9"):
        assert ps.score(DRAWS, GRID.where(GRID > 3) + 2)["mae"] == 2


@pytest.mark.parametrize(
    ("draws", "observed", "message"),
    [
        (DRAWS, [1, 2, 3], "shape"),
        (np.zeros((10, 3)), np.zeros(4), "shape"),
        (np.zeros((1, 3)), np.zeros(3), "two draws"),
        (np.full((5, 3), np.nan), np.zeros(3), "finite"),
        (np.zeros((5, 3)), np.full(3, np.nan), "no observed"),
    ],
)
def test_bad_input(draws, observed, message):
    with pytest.raises(ValueError, match=message):
        ps.score(draws, observed)


def test_a_grid_with_both_0_and_360():
    observed = xr.DataArray([[1.0, 2, 1], [3, 4, 3]], {"lat": [0, 40], "lon": [0, 180, 360]})
    assert ps.score(observed + xr.DataArray([[0, 2]], dims=("chain", "draw")), observed)["mae"] == 1
