"""The Matérn's table, against the Bessel form."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist, squareform
from scipy.special import gamma, kv

from pymc_sphere.solvers import matern
from pymc_sphere.solvers.dense import JITTER
from pymc_sphere.solvers.tables import blank_tables, look_up

CHORDS = np.geomspace(2e-9, 2, 2000)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.floats(0.05, matern.SMOOTHEST), st.floats(-7, 5))
@example(matern.SMOOTHEST, -2)
@example(matern.SMOOTHEST, 5)
def test_the_table_is_the_bessel_form(kappa, digits):
    x = CHORDS / 10**digits
    with np.errstate(all="ignore"):
        expected = 2 ** (1 - kappa) / gamma(kappa) * x**kappa * kv(kappa, x)
    found = look_up(matern.table(kappa, 10**digits), np.append(0, CHORDS**2))
    # The Bessel function overflows only where the correlation has rounded to 1.
    expected = np.append(1, np.where(np.isfinite(expected), expected, 1))
    assert_allclose(found, expected, atol=2e-10, rtol=0)


@pytest.mark.parametrize("first", [0, 1, 64, 65, 3000, 3905])
@pytest.mark.parametrize("length_scale", [1e-3, 1.0])
def test_filling_writes_the_cells_that_are_asked_for(first, length_scale):
    expected, (table,) = 3 * matern.table(0.8, length_scale), blank_tables(1)
    matern.fill(table, 3.0, 0.8, length_scale, first)
    table[1:first] = expected[1:first]
    assert_allclose(table, expected, atol=1e-13)


@pytest.mark.parametrize("kappa", [0.2, 0.5, 1.0, 2.7, 0.99 * matern.SMOOTHEST, 30])
@pytest.mark.parametrize("skipped", [0, 64, 65, 3000])
def test_the_gradient_is_that_of_the_tables(kappa, skipped):
    step = 1e-4 * kappa
    change = (matern.table(kappa + step, 0.03) - matern.table(kappa - step, 0.03)) / (2 * step)
    by_table = np.random.default_rng(0).random(change.shape)
    by_table[1:skipped] = 0
    found = matern.kappa_gradient(by_table, kappa, 0.03)
    assert found == pytest.approx(np.vdot(by_table, change), rel=1e-6)


@pytest.mark.parametrize("first", [0, 3000])
def test_tensors_give_the_same_table_and_its_gradient(first):
    kappa, length = pt.dscalars(2)
    by_table = np.random.default_rng(0).random(matern.table(1.5, 0.25).shape)
    by_table[1:first] = 0
    gradient = pt.grad((by_table * matern.table(kappa, length, pt, first)).sum(), [kappa, length])
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        function = pytensor.function([kappa, length], [matern.table(1.5, 0.25, pt), *gradient])
        table, by_kappa, by_length = function(1.5, 0.25)
    change = (matern.table(1.5, 0.25 + 1e-5) - matern.table(1.5, 0.25 - 1e-5)) / 2e-5
    assert_allclose(table, matern.table(1.5, 0.25), atol=1e-12)
    assert by_kappa == pytest.approx(matern.kappa_gradient(by_table, 1.5, 0.25))
    assert by_length == pytest.approx(np.vdot(by_table, change))


@pytest.mark.parametrize("kappa", [2.5, matern.SMOOTHEST])
@pytest.mark.parametrize("length_scale", [0.02, 0.2, 100])
def test_a_smooth_matrix_without_noise_is_positive_definite(kappa, length_scale):
    squares = squareform(pdist(np.random.default_rng(0).random((400, 2)), "sqeuclidean"))
    matrix = look_up(matern.table(kappa, length_scale), squares.ravel()).reshape(squares.shape)
    assert np.linalg.eigvalsh(matrix)[0] > -JITTER / 2


@pytest.mark.parametrize("arguments", [(np.nan, 1), (1, np.nan)])
def test_nan_spreads(arguments):
    assert np.isnan(matern.table(*arguments)[1:, 0]).all()
