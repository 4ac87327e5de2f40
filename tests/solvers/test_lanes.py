"""The linear algebra, and the loops that use vector instructions and threads, against NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from pymc_sphere._threads import loop_threads, share, sharing
from pymc_sphere.engine.mixtures import Mixture, _scores
from pymc_sphere.solvers import linalg, triangular, vecchia
from pymc_sphere.solvers.tables import cubics, table_chords
from pymc_sphere.solvers.vecchia_blocks import compact_cells, ordered_blocks

quick = settings(max_examples=25, deadline=None, derandomize=True)


def factor(count, neighbors, rng):
    tables = np.array([cubics(np.exp(-rate * table_chords())) for rate in (20, 40)])
    scales, metric = rng.uniform(0.5, 2, (2, count)), rng.uniform(0.01, 0.1, (2, 2))
    blocks = ordered_blocks(rng.normal(0, 0.3, (count, 4)), neighbors)
    return blocks, vecchia.noisy(tables, scales, metric, 0.1)


@quick
@given(st.integers(20, 140))
def test_factors_and_inverses_read_the_lower_triangle_alone(size):
    matrix = np.cov(np.random.default_rng(size).normal(size=(size, 3 * size)))
    lower = linalg.cholesky(np.where(np.tri(size), matrix, np.nan))
    assert_allclose(np.tril(lower), np.linalg.cholesky(matrix), atol=1e-12)
    assert_allclose(np.tril(linalg.inverse(lower)), np.tril(np.linalg.inv(matrix)), atol=1e-11)
    for where, value in ((-1, -1), 0), ((size // 2, 1), np.nan):
        spoiled = matrix.copy()
        spoiled[where] = value
        with pytest.raises(np.linalg.LinAlgError):
            linalg.cholesky(spoiled)


@quick
@given(st.integers(2, 60), st.integers(1, 13), st.integers(1, 9), st.booleans())
def test_sparse_products_and_solves(count, neighbors, width, transposed):
    rng = np.random.default_rng(count)
    matrix = vecchia.whitening_matrix(*factor(count, neighbors, rng))
    dense, columns = matrix.toarray().T if transposed else matrix, rng.normal(size=(count, width))
    product = triangular.apply(matrix, columns, transposed=transposed)
    assert_allclose(product, dense @ columns, atol=1e-10)
    assert_allclose(triangular.solve(matrix, product, transposed=transposed), columns, atol=1e-9)


@quick
@given(st.integers(2, 60), st.integers(1, 13), st.integers(1, 3))
def test_slopes_are_the_differences_of_the_density(count, neighbors, width):
    rng = np.random.default_rng(count)
    (blocks, kernel), columns = factor(count, neighbors, rng), rng.normal(size=(count, width))
    ways = [rng.normal(size=x.shape) for x in (kernel.scales, kernel.metric, columns)]

    def height(step):
        scales, metric = kernel.scales * np.exp(step * ways[0]), kernel.metric + step * ways[1]
        own = vecchia.noisy(kernel.tables * (1 + step), scales, metric, 0.1)
        white, logs = vecchia.VecchiaFactor(blocks, own).whiten(columns + step * ways[2])
        return -(np.vdot(white, white) + width * logs) / 2

    found = vecchia.VecchiaFactor(blocks, kernel, np.ones(2, bool)).gradients(columns)
    by = found.by_terms, found.by_kernel[1], found.by_columns, found.by_kernel[0]
    assert found.log_density == pytest.approx(height(0))
    slope = sum(map(np.vdot, by, [*ways, kernel.tables]))
    assert slope == pytest.approx((height(1e-6) - height(-1e-6)) / 2e-6, rel=1e-5, abs=1e-4)


def test_threads_change_nothing_and_lots_only_the_rounding(monkeypatch):
    rng = np.random.default_rng(1)
    parts, columns = factor(900, 10, rng), rng.normal(size=(900, 2))

    def results(threads):
        own = vecchia.VecchiaFactor(*parts)
        with sharing(threads):
            found = own.whiten(columns)[0], own.matrix.data, *own.gradients(columns)[:4]
        return np.concatenate(found, axis=None)

    whole = results(1)
    monkeypatch.setattr(vecchia, "_WORK", 1000)
    assert_array_equal(results(1), results(3))
    assert_allclose(results(3), whole, atol=1e-9)


def test_a_threads_error_is_raised_and_the_environment_limits_them(monkeypatch):
    with sharing(3), pytest.raises(ZeroDivisionError):
        share(lambda k: 1 / k, range(-5, 5))
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert loop_threads() == 1


@quick
@given(st.integers(1, 200), st.floats(0, 1), st.booleans())
def test_cells_of_a_line_are_runs_of_it(count, share_of, tied):
    along = np.random.default_rng(count).normal(size=count).round(0 if tied else 9)
    order, edges = compact_cells(along[:, None].copy(), max(1, int(share_of * count)))
    cells = [np.sort(cell) for cell in np.split(along[order], edges[1:-1])]
    assert_array_equal(np.sort(order), np.arange(count))
    assert_array_equal(np.concatenate(cells), np.sort(along))


@quick
@given(
    st.integers(2, 5000), st.lists(st.floats(0.01, 0.99), max_size=6), st.sampled_from([0, 1, 3])
)
def test_quantiles_without_sorting_are_numpys(count, levels, kinds):
    rng = np.random.default_rng(count)
    means = 1e4 + rng.standard_t(1.5, (count, 2, 3)).round(1)
    variances = rng.exponential(size=(count, 1, kinds or 1)) * bool(kinds)
    values = (means + np.sqrt(variances) * _scores(count)[..., None, None]).reshape(-1, 2, 3)
    sd = np.sqrt(means.var(axis=0) + variances.mean(axis=0))
    expected = [means.mean(axis=0), sd, *np.quantile(values, levels, axis=0, method="hazen")]
    assert_allclose(Mixture(means, variances).summarize(levels), expected, rtol=1e-11, atol=1e-9)
