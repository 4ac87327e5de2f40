"""The Matérn's table between the rungs of κ, against one made afresh."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pymc_sphere.models.matern import shapes
from pymc_sphere.models.matern.correlation import SMOOTHEST


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.floats(0.05, SMOOTHEST), st.integers(0, 500))
@example(24.7, 0)
def test_interpolation_fills_the_cells_that_are_asked_for(kappa, first):
    expected = 3 * shapes.exact(kappa)
    table = np.full(expected.shape, np.nan)
    shapes.interpolate(kappa, 3.0, table, first)
    expected[1:first] = np.nan
    assert_allclose(table, expected, atol=3 * (1e-10 if kappa < 24.2 else 3e-10), rtol=0)


@pytest.mark.parametrize("kappa", [0.2, 0.5, 1.0, 2.7, 0.99 * SMOOTHEST])
def test_the_slope_is_that_of_tables_made_afresh(kappa):
    step = 1e-4 * kappa
    change = (shapes.exact(kappa + step) - shapes.exact(kappa - step)) / (2 * step)
    by_table = np.random.default_rng(0).random(change.shape)
    by_table[1:50] = 0
    assert shapes.slope(kappa, by_table) == pytest.approx(np.vdot(by_table, change), rel=1e-6)
