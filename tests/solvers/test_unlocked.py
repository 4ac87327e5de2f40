import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pymc_sphere.solvers import unlocked


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(0, 9), st.integers(0, 6), st.sampled_from(["C", "F", "strided"]))
def test_each_routine_agrees_with_numpy_in_any_layout(size, count, layout):
    def laid_out(x):
        return np.repeat(x, 2, axis=1)[:, ::2] if layout == "strided" else x.copy(layout)

    rng = np.random.default_rng(size)
    root, columns = rng.normal(size=(size, size)), rng.normal(size=(size, count))
    matrix = root @ root.T + np.eye(size)
    lower, factor = np.linalg.cholesky(matrix), unlocked.cholesky(laid_out(matrix))
    assert_allclose(np.tril(factor), lower, atol=1e-12)
    for triangle, transposed in (lower, False), (lower.T, True):
        found = unlocked.whiten(laid_out(factor), laid_out(columns), transposed=transposed)
        assert_allclose(triangle @ found, columns, atol=1e-12)
    assert_allclose(unlocked.times(factor, laid_out(columns)), lower @ columns, atol=1e-12)
    total = unlocked.add_gram(laid_out(matrix), laid_out(columns.T), -2)
    assert_allclose(np.tril(total), np.tril(matrix - 2 * columns @ columns.T), atol=1e-12)


@pytest.mark.parametrize("corner", [-1, np.nan])
def test_an_indefinite_matrix_is_refused(corner):
    with pytest.raises(np.linalg.LinAlgError):
        unlocked.cholesky(np.diag([1.0, corner]))
