import numpy as np
import pytest
from scipy.stats import kstest

import pymc_sphere as ps
from tests.helpers import scatter
from tests.isotropy.planar.cases import load


def test_pvalues_are_uniform_for_random_sites():
    sites = np.random.default_rng(1).random((300, 2, 200))
    results = [ps.isotropy.randomness_test(x=3 * x, y=y) for x, y in sites]
    for name in "pvalue_neighbours", "pvalue_quadrats":
        assert kstest([getattr(r, name) for r in results], "uniform").pvalue > 0.001
    assert all((r.recommended == "guan_uniform") == (r.pvalue >= 0.05) for r in results)


def test_quadrats_find_a_gradient_and_neighbours_find_twins():
    x, y = np.random.default_rng(1).random((2, 400))
    sloped = ps.isotropy.randomness_test(x=x**0.6, y=y)
    assert sloped.pvalue_quadrats < 0.001
    assert repr(sloped).splitlines()[0].endswith("use maity.")
    twins = ps.isotropy.randomness_test(x=np.r_[x, x[:60] + 1e-3], y=np.r_[y, y[:60]])
    assert twins.statistic < 1
    assert twins.pvalue_neighbours < 0.001


def test_a_grid_is_recognised():
    assert ps.isotropy.randomness_test(**load("grid_a")).recommended == "guan_grid"
    assert ps.isotropy.randomness_test(x=range(5), y=range(7)).n_sites == 35


def test_degrees_need_no_values():
    result = ps.isotropy.randomness_test(**scatter(200, 1, lat=(0, 4), lon=(0, 4)))
    assert np.ptp(result.xlim) == pytest.approx(4 * 111, rel=0.03)
